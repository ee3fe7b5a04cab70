"""Follows rays through one column: in leaps where it is clear, and voxel by voxel near a surface."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.association import AHEAD
from dlio_py.field.blocks import u64
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import prefetch
from dlio_py.jit.vectors import Vec, add_scaled, dot, row
from dlio_py.mapping.signed.columns import (
    DIAGONAL,
    MARGIN,
    STEPS,
    TOUCH,
    WIDTH,
    Column,
    inside,
    layer_of,
    local,
    members_of,
)
from dlio_py.mapping.signed.surfels import NONE, NORMAL, offset_from, vector

SLACK = 1.25  # voxels of a clearance that do not count: half a voxel's diagonal, and the distance transform's error
LEAP = 0.5  # voxels; a shorter one gains nothing over a step to the next voxel
NUDGE = 1e-4  # voxels past a border
SEAM = 0.04  # voxels by which a ray may miss a surfel, so that none slips through a corner: 1 cm


class Rays(NamedTuple):
    origins: np.ndarray  # (N, 3)
    directions: np.ndarray  # (N, 3), of length 1
    ends: np.ndarray  # m, beyond which nothing can be hit
    ranges: np.ndarray  # m; inf until a hit
    keys: np.ndarray  # (2, N): the column that each has come to


@subroutine
def _span(start: float, slowness: float, low: float, high: float) -> tuple[float, float]:
    """Where a ray enters and leaves an interval, along one axis. `slowness` is 1 over its direction."""
    a, b = (low - start) * slowness, (high - start) * slowness
    return min(a, b), max(a, b)


@subroutine
def _slowness(direction: float) -> float:
    return 1.0 / direction if abs(direction) > 1e-12 else 1e12


@subroutine
def _first_hit(column: Column, start: Vec, way: Vec, t: float, end: float) -> float:
    """From `t` to `end`, in voxels along a ray; or NONE."""
    slow_x, slow_y, slow_z = _slowness(way[0]), _slowness(way[1]), _slowness(way[2])
    enter, leave = _span(start[2], slow_z, float(column.levels[0]), column.levels[-1] + 1.0)
    t, end = max(t, enter), min(end, leave)
    while t <= end:
        point = add_scaled(start, way, t + NUDGE)
        x, y, z = inside(point[0]), inside(point[1]), math.floor(point[2])
        layer = layer_of(column.levels, z)
        steps = 3 * STEPS if layer < 0 else column.clearance[u64(layer), u64(y - MARGIN + 1), u64(x - MARGIN + 1)]
        if steps > (SLACK + LEAP) * STEPS:
            t += steps / STEPS - SLACK
            continue
        out = min((x + (slow_x > 0) - start[0]) * slow_x, (y + (slow_y > 0) - start[1]) * slow_y)
        t, hit = max(min(out, (z + (slow_z > 0) - start[2]) * slow_z), t + NUDGE), NONE
        first, last = members_of(column, layer, x, y) if steps < (DIAGONAL + TOUCH) * STEPS else (0, 0)
        for n in range(first, last):
            prefetch(column.surfels, 15 * np.int64(column.members[u64(n)]) + 3)
        for n in range(first, last):
            index = column.members[u64(n)]
            to = -offset_from(column.surfels, index, start)[2] / dot(way, vector(column.surfels, index, NORMAL))
            if (to >= 0.0) & (to < min(hit, t + NUDGE)):
                u, v, _ = offset_from(column.surfels, index, add_scaled(start, way, to))
                hit = to if u * u + v * v < SEAM**2 else hit
        if hit < NONE:
            return hit
    return NONE


@kernel
def march(column: Column, rays: Rays, rows: np.ndarray, onward: np.ndarray) -> int:
    """Sets the range of each of these rays, or moves it to its next column. Those are listed in `onward`."""
    count = 0
    for place in range(len(rows)):
        n, later = rows[place], rows[min(place + AHEAD, len(rows) - 1)]
        prefetch(rays.origins, 3 * later + 1)
        prefetch(rays.directions, 3 * later + 1)
        prefetch(rays.ends, later)
        start, way, end = local(column, row(rays.origins, n)), row(rays.directions, n), rays.ends[n] / column.voxel_size
        enter_x, leave_x = _span(start[0], _slowness(way[0]), MARGIN - NUDGE, MARGIN + WIDTH + NUDGE)
        enter_y, leave_y = _span(start[1], _slowness(way[1]), MARGIN - NUDGE, MARGIN + WIDTH + NUDGE)
        enter, leave = max(enter_x, enter_y, 0.0), min(leave_x, leave_y)
        hit = _first_hit(column, start, way, enter, min(leave, end)) if len(column.levels) else NONE
        if hit <= end:
            rays.ranges[n] = hit * column.voxel_size
        elif leave < end:
            axis = 0 if leave_x < leave_y else 1
            rays.keys[axis, n] += 1 if _slowness(way[axis]) > 0 else -1
            onward[count] = n
            count += 1
    return count
