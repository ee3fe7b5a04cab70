"""The part of a map that is in memory, and how a view is fitted to it and judged."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import apply, rigid
from dlio_py.field.association import choose_faces, find_cells
from dlio_py.field.cells import FLAT, coordinates_of, points_of
from dlio_py.field.cloud import Cloud
from dlio_py.field.planes import neighbour_buffer
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.odometry.registration.registration import Prior, Registration

SIGHT = 50.0  # m; farther points are not compared with the map
SLACK = 12.0  # m that the robot may move from a window's centre
RADIUS = SIGHT + SLACK
PULL = 0.75  # m from which a surface attracts points
ON_PLANE = 0.08  # m
HEAD_ON = 0.3  # the cosine below which a ray only grazes a wall
CLEARANCE = 1.0  # m by which a ray must overshoot a mapped surface to have passed through it


class Alignment(NamedTuple):
    T_map_odom: np.ndarray
    covariance: np.ndarray  # 6x6 of a turn about the sensor and a shift, along the map's axes


class _Nearest(NamedTuple):
    """The points that have a surface within reach, and how they lie to it."""

    indices: np.ndarray
    is_flat: np.ndarray
    normals: np.ndarray
    off_plane: np.ndarray
    off_mean: np.ndarray


class Window:
    def __init__(self, cell_size: float, center: np.ndarray, visit: range | None = None) -> None:
        self.center, self.visit = center, visit
        self._map = SurfaceMap(cell_size, truncation=min(max(math.ceil(PULL / cell_size), 3), 8))
        self._registration, self._neighbours = Registration(), neighbour_buffer()

    def __len__(self) -> int:
        return len(self._map.surface)

    def adopt(self, records: np.ndarray) -> None:
        self._map.adopt(records)

    def points(self) -> np.ndarray:
        return points_of(self._map.surface.records[1:], self._map.cell_size)

    def align(self, prior: Alignment, points: np.ndarray, sensor: np.ndarray) -> Alignment:
        """Register points, in odom, as one rigid cloud."""
        cloud = Cloud.of(points - sensor, (0.0, 0.0, 0.0))
        rotation, position = prior.T_map_odom[:3, :3].copy(), apply(prior.T_map_odom, sensor)
        result = self._registration.register(
            cloud, Prior(rotation, position, np.pad(prior.covariance, (0, 6))), self._map
        )
        pose, covariance = rigid(result.pose.rotation, result.pose.position), result.covariance[:6, :6]
        return Alignment(pose @ rigid(np.eye(3), -sensor), (covariance + covariance.T) / 2)

    def explains(self, T_map_odom: np.ndarray, points: np.ndarray, sensor: np.ndarray) -> np.ndarray:
        """Which points, in odom, lie on a mapped surface that faces the sensor."""
        near = self._nearest(apply(T_map_odom, points), apply(T_map_odom, sensor))
        is_on = np.where(near.is_flat, near.off_plane < ON_PLANE, near.off_mean < max(self._map.cell_size, 0.2))
        return np.bincount(near.indices[is_on], minlength=len(points)) > 0

    def blocks(
        self, T_map_odom: np.ndarray, points: np.ndarray, sensor: np.ndarray, clearance: float = CLEARANCE
    ) -> np.ndarray:
        """Which points, in odom, were seen straight through a mapped wall. Beyond the map's edge, none are."""
        origin, size = apply(T_map_odom, sensor), self._map.cell_size
        rays = apply(T_map_odom, points) - origin
        ranges = np.linalg.norm(rays, axis=1)
        stride = max(size, 0.25)
        ray, step = np.nonzero(np.arange(int(SIGHT / stride)) * stride < ranges[:, None] - clearance)
        directions = (rays / np.maximum(ranges, CLEARANCE)[:, None])[ray]
        near = self._nearest(origin + directions * (step * stride)[:, None], origin)
        is_head_on = np.abs((near.normals * directions[near.indices]).sum(1)) > HEAD_ON
        crosses = near.is_flat & is_head_on & (near.off_plane < stride / 2) & (near.off_mean < 0.8 * stride)
        return np.bincount(ray[near.indices[crosses]], minlength=len(points)) > 0

    def _nearest(self, points: np.ndarray, sensor: np.ndarray) -> _Nearest:
        surface, size, found = self._map.surface, self._map.cell_size, np.empty(len(points), np.int64)
        cloud = Cloud.of(points, sensor)
        find_cells(surface.cells, self._map.field.masks, cloud.records, np.inf, found)
        choose_faces(surface.cells, cloud, self._neighbours, found, 1)
        indices = np.flatnonzero(found)
        cells, points = surface.records.take(found[indices]), points[indices]
        normals = np.stack([cells["nx"], cells["ny"], cells["nz"]], -1)
        off_plane = (normals * (points - (coordinates_of(cells) + 0.5) * size)).sum(1) - cells["offset"]
        off_mean = np.linalg.norm(points - points_of(cells, size), axis=1)
        return _Nearest(indices, cells["shape"] == FLAT, normals, np.abs(off_plane), off_mean)
