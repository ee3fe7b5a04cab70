"""The process models: how the IMU, or without one constant velocity, carries a state through a sweep."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_sandwich, set_block
from dlio_py.jit.vectors import (
    EYE,
    Vec,
    add_scaled,
    applied_back,
    composed,
    cross,
    dot,
    exponential,
    part,
    rotated,
    row,
    rows_of,
    scaled,
    set_part,
    set_row,
    skew_of,
)
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.imu import INTERVALS, ImuWindow, Increments, integrate
from dlio_py.odometry.filter.state import (
    ACCEL_BIAS,
    AT_ACCEL_BIAS,
    AT_ATTITUDE,
    AT_GRAVITY,
    AT_GYRO_BIAS,
    AT_MOUNT_SHIFT,
    AT_MOUNT_TURN,
    AT_POSITION,
    AT_RATE,
    AT_VELOCITY,
    GYRO_BIAS,
    SIZE,
    TIME_OFFSET,
    WHEEL_SCALE,
    State,
    set_pose_jacobian,
)
from dlio_py.odometry.tuning import (
    ACCEL_BIAS_WALK,
    AXIS_ERROR,
    IMU_SMOOTHING,
    LONGEST_SPIN,
    RATE_NOISE,
    SLIDE_NOISE,
    UNSEEN_ACCEL,
    UNSEEN_ANGULAR_ACCEL,
    UNSEEN_RATE,
    USUAL_PERIOD,
)

_NO_DERIVATIVE = np.empty(0)
_WALKS = np.zeros(SIZE)  # variances per second
_WALKS[GYRO_BIAS], _WALKS[ACCEL_BIAS] = tuning.GYRO_BIAS_WALK**2, tuning.ACCEL_BIAS_WALK**2
_WALKS[TIME_OFFSET], _WALKS[WHEEL_SCALE] = tuning.TIME_OFFSET_WALK**2, tuning.WHEEL_SCALE_WALK**2


class ProcessNoise(NamedTuple):
    gyro: float  # rad/s/sqrt(Hz)
    accel: float  # m/s^2/sqrt(Hz)
    walk_scale: float = 1.0  # on the variance of the accelerometer bias's random walk
    agility: float = UNSEEN_ANGULAR_ACCEL  # rad/s^2 about each axis, where samples are missing


class SweepMotion(NamedTuple):
    """Where the IMU was during a sweep, seen from its end. Knot k is `span * k / INTERVALS` seconds before it."""

    rotations: np.ndarray
    positions: np.ndarray
    span: float


class Prediction(NamedTuple):
    state: State
    motion: SweepMotion
    # (12, SIZE): error state -> the sweep's turn and shift at its end, and the rates at which they change during it.
    sweep_jacobian: np.ndarray
    transition: np.ndarray  # of the error, from the last state
    bend: float = 0.0  # rad by which a swing that no gyro has followed may bend the sweep, beyond the usual


class _Step(NamedTuple):
    """The arrays of a prediction. They begin as zeros, but for `values`, which begin as the last state's."""

    rotation: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    derivative: np.ndarray
    motion: SweepMotion
    jacobian: np.ndarray
    transition: np.ndarray

    @classmethod
    def after(cls, state: State, span: float) -> _Step:
        motion = SweepMotion(np.empty((INTERVALS + 1, 3, 3)), np.empty((INTERVALS + 1, 3)), span)
        matrices = np.zeros((SIZE, SIZE)), np.zeros(SIZE), motion, np.zeros((12, SIZE)), np.zeros((SIZE, SIZE))
        return cls(np.empty((3, 3)), state.values.copy(), *matrices)

    def prediction(self, end_ns: int, derivative: np.ndarray | None) -> Prediction:
        state = State(end_ns, self.rotation, self.values, self.covariance, derivative)
        return Prediction(state, self.motion, self.jacobian, self.transition)


def propagate(state: State, end_ns: int, span: float, imu: ImuWindow, noise: ProcessNoise) -> Prediction:
    """Carry the state to the end of a sweep that lasts `span` seconds. `imu` ends there too."""
    step, dt = _Step.after(state, span), (end_ns - state.stamp_ns) * 1e-9
    derivative = _NO_DERIVATIVE if state.derivative is None else state.derivative
    direct(_propagate)(state.rotation, state.covariance.copy(), derivative, dt, imu, noise, step)
    return step.prediction(end_ns, step.derivative)


def predict_constant_velocity(
    state: State, end_ns: int, span: float, agility: float = UNSEEN_ANGULAR_ACCEL
) -> Prediction:
    """Like `propagate`, but on the assumption that velocity and turn rate stay as they are, up to `agility`."""
    step, dt = _Step.after(state, span), (end_ns - state.stamp_ns) * 1e-9
    if dt > tuning.LONGEST_PREDICTION:
        state, dt = state.inflated(2 * tuning.LOOSE[:6]), span
    direct(_coast)(state.rotation, state.covariance.copy(), dt, agility, step)
    return step.prediction(end_ns, None)._replace(bend=(agility - UNSEEN_ANGULAR_ACCEL) * span**2 / 8)


@kernel
def _propagate(
    R: np.ndarray,
    P: np.ndarray,
    last_derivative: np.ndarray,
    dt: float,
    imu: ImuWindow,
    noise: ProcessNoise,
    step: _Step,
) -> None:
    """From the last state's rotation, covariance (which is overwritten) and derivative."""
    values, F, motion, knots = step.values, step.transition, step.motion, (INTERVALS + 1, 3)
    gyro_bias, accel_bias = part(values, AT_GYRO_BIAS), part(values, AT_ACCEL_BIAS)
    moved = Increments(motion.rotations, scratch(knots, np.float64), motion.positions)
    integrate(imu.samples, gyro_bias, accel_bias, -dt, 0.0, moved)
    set_block(step.rotation, 0, 0, composed(rows_of(R), rows_of(moved.rotations[INTERVALS])))
    _advance(R, moved, dt, values, F)
    rate = rotated(step.rotation, add_scaled(imu.last_gyro, gyro_bias, -1.0))
    force = rotated(step.rotation, add_scaled(imu.last_accel, accel_bias, -1.0))
    set_part(values, AT_RATE, rate)
    set_part(step.derivative, AT_ATTITUDE, rate)
    set_part(step.derivative, AT_POSITION, part(values, AT_VELOCITY))
    set_part(step.derivative, AT_VELOCITY, add_scaled(force, part(values, AT_GRAVITY), 1.0))
    _set_sweep_jacobian(step)
    for k in range(3):
        _set_column(step.jacobian, AT_RATE, AT_GYRO_BIAS + k, rotated(step.rotation, EYE[k]), -1.0)
    if len(last_derivative):
        averaged = max(imu.samples.times[1] - imu.samples.times[0], IMU_SMOOTHING)
        _add_time_offset(last_derivative, max(dt, motion.span), imu.gyro_noise**2 / averaged, step)

    # The gyro's error over the interval is a steady false rate, which bends the sweep as well as turning the state.
    unseen = imu.gap * min(imu.gap / (dt + 1e-9), 1.0) / 2
    rate_variance = noise.gyro**2 / max(dt, IMU_SMOOTHING) + AXIS_ERROR**2 * dot(rate, rate)
    for a in range(AT_RATE, AT_RATE + 3):
        for b in range(SIZE):
            P[a, b] = P[b, a] = (rate_variance + (noise.agility * unseen) ** 2) * (a == b)
    add_sandwich(F, P, 1.0, step.covariance)
    _add_noise(step.covariance, dt, noise.accel**2 + (UNSEEN_ACCEL * unseen) ** 2 * dt)
    for k in range(3):
        # It also strays from that steady rate. Else each sweep's end would mirror the last one's error, undamped.
        step.covariance[AT_ATTITUDE + k, AT_ATTITUDE + k] += noise.gyro**2 * dt / 12
        step.covariance[AT_ACCEL_BIAS + k, AT_ACCEL_BIAS + k] += (noise.walk_scale - 1) * ACCEL_BIAS_WALK**2 * dt
        for a in range(SIZE):
            F[a, AT_RATE + k] = 0.0  # the rate is read anew from the gyro

    # Back through the sweep, with what velocity and gravity did meanwhile.
    integrate(imu.samples, gyro_bias, accel_bias, 0.0, -motion.span, moved)
    speed = applied_back(rows_of(step.rotation), part(values, AT_VELOCITY))
    fall = applied_back(rows_of(step.rotation), part(values, AT_GRAVITY))
    for knot in range(INTERVALS + 1):
        time = -motion.span * knot / INTERVALS
        gone = add_scaled(row(motion.positions, knot), add_scaled(speed, fall, time / 2), time)
        set_row(motion.positions, knot, gone)


@kernel
def _coast(R: np.ndarray, P: np.ndarray, dt: float, agility: float, step: _Step) -> None:
    values, F, motion, spin = step.values, step.transition, step.motion, min(dt, LONGEST_SPIN)
    rate, velocity = part(values, AT_RATE), part(values, AT_VELOCITY)
    rotation = composed(exponential(scaled(rate, spin)), rows_of(R))
    set_block(step.rotation, 0, 0, rotation)
    set_part(values, AT_POSITION, add_scaled(part(values, AT_POSITION), velocity, dt))
    _set_sweep_jacobian(step)
    set_block(step.jacobian, AT_RATE, AT_ATTITUDE, skew_of(rate))  # nor its turn rate, which no gyro ties to the body
    for k in range(SIZE):
        F[k, k] = 1.0
    for k in range(3):
        F[AT_ATTITUDE + k, AT_RATE + k], F[AT_POSITION + k, AT_VELOCITY + k] = spin, dt
        P[AT_RATE + k, AT_RATE + k] += agility**2 * USUAL_PERIOD * spin
        step.covariance[k, k] = (agility * spin**2 / 6) ** 2 + (UNSEEN_RATE * (dt - spin)) ** 2
    add_sandwich(F, P, 1.0, step.covariance)
    _add_noise(step.covariance, dt, UNSEEN_ACCEL**2 * USUAL_PERIOD)
    for knot in range(INTERVALS + 1):
        time = -motion.span * knot / INTERVALS
        set_block(motion.rotations[knot], 0, 0, exponential(applied_back(rotation, scaled(rate, time))))
        set_row(motion.positions, knot, applied_back(rotation, scaled(velocity, time)))


@subroutine
def _set_sweep_jacobian(step: _Step) -> None:
    jacobian, values = step.jacobian, step.values
    set_pose_jacobian(step.rotation, jacobian)
    for k in range(AT_RATE, AT_VELOCITY + 3):
        jacobian[k, k] = 1.0
    # Turning the deskewed sweep must not turn its velocity.
    set_block(jacobian, AT_VELOCITY, AT_ATTITUDE, skew_of(part(values, AT_VELOCITY)))
    # A change of the extrinsic turns and shifts the sweep by R(t) times itself.
    swing = composed(skew_of(part(values, AT_RATE)), rows_of(step.rotation))
    set_block(jacobian, AT_RATE, AT_MOUNT_TURN, swing)
    set_block(jacobian, AT_VELOCITY, AT_MOUNT_SHIFT, swing)


@subroutine
def _add_time_offset(last_derivative: np.ndarray, seconds: float, rate_variance: float, step: _Step) -> None:
    """A time offset t_d shifts both ends of the interval: dx_k/dt_d = xdot_k - F xdot_(k-1)."""
    F, slide = step.transition, scratch((SIZE,), np.float64)
    for a in range(SIZE):
        slide[a] = step.derivative[a]
        for b in range(AT_VELOCITY + 3):
            slide[a] -= F[a, b] * last_derivative[b]
    turn = part(slide, AT_ATTITUDE)
    # Noise in the readings would pass for a change of rate, so only what stands above it counts.
    real = 1.0 - (SLIDE_NOISE**2 * 6 * rate_variance + (RATE_NOISE / 2) ** 2) / (dot(turn, turn) + 1e-18)
    if real > 0.0:
        for a in range(SIZE):
            F[a, TIME_OFFSET] += real * slide[a]
        _set_column(step.jacobian, AT_RATE, TIME_OFFSET, turn, real / seconds)


@subroutine
def _set_column(F: np.ndarray, top: int, column: int, values: Vec, factor: float) -> None:
    F[top, column], F[top + 1, column], F[top + 2, column] = scaled(values, factor)


@subroutine
def _advance(R: np.ndarray, moved: Increments, dt: float, values: np.ndarray, F: np.ndarray) -> None:
    """Move position and velocity on, in `values`, and write the error state's transition into the zeroed `F`."""
    gained, gone = rotated(R, row(moved.velocities, INTERVALS)), rotated(R, row(moved.positions, INTERVALS))
    for k in range(SIZE):
        F[k, k] = 1.0
    for k in range(3):
        values[AT_POSITION + k] += (values[AT_VELOCITY + k] + values[AT_GRAVITY + k] * dt / 2) * dt + gone[k]
        values[AT_VELOCITY + k] += values[AT_GRAVITY + k] * dt + gained[k]
        once = twice = (0.0, 0.0, 0.0)  # the integrals of the body's axis k
        for knot in range(INTERVALS + 1):
            axis = moved.rotations[knot, 0, k], moved.rotations[knot, 1, k], moved.rotations[knot, 2, k]
            weight = (0.5 if knot == 0 or knot == INTERVALS else 1.0) * dt / INTERVALS
            once, twice = add_scaled(once, axis, weight), add_scaled(twice, axis, weight * dt * (1 - knot / INTERVALS))
        once, twice = rotated(R, once), rotated(R, twice)
        F[AT_ATTITUDE + k, AT_RATE + k] = F[AT_POSITION + k, AT_VELOCITY + k] = F[AT_VELOCITY + k, AT_GRAVITY + k] = dt
        F[AT_POSITION + k, AT_GRAVITY + k] = dt * dt / 2
        _set_column(F, AT_ATTITUDE, AT_GYRO_BIAS + k, once, -1.0)
        for top, force, body, share in ((AT_VELOCITY, gained, once, 1 / 2), (AT_POSITION, gone, twice, 1 / 3)):
            _set_column(F, top, AT_ACCEL_BIAS + k, body, -1.0)
            _set_column(F, top, AT_ATTITUDE + k, cross(force, EYE[k]), -1.0)
            _set_column(F, top, AT_RATE + k, cross(force, EYE[k]), -dt * share)
            _set_column(F, top, AT_GYRO_BIAS + k, cross(force, once), share)


@subroutine
def _add_noise(P: np.ndarray, dt: float, accel_density: float) -> None:
    for k in range(3):
        P[AT_VELOCITY + k, AT_VELOCITY + k] += accel_density * dt
        P[AT_POSITION + k, AT_POSITION + k] += accel_density * dt**3 / 3
        P[AT_POSITION + k, AT_VELOCITY + k] += accel_density * dt**2 / 2
        P[AT_VELOCITY + k, AT_POSITION + k] += accel_density * dt**2 / 2
    for k in range(SIZE):
        P[k, k] += _WALKS[k] * dt
