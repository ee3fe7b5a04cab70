"""How much of what the residuals say about each direction is real, and the normal equations that follow.

Noise in a normal adds false information along its plane: E[J'J] grows by its variance (Hatleskog and Alexis, 2024).
So each residual's part along each eigen-direction is taken as real with a probability, which rises smoothly with how
far it exceeds that: by itself, or together with the others of its kind.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_product, diagonalise, eliminate, multiply_transposed, whiten
from dlio_py.odometry import tuning
from dlio_py.odometry.registration.residuals import (
    DISTRIBUTION,
    FRESH_PLANE,
    KIND,
    LANDMARK,
    LEVER,
    PATTERN,
    PLANE,
    RESIDUAL,
    ROOT_WEIGHT,
    ROW_SIZE,
    SHARED,
    SHARED_ERRORS,
    TILT,
    WHEN,
)
from dlio_py.odometry.tuning import NOISE_FLOOR, OPEN_SIGMA, PATTERN_SHARE, PATTERN_SLOPE, SLOPE_TILT, USUAL_PERIOD

f32: Any = np.float32  # to the type checker its values are floats
# Below each residual's own numbers: its derivative along each direction, the probability that this is real, and room.
ALONG, REAL, SCRATCH = ROW_SIZE, ROW_SIZE + 6, ROW_SIZE + 12
TABLE_ROWS = SCRATCH + 2


class Evidence(NamedTuple):
    """What it takes to count as real. `tuning` explains each."""

    significant: float
    least_facing: float
    slopes: float
    edges: float
    confirming: float  # 0: cells that were seen once count
    false_planes: float = tuning.FALSE_PLANES


class Directions(NamedTuple):
    """The eigen-directions of a cloud's information, over how far each moves the points."""

    motions: np.ndarray  # (6, 6): each row is a turn about the IMU and a shift, which move the points by 1 m RMS
    duals: np.ndarray  # the inverse's transpose
    information: np.ndarray  # (6,): 1/m^2 that is real

    @classmethod
    def empty(cls) -> Directions:
        return cls(np.empty((6, 6)), np.empty((6, 6)), np.empty(6))


@subroutine
def _product(rows: np.ndarray, a: int, b: int, count: int) -> float:
    total = f32(0.0)
    for n in range(count):
        total += rows[a, n] * rows[b, n]
    return np.float64(total)


@kernel
def find_directions(rows: np.ndarray, count: int, directions: Directions) -> float:
    """Solve H v = share M v, where v'Mv is the mean squared move of the points. Returns their RMS range."""
    H, M, room = scratch((6, 6), np.float64), scratch((6, 6), np.float64), scratch((6, 6), np.float64)
    V = directions.motions
    weight = _product(rows, ROOT_WEIGHT, ROOT_WEIGHT, count) + 1e-9
    for a in range(6):
        for b in range(a + 1):
            H[a, b] = H[b, a] = _product(rows, a, b, count) / weight
            M[a, b] = M[b, a] = -_product(rows, LEVER + a, LEVER + b, count) / weight if a < 3 else 0.0
    squared_range = 1e-2 - (M[0, 0] + M[1, 1] + M[2, 2]) * (1 + 1e-4)  # a little more, so that M has an inverse
    for a in range(3):
        M[a, a], M[3 + a, 3 + a] = M[a, a] + squared_range, 1.0
        b, c, arm = (a + 1) % 3, (a + 2) % 3, _product(rows, ROOT_WEIGHT, LEVER + a, count) / weight
        M[c, 3 + b] = M[3 + b, c] = arm
        M[b, 3 + c] = M[3 + c, b] = -arm
    whiten(M, room, V)
    multiply_transposed(V, H, room)
    multiply_transposed(room, V, H)
    diagonalise(H, V)
    multiply_transposed(V, M, directions.duals)
    return math.sqrt(squared_range)


@subroutine
def chance(said: float, spurious: float) -> float:
    """0 up to what noise could give, and smoothly on to 1 at four times that.

    It must reach 0: along an open direction the least share of false information has nothing to compete with.
    """
    rise = min(max((said / (spurious + f32(1e-12)) - f32(1.0)) * f32(1 / 3), f32(0.0)), f32(1.0))
    return rise * rise * (f32(3.0) - f32(2.0) * rise)


@subroutine
def _project(rows: np.ndarray, count: int, v: np.ndarray, along: np.ndarray) -> None:
    a, b, c, d, e, f = f32(v[0]), f32(v[1]), f32(v[2]), f32(v[3]), f32(v[4]), f32(v[5])
    for n in range(count):
        along[n] = a * rows[0, n] + b * rows[1, n] + c * rows[2, n] + d * rows[3, n] + e * rows[4, n] + f * rows[5, n]


@kernel
def weigh_rows(rows: np.ndarray, count: int, points: int, directions: Directions, evidence: Evidence) -> float:
    """Fill in REAL, and each direction's `information`. Returns the least."""
    move, kind, tilt, root = rows[SCRATCH], rows[KIND], rows[SCRATCH + 1], rows[ROOT_WEIGHT]
    significant, least = f32(evidence.significant), f32(evidence.least_facing**2)
    weakest = np.inf
    for k in range(6):
        v, along, real = directions.motions[k], rows[ALONG + k], rows[REAL + k]
        _project(rows, count, v, along)
        a, b, c, d, e, f = f32(v[0]), f32(v[1]), f32(v[2]), f32(v[3]), f32(v[4]), f32(v[5])
        for n in range(count):
            x, y, z = rows[LEVER, n], rows[LEVER + 1, n], rows[LEVER + 2, n]
            dx, dy, dz = b * z - c * y + d * root[n], c * x - a * z + e * root[n], a * y - b * x + f * root[n]
            move[n] = dx * dx + dy * dy + dz * dz
        many = f32(0.0)
        for n in range(count):  # are too many planes facing it to be the scan's pattern?
            faces = chance(along[n] * along[n], (significant * rows[TILT, n] + f32(0.1)) * move[n])
            many += faces if kind[n] <= f32(FRESH_PLANE) else f32(0.0)
        doubt = f32(1.0 - chance(many**2, (evidence.false_planes * points + evidence.confirming) ** 2))
        for n in range(count):  # by itself
            is_slope = along[n] * along[n] < f32(SLOPE_TILT) * move[n]
            pattern = min(rows[PATTERN, n], f32(PATTERN_SLOPE) if is_slope else f32(1e3))
            tilt[n] = rows[TILT, n] + (doubt * pattern if kind[n] == f32(FRESH_PLANE) else f32(0.0))
            real[n] = chance(along[n] * along[n], (significant * tilt[n] + least) * move[n])
        slopes = spurious = rough = facing = f32(0.0)
        for n in range(count):  # together
            said, is_plane = along[n] * along[n], f32(1.0) if kind[n] <= f32(FRESH_PLANE) else f32(0.0)
            sharp = chance(f32(SLOPE_TILT), tilt[n])
            rest = is_plane * (f32(1.0) - real[n]) * sharp
            slopes, spurious = slopes + rest * said, spurious + rest * tilt[n] * move[n]
            share = said / (root[n] * root[n] + f32(1e-9))  # of one point
            rough += share * (f32(1.0) - f32(PATTERN_SHARE) * tilt[n]) if kind[n] == f32(DISTRIBUTION) else f32(0.0)
            facing, move[n] = facing + is_plane * real[n] * share, sharp
        of_slopes = f32(chance(slopes, evidence.slopes * spurious))
        of_rough = f32(chance(rough**2, (evidence.edges * points) ** 2))
        of_fresh, total = f32(chance(facing**2, evidence.confirming**2)), f32(0.0)
        of_confirmed = f32(chance(facing**2, min(evidence.confirming, 1.0) ** 2))  # one alone may be false
        for n in range(count):
            alone = real[n] * (of_confirmed if kind[n] == f32(PLANE) else f32(1.0))
            alone *= of_fresh if kind[n] == f32(FRESH_PLANE) else f32(1.0)
            slope = of_slopes * move[n]  # by now, how sharp the normal is
            share = alone + (f32(1.0) - real[n]) * (slope if kind[n] <= f32(FRESH_PLANE) else f32(0.0))
            share = of_rough if kind[n] == f32(DISTRIBUTION) else share
            real[n] = f32(1.0) if kind[n] == f32(LANDMARK) else share
            total += real[n] * along[n] * along[n]
        directions.information[k], weakest = total, min(weakest, total)
    return weakest


@kernel
def keep_open(directions: Directions, prior: np.ndarray, jitter: float, T: np.ndarray) -> None:
    """A map T of the twelve unknowns that leans the firm directions, within the jitter, so that they say nothing of the
    open ones under this prior.

    A floor's fitted normal changes a little with each scan. Taken at its word, that change would measure x and y.
    """
    open_, shared = scratch((6, 12), np.float64), scratch((6, 12), np.float64)  # with zeros for the firm ones
    table, leans = scratch((6, 18), np.float64), scratch((12, 6), np.float64)
    for a in range(6):
        for k in range(6):
            open_[a, k] = directions.duals[a, k] * (directions.information[a] < OPEN_SIGMA**-2)
    add_product(open_, prior, 1.0, shared)
    for a in range(6):
        table[a, a] = NOISE_FLOOR**2
        for k in range(12):
            table[a, 6 + k] = shared[a, k]
            for b in range(6):
                table[a, b] += shared[a, k] * open_[b, k]
    eliminate(table)  # leaves the slopes, by which each unknown follows each open direction
    for firm in range(6):
        if directions.information[firm] >= OPEN_SIGMA**-2:
            for first, most in ((0, jitter), (6, jitter / USUAL_PERIOD)):
                for a in range(6):
                    lean = 0.0
                    for k in range(6):
                        lean += directions.duals[firm, k] * table[a, 6 + first + k]
                    for k in range(6):
                        leans[first + k, a] += directions.motions[firm, k] * min(max(lean, -most), most)
    for a in range(12):
        for b in range(12):
            T[a, b] = a == b
    add_product(leans, open_, -1.0, T)


@kernel
def normal_equations(
    rows: np.ndarray, count: int, directions: Directions, shared: np.ndarray, H: np.ndarray, gradient: np.ndarray
) -> None:
    """The expected H = J'J and gradient J'r of the twelve unknowns.

    The derivative by a rate is the one by its turn or shift, times the point's time. `shared` are the standard
    deviations of the errors that all points share: what those could explain says nothing of the pose.
    """
    E = scratch((12 + SHARED_ERRORS, 12 + SHARED_ERRORS), np.float64)  # H and the gradient, along the directions
    g = scratch((12 + SHARED_ERRORS,), np.float64)
    half, D = scratch((12, 12), np.float64), directions.duals
    t, residual, scaled = rows[WHEN], rows[RESIDUAL], rows[SCRATCH]
    for i in range(6):
        _project(rows, count, directions.motions[i], rows[ALONG + i])
        for n in range(count):
            scaled[n] = rows[REAL + i, n] * rows[ALONG + i, n]
        for j in range(i + 1):
            along, real, own = rows[ALONG + j], rows[REAL + j], f32(i == j)
            s0 = s1 = s2 = f32(0.0)
            for n in range(count):
                term = scaled[n] * along[n] * (real[n] + own * (f32(1.0) - real[n]))
                s0, s1, s2 = s0 + term, s1 + term * t[n], s2 + term * t[n] * t[n]
            E[i, j] = E[j, i] = s0
            E[6 + i, j] = E[j, 6 + i] = E[6 + j, i] = E[i, 6 + j] = s1
            E[6 + i, 6 + j] = E[6 + j, 6 + i] = s2
        s0 = s1 = f32(0.0)
        for n in range(count):
            s0, s1 = s0 + scaled[n] * residual[n], s1 + scaled[n] * residual[n] * t[n]
        g[i], g[6 + i] = s0, s1
        for k in range(SHARED_ERRORS):
            s0 = s1 = f32(0.0)
            for n in range(count):
                s0, s1 = s0 + scaled[n] * rows[SHARED + k, n], s1 + scaled[n] * rows[SHARED + k, n] * t[n]
            E[12 + k, i], E[12 + k, 6 + i] = s0, s1
    for k in range(SHARED_ERRORS):
        g[12 + k] = _product(rows, SHARED + k, RESIDUAL, count)
        for j in range(k + 1):
            E[12 + k, 12 + j] = _product(rows, SHARED + k, SHARED + j, count) + (j == k) / (shared[k] ** 2 + 1e-18)
    for k in range(11 + SHARED_ERRORS, 11, -1):  # marginalized, by Schur's complement
        for i in range(k):
            g[i] -= E[k, i] / E[k, k] * g[k]
            for j in range(k):
                E[i, j] -= E[k, i] / E[k, k] * E[k, j]
    for i in range(12):
        for j in range(12):
            for k in range(6):
                half[i, j] += D[k, i % 6] * E[i // 6 * 6 + k, j]
    for i in range(12):
        gradient[i] = 0.0
        for j in range(12):
            H[i, j] = 0.0
            for k in range(6):
                H[i, j] += half[i, j // 6 * 6 + k] * D[k, j % 6]
        for k in range(6):
            gradient[i] += D[k, i % 6] * g[i // 6 * 6 + k]
