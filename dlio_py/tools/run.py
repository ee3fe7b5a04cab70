"""From a bag to a folder of results, in one plain call."""

from __future__ import annotations

import gc
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.backend import is_wanted
from dlio_py.bags.reader import Bag, BagPaths
from dlio_py.common.errors import DlioError, IncompleteError, NotLocalizedError
from dlio_py.common.geometry import angle_between
from dlio_py.common.keeping import Inputs, spare
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import config_to_dict, load_config
from dlio_py.config.schema import Config
from dlio_py.localization.localizer import Localizer
from dlio_py.mapping.exports import MAP_FILES, write_grid, write_points
from dlio_py.mapping.mesh.chunks import require_mesher
from dlio_py.mapping.store import write_map
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.tools.aside import aside
from dlio_py.tools.corrected import CorrectedResults, Stages
from dlio_py.tools.interrupts import Interrupts
from dlio_py.tools.localized import LocalizedResults
from dlio_py.tools.report import TopView, top_view, top_view_of, write_report
from dlio_py.tools.results import SUMMARY, Outcome, check_writable, checksums_after, earlier_summary, reason_of, staged
from dlio_py.tools.scanned import ScannedResults
from dlio_py.tools.survey import Sensors, find_sensors
from dlio_py.tools.trajectory import HEALTHS, Trajectory, announce_doubts
from dlio_py.warmup import compile_kernels

Progress = Callable[[int, int], None]  # clouds read, and clouds in all
_ALWAYS = "trajectory.tum", "states.csv", "report.png", SUMMARY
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
    computed is written, and then KeyboardInterrupt is raised. If one result cannot be made, the others are written,
    and then DlioError is raised; if only the room for the scans was lacking, the summary's `missing` says so.
    """
    inputs = [] if config is None or isinstance(config, Config) else [config]
    config = config if isinstance(config, Config) else load_config(config)
    return run_with(
        bag,
        output,
        config,
        LogOnce(),
        progress,
        mesh=mesh,
        save_map=save_map,
        close_loops=close_loops,
        dense=dense,
        inputs=inputs,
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
    inputs: Inputs = (),
    stages: Stages | None = None,
) -> dict[str, Any]:
    """`run`, for a caller that shows the warnings itself. With `may_fork`, a second process writes the grid.

    `inputs` are further files that it must spare. `stages` is told how the work after the last cloud goes on.
    """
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
            job.corrected = CorrectedResults(config, log, stages)
        with Interrupts() as interrupts, Bag(bag, job.log) as recording:
            job.spare([*inputs, *recording.files, config.map.path], folder)
            job.start(recording, levelling)
            interrupts.deferred = True
            with closing(job):
                if job.track(recording, interrupts, progress, may_replay=replays < _MOST_REPLAYS):
                    return job.write(folder, interrupts.requested)
                amended = job.pipeline.retimed or job.pipeline.amended
                levelling = None if amended else job.pipeline.levelling
        config, replays = amended or config, replays + 1
        log.retract(*_SYMPTOMS)
        log.faults.clear()  # those that the new configuration does not mend come again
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
        self.trajectory = self._odometry = Trajectory()
        self.corrected: CorrectedResults | None = None
        self._localizer = Localizer(config.map, log) if config.map.path else None
        self._localized = LocalizedResults(self._localizer) if self._localizer else None
        self._started = time.perf_counter()
        self._bags: list[Path] = []
        self._clouds, self._outcome = 0, Outcome()
        self._wants_mesh, self._may_fork = False, may_fork
        self._saves_map = save_map and (config.map.extend or not config.map.path)

    def plan_mesh(self) -> None:
        """Fails now, rather than after the work."""
        if self.config.map.path and not self.config.map.extend:
            raise DlioError("Localizing makes no map to mesh. Leave out `--mesh`, and use `dlio export` on the map.")
        require_mesher()
        self._wants_mesh = True

    def spare(self, inputs: Inputs, folder: Path) -> None:
        """Fails now if a result would take the place of an input."""
        self._outcome.inputs = inputs
        names = [*_ALWAYS, *MAP_FILES * self._saves_map, *["mesh.ply"] * self._wants_mesh]
        spare(inputs, folder, [*names, *filter(None, [self.scanned.dense])])

    def start(self, bag: Bag, levelling: np.ndarray | None) -> None:
        self._bags, self._may_level = bag.paths, levelling is None and not self.config.map.path
        self.sensors = find_sensors(bag, self.config, self.log)
        if self.corrected is not None:
            self.corrected.start(bag, self.sensors.tree)
        compile_kernels(self.config, self.log)
        selection, tree, localizer = self.sensors.selection, self.sensors.tree, self._localizer
        keeps_map = self._saves_map or self._wants_mesh
        self.pipeline = Pipeline(self.config, selection, tree, self.log, keeps_map, localizer, levelling)
        self.pipeline.frontend.timeline.is_one_run = self.sensors.is_one_run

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
            if topic in fix_topics:
                if self.corrected is not None:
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
        pipeline = self.pipeline
        return bool(pipeline.amended or pipeline.retimed) or (self._may_level and pipeline.levelling is not None)

    def _keep(self, steps: Sequence[Step], arrival_ns: int) -> None:
        if problem := self.pipeline.frontend.missing or self.pipeline.frontend.refusal:
            raise DlioError(problem)  # the transforms have been read ahead, so waiting cannot help
        for step in steps:
            estimate = step.estimate
            self._odometry.append(estimate.stamp_ns, estimate.pose, estimate.health, step.compute_seconds, estimate)
            self.scanned.add(step)
        if self._localized is not None:
            self._localized.add(steps)
        if self.corrected is not None:
            with self._correcting():
                self.corrected.add(steps, self.pipeline, arrival_ns)

    @contextmanager
    def _correcting(self) -> Iterator[None]:
        """If the back end fails, the results are those that a run without it gives."""
        try:
            yield
        except NotLocalizedError:
            raise
        except Exception as error:
            if not self.trajectory:
                raise
            self._outcome.missing["the correction"] = reason_of(error)
            self.corrected = None
            if self._localized is not None:
                self.trajectory, self._saves_map = self._localized.trajectory, False
                self._outcome.missing |= dict.fromkeys(MAP_FILES, reason_of(error))

    def write(self, output: Path, interrupted: bool) -> dict[str, Any]:
        self._warn_of_segments()
        outcome, attempt = self._outcome, self._outcome.attempt
        # A map that this run reads from its own output folder is an input, and so are the files that belong to it.
        holds_map = bool(self.config.map.path) and Path(self.config.map.path).resolve().parent == output.resolve()
        with staged(output, holds_map, outcome, self.log) as staging:
            tiled_map, extra = self._finish(staging)
            self.trajectory.write_tum(staging / "trajectory.tum")
            with attempt(staging, "states.csv"):
                self.trajectory.write_states(staging / "states.csv")
            announce_doubts(self.trajectory.doubtful(), self.log)
            with attempt(staging, "map.yaml", "map.pgm"), ExitStack() as pending:
                view = self._write_map(staging, tiled_map, pending)
                summary = self._summary(interrupted) | extra
                del tiled_map
                self.close()  # which lowers the peak memory
                with attempt(staging, self.scanned.dense or "the dense cloud"):
                    summary |= self.scanned.write_dense(staging, self.trajectory, summary.get("origin"))
                title = f"{self._bags[0].resolve().name[:60]}: {summary['scans']} scans, {summary['path_length']:.1f} m"
                if view is not None:
                    with attempt(staging, "report.png"):
                        write_report(staging / "report.png", title, self.trajectory, view)
            self._compare(earlier_summary(output), summary)
            summary["warnings"], summary["missing"] = list(self.log.warnings), outcome.missing
            summary["files"] = sorted([SUMMARY, *(file.name for file in staging.iterdir())])
            summary["checksums"] = checksums_after(staging, output, None if holds_map else outcome.missing)
            summary["wall_seconds"] = time.perf_counter() - self._started
            with attempt(staging, SUMMARY):
                (staging / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
            if SUMMARY in outcome.missing:
                summary["files"].remove(SUMMARY)
                outcome.poorer["*"] = "the new results are not whole"
        self.log.info("run.written", f"Wrote {', '.join(summary['files'])} to {output}")
        if set(outcome.missing.values()) - {self.scanned.failure}:  # of which a warning has told
            raise IncompleteError.of(outcome.missing)
        return summary

    def _compare(self, earlier: dict[str, Any], summary: dict[str, Any]) -> None:
        """Notes what is missing for want of the scans, and where the earlier results may be worth more."""
        missing, poorer = self._outcome.missing, self._outcome.poorer
        if failure := self.scanned.failure:
            if self.scanned.dense:
                missing[self.scanned.dense] = failure
            if self._wants_mesh and not self.config.map.path:
                missing["the fine mesh"], poorer["mesh.ply"] = failure, "the new mesh is the coarse one"
        if "localization" in summary and "localization" not in earlier:
            poorer["*"] = "this run only localizes"
        elif "the correction" in missing:
            poorer["*"] = "this run is not corrected"
        elif summary["interrupted"] and not earlier.get("interrupted"):
            poorer["*"] = "this run was interrupted"

    def _finish(self, staging: Path) -> tuple[TiledMap | None, dict[str, Any]]:
        """Settles the trajectory. Returns the map that the run has made, if any, and the entries for the summary."""
        tiled_map: TiledMap = self.pipeline.tiled_map
        extra: dict[str, Any] = {}
        if self.corrected is not None:
            with self._correcting():
                self.trajectory, tiled_map, extra = self.corrected.finish(self.trajectory, tiled_map)
                with self._outcome.attempt(staging, "odometry.tum"):
                    self._odometry.write_tum(staging / "odometry.tum")
        if self.corrected is not None or self._localized is None or self._localizer is None:
            return tiled_map, extra | {"origin": tiled_map.origin and list(tiled_map.origin)}
        with self._outcome.attempt(staging, "route.csv"):
            self._localized.write(staging)
        origin = self._localizer.reference.tiled_map.origin
        return None, {"localization": self._localized.describe(), "origin": origin and list(origin)}

    def _write_map(self, staging: Path, tiled_map: TiledMap | None, pending: ExitStack) -> TopView | None:
        """The grid is complete once `pending` is closed. Returns the map as the report shows it."""
        attempt, positions = self._outcome.attempt, self.trajectory.positions
        if tiled_map is not None and self._saves_map:
            with attempt(staging, "map.yaml", "map.pgm"):
                grid = partial(write_grid, staging / "map.yaml", tiled_map, self.config.grid)
                pending.enter_context(aside(grid, self._may_fork))  # it takes as long as all the other files
            for name, write in (("map.dlio", write_map), ("map.pcd", write_points)):
                with attempt(staging, name):
                    write(staging / name, tiled_map)
        if tiled_map is not None and self._wants_mesh:
            with attempt(staging, "mesh.ply"):
                self.scanned.write_mesh(staging, self.trajectory, tiled_map)
        with attempt(staging, "report.png"):
            if tiled_map is not None:
                return top_view_of(tiled_map, positions)
            assert self._localized is not None
            points, cell_size = self._localized.surroundings()
            return top_view(lambda: [points], cell_size, positions)
        return None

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
