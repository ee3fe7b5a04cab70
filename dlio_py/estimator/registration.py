"""The iterated filter update: a deskewed cloud against the map."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.estimator import matching
from dlio_py.estimator.filter import ATTITUDE, POSE, POSITION, RATE, VELOCITY, Prediction, State
from dlio_py.estimator.matching import LEVER, RESIDUAL, ROOT_WEIGHT, ROW_SIZE, Doubt, Placement, Tally
from dlio_py.field.local_map import LocalMap
from dlio_py.field.planes import neighbour_buffer
from dlio_py.geometry import rotation_from_vector, skew

ITERATIONS = 8
CONVERGED = 0.002  # m that the last step moved the points
REASSOCIATE = 0.03  # m that the points may move before their cells are looked up again
SHARED_ERRORS = 4.0  # points share the map's errors, so they know this many times less than their number says
OVERGROWN = 0.4  # above this share of rough cells they are vegetation, not just the edges between planes
FEW_VOTES = 5.0  # points; so few decide nothing
FIELD_BIAS = 30.0  # the field's residual errs by a share of a cell, in step across points: that is no surprise
WEAK = 0.03  # the mean squared cosine, between a motion and the normals, below which a direction is weak

_EYE = np.eye(12)


class Fit(NamedTuple):
    state: State
    placement: Placement
    weak: np.ndarray  # (K, 6): turns about the IMU and shifts, along odom's axes, that the cloud hardly constrains
    near: int  # points that had a surface to be compared with
    agreement: float  # how well they lie on it, summed
    surprise: np.ndarray  # the squared correction over its expected size: of the attitude, and of the position
    reach: float  # m: the points' RMS range
    accord: np.ndarray  # like `quality`, among the points that bear on the worst turn, and on the worst shift

    @property
    def weakest_shift(self) -> np.ndarray | None:
        """The unit axis of the weakest direction, if there is one and it is mostly a shift."""
        if not len(self.weak):
            return None
        shift = math.hypot(*self.weak[0, POSITION])
        return self.weak[0, POSITION] / shift if shift > self.reach * math.hypot(*self.weak[0, ATTITUDE]) else None

    @property
    def quality(self) -> float:
        return self.agreement / max(self.near, 1)


def placement_of(state: State, change: np.ndarray = np.zeros(12)) -> Placement:  # noqa: B008 (never written to)
    """The placement after a change to the sweep's turn, shift and their rates."""
    x, y, z = (state.values[POSITION] + change[POSITION]).tolist()
    rotation = rotation_from_vector(change[ATTITUDE]) @ state.rotation
    return Placement(rotation, (x, y, z), tuple(change[RATE].tolist()), tuple(change[VELOCITY].tolist()))


def placed(cloud: np.ndarray, placement: Placement) -> np.ndarray:
    points = np.empty((len(cloud), 3))
    matching.place(cloud, placement, points)
    return points


class Registration:
    """Holds the buffers that one scan after another is registered in."""

    def __init__(self, field_only: bool = False) -> None:
        self._field_only = field_only
        self._rows = np.empty((ROW_SIZE, 0))
        self._votes = np.zeros((2, 6))
        self._neighbours = neighbour_buffer()

    def update(
        self,
        prediction: Prediction,
        cloud: np.ndarray,
        local_map: LocalMap,
        start: np.ndarray | None = None,
        plain: int = 0,
    ) -> Fit:
        """Gauss-Newton steps on the sweep's twelve unknowns, each against the same prior.

        If the cloud's landmarks are known, they follow its first `plain` points.
        """
        state, jacobian = prediction.state, prediction.sweep_jacobian
        gain = state.covariance @ jacobian.T
        prior = jacobian @ gain
        if self._rows.shape[1] < 3 * len(cloud):
            self._rows = np.empty((ROW_SIZE, 4 * len(cloud) | 8))
        doubt = Doubt(prior[ATTITUDE, ATTITUDE].trace() / 3, prior[POSITION, POSITION].copy())
        change, found, moved = np.zeros(12) if start is None else start, np.zeros(len(cloud), np.int64), math.inf
        for _ in range(ITERATIONS):
            tally = self._residuals(
                cloud, placement_of(state, change), local_map, doubt, found, plain, moved > REASSOCIATE
            )
            if moved > REASSOCIATE:
                overgrown = tally.rough > OVERGROWN * tally.near
                weak, duals, reach = _weak_directions(self._products(tally, ROOT_WEIGHT + 1, True, overgrown))
                moved = 0.0
            if len(weak):
                matching.shield(self._rows, tally.rows, tally.plain_rows, weak, duals, overgrown)
            products = self._products(tally, RESIDUAL + 1, False, True) / SHARED_ERRORS
            information = products[:12, :12]
            inverse = np.linalg.inv(_EYE + information @ prior)
            pull = inverse @ (information @ change - products[RESIDUAL, :12])
            step, change = prior @ pull - change, prior @ pull
            size = math.hypot(*step[POSITION]) + reach * math.hypot(*step[ATTITUDE])
            moved += size
            wide = math.sqrt(doubt.turn_variance) * reach > 0.02
            if size < CONVERGED and not wide:
                break
            doubt = Doubt(doubt.turn_variance / 6, doubt.shift_covariance / 6)
        learnt = gain @ inverse @ information @ gain.T
        learnt = (learnt + learnt.T) / 2
        error = gain @ pull
        surprise = (error[POSE] ** 2).reshape(2, 3).sum(1) / (learnt.diagonal()[POSE].reshape(2, 3).sum(1) + 1e-18)
        accord = ((self._votes[1] + FEW_VOTES) / (self._votes[0] + FEW_VOTES)).reshape(2, 3).min(1)
        if self._field_only:
            surprise /= FIELD_BIAS
        posterior = state.corrected(error, (state.covariance + state.covariance.T) / 2 - learnt)
        return Fit(posterior, placement_of(state, change), weak, tally.near, tally.agreement, surprise, reach, accord)

    def _residuals(
        self,
        cloud: np.ndarray,
        placement: Placement,
        local_map: LocalMap,
        doubt: Doubt,
        found: np.ndarray,
        plain: int,
        search: bool,
    ) -> Tally:
        points, sensor = placed(cloud, placement), placement.position
        if self._field_only:
            return matching.field_rows(local_map.field.masks, cloud, points, sensor, self._rows)
        cells, self._votes = local_map.surface.cells, np.zeros((2, 6))
        if search:
            matching.associate(cells, local_map.field.masks, points, sensor, self._neighbours, found)
        return matching.surface_rows(
            cells, local_map.field.masks, cloud, points, found, plain, sensor, doubt, self._rows, self._votes
        )

    def _products(self, tally: Tally, size: int, by_shape: bool, with_rough: bool) -> np.ndarray:
        products = np.empty((size, size))
        matching.accumulate(self._rows, tally.rows, by_shape, float(with_rough), products)
        return products


def _weak_directions(products: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The motions that move the points along the surfaces rather than off them, their duals, and the points' RMS range.

    The information is compared with how far each motion moves the points at all, so turns and shifts share one scale.
    """
    lever = slice(LEVER, LEVER + 3)
    weight, spread = products[ROOT_WEIGHT, ROOT_WEIGHT] + 1e-9, products[lever, lever]
    moves = 1e-6 * weight * _EYE[POSE, POSE]
    moves[ATTITUDE, ATTITUDE] += spread.trace() * _EYE[:3, :3] - spread
    moves[POSITION, POSITION] += weight * _EYE[:3, :3]
    moves[ATTITUDE, POSITION] = skew(products[ROOT_WEIGHT, lever])
    moves[POSITION, ATTITUDE] = moves[ATTITUDE, POSITION].T
    whiten = np.linalg.inv(np.linalg.cholesky(moves))
    shares, vectors = np.linalg.eigh(whiten @ products[POSE, POSE] @ whiten.T)
    weak = vectors.T[shares < WEAK] @ whiten
    return weak, weak @ moves, max(math.sqrt(spread.trace() / weight), 0.1)
