"""The corrected map while the robot drives: keyframes are added as they come, and it is made anew after a loop."""

from __future__ import annotations

import math
import time

import numpy as np

from dlio_py.backend.backend import Backend
from dlio_py.backend.loops import discrepancy
from dlio_py.localization.views import grid_keys
from dlio_py.mapping.tiled_map import SURFACE, Key, TiledMap, select

OUTDATED = 0.5  # cells by which the graph must have moved a submap, for the map to be made anew
REMAKING = 0.2  # of the time, at most: plain GNSS moves the graph all the time


class _Draft:
    """A map of the keyframes so far, and where each submap was when it went in."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self.mapper = backend, backend.new_mapper()
        self._placed: dict[int, np.ndarray] = {}
        self._index = -1  # of the last keyframe
        self.seconds = 0.0  # that it has taken

    def catch_up(self, seconds: float) -> bool:
        """Whether all keyframes are in, after so much time."""
        backend, started, is_done = self._backend, time.monotonic(), True
        for node, keyframe in backend.keyframes(after=self._index):
            self.mapper.add(keyframe)
            self._index = keyframe.index
            self._placed.setdefault(node, backend.corrections[node])
            if time.monotonic() - started > seconds:
                is_done = False
                break
        self.seconds += time.monotonic() - started
        return is_done

    def is_outdated(self) -> bool:
        backend, limit = self._backend, OUTDATED * self.mapper.tiled_map.cell_size
        if any(node not in self._placed and submap.has_points for node, submap in backend.placed_submaps()):
            return True  # a part of the run has been found in the given map only now
        self._placed = {node: T for node, T in self._placed.items() if backend.submaps[node].has_points}
        moves = (discrepancy(T, backend.corrections[n], backend.submaps[n].position) for n, T in self._placed.items())
        return max(moves, default=0.0) > limit


class SiteMap:
    """The map in use, and the one that will replace it. Neither is begun before `latest` is first called."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._current: _Draft | None = None
        self._next: _Draft | None = None
        self._due = 0.0  # when the next may begin

    def remake(self, seconds: float) -> None:
        """Spends up to so much time on the next map, if one is under way."""
        if self._next is not None and self._next.catch_up(seconds):
            self._current, self._due = self._next, time.monotonic() + self._next.seconds / REMAKING
            self._next = None

    def latest(self, seconds: float) -> TiledMap | None:
        """None while the first one takes longer than so much time."""
        if self._current is not None:
            self._current.catch_up(math.inf)
        if self._next is None and time.monotonic() >= self._due and (not self._current or self._current.is_outdated()):
            self._next = _Draft(self._backend)
        self.remake(seconds)
        if self._current is None:
            return None
        snapshot, first = self._current.mapper.tiled_map.snapshot(), self._backend.first_index
        return _WithoutRepeats(snapshot, first) if first else snapshot


class _WithoutRepeats(TiledMap):
    """A continued map without the new cells that the old map has too, or each restart would add a copy of them."""

    def __init__(self, whole: TiledMap, first_index: int) -> None:
        super().__init__(whole.cell_size)
        self._whole, self._first_index, self.route, self.submaps = whole, first_index, whole.route, whole.submaps

    def keys(self, layer: int) -> set[Key]:
        return self._whole.keys(layer)

    def read(self, layer: int, key: Key) -> np.ndarray:
        rows = self._whole.read(layer, key)
        if layer != SURFACE:
            return rows
        cells, is_old = grid_keys(np.c_[rows["i"], rows["j"], rows["k"]], 1), rows["tag"] < self._first_index
        return select(rows, is_old | ~np.isin(cells, cells[is_old]))
