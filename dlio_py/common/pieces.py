"""Long work is written as a generator that yields wherever a scan may go first, and returns its result."""

from __future__ import annotations

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")


def finished(work: Generator[None, None, T]) -> T:
    """The result of work that need not pause."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value
