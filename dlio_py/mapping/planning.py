"""Distances for planners: a 2 m field that is stamped where it is asked for, and then kept current."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.cells import coordinates_of
from dlio_py.field.masks import DistanceField, unique_rows
from dlio_py.mapping.free_space import Volume, volume_of
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE, Key, TiledMap, groups

TRUNCATION = 2.0  # m; wider than a planner's inflation radius
MASK_BITS = 32  # the finest steps of distance that a word holds
MOST_BLOCKS = 12_000  # of 2 kB each; a field that has more is begun anew
IDLE_STEPS = 100  # without a question, after which the field is dropped
FARTHEST = 1e7  # m; no map reaches beyond
BATCH_SPAN = 128  # voxels; points that spread farther are answered tile by tile, which bounds the field
_KEY = np.array([1, 1 << 21, 1 << 42])  # times a block's offset from the origin, it gives that block's key
_FAR = 1 << 16  # blocks from the origin, beyond which the field is begun anew


class Distances(NamedTuple):
    distance: np.ndarray  # (N,) m to the nearest surface, at most 2
    gradient: np.ndarray  # (N, 3), pointing away from it
    observed: np.ndarray  # (N,) bool; where false, an unseen surface may be nearer


class PlanningField:
    """Answers distance queries, and only reads the map. A block of 8^3 voxels is `loaded` once it is stamped."""

    def __init__(self, tiled_map: TiledMap) -> None:
        self._tiled_map = tiled_map
        self._truncation = max(math.ceil(TRUNCATION / tiled_map.voxel_size - 1e-9), 2)  # voxels
        self.clear()

    def clear(self) -> None:
        self._field: DistanceField | None = None
        self._loaded = self._ever_loaded = np.empty(0, np.int64)  # sorted keys
        self._origin = np.zeros(3, np.int64)  # the block that keys count from
        self._fresh: list[np.ndarray] = []
        self._removed: list[np.ndarray] = []

    def note(self, fresh: np.ndarray) -> None:
        """To be told, once per step, of the cells that became surface."""
        if self._field is not None:
            self._fresh.append(fresh)
            if len(self._fresh) > IDLE_STEPS:
                self.clear()

    def note_removed(self, emptied: np.ndarray) -> None:
        if self._field is not None and len(emptied):
            self._removed.append(emptied)

    def query(self, points: np.ndarray) -> Distances:
        """`points` are (N, 3) and finite."""
        self._catch_up()
        if len(points) and np.abs(points).max() < FARTHEST and self._is_compact(points):
            return self._query_batch(points)
        found = Distances(np.full(len(points), TRUNCATION), np.zeros((len(points), 3)), np.zeros(len(points), bool))
        inside = np.flatnonzero((np.abs(points) < FARTHEST).all(1))
        x, y, z = self._voxels(points[inside]).T
        for _, members in groups(x >> 6, y >> 6):
            for _, part in groups(z[members] >> 7, 0 * members):
                rows = inside[members[part]]
                found.distance[rows], found.gradient[rows], found.observed[rows] = self._query_batch(points[rows])
        return found

    def _is_compact(self, points: np.ndarray) -> bool:
        return all(np.ptp(values) < BATCH_SPAN * self._tiled_map.voxel_size for values in points.T)

    def _query_batch(self, points: np.ndarray) -> Distances:
        """Rays are not marked right up to a surface, so a point beside one goes by the space a step away from it."""
        size, voxels, volumes = self._tiled_map.voxel_size, self._voxels(points), dict[Key, Volume]()
        distance, gradient = self._field_for(voxels >> 3).query(points)
        gradient[distance >= TRUNCATION] = 0.0
        observed = self._is_marked(voxels, volumes) | (distance < 0.55 * size)
        beside = np.flatnonzero(~observed & (distance < 2 * size))
        away = gradient[beside] / np.maximum(np.linalg.norm(gradient[beside], axis=1, keepdims=True), 1e-9)
        observed[beside] = self._is_marked(self._voxels(points[beside] + size * away), volumes)
        return Distances(np.minimum(distance, TRUNCATION), gradient, observed)

    def _is_marked(self, voxels: np.ndarray, volumes: dict[Key, Volume]) -> np.ndarray:
        """`volumes` keeps the tiles that have been read."""
        (x, y, z), marked = voxels.T, np.zeros(len(voxels), bool)
        for key, rows in groups(x >> 6, y >> 6):
            if key not in volumes:
                volumes[key] = volume_of(self._tiled_map.read(OBSERVED, key))
            marked[rows] = volumes[key].at(x[rows] & 63, y[rows] & 63, z[rows])
        return marked

    def _voxels(self, points: np.ndarray) -> np.ndarray:
        return np.floor(points / self._tiled_map.voxel_size).astype(np.int64)

    def _keys(self, blocks: np.ndarray) -> np.ndarray:
        return (blocks - self._origin) @ _KEY

    def _catch_up(self) -> None:
        field, shift = self._field, self._tiled_map.shift
        fresh, removed, self._fresh, self._removed = self._fresh, self._removed, [], []
        if field is not None and fresh:
            self._stamp(field, np.concatenate(fresh) >> shift, self._loaded)
        if field is not None and removed:
            # What is blanked here is stamped again when it is next asked for.
            voxels = np.concatenate(removed) >> shift
            blanked = field.blank_around(voxels[_is_among(self._keys(voxels >> 3), self._ever_loaded)])
            self._loaded = self._loaded[~_is_among(self._loaded, _widened(self._keys(blanked), field.reach))]

    def _stamp(self, field: DistanceField, voxels: np.ndarray, keys: np.ndarray) -> None:
        """Those of the voxels that lie in the blocks with these keys."""
        voxels = voxels[_is_among(self._keys(voxels >> 3), keys)]
        field.stamp(unique_rows(voxels) if self._tiled_map.shift else voxels)

    def _field_for(self, blocks: np.ndarray) -> DistanceField:
        """The field, with every surface within reach of these neighbouring blocks stamped."""
        if self._field is None or len(self._field.store) > MOST_BLOCKS or self._is_overgrown(blocks[0]):
            self.clear()
            self._field = DistanceField(self._tiled_map.voxel_size, MASK_BITS, self._truncation)
            self._origin = blocks[0]
        keys = _widened(self._keys(blocks), self._truncation)
        if len(keys := keys[~_is_among(keys, self._loaded)]):
            x, y = (((keys + _KEY.sum() * 2 * _FAR) >> 21 * n) % _KEY[1] - 2 * _FAR + self._origin[n] for n in (0, 1))
            for key, _ in groups(x >> 3, y >> 3):
                voxels = coordinates_of(self._tiled_map.read(SURFACE, key)) >> self._tiled_map.shift
                self._stamp(self._field, voxels, keys)
            self._loaded, self._ever_loaded = (
                _distinct(np.r_[known, keys]) for known in (self._loaded, self._ever_loaded)
            )
        return self._field

    def _is_overgrown(self, block: np.ndarray) -> bool:
        return len(self._ever_loaded) > 8 * MOST_BLOCKS or bool(np.abs(block - self._origin).max() > _FAR)


def _widened(keys: np.ndarray, voxels: int) -> np.ndarray:
    """The sorted keys of the blocks within so many voxels of these."""
    keys, reach = _distinct(keys), -(-voxels // 8)
    for step in _KEY:
        keys = _distinct((keys + step * np.arange(-reach, reach + 1)[:, None]).ravel())
    return keys


def _distinct(keys: np.ndarray) -> np.ndarray:
    """As `np.unique`, which takes several times as long."""
    keys = np.sort(keys)
    return np.concatenate((keys[:1], keys[1:][keys[1:] != keys[:-1]]))


def _is_among(keys: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    return ordered[np.searchsorted(ordered[:-1], keys)] == keys if len(ordered) else np.zeros(len(keys), bool)
