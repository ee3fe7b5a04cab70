"""From the odometry's steps to corrected poses and a corrected map. `dlio run` and the node both drive this."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dlio_py.backend import gnss
from dlio_py.backend.graph import factor, solve
from dlio_py.backend.loops import SHORTEST_LOOP, VIEW_SPAN, Loop, LoopFinder, discrepancy
from dlio_py.backend.preconditions import check
from dlio_py.backend.submaps import SPACING, Correction, StepSample, Submap, Submaps
from dlio_py.common.geometry import apply, invert, skew
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.live import RouteRecorder
from dlio_py.mapping.mapper import Keyframe, Mapper
from dlio_py.mapping.tiled_map import GRAVITY, LOCALIZED, LOOP, ODOMETRY, SUBMAP, Origin, TiledMap

Progress = Callable[[int, int], None]  # how many are done, and how many there are

NEGLIGIBLE = 0.06  # m; a loop is measured no better, so closing one that is this near would only add noise
SURPRISE = 0.3  # m by which a loop must move the graph, for it to be solved before the next search
# A patrol has loops all the way. So after a few solves, the whole graph is solved only once it has doubled, and else
# only the submaps since the last loop, and so many before it.
FIRST_SOLVES, SOLVED_GROWTH, LAG = 4, 2, 10
# Variances of a rotation (rad^2) and a translation (m^2).
FLOOR = np.repeat([1e-4, 1e-3], 3) ** 2  # between two submaps, however near
LOOP_FLOOR = np.repeat([5e-4, 5e-3], 3) ** 2  # the error that all of a registration's points share
IN_MAP = np.repeat([1e-3, 1e-2], 3) ** 2  # of a pose in a given map
SLIPPED = np.repeat([0.01, 0.3], 3) ** 2  # across a slip, besides its turn
SLIP_TURN = 0.5  # rad: the sigma of that turn
TILT, UNAIDED_TILT = 0.005, 0.5  # rad by which a submap may lean away from odometry's up, with and without an IMU
TILT_ON_EARTH = 0.05  # rad; all of odom leans by the accelerometer's bias, which only GNSS shows
# A submap is replaced by another whose path stays this near, with this heading, and is tied to it by this short a way.
SAME_PATH, SAME_HEADING, TIED = 3.0, math.radians(45), 200.0


def loop_factor(loop: Loop, earlier: Submap, later: Submap) -> np.ndarray:
    measured = invert(earlier.T_odom_submap) @ loop.T_earlier_later @ later.T_odom_submap
    turn = np.kron(np.eye(2), loop.T_earlier_later[:3, :3])  # to the later submap's axes
    covariance = turn.T @ loop.covariance @ turn + np.diag(LOOP_FLOOR)
    return factor(LOOP, loop.earlier, loop.later, measured=measured, covariance=covariance)


class Backend:
    """Solves a pose graph over submaps, loops and fixes, which gives each submap its `T_map_odom`.

    With `bounded`, it keeps the points of only the first and the latest visit of a place, so that it can run for good.
    Without `has_graph` it needs no GTSAM: each submap stays where the localizer, or else odometry, puts it.
    """

    def __init__(self, config: Config, log: LogOnce, bounded: bool = False, has_graph: bool = True) -> None:
        self._config, self._log, self._bounded, self._has_graph = config, log, bounded, has_graph
        self.base = check(config, has_graph)
        self.first_index = int(self.base.submaps["end"].max(initial=0)) if self.base else 0  # of this run's steps
        self._map_config = replace(config.map, cell_size=self.base.cell_size) if self.base else config.map
        self.restart()

    def restart(self) -> None:
        self.submaps = Submaps(self._bounded)
        self.finder = LoopFinder(self.submaps, self._map_config)
        origin: Any = self.base.origin if self.base else self._config.gnss.origin or None
        self.track = gnss.Track(origin, self._log if self._config.gnss.origin and not self.base else None)
        self.corrections: list[np.ndarray] = []
        self._gnss_factors: list[np.ndarray] = []
        self._looked = 0  # submaps that have been searched for
        self._is_placed = False  # in the given map, or on the Earth

    def add(self, sample: StepSample) -> None:
        if self.submaps.stamps_ns and sample.stamp_ns < self.submaps.stamps_ns[-1]:
            self._log.warn("backend.restart", "Time jumps back, so only the last part is corrected.")
            self.restart()
        self.submaps.add(sample)
        if self._config.gnss.enabled:
            self.track.add_pose(sample, self.submaps)

    def update(self, is_last: bool = False, most_searches: float = math.inf, progress: Progress | None = None) -> None:
        """Searches for the loops of the latest new submaps, and solves the graph."""
        submaps = self.submaps
        if is_last:
            submaps.end()
        if not submaps:
            return
        self._refresh(is_last)
        ready = sum(is_last or submap.travel + VIEW_SPAN <= submaps.travel for submap in submaps)
        loops, solves, solved = len(self.finder.loops), 0, 0
        for later in range(self._looked, ready):
            tied = self.finder.loops[-1].later if self.finder.loops else 0
            slips, is_hurried = len(self.finder.slips), later < ready - most_searches
            if self._config.map.close_loops and self.finder.look(later, self.corrections, is_hurried) > SURPRISE:
                solves += 1
                for slip in self.finder.slips[slips:]:
                    submaps.add_spread(slip.frame.stamp_ns, slip.is_seen * SPACING**2)
                if solves <= FIRST_SOLVES or later >= SOLVED_GROWTH * solved or len(self.finder.slips) > slips:
                    self._solve()
                    solved = later
                else:
                    self._solve_latest(range(max(tied - LAG, 1), later + 1))
            if self._bounded and not is_hurried:
                self._forget_replaced(later)
            if progress and self._config.map.close_loops:
                progress(later + 1, ready)
        self._looked = max(self._looked, ready)
        if len(self.finder.loops) > loops:
            self._refresh(is_last)

    @property
    def origin(self) -> Origin | None:
        return self.base.origin if self.base else self.track.latest_origin if self.track.used else None

    @property
    def is_anchored(self) -> bool:
        """Whether the map frame is settled: it is not while a given map is searched, or GNSS gives no heading."""
        return bool(self.corrections) and (self._is_placed or not (self.base or self._config.gnss.enabled))

    @property
    def is_corrected(self) -> bool:
        """Whether anything gives more than odometry does."""
        gaps = (discrepancy(o.T_earlier_later, np.eye(4), self.submaps[o.later].position) for o in self.finder.loops)
        return bool(self.base or self.track.used or max(gaps, default=0.0) > NEGLIGIBLE)

    def correction(self) -> Correction:
        return Correction(self.submaps, self.corrections)

    def describe_loops(self) -> list[dict[str, float]]:
        """Each loop's two stamps, in seconds, and by how many metres odometry was off."""
        rows = []
        for loop in self.finder.loops:
            earlier, later = (self.submaps[node].frames[0].stamp_ns / 1e9 for node in loop[:2])
            position = self.submaps[loop.later].position
            rows.append(
                {
                    "earlier": earlier,
                    "later": later,
                    "drift": math.dist(apply(loop.T_earlier_later, position), position),
                }
            )
        return rows

    def report_slips(self) -> None:
        for slip in self.finder.slips:
            self._log.warn(
                f"loops.slip.{slip.frame.stamp_ns}",
                f"A loop shows that odometry's heading slipped {'at' if slip.is_seen else 'near'} "
                f"{slip.frame.stamp_ns / 1e9:.1f} s. The map is corrected for it; look at it there.",
            )

    def report_time_offset(self) -> None:
        if offset := self.track.time_offset:
            way, total = "late" if offset < 0 else "early", self._config.gnss.time_offset + offset
            self._log.warn(
                "gnss.offset",
                f"The motion shows that the GNSS fixes are stamped {abs(offset):.3f} s too {way}, which is allowed "
                f"for. A `gnss.time_offset` of {total:.3f} does so from the first fix on.",
            )

    def open_doubts(self) -> list[tuple[int, float]]:
        """The stamp of each place that fits an earlier one but is not tied to it, and the metres between the two."""
        doubts = []
        for earlier, later, T_earlier_later, _ in self.finder.unconfirmed:
            submap = self.submaps[later]
            gap = discrepancy(self.corrections[earlier] @ T_earlier_later, self.corrections[later], submap.position)
            doubts += [(submap.frames[0].stamp_ns, gap)] * (gap > SURPRISE)
        return doubts

    def tiled_map(self, odometry_map: TiledMap | None = None, progress: Progress | None = None) -> TiledMap:
        """The map and its graph: `odometry_map` if that stands, or else made again from the corrected keyframes."""
        if odometry_map is not None and not self.is_corrected:
            return self.with_graph(odometry_map.snapshot(), [np.eye(4)] * len(self.submaps))
        keyframes = (keyframe for _, keyframe in self.keyframes(progress=progress))
        result = Mapper.replay(self._map_config, keyframes, self._log, self.base).close()
        result.route = self._route()
        return self.with_graph(result, self.corrections)

    def new_mapper(self) -> Mapper:
        return Mapper.for_keyframes(self._map_config, self._log, self.base, self._bounded)

    def with_graph(self, result: TiledMap, corrections: list[np.ndarray]) -> TiledMap:
        """Gives a map of this run its submaps, factors and origin, and puts the given map's tables before its own."""
        base, first = self.base, self.first_index
        starts = [first + submap.frames[0].index for submap in self.submaps]
        ends = [*starts[1:], first + self.submaps[-1].frames[-1].index + 1]
        poses = (
            T_map_odom @ submap.T_odom_submap for T_map_odom, submap in zip(corrections, self.submaps, strict=True)
        )
        result.submaps = np.array(list(zip(starts, ends, poses, strict=True)), SUBMAP)
        result.factors, result.origin = self.factors(), self.origin
        if base is not None:
            result.factors["first"] += len(base.submaps)
            result.factors["second"] += len(base.submaps) * (result.factors["second"] >= 0)
            for table in ("route", "submaps", "factors"):
                setattr(result, table, np.concatenate([getattr(base, table), getattr(result, table)]))
        return result

    def placed_submaps(self) -> Iterator[tuple[int, Submap]]:
        """Those that belong in the map. After a loss of tracking, a given map takes none until it is found again."""
        epochs = {submap.epoch for submap in self.submaps if submap.T_map_odom is not None or self.base is None}
        epochs |= {self.submaps[node].epoch for row in self._gnss_factors for node in row["first"]}
        for node, submap in enumerate(self.submaps):
            if submap.epoch in epochs:
                yield node, submap
            elif epochs:
                self._log.warn(
                    "extend.unplaced",
                    "The new map leaves out a part of the run, where odometry lost track and was not localized again.",
                )

    def keyframes(self, after: int = -1, progress: Progress | None = None) -> Iterator[tuple[int, Keyframe]]:
        """Those that still have points, and an index above `after`, with their submap. They are in the map's frame."""
        correction = self.correction()
        for node, submap in self.placed_submaps():
            for frame in submap.frames if submap.has_points else ():
                if (index := self.first_index + frame.index) > after:
                    T_map_odom = correction(frame.stamp_ns, frame.pose[:3, 3])
                    cloud = frame.cloud().transformed(T_map_odom)
                    yield node, Keyframe(cloud, T_map_odom @ frame.pose, index, frame.stamp_ns)
            if progress:
                progress(node + 1, len(self.submaps))

    def _route(self) -> np.ndarray:
        recorder, correction = RouteRecorder(), self.correction()
        for _, submap in self.placed_submaps():
            for stamp_ns, index, pose in submap.route.tolist():
                recorder.add(stamp_ns, self.first_index + index, correction(stamp_ns, pose[:3, 3]) @ pose)
        return recorder.route

    def _refresh(self, is_last: bool) -> None:
        """Takes in the new submaps, fixes and loops."""
        self._solve()

    def _guess(self) -> None:
        """A new submap begins where the localizer, or else odometry, puts it."""
        corrections = self.corrections
        for submap in self.submaps[len(corrections) :]:
            corrections.append(submap.T_map_odom if submap.T_map_odom is not None else (corrections or [np.eye(4)])[-1])

    def factors(self) -> np.ndarray:
        """The whole graph, as FACTOR rows."""
        nodes = range(len(self.submaps))
        return np.concatenate([*self._odometry_factors(nodes), *self._loop_factors(nodes), *self._gnss_factors])

    def _solve(self) -> None:
        submaps, corrections = self.submaps, self.corrections
        fixes, localized = self.track.factors(submaps), [s.T_map_odom for s in submaps if s.T_map_odom is not None]
        if not self._has_graph:
            corrections[:], self._is_placed = localized[:1], bool(localized)
            self._guess()
            return
        self._guess()
        if not self._is_placed and localized:
            corrections[:] = [localized[0] if s.T_map_odom is None else s.T_map_odom for s in submaps]
        guesses = [T_map_odom @ submap.T_odom_submap for T_map_odom, submap in zip(corrections, submaps, strict=True)]
        if not self._is_placed and fixes and not localized:
            T_earth_map = gnss.alignment(fixes, guesses)
            guesses = [T_earth_map @ guess for guess in guesses]
        self._is_placed |= bool(localized) or self.track.heading_sigma < gnss.KNOWN_HEADING
        self._gnss_factors = fixes
        poses = solve(guesses, self.factors())
        corrections[:] = [pose @ invert(submap.T_odom_submap) for pose, submap in zip(poses, submaps, strict=True)]

    def _solve_latest(self, nodes: range) -> None:
        """Solves for some submaps while the earlier ones stay. The later ones move with the last."""
        submaps, corrections = self.submaps, self.corrections
        factors = np.concatenate([*self._odometry_factors(nodes), *self._loop_factors(nodes)])
        involved = np.unique(np.r_[factors["first"], factors["second"][factors["second"] >= 0]])
        for end in ("first", "second"):
            factors[end] = np.where(factors[end] < 0, -1, np.searchsorted(involved, factors[end]))
        guesses = [corrections[node] @ submaps[node].T_odom_submap for node in involved]
        poses = solve(guesses, factors, fixed=len(involved) - len(nodes))
        before = corrections[nodes[-1]]
        for node, pose in zip(nodes, poses[-len(nodes) :], strict=True):
            corrections[node] = pose @ invert(submaps[node].T_odom_submap)
        if rest := corrections[nodes.stop :]:
            shift = corrections[nodes[-1]] @ np.linalg.inv(before)  # a transpose would let rounding errors grow
            corrections[nodes.stop :] = shift @ np.array(rest)

    def _odometry_factors(self, nodes: range) -> Iterator[np.ndarray]:
        """And those of gravity and of the given map, which also come with the steps."""
        slips, tilt = {slip.node: slip for slip in self.finder.slips}, TILT_ON_EARTH if self.track.used else TILT
        # Over hours odom's lean changes, and the many later laps of a patrol would bend the first.
        revisits = {loop.later for loop in self.finder.loops if self._bounded}
        for node in nodes:
            submap = self.submaps[node]
            up, sigma = self.submaps.ups.get(submap.epoch), tilt if submap.is_level else UNAIDED_TILT
            if node not in revisits:
                yield factor(GRAVITY, node, lever=up, covariance=np.eye(2) * sigma**2)
            if submap.T_map_odom is not None:
                yield factor(
                    LOCALIZED, node, measured=submap.T_map_odom @ submap.T_odom_submap, covariance=np.diag(IN_MAP)
                )
            if node:
                before = self.submaps[node - 1]
                covariance = submap.covariance - before.covariance + np.diag(FLOOR)
                covariance[3:, 3:] += np.eye(3) * self.track.faults.get(node, 0.0) ** 2
                if (slip := slips.get(node - 1)) is not None:  # a turn about the place of the slip moves this submap
                    twist = np.r_[0, 0, 1, skew(slip.frame.sensor - submap.position)[:, 2]]
                    covariance += np.diag(SLIPPED) + SLIP_TURN**2 * np.outer(twist, twist)
                measured = invert(before.T_odom_submap) @ submap.T_odom_submap
                yield factor(ODOMETRY, node - 1, node, measured=measured, covariance=covariance)

    def _loop_factors(self, nodes: range) -> Iterator[np.ndarray]:
        loops = (loop for loop in self.finder.loops if loop.later in nodes)
        return (loop_factor(loop, self.submaps[loop.earlier], self.submaps[loop.later]) for loop in loops)

    def _forget_replaced(self, later: int) -> None:
        """Frees the points of the submaps that lie between an earlier visit and the latest one."""
        submaps, here = self.submaps, apply(self.corrections[later], self.submaps[later].position)
        near = [
            node
            for node, submap in enumerate(submaps[: later + 1])
            if submap.has_points and math.dist(apply(self.corrections[node], submap.position), here) < 4 * SPACING
        ]
        recent = [node for node in near if submaps[node].travel > submaps[later].travel - SHORTEST_LOOP]
        for node in near:
            older = [other for other in near if submaps[other].travel < submaps[node].travel - SHORTEST_LOOP]
            older = [other for other in older if submaps[other].has_points]
            if (
                node not in recent
                and self._is_tied(node)
                and self._covers(recent, node)
                and (self.base or self._covers(older, node))
            ):
                submaps[node].forget_points()
                self.finder.forget(node)

    def _is_tied(self, node: int) -> bool:
        """Whether the graph knows where a submap lies, relative to the latest."""
        distances = self.finder.distances
        is_absolute = self.submaps[node].T_map_odom is not None or self.track.used > 0
        return is_absolute or bool(node < len(distances) and distances[node] < TIED)

    def _covers(self, nodes: list[int], node: int) -> bool:
        if not nodes:
            return False
        ours, theirs = (
            np.array([self.corrections[n] @ frame.pose for n in some for frame in self.submaps[n].frames])
            for some in ([node], nodes)
        )
        is_near = np.linalg.norm(ours[:, None, :3, 3] - theirs[:, :3, 3], axis=2) < SAME_PATH
        return bool((is_near & (ours[:, :3, 0] @ theirs[:, :3, 0].T > math.cos(SAME_HEADING))).any(1).all())
