"""Judges each registration: a poor one is tried again with less faith in the prediction, and else refused."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import angle_between, vector_from_rotation
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, ScanConfig
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.propagation import Prediction, predict_constant_velocity
from dlio_py.odometry.filter.state import ATTITUDE, POSITION, Mode, State
from dlio_py.odometry.registration.registration import RegistrationResult
from dlio_py.odometry.registration.sampling import Sample, span_of
from dlio_py.odometry.registration.tracker import Attempt, Tracker, coarse_map, prior_of, search
from dlio_py.sensors.measurements import Sweep


class Decision(NamedTuple):
    attempt: Attempt  # the best one
    mode: Mode
    nis: tuple[float, float]  # of that attempt's pose, against the filter's own prediction


def is_blind(sweep: Sweep, config: ScanConfig, covered: float = tuning.COVERED) -> bool:
    """Whether the sweep is empty or the sensor is covered."""
    far = 0
    for scan in sweep:
        probes = scan.points[:: 1 + len(scan.points) // 1000]
        ranges = np.sqrt(np.einsum("ij,ij->i", probes, probes))
        far += int(((ranges > max(covered, config.min_range)) & (ranges <= config.max_range)).sum())
    return far < tuning.FEWEST_POINTS


class Supervisor:
    """Owns what good results have looked like lately. It changes neither the filter nor the map."""

    def __init__(self, config: Config, log: LogOnce) -> None:
        self._config, self._log = config, log
        self._usual = [tuning.BEST_USUAL] * 3
        self._blind_sweeps, self._was_open, self._reach = 0, True, 0.0
        self._matched = 0.0  # points that lately found a surface
        self._sigma = math.inf  # the last result's, if it was firm
        self._last_good: State | None = None
        self._coarse: SurfaceMap | None = None  # lasts while the map does not change
        self._strays: list[Sweep] = []  # the latest run of sweeps that had a view, but missed the map

    def check(self, first: Attempt, tracker: Tracker, surfaces: SurfaceMap) -> Decision:
        predicted, attempt, nis = first.prediction.state, first, first.result.nis
        if self._last_good is None:  # it founds the map
            return Decision(first, Mode.LOST if self._is_blind(first.sample) else predicted.mode, nis)
        if self._grade(first, 3) < tuning.SUSPECT or max(nis) > tuning.GATE_NIS or self._has_lost_hold(first):
            if self._is_blind(first.sample):
                self._strays.clear()
                return Decision(first, Mode.LOST, nis)
            attempt = self._retry(first, tracker, surfaces, self._last_good)
        if self._misses_the_map(predicted, attempt, 2 if self._was_open else 3):
            self._strays.append(first.sample.sweep)
            return Decision(attempt, Mode.LOST, nis)
        return Decision(attempt, attempt.prediction.state.mode, nis if attempt is first else _nis(first, attempt))

    def learn(self, result: RegistrationResult, state: State) -> None:
        """From an accepted result, and the state that it led to."""
        rate, pairs = 0.05 * min(result.scores.matched / 200, 1.0), zip(_ratios(result), self._usual, strict=True)
        self._usual = [min(max(old + rate * (new - old), tuning.WORST_USUAL), tuning.BEST_USUAL) for new, old in pairs]
        self._coarse, self._last_good, self._was_open = None, state, len(result.open) > 0
        self._sigma = math.inf if result.sigma > tuning.WANTED_SIGMA else result.sigma
        self._matched += 0.3 * (result.scores.matched - self._matched)
        self._reach += 0.2 * (result.reach - self._reach)
        self._strays.clear()

    def give_up(self) -> list[Sweep]:
        """If it is time to begin a new map: the last second's sweeps, which show the motion. Else none."""
        strays = self._strays
        if not strays or strays[-1][0].end_ns - strays[0][0].end_ns < tuning.PATIENCE_NS:
            return []
        text = "The scans stopped fitting the map, so a new map was begun from the dead-reckoned pose."
        self._log.warn("lost", f"{text} Poses before and after may not line up. `dlio check` may tell why.")
        self._coarse, self._last_good, self._strays = None, None, []
        return [sweep for sweep in strays if (strays[-1][0].end_ns - sweep[0].end_ns) * 1e-9 <= 1.0]

    def _misses_the_map(self, predicted: State, attempt: Attempt, judged: int) -> bool:
        result = attempt.result
        if not math.isfinite(sum(result.nis)):
            return True
        if self._is_adrift(predicted):
            upright = result.pose.rotation[2] @ predicted.rotation[2]
            is_toppled = predicted.mode is Mode.INERTIAL and upright < tuning.UPRIGHT
            return self._grade(attempt, judged) < tuning.UNPROVEN or is_toppled
        # Where there is no map to meet, a prediction that is still sure carries on, and extends it.
        return result.scores.matched >= tuning.FEWEST_POINTS and self._grade(attempt, 2) < tuning.HOPELESS

    def _has_lost_hold(self, attempt: Attempt) -> bool:
        """Points beyond the field's reach are no outliers: they are missed, in number or in information."""
        result = attempt.result
        is_collapse = result.needs_texture and result.sigma > tuning.COLLAPSE * self._sigma
        return is_collapse or result.scores.matched < tuning.SUSPECT * self._matched

    def _is_blind(self, sample: Sample) -> bool:
        good, end_ns = self._last_good, sample.sweep[0].end_ns
        is_recent = good is not None and end_ns - good.stamp_ns < tuning.BLOCKED_NS
        covered = min(max(self._reach / 3, tuning.COVERED), tuning.BLOCKED) if is_recent else tuning.COVERED
        if len(sample.picked.records) >= tuning.FEWEST_POINTS and not is_blind(
            sample.sweep, self._config.scan, covered
        ):
            return False
        self._blind_sweeps += 1
        if self._blind_sweeps == 10:
            self._log.warn(
                "blind",
                "Some scans show nothing, so their poses are dead reckoning. Check that the LiDAR is not covered, and "
                "that `scan.min_range`, `scan.max_range` and the body box leave it some points.",
            )
        return True

    def _is_adrift(self, predicted: State) -> bool:
        """Doubt that has built up along an open direction does not count: the map has drifted along with the pose."""
        known = 0.0 if self._last_good is None else _position_variance(self._last_good)
        return _position_variance(predicted) > tuning.ADRIFT**2 + 2 * known

    def _grade(self, attempt: Attempt, judged: int) -> float:
        """The worst of the first `judged` inlier ratios (overall, on turns, on shifts), each over its usual value."""
        grades = [ratio / usual for ratio, usual in zip(_ratios(attempt.result), self._usual, strict=True)]
        return min(grades[:judged]) if attempt.result.scores.matched >= tuning.FEWEST_POINTS else 0.0

    def _retry(self, first: Attempt, tracker: Tracker, surfaces: SurfaceMap, good: State) -> Attempt:
        """The attempt that most of space supports. To oust one that would pass, another must do clearly better."""
        best, inliers = first, tracker.registration.inliers()
        for sample, prediction, start in self._alternatives(first, tracker, surfaces, good):
            rival = tracker.register(sample, prediction, surfaces, start)
            ours, theirs, others = best.result.pose, rival.result.pose, tracker.registration.inliers()
            gap = vector_from_rotation(theirs.rotation @ ours.rotation.T), np.subtract(theirs.position, ours.position)
            if self._misses_the_map(first.prediction.state, best, 3):
                is_better = self._grade(rival, 3) > self._grade(best, 3)
            else:
                is_better = others.support(*gap) > tuning.CLEARLY_BETTER * inliers.support(*gap) + tuning.FEWEST_BLOCKS
            if is_better:
                best, inliers = rival, others
                if self._grade(best, 3) > tuning.SUSPECT:
                    break
        return best

    def _alternatives(
        self, first: Attempt, tracker: Tracker, surfaces: SurfaceMap, good: State
    ) -> Iterator[tuple[Sample, Prediction, np.ndarray | None]]:
        """Other predictions, each with the change to start from: a looser one, one without the IMU, and from afar."""
        sample, loose, sweep = first.sample, _loosened(first.prediction), first.sample.sweep
        is_inertial = first.prediction.state.mode is Mode.INERTIAL
        if is_inertial or self._grade(first, 2) < tuning.HOPELESS:  # else it was loose already
            yield sample, loose, None
        if (
            self._grade(first, 2) < tuning.SUSPECT
            and is_inertial
            and sweep[0].end_ns - good.stamp_ns < tuning.PATIENCE_NS
        ):
            steady = predict_constant_velocity(good, sweep[0].end_ns, span_of(sweep))
            sample, loose = tracker.sampler.select(sweep, steady), _loosened(steady)
            yield sample, loose, None
        if self._is_adrift(first.prediction.state):
            sample, loose = first.sample, _loosened(first.prediction)
        elif (
            self._grade(first, 2) > tuning.HOPELESS
            and (is_inertial or self._grade(first, 3) > tuning.SUSPECT)
            and not self._has_lost_hold(first)
        ):
            return
        yield sample, loose, search(sample, loose, self._coarse_copy(surfaces, loose.state.position))

    def _coarse_copy(self, surfaces: SurfaceMap, position: np.ndarray) -> SurfaceMap:
        if self._coarse is None:
            self._coarse = coarse_map(self._config, tuning.COARSE_CELL)
            self._coarse.insert(
                Cloud.of(surfaces.surface.points_near(position, tuning.COARSE_RANGE, tuning.COARSE_POINTS), position)
            )
        return self._coarse


def _nis(first: Attempt, rival: Attempt) -> tuple[float, float]:
    """How far a rival's pose lies from the first prediction, in its variances and those of the rival."""
    predicted, pose = prior_of(first.prediction), rival.result.pose
    variances = (predicted.covariance + rival.result.covariance).diagonal()
    turn, shift = angle_between(pose.rotation, predicted.rotation), math.dist(pose.position, predicted.position)
    return turn**2 / variances[ATTITUDE].sum(), shift**2 / variances[POSITION].sum()


def _position_variance(state: State) -> float:
    return sum(state.covariance.diagonal().tolist()[POSITION])


def _ratios(result: RegistrationResult) -> tuple[float, ...]:
    return result.inlier_ratio, *result.axis_ratios


def _loosened(prediction: Prediction) -> Prediction:
    return prediction._replace(state=prediction.state.inflated(tuning.LOOSE))
