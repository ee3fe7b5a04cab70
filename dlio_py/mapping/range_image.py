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
    returns: np.ndarray  # float32 (column, row, OUT or UP): only the rows that have any, and then an empty one
    rows: tuple[int, int]  # the first row with a return, and the one after the last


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
def _project(sensor: Vec, points: np.ndarray, scratch: np.ndarray, pixels: np.ndarray) -> tuple[int, int]:
    """Each point's pixel, and its OUT and UP in the first rows of `scratch`. Returns an image's `rows`."""
    first, last = np.int32(ROWS), np.int32(-1)
    for start in range(0, len(points), BATCH):
        batch, outs, ups, ys = points[start : start + BATCH], scratch[OUT, start:], scratch[UP, start:], scratch[2]
        for n in range(len(batch)):
            outs[n], ys[n], ups[n] = add_scaled(row(batch, n), sensor, -1.0)
        _locate(outs, ys, ups, pixels[start : start + len(batch)])
    for n in range(len(pixels)):
        first, last = min(first, np.int32(pixels[n] & (ROWS - 1))), max(last, np.int32(pixels[n] & (ROWS - 1)))
    return min(int(first), int(last) + 1), int(last) + 1


@kernel
def _keep_nearest(image: RangeImage, located: np.ndarray, pixels: np.ndarray) -> None:
    for n in range(len(pixels)):
        j, i = np.uint64(pixels[n] // ROWS), np.uint64((pixels[n] & (ROWS - 1)) - image.rows[0])
        out, up, known = located[OUT, n], located[UP, n], image.returns[j, i]
        is_nearest = (out > 1e-3) & (out + abs(up) < FARTHEST) & ((known[OUT] == 0) | (out < known[OUT]))
        known[OUT], known[UP] = out if is_nearest else known[OUT], up if is_nearest else known[UP]


@subroutine
def return_at(image: RangeImage, i: int, j: int) -> tuple[float, float]:
    at = min(np.uint64(i - image.rows[0]), np.uint64(image.returns.shape[1] - 1))
    return image.returns[np.uint64(j), at, OUT], image.returns[np.uint64(j), at, UP]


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
    located, pixels = np.empty((3, len(points)), f32), np.empty(len(points), np.uint32)
    first, end = _project(origin, np.require(points, np.float64, ["C", "W"]), located, pixels)
    image = RangeImage(origin, np.zeros((COLUMNS, end - first + 1, 2), f32), (first, end))
    _keep_nearest(image, located, pixels)
    return image
