"""From a bag to a folder of results, in one plain call."""

from __future__ import annotations

import gc
import json
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.backend import is_wanted
from dlio_py.bags.reader import Bag, BagPaths
from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import angle_between
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import config_to_dict, load_config
from dlio_py.config.schema import Config
from dlio_py.localization.localizer import Localizer
from dlio_py.mapping.exports import write_grid, write_points
from dlio_py.mapping.mesh.chunks import require_mesher
from dlio_py.mapping.store import write_map
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.tools.aside import aside
from dlio_py.tools.corrected import CorrectedResults
from dlio_py.tools.interrupts import Interrupts
from dlio_py.tools.localized import LocalizedResults
from dlio_py.tools.report import TopView, top_view, top_view_of, write_report
from dlio_py.tools.results import SUMMARY, check_writable, staged
from dlio_py.tools.scanned import ScannedResults
from dlio_py.tools.survey import Sensors, find_sensors
from dlio_py.tools.trajectory import HEALTHS, Trajectory, announce_doubts
from dlio_py.warmup import compile_kernels

Progress = Callable[[int, int], None]  # clouds read, and clouds in all
_MOST_REPLAYS = 3  # an IMU may be wrong in its unit, its signs and its bias
_SYMPTOMS = "lost", "gravity.", "imu.disagrees", "imu.contradicts", "imu.rotation", "imu.offset"  # of a misread IMU


def run(
    bag: BagPaths,
    output: str | os.PathLike[str],
    config: Config | str | os.PathLike[str] | None = None,
    *,
    mesh: bool = False,
    save_map: bool = True,
    close_loops: bool = False,
    progress: Progress | None = None,
    dense: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Runs the odometry on a bag, or on several in a row, writes the results into `output`, and returns the summary.

    `config` is a `Config` or the path of a YAML file. `progress` is called with the clouds read and the clouds in all.
    `dense` names a `.pcd`, `.ply`, `.las` or `.laz` file in `output`, for the dense cloud.
    Findings and warnings go to the logger `dlio_py`, and bad input raises DlioError. After Ctrl-C or SIGTERM, what was
    computed is written, and then KeyboardInterrupt is raised.
    """
    config = config if isinstance(config, Config) else load_config(config)
    return run_with(
        bag, output, config, LogOnce(), progress, mesh=mesh, save_map=save_map, close_loops=close_loops, dense=dense
    )


def run_with(
    bag: BagPaths,
    output: str | os.PathLike[str],
    config: Config,
    log: LogOnce,
    progress: Progress | None,
    *,
    mesh: bool = False,
    save_map: bool = True,
    close_loops: bool = False,
    dense: str | os.PathLike[str] | None = None,
    may_fork: bool = False,
) -> dict[str, Any]:
    """`run`, for a caller that shows the warnings itself. With `may_fork`, a second process writes the grid."""
    folder = Path(os.path.expanduser(output))
    config = replace(config, map=replace(config.map, close_loops=True)) if close_loops else config
    replays, levelling = 0, None
    while True:
        job = _Run(config, log, save_map, may_fork)
        check_writable(folder)
        if mesh:
            job.plan_mesh()
        job.scanned = ScannedResults(config, log, folder, dense, mesh)
        if is_wanted(config):
            job.corrected = CorrectedResults(config, log, folder)
        with Interrupts() as interrupts, Bag(bag, job.log) as recording:
            job.start(recording, levelling)
            interrupts.deferred = True
            with closing(job):
                if job.track(recording, interrupts, progress, may_replay=replays < _MOST_REPLAYS):
                    return job.write(folder, interrupts.requested)
                amended, levelling = job.pipeline.amended, None if job.pipeline.amended else job.pipeline.levelling
        config, replays = amended or config, replays + 1
        log.retract(*_SYMPTOMS)
        text = "So the bag is read again from its start. What was said of tracking before that warning is void."
        if levelling is not None:
            lean = math.degrees(angle_between(levelling, np.eye(3)))
            text = f"The odom frame leaned by {lean:.1f} deg, and was levelled by reading the bag again from its start."
        log.info(f"run.replay.{replays}", text)


class _Run:
    pipeline: Pipeline
    sensors: Sensors
    scanned: ScannedResults

    def __init__(self, config: Config, log: LogOnce, save_map: bool, may_fork: bool) -> None:
        self.config = config
        self.log = log
        self.trajectory = Trajectory()
        self.corrected: CorrectedResults | None = None
        self._localizer = Localizer(config.map, log) if config.map.path else None
        self._localized = LocalizedResults(self._localizer) if self._localizer else None
        self._started = time.perf_counter()
        self._bags: list[Path] = []
        self._clouds = 0
        self._wants_mesh, self._may_fork = False, may_fork
        self._saves_map = save_map and (config.map.extend or not config.map.path)

    def plan_mesh(self) -> None:
        """Fails now, rather than after the work."""
        if self.config.map.path and not self.config.map.extend:
            raise DlioError("Localizing makes no map to mesh. Leave out `--mesh`, and use `dlio export` on the map.")
        require_mesher()
        self._wants_mesh = True

    def start(self, bag: Bag, levelling: np.ndarray | None) -> None:
        self._bags, self._may_level = bag.paths, levelling is None and not self.config.map.path
        self.sensors = find_sensors(bag, self.config, self.log)
        if self.corrected is not None:
            self.corrected.start(bag, self.sensors.tree)
        compile_kernels(self.config, self.log)
        selection, tree, localizer = self.sensors.selection, self.sensors.tree, self._localizer
        keeps_map = self._saves_map or self._wants_mesh
        self.pipeline = Pipeline(self.config, selection, tree, self.log, keeps_map, localizer, levelling)

    def close(self) -> None:
        """Releases the pipeline and its map."""
        if hasattr(self, "pipeline"):
            del self.pipeline
            self._localizer = self._localized = self.corrected = None
            gc.collect()

    def track(self, bag: Bag, interrupts: Interrupts, progress: Progress | None, may_replay: bool) -> bool:
        """False if it stops early, as the scans show a configuration that suits the IMU better, or that odom leans."""
        selection, pipeline = self.sensors.selection, self.pipeline
        total = sum(bag.counts[topic] for topic in selection.lidars.values())
        fix_topics, arrival_ns = self.corrected.topics if self.corrected else [], 0
        lidar_topics = set(selection.lidars.values())
        for topic, arrival_ns, message in bag.messages([*self.sensors.topics, *fix_topics]):
            if interrupts.requested:
                self.log.warn("run.interrupted", f"Interrupted after {self._clouds} of {total} clouds.")
                break
            if self.corrected is not None and topic in fix_topics:
                self.corrected.add_fix(message, arrival_ns)
                continue
            self._keep(pipeline.add(topic, message, arrival_ns), arrival_ns)
            if may_replay and self._is_amended and not interrupts.requested:
                return False
            if topic in lidar_topics:
                self._clouds += 1
                if progress:
                    progress(self._clouds, total)
        self._keep(pipeline.flush(), arrival_ns)
        if may_replay and self._is_amended and not interrupts.requested:
            return False
        if not self.trajectory and interrupts.requested:
            raise KeyboardInterrupt
        if not self.trajectory:
            raise DlioError(
                f"None of the {total} clouds on {', '.join(selection.lidars.values())} gave a pose. "
                "See the warnings above, or run `dlio check` on the bag."
            )
        if self._localized is not None:
            self._localized.finish()
            self.trajectory = self.trajectory if self.corrected else self._localized.trajectory
        return True

    @property
    def _is_amended(self) -> bool:
        return self.pipeline.amended is not None or (self._may_level and self.pipeline.levelling is not None)

    def _keep(self, steps: Sequence[Step], arrival_ns: int) -> None:
        if problem := self.pipeline.frontend.missing or self.pipeline.frontend.refusal:
            raise DlioError(problem)  # the transforms have been read ahead, so waiting cannot help
        for step in steps:
            estimate = step.estimate
            self.trajectory.append(estimate.stamp_ns, estimate.pose, estimate.health, step.compute_seconds, estimate)
            self.scanned.add(step)
        if self._localized is not None:
            self._localized.add(steps)
        if self.corrected is not None:
            self.corrected.add(steps, self.pipeline, arrival_ns)

    def write(self, output: Path, interrupted: bool) -> dict[str, Any]:
        self._warn_of_segments()
        # A map that this run reads from its own output folder is an input, not a stale result.
        holds_map = bool(self.config.map.path) and Path(self.config.map.path).resolve().parent == output.resolve()
        with staged(output, keep_earlier=holds_map) as staging, ExitStack() as pending:
            view, extra = (
                self._write_localized(staging)
                if self._localized and not self.corrected
                else self._write_mapped(staging, pending)
            )
            self.trajectory.write_tum(staging / "trajectory.tum")
            self.trajectory.write_states(staging / "states.csv")
            announce_doubts(self.trajectory.doubtful(), self.log)
            summary = self._summary(interrupted) | extra
            self.close()  # which lowers the peak memory
            summary |= self.scanned.write_dense(staging, self.trajectory, summary.get("origin"))
            summary["warnings"] = list(self.log.warnings)
            title = f"{self._bags[0].resolve().name[:60]}: {summary['scans']} scans, {summary['path_length']:.1f} m"
            write_report(staging / "report.png", title, self.trajectory, view)
            pending.close()
            summary["files"] = sorted([SUMMARY, *(file.name for file in staging.iterdir())])
            summary["wall_seconds"] = time.perf_counter() - self._started
            (staging / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
        self.log.info("run.written", f"Wrote {', '.join(summary['files'])} to {output}")
        return summary

    def _write_mapped(self, staging: Path, pending: ExitStack) -> tuple[TopView, dict[str, Any]]:
        tiled_map: TiledMap = self.pipeline.tiled_map
        extra: dict[str, Any] = {}
        if self.corrected is not None:
            self.trajectory.write_tum(staging / "odometry.tum")
            self.trajectory, tiled_map, extra = self.corrected.finish(self.trajectory, tiled_map)
        extra["origin"] = tiled_map.origin and list(tiled_map.origin)
        if self._saves_map:
            grid = partial(write_grid, staging / "map.yaml", tiled_map, self.config.grid)
            pending.enter_context(aside(grid, self._may_fork))  # it takes as long as all the other files
            write_map(staging / "map.dlio", tiled_map)
            write_points(staging / "map.pcd", tiled_map)
        if self._wants_mesh:
            self.scanned.write_mesh(staging, self.trajectory, tiled_map)
        return top_view_of(tiled_map, self.trajectory.positions), extra

    def _write_localized(self, staging: Path) -> tuple[TopView, dict[str, Any]]:
        assert self._localized is not None and self._localizer is not None
        self._localized.write(staging)
        points, cell_size = self._localized.surroundings()
        view = top_view(lambda: [points], cell_size, self.trajectory.positions)
        origin = self._localizer.reference.tiled_map.origin
        return view, {"localization": self._localized.describe(), "origin": origin and list(origin)}

    def _warn_of_segments(self) -> None:
        lines = [str(part.start + 1) for part in self.trajectory.segments()[1:]]
        if lines and (self._localized is None or self.corrected):
            self.log.warn(
                "run.segments",
                f"Time jumps back, so trajectory.tum starts from a new origin at line {', '.join(lines[:10])}"
                f"{' and later' * (len(lines) > 10)}. Split it there to evaluate it. The map is that of the last part.",
            )

    def _summary(self, interrupted: bool) -> dict[str, Any]:
        trajectory, frontend = self.trajectory, self.pipeline.frontend
        stamps_ns, healths, segments = trajectory.stamps_ns, trajectory.healths, trajectory.segments()
        return {
            "bags": [str(path) for path in self._bags],
            **self.pipeline.describe(),
            "scans": len(trajectory),
            "health": {health.value: int((healths == index).sum()) for index, health in enumerate(HEALTHS)},
            "doubtful": [part._asdict() | {"directions": [*part.directions]} for part in trajectory.doubtful()],
            "counts": dict(frontend.counts),
            "duration": sum(int(stamps_ns[part][-1] - stamps_ns[part][0]) for part in segments) / 1e9,
            "path_length": trajectory.path_length(),
            "segments": [part.start + 1 for part in segments],
            "interrupted": interrupted,
            "compute_seconds": self.pipeline.compute_seconds,
            "findings": list(self.log.findings),
            "warnings": list(self.log.warnings),
            "config": config_to_dict(self.config),
        }
