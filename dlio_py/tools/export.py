"""Other files from a saved map, among them a picture of the distance field on a level cut."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError, IncompleteError
from dlio_py.common.keeping import Inputs
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.exports import write_grid, write_points
from dlio_py.mapping.map import Map
from dlio_py.mapping.mesh.chunks import require_mesher
from dlio_py.mapping.mesh.whole import export_mesh
from dlio_py.mapping.planning import TRUNCATION
from dlio_py.mapping.store import MapFile
from dlio_py.mapping.tiled_map import OBSERVED, SURFACE, TILE_VOXELS, TiledMap
from dlio_py.tools.results import Outcome, check_writable, staged, warn_of_doubles

_FILES = {"cloud": ["map.pcd"], "grid": ["map.yaml", "map.pgm"], "mesh": ["mesh.ply"], "slice": ["slice.png"]}
MOST_PIXELS = 2000  # along a side of slice.png, which is shown at 1430


def export(
    source: Path, output: Path, kinds: Collection[str], config: Config, log: LogOnce, inputs: Inputs = ()
) -> None:
    """`source` is a map file, or a folder with a `map.dlio`. No `kinds` means all that can be made."""
    tiled_map = MapFile(source / "map.dlio" if source.is_dir() else source)
    try:
        require_mesher()
    except DlioError as error:
        if "mesh" in kinds:
            raise
        if not kinds:
            kinds = ("cloud", "grid", "slice")
            log.warn("mesh.extra", f"mesh.ply is left out. {error}")
    check_writable(output)
    writers: dict[str, Callable[[Path], None]] = {
        "cloud": lambda folder: write_points(folder / "map.pcd", tiled_map),
        "grid": lambda folder: write_grid(folder / "map.yaml", tiled_map, config.grid),
        "mesh": lambda folder: export_mesh(folder / "mesh.ply", tiled_map, log),
        "slice": lambda folder: write_slice(folder / "slice.png", tiled_map, config.slice.height),
    }
    outcome = Outcome([tiled_map.path, *inputs], {"mesh.ply": "a mesh from a map's cells is coarser than a run's"})
    with staged(output, keep_earlier=True, outcome=outcome, log=log) as staging:
        for kind in kinds or writers:
            with outcome.attempt(staging, *_FILES[kind]):
                writers[kind](staging)
        warn_of_doubles(staging, log)
        if not (names := sorted(file.name for file in staging.iterdir())):
            raise DlioError(next(iter(outcome.missing.values())))
    log.info("export.written", f"Wrote {', '.join(names)} to {output}")
    if outcome.missing:
        raise IncompleteError.of(outcome.missing)


def write_slice(path: Path, tiled_map: TiledMap, height: float) -> None:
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
