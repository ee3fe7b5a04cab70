"""What the audit's parts have concluded of the IMU, which each of them must know."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import ImuConfig
from dlio_py.odometry import tuning


class Amendment(NamedTuple):
    """What a run over the same data should begin with."""

    imu: ImuConfig
    voids_run: bool  # the poses and the map so far are wrong, and a new engine does better
    levelling: np.ndarray | None = None  # the turn that takes this run's odom into a level one


class ImuVerdict:
    def __init__(self, config: ImuConfig) -> None:
        self.trusts_imu = True
        self.amendment: Amendment | None = None
        self.was_level = False  # whether turns have borne out the first gravity
        self.is_turned = False  # whether the accelerometer, too, shows a wrong rotation
        self.aside_since = self.next_axes = 0  # counts of poses: when it was set aside, and when its axes are due
        self.axes_checks = 0
        self._config = config

    @property
    def is_amended(self) -> bool:
        return self.amendment is not None and self.amendment.imu != self._config

    def set_aside(self, count: int) -> None:
        """The path goes on without the IMU, after `count` poses."""
        if self.trusts_imu:
            self.trusts_imu, self.aside_since, self.axes_checks = False, count, 0
            self.next_axes = count + 2 * tuning.FEWEST_SCANS
