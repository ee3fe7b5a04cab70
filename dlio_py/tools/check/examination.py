"""From a bag to what is known about its sensors."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlio_py.bags.reader import BagPaths
from dlio_py.bags.source import Message, Source
from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import angle_between, rotation_from_quaternion
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, FramesConfig, LidarConfig, WheelsConfig
from dlio_py.odometry.audit.gyro import DEGREE
from dlio_py.odometry.estimate import Health, Step
from dlio_py.odometry.filter.imu import signs_of
from dlio_py.odometry.tuning import WRONG_ROTATION
from dlio_py.pipeline import Pipeline
from dlio_py.sensors.discovery import Selection
from dlio_py.sensors.measurements import Event, ImuSample, Restart, Scan
from dlio_py.sensors.rig import Extrinsics, Sensor, describe_mount
from dlio_py.sources.opening import Window, open_source
from dlio_py.tools.check.alignment import ImuAlignment, Pose, align
from dlio_py.tools.corrected import Stages
from dlio_py.tools.preview import Sensors, Stretch, choose_stretch, find_sensors, silences
from dlio_py.warmup import compile_kernels

USABLE_SIGMA = math.radians(5.0)  # of a rotation worth pasting: a run still tracks with an error this large


@dataclass(frozen=True)
class ExaminedLidar:
    facts: dict[str, Any]  # its entry in `Pipeline.describe`
    alignment: ImuAlignment | None = None
    time_offset: float | None = None  # the filter's estimate

    @property
    def refined(self) -> dict[str, Any] | None:
        """The filter's extrinsic. It only refines, so it means nothing where the given one is far off."""
        return None if self.is_wrong else self.facts.get("refined_extrinsic")

    @property
    def is_determined(self) -> bool:
        return self.alignment is not None and self.alignment.sigma < USABLE_SIGMA

    @property
    def disagreement(self) -> float | None:
        """Radians between the given rotation and the motion's, as far as the motion determines that."""
        found, given = self.alignment, self.facts["rotation_xyzw"]
        if found is None or given is None or not found.is_sound:
            return None
        R_given = rotation_from_quaternion(given)
        if self.is_determined:
            return angle_between(found.R_imu_lidar, R_given)
        return math.acos(np.clip(found.least_axis @ found.R_imu_lidar @ R_given.T @ found.least_axis, -1, 1))

    @property
    def is_wrong(self) -> bool:
        if self.alignment is None or self.disagreement is None:
            return False
        doubt = 3 * self.alignment.sigma if self.is_determined else self.alignment.gyro.misfit / 2
        return self.disagreement > max(WRONG_ROTATION, doubt)


@dataclass(frozen=True)
class Examination:
    config: Config
    seconds: float  # the bag's length
    stretch: tuple[float, float] | None  # the seconds that were read, unless all were
    counts: Counter[str]  # messages in the whole bag, by topic
    silences: dict[str, np.ndarray]  # likewise, as its index shows them
    lidars: dict[str, ExaminedLidar]
    imu: dict[str, Any] | None
    wheels: dict[str, Any] | None
    base_frame: str | None
    healths: Counter[Health]
    faults: list[str]  # the warnings of those that are open
    is_counted: bool = True  # else `counts` are estimates

    @property
    def gyro_unit(self) -> str | None:
        """The one in which the gyro fits the scans, or else the one that was given."""
        given = self.config.imu.gyro_unit
        for lidar in self.lidars.values():
            if lidar.alignment and lidar.alignment.is_sound:
                scale = lidar.alignment.gyro.scale * (DEGREE if given == "deg/s" else 1.0)
                return "rad/s" if 0.7 < scale < 1.4 else "deg/s" if 0.7 < scale / DEGREE < 1.4 else None
        return None if given == "auto" else given


def examine(
    paths: BagPaths, config: Config, log: LogOnce, window: Window | None = None, stages: Stages | None = None
) -> Examination:
    """Gives the warnings of a run. What would stop one for want of an extrinsic is a warning here."""
    with open_source(paths, config, log, window) as (bag, config):
        sensors = find_sensors(bag, config, log)
        compile_kernels(config, log, stages=stages)
        stretch = choose_stretch(bag, sensors.selection)
        track = TrackedRun(config, sensors, log)
        track.read(stretch.messages(bag, sensors.topics))
        if refusal := track.frontend.refusal:
            log.warn("check.refusal", refusal)
        if missing := track.frontend.missing:
            log.warn("check.missing", missing)
        run, lidars = track.describe(), {}
        for name, facts in run["lidars"].items():
            if name not in sensors.selection.lidars or ((sensors.selection.imu is None or log.faults) and not missing):
                lidars[name] = ExaminedLidar(facts)
                continue
            alone = _track_alone(bag, stretch, config, sensors, name, facts["extrinsic_source"] == "/tf", log)
            if missing:  # the run stopped at its first messages
                own = alone.frontend.describe()
                facts = own["lidars"][name] | _mount(config, sensors, own, name)
                track, run = (track, run) if lidars else (alone, own | {"base_frame": None})
            lidars[name] = ExaminedLidar(
                facts, None if log.faults else align(*alone.motion), None if lidars else track.time_offset
            )
        first, last = ((min(at_ns, bag.end_ns) - bag.start_ns) * 1e-9 for at_ns in stretch[:2])
        stands = any(f"timing.standing:{name}" in log.faults for name in lidars)  # which shows nothing of point times
        mended = config if stands else track.retimed or config
        mended = replace(
            config,
            lidars=mended.lidars,
            imu=replace(config.imu, use_accel=config.imu.use_accel and "imu.far_off" not in log.faults),
        )
        return Examination(
            mended,
            seconds=(bag.end_ns - bag.start_ns) * 1e-9,
            stretch=None if stretch.is_whole else (first, last),
            counts=bag.counts,
            silences={topic: silences(bag, topic) for topic in sensors.topics},
            lidars={name: ExaminedLidar(lidar.facts) for name, lidar in lidars.items()} if log.faults else lidars,
            imu=run["imu"],
            wheels=run["wheels"] and run["wheels"] | {"topic": sensors.aids[0]},
            base_frame=run["base_frame"],
            healths=track.healths,
            faults=list(log.faults.values()),
            is_counted=bag.is_counted,
        )


def _track_alone(
    bag: Source, stretch: Stretch, config: Config, sensors: Sensors, name: str, is_jointed: bool, log: LogOnce
) -> TrackedRun:
    """Poses that the IMU has had a part in would agree with it, right or wrong."""
    selection = Selection({name: sensors.selection.lidars[name]}, sensors.selection.imu)
    sensors = Sensors(selection, sensors.tree, tuple(topic for topic in sensors.aids if topic.endswith("/tf")))
    lidar = config.lidars.get(name, LidarConfig())
    if not is_jointed:  # any extrinsic will do, but a mount that moves must be followed
        lidar = replace(lidar, translation=(0, 0, 0), rotation_xyzw=(0, 0, 0, 1))
    config = replace(config, lidars={name: lidar}, frames=FramesConfig(), wheels=WheelsConfig())
    track = TrackedRun(config, sensors, _InputOnly(log), fuse_imu=False)
    track.read(stretch.messages(bag, sensors.topics))
    return track


def _mount(config: Config, sensors: Sensors, described: dict[str, Any], name: str) -> dict[str, Any]:
    """A LiDAR's extrinsic in the terms of `Frontend.describe`, even if something else keeps a run from starting."""
    lidar, imu, mount = described["lidars"][name], described["imu"], None
    with suppress(DlioError):
        sensor = Sensor(name, lidar["topic"], lidar["frame"] or "")
        mount = Extrinsics(config, sensors.tree, LogOnce()).mount(sensor, imu and imu["frame"])
    return describe_mount(mount)


class _InputOnly(LogOnce):
    """Passes on all but what is said of the stand-in rig and its tracking, which no run would have."""

    def __init__(self, log: LogOnce) -> None:
        super().__init__()
        self._log, self.faults = log, log.faults

    def _give(self, key: str, level: int, text: str, record: list[str]) -> None:
        if not key.startswith(("rig.", "lost")):
            (self._log.warn if record is self.warnings else self._log.info)(key, text)


class TrackedRun(Pipeline):
    """A run that records its poses and IMU samples. Without `fuse_imu`, it tracks the scans alone."""

    def __init__(self, config: Config, sensors: Sensors, log: LogOnce, fuse_imu: bool = True) -> None:
        config = replace(config, map=replace(config.map, path=""))  # the rig is examined, not the site
        super().__init__(config, sensors.selection, sensors.tree, log, keep_map=False)
        self._fuse_imu, self.frontend.timeline.is_one_run = fuse_imu, sensors.is_one_run
        self._poses: list[list[Pose]] = [[]]  # a new part whenever time jumps back
        self._samples: list[list[ImuSample]] = [[]]
        self.healths: Counter[Health] = Counter()
        self.time_offset: float | None = None  # the filter's estimate, if it used the IMU to the end

    @property
    def motion(self) -> tuple[list[Pose], list[ImuSample]]:
        """The first LiDAR's poses and the IMU's samples, in the longest part."""
        return max(zip(self._poses, self._samples, strict=False), key=lambda part: len(part[0]))

    def read(self, messages: Iterable[Message]) -> None:
        """Stops early if `frontend.missing` is set."""
        for topic, arrival_ns, message in messages:
            self.add(topic, message, arrival_ns)
            if self.frontend.missing:
                return
        self.flush()

    def play(self, events: Iterable[Event], T_imu_base: np.ndarray, final: bool = False) -> list[Step]:
        steps = []
        for event in events:
            if isinstance(event, ImuSample):
                gyro, accel = (signs_of(self._config.imu) * (*event.gyro, *event.accel)).reshape(2, 3).tolist()
                self._samples[-1].append(ImuSample(event.stamp_ns, tuple(gyro), tuple(np.nan_to_num(accel))))
            elif not self._fuse_imu and type(event) is tuple:  # another LiDAR on its topic has no place in this rig
                event = tuple(s for s in event if isinstance(s, Scan) and s.lidar in self._selection.lidars)
            if event and (self._fuse_imu or not isinstance(event, ImuSample)):
                steps += self._record(super().play([event], T_imu_base))
            if isinstance(event, Restart):
                self._poses.append([])
                self._samples.append([])
        return steps + self._record(super().play([], T_imu_base, final))

    def _record(self, steps: list[Step]) -> list[Step]:
        for step in steps:
            scan, estimate = step.sweep[0], step.estimate
            self.healths[estimate.health] += 1
            is_estimated = step.inertial.uses_imu and self._config.imu.estimate_time_offset
            self.time_offset = self.engine.time_offset if is_estimated else None
            if estimate.health is not Health.LOST and scan.lidar == next(iter(self._selection.lidars)):
                self._poses[-1].append((estimate.stamp_ns, step.inertial.T_odom_imu @ scan.T_imu_lidar))
        return steps
