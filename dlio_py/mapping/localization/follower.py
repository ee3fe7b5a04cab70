"""A small Kalman filter on `T_map_odom`, which registers each view to the map and says whether it fits."""

from __future__ import annotations

import math
from enum import Enum

import numpy as np

from dlio_py.geometry import skew
from dlio_py.mapping.localization.search import ENOUGH, FEWEST_MARKS
from dlio_py.mapping.localization.views import View, at_most, pooled
from dlio_py.mapping.localization.window import Alignment, Window

POINTS, PROBES = 1200, 400
# Odometry and the map both drift: variances of a turn and a shift, for each metre and for each sweep.
PER_METRE = np.diag(np.repeat([5e-4, 5e-3], 3) ** 2)
PER_SWEEP = np.diag(np.repeat([1e-4, 1e-3], 3) ** 2)
ADRIFT = np.diag(np.repeat([0.01, 0.1], 3) ** 2)  # for each sweep of dead reckoning
SOME = 0.25  # the explained share from which a view corrects the pose
GOOD = 0.8  # of the usual share; below it, a view is checked for contradictions
CONTRADICTED = 0.3
CARRIED = 4  # clear views in a row that miss the map, after odometry was lost


class Verdict(str, Enum):
    FITS = "the scans fit the map"
    UNMAPPED = "the place is not mapped"
    BLIND = "the LiDAR sees nothing"
    CONTRADICTS = "the scans contradict the map"
    UNCONFIRMED = "odometry lost track, and the scans do not fit the map"


class Follower:
    def __init__(self, window: Window, alignment: Alignment, sensor: np.ndarray) -> None:
        self.window, self._alignment, self._sensor = window, alignment, sensor
        self.share = 1.0  # of the last view's upright points, that lay on the map
        self.coasted = 0.0  # m since a view last fitted
        self.was_adrift = False  # odometry has been lost since then
        self._usual, self._unconfirmed = 0.9, 0

    @property
    def T_map_odom(self) -> np.ndarray:
        return self._alignment.T_map_odom

    @property
    def is_carried_away(self) -> bool:
        return self._unconfirmed >= CARRIED

    def follow(self, view: View, is_adrift: bool) -> Verdict:
        self._predict(view.sensor, is_adrift)
        if len(view.points) < FEWEST_MARKS:
            return Verdict.BLIND
        fitted = self.window.align(self._alignment, pooled([view], POINTS), view.sensor)
        probes = at_most(view.marks if len(view.marks) >= FEWEST_MARKS else view.points, PROBES)
        self.share = float(self.window.explains(fitted.T_map_odom, probes, view.sensor).mean())
        verdict = self._judge(fitted, view)
        if verdict is Verdict.FITS or (verdict is Verdict.UNMAPPED and self.share >= SOME):
            self._alignment = fitted
        if verdict is Verdict.FITS:
            self.coasted, self.was_adrift, self._unconfirmed = 0.0, False, 0
            self._usual += 0.02 * (self.share - self._usual)
        self._unconfirmed += self.was_adrift
        return verdict

    def _predict(self, sensor: np.ndarray, is_adrift: bool) -> None:
        moved, self._sensor = self.T_map_odom[:3, :3] @ (sensor - self._sensor), sensor
        distance, transition = math.hypot(*moved), np.eye(6)
        transition[3:, :3] = -skew(moved)
        covariance = transition @ self._alignment.covariance @ transition.T + distance * PER_METRE + PER_SWEEP
        self._alignment = self._alignment._replace(covariance=covariance + is_adrift * ADRIFT)
        self.coasted += distance
        self.was_adrift |= is_adrift

    def _judge(self, fitted: Alignment, view: View) -> Verdict:
        is_usual = self.share >= max(GOOD * self._usual, ENOUGH)
        if is_usual:
            return Verdict.FITS
        if self.was_adrift:
            return Verdict.UNCONFIRMED
        if self.window.contradiction(fitted.T_map_odom, view) > CONTRADICTED:
            return Verdict.CONTRADICTS
        return Verdict.FITS if self.share >= ENOUGH else Verdict.UNMAPPED
