"""The outputs that show the map: ~/map, ~/grid, ~/slice and ~/slice_cloud."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator

import numpy as np
from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from dlio_py.mapping.grid import Gridder
from dlio_py.mapping.planning import TRUNCATION
from dlio_py.mapping.tiled_map import SURFACE, TiledMap, distinct
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import messages
from dlio_py.ros.endpoints import advertise
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.tracker import LiveTracker
from dlio_py.ros.worker import DeferredPublisher, Worker

_MAP_PERIOD, _SLICE_PERIOD = 1.0, 0.2  # s: the slice follows the robot, the map only grows
_MAX_MAP_POINTS = 500_000  # RViz still draws these fluently
_MAX_GRID_REACH = 1000  # cells from the base: a message of 4 MB
_MAX_SLICE_SIDE = 500  # cells: a wider slice gets coarser ones
_SUPPORT = (2, 5)  # cells beneath one: the nearest may be the same ceiling, and a wall may have gaps
_TILE = 80  # cells along the side of one piece of a slice: the default slice is one
_SLICE_SHARE = 0.2  # of a core: planners count on its rate


class MapOutputs:
    """Publishes the map's topics, which the worker builds in the gaps between scans."""

    def __init__(self, node: Node, parameters: Parameters, tracker: LiveTracker, worker: Worker) -> None:
        self._parameters, self._tracker = parameters, tracker
        self._frame = parameters.config.frames.odom
        self._map = advertise(node, PointCloud2, "~/map", latched=True)
        self._grid = advertise(node, OccupancyGrid, "~/grid", latched=True)
        self._slice = advertise(node, OccupancyGrid, "~/slice", latched=True)
        self._slice_cloud = advertise(node, PointCloud2, "~/slice_cloud", latched=True)
        worker.deferred += [
            DeferredPublisher([self._map], _MAP_PERIOD, self._latest(self._publish_map)),
            DeferredPublisher([self._grid], _MAP_PERIOD, self._latest(self._publish_grid)),
            DeferredPublisher(
                [self._slice, self._slice_cloud], _SLICE_PERIOD, self._latest(self._publish_slices), share=_SLICE_SHARE
            ),
        ]

    def _latest(self, work: Callable[[Pipeline, Step], Iterator[None]]) -> Callable[[], Iterator[None]]:
        tracker = self._tracker
        return lambda: work(tracker.pipeline, tracker.step) if tracker.pipeline and tracker.step else iter(())

    def _publish_map(self, pipeline: Pipeline, step: Step) -> Iterator[None]:
        config, position = self._parameters.config, step.estimate.pose[:3, 3]
        rows = yield from surface_rows(pipeline.tiled_map, config.node.ceilings, position, config.map.window_radius)
        cloud = messages.cloud(messages.header(step.estimate.stamp_ns, self._frame), rows)
        yield
        self._map.publish(cloud)

    def _publish_grid(self, pipeline: Pipeline, step: Step) -> Iterator[None]:
        config = self._parameters.config
        radius = min(config.map.window_radius, _MAX_GRID_REACH * pipeline.map.cell_size)
        gridder = Gridder(pipeline.tiled_map, config.grid, step.estimate.pose[:3, 3], radius)
        grid = yield from gridder.build()
        header = messages.header(step.estimate.stamp_ns, self._frame)
        self._grid.publish(messages.occupancy_grid(header, grid.cells, grid.resolution, (*grid.origin, 0.0)))

    def _publish_slices(self, pipeline: Pipeline, step: Step) -> Iterator[None]:
        wanted = self._parameters.config.slice
        middle = step.estimate.pose[:3, 3] + (0.0, 0.0, wanted.height)
        centres, corner, resolution = _lay_out(middle, wanted.extent, pipeline.map.cell_size)
        distance, observed = np.zeros(centres.shape[:2]), np.zeros(centres.shape[:2], bool)
        for tile in _tiles(len(centres)):
            found = pipeline.map.distance(centres[tile].reshape(-1, 3))
            shape = distance[tile].shape
            distance[tile], observed[tile] = found.distance.reshape(shape), found.observed.reshape(shape)
            yield
        header = messages.header(step.estimate.stamp_ns, self._frame)
        if self._slice.get_subscription_count():
            closeness = np.rint(100 * np.clip(1 - distance / TRUNCATION, 0, 1))
            self._slice.publish(messages.occupancy_grid(header, np.where(observed, closeness, -1), resolution, corner))
        if self._slice_cloud.get_subscription_count():
            rows = np.c_[centres[observed], distance[observed]]
            self._slice_cloud.publish(messages.cloud(header, rows, ("x", "y", "z", "distance")))


def surface_rows(
    tiled_map: TiledMap, ceilings: bool, center: np.ndarray | None = None, radius: float | None = None
) -> Generator[None, None, np.ndarray]:
    """x, y, z and intensity of the surface cells, evenly thinned. It yields after each tile."""
    tiles, stride = [np.empty((0, 4), np.float32)], 1
    for key in tiled_map.near(center, radius):
        records = distinct(tiled_map.read(SURFACE, key))
        rows, count = np.empty((len(records), 4), np.float32), np.ascontiguousarray(records["count"])
        rows[:, 3], squares = records["intensity"] / count, np.zeros(len(records))
        for axis, (index, total) in enumerate(zip("ijk", "xyz", strict=True)):
            rows[:, axis] = values = (records[index] + 0.5) * tiled_map.cell_size + records[total] / count
            squares += 0.0 if center is None else (values - center[axis]) ** 2
        is_shown = squares <= (math.inf if radius is None else radius**2)
        if not ceilings:
            is_shown[_ceilings(records)] = False
        tiles.append(rows.take(np.flatnonzero(is_shown)[::stride], axis=0))
        if sum(map(len, tiles)) > _MAX_MAP_POINTS:
            tiles, stride = [tile[::2].copy() for tile in tiles], 2 * stride
        yield
    return np.concatenate(tiles)


def _ceilings(records: np.ndarray) -> np.ndarray:
    """The rows that were seen from below, with nothing right beneath them, as a wall or a trunk would have."""
    keys = (records["i"].astype(np.int64) << 42) + (records["j"].astype(np.int64) << 21) + records["k"]
    rows, ordered = np.flatnonzero(records["view_z"] < 0), np.sort(keys)
    return rows[ordered[np.searchsorted(ordered, keys[rows] - _SUPPORT[1])] > keys[rows] - _SUPPORT[0]]


def _lay_out(middle: np.ndarray, extent: float, cell_size: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The centres (row, column, 3), the low corner and the resolution of a square that lies on the map's cells."""
    resolution = cell_size * math.ceil(extent / cell_size / _MAX_SLICE_SIDE)
    side = max(1, round(extent / resolution))
    corner = np.r_[np.rint(middle[:2] / resolution - side / 2) * resolution, middle[2]]
    steps = (np.arange(side) + 0.5) * resolution
    return corner + np.stack([*np.meshgrid(steps, steps), np.zeros((side, side))], axis=-1), corner, resolution


def _tiles(side: int) -> list[tuple[slice, slice]]:
    bands = [slice(start, start + _TILE) for start in range(0, side, _TILE)]
    return [(rows, columns) for rows in bands for columns in bands]
