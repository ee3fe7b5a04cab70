"""What happens to the map behind each step: carving, observed space, the route, and the move of far parts to disk."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import MapConfig
from dlio_py.field.association import choose_faces, find_cells
from dlio_py.field.cloud import Cloud
from dlio_py.field.planes import neighbour_buffer
from dlio_py.mapping.carving import Carver
from dlio_py.mapping.disk_cache import DiskCache
from dlio_py.mapping.live import LiveMap
from dlio_py.mapping.planning import PlanningField
from dlio_py.mapping.range_image import range_image_of
from dlio_py.mapping.renewal import Renewal
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE, TiledMap
from dlio_py.odometry.estimate import Health, MapChange, Step
from dlio_py.odometry.local_map import LocalMap
from dlio_py.odometry.tuning import WINDOW_STEP

# A look carves with one sweep, and marks the space that it saw as observed.
LOOK_NS = 950_000_000  # between two looks: every tenth sweep at 10 Hz, despite jitter
CALM_LOOK_NS = 1_950_000_000  # likewise, while neither of these two is exceeded:
CALM_TRAVEL = 8.0  # m since the last look; from so near, the sensor sees much the same
CALM_REMOVED = 350  # cells that it removed: the traces of two or three walkers
REMOVED_AT_ONCE = 500  # cells in one stage, since the fields around each may need repair
LOOK_POINTS = 20_000  # of such a sweep: enough to fill its range image
OTHER_SIDE = 0.5  # the cosine between a cell's mean view and a new one, below which that may show its other face


@dataclass(frozen=True)
class Keyframe:
    """A placed sweep, from which a map can be made again."""

    cloud: Cloud  # in the map's frame
    pose: np.ndarray  # T_map_base
    index: int
    stamp_ns: int


class Mapper:
    """Carves, renews and stores the map behind each step. Without `keep`, what leaves the window is dropped."""

    def __init__(
        self,
        config: MapConfig,
        local: LocalMap,
        log: LogOnce,
        keep: bool = True,
        base: TiledMap | None = None,
        bounded: bool = False,
    ) -> None:
        self._config, self._local, self._keep = config, local, keep
        self.tiled_map = LiveMap(local.surfaces.surface, DiskCache(log, base))
        self._renewal = Renewal(self.tiled_map, config.carve, bounded)
        self.planning = PlanningField(self.tiled_map)
        self._carver = Carver(local.surfaces.surface)
        self._looked: tuple[int, list[float]] | None = None  # when, and from where
        self._stages: Iterator[bool] = iter(())  # what remains of that look
        self._removed = 0  # cells, by it
        self._has_renewed = True  # since it began
        self._skipped = 0  # steps in a row that did no upkeep
        self._unseen: Step | None = None  # the latest step, if it was tracked and has not carved yet
        self._unlooked: Keyframe | None = None  # likewise, of those that were given to `add`
        self._center = [0.0, 0.0, 0.0]  # of the window of observed space

    @classmethod
    def for_keyframes(
        cls, config: MapConfig, log: LogOnce, base: TiledMap | None = None, bounded: bool = False
    ) -> Mapper:
        """One that is fed by `add`. The keyframes renew and extend `base`."""
        local = LocalMap(replace(config, truncation_cells=1))  # nothing is registered against it
        return cls(config, local, log, base=base, bounded=bounded)

    @classmethod
    def replay(
        cls, config: MapConfig, keyframes: Iterable[Keyframe], log: LogOnce, base: TiledMap | None = None
    ) -> Mapper:
        """A map of all these keyframes."""
        mapper = cls.for_keyframes(config, log, base)
        for keyframe in keyframes:
            mapper.add(keyframe)
        mapper._look_with_keyframe()
        return mapper

    def add(self, keyframe: Keyframe) -> None:
        """A sweep whose pose is known. They come in order of time."""
        self._fit_planes(keyframe.cloud)
        self._note(self._local.insert(keyframe.cloud, keyframe.index), keyframe.pose, keyframe.index, keyframe.stamp_ns)
        self._renew()
        self.tiled_map.disk_cache.write_all()
        self._unlooked = keyframe
        if self._looked is None or keyframe.stamp_ns - self._looked[0] >= LOOK_NS:
            self._look_with_keyframe()

    def _fit_planes(self, cloud: Cloud) -> None:
        """Of the cells that are now seen from another side: only a plane keeps a thin wall's two faces apart.

        While tracking, registration has fitted them.
        """
        surfaces, found = self._local.surfaces, np.empty(len(cloud.records), np.int64)
        find_cells(surfaces.surface.cells, surfaces.field.masks, cloud.records, np.inf, found)
        before = np.array([surfaces.surface.records[f"view_{axis}"][found] for axis in "xyz"])
        now = (cloud.origins[cloud.lidar] - cloud.points).T
        turned = np.flatnonzero((before * now).sum(0) < OTHER_SIDE * np.sqrt((before**2).sum(0) * (now**2).sum(0)))
        choose_faces(surfaces.surface.cells, cloud.take(turned), neighbour_buffer(), found[turned], 1)

    def _look_with_keyframe(self) -> None:
        if (keyframe := self._unlooked) is not None:
            self._looked, self._unlooked = (keyframe.stamp_ns, keyframe.pose[:3, 3].tolist()), None
            list(self._look(keyframe.cloud, keyframe.index, keyframe.stamp_ns))

    def follow(self, step: Step) -> None:
        """Call before the odometry takes its next step. It does one piece of the upkeep, so that no scan is slow."""
        change, estimate = step.change, step.estimate
        if change.is_new_map:
            self.tiled_map.surface = self._local.surfaces.surface
            self._carver = Carver(self._local.surfaces.surface)
            self._looked, self._stages = None, iter(())
            self.planning.clear()
            self.tiled_map.recorder.cut()
        if not len(change.forgotten):
            self.tiled_map.disk_cache.write_some()
        self._note(change, estimate.pose, step.index, estimate.stamp_ns)
        self._unseen = None if estimate.health is Health.LOST else step
        if self._looked is None:  # a planner may ask at once
            self.finish()
            return
        # A keyframe has had its share of work, and a slow scan more, unless every scan is like that.
        shares = change.is_keyframe + 2 * (step.was_slow or len(change.forgotten) > 0)
        self._skipped = self._skipped + 1 if self._skipped < shares else 0
        if self._skipped:
            return
        since_ns = estimate.stamp_ns - self._looked[0]
        if since_ns < CALM_LOOK_NS and next(self._stages, False):
            return
        if self._unseen is not None and since_ns >= LOOK_NS:
            travel = math.dist(estimate.pose[:3, 3].tolist(), self._looked[1])
            if since_ns >= CALM_LOOK_NS or self._removed > CALM_REMOVED or travel > CALM_TRAVEL:
                self._begin_look(step)
        if not next(self._stages, False):
            self._renew()

    def finish(self) -> None:
        """Looks with the latest sweep, so that a map ends without the traces of its last moments."""
        if self._unseen is not None:
            self._begin_look(self._unseen)
        list(self._stages)

    def close(self) -> TiledMap:
        """Ends the visit of every place, so that what it renews is there only once. No step may follow."""
        list(self._stages)
        forgotten = self._local.start_anew().forgotten
        self.tiled_map.surface = self._local.surfaces.surface
        self._put_away(SURFACE, forgotten)
        self._renewal.advance(everything=True)
        self.tiled_map.disk_cache.write_all()
        return self.tiled_map.snapshot()

    def _note(self, change: MapChange, pose: np.ndarray, index: int, stamp_ns: int) -> None:
        self._put_away(SURFACE, change.forgotten)
        self.planning.note(change.fresh)
        if change.is_keyframe and self._keep:
            self.tiled_map.recorder.add(stamp_ns, index, pose)
        if self._config.carve and len(change.fresh):
            self._carver.note(change.fresh, change.fresh_indices)

    def _renew(self) -> None:
        self._has_renewed = True
        for removed in self._renewal.advance():
            self.planning.note_removed(removed)

    def _begin_look(self, step: Step) -> None:
        list(self._stages)
        if not self._has_renewed:  # the scans come so slowly that none was left for it
            self._renew()
        self._has_renewed = False
        stamp_ns = step.estimate.stamp_ns
        weight = 2 if self._looked is not None and stamp_ns - self._looked[0] >= CALM_LOOK_NS else 1
        self._looked, self._unseen = (stamp_ns, step.estimate.pose[:3, 3].tolist()), None
        self._stages = self._look(step.resample(LOOK_POINTS), step.index, stamp_ns, weight)

    def _look(self, cloud: Cloud, index: int, stamp_ns: int, weight: int = 1) -> Iterator[bool]:
        """Yields True after each of its stages."""
        sensor = cloud.origins[0]
        image = range_image_of(cloud.records, sensor)
        if self._config.carve:
            self._carver.count_hits(cloud, image.sensor, weight)
        yield True
        if self._config.carve:
            seen_through = yield from self._carver.seen_through(image, index, stamp_ns, weight)
            self._removed = len(seen_through)
            yield True
            for start in range(0, len(seen_through), REMOVED_AT_ONCE):
                marked = self._carver.still_marked(seen_through[start : start + REMOVED_AT_ONCE])
                self.planning.note_removed(self._local.remove(marked))
                self.tiled_map.changed(SURFACE)
                yield True
        if math.dist(sensor, self._center) > 2 * WINDOW_STEP * self._config.window_radius:
            self._center = sensor.tolist()
            self._put_away(OBSERVED, self.tiled_map.observed.keep_near(sensor, self._config.window_radius))
        self.tiled_map.observed.add(image)
        self.tiled_map.changed(OBSERVED)
        self._renewal.note_look(sensor, stamp_ns)
        yield True

    def _put_away(self, layer: int, rows: np.ndarray) -> None:
        self.tiled_map.changed(layer)
        if not len(rows):
            return
        if not self._keep:
            self.planning.clear()
        elif layer == OBSERVED:
            self._renewal.put_observed_away(rows)
        else:
            for removed in self._renewal.put_away(rows):
                self.planning.note_removed(removed)
