"""What the node does with maps: makes one, continues one, or localizes in one. It may change while odometry runs."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from dlio_py.backend import is_wanted
from dlio_py.backend.fixes import Fix
from dlio_py.backend.process import BackendProcess
from dlio_py.backend.submaps import StepSampler
from dlio_py.common.errors import NoMapError
from dlio_py.common.geometry import invert
from dlio_py.common.log_once import LogOnce
from dlio_py.common.scratch import scratch_folder
from dlio_py.config.schema import Config
from dlio_py.localization.localizer import Localizer, Status
from dlio_py.mapping.store import write_map
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline

MadeMap = TiledMap | BackendProcess  # a snapshot of odometry's own map, or the process that makes a better one


class Site:
    """The localizer and the back end. The worker's thread changes it, and any thread may read it.

    The `open_` methods are slow and change nothing, so they are for other threads.
    """

    def __init__(self, config: Config, log: LogOnce) -> None:
        self._config, self._log = config, log
        self.pipeline: Pipeline | None = None
        self.localizer: Localizer | None = None
        self.backend: BackendProcess | None = None
        self.is_mapping = False
        self.has_left_map = False  # it localizes in another map than the one it was making
        self.keyframes = 0  # that were mapped; it only rises
        self.setback_ns = 0  # by how much the clock was set back since the back end began
        self._frozen: TiledMap | None = None  # odometry's map, as it was when mapping stopped
        self._anchor: np.ndarray | None = None  # T_map_odom, until the back end has been told
        self._sampler, self._stamp_ns = StepSampler(), 0
        self._is_as_configured = False

    def begin(self) -> None:
        """As the configuration says."""
        config = self._config
        backend = BackendProcess(config, self._log) if is_wanted(config) else None
        self._use(self.open_localizer(config.map.path) if config.map.path else None, backend)
        self.is_mapping, self._is_as_configured = backend is not None or not config.map.path, True

    def open_localizer(self, path: str) -> Localizer:
        config = self._config.map
        is_own = path == config.path
        return Localizer(config if is_own else replace(config, path=path, initial_pose=()), self._log, live=True)

    def open_continuation(self, path: str) -> tuple[Localizer, BackendProcess]:
        config = replace(self._config, map=replace(self._config.map, path=path, extend=True))
        return self.open_localizer(path), BackendProcess(config, self._log, has_graph=is_wanted(self._config))

    def open_paused_map(self) -> tuple[Localizer, BackendProcess] | None:
        """Odometry's own map has gone on meanwhile, so the back end continues the one that was frozen."""
        if self._frozen is None or not len(self._frozen.submaps):
            return None
        with tempfile.TemporaryDirectory(prefix="dlio-", dir=scratch_folder()) as folder:
            write_map(path := Path(folder, "map.dlio"), self._frozen)
            localizer, backend = self.open_continuation(str(path))
        localizer.reference.name = "the map that is being made"
        return localizer, backend

    def hand_over(self, localizer: Localizer, step: Step) -> np.ndarray | None:
        """Slow too: tells a new localizer in the map so far where the robot is. Returns T_map_odom, if known."""
        if (T_map_odom := self.correction(step)) is None:
            return None
        if not self.is_sure:
            localizer.set_pose(T_map_odom @ step.estimate.pose, self.is_ambiguous)
            return None
        localizer.begin_at(T_map_odom, step)
        return T_map_odom

    def continue_in(
        self, localizer: Localizer, backend: BackendProcess, T_map_odom: np.ndarray | None, is_mapping: bool = True
    ) -> None:
        self._use(localizer, backend)
        self.is_mapping, self._anchor = is_mapping, T_map_odom

    def localize_in(self, localizer: Localizer) -> None:
        """The map that was being made stays, and can still be saved."""
        self.pause()
        self._set_localizer(localizer)
        self.has_left_map = True

    def pause(self) -> None:
        if self.is_mapping and self.backend is None and self.pipeline is not None:
            self._frozen = self.pipeline.tiled_map.snapshot()
        self.is_mapping = self._is_as_configured = False

    def resume(self) -> None:
        self.is_mapping, self._frozen = True, None

    @property
    def is_ambiguous(self) -> bool:
        return self.localizer is not None and self.localizer.status is Status.AMBIGUOUS

    @property
    def is_sure(self) -> bool:
        """Of the robot's place in the map, as it always is in odometry's own."""
        localizer = self.localizer
        return localizer is None or (localizer.is_confirmed and localizer.status in (Status.LOCALIZED, Status.COASTING))

    @property
    def can_map(self) -> bool:
        return not self.has_left_map and (self.backend is not None or self.localizer is None)

    def made_map(self) -> MadeMap:
        """Raises DlioError if there is none."""
        if self.backend is not None and not self.backend.failure:
            return self.backend
        if self._frozen is None and self.backend is None and self.localizer is not None:
            raise NoMapError("No map is made while `map.path` is set. Start the node without it to make one.")
        if not self._config.map.keep:
            raise NoMapError("No map is kept, as `map.keep` is false. Start the node without that to make one.")
        made = self._frozen or (None if self.pipeline is None else self.pipeline.tiled_map.snapshot())
        if made is None or not len(made.submaps):
            raise NoMapError.yet()
        return made

    def shown_map(self) -> MadeMap:
        """The one whose frame `map` is."""
        if self.localizer is not None and (not self.can_map or self.backend is None or self.backend.failure):
            return self.localizer.reference.tiled_map
        if self.backend is not None and self.backend.failure:
            raise NoMapError(self.backend.failure)
        return self.made_map()

    def correction(self, step: Step) -> np.ndarray | None:
        """T_map_odom, if it is known."""
        localizer, estimate = self.localizer, step.estimate
        solution = None if self.backend is None or self.has_left_map else self.backend.solution
        solved = solution and solution.T_map_odom
        if localizer is None:
            return np.eye(4) if solved is None and not self._config.gnss.enabled else solved
        if localizer.status is Status.COASTING and solved is not None and is_wanted(self._config):
            return solved  # which has loops and GNSS beyond the old map's edge
        return None if estimate.map_pose is None else estimate.map_pose @ invert(estimate.pose)

    def add_fix(self, fix: Fix) -> None:
        if self.backend is not None and not self.has_left_map:
            self.backend.add(fix._replace(stamp_ns=fix.stamp_ns + self.setback_ns))

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        self.keyframes += self.is_mapping and step.change.is_keyframe
        if self.backend is None or self.has_left_map:
            return
        self.setback_ns += max(self._stamp_ns - step.estimate.stamp_ns + 1, 0)
        self._stamp_ns, sample = step.estimate.stamp_ns, self._sampler(step, self.localizer)
        cloud = sample.cloud if self.is_mapping else None
        sample = sample._replace(stamp_ns=sample.stamp_ns + self.setback_ns, cloud=cloud)
        if sample.cloud is not None and self._anchor is not None:
            sample, self._anchor = sample._replace(T_map_odom=self._anchor), None
        self.backend.add(sample)

    def clear(self) -> None:
        """The user has asked for an empty map."""
        if not self._is_as_configured:
            self.begin()

    def on_restart(self, time_jumped: bool) -> None:
        if self.backend is not None and not self.has_left_map:
            self.backend.restart()
        self._anchor, self._stamp_ns, self.setback_ns = None, 0, 0

    def close(self) -> None:
        if self.backend is not None:
            self.backend.close()

    def _use(self, localizer: Localizer | None, backend: BackendProcess | None) -> None:
        self.close()
        self._set_localizer(localizer)
        self.backend, self._frozen, self._stamp_ns, self.setback_ns = backend, None, 0, 0
        self.has_left_map = self._is_as_configured = False

    def _set_localizer(self, localizer: Localizer | None) -> None:
        self.localizer = localizer
        self._log.retract("map.found", "map.lost", "map.unfound", "map.given", "map.coasting", "map.overruled")
        if self.pipeline is not None:
            self.pipeline.localizer = localizer
