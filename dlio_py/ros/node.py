"""The `dlio` node. It only wires the parts together.

The executor's thread receives messages, predicts the pose at IMU rate and reports. The worker's thread does all
that touches the pipeline. The queue lies between them.
"""

from __future__ import annotations

import logging
import time
from functools import partial

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from dlio_py.backend import is_wanted
from dlio_py.common.extras import is_installed
from dlio_py.common.log_once import LogOnce
from dlio_py.ros.endpoints import guarded
from dlio_py.ros.executor import Executor
from dlio_py.ros.inputs.message_queue import MessageQueue
from dlio_py.ros.inputs.replay import Replay
from dlio_py.ros.inputs.subscriptions import Delivery, Inputs, Kind, resolve_topics
from dlio_py.ros.outputs.backend import BackendOutputs
from dlio_py.ros.outputs.broadcaster import Broadcaster
from dlio_py.ros.outputs.diagnostics import Diagnostics
from dlio_py.ros.outputs.localization import LocalizationOutputs, SavedMap
from dlio_py.ros.outputs.maps import MapOutputs
from dlio_py.ros.outputs.mesh import MeshOutput
from dlio_py.ros.outputs.path import PathOutput
from dlio_py.ros.outputs.poses import PoseOutputs
from dlio_py.ros.outputs.view import RobotView
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.services.saving import MapSaving
from dlio_py.ros.tracker import Tracker
from dlio_py.ros.worker import Worker
from dlio_py.sensors.lidar import withhold_gaps
from dlio_py.warmup import compile_kernels

_POLL_PERIOD, _REPORT_PERIOD = 0.1, 1.0  # s between polls, and between diagnostics
_GRAPH_PERIOD = 0.45  # s between looks at the ROS graph while tracking: each costs as much as a small scan
READY = "Ready: waiting for a LiDAR and an IMU."


class DlioNode(Node):
    """Owns the parts, and the timers that drive them."""

    def __init__(self) -> None:
        super().__init__("dlio")
        self._log = log = LogOnce(self._write_log)
        parameters = Parameters(self)
        config = resolve_topics(self, parameters.config)

        self._tracker = tracker = Tracker(config, log)
        queue = MessageQueue()
        prepare = partial(compile_kernels, config, log, mesher=is_installed("skimage"))
        self.worker = worker = Worker(queue, log, prepare, self._feed, lambda: parameters.config)
        self.callbacks = Executor(self)
        self._inputs = Inputs(self, self.callbacks, config, log, self._on_delivery)

        self._broadcaster = Broadcaster(self, log) if config.node.publish_tf else None
        self._poses = PoseOutputs(self, config, tracker.tree, log, self._broadcaster)
        self._diagnostics = Diagnostics(self, config, log, tracker, self._inputs, self.worker.queue)
        self._maps = MapOutputs(self, parameters, tracker, worker)
        mesh = MeshOutput(self, config, log, worker)
        path = PathOutput(self, config.frames.odom, worker)
        view = RobotView(self, config.frames, self._broadcaster)
        tracker.listeners += [mesh, self._poses, self._diagnostics, view, path, worker]
        self._polls = [self._follow_graph]
        self._graph_due = 0.0
        if tracker.localizer is not None:
            localization = LocalizationOutputs(self, config.frames, tracker.localizer, self._broadcaster)
            tracker.listeners.insert(1, localization)
            self._diagnostics.others.append(localization.diagnosis)
            self._polls.append(SavedMap(self, parameters, tracker.localizer, view, log).poll)
        self._backend = None
        if is_wanted(config):
            backend = BackendOutputs(self, config, log, tracker, worker, self._broadcaster)
            tracker.listeners.append(backend)
            self._diagnostics.others.append(backend.diagnosis)
            self._polls.append(backend.poll)
            self._backend = backend.process
        if config.node.player:
            self._polls.append(Replay(self, config.node.player, queue, self._subscribe, self._on_bag_end).poll)
        worker.offer_trigger(self, "~/reset", self._reset)
        self._saving = MapSaving(self, parameters, tracker, self.worker, self._backend)
        tracker.listeners.append(self._saving)

        steady = Clock(clock_type=ClockType.STEADY_TIME)  # simulated time may stand still
        self.create_timer(_POLL_PERIOD, self._poll, clock=steady)
        self.create_timer(_REPORT_PERIOD, self._report, clock=steady)
        self.callbacks.try_direct_access()
        self.worker.start()

    def close(self) -> bool:
        """Whether the worker has ended, after which the pipeline belongs to the caller's thread."""
        has_ended = self.worker.stop()
        if has_ended:
            self._saving.close()
        if self._backend is not None:
            self._backend.close()
        return has_ended

    def _poll(self) -> None:
        if self.worker.is_ready:
            for poll in self._polls:
                poll()
            self._log.info("ready", READY)

    def _follow_graph(self) -> None:
        if self._tracker.step is None or time.monotonic() >= self._graph_due:
            self._graph_due = time.monotonic() + _GRAPH_PERIOD
            self._subscribe()
            if self._broadcaster is not None:
                self._broadcaster.poll()

    def _subscribe(self) -> None:
        self._inputs.poll(self._tracker.selector.unwanted)
        self._inputs.poll_aids(self._tracker.wants_tf)

    def _report(self) -> None:
        with guarded(self._log, "/diagnostics"):
            self._diagnostics.report(self.worker.is_ready)

    def _on_bag_end(self) -> None:
        def finish() -> None:
            self._tracker.finish()
            self.get_logger().info(f"The bag has ended: {self._diagnostics.totals()}. The node runs on until Ctrl-C.")

        self._inputs.drain()
        self.worker.queue.request_when_empty(finish)

    def _on_delivery(self, delivery: Delivery) -> None:
        self.worker.queue.put(delivery)
        self._diagnostics.on_delivery(delivery)
        selection = self._tracker.selector.selection
        if delivery.kind is Kind.IMU and selection is not None and delivery.topic == selection.imu:
            self._poses.on_imu(delivery.message, delivery.is_fresh)

    def _feed(self, delivery: Delivery) -> None:
        if delivery.kind is Kind.CLOUD and self.worker.queue.dropped[Kind.CLOUD]:
            withhold_gaps(delivery.topic, self._log)
        is_starting = self._tracker.step is None
        self._tracker.feed(delivery, self._inputs.topics)
        if is_starting:
            self.worker.queue.excused_until = time.monotonic()

    def _reset(self) -> str:
        self._tracker.reset()
        self.get_logger().info("Reset.")
        return "The map is cleared, and odometry starts anew from the next scans."

    def _write_log(self, level: int, text: str) -> None:
        if level >= logging.WARNING:  # rclpy allows one severity per line of source
            self.get_logger().warning(text)
        else:
            self.get_logger().info(text)
