"""The point record, from the deskew to the map: position, time, intensity, and the LiDAR that took it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import Vector, apply
from dlio_py.jit.compiler import subroutine
from dlio_py.jit.vectors import Vec, add_scaled, row

TIME, INTENSITY, LIDAR = 3, 4, 5  # the columns after x, y and z
COLUMNS = 6


class Cloud(NamedTuple):
    """Points and their LiDARs' origins, all in one frame."""

    records: np.ndarray  # (N, COLUMNS) float64; TIME is in s from the sweep's end, and LIDAR a row of `origins`
    origins: np.ndarray  # (L, 3)

    @classmethod
    def of(cls, points: np.ndarray, origin: Vector, intensity: np.ndarray | float = 0.0) -> Cloud:
        """(N, 3) points that one LiDAR took at one instant."""
        records = np.zeros((len(points), COLUMNS))
        records[:, :3], records[:, INTENSITY] = points, intensity
        return cls(records, np.array([origin], float))

    @property
    def points(self) -> np.ndarray:
        return self.records[:, :3]

    @property
    def intensity(self) -> np.ndarray:
        """On the driver's scale; zero if it reports none."""
        return self.records[:, INTENSITY]

    @property
    def lidar(self) -> np.ndarray:
        return self.records[:, LIDAR].astype(np.intp)

    def take(self, indices: np.ndarray) -> Cloud:
        return Cloud(self.records.take(indices, axis=0), self.origins)

    def transformed(self, T: np.ndarray) -> Cloud:
        records = self.records.copy()
        records[:, :3] = apply(T, self.points)
        return Cloud(records, apply(T, self.origins))


@subroutine
def middle_of(records: np.ndarray) -> float:
    """About the mean of the points' times."""
    total = 0.0
    for i in range(0, len(records), 8):
        total += records[i, TIME]
    return total / max((len(records) + 7) // 8, 1)


@subroutine
def to_lidar(cloud: Cloud, i: int) -> Vec:
    """The way from a point back to the LiDAR that took it."""
    return add_scaled(row(cloud.origins, int(cloud.records[i, LIDAR])), row(cloud.records, i), -1.0)
