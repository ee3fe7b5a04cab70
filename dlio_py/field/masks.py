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
    claim_block,
    find_block,
    has_room,
    is_same_block,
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
POINT, BLOCK, AT_FACE, BEYOND = range(4)  # what `descend` keeps of a walker; the last is a block for each axis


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
def is_in_reach(masks: Masks, block: int, cell: Key, reach: float) -> bool:
    """Whether a cell, which lies in `block`, has a surface within so many metres, and within the truncation."""
    return masks.distances[u64(_level_in(masks, block, cell))] < min(reach, masks.distances[-1])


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
def descend(masks: Masks, points: np.ndarray, cells: np.ndarray, walkers: np.ndarray, room: np.ndarray) -> None:
    """Walk down the masks from some points' `cells`, which are rewritten. A walk ends on the nearest surface cell.

    `walkers` are rows of a point and its cell's block. All take each step together, so that their cache misses overlap.
    `room` is (N + 1, BEYOND + 3).
    """
    count = len(walkers)
    for m in range(count):
        room[m, POINT], room[m, BLOCK] = walkers[m, 0], walkers[m, 1]
    while count:
        _find_blocks_beyond(masks, cells, room, count)
        count, before = 0, count
        for m in range(before):
            n = room[m, POINT]
            cell, block, goes_on = _step_down(masks, _key_in(cells, n), row(points, u64(n)), room[m])
            cells[u64(n), 0], cells[u64(n), 1], cells[u64(n), 2] = cell
            room[u64(count), POINT], room[u64(count), BLOCK], count = n, block, count + goes_on


@subroutine
def _key_in(cells: np.ndarray, n: int) -> Key:
    return cells[u64(n), 0], cells[u64(n), 1], cells[u64(n), 2]


@subroutine
def _find_blocks_beyond(masks: Masks, cells: np.ndarray, room: np.ndarray, count: int) -> None:
    """For each axis along which a walker stands at its block's face: the block beyond. Its neighbours are fetched."""
    for m in range(count):
        x, y, z = _key_in(cells, room[m, POINT])
        prefetch_mask(masks, room[m, BLOCK], x, y, z - 1)
        prefetch_mask(masks, room[m, BLOCK], x, y, z + 1)
    for axis in range(3):
        faces = 0
        for m in range(count):
            room[u64(faces), AT_FACE] = m
            faces += (cells[u64(room[m, POINT]), axis] + 1) & 7 < 2
        for face in range(faces):
            walker = room[u64(room[face, AT_FACE])]
            x, y, z = _beside(_key_in(cells, walker[POINT]), 2 * axis + (cells[u64(walker[POINT]), axis] & 1))
            walker[BEYOND + axis] = find_block(masks.blocks, x >> 3, y >> 3, z >> 3)
            prefetch_mask(masks, walker[BEYOND + axis], x, y, z)


@subroutine
def _step_down(masks: Masks, cell: Key, point: Vec, walker: np.ndarray) -> tuple[Key, int, bool]:
    """The lowest of a cell and its six neighbours, the block of that, and whether the walk goes on from there."""
    level, scale = _level_in(masks, walker[BLOCK], cell), 1.0 / masks.cell_size
    best = level << 16  # a neighbour's rank holds its level, then how far it is from the point, and last its side
    for side in range(6):
        other, lean = _beside(cell, side), int(128 * (point[side >> 1] * scale - cell[side >> 1])) - 64
        lower = _level_in(masks, _block_of(walker, cell, other, side), other)
        best = min(best, (lower << 16) + (2**15 - 8 * (2 * (side & 1) - 1) * lean) + side)
    other, moves = _beside(cell, best & 7), best >> 16 < level
    return other if moves else cell, _block_of(walker, cell, other, best & 7), moves & (best >> 16 > 0)


@subroutine
def _block_of(walker: np.ndarray, cell: Key, other: Key, side: int) -> int:
    return walker[u64(BLOCK + (not is_same_block(cell, other)) * (BEYOND - BLOCK + (side >> 1)))]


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

    @functools.cached_property
    def masks(self) -> Masks:
        """For kernels. It is made anew when the store has grown."""
        return Masks(self.store.blocks, self.store.payload, self._distances, self.cell_size)

    def stamp(self, cells: np.ndarray) -> None:
        """Make these (N, 3) integer cells surface."""
        cells, done = np.ascontiguousarray(cells, np.int64), 0
        while (done := direct(_stamp_cells)(self.masks, self._stamp, cells, done)) < len(cells):
            self.store.grow()
            del self.masks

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
