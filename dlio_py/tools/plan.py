"""plan.png: a floor plan, cut from the dense cloud."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError
from dlio_py.common.scratch import Scratch
from dlio_py.config.schema import Config, DenseConfig
from dlio_py.mapping.cropping import CropBox
from dlio_py.mapping.dense import dense_cloud
from dlio_py.survey.floor import floor_of
from dlio_py.survey.run_file import Survey
from dlio_py.survey.views import Progress, scans_of

CUT = 1.0, 1.6  # m above the floor: over the tables, and through doors and windows
MOST_PIXELS = 1400  # along a side, so that each is drawn
STRAY = 0.2  # percent of the points on each side, seen through windows, that need not be in the picture


def write_plan(path: Path, survey: Survey, config: Config, box: CropBox | None, progress: Progress | None) -> None:
    voxel = config.dense.voxel_size or DenseConfig().voxel_size
    points = plan_points(survey, voxel, config.grid.storey, box, progress)
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    low, high = np.percentile(points, (STRAY, 100 - STRAY), axis=0) + np.array([[-1.0], [1.0]])
    pixel = voxel * np.ceil((high - low).max() / MOST_PIXELS / voxel)
    x, y = (np.arange(start // pixel, end // pixel + 2) * pixel for start, end in zip(low, high, strict=True))
    counts = np.histogram2d(points[:, 1], points[:, 0], (y, x))[0]
    ink = np.where(counts > 0, 0.25 + 0.75 * counts / np.percentile(counts[counts > 0], 75), 0.0)
    figure = Figure(figsize=(11, 1 + float(np.clip(10 * len(y) / len(x), 3, 10))), dpi=150, constrained_layout=True)
    axes = figure.add_subplot(xlabel="x (m)", ylabel="y (m)", title=f"From {CUT[0]} to {CUT[1]} m above the floor")
    extent = x[0], x[-1], y[0], y[-1]
    axes.imshow(ink, cmap="gray_r", vmin=0, vmax=1, origin="lower", extent=extent, interpolation="nearest")
    axes.grid(color="#0072b2", alpha=0.15, linewidth=0.5)
    with replacing(path) as file:
        FigureCanvasAgg(figure).print_png(file)


def plan_points(
    survey: Survey, voxel: float, storey: float, box: CropBox | None, progress: Progress | None
) -> np.ndarray:
    """(N, 2): x and y of the static points in the cut, which follows the floor even if that leans."""
    floor = floor_of(survey)
    low, high = floor.height(storey) + np.array(CUT)

    def is_in_cut(points: np.ndarray) -> np.ndarray:
        heights = points @ floor.up
        return (heights > low) & (heights < high) & (box is None or box(points))

    pieces = dense_cloud(scans_of(survey, progress), Scratch(), voxel, is_in_cut)
    if not len(points := np.concatenate([np.empty((0, 2)), *(piece[:, :2].copy() for piece in pieces)])):
        raise DlioError(f"Nothing stands {CUT[0]} to {CUT[1]} m above the floor. Check `grid.storey`, and any `--box`.")
    return points
