"""The filter's state, and the one layout of its error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import Vector, rigid, skew
from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.linalg import set_block
from dlio_py.jit.vectors import Vec, composed, exponential, part, rows_of
from dlio_py.odometry import tuning
from dlio_py.sensors.imu_faults import STANDARD_GRAVITY

G = STANDARD_GRAVITY

ATTITUDE = slice(0, 3)  # rad about odom's axes: R = exp(error) @ R_estimate
POSITION = slice(3, 6)  # m, in odom
RATE = slice(6, 9)  # rad/s, in odom
VELOCITY = slice(9, 12)  # m/s, in odom
GYRO_BIAS = slice(12, 15)  # rad/s
ACCEL_BIAS = slice(15, 18)  # m/s^2
GRAVITY = slice(18, 21)  # m/s^2, in odom; zero until an IMU has shown it
TIME_OFFSET = 21  # s by which the IMU's stamps are ahead of the LiDAR's
MOUNT_TURN = slice(22, 25)  # rad: the correction to the extrinsic, in the IMU frame
MOUNT_SHIFT = slice(25, 28)  # m
MOUNT = slice(22, 28)
WHEEL_SCALE = 28  # the wheels report 1 + this times the true velocity
MAP_TURN = slice(29, 32)  # rad by which the local map, and odom with it, has turned in the world since the start
MAP_SHIFT = slice(32, 35)  # m by which it has slid
MAP_DRIFT = slice(29, 35)
SIZE = 35
POSE, TWIST = slice(0, 6), slice(6, 12)
# Kernels cannot read slices, so they get where each part starts.
AT_ATTITUDE, AT_POSITION, AT_RATE, AT_VELOCITY = ATTITUDE.start, POSITION.start, RATE.start, VELOCITY.start
AT_GYRO_BIAS, AT_ACCEL_BIAS, AT_GRAVITY = GYRO_BIAS.start, ACCEL_BIAS.start, GRAVITY.start
AT_MOUNT_TURN, AT_MOUNT_SHIFT, AT_MAP_SHIFT = MOUNT_TURN.start, MOUNT_SHIFT.start, MAP_SHIFT.start
AT_MAP_TURN = MAP_TURN.start


class Reset(NamedTuple):
    """One part of the state is known anew, independently of the rest."""

    part: slice
    value: Vector | float
    sigma: float | Vector


@dataclass(frozen=True)
class State:
    """The IMU at an instant on the LiDAR's clock. It is a value: every method returns another."""

    stamp_ns: int
    rotation: np.ndarray  # R_odom_imu
    values: np.ndarray  # laid out like the error, whose attitude part is unused here
    covariance: np.ndarray
    derivative: np.ndarray | None = None  # dx/dt under the IMU's readings; None if no IMU led here

    def __post_init__(self) -> None:
        if not (self.rotation.flags.c_contiguous and self.covariance.flags.c_contiguous):  # as `direct` kernels ask
            vars(self).update(rotation=self.rotation.copy(), covariance=self.covariance.copy())

    @property
    def uses_imu(self) -> bool:
        return self.derivative is not None

    @property
    def knows_gravity(self) -> bool:
        return bool(self.values.item(AT_GRAVITY + 2)) or any(self.values[GRAVITY].tolist())

    @property
    def acceleration(self) -> float:
        """Its size by the IMU, in m/s^2; zero without one."""
        return 0.0 if self.derivative is None else math.hypot(*self.derivative[VELOCITY].tolist())

    @property
    def position(self) -> np.ndarray:
        return self.values[POSITION]

    @property
    def pose(self) -> np.ndarray:
        return rigid(self.rotation, self.values[POSITION])

    @property
    def time_offset_sigma(self) -> float:
        return math.sqrt(abs(self.covariance[TIME_OFFSET, TIME_OFFSET]))

    @property
    def imu_stamp_ns(self) -> int:
        return self.stamp_ns + round(self.values.item(TIME_OFFSET) * 1e9)

    def corrected(self, error: np.ndarray, covariance: np.ndarray) -> State:
        """x + error. A time offset beyond the linearisation's reach is followed in part, and stays uncertain."""
        rotation, values = np.empty((3, 3)), np.empty(SIZE)
        direct(_add_error)(self.rotation, self.values, error, rotation, values)
        slip, step = error.item(TIME_OFFSET), tuning.MAX_TIME_OFFSET / 5
        if abs(slip) > step:
            covariance = covariance + np.diag(np.eye(SIZE)[TIME_OFFSET] * step**2)
            values[TIME_OFFSET] = self.values.item(TIME_OFFSET) + math.copysign(step, slip)
        return State(self.stamp_ns, rotation, values, covariance, self.derivative)

    def after(self, *resets: Reset) -> State:
        values, covariance = self.values.copy(), self.covariance.copy()
        for own, value, sigma in resets:
            values[own] = value
            covariance[own] = covariance[:, own] = 0.0
            covariance[own, own] = np.square(sigma) * np.eye(own.stop - own.start)
        is_relearnt = any(reset.part == GRAVITY for reset in resets)  # then no reading of that IMU led here
        return State(self.stamp_ns, self.rotation, values, covariance, None if is_relearnt else self.derivative)

    def without_gravity(self) -> State:
        """For a gyro alone: with no force and no gravity, the velocity stays as it is."""
        return replace(self.after(Reset(GRAVITY, 0.0, 0.0), Reset(ACCEL_BIAS, 0.0, 0.0)), derivative=self.derivative)

    def moved_to(self, T_imu_other: np.ndarray) -> State:
        """The state of another frame of the same body."""
        values, lever = self.values.copy(), self.rotation @ T_imu_other[:3, 3]
        values[POSITION] += lever
        values[VELOCITY] += skew(values[RATE]) @ lever
        return State(self.stamp_ns, self.rotation @ T_imu_other[:3, :3], values, self.covariance)

    def seen_from(self, T_new_old: np.ndarray) -> State:
        """The same state in another odom frame."""
        turn, R = np.eye(SIZE), T_new_old[:3, :3]
        for own in (ATTITUDE, POSITION, RATE, VELOCITY, GRAVITY):
            turn[own, own] = R
        values, derivative = turn @ self.values, None if self.derivative is None else turn @ self.derivative
        values[POSITION] += T_new_old[:3, 3]
        return State(self.stamp_ns, R @ self.rotation, values, turn @ self.covariance @ turn.T, derivative)

    def inflated(self, sigmas: np.ndarray) -> State:
        """The same state, less certain by these standard deviations of the leading errors."""
        covariance = self.covariance.copy()
        covariance.ravel()[: len(sigmas) * (SIZE + 1) : SIZE + 1] += sigmas**2
        return State(self.stamp_ns, self.rotation, self.values, covariance, self.derivative)


def turned(rotation: np.ndarray, turn: Vec) -> np.ndarray:
    """exp(turn) @ rotation."""
    direct(_turn)(np.ascontiguousarray(rotation), turn, result := np.empty((3, 3)))
    return result


@kernel
def _turn(rotation: np.ndarray, turn: Vec, result: np.ndarray) -> None:
    set_block(result, 0, 0, composed(exponential(turn), rows_of(rotation)))


@kernel
def _add_error(R: np.ndarray, values: np.ndarray, error: np.ndarray, rotation: np.ndarray, sums: np.ndarray) -> None:
    set_block(rotation, 0, 0, composed(exponential(part(error, AT_ATTITUDE)), rows_of(R)))
    for k in range(SIZE):
        sums[k] = values[k] + error[k] if k >= AT_POSITION else 0.0


@subroutine
def set_pose_jacobian(rotation: np.ndarray, jacobian: np.ndarray) -> None:
    """Error -> the turn and shift of what the LiDAR sees, in zeroed rows. The extrinsic's error adds to the IMU's."""
    for k in range(6):
        jacobian[k, k] = 1.0
    set_block(jacobian, AT_ATTITUDE, AT_MOUNT_TURN, rows_of(rotation))
    set_block(jacobian, AT_POSITION, AT_MOUNT_SHIFT, rows_of(rotation))
