"""From driver messages to events: clean, in SI units, on one clock and in order. Offline and live alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.sensors.cleaning import Cleaner, CleanSamples, CleanScans
from dlio_py.sensors.clocks import Aligner, Clock, Timeline, check_against_host
from dlio_py.sensors.discovery import Selection, wants_imu
from dlio_py.sensors.drift import FASTEST_SLEW, Drift
from dlio_py.sensors.facts import count_messages, describe_lidar, describe_stream
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.headers import stamp_of
from dlio_py.sensors.lidar import LidarStream
from dlio_py.sensors.measurements import Event, ImuSample, Restart, Scan, Timing, WheelSample
from dlio_py.sensors.rig import Placement, Rig
from dlio_py.sensors.stamps import Stamped
from dlio_py.sensors.start import FIRST_IMU_WAIT_NS, RigStarter, sensor_of
from dlio_py.sensors.synchronizer import Synchronizer
from dlio_py.sensors.wheels import WheelStream
from dlio_py.sensors.world_frame import WorldFrameCheck

_UNPLACED = np.eye(4)  # poses are filled in on release, as an IMU that joins moves them
_sample: Callable[[tuple], ImuSample] = partial(tuple.__new__, ImuSample)  # twice as fast as its constructor


class Frontend:
    """Decodes, aligns and places the sensors' messages. Each call returns the events that have become ready."""

    def __init__(self, config: Config, selection: Selection, tree: StaticTree, log: LogOnce) -> None:
        self.imu_lead_ns = 0  # how far past a sweep's end the IMU must have come before the sweep is released
        self.timeline = Timeline()  # events are stamped on it
        self.refusal: str | None = None  # why the clouds can give no odometry
        self._config, self._selection, self._tree, self._log = config, selection, tree, log
        self._placement = Placement(config, tree, log)
        self._sync = Synchronizer(list(selection.lidars), log)
        self.cleaner = Cleaner(config, selection, tree, log)
        self._imu = CleanSamples([], None, False)  # the latest, for what it tells of the IMU
        self._imu_clock = Clock(self.cleaner.imu_label, self._queue_sample, is_fast=True)
        self._drift = self._imu_clock.drift = Drift(log)
        self._wheels = WheelStream(f"Wheel odometry {config.wheels.topic}", log)
        self._wheel_clock = Clock(f"Wheel odometry {config.wheels.topic}", self._queue_wheels, is_fast=True)
        self._world_check = WorldFrameCheck()
        self._lidars: dict[str, CleanScans] = {}  # likewise, without their items
        self._clocks: dict[str, Clock] = {}
        for name in selection.lidars:
            self._open_lidar(self.cleaner.state_of(name))
        self._aligner = Aligner(list(self._clocks.values()), [self._imu_clock, self._wheel_clock], self._step_back, log)
        self._starter = RigStarter(config, selection.imu, self._placement, self._sync, log)
        self._events: list[Event] = []
        self._sweeps = self._samples = self._restarts = self._unplaced = self._wheel_samples = 0

    @property
    def rig(self) -> Rig | None:
        """Set before the first event. It is replaced if an IMU is adopted later."""
        return self._placement.rig

    @property
    def missing(self) -> str | None:
        """While an extrinsic is lacking: the cause, and the lines to fill in."""
        return self._placement.missing

    @property
    def uses_imu(self) -> bool:
        return self._placement.imu_frame is not None

    @property
    def shares_topics(self) -> bool:
        """Whether some LiDAR has no topic of its own, so that no parameter can name it."""
        return any(lidar.is_guest for lidar in self._lidars.values())

    @property
    def holds_scans(self) -> bool:
        return self._sync.has_scans

    @property
    def wants_tf(self) -> bool:
        """Whether `/tf` places a sensor, or may yet do so."""
        awaits_imu = self._imu.frame is not None and not self.uses_imu
        return self._placement.uses_joints or awaits_imu or len(self._placement.mounts) < len(self._lidars)

    def adopt_lidar(self, name: str, topic: str) -> None:
        """Take on a LiDAR that began after the selection was made. A known one stays as it is."""
        if topic not in self.cleaner.topics.names:
            self.cleaner.open_lidar(name, topic)
            self._add_lidar(self.cleaner.state_of(name))

    def add_cloud(self, topic: str, message: Any, arrival_ns: int) -> list[Event]:
        """A driver's message, or what `cleaner` has made of one."""
        self._starter.note_cloud(arrival_ns)
        for scans in message if type(message) is list else self.cleaner.add_cloud(topic, message, arrival_ns):
            if (name := scans.name) not in self._lidars:
                self._add_lidar(scans)
            self._lidars[name] = scans._replace(items=[])
            for item in scans.items:
                self._aligner.add(self._clocks[name], item)
                if name == next(iter(self._lidars)):
                    check_against_host(self._clocks[name], scans.frame or "", self._log)
        self._try_to_start(final=False)
        return self._release(final=False)

    def add_imu(self, message: Any, arrival_ns: int) -> list[Event]:
        """A driver's message, or what `cleaner` has made of some."""
        if not wants_imu(self._config):
            return []
        self._imu = message if type(message) is CleanSamples else self.cleaner.add_imu(message, arrival_ns)
        for item in self._imu.items:
            self._aligner.add(self._imu_clock, item)
        if self._imu.is_useless:
            self._sync.stop_awaiting_imu()
        return self._release_waiting()

    def add_wheels(self, message: Any, arrival_ns: int) -> list[Event]:
        for item in self._wheels.add(message, arrival_ns):
            self._aligner.add(self._wheel_clock, item)
        return self._release_waiting()

    def add_tf(self, message: Any) -> list[Event]:
        """A message of `/tf`."""
        self._tree.joints.add(message)
        return self._release_waiting()

    def watch(self, scan: Scan, position: np.ndarray) -> None:
        """Takes each scan that got a pose, with that pose's position. It may set `refusal`."""
        lidar, check = self._lidars[scan.lidar], self._world_check
        # A cloud that was assembled in the base's frame, from a LiDAR that pans, wanders around it too.
        if scan.lidar != next(iter(self._lidars)) or "base_" in (lidar.frame or "") or self._placement.uses_joints:
            return
        check.add(scan, position)
        if check.travel:
            text = (
                f"The cloud on {lidar.topic} is in a world frame ('{lidar.frame}'): its points have travelled "
                f"{check.travel:.0f} m from the origin while the scene stands still. Set `lidars.<name>.topic` to the "
                "driver's cloud, in the LiDAR's own frame."
            )
            if self._config.lidars.get(scan.lidar, LidarConfig()).translation:  # the user says that it is mounted
                self._log.warn("lidar.world", text)
            else:
                self.refusal = text

    def forget_poses(self) -> None:
        """For a new run, whose poses begin at the origin again."""
        self._world_check, self.refusal = WorldFrameCheck(), None

    def flush(self) -> list[Event]:
        """All that is still held, at the end of the input. Raises DlioError if every cloud was malformed."""
        self.cleaner.require_clouds()
        self._imu = self.cleaner.flush_imu()
        for item in self._imu.items:
            self._aligner.add(self._imu_clock, item)
        for item in self._wheels.flush():
            self._aligner.add(self._wheel_clock, item)
        for name in reversed(self._lidars):
            scans = self.cleaner.flush_lidar(name)
            self._lidars[name] = scans._replace(items=[])
            for item in scans.items:
                self._aligner.add(self._clocks[name], item)
        self._aligner.flush()
        self._report_pace(next(iter(self.cleaner.lidars.values())))
        self._try_to_start(final=True)
        return self._release(final=True)

    def to_si(self, message: Any) -> ImuSample | None:
        """The sample as the estimator would get it, or None if it is unsound or the IMU is not in use."""
        reading = self.cleaner.imu.preview(message)
        if reading is None or not self.uses_imu or not self._imu_clock.settled:
            return None
        return ImuSample(
            stamp_of(message) + self._imu_clock.shift_ns + self.timeline.added_ns, reading[:3], reading[3:]
        )

    @property
    def counts(self) -> dict[str, int]:
        dropped = self._sync.dropped_scans + self._unplaced, self._sync.dropped_samples
        return count_messages(self.cleaner, *dropped, self._sweeps) | {
            "imu_samples": self._samples,
            "restarts": self._restarts,
            "wheel_samples": self._wheel_samples,
        }

    def describe(self) -> dict[str, Any]:
        """What was found, as plain data."""
        stream, lidars, wheels = self.cleaner.imu, self.cleaner.lidars, self._config.wheels.topic
        imu = describe_stream(self._selection.imu, stream, self._imu_clock) | {
            "accel_unit": stream.accel_unit or None,
            "gyro_unit": self._config.imu.gyro_unit,
            "used": self.uses_imu,
        }
        return {
            "lidars": {
                name: describe_lidar(name, lidars[name], clock, self._placement) for name, clock in self._clocks.items()
            },
            "imu": imu if self._selection.imu or stream.messages else None,
            "wheels": describe_stream(wheels, self._wheels, self._wheel_clock) if wheels else None,
            "base_frame": self.rig and self.rig.base_frame,
        }

    def _add_lidar(self, lidar: CleanScans) -> None:
        self._open_lidar(lidar)
        self._sync.add_lidar(lidar.name)
        self._aligner.add_lidar(self._clocks[lidar.name])

    def _report_pace(self, lidar: LidarStream) -> None:
        if lidar.messages > 30 and abs(1 / lidar.order.pace - 1) > FASTEST_SLEW and lidar.order.pace > 0.1:
            text = f"The stamps of {lidar.topic} advance at {1 / lidar.order.pace:.2f} times the rate of their arrival."
            self._log.info("clock.pace", f"{text} Unless it is a replay or a simulation, all speeds are off by that.")

    def _open_lidar(self, lidar: CleanScans) -> None:
        self._lidars[lidar.name] = lidar
        self._clocks[lidar.name] = Clock(f"LiDAR {lidar.topic}", partial(self._queue_scan, lidar.name))

    def _queue_sample(self, item: Stamped, shift_ns: int) -> None:
        placement, reading = self._placement, item.value
        if placement.imu_frame is None and self.rig is not None and not placement.adopt_imu(self._imu.frame or ""):
            return
        self._sync.add_sample(_sample((item.stamp_ns + shift_ns + self.timeline.added_ns, reading[:3], reading[3:])))

    def _queue_wheels(self, item: Stamped, shift_ns: int) -> None:
        stamp_ns, (velocity, span) = item.stamp_ns + shift_ns + self.timeline.added_ns, item.value
        self._sync.add_wheels(WheelSample(stamp_ns, velocity, _UNPLACED, span))

    def _queue_scan(self, name: str, item: Stamped, shift_ns: int) -> None:
        is_new = self.rig is not None and name not in self._placement.mounts
        if is_new and not self._placement.add_lidar(sensor_of(self._lidars[name])):
            self._unplaced += 1
            return
        if self.timeline.began_ns is None:
            self.timeline.began_ns = item.stamp_ns + shift_ns
        end_ns = item.stamp_ns + shift_ns + self.timeline.added_ns
        lidar, drift = self._lidars[name], self._drift
        timing = Timing(drift.seconds, drift.slipped + lidar.slipped, lidar.pace)
        self._sync.add_scan(replace(item.value, lidar=name, end_ns=end_ns, timing=timing), lidar.period_ns)
        if self._config.wheels.topic and not self._wheels.messages and self._sync.span_ns > FIRST_IMU_WAIT_NS:
            text = f"No message has come on {self._config.wheels.topic}, so the wheels are not used yet."
            self._log.warn("wheels.silent", f"{text} Check their driver, and `wheels.topic`.")

    def _try_to_start(self, final: bool) -> None:
        if self.rig is None:
            self._starter.attempt(self._lidars, self._clocks.values(), self._imu, self._imu_clock, final)

    def _step_back(self, clock: Clock, scan: Stamped) -> None:
        stamp_ns = scan.stamp_ns + clock.shift_ns
        period_ns = next(self._lidars[name].period_ns for name in self._lidars if self._clocks[name] is clock)
        self._try_to_start(final=True)
        ending = self._release(final=True) if self.rig is not None else []  # while the old timeline holds
        if self.timeline.bridge(stamp_ns, scan.jump_ns, period_ns):
            self._events = ending
            text = "The pose and the map are kept across that step. Files count time on; topics follow the clock."
            self._log.info("clock.bridged", text)
            return
        if self.rig is not None:
            self._events = [*ending, Restart(stamp_ns)]
            self._restarts += 1
        self._sync.clear()

    def _release_waiting(self) -> list[Event]:
        return self._release(final=False) if self.rig is not None and self._sync.has_scans else []

    def _release(self, final: bool) -> list[Event]:
        if self.rig is None:
            self._sync.trim()
            return []
        events, self._events = self._events, []
        joints_ns, tf_shift_ns = self._placement.joints_ns, 0
        if joints_ns is not None:
            tf_shift_ns = self._tf_shift_ns(joints_ns)
            joints_ns += tf_shift_ns + self.timeline.added_ns
        T_imu_wheels = None
        for ready in self._sync.release(self.imu_lead_ns if self.uses_imu else None, final, joints_ns):
            if isinstance(ready, ImuSample):
                events.append(ready)
                self._samples += 1
            elif isinstance(ready, WheelSample):
                T_imu_wheels = self._wheel_pose(self.rig) if T_imu_wheels is None else T_imu_wheels
                events.append(ready._replace(T_imu_wheels=T_imu_wheels))
                self._wheel_samples += 1
            else:
                place, on_clock = self._placement.place, self.timeline.on_clock
                events.append(tuple(place(scan, on_clock(scan.end_ns) - tf_shift_ns) for scan in ready))
                self._sweeps += 1
        return events

    def _tf_shift_ns(self, joints_ns: int) -> int:
        """`/tf` is on the IMU's clock or on the first LiDAR's, if those differ: the nearer one."""
        imu = self._imu_clock
        if not imu.history:
            return 0
        ahead_ns = imu.history[-1][1] - joints_ns
        return imu.shift_ns if abs(ahead_ns) < abs(ahead_ns + imu.shift_ns) else 0

    def _wheel_pose(self, rig: Rig) -> np.ndarray:
        frame = self._wheels.frame or rig.base_frame
        if (T_imu_wheels := self._placement.pose_of(frame)) is not None:
            return T_imu_wheels
        text = f"TF does not connect the wheels' frame '{frame}' to '{rig.base_frame}', so they are taken as the same."
        self._log.warn("rig.wheels", f"{text} Publish that transform on /tf_static.")
        return rig.T_imu_base
