"""The error-state Kalman filter. Nothing else writes its state."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import ImuConfig
from dlio_py.jit.compiler import direct, kernel, routine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_product, eliminate, transpose
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.map_drift import after_keyframe
from dlio_py.odometry.filter.propagation import Prediction, ProcessNoise, predict_constant_velocity, propagate
from dlio_py.odometry.filter.state import POSE, RATE, SIZE, TIME_OFFSET, TWIST, Reset, State
from dlio_py.odometry.filter.uncertainty import PoseClones
from dlio_py.sensors.measurements import Timing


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
    """Others only read its `state`."""

    def __init__(self, state: State, imu: ImuBuffer, config: ImuConfig) -> None:
        self.state, self._imu, self._config = state, imu, config
        self.clones, self._timing = PoseClones(), Timing()
        self._agility = 0.0  # rad/s^2 about each axis: the RMS by which the turn rate has lately changed
        self.noise_scales = 1.0, 1.0  # on the gyro's and the accelerometer's variance, as they disagree with the scans

    def predict(self, end_ns: int, span: float, use_imu: bool) -> Prediction:
        """The prior at the end of a sweep that lasts `span` seconds. The filter moves there with `advance`."""
        state, window, agility = self.state, None, max(self._agility, tuning.UNSEEN_ANGULAR_ACCEL)
        if use_imu:
            seconds = max((end_ns - state.stamp_ns) * 1e-9, span)
            window = self._imu.window(end_ns + round(state.values.item(TIME_OFFSET) * 1e9), seconds)
        if window is None or (window.has_accel and not state.knows_gravity):
            return predict_constant_velocity(state, end_ns, span, agility)
        gyro_scale, accel_scale = self.noise_scales
        gyro = max(self._config.gyro_noise, tuning.ROUGHNESS_SHARE * window.gyro_noise) * math.sqrt(gyro_scale)
        if not window.has_accel:
            unseen = tuning.UNSEEN_ACCEL * math.sqrt(tuning.USUAL_PERIOD)
            return propagate(state.without_gravity(), end_ns, span, window, ProcessNoise(gyro, unseen, 0.0, agility))
        accel = max(self._config.accel_noise, tuning.ROUGHNESS_SHARE * window.accel_noise) * math.sqrt(accel_scale)
        if accel_scale > 1 and state.acceleration > tuning.FAR_OFF_ACCEL:  # the scans doubt it, and it may all be false
            accel = max(accel, state.acceleration * math.sqrt(tuning.USUAL_PERIOD))
        return propagate(state, end_ns, span, window, ProcessNoise(gyro, accel, accel_scale, agility))

    def state_at(self, stamp_ns: int, use_imu: bool) -> State:
        """What is expected at an instant near the state's own, before or after it."""
        state, seconds = self.state, (stamp_ns - self.state.stamp_ns) * 1e-9
        if seconds > 0:
            return self.predict(stamp_ns, seconds, use_imu).state
        back = np.zeros(SIZE)
        back[POSE] = seconds * state.values[TWIST]
        return replace(state.corrected(back, state.covariance), stamp_ns=stamp_ns)

    def advance(self, prediction: Prediction) -> None:
        self.clones.advance(self.state, prediction.transition)
        self.state = prediction.state

    def update(self, measurement: Measurement) -> None:
        error, covariance = np.zeros(SIZE), self.state.covariance.copy()
        direct(_update)(measurement, covariance, self.clones.cross, error)
        offset, drift = self.state.values.item(TIME_OFFSET), self._timing.drift
        self.state = self.state.corrected(error, covariance)
        values = self.state.values  # no one else has them yet
        if abs(found := values.item(TIME_OFFSET)) > tuning.MAX_TIME_OFFSET:
            least, most = min(drift, 0.0) - tuning.MAX_TIME_OFFSET, max(drift, 0.0) + tuning.MAX_TIME_OFFSET
            values[TIME_OFFSET] = min(max(found, min(least, offset)), max(most, offset))

    def doubt_clock(self, timing: Timing) -> None:
        """Where the clocks may have slipped, the time offset goes free by a few times as much."""
        slip, self._timing = abs(timing.slipped - self._timing.slipped), timing
        if slip and self._config.estimate_time_offset:
            room = tuning.TIME_OFFSET_SIGMA**2 - self.state.covariance[TIME_OFFSET, TIME_OFFSET]
            sigma = min(tuning.ROBUST_SIGMAS * slip, math.sqrt(max(room, 0.0)))
            self.state = self.state.inflated(np.r_[np.zeros(TIME_OFFSET), sigma])

    def adapt_noise(self, nis: tuple[float, float]) -> None:
        """Covariance matching: the attitude's NIS drives the gyro's noise, and the position's the accelerometer's."""
        self.noise_scales = _adapted(self.noise_scales[0], nis[0]), _adapted(self.noise_scales[1], nis[1])

    def adapt_agility(self, before: State) -> None:
        """From the state at the sweep before. A rig that is being swung goes on so when its IMU drops out."""
        if not self.state.uses_imu and self._agility < tuning.UNSEEN_ANGULAR_ACCEL:
            return  # the noise in the scans' own rates would pass for a swing
        seconds = max((self.state.stamp_ns - before.stamp_ns) * 1e-9, tuning.USUAL_PERIOD)
        change = math.dist(self.state.values[RATE].tolist(), before.values[RATE].tolist()) / seconds
        self._agility = math.sqrt(self._agility**2 + tuning.ADAPTATION * (change**2 / 3 - self._agility**2))

    def add_keyframe(self, turnover: float, metres: float, reach: float, steered: float) -> None:
        """The arguments are those of `after_keyframe`."""
        self.state, transition = after_keyframe(self.state, turnover, metres, reach, steered)
        self.clones.follow(transition)

    def restart(self, state: State, *resets: Reset) -> None:
        """Go on from another state, of which some parts are known anew."""
        self.state = state.after(*resets) if resets else state
        for reset in resets:
            self.clones.cross[reset.part] = 0.0


def _adapted(scale: float, nis: float) -> float:
    if scale == 1.0 and nis < tuning.CALM_NIS:
        return scale
    factor = min(max(nis, 1.0), tuning.GATE_NIS) / tuning.CALM_NIS
    return min(max(scale * factor**tuning.ADAPTATION, 1.0), tuning.MOST_NOISE_SCALE)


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
def _update(measurement: Measurement, P: np.ndarray, cross: np.ndarray, error: np.ndarray) -> None:
    """error = P J' S^-1 b. With K = P J' S^-1 H, P becomes (I - K J) P, and `cross` likewise."""
    (jacobian, information, vector), size = measurement, len(measurement.vector)
    shared, prior = scratch((size, SIZE), np.float64), scratch((size, size), np.float64)
    gain, pulls = scratch((size, size), np.float64), scratch((size,), np.float64)
    K, seen = scratch((SIZE, size), np.float64), scratch((size, cross.shape[1]), np.float64)
    turned = scratch((SIZE, size), np.float64)
    add_product(jacobian, P, 1.0, shared)
    transpose(shared, turned)
    add_product(jacobian, turned, 1.0, prior)
    solve(information, vector, prior, gain, pulls)
    add_product(turned, gain, 1.0, K)
    for k in range(size):
        for a in range(SIZE):
            error[a] += shared[k, a] * pulls[k]
    add_product(K, shared, -1.0, P)
    for a in range(SIZE):
        for b in range(a):
            P[a, b] = P[b, a] = (P[a, b] + P[b, a]) / 2
    add_product(jacobian, cross, 1.0, seen)
    add_product(K, seen, -1.0, cross)
