"""Plane factors, as in BALM: the points in a flat voxel lie on one plane, whose three unknowns are projected out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import scatter
from dlio_py.jit.compiler import kernel, routine, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.vectors import (
    Vec,
    add_scaled,
    applied_back,
    cross,
    dot,
    row,
    rows_of,
    scaled,
    set_row,
    thinnest_axis,
    unit,
)
from dlio_py.survey.adjustment.intrinsics import LIFTS, SIZE, slopes

VOXELS = 4.0, 2.0, 1.0, 0.5  # m: what is not flat in one size is tried in the next
FLAT = 0.85  # the share of a voxel's points that must lie within two sigmas of its plane; of a true one, 0.95 do
THICKEST = 0.05  # a plane's variance along its normal, over that along its shorter side: a bush has more
NARROWEST = 0.1  # voxels; the sigma of its shorter side: a single ring has less, and no normal
PLUMB = 0.015  # rad by which a wall leans. What leans four times as much is no wall
FEWEST = 10  # points of a plane: it takes three, and the rest must show that it is flat
# The columns of a point's row, which is whitened: the Jacobians of its pose (turn, shift) and of its LiDAR, its
# residual, and an orthonormal basis of what the plane's own unknowns can explain.
INTRINSICS, RESIDUAL, BASIS, WIDTH = 6, 6 + SIZE, 7 + SIZE, 10 + SIZE


class Views(NamedTuple):
    """Points, and the scans that they are from."""

    local: np.ndarray  # (M, 3) in their LiDAR's frame
    placed: np.ndarray  # (M, 3) in the map's
    scan: np.ndarray  # (M,)
    poses: np.ndarray  # (S, 4, 4) T_map_lidar
    pivots: np.ndarray  # (S, 3) about which a scan's pose turns
    intrinsics: np.ndarray  # (S, SIZE)


class Noise(NamedTuple):
    across: float  # m by which a point may be off its plane, whatever its range
    bearing: float  # m more per metre of range
    up: Vec  # along which walls stand; zero if unknown


class Planes(NamedTuple):
    rows: np.ndarray  # (M, WIDTH), one plane's after another's
    scan: np.ndarray  # (M,)
    ends: np.ndarray  # (P,) of each plane's rows
    centers: np.ndarray  # (P, 3)
    normals: np.ndarray  # (P, 3)


def find_planes(views: Views, noise: Noise, seed: int) -> Planes:
    """The voxels' grid moves with the seed, so that no cut through a surface lasts."""
    size, rng = len(views.scan), np.random.default_rng(seed)
    most = size // FEWEST + 1
    rows, scans = np.empty((size + most, WIDTH), np.float32), np.empty(size + most, np.int32)
    found = Planes(rows, scans, np.zeros(most, int), np.empty((most, 3)), np.empty((most, 3)))
    left, count, is_taken = np.arange(size, dtype=np.int32), 0, np.zeros(size, bool)
    for voxel in VOXELS:
        table = np.full(2 << len(left).bit_length(), -1, np.int32)
        keys, groups, order = np.empty(len(left), np.int64), np.empty_like(left), np.empty_like(left)
        ends = np.zeros(len(left) + 1, np.int32)
        voxels = _group(views.placed, left, voxel, tuple(rng.random(3)), table, keys, groups, ends, order)
        work = np.empty((np.diff(ends[:voxels], prepend=0).max(initial=0), 8))
        count = _fit_all(views, order, ends[:voxels], voxel, noise, work, found, count, is_taken)
        left = left[~is_taken[left]]
    used = found.ends[count - 1] if count else 0
    return Planes(rows[:used], scans[:used], found.ends[:count], found.centers[:count], found.normals[:count])


def up_of(normals: np.ndarray) -> np.ndarray:
    """The direction along which most planes stand, within 30 deg of z: farther off, the ground could be one of them."""
    leans = np.mgrid[-0.6 : 0.6 : 2 * PLUMB, -0.6 : 0.6 : 2 * PLUMB].reshape(2, -1).T
    ups = np.c_[leans, np.ones(len(leans))] / np.hypot(np.linalg.norm(leans, axis=1), 1.0)[:, None]
    weights = (1.0 - (ups @ normals[:: len(normals) // 2000 + 1].T / (4 * PLUMB)) ** 2).clip(0.0) ** 2
    return ups[(weights.sum(1) + ups[:, 2]).argmax()]


@kernel
def _group(
    points: np.ndarray,
    chosen: np.ndarray,
    voxel: float,
    shift: Vec,
    table: np.ndarray,
    keys: np.ndarray,
    groups: np.ndarray,
    ends: np.ndarray,
    order: np.ndarray,
) -> int:
    """Sort the chosen points by voxel into `order`, and return the number of voxels."""
    count, mask = 0, (1 << 21) - 1
    for n in range(len(chosen)):
        at = add_scaled(shift, row(points, chosen[n]), 1.0 / voxel)
        x, y, z = np.int64(np.floor(at[0])), np.int64(np.floor(at[1])), np.int64(np.floor(at[2]))
        key, slot = (x & mask) << 42 | (y & mask) << 21 | z & mask, scatter(x, y, z) & (len(table) - 1)  # type: ignore[arg-type]
        while table[slot] >= 0 and keys[table[slot]] != key:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], keys[count] = count, key
            count += 1
        groups[n] = table[slot]
        ends[groups[n] + 1] += 1
    for group in range(count):
        ends[group + 1] += ends[group]
    for n in range(len(chosen)):
        order[ends[groups[n]]] = chosen[n]
        ends[groups[n]] += 1
    return count


@routine
def _plane_of(work: np.ndarray, size: int) -> tuple[Vec, Vec, float, float]:
    """The weighted mean and normal of some rows, and their variances along the normal and the middle axis."""
    total, mean, xx, xy, xz, yy, yz, zz = 1e-30, (0.0, 0.0, 0.0), 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for n in range(size):
        (x, y, z), w = row(work, n), work[n, 7]
        total, mean = total + w, add_scaled(mean, (x, y, z), w)
        xx, xy, xz = xx + w * x * x, xy + w * x * y, xz + w * x * z
        yy, yz, zz = yy + w * y * y, yz + w * y * z, zz + w * z * z
    (x, y, z), s = scaled(mean, 1.0 / total), 1.0 / total
    spread = xx * s - x * x, xy * s - x * y, xz * s - x * z, yy * s - y * y, yz * s - y * z, zz * s - z * z
    normal, least, middle = thinnest_axis(spread)
    return (x, y, z), normal, least, middle


@subroutine
def _reweigh(work: np.ndarray, size: int, mean: Vec, normal: Vec, slack: float) -> float:
    """Tukey's weights, and none for a wall's other face. Returns the share of the points that keep one."""
    side, kept = 0.0, 0
    for n in range(size):
        side += np.sign(dot((work[n, 3], work[n, 4], work[n, 5]), normal))
    for n in range(size):
        variance, off = work[n, 6] + slack, dot(add_scaled(row(work, n), mean, -1.0), normal)
        is_facing = dot((work[n, 3], work[n, 4], work[n, 5]), normal) * side > 0.0
        work[n, 7] = is_facing * max(1.0 - off * off / (16.0 * variance), 0.0) ** 2 / variance
        kept += off * off < 4.0 * variance
    return kept / size


@kernel
def _fit_all(
    views: Views,
    order: np.ndarray,
    ends: np.ndarray,
    voxel: float,
    noise: Noise,
    work: np.ndarray,
    found: Planes,
    count: int,
    is_taken: np.ndarray,
) -> int:
    """Add the flat voxels to the first `count` planes. A row of `work` has a point, its ray, variance and weight."""
    for group in range(len(ends)):
        members = order[ends[group - 1] if group else 0 : ends[group]]
        size = len(members)
        if size < FEWEST:
            continue
        corner = row(views.placed, members[0])
        for n in range(size):
            point, pose = row(views.placed, members[n]), views.poses[views.scan[members[n]]]
            ray = add_scaled(point, (pose[0, 3], pose[1, 3], pose[2, 3]), -1.0)
            set_row(work, n, add_scaled(point, corner, -1.0))
            work[n, 3], work[n, 4], work[n, 5] = ray
            work[n, 6], work[n, 7] = noise.across**2 + noise.bearing**2 * dot(ray, ray), 1.0
        mean, normal, least, middle = _plane_of(work, size)
        share = 0.0
        for again in range(3):
            share = _reweigh(work, size, mean, normal, least * (again == 0) / 4)
            mean, normal, least, middle = _plane_of(work, size)
        if share < FLAT or middle < (NARROWEST * voxel) ** 2 or least > THICKEST * middle:
            continue
        first = end = found.ends[count - 1] if count else 0
        across = unit(cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.7 else (0.0, 1.0, 0.0)))
        for n in range(size):
            if work[n, 7] > 0.0:
                offset, scale = add_scaled(row(work, n), mean, -1.0), np.sqrt(work[n, 7])
                _write_row(views, members[n], offset, normal, across, scale, found.rows[end])
                found.scan[end], end = views.scan[members[n]], end + 1
        if end - first >= FEWEST:
            if abs(dot(normal, noise.up)) < 4 * PLUMB:
                _write_plumb_row(normal, across, noise.up, found.rows[end])
                found.scan[end], end = found.scan[first], end + 1
            _orthonormalize(found.rows[first:end])
            for n in range(size):
                is_taken[members[n]] = work[n, 7] > 0.0
            set_row(found.centers, count, add_scaled(corner, mean, 1.0))
            set_row(found.normals, count, normal)
            found.ends[count], count = end, count + 1
    return count


@subroutine
def _write_row(views: Views, i: int, offset: Vec, normal: Vec, across: Vec, scale: float, out: np.ndarray) -> None:
    scan, residual = views.scan[i], dot(offset, normal)
    lever = add_scaled(row(views.placed, i), row(views.pivots, scan), -1.0)
    out[0], out[1], out[2] = scaled(cross(lever, normal), scale)
    out[3], out[4], out[5] = scaled(normal, scale)
    own = slopes(row(views.local, i), applied_back(rows_of(views.poses[scan]), normal))
    for k in range(SIZE):
        out[INTRINSICS + k] = own[k] * scale
    for k in range(LIFTS, SIZE):  # these depend on the plane, so the points are not yet corrected for them
        residual += own[k] * views.intrinsics[scan, k]
    out[RESIDUAL], out[BASIS] = residual * scale, scale
    out[BASIS + 1], out[BASIS + 2] = dot(offset, across) * scale, dot(offset, cross(normal, across)) * scale


@subroutine
def _write_plumb_row(normal: Vec, across: Vec, up: Vec, out: np.ndarray) -> None:
    """A prior on the plane's own unknowns: walls stand upright. Without an IMU, only they tell a bend from a hill."""
    lean = dot(normal, up)
    scale = (1.0 - (lean / (4 * PLUMB)) ** 2) / PLUMB
    for k in range(WIDTH):
        out[k] = 0.0
    out[RESIDUAL] = lean * scale
    out[BASIS + 1], out[BASIS + 2] = dot(across, up) * scale, dot(cross(normal, across), up) * scale


@routine
def _orthonormalize(rows: np.ndarray) -> None:
    """The basis, by Gram-Schmidt. Then it is taken out of the residuals."""
    sums = scratch((WIDTH,), np.float64)
    for basis in range(BASIS, WIDTH):
        for k in range(RESIDUAL, WIDTH):
            sums[k] = 0.0
        for n in range(len(rows)):
            for k in range(RESIDUAL, WIDTH):
                sums[k] += np.float64(rows[n, basis]) * rows[n, k]
        square = sums[basis] + 1e-12
        sums[basis] = square - np.sqrt(square)
        for n in range(len(rows)):
            share = rows[n, basis] / square
            for k in range(RESIDUAL, WIDTH):
                rows[n, k] -= share * sums[k]


@kernel
def multiply(planes: Planes, moves: np.ndarray, with_residuals: bool, out: np.ndarray) -> None:
    """Add J' (I - Q Q') (J moves + residuals) to `out`. Both have a row for each scan: its pose, and its LiDAR."""
    rows, first = planes.rows, 0
    for end in planes.ends:
        a, b, c = 0.0, 0.0, 0.0
        for n in range(first, end):
            change, scan = 0.0, planes.scan[n]
            for k in range(RESIDUAL):
                change += rows[n, k] * moves[scan, k]
            a, b, c = a + rows[n, BASIS] * change, b + rows[n, BASIS + 1] * change, c + rows[n, BASIS + 2] * change
        for n in range(first, end):
            scan = planes.scan[n]
            change = with_residuals * rows[n, RESIDUAL]
            change -= a * rows[n, BASIS] + b * rows[n, BASIS + 1] + c * rows[n, BASIS + 2]
            for k in range(RESIDUAL):
                change += rows[n, k] * moves[scan, k]
            for k in range(RESIDUAL):
                out[scan, k] += rows[n, k] * change
        first = end


@kernel
def add_poses(planes: Planes, anchors: np.ndarray, states: np.ndarray, poses: np.ndarray) -> None:
    """Add J' J of each state's pose, by the anchor of the plane."""
    rows, first = planes.rows, 0
    for plane in range(len(planes.ends)):
        for n in range(first, planes.ends[plane]):
            pose = poses[states[planes.scan[n]], anchors[plane]]
            for i in range(6):
                for j in range(6):
                    pose[i, j] += np.float64(rows[n, i]) * rows[n, j]
        first = planes.ends[plane]


@kernel
def add_lidars(planes: Planes, lidars: np.ndarray, blocks: np.ndarray) -> None:
    """Add J' (I - Q Q') J of each LiDAR's intrinsics. `lidars` has each scan's."""
    rows, first, along = planes.rows, 0, scratch((len(blocks), SIZE, 3), np.float64)
    for end in planes.ends:
        for n in range(first, end):
            lidar = lidars[planes.scan[n]]
            for i in range(SIZE):
                for k in range(3):
                    along[lidar, i, k] += np.float64(rows[n, INTRINSICS + i]) * rows[n, BASIS + k]
                for j in range(SIZE):
                    blocks[lidar, i, j] += np.float64(rows[n, INTRINSICS + i]) * rows[n, INTRINSICS + j]
        for lidar in range(len(blocks)):
            for i in range(SIZE):
                for j in range(SIZE):
                    blocks[lidar, i, j] -= dot(row(along[lidar], i), row(along[lidar], j))
            for i in range(SIZE):
                set_row(along[lidar], i, (0.0, 0.0, 0.0))
        first = end
