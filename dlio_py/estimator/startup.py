"""The first state: the first second is rehearsed on throwaway maps, until velocity and gravity are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlio_py.config.schema import Config
from dlio_py.estimator.deskew import Limits
from dlio_py.estimator.filter import (
    ACCEL_BIAS,
    GRAVITY,
    GYRO_BIAS,
    POSITION,
    RATE,
    SIZE,
    TIME_OFFSET,
    VELOCITY,
    G,
    State,
)
from dlio_py.estimator.imu_history import ImuHistory
from dlio_py.estimator.preintegration import preintegrate
from dlio_py.estimator.registration import Fit
from dlio_py.estimator.tracker import Tracker
from dlio_py.field.local_map import LocalMap
from dlio_py.geometry import levelled
from dlio_py.sensors.measurements import Sweep

SECONDS = 0.85
COARSE_CELL = 1.0
PASSES = 2


def first_state(config: Config, limits: Limits, imu: ImuHistory, sweeps: Sequence[Sweep]) -> State:
    """The state at the first sweep's end, in an odom frame that is level and has the base at its origin, at zero yaw."""
    start_ns, seconds = sweeps[0][0].end_ns, (sweeps[-1][0].end_ns - sweeps[0][0].end_ns) * 1e-9
    values = np.zeros(SIZE)
    values[GRAVITY] = (0, 0, -G)
    window = imu.window(sweeps[-1][0].end_ns, seconds)
    if window is not None:
        force = preintegrate(window.samples, np.zeros(3), np.zeros(3), -seconds, 0.0).velocities[-1]
        values[GRAVITY] = -G * force / np.linalg.norm(force)
    small = replace(config, registration=replace(config.registration, points=600, residual="both"))
    state = State(start_ns, np.eye(3), values, _covariance(config, 10.0, 2.0))
    for n in range(PASSES):
        tracker = Tracker(small, limits, imu, state, LocalMap(COARSE_CELL if n == 0 else 0.4))
        if n == 0:
            from dlio_py.estimator.registration import Registration
            tracker._registration = Registration(True)
        fits = [tracker.follow(sweep) for sweep in (sweeps[:4] if n == 0 else sweeps)]
        values = _explain(imu, state, fits, n > 0)
        state = State(start_ns, np.eye(3), values, _covariance(config, 0.5, 1.0))
    rotation = levelled(limits.T_base_imu[:3, :3] @ -values[GRAVITY]) @ limits.T_base_imu[:3, :3]
    for part in (VELOCITY, RATE, GRAVITY):
        values[part] = rotation @ values[part]
    values[POSITION] = rotation @ limits.T_base_imu[:3, :3].T @ limits.T_base_imu[:3, 3]
    return State(start_ns, rotation, values, _covariance(config, 0.1, 0.2))


def _explain(imu: ImuHistory, state: State, fits: Sequence[Fit], gravity: bool) -> np.ndarray:
    values = state.values.copy()
    times = np.array([(fit.state.stamp_ns - state.stamp_ns) * 1e-9 for fit in fits])
    gone = np.array([fit.state.values[POSITION] for fit in fits])
    window = imu.window(fits[-1].state.imu_stamp_ns, times[-1])
    values[GYRO_BIAS] = fits[-1].state.values[GYRO_BIAS] * gravity
    if window is not None:
        for i, t in enumerate(times):
            moved = preintegrate(window.samples, values[GYRO_BIAS], np.zeros(3), -times[-1], t - times[-1])
            gone[i] -= moved.positions[-1] + values[GRAVITY] * t * t / 2
    design = np.c_[np.ones(len(times)), times, times**2 / 2]
    _, values[VELOCITY], accel = np.linalg.solve(design.T @ design + np.diag([1e-9, 1e-9, 1e-4 if gravity else 1e3]), design.T @ gone)
    if window is not None:
        down = values[GRAVITY] + accel
        values[GRAVITY] = G * down / np.linalg.norm(down)
    return values


def _covariance(config: Config, velocity: float, gravity: float) -> np.ndarray:
    sigmas = np.full(SIZE, 1e-6)
    sigmas[RATE], sigmas[VELOCITY], sigmas[GRAVITY] = 0.5, velocity, gravity
    sigmas[GYRO_BIAS], sigmas[ACCEL_BIAS], sigmas[TIME_OFFSET] = 0.02, 0.1, 0.03 * config.imu.estimate_time_offset
    return np.diag(sigmas**2)
