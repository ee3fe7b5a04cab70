"""Tells glibc's allocator how to treat freed memory, in a process of our own. Other C libraries are left alone."""

from __future__ import annotations

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_BLOCK, _MOST_KEPT = 2**25, 2**26  # bytes: the most that glibc accepts; and several of the largest clouds


def keep_freed_memory() -> None:
    """A cloud's memory serves the next one. Handed back each time, its page faults would cost as much as odometry."""
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)


def release_freed_memory() -> None:
    """After a phase that took more than the rest of the run will."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
