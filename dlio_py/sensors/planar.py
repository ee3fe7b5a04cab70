"""Notices a 2D laser, whose points all lie in one plane through the sensor."""

from __future__ import annotations

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.cloud import spread_indices
from dlio_py.sensors.measurements import Sweep

WITNESSES, FEWEST_POINTS = 5, 30  # sweeps in a row, each with so many points
THINNEST = 0.004  # rad RMS of the rays out of their plane: a LiDAR of four beams over 3 deg has five times that


class PlanarCheck:
    """Judges the first sweeps, as they are placed: a 2D laser that nods, or that has a 3D one beside it, is sound."""

    def __init__(self, log: LogOnce) -> None:
        self._log, self._flat, self._is_done = log, 0, False

    def add(self, sweep: Sweep) -> None:
        if self._is_done or sum(len(scan.points) for scan in sweep) < FEWEST_POINTS:
            return
        rays = np.concatenate(
            [s.points[spread_indices(len(s.points))] @ s.T_imu_lidar[:3, :3].T for s in sweep if len(s.points)]
        )
        rays /= np.linalg.norm(rays, axis=1, keepdims=True) + 1e-9
        self._flat += 1
        self._is_done = np.linalg.eigvalsh(rays.T @ rays / len(rays))[0] > THINNEST**2
        if self._flat == WITNESSES and not self._is_done:
            self._is_done = True
            self._log.fault(
                "lidar.planar",
                f"LiDAR '{sweep[0].lidar}' is a 2D laser: all its points lie in one plane, which shows neither height "
                "nor tilt, so the poses cannot be trusted. Use a 3D LiDAR, or a 2D method such as slam_toolbox.",
            )
