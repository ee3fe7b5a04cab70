"""The measurement of rest. Along an open direction the scans cannot tell it from a slow creep."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.odometry import tuning
from dlio_py.odometry.filter.eskf import Measurement
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import ACCEL_BIAS, ATTITUDE, GRAVITY, GYRO_BIAS, POSITION, SIZE, VELOCITY, State


def zero_velocity(state: State, since_ns: int, imu: ImuBuffer, open_: np.ndarray) -> Measurement | None:
    """Along (K, 6) turns and shifts, if the robot rests. Steady motion feels like rest, so the state must allow it.

    Only the readings after `since_ns` measure the gyro's bias: the earlier ones have done so.
    """
    if not len(open_) or not (state.uses_imu and state.knows_gravity):
        return None
    doubt = 2 * math.sqrt(abs(state.covariance[VELOCITY, VELOCITY].trace()))
    if math.hypot(*state.values[VELOCITY]) > min(max(doubt, 3 * tuning.REST_SPEED), tuning.START_SIGMA):
        return None
    readings = imu.readings(state.imu_stamp_ns, tuning.HORIZON)
    fresh = imu.readings(state.imu_stamp_ns, (state.imu_stamp_ns - since_ns - 1) * 1e-9)[:, :3]
    force = state.values[ACCEL_BIAS] - state.values[GRAVITY] @ state.rotation
    slack = np.sqrt(state.covariance[GYRO_BIAS, GYRO_BIAS].diagonal().clip(0))
    if not len(fresh) or not feels_rest(readings, np.r_[state.values[GYRO_BIAS], force], slack):
        return None
    shifts, turns = open_[:, POSITION], open_[:, ATTITUDE] @ state.rotation
    turns = turns / max(np.abs(turns).max(), 1 / tuning.FAR)  # a shift has next to no turn, and says nothing of it
    jacobian = np.zeros((2 * len(open_), SIZE))
    jacobian[: len(open_), VELOCITY], jacobian[len(open_) :, GYRO_BIAS] = shifts, turns
    innovation = np.r_[-shifts @ state.values[VELOCITY], turns @ (fresh.mean(0) - state.values[GYRO_BIAS])]
    rate_variance = readings[:, :3].var(0).mean() / len(fresh) + (tuning.REST_SPEED / tuning.TYPICAL_RANGE) ** 2
    return Measurement.of(jacobian, innovation, np.repeat([tuning.REST_SPEED**2, rate_variance], len(open_)))


def feels_rest(readings: np.ndarray, at_rest: np.ndarray, gyro_slack: np.ndarray | float = 0.0) -> bool:
    """Whether the raw readings are those of rest, in each third of their time."""
    if len(readings) < 6:
        return False
    means = np.array([part.mean(0) for part in np.array_split(readings, 3)])
    noise = np.diff(readings, axis=0).std(0) * math.sqrt(3 / 2 / len(readings))  # of such a mean
    limits = np.repeat([tuning.RATE_NOISE, tuning.REST_ACCEL], 3)
    allowed = np.clip((tuning.ROBUST_SIGMAS + 1) * noise, limits / 3, limits)
    allowed[:3] += gyro_slack
    return bool((np.abs(means - at_rest) < allowed).all())
