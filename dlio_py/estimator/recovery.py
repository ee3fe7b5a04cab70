"""Registration that is checked: a poor fit is tried again with less faith in the prediction, and else refused."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.config.schema import Config, ScanConfig
from dlio_py.estimator import startup
from dlio_py.estimator.filter import ATTITUDE, POSITION, RATE, VELOCITY
from dlio_py.estimator.registration import Fit, Registration
from dlio_py.estimator.tracker import Observation, Tracker
from dlio_py.field.cells import points_of
from dlio_py.field.local_map import LocalMap
from dlio_py.geometry import vector_from_rotation
from dlio_py.notices import Notices
from dlio_py.sensors.measurements import Sweep

FEWEST_POINTS = 20
COVERED = 0.8  # m; a sensor that sees nothing farther is covered
SUSPECT, HOPELESS = 0.85, 0.55  # a fit's quality, as a share of the usual
BEST_USUAL = 0.8  # at rest every point meets itself, which says nothing of how well a scene fits in motion
ODD, SHOCK = 10.0, 200.0  # `Fit.surprise` that casts doubt on a suspect fit, and on any fit
ADRIFT = 0.3  # m of uncertainty at which the prediction may be beyond the reach of the map's own field
LOOSE = np.repeat([0.05, 0.2, 0.5, 1.0], 3)  # added to attitude, position, turn rate and velocity
COARSE_CELL, COARSE_RANGE = 1.5, 60.0  # m
PATIENCE_NS = 1_500_000_000  # for which sweeps with a clear view may miss the map, before a new one is begun


def is_blind(sweep: Sweep, config: ScanConfig) -> bool:
    """Whether the sweep is empty or the sensor is covered."""
    far = 0
    for scan in sweep:
        probes = scan.points[:: 1 + len(scan.points) // 1000]
        ranges = np.sqrt(np.einsum("ij,ij->i", probes, probes))
        far += int(((ranges > max(COVERED, config.min_range)) & (ranges <= config.max_range)).sum())
    return far < FEWEST_POINTS


class Recovery:
    def __init__(self, config: Config, notices: Notices) -> None:
        self._config, self._notices = config, notices
        self._usual = BEST_USUAL
        self._coarse: LocalMap | None = None  # lasts while the map does not change
        self._coarse_registration = Registration()
        self._strays: list[Sweep] = []  # the latest run of sweeps that had a view, but missed the map

    def register(self, tracker: Tracker, seen: Observation) -> Fit | None:
        """None if the sweep shows nothing, or if no pose makes it agree with the map."""
        fit = tracker.register(seen)
        if not len(tracker.map.surface):
            return None if self._is_blind(seen) else fit._replace(weak=fit.weak[:0])  # it founds the map
        if self._is_poor(fit, HOPELESS if fit.surprise.max() < ODD else SUSPECT) or fit.surprise.max() > SHOCK:
            if self._is_blind(seen):
                self._strays.clear()
                return None
            fit = self._second_try(tracker, seen, fit)
        # Where there is no map to meet, a prediction that is still sure carries on, and extends it.
        is_lost = self._is_poor(fit, HOPELESS) and (fit.near >= FEWEST_POINTS or _is_adrift(seen))
        if is_lost or not np.isfinite(fit.state.values.sum() + fit.state.covariance.sum()):
            self._strays.append(seen.sweep)
            return None
        self._usual += 0.1 * min(fit.near / 200, 1.0) * (fit.quality - self._usual)
        self._coarse = None
        self._strays.clear()
        return fit

    def gives_up(self, tracker: Tracker) -> bool:
        """Whether to begin a new map. If so, the tracker gets the velocity that the stray sweeps show."""
        if not self._strays or self._strays[-1][0].end_ns - self._strays[0][0].end_ns < PATIENCE_NS:
            return False
        text = "The scans stopped fitting the map, so a new map was begun from the dead-reckoned pose."
        self._notices.warn("lost", f"{text} Poses before and after may not line up. `dlio check` may tell why.")
        recent = [sweep for sweep in self._strays if (tracker.state.stamp_ns - sweep[0].end_ns) * 1e-9 <= 1.0]
        last = startup.Startup(self._config, tracker.limits, tracker.imu, recent).last_state()
        turn = tracker.state.rotation @ last.rotation.T
        for part in (VELOCITY, RATE):
            tracker.state = tracker.state.reset(part, turn @ last.values[part], 0.2)
        tracker.state = tracker.state.reset(POSITION, tracker.state.values[POSITION], 0.0).reset(ATTITUDE, 0.0, 0.0)
        self._usual, self._coarse, self._strays = BEST_USUAL, None, []
        return True

    def _is_blind(self, seen: Observation) -> bool:
        return len(seen.picked) < FEWEST_POINTS or is_blind(seen.sweep, self._config.scan)

    def _is_poor(self, fit: Fit, share: float) -> bool:
        return fit.near < FEWEST_POINTS or fit.quality < share * min(self._usual, BEST_USUAL)

    def _second_try(self, tracker: Tracker, seen: Observation, fit: Fit) -> Fit:
        loose = seen._replace(prediction=seen.prediction._replace(state=seen.prediction.state.loosened(LOOSE)))
        fit = _better(fit, tracker.register(loose))
        if self._is_poor(fit, SUSPECT if _is_adrift(seen) else HOPELESS):
            afar = tracker.register(loose, self._from_afar(tracker, loose))
            fit = fit if self._is_poor(afar, SUSPECT) else _better(fit, afar)
        return fit

    def _from_afar(self, tracker: Tracker, seen: Observation) -> np.ndarray:
        """Where a coarse copy of the map, whose field reaches further, pulls the sweep to."""
        state, position = seen.prediction.state, seen.prediction.state.values[POSITION]
        if self._coarse is None:
            records = tracker.map.surface.records
            points = points_of(records.take(np.flatnonzero(records["count"])[::2]), tracker.map.cell_size)
            self._coarse = LocalMap(COARSE_CELL)
            self._coarse.insert(points[np.abs(points - position).max(1, initial=0.0) < COARSE_RANGE], position)
        wide = seen.prediction._replace(state=state.loosened(np.repeat([0.2, 2.0], 3)))
        change = np.zeros(12)
        for _ in range(2):
            rough = self._coarse_registration.update(wide, seen.picked, self._coarse, change).state
            change[ATTITUDE] = vector_from_rotation(rough.rotation @ state.rotation.T)
            change[POSITION] = rough.values[POSITION] - position
        return change


def _better(first: Fit, second: Fit) -> Fit:
    """A freer fit always agrees a little better; it must do so clearly."""
    return second if second.agreement > 1.05 * first.agreement + FEWEST_POINTS else first


def _is_adrift(seen: Observation) -> bool:
    return math.sqrt(seen.prediction.state.covariance[POSITION, POSITION].trace()) > ADRIFT
