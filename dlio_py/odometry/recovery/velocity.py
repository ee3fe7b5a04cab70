"""Whether the velocity is right, which the fit of one scan cannot show.

Under a wrong velocity each keyframe lays a copy of the world beside the last one, and the next scan fits that copy.
So now and then two keyframes are compared with each other, over all level shifts.
"""

from __future__ import annotations

import math

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.field.cloud import Cloud
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import RATE, VELOCITY, Reset, State
from dlio_py.odometry.recovery.scorer import weakest_support
from dlio_py.odometry.recovery.shift_search import CELL, clear_shift
from dlio_py.odometry.registration.registration import Registration, RegistrationResult


class VelocityCheck:
    def __init__(self, log: LogOnce, unproven: np.ndarray | None = None) -> None:
        self._unproven, self._proof = unproven, 0.0  # the axis along which the start has left the velocity in doubt
        self._log, self._due_ns = log, 0
        self._earlier: tuple[State, Cloud] | None = None
        self._error: np.ndarray | None = None  # that the last comparison showed

    def ambiguity(self, state: State) -> np.ndarray | None:
        """The covariance of that doubt. The few objects that agree with the velocity may be traffic that keeps pace."""
        if self._unproven is None:
            return None
        return (
            np.outer(self._unproven, self._unproven) * (tuning.FASTEST / 2 + math.hypot(*state.values[VELOCITY])) ** 2
        )

    def prove(self, state: State, result: RegistrationResult, registration: Registration) -> None:
        """A CUSUM test (Page, 1954) on the share of space that vouches for each scan's pose."""
        if self._unproven is not None and result.scores.matched:
            axis, share = weakest_support(result, registration.inliers())
            # Traffic that keeps pace through a turn goes round with the robot, and no longer passes for the world.
            is_turning = math.hypot(*state.values[RATE]) > tuning.EXCITING_RATE
            self._proof = max(self._proof + share - tuning.TRAFFIC_SHARE / (4 if is_turning else 1), 0.0)
            self._unproven = None if self._proof > tuning.PROOF else axis

    def watch(self, state: State, keyframe: Cloud, sigma: float) -> tuple[Reset, ...]:
        """`sigma` is the registration's: where shape holds firmly, the map cannot smear."""
        if self._earlier is None:
            if sigma > tuning.WANTED_SIGMA and state.stamp_ns >= self._due_ns:
                self._earlier = state, keyframe
            return ()
        then, cloud = self._earlier
        if (seconds := (state.stamp_ns - then.stamp_ns) * 1e-9) < tuning.HORIZON / 2:
            return ()
        last, self._error, self._earlier = self._error, None, None
        if seconds > tuning.PATIENCE:  # the two views may have little in common
            return ()
        shift = clear_shift(cloud.records, keyframe.records, (state.position.item(0), state.position.item(1)))
        # The scan's own pattern, and traffic that keeps pace, vote for standing still.
        if shift is None or math.dist(shift, (then.position - state.position)[:2]) < 2 * CELL:
            self._due_ns = state.stamp_ns + round(tuning.HORIZON * 1e9)
            return ()
        error = np.append(shift / seconds, 0.0)
        if last is None or math.dist(last, error) > tuning.DISTINCT_SPEED:
            self._earlier, self._error = (state, keyframe), error
            return ()
        self._log.warn(
            "velocity",
            f"The velocity was found {math.hypot(*error):.1f} m/s off, and was corrected. The path has slipped there. "
            "Lost scans or a gap in the IMU's data can cause that: `dlio check` lists them.",
        )
        return (Reset(VELOCITY, state.values[VELOCITY] + error, tuning.DISTINCT_SPEED / 2),)
