"""A column of space, 32 voxels wide, with the tables that find its surfels. Lengths are in voxels.

Its frame begins 16 voxels before it along x and y, so that all that bears on it lies in a square of 64.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, dot
from dlio_py.mapping.free_space import Volume, volume_of
from dlio_py.mapping.planning import TRUNCATION
from dlio_py.mapping.signed.surfels import CENTER, SIZE, U, V, offset_from, surfels_of

WIDTH, MARGIN = 32, 16
TOUCH = 0.25  # a surfel is listed in the voxels that it comes so near to
DIAGONAL = 0.87  # from a voxel's centre to its corners
STEPS = 16  # of a clearance, to a voxel; a byte then holds 2 m of the smallest voxels
CROSSED = 0.08  # by which noise may put the two faces of a sheet behind each other: 2 cm


class Column(NamedTuple):
    origin: Vec  # of its frame, in the map's voxels
    voxel_size: float  # m
    volume: Volume  # observed space
    surfels: np.ndarray
    levels: np.ndarray  # the z of each layer of the tables, in order; only those near a surface are kept
    nearest: np.ndarray  # (layer, y, x), with one voxel more on each side: the surfel nearest to its centre, or -1
    clearance: np.ndarray  # likewise: that distance in STEPS, rounded down
    starts: np.ndarray  # flat (layer, y, x): where each voxel's surfels begin in `members`
    members: np.ndarray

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

    Writes and counts the pairs of a voxel and a surfel that touch.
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
                        pairs[0, count], pairs[1, count] = (layer * WIDTH + y - MARGIN) * WIDTH + x - MARGIN, index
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
    voxels, members = pairs[:, : _seed(surfels, boxes, levels, nearest, distances, pairs)]
    _propagate(surfels, levels, MARGIN - reach, nearest, distances)

    inner = np.s_[:, MARGIN - 1 : MARGIN + WIDTH + 1, MARGIN - 1 : MARGIN + WIDTH + 1]
    clearance = (distances.reshape(-1, 64, 64)[inner] * STEPS).astype(np.uint8, "C")
    starts = np.r_[0, np.bincount(voxels, minlength=len(levels) * WIDTH**2).cumsum()].astype(np.int32)
    tables = nearest.reshape(-1, 64, 64)[inner].copy(), clearance, starts, members[np.argsort(voxels, kind="stable")]
    return Column((float(corner[0]), float(corner[1]), float(bottom)), voxel_size, volume, surfels, levels, *tables)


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
