"""What the odometry says about each scan."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np


class Health(str, Enum):
    TRACKING = "tracking"
    WEAK = "weak"  # the scan hardly constrains `Estimate.weak_directions`
    LOST = "lost"  # the scan was not used: the pose is dead reckoning


@dataclass(frozen=True)
class Estimate:
    """The state of the base at the end of one sweep."""

    stamp_ns: int  # on the LiDAR's clock
    pose: np.ndarray  # 4x4 T_odom_base
    velocity: np.ndarray  # m/s, in the base frame
    angular_velocity: np.ndarray  # rad/s, in the base frame
    covariance: np.ndarray  # 6x6 of x, y, z and rotation about odom's X, Y, Z; per step, not accumulated
    twist_covariance: np.ndarray  # 6x6 of the two velocities
    health: Health
    weak_directions: np.ndarray  # (K, 6) unit rows, ordered like `covariance`
    map_pose: np.ndarray | None = None  # 4x4 T_map_base, while localized in a given map
    route_offset: RouteOffset | None = None  # while localized in a map that holds the path it was made on


@dataclass(frozen=True)
class RouteOffset:
    """Where the base is, relative to the path on which the map was recorded."""

    along: float  # m from the start of that path
    sideways: float  # m, positive to its left
    heading: float  # rad, positive to its left


@dataclass(frozen=True)
class Inertial:
    """The filter's own state at an estimate: enough to carry the pose on with later IMU samples."""

    imu_stamp_ns: int  # the estimate's instant, on the clock of `ImuSample.stamp_ns`
    T_odom_imu: np.ndarray
    velocity: np.ndarray  # of the IMU, in odom
    gravity: np.ndarray  # in odom, pointing down
    gyro_scale: float  # rad/s per unit of `ImuSample.gyro`
    gyro_bias: np.ndarray  # rad/s
    accel_bias: np.ndarray
    T_imu_base: np.ndarray
    uses_imu: bool  # false while the IMU is absent or contradicts the scans


@dataclass(frozen=True)
class Step:
    """An estimate, with what the layers above need beside it."""

    estimate: Estimate
    inertial: Inertial
    cloud: np.ndarray  # (N, 3) float32: the thinned sweep, deskewed, in the IMU frame at the estimate's instant
    compute_seconds: float
