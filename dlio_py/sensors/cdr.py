"""Reads the messages of every run from little-endian CDR: several times faster than a general decoder, with no copy.

After four bytes that give the encoding, each number is aligned to its own size. A sequence is its length and its items,
and a text is one of bytes that ends in a zero. Only the fields that `sensors` uses are kept.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Data = bytes | memoryview
LITTLE_ENDIAN = b"\0\1"
_COUNT, _HEADER, _SIZES = struct.Struct("<I"), struct.Struct("<iII"), struct.Struct("<3I")
_FIELD, _STEPS, _POSE = struct.Struct("<IB3xI"), struct.Struct("<3I"), struct.Struct("<7d")
_READINGS = struct.Struct("<104x4d64x4d64x")  # no orientation; each vector with its first covariance, -1 if absent
_PADDING = 3  # bytes that may follow a message


class Stamp(NamedTuple):
    sec: int
    nanosec: int


class Header(NamedTuple):
    stamp: Stamp
    frame_id: str


class Vector3(NamedTuple):
    x: float
    y: float
    z: float


class Quaternion(NamedTuple):
    x: float
    y: float
    z: float
    w: float


class ImuMessage(NamedTuple):
    header: Header
    angular_velocity: Vector3
    angular_velocity_covariance: tuple[float]
    linear_acceleration: Vector3
    linear_acceleration_covariance: tuple[float]


class PointField(NamedTuple):
    name: str
    offset: int
    datatype: int
    count: int  # type: ignore[assignment]


class PointCloud2(NamedTuple):
    header: Header
    height: int
    width: int
    fields: tuple[PointField, ...]
    is_bigendian: bool
    point_step: int
    row_step: int
    data: np.ndarray


class Transform(NamedTuple):
    translation: Vector3
    rotation: Quaternion


class TransformStamped(NamedTuple):
    header: Header
    child_frame_id: str
    transform: Transform


class TFMessage(NamedTuple):
    transforms: list[TransformStamped]


def read(msgtype: str, data: Data) -> Any | None:
    """None for any other type or encoding, and for bytes that are no such message. A general decoder may try those."""
    reader = _READERS.get(msgtype)
    if reader is None or data[:2] != LITTLE_ENDIAN:
        return None
    try:
        message, end = reader(data)
    except (struct.error, ValueError):
        return None
    return message if len(data) - end <= _PADDING else None


# A reader returns what it read, and where that ends. Alignment counts from the fourth byte.
def _imu(data: Data) -> tuple[ImuMessage, int]:
    header, at = _header(data, 4)
    at += (4 - at) % 8
    wx, wy, wz, w_variance, ax, ay, az, a_variance = _READINGS.unpack_from(data, at)
    gyro, accel = _new(Vector3, (wx, wy, wz)), _new(Vector3, (ax, ay, az))
    return _new(ImuMessage, (header, gyro, (w_variance,), accel, (a_variance,))), at + _READINGS.size


def _cloud(data: Data) -> tuple[PointCloud2, int]:
    header, at = _header(data, 4)
    at += -at % 4
    (height, width, count), at, fields = _SIZES.unpack_from(data, at), at + _SIZES.size, []
    for _ in range(count):
        name, at = _text(data, at)
        at += -at % 4
        fields.append(PointField(name, *_FIELD.unpack_from(data, at)))
        at += _FIELD.size
    point_step, row_step, size = _STEPS.unpack_from(data, at + 4)
    is_bigendian, at = bool(data[at]), at + 4 + _STEPS.size
    points = np.frombuffer(data, np.uint8, size + 1, at)[:-1]  # `is_dense` follows
    return PointCloud2(header, height, width, tuple(fields), is_bigendian, point_step, row_step, points), at + size + 1


def _transforms(data: Data) -> tuple[TFMessage, int]:
    at, transforms = 8, []
    for _ in range(_COUNT.unpack_from(data, 4)[0]):
        header, at = _header(data, at)
        child, at = _text(data, at + -at % 4)
        at += (4 - at) % 8
        pose, at = _POSE.unpack_from(data, at), at + _POSE.size
        transforms.append(TransformStamped(header, child, Transform(Vector3(*pose[:3]), Quaternion(*pose[3:]))))
    return TFMessage(transforms), at


def _header(data: Data, at: int) -> tuple[Header, int]:
    sec, nanosec, length = _HEADER.unpack_from(data, at)
    at += _HEADER.size
    return _new(Header, (_new(Stamp, (sec, nanosec)), str(data[at : at + length - 1], "utf-8"))), at + length


def _text(data: Data, at: int) -> tuple[str, int]:
    end = at + 4 + _COUNT.unpack_from(data, at)[0]
    return str(data[at + 4 : end - 1], "utf-8"), end


_new: Any = tuple.__new__  # half the time of a named tuple's own constructor
_READERS: dict[str, Callable[[Data], tuple[Any, int]]] = {
    "sensor_msgs/msg/Imu": _imu,
    "sensor_msgs/msg/PointCloud2": _cloud,
    "tf2_msgs/msg/TFMessage": _transforms,
}
