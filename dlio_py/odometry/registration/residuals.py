"""Each matched point's residual, its derivatives and its robust weight."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import u64
from dlio_py.field.cells import FLAT, ROUGH, Cell, Cells, center_of, covariance_of, mean_of, normal_of, view_of
from dlio_py.field.cloud import TIME, Cloud, to_lidar
from dlio_py.field.masks import Masks, in_range, interpolate
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.vectors import Rows, Vec, add_scaled, applied, cross, dot, row, unit
from dlio_py.odometry.tuning import (
    DISTRIBUTION_ACROSS,
    DISTRIBUTION_FLOOR,
    DISTRIBUTION_POINTS,
    FIELD_CAUCHY_SCALE,
    INLIER_DISTANCE,
    NOISE_FLOOR,
    OUTLIER_SIGMAS,
    PATTERN_RANGE,
    RING_FACTOR,
    ROBUST_SIGMAS,
)

# `rows` is float32, so that sums over it use vector instructions. Each of its columns is one residual:
TURN, SHIFT, RESIDUAL = 0, 3, 6  # its derivatives, three each, and its value; all times ROOT_WEIGHT
ROOT_WEIGHT, LEVER = 7, 8  # LEVER is the point seen from the IMU, times ROOT_WEIGHT too
WHEN = 11  # s from the sweep's end
TILT = 12  # rad^2: the variance of the direction in which it is measured; on a rough cell, 1 if it may be all pattern
KIND = 13
PATTERN = 14  # rad^2 that a fresh plane may tilt on top of that
ROW_SIZE = 15
# The kinds: on a plane that was seen twice and from elsewhere, or on another;
# on a rough cell; on a landmark; on the intensity.
PLANE, FRESH_PLANE, DISTRIBUTION, LANDMARK, TEXTURE = range(5)


class Viewpoint(NamedTuple):
    """What the residuals need to know of the pose."""

    imu: Vec
    turn_variance: float  # how far off it may be
    shift_covariance: Rows
    bearing_noise: float  # rad
    parallax_tag: int  # cells up to this tag were first seen from somewhere else
    annealing: float = 1.0  # the share of both variances that is left


class Scores(NamedTuple):
    rows: int
    matched: int  # points with a surface within the field's reach
    inlier_score: float  # the sum over them of a weight that is 1 on the surface, and falls with the distance from it
    rough: int  # those of them whose cell has no plane


@subroutine
def write_row(rows: np.ndarray, n: int, lever: Vec, normal: Vec, residual: float, weight: float) -> None:
    root, turn, n = np.sqrt(weight), cross(lever, normal), u64(n)
    for axis in range(3):
        rows[TURN + axis, n], rows[SHIFT + axis, n] = root * turn[axis], root * normal[axis]
        rows[LEVER + axis, n] = root * lever[axis]
    rows[RESIDUAL, n], rows[ROOT_WEIGHT, n] = root * residual, root


@subroutine
def pose_variance(view: Viewpoint, lever: Vec, normal: Vec) -> float:
    """The variance that the pose's uncertainty adds to a residual."""
    turn = cross(lever, normal)
    return view.annealing * (view.turn_variance * dot(turn, turn) + dot(normal, applied(view.shift_covariance, normal)))


@subroutine
def pattern_tilt(cell: Cell, ray: Vec, parallax_tag: int) -> float:
    """A variance for a plane's normal: seen from one place only, far rings and columns make planes of their own."""
    return 0.0 if cell.tag <= parallax_tag else dot(ray, ray) / PATTERN_RANGE**2


@subroutine
def _whitening_axes(cell: Cell, floor: float) -> tuple[Vec, Vec, Vec]:
    """Three vectors that turn an offset from the cell's mean into standard deviations: the inverse Cholesky factor."""
    xx, xy, xz, yy, yz, zz = covariance_of(cell)
    # Across the rays the points show the scan's pattern as much as the surface.
    (x, y, z), wide = unit(view_of(cell)), DISTRIBUTION_ACROSS**2
    xx, yy, zz = xx + wide * (1.0 - x * x), yy + wide * (1.0 - y * y), zz + wide * (1.0 - z * z)
    xy, xz, yz = xy - wide * x * y, xz - wide * x * z, yz - wide * y * z
    a = 1.0 / np.sqrt(max(xx, 0.0) + floor)
    b, c = xy * a, xz * a
    d = 1.0 / np.sqrt(max(yy - b * b, 0.0) + floor)
    e = (yz - b * c) * d
    f = 1.0 / np.sqrt(max(zz - c * c - e * e, 0.0) + floor)
    return (a, 0.0, 0.0), (-a * b * d, d, 0.0), ((b * d * e - c) * a * f, -d * e * f, f)


@subroutine
def _plane_row(rows: np.ndarray, n: int, cell: Cell, local: Vec, lever: Vec, ray: Vec, view: Viewpoint) -> float:
    """Point to plane, under a Geman-McClure loss whose tail is cut off. Returns the point's inlier score."""
    normal, variance = normal_of(cell), cell.variance + NOISE_FLOOR**2
    residual, swing = dot(normal, local) - cell.offset, cross(ray, normal)
    expected = variance + view.bearing_noise**2 * dot(swing, swing) + pose_variance(view, lever, normal)
    squared = residual**2 / expected
    taper = min(max(2.0 - 2.0 * squared / OUTLIER_SIGMAS**2, 0.0), 1.0)
    weight = taper / (1.0 + squared / ROBUST_SIGMAS**2) + 1e-4
    variance += (RING_FACTOR * view.bearing_noise) ** 2 * (swing[0] ** 2 + swing[1] ** 2)
    write_row(rows, n, lever, normal, residual, weight * weight / variance)
    return 1.0 / (1.0 + (residual / INLIER_DISTANCE) ** 2)


@subroutine
def _distribution_rows(
    rows: np.ndarray, n: int, cell: Cell, offset: Vec, size: float, lever: Vec, view: Viewpoint
) -> float:
    """Point to distribution, in three rows: the offset from the mean of the cell's points, over their spread."""
    axes = _whitening_axes(cell, DISTRIBUTION_FLOOR**2 + (size / max(cell.count, 2.5)) ** 2)
    sigmas = dot(axes[0], offset), dot(axes[1], offset), dot(axes[2], offset)
    slack = pose_variance(view, lever, unit(offset)) * dot(sigmas, sigmas) / (dot(offset, offset) + 1e-12)
    weight = 1.0 / (1.0 + dot(sigmas, sigmas) / (ROBUST_SIGMAS**2 * (1.0 + slack)))
    for axis in range(3):
        sharpness = dot(axes[axis], axes[axis])
        write_row(rows, n + axis, lever, unit(axes[axis]), sigmas[axis] / np.sqrt(sharpness), weight**2 * sharpness)
    return weight


@subroutine
def _vote(votes: np.ndarray, lever: Vec, normal: Vec, inlier: float) -> None:
    turn, scale = cross(lever, normal), 1.0 / (dot(lever, lever) + 1e-9)
    for axis in range(3):
        votes[0, TURN + axis] += turn[axis] ** 2 * scale
        votes[1, TURN + axis] += turn[axis] ** 2 * scale * inlier
        votes[0, SHIFT + axis] += normal[axis] ** 2
        votes[1, SHIFT + axis] += normal[axis] ** 2 * inlier


@kernel
def surface_rows(
    cells: Cells,
    cloud: Cloud,
    found: np.ndarray,
    plain: int,
    view: Viewpoint,
    rows: np.ndarray,
    count: int,
    votes: np.ndarray,
) -> Scores:
    """A flat cell offers its plane, and a rough one its points' distribution. The rows follow the first `count`.

    The points from `plain` on came from the reserve: they are landmarks unless on a plane, and are not scored. `votes`
    (2, 6) sums, for each turn and shift, the points' information on it, and the inliers' part of that.
    """
    matched, rough, inlier_score, points = 0, 0, 0.0, cloud.records
    own_votes = scratch((2, 6), np.float64)  # stays in registers
    for i in range(len(points)):
        cell, lever, ray = cells.records[u64(found[i])], add_scaled(row(points, i), view.imu, -1.0), to_lidar(cloud, i)
        local, first = add_scaled(row(points, i), center_of(cell, cells.cell_size), -1.0), count
        if cell.shape == FLAT:
            inlier, normal = _plane_row(rows, count, cell, local, lever, ray, view), normal_of(cell)
            count, kind, tilt = (
                count + 1,
                PLANE if cell.confirmed and cell.tag <= view.parallax_tag else FRESH_PLANE,
                cell.tilt,
            )
            rows[PATTERN, first] = pattern_tilt(cell, ray, view.parallax_tag)
        elif (cell.shape >= ROUGH and cell.count >= DISTRIBUTION_POINTS) or (i >= plain and found[i] != 0):
            offset = add_scaled(local, mean_of(cell), -1.0)
            inlier, normal = _distribution_rows(rows, count, cell, offset, cells.cell_size, lever, view), unit(offset)
            count, kind, tilt = (
                count + 3,
                DISTRIBUTION if i < plain else LANDMARK,
                1.0 * (cell.tag > view.parallax_tag or cell.shape != ROUGH),
            )
        else:
            continue
        for n in range(first, count):
            rows[KIND, n], rows[WHEN, n], rows[TILT, n] = kind, points[i, TIME], tilt
        if i < plain:
            _vote(own_votes, lever, normal, inlier)
            matched, rough, inlier_score = matched + 1, rough + (kind == DISTRIBUTION), inlier_score + inlier
    for k in range(6):
        votes[0, k], votes[1, k] = votes[0, k] + own_votes[0, k], votes[1, k] + own_votes[1, k]
    return Scores(count, matched, inlier_score, rough)


@kernel
def field_rows(masks: Masks, points: np.ndarray, imu: Vec, rows: np.ndarray) -> Scores:
    """The paper's residual, the field's own value, under a Cauchy loss whose scale grows with the range."""
    count, inlier_score = 0, 0.0
    for i in range(len(points)):
        if in_range(row(points, i), masks.cell_size):
            lever, (distance, gradient) = add_scaled(row(points, i), imu, -1.0), interpolate(masks, row(points, i))
            if distance <= 0.98 * masks.distances[-1]:
                scale = masks.cell_size + FIELD_CAUCHY_SCALE * np.sqrt(dot(lever, lever))
                weight = 1.0 / (1.0 + (distance / scale) ** 2)
                write_row(rows, count, lever, gradient, distance, weight / masks.cell_size**2)
                rows[KIND, count], rows[WHEN, count], rows[TILT, count] = PLANE, points[i, TIME], 0.0
                count, inlier_score = count + 1, inlier_score + weight
    return Scores(count, count, inlier_score, 0)
