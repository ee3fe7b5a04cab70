"""The one scorer of hypotheses: which of two motions puts a sweep on the map better, and by what margin.

A lorry has many points, and its points err together. So each block of space has one vote, and the margin is that of
a sign test over the blocks, in standard deviations.
"""

from __future__ import annotations

import math

import numpy as np

from dlio_py.field.blocks import scatter
from dlio_py.field.masks import cell_of
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, applied, cross, dot, exponential, part, scaled
from dlio_py.odometry import tuning
from dlio_py.odometry.registration.degeneracy import REAL
from dlio_py.odometry.registration.registration import Inliers, RegistrationResult
from dlio_py.odometry.registration.residuals import DISTRIBUTION, FIT, KIND, LEVER, ROOT_WEIGHT, SHIFT, TILT
from dlio_py.odometry.tuning import INLIER_DISTANCE

SLOTS = 4096  # for the hundred or so blocks: two seldom share one


def margin(rival: Inliers, incumbent: Inliers, gap: np.ndarray, quorum: float = 1.0) -> float:
    """Positive if the rival is better. `gap` is the turn and the shift from one to the other.

    A block with fewer inliers than `quorum` has a part of a vote.
    """
    sums, block = np.zeros((2, SLOTS), np.float32), tuning.VOTING_BLOCK * max(rival.reach, incumbent.reach)
    for inliers, back, own in zip((rival, incumbent), (-1.0, 0.0), sums, strict=True):
        parts = (inliers.duals @ gap) ** 2
        _sum_by_block(inliers.rows, gap, parts / (parts.sum() + 1e-18), block, back, own)
    votes = (sums[0] - sums[1]) / np.maximum(sums[0] + sums[1], quorum)
    return float(votes.sum() / math.sqrt(votes @ votes + 1))


def weakest_support(result: RegistrationResult, inliers: Inliers) -> tuple[np.ndarray, float]:
    """The level axis along which the fewest blocks in view vouch for a sweep's pose, and their share."""
    axes = np.c_[np.linalg.eigh(result.information[3:5, 3:5])[1].T, (0.0, 0.0)]
    nothing = inliers._replace(rows=inliers.rows[:, :0].copy())
    leads = [margin(inliers, nothing, np.r_[0, 0, 0, axis], tuning.QUORUM) for axis in axes]
    levers = inliers.rows[LEVER : LEVER + 2] / (inliers.rows[ROOT_WEIGHT] + 1e-9)
    blocks = np.floor(levers.T / (tuning.VOTING_BLOCK * inliers.reach)) @ (1, SLOTS)  # in plan
    return axes[np.argmin(leads)], min(leads) ** 2 / max(len(np.unique(blocks)), 1)


def ambiguity(excess: float, gap: np.ndarray) -> np.ndarray:
    """The covariance that a narrow margin adds: the gap's square, times the chance that the other motion was right.

    `excess` is by how much the margin passed or missed the one that decides.
    """
    return np.outer(gap, gap) * math.erfc(abs(excess) / math.sqrt(2)) / 2


@subroutine
def _unweighted(rows: np.ndarray, first: int, n: int) -> Vec:
    vector = np.float64(rows[first, n]), np.float64(rows[first + 1, n]), np.float64(rows[first + 2, n])
    return scaled(vector, 1 / (rows[ROOT_WEIGHT, n] + 1e-9))


@kernel
def _sum_by_block(
    rows: np.ndarray, gap: np.ndarray, shares: np.ndarray, block: float, back: float, sums: np.ndarray
) -> None:
    """The inliers that the gap would take off their surfaces. `shares` of the gap lie along each direction.

    The blocks are turned `back` by so much of the gap, so that both hypotheses put a point into the same one.
    """
    turn = exponential(scaled(part(gap, 0), back))
    for n in range(rows.shape[1]):
        if rows[KIND, n] == DISTRIBUTION and rows[TILT, n] > 0:
            continue  # the scan's pattern supports standing still, wherever that is
        lever, real = _unweighted(rows, LEVER, n), 0.0
        move = add_scaled(cross(part(gap, 0), lever), part(gap, 3), 1.0)
        off = dot(move, _unweighted(rows, SHIFT, n)) ** 2
        facing = off / (dot(move, move) + 1e-12) * off / (off + (2 * INLIER_DISTANCE) ** 2)
        for k in range(6):
            real += shares[k] * rows[REAL + k, n]
        sums[scatter(*cell_of(applied(turn, lever), block)) & (SLOTS - 1)] += facing * real * rows[FIT, n]
