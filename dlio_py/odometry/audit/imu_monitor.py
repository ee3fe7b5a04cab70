"""Watches whether the IMU is what it seems. What it finds is an amendment to the configuration.

A filter that is misled gives no evidence. So while it doubts the IMU, a second odometry follows the scans alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import vector_from_rotation
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import ImuConfig
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.gyro import Turns, calibrate
from dlio_py.odometry.audit.gyro_monitor import rotation_report
from dlio_py.odometry.audit.imu_axes import AS_IS, Convention, Path, Signs, find_convention
from dlio_py.odometry.estimate import Health, Step
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import ACCEL_BIAS, Mode, State
from dlio_py.sensors.measurements import Scan, Sweep

Witness = Callable[[Sweep, np.ndarray], Iterable[Step]]  # `Engine.add_sweep` of an engine that has no IMU


class Amendment(NamedTuple):
    imu: ImuConfig
    voids_run: bool  # the poses and the map so far are wrong, and a new engine does better


class ImuMonitor:
    """Owns that witness, its recent poses, the pause until the next one, and the amendment."""

    def __init__(self, config: ImuConfig, imu: ImuBuffer, log: LogOnce, new_witness: Callable[[], Witness]) -> None:
        self.amendment: Amendment | None = None
        self._config, self._imu, self._log, self._new_witness = config, imu, log, new_witness
        self._witness: Witness | None = None
        self._poses: list[tuple[int, np.ndarray]] = []
        self._began_ns = self._next_ns = self._checks = 0

    @property
    def is_checking(self) -> bool:
        return self._witness is not None

    def watch(self, sweep: Sweep, T_imu_base: np.ndarray, is_doubted: bool) -> bool:
        """Call after each sweep. Returns whether the IMU is sound, but turned against its extrinsic."""
        now_ns = sweep[0].end_ns
        if self._witness is None:
            if not is_doubted or now_ns < self._next_ns or self._imu.window(now_ns, 0.1) is None:
                return False
            self._witness, self._began_ns = self._new_witness(), now_ns
            self._next_ns = now_ns + tuning.CHECK_NS[0]
        for step in self._witness(sweep, T_imu_base):
            if step.estimate.health is Health.LOST:
                self._poses.clear()
            else:
                self._poses.append((step.estimate.stamp_ns, step.inertial.T_odom_imu))
        if now_ns < self._next_ns:
            return False
        found, self._next_ns = self._judge(T_imu_base[:3, 2]), now_ns + tuning.CHECK_NS[1]
        is_turned, may_wait = found is not None and found.is_a_turn, now_ns - self._began_ns < tuning.CHECK_NS[2]
        if (found is None or (is_turned and not self._judge_turn(sweep[0], may_wait))) and may_wait:
            return is_turned
        self._witness, self._checks = None, self._checks + 1
        self._poses.clear()
        self._next_ns = now_ns + tuning.CHECK_PAUSE_NS * (2 ** min(self._checks - 1, 8) - 1)
        if found is not None and found != AS_IS and not is_turned:
            self._amend(found)
        return is_turned

    def watch_bias(self, state: State) -> None:
        """Call while the extrinsic's tilt is known, as an error in that feels the same."""
        if self.amendment is not None or state.mode is not Mode.INERTIAL:
            return
        bias = state.values[ACCEL_BIAS]
        level = math.hypot(*state.rotation[:2] @ bias)
        if level > tuning.TILTING_BIAS and state.covariance[ACCEL_BIAS, ACCEL_BIAS].trace() < tuning.KNOWN_BIAS**2:
            whole = tuple((bias + (self._config.accel_bias or 0.0)).round(2).tolist())
            self.amendment = Amendment(replace(self._config, accel_bias=whole), False)
            self._log.warn(
                "imu.accel_bias",
                f"The accelerometer has a bias of {math.hypot(*whole):.2f} m/s^2, which tilts odom until the first "
                f"turn. It is estimated, and these lines remove it from the start:\nimu:\n  accel_bias: {list(whole)}",
            )

    def _judge(self, up: np.ndarray) -> Convention | None:
        if len(self._poses) < tuning.FEWEST_CHECKED:
            return None
        recent = sum(self._poses[-1][0] - stamp_ns <= tuning.CHECKED_NS for stamp_ns, _ in self._poses)
        poses = self._poses[-max(recent, tuning.FEWEST_CHECKED) :]
        times = np.array([(stamp_ns - poses[-1][0]) * 1e-9 for stamp_ns, _ in poses])
        window, T = (
            self._imu.window(poses[-1][0], -times[0]),
            np.array([T for _, T in poses]),
        )
        if window is None:
            return AS_IS
        readings = np.c_[window.samples.gyro, window.samples.accel]
        return find_convention(Path(times, T[:, :3, :3], T[:, :3, 3]), window.samples.times, readings, up)

    def _judge_turn(self, scan: Scan, may_wait: bool) -> bool:
        """Whether the rotation is known. One that misplaces gravity has toppled the map, so the IMU is given up."""
        stamps, now_ns = np.array([stamp_ns for stamp_ns, _ in self._poses]), self._poses[-1][0]
        vectors = np.array([vector_from_rotation(a[:3, :3].T @ b[:3, :3]) for (_, a), (_, b) in pairwise(self._poses)])
        turns = Turns((stamps[:-1] - now_ns) * 1e-9, (stamps[1:] - now_ns) * 1e-9, vectors)
        found = calibrate(turns, *self._imu.gyro_record(self._poses[0][0] - 400_000_000, now_ns, now_ns))
        if found is None or not found.is_sound or (may_wait and found.rotation_sigma > tuning.KNOWN_TURN):
            return False
        up = self._imu.readings(now_ns, 1.0)[:, 3:].sum(0)
        if found.least_rotation > tuning.TOPPLING_TURN and up @ found.rotation @ up < math.cos(tuning.TOPPLING_TURN) * (
            up @ up
        ):
            self.amendment = Amendment(replace(self._config, topic="none"), True)
            self._log.withhold("imu.rotation")
            self._log.warn("imu.toppled", rotation_report(found, scan, " Odometry begins anew, without the IMU."))
        return True

    def _amend(self, found: Convention) -> None:
        imu = self._config
        changes: dict[str, str] = {}
        if not found.has_gravity:
            imu, changes = replace(imu, topic="none"), {"topic": "none"}
            cause = "The IMU's acceleration lacks gravity, which a filter has removed. Give `imu.topic` its raw data."
        elif found.accel_scale != 1:
            imu, changes = replace(imu, accel_unit="m/s^2"), {"accel_unit": "m/s^2"}
            cause = "The IMU's acceleration is in m/s^2, but was taken to be in g."
        else:
            causes = []
            imu = replace(
                imu,
                gyro_signs=_times(imu.gyro_signs, found.gyro),
                accel_signs=_times(imu.accel_signs, found.accel),
            )
            for key, name, signs in (("accel", "accelerometer", found.accel), ("gyro", "gyro", found.gyro)):
                if axes := " and ".join(axis for axis, sign in zip("xyz", signs, strict=True) if sign < 0):
                    changes[f"{key}_signs"] = str([round(sign) for sign in getattr(imu, f"{key}_signs")])
                    causes.append(f"its {name} is negated" if max(signs) < 0 else f"its {name} is mirrored in {axes}")
            cause = f"The IMU's axes have the wrong sign: {', and '.join(causes)}."
        lines = "".join(f"\n  {key}: {value}" for key, value in changes.items())
        self.amendment = Amendment(imu, voids_run="accel_unit" not in changes)  # the sensors layer owns that unit
        effect = "Odometry begins anew, as with these lines" if self.amendment.voids_run else "These lines mend that"
        self._log.warn(f"imu.amended{lines}", f"{cause} {effect}:\nimu:{lines}")


def _times(given: tuple[float, ...], found: Signs) -> tuple[float, ...]:
    return tuple(np.multiply(given or 1.0, found).tolist())
