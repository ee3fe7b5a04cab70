"""The map as users see it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.estimator.estimate import Step
from dlio_py.field.cells import coordinates_of, points_of
from dlio_py.field.local_map import LocalMap
from dlio_py.field.masks import DistanceField

TRUNCATION = 2.0  # m


class Distances(NamedTuple):
    distance: np.ndarray  # (N,) m to the nearest surface, at most 2
    gradient: np.ndarray  # (N, 3), pointing away from it
    observed: np.ndarray  # (N,) bool


class Map:
    def __init__(self, local: LocalMap) -> None:
        self._local = local

    @property
    def cell_size(self) -> float:
        return self._local.cell_size

    def points(self, center: np.ndarray | None = None, radius: float | None = None) -> np.ndarray:
        records = self._local.surface.records
        points = points_of(records[records["count"] > 0], self.cell_size)
        return points if center is None or radius is None else points[np.linalg.norm(points - center, axis=1) <= radius]

    def distance(self, points: np.ndarray) -> Distances:
        records = self._local.surface.records
        cells = coordinates_of(records[records["count"] > 0])
        low, high = (points.min(0) - TRUNCATION) / self.cell_size - 2, (points.max(0) + TRUNCATION) / self.cell_size + 2
        field = DistanceField(self.cell_size, 32, round(TRUNCATION / self.cell_size))
        field.stamp(cells[((cells >= low) & (cells <= high)).all(1)])
        distance, gradient = field.query(points)
        return Distances(distance, gradient, distance < TRUNCATION)

    def _update(self, step: Step, local: LocalMap) -> None:
        self._local = local
