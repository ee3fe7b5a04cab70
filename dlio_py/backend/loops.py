"""Finds where a run came back to a place: near where the graph expects it, or else by the place's appearance."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dlio_py.backend.places import descriptor_of, similarities
from dlio_py.backend.submaps import LEVER, SPACING, Frame, Submaps
from dlio_py.common.geometry import angle_between, apply, invert, rigid, rotation_from_vector, yaw_of
from dlio_py.config.schema import MapConfig
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface import SurfaceCells
from dlio_py.localization.outline import outline_of
from dlio_py.localization.search import Hint, search
from dlio_py.localization.views import View, grid_keys, view_of
from dlio_py.localization.window import SIGHT, Window

SHORTEST_LOOP = 35.0  # m through the graph; odometry's own map holds shorter ones together
NEARBY = 15.0  # m between two passes that still see the same things
MAPPED_SPAN, VIEW_SPAN = 20.0, 5.0  # m of travel, either way, that the earlier and the later pass are taken from
MAPPED_FRAMES, VIEWS = 60, 6  # their keyframes, which bound the time of a search
PASSES = 3  # earlier ones that are tried, by distance and again by appearance
BREAK = 1000.0  # m of travel that losing track counts as, at most
# How far a healthy odometry may have drifted: a floor, and a share of the way through the graph.
DRIFT, DRIFT_SHARE = 1.5, 0.02
TURN, TURN_PER_METRE = math.radians(6), math.radians(0.01)
PLAUSIBLE = 0.25  # of that drift; a loop that corrects more counts only once a second one agrees
# A failing odometry may be off by more. Buildings repeat in parallel and at right angles, so neither is taken for that.
LARGE_SHARE = 0.1  # of the way beyond what its window can hold
LARGEST_SLIP = math.radians(60)  # in heading, at one place
WITNESSES = 3  # loops that must agree on such a failure, unless a slip explains it
ALIKE = 0.5  # the least correlation of two descriptors; nine in ten revisits of a real town have 0.6
HEADING_ERROR = math.radians(9)  # of a descriptor's yaw: three sectors
SLIP_FRAMES, SLIP_CELL = 3, 0.5  # keyframes that a slip may take, and m within which two plans then overlap
SLIP_ODDS = 1.3  # times as much, once the slip is undone


class Loop(NamedTuple):
    earlier: int  # submaps
    later: int
    T_earlier_later: np.ndarray  # from odom as it was at the later one, to odom as it was at the earlier
    covariance: np.ndarray  # of a rotation about the later one, and a translation


class Slip(NamedTuple):
    """A sudden error in odometry's heading."""

    node: int  # the submap that it happened in
    frame: Frame  # the first one after it
    is_seen: bool  # the keyframes show it; otherwise it is only known to be near


def discrepancy(a: np.ndarray, b: np.ndarray, position: np.ndarray) -> float:
    """By about how many metres two transforms disagree around a position."""
    return math.dist(apply(a, position), apply(b, position)) + LEVER * angle_between(a[:3, :3], b[:3, :3])


class Pass:
    """The cells of a pass by a place, as a map to search."""

    def __init__(self, clouds: Iterable[Cloud], cell_size: float, center: np.ndarray) -> None:
        cells = SurfaceCells(cell_size)
        for cloud in clouds:
            cells.insert(cloud)
        self._window = Window(cell_size, center[:2])
        self._window.adopt(cells.records)

    def outline(self, center: np.ndarray | None, radius: float) -> np.ndarray:
        return outline_of([self._window.points()])

    def visits(self, xy: np.ndarray) -> Sequence[range | None]:
        return [None]

    def window(self, center: np.ndarray, visit: range | None) -> Window:
        return self._window


class _Belief:
    """What the graph says before the next loop: where each submap is, and the shortest way to it from `later`."""

    def __init__(self, submaps: Submaps, corrections: Sequence[np.ndarray], loops: Sequence[Loop], later: int) -> None:
        from scipy.sparse import csgraph, csr_matrix

        self.later, self.corrections, nodes = later, corrections, submaps[: later + 1]
        stack, in_odom = np.array(corrections[: later + 1]), np.array([submap.position for submap in nodes])
        self.positions = np.einsum("nij,nj->ni", stack[:, :3, :3], in_odom) + stack[:, :3, 3]
        # A stretch that odometry was unsure of counts as the way over which it would drift as far.
        sigmas = np.sqrt(np.diff([submap.variances for submap in nodes], axis=0))
        unsure = np.maximum(sigmas[:, 3:].max(1) / DRIFT_SHARE, sigmas[:, 2] / TURN_PER_METRE)
        self.lengths = np.maximum(np.diff([submap.travel for submap in nodes]), np.minimum(unsure, BREAK)) + 1e-3
        hops = {(loop.later, loop.earlier) for loop in loops}
        ends = np.array([*((node + 1, node) for node in range(later)), *hops]).T
        lengths = np.r_[self.lengths, np.full(len(hops), SHORTEST_LOOP)]  # so that the next submap is tried too
        graph = csr_matrix((lengths, tuple(ends)), (later + 1, later + 1))
        self.distances, self._before = csgraph.dijkstra(graph, directed=False, indices=later, return_predecessors=True)
        self.travels = np.array([submap.travel for submap in nodes])
        is_far = (self.distances > SHORTEST_LOOP) & (self.travels < self.travels[-1] - SHORTEST_LOOP)
        is_far |= np.array([submap.epoch != nodes[-1].epoch for submap in nodes]) & (self.distances > SHORTEST_LOOP)
        self.is_candidate = is_far & [submap.has_points for submap in nodes]

    def expected(self, earlier: int) -> Hint:
        """`T_earlier_later`, and how far a healthy odometry may be off it."""
        distance = self.distances[earlier]
        T_earlier_later = invert(self.corrections[earlier]) @ self.corrections[self.later]
        return Hint(T_earlier_later, DRIFT + DRIFT_SHARE * distance, TURN + TURN_PER_METRE * distance)

    def misfits(self, earlier: int, T_earlier_later: np.ndarray) -> tuple[dict[int, float], float, float]:
        """How far a loop would move the submaps on the way to `earlier` and `later` itself, and its turn in yaw.

        A slip turns all that follows about one place, which is therefore the place that its loop does not move.
        """
        shift = self.corrections[earlier] @ T_earlier_later @ invert(self.corrections[self.later])
        moves, on_the_way, node = np.linalg.norm(apply(shift, self.positions) - self.positions, axis=1), {}, earlier
        while (before := int(self._before[node])) >= 0:
            if abs(before - node) == 1:
                on_the_way[min(node, before)] = float(moves[[node, before]].mean())
            node = before
        return on_the_way, float(moves[self.later]), yaw_of(shift)


class LoopFinder:
    """Finds and verifies `loops`, and the `slips` that they show. A doubtful loop waits for others to agree."""

    def __init__(self, submaps: Submaps, config: MapConfig) -> None:
        self._submaps, self._config = submaps, config
        self.loops: list[Loop] = []
        self.slips: list[Slip] = []
        self.unconfirmed: list[Loop] = []
        self.distances = np.empty(0)  # through the graph, from the submap that was last looked from
        self._descriptors: dict[int, np.ndarray] = {}

    def look(self, later: int, corrections: Sequence[np.ndarray], is_hurried: bool = False) -> float:
        """Looks for a submap's place among the earlier ones. Returns the metres by which a new loop surprises."""
        submaps, own = self._submaps, self._submaps[later]
        frames = [*submaps.around(later, VIEW_SPAN, VIEW_SPAN, VIEWS), own.frames[0]]
        views = [view_of(frame.cloud().points, frame.sensor, SIGHT) for frame in frames]
        self._descriptors[later] = descriptor_of(np.concatenate([view.marks for view in views]) - own.position)
        if not later or is_hurried:
            return 0.0
        belief = _Belief(submaps, corrections, self.loops, later)
        self.distances = belief.distances
        for candidates in (self._nearby, self._alike):
            for earlier, hint in candidates(belief):
                loop = self._verify(earlier, later, views, hint)
                if loop is not None and self._admit(loop, belief):
                    return discrepancy(loop.T_earlier_later, belief.expected(loop.earlier).T_map_odom, own.position)
                if loop is not None:
                    return 0.0
        return 0.0

    def forget(self, node: int) -> None:
        self._descriptors.pop(node, None)

    def _nearby(self, belief: _Belief) -> Iterator[tuple[int, Hint]]:
        """The nearest submap of each earlier pass that may be in sight, the oldest first. Heading plays no part."""
        gaps = np.linalg.norm(belief.positions - belief.positions[-1], axis=1)
        padded = np.r_[np.inf, gaps, np.inf]
        is_near = (gaps <= padded[:-2]) & (gaps < padded[2:]) & (gaps < NEARBY + DRIFT_SHARE * belief.distances)
        for earlier in np.flatnonzero(is_near & belief.is_candidate).tolist()[:PASSES]:
            yield earlier, belief.expected(earlier)

    def _alike(self, belief: _Belief) -> Iterator[tuple[int, Hint]]:
        """The earlier submap that looks most like this one, if some failure of odometry could have led there."""
        nodes = [node for node in np.flatnonzero(belief.is_candidate).tolist() if node in self._descriptors]
        if not nodes:
            return
        scores, yaws = similarities(np.array([self._descriptors[n] for n in nodes]), self._descriptors[belief.later])
        for best in np.argsort(-scores)[:PASSES]:
            earlier, expected = nodes[best], belief.expected(nodes[best])
            off = math.remainder(yaws[best] - yaw_of(expected.T_map_odom), math.pi)
            turn = rotation_from_vector((0, 0, off)) @ expected.T_map_odom[:3, :3]
            guess = rigid(turn, self._submaps[earlier].position - turn @ self._submaps[belief.later].position)
            slack = NEARBY + HEADING_ERROR / 2 * math.dist(*belief.positions[[earlier, -1]])
            if scores[best] >= ALIKE and self._witnesses_needed(belief, earlier, guess, slack) < math.inf:
                yield earlier, Hint(guess, NEARBY, HEADING_ERROR)
                return

    def _verify(self, earlier: int, later: int, views: list[View], hint: Hint) -> Loop | None:
        submaps, span = self._submaps, MAPPED_SPAN + min(hint.radius, SIGHT)
        old, new = submaps[earlier], submaps[later]
        after = span if old.epoch != new.epoch else min(span, new.travel - SHORTEST_LOOP / 2 - old.travel)
        clouds = (frame.cloud() for frame in submaps.around(earlier, span, after, MAPPED_FRAMES))
        match = search(Pass(clouds, self._config.cell_size, old.position), views, hint).match
        if match is None:
            return None
        mapped = (
            n
            for n in range(later)
            if -span <= submaps[n].travel - old.travel <= after and submaps[n].epoch == old.epoch
        )
        return Loop(min(mapped, key=lambda n: math.dist(submaps[n].position, match.position)), later, *match.alignment)

    def _witnesses_needed(
        self, belief: _Belief, earlier: int, T_earlier_later: np.ndarray, slack: float = 0.0
    ) -> float:
        """The less a loop was expected, the more must agree. Infinite if no failure of odometry explains it."""
        expected, (on_the_way, moved, yaw) = belief.expected(earlier), belief.misfits(earlier, T_earlier_later)
        surprise = discrepancy(T_earlier_later, expected.T_map_odom, self._submaps[belief.later].position)
        if surprise <= PLAUSIBLE * expected.radius:
            return 1
        if moved <= expected.radius + slack and abs(yaw) <= expected.turn:
            return 2
        if TURN < abs(yaw) <= LARGEST_SLIP and min(on_the_way.values(), default=math.inf) <= expected.radius + slack:
            return 2
        beyond_window = belief.distances[earlier] - 2 * self._config.window_radius
        is_within = moved <= expected.radius + slack + LARGE_SHARE * max(beyond_window, 0)
        return WITNESSES if is_within and abs(yaw) <= LARGEST_SLIP else math.inf

    def _admit(self, loop: Loop, belief: _Belief) -> bool:
        agreeing = [other for other in self.unconfirmed if self._agree(loop, other)]
        if 1 + len(agreeing) < self._witnesses_needed(belief, loop.earlier, loop.T_earlier_later):
            self.unconfirmed.append(loop)
            return False
        self.unconfirmed = [other for other in self.unconfirmed if not self._agree(loop, other)]
        self.loops += [*agreeing, loop]
        on_the_way, moved, yaw = belief.misfits(loop.earlier, loop.T_earlier_later)
        radius = belief.expected(loop.earlier).radius
        suspects = sorted((node for node, move in on_the_way.items() if move <= radius), key=on_the_way.__getitem__)
        gathered = np.diff([submap.variances[2] for submap in self._submaps])[list(on_the_way)].sum()
        if suspects and abs(yaw) > max(TURN, 3 * math.sqrt(gathered)):
            self.slips.append(self._slip_among(suspects, yaw))
        return True

    def _agree(self, a: Loop, b: Loop) -> bool:
        submaps = self._submaps
        pairs = (submaps[a.earlier], submaps[b.earlier]), (submaps[a.later], submaps[b.later])
        detour = sum(abs(one.travel - other.travel) + BREAK * (one.epoch != other.epoch) for one, other in pairs)
        error = discrepancy(a.T_earlier_later, b.T_earlier_later, submaps[a.later].position)
        return a.later != b.later and detour < 10 * SPACING and error < 0.2 + DRIFT_SHARE * detour

    def _slip_among(self, suspects: list[int], yaw: float) -> Slip:
        """Looks for the keyframe whose plan fits those before it only when turned by `yaw`, one way or the other."""
        best, found = SLIP_ODDS, Slip(suspects[0], self._submaps[suspects[0]].frames[-1], False)
        for node in suspects:
            frames = [frame for submap in self._submaps[node : node + 2] for frame in submap.frames if frame.stored]
            frames = frames[: len(self._submaps[node].frames) + SLIP_FRAMES]
            marks = [view_of(frame.cloud().points, frame.sensor, SIGHT).marks for frame in frames]
            for n in range(1, min(len(frames), len(self._submaps[node].frames) + 1)):
                before, after = marks[max(n - SLIP_FRAMES, 0) : n], marks[n : n + SLIP_FRAMES]
                plan, sensor = grid_keys(np.concatenate(before)[:, :2], SLIP_CELL), frames[n].sensor
                turned = ((np.concatenate(after) - sensor) @ rotation_from_vector((0, 0, a)).T for a in (0, yaw, -yaw))
                still, *undone = (np.isin(grid_keys((at + sensor)[:, :2], SLIP_CELL), plan).sum() for at in turned)
                if (odds := max(undone) / (still + 1)) > best:
                    best, found = odds, Slip(node, frames[n], True)
        return found
