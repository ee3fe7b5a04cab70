"""The map that the robot is localized in, read a window at a time."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import MapConfig
from dlio_py.field.cells import CELL, points_of
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface import SurfaceCells
from dlio_py.localization.cloud_map import CloudMap, CloudSource
from dlio_py.localization.outline import outline_of
from dlio_py.localization.taught_path import TaughtPath
from dlio_py.localization.window import RADIUS, SIGHT, Window
from dlio_py.mapping.cloud_files import CLOUD_SUFFIXES
from dlio_py.mapping.free_space import volume_of
from dlio_py.mapping.store import MapFile
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE, TILE_VOXELS, TiledMap, groups, select

OWN_SHARE = 0.2  # a visit that mapped less of a window than this was adding to an earlier one, and fits it


class Reference:
    """Reads windows and the floor plan from a map. A cloud is sorted into tiles on first use, which is slow."""

    def __init__(self, config: MapConfig, log: LogOnce) -> None:
        self.name, self._config, self._log = os.path.expanduser(config.path), config, log
        is_cloud = self.name.lower().endswith(CLOUD_SUFFIXES)
        self._file = CloudSource(config, self.name, log) if is_cloud else MapFile(self.name)
        if isinstance(self._file, MapFile) and not self._file.keys(SURFACE):
            raise DlioError(f"The map {self.name} is empty. Give one that holds surfaces.")
        self._outline: np.ndarray | None = None
        self._recent = np.empty(0, CELL)

    @functools.cached_property
    def tiled_map(self) -> TiledMap:
        file = self._file
        return CloudMap(file, self._config.cell_size, self._log) if isinstance(file, CloudSource) else file

    @functools.cached_property
    def path(self) -> TaughtPath:
        return TaughtPath(self.tiled_map.route)

    @functools.cached_property
    def fingerprint(self) -> int:
        """Tells this map's frame from another's."""
        return self._file.lineage if isinstance(self._file, MapFile) else os.path.getsize(self.name)

    def add_recent(self, clouds: Sequence[Cloud]) -> None:
        """What the robot saw last, in the map's frame: the map may end before that place, or be out of date there."""
        cells = SurfaceCells(self.tiled_map.cell_size)
        for cloud in clouds:
            cells.insert(cloud)
        self._recent = select(cells.records, cells.records["count"] > 0)

    def advice(self) -> str:
        """What to check if the robot is not found."""
        advice = "Check that this is the map of the place, or set `map.initial_pose`."
        if isinstance(self.tiled_map, CloudMap):
            size = " x ".join(f"{length:.0f}" for length in self.tiled_map.extent)
            advice += f" As read, the cloud spans {size} m in x, y and z; z must be up, and `map.unit` sets its unit."
        return advice

    def outline(self, center: np.ndarray | None, radius: float) -> np.ndarray:
        if center is not None:
            tiles = (self.tiled_map.read(SURFACE, key) for key in self.tiled_map.near(center, radius + SIGHT))
            return outline_of(points_of(tile, self.tiled_map.cell_size) for tile in chain(tiles, [self._recent]))
        if self._outline is None:
            self._outline = outline_of(points_of(tile, self.tiled_map.cell_size) for tile in self.tiled_map.tiles())
        return self._outline

    def is_empty_at(self, points: np.ndarray) -> np.ndarray:
        """Which points lie amid space that the map's run saw through. A cloud knows of none."""
        voxels, empty = np.floor(points / self.tiled_map.voxel_size).astype(np.int64), np.zeros(len(points), bool)
        for key, members in groups(*voxels[:, :2].T // TILE_VOXELS):
            x, y, z = voxels[members].T
            volume = volume_of(self.tiled_map.read(OBSERVED, key)).eroded()
            empty[members] = volume.at(x % TILE_VOXELS, y % TILE_VOXELS, z)
        return empty

    def forget_outline(self) -> None:
        """The whole map's floor plan is held only while the robot is looked for."""
        self._outline = None

    def visits(self, xy: np.ndarray) -> Sequence[range | None]:
        return self.path.visits(xy, self._config.window_radius, SIGHT) or [None]

    def window(self, center: np.ndarray, visit: range | None) -> Window:
        window, total = Window(self.tiled_map.cell_size, center[:2], visit), 0
        for tile in self._tiles_around(center):
            total += len(tile)
            tags = tile["tag"]
            window.adopt(tile if visit is None else select(tile, (tags >= visit.start) & (tags < visit.stop)))
        if len(window) < OWN_SHARE * total and visit is not None:
            for tile in self._tiles_around(center):
                window.adopt(tile)
        if len(recent := self._within_window(self._recent, center)):
            window.adopt(recent)
        return window

    def _tiles_around(self, center: np.ndarray) -> Iterator[np.ndarray]:
        for key in self.tiled_map.near(center, RADIUS):
            yield self._within_window(self.tiled_map.read(SURFACE, key), center)

    def _within_window(self, cells: np.ndarray, center: np.ndarray) -> np.ndarray:
        x, y = (cells[axis] * self.tiled_map.cell_size - at for axis, at in zip("ij", center, strict=False))
        return select(cells, x * x + y * y < RADIUS**2)

    def next_window(self, center: np.ndarray, visit: range | None) -> Window:
        """The window that follows on: that of the pass which shares most steps with `visit`."""

        def shared(other: range | None) -> int:
            return 0 if visit is None or other is None else min(visit.stop, other.stop) - max(visit.start, other.start)

        return self.window(center, max(self.visits(center[:2]), key=shared))
