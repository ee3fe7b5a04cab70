"""Follows the ROS graph, and subscribes to the sensors' topics with the QoS that their publishers offer."""

from __future__ import annotations

import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy
from rclpy.subscription import Subscription
from tf2_msgs.msg import TFMessage

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.ros import cdr
from dlio_py.ros.endpoints import now_ns, subscribe
from dlio_py.ros.executor import Executor
from dlio_py.ros.inputs.namespaces import is_own, may_take
from dlio_py.sensors.discovery import Topic, candidates, is_imu_type, wants_imu
from dlio_py.sensors.livox import cloud_from_custom_message


class Kind(IntEnum):
    CLOUD, IMU, STATIC_TF, TF, WHEELS = range(5)


@dataclass(slots=True, eq=False)
class Delivery:
    """One message, with where and when it came."""

    kind: Kind
    topic: str
    msgtype: str
    message: Any
    arrival_ns: int  # on the node's clock
    is_fresh: bool = True  # false if many newer ones are waiting behind it
    received: float = field(default_factory=time.monotonic)


_DEPTH = {Kind.CLOUD: 20, Kind.IMU: 2000, Kind.STATIC_TF: 100}  # messages that DDS keeps: a stall of 2 s loses none
_AID_DEPTH = 2000  # the same for /tf and the wheels
_PACED_DEPTH = 10  # times as many from a bag, whose messages are worth having however late
_BACKLOG_GAP = 0.002  # s after one sample's end within which the next may be the head of a backlog
_FRESH_SAMPLES = 40  # of a backlog; to publish a pose for each of a longer one would let it grow without end


class Inputs:
    """Subscribes and passes messages on, on the executor's thread. Any thread may read `graph` and `topics`."""

    def __init__(
        self, node: Node, executor: Executor, config: Config, log: LogOnce, deliver: Callable[[Delivery], None]
    ) -> None:
        self._executor = executor
        self._node, self._config, self._log, self._deliver = node, config, log, deliver
        self._subscriptions: dict[str, Subscription] = {}
        self._imus: dict[str, Topic] = {}
        self._aids: dict[Kind, Subscription] = {}
        self._last_sample = 0.0
        self._tf_name = node.resolve_topic_name("/tf")
        self._candidates: list[Topic] = []
        self.graph: list[Topic] = []  # all but our own
        self.topics: frozenset[str] = frozenset()  # those subscribed to
        on_tf = partial(self._pass_on, Kind.STATIC_TF, Topic("/tf_static", "tf2_msgs/msg/TFMessage"))
        for latched in (True, False):  # a converted bag plays it volatile, which a latched subscription cannot hear
            subscribe(node, TFMessage, "/tf_static", on_tf, _DEPTH[Kind.STATIC_TF], latched=latched)

    def poll(self, unwanted: frozenset[str]) -> None:
        own = self._node.get_fully_qualified_name() + "/"
        found = self._node.get_topic_names_and_types()
        self.graph = [Topic(name, kind) for name, kinds in found if not name.startswith(own) for kind in kinds]
        self._candidates = candidates(self.graph, self._config)
        for topic in self._near(self._candidates):
            if topic.name not in unwanted:
                self._connect(topic)
        for name in unwanted & self._subscriptions.keys():
            self._disconnect(name)
        self.topics = frozenset(self._subscriptions)

    def poll_aids(self, wants_tf: bool) -> None:
        """/tf is heard only while it may place a sensor, and never for this node's own transforms alone."""
        wants_tf = wants_tf and self._node.count_publishers(self._tf_name) > self._config.node.publish_tf
        aids = (Kind.TF, TFMessage, "/tf", wants_tf), (Kind.WHEELS, Odometry, self._config.wheels.topic, True)
        for kind, message_class, name, is_wanted in aids:
            if name and is_wanted and kind not in self._aids:
                if not (offers := self._offers(self._node.resolve_topic_name(name))):
                    continue
                callback = partial(self._pass_on, kind, Topic(name, message_class.__name__))
                reliable = bool(self._config.node.player) and all(offers)  # live, a late one is of no use
                self._aids[kind] = subscribe(self._node, message_class, name, callback, _AID_DEPTH, reliable=reliable)
            elif not is_wanted and kind in self._aids:
                self._node.destroy_subscription(self._aids.pop(kind))

    def drain(self) -> None:
        """Passes on what DDS still holds."""
        for subscription in (*self._aids.values(), *self._subscriptions.values()):
            self._executor.deliver_waiting(subscription)

    def disconnect(self) -> None:
        """From all but /tf_static, until the next poll."""
        for name in list(self._subscriptions):
            self._disconnect(name)
        while self._aids:
            self._node.destroy_subscription(self._aids.popitem()[1])

    def passed_over(self) -> str:
        """Why it waits, if the only clouds are in other namespaces."""
        clouds = [topic for topic in self._candidates if not is_imu_type(topic.msgtype)]
        if not clouds or self._near(clouds):
            return ""
        names, fix = ", ".join(topic.name for topic in clouds), "If one is this robot's, name it in `lidar_topic:=`."
        return f"No cloud topic is in {self._node.get_namespace()}. {names} may be another robot's. {fix}"

    def _near(self, topics: list[Topic]) -> list[Topic]:
        """With several robots in one graph, a node keeps to the kinds of sensor that its own namespace has."""
        namespace, others = self._node.get_namespace(), [topic.name for topic in self.graph]
        named = {self._config.imu.topic, *(lidar.topic for lidar in self._config.lidars.values())}
        at_home = {is_imu_type(topic.msgtype) for topic in topics if is_own(topic.name, namespace)}

        def is_near(topic: Topic) -> bool:
            is_free = is_imu_type(topic.msgtype) not in at_home and may_take(topic.name, namespace, others)
            return is_free or is_own(topic.name, namespace) or topic.name in named

        return list(filter(is_near, topics))

    def _connect(self, topic: Topic) -> None:
        """Reliable if every publisher is, since a reliable subscription hears no other kind."""
        offers = self._offers(topic.name, topic.msgtype)
        if not offers or (message_class := self._message_class(topic)) is None:
            return
        reliable = all(offers)
        if existing := self._subscriptions.get(topic.name):
            if reliable == (existing.qos_profile.reliability == ReliabilityPolicy.RELIABLE):
                return
            self._disconnect(topic.name)
        kind, callback, raw = Kind.CLOUD, self._on_cloud, topic.msgtype.endswith("/CustomMsg")
        if is_imu_type(topic.msgtype):
            kind, callback, raw, self._imus[topic.name] = Kind.IMU, self._on_imu, True, topic
        depth = _DEPTH[kind] * (_PACED_DEPTH if self._config.node.player else 1)
        self._subscriptions[topic.name] = subscribe(
            self._node, message_class, topic.name, partial(callback, topic), depth, reliable=reliable, raw=raw
        )

    def _offers(self, name: str, msgtype: str | None = None) -> list[bool]:
        """Whether each publisher is reliable."""
        publishers = (p for p in self._node.get_publishers_info_by_topic(name) if msgtype in (None, p.topic_type))
        return [publisher.qos_profile.reliability == ReliabilityPolicy.RELIABLE for publisher in publishers]

    def _disconnect(self, name: str) -> None:
        self._imus.pop(name, None)
        self._node.destroy_subscription(self._subscriptions.pop(name))

    def _message_class(self, topic: Topic) -> type | None:
        package, *_, name = topic.msgtype.split("/")
        try:
            return getattr(importlib.import_module(f"{package}.msg"), name)
        except (ImportError, AttributeError):
            fix = f"Source the workspace that holds {package}, or set the driver's xfer_format to 0 (PointCloud2)."
            self._log.warn(f"type:{topic.name}", f"{topic.name} has the unknown type {topic.msgtype}. {fix}")
            return None

    def _on_imu(self, topic: Topic, first: Any) -> None:
        is_hurried = time.monotonic() - self._last_sample < _BACKLOG_GAP
        self._pass_on_samples(topic, [first, *self._waiting(topic)] if is_hurried else [first])
        self._last_sample = time.monotonic()

    def _on_cloud(self, topic: Topic, first: Any) -> None:
        clouds = [first, *self._waiting(topic)]
        for imu in self._imus.values():  # a cloud must not overtake the samples that came before it
            self._pass_on_samples(imu, self._waiting(imu))
        for aid in self._aids.values():
            self._executor.deliver_waiting(aid)
        for message in clouds:
            if isinstance(message, bytes) and (message := cloud_from_custom_message(message)) is None:
                text = f"{topic.name} is not laid out as Livox's CustomMsg. Set the driver's xfer_format to 0."
                self._log.warn(f"layout:{topic.name}", text)
            else:
                self._pass_on(Kind.CLOUD, topic, message)

    def _waiting(self, topic: Topic) -> list[Any]:
        subscription = self._subscriptions.get(topic.name)
        return [] if subscription is None else self._executor.take_waiting(subscription)

    def _pass_on_samples(self, topic: Topic, samples: list[bytes]) -> None:
        for index, data in enumerate(samples):
            if (message := cdr.read_imu(data)) is None:
                self._log.warn(f"layout:{topic.name}", f"{topic.name} has damaged messages. Check the driver.")
            else:
                self._pass_on(Kind.IMU, topic, message, is_fresh=len(samples) - index <= _FRESH_SAMPLES)

    def _pass_on(self, kind: Kind, topic: Topic, message: Any, is_fresh: bool = True) -> None:
        self._deliver(Delivery(kind, topic.name, topic.msgtype, message, now_ns(self._node), is_fresh))


def resolve_topics(node: Node, config: Config) -> Config:
    """Applies the node's namespace and remappings to the configured topics."""

    def resolve(key: str, name: str) -> str:
        try:
            return name and node.resolve_topic_name(name)
        except (RuntimeError, ValueError):
            raise DlioError(f"`{key}` is {name!r}, but must be a topic name such as /points.") from None

    lidars = {
        name: replace(lidar, topic=resolve(f"lidars.{name}.topic", lidar.topic))
        for name, lidar in config.lidars.items()
    }
    imu = replace(config.imu, topic=resolve("imu.topic", config.imu.topic)) if wants_imu(config) else config.imu
    wheels = replace(config.wheels, topic=resolve("wheels.topic", config.wheels.topic))
    gnss = replace(config.gnss, topic=resolve("gnss.topic", config.gnss.topic))
    return replace(config, lidars=lidars, imu=imu, wheels=wheels, gnss=gnss)
