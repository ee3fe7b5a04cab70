"""~/robot, and the frame that RViz's camera follows. A layout cannot name the base, whose frame differs by robot."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import Point, Vector3
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from dlio_py.config.schema import FramesConfig
from dlio_py.odometry.estimate import Health, Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import cdr, messages
from dlio_py.ros.endpoints import advertise
from dlio_py.ros.outputs.broadcaster import Broadcaster

_COLORS = {
    Health.TRACKING: ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0),
    Health.WEAK: ColorRGBA(r=1.0, g=0.85, b=0.0, a=1.0),
    Health.LOST: ColorRGBA(r=1.0, g=0.1, b=0.1, a=1.0),
}
_ARROW = [Point(x=-0.6, z=0.3), Point(x=1.0, z=0.3)]  # m: the size of a small robot, and clear of the slice
_THICKNESS = Vector3(x=0.4, y=0.9, z=0.8)  # m: the shaft's diameter, the head's, and the head's length


class RobotView:
    """Publishes ~/robot and the frame `<node>_view`, which is on /tf only while that topic has a subscriber.

    The frame lies at the base. In a saved map it is a child of the map's frame, and stays at `lookout` while the robot
    is not localized, so that RViz knows that frame and shows the map, on which the user can give a pose.
    """

    def __init__(self, node: Node, frames: FramesConfig, broadcaster: Broadcaster | None) -> None:
        self._frames, self._broadcaster = frames, broadcaster
        self._frame = node.get_fully_qualified_name().lstrip("/") + "_view"
        self._publisher = advertise(node, MarkerArray, "~/robot")
        self._message = MarkerArray(markers=[Marker(ns="robot", type=Marker.ARROW, points=_ARROW, scale=_THICKNESS)])
        self.lookout = np.eye(4)  # in the map

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        estimate = step.estimate
        if not self._publisher.get_subscription_count():
            return
        if pipeline.localizer is None:
            parent, pose = self._frames.odom, estimate.pose
        else:
            self.lookout = self.lookout if estimate.map_pose is None else estimate.map_pose
            parent, pose = self._frames.map, self.lookout
        if self._broadcaster is not None:
            self._broadcaster.send(estimate.stamp_ns, parent, self._frame, cdr.pose_of(pose))
        (arrow,) = self._message.markers
        arrow.header, arrow.color = messages.header(estimate.stamp_ns, parent), _COLORS[estimate.health]
        messages.fill_pose(arrow.pose, pose)
        arrow.action = Marker.DELETE if pipeline.localizer is not None and estimate.map_pose is None else Marker.ADD
        self._publisher.publish(self._message)

    def on_restart(self, time_jumped: bool) -> None:
        """The next step moves the arrow."""
