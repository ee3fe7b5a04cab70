"""What there is to see of a run: its map, mesh, path and dense cloud, framed and coloured."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.extras import load
from dlio_py.config.loader import map_file_of
from dlio_py.mapping.cloud_reader import CloudFile
from dlio_py.mapping.map import Map
from dlio_py.mapping.mesh.chunks import NO_MESH, Mesh
from dlio_py.mapping.mesh.whole import intensity_scale, shades
from dlio_py.mapping.store import MapFile

MOST_POINTS = 3_000_000  # more make the window sluggish
PATH_COLOR = (0.9, 0.25, 0.1)
UP = np.array([0.0, 0.0, 1.0])
_VIEWPOINT = np.array([-0.42, -0.6, 0.68])  # the direction from which a scene is first seen


class Scene(NamedTuple):
    points: np.ndarray  # (N, 3)
    mesh: Mesh
    path: np.ndarray  # (N, 3)
    greys: np.ndarray  # (V,) of the mesh's vertices, by intensity; empty if that is unknown or even
    dense: np.ndarray  # (N, 4) with intensity

    def frame(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The low and high corners of the path and most of the map, and the direction to look at them from."""
        parts = [
            part[:: len(part) // 100_000 + 1]
            for part in (self.points, self.mesh.vertices, self.dense[:, :3])
            if len(part)
        ]
        shown = np.vstack([self.path, *(np.percentile(part, [2, 98], axis=0) for part in parts)])
        return shown.min(0), shown.max(0), _VIEWPOINT / np.linalg.norm(_VIEWPOINT)

    def colors(self, points: np.ndarray, greys: np.ndarray | None = None) -> np.ndarray:
        """By height; and darker where the intensity is low, if `greys` holds it."""
        low, high, _ = self.frame()
        share = (points[:, 2] - low[2]) / max(high[2] - low[2], 1.0)
        stops = np.array([(0.84, 0.85, 0.84), (0.5, 0.74, 0.78), (0.25, 0.5, 0.78)])
        colors = np.stack([np.interp(share, (0.05, 0.4, 1.0), channel) for channel in stops.T], -1)
        return colors if greys is None or not len(greys) else colors * (0.25 + 0.9 * greys[:, None])

    def dense_colors(self) -> np.ndarray:
        return self.colors(self.dense, shades(self.dense[:, 3], intensity_scale([self.dense[::50, 3]]))).clip(0, 1)

    def tube(self) -> Mesh:
        """The path with a thickness, which lines lack on many graphics drivers."""
        low, high, _ = self.frame()
        radius = max(float(np.linalg.norm(high - low)) / 500, 0.01)
        travel = np.cumsum(np.linalg.norm(np.diff(self.path, axis=0, prepend=self.path[:1]), axis=1))
        middles = self.path[np.unique(travel // radius, return_index=True)[1]]
        if len(middles) < 2:
            return NO_MESH
        along = np.gradient(middles, axis=0) + 1e-9
        side = np.cross(along, UP + (1e-3, 0, 0))
        side, over = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (side, np.cross(along, side)))
        angles = np.arange(6)[:, None] * np.pi / 3
        rings = middles[:, None] + radius * (np.cos(angles) * side[:, None] + np.sin(angles) * over[:, None])
        here = np.arange(6 * (len(middles) - 1))
        beside = here - here % 6 + (here + 1) % 6
        triangles = np.r_[np.c_[here, beside, here + 6], np.c_[beside, beside + 6, here + 6]]
        return Mesh(rings.reshape(-1, 3), triangles.astype(np.int32))


def read_scene(place: Path) -> Scene:
    """From a folder of results, or from a map file. Without a mesh or a dense cloud, a mesh is made."""
    o3d = load("open3d", "`dlio view`")
    if not place.exists():
        raise DlioError(f"{place} does not exist. Give the output folder of `dlio run`, or a `map.dlio`.")
    points, mesh, path = np.empty((0, 3)), NO_MESH, np.empty((0, 3))
    map_file, has_mesh = Path(map_file_of(place)), (place / "mesh.ply").is_file()
    greys, dense = np.empty(0), _read_dense(place)
    if map_file.exists():
        tiled_map = MapFile(map_file)
        points, path = Map(tiled_map).points(), tiled_map.route["pose"][:, :3, 3]
        mesh = mesh if has_mesh or len(dense) else Map(tiled_map).mesh()
    elif (place / "map.pcd").is_file():
        points = np.array(o3d.io.read_point_cloud(str(place / "map.pcd"), remove_nan_points=True).points)
    if has_mesh:
        mesh, greys = _read_mesh(o3d, place / "mesh.ply")
    if (place / "trajectory.tum").is_file():
        path = _read_path(place / "trajectory.tum")
    if not len(points) + len(mesh.triangles) + len(path) + len(dense):
        raise DlioError(f"{place} holds no map, mesh or trajectory. Give the output folder of `dlio run`.")
    return Scene(points[:: len(points) // MOST_POINTS + 1], mesh, path, greys, dense)


def _read_dense(folder: Path) -> np.ndarray:
    """An even share of the dense cloud that the summary names."""
    try:
        file = folder / Path(json.loads((folder / "summary.json").read_bytes())["dense"]["file"]).name
    except (OSError, ValueError, LookupError, TypeError):
        return np.empty((0, 4))
    if not file.is_file():
        return np.empty((0, 4))
    cloud = CloudFile(str(file))
    return np.concatenate([rows[:: cloud.count // MOST_POINTS + 1].copy() for rows in cloud.pieces()])


def _read_mesh(o3d: Any, file: Path) -> tuple[Mesh, np.ndarray]:
    with o3d.utility.VerbosityContextManager(o3d.utility.VerbosityLevel.Error):
        read = o3d.io.read_triangle_mesh(str(file))
    mesh = Mesh(np.array(read.vertices), np.array(read.triangles))
    with file.open("rb") as stream:
        is_whole = f"element face {len(mesh.triangles)}".encode() in stream.read(4096).splitlines()
    is_inside = ((mesh.triangles >= 0) & (mesh.triangles < len(mesh.vertices))).all()
    if not (is_whole and is_inside and np.isfinite(mesh.vertices).all()):
        raise DlioError(f"{file} is damaged. Remove it, and the mesh is made from the map.")
    greys = np.array(read.vertex_colors)[:, 0]
    return mesh, greys if len(greys) and np.ptp(greys) else greys[:0]


def _read_path(file: Path) -> np.ndarray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an empty file is an empty path
            positions = np.loadtxt(file, usecols=(1, 2, 3), ndmin=2).reshape(-1, 3)
    except (ValueError, IndexError):
        raise DlioError(f"{file} is damaged: each line must be `time x y z qx qy qz qw`. Mend or remove it.") from None
    return positions[np.isfinite(positions).all(1)]
