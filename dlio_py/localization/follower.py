"""A small Kalman filter on `T_map_odom`, which registers each view to the map and says whether it fits."""

from __future__ import annotations

import math
from enum import Enum

import numpy as np

from dlio_py.common.geometry import apply, skew
from dlio_py.localization.search import ENOUGH, FEWEST_MARKS, ROUGH, Match
from dlio_py.localization.views import View, at_most, pooled
from dlio_py.localization.window import Alignment, Window

POINTS, PROBES = 1200, 400  # of a view: registered, and tested for lying on the map
# Odometry and the map both drift: variances of a turn and a shift, for each metre and for each sweep.
PER_METRE = np.diag(np.repeat([5e-4, 5e-3], 3) ** 2)
PER_SWEEP = np.diag(np.repeat([1e-4, 1e-3], 3) ** 2)
WHILE_LOST = np.diag(np.repeat([0.01, 0.1], 3) ** 2)  # for each sweep of dead reckoning
SOME = 0.25  # the explained share from which a view corrects the pose
# Of the usual share: below these, a view is fitted more freely, and checked for contradictions.
SLIPPED, GOOD = 0.94, 0.8
CLEARLY = 0.03  # a freer fit always explains a little more
DROP = 0.1  # a fall of the share from one view to the next
CONTRADICTED, STRAY = 0.3, 0.05  # rays through walls: for each explained ray, and of all rays on top
# A wrong place fits only for a few metres. So a match is confirmed by the way that it goes on fitting: none at a mean
# share of SURE, and PROOF metres for each whole share that it lacks of that.
SURE, PROOF = 0.97, 100.0
LIKELY = 0.75  # the mean share from which a match gives poses meanwhile; wrong rooms mostly reach 0.6
STRIDE = 0.5  # m; the way is counted in these, so that a pose's jitter adds nothing
MAP_ERROR = np.diag(np.repeat([0.002, 0.02], 3) ** 2)  # of a turn and a shift: what all of a view's points share
COASTING_ERROR = 0.01  # m for each metre coasted
KIDNAPPED = 4  # clear views in a row that miss the map, after odometry was lost


class Verdict(str, Enum):
    FITS = "the scans fit the map"
    UNMAPPED = "the place is not mapped"
    BLIND = "the LiDAR sees nothing"
    CONTRADICTS = "the scans contradict the map"
    UNPROVEN = "a place in the map looked alike, but the scans did not go on fitting it"
    UNLIKE = "the scans show walls where the map has empty space"
    UNCONFIRMED = "odometry lost track, and the scans do not fit the map"


class Follower:
    """Updates `T_map_odom` and its covariance from each view, and judges the fit by this map's usual inlier share."""

    def __init__(self, window: Window, match: Match, sensor: np.ndarray) -> None:
        self.margin = math.nan  # of its share over the best other place's, at the last search
        self.spread: np.ndarray | None = None  # 3x3: where other places that fit as well lie about it
        self.window, self._alignment, self.sensor = window, match.alignment, sensor
        self.is_confirmed = match.is_distinct
        self.share = match.share  # of the last view's upright points, that lay on the map
        self.coasted = 0.0  # m since a view last fitted
        self.was_lost = False  # odometry has been lost since then
        self.fit_dropped = False  # the last view fitted much worse than the one before
        self._usual, self._unconfirmed = max(match.share, ENOUGH), 0
        self._shares, self._fits, self._way, self._milestone = 0.0, 0, 0.0, sensor  # of the views that fitted

    @property
    def T_map_odom(self) -> np.ndarray:
        return self._alignment.T_map_odom

    @property
    def position(self) -> np.ndarray:
        """Of the sensor, in the map."""
        return apply(self.T_map_odom, self.sensor)

    @property
    def covariance(self) -> np.ndarray:
        """6x6 of the sensor's x, y, z and rotation, along the map's axes."""
        covariance = np.roll(self._alignment.covariance + MAP_ERROR, 3, (0, 1))
        covariance[:3, :3] += (COASTING_ERROR * self.coasted) ** 2 * np.eye(3)
        covariance[:3, :3] += 0.0 if self.spread is None else self.spread
        return covariance

    @property
    def fits_as_usual(self) -> bool:
        return self.share >= max(SLIPPED * self._usual, ENOUGH)

    @property
    def is_likely(self) -> bool:
        return self.is_confirmed or self._shares >= LIKELY * self._fits

    @property
    def is_kidnapped(self) -> bool:
        return self._unconfirmed >= KIDNAPPED

    def follow(self, view: View, is_lost: bool) -> Verdict:
        self._predict(view.sensor, is_lost)
        self.fit_dropped = False
        if len(view.points) < FEWEST_MARKS:
            self.was_lost = True
            return Verdict.BLIND
        points = pooled([view], POINTS)
        probes = at_most(view.marks if len(view.marks) >= FEWEST_MARKS else view.points, PROBES)
        fitted, share = self._fit(self._alignment, points, probes)
        if share < SLIPPED * self._usual and len(self.window):  # odometry may have slipped
            wide_prior = fitted._replace(covariance=self._alignment.covariance + ROUGH)
            freer, freer_share = self._fit(wide_prior, points, probes)
            if freer_share > max(share + CLEARLY, ENOUGH):
                fitted, share = freer, freer_share
        self.fit_dropped, self.share = self.fits_as_usual and share < self.share - DROP, share
        verdict = self._judge(fitted, probes)
        if verdict is Verdict.FITS or (verdict is Verdict.UNMAPPED and share >= SOME):
            self._alignment = fitted
        if verdict is Verdict.FITS:
            self.coasted, self.was_lost, self._unconfirmed = 0.0, False, 0
            self._usual += 0.01 * (share - self._usual)
            self._confirm()
        self._unconfirmed += self.was_lost
        return verdict

    def _confirm(self) -> None:
        if math.dist(self.sensor, self._milestone) > STRIDE:
            self._way, self._milestone = self._way + STRIDE, self.sensor
        self._shares, self._fits = self._shares + self.share, self._fits + 1
        self.is_confirmed |= self._way >= PROOF * (SURE - self._shares / self._fits)

    def _fit(self, prior: Alignment, points: np.ndarray, probes: np.ndarray) -> tuple[Alignment, float]:
        fitted = self.window.align(prior, points, self.sensor)
        return fitted, float(self.window.explains(fitted.T_map_odom, probes, self.sensor).mean())

    def _predict(self, sensor: np.ndarray, is_lost: bool) -> None:
        moved, self.sensor = self.T_map_odom[:3, :3] @ (sensor - self.sensor), sensor
        distance, transition = math.hypot(*moved), np.eye(6)
        transition[3:, :3] = -skew(moved)
        covariance = transition @ self._alignment.covariance @ transition.T + distance * PER_METRE + PER_SWEEP
        self._alignment = self._alignment._replace(covariance=covariance + is_lost * WHILE_LOST)
        self.coasted += distance
        self.was_lost |= is_lost

    def _judge(self, fitted: Alignment, probes: np.ndarray) -> Verdict:
        if self.was_lost:  # the robot may be anywhere, such as in a corridor much like the last
            return Verdict.FITS if self.fits_as_usual else Verdict.UNCONFIRMED
        if self.share >= max(GOOD * self._usual, ENOUGH):
            return Verdict.FITS
        blocked = self.window.blocks(fitted.T_map_odom, at_most(probes, PROBES // 2), self.sensor).mean()
        if blocked > CONTRADICTED * self.share + STRAY:
            return Verdict.CONTRADICTS
        return Verdict.FITS if self.share >= ENOUGH else Verdict.UNMAPPED
