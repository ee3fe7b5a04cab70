"""Events or driver messages in, steps out: what the API, `dlio run`, `dlio check` and the node all drive."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import groupby
from typing import Any, cast

import numpy as np

from dlio_py.common.geometry import quaternion_from_rotation
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, LidarConfig, ScanConfig
from dlio_py.localization.localizer import Localizer
from dlio_py.mapping.map import Map
from dlio_py.mapping.mapper import Mapper
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.engine import Engine
from dlio_py.odometry.estimate import Step
from dlio_py.odometry.factors.extrinsic import Extrinsic
from dlio_py.odometry.tuning import MAX_TIME_OFFSET
from dlio_py.sensors.discovery import Selection
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.frontend import Frontend
from dlio_py.sensors.measurements import Event, ImuSample, Restart, Sweep, WheelSample
from dlio_py.sensors.planar import PlanarCheck

_CERTAINTY = ("sigma_m", "sigma_deg", "change_m", "change_deg", "is_clearly_wrong")  # of an Extrinsic


class Session:
    """The event loop: feeds the engine, and maps behind each step. A restart begins both anew.

    `map` is the public face of `tiled_map`. Without `keep_map`, what leaves the working window is dropped.
    `levelling` turns the first odom frame, and is that of an earlier session over the same data. A `bounded` map
    keeps no more than two visits of a place.
    """

    def __init__(
        self,
        config: Config,
        log: LogOnce,
        keep_map: bool,
        localizer: Localizer | None = None,
        levelling: np.ndarray | None = None,
        bounded: bool = False,
    ) -> None:
        self._config, self._log, self._keep_map = config, log, keep_map and not config.map.path
        self._bounded = bounded
        self.localizer = localizer or (Localizer(config.map, log) if config.map.path else None)
        self.restarts = 0  # times that odometry began anew, as time jumped back or the IMU was misread
        self.amended: Config | None = None  # with what the scans have shown of the IMU, if that differs
        self.levelling: np.ndarray | None = None  # the turn that would have made odom level, if it leans
        self._first_levelling = levelling
        self.ended_map: TiledMap | None = None  # that of the run before the last jump back
        self.compute_seconds = 0.0
        self.on_imu: Callable[[ImuSample], None] | None = None  # is given each sample that the engine gets
        self._planar = PlanarCheck(log)
        self.reset()

    def reset(self) -> None:
        """Begin anew at the origin, with an empty map."""
        self.engine = Engine(self._config, self._log, self._first_levelling)
        self._first_levelling = None
        self._mapper = Mapper(self._config.map, self.engine.map, self._log, self._keep_map, bounded=self._bounded)
        self.tiled_map = self._mapper.tiled_map
        self.map = Map(self.tiled_map, self._mapper.planning, self._config.grid)
        if self.localizer is not None:
            self.localizer.restart()

    def set_limits(self, scan: ScanConfig) -> None:
        """Changes the ranges and the body box, from the next sweep on."""
        self._config = replace(self._config, scan=scan)
        self.engine.set_limits(scan)

    @property
    def imu_lead_ns(self) -> int:
        """How far past a sweep's end the engine reads the IMU. It is negative once the IMU's clock lags by far."""
        offset = self.engine.time_offset
        return round(max(offset, min(offset + MAX_TIME_OFFSET, 0.0)) * 1e9)

    def play(self, events: Iterable[Event], T_imu_base: np.ndarray, final: bool = False) -> list[Step]:
        """With `final`, the input ends after these events, and no step is held back."""
        steps, started = [], time.perf_counter()
        for kind, run in groupby(events, type):
            if kind is ImuSample:
                self._add_imu(cast(list[ImuSample], list(run)))
                continue
            for event in run:
                if isinstance(event, WheelSample):
                    self.engine.add_wheels(event)
                elif isinstance(event, Restart):
                    steps += self._finish()
                    self.ended_map = self.tiled_map
                    self.reset()
                    self.restarts += 1
                else:
                    self._planar.add(sweep := cast(Sweep, event))
                    steps += self._follow(self.engine.add_sweep(sweep, T_imu_base))
                    self._amend()
        steps += self._finish() if final else []
        self.compute_seconds += time.perf_counter() - started
        return steps

    def _add_imu(self, samples: list[ImuSample]) -> None:
        self.engine.add_imu(samples)
        if self.on_imu is not None:
            for sample in samples:
                self.on_imu(sample)

    def _amend(self) -> None:
        """What a misread IMU has led to is given up."""
        if (amendment := self.engine.amendment) is None:
            return
        if amendment.levelling is not None:
            self.levelling = None if self.restarts else amendment.levelling
            return
        self.amended = replace(self._config, imu=amendment.imu)
        if amendment.voids_run:
            self._config = self.amended
            self.reset()
            self.restarts += 1

    def _finish(self) -> list[Step]:
        steps = self._follow(self.engine.flush())
        self._mapper.finish()
        return steps

    def _follow(self, steps: Iterable[Step]) -> list[Step]:
        done = []
        for step in steps:
            started = time.perf_counter()
            self._mapper.follow(step)
            if self.localizer is not None:
                step = replace(step, estimate=self.localizer.update(step))
            step.compute_seconds += time.perf_counter() - started
            done.append(step)
        return done


class Pipeline(Session):
    """A session with a front end, so that it takes driver messages. One thread feeds it and reads its map."""

    def __init__(
        self,
        config: Config,
        selection: Selection,
        tree: StaticTree,
        log: LogOnce,
        keep_map: bool = True,
        localizer: Localizer | None = None,
        levelling: np.ndarray | None = None,
        bounded: bool = False,
    ) -> None:
        self.frontend = Frontend(config, selection, tree, log)
        self._selection = selection
        super().__init__(config, log, keep_map, localizer, levelling, bounded)

    def reset(self) -> None:
        super().reset()
        self.frontend.forget_poses()

    def add(self, topic: str, message: Any, arrival_ns: int) -> list[Step]:
        """A message on any topic of the selection, of the wheels, or of `/tf`."""
        if topic == self._selection.imu:
            return self.add_imu(message, arrival_ns)
        if topic in self._selection.lidars.values():
            return self.add_cloud(topic, message, arrival_ns)
        if hasattr(message, "transforms"):
            return self._take(self.frontend.add_tf(message))
        return self._take(self.frontend.add_wheels(message, arrival_ns))

    def add_cloud(self, topic: str, message: Any, arrival_ns: int) -> list[Step]:
        return self._take(self.frontend.add_cloud(topic, message, arrival_ns))

    def add_imu(self, message: Any, arrival_ns: int) -> list[Step]:
        return self._take(self.frontend.add_imu(message, arrival_ns))

    def flush(self) -> list[Step]:
        """The steps that are still held back, at the end of the input."""
        return self._take(self.frontend.flush(), final=True)

    @property
    def retimed(self) -> Config | None:
        """The configuration that says which LiDARs deskew their clouds, if the scans have shown that of any."""
        instants, topics = self.engine.instants, self._selection.lidars
        if not instants or self.frontend.shares_topics:
            return None
        lidars = {name: replace(self._config.lidars.get(name, LidarConfig()), topic=topics[name]) for name in topics}
        for name in instants.keys() & topics.keys():
            lidars[name] = replace(
                lidars[name], point_times="instant", time_offset=lidars[name].time_offset + instants[name]
            )
        return replace(self._config, lidars=lidars)

    def describe(self) -> dict[str, Any]:
        """What was found, as plain data: the front end's facts, and each LiDAR's `refined_extrinsic` or None."""
        facts, refined = self.frontend.describe(), {} if self._log.faults else self.engine.extrinsics()
        for name, lidar in facts["lidars"].items():
            found = refined.get(name)
            lidar["refined_extrinsic"] = found and _describe_extrinsic(name, found, lidar["mount_moves"])
            if found and found.is_clearly_wrong:
                off = f"{found.change_m:.3f} m and {found.change_deg:.1f} deg"
                fix = "`dlio check`, summary.json and /diagnostics have the lines to paste."
                self._log.info(f"rig.refined:{name}", f"LiDAR '{name}': its extrinsic is refined by {off}. {fix}")
        return facts

    def _take(self, events: list[Event], final: bool = False) -> list[Step]:
        if self.frontend.refusal or not (events or final):
            return []
        steps = self.play(events, self.frontend.rig.T_imu_base if self.frontend.rig else np.eye(4), final)
        self.frontend.imu_lead_ns = self.imu_lead_ns
        for step in steps:
            self.frontend.watch(step.sweep[0], step.inertial.T_odom_imu[:3, 3])
        return steps


def _describe_extrinsic(name: str, found: Extrinsic, moves: bool) -> dict[str, Any]:
    """`config` holds the lines to paste; none for a mount that moves, which parameters would freeze."""
    T = found.T_imu_lidar
    translation, rotation = T[:3, 3].tolist(), quaternion_from_rotation(T[:3, :3]).tolist()
    unobserved = (found.unobserved.round(2) + 0.0).tolist()
    lines = [
        *(f"# Along and about the IMU's axis {axis}, it is as given: no motion showed it." for axis in unobserved),
        "lidars:",
        f"  {json.dumps(name)}:",
        f"    translation: [{', '.join(f'{x:.4f}' for x in translation)}]  # +-{found.sigma_m:.3f} m",
        f"    rotation_xyzw: [{', '.join(f'{x:.6f}' for x in rotation)}]  # +-{found.sigma_deg:.2f} deg",
    ]
    certainty = {key: getattr(found, key) for key in _CERTAINTY} | {"unobserved": unobserved}
    return {"translation": translation, "rotation_xyzw": rotation, **certainty, "config": [] if moves else lines}
