"""report.png: the path over the map from above, and the health, uncertainty and compute time of each scan."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.sensors.cloud import spread_indices
from dlio_py.tools.chart import BAR, DOT, LARGE, RING, SQUARE, Axis, Chart, linear_axis, log_axis, write
from dlio_py.tools.trajectory import HEALTHS, Trajectory

HEALTH_COLORS = ("#0072b2", "#e69f00", "#d7191c")  # in the order of HEALTHS
_PIXELS = 700
_SAMPLING = 101  # one point in so many sets the frame
_SHOWN = 250_000  # points in 3D, which a browser still turns smoothly
_ASPECT = 1.6  # of the top view
_PAGE, _LEFT, _WIDTH = (1100, 1155), 100, 968  # pixels


class TopView(NamedTuple):
    """Surface cells per pixel, so that walls are dark, and show through a ceiling."""

    counts: np.ndarray  # rows run along y
    extent: tuple[float, float, float, float]  # left, right, bottom, top, in m
    points: np.ndarray  # (N, 3): an even sample of the map, for the view in 3D


def top_view_of(tiled_map: TiledMap, positions: np.ndarray) -> TopView:
    def centers() -> Iterable[np.ndarray]:
        return ((np.array([tile[axis] for axis in "ijk"]).T + 0.5) * tiled_map.cell_size for tile in tiled_map.tiles())

    return top_view(centers, tiled_map.cell_size, positions)


def top_view(clouds: Callable[[], Iterable[np.ndarray]], cell_size: float, positions: np.ndarray) -> TopView:
    """Frames the whole path and most of the map. The view is small, so the map can be released before drawing."""
    shown = positions[:, :2]
    sample = np.concatenate([np.empty((0, 2)), *(points[::_SAMPLING, :2].copy() for points in clouds())])
    if len(sample):
        shown = np.vstack([shown, np.percentile(sample, [1, 99], axis=0)])
    low, high = shown.min(axis=0), shown.max(axis=0)
    size = 1.1 * max((high - low)[0] / _ASPECT, (high - low)[1], 2.0) * np.array([_ASPECT, 1.0])
    pixel = cell_size * np.ceil(size[0] / _PIXELS / cell_size)  # whole cells, or the picture gets stripes
    low = np.floor((low + high - size) / 2 / pixel) * pixel
    columns, rows = np.ceil(size / pixel).astype(int) + 1
    counts, kept = np.zeros(rows * columns), [np.empty((0, 3))]
    share = min(_SHOWN / (_SAMPLING * len(sample) + 1), 1.0)
    for points in clouds():
        kept.append(points[spread_indices(len(points), math.ceil(share * len(points)))])
        x, y = (np.floor((points[:, axis] - low[axis]) / pixel).astype(int) for axis in range(2))
        pixels = (y * columns + x)[(x >= 0) & (x < columns) & (y >= 0) & (y < rows)]
        if len(pixels):
            hits = np.bincount(pixels - (first := pixels.min()))
            counts[first : first + len(hits)] += hits
    extent = low[0], low[0] + columns * pixel, low[1], low[1] + rows * pixel
    return TopView(counts.reshape(rows, columns), extent, np.concatenate(kept))


def write_report(path: Path, title: str, trajectory: Trajectory, view: TopView) -> None:
    page, seconds = Image.new("RGB", _PAGE, "white"), trajectory.seconds
    margin = 0.02 * seconds[-1] or 0.05
    time = linear_axis(-margin, seconds[-1] + margin, 10)
    write(page, title, (_LEFT + _WIDTH / 2, 40), (0.5, 1), LARGE)
    _path_chart(trajectory, view).draw_on(page)
    _health_chart(trajectory, time).draw_on(page)
    _uncertainty_chart(trajectory, time).draw_on(page, legend_below=True)
    _compute_chart(trajectory, time._replace(label="time since the first scan (s)")).draw_on(page)
    path.write_bytes(_png(page))


def _png(page: Image.Image) -> bytes:
    """Pillow would try five filters on each row, which takes longer than all the drawing, and saves nothing here."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I4s", len(data), kind) + data + struct.pack(">I", zlib.crc32(kind + data))

    rows = np.pad(np.frombuffer(page.tobytes(), np.uint8).reshape(page.height, -1), ((0, 0), (1, 0)))  # 0: no filter
    header = struct.pack(">2I5B", *page.size, 8, 2, 0, 0, 0)  # 8 bits each of red, green and blue
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(rows.data, 1))
        + chunk(b"IEND", b"")
    )


def _path_chart(trajectory: Trajectory, view: TopView) -> Chart:
    shade = np.sqrt(view.counts[::-1], dtype=np.float32)
    darkest = np.percentile(shade[shade > 0], 99.5) if shade.any() else 1.0
    grey = Image.fromarray((255 - 215 * np.minimum(shade / darkest, 1)).astype(np.uint8))
    scale = min(_WIDTH / grey.width, _WIDTH / _ASPECT / grey.height)
    box = _LEFT, 48, round(scale * grey.width), round(scale * grey.height)
    chart = Chart(box, linear_axis(*view.extent[:2], 10, "x (m)"), linear_axis(*view.extent[2:], 8, "y (m)"), grey)
    positions, healths = trajectory.positions[:, :2], trajectory.healths
    *earlier, last = trajectory.segments()
    for number, part in enumerate(earlier):
        label = "the other runs" if trajectory.runs else "before a jump in time"
        chart.plot(positions[part].T, "#009e73", label="" if number else label, width=2.5 if trajectory.runs else 1)
    positions, healths = positions[last], healths[last]
    chart.plot(positions.T, HEALTH_COLORS[0], label="path", width=2.5)
    for index, health in enumerate(HEALTHS):
        if index and (healths == index).any():
            chart.plot(positions[healths == index].T, HEALTH_COLORS[index], DOT, health.value)
    chart.plot(positions[:1].T, "black", RING, "start")
    chart.plot(positions[-1:].T, "black", SQUARE, "end")
    return chart


def _health_chart(trajectory: Trajectory, time: Axis) -> Chart:
    seconds, healths = trajectory.seconds, trajectory.healths
    rows = Axis(2.6, -0.6, [(index, health.value) for index, health in enumerate(HEALTHS)])
    chart = Chart((_LEFT, 733, _WIDTH, 70), time, rows)
    for index, color in enumerate(HEALTH_COLORS):
        chart.plot((seconds[healths == index], healths[healths == index]), color, BAR)
    return chart


def _uncertainty_chart(trajectory: Trajectory, time: Axis) -> Chart:
    """Doubtful stretches are shaded, and the longest are named where there is room."""
    seconds, sigmas = trajectory.seconds, np.nan_to_num(trajectory.sigmas.astype(float), nan=1e-3).clip(1e-6, 1e6)
    axis = log_axis(min(sigmas.min() / 2, 1e-3), max(sigmas.max() * 10, 1.0), 5, "sigma of 1 s")
    chart = Chart((_LEFT, 818, _WIDTH, 160), time, axis)
    for stretch in sorted(trajectory.doubtful(), key=lambda stretch: -stretch.scans):
        chart.shade(stretch.start, stretch.end, HEALTH_COLORS[2 if 2 * stretch.lost > stretch.scans else 1])
        chart.note(stretch.cause, stretch.start)
    chart.plot((seconds, np.log10(sigmas[:, 0])), "#222222", label="m")
    chart.plot((seconds, np.log10(sigmas[:, 1])), "#8e6bb8", label="deg")
    return chart


def _compute_chart(trajectory: Trajectory, time: Axis) -> Chart:
    milliseconds = trajectory.compute_seconds * 1e3
    chart = Chart((_LEFT, 993, _WIDTH, 104), time, linear_axis(0, 1.05 * milliseconds.max() or 1, 4, "ms per scan"))
    chart.plot((trajectory.seconds, milliseconds), "#444444", width=1)
    return chart
