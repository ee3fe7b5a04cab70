"""The grid of a whole site, for a global planner: it shows what stays, and not what drives by."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.config.schema import GridConfig
from dlio_py.mapping.dilation import dilated
from dlio_py.mapping.grid import Grid, Gridder
from dlio_py.mapping.occupancy import FREE, GLIMPSED, OCCUPIED, UNKNOWN
from dlio_py.mapping.tiled_map import TiledMap

SETTLING = 5.0  # s in which a new cell is either seen again, or carved
BORDER = 1.0  # m from open space. What was glimpsed farther in, as through a rack, has never been checked


def site_grid(tiled_map: TiledMap, heights: GridConfig) -> Grid:
    grid = Gridder(tiled_map, heights, settled=_last_settled_step(tiled_map)).whole()
    # Carving cannot tell the foot of what drove by from the ground. A wall has unknown space behind it.
    is_speck = ~dilated((grid.cells == UNKNOWN) | (grid.cells == OCCUPIED), 1)
    grid.cells[grid.cells == GLIMPSED] = np.where(is_speck, FREE, OCCUPIED)[grid.cells == GLIMPSED]
    is_checked = dilated(~dilated(grid.cells != FREE, 1), 1 + math.ceil(BORDER / grid.resolution))
    if is_checked.any():  # a cloud knows of no free space
        grid.cells[(grid.cells == OCCUPIED) & ~is_checked] = UNKNOWN
    return grid


def _last_settled_step(tiled_map: TiledMap) -> float:
    """The first keyframe always counts: one instant holds no trail."""
    route = tiled_map.route[-100:]
    if not len(route) or not len(tiled_map.submaps):
        return math.inf
    periods = np.diff(route["stamp_ns"]) * 1e-9 / np.maximum(np.diff(route["index"]), 1)
    period = max(float(np.median(periods)), 1e-3) if len(periods) else 0.1
    return max(tiled_map.submaps["end"].max() - SETTLING / period, tiled_map.route["index"][0])
