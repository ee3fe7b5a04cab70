"""slice.png: the distance field on a level cut."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.mapping.cropping import CropBox, box_error
from dlio_py.mapping.map import Map
from dlio_py.mapping.planning import TRUNCATION
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE, TILE_VOXELS, TiledMap

MOST_PIXELS = 2000  # along a side of slice.png, which is shown at 1430


def write_slice(path: Path, tiled_map: TiledMap, height: float, box: CropBox | None = None) -> None:
    """`height` is above the middle height of the recorded path."""
    route = tiled_map.route["pose"][:, :3, 3]
    z = height + (float(np.median(route[:, 2])) if len(route) else 0.0)
    distances, corner, pixel = cut(tiled_map, z)
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    rows, columns = distances.shape
    figure = Figure(figsize=(11, 1.2 + float(np.clip(9 * rows / columns, 3, 10))), dpi=130, constrained_layout=True)
    axes = figure.add_subplot(facecolor="#d9d9d9", xlabel="x (m)", ylabel="y (m)")
    axes.set_title(f"Distance to the nearest surface at z = {z:.2f} m. Grey: not observed.")
    extent = (corner[0], corner[0] + columns * pixel, corner[1], corner[1] + rows * pixel)
    image = axes.imshow(distances, vmin=0, vmax=TRUNCATION, origin="lower", extent=extent, interpolation="nearest")
    axes.plot(*route[:, :2].T, color="#d7191c", linewidth=1.2)
    if box is not None:
        shown = np.clip(box.corners[:, :2], extent[::2], extent[1::2])
        if not (shown[0] < shown[1]).all():
            raise box_error()
        axes.set(xlim=shown[:, 0], ylim=shown[:, 1])
    figure.colorbar(image, label="m", shrink=0.7, extend="max")
    with replacing(path) as file:
        FigureCanvasAgg(figure).print_png(file)


def cut(tiled_map: TiledMap, z: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Distances with rows along y, NaN where unobserved; their low corner; and the size of a pixel."""
    keys = np.array(sorted(tiled_map.keys(SURFACE) | tiled_map.keys(OBSERVED)) or [(0, 0)])
    low, span = keys.min(0), np.ptp(keys, axis=0) + 1
    corner, queried = low * tiled_map.tile_size, Map(tiled_map)
    pixel = tiled_map.voxel_size * math.ceil(span.max() * TILE_VOXELS / MOST_PIXELS)
    distances = np.full(np.ceil(span[::-1] * tiled_map.tile_size / pixel).astype(int), np.nan, np.float32)
    for key in keys - low:
        first, end = np.ceil(np.array([key, key + 1]) * tiled_map.tile_size / pixel - 0.5).astype(int)
        x, y = np.mgrid[first[0] : end[0], first[1] : end[1]].reshape(2, -1)
        found = queried.distance(np.c_[corner + (np.c_[x, y] + 0.5) * pixel, np.full(len(x), z)])
        distances[y, x] = np.where(found.observed, found.distance, np.nan)
    rows, columns = np.nonzero(np.isfinite(distances))
    if not len(rows):
        return distances, corner, pixel
    seen = distances[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    return seen, corner + pixel * np.array([columns.min(), rows.min()]), pixel
