"""Rays wait at the next column that they may hit. Lengths are in the map's voxels.

The queues are sorted by the quadrant that their rays head for, and then along it. A ray only ever moves to a later
queue, so one sweep serves them all, and comes to each column at most four times.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import u64
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.mapping.signed.columns import WIDTH

# A ray is a row of eight: its origin, its direction, the range beyond which nothing can be hit, and its number.
WAY, END, NUMBER = 3, 6, 7
NUDGE = 1e-4  # past a border
LOW, HIGH = range(2)


class Queues(NamedTuple):
    """For a square of columns, which holds all that the rays can reach."""

    rays: np.ndarray  # (N, 8)
    links: np.ndarray  # (N,): the next ray in the same queue, or -1
    heads: np.ndarray  # (quadrant, x, y), each axis counted along the quadrant's direction: the first ray, or -1
    spans: np.ndarray  # (x, y, LOW or HIGH): the heights between which each column has surfaces; infinite until known
    corner: tuple[int, int]  # the first column


@subroutine
def slowness(direction: float) -> float:
    return 1.0 / direction if abs(direction) > 1e-12 else 1e12


@subroutine
def span(start: float, slow: float, low: float, high: float) -> tuple[float, float]:
    """Where a ray enters and leaves an interval, along one axis."""
    a, b = (low - start) * slow, (high - start) * slow
    return min(a, b), max(a, b)


@subroutine
def send_on(queues: Queues, n: int, x: int, y: int, is_done_here: bool) -> None:
    """Queues a ray at the first column from (x, y) on that it crosses at the height of a surface, if there is one."""
    ray, side, spans = queues.rays[u64(n)], len(queues.spans), queues.spans
    slow_x, slow_y = slowness(ray[WAY]), slowness(ray[WAY + 1])
    is_east, is_north, t = int(slow_x > 0), int(slow_y > 0), 0.0
    leave_x = ((queues.corner[0] + x + is_east) * WIDTH - ray[0]) * slow_x
    leave_y = ((queues.corner[1] + y + is_north) * WIDTH - ray[1]) * slow_y
    while t <= ray[END] and min(x, y) >= 0 and max(x, y) < side:
        leave = min(leave_x, leave_y)
        a, b = ray[2] + t * ray[WAY + 2], ray[2] + min(leave, ray[END]) * ray[WAY + 2]
        if (not is_done_here) & (max(a, b) >= spans[u64(x), u64(y), LOW]) & (min(a, b) <= spans[u64(x), u64(y), HIGH]):
            at = u64(2 * is_east + is_north), u64(x if is_east else side - 1 - x), u64(y if is_north else side - 1 - y)
            queues.links[u64(n)], queues.heads[at] = queues.heads[at], n
            return
        along_x = int(leave_x < leave_y)
        x, leave_x = x + along_x * (2 * is_east - 1), leave_x + along_x * WIDTH * abs(slow_x)
        y, leave_y = y + (1 - along_x) * (2 * is_north - 1), leave_y + (1 - along_x) * WIDTH * abs(slow_y)
        t, is_done_here = leave, False


@kernel
def launch(
    queues: Queues,
    origins: np.ndarray,
    ways: np.ndarray,
    rows: np.ndarray,
    scale: float,
    end: float,
    bounds: np.ndarray,
) -> None:
    """Queues these rays. `scale` turns metres into voxels, and `bounds` are the lowest and highest x and y to hit."""
    for n in range(len(rows)):
        ray = queues.rays[n]
        for axis in range(3):
            ray[axis], ray[WAY + axis] = origins[rows[n], axis] * scale, ways[rows[n], axis]
        ray[END], ray[NUMBER] = end, rows[n]
        for axis in range(2):
            ray[END] = min(ray[END], span(ray[axis], slowness(ray[WAY + axis]), bounds[axis, 0], bounds[axis, 1])[1])
        x, y = math.floor(ray[0] / WIDTH) - queues.corner[0], math.floor(ray[1] / WIDTH) - queues.corner[1]
        send_on(queues, n, x, y, False)


@kernel
def next_queue(heads: np.ndarray, at: int) -> int:
    """In the flat `heads`, the first from `at` on that has rays, or -1."""
    while at < len(heads) and heads[at] < 0:
        at += 1
    return at if at < len(heads) else -1
