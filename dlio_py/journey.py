"""One unbroken run: the odometry, and what is kept up to date behind each of its steps."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dlio_py.config.schema import Config
from dlio_py.estimator.estimate import Step
from dlio_py.mapping.localization.localizer import Localizer
from dlio_py.mapping.map import Map
from dlio_py.mapping.mapper import Mapper
from dlio_py.notices import Notices
from dlio_py.odometry import Engine
from dlio_py.sensors.measurements import ImuSample, Sweep


class Journey:
    """`map` is the public face of `atlas`. Without `keep_map`, what leaves the working window is dropped."""

    def __init__(self, config: Config, notices: Notices, keep_map: bool, localizer: Localizer | None = None) -> None:
        self._engine = Engine(config, notices)
        self._mapper = Mapper(config.map, self._engine.map, notices, keep_map and not config.map.path)
        self.atlas = self._mapper.atlas
        self.map = Map(self.atlas, self._mapper.planning)
        self.localizer = localizer or (Localizer(config.map, notices) if config.map.path else None)
        if self.localizer is not None:
            self.localizer.restart()

    @property
    def time_offset(self) -> float:
        return self._engine.time_offset

    def add_imu(self, sample: ImuSample) -> None:
        self._engine.add_imu(sample)

    def add_sweep(self, sweep: Sweep, T_imu_base: np.ndarray) -> list[Step]:
        return self._follow(self._engine.add_sweep(sweep, T_imu_base))

    def flush(self) -> list[Step]:
        steps = self._follow(self._engine.flush())
        self._mapper.finish()
        return steps

    def _follow(self, steps: Iterable[Step]) -> list[Step]:
        done = []
        for step in steps:
            started = time.perf_counter()
            self._mapper.follow(step, self._engine.map)
            estimate = step.estimate if self.localizer is None else self.localizer.update(step)
            seconds = step.compute_seconds + time.perf_counter() - started
            done.append(replace(step, estimate=estimate, compute_seconds=seconds))
        return done
