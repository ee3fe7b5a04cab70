"""The store of surface cells: points and records go in, and records are listed and removed."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from dlio_py.config.schema import ScanConfig
from dlio_py.field.blocks import (
    BLOCK_CELLS,
    BLOCK_EDGE,
    RESERVED_BYTES,
    SMALL_BYTES,
    TOP,
    USED,
    BlockStore,
    Key,
    claim_block,
    doubled,
    find_block,
    free_stack,
    give_back,
    has_room,
    pool,
    prefetch_slot,
    take,
    u64,
)
from dlio_py.field.cells import (
    BITS,
    CELL,
    PAGE,
    SLICE_CELLS,
    Cell,
    Cells,
    center_of,
    entry_at,
    index_at,
    is_other_face,
    key_of,
    mean_of,
    normal_of,
    prefetch_record,
    seen_from_behind,
    set_cell,
    slice_at,
    slice_word,
)
from dlio_py.field.cloud import INTENSITY, TIME, Cloud, middle_of, to_lidar
from dlio_py.field.masks import NOWHERE, cell_or_nowhere
from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.intrinsics import prefetch, scratch, trailing_zeros
from dlio_py.jit.vectors import Vec, add_scaled, dot, row, set_row, unit

MAX_COUNT = 100  # a cell is settled by then, and a drifting pose must not drag it along
f32: Any = np.float32
BATCH = 256  # points whose cells are fetched from memory together


@subroutine
def _new_record(cells: Cells, key: Key, tag: int) -> int:
    index = take(cells.free, cells.counts)
    cells.records[index] = cells.records[0]
    cell = cells.records[index]
    (cell.i, cell.j, cell.k), cell.tag = key, tag
    return index


@subroutine
def _add_point(cell: Cell, point: Vec, view: Vec, intensity: float, cell_size: float) -> None:
    local = add_scaled(point, center_of(cell, cell_size), -1.0)
    x, y, z = f32(local[0]), f32(local[1]), f32(local[2])
    cell.count += f32(1.0)
    cell.intensity += f32(intensity)
    cell.x, cell.y, cell.z = cell.x + x, cell.y + y, cell.z + z
    cell.xx, cell.xy, cell.xz = cell.xx + x * x, cell.xy + x * y, cell.xz + x * z
    cell.yy, cell.yz, cell.zz = cell.yy + y * y, cell.yz + y * z, cell.zz + z * z
    cell.view_x, cell.view_y, cell.view_z = (
        cell.view_x + f32(view[0]),
        cell.view_y + f32(view[1]),
        cell.view_z + f32(view[2]),
    )


@subroutine
def _has_room(cells: Cells, more: int) -> bool:
    has_pages = cells.page_counts[USED] + more < len(cells.pages)
    return has_room(cells.blocks, more) and has_pages and cells.counts[USED] + more < len(cells.records)


@kernel
def _insert(
    cells: Cells, cloud: Cloud, tag: int, fresh: np.ndarray, indices: np.ndarray, done: int, found: int
) -> tuple[int, int]:
    """Add points from `done` on until a pool is full, and list new cells from `found` on. Returns both counts."""
    keys, places = scratch((BATCH, 3), np.int64), scratch((BATCH,), np.int64)
    middle = middle_of(cloud.records)
    while done < len(cloud.records) and _has_room(cells, 2 * BATCH):
        batch = Cloud(cloud.records[done : done + BATCH], cloud.origins)
        # Short passes, so that each one's cache misses overlap.
        for n in range(len(batch.records)):
            x, y, z = keys[n, 0], keys[n, 1], keys[n, 2] = cell_or_nowhere(row(batch.records, n), cells.cell_size)
            prefetch_slot(cells.blocks, x >> 3, y >> 3, z >> 3)
        for n in range(len(batch.records)):
            x, y, z = keys[n, 0], keys[n, 1], keys[n, 2]
            block = 0 if x == NOWHERE else claim_block(cells.blocks, cells.slices, x >> 3, y >> 3, z >> 3)
            places[n] = slice_at(block, z)
            prefetch(cells.slices, places[n])
        for n in range(len(batch.records)):
            prefetch(cells.pages, entry_at(cells, places[n], keys[n, 0], keys[n, 1]))
        for n in range(len(batch.records)):
            x, y, z = keys[n, 0], keys[n, 1], keys[n, 2]
            index = index_at(cells, entry_at(cells, places[n], x, y))
            if index == 0 and x != NOWHERE:
                fresh[found, 0], fresh[found, 1], fresh[found, 2] = x, y, z
                indices[found] = index = _new_record(cells, (x, y, z), tag)
                set_cell(cells, places[n], x, y, index)
                found += 1
            places[n] = index
            prefetch_record(cells, index)
        for n in range(len(batch.records)):
            if places[n] != 0:
                _hit(cells, cells.records[u64(places[n])], batch, n, middle, tag)
        done += len(batch.records)
    return done, found


@subroutine
def _hit(cells: Cells, cell: Cell, cloud: Cloud, n: int, middle: float, tag: int) -> None:
    ray = to_lidar(cloud, n)
    if dot(normal_of(cell), ray) < 0 and seen_from_behind(cell, unit(ray)):
        if cell.back_face == 0:
            cell.back_face = _new_record(cells, key_of(cell), tag)
        cell = cells.records[cell.back_face]
    cell.misses, cell.refit_count = max(cell.misses, 1) - 1, max(cell.refit_count, 1) - 1
    cell.confirmed |= np.uint32(cell.tag != tag)
    if cell.count < MAX_COUNT:
        x, y, z = f32(ray[0]), f32(ray[1]), f32(ray[2])
        scale = f32(1.0) / np.sqrt(x * x + y * y + z * z + f32(1e-30))
        view = x * scale, y * scale, z * scale
        _add_point(cell, row(cloud.records, n), view, cloud.records[n, INTENSITY], cells.cell_size)
        cell.range += np.sqrt(x * x + y * y)
        cell.time += f32(cloud.records[n, TIME] - middle)


@kernel
def _adopt(cells: Cells, records: np.ndarray, done: int) -> int:
    """Copy `records[done:]` in until a pool is full. A cell takes one for each of two faces."""
    while done < len(records) and _has_room(cells, 1):
        given, done = records[done], done + 1
        if not given.count > 0:
            continue
        x, y, z = np.int64(given.i), np.int64(given.j), np.int64(given.k)
        at = slice_at(claim_block(cells.blocks, cells.slices, x >> 3, y >> 3, z >> 3), z)  # type: ignore[arg-type]
        first = cells.records[index_at(cells, entry_at(cells, at, x, y))]  # type: ignore[arg-type]
        if first.count == 0 or (first.back_face == 0 and is_other_face(first, given)):
            index = take(cells.free, cells.counts)
            cells.records[index] = records[done - 1]
            cell = cells.records[index]
            cell.back_face, cell.confirmed, cell.passed_over = 0, 1, 0
            if first.count == 0:
                set_cell(cells, at, x, y, index)  # type: ignore[arg-type]
            else:
                first.back_face = index
    return done


@kernel
def _remove(cells: Cells, indices: np.ndarray, emptied: np.ndarray) -> int:
    """Free records. Cells that are left with none go to `emptied`; returns their number."""
    found = 0
    for index in indices:
        cell = cells.records[index]
        if cell.count == 0:
            continue
        x, y, z = key_of(cell)
        at = slice_at(find_block(cells.blocks, x >> 3, y >> 3, z >> 3), z)
        first = index_at(cells, entry_at(cells, at, x, y))
        if first != index:
            cells.records[first].back_face = 0
        else:
            set_cell(cells, at, x, y, np.int64(cell.back_face))  # type: ignore[arg-type]
            if cell.back_face == 0:
                emptied[found, 0], emptied[found, 1], emptied[found, 2] = x, y, z
                found += 1
        cell.count = 0
        give_back(cells.free, cells.counts, index)
    return found


@kernel
def _list_blocks(cells: Cells, blocks: np.ndarray, indices: np.ndarray) -> int:
    found = 0
    for n in range(len(blocks)):
        block = find_block(cells.blocks, blocks[n, 0], blocks[n, 1], blocks[n, 2])
        for k in range(BLOCK_EDGE):
            bits, entry = slice_word(cells, slice_at(block, k), BITS), entry_at(cells, slice_at(block, k), 0, 0)
            while bits:
                indices[found] = index_at(cells, entry + trailing_zeros(bits))
                prefetch(cells.records, indices[found])
                found, bits = found + 1, bits & (bits - u64(1))
    for n in range(found):
        back_face = cells.records[indices[n]].back_face
        if back_face != 0:
            indices[found], found = back_face, found + 1
    return found


@kernel
def _evict(cells: Cells, blocks: np.ndarray, indices: np.ndarray, leaving: np.ndarray) -> None:
    """Free whole blocks' pages, and their records, which are at `indices` and are copied to `leaving`."""
    for n in range(len(blocks)):
        block = find_block(cells.blocks, blocks[n, 0], blocks[n, 1], blocks[n, 2])
        for k in range(BLOCK_EDGE):
            page = np.int64(slice_word(cells, slice_at(block, k), PAGE))
            if page != 0:
                give_back(cells.free_pages, cells.page_counts, page)  # type: ignore[arg-type]
    for n in range(len(indices)):
        prefetch_record(cells, indices[min(n + 8, len(indices) - 1)])
        leaving[n] = cells.records[indices[n]]
        cells.records[indices[n]].count = 0
        give_back(cells.free, cells.counts, indices[n])


@kernel
def _points_near(
    records: np.ndarray, cell_size: float, center: Vec, reach: float, stride: int, points: np.ndarray
) -> int:
    count = 0
    for index in range(1, len(records), stride):
        prefetch(records, index + 8 * stride)
        point = add_scaled(center_of(records[index], cell_size), mean_of(records[index]), 1.0)
        x, y, z = add_scaled(point, center, -1.0)
        set_row(points, count, point)
        count += (records[index].count > 0) & (max(abs(x), abs(y), abs(z)) < reach)
    return count


class SurfaceCells:
    """The surface cells of a map. A record's index holds until that record is removed."""

    def __init__(self, cell_size: float, small: bool = False, noise: float = ScanConfig.range_noise) -> None:
        self.cell_size, self._noise, self._small = float(cell_size), float(noise), small
        size, self.store = SMALL_BYTES if small else RESERVED_BYTES, BlockStore(2 * BLOCK_EDGE, np.uint64, small=small)
        self._records = pool(size // CELL.itemsize, 1, CELL, small)[:, 0]
        self._pages = pool(size // (4 * SLICE_CELLS), SLICE_CELLS, np.int32, small)
        self._free, self._free_pages = free_stack(len(self._records), small), free_stack(len(self._pages), small)
        self._counts, self._page_counts = np.zeros((2, 3), np.int64)
        self.fresh_indices = np.empty(0, np.int32)  # the records that the last `insert` began

    def __len__(self) -> int:
        return int(self._counts[USED])

    @cached_property
    def cells(self) -> Cells:
        """For kernels. It is made anew when a pool has grown."""
        pages, records = (self._pages, self._free_pages, self._page_counts), (self._records, self._free, self._counts)
        return Cells(self.store.blocks, self.store.payload, *pages, *records, self.cell_size, self._noise)

    @property
    def records(self) -> np.ndarray:
        """A view of all records by index; unused ones have a zero count."""
        return self._records[: self._counts[TOP] + 1]

    def insert(self, cloud: Cloud, tag: int = 0) -> np.ndarray:
        """Add points, and return the cells that became surface."""
        fresh, indices = np.empty((len(cloud.records), 3), np.int64), np.empty(len(cloud.records), np.int32)
        done = found = 0
        cloud = Cloud(np.ascontiguousarray(cloud.records, float), np.ascontiguousarray(cloud.origins, float))
        while True:
            done, found = direct(_insert)(self.cells, cloud, tag, fresh, indices, done, found)
            if done == len(fresh):
                self.fresh_indices = indices[:found].copy()
                return fresh[:found]
            self._grow()

    def adopt(self, records: np.ndarray) -> None:
        """Add CELL records from elsewhere. Cells that are here already stay as they are."""
        records, done = np.ascontiguousarray(records), 0
        while (done := _adopt(self.cells, records, done)) < len(records):
            self._grow()

    def remove(self, indices: np.ndarray) -> np.ndarray:
        """Free these records, and return the cells that are surface no more."""
        emptied = np.empty((len(indices), 3), np.int64)
        return emptied[: _remove(self.cells, np.ascontiguousarray(indices, np.int64), emptied)]

    def evict(self, blocks: np.ndarray) -> np.ndarray:
        """Forget these distinct (N, 3) blocks, and return their records."""
        indices = self.in_blocks(blocks)
        _evict(self.cells, blocks, indices, leaving := np.empty(len(indices), CELL))
        self.store.drop(blocks)
        return leaving

    def in_blocks(self, blocks: np.ndarray) -> np.ndarray:
        """The indices of the records in these (N, 3) blocks."""
        blocks, parts = np.ascontiguousarray(blocks, np.int64), [np.empty(0, np.int64)]
        indices = np.empty(2 * BLOCK_CELLS * BATCH, np.int64)
        for start in range(0, len(blocks), BATCH):
            parts.append(indices[: _list_blocks(self.cells, blocks[start : start + BATCH], indices)].copy())
        return np.concatenate(parts)

    def points_near(self, center: np.ndarray, reach: float, most: int) -> np.ndarray:
        """The mean points within `reach` along each axis, among at most so many cells from all over the map."""
        stride, (x, y, z) = 1 + len(self) // most, center.tolist()
        points = np.empty((len(self.records) // stride + 1, 3))
        return points[: _points_near(self.records, self.cell_size, (x, y, z), reach, stride, points)]

    def _grow(self) -> None:
        del self.cells
        if len(self) + 2 * BATCH >= len(self._records):
            self._records, self._free = doubled(self._records, self._small), doubled(self._free, self._small)
        elif self._page_counts[USED] + 2 * BATCH >= len(self._pages):
            self._pages, self._free_pages = doubled(self._pages, self._small), doubled(self._free_pages, self._small)
        else:
            self.store.grow()
