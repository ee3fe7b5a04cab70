"""The outputs that follow the pose: ~/odom and ~/cloud for each scan, ~/odom_imu and TF for each IMU sample."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import cdr, messages
from dlio_py.ros.endpoints import advertise
from dlio_py.ros.outputs.broadcaster import Broadcaster
from dlio_py.ros.outputs.predictor import Floats, Motion, Predictor, composed
from dlio_py.sensors.frames import StaticTree

_CLOUD_POINTS = 20_000  # shows the scene, in 320 kB


class _TfFrames(NamedTuple):
    base: str
    root: str | None  # of the static tree that holds the base; None if `odom` may not be its parent
    root_in_base: Floats


class PoseOutputs:
    """Publishes scanned and predicted poses. `on_imu` runs on the executor's thread, the rest on the worker's."""

    def __init__(
        self, node: Node, config: Config, tree: StaticTree, log: LogOnce, broadcaster: Broadcaster | None
    ) -> None:
        self._odom_frame, self._tree, self._log, self._broadcaster = config.frames.odom, tree, log, broadcaster
        self._odom = advertise(node, Odometry, "~/odom", 100)
        self._odom_imu = advertise(node, Odometry, "~/odom_imu", 100)
        self._cloud = advertise(node, PointCloud2, "~/cloud", 10)
        self._predictor = Predictor()
        self._lock = threading.Lock()  # keeps the fast outputs' stamps rising, whichever thread sends them
        self._frames: _TfFrames | None = None
        self._last_fast_ns = self._last_step_ns = -1

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        estimate, rig = step.estimate, pipeline.frontend.rig
        assert rig is not None
        numbers = cdr.odometry_of(estimate)
        if self._odom.get_subscription_count():
            self._odom.publish(cdr.odometry(numbers, self._odom_frame, rig.base_frame))
        frames = self._find_frames(rig.base_frame)
        with self._lock:
            if estimate.stamp_ns < self._last_step_ns:  # the clock has stepped back
                self._last_fast_ns = -1
            self._frames, self._last_step_ns = frames, estimate.stamp_ns
            self._predictor.anchor(step, pipeline.frontend.to_si)
            self._publish_fast(numbers)  # only where the IMU has not come further: at the start, or without one
        if self._cloud.get_subscription_count():
            header = messages.header(estimate.stamp_ns, self._odom_frame)
            cloud = step.resample(_CLOUD_POINTS)
            self._cloud.publish(messages.cloud(header, np.c_[cloud.points, cloud.intensity]))

    def on_restart(self, time_jumped: bool) -> None:
        with self._lock:
            self._predictor.release()
            if time_jumped:
                self._last_fast_ns = -1

    def on_imu(self, message: Any, is_fresh: bool) -> None:
        self._predictor.add(message)
        if is_fresh:
            with self._lock:
                self._publish_fast(None)

    def _publish_fast(self, scanned: cdr.OdometryNumbers | None) -> None:
        """Publishes a scan's pose, or else the prediction, if it is the newest and anyone listens."""
        if self._frames is None:
            return
        (base, root, root_in_base), tf = self._frames, self._broadcaster
        wants_tf = tf is not None and root is not None and tf.may_parent(root) and tf.is_heard()
        wants_odometry = self._odom_imu.get_subscription_count()
        latest = scanned or (self._predictor.predict() if wants_tf or wants_odometry else None)
        if latest is None or (stamp_ns := latest.stamp_ns) <= self._last_fast_ns:
            return
        self._last_fast_ns = stamp_ns
        if wants_odometry:
            latest = latest.odometry() if isinstance(latest, Motion) else latest
            self._odom_imu.publish(cdr.odometry(latest, self._odom_frame, base))
        if wants_tf:
            assert tf is not None and root is not None
            tf.send(stamp_ns, self._odom_frame, root, composed(latest.pose, root_in_base))

    def _find_frames(self, base: str) -> _TfFrames:
        """For every scan anew, since static transforms may come late."""
        root = self._tree.root(base)
        T_base_root = self._tree.lookup(base, root)
        assert T_base_root is not None
        root_in_base = cdr.pose_of(T_base_root)
        if self._broadcaster is None or self._tree.lookup(self._odom_frame, base) is None:
            return _TfFrames(base, root, root_in_base)
        self._log.warn(
            "tf.static_odom",
            f"/tf_static already ties {base} to {self._odom_frame}, so this node does not publish that transform. "
            "Remove the static transform, or give `frames.odom` another name.",
        )
        return _TfFrames(base, None, root_in_base)
