"""Publishers and subscriptions with the QoS settings that the node uses."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from dlio_py.ros.compat import QUIET_PUBLISHER, QUIET_SUBSCRIPTION


def advertise(node: Node, kind: type, topic: str, depth: int = 1, *, latched: bool = False) -> Publisher:
    """Reliable, which serves best-effort subscribers too."""
    return node.create_publisher(kind, topic, _qos(depth, True, latched), **QUIET_PUBLISHER)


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
    return node.create_subscription(
        kind, topic, callback, _qos(depth, reliable, latched), raw=raw, **QUIET_SUBSCRIPTION
    )


def take_waiting(subscription: Subscription) -> list[Any]:
    """The messages that the executor has yet to deliver. It takes only one per topic and round, so fast topics lag."""
    messages = []
    with subscription.handle:
        for _ in range(subscription.qos_profile.depth):
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
            if taken is None:
                break
            messages.append(taken[0])
    return messages


def _qos(depth: int, reliable: bool, latched: bool) -> QoSProfile:
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )
