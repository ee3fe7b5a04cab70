"""A LiDAR's own errors, which all its points share. They bend a path, as near and far views of a surface disagree."""

from __future__ import annotations

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, dot, row, scaled, set_row, transformed

NAMES = ("elevation", "bow", "range", "cone", "bowl", "lean", "slope", "slope_per_metre")
SIZE = len(NAMES)
SIGMAS = np.array([5e-3, 0.05, 0.02, 5e-3, 2e-4, 5e-3, 0.01, 5e-4])
STEEPEST = 20.0  # the tangent of an incidence beyond which its bias grows no more


@subroutine
def _ways(point: Vec) -> tuple[Vec, Vec, Vec, float]:
    """How a point moves per metre of range, and per radian of elevation and of azimuth; and 1 / its level range."""
    x, y, z = point
    level = np.sqrt(x * x + y * y) + 1e-9
    ray = scaled(point, 1.0 / np.sqrt(dot(point, point) + 1e-18))
    return ray, (-z * x / level, -z * y / level, level), (-y, x, 0.0), 1.0 / level


@subroutine
def corrected(point: Vec, values: np.ndarray) -> Vec:
    """In the LiDAR's frame, without the errors that depend on the surface."""
    ray, up, around, inverse = _ways(point)
    lift = values[1] * np.log(0.1 / inverse) + values[3] / inverse + values[4] / inverse**2
    moved = add_scaled(add_scaled(point, up, values[0]), ray, values[2] + values[5] * point[2])
    return add_scaled(moved, (0.0, 0.0, 1.0), lift)


@subroutine
def slopes(point: Vec, normal: Vec) -> tuple[float, ...]:
    """The derivatives of a point's distance from a plane, both in the LiDAR's frame."""
    ray, up, around, inverse = _ways(point)
    facing, rising, turning = dot(ray, normal), dot(up, normal), dot(around, normal)
    bias = facing * min(np.sqrt(max(1.0 - facing * facing, 0.0)) / (abs(facing) + 1e-9), STEEPEST)
    z = normal[2]
    return rising, z * np.log(0.1 / inverse), facing, z / inverse, z / inverse**2, facing * point[2], bias, bias * dot(ray, point)


@kernel
def place(points: np.ndarray, values: np.ndarray, pose: np.ndarray, placed: np.ndarray) -> None:
    """Correct (N, 3) points of a LiDAR, and move them by its pose."""
    for n in range(len(points)):
        set_row(placed, n, transformed(pose, corrected(row(points, n), values)))
