"""Deals points and rays out to columns, which are built where they are asked for, and again when their tiles change."""

from __future__ import annotations

import math
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from dlio_py.field.cells import CELL
from dlio_py.mapping.free_space import SLAB
from dlio_py.mapping.planning import FARTHEST, TRUNCATION, Distances
from dlio_py.mapping.signed.coarsening import coarsened
from dlio_py.mapping.signed.columns import MARGIN, WIDTH, Column, column_of
from dlio_py.mapping.signed.distances import measure
from dlio_py.mapping.signed.queues import Queues, launch, next_queue
from dlio_py.mapping.signed.rays import march
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE, TILE_VOXELS, Key, TiledMap, digest_of, groups, joined, select

MOST_BYTES = 256 << 20  # of columns; those that have waited longest for a question go
OVERHEAD = 4096  # bytes of Python's objects for one column
TILES = 16  # that are kept once read, as neighbouring columns need the same
LONGEST = 200.0  # m of a ray: a LiDAR's range. One into the sky would otherwise cross the whole map
REGION, REGIONS = 64, 16  # columns along a square whose rays are cast together; squares whose spans are kept


class _Tile(NamedTuple):
    records: np.ndarray  # CELL, of voxels
    slabs: np.ndarray
    digest: tuple[int, int]


class _Entry(NamedTuple):
    column: Column
    digests: list[tuple[int, int]]  # of the tiles that it was built from
    revision: int  # of the map, when they were last compared


class SignedField:
    """Answers from a cache of columns, and only reads the map."""

    def __init__(self, tiled_map: TiledMap) -> None:
        self._tiled_map, self._revision, self._bytes = tiled_map, -1, 0
        self._entries: OrderedDict[Key, _Entry] = OrderedDict()
        self._tile = lru_cache(TILES)(partial(_read, tiled_map))
        self._spans = lru_cache(REGIONS)(lambda region, side: np.tile((-np.inf, np.inf), (side, side, 1)))
        self._tiles: set[Key] = set()
        self._empty: Column | None = None

    def query(self, points: np.ndarray) -> Distances:
        """`points` are (N, 3) and finite."""
        self._catch_up()
        found = Distances(np.full(len(points), TRUNCATION), np.zeros((len(points), 3)), np.zeros(len(points), bool))
        points = np.require(points, requirements=["C", "W"])
        for column, rows in self._dealt(*self._keys(points)):
            measure(column, points, rows, found)
        return found

    def cast(self, origins: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Both are (N, 3) and finite, and the directions have the length 1."""
        self._catch_up()
        origins, directions = np.array(origins, order="C"), np.array(directions, order="C")
        (keys, rows), ranges = self._keys(origins, REGION, 0.5), np.full(len(origins), np.inf)
        size, tiles = self._tiled_map.voxel_size, np.array(list(self._tiles) or [(0, 0)])
        bounds = np.c_[tiles.min(0) - 0.1, tiles.max(0) + 1.1] * TILE_VOXELS  # surfels may overhang
        reach = math.ceil(LONGEST / size / WIDTH) + 1
        for region, members in groups(*keys.take(rows, axis=1)):
            x, y = (index * REGION - REGION // 2 - reach for index in region)
            heads, links = np.full((4, *[REGION + 2 * reach] * 2), -1, np.int32), np.empty(len(members), np.int32)
            queues = Queues(np.empty((len(members), 8)), links, heads, self._spans(region, heads.shape[1]), (x, y))
            launch(queues, origins, directions, rows.take(members), 1 / size, LONGEST / size, bounds)
            self._sweep(queues, ranges)
        return ranges

    def _sweep(self, queues: Queues, ranges: np.ndarray) -> None:
        heads, side, at = queues.heads.ravel(), len(queues.spans), -1
        while (at := next_queue(heads, at + 1)) >= 0:
            quadrant, x, y = at // side**2, at // side % side, at % side
            x, y = x if quadrant & 2 else side - 1 - x, y if quadrant & 1 else side - 1 - y
            column = self._column((queues.corner[0] + x, queues.corner[1] + y))
            queues.spans[x, y] = column.origin[2] + column.span[0], column.origin[2] + column.span[1]
            march(column, queues, int(heads[at]), x, y, ranges)

    def _catch_up(self) -> None:
        if self._revision != self._tiled_map.revision:
            self._tile.cache_clear()
            self._spans.cache_clear()
            self._tiles = self._tiled_map.keys(SURFACE) | self._tiled_map.keys(OBSERVED)
            self._revision = self._tiled_map.revision

    def _keys(self, points: np.ndarray, columns: int = 1, shift: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """(2, N): each point's square of so many columns. And the rows of the points that a map can reach."""
        x, y, z = np.abs(points).T < FARTHEST
        keys = points.T[:2].copy().clip(-FARTHEST, FARTHEST) / (columns * WIDTH * self._tiled_map.voxel_size)
        return np.floor(keys + shift).astype(np.int64), np.flatnonzero(x & y & z)

    def _dealt(self, keys: np.ndarray, rows: np.ndarray) -> Iterator[tuple[Column, np.ndarray]]:
        """Each column with its rows. Those in the cache come first, before the others can push them out."""
        parts = groups(keys[0].take(rows), keys[1].take(rows))
        for key, members in sorted(parts, key=lambda part: part[0] not in self._entries):
            yield self._column(key), rows.take(members)

    def _column(self, key: Key) -> Column:
        if (entry := self._entries.get(key)) is not None and entry.revision == self._revision:
            self._entries.move_to_end(key)
            return entry.column
        x, y = corner = key[0] * WIDTH - MARGIN, key[1] * WIDTH - MARGIN
        around = (((x >> 6) + dx, (y >> 6) + dy) for dx in (0, 1) for dy in (0, 1))
        tiles, size = [self._tile(other) for other in around if other in self._tiles], self._tiled_map.voxel_size
        if not tiles:
            self._empty = self._empty or _build([], corner, size)
            return self._empty._replace(origin=(float(x), float(y), 0.0))
        digests = [tile.digest for tile in tiles]
        column = entry.column if entry is not None and entry.digests == digests else _build(tiles, corner, size)
        self._keep(key, _Entry(column, digests, self._revision))
        return column

    def _keep(self, key: Key, entry: _Entry) -> None:
        if key in self._entries:
            self._drop(key)
        self._entries[key] = entry
        self._bytes += entry.column.nbytes + OVERHEAD
        while self._bytes > MOST_BYTES:
            self._drop(next(iter(self._entries)))

    def _drop(self, key: Key) -> None:
        self._bytes -= self._entries.pop(key).column.nbytes + OVERHEAD


def _read(tiled_map: TiledMap, key: Key) -> _Tile:
    records, slabs = tiled_map.read(SURFACE, key), tiled_map.read(OBSERVED, key)
    digest = digest_of(records), zlib.crc32(slabs.tobytes())
    return _Tile(coarsened(records, tiled_map.cell_size, tiled_map.shift), slabs, digest)


def _build(tiles: list[_Tile], corner: Key, voxel_size: float) -> Column:
    x, y = corner
    records = [select(cells, ((cells["i"] - x) | (cells["j"] - y)) >> 6 == 0) for cells, _, _ in tiles]
    slabs = [select(rows, ((rows["x"] - (x >> 3)) | (rows["y"] - (y >> 3))) >> 3 == 0) for _, rows, _ in tiles]
    return column_of(joined(records, CELL), joined(slabs, SLAB), corner, voxel_size)
