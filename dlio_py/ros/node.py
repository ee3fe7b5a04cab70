"""The `dlio` node. It only wires the parts together.

The executor's thread receives messages, predicts the pose at IMU rate and reports. The worker's thread does all
that touches the pipeline. The queue lies between them.
"""

from __future__ import annotations

import logging
import time
from functools import partial

from rclpy.clock import Clock, ClockType
from std_srvs.srv import Trigger

from dlio_py.common.extras import is_installed
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.ros.endpoints import guarded
from dlio_py.ros.executor import Executor
from dlio_py.ros.inputs.fixes import FixInput
from dlio_py.ros.inputs.message_queue import MessageQueue
from dlio_py.ros.inputs.replay import ReplayPacer
from dlio_py.ros.inputs.subscriptions import Delivery, Inputs, Kind, resolve_topics
from dlio_py.ros.outputs.backend import BackendOutputs
from dlio_py.ros.outputs.broadcaster import Broadcaster
from dlio_py.ros.outputs.diagnostics import Diagnostics
from dlio_py.ros.outputs.laser_scan import LaserScanOutput
from dlio_py.ros.outputs.localization import LocalizationOutputs, SavedMap
from dlio_py.ros.outputs.map_frame import MapFrame
from dlio_py.ros.outputs.maps import MapOutputs
from dlio_py.ros.outputs.mesh import MeshOutput
from dlio_py.ros.outputs.path import PathOutput
from dlio_py.ros.outputs.poses import PoseOutputs
from dlio_py.ros.outputs.site_grid import SiteGrid
from dlio_py.ros.outputs.view import RobotView
from dlio_py.ros.parameters import Parameters
from dlio_py.ros.services.autosave import Autosave
from dlio_py.ros.services.calls import Calls
from dlio_py.ros.services.lifecycle import ManagedNode
from dlio_py.ros.services.saving import MapSaving, check_saving
from dlio_py.ros.services.switching import MapSwitching
from dlio_py.ros.tracker import LiveTracker
from dlio_py.ros.worker import Worker
from dlio_py.sensors.lidar import withhold_gaps
from dlio_py.warmup import compile_kernels

_POLL_PERIOD, _REPORT_PERIOD = 0.1, 1.0  # s between polls, and between diagnostics
_GRAPH_PERIOD = 0.45  # s between looks at the ROS graph while tracking: each costs as much as a small scan
READY = "Ready: waiting for a LiDAR and an IMU."


class DlioNode(ManagedNode):
    """The parts, and the timers that drive them."""

    def __init__(self) -> None:
        super().__init__("dlio")
        self._log = log = LogOnce(self._write_log)
        self._settings = parameters = Parameters(self, check_saving)
        config = resolve_topics(self, parameters.config)

        self._tracker = tracker = LiveTracker(config, log)
        prepare = partial(compile_kernels, config, log, mesher=is_installed("skimage"), stages=self._log_progress)
        self.worker = worker = Worker(MessageQueue(), log, prepare, self._feed, lambda: parameters.config)
        self._autosave = Autosave(config, tracker.site, worker, log) if config.map.autosave else None
        (self._autosave.restore if self._autosave else tracker.site.begin)()
        self.callbacks = Executor(self)
        self._inputs = Inputs(self, self.callbacks, config, log, self._on_delivery)
        self._polls, self._graph_due = [self._follow_graph], 0.0
        self._add_outputs(config)
        self._plays_bag = bool(config.node.player)
        if self._plays_bag:
            self._polls.append(
                ReplayPacer(self, config.node.player, worker.queue, self._subscribe, self._on_bag_end).poll
            )

        self._calls = calls = Calls(self, worker)
        calls.offer(Trigger, "~/reset", lambda _: calls.on_worker(self._reset))
        self._saving = MapSaving(self, parameters, tracker.site, calls, log)
        MapSwitching(self, parameters, tracker, calls, self._saving)
        tracker.listeners += filter(None, [self._saving, self._autosave])

        steady = Clock(clock_type=ClockType.STEADY_TIME)  # simulated time may stand still
        self.create_timer(_POLL_PERIOD, self._poll, clock=steady)
        self.create_timer(_REPORT_PERIOD, self._report, clock=steady)
        self.callbacks.try_direct_access()
        if config.node.autostart:
            self.trigger_configure()
            self.trigger_activate()
        worker.start()
        if self._autosave is not None:
            self._autosave.start()

    def _add_outputs(self, config: Config) -> None:
        log, tracker, site, worker, parameters = (
            self._log,
            self._tracker,
            self._tracker.site,
            self.worker,
            self._settings,
        )
        self._broadcaster = tf = Broadcaster(self, config.frames, tracker.tree, log) if config.node.publish_tf else None
        self._poses = PoseOutputs(self, config, tracker.tree, log, tf if config.node.publish_odom_tf else None)
        self._diagnostics = diagnostics = Diagnostics(self, config, log, tracker, self._inputs, worker.queue)
        MapOutputs(self, parameters, tracker, worker)
        grid, view = SiteGrid(self, parameters, tracker, worker, log), RobotView(self, config.frames, tf)
        map_frame = MapFrame(self, config, log, site, tf, grid.is_heard)
        localization = LocalizationOutputs(self, config.frames, site, map_frame)
        fixes = FixInput(self, config.gnss, log, tracker)
        backend = BackendOutputs(self, config, tracker, worker, fixes)
        tracker.listeners += [MeshOutput(self, config, log, worker), map_frame, localization, self._poses]
        tracker.listeners += [LaserScanOutput(self, parameters, worker, log), diagnostics, view]
        tracker.listeners += [PathOutput(self, config.frames.odom, worker), worker, fixes, backend]
        self._polls += [grid.poll, SavedMap(self, parameters, site, view, log).poll, backend.poll, fixes.poll]
        diagnostics.others += [localization.diagnosis, backend.diagnosis]
        diagnostics.complaints.append(lambda: map_frame.trouble)
        if (autosave := self._autosave) is not None:
            diagnostics.complaints.append(lambda: " ".join(autosave.failures.copy().values()))

    def start_working(self) -> None:
        self.worker.is_muted = False

    def stop_working(self) -> None:
        self.worker.is_muted = True
        self._inputs.disconnect()

    def forget(self) -> bool:
        """Saves as on exit, and is then as after a start."""

        def start_again() -> bool:
            if is_saved := self._save_all():
                self._reset()
                if self._autosave is not None:
                    self._autosave.restore()
            return is_saved

        return not self.worker.is_ready or self.worker.ask(start_again)

    def close(self) -> bool:
        """Once the worker has ended. Whether all that was to be saved is."""
        self._calls.finish()
        if self._autosave is not None:
            self._autosave.stop()
        return self._save_all()

    def _save_all(self) -> bool:
        if self._tracker.pipeline is not None:
            self._tracker.pipeline.flush()
        if self._autosave is not None:
            self._autosave.write_now()
        return self._saving.save_last()

    def end_backend(self) -> None:
        self._tracker.site.close()

    def _poll(self) -> None:
        if not self.worker.is_ready and self._autosave is not None and self.is_active and not self._plays_bag:
            self._follow_graph()  # the first second of scans gathers while the kernels load
        if self.worker.is_ready:
            for poll in self._polls if self.is_active else ():
                poll()
            self._log.info("ready", READY if self.is_active else "Ready: waiting to be configured and activated.")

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
            idleness = "compiling kernels" if not self.worker.is_ready else "" if self.is_active else "not active"
            self._diagnostics.report(idleness)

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
        if not self.is_active and delivery.kind is not Kind.STATIC_TF:
            return
        if delivery.kind is Kind.CLOUD and self.worker.queue.dropped[Kind.CLOUD]:
            withhold_gaps(delivery.topic, self._log)
        is_starting = self._tracker.step is None
        self._tracker.set_limits(self._settings.config.scan)
        self._tracker.feed(delivery, self._inputs.topics)
        if is_starting:
            self.worker.queue.excused_until = time.monotonic()

    def _reset(self) -> str:
        self._tracker.reset()
        self.get_logger().info("Reset.")
        return "The map is cleared, and odometry starts anew from the next scans."

    def _log_progress(self, unit: str, done: int, total: int) -> None:
        if quarters := 4 * done // total:
            self._log.info(f"compile.{quarters}", f"Compiled {done} of {total} {unit}.")

    def _write_log(self, level: int, text: str) -> None:
        if level >= logging.WARNING:  # rclpy allows one severity per line of source
            self.get_logger().warning(text)
        else:
            self.get_logger().info(text)
