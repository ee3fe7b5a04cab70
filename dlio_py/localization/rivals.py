"""Choosing among the places that fit: by the scans where they can tell, and by a hint where they cannot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import apply
from dlio_py.localization.search import (
    ENOUGH,
    SAME_PLACE,
    Hint,
    Match,
    Search,
    Searchable,
    beats,
    is_same_place,
)
from dlio_py.localization.views import View

# Odds and margin, as in `beats`. Amid racks the right bay has odds of 3 to 20, and the best wrong bay of about 1.
TOLD_APART = 2.0, 0.01
WELL = 0.95  # the share from which no other place is looked for; a wrong bay reaches 0.93
GIVEN_RADIUS, GIVEN_TURN = 6.0, math.radians(60)  # how rough a given pose may be


class Finding(NamedTuple):
    match: Match | None
    reason: str = ""  # why there is none
    margin: float = math.nan  # of its share, over that of the best other place
    spread: np.ndarray | None = None  # 3x3 m^2: where the rivals that fit as well lie about it
    is_hinted: bool = False


def locate(
    place: Searchable, views: Sequence[View], hint: Hint | None, held: Hint | None = None, everywhere: bool = False
) -> Finding:
    """Looks near a hint, or without one in the whole map. `held` is where the robot is thought to be.

    A better fit may overrule a hint: one in the next aisles, or with `everywhere` any in the map.
    """
    search = Search(place, views)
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
    return _choose(search, matches, hint, held)


def _choose(search: Search, matches: list[Match], hint: Hint, held: Hint | None) -> Finding:
    """The robot is known to be in the map, so the winner need not show that this is the right building."""
    near = [match for match in matches if search.is_within(match, hint) and match.share >= ENOUGH]
    if not near:
        return Finding(None, "the scans fit nowhere in the map")
    best, nearest = (max(some, key=lambda match: match.share) for some in (matches, near))
    is_overruled = not is_same_place(best, nearest) and beats(best.explained, nearest.explained, *TOLD_APART)
    best, field = (best, matches) if is_overruled else (nearest, near)
    rivals = [match for match in field if not beats(best.explained, match.explained, *TOLD_APART)]
    wanted = apply((held or hint).T_map_odom, search.sensor)
    chosen = min(rivals, key=lambda match: (round(math.dist(match.position, wanted) / SAME_PLACE), -match.share))
    offsets = [match.position - chosen.position for match in rivals if not is_same_place(match, chosen)]
    if not chosen.is_constrained(*TOLD_APART):
        offsets.append(min(hint.radius, GIVEN_RADIUS) * chosen.loosest)
    if offsets and not (hint.is_given and not is_overruled):
        return Finding(None, "the scans fit several places in the map equally well")
    spread = np.mean([np.outer(offset, offset) for offset in offsets], axis=0) if offsets else None
    is_distinct = chosen.share >= WELL or (hint.is_given and not is_overruled)
    match = search.earliest(chosen, matches)._replace(is_distinct=is_distinct)
    return Finding(match, "", _margin(chosen, matches), spread, is_hinted=True)


def _margin(chosen: Match, matches: list[Match]) -> float:
    others = [match.explained for match in matches if not is_same_place(match, chosen)]
    return chosen.share - max(float(explained.mean()) for explained in (*others, *chosen.nudged))
