"""Driver messages made from arrays. They have only the fields that the pipeline reads."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from types import SimpleNamespace as Fields
from typing import Any

import numpy as np

from dlio_py.bags.messages import TF_TYPES
from dlio_py.common.geometry import quaternion_from_rotation
from dlio_py.sensors import cdr
from dlio_py.sensors.headers import SECOND

CLOUD, IMU, FIX = "sensor_msgs/msg/PointCloud2", "sensor_msgs/msg/Imu", "sensor_msgs/msg/NavSatFix"
ODOMETRY, TF = "nav_msgs/msg/Odometry", TF_TYPES[0]
Mount = tuple[str, str, np.ndarray]  # parent, child and T_parent_child
_DATATYPES = {
    kind: number for number, kind in enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1)
}
_UNKNOWN, _DIAGONAL = 0, 2  # NavSatFix's kinds of covariance


def header(stamp_ns: int, frame: str) -> cdr.Header:
    return cdr.Header(cdr.Stamp(*divmod(stamp_ns, SECOND)), frame)


def cloud_message(stamp_ns: int, frame: str, records: np.ndarray) -> cdr.PointCloud2:
    """`records` has a named field for each number of a point. It is not copied."""
    data, is_big = np.ascontiguousarray(records).view(np.uint8), records.dtype["x"].str[0] == ">"
    layout = 1, len(records), _fields(records.dtype), is_big, records.itemsize, len(data)
    return cdr.PointCloud2(header(stamp_ns, frame), *layout, data)


@lru_cache
def _fields(dtype: np.dtype) -> tuple[cdr.PointField, ...]:
    fields = (dtype.fields or {}).items()
    return tuple(cdr.PointField(name, at, _DATATYPES.get(kind.str[1:], 0), 1) for name, (kind, at, *_) in fields)


def imu_message(stamp_ns: int, frame: str, reading: Sequence[float]) -> cdr.ImuMessage:
    """`reading` is the gyro's three numbers, then the accelerometer's."""
    return cdr.ImuMessage(header(stamp_ns, frame), cdr.Vector3(*reading[:3]), (0.0,), cdr.Vector3(*reading[3:]), (0.0,))


def fix_message(stamp_ns: int, frame: str, place: Sequence[float], sigmas: Sequence[float]) -> Any:
    """`place` is latitude, longitude and altitude. `sigmas` are m east, north and up, or NaN."""
    return Fields(
        header=header(stamp_ns, frame),
        status=Fields(status=0),
        **dict(zip(("latitude", "longitude", "altitude"), place, strict=True)),
        position_covariance=np.diag(np.square(sigmas)).ravel(),
        position_covariance_type=_DIAGONAL if np.isfinite(sigmas).all() else _UNKNOWN,
    )


def odometry_message(stamp_ns: int, child: str, pose: np.ndarray, velocity: Sequence[float]) -> Any:
    position, orientation = _transform(pose)
    return Fields(
        header=header(stamp_ns, "world"),
        child_frame_id=child,
        pose=Fields(pose=Fields(position=position, orientation=orientation)),
        twist=Fields(twist=Fields(linear=cdr.Vector3(*velocity))),
    )


def tf_message(stamp_ns: int, mounts: Sequence[Mount]) -> cdr.TFMessage:
    return cdr.TFMessage([cdr.TransformStamped(header(stamp_ns, up), own, _transform(T)) for up, own, T in mounts])


def _transform(T: np.ndarray) -> cdr.Transform:
    rotation = cdr.Quaternion(*quaternion_from_rotation(T[:3, :3]).tolist())
    return cdr.Transform(cdr.Vector3(*T[:3, 3].tolist()), rotation)
