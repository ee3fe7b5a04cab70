"""Finds the level shifts between two clouds, by correlating what stands upright in them.

Passing traffic gives several shifts that each fit a part of the scene. Votes are shared out by blocks of space, not
by points, because the world is the part that spans the most.
"""

from __future__ import annotations

import numpy as np

from dlio_py.field.blocks import scatter, u64
from dlio_py.jit.compiler import kernel
from dlio_py.jit.intrinsics import scratch
from dlio_py.odometry import tuning

CELL = 0.25  # m: the edge of a column
HALF = 288  # cells from the sensor to the edge of the plan
REACH = 64  # cells: the largest shift
UPRIGHT = 0.4  # m: a column's points must span this height. The ground's rings do not, and they travel along
BLOCK = 16  # cells: the columns of a block share one vote
VOTERS = 400
SHIFTS = 2 * REACH + 1  # along each axis
LANES = 160  # that, rounded up to whole vectors
AROUND = 3  # cells: the width of a peak


def likely_shifts(before: np.ndarray, after: np.ndarray, count: int) -> list[tuple[np.ndarray, float]]:
    """The best x and y by which the points `after` must move to meet those `before`, each with the votes by
    which it stands out from the shifts around it.
    """
    return _peaks(_votes(before, after, (0.0, 0.0)), count)


def clear_shift(before: np.ndarray, after: np.ndarray, center: tuple[float, float]) -> np.ndarray | None:
    """The best shift, if it stands out, and is clearly better than none."""
    votes = _votes(before, after, center)
    none = votes[REACH - 1 : REACH + 2, REACH - 1 : REACH + 2].max()
    for shift, lead in _peaks(votes, 1):
        if lead > tuning.FEWEST_VOTES and votes.max() > tuning.ALIKE * none + tuning.FEWEST_VOTES:
            return shift
    return None


def _votes(before: np.ndarray, after: np.ndarray, center: tuple[float, float]) -> np.ndarray:
    """For each shift, in blocks. The plan lies around `center`."""
    plan = np.zeros((2 * HALF + SHIFTS + 1, 2 * HALF + LANES + 1), np.uint8)
    votes = np.zeros((SHIFTS, LANES), np.uint16)
    share = _correlate(_columns(before, center), _columns(after, center), plan, votes)
    return votes[:, :SHIFTS] * np.float32(share / 2)


@kernel
def _correlate(before: np.ndarray, after: np.ndarray, plan: np.ndarray, votes: np.ndarray) -> float:
    """A voter gives 2 to a shift that puts it on a column, and 1 beside one. Returns the blocks that it stands for."""
    for n in range(len(before)):
        x, y = before[n, 0] + REACH + 1, before[n, 1] + REACH + 1
        for i, j in ((x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1)):
            plan[i, j] = max(plan[i, j], 1)
        plan[x, y] = 2
    sizes, blocks = scratch((2 * HALF // BLOCK, 2 * HALF // BLOCK), np.int32), 0
    for n in range(len(after)):
        blocks += sizes[after[n, 0] // BLOCK, after[n, 1] // BLOCK] == 0
        sizes[after[n, 0] // BLOCK, after[n, 1] // BLOCK] += 1
    # Systematic resampling: each voter stands for the same weight.
    share, owed = blocks / VOTERS, 0.5
    for n in range(len(after)):
        x, y = after[n, 0], after[n, 1]
        owed += 1 / (sizes[x // BLOCK, y // BLOCK] * share)
        voters = np.uint16(owed)
        if voters > 0:
            owed -= voters
            for i in range(SHIFTS):
                line, sums = plan[x + 1 + i, y + 1 :], votes[i]
                for j in range(LANES):
                    sums[j] += voters * line[j]
    return share


def _peaks(votes: np.ndarray, count: int) -> list[tuple[np.ndarray, float]]:
    shifts: list[tuple[np.ndarray, float]] = []
    left = votes[AROUND:-AROUND, AROUND:-AROUND].copy()
    while len(shifts) < count and left.any():
        x, y = np.unravel_index(left.argmax(), left.shape)
        near = votes[x : x + 2 * AROUND + 1, y : y + 2 * AROUND + 1]
        three_x, three_y = near[AROUND - 1 : AROUND + 2, AROUND], near[AROUND, AROUND - 1 : AROUND + 2]
        peak = np.array([x + _vertex(three_x), y + _vertex(three_y)]) + AROUND - REACH
        rim = max(near[:: 2 * AROUND].max(), near[:, :: 2 * AROUND].max())
        shifts.append((peak * CELL, float(near[AROUND, AROUND] - rim)))
        left[max(x - AROUND, 0) : x + AROUND + 1, max(y - AROUND, 0) : y + AROUND + 1] = 0.0
    return shifts


def _columns(points: np.ndarray, center: tuple[float, float]) -> np.ndarray:
    """(M, 2) cells of the plan in which something stands."""
    size, columns = 2 << len(points).bit_length(), np.empty((len(points), 2), np.int64)
    return columns[: _find_columns(points, center, np.zeros(size, np.int32), np.empty((size, 2), np.float32), columns)]


@kernel
def _find_columns(
    points: np.ndarray, center: tuple[float, float], keys: np.ndarray, heights: np.ndarray, columns: np.ndarray
) -> int:
    """`keys` is a hash table of the cells, and `heights` has the lowest and the highest point of each."""
    count, wrap = 0, len(keys) - 1
    for n in range(len(points)):
        u, v, z = (points[n, 0] - center[0]) / CELL + HALF, (points[n, 1] - center[1]) / CELL + HALF, points[n, 2]
        if not (0.0 <= u < 2 * HALF and 0.0 <= v < 2 * HALF):
            continue
        x, y = int(u), int(v)
        key, at = 1 + 2 * HALF * x + y, scatter(x, y, 0) & wrap
        while (keys[u64(at)] != key) & (keys[u64(at)] != 0):
            at = (at + 1) & wrap
        low, high = (heights[u64(at), 0], heights[u64(at), 1]) if keys[u64(at)] else (np.float32(z), np.float32(z))
        keys[u64(at)], heights[u64(at), 0], heights[u64(at), 1] = key, min(low, z), max(high, z)
        columns[count, 0], columns[count, 1] = x, y
        count += (high - low <= UPRIGHT) & (heights[u64(at), 1] - heights[u64(at), 0] > UPRIGHT)
    return count


def _vertex(three: np.ndarray) -> float:
    """Where the parabola through three values peaks, from the middle one."""
    return float(np.clip((three[2] - three[0]) / (2 * (2 * three[1] - three[0] - three[2]) + 1e-9), -0.5, 0.5))
