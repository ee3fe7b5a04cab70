"""One step of the registration, against its prior, and what the last one tells."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_sandwich, transpose
from dlio_py.jit.vectors import add_scaled, dot, part
from dlio_py.odometry.filter.eskf import solve
from dlio_py.odometry.filter.state import AT_ATTITUDE, AT_POSITION


class Solution(NamedTuple):
    """Of the twelve unknowns. Each step rewrites it."""

    change: np.ndarray  # from the prior
    information: np.ndarray  # H and b, as in `Measurement`
    vector: np.ndarray
    covariance: np.ndarray  # with the prior

    @classmethod
    def at(cls, start: np.ndarray | None) -> Solution:
        return cls(
            np.zeros(12) if start is None else start.copy(), np.empty((12, 12)), np.empty(12), np.empty((12, 12))
        )


@kernel
def take_step(
    H: np.ndarray, gradient: np.ndarray, leaning: np.ndarray, prior: np.ndarray, solution: Solution
) -> tuple[float, float, float, float]:
    """From normal equations that were linearised at `solution.change`, and `keep_open`'s map of the unknowns.

    Returns the step's turn and shift; and for each, the squared correction over its expected size.
    """
    change, information, vector, covariance = solution
    back, gain, pulls = scratch((12, 12), np.float64), scratch((12, 12), np.float64), scratch((12,), np.float64)
    turn, shift = part(change, AT_ATTITUDE), part(change, AT_POSITION)
    transpose(leaning, back)
    for a in range(12):
        for b in range(12):
            information[a, b] = covariance[a, b] = 0.0
    add_sandwich(back, H, 1.0, information)
    for a in range(12):
        vector[a] = 0.0
        for b in range(12):
            vector[a] += information[a, b] * change[b] - back[a, b] * gradient[b]
    solve(information, vector, prior, gain, pulls)
    add_sandwich(prior, gain, 1.0, covariance)  # what was learnt
    turn_size = abs(covariance[0, 0] + covariance[1, 1] + covariance[2, 2]) + 1e-18
    shift_size = abs(covariance[3, 3] + covariance[4, 4] + covariance[5, 5]) + 1e-18
    for a in range(12):
        change[a] = 0.0
        for b in range(12):
            change[a] += prior[a, b] * pulls[b]
            covariance[a, b] = prior[a, b] - covariance[a, b]
    new_turn, new_shift = part(change, AT_ATTITUDE), part(change, AT_POSITION)
    turn, shift = add_scaled(new_turn, turn, -1.0), add_scaled(new_shift, shift, -1.0)
    nis = dot(new_turn, new_turn) / turn_size, dot(new_shift, new_shift) / shift_size
    return math.sqrt(dot(turn, turn)), math.sqrt(dot(shift, shift)), nis[0], nis[1]
