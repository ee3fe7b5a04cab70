"""What the sensors layer hands to the estimator: clean, ordered and in SI units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class ImuSample(NamedTuple):
    stamp_ns: int  # on the LiDAR's clock, but for a small offset that the filter estimates
    gyro: tuple[float, float, float]  # rad/s, unless `imu.gyro_unit` is auto: then the scans tell if it is deg/s
    accel: tuple[float, float, float]  # m/s^2, +9.81 upward at rest. Either of the two is NaN while it is void


class Timing(NamedTuple):
    """What stamps and arrival times suggest of the clocks. Only the motion can confirm it."""

    drift: float = 0.0  # s that the IMU's clock has gained on the LiDAR's since the start
    slipped: float = 0.0  # s: the sum of all that may have changed their offset, either way
    pace: float = 1.0  # the time between arrivals, over that between stamps


@dataclass(frozen=True)
class Scan:
    """One LiDAR message, without its misses."""

    lidar: str  # its name under `lidars`
    end_ns: int  # the end of the sweep
    points: np.ndarray  # (N, 3) float32, C-contiguous, finite, in the LiDAR's frame; N may be 0
    offsets: np.ndarray  # (N,) float32 seconds from `end_ns`, in [-1, 0]
    T_imu_lidar: np.ndarray
    # Set while `offsets` are only a hypothesis: the one offset that all points have if it is wrong.
    instant_offset: float | None = None
    intensity: np.ndarray | None = None  # (N,) float32, finite, on the driver's own scale
    # Set if `offsets` are stated, but may be tested: that of the header's stamp, at which a deskewed cloud holds.
    stamp_offset: float | None = None
    timing: Timing = Timing()

    def at_instant(self, offset: float = 0.0) -> Scan:
        """With all points at one offset. Its `offsets` then have a stride of zero, and take no memory."""
        return replace(self, offsets=np.ndarray(self.offsets.shape, np.float32, np.float32(offset), strides=(0,)))


class WheelSample(NamedTuple):
    stamp_ns: int  # on the LiDAR's clock
    velocity: tuple[float, float, float]  # m/s of the wheel frame's origin, in that frame
    T_imu_wheels: np.ndarray
    span: float = 0.0  # s before the stamp, over which the velocity is the mean


class Restart(NamedTuple):
    """Time went back to the run's start, as when a bag loops: what follows is a new run."""

    stamp_ns: int


Sweep = tuple[Scan, ...]  # the scan that gets a pose, then other LiDARs' scans that ended at or before it
Event = ImuSample | WheelSample | Sweep | Restart
