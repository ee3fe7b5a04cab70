"""Choosing among the places that fit: by the scans where they can tell, and by a hint where they cannot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import apply, rigid
from dlio_py.localization.reference import Reference
from dlio_py.localization.search import (
    ALIKE,
    ENOUGH,
    NUDGE,
    SAME_PLACE,
    Hint,
    Match,
    Search,
    beats,
    is_same_place,
)
from dlio_py.localization.views import View

# Odds and margin, as in `beats`. Amid racks the right bay has odds of 3 to 20, and the best wrong bay of about 1.
TOLD_APART = 2.0, 0.01
WELL = 0.95  # the share from which no other place is looked for; a wrong bay reaches 0.93
# A place's score is its share, less so many times the share that contradicts the map. At the map's edge the right bay
# explains 10 points in 100 fewer than a well mapped one, and contradicts it with 3 to 8 fewer.
CONTRADICTION = 5.0
AS_GOOD = 0.03  # in score; what a hint may outweigh
GIVEN_RADIUS, GIVEN_TURN = 6.0, math.radians(60)  # how rough a given pose may be


class Finding(NamedTuple):
    match: Match | None
    reason: str = ""  # why there is none
    margin: float = math.nan  # of its share, over that of the best other place
    spread: np.ndarray | None = None  # 3x3 m^2: where the rivals that fit as well lie about it
    is_hinted: bool = False


class _Place:
    """A match, and what speaks against it. That takes long to find, and is not needed beside a place that fits well."""

    def __init__(self, match: Match, search: Search, reference: Reference) -> None:
        self.match, self._search, self._reference = match, search, reference

    @cached_property
    def agreeing(self) -> np.ndarray:
        """The points that neither lie in the map's empty space, nor were seen through one of its walls."""
        return ~self._search.contradicting(self.match, self._reference.is_empty_at)

    @property
    def score(self) -> float:
        return self.match.share - CONTRADICTION * (1 - float(self.agreeing.mean()))

    def beats(self, other: _Place) -> bool:
        explains_more = beats(self.match.explained, other.match.explained, *TOLD_APART)
        if explains_more and (self.match.share >= WELL or other.match.share < ALIKE * self.match.share):
            return True
        if beats(self.agreeing, other.agreeing, *TOLD_APART):
            return True
        return explains_more and self.score > other.score

    def nudged(self) -> list[_Place]:
        match, places = self.match, []
        for side, explained in zip((-NUDGE, NUDGE), match.nudged, strict=True):
            pose = rigid(np.eye(3), side * match.loosest) @ match.alignment.T_map_odom
            moved = match._replace(alignment=match.alignment._replace(T_map_odom=pose), explained=explained)
            places.append(_Place(moved, self._search, self._reference))
        return places


def locate(
    reference: Reference, views: Sequence[View], hint: Hint | None, held: Hint | None = None, everywhere: bool = False
) -> Finding:
    """Looks near a hint, or without one in the whole map. `held` is where the robot is thought to be.

    A better fit may overrule a hint: one in the next aisles, or with `everywhere` any in the map.
    """
    search = Search(reference, views)
    if reason := search.obstacle(hint):
        return Finding(None, reason)
    matches = search.matches(hint) + (search.matches_at(held) if held else [])
    matches += search.repeats(matches, hint)
    if hint is None or not (hint.is_given or hint.is_in_map):
        match, reason = search.winner(matches)
        return Finding(match, reason, math.nan if match is None else _margin(match, matches))
    if everywhere or max((match.share for match in matches), default=0.0) < WELL:
        matches += search.matches(None) if everywhere else []
        matches += search.repeats(matches, None)
    return _choose(search, [_Place(m, search, reference) for m in matches if m.share >= ENOUGH], hint, held)


def _choose(search: Search, places: list[_Place], hint: Hint, held: Hint | None) -> Finding:
    """The robot is known to be in the map, so the winner need not show that this is the right building."""
    near = [place for place in places if search.is_within(place.match, hint)]
    if not near and not any(place.match.share >= WELL for place in places):
        return Finding(None, "the scans fit nowhere in the map")
    best, nearest = _best(places), _best(near or places)
    is_overruled = not near or (not is_same_place(best.match, nearest.match) and best.beats(nearest))
    best, field = (best, places) if is_overruled else (nearest, near)
    rivals = [place for place in field if place is best or not best.beats(place)]
    wanted = apply((held or hint).T_map_odom, search.sensor)
    chosen = min(rivals, key=lambda p: (round(math.dist(p.match.position, wanted) / SAME_PLACE), -p.match.share))
    match, matches = chosen.match, [place.match for place in places]
    offsets = [place.match.position - match.position for place in rivals if not is_same_place(place.match, match)]
    if not all(map(chosen.beats, chosen.nudged())):
        offsets.append(min(hint.radius, GIVEN_RADIUS) * match.loosest)
    is_believed = hint.is_given and not is_overruled
    if offsets and not (is_believed and chosen.score >= best.score - AS_GOOD):
        return Finding(None, "the scans fit several places in the map equally well")
    spread = np.mean([np.outer(offset, offset) for offset in offsets], axis=0) if offsets else None
    earliest = search.earliest(match, matches)._replace(is_distinct=is_believed or match.share >= WELL)
    return Finding(earliest, "", _margin(match, matches), spread, is_hinted=True)


def _best(places: list[_Place]) -> _Place:
    fullest = max(places, key=lambda place: place.match.share)
    if fullest.match.share >= WELL:
        return fullest
    return max((place for place in places if place.match.share >= ALIKE * fullest.match.share), key=lambda p: p.score)


def _margin(chosen: Match, matches: list[Match]) -> float:
    others = [match.explained for match in matches if not is_same_place(match, chosen)]
    return chosen.share - max(float(explained.mean()) for explained in (*others, *chosen.nudged))
