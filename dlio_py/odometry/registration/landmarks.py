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
    prefetch_near,
    slice_at,
    slice_word,
)
from dlio_py.field.cloud import Cloud, to_lidar
from dlio_py.field.masks import Masks, cell_of, level_at
from dlio_py.field.planes import WIDEST, refresh_plane
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.vectors import Vec, add_scaled, cross, dot, row, unit
from dlio_py.odometry.registration.degeneracy import Evidence
from dlio_py.odometry.registration.residuals import Viewpoint, pattern_tilt

AROUND_A_POLE = 3, 5, 7  # cells along the way. A wall that is seen at a slant has gaps, but not on both sides this long
COLUMN = -3, -2, 2, 3  # cells above another, at which something upright goes on
PASSES = 16  # over the points, each taking one in so many: a search that ends early has still looked all round
REMEMBERED = 4096  # cells, so that few are examined twice


class LandmarkQuery(NamedTuple):
    weak: np.ndarray  # (K, 6) motions
    viewpoint: Viewpoint
    evidence: Evidence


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
def _is_upright(cells: Cells, key: Key) -> bool:
    """Whether there is surface well above or below a cell."""
    (x, y, z), bits = key, u64(0)
    low = find_block(cells.blocks, x >> 3, y >> 3, (z + COLUMN[0]) >> 3)
    high = find_block(cells.blocks, x >> 3, y >> 3, (z + COLUMN[-1]) >> 3)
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
    cells: Cells, masks: Masks, cell: Cell, lever: Vec, ray: Vec, search: LandmarkQuery, neighbours: np.ndarray
) -> bool:
    """Its plane is fitted last, as that costs most."""
    (weak, view, evidence), key = search, key_of(cell)
    is_upright, is_confirmed = _is_upright(cells, key), _is_confirmed(cell, evidence)
    may_stand = is_upright and cell.tag <= view.parallax_tag
    if not (may_stand or cell.shape == FLAT or cell.refit_count == 0):
        cell.refit_count -= is_confirmed
        return False
    block, is_due = find_block(cells.blocks, key[0] >> 3, key[1] >> 3, key[2] >> 3), is_confirmed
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


@kernel
def choose_informative(
    cells: Cells,
    masks: Masks,
    cloud: Cloud,
    found: np.ndarray,
    search: LandmarkQuery,
    neighbours: np.ndarray,
    chosen: np.ndarray,
) -> int:
    """List one point for each cell that speaks for a weak motion, until `chosen` is full."""
    count, examined, spoken = 0, scratch((REMEMBERED,), np.int32), scratch((len(chosen),), np.int32)
    candidates = scratch((len(found) // PASSES + 2,), np.int32)  # 150 kB with the most `registration.points`
    for first in range(PASSES):
        size = 0
        for i in range(first * 7 % PASSES, len(found), PASSES):
            index, lever = np.int32(found[i]), add_scaled(row(cloud.records, i), search.viewpoint.imu, -1.0)
            slot, candidates[u64(size)] = u64(index & (REMEMBERED - 1)), i
            is_due = _is_candidate(cells.records[u64(index)], lever, to_lidar(cloud, i), search)
            is_due &= (index != 0) & (examined[slot] != index)
            examined[slot], size = examined[slot] + is_due * (index - examined[slot]), size + is_due
        for i in candidates[:size]:
            prefetch_near(cells, key_of(cells.records[u64(found[i])]), COLUMN[-1])
        for i in candidates[:size]:
            index, lever = np.int32(found[i]), add_scaled(row(cloud.records, i), search.viewpoint.imu, -1.0)
            cell, ray = cells.records[u64(index)], to_lidar(cloud, i)
            if _speaks(cells, masks, cell, lever, ray, search, neighbours):
                repeats = np.int32(0)
                for n in range(count):
                    repeats |= np.int32(spoken[n] == index)
                chosen[count], spoken[count], count = i, index, count + (repeats == 0)
                if count == len(chosen):
                    return count
    return count
