"""Holds the first sweeps back for the initialization, and groups very short ones, so that each sweep gets one step."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, ScanConfig
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.audit import Amendment
from dlio_py.odometry.estimate import Step
from dlio_py.odometry.factors.extrinsic import Extrinsic
from dlio_py.odometry.factors.wheels import Wheels
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import TIME_OFFSET
from dlio_py.odometry.grouping import Grouper
from dlio_py.odometry.local_map import LocalMap
from dlio_py.odometry.odometry import ScanOdometry
from dlio_py.odometry.recovery.hypotheses import Recovery, is_blind
from dlio_py.sensors.discovery import wants_imu
from dlio_py.sensors.measurements import ImuSample, Sweep, WheelSample


class Engine:
    """IMU samples and sweeps come each in their own order. `levelling` is that of an earlier run's amendment."""

    def __init__(self, config: Config, log: LogOnce, levelling: np.ndarray | None = None) -> None:
        self.map = LocalMap(config.map, config.registration.residual != "field", config.scan.range_noise)
        self._config, self._log, self._imu = config, log, ImuBuffer(config.imu)
        self._recovery = Recovery(config, log)
        self._wheels, self._wants_imu = Wheels(log), wants_imu(config)
        self._levelling = levelling
        self._odometry: ScanOdometry | None = None
        self._waiting: list[Sweep] = []
        self._T_imu_base = np.eye(4)
        self._grouper, self._steps = Grouper(), 0
        self._last: Step | None = None

    @property
    def time_offset(self) -> float:
        """Seconds by which the IMU's stamps are ahead of the LiDAR's."""
        return 0.0 if self._odometry is None else self._odometry.state.values.item(TIME_OFFSET)

    @property
    def amendment(self) -> Amendment | None:
        """Set once the scans have shown that the IMU is not as it is configured."""
        return None if self._odometry is None else self._odometry.audit.amendment

    @property
    def instants(self) -> dict[str, float]:
        """For each LiDAR that has been found to deskew its clouds: the seconds from its stamps to when they hold."""
        times = self._odometry and self._odometry.stated_times
        return times.instants if times and times.are_settled else {}

    def set_limits(self, scan: ScanConfig) -> None:
        self._config = self._recovery.config = replace(self._config, scan=scan)
        if self._odometry is not None:
            self._odometry.set_limits(scan)

    def add_imu(self, samples: Sequence[ImuSample]) -> None:
        if self._wants_imu:
            self._imu.extend(samples)

    def add_wheels(self, sample: WheelSample) -> None:
        self._wheels.add(sample)

    def extrinsics(self) -> dict[str, Extrinsic]:
        """Each LiDAR's refined pose in the IMU frame. Empty without an IMU, or if `imu.estimate_extrinsic` is off."""
        return {} if self._odometry is None else self._odometry.extrinsics()

    def add_sweep(self, sweep: Sweep, T_imu_base: np.ndarray) -> Iterator[Step]:
        """Yields nothing during the first second in which the LiDAR sees something, and then all of its steps."""
        if self._odometry is not None:
            started, self._steps = time.perf_counter(), self._steps + 1
            yield self._step(self._odometry, sweep, self._grouper.add(sweep, ()), self._steps - 1, started)
            return
        if not self._waiting:
            self._T_imu_base = np.ascontiguousarray(T_imu_base)  # if the IMU's frame changes later, the sweeps tell
            if is_blind(sweep, self._config.scan):
                started, self._steps = time.perf_counter(), self._steps + 1
                yield _timed(self._initialize([sweep]).process_scan(sweep, self._steps - 1), started)
                return
        self._waiting.append(sweep)
        waited = (sweep[0].end_ns - self._waiting[0][0].end_ns) * 1e-9
        if waited >= tuning.START_SECONDS:
            yield from self.flush()

    def flush(self) -> Iterator[Step]:
        """Starts on the sweeps that wait, if any do."""
        sweeps, self._waiting, started = self._waiting, [], time.perf_counter()
        if not sweeps:
            return
        groups = [self._grouper.add(sweep, sweeps[1:]) for sweep in sweeps]
        groups = groups if any(groups) else [*groups[:-1], sweeps[-1]]
        whole = [group for group in groups if group]
        odometry = self._odometry = self._initialize([g for g in whole if not is_blind(g, self._config.scan)] or whole)
        shared_seconds = (time.perf_counter() - started) / len(sweeps)
        early: list[tuple[int, int]] = []  # the ends and indices of the slices of the very first group
        for sweep, group in zip(sweeps, groups, strict=True):
            started, index, self._steps = time.perf_counter() - shared_seconds, self._steps, self._steps + 1
            if group is None and self._last is None:
                early.append((sweep[0].end_ns, index))
                continue
            step = self._step(odometry, sweep, group, index, started)
            while early:
                yield replace(odometry.carry(step, *early.pop(0)), compute_seconds=0.0)
            yield step

    def _step(self, odometry: ScanOdometry, sweep: Sweep, group: Sweep | None, index: int, started: float) -> Step:
        if group is None:
            assert self._last is not None
            return _timed(odometry.carry(self._last, sweep[0].end_ns, index), started)
        self._last = _timed(odometry.process_scan(group, index), started)
        return self._last

    def _initialize(self, sweeps: list[Sweep]) -> ScanOdometry:
        parts = self._config, self._log, self._imu, self._wheels, self.map, self._recovery
        return ScanOdometry(*parts, self._T_imu_base, sweeps, self._levelling)


def _timed(step: Step, started: float) -> Step:
    step.compute_seconds = time.perf_counter() - started
    return step
