"""Decode a PointCloud2 from the message's own description of its layout."""

from __future__ import annotations

import functools
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.sensors.headers import SECOND, stamp_of

MAX_POINTS = 5_000_000  # per message; the densest LiDARs give a tenth of it
MAX_COORDINATE = 10_000.0  # m from the sensor; anything farther is a miss

_FORMATS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
TIME_FIELDS = (
    *("t", "time", "timestamp", "time_stamp", "offset_time", "time_offset", "timestamps", "times", "stamp"),
    *("point_time", "point_time_offset", "relative_time", "rel_time", "ts", "gps_time"),
)
_TIME_PAIRS = (("time_sec", "time_nsec"), ("timestamp_s", "timestamp_ns"), ("sec", "nsec"), ("sec", "nanosec"))
_INTENSITY_FIELDS = ("reflectivity", "intensity")  # the first is calibrated for range, where a driver gives both
_MAX_INTENSITY = 1e10  # beyond any 32-bit count; sums of squares stay finite
_PACKED = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("time", "<f8"), ("intensity", "<f4")])


class DecodedCloud(NamedTuple):
    """A decoded message. Its times are as the driver wrote them: unit and origin are still unknown."""

    stamp_ns: int
    points: np.ndarray  # (N, 3) float32, without misses
    times: np.ndarray | None  # those of the N points, then those of the misses
    time_field: str
    intensity: np.ndarray | None = None  # (N,) float32


class _Field(NamedTuple):
    offset: int
    dtype: np.dtype


class _Grid(NamedTuple):
    """Where the records lie in the data."""

    rows: int
    columns: int
    row_step: int
    point_step: int


def sound_intensity(values: np.ndarray) -> np.ndarray | None:
    """As float32, with the median in place of what is not a number or absurd. None if no value is sound."""
    with np.errstate(all="ignore"):
        values = np.ascontiguousarray(values, np.float32)
    if len(values) and values.min() > -_MAX_INTENSITY and values.max() < _MAX_INTENSITY:
        return values
    sound = np.abs(values) < _MAX_INTENSITY
    return np.where(sound, values, np.median(values[sound])) if sound.any() else None


def spread_indices(count: int, most: int = 400) -> np.ndarray:
    """Indices all over `range(count)`, in golden-ratio steps, which cannot lock onto a cloud's rows or columns."""
    return np.arange(count) if count <= most else (_golden_steps(most) * count).astype(np.intp)


@functools.lru_cache
def _golden_steps(count: int) -> np.ndarray:
    return np.arange(count) * 0.6180339887 % 1


def warm_up() -> None:
    """Compile or load the kernel, so that the first message does not wait for it."""
    _gather_packed(np.zeros(1, _PACKED))


def decode(message: Any) -> DecodedCloud:
    """Raises DlioError, naming the flaw, if the message is malformed."""
    rows, columns, step = int(message.height), int(message.width), int(message.point_step)
    if not 0 <= rows * columns <= MAX_POINTS:
        raise DlioError(f"it declares {rows * columns:,} points, and the limit is {MAX_POINTS:,} per scan")
    if rows * columns == 0:
        return DecodedCloud(stamp_of(message), np.empty((0, 3), np.float32), None, "")
    data = np.frombuffer(bytes(message.data) if isinstance(message.data, list) else message.data, np.uint8)
    grid = _Grid(rows, columns, _row_step(message, len(data)), step)
    declared = {field.name.lower(): field for field in reversed(message.fields)}
    if not {"x", "y", "z"} <= declared.keys():
        raise DlioError(f"it has no x, y and z fields, only: {', '.join(sorted(declared)[:20]) or 'none'}")
    time_names = _time_names(declared)
    xyz = [_field(message, declared[name]) for name in "xyz"]
    time = [_field(message, declared[name]) for name in time_names]
    if any(field.dtype.kind != "f" for field in xyz):
        raise DlioError("its x, y and z are integers of unknown scale, not floating-point metres")
    shade = _intensity_field(message, declared)
    if _is_plain(xyz, time, shade):
        points, times, values = _gather(data, grid, xyz, time[0] if time else xyz[0], shade or xyz[0])
    else:
        points, times, values = _gather_packed(_repack(data, grid, xyz, time, shade))
    intensity = sound_intensity(values) if shade else None
    return DecodedCloud(stamp_of(message), points, times if time else None, "+".join(time_names), intensity)


def _row_step(message: Any, size: int) -> int:
    rows, row_size, declared = int(message.height), int(message.width) * int(message.point_step), int(message.row_step)
    if row_size <= 0 or size < rows * row_size:
        shape = f"{rows} x {message.width} points of {message.point_step} bytes"
        raise DlioError(f"its {size:,} bytes of data do not hold the {shape} that it declares")
    if rows == 1 or declared <= row_size or size == rows * row_size:
        return row_size  # publishers often leave `row_step` unset or stale
    if size < (rows - 1) * declared + row_size:
        raise DlioError(f"its {size:,} bytes of data do not hold {rows} rows of {declared:,} bytes")
    return declared


def _time_names(declared: dict[str, Any]) -> tuple[str, ...]:
    options = [*_TIME_PAIRS, *((name,) for name in TIME_FIELDS)]
    return next((names for names in options if all(name in declared for name in names)), ())


def _field(message: Any, field: Any) -> _Field:
    if field.datatype not in _FORMATS:
        raise DlioError(f"its field '{field.name}' has the unknown datatype {field.datatype}")
    # Before PointField had 64-bit integers, they were sent as two 32-bit halves, or as eight bytes.
    wide = (_FORMATS[field.datatype], field.count) in (("u4", 2), ("u1", 8))
    dtype = np.dtype((">" if message.is_bigendian else "<") + ("u8" if wide else _FORMATS[field.datatype]))
    if not 0 <= field.offset <= message.point_step - dtype.itemsize:
        raise DlioError(f"its field '{field.name}' lies outside the {message.point_step} bytes of a point")
    return _Field(int(field.offset), dtype)


def _intensity_field(message: Any, declared: dict[str, Any]) -> _Field | None:
    for name in _INTENSITY_FIELDS:
        with suppress(KeyError, DlioError):  # the points are of use without it
            return _field(message, declared[name])
    return None


def _is_plain(xyz: list[_Field], time: list[_Field], shade: _Field | None) -> bool:
    """Whether the kernel can read the records as they are."""
    fits = [field.dtype.itemsize for field in time] in ([], [4], [8]) and (shade is None or shade.dtype.itemsize <= 4)
    return fits and all(field.dtype == "<f4" for field in xyz)


def _repack(data: np.ndarray, grid: _Grid, xyz: list[_Field], time: list[_Field], shade: _Field | None) -> np.ndarray:
    def column(field: _Field) -> np.ndarray:
        return np.ndarray(grid[:2], field.dtype, data.data, field.offset, grid[2:])

    packed = np.zeros(grid[:2], _PACKED)
    with np.errstate(all="ignore"):  # what overflows is a miss or a stray
        for name, field in zip("xyz", xyz, strict=True):
            packed[name] = column(field)
        if time:
            packed["time"] = column(time[0])
        if len(time) == 2:
            packed["time"] += column(time[1]) / SECOND
        if shade:
            packed["intensity"] = column(shade)
    return packed.ravel()


def _gather_packed(packed: np.ndarray) -> tuple[np.ndarray, ...]:
    *xyz, time, shade = (_Field(offset, dtype) for dtype, offset, *_ in (_PACKED.fields or {}).values())
    return _gather(packed.view(np.uint8), _Grid(1, len(packed), 0, _PACKED.itemsize), xyz, time, shade)


def _gather(data: np.ndarray, grid: _Grid, xyz: list[_Field], time: _Field, shade: _Field) -> tuple[np.ndarray, ...]:
    """The hits, all times, and the hits' intensities."""
    count = grid.rows * grid.columns
    points, times, shades = np.empty((count, 3), np.float32), np.empty(count, time.dtype), np.empty(count + 1, "<u4")
    data = data.view()
    data.flags.writeable = False  # one signature for every source of bytes
    limit = int(np.float32(MAX_COORDINATE).view(np.uint32))
    words = times.view(np.uint32).reshape(count, time.dtype.itemsize // 4)
    shade_at = min(shade.offset, grid.point_step - 4)  # the 32 bits of the record that hold a narrower field
    offsets = np.array([*(field.offset for field in (*xyz, time)), shade_at], np.uint64)
    hits = _copy_hits(data, *grid, offsets, limit, points.view(np.uint32), words, shades)
    return points[:hits], times, np.ndarray(hits, shade.dtype, shades.data, shade.offset - shade_at, (4,))


@subroutine
def _word(data: np.ndarray, at: Any) -> Any:
    """The little-endian 32 bits at any alignment. Unsigned indices let this compile to a single load."""
    low = np.uint32(data[at]) | np.uint32(data[at + np.uint64(1)]) << np.uint32(8)
    high = np.uint32(data[at + np.uint64(2)]) << np.uint32(16) | np.uint32(data[at + np.uint64(3)]) << np.uint32(24)
    return np.uint32(low | high)


@kernel
def _copy_hits(
    data: np.ndarray,
    rows: int,
    columns: int,
    row_step: int,
    point_step: int,
    offsets: np.ndarray,
    limit: int,
    points: np.ndarray,
    times: np.ndarray,
    shades: np.ndarray,
) -> int:
    """Copy the bits of the hits, and count them. The misses' times fill `times` from the back."""
    x_at, y_at, z_at, time_at, shade_at = offsets[0], offsets[1], offsets[2], offsets[3], offsets[4]
    hits, back, wide = 0, len(times), times.shape[1] == 2
    for row in range(rows):
        for column in range(columns):
            at = np.uint64(row * row_step + column * point_step)
            x, y, z = _word(data, at + x_at), _word(data, at + y_at), _word(data, at + z_at)
            # Without their sign, floats order as their bits do, with infinity and NaN last.
            size = max(np.int64(x) & 0x7FFFFFFF, np.int64(y) & 0x7FFFFFFF, np.int64(z) & 0x7FFFFFFF)
            # No branch, since misses come at random: a miss is written where the next hit will be.
            is_hit, slot = np.int64((size > 0) & (size <= limit)), np.uint64(hits)
            points[slot, 0], points[slot, 1], points[slot, 2] = x, y, z
            shades[slot] = _word(data, at + shade_at)
            hits, back = hits + is_hit, back - 1 + is_hit  # type: ignore[assignment]
            slot = slot if is_hit else np.uint64(back)
            times[slot, 0] = _word(data, at + time_at)
            if wide:
                times[slot, 1] = _word(data, at + time_at + np.uint64(4))
    return hits
