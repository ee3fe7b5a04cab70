"""Surface cells: the moments of the points that fell in each cell, and the side they were seen from.

Both faces of a thin wall can share a cell. The second is a record of its own, the first one's `back_face`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dlio_py.field.blocks import (
    BLOCK_EDGE,
    Blocks,
    Key,
    block_beside,
    find_block,
    give_back,
    place_in_block,
    take,
    u64,
)
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import popcount, prefetch, prefetch_all, scratch, trailing_zeros
from dlio_py.jit.vectors import Symmetric, Vec, dot, f32, scaled, thinnest_axis

BEHIND = -0.1  # the cosine, between a face's normal and the way to the sensor, below which another face is seen
UNKNOWN, SPARSE, FLAT, ROUGH, SLICED = range(5)  # a cell's neighbourhood; a sliced one shows only the scan's rings
THIN = 4.0  # the ratio of two variances from which a cell's own points show a face

# Two cache lines. Pooling and carving, which visit the most records, read only the first.
CELL = np.dtype(
    [(name, "i4") for name in ("i", "j", "k")]  # cell coordinates
    + [("count", "f4")]  # 0 marks an unused record
    + [(name, "f4") for name in ("x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz")]  # sums, about the cell's centre
    + [("back_face", "i4"), ("tag", "i4")]  # the tag is the caller's, from when the cell was first hit
    + [("evidence", "i1")]  # log-odds of being static, from the sweeps that hit it and those that saw through it
    + [("refit_count", "u1"), ("shape", "u1"), ("misses", "u1")]  # misses: times seen through, less times hit since
    + [(name, "f4") for name in ("view_x", "view_y", "view_z")]  # sum of unit vectors toward the sensor
    + [("intensity", "f4")]  # a sum. What follows it serves only registration, and is not kept outside the window
    + [(name, "f4") for name in ("range", "time")]  # sums; the range is level, the time from mid-sweep
    + [(name, "f4") for name in ("nx", "ny", "nz", "offset", "variance")]  # the cached plane, about the cell's centre
    + [("tilt", "f4")]  # rad^2: the variance of that plane's normal
    + [(name, "f4") for name in ("plane_range", "plane_twist")]  # `seen_along`, over that whole plane
    + [("confirmed", "u4")]  # 1 once a later keyframe has hit it too, so it is not something that passed by
    + [("passed_over", "u4")]  # the number of the last registration that need not examine it for a landmark
)
LASTING_BYTES = 80  # of a record: up to its intensity
BITS, PAGE = range(2)
SLICE_CELLS = BLOCK_EDGE**2
Cell = Any  # one CELL record, inside a kernel


class Cells(NamedTuple):
    blocks: Blocks
    slices: np.ndarray  # uint64 (block, 2 z + BITS or PAGE): for each height in a block, its 64 cells' bits and page
    pages: np.ndarray  # int32 (page, cell of a slice) -> index into `records`, or 0. Empty slices share page 0
    free_pages: np.ndarray
    page_counts: np.ndarray
    records: np.ndarray  # CELL; record 0 stays empty
    free: np.ndarray
    counts: np.ndarray
    cell_size: float
    noise: float  # m: how far range noise scatters points about their surface


@subroutine
def slice_at(block: int, z: int) -> int:
    """Its first word in `slices`, counted as if that were flat."""
    return 2 * (BLOCK_EDGE * block + (z & 7))


@subroutine
def slice_word(cells: Cells, at: int, which: int) -> int:
    return cells.slices[u64(at >> 4), (at & 14) + which]


@subroutine
def entry_at(cells: Cells, at: int, x: int, y: int) -> int:
    """A cell's place in `pages`, counted likewise, from that of its slice."""
    return SLICE_CELLS * np.int64(slice_word(cells, at, PAGE)) + place_in_block(x, y, 0)  # type: ignore[return-value]


@subroutine
def index_at(cells: Cells, entry: int) -> int:
    return np.int64(cells.pages[u64(entry >> 6), entry & 63])  # type: ignore[return-value]


@subroutine
def find_cell(cells: Cells, x: int, y: int, z: int) -> int:
    return index_at(cells, entry_at(cells, slice_at(find_block(cells.blocks, x >> 3, y >> 3, z >> 3), z), x, y))


@subroutine
def set_cell(cells: Cells, at: int, x: int, y: int, index: int) -> None:
    """In the slice that begins `at`. It has a page for as long as it has a cell."""
    words, place = cells.slices[u64(at >> 4)], place_in_block(x, y, 0)
    bits, page, bit = words[(at & 14) + BITS], np.int64(words[(at & 14) + PAGE]), u64(1) << u64(place)
    if page == 0:
        page = take(cells.free_pages, cells.page_counts)  # type: ignore[assignment]
        for n in range(SLICE_CELLS):
            cells.pages[u64(page), n] = 0
    cells.pages[u64(page), place], bits = index, bits | bit if index else bits & ~bit
    if bits == 0:
        give_back(cells.free_pages, cells.page_counts, page)  # type: ignore[arg-type]
    words[(at & 14) + BITS], words[(at & 14) + PAGE] = bits, page * (bits != 0)


@subroutine
def is_occupied(cells: Cells, block: int, known: Key, key: Key) -> bool:
    """Of a cell near a known one, which lies in `block`."""
    bits = slice_word(cells, slice_at(block_beside(cells.blocks, block, known, key), key[2]), BITS)
    return (bits >> u64(place_in_block(key[0], key[1], 0))) & u64(1) != 0


@subroutine
def key_of(cell: Cell) -> Key:
    return np.int64(cell.i), np.int64(cell.j), np.int64(cell.k)  # type: ignore[return-value]


@subroutine
def overlap(middle: int, reach: int, block: int) -> tuple[int, int]:
    """Along one axis, the first of a block's eight places that lies within reach of a cell, and one past the last."""
    return max(middle - reach - 8 * block, 0), min(middle + reach + 1 - 8 * block, 8)


@subroutine
def list_entries_near(cells: Cells, middle: Key, reach: int, found: np.ndarray, size: int) -> int:
    """Add the entries of `pages` of the cells within `reach`, at most 4, to the first `size`. Returns the new size.

    The words that have bits are listed first, so that one loop takes all the bits, and few branches are mispredicted.
    """
    words, entries = scratch((4 * 9 + 1,), np.uint64), scratch((4 * 9 + 1,), np.int64)
    (x, y, z), count, end = middle, 0, size
    for by in range((y - reach) >> 3, ((y + reach) >> 3) + 1):
        for bx in range((x - reach) >> 3, ((x + reach) >> 3) + 1):
            (left, right), (near, far) = overlap(x, reach, bx), overlap(y, reach, by)
            rows = u64(0x0101010101010101 >> 8 * (8 - far + near)) << u64(8 * near)
            low = find_block(cells.blocks, bx, by, (z - reach) >> 3)
            high = find_block(cells.blocks, bx, by, (z + reach) >> 3)
            for k in range((z - reach) & 7, ((z - reach) & 7) + 2 * reach + 1):
                own = slice_at(low if k < 8 else high, k)
                bits = slice_word(cells, own, BITS) & u64((1 << right) - (1 << left)) * rows
                words[u64(count)], entries[u64(count)] = bits, entry_at(cells, own, 0, 0)
                count, end = count + (bits != 0), end + popcount(bits)
    at, bits = 0, words[0]
    for n in range(size, end):
        found[u64(n)] = entry = entries[u64(at)] + trailing_zeros(bits)
        prefetch(cells.pages, entry)
        bits &= bits - u64(1)
        at += bits == 0
        bits |= words[u64(at)] * u64(bits == 0)
    return end


@subroutine
def prefetch_near(cells: Cells, middle: Key, reach: int) -> None:
    """What `list_entries_near` will read, as far as two opposite corners tell."""
    for step in (-reach, reach):
        block = find_block(cells.blocks, (middle[0] + step) >> 3, (middle[1] + step) >> 3, (middle[2] + step) >> 3)
        prefetch(cells.slices, slice_at(block, middle[2] + step))


@subroutine
def look_up_entries(cells: Cells, found: np.ndarray, size: int) -> None:
    """The first `size` entries of `pages` become their records' indices."""
    for n in range(size):
        found[n] = index_at(cells, found[n])
        prefetch(cells.records, found[n])


@subroutine
def list_cells_near(cells: Cells, middle: Key, reach: int, found: np.ndarray) -> int:
    """Write and count the first records of the cells within `reach`, at most 4."""
    size = list_entries_near(cells, middle, reach, found, 0)
    look_up_entries(cells, found, size)
    return size


@subroutine
def center_of(cell: Cell, cell_size: float) -> Vec:
    return (cell.i + 0.5) * cell_size, (cell.j + 0.5) * cell_size, (cell.k + 0.5) * cell_size


@subroutine
def mean_of(cell: Cell) -> Vec:
    """About the cell's centre."""
    return scaled((np.float64(cell.x), np.float64(cell.y), np.float64(cell.z)), 1.0 / cell.count)


@subroutine
def covariance_of(cell: Cell) -> Symmetric:
    (x, y, z), s = mean_of(cell), 1.0 / cell.count
    return (
        cell.xx * s - x * x,
        cell.xy * s - x * y,
        cell.xz * s - x * z,
        cell.yy * s - y * y,
        cell.yz * s - y * z,
        cell.zz * s - z * z,
    )


@subroutine
def view_of(cell: Cell) -> Vec:
    return scaled((np.float64(cell.view_x), np.float64(cell.view_y), np.float64(cell.view_z)), 1.0 / cell.count)


@subroutine
def normal_of(cell: Cell) -> Vec:
    return np.float64(cell.nx), np.float64(cell.ny), np.float64(cell.nz)


@subroutine
def seen_along(cell: Cell, normal: Vec) -> tuple[float, float]:
    """Means over a cell's points: the level range, and the move along a normal per rad/s of twist."""
    x, y, distance = cell.view_x, cell.view_y, cell.range / cell.count
    swing = (f32(normal[0]) * y - f32(normal[1]) * x) / (np.sqrt(x * x + y * y + f32(1e-30)) * cell.count)
    return distance, swing * distance * cell.time


@subroutine
def seen_from_behind(cell: Cell, view: Vec) -> bool:
    """`view` is the unit vector toward the sensor. A cell that never was flat has a zero normal, and no behind."""
    return dot(normal_of(cell), view) < BEHIND


@subroutine
def is_other_face(a: Cell, b: Cell) -> bool:
    """Whether two records of a cell were seen from opposite directions, or from either side of the plane of one.

    From the corridors on both sides of a wall, its two faces are seen at a slant from the same end.
    """
    is_other = dot(view_of(a), view_of(b)) < 0
    for cell in (a, b):
        axis, thickness, width = thinnest_axis(covariance_of(cell))
        if cell.count > 3 and width > THIN * thickness:
            is_other |= dot(axis, view_of(a)) * dot(axis, view_of(b)) < 0
    return is_other


@kernel
def _compare_faces(records: np.ndarray, others: np.ndarray, differ: np.ndarray) -> None:
    for n in range(len(records)):
        differ[n] = is_other_face(records[n], others[n])


@subroutine
def prefetch_record(cells: Cells, index: int) -> None:
    prefetch_all(cells.records, index)


def are_other_faces(records: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`is_other_face`, row by row."""
    differ = np.empty(len(records), np.bool_)
    _compare_faces(records, others, differ)
    return differ


def coordinates_of(records: np.ndarray) -> np.ndarray:
    return np.stack([records["i"], records["j"], records["k"]], -1).astype(np.int64)


def intensity_of(records: np.ndarray) -> np.ndarray:
    """The mean intensity of each record, on the driver's scale."""
    return records["intensity"] / records["count"]


def points_of(records: np.ndarray, cell_size: float) -> np.ndarray:
    """The mean point of each record."""
    sums = np.stack([records["x"], records["y"], records["z"]], -1)
    return (coordinates_of(records) + 0.5) * cell_size + sums / records["count"][:, None]
