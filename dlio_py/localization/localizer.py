"""Keeps `T_map_odom` behind each step of the odometry: search, follow, coast, and search again."""

from __future__ import annotations

import importlib
import math
from collections import deque
from concurrent.futures import Future
from dataclasses import replace
from enum import Enum

import numpy as np

from dlio_py.common.geometry import angle_between, apply, rigid, rotation_from_vector, yaw_of
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import MapConfig
from dlio_py.localization.follower import DROP, Follower, Verdict
from dlio_py.localization.inquiry import DRIFT, TRIES, Inquiry, begin
from dlio_py.localization.reference import Reference
from dlio_py.localization.rivals import GIVEN_RADIUS, GIVEN_TURN, Finding
from dlio_py.localization.search import ENOUGH, FEWEST_MARKS, ROUGH, SAME_PLACE, Hint, Search
from dlio_py.localization.views import View, view_of
from dlio_py.localization.window import SIGHT, SLACK, Alignment, Window
from dlio_py.odometry.estimate import Estimate, Health, RouteOffset, Step

BLACKOUT = 1.5  # s without a view, after which the robot may be elsewhere; the slowest LiDARs send once a second
UNSEEN_ACCEL, FARTHEST = 1.0, 1e4  # m/s^2 by which it may have left its course meanwhile, up to so many metres
PATIENCE = 15  # sweeps that may contradict the map, before the pose in it is given up
INTRUDING = 0.25  # of a view's upright points in the map's empty space: then the robot is not beyond the map's edge
LONGEST_INTRUSION = 10  # m of such views, which outlasts a passing lorry or a knot of people


class Status(str, Enum):
    NOT_LOCALIZED = "not localized"
    LOCALIZED = "localized"
    AMBIGUOUS = "ambiguous"  # the pose rests on a hint, and the scans have not ruled out other places
    COASTING = "coasting"  # outside the map, on odometry alone


class Localizer:
    """The status and the match. One thread calls `update`; with `live`, others search and load."""

    def __init__(self, config: MapConfig, log: LogOnce, live: bool = False) -> None:
        self.reference, self._log, self._live = Reference(config, log), log, live
        self.status, self.reason = Status.NOT_LOCALIZED, "the search has not ended"
        self.unsure = 0  # of the latest poses, which no good fit has confirmed since
        self.withdrawn: list[range] = []  # the poses, by their number, that were unsure when their match fell
        self.void_from: int | None = None  # if this step has refuted a match: the first step that was unsure of it
        self.may_have_moved = False  # unknown to odometry, just before this step
        self.coasted = 0  # poses that were not withdrawn
        self._poses = self._unsure_coasted = self._unsure_from = 0
        self._seen_ns: int | None = None  # of the last view
        self._intrusion = self._probed = 0  # m coasted: inside the map's empty space, and when that was last tested
        self._follower: Follower | None = None
        self._offset: RouteOffset | None = None
        self._inquiry = Inquiry(self.reference, live)
        self._loading: tuple[Follower, Future[Window]] | None = None
        self._steps = self._misses = 0
        self._given: deque[tuple[np.ndarray, bool]] = deque(maxlen=1)
        for module in ("fft", "ndimage", "spatial") if live else ():  # later, an import would delay scans
            importlib.import_module(f"scipy.{module}")
        if config.initial_pose:
            *position, yaw = config.initial_pose
            self.set_pose(rigid(rotation_from_vector((0, 0, math.radians(yaw))), position))

    @property
    def is_confirmed(self) -> bool:
        """Whether the match has shown itself to be more than a place that looks alike."""
        return self._follower is not None and self._follower.is_confirmed

    @property
    def follower(self) -> Follower | None:
        """The match, if there is one. It is only for reading."""
        return self._follower

    def finish(self) -> None:
        """The run has ended, so what is not confirmed never will be."""
        if self._follower is not None and not self.is_confirmed:
            self.reason = "the scans fit one place best, but too loosely and for too short a way to be sure of it"
        if self.status is Status.AMBIGUOUS:
            text = "To the end, other places near the given pose fit the scans as well, so the poses rest on that pose."
            self._log.warn("map.ambiguous", f"{text} Check it, or drive on to where the place is unlike the others.")
        self._settle(is_refuted=False)

    def set_pose(self, T_map_base: np.ndarray, is_given: bool = True) -> None:
        """Say roughly where the base is at the next step. Any thread may call this.

        If it is not `is_given`, it is only a place to look first, and settles nothing between places that look alike.
        """
        self._given.append((T_map_base, is_given))

    def begin_at(self, T_map_odom: np.ndarray, step: Step) -> None:
        """Takes over from a run that has just made this map. Call it before the first `update`, from any thread."""
        view = view_of(step.points, step.cloud.origins[0], SIGHT)
        matches = Search(self.reference, [view]).matches_at(Hint(T_map_odom, 0.0, 0.0))
        match = max(matches, key=lambda match: match.share)._replace(is_distinct=True)
        if match.share < ENOUGH or math.dist(match.position, apply(T_map_odom, view.sensor)) > SAME_PLACE:
            match = match._replace(alignment=Alignment(T_map_odom, ROUGH))
        self._follower = Follower(self.reference.window(match.position, match.visit), match, view.sensor)
        self._seen_ns = step.estimate.stamp_ns
        self._given.clear()

    def restart(self) -> None:
        """Odometry has begun anew, so all that is known in its frame is void."""
        if self._steps:
            self._give_up("odometry began anew")
        self._seen_ns = None

    def update(self, step: Step) -> Estimate:
        estimate, self._steps = step.estimate, self._steps + 1
        view = view_of(step.points, step.cloud.origins[0], SIGHT)
        is_lost = estimate.health is Health.LOST
        self.void_from, self.may_have_moved = None, False
        if len(view.points) >= FEWEST_MARKS:
            self._note_view(estimate.stamp_ns)
        if self._given:
            self._start_from(*self._given.pop(), estimate.pose)
        self._follow(view, is_lost)
        if is_lost:
            self._inquiry.start_afresh()
        else:
            self._inquiry.views.add(view)
        while answer := self._inquiry.answer(self._steps, self._follower, self.status is Status.LOCALIZED):
            if self._take(*answer):
                self._follow(view, is_lost)
        if self._follower is None or self.status is Status.NOT_LOCALIZED:
            return estimate
        self._unsure_from = self._unsure_from if self.unsure else step.index
        self._poses, self.unsure = self._poses + 1, self.unsure + 1
        self._unsure_coasted += self.status is Status.COASTING
        if self.is_confirmed and self._follower.fits_as_usual and not self._doubt():
            self._settle(is_refuted=False)
        pose = self._follower.T_map_odom @ estimate.pose
        self._offset = self.reference.path.offset(pose, self._follower.window.visit, self._offset)
        return replace(estimate, map_pose=pose, route_offset=self._offset)

    def _note_view(self, stamp_ns: int) -> None:
        """After a blackout the scans may fit just as well in the next aisle, so the match must be found again."""
        seconds = 0.0 if self._seen_ns is None else (stamp_ns - self._seen_ns) * 1e-9
        self._seen_ns, hint = stamp_ns, self._inquiry.hint
        known = self._follower or hint
        if seconds <= BLACKOUT or known is None:
            return
        radius = min(UNSEEN_ACCEL * seconds**2 / 2 + (hint.radius if hint else 0.0), FARTHEST)
        is_near = radius <= GIVEN_RADIUS
        if is_near and self.status is Status.COASTING:
            return
        self.may_have_moved = True
        was_sure = self.is_confirmed or (hint is not None and (hint.is_given or hint.is_in_map))
        self._give_up(f"the LiDAR saw nothing for {seconds:.0f} s, in which the robot may have been moved")
        if was_sure:
            self._inquiry.ask(Hint(known.T_map_odom, radius, GIVEN_TURN if is_near else math.pi, is_near, True))

    def _start_from(self, T_map_base: np.ndarray, is_given: bool, T_odom_base: np.ndarray) -> None:
        """A match near the given pose goes on while that is checked."""
        turn = rotation_from_vector((0, 0, yaw_of(T_map_base[:3, :3]) - yaw_of(T_odom_base[:3, :3])))
        T_map_odom, follower = rigid(turn, T_map_base[:3, 3] - turn @ T_odom_base[:3, 3]), self._follower
        if (
            follower is None
            or self.status is Status.NOT_LOCALIZED
            or math.dist(apply(follower.T_map_odom, T_odom_base[:3, 3])[:2], T_map_base[:2, 3]) > GIVEN_RADIUS
            or angle_between(follower.T_map_odom[:3, :3], turn) > GIVEN_TURN
        ):
            self._give_up("the given pose is being checked")
        self._inquiry.ask(Hint(T_map_odom, GIVEN_RADIUS, GIVEN_TURN, is_given, not is_given))

    def _doubt(self) -> str:
        """Why a match that fits may yet be the wrong one."""
        if self._follower is not None and self._follower.spread is not None:
            return "other places near the given pose fit the scans as well"
        return "the rest of the map is being searched for a better fit" * bool(self._inquiry.everywhere)

    def _settle(self, is_refuted: bool) -> None:
        """The unsure poses stand or fall with their match."""
        if self.is_confirmed and not is_refuted:
            self.coasted += self._unsure_coasted
        elif self.unsure:
            self.withdrawn.append(range(self._poses - self.unsure, self._poses))
            self.void_from = self._unsure_from
        self.unsure = self._unsure_coasted = 0

    def _give_up(self, reason: str, is_refuted: bool = False) -> None:
        self._settle(is_refuted)
        self._follower, self._offset, self._misses = None, None, 0
        self.status, self.reason = Status.NOT_LOCALIZED, reason
        self._inquiry.ask(None)
        self._inquiry.start_afresh()

    def _follow(self, view: View, is_lost: bool) -> None:
        follower = self._follower
        if follower is None:
            return
        self._move_window(follower, view)
        verdict = follower.follow(view, is_lost)
        if follower.fit_dropped or follower.was_lost:
            self._inquiry.checks_due = TRIES
        elif follower.fits_as_usual:
            self._inquiry.checks_due, self._inquiry.tries = 0, self._inquiry.tries * (self._inquiry.hint is not None)
        if follower.fit_dropped:
            self._inquiry.start_afresh()
        if verdict is Verdict.FITS and not follower.is_likely:
            self.status, self._misses = Status.NOT_LOCALIZED, 0
            self.reason = "the scans fit one place loosely, which driving on or an initial pose may confirm"
        elif verdict is Verdict.FITS:
            self.reason, self._misses = self._doubt(), 0
            self.status = Status.AMBIGUOUS if self.reason else Status.LOCALIZED
            self._intrusion = self._probed = 0
        elif verdict is Verdict.UNMAPPED and not follower.is_confirmed:
            self._miss(follower, Verdict.UNPROVEN)
        elif verdict is Verdict.UNMAPPED and self._has_intruded(follower, view):
            self._miss(follower, Verdict.UNLIKE)
        elif verdict is Verdict.UNMAPPED and not self._misses:
            self.status, self.reason = Status.COASTING, "little of what is in sight is in the map"
            self._log.info("map.coasting", "Outside the map: the pose goes on by odometry alone.")
        else:
            self._miss(follower, verdict)

    def _has_intruded(self, follower: Follower, view: View) -> bool:
        """Whether it has coasted for too long through a part of the map that looks different. Tested once a metre."""
        if int(follower.coasted) > self._probed and len(view.marks):
            is_inside = self.reference.is_empty_at(apply(follower.T_map_odom, view.marks)).mean() > INTRUDING
            self._intrusion += is_inside * (int(follower.coasted) - self._probed)
            self._probed = int(follower.coasted)
        return self._intrusion >= LONGEST_INTRUSION

    def _miss(self, follower: Follower, verdict: Verdict) -> None:
        """A view that is merely unmapped does not clear an earlier contradiction at once, but wears it off."""
        self.status = Status.NOT_LOCALIZED
        if verdict is Verdict.UNMAPPED:
            self._misses -= 1
            return
        self.reason = verdict.value
        self._misses += 3 * (verdict in (Verdict.CONTRADICTS, Verdict.UNPROVEN, Verdict.UNLIKE))
        if self._misses > 3 * PATIENCE or follower.is_kidnapped:
            self._log.warn("map.lost", f"No longer localized: {verdict.value}. Searching the map again.")
            self._give_up(verdict.value, is_refuted=not follower.is_kidnapped)

    def _move_window(self, follower: Follower, view: View) -> None:
        position, visit = apply(follower.T_map_odom, view.sensor), follower.window.visit
        if self._loading is None and math.dist(position[:2], follower.window.center) > SLACK:
            if not self._live:  # nothing needs the old one meanwhile
                del follower.window
            self._loading = follower, begin(lambda: self.reference.next_window(position, visit), self._live)
        if self._loading is not None and self._loading[1].done():
            (owner, job), self._loading = self._loading, None
            owner.window = job.result()

    def _take(self, finding: Finding, found: Follower | None) -> bool:
        """Whether the match is new, or its doubts are."""
        hint, old = self._inquiry.hint, self._follower
        if found is None:
            self._note_failure(finding.reason)
            return False
        if old is not None and hint is None and found.share < old.share + DROP / 2:
            return False
        if not self._inquiry.narrow(finding, found):
            return False
        if old is not None and _agree(old, found):
            found.is_confirmed |= old.is_confirmed
            if hint is not None and old.is_confirmed and old.fits_as_usual:
                old.margin, old.spread = found.margin, None if old.spread is None else found.spread
                self._inquiry.hint = self._inquiry.hint if self._doubt() else None
                return True
        else:
            self._settle(is_refuted=hint is not None)
        if hint is not None and hint.is_given and not hint.is_in_map:
            self._check_given(hint, found)
        self._intrusion = self._probed = 0
        self._follower, self._misses, self._inquiry.checks_due = found, 0, 0
        x, y = found.window.center.round(1) + 0.0  # no -0.0
        self._log.info("map.found", f"Localized in {self.reference.name}, at x = {x:.1f} m and y = {y:.1f} m.")
        return True

    def _check_given(self, hint: Hint, found: Follower) -> None:
        off = math.dist(apply(hint.T_map_odom, found.sensor)[:2], found.position[:2])
        if off > hint.radius + SAME_PLACE:
            text = f"The scans fit the map better {off:.0f} m away than near the given pose, which is not used."
            self._log.warn("map.overruled", text)

    def _note_failure(self, reason: str) -> None:
        if self._follower is not None:
            self._inquiry.everywhere = False
            self._inquiry.hint = self._inquiry.hint if self._doubt() else None
            return
        self.reason = reason
        if self._inquiry.tries >= TRIES and self._inquiry.hint is not None and not self._inquiry.hint.is_in_map:
            self._log.warn("map.given", "The scans do not fit the map near the given pose. Searching all of it.")
        if self._inquiry.tries >= TRIES:
            self._log.warn("map.unfound", f"So far not localized in {self.reference.name}: {self.reason}.")


def _agree(old: Follower, new: Follower) -> bool:
    """Whether the new match is the old one, but for the drift since that last fitted."""
    return math.dist(old.position, apply(new.T_map_odom, old.sensor)) < SAME_PLACE + DRIFT * old.coasted
