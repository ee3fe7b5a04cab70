"""The node in a given map: TF from map to odom, ~/map_pose, ~/route_offset, ~/saved_map, /initialpose and a status."""

from __future__ import annotations

import math
import threading

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, Vector3, Vector3Stamped
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from dlio_py.common.geometry import invert, rigid, transform
from dlio_py.common.log_once import LogOnce
from dlio_py.common.pieces import finished
from dlio_py.config.schema import FramesConfig
from dlio_py.localization.localizer import Localizer, Status
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import cdr, messages
from dlio_py.ros.endpoints import advertise, guarded, subscribe
from dlio_py.ros.outputs.broadcaster import Broadcaster
from dlio_py.ros.outputs.maps import surface_rows
from dlio_py.ros.outputs.view import RobotView
from dlio_py.ros.parameters import Parameters
from dlio_py.sensors.headers import frame_of

VALID_NS = 200_000_000  # the correction is dated ahead, so that TF can chain it to poses that are newer than the scan
_FARTHEST = 1e8  # m: beyond any map on Earth
_LEVELS = {
    Status.LOCALIZED: DiagnosticStatus.OK,
    Status.COASTING: DiagnosticStatus.WARN,
    Status.NOT_LOCALIZED: DiagnosticStatus.ERROR,
}


class SavedMap:
    """Owns ~/saved_map. It is read for the first subscriber, on a thread of its own, as that may take long."""

    def __init__(self, node: Node, parameters: Parameters, localizer: Localizer, view: RobotView, log: LogOnce) -> None:
        self._parameters, self._localizer, self._view, self._log = parameters, localizer, view, log
        self._publisher = advertise(node, PointCloud2, "~/saved_map", latched=True)
        self._reader = threading.Thread()
        self._has_ceilings: bool | None = None  # as last published

    def poll(self) -> None:
        wanted = self._parameters.config.node.ceilings
        if wanted != self._has_ceilings and not self._reader.is_alive() and self._publisher.get_subscription_count():
            self._has_ceilings = wanted
            self._reader = threading.Thread(target=self._publish, args=(wanted,), name="dlio saved map", daemon=True)
            self._reader.start()

    def _publish(self, ceilings: bool) -> None:
        with guarded(self._log, self._publisher.topic_name):
            rows = finished(surface_rows(self._localizer.reference.tiled_map, ceilings))
            self._view.lookout = rigid(np.eye(3), np.median(rows[:, :3], axis=0))
            self._publisher.publish(messages.cloud(messages.header(0, self._parameters.config.frames.map), rows))


class LocalizationOutputs:
    """Owns those topics. `on_step` and `on_restart` run on the worker's thread, the rest on the executor's."""

    def __init__(self, node: Node, frames: FramesConfig, localizer: Localizer, broadcaster: Broadcaster | None) -> None:
        self._node, self._frames, self._localizer, self._broadcaster = node, frames, localizer, broadcaster
        self._pose = advertise(node, PoseStamped, "~/map_pose", 100)
        self._offset = advertise(node, Vector3Stamped, "~/route_offset", 100)
        self._logged = Status.NOT_LOCALIZED
        subscribe(node, PoseWithCovarianceStamped, "/initialpose", self._on_initial_pose, 1, reliable=False)

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        estimate, offset = step.estimate, step.estimate.route_offset
        if self._localizer.status is not self._logged:
            self._logged = self._localizer.status
            self._node.get_logger().info(f"Now {self._summary()}.")
        if estimate.map_pose is None:
            return
        if self._broadcaster is not None:
            correction = cdr.pose_of(estimate.map_pose @ invert(estimate.pose))
            self._broadcaster.send(estimate.stamp_ns + VALID_NS, self._frames.map, self._frames.odom, correction)
        if self._pose.get_subscription_count():
            self._pose.publish(messages.pose_stamped(estimate.stamp_ns, self._frames.map, estimate.map_pose))
        if offset is not None and self._offset.get_subscription_count():
            header = messages.header(estimate.stamp_ns, self._frames.map)
            vector = Vector3(x=offset.along, y=offset.sideways, z=offset.heading)
            self._offset.publish(Vector3Stamped(header=header, vector=vector))

    def on_restart(self, time_jumped: bool) -> None:
        """The pipeline has told the localizer."""

    def diagnosis(self) -> DiagnosticStatus:
        name, values = self._node.get_fully_qualified_name(), {"map": self._localizer.reference.name}
        return messages.status(name, "localization", _LEVELS[self._localizer.status], self._summary(), values)

    def _summary(self) -> str:
        return ": ".join(filter(None, (self._localizer.status.value, self._localizer.reason)))

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        at, turn, logger = message.pose.pose.position, message.pose.pose.orientation, self._node.get_logger()
        position, quaternion = (at.x, at.y, at.z), (turn.x, turn.y, turn.z, turn.w)
        if frame_of(message) not in ("", self._frames.map):
            logger.warning(
                f"Ignoring an initial pose in the frame '{frame_of(message)}'. Send it in '{self._frames.map}': "
                "in RViz, make that the fixed frame."
            )
        elif not (math.hypot(*position) < _FARTHEST and 1e-6 < math.hypot(*quaternion) < _FARTHEST):
            logger.warning(
                "Ignoring an initial pose that is not finite, or whose quaternion is zero. Send a valid one."
            )
        else:
            self._localizer.set_pose(transform(position, quaternion))
