"""The local map: when it takes a sweep, what it forgets as the robot moves on."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.common.geometry import angle_between
from dlio_py.config.schema import MapConfig, ScanConfig
from dlio_py.field.cells import CELL
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.odometry import tuning
from dlio_py.odometry.estimate import MapChange
from dlio_py.odometry.filter.state import State

NO_CHANGE = MapChange(False, np.empty((0, 3), np.int64), np.empty(0, CELL), False)


class LocalMap:
    """The map around the robot: cells enter and leave through it alone.

    Users get `surfaces`, and sweeps are registered against `tracked`. They differ only if the cells are very fine.
    """

    def __init__(
        self, config: MapConfig, is_tracked_by_planes: bool = False, noise: float = ScanConfig.range_noise
    ) -> None:
        self._config, self._noise, self._is_tracked_by_planes = config, noise, is_tracked_by_planes
        self._is_too_fine = config.cell_size < tuning.FINEST_TRACKED and is_tracked_by_planes
        self._born_ns, self._center = 0, [0.0, 0.0, 0.0]
        self._keyframe: State | None = None
        self._begin()

    def is_keyframe_due(self, state: State, is_weak: bool, looseness: float) -> bool:
        """A sure prediction bridges a few scans, and then a few dense keyframes beat many thin ones."""
        if (last := self._keyframe) is None:
            return True
        config, metres = self._config, math.dist(state.position.tolist(), last.position.tolist())
        if is_weak and metres > tuning.BASELINE / 2:  # landmarks are rare, and each must be seen twice
            return True
        seconds, turn = (state.stamp_ns - last.stamp_ns) * 1e-9, angle_between(state.rotation, last.rotation)
        if seconds < tuning.KEYFRAME_SECONDS * (1 - looseness):
            is_young = (state.stamp_ns - self._born_ns) * 1e-9 < tuning.KEYFRAME_SECONDS
            return is_young or turn > max(tuning.NEW_VIEW, math.radians(config.keyframe_angle))
        has_moved = metres >= config.keyframe_distance or math.degrees(turn) >= config.keyframe_angle
        return has_moved or seconds > tuning.HORIZON

    def add_keyframe(self, cloud: Cloud, state: State, tag: int) -> tuple[MapChange, float]:
        """Also returns the metres since the last keyframe."""
        if self._keyframe is None:
            self._born_ns, self._center = state.stamp_ns, state.position.tolist()
        last, self._keyframe, change = self._keyframe or state, state, self.insert(cloud, tag)
        novelty = len(change.fresh) / max(len(cloud.records), 1)
        self.turnover = min(tuning.TURNOVER * novelty, tuning.MOST_TURNOVER)
        return change, math.dist(state.position, last.position)

    def insert(self, cloud: Cloud, tag: int) -> MapChange:
        """Add points, and move the window to their LiDAR if that is overdue."""
        forgotten = self.move_window(cloud.origins[0], tuning.OVERDUE_STEPS).forgotten
        if self._is_too_fine:
            self.tracked.insert(cloud, tag)
        fresh = self.surfaces.insert(cloud, tag)
        return MapChange(True, fresh, forgotten, False, self.surfaces.surface.fresh_indices)

    def move_window(self, position: np.ndarray, steps: float = 1.0) -> MapChange:
        """If it lags by so many steps. Scans that are no keyframes have more time for that."""
        radius = self._config.window_radius
        if math.dist(position.tolist(), self._center) <= steps * tuning.WINDOW_STEP * radius:
            return NO_CHANGE
        self._center = position.tolist()
        if self._is_too_fine:
            self.tracked.keep_near(position, radius)
        return NO_CHANGE._replace(forgotten=self.surfaces.keep_near(position, radius))

    def remove(self, indices: np.ndarray) -> np.ndarray:
        """Remove records that were seen through. Returns the cells that are surface no more."""
        # Beside planes, stale masks only leave a point unmatched or hide a pole. Repairing them gains no accuracy.
        return (self.surfaces.surface if self._is_tracked_by_planes else self.surfaces).remove(indices)

    def start_anew(self) -> MapChange:
        records = self.surfaces.surface.records
        self._begin()
        return NO_CHANGE._replace(forgotten=records[records["count"] > 0], is_new_map=True)

    def _begin(self) -> None:
        config = self._config
        self.surfaces = SurfaceMap(config.cell_size, config.mask_bits, config.truncation_cells, noise=self._noise)
        self.tracked = SurfaceMap(MapConfig.cell_size, noise=self._noise) if self._is_too_fine else self.surfaces
        self.turnover = 0.0  # the share of the map in view that the last keyframe renewed
        self._keyframe = None
