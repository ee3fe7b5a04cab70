"""Keeps planes from speaking along a corridor or a pipe, where their normals lean that way by noise alone.

Such a lean is the scan's own pattern as much as chance, and would drag the poses (Hatleskog and Alexis, 2024).
"""

from __future__ import annotations

import numpy as np

from dlio_py.jit.compiler import kernel
from dlio_py.jit.vectors import add_scaled, dot, part, row, set_part
from dlio_py.odometry.tuning import LEAST_FACING
from dlio_py.survey.adjustment.planes import Planes

OPEN_SHARE = 3e-4  # of what planes say of a position: normals that err by 1 deg give a direction so much


def keep_open(planes: Planes, states: np.ndarray) -> np.ndarray:
    """Along each state's open directions, only the planes that clearly face them go on to count.

    `states` has each scan's. Returns (N, 3, 3) unit rows for those directions, and zeros for the others.
    """
    information = np.zeros((states.max() + 1, 3, 3))
    _add_shifts(planes, states, information)
    sizes, axes = np.linalg.eigh(information)
    is_open = sizes <= OPEN_SHARE * sizes.sum(1, keepdims=True)
    directions = np.ascontiguousarray(axes.swapaxes(1, 2) * is_open[:, :, None])
    _drop_leans(planes, directions[states])
    return directions


@kernel
def _add_shifts(planes: Planes, states: np.ndarray, information: np.ndarray) -> None:
    for n in range(len(planes.scan)):
        for i in range(3):
            for j in range(3):
                information[states[planes.scan[n]], i, j] += planes.rows[n, 3 + i] * planes.rows[n, 3 + j]


@kernel
def _drop_leans(planes: Planes, directions: np.ndarray) -> None:
    for n in range(len(planes.scan)):
        normal = part(planes.rows[n], 3)
        for k in range(2):
            way = row(directions[planes.scan[n]], k)
            if dot(normal, way) ** 2 < LEAST_FACING**2 * dot(normal, normal):
                set_part(planes.rows[n], 3, add_scaled(part(planes.rows[n], 3), way, -dot(normal, way)))
