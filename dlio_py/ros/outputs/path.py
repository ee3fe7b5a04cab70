"""~/path: the route so far."""

from __future__ import annotations

import math
from collections.abc import Iterator

from nav_msgs.msg import Path
from rclpy.node import Node

from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import cdr
from dlio_py.ros.endpoints import advertise
from dlio_py.ros.outputs.predictor import Floats
from dlio_py.ros.worker import DeferredPublisher, Worker

MAX_POSES = 1000  # a message of 80 kB
_FIRST_SPACING = 0.05  # m between them, until the path is full
_PERIOD = 0.5  # s between two paths
_SHARE = 0.01  # of a core: enough for a full path


class PathOutput:
    """Publishes spaced poses, of which the last is the latest. When the path is full, every second one goes."""

    def __init__(self, node: Node, odom_frame: str, worker: Worker) -> None:
        self._frame = odom_frame
        self._publisher = advertise(node, Path, "~/path")
        self.on_restart(time_jumped=False)
        worker.deferred.append(DeferredPublisher([self._publisher], _PERIOD, self._publish, share=_SHARE))

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        poses = self.poses
        if len(poses) > 1 and math.dist(poses[-1][1][:3], poses[-2][1][:3]) < self._spacing:
            poses.pop()
        if len(poses) >= MAX_POSES:
            del poses[1::2]
            self._spacing *= 2
        poses.append((step.estimate.stamp_ns, cdr.pose_of(step.estimate.pose)))

    def on_restart(self, time_jumped: bool) -> None:
        self.poses: list[tuple[int, Floats]] = []
        self._spacing = _FIRST_SPACING

    def _publish(self) -> Iterator[None]:
        if self.poses:
            self._publisher.publish(cdr.path(self._frame, self.poses))
        yield from ()
