"""Data association: each point walks down the distance field to the surface cell that it belongs to."""

from __future__ import annotations

import numpy as np

from dlio_py.field.blocks import Key, find_block, prefetch_slot, u64
from dlio_py.field.cells import Cells, entry_at, index_at, normal_of, prefetch_record, seen_from_behind, slice_at
from dlio_py.field.cloud import Cloud, to_lidar
from dlio_py.field.masks import BEYOND, Masks, cell_or_nowhere, descend, is_in_reach, prefetch_mask
from dlio_py.field.planes import WIDEST, refresh_plane, refresh_planes
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import prefetch, scratch
from dlio_py.jit.vectors import dot, row, unit

FITTED = 2048  # points whose cells' planes are brought up to date together
BATCH = 128  # points whose cells are fetched from memory together


@subroutine
def _slice_of(cells: Cells, key: Key) -> int:
    at = slice_at(find_block(cells.blocks, key[0] >> 3, key[1] >> 3, key[2] >> 3), key[2])
    prefetch(cells.slices, at)
    return at


@subroutine
def _entry_in(cells: Cells, at: int, x: int, y: int) -> int:
    entry = entry_at(cells, at, x, y)
    prefetch(cells.pages, entry)
    return entry


@subroutine
def _record_at(cells: Cells, entry: int) -> int:
    index = index_at(cells, entry)
    prefetch_record(cells, index)
    return index


@kernel
def find_cells(cells: Cells, masks: Masks, points: np.ndarray, reach: float, found: np.ndarray) -> None:
    """The record nearest to each point, or 0: that of its own cell, or else of one under `reach` metres from that.

    It works in short passes, so that each one's cache misses overlap.
    """
    keys, missed = scratch((BATCH, 3), np.int64), scratch((BATCH, 2), np.int64)  # a point, and its block of masks
    room = scratch((BATCH + 1, BEYOND + 3), np.int64)
    for first in range(0, len(points), BATCH):
        batch, own, misses = points[first : first + BATCH], found[first : first + BATCH], 0
        for n in range(len(batch)):
            x, y, z = keys[n, 0], keys[n, 1], keys[n, 2] = cell_or_nowhere(row(batch, n), cells.cell_size)
            prefetch_slot(cells.blocks, x >> 3, y >> 3, z >> 3)
        for n in range(len(batch)):
            own[n] = _slice_of(cells, (keys[n, 0], keys[n, 1], keys[n, 2]))
        for n in range(len(batch)):
            own[n] = _entry_in(cells, own[n], keys[n, 0], keys[n, 1])
        for n in range(len(batch)):
            own[n], missed[u64(misses), 0] = _record_at(cells, own[n]), n
            misses += (own[n] == 0) & (reach > 0)
        for m in range(misses):
            n = u64(missed[m, 0])
            prefetch_slot(masks.blocks, keys[n, 0] >> 3, keys[n, 1] >> 3, keys[n, 2] >> 3)
        for m in range(misses):
            n = u64(missed[m, 0])
            missed[m, 1] = find_block(masks.blocks, keys[n, 0] >> 3, keys[n, 1] >> 3, keys[n, 2] >> 3)
            prefetch_mask(masks, missed[m, 1], keys[n, 0], keys[n, 1], keys[n, 2])
        near = 0
        for m in range(misses):
            n, block = missed[m, 0], missed[m, 1]
            missed[u64(near), 0], missed[u64(near), 1] = n, block
            near += is_in_reach(masks, block, (keys[n, 0], keys[n, 1], keys[n, 2]), reach)
        descend(masks, batch, keys, missed[:near], room)
        for m in range(near):
            n = u64(missed[m, 0])
            own[n] = _slice_of(cells, (keys[n, 0], keys[n, 1], keys[n, 2]))
        for m in range(near):
            n = u64(missed[m, 0])
            own[n] = _entry_in(cells, own[n], keys[n, 0], keys[n, 1])
        for m in range(near):
            own[u64(missed[m, 0])] = _record_at(cells, own[u64(missed[m, 0])])


@kernel
def choose_faces(cells: Cells, cloud: Cloud, neighbours: np.ndarray, found: np.ndarray, stride: int) -> None:
    """Bring the found records' planes up to date, and swap those seen from behind for their back faces.

    Wide neighbourhoods cost most, so only one point in `stride` may have them searched.
    """
    for first in range(0, len(found), FITTED):
        refresh_planes(cells, found[first : first + FITTED], neighbours, stride)
    for i in range(len(found)):
        cell, ray = cells.records[u64(found[i])], to_lidar(cloud, i)
        if dot(normal_of(cell), ray) < 0 and seen_from_behind(cell, unit(ray)):
            found[i], cell = cell.back_face, cells.records[cell.back_face]
            if found[i] != 0:
                refresh_plane(cells, cell, neighbours, 1 if i % stride else WIDEST)
                found[i] *= not seen_from_behind(cell, unit(ray))
