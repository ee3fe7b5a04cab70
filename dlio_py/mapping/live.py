"""The map while it is made: the working window in memory, the rest in a temporary file, and the route."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from dlio_py.field.cells import CELL
from dlio_py.field.surface import SurfaceCells
from dlio_py.mapping.disk_cache import DiskCache
from dlio_py.mapping.free_space import SLAB, ObservedSpace, merged
from dlio_py.mapping.tiled_map import (
    LAYER_TYPES,
    OBSERVED,
    ROUTE,
    SUBMAP,
    SURFACE,
    Key,
    TiledMap,
    distinct,
    groups,
    joined,
    select,
)

SUBMAP_LENGTH = 20.0  # m of travel, over which odometry drifts by less than a cell
LEAST_MOVE = 0.04  # m; a robot at rest adds nothing to its route


class RouteRecorder:
    """Records the path on which the map is made, and divides it into submaps."""

    def __init__(self) -> None:
        self._route = bytearray()
        self._starts: list[tuple[int, np.ndarray]] = []  # each submap's first step, and the pose at it
        self._position = [math.inf] * 3
        self._travel = math.inf  # m in the latest submap
        self._end = 0

    @property
    def route(self) -> np.ndarray:
        return np.frombuffer(bytes(self._route), ROUTE)

    @property
    def submaps(self) -> np.ndarray:
        ends = [*(first for first, _ in self._starts[1:]), self._end]
        return np.array([(first, end, pose) for (first, pose), end in zip(self._starts, ends, strict=False)], SUBMAP)

    def add(self, stamp_ns: int, index: int, pose: np.ndarray) -> None:
        position, self._end = pose[:3, 3].tolist(), index + 1
        moved = math.dist(position, self._position)
        if moved < LEAST_MOVE:
            return
        self._position, self._travel = position, self._travel + moved
        if self._travel >= SUBMAP_LENGTH:
            self._starts.append((index, pose.copy()))
            self._travel = 0.0
        self._route += np.array((stamp_ns, index, pose), ROUTE).tobytes()

    def cut(self) -> None:
        """The next keyframe begins a submap."""
        self._position = [math.inf] * 3


class _SplitMap(TiledMap):
    """Joins what is in the window with what has left it."""

    disk_cache: DiskCache

    @abstractmethod
    def _window(self, layer: int) -> dict[Key, np.ndarray]:
        """For each tile, what `_fetch` needs."""

    @abstractmethod
    def _fetch(self, layer: int, members: np.ndarray) -> np.ndarray: ...

    def keys(self, layer: int) -> set[Key]:
        return {*self._window(layer), *self.disk_cache.parts[layer]}

    def read(self, layer: int, key: Key) -> np.ndarray:
        parts, members = self.disk_cache.read(layer, key), self._window(layer).get(key)
        if members is not None:
            parts.append(self._fetch(layer, members))
        if layer == OBSERVED:
            return merged(joined(parts, SLAB))
        if members is not None and len(parts) == 1:
            return parts[0]
        records = joined(parts, CELL)
        return distinct(records, self.submap_of(records["tag"]))


class LiveMap(_SplitMap):
    """Serves the window and the disk cache as one map. The mapping thread calls `changed` after each change."""

    def __init__(self, surface: SurfaceCells, disk_cache: DiskCache) -> None:
        super().__init__(surface.cell_size)
        self.surface, self.disk_cache = surface, disk_cache
        self.observed, self.recorder = ObservedSpace(self.voxel_size), RouteRecorder()
        self._windows: dict[int, dict[Key, np.ndarray]] = {}

    route = property(lambda self: self.recorder.route)  # type: ignore[assignment]
    submaps = property(lambda self: self.recorder.submaps)  # type: ignore[assignment]

    def changed(self, layer: int) -> None:
        self._windows.pop(layer, None)
        self.revision += 1

    def snapshot(self) -> TiledMap:
        return _Snapshot(self)

    def window_keys(self) -> set[Key]:
        """The tiles that have surface in the window."""
        return self.surface.store.columns(3 + self.shift)

    def in_window(self, layer: int, key: Key) -> np.ndarray:
        members = self._window(layer).get(key)
        return np.empty(0, LAYER_TYPES[layer]) if members is None else self._fetch(layer, members)

    def unite_observed(self, key: Key, first: int) -> None:
        """Makes one part of a tile's observed space on disk, from part `first` on, lest a patrol fill the disk."""
        parts = self.disk_cache.read(OBSERVED, key, slice(first, None))
        if len(parts) > 1:
            self.disk_cache.replace(OBSERVED, key, slice(first, None), merged(joined(parts, SLAB)))

    def restart_observing(self, key: Key, unite: bool) -> int:
        """Moves a tile's observed space to disk, so that the window's tells what is seen from now on.

        Returns the number of its parts there.
        """
        if (members := self._window(OBSERVED).get(key)) is not None:
            self.disk_cache.add(OBSERVED, self._fetch(OBSERVED, members), {key: np.arange(len(members))})
            self.observed.store.payload[members[:, 3]] = 0
        if unite:
            self.unite_observed(key, 0)
        return len(self.disk_cache.parts[OBSERVED].get(key, ()))

    def _window(self, layer: int) -> dict[Key, np.ndarray]:
        if layer not in self._windows:
            store, shift = (self.surface.store, 3 + self.shift) if layer == SURFACE else (self.observed.store, 3)
            table = np.column_stack(store.listing())
            self._windows[layer] = {key: table.take(rows, 0) for key, rows in groups(*(table[:, :2].T >> shift))}
        return self._windows[layer]

    def _fetch(self, layer: int, members: np.ndarray) -> np.ndarray:
        if layer == OBSERVED:
            return self.observed.slabs(members[:, :3], members[:, 3])
        return self.surface.records.take(self.surface.in_blocks(members[:, :3]))


class _Snapshot(_SplitMap):
    """A live map at one instant. Taking it only copies the window's memory; its reader sorts that into tiles."""

    def __init__(self, live: LiveMap) -> None:
        super().__init__(live.cell_size)
        self.route, self.submaps, self.disk_cache = live.route, live.submaps, live.disk_cache.snapshot()
        self._rows = joined([live.surface.records], CELL), live.observed.slabs(*live.observed.store.listing())

    @cached_property
    def _windows(self) -> list[dict[Key, np.ndarray]]:
        cells, slabs = (dict(self.sort(layer, rows)) for layer, rows in enumerate(self._rows))
        counts = self._rows[SURFACE]["count"]  # records that are not in use lie anywhere, and one at the origin
        return [{key: members for key, members in cells.items() if counts[members].any()}, slabs]

    def _window(self, layer: int) -> dict[Key, np.ndarray]:
        return self._windows[layer]

    def _fetch(self, layer: int, members: np.ndarray) -> np.ndarray:
        rows = self._rows[layer].take(members)
        return select(rows, rows["count"] > 0) if layer == SURFACE else rows
