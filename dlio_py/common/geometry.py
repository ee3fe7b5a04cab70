"""Rotations and rigid transforms, as 3x3 and 4x4 float64 arrays. `T_a_b` takes points from frame b to frame a."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dlio_py.common.errors import DlioError

Vector = Sequence[float] | np.ndarray
_IDENTITY = np.eye(4)


def as_numbers(values: ArrayLike, name: str) -> np.ndarray:
    """A caller's argument as a float64 array."""
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise DlioError(f"`{name}` must be an array of numbers: {error}") from None


def skew(v: Vector) -> np.ndarray:
    x, y, z = map(float, v)
    return np.array(((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0)))


def rotation_from_quaternion(xyzw: Vector) -> np.ndarray:
    """The quaternion need not have unit length."""
    x, y, z, w = map(float, xyzw)
    s = 2 / (x * x + y * y + z * z + w * w)
    return np.array(
        (
            (1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)),
            (s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)),
            (s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)),
        )
    )


def quaternion_from_rotation(R: np.ndarray) -> np.ndarray:
    """A unit x, y, z, w with w >= 0."""
    (a, b, c), (d, e, f), (g, h, i) = R.tolist()
    # Each row is the quaternion times one of its own components; the largest is the best conditioned.
    rows = (
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    row = rows[max(range(4), key=lambda k: rows[k][k])]
    return np.array(row) / math.copysign(math.hypot(*row), row[3])


def rotation_from_vector(v: Vector) -> np.ndarray:
    x, y, z = map(float, v)
    angle = math.hypot(x, y, z)
    scale = math.sin(angle / 2) / angle if angle > 1e-12 else 0.5
    return rotation_from_quaternion((x * scale, y * scale, z * scale, math.cos(angle / 2)))


def vector_from_rotation(R: np.ndarray) -> np.ndarray:
    quaternion = quaternion_from_rotation(R)
    sine = math.hypot(*quaternion[:3])
    return quaternion[:3] * (2 * math.atan2(sine, quaternion[3]) / sine if sine > 1e-12 else 2.0)


def angle_between(R_a: np.ndarray, R_b: np.ndarray) -> float:
    return math.acos(min(1.0, max(-1.0, (float(R_a.ravel().dot(R_b.ravel())) - 1) / 2)))


def yaw_of(R: np.ndarray) -> float:
    return math.atan2(R[1, 0], R[0, 0])


def levelled(up: Vector) -> np.ndarray:
    """The attitude, with zero yaw, of a body in whose own frame `up` points up."""
    x, y, z = map(float, up)
    return rotation_from_vector((0, math.atan2(-x, math.hypot(y, z)), 0)) @ rotation_from_vector(
        (math.atan2(y, z), 0, 0)
    )


def rigid(R: np.ndarray, translation: Vector) -> np.ndarray:
    T = _IDENTITY.copy()
    T[:3, :3], T[:3, 3] = R, translation
    return T


def transform(translation: Vector, quaternion_xyzw: Vector) -> np.ndarray:
    return rigid(rotation_from_quaternion(quaternion_xyzw), translation)


def invert(T: np.ndarray) -> np.ndarray:
    return rigid(T[:3, :3].T, -T[:3, 3] @ T[:3, :3])


def apply(T: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(points) @ T[:3, :3].T + T[:3, 3]
