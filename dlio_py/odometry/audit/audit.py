"""The one audit of the IMU: its readings against the path that the scans measure.

An IMU that disagrees has its assumed noise raised until it no longer bends that path, so the path is evidence of
what is wrong with it: a unit, a clock, a rotation, a sign, or a bias.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import ImuConfig
from dlio_py.odometry import tuning
from dlio_py.odometry.audit import findings
from dlio_py.odometry.audit.accel_audit import AccelAudit
from dlio_py.odometry.audit.clock_audit import ClockAudit
from dlio_py.odometry.audit.evidence import MeasuredPath, Observation
from dlio_py.odometry.audit.gyro import rms
from dlio_py.odometry.audit.gyro_audit import GyroAudit, new_gravity
from dlio_py.odometry.audit.verdict import Amendment, ImuVerdict
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import ACCEL_BIAS, Reset, State

__all__ = ["Amendment", "Audit", "Observation", "new_gravity"]


class Audit:
    def __init__(self, config: ImuConfig, imu: ImuBuffer, log: LogOnce, T_imu_base: np.ndarray) -> None:
        self._config, self._imu, self._log = config, imu, log
        self._path, self._verdict = MeasuredPath(imu), ImuVerdict(config)
        shared = config, imu, log, self._path, self._verdict
        self._gyro, self._accel = GyroAudit(*shared), AccelAudit(*shared, T_imu_base[:3, 2])
        self._clocks = ClockAudit(log)

    @property
    def trusts_imu(self) -> bool:
        return self._verdict.trusts_imu

    @property
    def amendment(self) -> Amendment | None:
        return self._verdict.amendment

    def break_path(self) -> None:
        """The next pose does not follow from the last by the scans."""
        self._path.poses.clear()

    def observe(self, seen: Observation) -> tuple[Reset, ...]:
        """Call after each tracked sweep. Returns what the filter must learn anew."""
        state, path, poses, verdict = seen.state, self._path, self._path.poses, self._verdict
        first = path.first = path.first or state
        if not seen.is_seen and verdict.trusts_imu:
            self.break_path()  # the scans could not go on without it, nor is all of the path their own
        if poses and (state.stamp_ns - poses[-1][0].stamp_ns) * 1e-9 < tuning.SHORTEST_TURN:
            return ()
        poses.append((state, seen.predicted))
        path.count += 1
        if not verdict.trusts_imu and path.count - verdict.aside_since == 2 * tuning.FEWEST_SCANS:
            while len(poses) > 2 * tuning.FEWEST_SCANS:  # there is now enough of the path that it has not bent
                poses.popleft()
        if path.count % 3 or not len(self._imu):
            return ()
        self._accel.check_sudden_error(seen)
        self._gyro.report_unit(state)
        self._clocks.report(state, seen.scan)
        self._accel.report_gravity(seen, first)
        is_biased = math.hypot(*state.values[ACCEL_BIAS]) > 5 * tuning.TILTING_BIAS  # any steady error is taken for one
        is_doubted = max(seen.noise_scales) > tuning.DOUBTED_SCALE or is_biased or not verdict.trusts_imu
        if not is_doubted or len(poses) < tuning.FEWEST_SCANS or self._is_constant(seen, first):
            return ()
        self._accel.check(seen)
        return self._gyro.check(seen) if seen.noise_scales[0] > tuning.DOUBTED_SCALE or not verdict.trusts_imu else ()

    def _is_constant(self, seen: Observation, first: State) -> bool:
        """Readings that never change, while the scans show motion. The front end knows only those that froze."""
        state, seconds = seen.state, (seen.state.stamp_ns - first.stamp_ns) * 1e-9
        readings = self._imu.readings(state.imu_stamp_ns, 2 * tuning.HORIZON)
        gyro_varies, accel_varies = np.ptp(readings, axis=0).reshape(2, 3).any(1) if len(readings) else (True, True)
        if (gyro_varies and (accel_varies or not state.knows_gravity)) or not self._imu.has_gyro(first.stamp_ns):
            return False
        by_imu, by_lidar = self._path.rates(state, tuning.FEWEST_SCANS)
        is_wrong = len(by_imu) and rms(by_imu - by_lidar) > tuning.EXCITING_RATE
        if not gyro_varies and is_wrong:
            self._verdict.set_aside(self._path.count)
            self._log.fault("imu.constant", findings.constant("gyro" if accel_varies else "IMU", "running LiDAR-only"))
            config = replace(self._config, topic="none")
        elif gyro_varies and seen.noise_scales[1] > tuning.DOUBTED_SCALE:
            self._imu.uses_accel, config = False, replace(self._config, use_accel=False)
            self._log.fault("imu.constant", findings.constant("accelerometer", "the gyro is used alone"))
        else:
            return False
        if first.knows_gravity and not np.ptp(self._imu.readings(state.imu_stamp_ns, seconds)[:, 3:], axis=0).any():
            self._verdict.amendment = Amendment(config, True)  # the first gravity was made up too
        return True
