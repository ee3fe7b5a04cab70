"""/tf: every transform that the node sends, and what others say of the frames above the base."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.subscription import Subscription
from tf2_msgs.msg import TFMessage

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import FramesConfig
from dlio_py.ros import cdr
from dlio_py.ros.endpoints import advertise, subscribe
from dlio_py.sensors.frames import Joints, StaticTree
from dlio_py.sensors.headers import bare_frame, frame_of, stamp_of

try:
    from tf2_ros import TransformBroadcaster
except ImportError:
    TransformBroadcaster = None

_REMEMBERED = 5000  # transforms: must outlast the trip of our own through DDS and back


class Broadcaster:
    """Sends a transform on /tf, unless that would give its frame a second parent (REP 105)."""

    def __init__(self, node: Node, frames: FramesConfig, tree: StaticTree, log: LogOnce) -> None:
        self._node, self._frames, self._log = node, frames, log
        self._foreign, self._lock = Joints(tree, in_world=True), threading.Lock()
        self._publisher = (
            TransformBroadcaster(node).pub_tf if TransformBroadcaster else advertise(node, TFMessage, "/tf", 100)
        )
        self._listener: Subscription | None = None
        self._sent: OrderedDict[tuple[object, ...], None] = OrderedDict()
        self._foreign_parents: dict[str, str] = {}  # by child

    def poll(self) -> None:
        """Listens only once /tf has another publisher, since hearing ourselves at IMU rate takes time."""
        if self._listener is None and self._node.count_publishers(self._publisher.topic_name) > 1:
            self._listener = subscribe(self._node, TFMessage, "/tf", self._on_transforms, 100, reliable=False)

    def is_heard(self) -> bool:
        return self._publisher.get_subscription_count() > (self._listener is not None)

    def may_parent(self, child: str) -> bool:
        if child in self._foreign_parents:
            switch = "publish_tf" if child == self._frames.odom else "publish_odom_tf"
            self._log.warn(
                f"tf-conflict-{child}",
                f"Another node already publishes TF {self._foreign_parents[child]} -> {child}, and a frame can have "
                "only one parent, so this node does not publish that frame. Switch the other one off and restart "
                f"this node, or set `node.{switch}` to false.",
            )
        return child not in self._foreign_parents

    def foreign_odom(self, base: str) -> str | None:
        """The frame of another node's odometry, if such a one holds the base: the topmost below the map's."""
        with self._lock:
            above = list(takewhile(self._frames.map.__ne__, self._foreign.above(base)))
        return self._frames.odom if self._frames.odom in above else above[-1] if above else None

    def foreign_pose(self, odom: str, base: str, stamp_ns: int) -> np.ndarray | None:
        with self._lock:
            return self._foreign.at(odom, base, stamp_ns)

    def send(self, stamp_ns: int, parent: str, child: str, pose: Sequence[float]) -> None:
        """`pose` is the child's in the parent, as `cdr.pose_of` gives it."""
        if self.may_parent(child):
            self._sent[(stamp_ns, parent, *pose[:3])] = None
            if len(self._sent) > _REMEMBERED:
                self._sent.popitem(last=False)
            self._publisher.publish(cdr.tf_message(stamp_ns, parent, child, pose))

    def _on_transforms(self, message: TFMessage) -> None:
        message.transforms = [transform for transform in message.transforms if _identity(transform) not in self._sent]
        self._foreign_parents.update((bare_frame(t.child_frame_id), frame_of(t)) for t in message.transforms)
        with self._lock:
            self._foreign.add(message)


def _identity(transform: TransformStamped) -> tuple[object, ...]:
    """Tells our own transforms from others': rclpy does not say who sent a message."""
    translation = transform.transform.translation
    return stamp_of(transform), transform.header.frame_id, translation.x, translation.y, translation.z
