"""Publishers and subscriptions with the QoS settings that the node uses, and the guard around every output."""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from dlio_py.common.log_once import LogOnce

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

# rclpy's default QoS event handlers cost time on every IMU sample, and would warn of the mismatch that hearing both
# kinds of /tf_static entails.
_QUIET_PUBLISHER = PublisherEventCallbacks(use_default_callbacks=False)
_QUIET_SUBSCRIPTION = SubscriptionEventCallbacks(use_default_callbacks=False)


def advertise(node: Node, kind: type, topic: str, depth: int = 1, *, latched: bool = False) -> Publisher:
    """Reliable, which serves best-effort subscribers too."""
    return node.create_publisher(kind, topic, _qos(depth, True, latched), event_callbacks=_QUIET_PUBLISHER)


def subscribe(
    node: Node,
    kind: type,
    topic: str,
    callback: Callable[[Any], None],
    depth: int,
    *,
    reliable: bool = True,
    latched: bool = False,
    raw: bool = False,
) -> Subscription:
    qos = _qos(depth, reliable, latched)
    return node.create_subscription(kind, topic, callback, qos, raw=raw, event_callbacks=_QUIET_SUBSCRIPTION)


@contextmanager
def guarded(log: LogOnce, output: str) -> Iterator[None]:
    """An output that fails is reported once and tried again later. Odometry goes on."""
    try:
        yield
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
        log.warn(f"output:{output}:{type(error)}", f"The output {output} has failed, and odometry goes on. {cause}")


def now_ns(node: Node) -> int:
    """The node's time. Simulated time is 0 without /clock, and then the host's stands in."""
    return node.get_clock().now().nanoseconds or time.time_ns()


def _qos(depth: int, reliable: bool, latched: bool) -> QoSProfile:
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )
