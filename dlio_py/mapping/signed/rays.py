"""Follows rays through one column: in leaps where it is clear, and voxel by voxel near a surface.

A batch of rays steps together, each in a lane, so that the loops use vector instructions and waits for memory overlap.
"""

from __future__ import annotations

import numpy as np

from dlio_py.field.blocks import u64
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import prefetch, scratch
from dlio_py.jit.vectors import add_scaled, dot
from dlio_py.mapping.signed.columns import MARGIN, SEAM, STEPS, WIDTH, Column, layer_of
from dlio_py.mapping.signed.queues import END, NUDGE, NUMBER, WAY, Queues, send_on, slowness, span
from dlio_py.mapping.signed.surfels import NONE, NORMAL, offset_from, vector

SLACK = 1.25  # voxels of a clearance that do not count: half a voxel's diagonal, and the distance transform's error
LANES = 128
# A lane's numbers, in the column's frame: a ray's origin and WAY; then its slowness; its range now, where it leaves
# its voxel, where it leaves the column, and of its hit; and its row.
SLOW, RANGE, OUT, LAST, HIT, RAY, FIELDS = 6, 9, 10, 11, 12, 13, 14
VOXEL, LEVEL, CLEARANCE = range(3)  # a lane's integers


@subroutine
def _enter(column: Column, ray: np.ndarray, lanes: np.ndarray, lane: int) -> None:
    first, last = 0.0, ray[END]
    for axis in range(3):
        start, slow = ray[axis] - column.origin[axis], slowness(ray[WAY + axis])
        low, high = (MARGIN - NUDGE, MARGIN + WIDTH + NUDGE) if axis < 2 else column.span
        enter, leave = span(start, slow, low, high)
        first, last = max(first, enter), min(last, leave)
        lanes[axis, lane], lanes[WAY + axis, lane], lanes[SLOW + axis, lane] = start, ray[WAY + axis], slow
    lanes[RANGE, lane], lanes[LAST, lane], lanes[HIT, lane] = first, last, NONE


@subroutine
def _along(lanes: np.ndarray, lane: int, axis: int, low: float, high: float) -> tuple[float, float]:
    """A ray's voxel along one axis, counted from `low`, and the range at which it leaves that."""
    start, slow = lanes[axis, lane], lanes[SLOW + axis, lane]
    voxel = min(max(np.floor(start + (lanes[RANGE, lane] + NUDGE) * lanes[WAY + axis, lane]), low), high)
    return voxel - low, (voxel + (1.0 if slow > 0 else 0.0) - start) * slow


@subroutine
def _step(column: Column, lanes: np.ndarray, places: np.ndarray, size: int) -> None:
    """Moves each ray out of its voxel, and on as far as is clear."""
    bottom, top = column.levels[0], column.levels[-1]
    for lane in range(size):
        x, out_x = _along(lanes, lane, 0, float(MARGIN), MARGIN + WIDTH - 1.0)
        y, out_y = _along(lanes, lane, 1, float(MARGIN), MARGIN + WIDTH - 1.0)
        z, out_z = _along(lanes, lane, 2, float(bottom), float(top))
        places[VOXEL, lane], places[LEVEL, lane] = np.int32(y * WIDTH + x), np.int32(z)
        lanes[OUT, lane] = min(out_x, out_y, out_z)
    if top - bottom < len(column.levels):  # no layer is left out
        for lane in range(size):
            places[VOXEL, lane] += places[LEVEL, lane] * WIDTH**2
        for lane in range(size):
            places[CLEARANCE, lane] = column.clearance[u64(places[VOXEL, lane])]
    else:
        for lane in range(size):
            layer = layer_of(column.levels, bottom + places[LEVEL, lane])
            places[VOXEL, lane] += layer * WIDTH**2
            places[CLEARANCE, lane] = 3 * STEPS if layer < 0 else column.clearance[u64(places[VOXEL, lane])]
    for lane in range(size):
        leap = max(places[CLEARANCE, lane] / STEPS - SLACK, 0.0)
        lanes[RANGE, lane] = max(lanes[OUT, lane], lanes[RANGE, lane] + NUDGE + leap)


@subroutine
def _first_hit(column: Column, lanes: np.ndarray, lane: int, first: int, last: int) -> float:
    """Among these members, and within the voxel that the ray has just left; or NONE."""
    start, hit = (lanes[0, lane], lanes[1, lane], lanes[2, lane]), NONE
    way = lanes[WAY, lane], lanes[WAY + 1, lane], lanes[WAY + 2, lane]
    for n in range(first, last):
        index = column.members[u64(n)]
        to = -offset_from(column.surfels, index, start)[2] / dot(way, vector(column.surfels, index, NORMAL))
        if (to >= 0.0) & (to < min(hit, lanes[RANGE, lane] + NUDGE)):
            u, v, _ = offset_from(column.surfels, index, add_scaled(start, way, to))
            hit = to if u * u + v * v < SEAM**2 else hit
    return hit


@subroutine
def _test(column: Column, lanes: np.ndarray, places: np.ndarray, size: int, listed: np.ndarray) -> None:
    """Tries the surfels of the voxels that the rays have left."""
    count = 0
    for lane in range(size):
        listed[0, u64(count)] = lane
        count += places[CLEARANCE, lane] == 0
    for n in range(count):
        voxel = u64(places[VOXEL, u64(listed[0, n])])
        listed[1, n], listed[2, n] = column.starts[voxel], column.starts[voxel] + column.hittable[voxel]
        prefetch(column.members, listed[1, n])
    for n in range(count):
        lane = u64(listed[0, n])
        lanes[HIT, lane] = hit = _first_hit(column, lanes, lane, listed[1, n], listed[2, n])
        lanes[LAST, lane] = -1.0 if hit < NONE else lanes[LAST, lane]


@kernel
def march(column: Column, queues: Queues, n: int, x: int, y: int, ranges: np.ndarray) -> None:
    """Sets the range, in metres, of each ray in the queue that begins with `n`, or sends it on from column (x, y)."""
    lanes, places = scratch((FIELDS, LANES), np.float64), scratch((3, LANES), np.int32)
    listed, size = scratch((3, LANES), np.int64), 0
    while n >= 0 or size:
        known = size
        while n >= 0 and size < LANES:
            prefetch(queues.rays, 8 * n)
            prefetch(queues.rays, 8 * n + 7)
            lanes[RAY, u64(size)], n, size = n, np.int64(queues.links[u64(n)]), size + 1  # type: ignore[assignment]
        if known:
            _step(column, lanes, places, known)
            _test(column, lanes, places, known, listed)
        for lane in range(known, size):
            _enter(column, queues.rays[u64(lanes[RAY, u64(lane)])], lanes, u64(lane))
        count, is_empty = 0, column.span[0] > column.span[1]
        for lane in range(size):
            listed[0, u64(count)] = lane
            count += is_empty | (lanes[RANGE, lane] > lanes[LAST, lane])
        for place in range(count - 1, -1, -1):
            lane, size = u64(listed[0, u64(place)]), size - 1
            row, hit = np.int64(lanes[RAY, lane]), lanes[HIT, lane]
            if hit <= queues.rays[u64(row), END]:
                ranges[u64(queues.rays[u64(row), NUMBER])] = hit * column.voxel_size
            else:
                send_on(queues, row, x, y, True)  # type: ignore[arg-type]
            for field in range(FIELDS):
                lanes[field, lane] = lanes[field, u64(size)]
