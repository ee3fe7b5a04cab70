"""The node in a given map: ~/route_offset, ~/saved_map, /initialpose and a status."""

from __future__ import annotations

import math
import threading

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped, Vector3, Vector3Stamped
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from dlio_py.common.geometry import rigid, transform
from dlio_py.common.log_once import LogOnce
from dlio_py.common.pieces import finished
from dlio_py.config.schema import FramesConfig
from dlio_py.localization.localizer import Localizer, Status
from dlio_py.localization.reference import Reference
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import messages
from dlio_py.ros.endpoints import advertise, guarded, subscribe
from dlio_py.ros.outputs.map_frame import MapFrame
from dlio_py.ros.outputs.maps import surface_rows
from dlio_py.ros.outputs.view import RobotView
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.site import Site
from dlio_py.sensors.headers import frame_of

_FARTHEST = 1e8  # m: beyond any map on Earth
_LEVELS = {
    Status.LOCALIZED: DiagnosticStatus.OK,
    Status.AMBIGUOUS: DiagnosticStatus.WARN,
    Status.COASTING: DiagnosticStatus.WARN,
    Status.NOT_LOCALIZED: DiagnosticStatus.ERROR,
}


class SavedMap:
    """Publishes ~/saved_map. It is read for the first subscriber, on a thread of its own, as that may take long."""

    def __init__(self, node: Node, parameters: Parameters, site: Site, view: RobotView, log: LogOnce) -> None:
        self._parameters, self._site, self._view, self._log = parameters, site, view, log
        self._publisher = advertise(node, PointCloud2, "~/saved_map", latched=True)
        self._reader = threading.Thread()
        self._shown: tuple[Reference, bool] | None = None  # and whether with its ceilings

    def poll(self) -> None:
        if (localizer := self._site.localizer) is None:
            return
        wanted = localizer.reference, self._parameters.config.node.ceilings
        if wanted != self._shown and not self._reader.is_alive() and self._publisher.get_subscription_count():
            self._shown = wanted
            self._reader = threading.Thread(target=self._publish, args=wanted, name="dlio saved map", daemon=True)
            self._reader.start()

    def _publish(self, reference: Reference, ceilings: bool) -> None:
        with guarded(self._log, self._publisher.topic_name):
            rows = finished(surface_rows(reference.tiled_map, ceilings))
            self._view.lookout = rigid(np.eye(3), np.median(rows[:, :3], axis=0))
            self._publisher.publish(messages.cloud(messages.header(0, self._parameters.config.frames.map), rows))


class LocalizationOutputs:
    """Reports the localizer's results, and gives it /initialpose.

    `on_step` and `on_restart` run on the worker's thread, the rest on the executor's.
    """

    def __init__(self, node: Node, frames: FramesConfig, site: Site, map_frame: MapFrame) -> None:
        self._node, self._frames, self._site, self._map_frame = node, frames, site, map_frame
        self._offset = advertise(node, Vector3Stamped, "~/route_offset", 100)
        self._logged = Status.NOT_LOCALIZED
        subscribe(node, PoseWithCovarianceStamped, "/initialpose", self._on_initial_pose, 1, reliable=False)

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        estimate, offset = step.estimate, step.estimate.route_offset
        if (localizer := self._site.localizer) is not None and localizer.status is not self._logged:
            self._logged = localizer.status
            self._node.get_logger().info(f"Now {_summary(localizer)}.")
        if offset is not None and self._offset.get_subscription_count():
            header = messages.header(estimate.stamp_ns, self._frames.map)
            vector = Vector3(x=offset.along, y=offset.sideways, z=offset.heading)
            self._offset.publish(Vector3Stamped(header=header, vector=vector))

    def on_restart(self, time_jumped: bool) -> None:
        """The pipeline has told the localizer."""

    def diagnosis(self, silence: str) -> DiagnosticStatus | None:
        if (localizer := self._site.localizer) is None:
            return None
        level, text, follower = _LEVELS[localizer.status], _summary(localizer), localizer.follower
        if silence:
            level, text = DiagnosticStatus.ERROR, f"{Status.NOT_LOCALIZED.value}: {silence}"
        elif level == DiagnosticStatus.OK and self._map_frame.trouble:
            level, text = DiagnosticStatus.WARN, f"{text}, but {self._map_frame.trouble}"
        values = {"map": localizer.reference.name, "fit": "", "margin": ""}
        if follower is not None:
            values["fit"] = f"{follower.share:.3f}"
            values["margin"] = "" if math.isnan(follower.margin) else f"{follower.margin:.3f}"
        return messages.status(self._node.get_fully_qualified_name(), "localization", level, text, values)

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        at, turn, logger = message.pose.pose.position, message.pose.pose.orientation, self._node.get_logger()
        position, quaternion = (at.x, at.y, at.z), (turn.x, turn.y, turn.z, turn.w)
        if (localizer := self._site.localizer) is None:
            logger.info("Ignoring an initial pose, as the node is given no map.")
        elif frame_of(message) not in ("", self._frames.map):
            logger.warning(
                f"Ignoring an initial pose in the frame '{frame_of(message)}'. Send it in '{self._frames.map}': "
                "in RViz, make that the fixed frame."
            )
        elif not (math.hypot(*position) < _FARTHEST and 1e-6 < math.hypot(*quaternion) < _FARTHEST):
            logger.warning(
                "Ignoring an initial pose that is not finite, or whose quaternion is zero. Send a valid one."
            )
        else:
            localizer.set_pose(transform(position, quaternion))


def _summary(localizer: Localizer) -> str:
    return ": ".join(filter(None, (localizer.status.value, localizer.reason)))
