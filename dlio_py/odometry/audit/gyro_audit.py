"""Judges the gyro: its unit, scale, rotation and time offset. While it contradicts the scans, it is set aside."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dlio_py.common.geometry import Vector
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import ImuConfig
from dlio_py.odometry import tuning
from dlio_py.odometry.audit import findings
from dlio_py.odometry.audit.evidence import MeasuredPath, Observation
from dlio_py.odometry.audit.gyro import DEGREE, Calibration, steady_excess
from dlio_py.odometry.audit.verdict import Amendment, ImuVerdict
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import ACCEL_BIAS, GRAVITY, GYRO_BIAS, MAP_TURN, TIME_OFFSET, G, Reset, State
from dlio_py.sensors.measurements import Scan


class GyroAudit:
    def __init__(
        self, config: ImuConfig, imu: ImuBuffer, log: LogOnce, path: MeasuredPath, verdict: ImuVerdict
    ) -> None:
        self._config, self._imu, self._log, self._path, self._verdict = config, imu, log, path, verdict
        self._knows_unit = False  # whether a turn has shown it: at rest it is a presumption
        self._found: Calibration | None = None  # the latest
        self._contradictions = 0

    def report_unit(self, state: State) -> None:
        if self._imu.gyro_scale == DEGREE and not self._knows_unit and len(self._path.poses) >= tuning.FEWEST_SCANS:
            miss, is_turning = self._path.gyro_miss(state)
            self._knows_unit = is_turning and miss < tuning.AGREES
        if self._imu.gyro_scale == DEGREE and self._knows_unit:
            self._log.warn("imu.degrees", findings.DEGREES)

    def check(self, seen: Observation) -> tuple[Reset, ...]:
        """It is set aside while it contradicts the scans, and its unit, clock and rotation are looked for."""
        state, resets = seen.state, ()  # type: tuple[State, tuple[Reset, ...]]
        miss, is_turning = self._path.gyro_miss(state)
        if math.isnan(miss):
            return ()
        # Once may be a time offset that the filter is just finding.
        self._contradictions = self._contradictions + 1 if miss > tuning.CONTRADICTS else 0
        if self._contradictions > 2:
            self._verdict.set_aside(self._path.count)
        aside_for = self._path.count - self._verdict.aside_since
        is_fresh = not self._verdict.trusts_imu and aside_for < tuning.KEPT_POSES // 2
        found = self._path.calibrate(state, seen.scan.timing.drift) if is_fresh or self._path.count % 9 == 0 else None
        self._found = found or self._found
        if found is not None and found.is_sound:
            self._report_scale(found, seen.scan.timing.pace)
        if found is not None and found.is_sound and self._choose_unit(found):
            slip = abs(found.time_offset - state.values[TIME_OFFSET])
            if self._config.estimate_time_offset and slip > tuning.NOTABLE_OFFSET + 3 * found.time_offset_sigma:
                resets = (Reset(slice(TIME_OFFSET, TIME_OFFSET + 1), found.time_offset, tuning.NOTABLE_OFFSET),)
                state, slip = state.after(*resets), 0.0
            self._report_rotation(found, seen.scan)
            is_right = found.least_rotation < 3 * tuning.WRONG_ROTATION and slip < tuning.TIME_OFFSET_SIGMA
            if is_right and found.misfit < 2 * tuning.AGREES and not self._verdict.trusts_imu:
                bias = self._imu.offsets[:3] + steady_excess(*self._path.rates(state, tuning.KEPT_POSES))
                self._imu.set_gyro(self._imu.gyro_scale, bias)  # the filter takes the bias to be small
                miss = 0.0
        if not self._verdict.trusts_imu and miss < tuning.AGREES and is_turning:
            self._verdict.trusts_imu, first = True, self._path.first
            is_level = first is not None and first.uses_imu and -first.values[GRAVITY][2] > G * math.cos(tuning.LEANING)
            sigmas = tuning.HIDDEN_ACCEL, tuning.HIDDEN_ACCEL, tuning.GRAVITY_SIGMA
            return *resets, *(_relearning((0, 0, -G), sigmas) if is_level else new_gravity(state, self._imu))
        if not self._verdict.trusts_imu and miss > tuning.CONTRADICTS and not is_fresh and not self._log.faults:
            self._log.warn("imu.contradicts", findings.contradiction(self._found))
        return resets

    def _report_scale(self, found: Calibration, pace: float) -> None:
        """A wrong scale of the gyro and a wrong rate of the clock look alike, but for the arrival times."""
        error = abs(math.log(found.scale + 1e-18))
        is_unit = abs(error + math.log(DEGREE)) < tuning.CONTRADICTS and self._config.gyro_unit == "auto"
        if is_unit or len(self._path.poses) < 3 * tuning.FEWEST_SCANS or self._log.faults:
            return
        is_clock = abs(math.log(found.scale / pace + 1e-18)) < error * 0.6
        is_clear = error > found.misfit / 2 + tuning.AGREES / 5 if is_clock else error > tuning.AGREES > found.misfit
        if is_clear:
            self._log.fault("imu.scale", findings.wrong_rate(pace if is_clock else found.scale, is_clock))

    def _report_rotation(self, found: Calibration, scan: Scan) -> None:
        """It is said once, so only when it is known well, or as well as it will be."""
        up = self._imu.readings(scan.end_ns, tuning.KEPT_POSES * tuning.SHORTEST_TURN)[:, 3:].sum(0)
        is_tipped = up @ found.rotation @ up < math.cos(tuning.TOPPLED) * (up @ up)
        is_toppled = is_tipped and found.least_rotation > tuning.TOPPLED
        # That must not wait for the last degree. But a left-handed frame turns the gyro too.
        is_sharp = found.rotation_sigma < tuning.WRONG_ROTATION / (2 if is_toppled and self._verdict.is_turned else 3)
        is_sharp &= bool(self._verdict.axes_checks) or not is_toppled
        poses = len(self._path.poses)
        is_known = (poses > tuning.KEPT_POSES // 3 and is_sharp) or poses == tuning.KEPT_POSES
        if not is_known or found.least_rotation <= max(tuning.WRONG_ROTATION, found.misfit):
            return
        if is_toppled:
            self._verdict.amendment = Amendment(replace(self._config, topic="none"), True)  # it has toppled the map
            self._log.withhold("imu.rotation")
            text = findings.rotation(found, scan, " Odometry begins anew, without the IMU.")
            self._log.warn("imu.toppled", findings.toppled(found) if self._log.faults else text)
        else:
            self._log.advise("imu.rotation", findings.rotation(found, scan))

    def _choose_unit(self, found: Calibration) -> bool:
        """False if no unit fits."""
        scales = (1.0, DEGREE) if self._config.gyro_unit == "auto" else (self._imu.gyro_scale,)
        errors = {scale: abs(math.log(found.scale * self._imu.gyro_scale / scale + 1e-18)) for scale in scales}
        fitting = [scale for scale in scales if errors[scale] < tuning.CONTRADICTS]
        if fitting and fitting[0] != self._imu.gyro_scale:
            self._imu.set_gyro(fitting[0], np.zeros(3))
        self._knows_unit |= bool(fitting)
        return bool(fitting)


def new_gravity(state: State, imu: ImuBuffer) -> tuple[Reset, ...]:
    """For an IMU that joins late: gravity from its latest readings, if there are any."""
    window = imu.window(state.imu_stamp_ns, tuning.LONGEST_IMU_GAP) or imu.window(state.imu_stamp_ns, 0.0)
    force = np.zeros(3) if window is None else state.rotation @ window.samples.accel.mean(0)
    return _relearning(-G * force / math.hypot(*force), tuning.UNSEEN_ACCEL) if force.any() else ()


def _relearning(gravity: Vector, sigma: float | Vector) -> tuple[Reset, ...]:
    biases = Reset(GYRO_BIAS, 0.0, tuning.GYRO_BIAS_SIGMA), Reset(ACCEL_BIAS, 0.0, tuning.ACCEL_BIAS_SIGMA)
    return Reset(GRAVITY, gravity, sigma), Reset(MAP_TURN, 0.0, 0.0), *biases
