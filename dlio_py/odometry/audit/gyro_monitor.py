"""Watches whether the gyro agrees with the scans. While it does not, it is set aside, and the cause is looked for."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import Vector, vector_from_rotation
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.odometry.audit.gyro import (
    DEGREE,
    WRONG_ROTATION,
    Calibration,
    Turns,
    calibrate,
    mean_rates,
    rotation_lines,
    steady_excess,
)
from dlio_py.odometry.factors.extrinsic import as_given
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import ACCEL_BIAS, GRAVITY, GYRO_BIAS, TIME_OFFSET, G, Mode, Reset, State
from dlio_py.odometry.tuning import BLIND_SIGMA, GRAVITY_SIGMA
from dlio_py.sensors.measurements import Scan

TURN_SECONDS = 0.08  # faster sweeps are taken together
KEPT_TURNS = 80
RECENT_TURNS = 8
CHECK_EVERY = 3  # turns, while the filter distrusts the gyro
CALIBRATE_EVERY = 9
CONTRADICTS, AGREES = 0.35, 0.15  # the gyro's miss, as a share of the turn rate
RATE_NOISE = 0.04  # rad/s; a smaller miss means nothing
NOTABLE_OFFSET = 0.01  # s


class GyroDecision(NamedTuple):
    time_offset: Reset | None = None
    relearn: tuple[Reset, ...] = ()  # set when the IMU is trusted again


@dataclass
class _Turn:
    before: State
    after: State

    @cached_property
    def vector(self) -> np.ndarray:
        """As the scans measured it. Few turns are ever asked for it."""
        return vector_from_rotation(as_given(self.before).rotation.T @ as_given(self.after).rotation)


class GyroMonitor:
    """Owns the scans' recent turns, and the verdict on the IMU that they give."""

    def __init__(self, config: Config, imu: ImuBuffer, log: LogOnce) -> None:
        self.trusts_imu = True
        self._is_level: bool | None = None  # whether odom was levelled by this IMU
        self._knows_unit = False  # whether a turn has shown it: at rest it is a presumption
        self._config, self._imu, self._log = config, imu, log
        self._turns: deque[_Turn] = deque(maxlen=KEPT_TURNS)
        self._last: State | None = None
        self._count, self._contradictions, self._set_aside_at = 0, 0, -KEPT_TURNS

    def set_aside(self) -> None:
        if self.trusts_imu:
            self.trusts_imu, self._set_aside_at = False, self._count

    def skip(self) -> None:
        """This scan's attitude is not the scans' own."""
        self._last = None

    def watch(self, state: State, is_doubted: bool, sigma: float, scan: Scan) -> GyroDecision:
        """Call after each tracked sweep. `is_doubted` tells that the filter has had to raise the gyro's noise.

        `sigma` is the registration's.
        """
        if sigma > BLIND_SIGMA and self.trusts_imu:
            self.skip()  # the scans could not go on without it, nor are all their turns their own
        last = self._last
        if self._is_level is None:
            self._is_level = state.mode is Mode.INERTIAL and state.values[GRAVITY][2] < -0.99 * G
        if last is not None and state.stamp_ns - last.stamp_ns < TURN_SECONDS * 1e9:
            return GyroDecision()
        self._last = state
        if last is not None and state.stamp_ns - last.stamp_ns < 0.35e9:
            self._turns.append(_Turn(last, state))
        self._count += 1
        if self._count % CHECK_EVERY == 0:
            self._tell(state, scan)
            if len(self._turns) >= RECENT_TURNS and (is_doubted or not self.trusts_imu):
                return self._check(as_given(state), scan)
        return GyroDecision()

    def _tell(self, state: State, scan: Scan) -> None:
        if self._imu.gyro_scale == DEGREE and not self._knows_unit and len(self._turns) >= RECENT_TURNS:
            miss = None if self._is_still() else self._miss(state)
            self._knows_unit = miss is not None and miss < AGREES
        if self._imu.gyro_scale == DEGREE and self._knows_unit:
            text = "The gyro is in deg/s, not rad/s, and is converted. Set `imu.gyro_unit: deg/s` to say so."
            self._log.warn("imu.degrees", text)
        offset = state.values[TIME_OFFSET]
        if abs(offset) > NOTABLE_OFFSET and state.covariance[TIME_OFFSET, TIME_OFFSET] < 0.0005**2:
            self._log.warn(
                "imu.offset",
                f"The IMU's stamps are {abs(offset) * 1e3:.0f} ms {'ahead of' if offset > 0 else 'behind'} the "
                "LiDAR's. That is estimated and corrected; to remove it, synchronise the two, "
                f"or add {offset:.3f} to `lidars.{scan.lidar}.time_offset`.",
            )

    def _check(self, state: State, scan: Scan) -> GyroDecision:
        miss, offset = self._miss(state), None
        if miss is None:
            return GyroDecision()
        # Once may be a time offset that the filter is just finding.
        self._contradictions = self._contradictions + 1 if miss > CONTRADICTS else 0
        if self._contradictions > 2:
            self.set_aside()
        if self._count % CALIBRATE_EVERY == 0 or 0 < self._count - self._set_aside_at < 3 * CALIBRATE_EVERY:
            found = calibrate(*self._record(len(self._turns), state.stamp_ns))
            if found is not None and found.is_sound and self._choose_unit(found):
                offset = self._offset_reset(state, found)
                state = state if offset is None else state.after(offset)
                if self._is_explained(state, found, scan):
                    miss = 0.0
                    self._remove_bias(state)
        if not self.trusts_imu and miss < AGREES and not self._is_still():
            self.trusts_imu = True
            return GyroDecision(
                offset,
                _relearning((0, 0, -G), (0.3, 0.3, GRAVITY_SIGMA)) if self._is_level else new_gravity(state, self._imu),
            )
        if not self.trusts_imu and miss > CONTRADICTS and self._count - self._set_aside_at > KEPT_TURNS // 3:
            self._log.warn(
                "imu.contradicts",
                "The gyro contradicts the scans: running LiDAR-only while that lasts. "
                "Check the extrinsic, `imu.topic` and the gyro's range; `dlio check` may tell which.",
            )
        return GyroDecision(offset)

    def _choose_unit(self, found: Calibration) -> bool:
        """False if no unit fits."""
        scales = (1.0, DEGREE) if self._config.imu.gyro_unit == "auto" else (self._imu.gyro_scale,)
        fitting = [scale for scale in scales if 0.7 < found.scale * self._imu.gyro_scale / scale < 1.4]
        if fitting and fitting[0] != self._imu.gyro_scale:
            self._imu.set_gyro(fitting[0], np.zeros(3))
        self._knows_unit |= bool(fitting)
        return bool(fitting)

    def _remove_bias(self, state: State) -> None:
        """Before a gyro is trusted again, as the filter then takes its bias to be small."""
        if not self.trusts_imu and (both := self._rates(state, len(self._turns))) is not None:
            self._imu.set_gyro(self._imu.gyro_scale, self._imu.offsets[:3] + steady_excess(*both))

    def _offset_reset(self, state: State, found: Calibration) -> Reset | None:
        slip = abs(found.time_offset - state.values[TIME_OFFSET])
        if self._config.imu.estimate_time_offset and slip > max(0.015, 3 * found.time_offset_sigma):
            return Reset(slice(TIME_OFFSET, TIME_OFFSET + 1), found.time_offset, 0.01)
        return None

    def _is_explained(self, state: State, found: Calibration, scan: Scan) -> bool:
        """Whether unit and offset account for the miss. A wrong rotation is reported."""
        # It is said once, so wait until it is known well, or as well as it will be.
        is_ripe = len(self._turns) == KEPT_TURNS or (len(self._turns) > KEPT_TURNS // 3 and found.rotation_sigma < 0.01)
        if is_ripe and found.least_rotation > max(WRONG_ROTATION, found.misfit):
            self._log.warn("imu.rotation", rotation_report(found, scan))
        return (
            found.least_rotation < 3 * WRONG_ROTATION
            and found.misfit < 2 * AGREES
            and abs(found.time_offset - state.values[TIME_OFFSET]) < 0.03
        )

    def _record(self, count: int, now_ns: int, lead_ns: int = 0) -> tuple[Turns, np.ndarray, np.ndarray]:
        """The latest turns, and the gyro's record around them, in seconds from now."""
        turns = list(self._turns)[-count:]
        starts = np.array([(turn.before.stamp_ns - now_ns) * 1e-9 for turn in turns])
        ends = np.array([(turn.after.stamp_ns - now_ns) * 1e-9 for turn in turns])
        vectors = np.array([turn.vector for turn in turns])
        return Turns(starts, ends, vectors), *self._imu.gyro_record(
            turns[0].before.stamp_ns - 400_000_000, now_ns + lead_ns, now_ns
        )

    def _rates(self, state: State, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Of the latest turns: by the gyro, and by the scans. None without samples."""
        turns, times, gyro = self._record(count, state.stamp_ns, state.imu_stamp_ns - state.stamp_ns)
        starts, ends = turns.starts + state.values[TIME_OFFSET], turns.ends + state.values[TIME_OFFSET]
        if len(times) < 2 or times[0] > (starts[0] + ends[0]) / 2 or times[-1] < -0.3:
            return None
        return mean_rates(times, gyro, starts, ends), turns.vectors / (ends - starts)[:, None]

    def _miss(self, state: State) -> float | None:
        """How far the gyro's recent rates are from the scans', as a share of the larger. None without samples."""
        if (both := self._rates(state, RECENT_TURNS)) is None:
            return None
        by_imu, by_lidar = both
        miss, *sizes = (math.sqrt((rates**2).sum(1).mean()) for rates in (by_imu - by_lidar, by_imu, by_lidar))
        return max(miss - RATE_NOISE, 0.0) / (max(sizes) + 1e-9)

    def _is_still(self) -> bool:
        """At rest any gyro agrees."""
        turns = self._record(RECENT_TURNS, self._turns[-1].after.stamp_ns)[0]
        return bool(np.linalg.norm(turns.vectors, axis=1).sum() < 3 * RATE_NOISE * (turns.ends - turns.starts).sum())


def rotation_report(found: Calibration, scan: Scan, effect: str = "") -> str:
    text = (
        f"The extrinsic of LiDAR {scan.lidar} is wrong: the gyro's turns disagree with the scans' "
        f"by {math.degrees(found.least_rotation):.0f} deg.{effect}"
    )
    if not found.is_determined:
        text += " The robot has turned about one axis only, so the twist about that axis is a guess."
    lines = rotation_lines(scan.lidar, found.rotation @ scan.T_imu_lidar[:3, :3], scan.T_imu_lidar[:3, 3])
    return f"{text} This rotation fits:\n{lines}"


def new_gravity(state: State, imu: ImuBuffer) -> tuple[Reset, ...]:
    """For an IMU that joins late: gravity from its latest readings, if there are any."""
    window = imu.window(state.imu_stamp_ns, 0.3) or imu.window(state.imu_stamp_ns, 0.0)
    force = np.zeros(3) if window is None else state.rotation @ window.samples.accel.mean(0)
    return _relearning(-G * force / math.hypot(*force), 2.0) if force.any() else ()


def _relearning(gravity: Vector, sigma: float | Vector) -> tuple[Reset, ...]:
    return Reset(GRAVITY, gravity, sigma), Reset(GYRO_BIAS, 0.0, 0.02), Reset(ACCEL_BIAS, 0.0, 0.1)
