"""Chooses the sensors from their first messages, which it holds meanwhile so that none is lost."""

from __future__ import annotations

import contextlib
from collections import deque

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.ros.inputs.subscriptions import Delivery, Kind
from dlio_py.sensors.discovery import Selection, Topic, choose_topics, is_imu_type, name_for, wants_imu
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.headers import SECOND, stamp_of
from dlio_py.sensors.start import FIRST_IMU_WAIT_NS

_SAMPLES = {Kind.CLOUD: 3, Kind.IMU: 3}  # messages by which a topic is judged
_SILENT_TOPIC_WAIT_NS = SECOND  # the slowest LiDARs send once a second
_MAX_HELD_BYTES = 320 * 2**20  # five seconds of the largest sensors
_MAX_HELD_MESSAGES = 20_000  # five seconds of the fastest IMUs
_MAX_LEADING_MESSAGES = 2000  # IMU samples from before the first cloud


class Selector:
    """Chooses the sensors on the worker's thread. Any thread may read `selection`, `unwanted` and `problem`."""

    def __init__(self, config: Config, tree: StaticTree, log: LogOnce) -> None:
        self._config, self._tree, self._log = config, tree, log
        self._samples: dict[str, list[Delivery]] = {}
        self._held: deque[Delivery] = deque()
        self._first_clouds: dict[str, Delivery] = {}
        self._held_bytes = 0
        self.selection: Selection | None = None
        self.unwanted: frozenset[str] = frozenset()  # judged, and not chosen
        self.problem: str | None = None  # why the clouds heard so far will not do
        self.has_latecomers = False

    def offer(self, delivery: Delivery, subscribed: frozenset[str]) -> list[Delivery]:
        """The deliveries that should now go to the pipeline."""
        if self.selection is not None:
            if not self._is_chosen(delivery.topic) and delivery.topic not in self.unwanted:
                return self._consider_late(delivery, self.selection)
            if delivery.kind is Kind.CLOUD and len(delivery.message.data) and self._is_chosen(delivery.topic):
                self._resample(delivery)
            return [delivery] * self._is_chosen(delivery.topic)
        self._sample(delivery)
        self._hold(delivery)
        if delivery.kind is Kind.CLOUD and self._has_heard_enough(delivery, subscribed):
            return self._choose()
        return []

    def flush(self) -> list[Delivery]:
        """Chooses now, if the input has ended before the choice."""
        return self._choose() if self.selection is None and self._first_clouds else []

    def _is_chosen(self, topic: str) -> bool:
        return self.selection is not None and (topic == self.selection.imu or topic in self.selection.lidars.values())

    def _sample(self, delivery: Delivery) -> None:
        samples = self._samples.setdefault(delivery.topic, [])
        if len(samples) < _SAMPLES[delivery.kind] and (delivery.kind is Kind.IMU or len(delivery.message.data)):
            samples.append(delivery)

    def _resample(self, cloud: Delivery) -> None:
        """A latecomer is told from a copy by the chosen LiDARs' clouds of the same moment, kept only meanwhile."""
        kept = 1 if all(map(self._is_chosen, self._samples)) else _SAMPLES[Kind.CLOUD]
        self._samples[cloud.topic] = [*self._samples.get(cloud.topic, []), cloud][-kept:]

    def _is_sampled(self, topic: str) -> bool:
        samples = self._samples.get(topic, [])
        return bool(samples) and len(samples) == _SAMPLES[samples[0].kind]

    def _hold(self, delivery: Delivery) -> None:
        self._held.append(delivery)
        if delivery.kind is Kind.CLOUD:
            self._first_clouds.setdefault(delivery.topic, delivery)
            self._held_bytes += len(delivery.message.data)
        if len(self._held) > (_MAX_HELD_MESSAGES if self._first_clouds else _MAX_LEADING_MESSAGES):
            self._held.popleft()

    def _has_heard_enough(self, cloud: Delivery, subscribed: frozenset[str]) -> bool:
        """Waits by the stamps, so that the rate of a replay and its pauses do not matter."""
        if self._held_bytes > _MAX_HELD_BYTES or len(self._held) >= _MAX_HELD_MESSAGES:
            return True
        first = self._first_clouds[cloud.topic]
        waited_ns = abs(stamp_of(cloud.message) - stamp_of(first.message)) or cloud.arrival_ns - first.arrival_ns
        if wants_imu(self._config) and not any(is_imu_type(topic.msgtype) for topic in self._topics()):
            return waited_ns > FIRST_IMU_WAIT_NS
        return waited_ns > _SILENT_TOPIC_WAIT_NS or all(map(self._is_sampled, subscribed))

    def _topics(self) -> list[Topic]:
        """Those heard, and those configured: a sensor that the user has named may start late."""
        named = {lidar.topic: "sensor_msgs/msg/PointCloud2" for lidar in self._config.lidars.values()}
        named[self._config.imu.topic if wants_imu(self._config) else ""] = "sensor_msgs/msg/Imu"
        topics = {name: Topic(name, msgtype) for name, msgtype in named.items() if name}
        for name, samples in self._samples.items():
            if samples:
                topics[name] = Topic(name, samples[0].msgtype, [sample.message for sample in samples])
        return list(topics.values())

    def _choose(self) -> list[Delivery]:
        held, self._held, self._first_clouds, self._held_bytes = self._held, deque(), {}, 0
        try:
            self.selection = choose_topics(self._topics(), self._config, self._log, self._tree)
        except DlioError as error:
            self.problem = str(error)
            return []
        self.problem = None
        self.unwanted = frozenset(name for name, heard in self._samples.items() if heard and not self._is_chosen(name))
        for name in self.unwanted:
            del self._samples[name]
        return [delivery for delivery in held if self._is_chosen(delivery.topic)]

    def _consider_late(self, delivery: Delivery, selection: Selection) -> list[Delivery]:
        """A first IMU and a distinct LiDAR are adopted. Whether one sensor replaces another, the user decides."""
        self._sample(delivery)
        name = delivery.topic
        if not self._is_sampled(name):
            return []
        if delivery.kind is Kind.IMU and selection.imu is None:
            self.selection = selection._replace(imu=name)
            self._log.info(f"topic:{name}", f"IMU: {name}")
            return list(self._samples[name])
        with contextlib.suppress(DlioError):
            afresh = choose_topics(self._topics(), self._config, LogOnce.unheard(), self._tree)
            if set(afresh.lidars.values()) == {*selection.lidars.values(), name}:
                lidar = name_for(name, selection.lidars)
                self.selection = selection._replace(lidars=selection.lidars | {lidar: name})
                self._log.info(f"topic:{name}", f"LiDAR '{lidar}': {name}")
                return list(self._samples[name])
            if name == afresh.imu or name in afresh.lidars.values():
                self.has_latecomers = True
                fix = "To use it, call the reset service, or name the sensors' topics in the configuration."
                self._log.warn(f"late:{name}", f"{name} began after the sensors were chosen, and is not used. {fix}")
        self.unwanted |= {name}
        del self._samples[name]
        return []
