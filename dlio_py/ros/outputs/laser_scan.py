"""~/scan: the obstacles of each sweep, as a LaserScan in the base frame."""

from __future__ import annotations

import array
import math
from collections.abc import Generator
from dataclasses import replace

from rclpy.node import Node
from sensor_msgs.msg import LaserScan

from dlio_py.common.log_once import LogOnce
from dlio_py.common.pieces import finished
from dlio_py.mapping.grid import Gridder
from dlio_py.mapping.laser_scan import BEAMS, REACH, STEEPEST, GroundImage, laser_ranges
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import messages
from dlio_py.ros.endpoints import advertise
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.worker import DeferredPublisher, Worker

_POINTS = 40_000  # of a sweep: some 50 for each beam
_GROUND_PERIOD, _GROUND_SHARE = 0.5, 0.1  # s between two surveys of the ground, and their part of a core
_STALE = 5.0  # m from the last survey, beyond which a scan waits for a new one


class LaserScanOutput:
    """The ground is that of the grid, and is surveyed in the gaps between scans."""

    def __init__(self, node: Node, parameters: Parameters, worker: Worker, log: LogOnce) -> None:
        self._parameters, self._log = parameters, log
        self._publisher = advertise(node, LaserScan, "~/scan", 10)
        self._latest: tuple[Step, Pipeline] | None = None
        self._ground: GroundImage | None = None
        self._surveyed = [0.0, 0.0, 0.0]  # from where
        worker.deferred.append(DeferredPublisher([self._publisher], _GROUND_PERIOD, self._survey, share=_GROUND_SHARE))

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        before, self._latest = self._latest, (step, pipeline)
        estimate, rig = step.estimate, pipeline.frontend.rig
        if rig is None or not self._publisher.get_subscription_count():
            return
        if abs(estimate.pose[2, 2]) < math.cos(STEEPEST):
            fix = "Set `frames.base` to a frame whose z axis is upright."
            self._log.warn("scan.tilted", f"No LaserScan is published while '{rig.base_frame}' lies on its side. {fix}")
            return
        if self._ground is None or math.dist(self._surveyed, estimate.pose[:3, 3]) > _STALE or step.change.is_new_map:
            finished(self._survey())
        if self._ground is None:
            return
        ranges = laser_ranges(step.resample(_POINTS).points, estimate.pose, self._ground, self._parameters.config.grid)
        scan = LaserScan(header=messages.header(estimate.stamp_ns, rig.base_frame), range_max=REACH)
        scan.angle_min, scan.angle_increment = -math.pi, math.tau / BEAMS
        scan.angle_max = math.pi - scan.angle_increment
        scan.scan_time = 0.0 if before is None else (estimate.stamp_ns - before[0].estimate.stamp_ns) * 1e-9
        scan.ranges = array.array("f", ranges.tobytes())
        self._publisher.publish(scan)

    def on_restart(self, time_jumped: bool) -> None:
        self._latest = self._ground = None

    def _survey(self) -> Generator[None, None, None]:
        if self._latest is not None:
            step, pipeline = self._latest
            position, tiled_map = step.estimate.pose[:3, 3], pipeline.tiled_map
            heights = replace(self._parameters.config.grid, storey=0.0)
            if tiles := (yield from Gridder(tiled_map, heights, position, REACH).ground()):
                self._ground, self._surveyed = GroundImage(tiles, tiled_map.voxel_size), position.tolist()
