"""The height of the local ground, under every column of voxels."""

from __future__ import annotations

import numpy as np

from dlio_py.field.observed import ONE, words_at
from dlio_py.jit import kernel
from dlio_py.mapping.atlas import OBSERVED, SURFACE, TILE_VOXELS, Atlas, Key

STEEPEST = 0.55  # rise over run of what is still ground
ROUGHNESS = 0.05  # m
SAME_LEVEL = 0.2  # m
UPRIGHT = 0.3, 1.0  # m; a surface with another this far above it is part of a wall, not a floor
FAINT = 2  # times fewer points
STRIDE = 8.0  # voxels across which the ground carries on to a surface that was seen only from below


def heights_of(records: np.ndarray, cell_size: float) -> np.ndarray:
    return (records["k"] + 0.5) * cell_size + records["z"] / records["count"]


def bottoms_of(atlas: Atlas, key: Key) -> np.ndarray:
    """Three images of a tile: the height of each column's lowest surface, and the same only where that is no wall,
    and only where it faces up. They are inf elsewhere."""
    records, bottoms = atlas.read(SURFACE, key), np.full((3, TILE_VOXELS**2), np.inf)
    height = heights_of(records, atlas.cell_size)
    x, y = (records["i"] >> atlas.shift) % TILE_VOXELS, (records["j"] >> atlas.shift) % TILE_VOXELS
    place, order = y * TILE_VOXELS + x, np.argsort(height)
    order = order[~_is_buried(records, place, height)[order]]
    low = order[np.unique(place[order], return_index=True)[1]]
    bottoms[:, place[low]] = height[low]
    above = height - bottoms[0, place]
    bottoms[1, place[(above > UPRIGHT[0]) & (above < UPRIGHT[1])]] = np.inf
    # A ceiling is seen from below, but so is a slope uphill. The slope has observed space over it, and none under it.
    low = low[records["view_z"][low] < 0]
    voxel = np.floor(height[low] / atlas.voxel_size).astype(np.int64)
    around = words_at(atlas.read(OBSERVED, key), x[low], y[low], voxel - 4)
    is_slope = (around & np.uint64(0b111) == 0) & (around >> np.uint64(6) & ONE != 0)
    bottoms[2, place[low[~is_slope]]] = np.inf
    return bottoms.reshape(3, TILE_VOXELS, TILE_VOXELS)


def _is_buried(records: np.ndarray, place: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Reflections put faint surfaces under the ground: under a thin sheet that is the best seen of its column."""
    order = np.argsort(-records["count"] * (records["view_z"] > 0), kind="stable")
    _, first, column = np.unique(place[order], return_index=True, return_inverse=True)
    best = np.empty(len(records), np.int64)
    best[order] = order[first[column]]
    depth, is_sheet = height[best] - height, records["view_z"] > 0
    is_faint = records["count"] * FAINT <= records["count"][best]
    is_sheet[best[(depth > SAME_LEVEL) & (depth < 3 * SAME_LEVEL) & (records["count"] > 2)]] = False
    return is_sheet[best] & (depth > SAME_LEVEL) & is_faint


@kernel(exact=True)
def _spread(cost: np.ndarray, value: np.ndarray, step: float, joiners: np.ndarray, slope: float) -> None:
    """Gives each pixel the least cost of any, plus `step` for each pixel of the way from there, and that one's value.

    A pixel whose value in `joiners` goes on from that one's, within `slope`, keeps its own at no cost.
    """
    rows, columns = cost.shape
    for way in (1, -1):
        for y in range(1, rows - 1) if way > 0 else range(rows - 2, 0, -1):
            for x in range(1, columns - 1) if way > 0 else range(columns - 2, 0, -1):
                best, taken = cost[y, x], value[y, x]
                for dy, dx, length in ((0, 1, 1.0), (1, 1, 1.414), (1, 0, 1.0), (1, -1, 1.414)):
                    offer = cost[y - way * dy, x - way * dx] + step * length
                    if offer < best:
                        best, taken = offer, value[y - way * dy, x - way * dx]
                if best < STRIDE and abs(joiners[y, x] - taken) < slope * best + ROUGHNESS:
                    best, taken = 0.0, joiners[y, x]
                cost[y, x], value[y, x] = best, taken


def ground_of(bottoms: np.ndarray, voxel_size: float) -> np.ndarray:
    """The ground at each pixel of some `bottoms_of`, or inf if there is no sign of it. The border is left undone.

    A floor is ground unless it rises too steeply from any lower surface. The other pixels take the nearest ground's.
    """
    lowest, floor, facing_up = bottoms
    supported, nothing = _without_strays(lowest), np.full(lowest.shape, np.nan)
    envelope = supported.copy()
    _spread(envelope, supported.copy(), STEEPEST * voxel_size, nothing, 0.0)
    is_stray = np.isinf(supported) & (floor < envelope - 3 * SAME_LEVEL)
    floor = np.where((floor <= envelope + ROUGHNESS) & ~is_stray, floor, np.inf)
    ground = np.where(np.isfinite(facing_up), floor, np.inf)
    if np.isinf(ground).all():
        return np.full(lowest.shape, facing_up.min())
    _spread(np.where(np.isfinite(ground), 0.0, np.inf), ground, 1.0, floor, STEEPEST * voxel_size)
    return ground


def _without_strays(heights: np.ndarray) -> np.ndarray:
    """Reflections put lone points under the ground."""
    padded, (rows, columns) = np.pad(heights, 1, constant_values=np.inf), heights.shape
    alike = np.zeros(heights.shape, np.int8)
    with np.errstate(invalid="ignore"):
        for y, x in np.ndindex(3, 3):
            alike += np.abs(padded[y : y + rows, x : x + columns] - heights) < SAME_LEVEL
    return np.where(alike >= 3, heights, np.inf)
