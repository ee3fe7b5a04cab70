"""Observed space: one bit for each voxel that the sensor has looked through.

A column of 64 voxels is one word, and 8 x 8 columns are a slab. Each column of an image is first drawn into such words,
one for each distance from the sensor. Marking a column of voxels then takes a look-up, a shift and an OR.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import Blocks, BlockStore, claim_block, find_block, has_room
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.vectors import f32
from dlio_py.mapping.range_image import COLUMNS, ROWS, RangeImage, azimuth_of, list_returns, return_at

# Bit b of columns[8 * v + u] is the voxel (8 x + u, 8 y + v, 64 z + b - SUNK).
SLAB = np.dtype([("x", "<i4"), ("y", "<i4"), ("z", "<i4"), ("columns", "<u8", (64,))])
SUNK = 16  # voxels; one slab then holds the ground below the origin too
REACH, HEIGHT = 240, 32  # voxels from the sensor, outward and up or down, that are marked; 2 HEIGHT fill a word
ROW_GAP, COLUMN_GAP = 8, 4  # pixels; the space between two rays that are closer is taken as seen
LEVEL = 0.15  # two returns on a gentler slope lie on the ground or a ceiling, and the space along it is seen
SECTOR = 16  # columns that share one bound on their reach, by which whole slabs are skipped
INSIDE, OUTLINE = range(2)
ONE = np.uint64(1)


class Volume(NamedTuple):
    """One tile's slabs as an array."""

    layers: np.ndarray  # the z of each layer of slabs, in order
    words: np.ndarray  # (layer, y, x)

    def at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Which voxels are observed; x and y count from the tile's corner."""
        if not len(self.layers):
            return np.zeros(len(x), bool)
        layer = np.searchsorted(self.layers[:-1], (z + SUNK) >> 6)
        bits = self.words[layer, y, x] >> ((z + SUNK) & 63).astype(np.uint64) & ONE
        return (bits != 0) & (self.layers[layer] == (z + SUNK) >> 6)

    def eroded(self) -> Volume:
        """The voxels that are observed together with their four level neighbours in the tile."""
        padded = (
            np.pad(self.words, ((0, 0), (1, 1), (1, 1)), "edge") if len(self.layers) else np.empty((0, 66, 66), "u8")
        )
        sides = padded[:, :-2, 1:-1] & padded[:, 2:, 1:-1] & padded[:, 1:-1, :-2] & padded[:, 1:-1, 2:]
        return Volume(self.layers, self.words & sides)


@subroutine
def is_seen(volume: Volume, x: int, y: int, z: int) -> bool:
    """`Volume.at`, for one voxel."""
    for layer in range(len(volume.layers)):
        if volume.layers[layer] == (z + SUNK) >> 6:
            return volume.words[layer, y, x] >> np.uint64((z + SUNK) & 63) & ONE != 0
    return False


@subroutine
def _draw_edge(pen: np.ndarray, level: float, slope: float, start: float, end: float) -> None:
    """Flips all voxels below a line. Once a shape's edges are drawn, the flips that remain are its inside."""
    for step in range(int(min(start, end) + 0.5), min(int(max(start, end) + 0.5), REACH)):
        height = level + slope * step
        bit = ONE << np.uint64(np.int64(height) & 63) if 0 <= height < 64 else np.uint64(0)
        pen[INSIDE, np.uint64(step)] ^= bit - ONE if height >= 0 else bit
        pen[OUTLINE, np.uint64(step)] |= bit


@subroutine
def _return_between(image: RangeImage, i: int, j: int) -> tuple[float, float]:
    """For an empty pixel: the return beside it, cut to the range of the next on its other side. Zero without both."""
    side = 1 if return_at(image, i, (j - 1) & (COLUMNS - 1))[0] > 0 else -1
    out, up = return_at(image, i, (j - side) & (COLUMNS - 1))
    for n in range(3 * (COLUMN_GAP - 1) if out > 0 else 0):  # in its own row, the one above, and the one below
        other = return_at(image, (i + (n + 1) % 3 - 1) & (ROWS - 1), (j + side * (1 + n // 3)) & (COLUMNS - 1))[0]
        if other > 0:
            return (out, up) if out <= other else (other, up * other / out)
    return f32(0), f32(0)  # type: ignore[return-value]


@subroutine
def _list_rays(image: RangeImage, j: int, rows: np.ndarray, rays: np.ndarray) -> int:
    """Writes and counts a column's returns as (row, out, up). Its gaps are filled from the columns on both sides.

    The least tilt or motion deals the beams of one firing out to two columns, and a wedge needs both of its sides.
    """
    own, found, start = list_returns(image, j, rows), 0, image.rows[0]
    for n in range(own + 1 if own else 0):
        end = rows[n] if n < own else image.rows[1]
        if n == 0 or n == own or end - start >= ROW_GAP:
            for i in range(start, end):
                rays[found, 0], (rays[found, 1], rays[found, 2]) = i, _return_between(image, i, j)
                found += rays[found, 1] > 0
        if n < own:
            rays[found, 0], (rays[found, 1], rays[found, 2]) = end, return_at(image, end, j)
            found, start = found + 1, end + 1
    return found


@subroutine
def _draw_column(rays: np.ndarray, count: int, scale: float, level: float, pen: np.ndarray) -> int:
    """Draws the wedges between neighbouring rays, and returns how far they reach. Lengths are in voxels."""
    below = farthest = 0.0  # how far the space under the current ray is seen
    for n in range(count):
        out, up, above, next_below = rays[n, 1] * scale, rays[n, 2] * scale, 0.0, 0.0
        if n + 1 < count and rays[n + 1, 0] - rays[n, 0] <= ROW_GAP:
            next_out, next_up = rays[n + 1, 1], rays[n + 1, 2]
            run, rise = next_out * scale - out, next_up * scale - up
            above = next_below = min(out, out + run)
            if abs(rise) < LEVEL * abs(run) and up * run < 0 and up * next_up > 0:
                above, next_below = out, out + run
                _draw_edge(pen, level + up - out * rise / run, rise / run, above, next_below)
        _draw_edge(pen, level, up / out, below, above)
        below, farthest = next_below, max(farthest, above, next_below)
    return min(int(farthest + 0.5), REACH)


@kernel
def _draw(
    image: RangeImage,
    scale: float,
    level: float,
    rows: np.ndarray,
    pen: np.ndarray,
    fan: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """`fan[j, r]`, for r < lengths[j], gets the voxels seen in column j at r voxels out. The sensor is at `level`."""
    rays = scratch((ROWS, 3), np.float32)
    for j in range(COLUMNS):
        lengths[j] = _draw_column(rays, _list_rays(image, j, rows, rays), scale, level, pen)
        for step in range(lengths[j]):
            fan[j, step] = pen[INSIDE, step] | pen[OUTLINE, step]
            pen[INSIDE, step] = pen[OUTLINE, step] = 0


@kernel
def _pair(fan: np.ndarray, lengths: np.ndarray, wedges: np.ndarray, reaches: np.ndarray, sectors: np.ndarray) -> None:
    """The wedge between columns j - 1 and j is what the nearest drawn column on each side has seen."""
    for j in range(COLUMNS):
        left, right = j - 1, j
        while right - left < COLUMN_GAP and lengths[left & (COLUMNS - 1)] == 0:
            left -= 1
        while right - left < COLUMN_GAP and lengths[right & (COLUMNS - 1)] == 0:
            right += 1
        left, right = left & (COLUMNS - 1), right & (COLUMNS - 1)
        reaches[j], wedge = min(lengths[left], lengths[right]), wedges[j * REACH :]
        for step in range(reaches[j]):
            wedge[step] = fan[left, step] & fan[right, step]
        for sector in range(j // SECTOR - 1, j // SECTOR + 2):
            sectors[sector % len(sectors)] = max(sectors[sector % len(sectors)], reaches[j])


@subroutine
def _find_spots(x0: float, y0: float, reaches: np.ndarray, spots: np.ndarray) -> None:
    """Where in the wedges each column of a slab lies. Beyond a wedge's reach, that is the last word, which is empty."""
    for n in range(64):
        u, v = x0 + f32(np.int32(n & 7)), y0 + f32(np.int32(n >> 3))
        spots[n] = np.int32(azimuth_of(u, v) + f32(0.5)) & (COLUMNS - 1)  # type: ignore[arg-type]
        spots[64 + n] = np.int32(np.sqrt(u * u + v * v) + f32(0.5))
    for n in range(64):
        spots[n] = spots[n] * REACH + spots[64 + n] if spots[64 + n] < reaches[spots[n]] else COLUMNS * REACH


@kernel
def _mark(
    blocks: Blocks,
    words: np.ndarray,
    sensor: tuple[float, float],
    bottom: int,
    wedges: np.ndarray,
    reaches: np.ndarray,
    sectors: np.ndarray,
    spots: np.ndarray,
    seen: np.ndarray,
) -> bool:
    """Bit 0 of a wedge's words is `bottom` voxels up. False if the store became full; marking again does no harm."""
    shift = np.uint64(bottom & 63)
    for y in range(math.floor(sensor[1] - REACH) >> 3, (math.floor(sensor[1] + REACH) >> 3) + 1):
        for x in range(math.floor(sensor[0] - REACH) >> 3, (math.floor(sensor[0] + REACH) >> 3) + 1):
            x0, y0 = f32(8 * x + 0.5 - sensor[0]), f32(8 * y + 0.5 - sensor[1])
            sector = (int(azimuth_of(x0 + f32(3.5), y0 + f32(3.5))) & (COLUMNS - 1)) // SECTOR  # type: ignore[arg-type]
            if (x0 + 3.5) ** 2 + (y0 + 3.5) ** 2 > max(sectors[sector] + 6, 32) ** 2:
                continue
            if not has_room(blocks, 2):
                return False
            _find_spots(x0, y0, reaches, spots)  # type: ignore[arg-type]
            heights = np.uint64(0)
            for n in range(64):
                seen[n] = wedges[spots[n]]
                heights |= seen[n]
            if heights << shift:
                slab = words[claim_block(blocks, words, x, y, bottom >> 6)]
                for n in range(64):
                    slab[n] |= seen[n] << shift
            if heights >> ONE >> (np.uint64(63) - shift):
                slab = words[claim_block(blocks, words, x, y, (bottom >> 6) + 1)]
                for n in range(64):
                    slab[n] |= seen[n] >> ONE >> (np.uint64(63) - shift)
    return True


@kernel
def _find_rows(blocks: Blocks, places: np.ndarray, rows: np.ndarray) -> None:
    for n in range(len(rows)):
        rows[n] = find_block(blocks, places[n, 0], places[n, 1], places[n, 2])


class ObservedSpace:
    """Marks the voxels that range images see through, within the working window."""

    def __init__(self, voxel_size: float) -> None:
        self.voxel_size = voxel_size
        self.store = BlockStore(64, np.uint64)
        self._fan, self._pen = np.zeros((COLUMNS, REACH), np.uint64), np.zeros((2, REACH), np.uint64)
        self._wedges = np.zeros(COLUMNS * REACH + 1, np.uint64)

    def add(self, image: RangeImage) -> None:
        x, y, z = (value / self.voxel_size for value in image.sensor)
        bottom, (lengths, reaches) = math.floor(z) + SUNK - HEIGHT, np.empty((2, COLUMNS), np.uint32)
        rows, sectors = np.empty(ROWS + 1, np.int64), np.zeros(COLUMNS // SECTOR, np.int64)
        _draw(image, 1 / self.voxel_size, z + SUNK - bottom, rows, self._pen, self._fan, lengths)
        _pair(self._fan, lengths, self._wedges, reaches, sectors)
        view = (x, y), bottom, self._wedges, reaches, sectors, np.empty(128, np.uint32), np.empty(64, np.uint64)
        while not _mark(self.store.blocks, self.store.payload, *view):
            self.store.grow()

    def slabs(self, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """SLAB records of some of `store.listing()`."""
        slabs = np.empty(len(rows), SLAB)
        (slabs["x"], slabs["y"], slabs["z"]), slabs["columns"] = places.T, self.store.payload[rows]
        return slabs

    def keep_near(self, center: np.ndarray, radius: float) -> np.ndarray:
        """Forgets the slabs farther than `radius`, and returns them."""
        middle = np.array([center[0], center[1], (center[2] + SUNK * self.voxel_size) / 8]) / self.voxel_size
        far = self.store.far_from(middle, max(radius / self.voxel_size, REACH + 16))
        rows = np.empty(len(far), np.int64)
        _find_rows(self.store.blocks, far, rows)
        leaving = self.slabs(far, rows)
        self.store.drop(far)
        return leaving


def merged(slabs: np.ndarray) -> np.ndarray:
    """One tile's slabs in order, with those at the same place united."""
    if not len(slabs):
        return slabs
    keys = _keys(slabs["x"], slabs["y"], slabs["z"])
    order = np.argsort(keys)
    starts = np.flatnonzero(np.r_[True, np.diff(keys[order]) != 0])
    result = slabs.take(order[starts])
    if len(starts) < len(slabs):
        result["columns"] = np.bitwise_or.reduceat(slabs["columns"][order], starts)
    return result


def words_at(slabs: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Bit b tells if the voxel (x, y, z + b) is observed. The voxels are in the tile whose slabs are given."""
    words = np.zeros(len(x), np.uint64)
    if not len(slabs):
        return words
    keys = _keys(slabs["x"], slabs["y"], slabs["z"])
    order, bit = np.argsort(keys), ((z + SUNK) & 63).astype(np.uint64)
    for above in range(2):
        wanted = _keys(x >> 3, y >> 3, ((z + SUNK) >> 6) + above)
        at = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        found = slabs["columns"][at, 8 * (y & 7) + (x & 7)] * (keys[at] == wanted)
        words |= found << ONE << (np.uint64(63) - bit) if above else found >> bit
    return words


def volume_of(slabs: np.ndarray) -> Volume:
    layers, layer = np.unique(slabs["z"], return_inverse=True)
    words = np.zeros((len(layers), 8, 8, 8, 8), np.uint64)
    words[layer, slabs["y"] & 7, :, slabs["x"] & 7] = slabs["columns"].reshape(-1, 8, 8)
    return Volume(layers.astype(np.int64), words.reshape(-1, 64, 64))


def _keys(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return (z.astype(np.int64) << 6) | ((y & 7) << 3) | (x & 7)
