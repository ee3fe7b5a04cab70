"""The error-state Kalman filter. Nothing else writes its state."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import ImuConfig
from dlio_py.jit.compiler import kernel, routine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_product, add_sandwich, eliminate
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.propagation import Noise, Prediction, predict_constant_velocity, propagate
from dlio_py.odometry.filter.state import AT_ACCEL_BIAS, AT_MAP_TILT, POSE, SIZE, TIME_OFFSET, TWIST, Reset, State
from dlio_py.odometry.filter.uncertainty import PoseClones


class Measurement(NamedTuple):
    """What a sensor says of z = jacobian @ error, in information form: the cost z'Hz / 2 - b'z."""

    jacobian: np.ndarray  # (M, SIZE)
    information: np.ndarray  # H, (M, M); it need not have an inverse
    vector: np.ndarray  # b, (M,)

    @classmethod
    def of(cls, jacobian: np.ndarray, innovation: np.ndarray, variances: np.ndarray) -> Measurement:
        """From measured less predicted values, whose errors are independent."""
        return cls(jacobian, np.diag(1 / variances), innovation / variances)


class Filter:
    """Owns the state, the clones of its recent poses, and the adaptive factors on the IMU's noise."""

    def __init__(self, state: State, imu: ImuBuffer, config: ImuConfig) -> None:
        self._state, self._imu, self._config = state, imu, config
        self._clones = PoseClones()
        self._noise_scales, self._bending_scale = [1.0, 1.0], 1.0
        self._pull = np.zeros(4)  # recent corrections of the accelerometer's bias, summed; and that sum's variance

    @property
    def state(self) -> State:
        return self._state

    @property
    def noise_scales(self) -> list[float]:
        """By how much the gyro's and the accelerometer's variances are raised, as they disagree with the scans."""
        return list(self._noise_scales)

    def predict(self, end_ns: int, span: float, use_imu: bool) -> Prediction:
        """The prior at the end of a sweep that lasts `span` seconds. The filter moves there with `advance`."""
        state, window = self._state, None
        if use_imu and state.knows_gravity:
            seconds = max((end_ns - state.stamp_ns) * 1e-9, span)
            window = self._imu.window(end_ns + round(state.values.item(TIME_OFFSET) * 1e9), seconds)
        if window is None:
            return predict_constant_velocity(state, end_ns, span)
        gyro = max(self._config.gyro_noise, tuning.ROUGHNESS_SHARE * window.gyro_noise) * math.sqrt(
            self._noise_scales[0]
        )
        accel = max(self._config.accel_noise, tuning.ROUGHNESS_SHARE * window.accel_noise) * math.sqrt(
            self._noise_scales[1]
        )
        return propagate(state, end_ns, span, window, Noise(gyro, accel, self._noise_scales[1]))

    def state_at(self, stamp_ns: int, use_imu: bool) -> State:
        """What is expected at an instant near the state's own, before or after it."""
        state, seconds = self._state, (stamp_ns - self._state.stamp_ns) * 1e-9
        if seconds > 0:
            return self.predict(stamp_ns, 1e-3, use_imu).state
        back = np.zeros(SIZE)
        back[POSE] = seconds * state.values[TWIST]
        return replace(state.corrected(back, state.covariance), stamp_ns=stamp_ns)

    def motion_covariance(self) -> np.ndarray:
        """Of the turn and the shift over the last second."""
        return self._clones.motion_covariance(self._state)

    def advance(self, prediction: Prediction) -> None:
        kept = math.exp(-abs(prediction.state.stamp_ns - self._state.stamp_ns) * 1e-9 / tuning.PULL_SECONDS)
        self._clones.add(self._state)
        _advance(prediction.transition, kept, self._clones.cross, self._pull)
        self._state = prediction.state

    def update(self, measurement: Measurement) -> None:
        error, covariance = np.zeros(SIZE), self._state.covariance.copy()
        _update(measurement, covariance, self._clones.cross, self._pull, error)
        self._state = self._state.corrected(error, covariance)

    def adapt_noise(self, nis: tuple[float, float]) -> None:
        """The NIS of the attitude drives the gyro's noise, and that of the position the accelerometer's."""
        for n, value in enumerate(nis):
            factor = min(max(value / tuning.CALM_NIS, 0.2), 100.0) ** tuning.NOISE_SCALE_POWER
            self._noise_scales[n] = min(max(self._noise_scales[n] * factor, 1.0), tuning.MOST_NOISE_SCALE)

    def add_uncertainty(self, root: np.ndarray) -> None:
        """P += root root'."""
        self._state = replace(self._state, covariance=self._state.covariance + root @ root.T)

    def bend_map(self, new_ground: float) -> None:
        """The map's tilt is a Gauss-Markov process over the metres of new ground, which is mapped level.

        How fast a map bends depends on the LiDAR. If too little is allowed, the tilt is taken for the accelerometer's
        bias, which is then pulled one way for long: the NIS of that pull drives the allowance.
        """
        *pull, variance = self._pull.tolist()
        nis = math.hypot(*pull) ** 2 / (abs(variance) + 1e-12)
        factor = min(max(nis / tuning.CALM_NIS, tuning.BENDING_MEMORY), 10.0) ** min(
            new_ground * tuning.BENDING_RATE, 0.5
        )
        self._bending_scale = min(max(self._bending_scale * factor, 1.0), tuning.MOST_BENDING_SCALE)
        state, added = self._state, self._bending_scale * tuning.MAP_BENDING**2 * new_ground
        values, covariance = state.values.copy(), state.covariance.copy()
        _bend(math.exp(-new_ground / tuning.MAP_TILT_LENGTH), added, values, covariance)
        self._state = State(state.stamp_ns, state.rotation, values, covariance, state.derivative)

    def inflate(self, sigmas: np.ndarray) -> None:
        self._state = self._state.inflated(sigmas)

    def reset(self, *resets: Reset) -> None:
        self._state = self._state.after(*resets)
        for reset in resets:
            self._clones.decorrelate(reset.part)

    def reset_attitude(self, rotation: np.ndarray) -> None:
        self._state = replace(self._state, rotation=rotation)

    def reset_inertial(self, *resets: Reset) -> None:
        """For an IMU that joins, or is trusted again: what was learnt from it is replaced."""
        self.reset(*resets)
        self._state = replace(self._state, derivative=None)

    def change_odom_frame(self, T_new_old: np.ndarray) -> None:
        """Poses from before no longer compare with those to come, so the clones begin anew."""
        self._state, self._clones = self._state.seen_from(T_new_old), PoseClones()

    def change_body_frame(self, T_old_new: np.ndarray) -> None:
        self._state = self._state.moved_to(T_old_new)


@routine
def solve(information: np.ndarray, vector: np.ndarray, prior: np.ndarray, gain: np.ndarray, pulls: np.ndarray) -> None:
    """gain = S^-1 H and pulls = S^-1 b, for S = I + H prior. Neither H nor the prior needs an inverse."""
    size = len(vector)
    S, table = scratch((size, size), np.float64), scratch((size, 2 * size + 1), np.float64)
    add_product(information, prior, 1.0, S)
    for a in range(size):
        table[a, 2 * size] = vector[a]
        for b in range(size):
            table[a, b], table[a, size + b] = S[a, b] + (a == b), information[a, b]
    eliminate(table)
    for a in range(size):
        pulls[a] = table[a, 2 * size]
        for b in range(size):
            gain[a, b] = table[a, size + b]


@kernel
def _update(measurement: Measurement, P: np.ndarray, cross: np.ndarray, pull: np.ndarray, error: np.ndarray) -> None:
    """error = P J' S^-1 b. With K = P J' S^-1 H, P becomes (I - K J) P, and `cross` likewise."""
    (jacobian, information, vector), size = measurement, len(measurement.vector)
    shared, prior = scratch((size, SIZE), np.float64), scratch((size, size), np.float64)
    gain, pulls = scratch((size, size), np.float64), scratch((size,), np.float64)
    K, seen = scratch((SIZE, size), np.float64), scratch((size, cross.shape[1]), np.float64)
    add_product(jacobian, P, 1.0, shared)
    add_sandwich(jacobian, P, 1.0, prior)
    solve(information, vector, prior, gain, pulls)
    for a in range(SIZE):
        for k in range(size):
            error[a] += shared[k, a] * pulls[k]
            for b in range(size):
                K[a, b] += shared[k, a] * gain[k, b]
    for k in range(3):
        pull[k] += error[AT_ACCEL_BIAS + k]
        for b in range(size):
            pull[3] += K[AT_ACCEL_BIAS + k, b] * shared[b, AT_ACCEL_BIAS + k]
    add_product(K, shared, -1.0, P)
    for a in range(SIZE):
        for b in range(a):
            P[a, b] = P[b, a] = (P[a, b] + P[b, a]) / 2
    add_product(jacobian, cross, 1.0, seen)
    add_product(K, seen, -1.0, cross)


@kernel
def _advance(transition: np.ndarray, kept: float, cross: np.ndarray, pull: np.ndarray) -> None:
    moved = scratch(cross.shape, np.float64)
    add_product(transition, cross, 1.0, moved)
    for a in range(SIZE):
        for b in range(cross.shape[1]):
            cross[a, b] = moved[a, b]
    for k in range(4):
        pull[k] *= kept if k < 3 else kept * kept


@kernel
def _bend(kept: float, added: float, values: np.ndarray, P: np.ndarray) -> None:
    for a in range(AT_MAP_TILT, AT_MAP_TILT + 2):
        values[a] *= kept
        for b in range(SIZE):
            P[a, b] *= kept
            P[b, a] *= kept
        P[a, a] += added
