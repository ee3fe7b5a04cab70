"""The cores and the memory that this process may use, within a container's limits."""

from __future__ import annotations

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

_CGROUP, _MEMINFO = Path("/sys/fs/cgroup"), Path("/proc/meminfo")
# The files of a container's control group, in version 2 and in version 1. "max" or -1 in them means no limit.
_QUOTAS = ("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
_MEMORIES = ("memory.max", "memory.stat", "anon"), ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for names in _QUOTAS:
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (_CGROUP / name).read_text().split())
            cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


def free_memory() -> int:
    """In bytes, with what the file cache would give up. It is huge where the system does not tell."""
    free = sys.maxsize
    with suppress(OSError, ValueError):
        free = 1024 * _entry(_MEMINFO, "MemAvailable:")
    for limit, statistics, used in _MEMORIES:
        with suppress(OSError, ValueError):
            free = min(free, int((_CGROUP / limit).read_text()) - _entry(_CGROUP / statistics, used))
    return free


def _entry(path: Path, name: str) -> int:
    words = path.read_text().split()
    return int(words[words.index(name) + 1])
