"""~/site_grid: the grid of the whole map that is made or given, built on a thread of its own."""

from __future__ import annotations

import threading
import time
from contextlib import suppress

from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node

from dlio_py.common.errors import NoMapError
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.site_grid import site_grid
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.ros import messages
from dlio_py.ros.endpoints import advertise, guarded
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.tracker import LiveTracker
from dlio_py.ros.worker import Worker

_PERIOD = 2.0  # s between two grids, at least
_SHARE = 0.1  # of the time, at most


class SiteGrid:
    def __init__(self, node: Node, parameters: Parameters, tracker: LiveTracker, worker: Worker, log: LogOnce) -> None:
        self._parameters, self._tracker, self._worker, self._log = parameters, tracker, worker, log
        self._publisher = advertise(node, OccupancyGrid, "~/site_grid", latched=True)
        self._builder = threading.Thread()
        self._due, self._shown = 0.0, object()

    def is_heard(self) -> bool:
        return bool(self._publisher.get_subscription_count())

    def poll(self) -> None:
        site = self._tracker.site
        version = id(site.localizer), site.keyframes, self._parameters.config.grid
        if (
            version != self._shown
            and time.monotonic() >= self._due
            and not self._builder.is_alive()
            and self.is_heard()
        ):
            self._builder = threading.Thread(target=self._publish, args=(version,), name="dlio site grid", daemon=True)
            self._builder.start()

    def _publish(self, version: object) -> None:
        site, config, started = self._tracker.site, self._parameters.config, time.monotonic()
        with guarded(self._log, self._publisher.topic_name), suppress(NoMapError):
            made = self._worker.ask(site.shown_map)
            grid = site_grid(made, config.grid) if isinstance(made, TiledMap) else made.grid(config.grid)
            if grid is not None:
                step = self._tracker.step
                header = messages.header(0 if step is None else step.estimate.stamp_ns, config.frames.map)
                self._publisher.publish(messages.occupancy_grid(header, grid.cells, grid.resolution, (*grid.origin, 0)))
                self._shown = version
        self._due = started + max(_PERIOD, (time.monotonic() - started) / _SHARE)
