"""The measurement of rest. Along an open direction the scans cannot tell it from a slow creep."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.odometry import tuning
from dlio_py.odometry.filter.eskf import Measurement
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import (
    ACCEL_BIAS,
    ATTITUDE,
    GRAVITY,
    GYRO_BIAS,
    POSITION,
    SIZE,
    VELOCITY,
    Mode,
    State,
)


def zero_velocity(state: State, imu: ImuBuffer, open_: np.ndarray) -> Measurement | None:
    """Along (K, 6) turns and shifts, if the robot rests. Steady motion feels like rest, so the state must allow it."""
    if not len(open_) or state.mode is not Mode.INERTIAL:
        return None
    doubt = 2 * math.sqrt(abs(state.covariance[VELOCITY, VELOCITY].trace()))
    if math.hypot(*state.values[VELOCITY]) > min(max(doubt, tuning.REST_SPEEDS[0]), tuning.REST_SPEEDS[1]):
        return None
    readings = imu.readings(state.imu_stamp_ns, tuning.REST_SECONDS)
    if len(readings) < 6 or not _feels_rest(state, readings):
        return None
    shifts, turns = open_[:, POSITION], open_[:, ATTITUDE] @ state.rotation
    turns = turns / max(np.abs(turns).max(), tuning.LEAST_TURN)  # a shift has next to no turn, and says nothing of it
    jacobian = np.zeros((2 * len(open_), SIZE))
    jacobian[: len(open_), VELOCITY], jacobian[len(open_) :, GYRO_BIAS] = shifts, turns
    innovation = np.r_[-shifts @ state.values[VELOCITY], turns @ (readings[:, :3].mean(0) - state.values[GYRO_BIAS])]
    return Measurement.of(jacobian, innovation, np.repeat(np.square(tuning.REST_SIGMAS), len(open_)))


def _feels_rest(state: State, readings: np.ndarray) -> bool:
    """Whether the raw readings are those of rest, in each third of their time."""
    force = state.values[ACCEL_BIAS] - state.values[GRAVITY] @ state.rotation
    means = np.array([part.mean(0) for part in np.array_split(readings, 3)])
    noise = np.diff(readings, axis=0).std(0) * math.sqrt(1.5 / len(readings))  # of such a mean
    limits = np.repeat([tuning.REST_RATE, tuning.REST_ACCEL], 3)
    allowed = np.clip(tuning.REST_GATE * noise, limits / 3, limits)
    allowed[:3] += np.sqrt(state.covariance[GYRO_BIAS, GYRO_BIAS].diagonal().clip(0))
    return bool((np.abs(means - np.r_[state.values[GYRO_BIAS], force]) < allowed).all())
