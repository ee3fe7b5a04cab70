"""A new visit replaces the old where the two line up, so that a patrol's map stays current and does not grow.

Odometry maps a place anew once it has left the window. If it drifted meanwhile, the two visits are both kept, each
whole, because a route that was taught on one of them is repeated in it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dlio_py.field.cells import (
    CELL,
    THIN,
    Cell,
    center_of,
    coordinates_of,
    covariance_of,
    is_other_face,
    mean_of,
    points_of,
    view_of,
)
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, dot, scaled, set_row, thinnest_axis, unit
from dlio_py.mapping.free_space import ONE, SLAB, merged, words_at
from dlio_py.mapping.live import LiveMap
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE, TILE_VOXELS, Key, distinct, groups, joined, select

SAME_SPOT = 0.6  # cells between two means that stand for one piece of surface; neighbours are a whole cell apart
ON_PLANE = 0.4  # voxels by which a new cell may be off an old one's plane, and still agree with it
BESIDE = 1.5  # voxels within which something new still stands, so that rays may only have slipped past it
BEHIND = 1.5  # voxels behind a surface, where space can be observed only once the surface has gone
TOP = 3  # voxels above what has gone, in which cells go too unless something new is beside them
FEW = 4  # points from which a cell shows its plane, and may replace a fuller one
AGREEING = 0.5  # the share of flat cells that agree in visits that line up; sampling and change take the rest
CHANGED = 20  # flat cells of one direction that may disagree on top: about a square metre
EVIDENCE = 50  # flat cells that both visits need, for any verdict
AS_DENSE = 0.4  # of the old cells on some ground: a visit that has as many has sampled it anew
GATHERING = 2  # visits whose glimpses add up; later ones replace them, or a patrol would fill in far ground for hours
NEAR = 24.0  # m to a tile's middle, within which what has gone is removed at once, and not only when the robot leaves
AGAIN_NS = 2_000_000_000  # between two such checks of one tile, unless the robot has hardly moved
AGAIN_AT_REST_NS, MOVED = 8_000_000_000, 2.0  # then, or while the visits do not line up; and that move, in m
MOST_PARTS = 4  # of a tile's observed space that are left as they came: one pass by the tile gives no more

FACING = 5  # the directions of planes: four horizontal ones, 45 degrees apart, and up
NOT_FLAT = FACING
AGREES, REPLACED, ACCOMPANIED = 1, 2, 4  # what the new visit has near an old cell
OLD, NEW, AGREED = range(3)  # the rows of a tile's votes, which count flat cells by direction
_EDGE = TILE_VOXELS + 2  # columns of voxels along a tile, with an empty one at each end
_COLUMN = 1 << 32  # between the sorting keys of two neighbouring columns
_BESIDE = tuple(_EDGE * x + y for x in (-1, 0, 1) for y in (-1, 0, 1))
_UNDER = np.array([beside * _COLUMN - z for beside in _BESIDE for z in (0, 1)])  # or beside


@subroutine
def _position_of(cell: Cell, cell_size: float) -> Vec:
    return add_scaled(center_of(cell, cell_size), mean_of(cell), 1.0)


@kernel
def _orient(cells: np.ndarray, directions: np.ndarray, fronts: np.ndarray) -> None:
    """The direction of each cell's plane, and its normal toward the sensor; without a plane, the way to the sensor."""
    for n in range(len(cells)):
        normal, thickness, width = thinnest_axis(covariance_of(cells[n]))
        view = unit(view_of(cells[n]))
        directions[n] = NOT_FLAT
        set_row(fronts, n, view)
        if cells[n].count >= FEW and width > THIN * thickness + 1e-6:
            heading = int(math.atan2(normal[1], normal[0]) * 4 / math.pi + 8.5) & 3
            directions[n] = 4 if normal[2] ** 2 > 0.5 else heading
            set_row(fronts, n, scaled(normal, math.copysign(1.0, dot(normal, view))))


@kernel
def _compare(
    old: np.ndarray,
    old_keys: np.ndarray,
    fronts: np.ndarray,
    new: np.ndarray,
    new_keys: np.ndarray,
    starts: np.ndarray,
    cell_size: float,
    voxel_size: float,
    found: np.ndarray,
) -> None:
    """Sets the bits of `found` for each old cell, from the new ones in the voxels around it.

    `new_keys` are sorted, and those of column c begin at `starts[c]`.
    """
    for n in range(len(old)):
        position, front = _position_of(old[n], cell_size), (fronts[n, 0], fronts[n, 1], fronts[n, 2])
        for beside in _BESIDE:
            key = old_keys[n] + beside * _COLUMN
            for m in range(starts[key // _COLUMN], starts[key // _COLUMN + 1]):
                if new_keys[m] < key - 1:
                    continue
                if new_keys[m] > key + 2:
                    break
                gap = add_scaled(_position_of(new[m], cell_size), position, -1.0)
                if dot(gap, gap) < voxel_size**2 and abs(dot(gap, front)) < ON_PLANE * voxel_size:
                    found[n] |= AGREES
                if gap[0] ** 2 + gap[1] ** 2 < (BESIDE * voxel_size) ** 2 and gap[2] > -SAME_SPOT * voxel_size:
                    found[n] |= ACCOMPANIED
                is_fit = dot(gap, gap) < (SAME_SPOT * cell_size) ** 2 and new[m].count >= min(old[n].count, FEW)
                if is_fit and not is_other_face(old[n], new[m]):
                    found[n] |= REPLACED


class VisitComparison:
    """Compares each cell of a tile's old visit with the new visit, and counts the `votes` on whether they line up."""

    def __init__(self, old: np.ndarray, new: np.ndarray, cell_size: float, shift: int) -> None:
        self.old, self.found = old, np.zeros(len(old), np.uint8)
        old_keys, new_keys = _voxel_keys(old, shift), _voxel_keys(new, shift)
        order = np.argsort(new_keys)
        new, new_keys = new.take(order), new_keys[order]
        (self.directions, self.fronts), (new_directions, _) = _oriented(old), _oriented(new)
        starts = np.r_[0, np.bincount(new_keys // _COLUMN, minlength=_EDGE**2).cumsum()]
        _compare(old, old_keys, self.fronts, new, new_keys, starts, cell_size, cell_size * (1 << shift), self.found)
        # Only the ground that both visits cover counts, in squares of 8 x 8 voxels.
        ours, theirs = ((cells["i"] >> 3 + shift & 7) * 8 + (cells["j"] >> 3 + shift & 7) for cells in (old, new))
        old_counts, new_counts = np.bincount(ours, minlength=64), np.bincount(theirs, minlength=64)
        shared = (old_counts > 0) & (new_counts > 0)
        self.is_outweighed = (old["count"] < FEW) & (new_counts >= AS_DENSE * old_counts)[ours]  # of the glimpsed cells
        voters = self.directions[shared[ours]], new_directions[shared[theirs]], self.directions[self.found & AGREES > 0]
        self.votes = np.array([np.bincount(voter, minlength=NOT_FLAT + 1)[:FACING] for voter in voters])


def _oriented(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    directions, fronts = np.empty(len(cells), np.uint8), np.empty((len(cells), 3))
    _orient(cells, directions, fronts)
    return directions, fronts


def _voxel_keys(cells: np.ndarray, shift: int) -> np.ndarray:
    """Within one tile, by column and then by height."""
    columns = ((cells["i"] >> shift & 63) + 1) * _EDGE + (cells["j"] >> shift & 63) + 1
    return columns.astype(np.int64) * _COLUMN + _COLUMN // 2 + (cells["k"] >> shift)


def lines_up(votes: np.ndarray) -> bool | None:
    """Whether the planes of every direction agree; None if there are too few.

    Drift leaves as many new cells unmatched as old ones. A thing that has gone or come, or that only one visit saw,
    adds to one side alone, so the smaller side is the measure.
    """
    comparable = np.minimum(votes[OLD], votes[NEW])
    if comparable.sum() < EVIDENCE:
        return None
    is_each = (votes[AGREED] >= AGREEING * comparable - CHANGED).all()
    return bool(is_each and votes[AGREED].sum() >= AGREEING * comparable.sum())


@dataclass
class _History:
    """Divides a tile's parts in the disk cache: buried visits, then the previous one, then the current one."""

    previous: int = 0  # the index of the previous visit's first surface part
    current: int = 0
    observed: int = 0  # of the current visit's first part of observed space
    blocks: set[int] = field(default_factory=set)  # that the current visit has put away
    visits: int = 1  # that the previous one unites
    votes: np.ndarray | None = None  # of the latest comparison
    voted_ns: int = 0
    checked: tuple[int, np.ndarray] | None = None  # when and from where it was last queued for being near
    is_apart: bool = False  # the current visit did not line up then


class Renewal:
    """Compares revisited tiles with their history and removes what has gone, one at a time to spread the work."""

    def __init__(self, live: LiveMap, carve: bool, bounded: bool = False) -> None:
        """With `bounded`, only the first and the latest of the visits that do not line up are kept."""
        self._live, self._cache, self._carve, self._bounded = live, live.disk_cache, carve, bounded
        self._histories: dict[Key, _History] = {}
        self._queue: dict[Key, bool] = {}  # whether the tile's visit has ended
        self._refreshed: set[Key] = set()  # for the queue's head; once each, or slow scans would never get past it
        self._now_ns = 0
        surface, observed = self._cache.parts  # not empty if a map is continued
        for key in {*surface, *observed}:
            self._histories[key] = _History(0, len(surface.get(key, ())), len(observed.get(key, ())))

    def put_away(self, rows: np.ndarray) -> list[np.ndarray]:
        """Moves records that left the window to disk. Returns the cells that this removes."""
        tiles, remaining, removed = dict(self._live.sort(SURFACE, rows)), self._live.window_keys(), []
        blocks = _blocks_of(rows)
        for key, members in tiles.items():
            history, leaving = self._histories.setdefault(key, _History()), _set_of(blocks[members])
            if not history.blocks.isdisjoint(leaving):  # the robot was back, though part of the tile never left
                removed.append(self._end_visit(key, rows.take(members)))
            history.blocks |= leaving
        self._cache.add(SURFACE, rows, tiles)
        for key in tiles.keys() - remaining:
            if self._histories[key].current:
                self._queue[key] = True
            else:
                self._end_visit(key)
        return removed

    def put_observed_away(self, slabs: np.ndarray) -> None:
        self._cache.add(OBSERVED, slabs, tiles := dict(self._live.sort(OBSERVED, slabs)))
        for key in tiles:
            first = self._histories[key].observed if key in self._histories else 0
            if len(self._cache.parts[OBSERVED][key]) - first > MOST_PARTS:
                self._live.unite_observed(key, first)

    def note_look(self, sensor: np.ndarray, stamp_ns: int) -> None:
        """Queues the tiles around the robot that were visited before."""
        size, self._now_ns = self._live.tile_size, stamp_ns
        low, high = (np.floor((sensor[:2] + side) / size).astype(int) for side in (-NEAR, NEAR))
        for key in ((x, y) for x in range(low[0], high[0] + 1) for y in range(low[1], high[1] + 1)):
            history = self._histories.get(key)
            if history is None or not self._carve or math.dist(np.add(key, 0.5) * size, sensor[:2]) > NEAR:
                continue
            if history.checked is not None:
                is_news = not history.is_apart and math.dist(history.checked[1], sensor) > MOVED
                if stamp_ns - history.checked[0] < (AGAIN_NS if is_news else AGAIN_AT_REST_NS):
                    continue
            history.checked = stamp_ns, sensor
            self._queue.setdefault(key, False)

    def advance(self, everything: bool = False) -> list[np.ndarray]:
        """Compares the next tile in the queue or a neighbour of it, or does all. Returns the removed cells."""
        removed: list[np.ndarray] = []
        for key in list(self._queue)[: None if everything else 1]:
            if not everything and self._histories[key].current:
                for other in self._voters(key):
                    if other != key and other not in self._refreshed and self._is_stale(other):
                        self._refreshed.add(other)
                        self._compare(other)
                        return removed
            self._refreshed.clear()
            removed.append(self._end_visit(key) if self._queue.pop(key) else self._remove_what_has_gone(key))
        return removed

    def _remove_what_has_gone(self, key: Key) -> np.ndarray:
        history = self._histories[key]
        if history.blocks and not history.blocks.isdisjoint(_set_of(_blocks_of(self._live.in_window(SURFACE, key)))):
            return self._end_visit(key)
        if not history.current:
            return np.empty((0, 3), np.int64)
        comparison = self._compare(key)
        old, verdict = comparison.old, self._lines_up(key)
        history.is_apart = verdict is False
        if not (verdict and (gone := self._seen_through(comparison)).any()):
            return np.empty((0, 3), np.int64)
        self._rewrite(key, select(old, ~gone), history.current)
        return coordinates_of(select(old, gone))

    def _end_visit(self, key: Key, leaving: np.ndarray | None = None) -> np.ndarray:
        """Makes the tile's current visit the previous one. `leaving` are records between the window and the disk."""
        history, removed = self._histories[key], np.empty((0, 3), np.int64)
        end = len(self._cache.parts[SURFACE].get(key, ()))
        if 0 < history.current < end:
            comparison = self._compare(key, leaving)
            old, new, verdict = comparison.old, self._read(key, history.current, end), self._lines_up(key)
            if verdict:
                gone = (comparison.found & REPLACED > 0) | self._seen_through(comparison)
                gone |= comparison.is_outweighed & (history.visits >= GATHERING)
                history.visits += 1
                new["tag"] = np.median(old["tag"])  # the place stays with the visit that a taught route knows it by
                old, removed = select(old, ~gone), coordinates_of(select(old, gone))
            if verdict is False and self._bounded and history.previous:
                removed, history.visits = coordinates_of(old), 1
                self._rewrite(key, new, end)
            elif verdict is False:
                history.previous, history.visits = history.current, 1
            else:
                self._rewrite(key, distinct(joined([old, new], CELL)), end)
        history.current, history.blocks = len(self._cache.parts[SURFACE].get(key, ())), set()
        history.observed = self._live.restart_observing(key, unite=history.observed > 0)
        return removed

    def _read(self, key: Key, first: int, end: int | None) -> np.ndarray:
        return joined(self._cache.read(SURFACE, key, slice(first, end)), CELL)

    def _rewrite(self, key: Key, previous: np.ndarray, end: int) -> None:
        history = self._histories[key]
        self._cache.replace(SURFACE, key, slice(history.previous, end), previous)
        history.current = history.previous + 1

    def _compare(self, key: Key, leaving: np.ndarray | None = None) -> VisitComparison:
        history, live = self._histories[key], self._live
        new = [self._read(key, history.current, None), live.in_window(SURFACE, key)]
        new += [] if leaving is None else [leaving]
        old = self._read(key, history.previous, history.current)
        comparison = VisitComparison(old, joined(new, CELL), live.cell_size, live.shift)
        history.votes, history.voted_ns = comparison.votes, self._now_ns
        return comparison

    def _lines_up(self, key: Key) -> bool | None:
        """The neighbours vote too: bare ground, or one wall, would agree in spite of drift."""
        votes = np.zeros((3, FACING), np.int64)
        for other in self._voters(key):
            votes += self._compare(other).votes if self._is_stale(other) else self._histories[other].votes  # type: ignore[arg-type]
        return lines_up(votes)

    def _voters(self, key: Key) -> list[Key]:
        """The tile and its neighbours, as far as they were visited before."""
        around = ((key[0] + x, key[1] + y) for x in (-1, 0, 1) for y in (-1, 0, 1))
        return [other for other in around if other in self._histories and self._histories[other].current]

    def _is_stale(self, key: Key) -> bool:
        history = self._histories[key]
        return history.votes is None or self._now_ns - history.voted_ns > AGAIN_AT_REST_NS

    def _seen_through(self, comparison: VisitComparison) -> np.ndarray:
        """The old cells that the current visit has looked through, with nothing new beside them."""
        gone, size = np.zeros(len(comparison.old), bool), self._live.voxel_size
        rows = np.flatnonzero(comparison.found & ACCOMPANIED == 0) if self._carve else np.empty(0, int)
        points = points_of(comparison.old.take(rows), self._live.cell_size)
        # Rays graze the ground, so a cell that shows no plane must have observed space under it too.
        below = points - np.outer(comparison.directions[rows] == NOT_FLAT, (0, 0, size))
        probes = np.concatenate([points, points - BEHIND * size * comparison.fronts[rows], below])
        voxels, observed = np.floor(probes / size).astype(np.int64), np.zeros(len(probes), bool)
        for key, members in groups(*voxels[:, :2].T >> 6):
            parts = self._cache.read(OBSERVED, key, slice(self._histories.get(key, _History()).observed, None))
            slabs = merged(joined([*parts, self._live.in_window(OBSERVED, key)], SLAB))
            observed[members] = words_at(slabs, *voxels[members].T) & ONE
        gone[rows] = observed.reshape(3, -1).all(0)
        # Rays into the sky mark nothing, so the top of a thing goes with what it stood on.
        keys, is_solid = _voxel_keys(comparison.old, self._live.shift), comparison.old["count"] >= FEW
        for _ in range(TOP if gone.any() else 0):
            rows = rows[~gone[rows]]
            gone[rows] = np.isin(keys[rows, None] + _UNDER, keys[gone & is_solid]).any(1)
        return gone


def _blocks_of(records: np.ndarray) -> np.ndarray:
    """A number for the block of each record, which is unique within a tile."""
    return (
        ((records["k"].astype(np.int64) >> 3) << 20) | ((records["j"] >> 3 & 1023) << 10) | (records["i"] >> 3 & 1023)
    )


def _set_of(blocks: np.ndarray) -> set[int]:
    """Records come block by block, so most repeats stand in a row."""
    return {*blocks[:1].tolist(), *blocks[1:][blocks[1:] != blocks[:-1]].tolist()}
