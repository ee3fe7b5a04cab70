"""The ground, by region growing: it starts under the path, and takes in the surfaces that go on from there.

Each column of voxels gets the height of the ground that reaches it most smoothly. Where no ground was seen, that of
the last ground on the way stands in. Reflections, roofs and other storeys connect to nothing, so they are never taken.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.mapping.free_space import Volume, is_seen
from dlio_py.mapping.tiled_map import TILE_VOXELS

STEP = 0.15  # m from one column to the next, beyond the ground's trend: a kerb
DROP = 0.25  # m; a smaller step down is no drop
STEEPEST = 0.5  # rise over run; stairs are steeper, and ramps are not
BEND = 0.1  # m per metre by which ground that is out of sight may bend; any faster may be a drop
LEVEL = 0.05  # m; a surface this near to the last ground goes on from it, whatever is under it, as on a bridge
TREND_LENGTH = 0.7  # m; the slope is learnt over several times this, so a kerb hardly changes it
ROUGH_COST = 4.0  # m of unseen ground that weigh as much as a metre of step: smooth ground is followed first
MEMORY = 0.85  # of a way's roughness, per column: a kerb is soon forgiven, and a climb through clutter is not
WALL = 0.12, 0.75  # m; a surface with another this far above it is part of a wall, not a floor
HEADROOM = 1.8  # m; a floor and what stands on it. Levels that are farther apart are storeys
WELL_SEEN = 4  # points; a cell with fewer may be the side of a thing, seen by one ring
UNDERFOOT = 80  # positions, which span 10 m, that must agree with the floor that is found under one
NEARBY = 10.0  # m within which the lowest surface is the floor, if none was seen under the path
_LEAST_COST = 0.1  # voxels; what a step onto a column without ground costs at least

SIDE = TILE_VOXELS + 2  # a tile, and the rim of its neighbours
# What a column knows: the last ground's height, its slope, the way from there (m), and how rough the way was.
HEIGHT, SLOPE_X, SLOPE_Y, WAY_X, WAY_Y, ROUGHNESS, COST = range(7)


class Columns(NamedTuple):
    """A tile's static surfaces, sorted by column and then by height."""

    starts: np.ndarray  # column 64 y + x holds the rows from starts[it] to starts[it + 1]
    heights: np.ndarray
    counts: np.ndarray
    is_floor: np.ndarray  # nothing stands right on it


class GroundLayers(NamedTuple):
    """A tile's ground, as (64, 64) images by y and x."""

    heights: np.ndarray
    gaps: np.ndarray  # m from the ground that gave the column its height; inf if there is none
    is_steep: np.ndarray  # stairs and banks: seen ground that rises by more than STEEPEST over five columns
    is_under_cliff: np.ndarray  # lower than its neighbour by more than a way between them could descend


def columns_of(place: np.ndarray, heights: np.ndarray, counts: np.ndarray) -> Columns:
    size = len(place)
    columns = Columns(np.zeros(TILE_VOXELS**2 + 1, np.int64), np.empty(size), np.empty(size), np.empty(size, bool))
    _sort_columns(place.astype(np.int64), heights, counts.astype(float), columns)
    return columns


@kernel(exact=True)
def _sort_columns(place: np.ndarray, heights: np.ndarray, counts: np.ndarray, columns: Columns) -> None:
    """A counting sort by column, which fills each from its end, with an insertion sort within it."""
    starts = columns.starts
    for n in range(len(place)):
        starts[place[n]] += 1
    for column in range(1, len(starts)):
        starts[column] += starts[column - 1]
    for n in range(len(place) - 1, -1, -1):
        starts[place[n]] -= 1
        columns.heights[starts[place[n]]], columns.counts[starts[place[n]]] = heights[n], counts[n]
    for column in range(len(starts) - 1):
        first, end = starts[column], starts[column + 1]
        for row in range(first + 1, end):
            height, count, at = columns.heights[row], columns.counts[row], row
            while at > first and columns.heights[at - 1] > height:
                columns.heights[at], columns.counts[at] = columns.heights[at - 1], columns.counts[at - 1]
                at -= 1
            columns.heights[at], columns.counts[at] = height, count
        above = first
        for row in range(first, end):
            while above < end and columns.heights[above] < columns.heights[row] + WALL[0]:
                above += 1
            columns.is_floor[row] = above == end or columns.heights[above] >= columns.heights[row] + WALL[1]


@subroutine
def _length(x: float, y: float) -> float:
    """`math.hypot` is ten times slower."""
    return math.sqrt(x * x + y * y)


@subroutine
def _enqueue(queue: np.ndarray, pixel: int, cost: float) -> None:
    """`queue` is a tournament tree: its second half holds the pixels' costs, and each node the least of its two."""
    node = (len(queue) >> 1) + pixel
    while node > 0 and cost < queue[np.uint64(node)]:
        queue[np.uint64(node)] = cost
        node >>= 1


@subroutine
def _dequeue(queue: np.ndarray) -> int:
    """Takes out the pixel of least cost."""
    node, cost = 1, np.inf
    while node < len(queue) >> 1:
        node = 2 * node + (queue[np.uint64(2 * node)] != queue[1])
    pixel = node - (len(queue) >> 1)
    while node > 0:
        queue[np.uint64(node)] = cost
        cost = min(cost, queue[np.uint64(node ^ 1)])
        node >>= 1
    return pixel


@subroutine
def _is_raised(columns: Columns, volume: Volume, size: float, x: int, y: int, height: float) -> bool:
    """Whether a surface has empty space or another surface too close below it to be the ground: a shelf or a bush."""
    for v in range(max(y - 2, 0), min(y + 3, TILE_VOXELS)):
        for u in range(max(x - 2, 0), min(x + 3, TILE_VOXELS)):
            under = height - STEP - STEEPEST * size * _length(u - x, v - y)
            if is_seen(volume, u, v, math.floor(under / size) - 1):
                return True
            for row in range(columns.starts[v * TILE_VOXELS + u], columns.starts[v * TILE_VOXELS + u + 1]):
                if height - HEADROOM < columns.heights[row] < under:
                    return True
    return False


@subroutine
def _reach(
    state: np.ndarray,
    p: Any,
    q: Any,
    x: int,
    y: int,
    way_x: float,
    way_y: float,
    columns: Columns,
    volume: Volume,
    size: float,
) -> bool:
    """Carry the ground from pixel `p` to its neighbour `q`, the column (x, y), if no better way leads there."""
    gap, trend = _length(way_x, way_y), state[p, SLOPE_X] * way_x + state[p, SLOPE_Y] * way_y
    level, bend = state[p, HEIGHT], BEND * max(gap - 1.5 * size, 0.0)
    least, found = np.inf, 0.0
    for row in range(columns.starts[y * TILE_VOXELS + x], columns.starts[y * TILE_VOXELS + x + 1]):
        rise = columns.heights[row] - level
        miss = rise if abs(rise) < abs(rise - trend) else rise - trend  # a slope may go on, or end
        most = STEP + min(bend, STEP) if columns.counts[row] >= WELL_SEEN else STEP / 2
        most += abs(trend) / 4  # the slope is only roughly known
        is_near = columns.is_floor[row] and -STEP - bend < miss < most and abs(miss) < least
        if is_near and (abs(rise) < LEVEL or not _is_raised(columns, volume, size, x, y, level + rise)):
            least, found = abs(miss), rise
    if least < np.inf:
        roughness = cost = MEMORY * state[p, ROUGHNESS] + ROUGH_COST * least * min(2 * size / gap, 1.0)
    else:  # it costs more than its way so far, so that no path comes back on itself
        roughness, cost = state[p, ROUGHNESS], max(state[p, ROUGHNESS] + gap, state[p, COST] + _LEAST_COST * size)
    if cost >= state[q, COST]:
        return False
    gain = 0.0
    if least < np.inf:  # the slope follows by normalized least mean squares
        gain = (found - trend) / (gap * gap + TREND_LENGTH**2)
    state[q, SLOPE_X], state[q, SLOPE_Y] = state[p, SLOPE_X] + gain * way_x, state[p, SLOPE_Y] + gain * way_y
    state[q, WAY_X], state[q, WAY_Y] = (0.0, 0.0) if least < np.inf else (way_x, way_y)
    state[q, HEIGHT], state[q, ROUGHNESS], state[q, COST] = level + found, roughness, cost
    return True


@kernel(exact=True)
def _grow(
    state: np.ndarray, columns: Columns, volume: Volume, size: float, queue: np.ndarray, is_final: np.ndarray
) -> None:
    """Best-first, from the pixels with a finite cost. Seen ground is final once it is taken; unseen ground is not."""
    for pixel in range(len(state)):
        if state[pixel, COST] < np.inf:
            _enqueue(queue, pixel, state[pixel, COST])
    while queue[1] < np.inf:
        pixel = _dequeue(queue)
        p, (v, u) = np.uint64(pixel), divmod(pixel, SIDE)
        is_final[p] = state[p, WAY_X] == 0.0 and state[p, WAY_Y] == 0.0
        for y in range(max(v - 2, 0), min(v + 1, TILE_VOXELS)):
            for x in range(max(u - 2, 0), min(u + 1, TILE_VOXELS)):
                q = np.uint64((y + 1) * SIDE + x + 1)
                is_bare = (
                    columns.starts[np.uint64(y * TILE_VOXELS + x)] == columns.starts[np.uint64(y * TILE_VOXELS + x + 1)]
                )
                if (
                    (q != p)
                    & (not is_final[q])
                    & ((not is_bare) | (state[q, COST] > state[p, COST] + _LEAST_COST * size))
                ):
                    way_x, way_y = state[p, WAY_X] + (x + 1 - u) * size, state[p, WAY_Y] + (y + 1 - v) * size
                    if _reach(state, p, q, x, y, way_x, way_y, columns, volume, size):
                        _enqueue(queue, np.int64(q), state[q, COST])  # type: ignore[arg-type]


@kernel(exact=True)
def _survey(state: np.ndarray, size: float, slack: np.ndarray, survey: GroundLayers) -> None:
    """`slack` is scratch: by how much each pixel's true height may differ from the one carried there."""
    for v in range(SIDE):
        for u in range(SIDE):
            gap, slope = (
                _length(state[v, u, WAY_X], state[v, u, WAY_Y]),
                _length(state[v, u, SLOPE_X], state[v, u, SLOPE_Y]),
            )
            slack[v, u] = (BEND + slope) * (gap + size / 2) if state[v, u, COST] < np.inf else np.inf
            if 0 < u <= TILE_VOXELS and 0 < v <= TILE_VOXELS:
                survey.heights[v - 1, u - 1] = state[v, u, HEIGHT]
                survey.gaps[v - 1, u - 1] = gap if state[v, u, COST] < np.inf else np.inf
    heights, gaps = survey.heights, survey.gaps
    for y in range(TILE_VOXELS):
        for x in range(TILE_VOXELS):
            beside = -np.inf
            for v, u in ((y, x + 1), (y + 2, x + 1), (y + 1, x), (y + 1, x + 2)):
                beside = max(beside, state[v, u, HEIGHT] - slack[v, u])
            survey.is_under_cliff[y, x] = beside > heights[y, x] + slack[y + 1, x + 1] + DROP
            rise_x = rise_y = 0.0
            if 2 <= x < TILE_VOXELS - 2 and gaps[y, x - 2] == 0.0 and gaps[y, x + 2] == 0.0:
                rise_x = heights[y, x + 2] - heights[y, x - 2]
            if 2 <= y < TILE_VOXELS - 2 and gaps[y - 2, x] == 0.0 and gaps[y + 2, x] == 0.0:
                rise_y = heights[y + 2, x] - heights[y - 2, x]
            survey.is_steep[y, x] = gaps[y, x] == 0.0 and _length(rise_x, rise_y) > STEEPEST * 4 * size


def _edge(step: tuple[int, int], corners: int) -> tuple[int | slice, ...]:
    """Indexes the side of an image that faces a step in x and y, less `corners` pixels at each end."""
    return tuple(min(-way, 0) if way else slice(corners, -corners or None) for way in step[::-1])


class Ground:
    """Grows the ground over one tile. Positions are in metres from its low corner, and heights are the map's."""

    def __init__(self, columns: Columns, volume: Volume, size: float, rims: dict[tuple[int, int], np.ndarray]) -> None:
        """`rims` holds what `rim` gave for the neighbours that are done, by the step to each."""
        self._columns, self._volume, self._size = columns, volume, size
        self._seeds = np.zeros((SIDE, SIDE, COST + 1))
        self._seeds[..., COST] = np.inf
        for step, rim in rims.items():
            self._seeds[_edge(step, 1)] = rim
        self._state, self._is_grown = self._seeds, False
        self.has_seeds = any(np.isfinite(rim[:, COST]).any() for rim in rims.values())

    @property
    def survey(self) -> GroundLayers:
        shape = TILE_VOXELS, TILE_VOXELS
        survey = GroundLayers(np.empty(shape), np.empty(shape), np.empty(shape, bool), np.empty(shape, bool))
        self._inside()
        _survey(self._state, self._size, np.empty((SIDE, SIDE)), survey)
        return survey

    def rim(self, step: tuple[int, int]) -> np.ndarray:
        """The edge that faces the neighbour at this step in x and y."""
        return self._inside()[_edge(step, 0)].astype(np.float32)

    def is_news_to(self, step: tuple[int, int]) -> bool:
        """Whether ground was seen along that edge, where the neighbour had only a wrong guess."""
        ours, theirs = self.rim(step), self._seeds[_edge(step, 1)]
        is_guess = np.hypot(theirs[:, WAY_X], theirs[:, WAY_Y]) > HEADROOM
        is_ground = (ours[:, WAY_X] == 0) & (ours[:, WAY_Y] == 0)
        return bool((is_guess & is_ground & (np.abs(ours[:, HEIGHT] - theirs[:, HEIGHT]) > STEP)).sum() >= WELL_SEEN)

    def follow(self, path: np.ndarray, misfits: np.ndarray) -> np.ndarray:
        """Seed the ground under rows of x, y and z, a storey at a time, and tell which are on the storey that is shown.

        `misfits` are their heights' distances from the wanted storey. One that is farther from it yields to any
        ground that has grown over or under it.
        """
        if not len(path):
            return np.zeros(0, bool)
        x, y = (path[:, :2] // self._size).astype(int).clip(0, TILE_VOXELS - 1).T
        floors, waiting, is_shown = (
            self._floors_under(x, y, path[:, 2]),
            np.ones(len(path), bool),
            np.zeros(len(x), bool),
        )
        while waiting.any():
            now = waiting & (misfits < misfits[waiting].min() + HEADROOM / 2)
            waiting &= ~now
            if self.has_seeds and misfits[now].min() > HEADROOM / 2:
                under = np.where(np.isfinite(floors), floors, path[:, 2] - HEADROOM / 2)
                grown = self.survey
                now &= (grown.gaps[y, x] > HEADROOM) | (np.abs(under - grown.heights[y, x]) < HEADROOM)
            is_shown |= now
            now &= np.isfinite(floors)
            self._seed(x[now], y[now], floors[now])
        return is_shown

    def start_from_lowest(self, position: np.ndarray | None) -> None:
        """For want of any other seed: the lowest layer near `position` with a tenth of the fullest one's points."""
        starts, heights, counts, is_floor = self._columns
        y, x = np.divmod(np.repeat(np.arange(TILE_VOXELS**2), np.diff(starts)), TILE_VOXELS)
        is_near = np.ones(len(x), bool)
        if position is not None and len(x):
            ranges = np.hypot(x * self._size - position[0], y * self._size - position[1])
            is_near = ranges <= ranges.min() + NEARBY
            is_near &= heights <= max(position[2], heights[is_near].min()) + STEP
        if is_near.any():
            order = np.flatnonzero(is_near)[np.argsort(heights[is_near])]
            totals = np.r_[0, np.cumsum(counts[order])]
            in_layer = totals[np.searchsorted(heights[order], heights[order] + STEP)] - totals[:-1]
            lowest = order[np.argmax(in_layer >= 0.1 * in_layer.max())]
            chosen = np.flatnonzero(is_near & is_floor & (np.abs(heights - heights[lowest]) < STEP))
            chosen = chosen if len(chosen) else np.array([lowest])
            self._seed(x[chosen], y[chosen], heights[chosen])

    def _seed(self, x: np.ndarray, y: np.ndarray, heights: np.ndarray) -> None:
        self._seeds[y + 1, x + 1, HEIGHT], self._seeds[y + 1, x + 1, COST] = heights, 0.0
        self._is_grown &= not len(x)
        self.has_seeds |= bool(len(x))

    def _inside(self) -> np.ndarray:
        if not self._is_grown:
            self._state, self._is_grown = self._seeds.copy(), True
            scratch = np.full(2 << (SIDE**2).bit_length(), np.inf), np.zeros(SIDE**2, bool)
            _grow(self._state.reshape(SIDE**2, -1), self._columns, self._volume, self._size, *scratch)
        return self._state[1:-1, 1:-1]

    def _floors_under(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The floor under each of a run of positions, or NaN. A table's edge or a speck of dust fits no neighbour's."""
        floors = np.full(len(z), np.nan)
        _find_floors(self._columns, x.copy(), y.copy(), z.copy(), floors)
        found = np.flatnonzero(np.isfinite(floors))
        if not len(found):
            return floors
        count = min(UNDERFOOT, len(found))
        around = found[(np.arange(len(found)) - count // 2).clip(0, len(found) - count)[:, None] + np.arange(count)]
        # A vehicle keeps its clearance on a slope, and a drone does not keep it over a level floor.
        fits = [np.abs(v[found] - np.median(v[around], axis=1)) < STEP for v in (floors, z - floors)]
        floors[found[~(fits[0] | fits[1])]] = np.nan
        return floors


@kernel(exact=True)
def _find_floors(columns: Columns, x: np.ndarray, y: np.ndarray, z: np.ndarray, floors: np.ndarray) -> None:
    """The highest floor under each position that at least four of the nine columns there share."""
    starts, heights, _, is_floor = columns
    for n in range(len(z)):
        for row in range(starts[y[n] * TILE_VOXELS + x[n]], starts[y[n] * TILE_VOXELS + x[n] + 1]):
            shared = 0
            for v in range(max(y[n] - 1, 0), min(y[n] + 2, TILE_VOXELS)):
                for u in range(max(x[n] - 1, 0), min(x[n] + 2, TILE_VOXELS)):
                    for other in range(starts[v * TILE_VOXELS + u], starts[v * TILE_VOXELS + u + 1]):
                        shared += is_floor[other] and abs(heights[other] - heights[row]) < STEP / 2
            if is_floor[row] and shared >= 4 and heights[row] < z[n] + STEP:
                floors[n] = heights[row]
