"""The local map: when it takes a sweep, what it forgets as the robot moves on."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.common.geometry import angle_between, apply
from dlio_py.config.schema import MapConfig, ScanConfig
from dlio_py.field.cells import CELL, coordinates_of, transformed
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.odometry import tuning
from dlio_py.odometry.estimate import MapChange
from dlio_py.odometry.filter.state import POSITION, Mode, State

NO_CHANGE = MapChange(False, np.empty((0, 3), np.int64), np.empty(0, CELL), False)


class LocalMap:
    """Owns the map around the robot: cells enter and leave through it alone.

    Users get `surfaces`, and sweeps are registered against `tracked`. They differ only if the cells are very fine.
    """

    def __init__(
        self, config: MapConfig, is_tracked_by_planes: bool = False, noise: float = ScanConfig.range_noise
    ) -> None:
        self._config, self._noise = config, noise
        self._is_too_fine = config.cell_size < tuning.FINEST_TRACKED and is_tracked_by_planes
        self._begin()
        self._born_ns = 0
        self._keyframe: State | None = None
        self._center = np.zeros(3)

    def is_keyframe_due(self, state: State, is_weak: bool) -> bool:
        last, config = self._keyframe, self._config
        if last is None:
            return True
        if is_weak and math.dist(state.position, last.position) > tuning.WEAK_SPACING:
            return True
        age_ns, turn = state.stamp_ns - last.stamp_ns, math.degrees(angle_between(state.rotation, last.rotation))
        if age_ns < tuning.KEYFRAME_SPACING_NS and state.mode is Mode.INERTIAL:
            return (
                turn > max(tuning.NEW_VIEW, config.keyframe_angle)
                or state.stamp_ns - self._born_ns < tuning.YOUNG_MAP_NS
            )
        has_moved = math.dist(state.values[POSITION], last.values[POSITION]) >= config.keyframe_distance
        return has_moved or turn >= config.keyframe_angle or age_ns > tuning.STANDING_KEYFRAME_NS

    def add_keyframe(self, cloud: Cloud, state: State, tag: int) -> MapChange:
        if self._keyframe is None:
            self._born_ns, self._center = state.stamp_ns, state.values[POSITION]
        last, self._keyframe, change = self._keyframe or state, state, self.insert(cloud, tag)
        novelty = len(change.fresh) / max(len(cloud.records), 1)
        return change._replace(new_ground=math.dist(state.position, last.position) * novelty**tuning.NOVELTY_POWER)

    def insert(self, cloud: Cloud, tag: int) -> MapChange:
        """Add points, and move the window to their LiDAR if it is due."""
        position, radius, forgotten = cloud.origins[0], self._config.window_radius, NO_CHANGE.forgotten
        if math.dist(position, self._center) > tuning.WINDOW_STEP * radius:
            self._center, forgotten = position, self.surfaces.keep_near(position, radius)
            if self._is_too_fine:
                self.tracked.keep_near(position, radius)
        if self._is_too_fine:
            self.tracked.insert(cloud, tag)
        fresh = self.surfaces.insert(cloud, tag)
        return MapChange(True, fresh, forgotten, False, fresh_indices=self.surfaces.surface.fresh_indices)

    def remove(self, indices: np.ndarray) -> np.ndarray:
        """Remove records that were seen through. Returns the cells that are surface no more."""
        return self.surfaces.remove(indices)

    def move(self, T_new_old: np.ndarray) -> MapChange:
        """Put all cells into another odom frame."""
        stores = [self.surfaces, self.tracked] if self._is_too_fine else [self.surfaces]
        moved = [transformed(s.surface.records, T_new_old, s.cell_size) for s in stores]
        self._keyframe = None
        self._begin()
        for store, old, records in zip((self.surfaces, self.tracked), stores, moved, strict=False):
            store.adopt(records)
            store.viewpoints.extend((tag, apply(T_new_old, np.array(place)).tolist()) for tag, place in old.viewpoints)
        fresh = coordinates_of(self.surfaces.surface.records[1:])
        indices = np.arange(1, len(fresh) + 1, dtype=np.int32)
        return NO_CHANGE._replace(fresh=fresh, fresh_indices=indices, is_new_map=True, T_new_old=T_new_old)

    def start_anew(self) -> MapChange:
        records = self.surfaces.surface.records
        self._keyframe = None
        self._begin()
        return NO_CHANGE._replace(forgotten=records[records["count"] > 0], is_new_map=True)

    def _begin(self) -> None:
        self.surfaces = SurfaceMap(
            self._config.cell_size, self._config.mask_bits, self._config.truncation_cells, noise=self._noise
        )
        self.tracked = SurfaceMap(MapConfig.cell_size, noise=self._noise) if self._is_too_fine else self.surfaces
