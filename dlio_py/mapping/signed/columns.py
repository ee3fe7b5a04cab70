"""A column of space, 32 voxels wide, with the tables that find its surfels. Lengths are in voxels.

Its frame begins 16 voxels before it along x and y, so that all that bears on it lies in a square of 64.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, dot
from dlio_py.mapping.free_space import Volume, volume_of
from dlio_py.mapping.planning import TRUNCATION
from dlio_py.mapping.signed.surfels import CENTER, NONE, NORMAL, SIZE, U, V, offset_from, surfels_of, vector

WIDTH, MARGIN = 32, 16
TOUCH = 0.25  # a surfel is listed in the voxels that it comes so near to
DIAGONAL = 0.87  # from a voxel's centre to its corners
HALF = 0.501  # of a voxel, and some room for rounding
STEPS = 16  # of a clearance, to a voxel; a byte then holds 2 m of the smallest voxels
SEAM = 0.04  # by which a ray may miss a surfel, so that none slips through a corner: 1 cm
CROSSED = 0.08  # by which noise may put the two faces of a sheet behind each other: 2 cm


class Column(NamedTuple):
    origin: Vec  # of its frame, in the map's voxels
    voxel_size: float  # m
    span: tuple[float, float]  # the heights between which a ray can hit it; the first is the higher if it is empty
    volume: Volume  # observed space
    surfels: np.ndarray
    levels: np.ndarray  # the z of each layer of the tables, in order; only those near a surface are kept
    nearest: np.ndarray  # (layer, y, x), with one voxel more on each side: the surfel nearest to its centre, or -1
    clearance: np.ndarray  # flat (layer, y, x): that distance in STEPS, rounded down; 0 only where a ray can hit
    starts: np.ndarray  # likewise: where each voxel's surfels begin in `members`
    members: np.ndarray
    hittable: np.ndarray  # like `starts`: how many of them a ray can hit within the voxel. Those come first

    @property
    def nbytes(self) -> int:
        return self.volume.words.nbytes + sum(part.nbytes for part in self if isinstance(part, np.ndarray))


@subroutine
def layer_of(levels: np.ndarray, z: int) -> int:
    """The index of z in `levels`, or -1."""
    if len(levels) == 0 or not levels[0] <= z <= levels[-1]:
        return -1
    low, high = 0, min(z - levels[0], len(levels) - 1)
    while levels[high] > z and low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if levels[middle] < z else (low, middle)
    return high if levels[high] == z else -1


@subroutine
def _offer(surfels: np.ndarray, index: int, center: Vec, at: int, nearest: np.ndarray, distances: np.ndarray) -> float:
    """Makes a surfel a voxel's nearest, if it is, and returns its distance. A face counts as nearer from its front."""
    offset = offset_from(surfels, index, center)
    distance = math.sqrt(dot(offset, offset))
    distance -= CROSSED * max(offset[2], 0.0) / max(distance, CROSSED)
    if distance < distances[at]:
        nearest[at], distances[at] = index, distance
    return distance


@subroutine
def _reaches_into(surfels: np.ndarray, index: int, center: Vec) -> bool:
    """Whether a surfel and its SEAM may meet a voxel: none of its own axes, nor of the voxel's, separates them."""
    u, v, normal = vector(surfels, index, U), vector(surfels, index, V), vector(surfels, index, NORMAL)
    way, (width, height, _) = add_scaled(center, vector(surfels, index, CENTER), -1.0), vector(surfels, index, SIZE)
    width, height, is_met = width + SEAM, height + SEAM, True
    for axis, half in ((u, width), (v, height), (normal, 0.0)):
        is_met &= abs(dot(way, axis)) <= half + HALF * (abs(axis[0]) + abs(axis[1]) + abs(axis[2]))
    for n in range(3):
        is_met &= abs(way[n]) <= HALF + width * abs(u[n]) + height * abs(v[n])
    return is_met


@kernel
def _seed(
    surfels: np.ndarray,
    boxes: np.ndarray,
    levels: np.ndarray,
    nearest: np.ndarray,
    distances: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Offers each surfel to the voxels in and around its box: one voxel may hold both faces of a wall.

    Writes and counts the pairs of a voxel and a surfel that touch: twice the voxel, plus 1 if it is not met.
    """
    count = 0
    for index in range(len(surfels)):
        left, near, low = boxes[index, 0, 0], boxes[index, 0, 1], boxes[index, 0, 2]
        right, far, high = boxes[index, 1, 0], boxes[index, 1, 1], boxes[index, 1, 2]
        for z in range(low - 1, high + 2):
            layer = layer_of(levels, z)
            for y in range(max(near - 1, 0), min(far + 2, 64)):
                for x in range(max(left - 1, 0), min(right + 2, 64)):
                    at = (layer * 64 + y) * 64 + x
                    distance = _offer(surfels, index, (x + 0.5, y + 0.5, z + 0.5), at, nearest, distances)
                    is_in_box = left <= x <= right and near <= y <= far and low <= z <= high
                    if is_in_box and distance < DIAGONAL + TOUCH and min(x, y) >= MARGIN and max(x, y) < MARGIN + WIDTH:
                        voxel = (layer * WIDTH + y - MARGIN) * WIDTH + x - MARGIN
                        pairs[0, count] = 2 * voxel + 1 - _reaches_into(surfels, index, (x + 0.5, y + 0.5, z + 0.5))
                        pairs[1, count] = index
                        count += 1
    return count


@kernel
def _propagate(surfels: np.ndarray, levels: np.ndarray, edge: int, nearest: np.ndarray, distances: np.ndarray) -> None:
    """A vector distance transform: up and down each axis, a voxel tries the surfel of the one before it."""
    for sweep in range(6):
        stride, way = 1 << 6 * (sweep >> 1), 1 - 2 * (sweep & 1)
        first, last = (edge, 64 - edge) if way > 0 else (63 - edge, edge - 1)
        for n in range(sweep >= 4, len(levels)):
            layer = n if way > 0 else len(levels) - 1 - n
            for y in range(first, last, way):
                for x in range(first, last, way):
                    at = (layer * 64 + y) * 64 + x
                    index = nearest[at - way * stride]
                    if index >= 0 and index != nearest[at]:
                        _offer(surfels, index, (x + 0.5, y + 0.5, levels[layer] + 0.5), at, nearest, distances)


def column_of(records: np.ndarray, slabs: np.ndarray, corner: tuple[int, int], voxel_size: float) -> Column:
    """Takes over the CELL records of voxels, and the SLAB records, in the square of 64 from `corner`."""
    bottom = int(records["k"].min()) >> 6 << 6 if len(records) else 0
    for cell, slab, start, shift in zip("ijk", "xyz", (*corner, bottom), (3, 3, 6), strict=True):
        records[cell] -= start
        slabs[slab] -= start >> shift
    volume, reach = volume_of(slabs), max(math.ceil(TRUNCATION / voxel_size) + 1, 3)
    surfels = surfels_of(records, voxel_size, volume, MARGIN - reach - 1, MARGIN + WIDTH + reach + 1)

    half = np.abs(surfels[:, U]) * surfels[:, SIZE, :1] + np.abs(surfels[:, V]) * surfels[:, SIZE, 1:2] + TOUCH
    boxes = np.floor(np.stack([surfels[:, CENTER] - half, surfels[:, CENTER] + half], 1)).astype(np.int64)
    boxes[..., :2] = boxes[..., :2].clip(0, 63)
    heights = np.unique(np.r_[boxes[..., 2].ravel(), boxes[..., 2].sum(1) // 2])
    levels = np.unique(heights[:, None] + np.arange(-reach, reach + 1))
    nearest, distances = np.full(len(levels) << 12, -1, np.int32), np.full(len(levels) << 12, reach, np.float32)
    pairs = np.empty((2, int((boxes[:, 1] - boxes[:, 0] + 1).prod(1).sum()) + 1), np.int32)
    halves, members = pairs[:, : _seed(surfels, boxes, levels, nearest, distances, pairs)]
    _propagate(surfels, levels, MARGIN - reach, nearest, distances)

    inner = np.s_[:, MARGIN - 1 : MARGIN + WIDTH + 1, MARGIN - 1 : MARGIN + WIDTH + 1]
    counts = np.bincount(halves, minlength=2 * len(levels) * WIDTH**2)
    starts, hittable = np.r_[0, counts.cumsum()[1::2]].astype(np.int32), counts[::2].astype(np.uint16)
    steps = distances.reshape(-1, 64, 64)[inner][:, 1:-1, 1:-1].ravel() * STEPS
    clearance = steps.clip(1, None).astype(np.uint8) * (hittable == 0)
    tables = nearest.reshape(-1, 64, 64)[inner].copy(), clearance, starts, members[np.argsort(halves, kind="stable")]
    held = levels[hittable.reshape(-1, WIDTH**2).any(1)].tolist() or [NONE, -NONE]
    origin, span = (float(corner[0]), float(corner[1]), float(bottom)), (float(held[0]), held[-1] + 1.0)
    return Column(origin, voxel_size, span, volume, surfels, levels, *tables, hittable)


@subroutine
def members_of(column: Column, layer: int, x: int, y: int) -> tuple[int, int]:
    """Where a voxel's surfels begin and end in `members`."""
    at = np.uint64((layer * WIDTH + y - MARGIN) * WIDTH + x - MARGIN)
    return np.int64(column.starts[at]), np.int64(column.starts[at + np.uint64(1)])  # type: ignore[return-value]


@subroutine
def local(column: Column, point: Vec) -> Vec:
    """A point of the map, in metres, in the column's frame."""
    (x, y, z), scale = column.origin, 1 / column.voxel_size
    return point[0] * scale - x, point[1] * scale - y, point[2] * scale - z


@subroutine
def inside(coordinate: float) -> int:
    """The voxel of an x or y, which rounding may have put just outside the column."""
    return min(max(int(coordinate), MARGIN), MARGIN + WIDTH - 1)
