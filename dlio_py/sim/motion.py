"""How the IMU moves. A motion is any smooth function from (N,) seconds to (N, 3) positions and roll, pitch, yaw."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dlio_py.sim.world import Vector

Motion = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
START: Vector = (0.0, 0.0, 1.2)
LEVEL: Vector = (0.0, 0.0, 0.0)


def rest(start: Vector = START, attitude: Vector = LEVEL) -> Motion:
    return straight((0.0, 0.0, 0.0), start, attitude)


def straight(
    velocity: Vector = (1.0, 0.0, 0.0), start: Vector = START, attitude: Vector = LEVEL, wait: float | None = 0.5
) -> Motion:
    """Rests for `wait` seconds, then takes one more to reach `velocity`. With None, it is moving from the start."""

    def motion(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return start + np.outer(_progress(times, wait), velocity), np.tile(attitude, (len(times), 1))

    return motion


def wander(pace: float = 1.0, start: Vector = START, attitude: Vector = LEVEL, wait: float | None = 0.5) -> Motion:
    """A figure of eight within 3 x 1.5 m of `start`, at about `pace` m/s, turning about all axes. See `straight`."""

    def motion(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        progress = pace * _progress(times, wait)[:, None]
        position = (3.0, 1.5, 0.15) * np.sin(progress * (0.3, 0.6, 1.1))
        angles = (0.10, 0.08, 1.0) * np.sin(progress * (1.9, 1.3, 0.6))
        return start + position, attitude + angles

    return motion


def poses(motion: Motion, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3, 3) rotations and (N, 3) positions in the world."""
    positions, angles = motion(times)
    roll, pitch, yaw = np.asarray(angles, float).T
    return _about(2, yaw) @ _about(1, pitch) @ _about(0, roll), np.asarray(positions, float)


def _about(axis: int, angles: np.ndarray) -> np.ndarray:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    rotations = np.tile(np.eye(3), (len(angles), 1, 1))
    rotations[:, first, first] = rotations[:, second, second] = np.cos(angles)
    rotations[:, second, first], rotations[:, first, second] = np.sin(angles), -np.sin(angles)
    return rotations


def _progress(times: np.ndarray, wait: float | None) -> np.ndarray:
    """The integral of a speed that rises smoothly from 0 to 1."""
    if wait is None:
        return times
    ramp = np.clip(times - wait, 0, 1)
    return ramp**3 - ramp**4 / 2 + np.maximum(times - wait - 1, 0)
