"""The measurements that programs get from `read` and give to `run`. Their fields are the arguments of `Odometry`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import as_numbers
from dlio_py.sensors.headers import offset_stamp
from dlio_py.sensors.point_times import MAX_SWEEP
from dlio_py.sensors.wheels import MAX_SPEED


class LidarScan(NamedTuple):
    stamp_ns: int
    points: np.ndarray  # (N, 3) m, in the LiDAR's frame
    times: np.ndarray | None = None  # (N,) s after the stamp
    lidar: str | None = None  # its name under `lidars`; the first, if not given
    intensity: np.ndarray | None = None  # (N,), on any scale
    T_imu_lidar: np.ndarray | None = None  # 4x4; the configuration stands over it


class ImuReading(NamedTuple):
    stamp_ns: int
    gyro: ArrayLike  # rad/s
    accel: ArrayLike  # m/s^2


class WheelReading(NamedTuple):
    stamp_ns: int
    velocity: ArrayLike  # m/s, in the wheels' frame
    T_imu_wheels: np.ndarray | None = None  # 4x4; identity if not given


class GnssFix(NamedTuple):
    stamp_ns: int
    latitude: float  # deg
    longitude: float  # deg
    altitude: float  # m above the ellipsoid
    sigmas: ArrayLike | None = None  # m east, north and up
    antenna: ArrayLike | None = None  # m, in the IMU's frame


Measurement = LidarScan | ImuReading | WheelReading | GnssFix


def checked_stamp(stamp_ns: int) -> int:
    if not isinstance(stamp_ns, int | np.integer):
        fix = "From seconds, pass round(seconds * 1e9)."
        raise DlioError(f"`stamp_ns` must be whole nanoseconds, not {stamp_ns!r}. {fix}")
    return offset_stamp(int(stamp_ns), 0, "time_offset")


def checked_points(points: ArrayLike) -> np.ndarray:
    xyz = as_numbers(points, "points")
    if xyz.ndim != 2 or xyz.shape[1] != 3:
        raise DlioError(f"`points` must have the shape (N, 3), not {xyz.shape}. Pass x, y and z only.")
    return xyz


def per_point(values: ArrayLike, name: str, count: int) -> np.ndarray:
    numbers = as_numbers(values, name)
    if numbers.shape != (count,):
        raise DlioError(f"`{name}` must have one value per point: its shape is {numbers.shape}, for {count} points.")
    return numbers


def check_times(seconds: np.ndarray) -> None:
    if (reach := np.abs(seconds).max(initial=0.0)) > MAX_SWEEP:
        raise DlioError(f"`times` reaches {reach:g}. Give seconds from `stamp_ns`, within {MAX_SWEEP:g}.")


def checked_velocity(velocity: ArrayLike) -> tuple[float, ...]:
    speeds = as_numbers(velocity, "velocity")
    if speeds.shape != (3,) or not np.linalg.norm(speeds) < MAX_SPEED:
        raise DlioError(f"`velocity` must be three finite numbers, such as (1.2, 0, 0) in m/s, not {velocity!r}.")
    return tuple(speeds.tolist())


def checked_pose(pose: ArrayLike | None, name: str) -> np.ndarray:
    T = np.eye(4) if pose is None else as_numbers(pose, name).copy()
    if T.shape != (4, 4) or not np.isfinite(T).all() or np.abs(T[:3, :3] @ T[:3, :3].T - np.eye(3)).max() > 0.02:
        raise DlioError(f"`{name}` must be a 4x4 rigid transform: a rotation, beside a translation in metres.")
    return T
