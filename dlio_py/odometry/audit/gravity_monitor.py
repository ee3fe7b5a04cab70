"""Watches whether odom leans. A robot can tell gravity from the accelerometer's bias only once it has turned."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.common.geometry import rigid, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import GRAVITY, G, Mode, State


class GravityMonitor:
    """Owns how far the robot has been from the start."""

    def __init__(self, log: LogOnce) -> None:
        self._log, self._farthest = log, 0.0  # m

    def watch(self, state: State, is_gyro_doubted: bool) -> np.ndarray | None:
        """Call after each tracked sweep. If odom must be levelled again: T_new_old, a turn about the IMU."""
        self._farthest = max(self._farthest, math.hypot(*state.position.tolist()))
        if state.mode is not Mode.INERTIAL or is_gyro_doubted:
            return None
        x, y, z = state.values[GRAVITY].tolist()
        if (lean := math.atan2(math.hypot(x, y), -z)) < tuning.LEANING:
            return None
        way = np.array([x, y, 0.0]) / math.hypot(x, y)
        sigma = math.sqrt(abs(way @ state.covariance[GRAVITY, GRAVITY] @ way)) / G
        if sigma > max(tuning.LEANING_SIGMA, (lean - tuning.LEANING) / 3):
            return None
        if self._farthest > tuning.LEVELLING_RADIUS:
            if lean < 2 * tuning.LEANING:  # a bent map can feign that much
                return None
            self._log.warn(
                "gravity.leans",
                f"The odom frame leans by {math.degrees(lean):.1f} deg, which only showed far from the start. The "
                "cause is an accelerometer bias, or the extrinsic's rotation. If the robot turns once near its start, "
                "the frame is levelled there.",
            )
            return None
        self._log.info(
            "gravity.levelled",
            f"The odom frame leaned by {math.degrees(lean):.1f} deg, and was levelled about the robot.",
        )
        rotation = rotation_from_vector(np.array([-y, x, 0.0]) * lean / math.hypot(x, y))
        return rigid(rotation, state.position - rotation @ state.position)
