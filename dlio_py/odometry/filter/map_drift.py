"""How the local map drifts. The pose is held relative to that map, and MAP_DRIFT is the map's own error in the world.

A keyframe is laid down at the estimated pose, so the part of the map that it renews takes on that pose's error: the
error leaves the pose and enters the drift, and later scans no longer see it. New ground also adds errors of the
sensor's own. The gyro and gravity are not tied to the map, so they observe the drift.
"""

from __future__ import annotations

import numpy as np

from dlio_py.jit.compiler import direct, kernel
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_sandwich, set_block
from dlio_py.jit.vectors import part, scaled, skew_of
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import AT_GRAVITY, AT_MAP_TURN, AT_MOUNT_TURN, AT_VELOCITY, SIZE, State


def after_keyframe(
    state: State, turnover: float, metres: float, reach: float, steered: float
) -> tuple[State, np.ndarray]:
    """The state, and the transition of its error, once a keyframe has renewed the share `turnover` of the map in view.

    It came `metres` after the last one, and its points reach so far. It was turned back by the share `steered` of the
    map's estimated turn.
    """
    # A short lever turns easily. It also overlaps little new ground, so a steady bend outruns the steering sooner.
    lever = max(reach, tuning.NEAR)
    tilting = lever * min(lever / tuning.TYPICAL_RANGE, 1.0)
    variances = turnover * metres * (tuning.MAP_DRIFT / (tilting, tilting, lever, 1.0, 1.0, 1.0)) ** 2
    error, covariance, transition = results = np.zeros(SIZE), np.zeros((SIZE, SIZE)), np.zeros((SIZE, SIZE))
    direct(_renew)(state.rotation, state.values, state.covariance, float(turnover), variances, float(steered), results)
    return state.corrected(error, covariance), transition


@kernel
def _renew(
    R: np.ndarray,
    values: np.ndarray,
    P: np.ndarray,
    turnover: float,
    variances: np.ndarray,
    steered: float,
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Fill in the zeroed correction, covariance and transition. `variances` are of the map's new turn and shift."""
    (error, covariance, F), moves = results, scratch((SIZE, 6), np.float64)  # what those do, about the robot
    noise = scratch((6, 6), np.float64)
    for k in range(6):
        moves[k, k], moves[AT_MAP_TURN + k, k], noise[k, k] = 1.0, 1.0, variances[k]
    set_block(moves, AT_VELOCITY, 0, skew_of(scaled(part(values, AT_VELOCITY), -1.0)))
    set_block(moves, AT_GRAVITY, 0, skew_of(scaled(part(values, AT_GRAVITY), -1.0)))
    for a in range(SIZE):
        F[a, a] += 1.0
        for k in range(6):
            F[a, k] -= turnover * moves[a, k]
            error[a] -= steered * moves[a, k] * values[AT_MAP_TURN + k] * (k < 3)
            for axis in range(3):  # the extrinsic's error misplaces points too
                F[a, AT_MOUNT_TURN + k // 3 * 3 + axis] -= turnover * moves[a, k] * R[k % 3, axis]
    add_sandwich(F, P, 1.0, covariance)
    add_sandwich(moves, noise, 1.0, covariance)
