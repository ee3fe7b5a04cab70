"""A map's files. Each is written a tile at a time, and replaces its predecessor whole or not at all."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.config.schema import GridConfig
from dlio_py.field.cells import intensity_of, points_of
from dlio_py.mapping.cloud_files import LAS_SUFFIXES, write_cloud
from dlio_py.mapping.cropping import CropBox, box_error
from dlio_py.mapping.grid import Gridder
from dlio_py.mapping.occupancy import FREE, OCCUPIED
from dlio_py.mapping.store import write_map
from dlio_py.mapping.tiled_map import TiledMap, distinct

MAP_FILES = "map.dlio", "map.pcd", "map.yaml", "map.pgm"
_FREE_GREY, _OCCUPIED_GREY, _UNKNOWN_GREY = 254, 0, 205


def write_all(folder: Path, tiled_map: TiledMap, heights: GridConfig) -> list[str]:
    """Returns the names of the files."""
    write_map(folder / "map.dlio", tiled_map)
    write_points(folder / "map.pcd", tiled_map)
    write_grid(folder / "map.yaml", tiled_map, heights)
    return list(MAP_FILES)


def write_points(path: str | os.PathLike[str], tiled_map: TiledMap) -> None:
    """One point for each face of each cell, with its mean intensity, in the format of the suffix."""
    tiles = map(distinct, tiled_map.tiles())
    pieces = (np.c_[points_of(tile, tiled_map.cell_size), intensity_of(tile)] for tile in tiles)
    scaled = tiled_map.tiles() if Path(path).suffix.lower() in LAS_SUFFIXES else ()
    brightest = max((float(intensity_of(tile).max()) for tile in scaled), default=0.0)
    write_cloud(path, pieces, brightest, tiled_map.origin)


def write_grid(
    path: str | os.PathLike[str], tiled_map: TiledMap, heights: GridConfig, box: CropBox | None = None
) -> None:
    """The two files of Nav2's map server: `path` with the suffixes `.yaml` and `.pgm`. A `box` crops x and y."""
    gridder, image = Gridder(tiled_map, heights), Path(path).with_suffix(".pgm")
    window = np.array([(0, 0), (gridder.columns, gridder.rows)])
    if box is not None:
        low, high = (box.corners[:, :2] - gridder.origin) / tiled_map.cell_size
        window = np.clip([np.floor(low), np.ceil(high)], 0, window[1]).astype(int)
    (left, bottom), (right, top) = window.tolist()
    if left == right or bottom == top:
        raise box_error()
    description = {
        "image": image.name if re.fullmatch(r"\w[\w.-]*", image.name) else json.dumps(image.name, ensure_ascii=False),
        "mode": "trinary",
        "resolution": tiled_map.cell_size,
        "origin": [*(gridder.origin + window[0] * tiled_map.cell_size).tolist(), 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,  # just under the unknown grey
    }
    with replacing(image.with_suffix(".yaml")) as text, replacing(image) as file:
        text.write(os.fsencode("".join(f"{key}: {value}\n" for key, value in description.items())))
        text.flush()
        start = file.write(f"P5\n{right - left} {top - bottom}\n255\n".encode())
        for _ in range(bottom, top):
            file.write(bytes([_UNKNOWN_GREY]) * (right - left))
        file.flush()
        for first_row, column, cells in filter(None, gridder.pieces()):
            cells, skipped = cells[:, max(left - column, 0) : max(right - column, 0)], max(column - left, 0)
            greys = np.select([cells == FREE, cells == OCCUPIED], [_FREE_GREY, _OCCUPIED_GREY], _UNKNOWN_GREY)
            for row, line in enumerate(greys.astype(np.uint8), first_row):
                if bottom <= row < top:
                    os.pwrite(file.fileno(), line, start + (top - 1 - row) * (right - left) + skipped)
