"""Keeps planes from speaking along a corridor or a pipe, where their normals lean that way by noise alone.

Such a lean is the scan's own pattern as much as chance, and would drag the poses (Hatleskog and Alexis, 2024).
"""

from __future__ import annotations

import numpy as np

from dlio_py.jit.compiler import kernel
from dlio_py.jit.vectors import add_scaled, dot, part, row, set_part
from dlio_py.odometry.tuning import LEAST_FACING
from dlio_py.survey.adjustment.planes import Planes

OPEN_SHARE = 0.01  # of what a scan's planes say of its position: a direction with less may have only their noise


def keep_open(planes: Planes, scans: int) -> None:
    """Along each scan's open directions, only the planes that clearly face them go on to count."""
    information = np.zeros((scans, 3, 3))
    _add_shifts(planes, information)
    sizes, axes = np.linalg.eigh(information)
    is_open = sizes < OPEN_SHARE * sizes.sum(1, keepdims=True)
    _drop_leans(planes, np.ascontiguousarray(axes.swapaxes(1, 2) * is_open[:, :, None]))


@kernel
def _add_shifts(planes: Planes, information: np.ndarray) -> None:
    for n in range(len(planes.scan)):
        for i in range(3):
            for j in range(3):
                information[planes.scan[n], i, j] += planes.rows[n, 3 + i] * planes.rows[n, 3 + j]


@kernel
def _drop_leans(planes: Planes, directions: np.ndarray) -> None:
    for n in range(len(planes.scan)):
        normal = part(planes.rows[n], 3)
        for k in range(2):
            way = row(directions[planes.scan[n]], k)
            if dot(normal, way) ** 2 < LEAST_FACING**2 * dot(normal, normal):
                set_part(planes.rows[n], 3, add_scaled(part(planes.rows[n], 3), way, -dot(normal, way)))
