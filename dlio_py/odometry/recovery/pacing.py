"""Spreads the trial runs that only check a choice again over many scans, so that no scan is slow."""

from __future__ import annotations

from collections.abc import Generator

from dlio_py.common.pieces import finished
from dlio_py.odometry import tuning


class PacedTrial:
    """At most one comparison. It goes on by one sweep in about every third scan, and prefers those with little work."""

    def __init__(self) -> None:
        self._work: Generator[None, None, bool] | None = None
        self._is_urgent = False
        self.worked_ns = 0  # the stamp of the last scan that gave it time

    @property
    def is_running(self) -> bool:
        return self._work is not None

    def begin(self, work: Generator[None, None, bool], is_urgent: bool) -> None:
        self._work, self._is_urgent = work, is_urgent

    def hurry(self) -> None:
        """The rest is done in the next scan."""
        self._is_urgent = True

    def go_on(self, stamp_ns: int, is_busy: bool) -> bool:
        """The comparison's result once it has ended, and else False."""
        pause = tuning.KEYFRAME_SECONDS + (tuning.USUAL_PERIOD if is_busy else -tuning.USUAL_PERIOD)
        if self._work is None or not (self._is_urgent or abs(stamp_ns - self.worked_ns) * 1e-9 > pause):
            return False
        work, self._work, self.worked_ns = self._work, None, stamp_ns
        if self._is_urgent:
            return finished(work)
        try:
            next(work)
        except StopIteration as end:
            return bool(end.value)
        self._work = work
        return False
