"""The map as users see it."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import as_numbers
from dlio_py.config.loader import load_config, map_file_of
from dlio_py.config.schema import GridConfig
from dlio_py.mapping.cloud_files import CLOUD_SUFFIXES
from dlio_py.mapping.exports import write_grid, write_points
from dlio_py.mapping.grid import Grid, Gridder
from dlio_py.mapping.mesh.chunks import Mesh
from dlio_py.mapping.mesh.whole import build_mesh
from dlio_py.mapping.planning import Distances, PlanningField
from dlio_py.mapping.store import MapFile, write_map
from dlio_py.mapping.tiled_map import TiledMap

if TYPE_CHECKING:
    from dlio_py.mapping.signed.field import SignedField


class Map:
    """A view of one map, and owner of its distance fields. Get one from `Map.load` or `Odometry.map`.

    Use it from one thread at a time.
    """

    def __init__(
        self, tiled_map: TiledMap, planning: PlanningField | None = None, grid: GridConfig | None = None
    ) -> None:
        self._grid = grid or GridConfig()
        self._tiled_map, self._planning = tiled_map, planning or PlanningField(tiled_map)

    @cached_property
    def _signed(self) -> SignedField:
        from dlio_py.mapping.signed.field import SignedField  # a run never needs it, and it takes 30 ms

        return SignedField(self._tiled_map)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Map:
        """Opens a `.dlio` file, or that in a run's folder. Its parts are read as they are needed.

        Raises DlioError if it is damaged or too new.
        """
        file = map_file_of(path)
        if os.path.isdir(folder := os.path.expanduser(path)) and not os.path.exists(file):
            raise DlioError(f"{folder} is not a file, and holds no map.dlio. Give a run that saved its map.")
        return cls(MapFile(file))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole map as a `.dlio` file; or, by the suffix, its grid (`.yaml`) or its points with their
        intensity (`.pcd`, `.ply`, `.las`, `.laz`).
        """
        suffix = Path(path).suffix.lower()
        if suffix in CLOUD_SUFFIXES:
            write_points(path, self._tiled_map)
        elif suffix in (".yaml", ".pgm"):
            write_grid(path, self._tiled_map, self._grid)
        else:
            write_map(path, self._tiled_map)

    @property
    def cell_size(self) -> float:
        return self._tiled_map.cell_size

    def points(self, center: ArrayLike | None = None, radius: float | None = None) -> np.ndarray:
        """(N, 3): the mean point of each surface cell; with `center` and `radius`, only of those in that sphere."""
        if center is None and radius is None:
            return np.concatenate([np.empty((0, 3)), *self._tiled_map.clouds()])
        if center is None or not isinstance(radius, int | float | np.number) or not radius >= 0:
            raise DlioError("`center` and `radius` go together: give a point, and a distance that is not negative.")
        if len(middle := _points(center, "center")) != 1:
            raise DlioError("`center` must be one point. Pass its x, y and z.")
        return np.concatenate([np.empty((0, 3)), *self._tiled_map.clouds(middle[0], float(radius))])

    def distance(self, points: ArrayLike) -> Distances:
        """At (N, 3) points: the `distance` to the nearest surface, at most 2 m, its `gradient`, and `observed`."""
        return self._planning.query(_points(points, "points"))

    def signed_distance(self, points: ArrayLike) -> Distances:
        """As `distance`, but to the surface itself and not its voxel, and negative behind it.

        With no surface within 2 m, the distance is +2 and the gradient zero, whether or not the place is `observed`.
        """
        return self._signed.query(_points(points, "points"))

    def raycast(self, origins: ArrayLike, directions: ArrayLike) -> np.ndarray:
        """(N,): metres along each ray to the first surface, or inf if there is none within 200 m.

        Both arguments are (N, 3), or one of them is a single row. Directions may have any length but zero.
        """
        starts, ways = _points(origins, "origins"), _points(directions, "directions")
        if len(starts) != len(ways) and 1 not in (len(starts), len(ways)):
            raise DlioError(
                f"There are {len(starts)} `origins` and {len(ways)} `directions`. Give as many of each, or one for all."
            )
        largest = np.maximum.reduce(list(np.abs(ways).T))
        if not largest.all():
            raise DlioError(f"`directions` must not be zero, but row {np.argmin(largest)} is. Leave such rays out.")
        ways = ways / largest[:, None]  # so that no square overflows
        ways /= np.sqrt(np.einsum("ij,ij->i", ways, ways))[:, None]
        return self._signed.cast(*np.broadcast_arrays(starts, ways))

    def grid(
        self, min_height: float | None = None, max_height: float | None = None, storey: float | None = None
    ) -> Grid:
        """`cells`, `resolution` and `origin` of what stands between two heights above the ground.

        The arguments are the parameters `grid.*`, and default to those of the odometry that made the map.
        """
        given = {"min_height": min_height, "max_height": max_height, "storey": storey}
        values = {
            f"grid.{name}": getattr(self._grid, name) if value is None else value for name, value in given.items()
        }
        heights = load_config(overrides=values).grid
        return Gridder(self._tiled_map, heights).whole()

    def mesh(self) -> Mesh:
        """`vertices` and `triangles` of the whole map's surface. Needs scikit-image."""
        return build_mesh(self._tiled_map)


def _points(values: ArrayLike, name: str) -> np.ndarray:
    points = as_numbers(values, name)
    if points.shape in ((0,), (3,)):
        points = points.reshape(-1, 3)
    if points.ndim != 2 or points.shape[1] != 3:
        raise DlioError(f"`{name}` must have the shape (N, 3), not {points.shape}. Pass x, y and z only.")
    if not np.isfinite(points).all():
        row = int(np.argmin(np.isfinite(points).all(1)))
        raise DlioError(f"`{name}` must be finite, but row {row} is {points[row].tolist()}. Leave such points out.")
    return points
