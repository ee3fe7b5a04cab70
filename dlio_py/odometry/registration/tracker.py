"""Joins registration to the filter's predictions. The odometry has one tracker, and each trial run has another."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import Config
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.jit.compiler import direct, kernel
from dlio_py.jit.linalg import add_sandwich
from dlio_py.odometry import tuning
from dlio_py.odometry.factors.intensity import Photometer
from dlio_py.odometry.filter.eskf import Measurement
from dlio_py.odometry.filter.propagation import Prediction
from dlio_py.odometry.filter.state import POSE
from dlio_py.odometry.registration.deskew import IMU_FRAME, Limits, SweepPose
from dlio_py.odometry.registration.registration import Prior, Registration, RegistrationResult, SparePoints
from dlio_py.odometry.registration.sampling import Sample, Sampler


class Attempt(NamedTuple):
    """A sweep that was registered from one prediction."""

    prediction: Prediction
    sample: Sample
    result: RegistrationResult
    looseness: float

    @property
    def measurement(self) -> Measurement:
        return Measurement(self.prediction.sweep_jacobian, self.result.information, self.result.vector)


def prior_of(prediction: Prediction) -> Prior:
    state, covariance = prediction.state, np.zeros((12, 12))
    spread = direct(_sweep_covariance)(prediction.sweep_jacobian, state.covariance, covariance)
    looseness = min(max((spread / tuning.SURE_SPREAD - 1) / (tuning.MOST_EFFORT - 1), 0.0), 1.0)
    return Prior(state.rotation, state.position, covariance, looseness)


@kernel
def _sweep_covariance(jacobian: np.ndarray, P: np.ndarray, C: np.ndarray) -> float:
    """Returns the metres by which it spreads the points along its surest axes: a corridor's walls stay put."""
    add_sandwich(jacobian, P, 1.0, C)
    turn, shift = min(C[0, 0], C[1, 1], C[2, 2]), min(C[3, 3], C[4, 4], C[5, 5])
    return math.sqrt(max(tuning.TYPICAL_RANGE**2 * turn + shift, 0.0))


class Tracker:
    """The sampler, the registration's buffers, and the photometer while geometry leaves a direction open."""

    def __init__(self, config: Config, limits: Limits, trial_cell_size: float | None = None) -> None:
        is_trial, is_coarse = trial_cell_size is not None, (trial_cell_size or 0.0) >= tuning.COARSE_CELL
        field_only = config.registration.residual == "field" and not is_trial
        self._points = tuning.TRIAL_POINTS if is_trial else config.registration.points
        self.sampler, self._is_trial = Sampler(self._points, limits), is_trial
        self.registration = Registration(field_only, config.scan.bearing_noise, is_coarse, is_trial)
        self._has_spare, self._uses_intensity = not (is_trial or field_only), config.registration.use_intensity
        self._photometer: Photometer | None = None
        self._open_ns = self._pause = 0  # when geometry last left a direction open; scans until landmarks are due

    def register(
        self, sample: Sample, prediction: Prediction, surfaces: SurfaceMap, start: np.ndarray | None = None
    ) -> Attempt:
        spare = None
        if self._has_spare and self._pause <= 0:
            wanted = 2 * tuning.PICKED_FROM * self._points
            spare = SparePoints(sample.cloud, lambda: sample.more or sample.spare(IMU_FRAME, wanted), self._photometer)
        prior = prior_of(prediction)
        result = self.registration.register(sample.picked, prior, surfaces, start, spare)
        return Attempt(prediction, sample, result, prior.looseness)

    def learn(self, attempt: Attempt) -> None:
        """From an attempt that was accepted."""
        result, stamp_ns = attempt.result, attempt.prediction.state.stamp_ns
        self._pause = pause_after(attempt, self._pause)
        is_scarce = result.sigma * math.sqrt(result.gain or 0.0) > tuning.TEXTURE_SIGMA
        self.sampler.wants_more = is_scarce and self._pause <= 0  # as this one did
        if result.needs_texture and self._uses_intensity and (self._photometer or _has_intensity(attempt.sample)):
            self._open_ns, self._photometer = stamp_ns, self._photometer or Photometer()
        elif (stamp_ns - self._open_ns) * 1e-9 > 2 * tuning.PATIENCE:  # directions open and close in turns
            self._photometer = None
        if self._photometer is not None and result.patches is not None:
            self._photometer.learn(result.patches, result.pose)

    def avoid_keyframes(self, attempt: Attempt) -> None:
        """Call at a keyframe. Searches for landmarks have the same period, and should not fall on the same scans."""
        self._pause += attempt.result.gain is not None and self._pause > 0

    def forget_texture(self) -> None:
        self._photometer = None

    def for_mapping(self, sample: Sample, pose: SweepPose, surfaces: SurfaceMap) -> Cloud:
        """The denser cloud that a keyframe adds."""
        is_first = not (len(surfaces.surface) or self._is_trial)  # a trial's larger cells need no more
        return sample.resample(pose, self._points * tuning.MAPPED * (2 if is_first else 1))


def pause_after(attempt: Attempt, pause: int) -> int:
    """The scans until landmarks are searched for again. A sure prediction carries their gain to the next keyframe."""
    result = attempt.result
    if result.needs_texture:
        return 0
    if result.gain is None:
        return pause - 1
    bridged = tuning.KEYFRAME_SECONDS // tuning.USUAL_PERIOD
    if result.gain <= tuning.USEFUL_GAIN:  # the search was no use
        return round(bridged + 1)
    holds_without = result.sigma * math.sqrt(result.gain) < tuning.TEXTURE_SIGMA
    return round(bridged * (1 - attempt.looseness)) if holds_without else 0


def _has_intensity(sample: Sample) -> bool:
    return len(set(sample.picked.intensity[::4].tolist())) > 1


def coarse_map(config: Config, cell_size: float) -> SurfaceMap:
    """An empty map of large cells. Its field reaches far, and its planes may be as much rougher."""
    return SurfaceMap(cell_size, small=True, noise=max(config.scan.range_noise, tuning.COARSE_NOISE * cell_size))


def search(sample: Sample, prediction: Prediction, coarse: SurfaceMap) -> np.ndarray:
    """The change at which a rigid sweep fits a coarse map best, from as many headings as the prediction allows."""
    prior, registration = prior_of(prediction), Registration(coarse=True)
    covariance, cloud = np.zeros((12, 12)), sample.picked.take(np.arange(0, len(sample.picked.records), 2))
    basin = np.repeat([tuning.SEARCH_TURN / 2, tuning.COARSE_CELL], 3)
    covariance[POSE, POSE] = prior.covariance[POSE, POSE] + np.diag(basin**2)
    turns = round(min(3 * math.sqrt(prior.covariance[2, 2]), math.pi) / tuning.SEARCH_TURN)
    starts = np.outer(np.arange(-turns, turns + 1) * tuning.SEARCH_TURN, np.eye(12)[2])
    results = (registration.register(cloud, Prior(*prior[:2], covariance), coarse, start) for start in starts)
    return max(results, key=lambda result: result.scores.inlier_score).change


def search_swing(sample: Sample, prediction: Prediction, coarse: SurfaceMap) -> np.ndarray:
    """Likewise for a sweep that an unforeseen turn has bent too: from turns about each axis, with their rates."""
    prior, registration = prior_of(prediction), Registration(coarse=True)
    P, cloud = prior.covariance, sample.picked.take(np.arange(0, len(sample.picked.records), 2))
    turns = tuning.SEARCH_TURN * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)]
    starts = turns @ np.linalg.solve(P[:3, :3], P[:3])
    results = (registration.register(cloud, prior, coarse, start) for start in starts)
    return max(results, key=lambda result: result.scores.inlier_score).change
