"""How the local map drifts. The pose is held relative to that map, and MAP_DRIFT is the map's own error in the world.

A keyframe is laid down at the estimated pose, so the part of the map that it renews takes on that pose's error: the
error leaves the pose and enters the drift, and later scans no longer see it. New ground also adds errors of the
sensor's own. The gyro and gravity are not tied to the map, so they observe the drift.
"""

from __future__ import annotations

import numpy as np

from dlio_py.common.geometry import skew
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import ATTITUDE, GRAVITY, MAP_DRIFT, MAP_TURN, MOUNT, POSE, SIZE, VELOCITY, State


def after_keyframe(
    state: State, turnover: float, metres: float, reach: float, steered: float
) -> tuple[State, np.ndarray]:
    """The state, and the transition of its error, once a keyframe has renewed the share `turnover` of the map in view.

    It came `metres` after the last one, and its points reach so far. It was turned back by the share `steered` of the
    map's estimated turn.
    """
    moves, transition = np.zeros((SIZE, 6)), np.eye(SIZE)  # what a turn of the map about the robot, and a shift, do
    moves[POSE] = moves[MAP_DRIFT] = np.eye(6)
    moves[VELOCITY, ATTITUDE], moves[GRAVITY, ATTITUDE] = -skew(state.values[VELOCITY]), -skew(state.values[GRAVITY])
    transition[:, POSE] -= turnover * moves
    mount = (moves.reshape(-1, 3) @ state.rotation).reshape(SIZE, 6)  # the extrinsic's error misplaces points too
    transition[:, MOUNT] -= turnover * mount
    # A short lever turns easily. It also overlaps little new ground, so a steady bend outruns the steering sooner.
    lever = max(reach, tuning.NEAR)
    tilting = lever * min(lever / tuning.TYPICAL_RANGE, 1.0)
    sigmas = tuning.MAP_DRIFT / (tilting, tilting, lever, 1.0, 1.0, 1.0)
    noise = moves * (turnover * metres * sigmas**2) @ moves.T
    covariance = transition @ state.covariance @ transition.T + noise
    return state.corrected(moves[:, ATTITUDE] @ state.values[MAP_TURN] * -steered, covariance), transition
