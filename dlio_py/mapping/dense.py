"""The dense cloud: all deskewed points at their final poses, without what moved.

The scans are sorted into tiles, and each tile is held against the range images that were taken near it, before and
after. So memory holds a few tiles, however long the recording is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dlio_py.common.scratch import Scratch, Stored
from dlio_py.field.blocks import scatter
from dlio_py.jit.compiler import kernel
from dlio_py.jit.vectors import add_scaled, row, unit
from dlio_py.mapping.carving import vote
from dlio_py.mapping.range_image import COLUMNS, RangeImage, range_image_of
from dlio_py.mapping.tiled_map import Key, groups

# A tile's rows are float32: x, y, z from its corner; then these. All but the weight are means.
INTENSITY, VIEW, WEIGHT, WIDTH = 3, slice(4, 7), 7, 8  # the unit vector toward the LiDAR; the number of points
SCAN, TIME = 8, 9  # further columns of timed rows, both of the first point: its scan's number, and s from that stamp
TILE = 12.8  # m; a whole number of the usual voxels
FINEST_VOXEL = 0.001  # m; a tile's width in these fits 16 bits
VOTED_VOXEL = 0.2  # m; its points stay or go together
LOOK_NS = 190_000_000  # between two scans that vote: a walker has then moved by a voxel
MOST_LOOKS, LOOK_REACH = 64, 20.0  # that vote on a tile; and m by which they may be farther than the nearest
# A queue of lorries fills its lane most of the time, while a static point is all but never missed.
SURE_MISSES, MISSED_SHARE = 3, 0.25
ROWS_HELD = 4_000_000  # in memory, of 32 or 40 bytes each
BATCH = 100_000  # rows that a tile collects before they are merged

Region = Callable[[np.ndarray], np.ndarray]  # which of (N, 3) points lie in it


class PlacedScan(NamedTuple):
    stamp_ns: int
    points: np.ndarray  # (N, 3)
    intensity: np.ndarray
    origin: np.ndarray  # of the LiDAR
    times: np.ndarray | None = None  # of each point, in s from the stamp
    run: int = 1  # counts the runs of a survey

    def within(self, region: Region | None) -> PlacedScan:
        if region is None:
            return self
        kept = region(self.points)
        times = None if self.times is None else self.times[kept]
        return self._replace(points=self.points[kept], intensity=self.intensity[kept], times=times)


@kernel(exact=True)
def _merge(
    rows: np.ndarray, voxel: float, table: np.ndarray, places: np.ndarray, means: np.ndarray, to: np.ndarray
) -> int:
    """Average the rows of each voxel into `means`. `table` is an empty hash table, and `to` gets each row's mean."""
    count = 0
    for n in range(len(rows)):
        x, y = np.int64(np.floor(rows[n, 0] / voxel)), np.int64(np.floor(rows[n, 1] / voxel))
        z = np.int64(np.floor(rows[n, 2] / voxel))
        place, slot = (z << 32) + (y << 16) + x, scatter(x, y, z) & (len(table) - 1)  # type: ignore[arg-type]
        while table[slot] >= 0 and places[table[slot]] != place:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], places[count] = count, place
            for column in range(WIDTH, rows.shape[1]):
                means[count, column] = rows[n, column]
            count += 1
        to[n] = mean = table[slot]
        means[mean, WEIGHT] += rows[n, WEIGHT]
        share = rows[n, WEIGHT] / means[mean, WEIGHT]
        for column in range(WEIGHT):
            means[mean, column] += share * (rows[n, column] - means[mean, column])
    return count


def merged(rows: np.ndarray, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    """One row for each voxel, and which of them each given row went into."""
    table, means = np.full(2 << len(rows).bit_length(), -1, np.int32), np.zeros(rows.shape, np.float32)
    to = np.empty(len(rows), np.int32)
    return means[: _merge(rows, voxel, table, np.empty(len(rows), np.int64), means, to)].copy(), to


class Bins:
    """Sorts points into tiles. Those added to last stay in memory, and the rest go to a temporary file."""

    def __init__(self, scratch: Scratch, voxel: float, tile: float, timed: bool = False) -> None:
        """A `voxel` of zero keeps every point."""
        self._scratch, self._voxel, self.tile = scratch, voxel, tile
        self._held: dict[Key, list[np.ndarray]] = {}  # the tile that was added to last comes last
        self._sizes: dict[Key, int] = {}
        self._stored: dict[Key, list[Stored]] = {}
        self._height: float | None = None  # that z counts from
        self._width = TIME + 1 if timed else WIDTH
        self._sources: list[tuple[float, int]] = []  # each timed scan's stamp in s, and its run

    def tiles(self) -> list[Key]:
        return sorted({*self._held, *self._stored})

    def corner(self, key: Key) -> np.ndarray:
        return np.array([key[0] * self.tile, key[1] * self.tile, self._height])

    def add(self, scan: PlacedScan) -> None:
        if self._height is None:
            self._height = float(scan.origin[2] // self.tile * self.tile)
        tiles, rows = np.empty((2, len(scan.points)), np.int64), np.empty((len(scan.points), self._width), np.float32)
        if self._width > WIDTH:
            rows[:, SCAN], rows[:, TIME] = len(self._sources), 0.0 if scan.times is None else scan.times
            self._sources.append((scan.stamp_ns / 1e9, scan.run))
        _fill_rows(scan.points, scan.origin, self.tile, self._height, tiles, rows)
        rows[:, INTENSITY] = scan.intensity
        for key, members in groups(*tiles):
            parts = self._held[key] = [*self._held.pop(key, ()), rows.take(members, axis=0)]
            self._sizes[key] = self._sizes.get(key, 0) + len(members)
            if self._voxel and self._sizes[key] > 2 * len(parts[0]) + BATCH:
                self._held[key] = [self._joined(parts)]
                self._sizes[key] = len(self._held[key][0])
        while sum(self._sizes.values()) > ROWS_HELD:
            key = max(list(self._held)[: len(self._held) // 2 + 1], key=self._sizes.__getitem__)
            self._stored.setdefault(key, []).append(self._scratch.put(self._joined(self._held.pop(key)).tobytes()))
            del self._sizes[key]

    def parts(self, key: Key) -> Iterator[np.ndarray]:
        for stored in self._stored.get(key, ()):
            yield np.frombuffer(stored(), np.float32).reshape(-1, self._width)
        if key in self._held:
            yield np.concatenate(self._held[key])

    def read(self, key: Key, voxel: float) -> np.ndarray:
        """A tile's points, one for each voxel."""
        rows = np.empty((0, self._width), np.float32)
        for part in self.parts(key):
            rows = merged(np.concatenate([rows, part]), voxel)[0]
        return rows

    def placed(self, key: Key, rows: np.ndarray) -> np.ndarray:
        """A tile's rows as x, y, z and intensity; and, if timed, the time in s and the run."""
        points = rows[:, :4] + (*self.corner(key), 0.0)
        if self._width == WIDTH:
            return points
        sources = np.array(self._sources)[rows[:, SCAN].astype(np.intp)]
        return np.c_[points, sources[:, 0] + rows[:, TIME], sources[:, 1]]

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        return merged(np.concatenate(parts), self._voxel)[0] if self._voxel else np.concatenate(parts)


@kernel(exact=True)
def _fill_rows(
    points: np.ndarray, origin: np.ndarray, tile: float, height: float, tiles: np.ndarray, rows: np.ndarray
) -> None:
    for n in range(len(points)):
        way = add_scaled((origin[0], origin[1], origin[2]), row(points, n), -1.0)
        rows[n, 4], rows[n, 5], rows[n, 6] = unit(way)
        for axis in range(2):
            tiles[axis, n] = np.floor(points[n, axis] / tile)
            rows[n, axis] = points[n, axis] - tiles[axis, n] * tile
        rows[n, 2], rows[n, WEIGHT] = points[n, 2] - height, 1.0


class Looks:
    """Tells which points moved, by the range images of a few scans a second, which it keeps in a temporary file."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._stamp_ns = scratch, -(2**62)
        self._images: list[tuple[Stored, tuple[int, int]]] = []  # each one's returns and rows
        self._sensors: list[np.ndarray] = []

    def add(self, scan: PlacedScan) -> bool:
        """Whether it was this scan's turn."""
        if 0 < scan.stamp_ns - self._stamp_ns < LOOK_NS or not len(scan.points):
            return False
        image, self._stamp_ns = range_image_of(scan.points, scan.origin), scan.stamp_ns
        self._images.append((self._scratch.put(image.returns.tobytes()), image.rows))
        self._sensors.append(scan.origin)
        return True

    def moved(self, points: np.ndarray) -> np.ndarray:
        """Which of one tile's points were seen through too often to be static."""
        hits, misses = np.zeros((2, len(points)), np.int32)
        for image in self._near(points.mean(0)) if len(points) else ():
            vote(image, points, hits, misses)
        return (misses > hits) | ((misses >= SURE_MISSES) & (misses > MISSED_SHARE * hits))

    def _near(self, center: np.ndarray) -> Iterator[RangeImage]:
        distances = np.linalg.norm(np.array(self._sensors)[:, :2] - center[:2], axis=1)
        near = np.flatnonzero(distances < distances.min() + LOOK_REACH)
        for look in near[np.linspace(0, len(near) - 1, min(len(near), MOST_LOOKS)).astype(int)]:
            (stored, rows), (x, y, z) = self._images[look], self._sensors[look].tolist()
            yield RangeImage((x, y, z), np.frombuffer(bytearray(stored()), np.float32).reshape(COLUMNS, -1, 2), rows)


def static_rows(bins: Bins, looks: Looks, key: Key, parts: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Some parts of a tile, without the points of what moved."""
    voted = bins.read(key, VOTED_VOXEL)
    gone = voted[looks.moved(voted[:, :3] + bins.corner(key))]
    for rows in parts:
        yield rows[merged(np.concatenate([gone, rows]), VOTED_VOXEL)[1][len(gone) :] >= len(gone)]


def dense_cloud(
    scans: Iterable[PlacedScan], scratch: Scratch, voxel: float, region: Region | None = None, timed: bool = False
) -> Iterator[np.ndarray]:
    """Pieces of (N, 4): x, y, z and intensity. Each point is the mean of a voxel's, unless `voxel` is zero.

    If `timed`, the time in s and the run of the voxel's first point follow. The scans are used up before it returns.
    """
    voxel = voxel and max(voxel, FINEST_VOXEL)
    bins, looks = Bins(scratch, voxel, TILE, timed), Looks(scratch)
    for scan in scans:
        bins.add(scan.within(region))
        looks.add(scan)  # a ray that ends beyond the region also shows what has moved in it
    return (
        bins.placed(key, rows)
        for key in bins.tiles()
        for rows in static_rows(bins, looks, key, [bins.read(key, voxel)] if voxel else bins.parts(key))
    )
