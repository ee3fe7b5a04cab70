"""The places of a run, one for each submap, and how a place is fitted to one of another run."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dlio_py.backend.loops import MAPPED_FRAMES, MAPPED_SPAN, VIEW_SPAN, VIEWS, Pass
from dlio_py.backend.places import descriptor_of
from dlio_py.backend.submaps import SPACING, Frame, Submap
from dlio_py.common.geometry import apply, invert, rigid, rotation_from_vector, skew
from dlio_py.localization.outline import DETAIL
from dlio_py.localization.search import Hint, Match, Search
from dlio_py.localization.views import View, at_most, thinned, view_of
from dlio_py.localization.window import SIGHT
from dlio_py.mapping.carving import vote
from dlio_py.mapping.range_image import range_image_of
from dlio_py.survey.replay import Replay

LOOKS, PROBES = 8, 3000  # scans of one run that vote at a place, and points of the other that they vote on
FEWEST_VOTES = 500  # points; among fewer, a passer-by would weigh too much
NARROW = 0.6  # of the upright surface that one run sees at a place, below which the other's map would not hold most
NEIGHBOURS, PATCH_CELL, FLAT = 16, 0.3, 0.03  # points of a patch, m between them, and its thickness over its width
LEANS = np.radians([35, 20, 10, 5, 3])  # within which a patch is taken for a floor or a wall, round by round


class Places:
    """A run's submaps. Their `corrections` are each one's `T_map_odom`, in the frame of the group that it is in."""

    def __init__(self, replay: Replay, cell_size: float) -> None:
        self.replay, self.cell_size, self.submaps = replay, cell_size, replay.backend.submaps
        self.corrections = list(replay.backend.corrections)
        self.has_imu = bool(self.submaps.ups)
        self._levellings: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.submaps)

    def __getitem__(self, node: int) -> Place:
        return Place(self, int(node))

    @cached_property
    def descriptors(self) -> np.ndarray:
        places = (self[node] for node in range(len(self)))
        return np.array([descriptor_of(_marks(place.views()) - place.submap.position) for place in places])

    def positions(self) -> np.ndarray:
        """(N, 3) in the group's frame."""
        return np.array([apply(T, submap.position) for T, submap in zip(self.corrections, self.submaps, strict=True)])

    def levelling(self, node: int) -> np.ndarray:
        """`T_level_odom`: a turn about the submap. Floor plans can be compared only if both are level."""
        if node not in self._levellings:
            submap = self.submaps[node]
            if (up := self.submaps.ups.get(submap.epoch)) is None:
                up = up_of(np.concatenate([frame.cloud().points for frame in self[node].frames()]))
            self._levellings[node] = levelling(up, submap.position)
        return self._levellings[node]


class Place(NamedTuple):
    run: Places
    node: int

    @property
    def submap(self) -> Submap:
        return self.run.submaps[self.node]

    @property
    def T_map_odom(self) -> np.ndarray:
        return self.run.corrections[self.node]

    @property
    def T_level_odom(self) -> np.ndarray:
        return self.run.levelling(self.node)

    def frames(self) -> list[Frame]:
        """A few keyframes about it. Its own comes last."""
        return [*self.run.submaps.around(self.node, VIEW_SPAN, VIEW_SPAN, VIEWS), self.submap.frames[0]]

    def views(self) -> list[View]:
        """Levelled."""
        T = self.T_level_odom
        return [view_of(apply(T, frame.cloud().points), apply(T, frame.sensor), SIGHT) for frame in self.frames()]

    def mapped(self, span: float) -> Pass:
        """What the run saw within so many metres of travel, levelled."""
        frames = self.run.submaps.around(self.node, span, span, MAPPED_FRAMES)
        clouds = (frame.cloud().transformed(self.T_level_odom) for frame in frames)
        return Pass(clouds, self.run.cell_size, self.submap.position)

    def sees_through(self, points: np.ndarray) -> float:
        """Of some points in odom that its scans either hit or saw through, the share of the second."""
        run, points = self.run.replay.run, np.ascontiguousarray(at_most(points, PROBES))
        hits, misses = np.zeros((2, len(points)), np.int32)
        stamps_ns: Any = run.steps["stamp_ns"]
        first = run.rows.start
        for frame in self.run.submaps.around(self.node, SPACING, SPACING, LOOKS):
            rows = (bisect_left(stamps_ns, frame.stamp_ns + after, first) for after in (0, 1))
            for scan in run.scans(range(*rows)):
                vote(range_image_of(scan.points, scan.origin), points, hits, misses)
        return float((misses > hits).sum() / max(np.count_nonzero(hits + misses), FEWEST_VOTES))


class Link(NamedTuple):
    """A place of one run, found in another run."""

    theirs: Place
    ours: Place
    T_theirs_ours: np.ndarray  # between the two odoms, as they were there
    covariance: np.ndarray  # of a rotation about our place, and a translation, along their axes
    share: float  # of one's upright points, that lie on the other's surfaces

    @property
    def T_map_ours(self) -> np.ndarray:
        """From our run's frame as it is now, to the one that theirs is in."""
        return self.theirs.T_map_odom @ self.T_theirs_ours @ invert(self.ours.T_map_odom)

    def reversed(self) -> Link:
        """From the other side. A turn about our place is the same turn about theirs, and a shift."""
        T = invert(self.T_theirs_ours)
        jacobian = np.kron(np.eye(2), T[:3, :3])
        jacobian[3:, :3] = skew(self.ours.submap.position - apply(T, self.theirs.submap.position)) @ T[:3, :3]
        return Link(self.ours, self.theirs, T, jacobian @ self.covariance @ jacobian.T, self.share)


class Comparison:
    """The views of one place, beside the map of another. Hints and results are `T_theirs_ours`, between the odoms.

    Most of the views must lie on the map. So ours are taken, unless their LiDAR sees much less.
    """

    def __init__(self, theirs: Place, ours: Place, radius: float) -> None:
        self._theirs, self._ours, views = theirs, ours, (theirs.views(), ours.views())
        self._their_marks, self._our_marks = (thinned(_marks(some), DETAIL) for some in views)
        self._is_reversed = len(self._their_marks) < NARROW * len(self._our_marks)
        self._mapped, self._viewed = (ours, theirs) if self._is_reversed else (theirs, ours)
        self._search = Search(self._mapped.mapped(MAPPED_SPAN + min(radius, SIGHT)), views[not self._is_reversed])

    def registered(self, hint: Hint) -> Link | None:
        """From a hint that is good to a cell or two."""
        search, hint = self._search, self._levelled(hint)
        return None if search.obstacle(hint) else self._link(search.winner(search.matches_at(hint)).match)

    def searched(self, hint: Hint) -> Link | None:
        """Anywhere within a hint, unless another place there fits about as well."""
        search, hint = self._search, self._levelled(hint)
        if search.obstacle(hint):
            return None
        matches = search.matches(hint) + (search.matches_at(hint) if hint.turn < math.pi else [])
        return self._link(search.winner(matches + search.repeats(matches, hint)).match)

    def conflict(self, T_theirs_ours: np.ndarray) -> float:
        """The share of each run's upright points that the other saw through: the mean of the two."""
        theirs, ours = self._theirs, self._ours
        our_marks = apply(T_theirs_ours @ invert(ours.T_level_odom), self._our_marks)
        their_marks = apply(invert(theirs.T_level_odom @ T_theirs_ours), self._their_marks)
        return (theirs.sees_through(our_marks) + ours.sees_through(their_marks)) / 2

    def _levelled(self, hint: Hint) -> Hint:
        T = invert(hint.T_map_odom) if self._is_reversed else hint.T_map_odom
        return hint._replace(T_map_odom=self._mapped.T_level_odom @ T @ invert(self._viewed.T_level_odom))

    def _link(self, match: Match | None) -> Link | None:
        if match is None:
            return None
        T_odom_level, (T_levels, covariance) = invert(self._mapped.T_level_odom), match.alignment
        turn, T = np.kron(np.eye(2), T_odom_level[:3, :3]), T_odom_level @ T_levels @ self._viewed.T_level_odom
        link = Link(self._mapped, self._viewed, T, turn @ covariance @ turn.T, match.share)
        return link.reversed() if self._is_reversed else link


def levelling(up: np.ndarray, center: np.ndarray) -> np.ndarray:
    """The least turn about a point that makes a unit vector point up."""
    sine = math.hypot(up[0], up[1])
    turn = rotation_from_vector(np.array([up[1], -up[0], 0.0]) * math.atan2(sine, up[2]) / max(sine, 1e-12))
    return rigid(turn, center - turn @ center)


def up_of(points: np.ndarray) -> np.ndarray:
    """The direction near z that floors are most nearly square to, and that walls are most nearly along."""
    from scipy.spatial import cKDTree

    points, up = thinned(points, PATCH_CELL), np.eye(3)[2]
    if len(points) < NEIGHBOURS:
        return up
    patches = points[cKDTree(points).query(at_most(points, PROBES), NEIGHBOURS)[1]]
    patches -= patches.mean(1, keepdims=True)
    variances, axes = np.linalg.eigh(patches.swapaxes(1, 2) @ patches)
    normals = axes[variances[:, 0] < FLAT * variances[:, 1], :, 0]
    for lean in LEANS:
        rise = np.abs(normals @ up)
        floors, walls = normals[rise > math.cos(lean)], normals[rise < math.sin(lean)]
        # The sum of sin^2 of each patch's lean; the last estimate counts as one floor, and holds what is left open.
        cost = walls.T @ walls - floors.T @ floors - np.outer(up, up)
        best = np.linalg.eigh(cost)[1][:, 0]
        up = best * math.copysign(1.0, best @ up)
    return up


def _marks(views: Sequence[View]) -> np.ndarray:
    return np.concatenate([view.marks for view in views])
