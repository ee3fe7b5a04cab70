"""The bitmask truncated distance field.

A cell holds a thermometer mask: k low bits set is distance level k, zero is a surface, and all ones is truncated.
The AND of two masks is the nearer, so a surface cell is added by ANDing a fixed stamp around it, in any order.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import (
    BLOCK_CELLS,
    BLOCK_EDGE,
    Blocks,
    BlockStore,
    Key,
    block_beside,
    claim_block,
    find_block,
    has_room,
    place_in_block,
    prefetch_slot,
    u64,
)
from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.intrinsics import LINE_WORDS, and_line, popcount, prefetch, scratch
from dlio_py.jit.vectors import Vec, row, set_row

ALL_ONES = 2**64 - 1
MAX_CELL_INDEX = 2.0**31 - 64  # cell coordinates are stored as int32
NOWHERE = 2**31 - 16  # so no cell has this one
SLICES = 512  # of stamps, at most, that are fetched from memory together


class Masks(NamedTuple):
    blocks: Blocks
    words: np.ndarray  # uint64 (block, word): the masks of 512 cells, packed
    distances: np.ndarray  # metres for each level; the last is the truncation distance
    cell_size: float


@functools.cache
def level_distances(bits: int, truncation: int) -> np.ndarray:
    """The `bits + 1` distances, in cells, that masks stand for: all that occur, or else the evenest choice of them."""
    squares = np.arange(truncation + 1) ** 2
    occurring = np.unique(squares[:, None, None] + squares[:, None] + squares)
    levels = np.sqrt(occurring[occurring <= truncation**2])
    while len(levels) > bits + 1:
        levels = np.delete(levels, 1 + np.argmin(levels[2:] - levels[:-2]))
    return np.pad(levels, (0, bits + 1 - len(levels)), "edge")


@functools.cache
def _stamp(bits: int, truncation: int) -> np.ndarray:
    """The stamp as words, indexed by (x phase, block along x, dz, dy, word of the row).

    It is padded with all ones along y, so that any eight rows in a run can be ANDed onto one slice of a block.
    """
    levels, reach = level_distances(bits, truncation), truncation - 1
    phase, block, dz, dy, x = np.ogrid[:8, : (2 * reach + 7) // 8 + 1, -reach : reach + 1, -reach - 7 : reach + 8, :8]
    distance = np.sqrt((8 * block + x - phase - reach) ** 2 + dy**2 + dz**2)
    level = np.searchsorted((levels[1:] + levels[:-1]) / 2, distance, side="right")
    level[distance >= truncation] = bits
    masks = np.array([(1 << k) - 1 for k in range(bits + 1)], f"<u{bits // 8}")
    return np.ascontiguousarray(masks[level]).view(np.uint64)


@kernel
def _stamp_cells(masks: Masks, stamp: np.ndarray, cells: np.ndarray, first: int) -> int:
    """Stamp `cells[first:]` until the store is full, and return how far it came."""
    _, spread, depth, _, row_words = stamp.shape
    batch = max(SLICES // (spread * spread * depth), 1)
    pieces, slices = scratch((batch * spread**2 + 1, 3), np.int64), scratch((batch * spread**2 * depth, 2), np.int64)
    for start in range(first, len(cells), batch):
        if not has_room(masks.blocks, batch * spread**3):
            return start
        if depth == 5 and row_words == 1:  # the default, for which the loops are then unrolled
            _stamp_batch(masks, stamp, cells[start : start + batch], 2, 5, 1, pieces, slices)
        else:
            _stamp_batch(masks, stamp, cells[start : start + batch], spread, depth, row_words, pieces, slices)
    return len(cells)


@subroutine
def _stamp_batch(
    masks: Masks,
    stamp: np.ndarray,
    cells: np.ndarray,
    spread: int,
    depth: int,
    row_words: int,
    pieces: np.ndarray,
    slices: np.ndarray,
) -> None:
    """In passes with few branches, so that each one's cache misses overlap.

    A piece is the part of a cell's stamp in one column of blocks. A slice is the part of that at one height.
    """
    reach, count, blocks = depth >> 1, 0, scratch((spread,), np.int64)
    for i in range(len(cells)):
        x, y, z = cells[i, 0] - reach, cells[i, 1] - reach, cells[i, 2] - reach
        for b in range(spread):
            for a in range(spread):
                pieces[u64(count), 0], pieces[u64(count), 1], pieces[u64(count), 2] = i, a, b
                count += ((x & 7) + depth > 8 * a) & ((y & 7) + depth > 8 * b)
        prefetch_slot(masks.blocks, x >> 3, y >> 3, z >> 3)
        prefetch_slot(masks.blocks, x >> 3, (y + depth - 1) >> 3, (z + depth - 1) >> 3)
    for n in range(count):
        i, a, b = u64(pieces[n, 0]), pieces[n, 1], pieces[n, 2]
        x, y, z = cells[i, 0] - reach, cells[i, 1] - reach, cells[i, 2] - reach
        for c in range(spread):  # where it spans fewer blocks than it may, the last is claimed again
            bz = min((z >> 3) + c, (z + depth - 1) >> 3)
            blocks[c] = claim_block(masks.blocks, masks.words, (x >> 3) + a, (y >> 3) + b, bz)
        for k in range(depth):
            target = (8 * blocks[u64(((z & 7) + k) >> 3)] + ((z + k) & 7)) * 8 * row_words
            source = ((((x & 7) * spread + a) * depth + k) * stamp.shape[3] + 8 * b - (y & 7) + 7) * row_words
            slices[u64(n * depth + k), 0], slices[u64(n * depth + k), 1] = target, source
            prefetch(masks.words, target)
    for n in range(count * depth):
        for line in range(row_words):
            and_line(masks.words, slices[n, 0] + line * LINE_WORDS, stamp, slices[n, 1] + line * LINE_WORDS)


@kernel
def _blank_blocks(masks: Masks, coordinates: np.ndarray) -> None:
    for i in range(len(coordinates)):
        block = find_block(masks.blocks, coordinates[i, 0], coordinates[i, 1], coordinates[i, 2])
        for word in range(masks.words.shape[1]):
            masks.words[block, word] = masks.words[0, 0]


@subroutine
def _level_in(masks: Masks, block: int, cell: Key) -> int:
    bits = len(masks.distances) - 1
    at = place_in_block(*cell) * bits
    word = masks.words[u64(block), u64(at >> 6)]
    return popcount(word << u64(64 - bits - (at & 63)) >> u64(64 - bits))


@subroutine
def level_at(masks: Masks, x: int, y: int, z: int) -> int:
    return _level_in(masks, find_block(masks.blocks, x >> 3, y >> 3, z >> 3), (x, y, z))


@subroutine
def prefetch_mask(masks: Masks, block: int, x: int, y: int, z: int) -> None:
    words = masks.words.shape[1]
    prefetch(masks.words, block * words + (place_in_block(x, y, z) * words >> 9))


@subroutine
def is_in_reach(masks: Masks, block: int, cell: Key) -> bool:
    """Whether a cell, which lies in `block`, has a surface within the truncation distance."""
    return _level_in(masks, block, cell) < len(masks.distances) - 1


@subroutine
def in_range(point: Vec, cell_size: float) -> bool:
    """False for NaN too."""
    return abs(point[0]) + abs(point[1]) + abs(point[2]) < MAX_CELL_INDEX * cell_size


@subroutine
def cell_of(point: Vec, cell_size: float) -> tuple[int, int, int]:
    scale = 1.0 / cell_size
    return math.floor(point[0] * scale), math.floor(point[1] * scale), math.floor(point[2] * scale)


@subroutine
def cell_or_nowhere(point: Vec, cell_size: float) -> Key:
    return cell_of(point, cell_size) if in_range(point, cell_size) else (NOWHERE, NOWHERE, NOWHERE)


@subroutine
def interpolate(masks: Masks, point: Vec) -> tuple[float, Vec]:
    """The distance, trilinear between cell centres, and its gradient."""
    size = masks.cell_size
    x, y, z = cell_of((point[0] - size / 2, point[1] - size / 2, point[2] - size / 2), size)
    u, v, w = point[0] / size - 0.5 - x, point[1] / size - 0.5 - y, point[2] / size - 0.5 - z
    value = gx = gy = gz = 0.0
    for corner in range(8):
        i, j, k = corner & 1, (corner >> 1) & 1, corner >> 2
        distance = masks.distances[level_at(masks, x + i, y + j, z + k)]
        a, b, c = u if i else 1.0 - u, v if j else 1.0 - v, w if k else 1.0 - w
        value += distance * a * b * c
        gx += distance * (2 * i - 1) * b * c
        gy += distance * (2 * j - 1) * a * c
        gz += distance * (2 * k - 1) * a * b
    return value, (gx / size, gy / size, gz / size)


@subroutine
def descend(masks: Masks, block: int, cell: Key, point: Vec) -> Key:
    """Walk down the masks from a point's cell, which lies in `block`. The walk ends on the nearest surface cell, if
    there is one in reach.
    """
    level, scale = _level_in(masks, block, cell), 1.0 / masks.cell_size
    while 0 < level < len(masks.distances) - 1:
        # A neighbour's rank holds its level, then how far it is from the point, and last which side it is.
        best, (x, y, z) = level << 16, cell
        leans = point[0] * scale - x, point[1] * scale - y, point[2] * scale - z
        for side in range(6):
            other, lean = _beside(cell, side), int(128 * leans[side >> 1]) - 64
            lower = _level_in(masks, block_beside(masks.blocks, block, cell, other), other)
            best = min(best, (lower << 16) + (2**15 - 8 * (2 * (side & 1) - 1) * lean) + side)
        if best >> 16 == level:
            break
        other, level = _beside(cell, best & 7), best >> 16
        block, cell = block_beside(masks.blocks, block, cell, other) if level else block, other
    return cell


@subroutine
def _beside(cell: Key, side: int) -> Key:
    sign, axis = 2 * (side & 1) - 1, side >> 1
    return cell[0] + sign * (axis == 0), cell[1] + sign * (axis == 1), cell[2] + sign * (axis == 2)


@kernel
def _query(masks: Masks, points: np.ndarray, distances: np.ndarray, gradients: np.ndarray) -> None:
    for i in range(len(points)):
        distance, gradient = masks.distances[-1], (0.0, 0.0, 0.0)
        if in_range(row(points, i), masks.cell_size):
            distance, gradient = interpolate(masks, row(points, i))
        distances[i] = distance
        set_row(gradients, i, gradient)


class DistanceField:
    """Euclidean distance to the nearest surface cell, out to `truncation` cells, anywhere in space."""

    def __init__(self, cell_size: float, bits: int = 8, truncation: int = 3, small: bool = False) -> None:
        self.cell_size = float(cell_size)
        self.reach = truncation - 1  # cells that a stamp spreads along an axis
        self.store = BlockStore(BLOCK_CELLS * bits // 64, np.uint64, ALL_ONES, small)
        self._stamp = _stamp(bits, truncation)
        self._distances = level_distances(bits, truncation) * cell_size

    @property
    def masks(self) -> Masks:
        return Masks(self.store.blocks, self.store.payload, self._distances, self.cell_size)

    def stamp(self, cells: np.ndarray) -> None:
        """Make these (N, 3) integer cells surface."""
        cells, done = np.ascontiguousarray(cells, np.int64), 0
        while (done := direct(_stamp_cells)(self.masks, self._stamp, cells, done)) < len(cells):
            self.store.grow()

    def blank_around(self, cells: np.ndarray) -> np.ndarray:
        """AND cannot be undone: blank the blocks that these cells' stamps touched, and return their coordinates.

        The caller then stamps the remaining surface cells within `reach` of those blocks again.
        """
        offsets = np.unique(np.r_[np.arange(-self.reach, self.reach, BLOCK_EDGE), self.reach])
        corners = np.stack(np.meshgrid(offsets, offsets, offsets), -1).reshape(-1, 3)
        touched = unique_rows(((np.asarray(cells, np.int64)[:, None] + corners) >> 3).reshape(-1, 3))
        _blank_blocks(self.masks, touched)
        return touched

    def query(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Distance and gradient at (N, 3) points."""
        points = np.require(points, np.float64, ["C", "W"])
        distances, gradients = np.empty(len(points)), np.empty((len(points), 3))
        _query(self.masks, points, distances, gradients)
        return distances, gradients


def unique_rows(coordinates: np.ndarray) -> np.ndarray:
    """The distinct rows of (N, 3) integers that span less than 2^21 along each axis."""
    if not len(coordinates):
        return coordinates
    keys = (coordinates - coordinates[0]) @ np.array([1, 1 << 21, 1 << 42])
    return coordinates[np.unique(keys, return_index=True)[1]]
