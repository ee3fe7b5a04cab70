"""The refined extrinsic: how the filter's estimate of it enters the scans, the published pose and the reports.

The state holds a correction E, such that the true T_imu_lidar is E @ the given one. All LiDARs share it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import rigid, rotation_from_vector, skew
from dlio_py.common.log_once import LogOnce
from dlio_py.jit.compiler import direct, kernel
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import eliminate, set_block
from dlio_py.jit.vectors import (
    Vec,
    add_scaled,
    composed,
    dot,
    exponential,
    part,
    rotated,
    row,
    rows_of,
    scaled,
    set_part,
)
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.gyro import rotation_lines
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import (
    AT_MOUNT_SHIFT,
    AT_MOUNT_TURN,
    AT_POSITION,
    ATTITUDE,
    GRAVITY,
    MOUNT,
    MOUNT_SHIFT,
    MOUNT_TURN,
    POSITION,
    RATE,
    SIZE,
    VELOCITY,
    Reset,
    State,
)
from dlio_py.odometry.tuning import CHI_SQUARE

MOUNT_FLOORS = tuning.AXIS_ERROR, tuning.AXIS_ERROR / 2  # rad and m that the IMU's own axis and scale errors mimic


class Extrinsic(NamedTuple):
    """One LiDAR's refined pose in the IMU frame."""

    T_imu_lidar: np.ndarray
    sigma_m: float  # standard deviations, along and about the worst axis
    sigma_deg: float
    change_m: float  # from the given pose
    change_deg: float
    is_clearly_wrong: bool  # the given pose is off by more than a fair calibration, beyond doubt
    unobserved: np.ndarray  # (K, 3) axes of the IMU frame: there it is as given, and the sigmas say nothing


def correction_of(state: State) -> np.ndarray:
    return rigid(rotation_from_vector(state.values[MOUNT_TURN]), state.values[MOUNT_SHIFT])


class Refinement:
    """Sets the extrinsic free along the axes that the motion shows, and holds it fixed along the others.

    A turn w shows an error e of the extrinsic as w x e, and a steady one looks like a bias. Along an axis that no
    change of w has shown, the filter would learn only its own noise.
    """

    def __init__(self, is_on: bool, log: LogOnce) -> None:
        self.is_on, self._log, self._last_ns, self._count = is_on, log, -(10**10), 0
        self.fixed, self._seen, self._mean_rate = np.eye(3), np.zeros((3, 3)), np.zeros(3)
        self.weights = 0.0, 0.0  # with which the published pose takes the refined turn and shift

    @property
    def is_known(self) -> bool:
        return self.is_on and len(self.fixed) < 2

    def watch(self, state: State, imu: ImuBuffer, is_firm: bool, trusts_imu: bool) -> tuple[State, tuple[Reset, ...]]:
        """Call after each tracked sweep, and go on from what it returns. `is_firm`: the scans can be relied on."""
        turn = math.hypot(*state.values[MOUNT_TURN].tolist())
        if turn > tuning.TOPPLED or (turn and not trusts_imu):  # more is wrong than it can mend: the audit takes over
            self.is_on = False
            return state.moved_to(correction_of(state)), (Reset(MOUNT, 0.0, 0.0),)
        if turn:  # they follow the clarities over a second at least, so that odom does not jump
            (a, b), (c, d) = self.weights, direct(_clarities)(state.values, state.covariance, MOUNT_FLOORS)
            most = 1 / tuning.FEWEST_SCANS
            self.weights = min(max(c, a - most), a + most), min(max(d, b - most), b + most)
        if self.is_on and is_firm and (root := self._release(state, imu)) is not None:
            return replace(state, covariance=state.covariance + root @ root.T), ()
        return state, ()

    def report(self, state: State, mounts: dict[str, np.ndarray]) -> None:
        """It is said once, so only when it is known well."""
        self._count += 1
        if self._count % (2 * tuning.FEWEST_SCANS) or not self.is_known or not is_clearly_wrong(state):
            return
        for name, T_given in mounts.items():
            found = extrinsic_of(state, T_given, self.fixed)
            if found.sigma_m < tuning.FAIR_MOUNT[1]:
                self._log.advise(
                    "imu.rotation",
                    f"The extrinsic of LiDAR {name} is off by {found.change_deg:.1f} deg and "
                    f"{100 * found.change_m:.0f} cm. That is estimated and corrected, and these lines remove it:\n"
                    + rotation_lines(name, found.T_imu_lidar[:3, :3], found.T_imu_lidar[:3, 3]),
                )

    def _release(self, state: State, imu: ImuBuffer) -> np.ndarray | None:
        """If axes have become observable: the root of their covariance."""
        seconds, self._last_ns = (state.stamp_ns - self._last_ns) * 1e-9, state.stamp_ns
        if not len(self.fixed) or not (state.uses_imu and state.knows_gravity) or imu.period > tuning.IMU_SMOOTHING:
            return None
        if (rate := imu.mean_rate(state.imu_stamp_ns, tuning.USUAL_PERIOD)) is None:  # which has no vibration
            return None
        fading = min(seconds / (2 * tuning.HORIZON), 1.0)
        if direct(_add_excitation)(rate, fading, self.fixed, self._mean_rate, self._seen) < tuning.EXCITING_RATE**2:
            return None
        readings = imu.readings(state.imu_stamp_ns, tuning.USUAL_PERIOD)
        if np.abs(np.diff(readings[:, 3:], axis=0)).sum() > 3 * len(readings) * tuning.UNSEEN_ACCEL:
            return None  # it is shaken by more than any lever arm adds
        sizes, axes = np.linalg.eigh(self.fixed @ self._seen @ self.fixed.T)
        axes, is_seen = axes.T @ self.fixed, sizes > tuning.EXCITING_RATE**2
        self.fixed = np.ascontiguousarray(axes[~is_seen])
        return _covariance_root(state, axes[is_seen]) if is_seen.any() else None


@kernel
def _add_excitation(rate: Vec, fading: float, axes: np.ndarray, mean_rate: np.ndarray, seen: np.ndarray) -> float:
    """`seen` follows the mean square of the change of rate across each direction. Returns its sum over the `axes`."""
    change, total = scaled(add_scaled(rate, part(mean_rate, 0), -1.0), 1 - fading), 0.0
    set_part(mean_rate, 0, add_scaled(rate, change, -1.0))
    for a in range(3):
        for b in range(3):
            seen[a, b] += fading * (dot(change, change) * (a == b) - change[a] * change[b] - seen[a, b])
    for k in range(len(axes)):
        total += dot(row(axes, k), rotated(seen, row(axes, k)))
    return total


def _covariance_root(state: State, axes: np.ndarray) -> np.ndarray:
    """The LiDAR's motion is what the map fixes, so an error in the extrinsic is the opposite one in the IMU's pose."""
    turn, shift = np.zeros((SIZE, 3)), np.zeros((SIZE, 3))
    turn[MOUNT_TURN] = shift[MOUNT_SHIFT] = np.eye(3)
    turn[ATTITUDE] = shift[POSITION] = -state.rotation
    turn[GRAVITY] = skew(state.values[GRAVITY]) @ state.rotation  # gravity was measured in the IMU's frame
    shift[VELOCITY] = -skew(state.values[RATE]) @ state.rotation
    return np.hstack([tuning.MOUNT_SIGMAS[0] * turn @ axes.T, tuning.MOUNT_SIGMAS[1] * shift @ axes.T])


def as_given(state: State) -> State:
    """The IMU's pose by the given extrinsic: the one that the scans measure."""
    if not state.values[MOUNT_TURN].any():
        return state
    return replace(state.moved_to(correction_of(state)), derivative=state.derivative)


def as_published(state: State, first_rotation: np.ndarray, weights: tuple[float, float]) -> State:
    """The IMU's pose by the given extrinsic, blended into that by the refined one as the correction becomes clear.

    A refined translation also tells where the IMU was at the start, and odom's origin stays there.
    """
    if not any(state.values[MOUNT_TURN].tolist()):
        return state
    rotation, values = state.rotation.copy(), state.values.copy()
    direct(_blend)(first_rotation, weights, rotation, values)
    return State(state.stamp_ns, rotation, values, state.covariance, state.derivative)


@kernel
def _blend(first_rotation: np.ndarray, weights: tuple[float, float], rotation: np.ndarray, values: np.ndarray) -> None:
    turn, shift = part(values, AT_MOUNT_TURN), part(values, AT_MOUNT_SHIFT)
    turn_weight, shift_weight = weights
    position = add_scaled(part(values, AT_POSITION), rotated(rotation, shift), 1 - shift_weight)
    set_part(values, AT_POSITION, add_scaled(position, rotated(first_rotation, shift), shift_weight))
    set_block(rotation, 0, 0, composed(rows_of(rotation), exponential(scaled(turn, 1 - turn_weight))))


def extrinsic_of(state: State, T_given: np.ndarray, fixed: np.ndarray) -> Extrinsic:
    """`fixed` (K, 3) are the axes, in the IMU frame, that no motion has shown yet."""
    refined = correction_of(state) @ T_given
    turn, shift = (
        math.sqrt(np.linalg.eigvalsh(state.covariance[part, part])[-1].clip(0)) for part in (MOUNT_TURN, MOUNT_SHIFT)
    )
    sigmas = math.hypot(shift, MOUNT_FLOORS[1]), math.degrees(math.hypot(turn, MOUNT_FLOORS[0]))
    changes = math.dist(refined[:3, 3], T_given[:3, 3]), math.degrees(math.hypot(*state.values[MOUNT_TURN]))
    return Extrinsic(refined, *sigmas, *changes, is_clearly_wrong(state), fixed)


def is_clearly_wrong(state: State) -> bool:
    return max(_clarities(state.values, state.covariance, tuning.FAIR_MOUNT)) > 0.5


@kernel
def _clarities(values: np.ndarray, P: np.ndarray, floors: tuple[float, float]) -> tuple[float, float]:
    """From 0 to 1, as the turn and the shift pass CHI_SQUARE. `floors` are errors that the filter cannot know of."""
    table, ratios = scratch((3, 4), np.float64), scratch((2,), np.float64)
    for n, first in enumerate((AT_MOUNT_TURN, AT_MOUNT_SHIFT)):
        for a in range(3):
            table[a, 3] = values[first + a]
            for b in range(3):
                table[a, b] = P[first + a, first + b] + floors[n] ** 2 * (a == b)
        eliminate(table)
        ratios[n] = (dot(part(values, first), (table[0, 3], table[1, 3], table[2, 3])) / CHI_SQUARE) ** 4
    return ratios[0] / (1 + ratios[0]), ratios[1] / (1 + ratios[1])
