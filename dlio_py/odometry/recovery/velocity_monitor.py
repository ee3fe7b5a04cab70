"""A second opinion on the velocity, which does not use the map.

Under a wrong velocity each keyframe lays a copy of the world beside the last one, and the next scan fits that copy.
So now and then two keyframes are compared with each other, over all level shifts.
"""

from __future__ import annotations

import math

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.field.cloud import Cloud
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import VELOCITY, Reset, State
from dlio_py.odometry.recovery.shift_search import CELL, clear_shift


class VelocityMonitor:
    """Owns the keyframe to compare with, and the error that the last comparison showed."""

    def __init__(self, log: LogOnce) -> None:
        self._log, self._due_ns = log, 0
        self._earlier: tuple[State, Cloud] | None = None
        self._error: np.ndarray | None = None

    def forget(self) -> None:
        self._earlier = self._error = None

    def watch(self, state: State, keyframe: Cloud, sigma: float) -> Reset | None:
        """`sigma` is the registration's: where shape holds firmly, the map cannot smear."""
        if self._earlier is None:
            if sigma > tuning.AUDITED_SIGMA and state.stamp_ns >= self._due_ns:
                self._earlier = state, keyframe
            return None
        then, cloud = self._earlier
        if (seconds := (state.stamp_ns - then.stamp_ns) * 1e-9) < tuning.AUDIT_SECONDS:
            return None
        last, self._error = self._error, None
        if seconds > 4 * tuning.AUDIT_SECONDS:  # too long ago: the two views may have little in common
            self._earlier = None
            return None
        shift = clear_shift(cloud.records, keyframe.records, (state.position.item(0), state.position.item(1)))
        # The scan's own pattern, and traffic that keeps pace, vote for standing still.
        if shift is not None and math.dist(shift, (then.position - state.position)[:2]) > 2 * CELL:
            self._error = np.append(shift / seconds, 0.0)
        if self._error is None:
            self._earlier, self._due_ns = None, state.stamp_ns + tuning.AUDIT_PAUSE_NS
            return None
        self._earlier, error = (state, keyframe), self._error
        if last is None or math.dist(last, error) > tuning.DISTINCT_SPEED:
            return None
        self.forget()
        self._log.warn(
            "velocity",
            f"The velocity was found {math.hypot(*error):.1f} m/s off, and was corrected. The path has slipped there. "
            "Lost scans or a gap in the IMU's data can cause that: `dlio check` lists them.",
        )
        return Reset(VELOCITY, state.values[VELOCITY] + error, tuning.DISTINCT_SPEED / 2)
