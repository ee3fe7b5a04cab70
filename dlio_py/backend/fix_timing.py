"""The offset of GNSS stamps from the LiDAR's clock, from how fixes and odometry agree while the velocity changes.

At a steady velocity a late stamp is only a shift. At a steady acceleration it looks like an error in odometry's
velocity. So odometry gets both a drift and a velocity error, which wander and may now and then jump. A sound odometry
gives the offset to a few milliseconds, and that is believed if it holds also for an odometry that is not.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dlio_py.backend.false_fixes import misfits_of

DRIFT_SHARE = 0.5  # of odometry's spread, which is that of points 10 m away, that the antenna's position has
SOUND, FAULTY = 0.002, 0.05  # m/s per sqrt(s) by which odometry's velocity error wanders
TURNED = 0.002  # of each change in velocity, on top: an error in odometry's heading or scale
# Where odometry's spread grows so many times faster than usual, its velocity may jump: (m/s)^2 for each m^2 beyond.
UNUSUAL, IN_DOUBT = 3.0, 10.0
OUTLYING = 2.0  # sigmas: the scale of Cauchy's loss
ROUNDS, STEPS = 8, 6  # of reweighting, and of Gauss-Newton
FEWEST_FIXES = 20
SIGNIFICANT = 3.0  # sigmas
LEAST = 0.04  # s; a smaller one may be odometry's: 0.1 m/s of error, while a car gains 2.5 m/s in a second
LONGEST = 1.2  # s; stamps that are off by more are on another clock, and are timed by their arrival
Paired = Callable[[float], tuple[np.ndarray, np.ndarray]]  # for an offset: the good pairs, and their east, north, up


def time_offset_of(paired: Paired, start: float) -> float:
    """The seconds to add to the stamps. Zero unless the motion shows another value."""
    rough, rough_sigma = _converged(paired, start, FAULTY)
    fine, fine_sigma = _converged(paired, rough, SOUND)
    is_borne_out = fine_sigma < rough_sigma and abs(fine - rough) < SIGNIFICANT * rough_sigma
    offset, sigma = (fine, fine_sigma) if is_borne_out else (rough, rough_sigma)
    return offset if abs(offset) > max(SIGNIFICANT * sigma, min(LEAST, SIGNIFICANT * rough_sigma)) else 0.0


def _converged(paired: Paired, offset: float, walk: float) -> tuple[float, float]:
    """The offset and its sigma. Where the motion leaves it open, the steps do not shrink, and the sigma is infinite."""
    for _ in range(STEPS):
        pairs, enu = paired(offset)
        if len(pairs) < FEWEST_FIXES:
            return 0.0, math.inf
        misfits, rotations = misfits_of(pairs, enu)
        step, sigma = _step(pairs, misfits, np.einsum("nij,nj->ni", rotations, pairs["velocity"]), walk)
        offset += step
        if abs(offset) > LONGEST:
            break
        if abs(step) < sigma / 2:
            return offset, sigma
    return 0.0, math.inf


def _step(pairs: np.ndarray, misfits: np.ndarray, velocities: np.ndarray, walk: float) -> tuple[float, float]:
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
    doubts = np.diff(pairs["spread"])
    drift = DRIFT_SHARE * doubts + 1e-6 * durations
    wander = walk**2 * durations + (TURNED * np.linalg.norm(np.diff(velocities, axis=0), axis=1)) ** 2
    wander += IN_DOUBT * np.maximum(doubts - UNUSUAL * np.median(doubts / durations) * durations, 0.0)
    sigmas = np.sqrt(np.r_[pairs["variances"][:, :2].mean(1), drift, wander])
    # On a steady bend, a late stamp is only a turn of the whole path, so that turn is unknown too.
    turned = np.cross((0, 0, 1), np.cumsum(np.r_[np.zeros((1, 3)), carried @ -velocities], axis=0))
    # One matrix serves all three axes, so a height that is less sure is scaled down instead.
    axes = np.sqrt(np.minimum(np.median(pairs["variances"][:, :1] / pairs["variances"], axis=0), 1.0))
    data = np.pad(np.c_[axes * misfits, axes * velocities, turned], ((0, 2 * count - 2), (0, 0)))
    weights = 1 / sigmas
    for _ in range(ROUNDS):
        weighted, given = sparse.diags(weights) @ model, weights[:, None] * data
        normal = weighted.T @ weighted + 1e-9 * sparse.identity(2 * count)
        left, slopes, turn = np.hsplit(given - weighted @ splu(normal.tocsc()).solve(weighted.T @ given), 3)
        left, slopes = (part - turn * (part * turn).sum() / ((turn**2).sum() + 1e-9) for part in (left, slopes))
        information = float((slopes**2).sum()) + 1e-9
        step = float((left * slopes).sum()) / information
        errors = np.linalg.norm(left - step * slopes, axis=1) / (weights * sigmas)
        weights = 1 / (sigmas * np.sqrt(1 + (errors / OUTLYING) ** 2))
    return step, 1 / math.sqrt(information)
