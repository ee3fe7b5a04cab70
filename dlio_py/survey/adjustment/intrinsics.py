"""A LiDAR's own errors, which all its points share. They bend a path, as near and far views of a surface disagree.

They are nuisance unknowns: they keep these errors out of the poses, and are not applied to any result.
"""

from __future__ import annotations

import numpy as np

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, dot, row, set_row, transformed

# The first three lift a point by log(r / 10 m), r and r^2 at the level range r: level ground then looks like a funnel,
# a cone and a bowl. The others lengthen a range by tan(incidence), and by that times the range (Laconte et al., 2019).
SIGMAS = np.array([0.05, 5e-3, 2e-4, 0.01, 5e-4])  # m, rad, 1/m, m and rad: some centimetres each, at 10 m
SIZE, LIFTS = len(SIGMAS), 3
STEEPEST = 20.0  # the tangent of 87 deg: beyond it, few returns come back, and the bias would have no bound


@subroutine
def _lifts(point: Vec) -> Vec:
    level = np.sqrt(point[0] ** 2 + point[1] ** 2) + 1e-3
    return np.log(0.1 * level), level, level * level


@subroutine
def slopes(point: Vec, normal: Vec) -> tuple[float, ...]:
    """The derivatives of a point's distance from a plane, both in the LiDAR's frame."""
    (funnel, cone, bowl), length = _lifts(point), np.sqrt(dot(point, point)) + 1e-9
    facing = dot(point, normal) / length
    bias = facing * min(np.sqrt(max(1.0 - facing * facing, 0.0)) / (abs(facing) + 1e-9), STEEPEST)
    return normal[2] * funnel, normal[2] * cone, normal[2] * bowl, bias, bias * length


@kernel
def place(points: np.ndarray, values: np.ndarray, pose: np.ndarray, placed: np.ndarray) -> None:
    """Lift (N, 3) points of a LiDAR, and move them by its pose. The errors of incidence need the surface."""
    for n in range(len(points)):
        point = row(points, n)
        lift = dot(_lifts(point), (values[0], values[1], values[2]))
        set_row(placed, n, transformed(pose, add_scaled(point, (0.0, 0.0, 1.0), lift)))
