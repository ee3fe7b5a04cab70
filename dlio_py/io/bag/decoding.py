"""Turns stored bytes into messages, whose large arrays are views of those bytes. No embedded definition is needed."""

from __future__ import annotations

import struct
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from dlio_py.io.bag.compression import ZSTD_MAGIC, decompress
from dlio_py.io.bag.storage import DAMAGE, Channel

TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
_LIVOX_POINT = {"offset_time": "u4", "x": "f4", "y": "f4", "z": "f4", "reflectivity": "u1", "tag": "u1", "line": "u1"}


def decode(channel: Channel, data: memoryview) -> Any | None:
    """The message, or None if its bytes are not one of the channel's type."""
    msgtype = TF_TYPES[0] if channel.msgtype in TF_TYPES else channel.msgtype
    try:
        if channel.encoding == "cdr" and data[:4] == ZSTD_MAGIC:  # rosbag2's `message` compression
            data = decompress("zstd", data)
        if msgtype.endswith("/CustomMsg"):
            return _livox_message(data, channel.encoding == "cdr")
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


def _livox_message(data: memoryview, is_cdr: bool) -> SimpleNamespace:
    """A CustomMsg whose `points` are one record array: an object per point would cost more than the odometry."""
    order = ">" if is_cdr and data[1] == 0 else "<"
    body = data[4:]  # after CDR's encapsulation, or ROS 1's sequence number
    sec, nanosec, length = struct.unpack_from(order + "iII", body)
    frame_id = str(body[12 : 12 + length], "utf-8").rstrip("\0")
    position = 12 + length
    if is_cdr:
        position += -position % 8
    timebase, point_num, lidar_id, count = struct.unpack_from(order + "QIB3xI", body, position)
    point = np.dtype([(name, order + kind) for name, kind in _LIVOX_POINT.items()])
    stride = point.itemsize + is_cdr  # CDR pads each point to a multiple of four bytes
    payload = body[position + 20 :]
    if not -1 <= len(payload) - count * stride <= 3:
        raise ValueError("not a Livox CustomMsg")
    points = np.ndarray(count, point, payload, strides=(stride,)) if count else np.empty(0, point)
    header = SimpleNamespace(stamp=SimpleNamespace(sec=sec, nanosec=nanosec), frame_id=frame_id)
    return SimpleNamespace(
        header=header, timebase=timebase, point_num=point_num, lidar_id=lidar_id, points=points.view(np.recarray)
    )
