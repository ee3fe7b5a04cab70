"""Tracks a few sweeps on a throwaway map: for the start, and to compare point times."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import vector_from_rotation
from dlio_py.config.schema import Config
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.gyro import mean_rates, rms
from dlio_py.odometry.filter.eskf import Filter
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import State
from dlio_py.odometry.registration.deskew import Limits, placed, sweep_pose
from dlio_py.odometry.registration.registration import Inliers, RegistrationResult
from dlio_py.odometry.registration.sampling import Sample, span_of
from dlio_py.odometry.registration.tracker import Tracker, coarse_map, search
from dlio_py.sensors.measurements import Scan, Sweep


class TrialRun:
    """A light filter and an empty map, on which a few sweeps are tracked with no questions asked."""

    def __init__(
        self, config: Config, limits: Limits, imu: ImuBuffer | None, state: State, cell_size: float, draw: int = 0
    ) -> None:
        """Another `draw` takes other points of the sweeps."""
        self._filter, self._use_imu = Filter(state, imu or ImuBuffer(), config.imu), imu is not None
        self._tracker, self._map = Tracker(config, limits, cell_size), coarse_map(config, cell_size)
        self._tracker.sampler.skip(draw * tuning.TRIAL_SWEEPS)
        self.states: list[State] = []
        self._samples: list[Sample] = []  # the first and the last
        self._inliers: deque[Inliers] = deque(maxlen=tuning.TRIAL_SWEEPS - 1)
        self.results: list[RegistrationResult] = []

    @property
    def inlier_score(self) -> float:
        return sum(result.scores.inlier_score for result in self.results)

    @property
    def overlap(self) -> float:
        return sum(result.scores.overlap for result in self.results) / len(self.results)

    def follow(self, sweep: Sweep, slip: float = 0.0) -> None:
        """`slip` is by how many metres the position goes free first."""
        if self.states:
            self._map_last()
        self._filter.restart(self._filter.state.inflated(np.repeat([0.0, slip], 3)))
        prediction = self._filter.predict(sweep[0].end_ns, span_of(sweep), self._use_imu)
        sample = self._tracker.sampler.select(sweep, prediction)
        heading_is_open = self.states and prediction.state.covariance[2, 2] > (tuning.SEARCH_TURN / 3) ** 2
        start = search(sample, prediction, self._map) if heading_is_open else None
        attempt = self._tracker.register(sample, prediction, self._map, start)
        self._filter.advance(prediction)
        self._filter.update(attempt.measurement)
        self._filter.adapt_noise(attempt.result.nis)
        self.states.append(self._filter.state)
        self.results.append(attempt.result)
        self._inliers.append(self._tracker.registration.inliers())
        self._samples[1:] = [sample]

    def _map_last(self) -> None:
        """Only when another sweep follows, as nothing else reads the map."""
        sample, pose, tag = self._samples[-1], self.results[-1].pose, len(self.states) - 1
        cloud = placed(sample.cloud, pose) if tag else self._tracker.for_mapping(sample, pose, self._map)
        self._map.insert(cloud, tag)

    def points(self, n: int, wanted: int, level: np.ndarray) -> np.ndarray:
        """Of sweep 0 or -1, about its own position, in the first one's axes once `level` has turned them."""
        return self._samples[n].resample(sweep_pose(level @ self.states[n].rotation, np.zeros(3)), wanted).records

    def rates(self, times: np.ndarray) -> np.ndarray:
        """The turn rates between the sweeps, which end at these times, in the body's frame."""
        turns = [vector_from_rotation(a.rotation.T @ b.rotation) for a, b in pairwise(self.states)]
        return np.array(turns) / np.diff(times)[:, None]

    def inliers(self, n: int = -1) -> Inliers:
        """Of one of the last few sweeps, counted from the end."""
        return self._inliers[n]


class InlierRatio(NamedTuple):
    log: float
    sigma: float  # of the difference of two such logarithms, as only so many points are drawn


def inlier_ratio(
    config: Config, limits: Limits, imu: ImuBuffer | None, draw: int, first: State, sweeps: Sequence[Sweep]
) -> Generator[None, None, InlierRatio]:
    """Of a trial run from the state at the first sweep's end. It pauses before each sweep."""
    loose = first.inflated(np.repeat([0.0, 0.0, 0.0, tuning.START_SIGMA], 3))
    trial = TrialRun(config, limits, imu, loose, tuning.TIMING_CELL, draw)
    for sweep in sweeps:
        yield
        trial.follow(sweep)
    inliers, matched = trial.inlier_score, sum(result.scores.matched for result in trial.results) + 1
    return InlierRatio(math.log(inliers / matched + 1e-3), math.sqrt((1 - inliers / matched) / (inliers + 1e-3)))


def gyro_misses(
    config: Config, limits: Limits, imu: ImuBuffer, first: State, scans: Sequence[Scan], offsets: Sequence[float]
) -> list[float]:
    """In rad/s: how far the gyro is from the turns between scans, if each is an instant so many seconds from its end.

    It is empty without the readings.
    """
    ends = np.array([scan.end_ns - scans[-1].end_ns for scan in scans]) * 1e-9
    if (window := imu.window(scans[-1].end_ns, -ends[0] - min(offsets))) is None:
        return []
    trial = TrialRun(config, limits, None, first.inflated(tuning.LOOSE), tuning.TRIAL_CELL)
    for scan in scans:
        trial.follow((scan.at_instant(),))
    (times, gyro, _), seen = window.samples, trial.rates(ends)
    return [rms(mean_rates(times, gyro, ends[:-1] + offset, ends[1:] + offset) - seen) for offset in offsets]
