"""A sweep as a planar laser would give it, if its plane followed the ground: the nearest obstacle in each direction."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.config.schema import GridConfig
from dlio_py.mapping.tiled_map import TILE_VOXELS, Key

BEAMS = 720  # of half a degree: a LiDAR with 1024 columns fills each
REACH = 25.0  # m
STEEPEST = math.radians(60)  # between the base's z axis and the vertical, either way up


class GroundImage:
    """The ground's height, for the tiles around the robot. Beyond them, the nearest that is known stands in."""

    def __init__(self, tiles: dict[Key, np.ndarray], voxel_size: float) -> None:
        keys = np.array(list(tiles))
        low, self._size = keys.min(0), voxel_size
        self._corner, (columns, rows) = low * TILE_VOXELS, keys.max(0) - low + 1
        nearest = [[keys[np.abs(keys - low - (x, y)).sum(1).argmin()] for x in range(columns)] for y in range(rows)]
        self._heights = np.block([[tiles[tuple(key)] for key in line] for line in nearest])

    def under(self, points: np.ndarray) -> np.ndarray:
        x, y = (np.floor(points[:, :2] / self._size).astype(np.int64) - self._corner).T
        return self._heights[y.clip(0, len(self._heights) - 1), x.clip(0, self._heights.shape[1] - 1)]


def laser_ranges(points: np.ndarray, pose: np.ndarray, ground: GroundImage, heights: GridConfig) -> np.ndarray:
    """BEAMS ranges from -pi on, in the base's x-y plane: inf where only ground was seen, and NaN where nothing was.

    `points` and the base's `pose` are in odom. Each point is moved straight up or down into that plane.
    """
    rotation, above = pose[:3, :3], points[:, 2] - ground.under(points)
    x, y = ((points[:, :2] - pose[:2, 3]) @ np.linalg.inv(rotation[:2, :2]).T).T
    beams, distances = np.rint((np.arctan2(y, x) / math.tau + 0.5) * BEAMS).astype(np.int64) % BEAMS, np.hypot(x, y)
    ranges = np.full(BEAMS, np.nan, np.float32)
    ranges[beams[above <= heights.max_height]] = np.inf
    hits = np.flatnonzero((above >= heights.min_height) & (above <= heights.max_height) & (distances <= REACH))
    hits = hits[np.argsort(-distances[hits])]
    ranges[beams[hits]] = distances[hits]  # the nearest comes last
    return ranges
