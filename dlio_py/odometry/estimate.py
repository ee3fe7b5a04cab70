"""What the odometry says about each scan."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlio_py.field.cloud import Cloud
from dlio_py.jit.compiler import direct, kernel
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_sandwich, set_block
from dlio_py.jit.vectors import (
    EYE,
    add_scaled,
    applied_back,
    composed,
    cross,
    part,
    rotated,
    rows_of,
    scaled,
    set_part,
    skew_of,
    transposed,
)
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import (
    AT_GYRO_BIAS,
    AT_POSITION,
    AT_RATE,
    AT_VELOCITY,
    GRAVITY,
    SIZE,
    VELOCITY,
    State,
)
from dlio_py.sensors.measurements import Sweep

_NO_DIRECTIONS = np.empty((0, 6))
_WEAK_SCALES = np.repeat([1 / tuning.WEAK_METRES, 1 / math.radians(tuning.WEAK_DEGREES)], 3)


class Health(str, Enum):
    TRACKING = "tracking"
    WEAK = "weak"  # the last second's motion is uncertain along `Estimate.weak_directions`
    LOST = "lost"  # the scan was not used: the pose is dead reckoning


@dataclass(frozen=True)
class Estimate:
    """The state of the base at the end of one sweep."""

    stamp_ns: int  # on the LiDAR's clock
    pose: np.ndarray  # 4x4 T_odom_base
    velocity: np.ndarray  # m/s, in the base frame
    angular_velocity: np.ndarray  # rad/s, in the base frame
    covariance: np.ndarray  # 6x6 of x, y, z and rotation about odom's X, Y, Z; of the last second's motion
    twist_covariance: np.ndarray  # 6x6 of the two velocities
    health: Health
    weak_directions: np.ndarray  # (K, 6) unit rows in that order; a turn counts by how far it moves the points
    map_pose: np.ndarray | None = None  # 4x4 T_map_base, while localized in a given map
    route_offset: RouteOffset | None = None  # while localized in a map that holds the path it was made on


@dataclass(frozen=True)
class RouteOffset:
    """Where the base is, relative to the path on which the map was recorded."""

    along: float  # m from the start of that path
    sideways: float  # m, positive to its left
    heading: float  # rad, positive to its left


class Inertial(NamedTuple):
    """The filter's own state at an estimate: enough to carry the pose on with later IMU samples."""

    imu_stamp_ns: int  # the estimate's instant, on the clock of `ImuSample.stamp_ns`
    T_odom_imu: np.ndarray
    velocity: np.ndarray  # of the IMU, in odom
    gravity: np.ndarray  # in odom, pointing down
    scales: np.ndarray  # (6,): rad/s and m/s^2 per unit of an `ImuSample`, with each axis's sign
    gyro_bias: np.ndarray  # rad/s
    accel_bias: np.ndarray
    T_imu_base: np.ndarray
    uses_imu: bool  # false while the IMU is absent or contradicts the scans


class MapChange(NamedTuple):
    """What a step did to the working map."""

    is_keyframe: bool  # the sweep was added
    fresh: np.ndarray  # (N, 3) cells that became surface
    forgotten: np.ndarray  # CELL records that left the map
    is_new_map: bool  # all records left, as tracking was lost for good: what follows may not line up
    fresh_indices: np.ndarray = np.empty(0, np.int32)  # of the fresh cells' records


@dataclass
class Step:
    """An estimate, with what the layers above need beside it."""

    estimate: Estimate
    inertial: Inertial
    make_cloud: Callable[[], Cloud]
    compute_seconds: float
    index: int  # counts the steps of a run; the cells that this step added carry it as their tag
    change: MapChange
    sweep: Sweep
    resample: Callable[[int], Cloud]  # like `cloud`, but about as many points as asked for
    T_odom_rig: Callable[[], np.ndarray]  # with a scan's `T_imu_lidar`, it gives the pose at which that lies in odom
    was_slow: bool = False  # it ran other hypotheses or a trial, so the map's upkeep should wait

    @cached_property
    def cloud(self) -> Cloud:
        """The thinned sweep, deskewed, in odom."""
        return self.make_cloud()

    @property
    def points(self) -> np.ndarray:
        return self.cloud.points


def estimate_of(
    state: State, motion: np.ndarray, open_: np.ndarray | None, reach: float, T_imu_base: np.ndarray
) -> Estimate:
    """`motion` is the covariance of the IMU's turn and shift over the last second.

    `open_` (K, 6) are the turns and shifts that the scan left open, or None if it was not used; `reach` is its range.
    """
    pose, twist, to_base = np.zeros((4, 4)), np.empty(6), np.zeros((6, 6))
    covariance, twist_covariance = np.zeros((6, 6)), np.zeros((6, 6))
    results = pose, twist, covariance, twist_covariance
    doubt = direct(_move_to_base)(state.rotation, state.values, state.covariance, motion, T_imu_base, to_base, results)
    if open_ is None:
        health, weak = Health.LOST, np.eye(6)
        covariance.ravel()[::7] += _WEAK_SCALES**-2  # no scan confirms the pose
    else:
        weak = _NO_DIRECTIONS if doubt < 1 else _doubtful_directions(covariance)
        if len(weak) and len(open_):
            weak = _plainest_basis(open_ @ to_base.T * np.repeat([1.0, reach], 3))
        health = Health.WEAK if len(weak) else Health.TRACKING
    return Estimate(state.stamp_ns, pose, twist[:3], twist[3:], covariance, twist_covariance, health, weak)


@kernel
def _move_to_base(
    R: np.ndarray,
    values: np.ndarray,
    P: np.ndarray,
    motion: np.ndarray,
    T_imu_base: np.ndarray,
    to_base: np.ndarray,
    results: tuple[np.ndarray, ...],
) -> float:
    """Fill in the zeroed results. Returns the sum of the motion's variances, each over that from which it is weak.

    `to_base` takes the IMU's (turn, shift) to the base's (shift, turn), and likewise their rates.
    """
    pose, twist, covariance, twist_covariance = results
    rotation = composed(rows_of(R), rows_of(T_imu_base))
    lever = rotated(R, (T_imu_base[0, 3], T_imu_base[1, 3], T_imu_base[2, 3]))
    set_block(pose, 0, 0, rotation)
    (pose[0, 3], pose[1, 3], pose[2, 3]), pose[3, 3] = add_scaled(part(values, AT_POSITION), lever, 1.0), 1.0
    set_block(to_base, 0, 0, skew_of(scaled(lever, -1.0)))
    set_block(to_base, 0, 3, EYE)
    set_block(to_base, 3, 0, EYE)
    add_sandwich(to_base, motion, 1.0, covariance)

    back, to_twist = transposed(rotation), scratch((6, SIZE), np.float64)
    velocity = add_scaled(part(values, AT_VELOCITY), cross(part(values, AT_RATE), lever), 1.0)
    set_part(twist, 0, applied_back(rotation, velocity))
    set_part(twist, 3, applied_back(rotation, part(values, AT_RATE)))
    set_block(to_twist, 0, AT_RATE, composed(back, rows_of(to_base)))
    set_block(to_twist, 0, AT_VELOCITY, back)
    set_block(to_twist, 3, AT_RATE, back)
    add_sandwich(to_twist, P, 1.0, twist_covariance)
    doubt = 0.0
    for k in range(6):
        covariance[k, k] += 1e-8 if k < 3 else 1e-10
        doubt += covariance[k, k] * _WEAK_SCALES[k] ** 2
    return doubt


def _doubtful_directions(covariance: np.ndarray) -> np.ndarray:
    """Those in which the last second's motion is too uncertain."""
    variances, axes = np.linalg.eigh(covariance * _WEAK_SCALES * _WEAK_SCALES[:, None])
    return _plainest_basis(axes.T[variances > 1][::-1]) if variances[-1] > 1 else _NO_DIRECTIONS


def inertial_of(state: State, T_imu_base: np.ndarray, imu: ImuBuffer) -> Inertial:
    values, biases = state.values, (state.values[AT_GYRO_BIAS : AT_GYRO_BIAS + 6] + imu.offsets).reshape(2, 3)
    motion = state.imu_stamp_ns, state.pose, values[VELOCITY], values[GRAVITY]
    scales = imu.scales
    if not state.knows_gravity:  # the gyro goes on alone
        scales, biases[1] = np.r_[scales[:3], 0.0, 0.0, 0.0], 0.0
    return Inertial(*motion, scales, biases[0], biases[1], T_imu_base, state.uses_imu)


def _plainest_basis(rows: np.ndarray) -> np.ndarray:
    """Unit rows with the same span, each as near to one axis as can be: open ground gives x, y and yaw."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    for k in range(len(rows)):
        axis = np.abs(rows[k]).argmax()
        pivot = rows[k] / rows[k, axis]
        rows -= np.outer(rows[:, axis], pivot)
        rows[k] = pivot
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
