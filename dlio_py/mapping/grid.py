"""The occupancy grid for Nav2: it follows the ground from tile to tile, and puts the drawn tiles together."""

from __future__ import annotations

import heapq
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.pieces import finished
from dlio_py.config.schema import GridConfig
from dlio_py.mapping.driven_path import paths_by_tile
from dlio_py.mapping.free_space import volume_of
from dlio_py.mapping.ground import Ground, columns_of
from dlio_py.mapping.occupancy import UNKNOWN, PackedTile, TilePainter, surfaces_of
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE, Key, TiledMap

MOST_CELLS = 1_000_000_000  # of a byte each: a square of 7.9 km at the default size.
_STEPS = ((-1, 0), (1, 0), (0, -1), (0, 1))


class Grid(NamedTuple):
    cells: np.ndarray  # int8 (row along y, column along x): 0 free, 100 occupied, -1 unknown
    resolution: float  # m
    origin: np.ndarray  # x and y of the low corner of cells[0, 0]


class Gridder:
    """Builds a grid from one tile of the map at a time, and keeps the finished tiles compressed.

    The storey is `heights.storey` above `center`, or without one above the start of the path. With `settled`, an
    obstacle that was first seen after that step is unknown until it is confirmed, and cells may be GLIMPSED.
    """

    def __init__(
        self,
        tiled_map: TiledMap,
        heights: GridConfig,
        center: np.ndarray | None = None,
        radius: float | None = None,
        settled: float | None = None,
    ) -> None:
        self._tiled_map, self._painter = tiled_map, TilePainter(tiled_map, heights, settled)
        self.side = self._painter.side
        self._keys = {*tiled_map.near(center, radius, SURFACE), *tiled_map.near(center, radius, OBSERVED)}
        corners = np.array(sorted(self._keys) or [(0, 0)])
        self._low, self._high = corners.min(0), corners.max(0) + 1
        self.origin = self._low * tiled_map.tile_size
        self.columns, self.rows = ((self._high - self._low) * self.side).tolist()
        if self.columns * self.rows > MOST_CELLS:
            width, height = (self._high - self._low) * tiled_map.tile_size
            raise DlioError(
                f"The map spans {width:,.0f} by {height:,.0f} m, so its grid would have over {MOST_CELLS:,} cells. "
                "Raise `map.cell_size`, or map the site in parts."
            )
        start = tiled_map.route["pose"][:1, 2, 3].sum() if center is None else center[2]
        self._storey = heights.storey + start
        self._paths = paths_by_tile(tiled_map, self._keys, center)
        self._done: dict[Key, PackedTile] = {}
        self._levels: dict[Key, np.ndarray] | None = None  # if only the ground is wanted

    def pieces(self) -> Iterator[tuple[int, int, np.ndarray] | None]:
        """The first row, the first column and the cells of each tile, with a None wherever the caller may pause."""
        yield from self._classify_all()
        for key in sorted(self._done):
            column, row = ((key - self._low) * self.side).tolist()
            yield row, column, self._painter.with_drops(key, self._done)

    def build(self) -> Generator[None, None, Grid]:
        """Yields after each tile, so that a scan can go first."""
        grid = Grid(np.full((self.rows, self.columns), UNKNOWN, np.int8), self._tiled_map.cell_size, self.origin)
        for piece in self.pieces():
            if piece is not None:
                row, column, cells = piece
                grid.cells[row : row + self.side, column : column + self.side] = cells
            yield
        return grid

    def whole(self) -> Grid:
        return finished(self.build())

    def ground(self) -> Generator[None, None, dict[Key, np.ndarray]]:
        """The ground's height in each tile's columns of voxels, by y and x. It yields after each tile."""
        self._levels = levels = dict[Key, np.ndarray]()
        yield from self._classify_all()
        return levels

    def _classify_all(self) -> Iterator[None]:
        """The path's tiles come first, from the wanted storey on, and each hands its ground to its neighbours.

        A tile is done once more if a later neighbour finds ground that it had no way to.
        """
        again, on_path, beside, blind, apart = range(5)  # turns; `blind`: no floor was seen under the path
        queue = [(apart, 0.0, key) for key in self._keys]
        queue += [(on_path, np.abs(path[:, 2] - self._storey).min(), key) for key, path in self._paths.items()]
        heapq.heapify(queue)
        rims: dict[Key, dict[Key, np.ndarray]] = {}  # what each tile has from its neighbours, by the step to them
        repeated: set[Key] = set()
        while queue:
            rank, order, key = heapq.heappop(queue)
            if key in self._done and rank != again:
                continue
            ground = self._classify(key, rims.get(key, {}), may_guess=rank != on_path)
            yield None
            if ground is None:
                heapq.heappush(queue, (blind, order, key))
            if ground is None or not ground.has_seeds:
                continue
            for (x, y), other in self._neighbours(key):
                if other in self._done and (other in repeated or not ground.is_news_to((x, y))):
                    continue
                rims.setdefault(other, {})[-x, -y] = ground.rim((x, y))
                heapq.heappush(queue, (again if other in self._done else beside, len(self._done), other))
                repeated |= {other} & self._done.keys()
            for near in [key, *(other for _, other in self._neighbours(key))]:
                is_waiting = near != key and near in repeated
                if not is_waiting and {near, *(other for _, other in self._neighbours(near))} <= self._done.keys():
                    rims.pop(near, None)

    def _neighbours(self, key: Key) -> list[tuple[Key, Key]]:
        return [((x, y), other) for x, y in _STEPS if (other := (key[0] + x, key[1] + y)) in self._keys]

    def _classify(self, key: Key, rims: dict[Key, np.ndarray], may_guess: bool) -> Ground | None:
        tiled_map = self._tiled_map
        records, volume = tiled_map.read(SURFACE, key), volume_of(tiled_map.read(OBSERVED, key))
        surfaces = surfaces_of(records, volume, tiled_map)
        columns = columns_of(*(values[surfaces.is_static] for values in (surfaces.place, surfaces.z, surfaces.counts)))
        ground = Ground(columns, volume, tiled_map.voxel_size, rims)
        path = self._paths.get(key, np.empty((0, 4))) - (*np.multiply(key, tiled_map.tile_size), 0.0, 0.0)
        path = path[ground.follow(path, np.abs(path[:, 2] - self._storey))]
        if not ground.has_seeds:
            if not may_guess:
                return None
            ground.start_from_lowest(path[0] if len(path) else None)
        if ground.has_seeds and self._levels is not None:
            self._done[key], self._levels[key] = PackedTile(b"", b"", 0), ground.survey.heights
        elif ground.has_seeds:
            self._done[key] = self._painter.draw(records, surfaces, volume, ground.survey, path)
        return ground
