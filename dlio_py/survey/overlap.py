"""Finds a run in a group of others, with no initial guess.

Places that look alike are searched for a first link. From there the run is followed place by place, wherever it should
see what the group saw. Each such hypothesis is judged as a whole: look-alike sites fit at some places, and at the
others each run sees through the other's walls.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dlio_py.backend.gnss import KNOWN_HEADING, change_of_origin
from dlio_py.backend.loops import (
    BREAK,
    DRIFT,
    DRIFT_SHARE,
    NEARBY,
    PASSES,
    TURN,
    TURN_PER_METRE,
    WITNESSES,
    discrepancy,
)
from dlio_py.backend.places import similarities
from dlio_py.backend.submaps import SPACING
from dlio_py.common.geometry import angle_between, apply, invert, rigid
from dlio_py.localization.search import ODDS, Hint
from dlio_py.localization.window import SIGHT
from dlio_py.survey.group import Group
from dlio_py.survey.places import Comparison, Link, Place, Places

SEEDS, PLACES_PER_SEED = 6, 10  # pairs of places that are searched blindly: so many, and one more for so many places
REACH = SIGHT / 2  # m between two paths that still see mostly the same
FOLLOWED = 5 * SPACING  # m through the graph, over which odometry keeps within a registration's reach
# The share of upright points, seen through by the other run, from which two places differ. A real street with traffic
# has up to 0.02, and the same walls or racks with other doors and stock have 0.02 to 0.2.
CONFLICT = 0.05
CONFLICTS = 0.25  # such places for each link, that rebuilding or parked lorries may explain
AGREEMENT = 0.2  # m between two links, besides the drift on the way between them
FIX_SIGMAS = 4.0  # within which two runs' fixes agree on a place


@dataclass
class _Hypothesis:
    links: list[Link]
    conflicts: int = 0
    shifts: dict[int, np.ndarray] = field(default_factory=dict)  # `T_map_ours` at each node within FOLLOWED of a link

    def is_sound(self, witnesses: int) -> bool:
        places = {link.ours.node for link in self.links}
        return len(places) >= witnesses and self.conflicts <= CONFLICTS * len(self.links)


class Overlap:
    """One run's search in a group. `tick` is called for each place that is compared."""

    def __init__(self, group: Group, run: Places, tick: Callable[[], None]) -> None:
        self._group, self._run, self._alone, self._tick = group, run, Group(run), tick
        self._paths = {member: _Path(member) for member in group.runs}
        self.is_doubtful = False  # some place fitted, but that was not borne out

    def links(self, members: Sequence[Places]) -> list[Link]:
        """To all of the group, from first links to these of its runs. Empty unless the run's place is beyond doubt."""
        found: list[_Hypothesis] = []
        for member in members:
            for seed in self._seeds(member, found):
                found.append(self._grown(seed))
        self.is_doubtful = bool(found)
        sound = [hypothesis.links for hypothesis in found if hypothesis.is_sound(min(WITNESSES, len(self._run)))]
        best, *others = sorted(sound, key=len, reverse=True) or [[]]
        for other in others:
            if self._are_compatible(best, other):
                tied = {(link.theirs.run, link.ours.node) for link in best}
                best = best + [link for link in other if (link.theirs.run, link.ours.node) not in tied]
            elif ODDS * len(other) > len(best):
                return []
        return best

    def _seeds(self, member: Places, found: Sequence[_Hypothesis]) -> Iterator[Link]:
        """Links between the places that look most alike, but for those that a hypothesis has paired by then."""
        run, theirs, ours = self._run, member.positions(), self._run.positions()
        scores = np.array([similarities(member.descriptors, descriptor)[0] for descriptor in run.descriptors])
        if (by_fixes := self._by_fixes(member)) is not None:
            for node, position in enumerate(apply(by_fixes.T_map_odom, ours)):
                scores[node, np.linalg.norm(theirs - position, axis=1) > REACH + by_fixes.radius] = -math.inf
        known = 0
        for _ in range(SEEDS + len(run) // PLACES_PER_SEED):
            for node, shift in (pair for hypothesis in found[known:] for pair in hypothesis.shifts.items()):
                scores[node, np.linalg.norm(theirs - apply(shift, ours[node]), axis=1) < NEARBY] = -math.inf
            known, (node, other) = len(found), divmod(int(scores.argmax()), len(member))
            if scores[node, other] == -math.inf:
                return
            scores[max(node - 1, 0) : node + 2, max(other - 1, 0) : other + 2] = -math.inf
            seed = self._seed(member[other], run[node], by_fixes)
            if seed is not None and not any(self._explains(hypothesis, seed) for hypothesis in found):
                yield seed

    def _seed(self, theirs: Place, ours: Place, by_fixes: Hint | None) -> Link | None:
        self._tick()
        comparison, link = Comparison(theirs, ours, NEARBY), None
        if by_fixes is not None:
            link = comparison.searched(by_fixes._replace(T_map_odom=_between(theirs, ours, by_fixes.T_map_odom)))
        guess = invert(theirs.T_level_odom) @ rigid(np.eye(3), theirs.submap.position - ours.submap.position)
        return link or comparison.searched(Hint(guess @ ours.T_level_odom, REACH, math.pi))

    def _by_fixes(self, member: Places) -> Hint | None:
        """`T_map_ours`, if fixes have placed both runs on the Earth."""
        backends = [run.replay.backend for run in (member, self._run)]
        old, new = backends[1].origin, self._group.origin
        if old is None or new is None or max(backend.track.heading_sigma for backend in backends) > KNOWN_HEADING:
            return None
        variance = sum(np.median(run.replay.run.fixes["variances"][:, :2]) for run in (member, self._run))
        return Hint(change_of_origin(old, new), min(DRIFT + FIX_SIGMAS * math.sqrt(variance), SIGHT), 2 * TURN)

    def _grown(self, seed: Link) -> _Hypothesis:
        """Visits each place of the run, the nearest to a link first, and looks for it where that link puts it."""
        run, hypothesis = self._run, _Hypothesis([])
        ways, anchors = self._alone.ways_from(seed.ours), np.full(len(run), -1)
        is_open, links, positions = np.ones(len(run), bool), hypothesis.links, run.positions()
        while is_open.any() and hypothesis.conflicts <= WITNESSES + len(links):
            node = int(np.where(is_open, ways, math.inf).argmin())
            anchor, is_open[node], before = links[anchors[node]] if anchors[node] >= 0 else seed, False, len(links)
            if ways[node] <= FOLLOWED:
                hypothesis.shifts[node] = anchor.T_map_ours
            position = apply(anchor.T_map_ours, positions[node])
            near = (path.passes(position, REACH + DRIFT_SHARE * ways[node]) for path in self._paths.values())
            for passes in sorted(filter(None, near), key=lambda passes: passes[0][0])[:PASSES]:
                for _, theirs in passes:
                    if self._follow(hypothesis, anchor, theirs, run[node], ways[node]):
                        break
            if len(links) > before:
                onward = self._alone.ways_from(run[node])
                anchors[onward <= ways], ways = before, np.minimum(ways, onward)
        hypothesis.links = [link for link in links if len(run) == 1 or self._is_witnessed(link, links)]
        return hypothesis

    def _follow(self, hypothesis: _Hypothesis, anchor: Link, theirs: Place, ours: Place, way: float) -> bool:
        """Notes a link or a conflict, and returns whether there is either."""
        self._tick()
        way += self._group.ways_from(anchor.theirs)[self._group.node_of(theirs)]
        radius = min(DRIFT + DRIFT_SHARE * way, SIGHT)
        hint = Hint(_between(theirs, ours, anchor.T_map_ours), radius, TURN + TURN_PER_METRE * way)
        comparison = Comparison(theirs, ours, radius)
        link = (comparison.registered(hint) if way <= FOLLOWED else None) or comparison.searched(hint)
        if link is None and way > FOLLOWED:
            return False
        if comparison.conflict(hint.T_map_odom if link is None else link.T_theirs_ours) > CONFLICT:
            hypothesis.conflicts += 1
            return True
        hypothesis.links += [link] if link else []
        return link is not None

    def _is_witnessed(self, link: Link, links: Sequence[Link]) -> bool:
        """Whether a link from another place nearby says the same."""
        ways, position = self._alone.ways_from(link.ours), apply(link.ours.T_map_odom, link.ours.submap.position)
        return any(
            discrepancy(link.T_map_ours, other.T_map_ours, position) < AGREEMENT + 2 * DRIFT_SHARE * way
            for other in links
            if 0 < (way := ways[other.ours.node]) <= FOLLOWED
        )

    def _explains(self, hypothesis: _Hypothesis, link: Link) -> bool:
        shift, position = hypothesis.shifts.get(link.ours.node), apply(link.ours.T_map_odom, link.ours.submap.position)
        return shift is not None and discrepancy(shift, link.T_map_ours, position) < DRIFT / 2

    def _are_compatible(self, links: Sequence[Link], others: Sequence[Link]) -> bool:
        """Whether drift explains the difference between two hypotheses, wherever they come nearest to each other."""
        for other in others:
            ways, theirs = self._alone.ways_from(other.ours), self._group.ways_from(other.theirs)
            link = min(links, key=lambda link: ways[link.ours.node])
            way = ways[link.ours.node] + theirs[self._group.node_of(link.theirs)]
            position = apply(other.ours.T_map_odom, other.ours.submap.position)
            a, b = link.T_map_ours, other.T_map_ours
            is_near = math.dist(apply(a, position), apply(b, position)) < AGREEMENT + DRIFT_SHARE * way
            is_near &= angle_between(a[:3, :3], b[:3, :3]) < TURN + TURN_PER_METRE * way
            is_lost = link.ours.submap.epoch != other.ours.submap.epoch and ways[link.ours.node] >= BREAK
            if not (is_near or is_lost):
                return False
        return True


class _Path:
    """A run's keyframes, in its group's frame."""

    def __init__(self, run: Places) -> None:
        from scipy.spatial import cKDTree

        pieces = [apply(T, s.route["pose"][:, :3, 3]) for T, s in zip(run.corrections, run.submaps, strict=True)]
        self._run, self._tree = run, cKDTree(np.concatenate(pieces))
        self._travels = np.array([frame.travel for submap in run.submaps for frame in submap.frames])
        starts = np.array([submap.travel for submap in run.submaps])
        self._nodes = np.searchsorted((starts[1:] + starts[:-1]) / 2, self._travels)

    def passes(self, position: np.ndarray, reach: float) -> list[tuple[float, Place]]:
        """The nearest place and its distance, and then that of another pass, which may have looked another way."""
        frames = np.array(self._tree.query_ball_point(position, reach), int)
        gaps, found = np.linalg.norm(self._tree.data[frames] - position, axis=1), []
        for _ in range(2):
            if len(frames):
                nearest = frames[gaps.argmin()]
                found.append((float(gaps.min()), self._run[self._nodes[nearest]]))
                is_other = np.abs(self._travels[frames] - self._travels[nearest]) > reach + gaps.min()
                frames, gaps = frames[is_other], gaps[is_other]
        return found


def _between(theirs: Place, ours: Place, T_map_ours: np.ndarray) -> np.ndarray:
    """`T_theirs_ours`, between the odoms."""
    return invert(theirs.T_map_odom) @ T_map_ours @ ours.T_map_odom
