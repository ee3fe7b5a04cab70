"""Reads a serialized Livox CustomMsg as the cloud that its bytes form. rclpy's object per point is too slow."""

from __future__ import annotations

import struct

from sensor_msgs.msg import PointCloud2, PointField

from dlio_py.ros import messages

_FIELDS = [
    PointField(name=name, offset=4 * index, datatype=PointField.FLOAT32 if index else PointField.UINT32, count=1)
    for index, name in enumerate(("offset_time", "x", "y", "z"))
]
_STEP = 20  # CDR pads each point but the last


def cloud_from_custom_message(raw: bytes) -> PointCloud2 | None:
    """None unless `raw` is a whole CustomMsg in little-endian CDR."""
    try:
        is_little, sec, nanosec, name_size = struct.unpack_from("<xB2xiII", raw)
        frame = raw[16 : 16 + name_size].rstrip(b"\0").decode()
        at = 4 + (12 + name_size + 7) // 8 * 8  # aligned from the end of the 4-byte preamble
        timebase, count = struct.unpack_from("<Q8xI", raw, at)
    except (struct.error, UnicodeDecodeError):
        return None
    data, stamp_ns = (raw[at + 20 :] + b"\0")[: count * _STEP], sec * 10**9 + nanosec or timebase
    if not is_little or len(data) < count * _STEP or stamp_ns >= 2**31 * 10**9:
        return None
    cloud = PointCloud2(header=messages.header(stamp_ns, frame), height=1, width=count, fields=_FIELDS)
    cloud.point_step, cloud.row_step = _STEP, len(data)
    cloud.data.frombytes(data)
    return cloud
