"""What the front end has found of each sensor, as plain data."""

from __future__ import annotations

from typing import Any

from dlio_py.sensors.cleaning import Cleaner
from dlio_py.sensors.clocks import Clock
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.imu import ImuStream
from dlio_py.sensors.lidar import LidarStream
from dlio_py.sensors.rig import Placement, describe_mount
from dlio_py.sensors.wheels import WheelStream


def describe_stream(topic: str | None, stream: ImuStream | LidarStream | WheelStream, clock: Clock) -> dict[str, Any]:
    order = stream.order
    return {
        "topic": topic,
        "frame": stream.frame,
        "messages": stream.messages,
        "rate_hz": SECOND / stream.period_ns if order.period_ns else None,
        "gaps": order.gaps,
        "longest_gap_s": order.longest_gap_ns / SECOND,
        "jumps": order.jumps,
        "clock_shift_s": clock.shift_ns / SECOND,
    }


def describe_lidar(name: str, lidar: LidarStream, clock: Clock, placement: Placement) -> dict[str, Any]:
    own = {"point_times": lidar.convention or None, "mount_moves": placement.moves(name)}
    return describe_stream(lidar.topic, lidar, clock) | own | describe_mount(placement.mounts.get(name))


def count_messages(cleaner: Cleaner, dropped_scans: int, dropped_samples: int, sweeps: int) -> dict[str, int]:
    """The numbers that are given are those after cleaning."""
    lidars, imu = cleaner.lidars.values(), cleaner.imu
    unordered = sum(lidar.order.dropped + lidar.repeated for lidar in lidars)
    return {
        "clouds": sum(lidar.messages for lidar in lidars),
        "malformed_clouds": sum(lidar.malformed for lidar in lidars),
        "empty_clouds": sum(lidar.empty for lidar in lidars),
        "dropped_clouds": unordered + dropped_scans + cleaner.topics.strays,
        "sweeps": sweeps,
        "imu_messages": imu.messages,
        "dropped_imu_messages": imu.dropped + dropped_samples,
    }
