"""/diagnostics, and the log lines that tell why no odometry comes or why scans are lost."""

from __future__ import annotations

import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from statistics import median

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.odometry.estimate import Health, Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import messages
from dlio_py.ros.endpoints import advertise
from dlio_py.ros.inputs.message_queue import MessageQueue
from dlio_py.ros.inputs.subscriptions import Delivery, Inputs, Kind
from dlio_py.ros.tracker import LiveTracker
from dlio_py.sensors.discovery import choose_topics, wants_imu
from dlio_py.sensors.headers import frame_of, stamp_of

_LONGEST_LOSS = 20  # messages in a row; a longer gap is the sensor's own, or a jump of its clock
_LOSSY_GAPS, _LOSSY_SHARE = 5, 0.02  # of the scans: less than either is a hiccup, and needs no remedy
_LATEST = 0.65  # of a period, by which a stamp that jitters may be late
_WINDOW = 50  # scans over which the period and the timings are taken
_REMINDER_PERIOD = 4.5  # s: every fifth report
_EXTRINSIC_PERIOD = 0.5  # s between two looks at the refined extrinsics, which change slowly
_SILENCE = 1.5  # s without a message: longer than the slowest LiDAR's period
_STARTING = 10.0  # s within which drivers that are launched with the node have begun
_AXES = ("x", "y", "z", "roll", "pitch", "yaw")
_LOSS_REMEDY = (
    "DDS drops large best-effort clouds: make the driver publish reliably, or start it and this node with the Fast DDS "
    "profile in share/dlio_py/config/fastdds.xml."
)
_LEVELS = {
    Health.TRACKING: DiagnosticStatus.OK,
    Health.WEAK: DiagnosticStatus.WARN,
    Health.LOST: DiagnosticStatus.ERROR,
}


class Losses:
    """Counts the scans of one topic that never arrived, from the gaps in its stamps."""

    def __init__(self) -> None:
        self.received = self.missed = self.gaps = 0
        self._last_ns: dict[str, int] = {}  # by frame id, as several LiDARs may share a topic
        self._steps: deque[int] = deque(maxlen=_WINDOW)

    def add(self, stamp_ns: int, frame: str) -> None:
        self.received += 1
        frame = frame if frame in self._last_ns or len(self._last_ns) < _WINDOW else ""
        step_ns, self._last_ns[frame] = stamp_ns - self._last_ns.get(frame, stamp_ns), stamp_ns
        if step_ns <= 0:
            return
        self._steps.append(step_ns)
        period_ns = sorted(self._steps)[len(self._steps) // 4]  # not the median: most may be lost
        if 0 < (missed := int(step_ns / period_ns - _LATEST)) <= _LONGEST_LOSS:
            self.missed += missed
            self.gaps += 1

    @property
    def is_lossy(self) -> bool:
        return self.gaps >= _LOSSY_GAPS and self.missed > _LOSSY_SHARE * self.received


class Diagnostics:
    """Counts and reports. `on_step` and `on_restart` run on the worker's thread, the rest on the executor's."""

    def __init__(
        self, node: Node, config: Config, log: LogOnce, tracker: LiveTracker, inputs: Inputs, queue: MessageQueue
    ) -> None:
        self._node, self._config, self._log = node, config, log
        self._tracker, self._inputs, self._queue = tracker, inputs, queue
        self._publisher = advertise(node, DiagnosticArray, "/diagnostics", 10)
        self.others: list[Callable[[str], DiagnosticStatus | None]] = []  # each is told why no scans come, if so
        self.complaints: list[Callable[[], str]] = []  # of other parts, which the odometry's status passes on
        self._heard: dict[str, float] = {}  # when, by topic
        self._losses: defaultdict[str, Losses] = defaultdict(Losses)
        self._received: Counter[str] = Counter()  # by topic, since the last report
        self._timings: deque[tuple[float, float]] = deque(maxlen=_WINDOW)  # latency and compute time, s
        self._reported = self._last_pose = time.monotonic()
        self._ready_since: float | None = None
        self._reminded, self._described = -_REMINDER_PERIOD, -_EXTRINSIC_PERIOD
        self._extrinsics: dict[str, str] = {}
        self._poses = self._poses_reported = self._dropped_reported = self._lost_poses = 0

    def on_delivery(self, delivery: Delivery) -> None:
        self._received[delivery.topic] += 1
        self._heard[delivery.topic] = delivery.received
        if delivery.kind is Kind.CLOUD:
            self._losses[delivery.topic].add(stamp_of(delivery.message), frame_of(delivery.message))

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        self._last_pose = time.monotonic()
        self._timings.append((self._last_pose - self._tracker.cloud_received, step.compute_seconds))
        self._poses += 1
        self._lost_poses += step.estimate.health is Health.LOST
        if self._last_pose - self._described > _EXTRINSIC_PERIOD:
            self._described, self._extrinsics = self._last_pose, _extrinsics(pipeline)

    def on_restart(self, time_jumped: bool) -> None:
        self._timings.clear()
        self._described, self._extrinsics = -_EXTRINSIC_PERIOD, {}

    def report(self, idleness: str) -> None:
        """`idleness` is why the node does not work yet, if so."""
        now, step, poses = time.monotonic(), self._tracker.step, self._poses
        dropped = self._queue.dropped[Kind.CLOUD]
        self._ready_since = None if idleness else self._ready_since or now
        if not idleness:
            self._explain_waiting(now)
            self._explain_losses()
        if self._publisher.get_subscription_count():
            silence = idleness or self._silence(now)
            level, summary = (DiagnosticStatus.WARN, idleness) if idleness else self._state(now, step, silence)
            values = self._rates(now - self._reported, poses - self._poses_reported) | self._quality(step)
            values |= self._extrinsics
            status = messages.status(self._node.get_fully_qualified_name(), "odometry", level, summary, values)
            status.hardware_id = ", ".join(self._lidars())
            stamp_ns = self._node.get_clock().now().nanoseconds if step is None else step.estimate.stamp_ns
            statuses = [status, *filter(None, (other(silence) for other in self.others))]
            self._publisher.publish(DiagnosticArray(header=messages.header(stamp_ns, ""), status=statuses))
        self._reported, self._poses_reported, self._dropped_reported = now, poses, dropped
        self._received.clear()

    def totals(self) -> str:
        received = sum(self._losses[topic].received for topic in self._lidars())
        return f"{received} scans came, and {self._poses} poses were published"

    def _lidars(self) -> list[str]:
        selection = self._tracker.selector.selection
        return [] if selection is None else list(selection.lidars.values())

    def _missing_extrinsic(self) -> str | None:
        pipeline = self._tracker.pipeline
        return None if pipeline is None else pipeline.frontend.missing

    def _state(self, now: float, step: Step | None, silence: str) -> tuple[bytes, str]:
        if missing := self._missing_extrinsic():
            return DiagnosticStatus.ERROR, missing
        if (pipeline := self._tracker.pipeline) is not None and (refusal := pipeline.frontend.refusal):
            return DiagnosticStatus.ERROR, refusal
        if dead := silence or self._silent(now, self._lidars()):
            return DiagnosticStatus.ERROR, dead
        if step is None:
            return DiagnosticStatus.WARN, self._tracker.selector.problem or "waiting for sensors"
        health = step.estimate.health
        if health is not Health.LOST and (trouble := self._trouble(now, step)):
            return DiagnosticStatus.WARN, f"{health.value}, but {trouble}"
        if health is Health.TRACKING and self._queue.dropped[Kind.CLOUD] > self._dropped_reported:
            return DiagnosticStatus.WARN, "tracking, but overloaded: dropping scans"
        return _LEVELS[health], health.value

    def _silence(self, now: float) -> str:
        """Why no poses come, once that is more than a slow start."""
        since = self._ready_since or now
        if self._tracker.step is not None:
            seconds = now - max(self._last_pose, since)
            return f"no scans for {seconds:.0f} s" * (seconds > _SILENCE)
        seconds = now - max([since, *(self._heard.get(topic, since) for topic in self._losses)])
        if problem := self._tracker.selector.problem:
            return problem * (now - since > _STARTING)
        return f"no scans for {seconds:.0f} s" * (seconds > _STARTING)

    def _silent(self, now: float, topics: list[str]) -> str:
        """Names those of the topics that have stopped, or have never begun."""
        since = self._ready_since or now
        waits = {t: now - max(self._heard[t], since) for t in topics if t in self._heard}
        dead = {t: seconds for t, seconds in waits.items() if seconds > _SILENCE}
        dead |= {t: now - since for t in topics if t not in waits and now - since > _STARTING}
        return "; ".join(f"nothing has come on {topic} for {seconds:.0f} s" for topic, seconds in dead.items())

    def _trouble(self, now: float, step: Step) -> str:
        selection = self._tracker.selector.selection
        imu = selection and selection.imu
        if dead := self._silent(now, [topic for topic in (imu, self._config.wheels.topic) if topic]):
            return dead
        if wants_imu(self._config) and not step.inertial.uses_imu:
            return f"the IMU on {imu} is not used" if imu else "there is no IMU, and `imu.topic` is not none"
        return " ".join(filter(None, (complaint() for complaint in self.complaints)))

    def _rates(self, seconds: float, poses: int) -> dict[str, str]:
        selection = self._tracker.selector.selection
        counts = {
            "lidar_rate_hz": sum(self._received[topic] for topic in self._lidars()),
            "imu_rate_hz": self._received[selection.imu] if selection and selection.imu else 0,
            "odometry_rate_hz": poses,
        }
        return {key: f"{count / seconds:.1f}" for key, count in counts.items()}

    def _quality(self, step: Step | None) -> dict[str, str]:
        latencies, computing = zip(*self._timings.copy() or [(0.0, 0.0)], strict=True)
        missed = sum(self._losses[topic].missed for topic in self._lidars())
        weak = [] if step is None else np.abs(step.estimate.weak_directions).argmax(axis=1).tolist()
        return {
            "health": "waiting" if step is None else step.estimate.health.value,
            "weak_directions": " ".join(_AXES[axis] for axis in weak),
            "uses_imu": str(step is not None and step.inertial.uses_imu).lower(),
            "latency_ms": f"{median(latencies) * 1e3:.1f}",
            "latency_max_ms": f"{max(latencies) * 1e3:.1f}",
            "compute_ms": f"{median(computing) * 1e3:.1f}",
            "poses": str(self._poses),
            "poses_without_registration": str(self._lost_poses),
            "scans_lost_in_transport": str(missed),
            "scans_dropped_by_overload": str(self._queue.dropped[Kind.CLOUD]),
        }

    def _explain_waiting(self, now: float) -> None:
        if missing := self._missing_extrinsic():
            if now - self._reminded > _REMINDER_PERIOD:
                self._reminded = now
                self._node.get_logger().warning(f"Waiting for an extrinsic. {missing}")
        elif not self._lidars() and now - (self._ready_since or now) > _REMINDER_PERIOD:
            problem = self._tracker.selector.problem or self._graph_problem()
            if problem:
                self._log.warn(f"waiting:{problem.partition('. ')[0]}", f"Still waiting. {problem}")

    def _graph_problem(self) -> str | None:
        if problem := self._inputs.passed_over():
            return problem
        try:
            lidars = choose_topics(self._inputs.graph, self._config, LogOnce.unheard()).lidars.values()
        except DlioError as error:
            return str(error)
        if self._losses:
            return None
        return f"No cloud has come on {', '.join(lidars)}. If the driver is running, they may be lost. {_LOSS_REMEDY}"

    def _explain_losses(self) -> None:
        if self._queue.dropped[Kind.CLOUD]:
            self._log.warn(
                "overload",
                "Scans come faster than this computer can process them, so the oldest are dropped; /diagnostics counts "
                "them. Lower `registration.points`, or play a bag with `bag:=`, which waits for the node.",
            )
        for topic in self._lidars():
            if self._losses[topic].is_lossy:
                self._log.warn(f"lossy:{topic}", f"Scans on {topic} are lost before they arrive. {_LOSS_REMEDY}")


def _extrinsics(pipeline: Pipeline) -> dict[str, str]:
    """Each LiDAR's refined extrinsic, as lines to paste below a comment that says how far it has moved."""
    values = {}
    for name, lidar in pipeline.describe()["lidars"].items():
        if refined := lidar["refined_extrinsic"]:
            change = f"# {refined['change_m']:.3f} m and {refined['change_deg']:.2f} deg from the given one"
            verdict = ", which is clearly off" * refined["is_clearly_wrong"]
            values[f"extrinsic.{name}"] = "\n".join([change + verdict, *refined["config"]])
    return values
