"""The signed distance at points in one column. Lengths are in voxels."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, dot, row, scaled, set_row, unit
from dlio_py.mapping.mesh.patches import OPPOSITE
from dlio_py.mapping.planning import TRUNCATION, Distances
from dlio_py.mapping.signed.columns import CROSSED, MARGIN, Column, inside, layer_of, local, members_of
from dlio_py.mapping.signed.surfels import NONE, NORMAL, SIZE, U, V, is_free, offset_from, vector

ON_SURFACE, BESIDE = 0.55, 2.0  # as in `Map.distance`: a point so near is observed; or goes by the space a step away
OVERHANG = 0.3  # by which a surfel may reach past the face that crosses it
SOLID = 2.0  # right behind a plane, observed space does not count: it may have been seen before a crate was put there
ROUGH_SOLID = 0.4  # likewise behind what is no plane: about a pole's thickness


@subroutine
def _candidate(column: Column, around: tuple[int, int, int, int, int], n: int) -> int:
    """First the surfels that are nearest to the eight centres around a point, or -1; then those in its voxel."""
    layer, other, y, x, first = around
    if n < 8:
        return np.int64(column.nearest[other if n & 4 else layer, y + (n >> 1 & 1), x + (n & 1)])  # type: ignore[return-value]
    return np.int64(column.members[first + n - 8])  # type: ignore[return-value]


@subroutine
def _nearest(column: Column, point: Vec) -> tuple[int, float, bool]:
    """The surfel nearest to a point, or -1; its distance; and whether the point is behind the surface there."""
    surfels, layer = column.surfels, layer_of(column.levels, math.floor(point[2]))
    if layer < 0:
        return -1, NONE, False
    first, end = members_of(column, layer, inside(point[0]), inside(point[1]))
    other = min(max(layer + (1 if point[2] - math.floor(point[2]) > 0.5 else -1), 0), len(column.levels) - 1)
    around = layer, other, int(point[1] + 0.5) - MARGIN, int(point[0] + 0.5) - MARGIN, first
    best, front, least, to_front, height = -1, -1, NONE, NONE, 0.0
    for n in range(8 + end - first):
        index = _candidate(column, around, n)
        if index >= 0:
            offset = offset_from(surfels, index, point)
            square = dot(offset, offset)
            best, least, height = (index, square, offset[2]) if square < least else (best, least, height)
            front, to_front = (index, square) if (offset[2] >= 0.0) & (square < to_front) else (front, to_front)
    distance = math.sqrt(least)
    if height < 0.0 and front >= 0:
        # The far face of a thin wall may be the nearer, by noise, or through a hole in the near one.
        is_opposite = dot(vector(surfels, front, NORMAL), vector(surfels, best, NORMAL)) < OPPOSITE
        if is_opposite and offset_from(surfels, front, point)[2] < distance + CROSSED:
            return front, distance, False
    if 2 * height**2 < least:  # beyond an edge: of the faces that meet there, the one most in view tells the side
        steepest = 0.0
        for n in range(8 + end - first):
            index = _candidate(column, around, n)
            if index >= 0:
                offset = offset_from(surfels, index, point)
                square = dot(offset, offset)
                if square < (distance + OVERHANG) ** 2 and offset[2] ** 2 > steepest * square:
                    steepest, height = offset[2] ** 2 / square, offset[2]
    return best, distance, height < 0.0


@kernel
def measure(column: Column, points: np.ndarray, rows: np.ndarray, found: Distances) -> None:
    """Fills in these rows of `found`, which hold what is true where nothing is known."""
    surfels = column.surfels
    for n in rows:
        point = local(column, row(points, n))
        index, distance, is_behind = _nearest(column, point)
        is_marked = is_free(column.volume, point)
        if index < 0 or distance * column.voxel_size >= TRUNCATION:
            found.observed[n] = is_marked
            continue
        u, v, height = offset_from(surfels, index, point)
        away = scaled(vector(surfels, index, NORMAL), height if height != 0.0 else 1e-9)
        if u * u + v * v > CROSSED**2:  # a mere crack between two surfels must not turn the gradient
            away = add_scaled(add_scaled(away, vector(surfels, index, U), u), vector(surfels, index, V), v)
        away = unit(away)
        is_clear = is_free(column.volume, add_scaled(point, away, 1.0)) if distance < BESIDE else is_marked
        depth = SOLID if surfels[index, SIZE, 2] > 0 else ROUGH_SOLID
        is_covered = distance < depth and u * u + v * v < height * height
        sign = -1.0 if is_behind and (is_covered or not is_clear) else 1.0
        found.distance[n] = sign * distance * column.voxel_size
        found.observed[n] = distance < ON_SURFACE or (sign > 0 and (is_marked or is_clear))
        set_row(found.gradient, n, scaled(away, sign))
