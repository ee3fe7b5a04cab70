"""Fine surface cells from all the points of a run, with the gaps between a LiDAR's rings bridged."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from dlio_py.common.scratch import Scratch, Stored
from dlio_py.field import cloud as record
from dlio_py.field.cells import CELL
from dlio_py.field.planes import refit_planes
from dlio_py.field.surface import SurfaceCells
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import add_scaled, dot, row, set_row
from dlio_py.mapping.dense import INTENSITY, VIEW, Bins, Looks, PlacedScan, Region, merged, static_rows
from dlio_py.mapping.tiled_map import ROUTE, SUBMAP, SURFACE, Key, TiledMap

FINER = 0.8  # times the map's cell size
SAMPLES = 3  # along a cell's edge. Points are thinned to these, so that near scans do not outweigh the rest
AZIMUTHS = 1024  # columns in which neighbouring rings are looked for
WIDEST_ANGLE = math.radians(3.0)  # between two rings; more means that one between them had no return
LONGEST_BRIDGE = 4.0  # m; a longer gap could hide a car
RANGE_NOISE, ROUGHNESS = 0.04, 0.1  # m, and a share of the gap, by which a range may be off its neighbours' line
RANGE, ANGLE = 4, 5  # the columns after x, y, z and intensity


@subroutine
def _is_on_line(points: np.ndarray, n: int) -> bool:
    """Whether a return lies on the line through its two neighbours. Along a line, 1 / range is linear in the angle."""
    before, here, after = points[n - 1], points[n], points[n + 1]
    share = (here[ANGLE] - before[ANGLE]) / (after[ANGLE] - before[ANGLE])
    expected = 1.0 / ((1.0 - share) / before[RANGE] + share / after[RANGE])
    gap = min(abs(here[RANGE] - before[RANGE]), abs(after[RANGE] - here[RANGE]))
    return abs(here[RANGE] - expected) < RANGE_NOISE + ROUGHNESS * gap


@kernel
def _bridge(points: np.ndarray, spacing: float, bridges: np.ndarray) -> int:
    """`points` are in order of their ANGLE, which is their elevation plus a full turn for each column."""
    count = 0
    for n in range(1, len(points) - 2):
        span = add_scaled(row(points, n + 1), row(points, n), -1.0)
        length = math.sqrt(dot(span, span))
        if points[n + 1, ANGLE] - points[n, ANGLE] < WIDEST_ANGLE and spacing < length < LONGEST_BRIDGE:
            is_straight = points[n, ANGLE] - points[n - 1, ANGLE] < WIDEST_ANGLE and _is_on_line(points, n)
            is_straight |= points[n + 2, ANGLE] - points[n + 1, ANGLE] < WIDEST_ANGLE and _is_on_line(points, n + 1)
            steps = int(length / spacing) + 1
            for step in range(1, steps if is_straight and count + steps <= len(bridges) else 0):
                set_row(bridges, count, add_scaled(row(points, n), span, step / steps))
                bridges[count, INTENSITY] = points[n + (2 * step > steps), INTENSITY]
                count += 1
    return count


def bridges_of(scan: PlacedScan, spacing: float) -> PlacedScan:
    """Points on the lines between neighbouring rings, where three rings in a row show one surface."""
    x, y, z = (scan.points - scan.origin).astype(np.float32).T
    elevation = np.arctan2(z, np.hypot(x, y))
    angles = np.floor(np.arctan2(y, x) * (AZIMUTHS / math.tau)) * np.float64(math.tau) + elevation
    order = np.argsort(angles)
    order = order[np.diff(angles[order], prepend=-np.inf) > WIDEST_ANGLE / 20]  # one point of each ring in a column
    bridges = np.empty((8 * len(order), 4))
    points = np.c_[scan.points, scan.intensity, np.sqrt(x * x + y * y + z * z), angles].take(order, axis=0)
    bridges = bridges[: _bridge(points, spacing, bridges)]
    return scan._replace(points=bridges[:, :3].copy(), intensity=bridges[:, INTENSITY], times=None)


class ScannedMap(TiledMap):
    """Makes cells of placed scans, without what moved, and serves them from a temporary file."""

    def __init__(
        self, scans: Iterable[PlacedScan], scratch: Scratch, cell_size: float, region: Region | None = None
    ) -> None:
        super().__init__(cell_size)
        self.route, self.submaps = np.empty(0, ROUTE), np.empty(0, SUBMAP)
        voxel, looks = cell_size / SAMPLES, Looks(scratch)
        seen, bridged = Bins(scratch, voxel, self.tile_size), Bins(scratch, voxel, self.tile_size)
        for scan in scans:
            seen.add(scan.within(region))
            if looks.add(scan):
                bridged.add(bridges_of(scan, cell_size / 2).within(region))
        self._tiles: dict[Key, Stored] = {}
        for key in seen.tiles():
            (rows,) = static_rows(seen, looks, key, [seen.read(key, voxel)])
            (bridges,) = static_rows(bridged, looks, key, [bridged.read(key, voxel)])
            cells = merged(np.concatenate([rows, bridges]), cell_size)[1]
            is_in_gap = cells[len(rows) :] > cells[: len(rows)].max(initial=-1)
            records = self._cells_of(np.concatenate([rows, bridges[is_in_gap]]), seen.corner(key))
            self._tiles[key] = scratch.put(records.take(dict(self.sort(SURFACE, records)).get(key, [])).tobytes())

    def keys(self, layer: int) -> set[Key]:
        return set(self._tiles) if layer == SURFACE else set()

    def read(self, layer: int, key: Key) -> np.ndarray:
        return np.frombuffer(bytearray(self._tiles[key]()), CELL)

    def _cells_of(self, rows: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """One direction of view at a time, so that a thin wall has a plane by the time that its other face comes."""
        surface, octants = SurfaceCells(self.cell_size), (rows[:, VIEW] > 0) @ (1, 2, 4)
        for octant in np.argsort(-np.bincount(octants, minlength=8)):
            part, known = rows[octants == octant], len(surface.records)
            points = np.zeros((len(part), record.COLUMNS))
            points[:, :3], points[:, record.INTENSITY] = part[:, :3] + corner, part[:, INTENSITY]
            points[:, record.LIDAR] = np.arange(len(part))
            surface.insert(record.Cloud(points, points[:, :3] + part[:, VIEW]))
            refit_planes(surface.cells, np.arange(known, len(surface.records)))
        return surface.records[1:]
