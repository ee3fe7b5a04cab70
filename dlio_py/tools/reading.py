"""The measurements of any source, for programs: as the front end has found, ordered and cleaned them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator

import numpy as np

from dlio_py.backend.fixes import FIX_TYPE, FixReader, fix_topic
from dlio_py.bags.reader import BagPaths
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.sensors.frontend import Frontend
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.imu_faults import STANDARD_GRAVITY
from dlio_py.sensors.measurements import Event, ImuSample, Restart, Scan, WheelSample
from dlio_py.sources.measurements import GnssFix, ImuReading, LidarScan, Measurement, WheelReading
from dlio_py.sources.opening import open_source
from dlio_py.tools.preview import find_sensors


def read(
    source: BagPaths,
    config: Config | str | os.PathLike[str] | None = None,
    *,
    start: float = 0.0,
    duration: float | None = None,
) -> Iterator[Measurement]:
    """Yields the measurements of whatever `dlio run` takes, on one clock. A scan follows the IMU's readings in it.

    Units and time offsets that `config` sets are left for `run` or `Odometry` to apply: give them the same one.
    """
    config, log = config if isinstance(config, Config) else load_config(config), LogOnce()
    with open_source(source, config, log, (start, duration)) as (opened, config):
        sensors, fix_topics = find_sensors(opened, config, log), []
        if config.gnss.enabled or config.gnss.topic or list(opened.types.values()).count(FIX_TYPE) == 1:
            fix_topics = [fix_topic(opened.types, config.gnss)]
        frontend = Frontend(config, sensors.selection, sensors.tree, log)
        frontend.timeline.is_one_run = sensors.is_one_run
        fixes, arrival_ns = FixReader(config.gnss, sensors.tree, log), 0
        for topic, arrival_ns, message in opened.messages([*sensors.topics, *fix_topics]):
            if topic in fix_topics:
                fixes.add(message, arrival_ns)
                continue
            if topic == sensors.selection.imu:
                events = frontend.add_imu(message, arrival_ns)
            elif topic in sensors.selection.lidars.values():
                events = frontend.add_cloud(topic, message, arrival_ns)
            elif hasattr(message, "transforms"):
                events = frontend.add_tf(message)
            else:
                events = frontend.add_wheels(message, arrival_ns)
            yield from _measurements(events, frontend, fixes, arrival_ns, config)
        yield from _measurements(frontend.flush(), frontend, fixes, arrival_ns, config)


def _measurements(
    events: Iterable[Event], frontend: Frontend, fixes: FixReader, arrival_ns: int, config: Config
) -> Iterator[Measurement]:
    if frontend.missing:
        raise DlioError(frontend.missing)
    gyro_scale = 180 / math.pi if config.imu.gyro_unit == "deg/s" else 1.0
    accel_scale, end_ns = 1 / STANDARD_GRAVITY if config.imu.accel_unit == "g" else 1.0, None
    for event in events:
        if isinstance(event, ImuSample):
            if not math.isnan(event.gyro[0]):  # an accelerometer that is void reads zero
                accel = np.zeros(3) if math.isnan(event.accel[0]) else np.array(event.accel) * accel_scale
                yield ImuReading(event.stamp_ns, np.array(event.gyro) * gyro_scale, accel)
        elif isinstance(event, WheelSample):
            yield WheelReading(event.stamp_ns, np.array(event.velocity), event.T_imu_wheels.copy())
        elif not isinstance(event, Restart):
            yield from (_scan(scan, config) for scan in sorted(reversed(event), key=lambda scan: scan.end_ns))
            end_ns = event[0].end_ns
    if end_ns is not None and frontend.rig is not None:
        for stamp_ns, place, variances, antenna in fixes.take(end_ns, arrival_ns, frontend.rig.imu_frame):
            yield GnssFix(stamp_ns - round(config.gnss.time_offset * SECOND), *place, np.sqrt(variances), antenna)


def _scan(scan: Scan, config: Config) -> LidarScan:
    """Stamped as it was recorded. So if the cloud turns out to be deskewed, its stamp is still the right one."""
    stated = config.lidars.get(scan.lidar, LidarConfig())
    offset = scan.instant_offset or scan.stamp_offset or 0.0
    has_times = stated.point_times == "instant" or scan.offsets.any()
    times = scan.offsets - np.float32(offset) if has_times else None
    stamp_ns = scan.end_ns + round(offset * SECOND) - round(stated.time_offset * SECOND)
    return LidarScan(stamp_ns, scan.points, times, scan.lidar, scan.intensity, scan.T_imu_lidar.copy())
