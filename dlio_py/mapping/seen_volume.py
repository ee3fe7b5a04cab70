"""The coarse test before carving: which cells lie between a sweep's lowest and highest rays."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import f32
from dlio_py.mapping.range_image import (
    BATCH,
    COLUMNS,
    ROWS,
    RangeImage,
    azimuth_of,
    list_returns,
    return_at,
)

BEYOND = 0.7  # m that a ray must go on behind a cell to have seen through it
UNDER_SKY = 0.6  # m above a column's highest ray that still count as seen
ABOVE_GROUND = 0.2  # m; lower cells may be the ground itself
RING, RINGS = 2.0, 64  # the width in m, and the number, of the rings round the sensor
LOW, HIGH = range(2)
BORN = 3  # the row of `places`, after the cell's coordinates, that holds the number of looks before it was made
OVERHEAD = 1.0  # m above the sensor; what hangs higher is more often a leaf than something that moves
TURNS = 3  # looks among which the cells overhead are shared out, and the far ones that have outlasted YOUNG looks
YOUNG = 2  # most traces go within so many looks
NEAR = 40.0  # m; farther off, rays are too sparse to see through much


@subroutine
def _bound(image: RangeImage, j: int, rows: np.ndarray, side: int, bounds: np.ndarray) -> float:
    """Fills in how low, or how high, a column's view goes in each ring. Returns how far it reaches."""
    ring, far_out, far_up = 0, 0.0, 0.0
    for n in range(len(rows)):
        out, up = return_at(image, rows[n if side == LOW else len(rows) - 1 - n], j)
        if out <= far_out:
            continue
        slope = (up - far_up) / (out - far_out)
        margin = UNDER_SKY if side == HIGH else 0.0
        if far_out > 0 and (up > 0) == (side == HIGH):  # along a ceiling or the ground
            margin = -ABOVE_GROUND if side == HIGH else ABOVE_GROUND
        while ring < RINGS and (ring + 0.5) * RING < out:
            bounds[j, ring, side] = far_up + slope * ((ring + 0.5) * RING - far_out) + margin
            ring += 1
        far_out, far_up = out, up
    if ring < RINGS:
        bounds[j, ring, side] = far_up * (ring + 0.5) * RING / max(far_out, 1e-3)
    return far_out


@kernel
def _fill_bounds(image: RangeImage, rows: np.ndarray, bounds: np.ndarray, reach: np.ndarray) -> None:
    for j in range(COLUMNS):
        found = list_returns(image, j, rows)
        for side in range(2):
            reach[j] = min(_bound(image, j, rows[:found], side, bounds) - BEYOND, RING * RINGS - 1)


class _Sieve(NamedTuple):
    """Scratch arrays for one batch of cells."""

    columns: np.ndarray
    outs: np.ndarray
    ups: np.ndarray
    is_due: np.ndarray
    due: np.ndarray


@subroutine
def _locate_cells(places: np.ndarray, start: int, end: int, frame: np.ndarray, home: np.ndarray, sieve: _Sieve) -> None:
    """Differences are taken modulo 2^16, far more cells than a window is wide, so that places fit 16 bits."""
    xs, ys, zs, births = places[0, start:end], places[1, start:end], places[2, start:end], places[BORN, start:end]
    (i, j, k, look), (x0, y0, z0, size) = (home[0], home[1], home[2], home[3]), (frame[0], frame[1], frame[2], frame[3])
    for n in range(len(xs)):
        x, y = f32(np.int16(xs[n] - i)) * size + x0, f32(np.int16(ys[n] - j)) * size + y0
        out, up = np.sqrt(x * x + y * y), f32(np.int16(zs[n] - k)) * size + z0
        sieve.columns[n], sieve.outs[n], sieve.ups[n] = np.int32(azimuth_of(x, y)) & (COLUMNS - 1), out, up
        sieve.is_due[n] = (up < f32(OVERHEAD)) & ((out < f32(NEAR)) | (np.uint16(look - births[n]) < YOUNG))


@kernel
def _select_candidates(
    places: np.ndarray,
    count: int,
    frame: np.ndarray,
    home: np.ndarray,
    turn: int,
    bounds: np.ndarray,
    reach: np.ndarray,
    sieve: _Sieve,
    candidates: np.ndarray,
) -> int:
    """`home` is the sensor's cell and this look's number; `frame` the way to that cell's centre, and its size."""
    found = 0
    for start in range(0, count, BATCH):
        size, due, has_turn = min(BATCH, count - start), 0, start // BATCH % TURNS == turn
        _locate_cells(places, start, start + size, frame, home, sieve)
        for n in range(size):
            sieve.due[np.uint64(due)] = n
            due += has_turn | sieve.is_due[n]
        for m in range(due):
            n = sieve.due[m]
            column, out, up = sieve.columns[n], sieve.outs[n], sieve.ups[n]
            ring = np.uint32(np.int32(out * f32(1 / RING)) & (RINGS - 1))
            candidates[np.uint64(found)] = start + n
            found += (out < reach[column]) & (up > bounds[column, ring, LOW]) & (up < bounds[column, ring, HIGH])
    return found


class SeenVolume:
    """Picks the cells between the lowest and highest height that a range image saw through, by column and ring."""

    def __init__(self, image: RangeImage, index: int, cell_size: float) -> None:
        self.image, self.index = image, index  # of its step
        self._bounds, self._reach = np.empty((COLUMNS, RINGS, 2), f32), np.empty(COLUMNS, f32)
        _fill_bounds(image, np.empty(ROWS + 1, np.int64), self._bounds, self._reach)
        self._home = [math.floor(value / cell_size) for value in image.sensor]
        way = [(cell + 0.5) * cell_size - value for cell, value in zip(self._home, image.sensor, strict=True)]
        self._frame = np.array([*way, cell_size], f32)

    def candidates(self, places: np.ndarray, count: int, look: int, turn: int = -1) -> np.ndarray:
        """Which of the first `count` cells lie within it, and are due or have their `turn`."""
        home, candidates = np.array([*self._home, look]).astype(np.int16), np.empty(count + 1, np.int32)
        sieve = _Sieve(*(np.empty(BATCH + 1, kind) for kind in (np.uint32, f32, f32, np.bool_, np.uint32)))
        view = self._frame, home, turn, self._bounds, self._reach
        return candidates[: _select_candidates(places, count, *view, sieve, candidates)]
