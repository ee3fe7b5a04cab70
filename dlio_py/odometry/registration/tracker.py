"""Joins registration to the filter's predictions. The odometry has one tracker, and each trial run has another."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import Config
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.odometry import tuning
from dlio_py.odometry.factors.intensity import Photometer
from dlio_py.odometry.filter.eskf import Measurement
from dlio_py.odometry.filter.propagation import Prediction
from dlio_py.odometry.filter.state import POSE, Mode, turned
from dlio_py.odometry.registration.deskew import IMU_FRAME, Limits, SweepPose
from dlio_py.odometry.registration.registration import Prior, Registration, RegistrationResult, Reserve
from dlio_py.odometry.registration.sampling import Sample, Sampler


class Attempt(NamedTuple):
    """A sweep that was registered from one prediction."""

    prediction: Prediction
    sample: Sample
    result: RegistrationResult

    @property
    def measurement(self) -> Measurement:
        return Measurement(self.prediction.sweep_jacobian, self.result.information, self.result.vector)


def prior_of(prediction: Prediction) -> Prior:
    state, jacobian = prediction.state, prediction.sweep_jacobian
    rotation, covariance = turned(state.rotation, state.map_tilt), jacobian @ state.covariance @ jacobian.T
    return Prior(rotation, state.position, covariance, state.mode is not Mode.INERTIAL)


class Tracker:
    """Owns the sampler, the registration's buffers, and the photometer while geometry leaves a direction open."""

    def __init__(self, config: Config, limits: Limits, trial_cell_size: float | None = None) -> None:
        is_trial, is_coarse = trial_cell_size is not None, (trial_cell_size or 0.0) >= tuning.COARSE_CELL
        field_only = config.registration.residual == "field" and not is_trial
        self._points = tuning.TRIAL_POINTS if is_trial else config.registration.points
        self.sampler = Sampler(self._points, limits)
        self.registration = Registration(field_only, config.scan.bearing_noise, is_coarse, is_trial)
        self._has_reserve, self._uses_intensity = not (is_trial or field_only), config.registration.use_intensity
        self._photometer: Photometer | None = None
        self._open_ns = self._pause = 0  # when geometry last left a direction open; scans until the reserve is due

    def register(
        self, sample: Sample, prediction: Prediction, surfaces: SurfaceMap, start: np.ndarray | None = None
    ) -> Attempt:
        reserve = None
        if self._has_reserve and self._pause <= 0:
            reserve = Reserve(
                sample.cloud, partial(sample.spare, IMU_FRAME, tuning.RESERVE * self._points), self._photometer
            )
        return Attempt(
            prediction,
            sample,
            self.registration.register(sample.picked, prior_of(prediction), surfaces, start, reserve),
        )

    def learn(self, attempt: Attempt) -> None:
        """From an attempt that was accepted."""
        result, stamp_ns = attempt.result, attempt.prediction.state.stamp_ns
        self._pause = pause_after(attempt, self._pause)
        if result.needs_texture and self._uses_intensity and (self._photometer or _has_intensity(attempt.sample)):
            self._open_ns, self._photometer = stamp_ns, self._photometer or Photometer()
        elif stamp_ns - self._open_ns > tuning.TEXTURE_KEPT_NS:
            self._photometer = None
        if self._photometer is not None and result.patches is not None:
            self._photometer.learn(result.patches, result.pose)

    def forget_texture(self) -> None:
        self._photometer = None

    def for_mapping(self, sample: Sample, pose: SweepPose, surfaces: SurfaceMap) -> Cloud:
        """The denser cloud that a keyframe adds."""
        return sample.resample(pose, self._points * (tuning.MAPPED if len(surfaces.surface) else tuning.FOUNDING))


def pause_after(attempt: Attempt, pause: int) -> int:
    """The scans until the reserve is searched again."""
    result = attempt.result
    if result.needs_texture:
        return 0
    if result.gain is None:
        return pause - 1
    if result.gain <= tuning.USEFUL_GAIN:
        return tuning.RESERVE_PAUSE
    holds_without = result.sigma * math.sqrt(result.gain) < tuning.TEXTURE_SIGMA
    return tuning.BRIDGED if holds_without and attempt.prediction.state.mode is Mode.INERTIAL else 0


def _has_intensity(sample: Sample) -> bool:
    return len(set(sample.picked.intensity[::4].tolist())) > 1


def coarse_map(config: Config, cell_size: float) -> SurfaceMap:
    """An empty map of large cells. Its field reaches far, and its planes may be as much rougher."""
    return SurfaceMap(cell_size, small=True, noise=max(config.scan.range_noise, tuning.COARSE_NOISE * cell_size))


def search(sample: Sample, prediction: Prediction, coarse: SurfaceMap) -> np.ndarray:
    """The change at which a rigid sweep fits a coarse map best, from as many headings as the prediction allows."""
    prior, registration = prior_of(prediction), Registration(coarse=True)
    covariance, cloud = np.zeros((12, 12)), sample.picked.take(np.arange(0, len(sample.picked.records), 2))
    covariance[POSE, POSE] = prior.covariance[POSE, POSE] + np.diag(np.repeat(tuning.SEARCH_SIGMAS, 3) ** 2)
    turns = min(round(3 * math.sqrt(prior.covariance[2, 2]) / tuning.SEARCH_YAW_STEP), tuning.MOST_SEARCH_TURNS)
    starts = np.outer(np.arange(-turns, turns + 1) * tuning.SEARCH_YAW_STEP, np.eye(12)[2])
    results = (registration.register(cloud, prior._replace(covariance=covariance), coarse, start) for start in starts)
    return max(results, key=lambda result: result.scores.inlier_score).change
