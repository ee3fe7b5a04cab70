"""The frequent messages as CDR bytes, laid out as `sensors.cdr` says: rclpy's objects take far longer to build."""

from __future__ import annotations

import functools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import Imu

from dlio_py.common.geometry import quaternion_from_rotation
from dlio_py.odometry.estimate import Estimate
from dlio_py.sensors.cdr import LITTLE_ENDIAN, read
from dlio_py.sensors.headers import SECOND

_ENCODING = LITTLE_ENDIAN + bytes(2)
_COUNT, _STAMP = struct.Struct("<I"), struct.Struct("<iI")
_POSE, _TWIST = struct.Struct("<7d"), struct.Struct("<6d")
_ONE_TRANSFORM = _ENCODING + _COUNT.pack(1)


class OdometryNumbers(NamedTuple):
    """The numbers of a nav_msgs/Odometry."""

    stamp_ns: int
    pose: Sequence[float]  # as `pose_of` gives it
    twist: Sequence[float]  # linear, then angular
    covariance: np.ndarray
    twist_covariance: np.ndarray


def read_imu(data: bytes) -> Any:
    """None if it is no Imu message. Any other encoding than the usual one is left to rclpy."""
    try:
        return read("sensor_msgs/msg/Imu", data) or deserialize_message(data, Imu)
    except RuntimeError:
        return None


def pose_of(T: np.ndarray) -> list[float]:
    """x, y, z, and the quaternion's x, y, z, w."""
    return [*T[:3, 3].tolist(), *quaternion_from_rotation(T[:3, :3]).tolist()]


def odometry_of(estimate: Estimate) -> OdometryNumbers:
    twist = *estimate.velocity.tolist(), *estimate.angular_velocity.tolist()
    return OdometryNumbers(
        estimate.stamp_ns, pose_of(estimate.pose), twist, estimate.covariance, estimate.twist_covariance
    )


def odometry(numbers: OdometryNumbers, odom_frame: str, base_frame: str) -> bytes:
    """A nav_msgs/Odometry."""
    stamp_ns, pose, twist, covariance, twist_covariance = numbers
    head = _ENCODING, _stamp(stamp_ns), _frames(8, odom_frame, base_frame)
    return b"".join((*head, _POSE.pack(*pose), covariance.tobytes(), _TWIST.pack(*twist), twist_covariance.tobytes()))


def pose_with_covariance(stamp_ns: int, frame: str, T: np.ndarray, covariance: np.ndarray) -> bytes:
    """A geometry_msgs/PoseWithCovarianceStamped."""
    return _ENCODING + _stamp(stamp_ns) + _frames(8, frame) + _POSE.pack(*pose_of(T)) + covariance.tobytes()


def tf_message(stamp_ns: int, parent: str, child: str, pose: Sequence[float]) -> bytes:
    """A tf2_msgs/TFMessage of one transform."""
    return _ONE_TRANSFORM + _stamp(stamp_ns) + _frames(12, parent, child) + _POSE.pack(*pose)


def path(frame: str, poses: Sequence[tuple[int, Sequence[float]]]) -> bytes:
    """A nav_msgs/Path of stamped poses, which has the stamp of the last."""
    head = _stamp(poses[-1][0]) + _text(frame) + _COUNT.pack(len(poses))
    frames = [_frames(len(head) + 8, frame), *[_frames(8, frame)] * (len(poses) - 1)]
    rows = (_stamp(stamp_ns) + text + _POSE.pack(*pose) for (stamp_ns, pose), text in zip(poses, frames, strict=True))
    return b"".join((_ENCODING, head, *rows))


def _stamp(stamp_ns: int) -> bytes:
    return _STAMP.pack(*divmod(stamp_ns, SECOND))


def _text(text: str) -> bytes:
    """With the padding that a 32-bit number after it needs."""
    data = text.encode() + b"\0"
    return _COUNT.pack(len(data)) + data + bytes(-len(data) % 4)


@functools.lru_cache
def _frames(offset: int, *names: str) -> bytes:
    """Texts that begin at `offset`, with the padding that a float64 after them needs."""
    data = b"".join(map(_text, names))
    return data + bytes(-(offset + len(data)) % 8)
