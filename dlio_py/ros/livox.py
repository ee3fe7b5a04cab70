"""Views a serialized Livox CustomMsg as one record array. rclpy's object per point is too slow for real time."""

from __future__ import annotations

import struct
from types import SimpleNamespace

import numpy as np
from builtin_interfaces.msg import Time
from std_msgs.msg import Header

_POINT = np.dtype([("offset_time", "<u4"), ("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("rest", "u1", 3)])
_STRIDE = 20  # CDR pads each point but the last


def view_custom_message(raw: bytes) -> SimpleNamespace | None:
    """None unless `raw` is a whole CustomMsg in little-endian CDR."""
    try:
        is_little, sec, nanosec, name_size = struct.unpack_from("<xB2xiII", raw)
        frame = raw[16 : 16 + name_size].rstrip(b"\0").decode()
        at = 4 + (12 + name_size + 7) // 8 * 8  # aligned from the end of the 4-byte preamble
        timebase, point_num, count = struct.unpack_from("<QI4xI", raw, at)
        points = np.ndarray(count, _POINT, raw, at + 20, (_STRIDE,)).view(np.recarray)
    except (struct.error, ValueError, TypeError):
        return None
    header = Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame)
    return SimpleNamespace(header=header, timebase=timebase, point_num=point_num, points=points) if is_little else None
