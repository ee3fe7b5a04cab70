"""The mesh of a learned surface, made a tile at a time. Each neural point is one tile's, so the field has no seams."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np
from scipy.spatial import cKDTree

from dlio_py.common.extras import load, require
from dlio_py.common.log_once import LogOnce
from dlio_py.common.scratch import Scratch
from dlio_py.mapping import dense
from dlio_py.mapping.cloud_files import FAR
from dlio_py.mapping.dense import INTENSITY, Bins, Looks, PlacedScan, static_rows
from dlio_py.mapping.mesh.chunks import EMPTY, ChunkMesh, require_mesher, trimmed, with_neighbours
from dlio_py.mapping.mesh.whole import intensity_scale, welded, write_mesh
from dlio_py.mapping.tiled_map import Key
from dlio_py.survey.neural.marching import zero_level
from dlio_py.survey.neural.points import RADIUS, SPACING, WIDTH, neural_points
from dlio_py.survey.neural.support import is_supported
from dlio_py.survey.neural.tiles import TILE, Tiles

FEATURE = "A learned mesh"
SAMPLES = 3  # along a cell's edge. Returns are thinned to these, so that near scans do not outweigh the rest


def require_torch() -> None:
    require("torch", FEATURE)
    require_mesher()


def write_neural_mesh(
    path: str | os.PathLike[str],
    scans: Callable[[], Iterable[PlacedScan]],
    cell_size: float,
    log: LogOnce,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Write a PLY file as `export_mesh` does. `progress` is told how many steps are done, and how many there are."""
    require_torch()
    with _one_thread():
        surface = _Surface(scans(), cell_size)
        fullest_first = sorted(surface.returns.sizes, key=lambda key: -surface.returns.sizes[key])
        meshed, done = with_neighbours(fullest_first), count(1)

        def tick() -> None:
            if progress:
                progress(next(done), 2 * len(fullest_first) + len(meshed))

        def mesh_tile(key: Key) -> ChunkMesh:
            part = surface.mesh(key)
            tick()
            return part

        for key in fullest_first:
            surface.place_points(key)
            tick()
        for key in fullest_first:
            surface.fit(key, with_decoder=key == fullest_first[0])
            tick()
        is_far = any(np.abs(surface.corner(key)).max() > FAR for key in meshed)
        write_mesh(path, welded(meshed, mesh_tile), surface.scale, log, doubles=is_far)


@contextmanager
def _one_thread() -> Iterator[None]:
    """The order of sums, and so the mesh, would depend on the number of threads."""
    torch = load("torch", FEATURE)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _Surface:
    """The static returns and the neural points of some scans, in a temporary file."""

    def __init__(self, scans: Iterable[PlacedScan], cell_size: float) -> None:
        from dlio_py.survey.neural.field import Decoder

        scratch, voxel, sensors, intensities = Scratch(), cell_size / SAMPLES, [], []
        self._cell_size, self._decoder = cell_size, Decoder()
        self._bins, self._looks = Bins(scratch, voxel, TILE * cell_size), Looks(scratch)
        for scan in scans:
            self._bins.add(scan)
            if self._looks.add(scan):
                sensors.append(scan.origin)
        self._sensors, self.corner = np.array(sensors), self._bins.corner
        self.returns, self._points = Tiles(scratch, dense.WIDTH), Tiles(scratch, WIDTH)
        for key in self._bins.tiles():
            (rows,) = static_rows(self._bins, self._looks, key, [self._bins.read(key, voxel)])
            rows[:, :3] /= cell_size
            self.returns.put(key, rows)
            intensities.append(rows[:: len(rows) // 200 + 1, INTENSITY].copy())
        self.scale = intensity_scale(intensities)

    def place_points(self, key: Key) -> None:
        sensors = cKDTree((self._sensors - self.corner(key)) / self._cell_size)
        returns = self.returns.around(key, RADIUS)
        self._points.put(key, neural_points(returns, self.returns.sizes[key], sensors, self._cell_size))

    def fit(self, key: Key, with_decoder: bool) -> None:
        from dlio_py.survey.neural.field import NeuralField

        field = NeuralField(self._points.around(key, 3 * SPACING), self._decoder)
        field.fit(self.returns.around(key, SPACING), with_decoder)
        self._points.put(key, field.points[: self._points.sizes[key]])

    def mesh(self, key: Key) -> ChunkMesh:
        from dlio_py.survey.neural.field import NeuralField

        if not len(points := self._points.around(key, RADIUS)):
            return EMPTY
        part = zero_level(NeuralField(points, self._decoder).at, points)
        if not len(part.triangles):
            return EMPTY
        returns, size = self.returns.around(key, RADIUS), self._cell_size
        gaps, nearest = cKDTree(returns[:, :3], balanced_tree=False).query(part.vertices)
        is_sound = is_supported(
            part.vertices, gaps, points, lambda places: self._looks.moved(places * size + self.corner(key))
        )
        # Whole cells are added before scaling, so that both tiles of a seam give the same bits.
        vertices = (part.vertices + (key[0] * TILE, key[1] * TILE, 0)) * size + (0, 0, self.corner(key)[2])
        return trimmed(ChunkMesh(vertices, part.triangles, part.on_seam, returns[nearest, INTENSITY]), is_sound)
