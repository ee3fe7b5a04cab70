"""A whole map, wherever it is kept, read tile by tile. A tile is a square column of space, 64 voxels wide."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from dlio_py.field.cells import CELL, are_other_faces, points_of
from dlio_py.mapping.free_space import SLAB

Key = tuple[int, int]  # a tile's place along x and y
SURFACE, OBSERVED = range(2)  # the layers
TILE_VOXELS = 64
SMALLEST_VOXEL = 0.2  # m; finer free space costs memory by the cube, and a planner gains nothing from it

ROUTE = np.dtype([("stamp_ns", "<i8"), ("index", "<i8"), ("pose", "<f8", (4, 4))])  # T_map_base at a step
SUBMAP = np.dtype([("first", "<i8"), ("end", "<i8"), ("pose", "<f8", (4, 4))])  # steps first <= index < end
LAYER_TYPES = (CELL, SLAB)

# A constraint on the poses of submaps. docs/formats.md says what each kind measures.
FACTOR = np.dtype(
    [(name, "<i4") for name in ("kind", "first", "second")]
    + [("measured", "<f8", (4, 4)), ("lever", "<f8", 3), ("covariance", "<f8", (6, 6))]
)
ODOMETRY, LOOP, GRAVITY, GNSS, LOCALIZED = range(5)
Origin = tuple[float, float, float]  # latitude and longitude in degrees, and height in m, on the WGS 84 ellipsoid


def voxel_shift(cell_size: float) -> int:
    """Observed space and distances are kept in voxels of 2^shift cells, so that fine maps stay affordable."""
    return max(0, math.ceil(math.log2(SMALLEST_VOXEL / cell_size) - 1e-9))


class TiledMap(ABC):
    """Finds tiles, and reads their cells and points. A subclass supplies the records, the route and the submaps."""

    route: np.ndarray  # ROUTE
    submaps: np.ndarray  # SUBMAP; a submap's id is its row
    factors = np.empty(0, FACTOR)  # with the submaps, the graph; it has none where odometry alone placed them
    origin: Origin | None = None  # if the map's axes are east, north and up
    revision = 0  # rises whenever a tile may have changed

    def __init__(self, cell_size: float) -> None:
        self.cell_size, self.shift = cell_size, voxel_shift(cell_size)
        self.voxel_size = cell_size * (1 << self.shift)
        self.tile_size = TILE_VOXELS * self.voxel_size

    @abstractmethod
    def keys(self, layer: int) -> set[Key]:
        """The tiles that may hold something."""

    @abstractmethod
    def read(self, layer: int, key: Key) -> np.ndarray:
        """A tile's CELL or SLAB records, as an array of the caller's own."""

    def snapshot(self) -> TiledMap:
        """The map as it is now, which another thread may read while this one changes."""
        return self

    def near(self, center: np.ndarray | None, radius: float | None, layer: int = SURFACE) -> list[Key]:
        keys = sorted(self.keys(layer))
        if center is None or radius is None or not keys:
            return keys
        gaps = np.abs((np.array(keys) + 0.5) * self.tile_size - np.asarray(center)[:2]) - self.tile_size / 2
        return [key for key, gap in zip(keys, np.hypot(*np.maximum(gaps, 0).T), strict=True) if gap <= radius]

    def tiles(self, center: np.ndarray | None = None, radius: float | None = None) -> Iterator[np.ndarray]:
        """The CELL records, a tile at a time: all, or those within a sphere."""
        for key in self.near(center, radius):
            records = self.read(SURFACE, key)
            if center is not None and radius is not None:
                records = select(records, np.linalg.norm(points_of(records, self.cell_size) - center, axis=1) <= radius)
            if len(records):
                yield records

    def records(self) -> np.ndarray:
        """Their cached planes may be stale or gone. A place that was seen twice may hold records of both visits."""
        return joined(list(self.tiles()), CELL)

    def clouds(self, center: np.ndarray | None = None, radius: float | None = None) -> Iterator[np.ndarray]:
        """One point for each face of each surface cell, a tile at a time."""
        for records in self.tiles(center, radius):
            yield points_of(distinct(records), self.cell_size)

    def submap_of(self, tags: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.submaps["first"], tags, side="right") - 1, 0)

    def sort(self, layer: int, rows: np.ndarray) -> Iterator[tuple[Key, np.ndarray]]:
        """Each tile that some of a layer's records lie in, with their indices."""
        x, y, shift = ("i", "j", 6 + self.shift) if layer == SURFACE else ("x", "y", 3)
        return groups(rows[x] >> shift, rows[y] >> shift)


def groups(x: np.ndarray, y: np.ndarray) -> Iterator[tuple[Key, np.ndarray]]:
    """Each distinct pair of integers, with the indices at which it occurs."""
    if not len(x):
        return
    low_x, low_y = int(x.min()), int(y.min())
    rows = int(y.max()) - low_y + 1
    packed = (x.astype(np.int64) - low_x) * rows + (y - low_y)
    # NumPy sorts 16 bits by radix, in one pass for each byte.
    order = np.argsort(packed.astype(np.uint16) if packed.max() < 1 << 16 else packed, kind="stable")
    packed = packed[order]
    starts = [0, *(np.flatnonzero(packed[1:] != packed[:-1]) + 1).tolist()]
    for start, end, place in zip(starts, [*starts[1:], len(order)], packed[starts].tolist(), strict=True):
        yield (low_x + place // rows, low_y + place % rows), order[start:end]


def select(records: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`records[mask]`, which NumPy would copy field by field, ten times slower."""
    return records if mask.all() else records.take(np.flatnonzero(mask))


def joined(parts: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """`np.concatenate`, as bytes for the same reason."""
    return np.concatenate([np.empty(0, np.uint8), *(part.view(np.uint8) for part in parts)]).view(dtype)


def distinct(records: np.ndarray, visits: np.ndarray | int = 0) -> np.ndarray:
    """Of one tile's records, keeps the fullest for each face of a cell on each visit."""
    cells = (records["k"].astype(np.int64) << 20) | ((records["j"] & 1023) << 10) | (records["i"] & 1023)
    cells = cells + (np.asarray(visits, np.int64) << 44)
    order = np.argsort(cells)
    same = np.diff(cells[order]) == 0
    if not same.any():
        return records
    shared = np.sort(order[np.r_[same, False] | np.r_[False, same]])
    shared = shared[np.lexsort((-records["count"][shared], cells[shared]))]
    is_first = np.r_[True, np.diff(cells[shared]) != 0]
    cell_number = np.cumsum(is_first) - 1
    is_behind = are_other_faces(records.take(shared[is_first][cell_number]), records.take(shared))
    keep = np.ones(len(records), bool)
    keep[shared] = False
    keep[shared[np.unique(2 * cell_number + is_behind, return_index=True)[1]]] = True
    return select(records, keep)


def digest_of(records: np.ndarray) -> int:
    """A hash of CELL records that does not depend on the records' order."""
    mixed = np.zeros(len(records), np.uint64)
    for name in ("i", "j", "k", "count", "x", "y", "z"):
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ records[name].view(np.uint32)) * np.uint64(0x9E3779B97F4A7C15)
    return int(mixed.sum())
