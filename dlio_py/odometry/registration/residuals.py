"""Each matched point's residual, its derivatives and its robust weight."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import u64
from dlio_py.field.cells import (
    FLAT,
    ROUGH,
    Cell,
    Cells,
    center_of,
    covariance_of,
    mean_of,
    normal_of,
    seen_along,
    view_of,
)
from dlio_py.field.cloud import TIME, Cloud, to_lidar
from dlio_py.field.masks import Masks, in_range, interpolate
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Rows, Vec, add_scaled, applied, cross, dot, row, scaled, unit
from dlio_py.odometry.tuning import (
    DISTRIBUTION_ACROSS,
    DISTRIBUTION_FLOOR,
    DISTRIBUTION_POINTS,
    FAR,
    FEWEST_POINTS,
    FIELD_CAUCHY_SCALE,
    INLIER_DISTANCE,
    NEAR,
    NOISE_FLOOR,
    OUTLIER_SIGMAS,
    RING_FACTOR,
    ROBUST_SIGMAS,
    STIFFNESS,
)

# `rows` is float32, so that sums over it use vector instructions. Each of its columns is one residual:
TURN, SHIFT, RESIDUAL = 0, 3, 6  # its derivatives, three each, and its value; all times ROOT_WEIGHT
ROOT_WEIGHT, LEVER = 7, 8  # LEVER is the point seen from the IMU, times ROOT_WEIGHT too
WHEN = 11  # s from the sweep's end
TILT = 12  # rad^2: the variance of the direction in which it is measured; on a rough cell, 1 if it may be all pattern
KIND = 13
PATTERN = 14  # rad^2 that a fresh plane may tilt on top of that
FIT = 15  # its part of how well its point lies on the map, from 0 to 1
SHARED, SHARED_ERRORS = 16, 2  # its derivatives by the errors that all points share, times ROOT_WEIGHT
ROW_SIZE = SHARED + SHARED_ERRORS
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
    middle: float = 0.0  # s: the mean of the points' times


class Scores(NamedTuple):
    rows: int
    matched: int  # points with a surface within the field's reach
    inlier_score: float  # the sum over them of a weight that is 1 on the surface, and falls with the distance from it
    roughness: float  # the share of them whose cell has no plane
    # Level ground fits wherever a scan is put, so these two leave it out.
    overlap: float  # the share of all points that lie on the map
    agreement: float  # the share of those near it that do
    support: float  # the number of those that do


@subroutine
def write_row(rows: np.ndarray, n: int, lever: Vec, normal: Vec, residual: float, weight: float) -> None:
    root, turn, n = np.sqrt(weight), cross(lever, normal), u64(n)
    for axis in range(3):
        rows[TURN + axis, n], rows[SHIFT + axis, n] = root * turn[axis], root * normal[axis]
        rows[LEVER + axis, n] = root * lever[axis]
    rows[RESIDUAL, n], rows[ROOT_WEIGHT, n] = root * residual, root
    rows[FIT, n] = rows[SHARED, n] = rows[SHARED + 1, n] = 0.0


@subroutine
def pose_variance(view: Viewpoint, lever: Vec, normal: Vec) -> float:
    """The variance that the pose's uncertainty adds to a residual."""
    turn = cross(lever, normal)
    return view.annealing * (view.turn_variance * dot(turn, turn) + dot(normal, applied(view.shift_covariance, normal)))


@subroutine
def pattern_tilt(cell: Cell, ray: Vec, parallax_tag: int) -> float:
    """A variance for a plane's normal: seen from one place only, far rings and columns make planes of their own."""
    return 0.0 if cell.tag <= parallax_tag else dot(ray, ray) / FAR**2


@subroutine
def _write_shared(rows: np.ndarray, n: int, cell: Cell, ray: Vec, time: float, middle: float) -> None:
    """A sensor's flaw moves this point, and it has moved those of the cell. The residual shows the difference.

    Beams that err in elevation, and ranges that fall short at grazing incidence, bow the ground by about the logarithm
    of the level range. An encoder or a clock that errs twists the sweep as time passes.
    """
    if cell.range > 0:  # a map from a file does not say how it was seen
        normal, root = (rows[SHIFT, n], rows[SHIFT + 1, n], rows[SHIFT + 2, n]), rows[ROOT_WEIGHT, n]
        now, then, twist = np.sqrt(ray[0] ** 2 + ray[1] ** 2), cell.plane_range, cell.plane_twist
        if cell.shape != FLAT:
            then, twist = seen_along(cell, scaled(normal, 1 / (root + 1e-9)))
        rows[SHARED, n] = normal[2] * (now - then) / ((now + then) / 2 + NEAR)
        rows[SHARED + 1, n] = cross(normal, ray)[2] * (time - middle) - root * twist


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
    variance += (RING_FACTOR * view.bearing_noise) ** 2 * (swing[0] ** 2 + swing[1] ** 2)
    expected = variance + view.bearing_noise**2 * swing[2] ** 2 + pose_variance(view, lever, normal)
    squared = residual**2 / expected
    taper = min(max(2.0 - 2.0 * squared / OUTLIER_SIGMAS**2, 0.0), 1.0)
    weight = taper / (1.0 + squared / ROBUST_SIGMAS**2) + 1e-4
    write_row(rows, n, lever, normal, residual, weight * weight / variance)
    return 1.0 / (1.0 + (residual / INLIER_DISTANCE) ** 2)


@subroutine
def _distribution_rows(
    rows: np.ndarray,
    n: int,
    cell: Cell,
    offset: Vec,
    size: float,
    lever: Vec,
    view: Viewpoint,
    kind: int,
    trust: float,
) -> tuple[int, float]:
    """Point to distribution: the offset from the mean of the cell's points, over their spread. Counts its rows.

    A landmark stands upright, so it gets none for the height: that would only confirm wherever the point was put.
    """
    count, stiffness = (2, 1.0) if kind == LANDMARK else (3, STIFFNESS)
    axes = _whitening_axes(cell, DISTRIBUTION_FLOOR**2 + (size / max(cell.count, DISTRIBUTION_POINTS / 2)) ** 2)
    sigmas = dot(axes[0], offset), dot(axes[1], offset), dot(axes[2], offset)
    slack = pose_variance(view, lever, unit(offset)) * dot(sigmas, sigmas) / (dot(offset, offset) + 1e-12)
    weight = 1.0 / (1.0 + dot(sigmas, sigmas) / (ROBUST_SIGMAS**2 * (1.0 + slack)))
    for axis in range(count):
        sharpness = dot(axes[axis], axes[axis])
        residual = sigmas[axis] / np.sqrt(sharpness) / stiffness
        write_row(rows, n + axis, lever, unit(axes[axis]), residual, trust * weight**2 * sharpness)
    return count, weight


@kernel
def surface_rows(
    cells: Cells, cloud: Cloud, found: np.ndarray, plain: int, view: Viewpoint, rows: np.ndarray, count: int
) -> Scores:
    """A flat cell offers its plane, and a rough one its points' distribution. The rows follow the first `count`.

    The points from `plain` on were searched for: they are landmarks unless on a plane, and are not scored.
    """
    matched = rough = 0
    inlier_score = fits = ground = near = 0.0
    for i in range(len(cloud.records)):
        if found[i] == 0:
            continue
        cell, point, ray, first = cells.records[u64(found[i])], row(cloud.records, i), to_lidar(cloud, i), count
        local, lever = add_scaled(point, center_of(cell, cells.cell_size), -1.0), add_scaled(point, view.imu, -1.0)
        offset = add_scaled(local, mean_of(cell), -1.0)
        fit, inlier, kind, tilt = 1.0 / (1.0 + 3 * dot(offset, offset) / cells.cell_size**2), 0.0, LANDMARK, 0.0
        # Dust and rain return from near by.
        trust = 1.0 if cell.shape == FLAT else min(dot(ray, ray) / NEAR**2, 1.0) ** 2
        if cell.shape == FLAT:
            fit = inlier = _plane_row(rows, count, cell, local, lever, ray, view)
            count, kind = count + 1, PLANE if cell.confirmed and cell.tag <= view.parallax_tag else FRESH_PLANE
            tilt, rows[PATTERN, first] = cell.tilt, pattern_tilt(cell, ray, view.parallax_tag)
        elif i >= plain or (cell.shape >= ROUGH and cell.count >= DISTRIBUTION_POINTS):
            kind = DISTRIBUTION if i < plain else LANDMARK
            added, inlier = _distribution_rows(rows, count, cell, offset, cells.cell_size, lever, view, kind, trust)
            count, tilt = count + added, 1.0 * (cell.tag > view.parallax_tag or cell.shape != ROUGH)
        time = cloud.records[i, TIME]
        for n in range(first, count):
            rows[KIND, n], rows[WHEN, n], rows[TILT, n], rows[FIT, n] = kind, time, tilt, trust * fit
            _write_shared(rows, n, cell, ray, time, view.middle)
        if i < plain:
            matched, rough = matched + (count > first), rough + (kind == DISTRIBUTION)
            inlier_score += inlier
        if i < plain and (cell.shape == FLAT or cell.shape == ROUGH):  # the others show the scan's pattern
            near, fits = near + trust, fits + trust * fit
            ground += fit * (cell.shape == FLAT and cell.nz**2 > 0.5)
    few, fits = FEWEST_POINTS / 2, fits - ground  # as if so many more points fitted, so that a handful decide nothing
    overlap, agreement = (fits + few) / (plain - ground + few), (fits + few) / (near - ground + few)
    return Scores(count, matched, inlier_score, rough / max(matched, 1), overlap, agreement, fits + few)


@kernel
def field_rows(masks: Masks, points: np.ndarray, imu: Vec, rows: np.ndarray) -> Scores:
    """The paper's residual, the field's own value, under a Cauchy loss whose scale grows with the range."""
    count, inlier_score = 0, 0.0
    for i in range(len(points)):
        if in_range(row(points, i), masks.cell_size):
            lever, (distance, gradient) = add_scaled(row(points, i), imu, -1.0), interpolate(masks, row(points, i))
            if distance < masks.distances[-1] - NOISE_FLOOR:
                scale = masks.cell_size + FIELD_CAUCHY_SCALE * np.sqrt(dot(lever, lever))
                weight = 1.0 / (1.0 + (distance / scale) ** 2)
                write_row(rows, count, lever, gradient, distance, weight / masks.cell_size**2)
                rows[KIND, count], rows[WHEN, count], rows[TILT, count] = PLANE, points[i, TIME], 0.0
                rows[FIT, count] = weight
                count, inlier_score = count + 1, inlier_score + weight
    overlap, agreement = inlier_score / max(len(points), 1), inlier_score / max(count, 1)
    return Scores(count, count, inlier_score, 0.0, overlap, agreement, inlier_score)
