"""Registration that is checked: a poor fit is tried again with less faith in the prediction, and else refused."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.estimator.filter import ATTITUDE, POSITION
from dlio_py.estimator.registration import Fit, Registration
from dlio_py.estimator.tracker import Observation, Tracker
from dlio_py.field.cells import points_of
from dlio_py.field.local_map import LocalMap
from dlio_py.geometry import vector_from_rotation

FEWEST_POINTS = 20
SUSPECT, HOPELESS = 0.85, 0.55  # a fit's quality, as a share of the usual
ODD, SHOCK = 10.0, 200.0  # the `Fit.surprise` at which the prediction is in doubt
LOOSE = np.repeat([0.05, 0.2, 0.5, 1.0], 3)  # added to attitude, position, turn rate and velocity
COARSE_CELL = 1.0  # m
COARSE_RANGE = 60.0


class Recovery:
    def __init__(self) -> None:
        self._usual = 0.7
        self._coarse: LocalMap | None = None  # lasts while the map does not change
        self._field_registration = Registration(field_only=True)

    def register(self, tracker: Tracker, seen: Observation) -> Fit | None:
        """None if no pose makes the sweep agree with the map."""
        if len(seen.picked) < FEWEST_POINTS:
            return None
        fit = tracker.register(seen)
        if self._is_poor(fit, HOPELESS if fit.surprise.max() < ODD else SUSPECT) or fit.surprise.max() > SHOCK:
            loose = seen._replace(prediction=seen.prediction._replace(state=seen.prediction.state.loosened(LOOSE)))
            fit = self._better(fit, tracker.register(loose))
            if self._is_poor(fit, HOPELESS) or (self._is_poor(fit) and _is_adrift(seen)):
                fit = self._better(fit, tracker.register(loose, self._from_afar(tracker, loose)))
        if self._is_poor(fit, HOPELESS) and (fit.near >= FEWEST_POINTS or _is_adrift(seen)):
            return None
        self._usual += 0.1 * min(fit.near / 200, 1.0) * (fit.quality - self._usual)
        self._coarse = None
        return fit

    def _is_poor(self, fit: Fit, share: float = SUSPECT) -> bool:
        return fit.near < FEWEST_POINTS or fit.quality < share * min(self._usual, 0.8)

    def _better(self, first: Fit, second: Fit) -> Fit:
        """A freer fit always agrees a little better; it must do so clearly."""
        return second if second.agreement > 1.05 * first.agreement + FEWEST_POINTS else first

    def _from_afar(self, tracker: Tracker, seen: Observation) -> np.ndarray:
        """Where a coarse copy of the map, whose field reaches further, pulls the sweep to."""
        state = seen.prediction.state
        if self._coarse is None:
            records = tracker.map.surface.records
            points = points_of(records[records["count"] > 0], tracker.map.cell_size)
            self._coarse = LocalMap(COARSE_CELL)
            self._coarse.insert(
                points[np.abs(points - state.values[POSITION]).max(1) < COARSE_RANGE], state.values[POSITION]
            )
        wide = seen.prediction._replace(state=state.loosened(np.repeat([0.2, 2.0], 3)))
        rough = self._field_registration.update(wide, seen.picked, self._coarse).state
        change = np.zeros(12)
        change[ATTITUDE] = vector_from_rotation(rough.rotation @ state.rotation.T)
        change[POSITION] = rough.values[POSITION] - state.values[POSITION]
        return change


def _is_adrift(seen: Observation) -> bool:
    """Whether the prediction may be beyond the reach of the map's own field."""
    return math.sqrt(seen.prediction.state.covariance[POSITION, POSITION].trace()) > 0.3
