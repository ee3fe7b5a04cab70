"""The part of a map that is in memory, and how a view is fitted to it and judged."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.estimator import matching
from dlio_py.estimator.filter import POSE, POSITION, SIZE, Motion, Prediction, State
from dlio_py.estimator.registration import Registration
from dlio_py.field.cells import FLAT, coordinates_of, points_of
from dlio_py.field.local_map import LocalMap
from dlio_py.field.planes import neighbour_buffer
from dlio_py.geometry import apply, invert, rigid
from dlio_py.mapping.localization.views import View, is_upright

SIGHT = 50.0  # m; farther points are not compared with the map
SLACK = 12.0  # m that the robot may move from a window's centre
RADIUS = SIGHT + SLACK
PULL = 0.75  # m from which a surface attracts points
ON_PLANE = 0.08  # m
BEARING = math.radians(3.0)  # the side of a bin of the range image
CLEARANCE = 1.0  # m by which a ray must overshoot a mapped surface to have passed through it

_STILL = Motion(np.empty(0), np.empty(0), 0.0)
_SWEEP_JACOBIAN = np.eye(12, SIZE)


class Alignment(NamedTuple):
    T_map_odom: np.ndarray
    covariance: np.ndarray  # 6x6 of a turn about the sensor and a shift, along the map's axes


class Window:
    def __init__(self, records: np.ndarray, cell_size: float, center: np.ndarray, visit: range | None = None) -> None:
        self.center, self.visit = center, visit
        self.points = points_of(records, cell_size)
        self._map = LocalMap(cell_size, truncation=min(max(math.ceil(PULL / cell_size), 3), 8))
        self._map.adopt(records)
        self._registration, self._neighbours = Registration(), neighbour_buffer()
        self._marks: np.ndarray | None = None

    def align(self, prior: Alignment, points: np.ndarray, sensor: np.ndarray) -> Alignment:
        """Register points, in odom, as one rigid cloud."""
        values, covariance = np.zeros(SIZE), np.zeros((SIZE, SIZE))
        values[POSITION], covariance[POSE, POSE] = apply(prior.T_map_odom, sensor), prior.covariance
        cloud = np.zeros((len(points), 4), np.float32)
        cloud[:, :3] = points - sensor
        prediction = Prediction(State(0, prior.T_map_odom[:3, :3].copy(), values, covariance), _STILL, _SWEEP_JACOBIAN)
        state = self._registration.update(prediction, cloud, self._map).state
        return Alignment(state.pose @ rigid(np.eye(3), -sensor), state.covariance[POSE, POSE])

    def explains(self, T_map_odom: np.ndarray, points: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        """Which points, in odom, lie on a mapped surface that faces the sensor."""
        placed, found = apply(T_map_odom, points), np.empty(len(points), np.int64)
        surface, size = self._map.surface, self._map.cell_size
        origin = tuple(apply(T_map_odom, sensor).tolist())
        matching.associate(surface.cells, self._map.field.masks, placed, origin, self._neighbours, found)
        near = found != 0
        cells, placed = surface.records[found[near]], placed[near]
        local = placed - (coordinates_of(cells) + 0.5) * size
        off_plane = cells["nx"] * local[:, 0] + cells["ny"] * local[:, 1] + cells["nz"] * local[:, 2] - cells["offset"]
        off_mean = np.linalg.norm(placed - points_of(cells, size), axis=1)
        near[near] = np.where(cells["shape"] == FLAT, np.abs(off_plane) < ON_PLANE, off_mean < max(size, 0.2))
        return near

    def contradiction(self, T_map_odom: np.ndarray, view: View) -> float:
        """Of the mapped upright surfaces that the view reaches, the share that it sees straight through.

        Beyond the map's edge little of a view is explained either, but nothing is contradicted.
        """
        if self._marks is None:
            self._marks = self.points[is_upright(self.points)]
        seen_bins, seen_ranges = _bearings(view.points - view.sensor)
        bins, ranges = _bearings(apply(invert(T_map_odom), self._marks) - view.sensor)
        seen, mapped = _nearest_per_bin(seen_bins, seen_ranges), _nearest_per_bin(bins, ranges)
        both = np.isfinite(seen) & np.isfinite(mapped)
        overshoot = seen[both] - mapped[both]
        return float((overshoot > CLEARANCE).sum() / ((overshoot > -CLEARANCE).sum() + 20))


_BINS = math.ceil(2 * math.pi / BEARING) + 1


def _bearings(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = offsets.T
    level = np.hypot(x, y)
    azimuth, elevation = (
        ((angle + math.pi) / BEARING).astype(int) for angle in (np.arctan2(y, x), np.arctan2(z, level))
    )
    return azimuth * _BINS + elevation, np.hypot(level, z)


def _nearest_per_bin(bins: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    image = np.full(_BINS**2, np.inf)
    np.minimum.at(image, bins, ranges)
    return image
