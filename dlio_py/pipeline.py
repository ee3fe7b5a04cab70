"""Driver messages in, steps out: what `dlio run` and the node both drive."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from dlio_py.config.schema import Config
from dlio_py.estimator.estimate import Step
from dlio_py.journey import Journey
from dlio_py.mapping.atlas import Atlas
from dlio_py.mapping.localization.localizer import Localizer
from dlio_py.mapping.map import Map
from dlio_py.notices import Notices
from dlio_py.sensors.discovery import Selection
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.frontend import Frontend
from dlio_py.sensors.measurements import Event, ImuSample, Restart


class Pipeline:
    """One thread feeds it and reads its map."""

    def __init__(
        self,
        config: Config,
        selection: Selection,
        tree: StaticTree,
        notices: Notices,
        keep_map: bool = True,
        localizer: Localizer | None = None,
    ) -> None:
        self._config, self._notices, self._keep_map = config, notices, keep_map
        self.frontend = Frontend(config, selection, tree, notices)
        self.journey = Journey(config, notices, keep_map, localizer)
        self.restarts = 0  # times that time jumped back, and odometry began anew
        self.compute_seconds = 0.0

    @property
    def map(self) -> Map:
        return self.journey.map

    @property
    def atlas(self) -> Atlas:
        return self.journey.atlas

    def add_cloud(self, topic: str, message: Any, arrival_ns: int) -> list[Step]:
        return self._play(self.frontend.add_cloud(topic, message, arrival_ns))

    def add_imu(self, message: Any, arrival_ns: int) -> list[Step]:
        return self._play(self.frontend.add_imu(message, arrival_ns))

    def flush(self) -> list[Step]:
        """The steps that are still held back, at the end of the input."""
        steps, started = self._play(self.frontend.flush()), time.perf_counter()
        steps += self.journey.flush()
        self.compute_seconds += time.perf_counter() - started
        return steps

    def reset(self) -> None:
        """Begin anew at the origin, with an empty map."""
        self.journey = Journey(self._config, self._notices, self._keep_map, self.journey.localizer)

    def _play(self, events: Iterable[Event]) -> list[Step]:
        steps, started = [], time.perf_counter()
        for event in events:
            if isinstance(event, ImuSample):
                self.journey.add_imu(event)
            elif isinstance(event, Restart):
                steps += self.journey.flush()
                self.reset()
                self.restarts += 1
            else:
                rig = self.frontend.rig
                steps += self.journey.add_sweep(event, np.eye(4) if rig is None else rig.T_imu_base)
                self.frontend.imu_lead_ns = max(round(self.journey.time_offset * 1e9), 0)
        self.compute_seconds += time.perf_counter() - started
        return steps
