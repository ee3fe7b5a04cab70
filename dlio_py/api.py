"""The odometry for programs that have their own data: NumPy arrays in, estimates out."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dlio_py.backend import is_wanted
from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import as_numbers, rotation_from_quaternion
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.mapping.map import Map
from dlio_py.odometry.estimate import Estimate, Step
from dlio_py.pipeline import Session
from dlio_py.sensors.beat import Beat
from dlio_py.sensors.cloud import sound_intensity
from dlio_py.sensors.discovery import wants_imu
from dlio_py.sensors.drift import Drift
from dlio_py.sensors.headers import offset_stamp
from dlio_py.sensors.imu import ImuStream, sound_halves
from dlio_py.sensors.lidar import USUAL_PERIOD_NS
from dlio_py.sensors.measurements import ImuSample, Scan, Timing, WheelSample
from dlio_py.sensors.stamps import JUMP_NS, Stamped, StampOrder
from dlio_py.sensors.synchronizer import Synchronizer
from dlio_py.sources.measurements import (
    check_times,
    checked_points,
    checked_pose,
    checked_stamp,
    checked_velocity,
    per_point,
)
from dlio_py.warmup import compile_kernels

_MAX_COORDINATE = 1e6  # m; a point beyond it is a miss


class Odometry:
    """Feed it IMU samples up to the end of a scan, then that scan. The base is the IMU; warnings go to `logging`.

    Each LiDAR's pose in the IMU frame comes from `lidars.<name>` in the configuration, else from `add_scan`.
    """

    def __init__(self, config: Config | str | os.PathLike[str] | None = None) -> None:
        self._config = config if isinstance(config, Config) else load_config(config)
        self._lidars = self._config.lidars or {"main": LidarConfig()}
        log = LogOnce()
        if is_wanted(self._config):
            text = "`Odometry` has no back end, so it ignores `map.close_loops`, `map.extend` and `gnss.enabled`."
            log.warn("api.backend", f"{text} For those, use `dlio_py.run`, or the node.")
        self._imu = ImuStream(self._config.imu, "The IMU", log)
        self._wheels = StampOrder("Wheel odometry", log, fast=True)
        self._sync = Synchronizer(list(self._lidars), log, prompt=True)
        self._session = Session(self._config, log, keep_map=True)
        self._ends_ns: dict[str, int] = {}  # of each LiDAR's last scan
        self._beats = {name: Beat(f"LiDAR '{name}'", log) for name in self._lidars}
        self._drift = Drift(log)
        self._imu_ns: int | None = None  # of the latest sample since the last scan
        self._steps: list[Step] = []  # of the estimates that were returned last
        compile_kernels(self._config, log)

    @property
    def map(self) -> Map:
        return self._session.map

    def add_imu(self, stamp_ns: int, gyro: ArrayLike, accel: ArrayLike) -> None:
        """Add a sample, in rad/s and m/s^2 unless the configuration says otherwise. A stray one is dropped."""
        readings = [as_numbers(gyro, "gyro"), as_numbers(accel, "accel")]
        if any(reading.shape != (3,) or not np.isfinite(reading).all() for reading in readings):
            raise DlioError(
                f"`gyro` and `accel` must be three finite numbers each, not {gyro!r} and {accel!r}. Skip this sample."
            )
        if wants_imu(self._config):
            stamp_ns = self._imu_ns = checked_stamp(stamp_ns)
            self._queue(self._imu.add_reading(stamp_ns, sound_halves(readings[0].tolist(), readings[1].tolist())))
            if self._imu.is_useless:
                self._sync.stop_awaiting_imu()

    def add_wheels(self, stamp_ns: int, velocity: ArrayLike, T_imu_wheels: ArrayLike | None = None) -> None:
        """Add the wheels' (3,) velocity in m/s, in their own frame, before the scan that covers its stamp.

        `T_imu_wheels` is that frame's 4x4 pose in the IMU's frame, and identity if not given.
        """
        reading = checked_velocity(velocity), checked_pose(T_imu_wheels, "T_imu_wheels")
        self._queue_wheels(self._wheels.add(checked_stamp(stamp_ns), int(stamp_ns), reading))

    def add_scan(
        self,
        stamp_ns: int,
        points: ArrayLike,
        times: ArrayLike | None = None,
        lidar: str | None = None,
        intensity: ArrayLike | None = None,
        T_imu_lidar: ArrayLike | None = None,
    ) -> list[Estimate]:
        """Add (N, 3) points in the LiDAR's frame, taken `times` seconds after `stamp_ns` (all at once, if not given).

        Returns the estimates that are ready: none during the first second, then all of those, then one per scan of
        the first LiDAR that is alive. Each is stamped at its scan's last point. `T_imu_lidar` is the LiDAR's 4x4 pose
        in the IMU's frame, unless the configuration gives one; identity if neither does.
        """
        name = lidar or next(iter(self._lidars))
        if name not in self._lidars:
            fix = f"Add `lidars.{name}` to the configuration."
            raise DlioError(f"There is no LiDAR {name!r}, only {', '.join(self._lidars)}. {fix}")
        scan = _scan(name, self._lidars[name], checked_stamp(stamp_ns), points, times, intensity, T_imu_lidar)
        if scan.end_ns <= self._ends_ns.get(name, scan.end_ns - 1):
            raise DlioError(f"The scan that ends at {scan.end_ns} ns is no later than the last. Feed scans in order.")
        self._ends_ns[name] = scan.end_ns
        self._queue(self._imu.clean(self._imu.order.release_through(scan.end_ns + JUMP_NS)))
        self._queue_wheels(self._wheels.release_through(scan.end_ns + JUMP_NS))
        self._sync.add_scan(self._timed(scan), USUAL_PERIOD_NS)
        return self._play(final=False)

    def flush(self) -> list[Estimate]:
        """The estimates that are still held back, if the data ended within its first second."""
        self._queue(self._imu.flush())
        return self._play(final=True)

    def points(self, estimate: Estimate) -> np.ndarray:
        """(N, 3): the points of an estimate's sweep, from all LiDARs, deskewed and in `odom`.

        It takes those estimates that were returned last. Points that the `scan` parameters exclude are left out.
        """
        if (step := next((step for step in self._steps if step.estimate is estimate), None)) is None:
            raise DlioError("Only the latest estimates still have their points. Ask right after each `add_scan`.")
        if step.sweep[0].end_ns != estimate.stamp_ns:  # a slice, whose points come with the last of its group
            return np.empty((0, 3))
        return step.resample(len(step.sweep) * max(len(scan.points) for scan in step.sweep)).points.copy()

    def _timed(self, scan: Scan) -> Scan:
        """The order of the calls stands in for the order of arrival."""
        beat, drift = self._beats[scan.lidar], self._drift
        scan = beat.steady([Stamped(scan.end_ns, scan.end_ns, scan)])[0].value
        if self._imu_ns is not None and scan.lidar == next(iter(self._lidars)):
            drift.add(scan.end_ns, self._imu_ns - scan.end_ns)
            self._imu_ns = None
        return replace(scan, timing=Timing(drift.seconds, drift.slipped + beat.slipped))

    def _queue(self, samples: list[Stamped]) -> None:
        for stamp_ns, _, reading, jump_ns, *_ in samples:
            self._sync.add_sample(ImuSample(stamp_ns, reading[:3], reading[3:]), after_step_back=jump_ns < 0)

    def _queue_wheels(self, samples: list[Stamped]) -> None:
        for sample in samples:
            self._sync.add_wheels(WheelSample(sample.stamp_ns, *sample.value))

    def _play(self, final: bool) -> list[Estimate]:
        events = self._sync.release(self._session.imu_lead_ns, final)
        steps = self._session.play(events, np.eye(4), final)
        self._steps = steps or self._steps
        return [step.estimate for step in steps]


def _scan(
    name: str,
    mount: LidarConfig,
    stamp_ns: int,
    points: ArrayLike,
    times: ArrayLike | None,
    intensity: ArrayLike | None,
    pose: ArrayLike | None,
) -> Scan:
    xyz = checked_points(points)
    seconds = (
        np.zeros(len(xyz)) if times is None or mount.point_times == "instant" else per_point(times, "times", len(xyz))
    )
    valid = (np.abs(xyz) < _MAX_COORDINATE).all(1) & np.isfinite(seconds)
    shades = None if intensity is None else sound_intensity(per_point(intensity, "intensity", len(xyz))[valid])
    xyz, seconds = np.ascontiguousarray(xyz[valid], np.float32), seconds[valid]
    check_times(seconds)
    last = float(seconds.max()) if len(seconds) else 0.0
    T_imu_lidar = checked_pose(pose, "T_imu_lidar")
    T_imu_lidar[:3, 3] = mount.translation or T_imu_lidar[:3, 3]
    if mount.rotation_xyzw:
        T_imu_lidar[:3, :3] = rotation_from_quaternion(mount.rotation_xyzw)
    end_ns = offset_stamp(stamp_ns + round(last * 1e9), round(mount.time_offset * 1e9), f"lidars.{name}.time_offset")
    offsets = (seconds - last).astype(np.float32)
    is_tested = mount.point_times == "auto" and offsets.any()
    stamp_offset = min(max(-last, float(offsets.min())), 0.0) if is_tested else None
    return Scan(name, end_ns, xyz, offsets, T_imu_lidar, None, shades, stamp_offset)
