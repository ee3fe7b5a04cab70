"""Which topics a node may take unasked, in a graph that it shares with other robots."""

from __future__ import annotations

import re
from collections.abc import Iterable

# The namespaces that drivers publish in by default. Any other may be a robot's.
_DRIVERS = re.compile(
    r"imu|lidar|gps|gnss|sensors?|sensing|ouster|os1?_\w+|livox|velodyne|hesai|rslidar|unilidar|mavros|ublox(_\w+)?"
)
_MARK = "/odom_imu"  # a topic that every node of ours has


def is_own(topic: str, namespace: str) -> bool:
    return topic.startswith(namespace.rstrip("/") + "/")


def may_take(topic: str, namespace: str, others: Iterable[str]) -> bool:
    """One in the node's namespace, or one above it that is no other robot's. `others` are the topics of other nodes."""
    if is_own(topic, namespace):
        return True
    *branch, _ = topic.split("/")
    shared = 0
    for ours, theirs in zip(namespace.split("/"), branch, strict=False):
        if ours != theirs:
            break
        shared += 1
    if branch[shared:] and not _DRIVERS.fullmatch(branch[shared]):
        return False
    return not any(is_own(topic, other.rsplit("/", 2)[0]) for other in others if other.endswith(_MARK))
