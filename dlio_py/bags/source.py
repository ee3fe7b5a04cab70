"""What a run needs of a recording, whether that is a bag, a folder, a packet capture or a caller's arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlio_py.bags.joins import BagSpan


class Message(NamedTuple):
    topic: str
    arrival_ns: int  # when it was recorded
    content: Any


class Source(ABC):
    """Driver messages on named topics, which can be read any number of times."""

    paths: list[Path]  # as the user gave them
    files: list[Path]  # all that are read
    types: dict[str, str]  # of the topics that have messages
    counts: Counter[str]
    is_counted = True  # else `counts` are estimates
    may_fork = False  # whether a copy of the process can read it: no library has threads or a state of its own
    size: int  # bytes
    start_ns: int  # arrival times
    end_ns: int

    @abstractmethod
    def messages(self, topics: Iterable[str], start_ns: int | None = None) -> Generator[Message, None, None]:
        """The messages on `topics` in order of arrival."""

    @abstractmethod
    def spans(self, topic: str) -> np.ndarray:
        """(N, 2) first and last arrival times of the pieces that hold a topic, in order. Nothing is read."""

    def parts(self, topic: str) -> list[BagSpan]:
        """The files that hold a topic, if each may be a recording of its own."""
        return []
