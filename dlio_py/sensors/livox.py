"""Reads a serialized Livox CustomMsg as the cloud that its bytes form: an object per point would be too slow."""

from __future__ import annotations

import struct

import numpy as np

from dlio_py.sensors.cdr import Header, PointCloud2, PointField, Stamp
from dlio_py.sensors.headers import SECOND

_UINT8, _UINT32, _FLOAT32 = 2, 6, 7  # PointField datatypes
_FIELDS = tuple(
    PointField(name, 4 * index, {0: _UINT32, 4: _UINT8}.get(index, _FLOAT32), 1)
    for index, name in enumerate(("offset_time", "x", "y", "z", "reflectivity"))
)
_POINT_BYTES = 19


def cloud_from_custom_message(data: bytes | memoryview, is_cdr: bool = True) -> PointCloud2 | None:
    """What stands in for a PointCloud2, or None unless `data` is a whole CustomMsg in CDR or in ROS 1's encoding."""
    order = ">" if is_cdr and bytes(data[1:2]) == b"\0" else "<"
    body = memoryview(data)[4:]  # after CDR's encapsulation, or ROS 1's sequence number
    try:
        sec, nanosec, length = struct.unpack_from(order + "iII", body)
        frame_id = str(body[12 : 12 + length], "utf-8").rstrip("\0")
        position = 12 + length + (-(12 + length) % 8 if is_cdr else 0)
        timebase, count = struct.unpack_from(order + "Q8xI", body, position)
    except (struct.error, UnicodeDecodeError):
        return None
    step, payload = _POINT_BYTES + is_cdr, body[position + 20 :]  # CDR pads every point but the last to four bytes
    sec, nanosec = (sec, nanosec) if sec or nanosec else divmod(timebase, SECOND)
    if not -is_cdr <= len(payload) - count * step <= 3 or sec >= 2**31:
        return None
    points = np.frombuffer(b"".join((payload, b"\0")), np.uint8, count * step)
    return PointCloud2(
        Header(Stamp(sec, nanosec), frame_id), 1, count, _FIELDS, order == ">", step, len(points), points
    )
