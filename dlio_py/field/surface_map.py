"""A map to register against: surface cells, and the short distance field that registration walks to find them."""

from __future__ import annotations

import math
from collections import deque
from itertools import count

import numpy as np

from dlio_py.common.geometry import Vector
from dlio_py.config.schema import ScanConfig
from dlio_py.field.blocks import BLOCK_EDGE
from dlio_py.field.cells import coordinates_of
from dlio_py.field.cloud import Cloud
from dlio_py.field.erasing import erase
from dlio_py.field.masks import DistanceField
from dlio_py.field.surface import SurfaceCells


class SurfaceMap:
    """Adds and removes surface cells, and keeps their distance field in step."""

    def __init__(
        self,
        cell_size: float,
        bits: int = 8,
        truncation: int = 3,
        small: bool = False,
        noise: float = ScanConfig.range_noise,
    ) -> None:
        self.cell_size = float(cell_size)
        self.surface = SurfaceCells(cell_size, small, noise)
        self.field = DistanceField(cell_size, bits, truncation, small)
        self.viewpoints: deque[tuple[int, list[float]]] = deque(maxlen=100)
        self.registrations = count(1)  # numbers those against this map

    def parallax_tag(self, position: Vector, baseline: float) -> int:
        """The newest tag whose points were seen from beyond `baseline`. Cells from a file all count as such."""
        if not self.viewpoints:
            return 2**31
        tags = (tag for tag, viewpoint in reversed(self.viewpoints) if math.dist(viewpoint, position) > baseline)
        return next(tags, self.viewpoints[0][0] - 1)

    def insert(self, cloud: Cloud, tag: int = 0) -> np.ndarray:
        """Add points. Only the cells that become surface are stamped; they are returned."""
        fresh = self.surface.insert(cloud, tag)
        self.viewpoints.append((tag, cloud.origins[0].tolist()))
        self.field.stamp(fresh)
        return fresh

    def adopt(self, records: np.ndarray) -> None:
        self.surface.adopt(records)
        self.field.stamp(coordinates_of(records)[records["count"] > 0])

    def remove(self, indices: np.ndarray) -> np.ndarray:
        """Remove records and repair the field around them. Returns the cells that are surface no more."""
        emptied = self.surface.remove(indices)
        erase(self.field, self.surface, emptied)
        return emptied

    def keep_near(self, center: np.ndarray, radius: float) -> np.ndarray:
        """Forget the blocks farther than `radius` from `center`, and return a copy of their records."""
        center, radius = np.asarray(center) / self.cell_size, radius / self.cell_size
        leaving = self.surface.evict(self.surface.store.far_from(center, radius))
        # The masks stay a little longer, so that every remaining cell keeps its whole stamp.
        self.field.store.keep_near(center, radius + 2 * (BLOCK_EDGE + self.field.reach))
        return leaving
