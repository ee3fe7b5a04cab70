"""Stored bytes to messages. The usual ones are read by `sensors`; rosbags, which is slow to load, reads the rest."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from dlio_py.bags.storage import DAMAGE, ZSTD_MAGIC, Channel, decompress
from dlio_py.sensors import cdr
from dlio_py.sensors.livox import cloud_from_custom_message

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore

TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
# By their last name, as the packages that define them have moved. A bag need not hold the definitions.
_PACKED_TYPES = {
    "PacketMsg": "uint8[] buf",
    "VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
    "VelodyneScan": "std_msgs/Header header\nVelodynePacket[] packets",
    "CompressedPointCloud2": "std_msgs/Header header\nuint32 height\nuint32 width\nsensor_msgs/PointField[] fields\n"
    "bool is_bigendian\nuint32 point_step\nuint32 row_step\nuint8[] compressed_data\nbool is_dense\nstring format",
}


class Datagram(NamedTuple):
    buf: memoryview  # named as in Ouster's PacketMsg


def decode(channel: Channel, data: memoryview) -> Any | None:
    """The message, or None if its bytes are not one of the channel's type."""
    msgtype, is_ros1 = TF_TYPES[0] if channel.msgtype in TF_TYPES else channel.msgtype, channel.encoding == "ros1"
    if channel.encoding == "udp":
        return Datagram(data)
    try:
        if channel.encoding == "cdr" and data[:4] == ZSTD_MAGIC:  # rosbag2's `message` compression
            data = decompress("zstd", data)
        if msgtype.endswith("/CustomMsg"):
            return cloud_from_custom_message(data, channel.encoding == "cdr")
        return (not is_ros1 and cdr.read(msgtype, data)) or _decode_any(msgtype, data, is_ros1)
    except DAMAGE:
        return None


def _decode_any(msgtype: str, data: memoryview, is_ros1: bool) -> Any | None:
    from rosbags.serde import SerdeError

    if (name := msgtype.rpartition("/")[2]) in _PACKED_TYPES:
        types, msgtype = _packed_types(is_ros1), f"packed/msg/{name}"
    else:
        types = _types(is_ros1)
    try:
        return types.deserialize_ros1(data, msgtype) if is_ros1 else types.deserialize_cdr(data, msgtype)
    except (SerdeError, AssertionError):
        return None


@cache
def _types(is_ros1: bool) -> Typestore:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    # Of ROS 2's stores, Dashing's is the quickest to load; the types read here have not changed since.
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_DASHING)
    if TF_TYPES[0] not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_TYPES[0]))
    return store


@cache
def _packed_types(is_ros1: bool) -> Typestore:
    from rosbags.typesys import get_types_from_msg

    store = _types(is_ros1)
    for name, definition in _PACKED_TYPES.items():
        store.register(get_types_from_msg(definition, f"packed/msg/{name}"))
    return store
