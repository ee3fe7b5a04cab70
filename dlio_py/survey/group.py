"""Runs that are tied to one another, and the one pose graph over all their submaps."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from dlio_py.backend.backend import loop_factor
from dlio_py.backend.gnss import change_of_origin
from dlio_py.backend.graph import solve
from dlio_py.backend.loops import BREAK, Loop
from dlio_py.backend.submaps import SPACING
from dlio_py.common.geometry import apply, invert
from dlio_py.mapping.tiled_map import GNSS, GRAVITY
from dlio_py.survey.places import Link, Place, Places, levelling


class Group:
    """Its frame is east, north and up at `origin` if any of its `runs` has fixes."""

    def __init__(self, run: Places) -> None:
        self.runs, self.origin = [run], run.replay.backend.origin
        self.links: list[Link] = []
        self._index()

    def add(self, run: Places, links: Sequence[Link]) -> None:
        """Takes a run in, where its links put it, and solves the graph."""
        origin, nodes = run.replay.backend.origin, np.array([link.ours.node for link in links])
        if origin is not None and self.origin is None:
            self.origin = origin
            self._move(invert(links[0].T_map_ours))
        shifts = [link.T_map_ours for link in links]
        run.corrections = [shifts[np.abs(nodes - n).argmin()] @ T for n, T in enumerate(run.corrections)]
        self.runs = sorted([*self.runs, run], key=lambda run: not run.has_imu)  # the first tells where up is
        self.links += links
        self._index()
        guesses = [T @ s.T_odom_submap for run in self.runs for T, s in zip(run.corrections, run.submaps, strict=True)]
        poses = iter(solve(guesses, self._factors()))
        for member in self.runs:
            member.corrections = [next(poses) @ invert(submap.T_odom_submap) for submap in member.submaps]

    def take_frame_of(self, runs: Sequence[Places]) -> None:
        """That of the first which has fixes. Without any, that of the first, levelled if only others have an IMU."""
        origins = [origin for run in runs if (origin := run.replay.backend.origin) is not None]
        if origins and self.origin is not None:
            self._move(change_of_origin(self.origin, origins[0]))
            self.origin = origins[0]
            return
        self._move(np.linalg.inv(runs[0].corrections[0]))
        if not runs[0].has_imu and (upright := self.runs[0]).has_imu:
            pairs = zip(upright.corrections, upright.submaps, strict=True)
            up = sum(T[:3, :3] @ upright.submaps.ups.get(submap.epoch, np.zeros(3)) for T, submap in pairs)
            self._move(levelling(np.asarray(up), runs[0].submaps[0].position))

    def node_of(self, place: Place) -> int:
        return self._firsts[place.run] + place.node

    def ways_from(self, place: Place) -> np.ndarray:
        """The metres that odometry has had to bridge, on the shortest way through the graph to each node."""
        from scipy.sparse import csgraph

        return csgraph.dijkstra(self._ways, directed=False, indices=self.node_of(place))

    def _index(self) -> None:
        from scipy.sparse import csr_matrix

        *firsts, count = accumulate(map(len, self.runs), initial=0)
        self._firsts = dict(zip(self.runs, firsts, strict=True))
        edges = {(self.node_of(link.theirs), self.node_of(link.ours)): SPACING for link in self.links}
        for run, first in self._firsts.items():
            edges |= {(first + o.earlier, first + o.later): SPACING for o in run.replay.backend.finder.loops}
            for node, (a, b) in enumerate(zip(run.submaps, run.submaps[1:], strict=False), first):
                edges[node, node + 1] = b.travel - a.travel + BREAK * (a.epoch != b.epoch) + 1e-3
        ends = np.array(list(edges), int).reshape(-1, 2).T
        self._ways: Any = csr_matrix((list(edges.values()), tuple(ends)), (count, count))

    def _move(self, T: np.ndarray) -> None:
        for run in self.runs:
            run.corrections = [T @ correction for correction in run.corrections]

    def _factors(self) -> np.ndarray:
        tables = []
        for run, first in self._firsts.items():
            backend = run.replay.backend
            rows = backend.factors()
            if not run.has_imu and first:  # its z is only how its LiDAR was mounted
                rows = rows[rows["kind"] != GRAVITY]
            if backend.origin is not None and self.origin is not None:
                T, is_fix = change_of_origin(backend.origin, self.origin), rows["kind"] == GNSS
                rows["measured"][is_fix, :3, 3] = apply(T, rows["measured"][is_fix, :3, 3])
            rows["first"] += first
            rows["second"] += first * (rows["second"] >= 0)
            tables.append(rows)
        for theirs, ours, T_theirs_ours, covariance, _ in self.links:
            loop = Loop(self.node_of(theirs), self.node_of(ours), T_theirs_ours, covariance)
            tables.append(loop_factor(loop, theirs.submap, ours.submap))
        return np.concatenate(tables)
