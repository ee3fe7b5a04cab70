"""Sparse space: 8x8x8 blocks of cells behind an open-addressing hash."""

from __future__ import annotations

import mmap
from typing import Any, NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import prefetch, scratch

BLOCK_EDGE = 8
BLOCK_CELLS = BLOCK_EDGE**3
RESERVED_BYTES = 1 << 27  # address space per pool; only what is used costs memory, and growing within it copies nothing
SMALL_BYTES = 3 << 20  # for short-lived maps: such a pool lies on the heap, whose memory the next one gets
PROBE = 2531  # slots from one that is taken to the next that is tried: past the rest of its row of blocks
Key = tuple[int, int, int]  # a cell's coordinates
u64: Any = np.uint64  # an index of this type is spared numba's test for a negative one
SLOT = np.dtype([("x", "i4"), ("y", "i4"), ("z", "i4"), ("block", "i4")])
USED, TOP, SPARE = range(3)  # a pool's counters: items in use, items ever handed out, and items on the free stack


class Blocks(NamedTuple):
    """Block coordinates -> a row of some payload array. Row 0 is never handed out: it stands for every absent block."""

    slots: np.ndarray  # SLOT; a power of two of them, under a quarter in use, so that a look-up seldom tries two
    free: np.ndarray  # rows to hand out again
    counts: np.ndarray


def pool(rows: int, width: int, dtype: Any, small: bool = False) -> np.ndarray:
    """Zeroed rows that start on a cache line. Those of a `small` pool lie on the heap, and only the first is zeroed.

    NumPy would ask for huge pages for a large array. Their first touch stalls a scan, on a virtual machine for 5 ms.
    """
    size = rows * width * np.dtype(dtype).itemsize
    if not small:
        return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), dtype).reshape(rows, width)
    raw = np.empty(size + 64, np.uint8) if size <= SMALL_BYTES else np.frombuffer(bytearray(size + 64), np.uint8)
    start = -raw.ctypes.data % 64
    raw[: start + size // rows] = 0
    return raw[start : start + size].view(dtype).reshape(rows, width)


def free_stack(rows: int, small: bool) -> np.ndarray:
    return pool(rows, 1, np.int32, small)[:, 0]


def doubled(rows: np.ndarray, small: bool) -> np.ndarray:
    """A pool or a free stack, with room for as many rows again."""
    larger = pool(2 * len(rows), rows[0].size, rows.dtype, small).reshape(-1, *rows.shape[1:])
    larger[: len(rows)].view(np.uint8)[:] = rows.view(np.uint8)
    return larger


@subroutine
def take(free: np.ndarray, counts: np.ndarray) -> int:
    """Hand out an unused row of a pool."""
    counts[USED] += 1
    if counts[SPARE] > 0:
        counts[SPARE] -= 1
        return np.int64(free[counts[SPARE]])  # type: ignore[return-value]
    counts[TOP] += 1
    return counts[TOP]


@subroutine
def give_back(free: np.ndarray, counts: np.ndarray, index: int) -> None:
    free[counts[SPARE]] = index
    counts[SPARE] += 1
    counts[USED] -= 1


@subroutine
def wrapping_product(a: int, b: int) -> int:
    """The compiler assumes that a product of signed numbers never overflows."""
    return np.int64(u64(a) * u64(b))  # type: ignore[return-value]


@subroutine
def scatter(x: int, y: int, z: int) -> int:
    """A hash of three integers, whose low bits are good."""
    return wrapping_product(x * 0x2545F491 + y * 0x61C88647 + z * 0x3C6EF35F, 0x5851F42D4C957F2D) >> 36


@subroutine
def _home_of(slots: np.ndarray, x: int, y: int, z: int) -> int:
    """Blocks in a row along x lie in a row here, and share cache lines. The rows are spread evenly, so few meet."""
    return (x + (((y * 0x9E3779B9 + z * 0x6A09E667) & 0xFFFFFFFF) * len(slots) >> 32)) & (len(slots) - 1)


@subroutine
def prefetch_slot(blocks: Blocks, x: int, y: int, z: int) -> None:
    prefetch(blocks.slots, _home_of(blocks.slots, x, y, z))


@subroutine
def _slot_of(slots: np.ndarray, x: int, y: int, z: int) -> int:
    """The slot that holds a block, or the empty one where it belongs."""
    at = _home_of(slots, x, y, z)
    while True:
        slot = slots[u64(at)]
        if ((slot.x == x) & (slot.y == y) & (slot.z == z)) | (slot.block == 0):
            return at
        at = (at + PROBE) & (len(slots) - 1)


@subroutine
def find_block(blocks: Blocks, x: int, y: int, z: int) -> int:
    return np.int64(blocks.slots[u64(_slot_of(blocks.slots, x, y, z))].block)  # type: ignore[return-value]


@subroutine
def is_same_block(a: Key, b: Key) -> bool:
    return ((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2])) >> 3 == 0


@subroutine
def block_beside(blocks: Blocks, block: int, known: Key, cell: Key) -> int:
    """The block of a cell, near a known one that lies in `block`. Mostly that spares the hash."""
    return block if is_same_block(known, cell) else find_block(blocks, cell[0] >> 3, cell[1] >> 3, cell[2] >> 3)


@subroutine
def claim_block(blocks: Blocks, payload: np.ndarray, x: int, y: int, z: int) -> int:
    """Find a block, or add it as a copy of row 0. The caller has checked `has_room`."""
    slot = blocks.slots[u64(_slot_of(blocks.slots, x, y, z))]
    if slot.block == 0:
        block = take(blocks.free, blocks.counts)
        slot.x, slot.y, slot.z, slot.block = x, y, z, block
        blank = payload[0, 0]
        for i in range(payload.shape[1]):
            payload[block, i] = blank
    return np.int64(slot.block)  # type: ignore[return-value]


@subroutine
def has_room(blocks: Blocks, more: int) -> bool:
    return blocks.counts[USED] + more < min(len(blocks.slots) >> 2, len(blocks.free))


@subroutine
def place_in_block(x: int, y: int, z: int) -> int:
    """A cell's index inside its block: x runs fastest."""
    return ((z & 7) << 6) | ((y & 7) << 3) | (x & 7)


@kernel
def _rehash(old: np.ndarray, new: np.ndarray) -> None:
    for i in range(len(old)):
        if old[i].block != 0:
            new[_slot_of(new, np.int64(old[i].x), np.int64(old[i].y), np.int64(old[i].z))] = old[i]  # type: ignore[arg-type]


@kernel
def _list_far(slots: np.ndarray, center: tuple[float, float, float], radius: float, far: np.ndarray) -> int:
    count, (x, y, z) = 0, center
    for i in range(len(slots)):
        slot = slots[i]
        is_far = (slot.x + 0.5 - x) ** 2 + (slot.y + 0.5 - y) ** 2 + (slot.z + 0.5 - z) ** 2 > radius * radius
        far[u64(count), 0] = i
        count += is_far & (slot.block != 0)
    for n in range(count):
        slot = slots[far[n, 0]]
        far[n, 0], far[n, 1], far[n, 2] = slot.x, slot.y, slot.z
    return count


@kernel
def _list_squares(slots: np.ndarray, shift: int, squares: np.ndarray) -> int:
    """Each at least once: a small table of the latest ones holds most repeats back."""
    count, latest = 0, scratch((1024,), np.int64)
    for slot in slots:
        x, y = np.int64(slot.x) >> shift, np.int64(slot.y) >> shift
        at, key = u64((x & 31) << 5 | y & 31), ((x << 31) + y) * 2 + 1
        if (slot.block != 0) & (latest[at] != key):
            squares[count, 0], squares[count, 1], latest[at], count = x, y, key, count + 1
    return count


@kernel
def _drop(blocks: Blocks, coordinates: np.ndarray) -> None:
    """The slots that follow an emptied one are put in anew, as a search for them may have led through it."""
    slots = blocks.slots
    for n in range(len(coordinates)):
        at = _slot_of(slots, coordinates[n, 0], coordinates[n, 1], coordinates[n, 2])
        if slots[at].block != 0:
            give_back(blocks.free, blocks.counts, np.int64(slots[at].block))  # type: ignore[arg-type]
            slots[at].block, at = 0, (at + PROBE) & (len(slots) - 1)
        while slots[at].block != 0:
            x, y, z, block = np.int64(slots[at].x), np.int64(slots[at].y), np.int64(slots[at].z), slots[at].block
            slots[at].block, at = 0, (at + PROBE) & (len(slots) - 1)
            slot = slots[_slot_of(slots, x, y, z)]  # type: ignore[arg-type]
            slot.x, slot.y, slot.z, slot.block = x, y, z, block


class BlockStore:
    """Blocks and their payload. Kernels stop when `has_room` fails; their callers `grow` the store and go on."""

    def __init__(self, width: int, dtype: Any, blank: int = 0, small: bool = False) -> None:
        rows, self._small = (SMALL_BYTES if small else RESERVED_BYTES) // (width * np.dtype(dtype).itemsize), small
        self.payload = pool(rows, width, dtype, small)
        self.payload[0] = blank
        self.blocks = Blocks(np.zeros(8192, SLOT), free_stack(rows, small), np.zeros(3, np.int64))

    def __len__(self) -> int:
        return int(self.blocks.counts[USED])

    def grow(self) -> None:
        slots, free, counts = self.blocks
        if len(slots) >> 2 < len(free):
            self.blocks = Blocks(np.zeros(2 * len(slots), SLOT), free, counts)
            _rehash(slots, self.blocks.slots)
            return
        self.payload, self.blocks = (
            doubled(self.payload, self._small),
            Blocks(slots, doubled(free, self._small), counts),
        )

    def keep_near(self, center: np.ndarray, radius: float) -> None:
        """Drop the blocks whose middle is farther from `center` than `radius`, both in cells."""
        self.drop(self.far_from(center, radius))

    def listing(self) -> tuple[np.ndarray, np.ndarray]:
        """Every block's coordinates, (N, 3), and its payload row."""
        table = self.blocks.slots.view(np.int32).reshape(-1, 4).compress(self.blocks.slots["block"] != 0, axis=0)
        return table[:, :3], table[:, 3]

    def columns(self, shift: int) -> set[tuple[int, int]]:
        """The x and y of the squares, 2^shift blocks wide, that hold any."""
        squares = np.empty((len(self) + 1, 2), np.int64)
        return set(map(tuple, squares[: _list_squares(self.blocks.slots, shift, squares)].tolist()))

    def far_from(self, center: np.ndarray, radius: float) -> np.ndarray:
        """The (N, 3) blocks that `keep_near` would drop."""
        far, (x, y, z) = np.empty((len(self) + 1, 3), np.int64), (center / BLOCK_EDGE).tolist()
        return far[: _list_far(self.blocks.slots, (x, y, z), radius / BLOCK_EDGE, far)]

    def drop(self, blocks: np.ndarray) -> None:
        _drop(self.blocks, blocks)
