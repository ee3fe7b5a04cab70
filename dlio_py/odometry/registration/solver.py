"""One step of the registration, against its prior, and what the last one tells."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_sandwich, transpose
from dlio_py.jit.vectors import dot, part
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
        change = np.zeros(12) if start is None else start.copy()
        return cls(change, np.empty((12, 12)), np.empty(12), np.empty((12, 12)))


@subroutine
def _add_map_errors(sigmas: np.ndarray, information: np.ndarray, vector: np.ndarray) -> None:
    """H becomes (H^-1 + N)^-1, for the errors N of the map itself, which no number of points averages out.

    The map was deskewed as the sweep is, so it confirms any lasting error in the rates, however large that has grown.
    `sigmas` are those of the turn rate and the velocity, about the middle of the sweep.
    """
    N, gain, pulls = scratch((12, 12), np.float64), scratch((12, 12), np.float64), scratch((12,), np.float64)
    weight = information[3, 3] + information[4, 4] + information[5, 5] + 1e-9
    middle = (information[3, 9] + information[4, 10] + information[5, 11]) / weight
    for k in range(6):
        N[6 + k, 6 + k] = rate = sigmas[k // 3] ** 2
        N[k, k] = middle**2 * rate
        N[k, 6 + k] = N[6 + k, k] = -middle * rate
    solve(information, vector, N, gain, pulls)
    for a in range(12):
        vector[a] = pulls[a]
        for b in range(12):
            information[a, b] = (gain[a, b] + gain[b, a]) / 2


@kernel
def take_step(
    H: np.ndarray,
    gradient: np.ndarray,
    leaning: np.ndarray,
    map_sigmas: np.ndarray,
    prior: np.ndarray,
    solution: Solution,
) -> tuple[float, float, float, float, float]:
    """From normal equations that were linearised at `solution.change`, and `keep_open`'s map of the unknowns.

    Returns the step's turn and shift, and its square in the points' standard deviations; and for the turn and the
    shift, the squared correction over its expected size.
    """
    change, information, vector, covariance = solution
    back, gain, pulls = scratch((12, 12), np.float64), scratch((12, 12), np.float64), scratch((12,), np.float64)
    step, square = scratch((12,), np.float64), 0.0
    transpose(leaning, back)
    for a in range(12):
        for b in range(12):
            information[a, b] = covariance[a, b] = 0.0
    add_sandwich(back, H, 1.0, information)
    for a in range(12):
        vector[a] = 0.0
        for b in range(12):
            vector[a] += information[a, b] * change[b] - back[a, b] * gradient[b]
    _add_map_errors(map_sigmas, information, vector)
    solve(information, vector, prior, gain, pulls)
    add_sandwich(prior, gain, 1.0, covariance)  # what was learnt
    turn_size = abs(covariance[0, 0] + covariance[1, 1] + covariance[2, 2]) + 1e-18
    shift_size = abs(covariance[3, 3] + covariance[4, 4] + covariance[5, 5]) + 1e-18
    for a in range(12):
        step[a], change[a] = -change[a], 0.0
        for b in range(12):
            change[a] += prior[a, b] * pulls[b]
            covariance[a, b] = prior[a, b] - covariance[a, b]
        step[a] += change[a]
    for a in range(12):
        for b in range(12):
            square += step[a] * information[a, b] * step[b]
    new_turn, new_shift = part(change, AT_ATTITUDE), part(change, AT_POSITION)
    turn, shift = part(step, AT_ATTITUDE), part(step, AT_POSITION)
    nis = dot(new_turn, new_turn) / turn_size, dot(new_shift, new_shift) / shift_size
    return math.sqrt(dot(turn, turn)), math.sqrt(dot(shift, shift)), square, nis[0], nis[1]
