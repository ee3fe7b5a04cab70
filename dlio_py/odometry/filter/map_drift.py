"""How the local map drifts. The pose is held relative to that map, and MAP_DRIFT is the map's own error in the world.

A keyframe is laid down at the estimated pose, so the part of the map that it renews takes on that pose's error: the
error leaves the pose and enters the drift, and later scans no longer see it. New ground also adds errors of the
sensor's own. The gyro and gravity are not tied to the map, so they observe the drift.
"""

from __future__ import annotations

import numpy as np

from dlio_py.jit.compiler import kernel
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_product, add_sandwich, set_block
from dlio_py.jit.vectors import EYE, part, scaled, skew_of
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import (
    AT_ATTITUDE,
    AT_GRAVITY,
    AT_MAP_SHIFT,
    AT_MAP_TURN,
    AT_POSITION,
    AT_VELOCITY,
    MAP_TURN,
    SIZE,
    State,
    set_pose_jacobian,
)


def after_keyframe(state: State, turnover: float, metres: float, steered: float) -> tuple[State, np.ndarray]:
    """The state, and the transition of its error, once a keyframe has renewed the share `turnover` of the map in view.

    It came `metres` after the last one, and was turned back by the share `steered` of the map's estimated turn.
    """
    moves, transition, covariance = np.zeros((SIZE, 6)), np.eye(SIZE), np.zeros((SIZE, SIZE))
    noise = np.diag(turnover * metres * tuning.MAP_DRIFT**2)
    _drift(state.rotation, state.values, state.covariance, turnover, noise, moves, transition, covariance)
    return state.corrected(moves[:, :3] @ state.values[MAP_TURN] * -steered, covariance), transition


@kernel
def _drift(
    rotation: np.ndarray,
    values: np.ndarray,
    P: np.ndarray,
    turnover: float,
    noise: np.ndarray,
    moves: np.ndarray,
    F: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """`moves` gets what a turn of the map about the robot, and a shift of it, do to the state."""
    for turned, shifted in ((AT_ATTITUDE, AT_POSITION), (AT_MAP_TURN, AT_MAP_SHIFT)):
        set_block(moves, turned, 0, EYE)
        set_block(moves, shifted, 3, EYE)
    for vector in (AT_VELOCITY, AT_GRAVITY):
        set_block(moves, vector, 0, skew_of(scaled(part(values, vector), -1.0)))
    laid = scratch((6, SIZE), np.float64)  # the error of the pose at which the LiDAR's points go into the map
    set_pose_jacobian(rotation, laid)
    add_product(moves, laid, -turnover, F)
    add_sandwich(F, P, 1.0, covariance)
    add_sandwich(moves, noise, 1.0, covariance)
