"""The way that the robot has driven, tile by tile."""

from __future__ import annotations

import numpy as np

from dlio_py.mapping.tiled_map import Key, TiledMap, groups

TRACK = 0.125  # m to either side of the path that even a small robot covers
LONGEST_STRIDE = 15.0  # m between two poses of the path; farther ones were not driven between
LONGEST_PAUSE, FIRST_STRIDE = 3.0, 1.0  # s between two, as where mapping was paused; then m, as after standing


def paths_by_tile(tiled_map: TiledMap, keys: set[Key], now: np.ndarray | None) -> dict[Key, np.ndarray]:
    """Rows of x, y, z and step, at most half a voxel apart and in order of time, for each tile on the route.

    `now` is where the robot is, if the route does not end there.
    """
    pauses = np.diff(tiled_map.route["stamp_ns"])
    route = np.c_[tiled_map.route["pose"][:, :3, 3], tiled_map.route["index"]]
    route = route if now is None else np.r_[route, [[*now, 2.0**31]]]
    if not len(route) or not keys:
        return {}
    low, high = (np.array(extreme) * tiled_map.tile_size for extreme in (np.min([*keys], 0), np.max([*keys], 0) + 1))
    is_unbroken = np.ones(len(route), bool)
    is_unbroken[: len(pauses)] = np.abs(pauses) < LONGEST_PAUSE * 1e9
    spans = np.diff(route, axis=0, append=route[-1:])
    lengths = np.linalg.norm(spans[:, :3], axis=1)
    counts = (
        np.where(
            lengths < np.where(is_unbroken, LONGEST_STRIDE, FIRST_STRIDE), 2 * lengths // tiled_map.voxel_size, 0
        ).astype(int)
        + 1
    )
    counts *= ((route[:, :2] > low - LONGEST_STRIDE) & (route[:, :2] < high + LONGEST_STRIDE)).all(1)
    rows = np.repeat(np.arange(len(route)), counts)
    shares = (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]) / counts[rows]
    path = route[rows] + shares[:, None] * spans[rows]
    corners = path[:, None, :2] + TRACK * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
    tiles = groups(*(corners.reshape(-1, 2) // tiled_map.tile_size).astype(np.int64).T)
    return {key: path[np.unique(members // 4)] for key, members in tiles if key in keys}
