"""How much of space speaks for a registration against a rival. A lorry has many points, but fills few blocks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import scatter
from dlio_py.field.masks import cell_of
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.vectors import Vec, add_scaled, cross, dot, part, scaled
from dlio_py.odometry.registration.degeneracy import REAL
from dlio_py.odometry.registration.residuals import DISTRIBUTION, KIND, LEVER, RESIDUAL, ROOT_WEIGHT, SHIFT, TILT
from dlio_py.odometry.tuning import SUPPORT_BLOCK, SUPPORT_DISTANCE

SLOTS = 4096  # for the hundred or so blocks: two seldom share one


class Inliers(NamedTuple):
    """A registered cloud's residuals."""

    rows: np.ndarray  # with the probability that each says something real along each direction
    duals: np.ndarray  # of those directions

    def support(self, turn: np.ndarray, shift: np.ndarray) -> float:
        """In how many blocks of space there are inliers that this motion would take off their surfaces.

        Near blocks count less: what moves is near, or else small.
        """
        motion = np.concatenate([turn, shift])
        parts = (self.duals @ motion) ** 2
        return _support(self.rows, motion, parts / (parts.sum() + 1e-18))


@subroutine
def _unweighted(rows: np.ndarray, first: int, n: int) -> Vec:
    vector = np.float64(rows[first, n]), np.float64(rows[first + 1, n]), np.float64(rows[first + 2, n])
    return scaled(vector, 1 / (rows[ROOT_WEIGHT, n] + 1e-9))


@kernel
def _support(rows: np.ndarray, motion: np.ndarray, shares: np.ndarray) -> float:
    """`shares` of the motion lie along each direction."""
    sums, weights, squares = scratch((SLOTS,), np.float32), scratch((SLOTS,), np.float32), 0.0
    for n in range(rows.shape[1]):
        squares += dot(_unweighted(rows, LEVER, n), _unweighted(rows, LEVER, n))
    reach = math.sqrt(squares / max(rows.shape[1], 1)) + 1e-3
    for n in range(rows.shape[1]):
        lever, real = _unweighted(rows, LEVER, n), 0.0
        slot = scatter(*cell_of(lever, SUPPORT_BLOCK * reach)) & (SLOTS - 1)
        if weights[slot] == 0.0:
            weights[slot] = min(math.sqrt(dot(lever, lever)) / reach, 1.0)
        if rows[KIND, n] == DISTRIBUTION and rows[TILT, n] > 0:
            continue  # the scan's pattern supports standing still, wherever that is
        move = add_scaled(cross(part(motion, 0), lever), part(motion, 3), 1.0)
        off = dot(move, _unweighted(rows, SHIFT, n)) ** 2
        facing = off / (dot(move, move) + 1e-12) * off**2 / (off**2 + SUPPORT_DISTANCE**4)
        for k in range(6):
            real += shares[k] * rows[REAL + k, n]
        distance = rows[RESIDUAL, n] / (rows[ROOT_WEIGHT, n] + 1e-9)
        sums[slot] += facing * real / (1 + (distance / SUPPORT_DISTANCE) ** 4)
    total = 0.0
    for slot in range(SLOTS):
        total += min(sums[slot], 1.0) * weights[slot]
    return total
