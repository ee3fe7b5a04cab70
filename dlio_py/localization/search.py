"""Finding a few views in a map: rough poses from the floor plan, each registered, and a winner only if it is clear."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dlio_py.common.geometry import apply, rigid, rotation_from_vector, yaw_of
from dlio_py.localization import repeats
from dlio_py.localization.outline import Area, Spot, columns_of, is_near, likely_heights, likely_spots
from dlio_py.localization.views import View, at_most, pooled, thinned
from dlio_py.localization.window import ON_PLANE, SLACK, Alignment, Window

FEWEST_MARKS = 40  # upright points; a share of fewer is noise
ENOUGH = 0.55  # the share of the upright points that must lie on the map
ROUGH = np.diag(np.repeat([0.02, 0.3], 3) ** 2)  # the covariance of a pose from the floor plan
SAME_PLACE = 0.5  # m; registration pulls nearer poses together
NUDGE = 1.0  # m; a pose that explains as much when pushed this far is not pinned down
ALIKE = 0.7  # of the best share, from which another place is a rival
DISTINCT = 0.8  # the share from which a match with no rival is sure; the corner of another room can reach 0.78
ODDS = 3.0  # a winner explains this many times more points of its own than a rival does
MARGIN = 0.02  # and this share of all points on top
LEFT_OVER = 5.0  # and the rival leaves this many times more unexplained: mostly over 10 in the right building
DRIFT = 30.0  # m by which two visits of a place may disagree
OVERSHOOT = 0.5  # m behind a mapped surface, from which a point contradicts it: less than a pallet is deep
ORIGINALS, SHIFTS, KEPT = 3, 32, 4  # matches whose repeats are looked for; those of each that are tried, and kept


class Searchable(Protocol):
    def outline(self, center: np.ndarray | None, radius: float) -> np.ndarray:
        """The floor plan, at least within `radius` of `center`."""

    def visits(self, xy: np.ndarray) -> Sequence[range | None]:
        """The passes by a place that are mapped apart, the earliest first."""

    def window(self, center: np.ndarray, visit: range | None) -> Window:
        """The map within a horizontal distance of `center`."""


class Hint(NamedTuple):
    T_map_odom: np.ndarray
    radius: float  # m
    turn: float  # rad
    is_given: bool = False  # by the user, whose word settles between places that look alike
    is_in_map: bool = False  # the robot was localized there a moment ago


class Match(NamedTuple):
    alignment: Alignment
    visit: range | None
    position: np.ndarray  # of the sensor, in the map
    explained: np.ndarray  # for each upright point
    nudged: tuple[np.ndarray, ...]  # the same, pushed either way along `loosest`
    loosest: np.ndarray
    is_distinct: bool = False  # no other place comes near to it, or the user has named this one

    @property
    def share(self) -> float:
        return float(self.explained.mean())

    def is_constrained(self) -> bool:
        return all(beats(self.explained, explained) for explained in self.nudged)

    @property
    def spot(self) -> Spot:
        return Spot(self.position[:2], yaw_of(self.alignment.T_map_odom))


class SearchResult(NamedTuple):
    match: Match | None
    reason: str = ""  # why there is none


def search(place: Searchable, views: Sequence[View], hint: Hint | None = None) -> SearchResult:
    """Look for the views near a hint, or else everywhere. The robot is where the last view was taken."""
    search = Search(place, views)
    return SearchResult(None, reason) if (reason := search.obstacle(hint)) else search.winner(search.matches(hint))


class Search:
    """The points of some views, and the window that was last loaded for them."""

    def __init__(self, place: Searchable, views: Sequence[View]) -> None:
        self._place, self.sensor = place, views[-1].sensor
        self._marks = np.concatenate([view.marks for view in views])
        self._points = pooled(views, 2500)
        self._is_bare = len(self._marks) < FEWEST_MARKS
        self._probes = [
            (at_most(thinned(view.points if self._is_bare else view.marks, 0.2), 3000 // len(views)), view.sensor)
            for view in views
        ]
        self._loaded: Window | None = None

    def obstacle(self, hint: Hint | None) -> str:
        """Why there is nothing to search with, if so."""
        is_blind = len(self._points) < FEWEST_MARKS or (self._is_bare and not (hint and hint.is_given))
        return "too few walls, poles or trees are in sight" * is_blind

    def matches(self, hint: Hint | None) -> list[Match]:
        """From the floor plan."""
        marks = self._marks - self.sensor
        if hint is None:
            spots = likely_spots(self._place.outline(None, math.inf), marks, None)
        else:
            area = self._area(hint)
            spots = likely_spots(self._place.outline(area.middle.xy, hint.radius), marks, area)
            spots = [spot for spot in spots if is_near(spot, *area)] + [area.middle] * hint.is_given
        return [match for spot in spots for match in self._matches(spot)]

    def matches_at(self, hint: Hint) -> list[Match]:
        spot = self._area(hint).middle
        return [self._match(self._window(spot, visit), hint.T_map_odom) for visit in self._place.visits(spot.xy)]

    def repeats(self, matches: list[Match], hint: Hint | None) -> list[Match]:
        """The places that are like the best of `matches`, and lie in parallel to them: near a hint, or all."""
        originals: list[Match] = []
        for match in sorted(matches, key=lambda match: -match.share) if not self._is_bare else ():
            is_new = not any(is_near(match.spot, other.spot, repeats.RADIUS / 2, 0.05) for other in originals)
            if is_new and match.share >= max([ENOUGH, *(0.9 * other.share for other in originals)]):
                originals.append(match)
        return [match for original in originals[:ORIGINALS] for match in self._repeats(original, matches, hint)]

    def contradicting(self, match: Match, is_empty_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Which of a match's points lie in empty space, or behind a mapped wall. Where nothing is mapped, none do."""
        window, T_map_odom = self._window(match.spot, match.visit, repeats.RADIUS), match.alignment.T_map_odom
        result, start = ~match.explained, 0
        for points, sensor in self._probes:
            own, start = result[start : start + len(points)], start + len(points)
            if own.any():
                left = points[own]
                own[own] = window.blocks(T_map_odom, left, sensor, OVERSHOOT) | is_empty_at(apply(T_map_odom, left))
        return result

    def is_within(self, match: Match, hint: Hint) -> bool:
        middle, radius, turn = self._area(hint)
        return is_near(match.spot, middle, radius + SAME_PLACE, turn + 0.05)

    def winner(self, matches: list[Match]) -> SearchResult:
        best = max(matches, key=lambda match: match.share, default=None)
        if best is None or best.share < ENOUGH:
            return SearchResult(None, "the scans fit nowhere in the map")
        matches = [match for match in matches if match.share >= ALIKE * best.share]
        if not best.is_constrained() or any(_rivals(best, other) for other in matches):
            return SearchResult(None, "the scans fit several places in the map equally well")
        is_alone = best.share >= DISTINCT and all(is_same_place(best, other) for other in matches)
        return SearchResult(self.earliest(best, matches)._replace(is_distinct=is_alone))

    def earliest(self, best: Match, matches: list[Match]) -> Match:
        """Of the visits that mapped its place."""
        others = [match for match in matches if _is_other_visit(best, match) and match.share > 0.8 * best.share]
        return min([best, *others], key=lambda match: match.visit.start if match.visit else 0)

    def _area(self, hint: Hint) -> Area:
        return Area(Spot(apply(hint.T_map_odom, self.sensor)[:2], yaw_of(hint.T_map_odom)), hint.radius, hint.turn)

    def _repeats(self, original: Match, known: list[Match], hint: Hint | None) -> Iterator[Match]:
        window, T_map_odom = self._window(original.spot, original.visit), original.alignment.T_map_odom
        about = (points - original.position for points in (window.points(), apply(T_map_odom, self._marks)))
        shifts = [np.r_[shift, 0.0] for shift in repeats.likely_shifts(*about)]
        if hint is not None:
            shifts = [s for s in shifts if self.is_within(original._replace(position=original.position + s), hint)]
        few, probes = at_most(self._points, 400), at_most(self._probes[-1][0], 800)
        rough = (Alignment(rigid(np.eye(3), shift) @ T_map_odom, ROUGH) for shift in shifts[:SHIFTS])
        poses = [window.align(prior, few, self.sensor).T_map_odom for prior in rough]
        poses.sort(key=lambda pose: -window.explains(pose, probes, self.sensor).mean())
        places = [match.position for match in known if is_near(match.spot, original.spot, math.inf, 0.05)]
        for pose in poses[:KEPT]:
            position = apply(pose, self.sensor)
            if all(math.dist(position, place) > ON_PLANE for place in places):
                places.append(position)
                yield self._match(self._window(Spot(position[:2], 0.0), window.visit), pose)

    def _matches(self, spot: Spot) -> Iterator[Match]:
        turn = rotation_from_vector((0, 0, spot.yaw))
        T_map_odom = rigid(turn, np.r_[spot.xy, 0.0] - turn @ self.sensor)
        for visit in self._place.visits(spot.xy):
            window = self._window(spot, visit)
            for height in likely_heights(self._columns, apply(T_map_odom, self._points)):
                yield self._match(window, rigid(np.eye(3), (0, 0, height)) @ T_map_odom)

    def _window(self, spot: Spot, visit: range | None, slack: float = SLACK) -> Window:
        if self._loaded is None or self._loaded.visit != visit or math.dist(self._loaded.center[:2], spot.xy) > slack:
            self._loaded = None  # frees its memory first
            self._loaded = self._place.window(spot.xy, visit)
            self._columns = columns_of(self._loaded.points())
        return self._loaded

    def _match(self, window: Window, T_map_odom: np.ndarray) -> Match:
        for _ in range(3):
            alignment = window.align(Alignment(T_map_odom, ROUGH), self._points, self.sensor)
            T_map_odom = alignment.T_map_odom
        explained = self._explained(window, T_map_odom)
        loosest = np.r_[np.linalg.eigh(alignment.covariance[3:5, 3:5])[1][:, 1], 0.0]
        nudges = (rigid(np.eye(3), side * loosest) @ T_map_odom for side in (-NUDGE, NUDGE))
        nudged = tuple(self._explained(window, pose) for pose in nudges)
        return Match(alignment, window.visit, apply(T_map_odom, self.sensor), explained, nudged, loosest)

    def _explained(self, window: Window, T_map_odom: np.ndarray) -> np.ndarray:
        return np.concatenate([window.explains(T_map_odom, *probe) for probe in self._probes])


def beats(ours: np.ndarray, theirs: np.ndarray, odds: float = ODDS, margin: float = MARGIN) -> bool:
    """Look-alike places share most points, so only those that one pose explains and the other does not are counted."""
    return bool((ours & ~theirs).sum() > odds * (theirs & ~ours).sum() + margin * len(ours))


def _is_other_visit(a: Match, b: Match) -> bool:
    """Whether both may be one place, mapped twice with drift between."""
    if a.visit is None or b.visit is None or (a.visit.start < b.visit.stop and b.visit.start < a.visit.stop):
        return False
    return is_near(a.spot, b.spot, DRIFT, math.radians(20))


def is_same_place(a: Match, b: Match) -> bool:
    is_same = math.dist(a.position, b.position) < SAME_PLACE and is_near(a.spot, b.spot, math.inf, 0.05)
    return is_same or _is_other_visit(a, b)


def _rivals(best: Match, other: Match) -> bool:
    # In the wrong one of two like buildings some pose wins too, by chance, but it leaves about as much unexplained.
    is_beaten = beats(best.explained, other.explained) and LEFT_OVER * (1 - best.share) < 1 - other.share
    return not (is_beaten or is_same_place(best, other))
