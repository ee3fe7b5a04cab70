"""The first half of the front end: each LiDAR's and the IMU's messages, decoded and cleaned on their own clocks.

It needs nothing from the odometry, so it may run ahead of it.
"""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.sensors.clocks import HISTORY, read_clock
from dlio_py.sensors.discovery import Selection
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.headers import frame_of
from dlio_py.sensors.imu import ImuStream
from dlio_py.sensors.lidar import LidarStream
from dlio_py.sensors.lidar_topics import LidarTopics
from dlio_py.sensors.senders import Sent
from dlio_py.sensors.stamps import Stamped


class CleanSamples(NamedTuple):
    """What IMU messages have given, and what was then known of the IMU."""

    items: list[Stamped]
    frame: str | None
    is_useless: bool


class CleanScans(NamedTuple):
    """What a cloud has given, and what was then known of its LiDAR."""

    items: list[Stamped]
    name: str
    topic: str
    frame: str | None
    is_guest: bool  # on another LiDAR's topic
    period_ns: int
    slipped: float  # as in `Timing`
    pace: float


class Cleaner:
    def __init__(self, config: Config, selection: Selection, tree: StaticTree, log: LogOnce) -> None:
        self.imu_label = f"IMU {selection.imu}" if selection.imu else "The IMU"
        self.imu, self.topics = ImuStream(config.imu, self.imu_label, log), LidarTopics(config, tree, log)
        self.lidars: dict[str, LidarStream] = {}
        self._config, self._log = config, log
        self._imu_history: deque[tuple[int, int]] = deque(maxlen=HISTORY)  # arrival and stamp, since its last jump
        for name, topic in selection.lidars.items():
            self.open_lidar(name, topic)

    def open_lidar(self, name: str, topic: str) -> None:
        stated = self._config.lidars.get(self.topics.names.setdefault(topic, name), LidarConfig())
        self.lidars[name] = LidarStream(topic, stated, self._config.scan.max_range, self._imu_time, self._log)

    def state_of(self, name: str) -> CleanScans:
        return self._scans(name, [])

    def add_cloud(self, topic: str, message: Any, arrival_ns: int) -> list[CleanScans]:
        clean = []
        for name, sent in self.topics.add(topic, Sent(frame_of(message), arrival_ns, message)):
            if name not in self.lidars:
                self.open_lidar(name, topic)
            clean.append(self._scans(name, self.lidars[name].add(sent.message, sent.arrival_ns)))
        return clean

    def add_imu(self, message: Any, arrival_ns: int) -> CleanSamples:
        return self._samples(self.imu.add(message, arrival_ns))

    def flush_imu(self) -> CleanSamples:
        return self._samples(self.imu.flush())

    def flush_lidar(self, name: str) -> CleanScans:
        return self._scans(name, self.lidars[name].flush())

    def require_clouds(self) -> None:
        """Raises DlioError if every cloud was malformed."""
        broken = [lidar for lidar in self.lidars.values() if lidar.malformed]
        if broken and all(lidar.malformed == lidar.messages for lidar in self.lidars.values()):
            fix = "Check the program that made them, or choose another topic with `lidars.<name>.topic`."
            raise DlioError(f"No message on {broken[0].topic} can be read: {broken[0].flaw}. {fix}")

    def _samples(self, items: list[Stamped]) -> CleanSamples:
        for item in items:
            if item.jump_ns:
                self._imu_history.clear()
            self._imu_history.append((item.arrival_ns, item.stamp_ns))
        return CleanSamples(items, self.imu.frame, self.imu.is_useless)

    def _scans(self, name: str, items: list[Stamped]) -> CleanScans:
        lidar, is_guest = self.lidars[name], name in self.topics.guests.values()
        timing = lidar.period_ns, lidar.beat.slipped, lidar.order.pace
        return CleanScans(items, name, lidar.topic, lidar.frame, is_guest, *timing)

    def _imu_time(self, arrival_ns: int) -> int | None:
        return (read_clock(self._imu_history, arrival_ns) or (None, None))[1]
