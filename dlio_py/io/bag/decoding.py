"""Turns stored bytes into messages, whose large arrays are views of those bytes. No embedded definition is needed."""

from __future__ import annotations

import struct
from functools import cache
from typing import Any

import numpy as np
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from dlio_py.io.bag.compression import ZSTD_MAGIC, decompress
from dlio_py.io.bag.storage import DAMAGE, Channel

TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
_LIVOX_FIELDS = (("offset_time", 0, 6), ("x", 4, 7), ("y", 8, 7), ("z", 12, 7))  # name, offset, PointField datatype
_LIVOX_POINT_BYTES = 19


def decode(channel: Channel, data: memoryview) -> Any | None:
    """The message, or None if its bytes are not one of the channel's type."""
    msgtype = TF_TYPES[0] if channel.msgtype in TF_TYPES else channel.msgtype
    try:
        if channel.encoding == "cdr" and data[:4] == ZSTD_MAGIC:  # rosbag2's `message` compression
            data = decompress("zstd", data)
        if msgtype.endswith("/CustomMsg"):
            return _livox_cloud(data, channel.encoding == "cdr")
        if channel.encoding == "ros1":
            return _ros1_types().deserialize_ros1(data, msgtype)
        return _ros2_types().deserialize_cdr(data, msgtype)
    except (SerdeError, AssertionError, *DAMAGE):
        return None


@cache
def _ros2_types() -> Typestore:
    return get_typestore(Stores.ROS2_DASHING)  # the quickest to load; the types read here have not changed since


@cache
def _ros1_types() -> Typestore:
    store = get_typestore(Stores.ROS1_NOETIC)
    if TF_TYPES[0] not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_TYPES[0]))
    return store


def _livox_cloud(data: memoryview, is_cdr: bool) -> Any:
    """A Livox CustomMsg as the PointCloud2 of its bytes: an object per point would cost more than the odometry."""
    order = ">" if is_cdr and data[1] == 0 else "<"
    body = data[4:]  # after CDR's encapsulation, or ROS 1's sequence number
    sec, nanosec, length = struct.unpack_from(order + "iII", body)
    frame_id = str(body[12 : 12 + length], "utf-8").rstrip("\0")
    position = 12 + length
    if is_cdr:
        position += -position % 8
    timebase, count = struct.unpack_from(order + "Q8xI", body, position)
    step = _LIVOX_POINT_BYTES + is_cdr  # CDR pads every point but the last to a multiple of four bytes
    payload = body[position + 20 :]
    if not -is_cdr <= len(payload) - count * step <= 3:
        raise ValueError("not a Livox CustomMsg")
    types: Any = _ros2_types().types
    stamp = types["builtin_interfaces/msg/Time"](*((sec, nanosec) if sec or nanosec else divmod(timebase, 10**9)))
    return types["sensor_msgs/msg/PointCloud2"](
        header=types["std_msgs/msg/Header"](stamp, frame_id),
        height=1,
        width=count,
        fields=[types["sensor_msgs/msg/PointField"](*field, 1) for field in _LIVOX_FIELDS],
        is_bigendian=order == ">",
        point_step=step,
        row_step=count * step,
        data=np.frombuffer(b"".join((payload, b"\0")), np.uint8, count * step),
        is_dense=False,
    )
