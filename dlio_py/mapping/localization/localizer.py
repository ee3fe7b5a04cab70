"""Keeps `T_map_odom` behind each step of the odometry: search, follow, coast, and search again."""

from __future__ import annotations

import math
from collections import deque
from concurrent.futures import Future
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import MapConfig
from dlio_py.estimator.estimate import Estimate, Health, RouteOffset, Step
from dlio_py.geometry import apply, rigid, rotation_from_vector, yaw_of
from dlio_py.mapping.localization.follower import Follower, Verdict
from dlio_py.mapping.localization.reference import Reference
from dlio_py.mapping.localization.search import Hint, Match, search
from dlio_py.mapping.localization.views import View, view_of
from dlio_py.mapping.localization.window import SIGHT, SLACK, Window
from dlio_py.mapping.localization.worker import begin
from dlio_py.notices import Notices

VIEWS, VIEW_SPACING, VIEW_STEPS = 6, 1.5, 5  # a search uses this many views, this many metres or steps apart
FIRST_PAUSE, LONGEST_PAUSE = 4, 40  # steps between two searches
GIVEN_RADIUS, GIVEN_TURN = 6.0, math.radians(60)  # how rough a given pose may be
GIVEN_TRIES = 3
DRIFT_RADIUS, DRIFT_TURN = 15.0, math.radians(15)  # how far from its coasted pose the robot is looked for
DRIFT = 0.03  # m on top, for each metre coasted
PATIENCE = 15  # sweeps that may contradict the map, before the pose in it is given up
GAIN = 0.15  # in the explained share, for which a coasted pose is given up


class Status(str, Enum):
    NOT_LOCALIZED = "not localized"
    LOCALIZED = "localized"
    COASTING = "coasting"  # outside the map, on odometry alone


class _Found(NamedTuple):
    window: Window | None
    match: Match | None = None
    sensor: np.ndarray | None = None  # in odom
    reason: str = ""


class Localizer:
    """One thread calls `update`. With `live`, searching and loading happen on another."""

    def __init__(self, config: MapConfig, notices: Notices, live: bool = False) -> None:
        self.reference, self._notices, self._live = Reference(config, notices), notices, live
        self.status, self.reason = Status.NOT_LOCALIZED, "the search has not ended"
        self.coasted = 0  # steps
        self._follower: Follower | None = None
        self._offset: RouteOffset | None = None
        self._views: deque[View] = deque(maxlen=VIEWS)
        self._job: Future[_Found] | None = None
        self._job_is_stale = False
        self._steps = self._last_view = self._next_search = self._misses = self._tries = 0
        self._hint: Hint | None = None
        self._given: deque[np.ndarray] = deque(maxlen=1)
        if config.initial_pose:
            *position, yaw = config.initial_pose
            self.set_pose(rigid(rotation_from_vector((0, 0, math.radians(yaw))), position))

    def set_pose(self, T_map_base: np.ndarray) -> None:
        """Say roughly where the base is at the next step. Any thread may call this."""
        self._given.append(T_map_base)

    def restart(self) -> None:
        """Odometry has begun anew, so all that is known in its frame is void."""
        if self._steps:
            self._give_up("odometry began anew")
            self._views.clear()

    def update(self, step: Step) -> Estimate:
        estimate, self._steps = step.estimate, self._steps + 1
        view = view_of(step.points, step.inertial.T_odom_imu[:3, 3], SIGHT)
        is_adrift = estimate.health is Health.LOST
        if self._given:
            self._start_from(self._given.pop(), estimate.pose)
        self._remember(view, is_adrift)
        self._collect()
        follower = self._follower
        self._follow(view, is_adrift)
        if self._job is None:
            self._begin_work(view)
            self._collect()
        if self._follower is not follower:
            self._follow(view, is_adrift)
        if self._follower is None or self.status is Status.NOT_LOCALIZED:
            return estimate
        self.coasted += self.status is Status.COASTING
        pose = self._follower.T_map_odom @ estimate.pose
        self._offset = self.reference.path.offset(pose, self._follower.window.visit, self._offset)
        return replace(estimate, map_pose=pose, route_offset=self._offset)

    def _start_from(self, T_map_base: np.ndarray, T_odom_base: np.ndarray) -> None:
        turn = rotation_from_vector((0, 0, yaw_of(T_map_base[:3, :3]) - yaw_of(T_odom_base[:3, :3])))
        self._give_up("the given pose is being checked")
        self._hint = Hint(rigid(turn, T_map_base[:3, 3] - turn @ T_odom_base[:3, 3]), GIVEN_RADIUS, GIVEN_TURN, True)

    def _give_up(self, reason: str) -> None:
        self._follower, self._offset, self._hint = None, None, None
        self.status, self.reason = Status.NOT_LOCALIZED, reason
        self._job_is_stale, self._next_search, self._tries, self._misses = True, 0, 0, 0

    def _remember(self, view: View, is_adrift: bool) -> None:
        """Views can be pooled only for as long as odometry has held between them."""
        if is_adrift:
            self._views.clear()
            self._job_is_stale = True
            if self._follower is None:
                self._next_search, self._tries = 0, 0
        elif (
            not self._views
            or self._steps - self._last_view >= VIEW_STEPS * len(self._views)
            or math.dist(view.sensor, self._views[-1].sensor) > VIEW_SPACING
        ):
            self._views.append(view)
            self._last_view = self._steps
            while math.dist(view.sensor, self._views[0].sensor) > SLACK:
                self._views.popleft()

    def _follow(self, view: View, is_adrift: bool) -> None:
        follower = self._follower
        if follower is None:
            return
        verdict = follower.follow(view, is_adrift)
        if verdict is Verdict.FITS:
            self.status, self.reason, self._misses, self._tries = Status.LOCALIZED, "", 0, 0
            self._next_search = self._steps + FIRST_PAUSE
        elif verdict is Verdict.UNMAPPED:
            self.status, self.reason = Status.COASTING, "little of what is in sight is in the map"
            self._misses = max(self._misses - 1, 0)
            self._notices.info("map.coasting", "Outside the map: the pose goes on by odometry alone.")
        else:
            self.status, self.reason = Status.NOT_LOCALIZED, verdict.value
            self._misses += verdict is not Verdict.BLIND
            if self._misses > PATIENCE or follower.is_carried_away:
                self._notices.warn("map.lost", f"No longer localized: {verdict.value}. Searching the map again.")
                self._give_up(verdict.value)
                self._views.clear()

    def _near(self, follower: Follower) -> Hint:
        return Hint(follower.T_map_odom, DRIFT_RADIUS + DRIFT * follower.coasted, DRIFT_TURN)

    def _begin_work(self, view: View) -> None:
        follower, reference, self._job_is_stale = self._follower, self.reference, False
        if follower is not None:
            position, visit = apply(follower.T_map_odom, view.sensor), follower.window.visit
            if math.dist(position[:2], follower.window.center) > SLACK:
                self._job = begin(lambda: _Found(reference.next_window(position, visit)), self._live)
                return
        if self._steps >= self._next_search and self._views and (follower is None or len(follower.window.points)):
            views, hint = list(self._views), self._hint if follower is None else self._near(follower)
            widen = follower is None and hint is not None and self._tries + 1 >= GIVEN_TRIES
            self._job = begin(lambda: self._search(views, hint, widen), self._live)

    def _search(self, views: list[View], hint: Hint | None, widen: bool) -> _Found:
        """Runs on the worker."""
        outcome = search(self.reference, views, hint)
        if outcome.match is None and widen:
            outcome = search(self.reference, views)
        if outcome.match is None:
            return _Found(None, reason=outcome.reason)
        self.reference.forget_outline()
        return _Found(
            self.reference.window(outcome.match.position, outcome.match.visit), outcome.match, views[-1].sensor
        )

    def _collect(self) -> None:
        if self._job is None or not self._job.done():
            return
        job, self._job = self._job, None
        found = job.result()
        if found.window is not None and found.match is None:
            if self._follower is not None:
                self._follower.window = found.window
        elif not self._job_is_stale:
            self._next_search = self._steps + min(FIRST_PAUSE << min(self._tries, 8), LONGEST_PAUSE)
            self._tries += 1
            self._take(found)

    def _take(self, found: _Found) -> None:
        if self._hint is not None and self._tries >= GIVEN_TRIES:
            self._notices.warn("map.given", "The scans do not fit the map near the given pose. Searching all of it.")
        if found.window is None or found.match is None or found.sensor is None:
            if self._follower is None:
                self.reason = found.reason
                if self._tries >= GIVEN_TRIES:
                    self._notices.warn("map.unfound", f"So far not localized in {self.reference.name}: {self.reason}.")
        elif self._follower is None or found.match.share > self._follower.share + GAIN:
            self._follower = Follower(found.window, found.match.alignment, found.sensor)
            self._hint, self._misses = None, 0
            x, y, z = found.match.position
            self._notices.info("map.found", f"Localized in {self.reference.name} at ({x:.2f}, {y:.2f}, {z:.2f}) m.")
