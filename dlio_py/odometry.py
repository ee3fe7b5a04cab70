"""The per-scan story: predict, deskew, register, judge, map."""

from __future__ import annotations

import functools
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dlio_py.config.schema import Config
from dlio_py.estimator import startup
from dlio_py.estimator.estimate import MapChange, Step
from dlio_py.estimator.filter import GRAVITY, RATE, TIME_OFFSET, VELOCITY, State
from dlio_py.estimator.imu_check import ImuCheck, with_new_gravity
from dlio_py.estimator.imu_history import ImuHistory
from dlio_py.estimator.map_keeper import NO_CHANGE, MapKeeper
from dlio_py.estimator.plumb import PlumbLine
from dlio_py.estimator.recovery import FEWEST_POINTS, Recovery
from dlio_py.estimator.registration import Fit, placed, placement_of
from dlio_py.estimator.reporting import estimate_of, inertial_of
from dlio_py.estimator.timing_check import TimingCheck
from dlio_py.estimator.tracker import Observation, Tracker, limits_of, sample_sweep
from dlio_py.field.local_map import LocalMap
from dlio_py.geometry import invert
from dlio_py.notices import Notices
from dlio_py.sensors.measurements import ImuSample, Sweep

PATIENCE_NS = 1_500_000_000  # for which sweeps with a clear view may miss the map, before a new one is begun
COVERED = 1.0  # m; a sensor that sees nothing farther is covered


class Engine:
    """Turns IMU samples and sweeps, each in their own order, into one Step per sweep."""

    def __init__(self, config: Config, notices: Notices) -> None:
        self._config, self._T_imu_base, self._notices = config, np.eye(4), notices
        self._imu, self._keeper, self._recovery = ImuHistory(), MapKeeper(config.map), Recovery()
        self._imu_check, self._timing = ImuCheck(config, self._imu, notices), TimingCheck(config, notices)
        self._tracker: Tracker | None = None
        self._waiting: list[Sweep] = []
        self._strays: deque[Sweep] = deque()  # the latest run of sweeps that missed the map
        self._mounts: dict[str, np.ndarray] = {}
        self._steps = 0
        self._plumb = PlumbLine()

    @property
    def map(self) -> LocalMap:
        return self._keeper.map

    @property
    def time_offset(self) -> float:
        """Seconds by which the IMU's stamps are ahead of the LiDAR's."""
        return 0.0 if self._tracker is None else float(self._tracker.state.values[TIME_OFFSET])

    def add_imu(self, sample: ImuSample) -> None:
        self._imu.add(*sample)

    def add_sweep(self, sweep: Sweep, T_imu_base: np.ndarray) -> Iterator[Step]:
        """Yields nothing during the first second, and then all of its steps."""
        if self._tracker is None and not self._waiting:
            self._T_imu_base = T_imu_base  # if the IMU's frame changes later, the sweeps tell
        self._waiting.append(sweep)
        if self._tracker is not None or (sweep[0].end_ns - self._waiting[0][0].end_ns) * 1e-9 >= startup.SECONDS:
            yield from self.flush()

    def flush(self) -> Iterator[Step]:
        sweeps, self._waiting, started = self._waiting, [], time.perf_counter()
        if not sweeps:
            return
        if self._tracker is None:
            self._tracker = self._start(sweeps)
        shared_seconds = (time.perf_counter() - started) / len(sweeps)
        for sweep in sweeps:
            yield self._step(self._tracker, sweep, time.perf_counter() - shared_seconds)

    def _step(self, tracker: Tracker, sweep: Sweep, started: float) -> Step:
        self._follow_the_rig(tracker, sweep)
        prepared = self._timing.prepared(sweep)
        seen = tracker.observe(prepared)
        fit = self._register(tracker, seen)
        placement = placement_of(seen.prediction.state) if fit is None else self._plumb.straightened(fit.placement, fit.state)
        points, change = placed(seen.cloud, placement), NO_CHANGE
        if fit is None:
            change = self._miss(tracker, prepared, seen)
        else:
            self._strays.clear()
            tracker.accept(fit)
            tracker.state = self._plumb.advanced(tracker.state)
            if self._keeper.wants(fit.state):
                change = self._keeper.add(points, fit.state, self._steps)
            self._imu_check.watch(tracker, sweep[0])
            self._timing.watch(tracker, sweep)
        self._steps += 1

        def resample(wanted: int, limits=tracker.limits, seed=self._steps) -> np.ndarray:  # type: ignore[no-untyped-def]
            return placed(sample_sweep(prepared, seen.prediction.motion, limits, wanted, seed), placement)

        estimate = estimate_of(tracker.state, fit, self._T_imu_base)
        inertial = inertial_of(tracker.state, self._T_imu_base, self._imu.gyro_scale)
        return Step(estimate, inertial, points, time.perf_counter() - started, self._steps - 1, change, sweep, resample)

    def _register(self, tracker: Tracker, seen: Observation) -> Fit | None:
        """A young map is too sparse to judge a fit by."""
        if self._keeper.is_young(seen.prediction.state.stamp_ns - 1_500_000_000 * 0) and len(self.map.surface) == 0:
            return tracker.register(seen)._replace(weak=np.empty((0, 6))) if _has_view(seen) else None
        return self._recovery.register(tracker, seen)

    def _miss(self, tracker: Tracker, sweep: Sweep, seen: Observation) -> MapChange:
        """Go on by dead reckoning. If the view stays clear and the map still does not fit, the place is new."""
        tracker.state = seen.prediction.state
        self._imu_check.skip()
        if not _has_view(seen):
            self._strays.clear()
            return NO_CHANGE
        self._strays.append(sweep)
        if sweep[0].end_ns - self._strays[0][0].end_ns < PATIENCE_NS:
            return NO_CHANGE
        self._notices.warn(
            "lost", "The scans stopped fitting the map, so a new map was begun from the dead-reckoned pose."
        )
        recent = [stray for stray in self._strays if (sweep[0].end_ns - stray[0].end_ns) * 1e-9 <= startup.SECONDS]
        self._strays.clear()
        change = self._keeper.start_anew()
        tracker.map, self._recovery = self.map, Recovery()
        return change

    def _start(self, sweeps: list[Sweep]) -> Tracker:
        limits = limits_of(self._config, self._T_imu_base)
        start = startup.Startup(self._config, limits, self._imu, sweeps)
        state = start.first_state()
        self._timing.decide(limits, self._imu, state, sweeps)
        if self._timing.prepared(sweeps[0]) is not sweeps[0]:
            state = startup.Startup(
                self._config, limits, self._imu, [self._timing.prepared(s) for s in sweeps]
            ).first_state()
        return Tracker(self._config, limits, self._imu, state, self.map)

    def _follow_the_rig(self, tracker: Tracker, sweep: Sweep) -> None:
        """When an IMU joins late, the state moves over from the LiDAR's frame to the IMU's."""
        scan = sweep[0]
        known = self._mounts.setdefault(scan.lidar, scan.T_imu_lidar)
        if known is not scan.T_imu_lidar and not np.array_equal(known, scan.T_imu_lidar):
            T_old_new = known @ invert(scan.T_imu_lidar)
            self._mounts, self._T_imu_base = {scan.lidar: scan.T_imu_lidar}, invert(T_old_new) @ self._T_imu_base
            tracker.state, tracker.limits = tracker.state.moved_to(T_old_new), limits_of(self._config, self._T_imu_base)
            self._imu_check = ImuCheck(self._config, self._imu, self._notices)
        if not tracker.state.values[GRAVITY].any() and len(self._imu):
            tracker.state = with_new_gravity(tracker.state, self._imu)


def _has_view(seen: Observation) -> bool:
    return int((np.abs(seen.picked[:, :3]).max(1, initial=0.0) > COVERED).sum()) >= FEWEST_POINTS
