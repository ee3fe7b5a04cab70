"""The GNSS receiver's topic."""

from __future__ import annotations

import time
from collections import deque

from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from dlio_py.backend.fixes import FIX_TYPE, HISTORY, FixReader, fix_topic
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import GnssConfig
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros.endpoints import now_ns, subscribe
from dlio_py.ros.inputs.namespaces import is_own, may_take
from dlio_py.ros.tracker import LiveTracker


class FixInput:
    """`poll` subscribes, on the executor's thread. The worker passes the fixes on with each step."""

    def __init__(self, node: Node, config: GnssConfig, log: LogOnce, tracker: LiveTracker) -> None:
        self._node, self._config, self._tracker = node, config, tracker
        self._reader = FixReader(config, tracker.tree, log)
        self._received: deque[tuple[NavSatFix, int]] = deque(maxlen=HISTORY)
        self.topic = ""  # once subscribed to
        self.trouble = "no fix has come yet"
        self.heard = time.monotonic()

    def poll(self) -> None:
        """As with the other sensors, a node keeps to its own namespace if that has a receiver."""
        if self.topic or not self._config.enabled:
            return
        graph, namespace = dict(self._node.get_topic_names_and_types()), self._node.get_namespace()
        others = [name for name in graph if not is_own(name, self._node.get_fully_qualified_name())]
        found = [name for name in others if FIX_TYPE in graph[name] and not name.endswith("/origin")]
        near = [name for name in found if is_own(name, namespace)] or [
            n for n in found if may_take(n, namespace, others)
        ]
        try:
            self.topic = self._config.topic or fix_topic(dict.fromkeys(near, FIX_TYPE), self._config)
        except DlioError as error:
            self.trouble = str(error) if near else f"there is no NavSatFix topic in {namespace}"
            return
        self.trouble = f"nothing has come on {self.topic}"
        subscribe(self._node, NavSatFix, self.topic, self._receive, 100, reliable=False)

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        while self._received:
            self._reader.add(*self._received.popleft())
        if self.topic and (rig := pipeline.frontend.rig) is not None:
            waited_ns = round((time.monotonic() - self._tracker.cloud_received) * 1e9)
            for fix in self._reader.take(step.estimate.stamp_ns, now_ns(self._node) - waited_ns, rig.base_frame):
                self._tracker.site.add_fix(fix)

    def on_restart(self, time_jumped: bool) -> None:
        """The back end has begun anew."""

    def _receive(self, message: NavSatFix) -> None:
        self._received.append((message, now_ns(self._node)))
        self.trouble, self.heard = f"{self.topic} has given no fix from the time of the scans", time.monotonic()
