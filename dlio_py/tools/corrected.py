"""The results of a run whose back end corrects it: by loops, by GNSS, or to continue a map."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dlio_py.backend.backend import Backend
from dlio_py.backend.fixes import Fix, FixReader, fix_topic
from dlio_py.backend.reports import report_fixes, report_loops
from dlio_py.backend.submaps import StepSampler
from dlio_py.bags.source import Source
from dlio_py.common.errors import NotLocalizedError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.sensors.frames import StaticTree
from dlio_py.tools.trajectory import Trajectory

Stages = Callable[[str, int, int], None]  # what is counted, how many are done, and how many there are


def unseen(unit: str, done: int, total: int) -> None:
    """The `Stages` of a caller that shows no progress."""


class CorrectedResults:
    """Drives an offline run's back end. It is made first, so that what it cannot do fails before the work."""

    def __init__(self, config: Config, log: LogOnce, stages: Stages | None = None) -> None:
        self._config, self._log = config, log
        self.backend, self._sampler = Backend(config, log), StepSampler()
        self._stages = stages or unseen
        self.topics: list[str] = []  # that it reads itself
        self._fixes: FixReader | None = None

    def start(self, bag: Source, tree: StaticTree) -> None:
        if self._config.gnss.enabled:
            self.topics = [fix_topic(bag.types, self._config.gnss)]
            self._fixes = FixReader(self._config.gnss, tree, self._log)

    def add_fix(self, message: Any, arrival_ns: int) -> None:
        assert self._fixes is not None
        self._fixes.add(message, arrival_ns)

    def add(self, steps: Sequence[Step], pipeline: Pipeline, arrival_ns: int) -> list[Fix]:
        """Returns the fixes that it has taken with them."""
        fixes = []
        for step in steps:
            self.backend.add(self._sampler(step, pipeline.localizer))
        if steps and self._fixes is not None and pipeline.frontend.rig is not None:
            fixes = list(self._fixes.take(steps[-1].estimate.stamp_ns, arrival_ns, pipeline.frontend.rig.base_frame))
        for fix in fixes:
            self.backend.track.add_fix(fix)
        return fixes

    def finish(self, odometry: Trajectory, odometry_map: TiledMap) -> tuple[Trajectory, TiledMap, dict[str, Any]]:
        """The final trajectory and map, and the entries for the summary."""
        backend, summary = self.backend, dict[str, Any]()
        backend.update(is_last=True, progress=partial(self._stages, "places searched"))
        if backend.base is not None and not backend.is_anchored:
            raise NotLocalizedError("The run's last part is not localized. If time jumps back, cut the bag there.")
        if self._config.map.close_loops:
            summary["loops"] = report_loops(backend, self._log)
        if self._config.gnss.enabled:
            summary["gnss"] = report_fixes(backend, self._log, self.topics[0], self._config.gnss.time_offset)
        if not backend.submaps:
            return odometry, odometry_map, summary
        if backend.is_corrected:
            odometry = odometry.corrected(backend.correction(), odometry.segments()[-1].start)
        return odometry, backend.tiled_map(odometry_map, partial(self._stages, "submaps mapped")), summary

    def is_placed(self, stamps_ns: np.ndarray) -> np.ndarray:
        """Which of these instants the map has: one that is continued takes no part that was not found in it."""
        submaps, placed = self.backend.submaps, [node for node, _ in self.backend.placed_submaps()]
        nodes = np.searchsorted([submap.frames[0].stamp_ns for submap in submaps], stamps_ns, side="right") - 1
        return np.isin(np.maximum(nodes, 0), placed if submaps else [0])
