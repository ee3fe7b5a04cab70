"""What the back end gives: ~/corrected_path, ~/corrected_map, ~/origin and a status."""

from __future__ import annotations

import time
from collections.abc import Iterator

from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, PointCloud2

from dlio_py.backend.live import GraphSolution
from dlio_py.config.schema import Config
from dlio_py.mapping.tiled_map import Origin
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import cdr, messages
from dlio_py.ros.endpoints import advertise, now_ns
from dlio_py.ros.inputs.fixes import FixInput
from dlio_py.ros.tracker import LiveTracker
from dlio_py.ros.worker import DeferredPublisher, Worker

_PERIOD = 0.5  # s, at least, between two paths or maps
_GNSS_SILENCE = 5.0  # s without a message: the slowest receivers send once a second


class BackendOutputs:
    """`poll` and `diagnosis` run on the executor's thread."""

    def __init__(self, node: Node, config: Config, tracker: LiveTracker, worker: Worker, fixes: FixInput) -> None:
        self._node, self._config, self._tracker, self._site, self._fixes = node, config, tracker, tracker.site, fixes
        self._path = advertise(node, Path, "~/corrected_path", latched=True)
        self._map = advertise(node, PointCloud2, "~/corrected_map", latched=True)
        self._origin = advertise(node, NavSatFix, "~/origin", latched=True)
        self._announced: Origin | None = None
        self._seen: GraphSolution | None = None
        self._unsent: dict[str, GraphSolution] = {}
        worker.deferred += [
            DeferredPublisher([self._path], _PERIOD, self._publish_path, lambda: "path" in self._unsent),
            DeferredPublisher([self._map], _PERIOD, self._publish_map, lambda: "map" in self._unsent),
        ]

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        """The site has told the back end."""

    def on_restart(self, time_jumped: bool) -> None:
        self._unsent.clear()

    def poll(self) -> None:
        if (process := self._site.backend) is None or not self._site.can_map:
            return
        process.wants_path, process.wants_view = (bool(p.get_subscription_count()) for p in (self._path, self._map))
        if (solution := process.solution) is None or solution is self._seen:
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

    def diagnosis(self, silence: str) -> DiagnosticStatus | None:
        process, fixes, uses_gnss = self._site.backend, self._fixes, self._config.gnss.enabled
        if process is None or not self._site.can_map:
            return None
        solution, level = process.solution, DiagnosticStatus.OK
        text = "correcting the map" if self._site.is_mapping else "mapping is paused"
        if process.failure:
            fix = "`map.autosave` would restart it; ~/save_map now writes the uncorrected map."
            level, text = DiagnosticStatus.ERROR, process.failure + f" {fix}" * (not self._config.map.autosave)
        elif uses_gnss and not (solution and solution.fixes):
            level, text = DiagnosticStatus.WARN, f"waiting for GNSS: {fixes.trouble}"
        elif uses_gnss and (seconds := time.monotonic() - fixes.heard) > _GNSS_SILENCE:
            level, text = DiagnosticStatus.WARN, f"nothing has come on {fixes.topic} for {seconds:.0f} s"
        elif self._site.is_mapping and (solution is None or solution.T_map_odom is None):
            wanted = "a pose in the map" if self._site.localizer else "enough travel to tell north"
            level, text = DiagnosticStatus.WARN, f"waiting for {wanted if solution and solution.submaps else 'scans'}"
        values = {name: str(getattr(solution, name, 0)) for name in ("submaps", "loops", "fixes")}
        values |= {"gnss_time_offset_s": f"{solution.gnss_offset:.3f}"} if uses_gnss and solution else {}
        return messages.status(self._node.get_fully_qualified_name(), "back end", level, text, values)

    def _publish_path(self) -> Iterator[None]:
        if (solution := self._unsent.pop("path", None)) is not None:
            poses = [(max(stamp_ns - self._site.setback_ns, 0), cdr.pose_of(pose)) for stamp_ns, pose in solution.path]
            yield
            self._path.publish(cdr.path(self._config.frames.map, poses))

    def _publish_map(self) -> Iterator[None]:
        solution, step = self._unsent.pop("map", None), self._tracker.step
        if solution is not None and solution.view is not None and step is not None:
            cloud = messages.cloud(messages.header(step.estimate.stamp_ns, self._config.frames.map), solution.view)
            yield
            self._map.publish(cloud)
