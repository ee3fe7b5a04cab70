"""With `map.autosave`: keeps the map and the pose on disk, and takes them up after a crash of the node or back end."""

from __future__ import annotations

import math
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dlio_py.common.atomic import drafting
from dlio_py.common.errors import DlioError, NoMapError
from dlio_py.common.geometry import apply
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.field.cloud import Cloud
from dlio_py.localization.last_pose import LastPose
from dlio_py.localization.localizer import Localizer
from dlio_py.mapping.exports import MAP_FILES
from dlio_py.mapping.folder import ANOTHER_DIRECTORY, put_in_place
from dlio_py.mapping.store import MapFile, write_map
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Health, Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros.services.saving import save_directory
from dlio_py.ros.site import MadeMap, Site
from dlio_py.ros.worker import Worker

MAP_PERIODS = 2.0, 20.0  # s between two maps: the longer leaves 10 s to write one
MAP_BYTES_PER_SECOND = 1e6  # which sets the period between those, to spare the disk
POSE_PERIOD = 0.5  # s between two poses
WRITING = 0.3  # of the time, at most, for maps that are so large or scans that are played so fast
RESTART_PERIOD = 30.0  # s between two restarts of the back end
VIEWS, VIEW_POINTS, VIEW_NS = 3, 8000, 950_000_000  # kept with the pose while mapping, and how far apart
EARLIER = 5  # maps that are kept of those that a reset or a jump in time has ended: the largest
_STILL = 0.02  # m, or rad, by which the pose may have changed without being written again


class _Placed(NamedTuple):
    """A step whose place in the map is known."""

    step: Step
    T_map_odom: np.ndarray
    localizer: Localizer | None  # that says so
    views: list[Cloud] | None  # the last sweeps, in odom. None for a guess, which they would bear out


class Autosave:
    """It writes on two threads of its own. Its public methods are for whichever thread has the pipeline."""

    def __init__(self, config: Config, site: Site, worker: Worker, log: LogOnce) -> None:
        self._config, self._site, self._worker, self._log = config, site, worker, log
        self._folder = save_directory(config) / "autosave"
        self._map_path, self._pose_path = self._folder / MAP_FILES[0], self._folder / "pose.npz"
        self.failures: dict[str, str] = {}  # why the "map" or the "pose" was last not written
        self._launched = f"{config.map.path}, {config.map.extend}"  # another launch does not take up this one's files
        if config.map.extend and config.map.path:
            self._launched += f", {MapFile(config.map.path).checksum}"
        self._latest: _Placed | None = None
        self._views: deque[tuple[int, Cloud]] = deque(maxlen=VIEWS)  # in odom
        self._written: LastPose | None = None
        self._fingerprint = self._keyframes = self._saved_ns = 0  # of the last map
        self._saved, self._writing, self._restarted = -math.inf, 0.0, -math.inf  # when, for how long, and when
        self._period = MAP_PERIODS[0]
        self._restored: Sequence[np.ndarray] = ()  # the views that the last run left
        self._lock = threading.Lock()  # of the files; nothing waits for the worker while it is held
        self._closing = threading.Event()
        self._threads = [
            threading.Thread(target=self._repeat, args=(what, work), name="dlio autosave", daemon=True)
            for what, work in (("pose", self._write_pose), ("map", self._keep_map))
        ]

    def restore(self) -> None:
        """Begins the site where the last run of this launch was, or else as configured."""
        site, config = self._site, self._config.map
        try:
            last = LastPose.read(self._pose_path)
        except DlioError as error:
            last = None
            self._log.warn("autosave.pose", f"The robot is looked for in the whole map. {error}")
        is_ours = last is None or last.launched == self._launched
        try:
            if is_ours and last is not None and last.map_path and last.map_path != config.path:
                site.localize_in(site.open_localizer(last.map_path))
            elif is_ours and (config.extend or not config.path) and self._map_path.exists():
                site.continue_in(*site.open_continuation(str(self._map_path)), None, not (last and last.is_paused))
        except DlioError as error:
            fix = f"Or remove {self._folder} to start without it."
            raise DlioError(f"The map of the last run cannot be taken up. {error} {fix}") from None
        if site.localizer is None:
            site.begin()
        if site.localizer is not None:
            self._fingerprint = site.localizer.reference.fingerprint
            if last is not None and is_ours:
                last.give_to(site.localizer)
                self._restored = last.views if last.fingerprint == self._fingerprint else ()
                self._log.info("autosave.restored", f"Going on from the last pose in {site.localizer.reference.name}.")

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        site, stamp_ns, views = self._site, step.estimate.stamp_ns, self._views
        if step.estimate.health is Health.LOST or not (site.can_map and site.is_sure):
            views.clear()
        elif not views or not 0 <= stamp_ns - views[-1][0] < VIEW_NS:
            views.append((stamp_ns, step.resample(VIEW_POINTS)))
        if (site.is_sure or site.is_ambiguous) and (T_map_odom := site.correction(step)) is not None:
            self._latest = _Placed(step, T_map_odom, site.localizer, [v for _, v in views] if site.is_sure else None)

    def on_restart(self, time_jumped: bool) -> None:
        localizer, self._latest, self._saved = self._site.localizer, None, -math.inf
        self._fingerprint, self._keyframes = localizer.reference.fingerprint if localizer else 0, self._site.keyframes
        self._views.clear()

    def stop(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join()

    def write_now(self) -> None:
        with suppress(DlioError):  # the save on exit tells of it
            if self._site.keyframes != self._keyframes:
                self._write_map(self._site.made_map())
        with suppress(DlioError):
            self._write_pose()

    def _repeat(self, what: str, work: Callable[[], bool]) -> None:
        while not self._closing.wait(POSE_PERIOD):
            try:
                if work():
                    self.failures.pop(what, None)
            except NoMapError:
                pass
            except Exception as error:  # whatever it is, the next try may succeed
                self.failures[what] = text = f"The {what} cannot be saved. {error}"
                self._log.warn(f"autosave:{type(error)}:{what}", text)

    def _write_pose(self) -> bool:
        """Whether it did."""
        site, latest = self._site, self._latest
        if latest is None or latest.localizer is not site.localizer:
            return False
        step, T_map_odom, localizer, views = latest
        pose, last = LastPose(T_map_odom @ step.estimate.pose, self._launched), self._written
        if localizer is not None and not site.can_map:
            pose = pose._replace(map_path=localizer.reference.name, fingerprint=localizer.reference.fingerprint)
        else:
            pose = pose._replace(fingerprint=self._fingerprint, is_paused=not site.is_mapping)
        if last is not None and last[1:-1] == pose[1:-1] and np.abs(last.T_map_base - pose.T_map_base).max() < _STILL:
            return False
        if views is None:
            pose = pose._replace(views=self._restored)
        else:
            self._restored = ()
            pose = pose._replace(views=[apply(T_map_odom, np.r_[view.origins[:1], view.points]) for view in views])
        pose.write(self._pose_path)
        self._written = pose
        return True

    def _keep_map(self) -> bool:
        """Whether it has written one."""
        site, latest, now = self._site, self._latest, time.monotonic()
        if site.backend is not None and site.backend.failure:
            if site.can_map and now - self._restarted > RESTART_PERIOD:
                self._restarted = now
                self._restart_backend(site.backend.failure)
            return False
        stamp_ns = self._saved_ns if latest is None else latest.step.estimate.stamp_ns
        is_due = max(now - self._saved, abs(stamp_ns - self._saved_ns) * 1e-9) >= self._period
        if site.keyframes == self._keyframes or not is_due or now - self._saved < self._writing / WRITING:
            return False
        is_written = True  # a failure is not tried again at once
        try:
            is_written = self._write_map(self._worker.ask(site.made_map))
        finally:
            if is_written:
                self._saved, self._saved_ns, self._writing = now, stamp_ns, time.monotonic() - now
        return is_written

    def _write_map(self, made: MadeMap) -> bool:
        keyframes = self._site.keyframes
        if isinstance(made, TiledMap) and self._site.backend is not None:
            return False  # odometry's own must not take the place of a corrected one
        if self._site.can_map and not self._site.is_sure:
            return False  # a guess that is mapped would bear itself out at the next start
        with self._lock, drafting(self._folder, ANOTHER_DIRECTORY) as drafts:
            if isinstance(made, TiledMap):
                write_map(drafts / MAP_FILES[0], made)
            elif not made.checkpoint(drafts / MAP_FILES[0]):
                return False
            _, lineage = put_in_place(drafts, self._log)
        self._fingerprint, self._keyframes = lineage, keyframes
        earlier = sorted(self._folder.glob("earlier-*/map.dlio"), key=lambda file: -file.stat().st_size)
        for file in earlier[EARLIER:]:
            shutil.rmtree(file.parent)
        self._period = float(np.clip(self._map_path.stat().st_size / MAP_BYTES_PER_SECOND, *MAP_PERIODS))
        return True

    def _restart_backend(self, failure: str) -> None:
        site, latest = self._site, self._latest
        if not (self._map_path.exists() and MapFile(self._map_path).lineage == self._fingerprint):
            self._worker.ask(site.begin)
        else:
            localizer, backend = site.open_continuation(str(self._map_path))
            T_map_odom = latest and site.hand_over(localizer, latest.step)
            self._worker.ask(lambda: site.continue_in(localizer, backend, T_map_odom, site.is_mapping))
        self._log.warn(f"backend.restart:{self._restarted}", f"{failure} It goes on from the map that was last saved.")
