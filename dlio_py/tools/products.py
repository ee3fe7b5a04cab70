"""What a run makes of its steps, and the files that it writes of that."""

from __future__ import annotations

import gc
import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.backend import is_wanted
from dlio_py.bags.source import Source
from dlio_py.common.errors import DlioError, IncompleteError, NotLocalizedError
from dlio_py.common.keeping import Inputs, spare
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import config_to_dict
from dlio_py.config.schema import Config
from dlio_py.localization.localizer import Localizer
from dlio_py.mapping.exports import MAP_FILES, write_grid, write_points
from dlio_py.mapping.mesh.chunks import require_mesher
from dlio_py.mapping.store import write_map
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.sources.kitti import camera_in_base, sequence_of
from dlio_py.tools.aside import aside
from dlio_py.tools.corrected import CorrectedResults, Stages
from dlio_py.tools.localized import LocalizedResults
from dlio_py.tools.page import write_page
from dlio_py.tools.report import TopView, top_view, top_view_of, write_report
from dlio_py.tools.results import (
    SUMMARY,
    Outcome,
    check_writable,
    checksums_after,
    earlier_summary,
    inputs_in,
    reason_of,
    staged,
    warn_of_doubles,
)
from dlio_py.tools.scanned import ScannedResults
from dlio_py.tools.survey import Sensors
from dlio_py.tools.trajectory import HEALTHS, Trajectory, announce_doubts
from dlio_py.warmup import compile_kernels

_REPORTS = "report.png", "report.html"
_ALWAYS = "trajectory.tum", "trajectory.kitti", "states.csv", *_REPORTS, SUMMARY


class Products:
    """Holds the pipeline of one pass over a source. It is made first, so that what cannot be done fails early."""

    pipeline: Pipeline

    def __init__(
        self,
        config: Config,
        log: LogOnce,
        folder: Path,
        mesh: bool,
        save_map: bool,
        dense: str | os.PathLike[str] | None,
        stages: Stages | None,
    ) -> None:
        self.config, self.log, self._folder = config, log, folder
        self.trajectory = self._odometry = Trajectory()
        self._localizer = Localizer(config.map, log) if config.map.path else None
        self._localized = LocalizedResults(self._localizer) if self._localizer else None
        self._started, self._outcome = time.perf_counter(), Outcome()
        self._wants_mesh, self._saves_map = mesh, save_map and (config.map.extend or not config.map.path)
        check_writable(folder)
        if mesh and config.map.path and not config.map.extend:
            raise DlioError("Localizing makes no map to mesh. Leave out `--mesh`, and use `dlio export` on the map.")
        if mesh:
            require_mesher()
        self.scanned = ScannedResults(config, log, folder, dense, mesh)
        self.corrected = CorrectedResults(config, log, stages) if is_wanted(config) else None

    def spare(self, inputs: Inputs) -> None:
        """Fails now if a result would take the place of an input."""
        inputs = self._outcome.inputs = inputs_in(self._folder, inputs)
        names = [*_ALWAYS, *MAP_FILES * self._saves_map, *["mesh.ply"] * self._wants_mesh]
        spare(inputs, self._folder, [*names, *filter(None, [self.scanned.dense])])

    def start(self, source: Source, sensors: Sensors, config: Config, levelling: np.ndarray | None) -> None:
        """`config` has what the source has added."""
        self.config, self._sensors, self._paths = config, sensors, source.paths
        self._sequence = sequence_of(source.files)
        if self.corrected is not None:
            self.corrected.start(source, sensors.tree)
        compile_kernels(config, self.log)
        keeps_map = self._saves_map or self._wants_mesh
        self.pipeline = Pipeline(
            config, sensors.selection, sensors.tree, self.log, keeps_map, self._localizer, levelling
        )
        self.pipeline.frontend.timeline.is_one_run = sensors.is_one_run

    def close(self) -> None:
        """Releases the pipeline and its map."""
        if hasattr(self, "pipeline"):
            del self.pipeline
            self._localizer = self._localized = self.corrected = None
            gc.collect()

    def settle(self, clouds: int, interrupted: bool) -> None:
        """After the last step. Raises unless there is a pose to write."""
        if not self.trajectory and interrupted:
            raise KeyboardInterrupt
        if not self.trajectory:
            raise DlioError(
                f"None of the {clouds} clouds on {', '.join(self._sensors.selection.lidars.values())} gave a pose. "
                "See the warnings above, or run `dlio check` on the bag."
            )
        if self._localized is not None:
            self._localized.finish()
            self.trajectory = self.trajectory if self.corrected else self._localized.trajectory

    def add(self, steps: Sequence[Step], arrival_ns: int) -> None:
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

    def write(self, interrupted: bool, may_fork: bool) -> dict[str, Any]:
        self._warn_of_segments()
        output, outcome, attempt = self._folder, self._outcome, self._outcome.attempt
        # A map that this run reads from its own output folder is an input, and so are the files that belong to it.
        holds_map = bool(self.config.map.path) and Path(self.config.map.path).resolve().parent == output.resolve()
        with staged(output, holds_map, outcome, self.log) as staging:
            tiled_map, extra = self._finish(staging)
            self.trajectory.write_tum(staging / "trajectory.tum")
            with attempt(staging, "states.csv"):
                self.trajectory.write_states(staging / "states.csv")
            with attempt(staging, "trajectory.kitti"):
                self.trajectory.write_kitti(staging / "trajectory.kitti", self._camera())
            announce_doubts(self.trajectory.doubtful(), self.log)
            with attempt(staging, "map.yaml", "map.pgm"), ExitStack() as pending:
                view = self._write_map(staging, tiled_map, pending, may_fork)
                summary = self._summary(interrupted) | extra
                del tiled_map
                self.close()  # which lowers the peak memory
                with attempt(staging, self.scanned.dense or "the dense cloud"):
                    summary |= self.scanned.write_dense(staging, self.trajectory, summary.get("origin"))
                if view is not None:
                    self._write_reports(staging, summary, view)
            warn_of_doubles(staging, self.log)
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

    def _camera(self) -> np.ndarray | None:
        return camera_in_base(self._sequence, self.pipeline.describe()["lidars"]) if self._sequence else None

    def _write_reports(self, staging: Path, summary: dict[str, Any], view: TopView) -> None:
        name = self._paths[0].resolve().name[:60] if self._paths else "Measurements"
        title = f"{name}: {summary['scans']} scans, {summary['path_length']:.1f} m"
        with self._outcome.attempt(staging, "report.png"):
            write_report(staging / "report.png", title, self.trajectory, view)
        with self._outcome.attempt(staging, "report.html"):
            write_page(staging / "report.html", title, summary, self.trajectory, view.points, self.log)

    def _compare(self, earlier: dict[str, Any], summary: dict[str, Any]) -> None:
        """Notes what is missing for want of the scans, and where the earlier results may be worth more."""
        missing, poorer = self._outcome.missing, self._outcome.poorer
        if failure := self.scanned.failure:
            if self.scanned.dense:
                missing[self.scanned.dense] = failure
            if self._wants_mesh and not self.config.map.path:
                missing["the fine mesh"], poorer["mesh.ply"] = failure, "the new mesh is the coarse one"
        did_localize = "localization" in earlier and "odometry.tum" not in earlier["files"]
        if "localization" in summary and not self.config.map.extend and not did_localize:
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
        if self.corrected is not None and self._localized is not None:
            extra["localization"] = self._localized.describe() | {
                "left_out": 0,
                "withdrawn": 0,
            }  # the graph places every scan
        if self.corrected is not None or self._localized is None or self._localizer is None:
            return tiled_map, extra | {"origin": tiled_map.origin and list(tiled_map.origin)}
        with self._outcome.attempt(staging, "route.csv"):
            self._localized.write(staging)
        origin = self._localizer.reference.tiled_map.origin
        return None, {"localization": self._localized.describe(), "origin": origin and list(origin)}

    def _write_map(
        self, staging: Path, tiled_map: TiledMap | None, pending: ExitStack, may_fork: bool
    ) -> TopView | None:
        """The grid is complete once `pending` is closed. Returns the map as the report shows it."""
        attempt, positions = self._outcome.attempt, self.trajectory.positions
        if tiled_map is not None and self._saves_map:
            with attempt(staging, "map.yaml", "map.pgm"):
                grid = partial(write_grid, staging / "map.yaml", tiled_map, self.config.grid)
                pending.enter_context(aside(grid, may_fork))  # it takes as long as all the other files
            for name, write in (("map.dlio", write_map), ("map.pcd", write_points)):
                with attempt(staging, name):
                    write(staging / name, tiled_map)
        if tiled_map is not None and self._wants_mesh:
            with attempt(staging, "mesh.ply"):
                self.scanned.write_mesh(staging, self.trajectory, tiled_map)
        with attempt(staging, *_REPORTS):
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
            "bags": [str(path) for path in self._paths],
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
