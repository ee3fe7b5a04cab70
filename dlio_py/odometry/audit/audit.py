"""The one audit of the IMU: its readings against the path that the scans measure.

An IMU that disagrees has its assumed noise raised until it no longer bends that path, so the path is evidence of
what is wrong with it: a unit, a clock, a rotation, a sign, or a bias.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import Vector, levelled
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import ImuConfig
from dlio_py.odometry import tuning
from dlio_py.odometry.audit import findings
from dlio_py.odometry.audit.gyro import DEGREE, Calibration, calibrate, mean_rates, rms, steady_excess
from dlio_py.odometry.audit.imu_axes import AS_IS, Path, find_convention
from dlio_py.odometry.factors.extrinsic import as_given
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import (
    ACCEL_BIAS,
    GRAVITY,
    GYRO_BIAS,
    MAP_TURN,
    TIME_OFFSET,
    VELOCITY,
    G,
    Reset,
    State,
)
from dlio_py.sensors.measurements import Scan


class Amendment(NamedTuple):
    """What a run over the same data should begin with."""

    imu: ImuConfig
    voids_run: bool  # the poses and the map so far are wrong, and a new engine does better
    levelling: np.ndarray | None = None  # the turn that takes this run's odom into a level one


class Observation(NamedTuple):
    state: State
    predicted: State
    scan: Scan
    noise_scales: tuple[float, float]
    is_seen: bool  # the scan fixed every direction, however roughly
    knows_extrinsic: bool  # so that a bias of the accelerometer can be told from a tilt of the mount


class Audit:
    def __init__(self, config: ImuConfig, imu: ImuBuffer, log: LogOnce, T_imu_base: np.ndarray) -> None:
        self.trusts_imu = True
        self.amendment: Amendment | None = None
        self._config, self._imu, self._log, self._up = config, imu, log, T_imu_base[:3, 2]
        self._path: deque[tuple[State, State]] = deque(maxlen=tuning.KEPT_POSES)  # each, and its prediction
        self._first: State | None = None
        self._knows_unit = False  # whether a turn has shown it: at rest it is a presumption
        self._was_level = False  # whether turns have borne out the first gravity
        self._is_turned = False  # whether the accelerometer, too, shows a wrong rotation
        self._found: Calibration | None = None  # the latest
        self._steady: tuple[State, float] | None = None  # the first state at which the clocks drifted, and by how much
        self._count = self._contradictions = self._aside_since = self._next_axes = self._axes_checks = 0

    @property
    def _is_amended(self) -> bool:
        return self.amendment is not None and self.amendment.imu != self._config

    def break_path(self) -> None:
        """The next pose does not follow from the last by the scans."""
        self._path.clear()

    def observe(self, seen: Observation) -> tuple[Reset, ...]:
        """Call after each tracked sweep. Returns what the filter must learn anew."""
        state, self._first = seen.state, self._first or seen.state
        if not seen.is_seen and self.trusts_imu:
            self.break_path()  # the scans could not go on without it, nor is all of the path their own
        if self._path and (state.stamp_ns - self._path[-1][0].stamp_ns) * 1e-9 < tuning.SHORTEST_TURN:
            return ()
        self._path.append((state, seen.predicted))
        self._count += 1
        if not self.trusts_imu and self._count - self._aside_since == 2 * tuning.FEWEST_SCANS:
            while len(self._path) > 2 * tuning.FEWEST_SCANS:  # there is now enough of the path that it has not bent
                self._path.popleft()
        if self._count % 3 or not len(self._imu):
            return ()
        if self._was_level and state.knows_gravity and (error := self._sudden_error(seen)) > tuning.FAR_OFF_ACCEL:
            self._give_up_accel(findings.far_off(error))
        self._report_estimates(seen, self._first)
        is_biased = math.hypot(*state.values[ACCEL_BIAS]) > 5 * tuning.TILTING_BIAS  # any steady error is taken for one
        is_doubted = max(seen.noise_scales) > tuning.DOUBTED_SCALE or is_biased or not self.trusts_imu
        if not is_doubted or len(self._path) < tuning.FEWEST_SCANS or self._is_constant(seen, self._first):
            return ()
        if len(self._path) >= 2 * tuning.FEWEST_SCANS and state.knows_gravity:
            unseen = self._unseen_acceleration(seen)
            self._check_accel(seen, unseen)
            if unseen or self._count >= self._next_axes:
                self._check_axes(seen, unseen)
        return self._check_gyro(seen) if seen.noise_scales[0] > tuning.DOUBTED_SCALE or not self.trusts_imu else ()

    def _report_estimates(self, seen: Observation, first: State) -> None:
        """What the filter has found by itself."""
        state, is_calm = seen.state, max(seen.noise_scales) < tuning.DOUBTED_SCALE
        if self._imu.gyro_scale == DEGREE and not self._knows_unit and len(self._path) >= tuning.FEWEST_SCANS:
            miss, is_turning = self._gyro_miss(state)
            self._knows_unit = is_turning and miss < tuning.AGREES
        if self._imu.gyro_scale == DEGREE and self._knows_unit:
            self._log.warn("imu.degrees", findings.DEGREES)
        offset = state.values[TIME_OFFSET]
        self._report_slew(state, seen.scan.timing.drift)
        is_steady = abs(seen.scan.timing.drift) < abs(offset) / 4
        if is_steady and abs(offset) > tuning.NOTABLE_OFFSET > 20 * state.time_offset_sigma:
            self._log.advise("imu.offset", findings.time_offset(offset, seen.scan.lidar))
        if not (state.uses_imu and state.knows_gravity and first.uses_imu and is_calm) or self._is_amended:
            return
        bias, (x, y, z) = state.values[ACCEL_BIAS], state.values[GRAVITY].tolist()
        lean, sigma = math.atan2(math.hypot(x, y), -z), math.sqrt(abs(state.covariance[GRAVITY, GRAVITY].trace())) / G
        if (
            len(self._path) == tuning.KEPT_POSES
            and not seen.knows_extrinsic
            and math.hypot(*bias) > 3 * tuning.TILTING_BIAS
        ):
            self._log.warn("imu.not_gravity", findings.not_gravity(math.hypot(*bias)))
        if sigma > tuning.LEANING / 5:
            return
        self._was_level |= lean < 2 * tuning.LEANING
        if self._log.faults:
            return  # they may lean odom too
        if seen.knows_extrinsic and math.hypot(*state.rotation[:2] @ bias) > tuning.TILTING_BIAS:
            whole = tuple((bias + (self._config.accel_bias or 0.0)).round(2).tolist())
            self.amendment = Amendment(replace(self._config, accel_bias=whole), False)
            self._log.warn("imu.accel_bias", findings.accel_bias(whole))
        elif lean > tuning.LEANING:
            tell = self._log.warn if lean > 2 * tuning.LEANING else self._log.info
            tell(f"gravity.leans.{lean > 2 * tuning.LEANING}", findings.lean(lean))
            has_tipped = self._was_level and lean > 2 * tuning.LEANING  # on the way, so that the start is not to blame
            if (state.stamp_ns - first.stamp_ns) * 1e-9 < tuning.KEPT_IMU_SECONDS and not has_tipped:
                self.amendment = Amendment(self._config, False, levelled((-x, -y, -z)))

    def _report_slew(self, state: State, drift: float) -> None:
        """The arrival times suggest it, and the time offset has gone the same way."""
        if self._steady is None or not self._steady[1]:
            self._steady = state, drift
        (before, earlier), sigma = self._steady, state.time_offset_sigma
        moved, drift = state.values[TIME_OFFSET] - before.values[TIME_OFFSET], drift - earlier
        seconds, is_followed = (state.stamp_ns - before.stamp_ns) * 1e-9, abs(moved - drift) < abs(moved) / 2
        if is_followed and abs(drift) > tuning.NOTABLE_OFFSET + 3 * sigma and seconds > 2 * tuning.HORIZON:
            self._log.fault("imu.slew", findings.slew(drift / seconds))

    def _is_constant(self, seen: Observation, first: State) -> bool:
        """Readings that never change, while the scans show motion. The front end knows only those that froze."""
        state, seconds = seen.state, (seen.state.stamp_ns - first.stamp_ns) * 1e-9
        readings = self._imu.readings(state.imu_stamp_ns, 2 * tuning.HORIZON)
        gyro_varies, accel_varies = np.ptp(readings, axis=0).reshape(2, 3).any(1) if len(readings) else (True, True)
        if (gyro_varies and (accel_varies or not state.knows_gravity)) or not self._imu.has_gyro(first.stamp_ns):
            return False
        by_imu, by_lidar = self._rates(state, tuning.FEWEST_SCANS)
        is_wrong = len(by_imu) and rms(by_imu - by_lidar) > tuning.EXCITING_RATE
        if not gyro_varies and is_wrong:
            self._set_aside()
            self._log.fault("imu.constant", findings.constant("gyro" if accel_varies else "IMU", "running LiDAR-only"))
            config = replace(self._config, topic="none")
        elif gyro_varies and seen.noise_scales[1] > tuning.DOUBTED_SCALE:
            self._imu.uses_accel, config = False, replace(self._config, use_accel=False)
            self._log.fault("imu.constant", findings.constant("accelerometer", "the gyro is used alone"))
        else:
            return False
        if first.knows_gravity and not np.ptp(self._imu.readings(state.imu_stamp_ns, seconds)[:, 3:], axis=0).any():
            self.amendment = Amendment(config, True)  # the first gravity was made up too
        return True

    def _check_accel(self, seen: Observation, unseen: float) -> None:
        """One that is off by more than any bias is given up, and the gravity that it gave with it."""
        if self._axes_checks < tuning.FEWEST_SCANS / 2 or not self.trusts_imu or self._is_amended:
            return  # a wrong sign or unit can be mended
        error = max(unseen, math.hypot(*seen.state.values[ACCEL_BIAS]))
        if error > tuning.FAR_OFF_ACCEL:
            self._give_up_accel(findings.far_off(error))

    def _give_up_accel(self, cause: str) -> None:
        self._imu.uses_accel, begins_anew = False, not self._was_level
        self.amendment = Amendment(replace(self._config, use_accel=False), True) if begins_anew else None
        self._log.fault("imu.far_off", findings.gyro_alone(cause, begins_anew))

    def _sudden_error(self, seen: Observation) -> float:
        """As `_unseen_acceleration`, but sooner: one that has been right has no wrong sign or unit to look for."""
        is_doubted = seen.noise_scales[0] < tuning.DOUBTED_SCALE and seen.predicted.acceleration > tuning.FAR_OFF_ACCEL
        return (
            _steady_correction(list(self._path)[-6:], tuning.FAR_OFF_ACCEL / 2)
            if is_doubted and len(self._path) >= 6
            else 0.0
        )

    def _check_gyro(self, seen: Observation) -> tuple[Reset, ...]:
        """It is set aside while it contradicts the scans, and its unit, clock and rotation are looked for."""
        state, resets = seen.state, ()  # type: tuple[State, tuple[Reset, ...]]
        miss, is_turning = self._gyro_miss(state)
        if math.isnan(miss):
            return ()
        # Once may be a time offset that the filter is just finding.
        self._contradictions = self._contradictions + 1 if miss > tuning.CONTRADICTS else 0
        if self._contradictions > 2:
            self._set_aside()
        is_fresh = not self.trusts_imu and self._count - self._aside_since < tuning.KEPT_POSES // 2
        found = self._calibrate(state, seen.scan.timing.drift) if is_fresh or self._count % 9 == 0 else None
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
            if is_right and found.misfit < 2 * tuning.AGREES and not self.trusts_imu:
                bias = self._imu.offsets[:3] + steady_excess(*self._rates(state, tuning.KEPT_POSES))
                self._imu.set_gyro(self._imu.gyro_scale, bias)  # the filter takes the bias to be small
                miss = 0.0
        if not self.trusts_imu and miss < tuning.AGREES and is_turning:
            self.trusts_imu, first = True, self._first
            is_level = first is not None and first.uses_imu and -first.values[GRAVITY][2] > G * math.cos(tuning.LEANING)
            sigmas = tuning.HIDDEN_ACCEL, tuning.HIDDEN_ACCEL, tuning.GRAVITY_SIGMA
            return *resets, *(_relearning((0, 0, -G), sigmas) if is_level else new_gravity(state, self._imu))
        if not self.trusts_imu and miss > tuning.CONTRADICTS and not is_fresh and not self._log.faults:
            self._log.warn("imu.contradicts", findings.contradiction(self._found))
        return resets

    def _check_axes(self, seen: Observation, unseen: float) -> None:
        """Signs, the accelerometer's unit, and gravity. A check that finds nothing doubles the pause to the next."""
        path = self._recent(3 * tuning.FEWEST_SCANS)
        now_ns = seen.state.imu_stamp_ns if seen.scan.timing.drift else seen.state.stamp_ns
        if (window := self._imu.window(now_ns, -path.times[0])) is None or not window.has_accel:
            return
        times, gyro, accel = window.samples
        found = find_convention(path, times, np.c_[gyro, accel], self._up)
        self._axes_checks += 1
        self._next_axes = self._count + min(2 ** (self._axes_checks // 2), tuning.KEPT_POSES) * 3
        self._is_turned = found is not None and found.is_a_turn
        if found is not None and (found.is_a_turn or (self.trusts_imu and found.gyro != AS_IS.gyro)):
            self._set_aside()  # a wrong gyro bends the path, so the verdict waits for one without it
        elif found is not None and found != AS_IS:
            imu, text, keys = findings.convention(self._config, found)
            self.amendment = Amendment(imu, voids_run=found.accel_scale == 1 or not found.has_gravity)
            self._log.warn(f"imu.amended{keys}", text)
        elif unseen and window.accel_noise > tuning.UNSEEN_ACCEL * math.sqrt(tuning.USUAL_PERIOD) / 2:
            self._give_up_accel(findings.too_noisy(window.accel_noise))
        elif 0 < unseen < tuning.FAR_OFF_ACCEL and (found == AS_IS or self._axes_checks > tuning.FEWEST_SCANS / 2):
            self._log.warn("imu.disagrees", findings.disagreement(unseen))

    def _unseen_acceleration(self, seen: Observation) -> float:
        """What only the IMU feels, and the scans keep taking from the velocity. Zero if nothing, or if it is told."""
        gyro_scale, accel_scale = seen.noise_scales
        is_told = self._log.has_given("imu.disagrees") or self._is_amended
        if is_told or not self.trusts_imu or not gyro_scale < tuning.DOUBTED_SCALE < accel_scale:
            return 0.0  # a wrong gyro misplaces gravity
        return _steady_correction(list(self._path)[-3 * tuning.FEWEST_SCANS :], tuning.ACCEL_BIAS_SIGMA)

    def _report_scale(self, found: Calibration, pace: float) -> None:
        """A wrong scale of the gyro and a wrong rate of the clock look alike, but for the arrival times."""
        error = abs(math.log(found.scale + 1e-18))
        is_unit = abs(error + math.log(DEGREE)) < tuning.CONTRADICTS and self._config.gyro_unit == "auto"
        if is_unit or len(self._path) < 3 * tuning.FEWEST_SCANS or self._log.faults:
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
        is_sharp = found.rotation_sigma < tuning.WRONG_ROTATION / (2 if is_toppled and self._is_turned else 3)
        is_sharp &= bool(self._axes_checks) or not is_toppled
        is_known = (len(self._path) > tuning.KEPT_POSES // 3 and is_sharp) or len(self._path) == tuning.KEPT_POSES
        if not is_known or found.least_rotation <= max(tuning.WRONG_ROTATION, found.misfit):
            return
        if is_toppled:
            self.amendment = Amendment(replace(self._config, topic="none"), True)  # it has toppled the map
            self._log.withhold("imu.rotation")
            text = findings.rotation(found, scan, " Odometry begins anew, without the IMU.")
            self._log.warn("imu.toppled", findings.toppled(found) if self._log.faults else text)
        else:
            self._log.advise("imu.rotation", findings.rotation(found, scan))

    def _set_aside(self) -> None:
        if self.trusts_imu:
            self.trusts_imu, self._aside_since, self._axes_checks = False, self._count, 0
            self._next_axes = self._count + 2 * tuning.FEWEST_SCANS

    def _choose_unit(self, found: Calibration) -> bool:
        """False if no unit fits."""
        scales = (1.0, DEGREE) if self._config.gyro_unit == "auto" else (self._imu.gyro_scale,)
        errors = {scale: abs(math.log(found.scale * self._imu.gyro_scale / scale + 1e-18)) for scale in scales}
        fitting = [scale for scale in scales if errors[scale] < tuning.CONTRADICTS]
        if fitting and fitting[0] != self._imu.gyro_scale:
            self._imu.set_gyro(fitting[0], np.zeros(3))
        self._knows_unit |= bool(fitting)
        return bool(fitting)

    def _recent(self, count: int) -> Path:
        """The latest poses by the given extrinsic, in seconds from the last."""
        states = [as_given(state) for state, _ in list(self._path)[-count:]]
        times = np.array([(state.stamp_ns - states[-1].stamp_ns) * 1e-9 for state in states])
        return Path(times, np.array([s.rotation for s in states]), np.array([s.position for s in states]))

    def _calibrate(self, state: State, drift: float) -> Calibration | None:
        """Time offsets are tried about zero, and about the drift of the clocks if that is beyond their range."""
        path, fits = self._recent(tuning.KEPT_POSES), []
        for center in (0.0, drift) if abs(drift) > tuning.MAX_TIME_OFFSET / 2 else (0.0,):
            record = self._imu.gyro_record(state.stamp_ns + round(center * 1e9), 1 - path.times[0])
            if (found := calibrate(path.turns(), *record)) is not None:
                fits.append(found._replace(time_offset=found.time_offset + center))
        return min(fits, key=lambda found: found.misfit, default=None)

    def _rates(self, state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Between the latest poses: by the gyro, and by the scans. There are none without samples."""
        starts, ends, vectors = self._recent(count).turns()
        times, gyro = self._imu.gyro_record(state.imu_stamp_ns, 1 - starts.min(initial=0.0))
        if not len(starts) or len(times) < 2 or times[0] > ends[0] or times[-1] < -tuning.LONGEST_IMU_GAP:
            return np.empty((0, 3)), np.empty((0, 3))
        return mean_rates(times, gyro, starts, ends), vectors / (ends - starts)[:, None]

    def _gyro_miss(self, state: State) -> tuple[float, bool]:
        """Of its recent rates, as a share of the larger; NaN without samples. And whether the body turns at all."""
        by_imu, by_lidar = self._rates(state, tuning.FEWEST_SCANS)
        if not len(by_imu):
            return math.nan, False
        miss = max(rms(by_imu - by_lidar) - 2 * tuning.RATE_NOISE, 0.0) / (max(rms(by_imu), rms(by_lidar)) + 1e-9)
        return miss, rms(by_lidar) > tuning.EXCITING_RATE


def _steady_correction(recent: list[tuple[State, State]], least: float) -> float:
    """In m/s^2, from states and their predictions. Zero unless it stays above `least`."""
    changes = np.array([state.values[VELOCITY] - predicted.values[VELOCITY] for state, predicted in recent])
    changes *= len(recent) / ((recent[-1][0].stamp_ns - recent[0][0].stamp_ns) * 1e-9)
    accel = math.hypot(*changes.mean(0))
    along = changes @ changes.mean(0) / (accel + 1e-12)
    noise = np.diff(along).std() / math.sqrt(len(along))
    # In each of three stretches, so that neither a jolt nor finding the map again counts.
    return accel * (min(part.mean() for part in np.array_split(along, 3)) > least + noise)


def new_gravity(state: State, imu: ImuBuffer) -> tuple[Reset, ...]:
    """For an IMU that joins late: gravity from its latest readings, if there are any."""
    window = imu.window(state.imu_stamp_ns, tuning.LONGEST_IMU_GAP) or imu.window(state.imu_stamp_ns, 0.0)
    force = np.zeros(3) if window is None else state.rotation @ window.samples.accel.mean(0)
    return _relearning(-G * force / math.hypot(*force), tuning.UNSEEN_ACCEL) if force.any() else ()


def _relearning(gravity: Vector, sigma: float | Vector) -> tuple[Reset, ...]:
    biases = Reset(GYRO_BIAS, 0.0, tuning.GYRO_BIAS_SIGMA), Reset(ACCEL_BIAS, 0.0, tuning.ACCEL_BIAS_SIGMA)
    return Reset(GRAVITY, gravity, sigma), Reset(MAP_TURN, 0.0, 0.0), *biases
