"""A scan that overlaps the map less than those before it is tried under other motions, and refused if none fits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import vector_from_rotation
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, ScanConfig
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.propagation import Prediction, predict_constant_velocity
from dlio_py.odometry.filter.state import ATTITUDE, POSITION, State
from dlio_py.odometry.recovery.scorer import ambiguity, margin
from dlio_py.odometry.registration.deskew import SweepPose
from dlio_py.odometry.registration.sampling import Sample, span_of
from dlio_py.odometry.registration.tracker import Attempt, Tracker, coarse_map, prior_of, search, search_swing
from dlio_py.sensors.measurements import Sweep


class Decision(NamedTuple):
    attempt: Attempt  # the best one
    is_lost: bool  # even that does not fit
    nis: tuple[float, float]  # of its pose, against the filter's own prediction
    ambiguity: np.ndarray | None = None  # 6x6, of a turn and a shift, if another motion fits nearly as well
    was_contested: bool = False  # other motions were tried
    skips_lost: bool = False  # it was predicted from the last scan that fitted, and not by the filter


def is_blind(sweep: Sweep, config: ScanConfig, covered: float = tuning.COVERED) -> bool:
    """Whether the sweep is empty or the sensor is covered."""
    far = 0
    for scan in sweep:
        probes = scan.points[:: 1 + len(scan.points) // 1000]
        ranges = np.sqrt(np.einsum("ij,ij->i", probes, probes))
        far += int(((ranges > max(covered, config.min_range)) & (ranges <= config.max_range)).sum())
    return far < tuning.FEWEST_POINTS


class Recovery:
    """Knows how well the last scans fitted. It changes neither the filter nor the map."""

    def __init__(self, config: Config, log: LogOnce) -> None:
        self.config, self._log, self._blind_sweeps = config, log, 0
        self._forget()

    def _forget(self) -> None:
        self._usual: tuple[float, float] | None = None  # overlap and agreement
        self._reach = 0.0
        self._last_good: State | None = None
        self._coarse: SurfaceMap | None = None  # lasts while the map does not change
        self._missed: list[Sweep] = []  # the latest run of sweeps that had a view, but missed the map

    def decide(self, first: Attempt, tracker: Tracker, surfaces: SurfaceMap) -> Decision:
        nis = first.result.nis
        if self._last_good is None:  # it founds the map
            return Decision(first, self._is_blind(first.sample), nis)
        overlap, agreement = self._grades(first)
        if agreement > tuning.DOUBTFUL and overlap > tuning.HOPELESS[0] and max(nis) < tuning.GATE_NIS:
            return Decision(first, False, nis)
        if self._is_blind(first.sample):
            self._missed.clear()
            return Decision(first, True, nis)
        if _bears_out(first, overlap, agreement):
            return Decision(first, False, nis)
        best, doubt, is_lost = self._best(first, tracker, surfaces, self._last_good)
        if is_lost:
            self._missed.append(first.sample.sweep)
        skips_lost = first.prediction.state.uses_imu and not best.prediction.state.uses_imu
        return Decision(best, is_lost, nis if best is first else _nis(first, best), doubt, True, skips_lost)

    def learn(self, attempt: Attempt, state: State) -> None:
        """From an accepted attempt, and the state that it led to."""
        scores, rate = attempt.result.scores, tuning.ADAPTATION
        if self._last_good is not None:
            overlap, agreement = self._usual or (scores.overlap, scores.agreement)
            self._usual = overlap + rate * (scores.overlap - overlap), agreement + rate * (scores.agreement - agreement)
        self._coarse, self._last_good = None, state
        self._reach += rate * (attempt.result.reach - self._reach)
        self._missed.clear()

    def expect_less(self) -> None:
        """The sweeps are read in another way from now on, so they fit the map less well for a while."""
        self._usual = None

    def give_up(self) -> list[Sweep]:
        """If it is time to begin a new map: the last second's sweeps, which show the motion. Else none."""
        missed = self._missed
        if not missed or (missed[-1][0].end_ns - missed[0][0].end_ns) * 1e-9 < tuning.PATIENCE:
            return []
        text = "The scans stopped fitting the map, so a new map was begun from the dead-reckoned pose."
        self._log.warn("lost", f"{text} Poses before and after may not line up. `dlio check` may tell why.")
        self._forget()
        return [sweep for sweep in missed if (missed[-1][0].end_ns - sweep[0].end_ns) * 1e-9 <= tuning.HORIZON]

    def _grades(self, attempt: Attempt) -> tuple[float, float]:
        """Its overlap and its agreement, each over the usual one."""
        scores = attempt.result.scores
        if len(attempt.sample.picked.records) < tuning.FEWEST_POINTS:
            return 0.0, 0.0
        return (scores.overlap / self._usual[0], scores.agreement / self._usual[1]) if self._usual else (1.0, 1.0)

    def _misses_the_map(self, predicted: State, attempt: Attempt) -> bool:
        """A new view lowers the overlap alone. A wrong pose also puts the points that do meet the map beside it."""
        (overlap, agreement), result = self._grades(attempt), attempt.result
        tilt_sigma = math.sqrt(abs(predicted.covariance[:2, :2].trace()))  # large after a gap in the IMU's data
        most = min(tuning.TOPPLED + tuning.ROBUST_SIGMAS * tilt_sigma, math.pi)
        is_toppled = predicted.uses_imu and result.pose.rotation[2] @ predicted.rotation[2] < math.cos(most)
        bend = attempt.prediction.bend * result.reach  # m. A bent sweep fits less well, even at the right pose
        expected = 1 - tuning.BENT_LOSS * bend / (bend + tuning.INLIER_DISTANCE)
        is_beside = overlap < expected * tuning.HOPELESS[0] and agreement < expected * tuning.HOPELESS[1]
        if is_beside and max(result.nis) < tuning.CHI_SQUARE:
            is_beside = _is_beyond_chance(attempt, overlap, tuning.ROBUST_SIGMAS)
        return is_beside or overlap < tuning.NO_OVERLAP or is_toppled or not math.isfinite(sum(result.nis))

    def _is_blind(self, sample: Sample) -> bool:
        good, covered = self._last_good, tuning.COVERED
        if good is not None and (sample.sweep[0].end_ns - good.stamp_ns) * 1e-9 < tuning.BLOCKED_SECONDS:
            covered = min(max(self._reach / 3, tuning.COVERED), tuning.NEAR)
        has_points = len(sample.picked.records) >= tuning.FEWEST_POINTS
        if has_points and not is_blind(sample.sweep, self.config.scan, covered):
            return False
        self._blind_sweeps += 1
        if self._blind_sweeps == tuning.FEWEST_SCANS:
            self._log.warn(
                "blind",
                "Some scans show nothing, so their poses are dead reckoning. Check that the LiDAR is not covered, and "
                "that `scan.min_range`, `scan.max_range` and the body box leave it some points.",
            )
        return True

    def _best(
        self, first: Attempt, tracker: Tracker, surfaces: SurfaceMap, good: State
    ) -> tuple[Attempt, np.ndarray | None, bool]:
        """The attempt that wins, what the narrowest margin leaves in doubt, and whether even it misses the map."""
        is_void = self._misses_the_map(predicted := first.prediction.state, first)
        best, inliers, doubt = first, tracker.registration.inliers(), None
        is_expected = first.result.nis[1] < tuning.CHI_SQUARE  # then the first has the prediction on its side
        for sample, prediction, start in self._hypotheses(first, tracker, surfaces, good):
            rival, theirs = tracker.register(sample, prediction, surfaces, start), tracker.registration.inliers()
            gap = _gap(best.result.pose, rival.result.pose)
            if not rival.result.scores.overlap > best.result.scores.overlap:
                continue
            # A jump is the less likely the larger it is. The tails are heavy, as frames get lost.
            surprise = tuning.CLEAR_MARGIN + math.log1p(math.hypot(*gap[POSITION]) / tuning.LOOSE[POSITION][0])
            needed = is_expected * (tuning.CLEAR_MARGIN + (1 - first.looseness) * surprise)
            lead, is_rival_void = margin(theirs, inliers, gap), self._misses_the_map(predicted, rival)
            # A rival that fits hardly better, as in dust, is no reason to give up a sure prediction. It may confirm it.
            is_held = best.result.scores.overlap > tuning.HOPELESS[0] * rival.result.scores.overlap
            is_held &= best.looseness < 1 and max(best.result.nis) < tuning.CHI_SQUARE
            is_void &= is_rival_void or not is_held
            doubt = None if is_void else ambiguity(lead - needed, gap)
            if (is_void and not is_held) or lead > needed:
                best, inliers, is_void = rival, theirs, is_rival_void
                if min(self._grades(best)) > tuning.DOUBTFUL:
                    break
        return best, doubt, is_void

    def _hypotheses(
        self, first: Attempt, tracker: Tracker, surfaces: SurfaceMap, good: State
    ) -> Iterator[tuple[Sample, Prediction, np.ndarray | None]]:
        """Other predictions, each with the change to start from: a looser one, from afar, and without the IMU."""
        sample, loose, sweep = first.sample, _loosened(first.prediction), first.sample.sweep
        if first.looseness < 1:
            yield sample, loose, None
        # From beyond the field's reach, a sweep surprises a sure filter or misses the map.
        is_surprising = first.looseness == 1 or max(first.result.nis) > tuning.CHI_SQUARE
        if is_surprising or self._misses_the_map(first.prediction.state, first):
            coarse = self._coarse_copy(surfaces, loose.state.position)
            variances = first.prediction.state.covariance.diagonal()
            may_have_swung = loose.bend > 0 or loose.state.uses_imu  # with an IMU, only a gap leaves so much doubt
            if may_have_swung and variances[ATTITUDE].min() > (tuning.SEARCH_TURN / 4) ** 2:
                yield sample, loose, search_swing(sample, loose, coarse)
            yield sample, loose, search(sample, loose, coarse)
        if loose.state.uses_imu and (sweep[0].end_ns - good.stamp_ns) * 1e-9 < tuning.PATIENCE:
            steady = predict_constant_velocity(good, sweep[0].end_ns, span_of(sweep))
            yield tracker.sampler.select(sweep, steady), _loosened(steady), None

    def _coarse_copy(self, surfaces: SurfaceMap, position: np.ndarray) -> SurfaceMap:
        if self._coarse is None:
            points = surfaces.surface.points_near(position, tuning.FAR, 2 * tuning.SEARCHED_POINTS)
            self._coarse = coarse_map(self.config, tuning.COARSE_CELL)
            self._coarse.insert(Cloud.of(points, position))
        return self._coarse


def _bears_out(attempt: Attempt, overlap: float, agreement: float) -> bool:
    """Where a sure prediction and the scan agree, a new view or an unlucky draw of points is no reason to doubt."""
    least = tuning.NO_OVERLAP + attempt.looseness * (tuning.HOPELESS[0] - tuning.NO_OVERLAP)
    agrees = agreement > tuning.DOUBTFUL or not _is_beyond_chance(attempt, agreement, tuning.CLEAR_MARGIN)
    return agrees and overlap > least and max(attempt.result.nis) < tuning.CHI_SQUARE


def _is_beyond_chance(attempt: Attempt, grade: float, sigmas: float) -> bool:
    """Against a sure prediction, the points that are missing must be more than the draw of a few explains."""
    support = attempt.result.scores.support
    usual = support / max(grade, tuning.NO_OVERLAP)
    return usual - support > (1 - attempt.looseness) * sigmas * math.sqrt(usual)


def _gap(pose: SweepPose, other: SweepPose) -> np.ndarray:
    return np.r_[vector_from_rotation(other.rotation @ pose.rotation.T), np.subtract(other.position, pose.position)]


def _nis(first: Attempt, rival: Attempt) -> tuple[float, float]:
    """How far a rival's pose lies from the first prediction, in its variances and those of the rival."""
    prior = prior_of(first.prediction)
    squares = _gap(prior.pose, rival.result.pose) ** 2
    variances = (prior.covariance + rival.result.covariance).diagonal()
    return squares[ATTITUDE].sum() / variances[ATTITUDE].sum(), squares[POSITION].sum() / variances[POSITION].sum()


def _loosened(prediction: Prediction) -> Prediction:
    return prediction._replace(state=prediction.state.inflated(tuning.LOOSE))
