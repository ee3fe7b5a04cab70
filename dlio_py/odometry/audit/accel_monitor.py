"""Watches whether the accelerometer agrees with the scans."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import VELOCITY, Mode, State


class AccelMonitor:
    """Owns the recent corrections of the velocity."""

    def __init__(self) -> None:
        self.disagreement = ""  # a warning, to be given unless the IMU turns out to be misread
        self._recent: deque[tuple[int, np.ndarray]] = deque()

    def forget(self) -> None:
        self._recent.clear()

    def watch(self, predicted: State, state: State, noise_scales: list[float]) -> None:
        """The scans are trusted, so what only the IMU feels is taken from the velocity again, scan after scan."""
        recent = self._recent
        if state.mode is not Mode.INERTIAL or noise_scales[0] > tuning.DOUBTED_SCALE:  # a wrong gyro misplaces gravity
            recent.clear()
            return
        recent.append((state.stamp_ns, state.values[VELOCITY] - predicted.values[VELOCITY]))
        if (seconds := (state.stamp_ns - recent[0][0]) * 1e-9) < tuning.DISAGREEMENT_SECONDS:
            return
        recent.popleft()
        if noise_scales[1] < tuning.DOUBTED_SCALE:
            return
        # The least of three stretches, so that neither a jolt nor finding the map again counts.
        parts = np.array_split(np.array([change for _, change in recent]), min(len(recent), 3))
        means = np.array([part.mean(0) for part in parts]) * len(recent) / seconds
        accel = math.hypot(*means.mean(0))
        if (means @ means.mean(0)).min() > tuning.DISAGREEING_ACCEL * accel:
            self.disagreement = (
                f"The IMU and the scans disagree by {accel:.2f} m/s^2, and the scans are trusted. Either the "
                "accelerometer's bias has changed, or the room itself moves. For elevators, set "
                "`imu.follow_elevators`."
            )
