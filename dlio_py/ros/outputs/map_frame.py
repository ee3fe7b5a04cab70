"""TF from map to odom, and the pose in the map: ~/map_pose and ~/map_pose_with_covariance."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from rclpy.node import Node

from dlio_py.common.geometry import invert
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import cdr, messages
from dlio_py.ros.endpoints import advertise
from dlio_py.ros.outputs.broadcaster import Broadcaster
from dlio_py.ros.site import Site

VALID_NS = 200_000_000  # the correction is dated ahead, so that TF can chain it to poses that are newer than the scan
_LATEST_NS = 1_000_000_000  # by which another node's odometry may lag the scans


class MapFrame:
    """Where the map is odometry's own, the frame `map` is only published if it `is_wanted`."""

    def __init__(
        self,
        node: Node,
        config: Config,
        log: LogOnce,
        site: Site,
        broadcaster: Broadcaster | None,
        is_wanted: Callable[[], bool],
    ) -> None:
        self._config, self._log, self._site, self._broadcaster = config, log, site, broadcaster
        self._is_wanted = is_wanted
        self._pose = advertise(node, PoseStamped, "~/map_pose", 100)
        self._with_covariance = advertise(node, PoseWithCovarianceStamped, "~/map_pose_with_covariance", latched=True)
        self._poses: deque[tuple[int, np.ndarray]] = deque()  # stamps and T_map_base
        self._failing_since: int | None = None
        self.trouble = ""  # why map -> odom is not published, though the pose is known

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        site, stamp_ns, frames, rig = self._site, step.estimate.stamp_ns, self._config.frames, pipeline.frontend.rig
        is_asked_for = self._config.map.autosave or not self._config.node.publish_odom_tf or self._is_wanted()
        if not (site.localizer or site.backend or is_asked_for) or (T_map_odom := site.correction(step)) is None:
            self._poses.clear()
            return
        pose = T_map_odom @ step.estimate.pose
        if self._broadcaster is not None and rig is not None:
            self._broadcast(self._broadcaster, stamp_ns, T_map_odom, pose, rig.base_frame)
        if self._pose.get_subscription_count():
            self._pose.publish(messages.pose_stamped(stamp_ns, frames.map, pose))
        if site.localizer is not None and (follower := site.localizer.follower) is not None:
            self._with_covariance.publish(cdr.pose_with_covariance(stamp_ns, frames.map, pose, follower.covariance))

    def on_restart(self, time_jumped: bool) -> None:
        self._poses.clear()

    def _broadcast(self, tf: Broadcaster, stamp_ns: int, T_map_odom: np.ndarray, pose: np.ndarray, base: str) -> None:
        """If another node's odometry holds the base, the correction is made to fit that one."""
        frames, theirs = self._config.frames, tf.foreign_odom(base)
        is_foreign = theirs is not None or not self._config.node.publish_odom_tf
        if not is_foreign or theirs not in (None, frames.odom):
            tf.send(stamp_ns + VALID_NS, frames.map, frames.odom, cdr.pose_of(T_map_odom))
        if theirs is not None:
            self._fit_to(tf, theirs, stamp_ns, pose, base)
        elif is_foreign:
            self._note_failure(stamp_ns, base)

    def _fit_to(self, tf: Broadcaster, theirs: str, stamp_ns: int, pose: np.ndarray, base: str) -> None:
        """At the latest scan that the other odometry has reached."""
        frames = self._config.frames
        self._poses.append((stamp_ns, pose))
        while not 0 <= stamp_ns - self._poses[0][0] <= _LATEST_NS:
            self._poses.popleft()
        for then_ns, T_map_base in reversed(self._poses):
            if (T_odom_base := tf.foreign_pose(theirs, base, then_ns)) is not None:
                tf.send(stamp_ns + VALID_NS, frames.map, theirs, cdr.pose_of(T_map_base @ invert(T_odom_base)))
                self._failing_since, self.trouble = None, ""
                break
        else:
            self._note_failure(stamp_ns, base)
        if theirs == frames.odom:
            self._log.warn(
                "tf.two_odoms",
                f"Another node's odometry holds {theirs} -> {base}, and {frames.map} -> {theirs} is made to fit it. "
                f"This node's topics in '{theirs}' do not: set `frames.odom` to another name, such as dlio_odom.",
            )

    def _note_failure(self, stamp_ns: int, base: str) -> None:
        self._failing_since = min(self._failing_since or stamp_ns, stamp_ns)
        if stamp_ns - self._failing_since > _LATEST_NS:
            self.trouble = f"TF has no transform to {base} from another node at the time of the scans"
            fix = "Check that the other odometry runs, and stamps on the LiDAR's clock."
            self._log.warn("tf.no_odom", f"{self.trouble}, so the map is not tied to it. {fix}")
