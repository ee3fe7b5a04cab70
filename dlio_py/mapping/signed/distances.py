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
SOLID = 2.0  # right behind a plane, observed space does not count: it may have been seen before a crate was put there


@subroutine
def _nearest(column: Column, point: Vec) -> tuple[int, float]:
    """Of the surfels in a point's voxel, and those nearest to the eight centres around it: the nearest, or -1."""
    surfels, layer = column.surfels, layer_of(column.levels, math.floor(point[2]))
    if layer < 0:
        return -1, NONE
    first, end = members_of(column, layer, inside(point[0]), inside(point[1]))
    x, y = int(point[0] + 0.5) - MARGIN, int(point[1] + 0.5) - MARGIN
    other = min(max(layer + (1 if point[2] - math.floor(point[2]) > 0.5 else -1), 0), len(column.levels) - 1)
    front, back, to_front, to_back = -1, -1, NONE, NONE
    for n in range(8 + end - first):
        if n < 8:
            index = np.int64(column.nearest[other if n & 4 else layer, y + (n >> 1 & 1), x + (n & 1)])
        else:
            index = np.int64(column.members[first + n - 8])
        if index >= 0:
            offset = offset_from(surfels, index, point)  # type: ignore[arg-type]
            square = dot(offset, offset)
            front, to_front = (index, square) if (offset[2] >= 0.0) & (square < to_front) else (front, to_front)  # type: ignore[assignment]
            back, to_back = (index, square) if (offset[2] < 0.0) & (square < to_back) else (back, to_back)  # type: ignore[assignment]
    distance = math.sqrt(min(to_front, to_back))
    if min(front, back) < 0:
        return max(front, back), distance
    before, behind = offset_from(surfels, front, point)[2], -offset_from(surfels, back, point)[2]
    if dot(vector(surfels, front, NORMAL), vector(surfels, back, NORMAL)) < OPPOSITE:
        # The far face of a thin wall may be the nearer, by noise, or through a hole in the near one.
        is_before = to_front <= to_back or before < distance + CROSSED
    elif abs(math.sqrt(to_front) - math.sqrt(to_back)) < CROSSED:  # at their common edge, one is seen edge-on
        is_before = before**2 * to_back >= behind**2 * to_front if distance > 2 * CROSSED else to_front <= to_back
    else:
        is_before = to_front <= to_back
    return (front if is_before else back), distance


@kernel
def measure(column: Column, points: np.ndarray, rows: np.ndarray, found: Distances) -> None:
    """Fills in these rows of `found`, which hold what is true where nothing is known."""
    surfels = column.surfels
    for n in rows:
        point = local(column, row(points, n))
        index, distance = _nearest(column, point)
        is_marked = is_free(column.volume, point)
        if index < 0 or distance * column.voxel_size >= TRUNCATION:
            found.observed[n] = is_marked
            continue
        u, v, height = offset_from(surfels, index, point)
        away = scaled(vector(surfels, index, NORMAL), height if height != 0.0 else 1e-9)
        away = unit(add_scaled(add_scaled(away, vector(surfels, index, U), u), vector(surfels, index, V), v))
        is_clear = is_free(column.volume, add_scaled(point, away, 1.0)) if distance < BESIDE else is_marked
        is_covered = surfels[index, SIZE, 2] > 0 and distance < SOLID and u * u + v * v < height * height
        sign = -1.0 if height < 0.0 and (is_covered or not is_clear) else 1.0
        found.distance[n] = sign * distance * column.voxel_size
        found.observed[n] = distance < ON_SURFACE or (sign > 0 and (is_marked or is_clear))
        set_row(found.gradient, n, scaled(away, sign))
