"""The node's back end: TF from map to odom, ~/map_pose, ~/corrected_path, ~/corrected_map, ~/origin and a status."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterator

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, PointCloud2

from dlio_py.backend.fixes import FIX_TYPE, HISTORY, FixReader, fix_topic
from dlio_py.backend.live import Solution
from dlio_py.backend.process import BackendProcess
from dlio_py.backend.submaps import Sampler
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.tiled_map import Origin
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import cdr, messages
from dlio_py.ros.endpoints import advertise, now_ns, subscribe
from dlio_py.ros.outputs.broadcaster import Broadcaster
from dlio_py.ros.outputs.localization import VALID_NS
from dlio_py.ros.tracker import Tracker
from dlio_py.ros.worker import DeferredPublisher, Worker

_PERIOD = 0.5  # s, at least, between two paths or maps


class BackendOutputs:
    """Owns the back end's process and its topics. `poll` and `diagnosis` run on the executor's thread."""

    def __init__(
        self,
        node: Node,
        config: Config,
        log: LogOnce,
        tracker: Tracker,
        worker: Worker,
        broadcaster: Broadcaster | None,
    ) -> None:
        self._node, self._config, self._tracker, self._broadcaster = node, config, tracker, broadcaster
        self.process, self._sampler = BackendProcess(config, log), Sampler()
        self._fixes = FixReader(config.gnss, tracker.tree, log)
        self._received: deque[tuple[NavSatFix, int]] = deque(maxlen=HISTORY)
        self._topic = ""  # of the fixes, once subscribed to
        self._trouble = "no fix has come yet"
        # In a given map, the localizer publishes the pose and the transform, and is nearer to the latest scan.
        self._pose = advertise(node, PoseStamped, "~/map_pose", 100) if tracker.localizer is None else None
        self._path = advertise(node, Path, "~/corrected_path", latched=True)
        self._map = advertise(node, PointCloud2, "~/corrected_map", latched=True)
        self._origin = advertise(node, NavSatFix, "~/origin", latched=True)
        self._stamp_ns = self._setback_ns = 0  # of the last step, and by how much the clock was set back in this run
        self._announced: Origin | None = None
        self._seen: Solution | None = None
        self._unsent: dict[str, Solution] = {}
        worker.deferred += [
            DeferredPublisher([self._path], _PERIOD, self._publish_path, lambda: "path" in self._unsent),
            DeferredPublisher([self._map], _PERIOD, self._publish_map, lambda: "map" in self._unsent),
        ]

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        estimate, frames, rig = step.estimate, self._config.frames, pipeline.frontend.rig
        self._setback_ns += max(self._stamp_ns - estimate.stamp_ns + 1, 0)
        self._stamp_ns, sample = estimate.stamp_ns, self._sampler(step, self._tracker.localizer)
        self.process.add(sample._replace(stamp_ns=sample.stamp_ns + self._setback_ns))
        while self._received:
            self._fixes.add(*self._received.popleft())
        if self._topic and rig is not None:
            waited_ns = round((time.monotonic() - self._tracker.cloud_received) * 1e9)
            for fix in self._fixes.take(estimate.stamp_ns, now_ns(self._node) - waited_ns, rig.base_frame):
                self.process.add(fix._replace(stamp_ns=fix.stamp_ns + self._setback_ns))
        solution = self.process.solution
        T_map_odom = solution.T_map_odom if solution else None
        if T_map_odom is None and not self._config.gnss.enabled:
            T_map_odom = np.eye(4)
        if self._pose is None or T_map_odom is None:
            return
        if self._broadcaster is not None:
            self._broadcaster.send(estimate.stamp_ns + VALID_NS, frames.map, frames.odom, cdr.pose_of(T_map_odom))
        if self._pose.get_subscription_count():
            self._pose.publish(messages.pose_stamped(estimate.stamp_ns, frames.map, T_map_odom @ estimate.pose))

    def on_restart(self, time_jumped: bool) -> None:
        self.process.restart()
        self._unsent.clear()
        self._stamp_ns = self._setback_ns = 0

    def poll(self) -> None:
        process, solution = self.process, self.process.solution
        process.wants_path, process.wants_view = (bool(p.get_subscription_count()) for p in (self._path, self._map))
        if self._config.gnss.enabled and not self._topic:
            self._subscribe()
        if solution is None or solution is self._seen:
            return
        self._seen = solution
        if solution.path:
            self._unsent["path"] = solution
        if solution.view is not None:
            self._unsent["map"] = solution
        if solution.origin is not None and solution.origin != self._announced:
            self._announced = latitude, longitude, height = solution.origin
            header = messages.header(now_ns(self._node), self._config.frames.map)
            fix = NavSatFix(header=header, latitude=latitude, longitude=longitude, altitude=height)
            fix.status.status = 0  # later releases default to "unknown"
            self._origin.publish(fix)
            self._node.get_logger().info(f"The map's origin is at {latitude:.8f}, {longitude:.8f}, {height:.3f} m.")

    def diagnosis(self) -> DiagnosticStatus:
        solution, level, text = self.process.solution, DiagnosticStatus.OK, "correcting the map"
        if self.process.failure:
            level, text = DiagnosticStatus.ERROR, self.process.failure
        elif self._config.gnss.enabled and not (solution and solution.fixes):
            level, text = DiagnosticStatus.WARN, f"waiting for GNSS: {self._trouble}"
        elif solution is None or solution.T_map_odom is None:
            wanted = "a pose in the map" if self._config.map.path else "enough travel to tell north"
            level, text = DiagnosticStatus.WARN, f"waiting for {wanted if solution and solution.submaps else 'scans'}"
        values = {name: str(getattr(solution, name, 0)) for name in ("submaps", "loops", "fixes")}
        return messages.status(self._node.get_fully_qualified_name(), "back end", level, text, values)

    def _subscribe(self) -> None:
        """As with the other sensors, a node keeps to its own namespace if that has a receiver."""
        node, wanted = self._node, self._config.gnss.topic
        types = {name: FIX_TYPE for name, kinds in node.get_topic_names_and_types() if FIX_TYPE in kinds}
        types = {name: kind for name, kind in types.items() if not name.endswith("/origin")}  # ours, or another node's
        at_home = {
            name: kind for name, kind in types.items() if name.startswith(node.get_namespace().rstrip("/") + "/")
        }
        try:
            topic = wanted or fix_topic(at_home or types, self._config.gnss)
        except DlioError as error:
            self._trouble = str(error) if types else "there is no NavSatFix topic"
            return

        def receive(message: NavSatFix) -> None:
            self._received.append((message, now_ns(self._node)))
            self._trouble = f"{topic} has given no fix from the time of the scans"

        self._topic, self._trouble = topic, f"nothing has come on {topic}"
        subscribe(node, NavSatFix, topic, receive, 100, reliable=False)

    def _publish_path(self) -> Iterator[None]:
        if (solution := self._unsent.pop("path", None)) is not None:
            poses = [(max(stamp_ns - self._setback_ns, 0), cdr.pose_of(pose)) for stamp_ns, pose in solution.path]
            yield
            self._path.publish(cdr.path(self._config.frames.map, poses))

    def _publish_map(self) -> Iterator[None]:
        solution, step = self._unsent.pop("map", None), self._tracker.step
        if solution is not None and solution.view is not None and step is not None:
            cloud = messages.cloud(messages.header(step.estimate.stamp_ns, self._config.frames.map), solution.view)
            yield
            self._map.publish(cloud)
