"""The offset of GNSS stamps from the LiDAR's clock, from how fixes and odometry agree while the velocity changes.

At a steady velocity a late stamp is only a shift. At a steady acceleration it looks like an error in odometry's
velocity. So odometry gets both a drift and a velocity error, which wander slowly and may now and then jump.
"""

from __future__ import annotations

import math

import numpy as np

DRIFT_SHARE = 0.1  # of odometry's spread, which is that of points 10 m away, that the antenna's position has
VELOCITY_WALK = 0.005  # m/s per sqrt(s), of odometry's velocity error
TURNED = 0.002  # of each change in velocity, on top: an error in odometry's heading or scale
OUTLYING = 2.0  # sigmas: the scale of Cauchy's loss
ROUNDS = 12


def offset_step(pairs: np.ndarray, misfits: np.ndarray, velocities: np.ndarray) -> tuple[float, float]:
    """The seconds to add to the stamps, to first order, and their sigma.

    `misfits` (N, 3) are the fixes less odometry's positions, and `velocities` are odometry's; all east, north, up.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count, durations = len(pairs), np.maximum(np.diff(pairs["seconds"]), 1e-3)
    same, steps = sparse.identity(count), sparse.diags([-1.0, 1.0], [0, 1], (count - 1, count))
    carried = sparse.diags([-durations / 2] * 2, [0, 1], (count - 1, count))
    # Unknown: the drift and the velocity error at each fix. Rows: the fixes, and the steps of those two.
    model = sparse.bmat([[same, None], [steps, carried], [None, steps]], "csr")
    drift = DRIFT_SHARE * np.diff(pairs["spread"]) + 1e-6 * durations
    walk = VELOCITY_WALK**2 * durations + (TURNED * np.linalg.norm(np.diff(velocities, axis=0), axis=1)) ** 2
    sigmas = np.sqrt(np.r_[pairs["variances"].mean(1), drift, walk])
    data = np.pad(np.c_[misfits, velocities], ((0, 2 * count - 2), (0, 0)))
    weights = 1 / sigmas
    for _ in range(ROUNDS):
        weighted, given = sparse.diags(weights) @ model, weights[:, None] * data
        normal = weighted.T @ weighted + 1e-9 * sparse.identity(2 * count)
        left, slopes = np.hsplit(given - weighted @ splu(normal.tocsc()).solve(weighted.T @ given), 2)
        information = float((slopes**2).sum()) + 1e-9
        step = float((left * slopes).sum()) / information
        errors = np.linalg.norm(left - step * slopes, axis=1) / (weights * sigmas)
        weights = 1 / (sigmas * np.sqrt(1 + (errors / OUTLYING) ** 2))
    return step, 1 / math.sqrt(information)
