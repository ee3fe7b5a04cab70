"""Judges the accelerometer: its axes, unit, bias and noise, and the gravity that it gave."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dlio_py.common.geometry import levelled
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import ImuConfig
from dlio_py.odometry import tuning
from dlio_py.odometry.audit import findings
from dlio_py.odometry.audit.evidence import MeasuredPath, Observation
from dlio_py.odometry.audit.imu_axes import AS_IS, find_convention
from dlio_py.odometry.audit.verdict import Amendment, ImuVerdict
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import ACCEL_BIAS, GRAVITY, VELOCITY, G, State


class AccelAudit:
    def __init__(
        self, config: ImuConfig, imu: ImuBuffer, log: LogOnce, path: MeasuredPath, verdict: ImuVerdict, up: np.ndarray
    ) -> None:
        self._config, self._imu, self._log, self._path, self._verdict = config, imu, log, path, verdict
        self._up = up  # the base's, in the IMU frame

    def check_sudden_error(self, seen: Observation) -> None:
        """As `_unseen_acceleration`, but sooner: one that has been right has no wrong sign or unit to look for."""
        is_doubted = seen.noise_scales[0] < tuning.DOUBTED_SCALE and seen.predicted.acceleration > tuning.FAR_OFF_ACCEL
        if is_doubted and self._verdict.was_level and seen.state.knows_gravity and len(self._path.poses) >= 6:
            error = _steady_correction(list(self._path.poses)[-6:], tuning.FAR_OFF_ACCEL / 2)
            if error > tuning.FAR_OFF_ACCEL:
                self._give_up(findings.far_off(error))

    def check(self, seen: Observation) -> None:
        """While the IMU is doubted."""
        if len(self._path.poses) >= 2 * tuning.FEWEST_SCANS and seen.state.knows_gravity:
            unseen = self._unseen_acceleration(seen)
            self._check_size(seen, unseen)
            if unseen or self._path.count >= self._verdict.next_axes:
                self._check_axes(seen, unseen)

    def report_gravity(self, seen: Observation, first: State) -> None:
        """What the filter has found by itself."""
        state, is_calm = seen.state, max(seen.noise_scales) < tuning.DOUBTED_SCALE
        if not (state.uses_imu and state.knows_gravity and first.uses_imu and is_calm) or self._verdict.is_amended:
            return
        bias, (x, y, z) = state.values[ACCEL_BIAS], state.values[GRAVITY].tolist()
        size, variance = math.hypot(*bias.tolist()), sum(state.covariance.diagonal()[GRAVITY].tolist())
        lean, sigma = math.atan2(math.hypot(x, y), -z), math.sqrt(abs(variance)) / G
        if len(self._path.poses) == tuning.KEPT_POSES and not seen.knows_extrinsic and size > 3 * tuning.TILTING_BIAS:
            self._log.warn("imu.not_gravity", findings.not_gravity(size))
        if sigma > tuning.LEANING / 5:
            return
        self._verdict.was_level |= lean < 2 * tuning.LEANING
        if self._log.faults:
            return  # they may lean odom too
        is_biased = seen.knows_extrinsic and size > tuning.TILTING_BIAS
        if is_biased and math.hypot(*state.rotation[:2] @ bias) > tuning.TILTING_BIAS:
            whole = tuple((bias + (self._config.accel_bias or 0.0)).round(2).tolist())
            self._verdict.amendment = Amendment(replace(self._config, accel_bias=whole), False)
            self._log.warn("imu.accel_bias", findings.accel_bias(whole))
        elif lean > tuning.LEANING:
            tell = self._log.warn if lean > 2 * tuning.LEANING else self._log.info
            tell(f"gravity.leans.{lean > 2 * tuning.LEANING}", findings.lean(lean))
            # It has tipped on the way, so that the start is not to blame.
            has_tipped = self._verdict.was_level and lean > 2 * tuning.LEANING
            if (state.stamp_ns - first.stamp_ns) * 1e-9 < tuning.KEPT_IMU_SECONDS and not has_tipped:
                self._verdict.amendment = Amendment(self._config, False, levelled((-x, -y, -z)))

    def _check_size(self, seen: Observation, unseen: float) -> None:
        """One that is off by more than any bias is given up, and the gravity that it gave with it."""
        verdict = self._verdict
        if verdict.axes_checks < tuning.FEWEST_SCANS / 2 or not verdict.trusts_imu or verdict.is_amended:
            return  # a wrong sign or unit can be mended
        error = max(unseen, math.hypot(*seen.state.values[ACCEL_BIAS]))
        if error > tuning.FAR_OFF_ACCEL:
            self._give_up(findings.far_off(error))

    def _give_up(self, cause: str) -> None:
        self._imu.uses_accel, begins_anew = False, not self._verdict.was_level
        self._verdict.amendment = Amendment(replace(self._config, use_accel=False), True) if begins_anew else None
        self._log.fault("imu.far_off", findings.gyro_alone(cause, begins_anew))

    def _check_axes(self, seen: Observation, unseen: float) -> None:
        """Signs, the accelerometer's unit, and gravity. A check that finds nothing doubles the pause to the next."""
        path, verdict = self._path.recent(3 * tuning.FEWEST_SCANS), self._verdict
        now_ns = seen.state.imu_stamp_ns if seen.scan.timing.drift else seen.state.stamp_ns
        if (window := self._imu.window(now_ns, -path.times[0])) is None or not window.has_accel:
            return
        times, gyro, accel = window.samples
        found = find_convention(path, times, np.c_[gyro, accel], self._up)
        verdict.axes_checks += 1
        verdict.next_axes = self._path.count + min(2 ** (verdict.axes_checks // 2), tuning.KEPT_POSES) * 3
        verdict.is_turned = found is not None and found.is_a_turn
        if found is not None and (found.is_a_turn or (verdict.trusts_imu and found.gyro != AS_IS.gyro)):
            verdict.set_aside(self._path.count)  # a wrong gyro bends the path, so this waits for one without it
        elif found is not None and found != AS_IS:
            imu, text, keys = findings.convention(self._config, found)
            verdict.amendment = Amendment(imu, voids_run=found.accel_scale == 1 or not found.has_gravity)
            self._log.warn(f"imu.amended{keys}", text)
        elif unseen and window.accel_noise > tuning.UNSEEN_ACCEL * math.sqrt(tuning.USUAL_PERIOD) / 2:
            self._give_up(findings.too_noisy(window.accel_noise))
        elif 0 < unseen < tuning.FAR_OFF_ACCEL and (found == AS_IS or verdict.axes_checks > tuning.FEWEST_SCANS / 2):
            self._log.warn("imu.disagrees", findings.disagreement(unseen))

    def _unseen_acceleration(self, seen: Observation) -> float:
        """What only the IMU feels, and the scans keep taking from the velocity. Zero if nothing, or if it is told."""
        gyro_scale, accel_scale = seen.noise_scales
        is_told = self._log.has_given("imu.disagrees") or self._verdict.is_amended
        if is_told or not self._verdict.trusts_imu or not gyro_scale < tuning.DOUBTED_SCALE < accel_scale:
            return 0.0  # a wrong gyro misplaces gravity
        return _steady_correction(list(self._path.poses)[-3 * tuning.FEWEST_SCANS :], tuning.ACCEL_BIAS_SIGMA)


def _steady_correction(recent: list[tuple[State, State]], least: float) -> float:
    """In m/s^2, from states and their predictions. Zero unless it stays above `least`."""
    changes = np.array([state.values[VELOCITY] - predicted.values[VELOCITY] for state, predicted in recent])
    changes *= len(recent) / ((recent[-1][0].stamp_ns - recent[0][0].stamp_ns) * 1e-9)
    accel = math.hypot(*changes.mean(0))
    along = changes @ changes.mean(0) / (accel + 1e-12)
    noise = np.diff(along).std() / math.sqrt(len(along))
    # In each of three stretches, so that neither a jolt nor finding the map again counts.
    return accel * (min(part.mean() for part in np.array_split(along, 3)) > least + noise)
