"""The path that the scans measure, and how the IMU's readings compare with it."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dlio_py.odometry import tuning
from dlio_py.odometry.audit.gyro import Calibration, calibrate, mean_rates, rms
from dlio_py.odometry.audit.imu_axes import Path
from dlio_py.odometry.factors.extrinsic import as_given
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import State
from dlio_py.sensors.measurements import Scan


class Observation(NamedTuple):
    state: State
    predicted: State
    scan: Scan
    noise_scales: tuple[float, float]
    is_seen: bool  # the scan fixed every direction, however roughly
    knows_extrinsic: bool  # so that a bias of the accelerometer can be told from a tilt of the mount


class MeasuredPath:
    def __init__(self, imu: ImuBuffer) -> None:
        self.poses: deque[tuple[State, State]] = deque(maxlen=tuning.KEPT_POSES)  # each state, and its prediction
        self.count = 0  # of all that were ever added
        self.first: State | None = None
        self._imu = imu

    def recent(self, count: int) -> Path:
        """The latest poses by the given extrinsic, in seconds from the last."""
        states = [as_given(state) for state, _ in list(self.poses)[-count:]]
        times = np.array([(state.stamp_ns - states[-1].stamp_ns) * 1e-9 for state in states])
        return Path(times, np.array([s.rotation for s in states]), np.array([s.position for s in states]))

    def calibrate(self, state: State, drift: float) -> Calibration | None:
        """Time offsets are tried about zero, and about the drift of the clocks if that is beyond their range."""
        path, fits = self.recent(tuning.KEPT_POSES), []
        for center in (0.0, drift) if abs(drift) > tuning.MAX_TIME_OFFSET / 2 else (0.0,):
            record = self._imu.gyro_record(state.stamp_ns + round(center * 1e9), 1 - path.times[0])
            if (found := calibrate(path.turns(), *record)) is not None:
                fits.append(found._replace(time_offset=found.time_offset + center))
        return min(fits, key=lambda found: found.misfit, default=None)

    def rates(self, state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Between the latest poses: by the gyro, and by the scans. There are none without samples."""
        starts, ends, vectors = self.recent(count).turns()
        times, gyro = self._imu.gyro_record(state.imu_stamp_ns, 1 - starts.min(initial=0.0))
        if not len(starts) or len(times) < 2 or times[0] > ends[0] or times[-1] < -tuning.LONGEST_IMU_GAP:
            return np.empty((0, 3)), np.empty((0, 3))
        return mean_rates(times, gyro, starts, ends), vectors / (ends - starts)[:, None]

    def gyro_miss(self, state: State) -> tuple[float, bool]:
        """Of its recent rates, as a share of the larger; NaN without samples. And whether the body turns at all."""
        by_imu, by_lidar = self.rates(state, tuning.FEWEST_SCANS)
        if not len(by_imu):
            return math.nan, False
        miss = max(rms(by_imu - by_lidar) - 2 * tuning.RATE_NOISE, 0.0) / (max(rms(by_imu), rms(by_lidar)) + 1e-9)
        return miss, rms(by_lidar) > tuning.EXCITING_RATE
