"""Rows that wait on disk by tile, and are read with those of the neighbouring tiles."""

from __future__ import annotations

import numpy as np

from dlio_py.common.scratch import Scratch, Stored
from dlio_py.mapping.mesh.chunks import with_neighbours
from dlio_py.mapping.tiled_map import Key

TILE = 64  # cells


class Tiles:
    """Each row begins with x, y and z, counted from its tile's corner."""

    def __init__(self, scratch: Scratch, width: int) -> None:
        self._scratch, self._width = scratch, width
        self._stored: dict[Key, Stored] = {}
        self.sizes: dict[Key, int] = {}

    def put(self, key: Key, rows: np.ndarray) -> None:
        if len(rows):
            self._stored[key], self.sizes[key] = self._scratch.put(rows.astype(np.float32).tobytes()), len(rows)

    def around(self, key: Key, margin: float) -> np.ndarray:
        """A tile's own rows, and then the others within `margin` of it. In float64, the shift loses nothing."""
        parts = [np.empty((0, self._width))]
        for other in sorted(with_neighbours([key]) & self._stored.keys(), key=lambda other: (other != key, other)):
            rows = np.frombuffer(self._stored[other](), np.float32).reshape(-1, self._width)
            shift = np.subtract(other, key) * float(TILE)
            is_near = (np.abs(rows[:, :2] + shift - TILE / 2) <= TILE / 2 + margin).all(1)
            parts.append(rows[is_near | (other == key)].astype(float))
            parts[-1][:, :2] += shift
        return np.concatenate(parts)


def thinned(points: np.ndarray, spacing: float, kinds: np.ndarray | int = 0) -> np.ndarray:
    """The index of the first point of each kind, from 0 to 63, in each voxel."""
    voxels = np.floor(points[:, :3] / spacing).astype(np.int64) @ (1 << 6, 1 << 16, 1 << 26)
    return np.unique(voxels + kinds, return_index=True)[1]
