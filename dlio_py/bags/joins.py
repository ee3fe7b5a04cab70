"""Whether files that share a LiDAR's topic are parts of one recording."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from dlio_py.common.log_once import LogOnce

LONGEST_PAUSE = 10.0  # s; a recorder that splits a bag loses far less
LONGEST_OVERLAP = 2.0  # s; it may write what it had queued into the next file


class BagSpan(NamedTuple):
    bag: Path  # as the user would name it
    start_ns: int  # the arrival of its first and last messages
    end_ns: int


def are_one_recording(parts: Sequence[BagSpan], log: LogOnce) -> bool:
    """`parts` are in order of their starts. If not, it says so, with the commands that join two recordings."""
    for before, after in pairwise(parts):
        pause = (after.start_ns - before.end_ns) * 1e-9
        if -LONGEST_OVERLAP < pause < LONGEST_PAUSE:
            continue
        if pause > 0:
            how = f"{_duration(pause)} apart. They are played as one path, which may show a site twice"
        else:
            how = "at the same time, as by two rigs. Odometry begins anew with the second"
        first, second = (shlex.quote(str(part.bag)) for part in (before, after))
        log.fault(
            "bag.separate",
            f"{before.bag} and {after.bag} are separate recordings, made {how}. To join them in one map: "
            f"`dlio run {first} -o first`, then `dlio run {second} -o both --map first --extend`.",
        )
        return False
    return True


def overlap(parts: Sequence[BagSpan]) -> bool:
    return any((before.end_ns - after.start_ns) * 1e-9 >= LONGEST_OVERLAP for before, after in pairwise(parts))


def _duration(seconds: float) -> str:
    size, unit = next(pair for pair in ((86400, "days"), (3600, "h"), (60, "min"), (1, "s")) if seconds >= 2 * pair[0])
    return f"{seconds / size:.0f} {unit}"
