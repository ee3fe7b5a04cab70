"""What one sweep saw, as an upright panorama that holds the nearest return in each direction."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, f32, rough_octants, row

COLUMNS, ROWS = 512, 256  # of azimuth and of elevation
PIXEL = 2 * math.pi / COLUMNS  # rad
FARTHEST = 1e4  # m; beyond any LiDAR's range
OUT, UP = range(2)  # a return's horizontal distance from the sensor (0 if there is none), and its height above it
BATCH = 1024  # points or cells whose scratch arrays fit the L1 cache


class RangeImage(NamedTuple):
    sensor: Vec
    returns: np.ndarray  # float32 (column, row, OUT or UP)
    rows: np.ndarray  # the first row with a return, and the one after the last


@subroutine
def _corner_angle(along: float, across: float) -> float:
    """atan2 of two positive numbers, in pixels. It is off by up to 0.65 degrees, but the same for every point."""
    return f32(COLUMNS / 8) * rough_octants(along, across)  # type: ignore[return-value]


@subroutine
def azimuth_of(x: float, y: float) -> float:
    """In pixels, from 0 to COLUMNS. With float32 arguments, loops over it use vector instructions."""
    return f32(COLUMNS / 2) + np.copysign(f32(COLUMNS / 4) - np.copysign(_corner_angle(abs(y), abs(x)), x), y)


@subroutine
def pixel_of(x: float, y: float, out: float, up: float) -> tuple[int, int]:
    elevation = f32(ROWS / 2) + np.copysign(_corner_angle(out, abs(up)), up)
    return np.int32(elevation) & (ROWS - 1), np.int32(azimuth_of(x, y)) & (COLUMNS - 1)  # type: ignore[return-value]


@subroutine
def _locate(xs: np.ndarray, ys: np.ndarray, ups: np.ndarray, pixels: np.ndarray) -> None:
    """Fills `pixels`, and turns `xs` into horizontal distances."""
    for n in range(len(pixels)):
        out = np.sqrt(xs[n] * xs[n] + ys[n] * ys[n])
        i, j = pixel_of(xs[n], ys[n], out, ups[n])
        xs[n], pixels[n] = out, j * ROWS + i


@kernel
def _project(image: RangeImage, points: np.ndarray, scratch: np.ndarray, pixels: np.ndarray) -> None:
    outs, ys, ups, first, last = scratch[0], scratch[1], scratch[2], ROWS, -1
    for start in range(0, len(points), BATCH):
        batch = points[start : start + BATCH]
        for n in range(len(batch)):
            outs[n], ys[n], ups[n] = add_scaled(row(batch, n), image.sensor, -1.0)
        _locate(outs, ys, ups, pixels[: len(batch)])
        for n in range(len(batch)):
            j, i = np.uint64(pixels[n] // ROWS), np.uint64(pixels[n] & (ROWS - 1))
            known = image.returns[j, i, OUT]
            if (outs[n] > 1e-3) & (outs[n] + abs(ups[n]) < FARTHEST) & ((known == 0) | (outs[n] < known)):
                image.returns[j, i, OUT], image.returns[j, i, UP] = outs[n], ups[n]
            first, last = min(first, np.int64(i)), max(last, np.int64(i))  # type: ignore[assignment]
    image.rows[0], image.rows[1] = first, last + 1


@subroutine
def return_at(image: RangeImage, i: int, j: int) -> tuple[float, float]:
    return image.returns[np.uint64(j), np.uint64(i), OUT], image.returns[np.uint64(j), np.uint64(i), UP]


@subroutine
def list_returns(image: RangeImage, j: int, rows: np.ndarray) -> int:
    """The rows of a column that have a return, from the lowest."""
    found = 0
    for i in range(image.rows[0], image.rows[1]):
        rows[np.uint64(found)] = i
        found += return_at(image, i, j)[0] > 0
    return found


def range_image_of(points: np.ndarray, sensor: np.ndarray) -> RangeImage:
    """`points` are rows that begin with x, y and z."""
    origin = float(sensor[0]), float(sensor[1]), float(sensor[2])
    image = RangeImage(origin, np.zeros((COLUMNS, ROWS, 2), f32), np.zeros(2, np.int64))
    rows = np.require(points, np.float64, ["C", "W"])
    _project(image, rows, np.empty((3, BATCH), f32), np.empty(BATCH, np.uint32))
    return image
