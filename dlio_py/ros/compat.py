"""The calls that differ between ROS installations. Both branches of each send the same messages."""

from __future__ import annotations

import array
import sys
from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.publisher import Publisher
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks
try:
    from tf2_ros import TransformBroadcaster
except ImportError:
    TransformBroadcaster = None
try:
    from sensor_msgs_py import point_cloud2
except ImportError:
    point_cloud2 = None

# rclpy's default QoS event handlers cost time on every IMU sample, and would warn of the mismatch that hearing both
# kinds of /tf_static entails.
QUIET_PUBLISHER = {"event_callbacks": PublisherEventCallbacks(use_default_callbacks=False)}
QUIET_SUBSCRIPTION = {"event_callbacks": SubscriptionEventCallbacks(use_default_callbacks=False)}


def transform_broadcaster(node: Node) -> tuple[Publisher, Callable[[list[TransformStamped]], None]]:
    """The publisher of /tf, and the call that sends on it."""
    if TransformBroadcaster is not None:
        broadcaster = TransformBroadcaster(node)
        return broadcaster.pub_tf, broadcaster.sendTransform
    publisher = node.create_publisher(TFMessage, "/tf", 100)
    return publisher, lambda transforms: publisher.publish(TFMessage(transforms=transforms))


def create_cloud(header: Header, fields: list[PointField], rows: np.ndarray) -> PointCloud2:
    """`rows` is C-contiguous float32, with a column for each field."""
    if point_cloud2 is not None and len(rows):  # it cannot make an empty cloud
        return point_cloud2.create_cloud(header, fields, rows)
    step = 4 * len(fields)
    cloud = PointCloud2(header=header, height=1, width=len(rows), fields=fields, is_bigendian=sys.byteorder == "big")
    cloud.point_step, cloud.row_step = step, step * len(rows)
    cloud.data = array.array("B", rows.tobytes())  # rclpy would check any other sequence item by item
    return cloud
