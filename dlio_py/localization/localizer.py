"""Keeps `T_map_odom` behind each step of the odometry: search, follow, coast, and search again."""

from __future__ import annotations

import importlib
import math
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from enum import Enum
from typing import TypeVar

import numpy as np

from dlio_py.common.geometry import apply, rigid, rotation_from_vector, yaw_of
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import MapConfig
from dlio_py.localization.follower import DROP, Follower, Verdict
from dlio_py.localization.reference import Reference
from dlio_py.localization.search import SAME_PLACE, Hint, search
from dlio_py.localization.views import RecentViews, View, view_of
from dlio_py.localization.window import SIGHT, SLACK, Window
from dlio_py.odometry.estimate import Estimate, Health, RouteOffset, Step

FIRST_PAUSE, LONGEST_PAUSE = 4, 40  # steps between two searches
TRIES = 3  # searches near a given pose, or for a second opinion
GIVEN_RADIUS, GIVEN_TURN = 6.0, math.radians(60)  # how rough a given pose may be
DRIFT_RADIUS, DRIFT_TURN = 15.0, math.radians(15)  # how far from its coasted pose the robot is looked for
DRIFT = 0.03  # m on top, for each metre coasted
PATIENCE = 15  # sweeps that may contradict the map, before the pose in it is given up
INTRUDING = 0.25  # of a view's upright points in the map's empty space: then the robot is not beyond the map's edge
LONGEST_INTRUSION = 10  # m of such views, which outlasts a passing lorry or a knot of people
T = TypeVar("T")


class Status(str, Enum):
    NOT_LOCALIZED = "not localized"
    LOCALIZED = "localized"
    COASTING = "coasting"  # outside the map, on odometry alone


class Localizer:
    """Owns the status, follower and searches. One thread calls `update`; with `live`, others search and load."""

    def __init__(self, config: MapConfig, log: LogOnce, live: bool = False) -> None:
        self.reference, self._log, self._live = Reference(config, log), log, live
        self.status, self.reason = Status.NOT_LOCALIZED, "the search has not ended"
        self.unsure = 0  # of the latest poses, which no good fit has confirmed since
        self.withdrawn: list[range] = []  # the poses, by their number, that were unsure when their match fell
        self.coasted = 0  # poses that were not withdrawn
        self._poses = self._unsure_coasted = 0
        self._intrusion = self._probed = 0  # m coasted: inside the map's empty space, and when that was last tested
        self._follower: Follower | None = None
        self._offset: RouteOffset | None = None
        self._views = RecentViews(SLACK)
        self._searching: Future[Follower | str] | None = None
        self._loading: tuple[Follower, Future[Window]] | None = None
        self._is_stale = False  # the running search answers a question that no longer stands
        self._steps = self._next_search = self._tries = self._checks_due = self._misses = 0
        self._hint: Hint | None = None
        self._given: deque[np.ndarray] = deque(maxlen=1)
        for module in ("fft", "ndimage", "spatial") if live else ():  # later, an import would delay scans
            importlib.import_module(f"scipy.{module}")
        if config.initial_pose:
            *position, yaw = config.initial_pose
            self.set_pose(rigid(rotation_from_vector((0, 0, math.radians(yaw))), position))

    @property
    def is_confirmed(self) -> bool:
        """Whether the match has shown itself to be more than a place that looks alike."""
        return self._follower is not None and self._follower.is_confirmed

    def finish(self) -> None:
        """The run has ended, so what is not confirmed never will be."""
        if self._follower is not None and not self.is_confirmed:
            self.reason = "the scans fit one place best, but too loosely and for too short a way to be sure of it"
        self._settle(is_refuted=False)

    def set_pose(self, T_map_base: np.ndarray) -> None:
        """Say roughly where the base is at the next step. Any thread may call this."""
        self._given.append(T_map_base)

    def restart(self) -> None:
        """Odometry has begun anew, so all that is known in its frame is void."""
        if self._steps:
            self._give_up("odometry began anew")

    def update(self, step: Step) -> Estimate:
        estimate, self._steps = step.estimate, self._steps + 1
        view = view_of(step.points, step.cloud.origins[0], SIGHT)
        is_lost = estimate.health is Health.LOST
        if self._given:
            self._start_from(self._given.pop(), estimate.pose)
        self._follow(view, is_lost)
        if is_lost:
            self._search_afresh()
        else:
            self._views.add(view)
        if self._search():
            self._follow(view, is_lost)
        if self._follower is None or self.status is Status.NOT_LOCALIZED:
            return estimate
        self._poses, self.unsure = self._poses + 1, self.unsure + 1
        self._unsure_coasted += self.status is Status.COASTING
        if self.is_confirmed and self._follower.fits_as_usual:
            self._settle(is_refuted=False)
        pose = self._follower.T_map_odom @ estimate.pose
        self._offset = self.reference.path.offset(pose, self._follower.window.visit, self._offset)
        return replace(estimate, map_pose=pose, route_offset=self._offset)

    def _start_from(self, T_map_base: np.ndarray, T_odom_base: np.ndarray) -> None:
        turn = rotation_from_vector((0, 0, yaw_of(T_map_base[:3, :3]) - yaw_of(T_odom_base[:3, :3])))
        self._give_up("the given pose is being checked")
        self._hint = Hint(rigid(turn, T_map_base[:3, 3] - turn @ T_odom_base[:3, 3]), GIVEN_RADIUS, GIVEN_TURN, True)

    def _settle(self, is_refuted: bool) -> None:
        """The unsure poses stand or fall with their match."""
        if self.is_confirmed and not is_refuted:
            self.coasted += self._unsure_coasted
        elif self.unsure:
            self.withdrawn.append(range(self._poses - self.unsure, self._poses))
        self.unsure = self._unsure_coasted = 0

    def _give_up(self, reason: str, is_refuted: bool = False) -> None:
        self._settle(is_refuted)
        self._follower, self._offset, self._hint, self._misses = None, None, None, 0
        self.status, self.reason = Status.NOT_LOCALIZED, reason
        self._search_afresh()

    def _search_afresh(self) -> None:
        """The robot may have been moved, so the views so far cannot be pooled with those to come."""
        self._views.clear()
        self._is_stale, self._next_search, self._tries = True, 0, 0

    def _follow(self, view: View, is_lost: bool) -> None:
        follower = self._follower
        if follower is None:
            return
        self._move_window(follower, view)
        verdict = follower.follow(view, is_lost)
        if follower.fit_dropped or follower.was_lost:
            self._checks_due = TRIES
        elif follower.fits_as_usual:
            self._checks_due = self._tries = 0
        if follower.fit_dropped:
            self._search_afresh()
        if verdict is Verdict.FITS and not follower.is_likely:
            self.status, self._misses = Status.NOT_LOCALIZED, 0
            self.reason = "the scans fit one place loosely, which driving on or an initial pose may confirm"
        elif verdict is Verdict.FITS:
            self.status, self.reason, self._misses = Status.LOCALIZED, "", 0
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
            self._loading = follower, _begin(lambda: self.reference.next_window(position, visit), self._live)
        if self._loading is not None and self._loading[1].done():
            (owner, job), self._loading = self._loading, None
            owner.window = job.result()

    def _search(self) -> bool:
        """Begin a search if one is due, and take its result if it is there. True if that gave a new pose."""
        if self._searching is None and self._steps >= self._next_search and (work := self._due_search()):
            self._searching, self._is_stale = _begin(work, self._live), False
        if self._searching is None or not self._searching.done():
            return False
        job, self._searching = self._searching, None
        found = job.result()
        if self._is_stale:
            return False
        self._next_search = self._steps + min(FIRST_PAUSE << min(self._tries, 8), LONGEST_PAUSE)
        self._tries, self._checks_due = self._tries + 1, max(self._checks_due - 1, 0)
        return self._take(found)

    def _due_search(self) -> Callable[[], Follower | str] | None:
        follower, views = self._follower, list(self._views)
        hints: list[Hint | None]  # None stands for the whole map
        if follower is None:
            hints = [self._hint] if self._hint is None or self._tries + 1 < TRIES else [self._hint, None]
        elif self._checks_due:
            hints = [None]
        elif self.status is not Status.LOCALIZED and len(follower.window):
            hints = [Hint(follower.T_map_odom, DRIFT_RADIUS + DRIFT * follower.coasted, DRIFT_TURN)]
        else:
            self.reference.forget_outline()
            return None
        return (lambda: _find(self.reference, views, hints)) if views else None

    def _take(self, found: Follower | str) -> bool:
        if self._hint is not None and self._tries >= TRIES:
            self._log.warn("map.given", "The scans do not fit the map near the given pose. Searching all of it.")
        if isinstance(found, str):
            if self._follower is None:
                self.reason = found
                if self._tries >= TRIES:
                    self._log.warn("map.unfound", f"So far not localized in {self.reference.name}: {self.reason}.")
            return False
        if self._follower is not None and found.share < self._follower.share + DROP / 2:
            return False
        if self._follower is not None and _agree(self._follower, found):
            found.is_confirmed |= self._follower.is_confirmed
        else:
            self._settle(is_refuted=False)
        self._intrusion = self._probed = 0
        self._follower, self._hint, self._misses, self._checks_due = found, None, 0, 0
        x, y = found.window.center.round(1) + 0.0  # no -0.0
        self._log.info("map.found", f"Localized in {self.reference.name}, at x = {x:.1f} m and y = {y:.1f} m.")
        return True


def _agree(old: Follower, new: Follower) -> bool:
    """Whether the new match is the old one, but for the drift since that last fitted."""
    return math.dist(old.position, new.position) < SAME_PLACE + DRIFT * old.coasted


def _find(reference: Reference, views: list[View], hints: list[Hint | None]) -> Follower | str:
    """A follower at the first hint that gives a match, or the reason why none does."""
    for hint in hints:
        match, reason = search(reference, views, hint)
        if match is not None:
            window = reference.window(match.position, match.visit)
            return Follower(window, match, views[-1].sensor)
    return reason


def _begin(work: Callable[[], T], in_background: bool) -> Future[T]:
    """Slow work: at once offline, where results must repeat, and on a thread live, where scans must not wait."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:  # raised again in whoever takes the result
            future.set_exception(error)

    if in_background:  # an executor's thread would make the process wait for a search before it exits
        threading.Thread(target=run, name="dlio-localization", daemon=True).start()
    else:
        run()
    return future
