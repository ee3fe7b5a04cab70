"""Sampling by information: finds, among many points, the few that speak for a weak direction.

Such a point lies where the map ends along that direction, on something that two keyframes saw in the same place: a
plane that faces the direction, or anything that stands upright and free, as a pole does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import Key, find_block, place_in_block, u64
from dlio_py.field.cells import (
    BEHIND,
    BITS,
    FLAT,
    Cell,
    Cells,
    center_of,
    find_cell,
    is_occupied,
    key_of,
    mean_of,
    normal_of,
    prefetch_record,
    slice_at,
    slice_word,
)
from dlio_py.field.cloud import COLUMNS, Cloud, to_lidar
from dlio_py.field.masks import Masks, cell_of, level_at
from dlio_py.field.planes import WIDEST, refresh_plane
from dlio_py.jit.compiler import subroutine
from dlio_py.jit.intrinsics import prefetch, scratch
from dlio_py.jit.vectors import Vec, add_scaled, cross, dot, row, unit
from dlio_py.odometry.registration.degeneracy import Evidence
from dlio_py.odometry.registration.residuals import Viewpoint, pattern_tilt
from dlio_py.odometry.tuning import PASSED_OVER

AROUND_A_POLE = 3, 5, 7  # cells along the way. A wall that is seen at a slant has gaps, but not on both sides this long
COLUMN = -3, -2, 2, 3  # cells above another, at which something upright goes on
PASSES = 16  # over the points, each taking one in so many: a search that ends early has still looked all round
GROUP = 64  # cells whose surroundings are fetched from memory together


class LandmarkQuery(NamedTuple):
    weak: np.ndarray  # (K, 6) motions
    viewpoint: Viewpoint
    evidence: Evidence
    number: int  # of the registration, among those against this map


@subroutine
def _has_a_free_side(cells: Cells, block: int, key: Key, middle: Vec, way: Vec) -> bool:
    """Whether, before or behind a cell's middle along a way, the cells two and three steps off are empty."""
    size = cells.cell_size
    for side in (-size, size):
        near, far = cell_of(add_scaled(middle, way, 2 * side), size), cell_of(add_scaled(middle, way, 3 * side), size)
        if not is_occupied(cells, block, key, near) | is_occupied(cells, block, key, far):
            return True
    return False


@subroutine
def _stands_free(masks: Masks, middle: Vec, way: Vec) -> bool:
    """Whether the distance field shows no surface within a cell of the way, on either side."""
    for steps in AROUND_A_POLE:
        for side in (-masks.cell_size, masks.cell_size):
            if level_at(masks, *cell_of(add_scaled(middle, way, steps * side), masks.cell_size)) <= 1:
                return False
    return True


@subroutine
def _find_column(cells: Cells, key: Key) -> tuple[int, int]:
    """The blocks that hold the lowest and the highest cell of its COLUMN. Their slices are fetched."""
    x, y, z = key
    low = find_block(cells.blocks, x >> 3, y >> 3, (z + COLUMN[0]) >> 3)
    high = find_block(cells.blocks, x >> 3, y >> 3, (z + COLUMN[-1]) >> 3)
    prefetch(cells.slices, slice_at(low, z + COLUMN[0]))
    prefetch(cells.slices, slice_at(high, z + COLUMN[-1]))
    return low, high


@subroutine
def _is_upright(cells: Cells, key: Key, low: int, high: int) -> bool:
    """Whether there is surface well above or below a cell."""
    (x, y, z), bits = key, u64(0)
    for steps in COLUMN:
        block = low if (z + steps) >> 3 == (z + COLUMN[0]) >> 3 else high
        bits |= slice_word(cells, slice_at(block, z + steps), BITS)
    return (bits >> u64(place_in_block(x, y, 0))) & u64(1) != 0


@subroutine
def _is_seen_twice(cells: Cells, cell: Cell) -> bool:
    """Whether another keyframe saw surface well above or below a cell."""
    x, y, z = key_of(cell)
    for steps in COLUMN:
        other = find_cell(cells, x, y, z + steps)
        if other != 0 and cells.records[other].tag != cell.tag:
            return True
    return False


@subroutine
def _move_of(weak: np.ndarray, k: int, lever: Vec) -> Vec:
    return add_scaled(cross(row(weak, k), lever), (weak[k, 3], weak[k, 4], weak[k, 5]), 1.0)


@subroutine
def _may_speak(cell: Cell, way: Vec, evidence: Evidence) -> bool:
    return cell.shape != FLAT or abs(dot(normal_of(cell), way)) >= evidence.least_facing


@subroutine
def _is_confirmed(cell: Cell, evidence: Evidence) -> bool:
    return (cell.confirmed != 0) | (evidence.confirming == 0)


@subroutine
def _is_candidate(cell: Cell, lever: Vec, ray: Vec, search: LandmarkQuery) -> bool:
    """What the cell alone tells, without a branch: a plane must face a weak motion, and anything else be known."""
    normal, is_flat, faces = normal_of(cell), cell.shape == FLAT, False
    for k in range(len(search.weak)):
        move = _move_of(search.weak, k, lever)
        faces |= dot(normal, move) ** 2 >= search.evidence.least_facing**2 * dot(move, move)
    is_known = _is_confirmed(cell, search.evidence) | ((not is_flat) & (cell.tag <= search.viewpoint.parallax_tag))
    is_behind = dot(normal, ray) * abs(dot(normal, ray)) < -(BEHIND**2) * dot(ray, ray)
    return (faces | (not is_flat)) & is_known & (not is_behind)


@subroutine
def _speaks(
    cells: Cells,
    masks: Masks,
    cell: Cell,
    column: tuple[int, int],
    lever: Vec,
    ray: Vec,
    search: LandmarkQuery,
    neighbours: np.ndarray,
) -> bool:
    """Its plane is fitted last, as that costs most."""
    (weak, view, evidence, _), key = search, key_of(cell)
    is_upright, is_confirmed = _is_upright(cells, key, *column), _is_confirmed(cell, evidence)
    may_stand = is_upright and cell.tag <= view.parallax_tag
    if not (may_stand or cell.shape == FLAT or cell.refit_count == 0):
        cell.refit_count -= is_confirmed
        return False
    block, is_due = column[0] if key[2] >> 3 == (key[2] + COLUMN[0]) >> 3 else column[1], is_confirmed
    middle = add_scaled(center_of(cell, cells.cell_size), mean_of(cell), 1.0)
    for k in range(len(weak) if is_confirmed or may_stand else 0):
        way = unit(_move_of(weak, k, lever))
        if not _may_speak(cell, way, evidence) or not _has_a_free_side(cells, block, key, middle, way):
            continue
        if is_due:
            if cell.shape == FLAT and cell.tag > view.parallax_tag:
                cell.refit_count = 0  # it may be the scan's pattern, fitted too early
            is_due = False
            refresh_plane(cells, cell, neighbours, WIDEST if is_upright else 1)
        if cell.shape == FLAT:
            least = evidence.significant * (cell.tilt + pattern_tilt(cell, ray, view.parallax_tag))
            if is_confirmed and dot(normal_of(cell), way) ** 2 > least + evidence.least_facing**2:
                return True
        elif may_stand and _stands_free(masks, middle, way) and (is_confirmed or _is_seen_twice(cells, cell)):
            return True
    return False


@subroutine
def list_candidates(
    cells: Cells,
    cloud: Cloud,
    found: np.ndarray,
    first: int,
    end: int,
    search: LandmarkQuery,
    candidates: np.ndarray,
    count: int,
) -> int:
    """Of the points from `first` to `end`, add one for each cell that may speak. Returns the new count."""
    for i in range(u64(first), u64(end)):
        cell, lever = cells.records[u64(found[i])], add_scaled(row(cloud.records, i), search.viewpoint.imu, -1.0)
        is_due = _is_candidate(cell, lever, to_lidar(cloud, i), search) & (found[i] != 0)
        is_due &= cell.passed_over < search.number
        cell.passed_over += np.uint32(is_due * (search.number - cell.passed_over))
        candidates[u64(count)], count = i, count + is_due
    return count


@subroutine
def choose_informative(
    cells: Cells,
    masks: Masks,
    cloud: Cloud,
    found: np.ndarray,
    candidates: np.ndarray,
    search: LandmarkQuery,
    neighbours: np.ndarray,
    chosen: np.ndarray,
) -> int:
    """List the candidates whose cells speak for a weak motion, until `chosen` is full."""
    count, columns = 0, scratch((GROUP, 2), np.int64)
    for turn in range(PASSES):
        for first in range(turn * 7 % PASSES, len(candidates), GROUP * PASSES):
            group = candidates[first : first + GROUP * PASSES : PASSES]
            for n in range(len(group)):
                prefetch_record(cells, found[group[n]])
                prefetch(cloud.records, COLUMNS * np.int64(group[n]))
            for n in range(len(group)):
                columns[n, 0], columns[n, 1] = _find_column(cells, key_of(cells.records[u64(found[group[n]])]))
            for n in range(len(group)):
                i, cell, column = group[n], cells.records[u64(found[group[n]])], (columns[n, 0], columns[n, 1])
                lever = add_scaled(row(cloud.records, i), search.viewpoint.imu, -1.0)
                if _speaks(cells, masks, cell, column, lever, to_lidar(cloud, i), search, neighbours):
                    chosen[count], count = i, count + 1
                    if count == len(chosen):
                        return count
                elif cell.tag <= search.viewpoint.parallax_tag or search.viewpoint.parallax_tag < 0:
                    # A cell that is about to get its parallax is examined again, unless the robot has not set off yet.
                    cell.passed_over += PASSED_OVER
    return count
