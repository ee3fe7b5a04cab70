"""One tile of the occupancy grid: what stands between two heights above the ground, and where the ground ends."""

from __future__ import annotations

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from dlio_py.config.schema import GridConfig
from dlio_py.field.cells import Cell, covariance_of
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import thinnest_axis
from dlio_py.mapping.carving import CONFIRMED
from dlio_py.mapping.dilation import dilated
from dlio_py.mapping.driven_path import TRACK
from dlio_py.mapping.free_space import ONE, SUNK, Volume, is_seen
from dlio_py.mapping.ground import BEND, DROP, HEADROOM, STEP, WELL_SEEN, GroundLayers
from dlio_py.mapping.tiled_map import TILE_VOXELS, Key, TiledMap

FREE, OCCUPIED, UNKNOWN = 0, 100, -1
GLIMPSED, GLIMPSE = 50, 12  # a cell with no more points of an obstacle, of which none is confirmed
SPECK = 0.25  # m above `min_height`, up to which carving cannot tell a trace from the ground
DIFFUSE = 0.03  # m; points that spread more than range noise in every direction lie on no surface
TALLEST = 2.5  # m; a base that is higher above the ground is flying
SHADOW = 8  # voxels behind an edge in which the LiDAR may see nothing below it
FIRM = 10  # points of ground in a column; only beside such is the lack of them telling
EDGE = 2  # voxels of a drop that are marked as occupied; the rest is unknown
# A column's flags: nothing at the ground's height; a view lower down; well seen ground; far below its neighbour.
_NO_GROUND, _SEEN_BELOW, _FIRM, _UNDER_CLIFF = 1, 2, 4, 8


class TileSurfaces(NamedTuple):
    """A tile's records, one a row."""

    row: np.ndarray  # of the grid, from the tile's corner
    column: np.ndarray
    place: np.ndarray  # the column of voxels, 64 y + x
    z: np.ndarray
    counts: np.ndarray
    is_static: np.ndarray
    is_from_above: np.ndarray


class PackedTile(NamedTuple):
    cells: bytes  # compressed
    flags: bytes  # of its columns, compressed
    all_flags: int  # their union


def surfaces_of(records: np.ndarray, volume: Volume, tiled_map: TiledMap) -> TileSurfaces:
    surfaces = TileSurfaces(*(np.empty(len(records), kind) for kind in (*[np.int64] * 3, float, float, bool, bool)))
    _locate(records, volume, tiled_map.cell_size, tiled_map.shift, surfaces)
    return surfaces


class TilePainter:
    """Marks a tile's cells as free, occupied or unknown, once its ground is known. `settled` is as in `Gridder`."""

    def __init__(self, tiled_map: TiledMap, heights: GridConfig, settled: float | None) -> None:
        self._tiled_map, self._heights, self._settled = tiled_map, heights, settled
        self.side = TILE_VOXELS << tiled_map.shift  # of a tile, in cells

    def draw(
        self, records: np.ndarray, surfaces: TileSurfaces, volume: Volume, survey: GroundLayers, path: np.ndarray
    ) -> PackedTile:
        size, shift, heights = self._tiled_map.voxel_size, self._tiled_map.shift, self._heights
        span = min(max(math.floor((heights.max_height - heights.min_height) / size), 1), 63)
        states, flags, points = (np.zeros(survey.heights.shape, kind) for kind in (np.int8, np.uint8, float))
        _judge_columns(surfaces, volume, survey, size, float(heights.min_height), span, states, flags, points)
        cells, (row, column, place, z, count, is_static, _) = self._in_cells(states), surfaces
        height = z - survey.heights.ravel()[place]
        is_low = (np.abs(height) < heights.min_height) & (cells[row, column] != OCCUPIED)
        is_obstacle = is_static & (height >= heights.min_height) & (height <= heights.max_height)
        is_obstacle &= ~_is_speck(row * self.side + column, count, height - heights.min_height, is_low)
        cells[row[is_low], column[is_low]] = FREE
        if len(path):
            passed = self._track(path, survey.heights)
            on_track = np.isfinite(passed)
            is_obstacle &= ~on_track[row, column] | _has_come_since(records, row, column, is_obstacle, passed)
            cells[on_track] = FREE
            flags[on_track[:: 1 << shift, :: 1 << shift]] &= _FIRM
        if self._settled is None:
            cells[row[is_obstacle], column[is_obstacle]] = OCCUPIED
        else:
            points = np.where(height < heights.min_height + SPECK, 1, count) * (records["tag"] <= self._settled)
            points += (records["evidence"] >= CONFIRMED) * (GLIMPSE + 1)
            _mark_by_points(cells, row[is_obstacle], column[is_obstacle], points[is_obstacle])
        return PackedTile(
            zlib.compress(cells.tobytes(), 1), zlib.compress(flags.tobytes(), 1), int(np.bitwise_or.reduce(flags, None))
        )

    def _in_cells(self, columns: np.ndarray) -> np.ndarray:
        shift = self._tiled_map.shift
        return columns.repeat(1 << shift, 0).repeat(1 << shift, 1) if shift else columns

    def _track(self, path: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The step at which the robot last drove over each cell, or NaN. Flying high over one proves nothing."""
        size, passed = self._tiled_map.cell_size, np.full((self.side, self.side), np.nan)
        x, y = (path[:, :2] // self._tiled_map.voxel_size).astype(int).clip(0, TILE_VOXELS - 1).T
        path = path[np.abs(path[:, 2] - level[y, x]) < TALLEST]
        places, reach = path[:, None, :2] / size, math.ceil(TRACK / size)
        cells = np.floor(places).astype(int) + np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
        is_covered = np.linalg.norm(cells + 0.5 - places, axis=2) < 0.5 + TRACK / size
        is_covered &= ((cells >= 0) & (cells < self.side)).all(2)
        x, y = cells[is_covered].T
        passed[y, x] = path[np.nonzero(is_covered)[0], 3]
        return passed

    def with_drops(self, key: Key, done: dict[Key, PackedTile]) -> np.ndarray:
        """A drop is a hole in the ground at least five columns wide, with a view down into it; or a step in it."""
        cells = np.frombuffer(zlib.decompress(done[key].cells), np.int8).reshape(self.side, self.side)
        around = [(key[0] + x, key[1] + y) for y in (-1, 0, 1) for x in (-1, 0, 1)]
        if not any(done[near].all_flags & (_SEEN_BELOW | _UNDER_CLIFF) for near in around if near in done):
            return cells
        flags = (
            np.array([_flags_of(done.get(near)) for near in around])
            .reshape(3, 3, TILE_VOXELS, -1)
            .swapaxes(1, 2)
            .reshape(3 * TILE_VOXELS, -1)
        )
        margin = 2 * SHADOW + 6
        flags = flags[TILE_VOXELS - margin : margin - TILE_VOXELS, TILE_VOXELS - margin : margin - TILE_VOXELS]
        is_ground = flags & _NO_GROUND == 0
        is_near_firm = dilated(flags & _FIRM != 0, SHADOW + 2)
        is_cliff, is_hole = (flags & _UNDER_CLIFF != 0) & is_near_firm, ~dilated(is_ground, 2)
        is_pit = is_hole & ~dilated(flags & _SEEN_BELOW == 0, 1) & is_near_firm
        if not (is_pit | is_cliff).any():
            return cells
        for _ in range(SHADOW):  # both reach back to the last ground that was seen
            is_pit = dilated(is_pit | is_cliff, 1) & is_hole
        is_drop = dilated(is_pit, 2) | is_cliff | (dilated(is_cliff, 2) & ~is_ground)
        is_edge = dilated(is_ground, EDGE)
        is_drop, is_edge = (self._in_cells(image[margin:-margin, margin:-margin]) for image in (is_drop, is_edge))
        return np.where(is_drop & (cells != OCCUPIED), np.where(is_edge, OCCUPIED, UNKNOWN), cells).astype(np.int8)


def _flags_of(tile: PackedTile | None) -> np.ndarray:
    if tile is None:
        return np.full((TILE_VOXELS, TILE_VOXELS), _NO_GROUND, np.uint8)
    return np.frombuffer(zlib.decompress(tile.flags), np.uint8).reshape(TILE_VOXELS, TILE_VOXELS)


@subroutine
def _is_transient(cell: Cell, volume: Volume, x: int, y: int, z: int) -> bool:
    """People and dust: cells amid space that was seen empty, which have more misses than hits. It is in voxel x, y, z.

    Rays that graze a wall seem to miss it too, but nothing behind a wall is ever seen. While hits and misses are
    about even, a cell stays only if its points show a surface.
    """
    if cell.evidence >= CONFIRMED:
        return False
    for u, v in ((x, y), (x - 1, y), (x + 1, y), (x, y - 1), (x, y + 1)):
        if not is_seen(volume, min(max(u, 0), TILE_VOXELS - 1), min(max(v, 0), TILE_VOXELS - 1), z):
            return False
    if cell.evidence < 0 or cell.count < WELL_SEEN:
        return True
    return thinnest_axis(covariance_of(cell))[1] > DIFFUSE**2 * (1 - 3 / cell.count)


@kernel
def _locate(records: np.ndarray, volume: Volume, cell_size: float, shift: int, surfaces: TileSurfaces) -> None:
    for n in range(len(records)):
        cell, last = records[n], (TILE_VOXELS << shift) - 1
        row, column = cell.j & last, cell.i & last
        surfaces.row[n], surfaces.column[n], surfaces.counts[n] = row, column, cell.count
        surfaces.place[n] = (row >> shift) * TILE_VOXELS + (column >> shift)
        surfaces.z[n] = (cell.k + 0.5) * cell_size + cell.z / cell.count
        surfaces.is_static[n] = not _is_transient(cell, volume, column >> shift, row >> shift, cell.k >> shift)
        surfaces.is_from_above[n] = cell.view_z > 0


@subroutine
def _seen_from(volume: Volume, x: int, y: int, z: int) -> Any:
    """Bit b tells if the voxel (x, y, z + b) is observed."""
    word = np.uint64(0)
    for layer in range(len(volume.layers)):
        bit = z + SUNK - 64 * volume.layers[layer]
        if abs(bit) < 64:
            seen = volume.words[layer, y, x]
            word |= seen >> np.uint64(bit) if bit >= 0 else seen << np.uint64(-bit)
    return word


@kernel(exact=True)
def _judge_columns(
    surfaces: TileSurfaces,
    volume: Volume,
    survey: GroundLayers,
    size: float,
    bottom: float,
    span: int,
    states: np.ndarray,
    flags: np.ndarray,
    points: np.ndarray,
) -> None:
    """Each column's state, before obstacles, and its flags. `points` is zero, and gets those of its ground.

    A column is free if the sensor has looked through any of the `span` voxels from `bottom` above its ground.
    """
    for y in range(TILE_VOXELS):
        for x in range(TILE_VOXELS):
            level = survey.heights[y, x]
            is_free = _seen_from(volume, x, y, math.floor((level + bottom) / size)) & ((ONE << np.uint64(span)) - ONE)
            states[y, x] = OCCUPIED if survey.is_steep[y, x] else FREE if is_free else UNKNOWN
            low = math.floor((level - _drop_depth(survey, x, y)) / size - 0.5)
            shaft = (ONE << np.uint64(min(math.floor(level / size) + 1 - low, 63))) - ONE
            is_open = _seen_from(volume, x, y, low) & shaft == shaft
            flags[y, x] = _NO_GROUND + _SEEN_BELOW * is_open + _UNDER_CLIFF * survey.is_under_cliff[y, x]
    for n in range(len(surfaces.z)):
        y, x = divmod(surfaces.place[n], TILE_VOXELS)
        height, is_from_above = surfaces.z[n] - survey.heights[y, x], surfaces.is_from_above[n]
        # The ceiling of the storey below is as good a sign of a floor as the floor itself.
        if (-DROP if is_from_above else -HEADROOM / 2) < height < HEADROOM:
            flags[y, x] &= _FIRM | _UNDER_CLIFF
        elif is_from_above and -HEADROOM < height < -_drop_depth(survey, x, y) and flags[y, x] & _NO_GROUND:
            flags[y, x] |= _SEEN_BELOW
        points[y, x] += surfaces.counts[n] * (abs(height) < STEP)
        flags[y, x] |= _FIRM * (points[y, x] >= FIRM)


@subroutine
def _drop_depth(survey: GroundLayers, x: int, y: int) -> float:
    """How far below a column's ground something must be to tell of a drop."""
    return DROP + BEND * min(survey.gaps[y, x], 10.0)


def _mark_by_points(cells: np.ndarray, row: np.ndarray, column: np.ndarray, points: np.ndarray) -> None:
    place = row * len(cells) + column
    totals = np.bincount(place, points)[place]
    cells[row, column] = np.select([totals > GLIMPSE, totals > 0], [OCCUPIED, GLIMPSED], UNKNOWN)


def _has_come_since(
    records: np.ndarray, row: np.ndarray, column: np.ndarray, is_obstacle: np.ndarray, passed: np.ndarray
) -> np.ndarray:
    """The cells of a thing that was put on the path after the robot had `passed`, and has stayed.

    What stood there before as well gave way to the robot, like a door or a person, and is no obstacle.
    """
    is_confirmed, gave_way = is_obstacle & (records["evidence"] >= CONFIRMED), np.zeros(passed.shape, bool)
    is_older = is_confirmed & (records["tag"] <= passed[row, column])
    gave_way[row[is_older], column[is_older]] = True
    return is_confirmed & ~dilated(gave_way, 1)[row, column]


def _is_speck(place: np.ndarray, count: np.ndarray, excess: np.ndarray, is_ground: np.ndarray) -> np.ndarray:
    """A point or two, just over ground that was seen far better: a passing wheel, which is too low to be carved."""
    on_ground = np.bincount(place, count * is_ground)[place]
    return (count <= 2) & (excess < SPECK) & (on_ground >= 3 * count)
