"""Any point cloud as a map: checked for its unit and precision, and sorted once into tiles of cells on disk."""

from __future__ import annotations

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import MapConfig
from dlio_py.field.cells import CELL
from dlio_py.localization.views import at_most, grid_keys
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.mapping.disk_cache import DiskCache
from dlio_py.mapping.tiled_map import LAYER_TYPES, ROUTE, SUBMAP, SURFACE, Key, TiledMap, joined

_MOMENTS = ("count", "x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz")
FEWEST, MOST = 4, 100  # points that a cell counts as: a thinned cloud's one point stands for several
# A cloud does not say from where it was seen, so each cell gets two faces. Their views are opposite, across no usual
# wall, and so long that no plane seems grazed.
VIEW = (547.0, 331.0, 769.0)
UNITS = {"auto": 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
FARTHEST = 1e8  # m from the origin; a cell's index must fit 32 bits
SPARSEST = 2.0  # m between points, which is the largest cell
TALLEST = 150.0  # m; a site is rarely made of walls this high, and a room in centimetres always is
COARSE, TOO_COARSE = 0.05, 0.2  # m to which a coordinate is rounded: beyond the range noise, and beyond a plane's width
EARTH_RADII = 6.35e6, 6.39e6  # m


class CloudSource:
    """Finds a cloud's scale and spacing. Its first piece is checked at once, so a wrong one fails before the work."""

    def __init__(self, config: MapConfig, path: str, log: LogOnce) -> None:
        self.file, self.scale = CloudFile(path), UNITS[config.unit]
        first = next((rows[:, :3] * self.scale for rows in self.file.pieces() if len(rows)), None)
        if first is None:
            raise DlioError(f"The map {path} holds no finite points. Give another file.")
        self.spacing = 0.0
        if len(first) >= 100:  # fewer tell nothing, and are no map either
            self._check_frame(first)
            self._check_rounding(first, log)
            self.spacing = _spacing(first, self.file.count)
            self._check_unit(first, is_stated=config.unit != "auto")

    def _check_frame(self, points: np.ndarray) -> None:
        middle, extent = np.median(points, axis=0), _extent(points)
        if extent[:2].max() < 0.1 < extent[2] and np.abs(middle[:2]).max() <= 360:
            why = "its x and y span less than 0.1, so they seem to be degrees of longitude and latitude"
        elif EARTH_RADII[0] < np.linalg.norm(middle) < EARTH_RADII[1] and abs(middle[2]) > 1e4:
            why = "its points are an Earth's radius from the origin, so they seem to be Earth-centred, and z is not up"
        else:
            return
        raise self._unfit(why, "Project it, for example to UTM.")

    def _check_rounding(self, points: np.ndarray, log: LogOnce) -> None:
        """Too few digits round the axis with the largest numbers the most. A voxel grid rounds all axes alike."""
        values = [np.unique(axis) for axis in points.T]
        steps = np.array([np.diff(axis).min() if len(axis) > 1 else np.inf for axis in values])
        sizes, finest = np.abs(np.median(points, axis=0)), steps.min()
        steps = np.where(np.isfinite(steps), steps, 1e-5 * sizes)  # all points were rounded to one value
        steps *= (steps > 1.5 * finest) & (steps < 1.1e-4 * sizes)
        worst = steps.argmax()
        why = f"its {'xyz'[worst]} is about {sizes[worst]:.0f}, and rounded to steps of {steps[worst]:.2g} m"
        why += ", as by float32 or too few digits"
        fix = "Export it again from its source, in double precision with three decimals, or nearer to the origin."
        if steps.max() > TOO_COARSE:
            raise self._unfit(why, fix)
        if steps.max() > COARSE:
            log.warn("map.precision", f"The map {self.file.path} is coarse: {why}. {fix}")

    def _check_unit(self, points: np.ndarray, is_stated: bool) -> None:
        _, column = np.unique(grid_keys(points[:, :2], 3 * max(self.spacing, 0.1)), return_inverse=True)
        low, high = np.full(len(points), np.inf), np.full(len(points), -np.inf)
        np.minimum.at(low, column, points[:, 2])
        np.maximum.at(high, column, points[:, 2])
        height = float(np.percentile((high - low)[column], 90))
        if self.spacing > SPARSEST or (height > TALLEST and not is_stated):
            found = f"its points would be {self.spacing:.3g} m apart and its walls {height:.0f} m high"
            if height < TALLEST:
                raise self._unfit(
                    found, f"Give a cloud whose points are under {SPARSEST:g} m apart, or set `map.unit`."
                )
            why = f"{found}, so it seems to be in millimetres or centimetres"
            raise self._unfit(why, "Set `map.unit` to mm or cm; or to m, if it is that large.")

    def _unfit(self, why: str, fix: str) -> DlioError:
        return DlioError(f"Cannot use the map {self.file.path}: {why}. {fix}")


class CloudMap(TiledMap):
    """Sorts a cloud's points into cells in a temporary file, and serves them as a map's tiles."""

    def __init__(self, cloud: CloudSource, cell_size: float, log: LogOnce) -> None:
        super().__init__(max(cell_size, cloud.spacing))
        self.route, self.submaps, self._disk_cache = np.empty(0, ROUTE), np.empty(0, SUBMAP), DiskCache(log)
        self.extent = np.zeros(3)  # of its largest piece
        for rows in cloud.file.pieces():
            rows = rows[(np.abs(rows[:, :3]) * cloud.scale < FARTHEST).all(1)]
            if len(rows):
                points = rows[:, :3] * cloud.scale
                cells = _merged(_cells_of(points, rows[:, 3], self.cell_size))
                self._disk_cache.add(SURFACE, cells, dict(self.sort(SURFACE, cells)))
                self._disk_cache.write_all()
                self.extent = np.maximum(self.extent, _extent(points))

    def keys(self, layer: int) -> set[Key]:
        return set(self._disk_cache.parts[layer])

    def read(self, layer: int, key: Key) -> np.ndarray:
        parts = self._disk_cache.read(layer, key)
        if not parts:
            return np.empty(0, LAYER_TYPES[layer])
        cells = _merged(joined(parts, CELL))
        scale = cells["count"].clip(FEWEST, MOST) / cells["count"]
        for name in (*_MOMENTS, "intensity"):
            cells[name] *= scale
        faces = joined([cells, cells], CELL)
        for name, length in zip(("view_x", "view_y", "view_z"), VIEW, strict=True):
            faces[name] = length * np.r_[cells["count"], -cells["count"]]
        return faces


def _extent(points: np.ndarray) -> np.ndarray:
    """Along each axis, without stray points."""
    return np.ptp(np.percentile(points, (1, 99), axis=0), axis=0)


def _spacing(points: np.ndarray, total: int) -> float:
    """How far apart the points of a thinned cloud are. Cells must be that large for neighbours to make a plane."""
    from scipy.spatial import cKDTree

    gaps = cKDTree(points).query(at_most(points, 2000), k=3)[0][:, 2]
    # If the file's order is random, one piece is sparser than the whole by this much.
    return round(float(np.median(gaps)) * (min(len(points) / total, 1.0)) ** 0.5, 2)


def _cells_of(points: np.ndarray, intensity: np.ndarray, cell_size: float) -> np.ndarray:
    """One record for each point."""
    coordinates = np.floor(points / cell_size)
    local = dict(zip("xyz", (points - (coordinates + 0.5) * cell_size).T, strict=True))
    cells = np.zeros(len(points), CELL)
    cells["i"], cells["j"], cells["k"] = coordinates.T
    cells["count"], cells["intensity"] = 1.0, intensity
    for name in _MOMENTS[1:]:
        cells[name] = np.prod([local[axis] for axis in name], axis=0)
    return cells


def _merged(cells: np.ndarray) -> np.ndarray:
    keys = grid_keys(np.stack([cells[axis] for axis in "ijk"], -1), 1.0)
    _, first, members = np.unique(keys, return_index=True, return_inverse=True)
    merged = cells.take(first)
    for name in (*_MOMENTS, "intensity"):
        merged[name] = np.bincount(members, cells[name])
    return merged
