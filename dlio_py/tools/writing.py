"""The files of a run or of a refinement, written from its trajectory, its map and its survey."""

from __future__ import annotations

import json
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.atomic import check_writable
from dlio_py.common.errors import IncompleteError
from dlio_py.common.keeping import Inputs, spare
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import config_to_dict
from dlio_py.config.schema import Config
from dlio_py.mapping.exports import MAP_FILES, write_grid, write_points
from dlio_py.mapping.mesh.chunks import require_mesher
from dlio_py.mapping.mesh.whole import export_mesh
from dlio_py.mapping.store import write_map
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.survey.run_file import NAME, Survey
from dlio_py.tools.aside import aside
from dlio_py.tools.corrected import Stages, unseen
from dlio_py.tools.page import write_page
from dlio_py.tools.report import TopView, top_view_of, write_report
from dlio_py.tools.results import SUMMARY, Outcome, checksums_after, earlier_summary, inputs_in, staged, warn_of_doubles
from dlio_py.tools.scanned import NoRoomError, dense_name, write_dense, write_mesh
from dlio_py.tools.trajectory import HEALTHS, Trajectory, announce_doubts

_REPORTS = "report.png", "report.html"
_ALWAYS = "trajectory.tum", "trajectory.kitti", "states.csv", *_REPORTS, SUMMARY


class Wanted(NamedTuple):
    """What is asked for, beside the trajectory and the reports."""

    mesh: bool = False
    save_map: bool = True
    dense: str | os.PathLike[str] | None = None
    keep_scans: bool = False
    refine: bool = False


class Writer(ABC):
    """It is made before the work, so that what cannot be done fails early."""

    def __init__(
        self, config: Config, log: LogOnce, folder: Path, wanted: Wanted, stages: Stages | None, is_on_earth: bool
    ) -> None:
        self.config, self.log, self._folder, self._wanted = config, log, folder, wanted
        self.trajectory, self._stages = Trajectory(), stages or unseen
        self._started, self._outcome = time.perf_counter(), Outcome()
        self._survey: Survey | None = None
        self._has_all_scans = True  # of the map
        self._failure = ""  # why results were given up
        check_writable(folder)
        if wanted.mesh:
            require_mesher()
        self._dense = dense_name(wanted.dense, folder, config, is_on_earth)

    def spare(self, inputs: Inputs) -> None:
        """Fails now if a result would take the place of an input."""
        inputs, wanted = inputs_in(self._folder, inputs), self._wanted
        self._outcome.inputs = inputs
        names = [*_ALWAYS, *MAP_FILES * wanted.save_map, *["mesh.ply"] * wanted.mesh, *[NAME] * wanted.keep_scans]
        spare(inputs, self._folder, [*names, *filter(None, [self._dense])])

    def write(self, may_fork: bool) -> dict[str, Any]:
        output, outcome, attempt = self._folder, self._outcome, self._outcome.attempt
        # A map that this run reads from its own output folder is an input, and so are the files that belong to it.
        holds_map = bool(self.config.map.path) and Path(self.config.map.path).resolve().parent == output.resolve()
        with staged(output, holds_map, outcome, self.log) as staging:
            tiled_map, extra = self._finish(staging)
            self.trajectory.write_tum(staging / "trajectory.tum")
            with attempt(staging, "states.csv"):
                self.trajectory.write_states(staging / "states.csv")
            with attempt(staging, "trajectory.kitti"):
                camera = extra.get("T_base_camera")
                self.trajectory.write_kitti(staging / "trajectory.kitti", camera and np.array(camera))
            announce_doubts(self.trajectory.doubtful(), self.log)
            with ExitStack() as pending:
                view = self._write_map(staging, tiled_map, pending, may_fork)
                summary = extra | self._summary()
                del tiled_map
                self._release()  # which lowers the peak memory
                self._write_dense(staging, summary)
                if view is not None:
                    self._write_reports(staging, summary, view)
            if self._wanted.keep_scans and self._survey is not None:
                with attempt(staging, NAME):
                    self._keep_scans(staging / NAME, self._survey, summary)
            warn_of_doubles(staging, self.log)
            self._compare(earlier_summary(output), summary)
            summary["warnings"], summary["missing"] = list(self.log.warnings), outcome.missing
            summary["files"] = sorted([SUMMARY, *(file.name for file in staging.iterdir())])
            staying = None if holds_map else outcome.missing.keys() - outcome.poorer.keys()
            summary["checksums"] = checksums_after(staging, output, staying)
            summary["wall_seconds"] = time.perf_counter() - self._started
            with attempt(staging, SUMMARY):
                (staging / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
            if SUMMARY in outcome.missing:
                summary["files"].remove(SUMMARY)
                outcome.poorer["*"] = "the new results are not whole"
        self.log.info("run.written", f"Wrote {', '.join(summary['files'])} to {output}")
        if set(outcome.missing.values()) - {self._failure}:  # of which a warning has told
            raise IncompleteError.of(outcome.missing)
        return summary

    @abstractmethod
    def _finish(self, staging: Path) -> tuple[TiledMap | None, dict[str, Any]]:
        """Settles the trajectory and the survey. Returns the new map, if any, and its own entries for the summary."""

    @abstractmethod
    def _keep_scans(self, path: Path, survey: Survey, summary: dict[str, Any]) -> None: ...

    def _release(self) -> None:  # noqa: B027
        """The map is no longer needed."""

    def _view(self, tiled_map: TiledMap | None) -> TopView:
        assert tiled_map is not None
        return top_view_of(tiled_map, self.trajectory.positions)

    def _compare(self, earlier: dict[str, Any], summary: dict[str, Any]) -> None:
        """Notes where the earlier results may be worth more."""
        if NAME in self._outcome.missing:
            self._outcome.poorer[NAME] = "its scans are not those of the new results"
        if _joined_runs(earlier) > _joined_runs(summary):
            self._outcome.poorer["*"] = "they join more runs"

    def _lose(self, why: str, *names: str) -> None:
        """Gives these results up with a warning. That raises nothing at the end."""
        self._failure = self._failure or why
        self._outcome.missing |= dict.fromkeys(names, self._failure)
        if "the fine mesh" in names:
            self._outcome.poorer["mesh.ply"] = "the new mesh is the coarse one"
        words = {
            "the fine mesh": "The mesh is made from the map's cells.",
            "the refinement": "The poses are not refined.",
        }
        lost = " ".join(words.get(name, f"{name} is not written.") for name in names)
        self.log.warn(f"scans.disk:{names}", f"{why} {lost}")

    def _write_map(
        self, staging: Path, tiled_map: TiledMap | None, pending: ExitStack, may_fork: bool
    ) -> TopView | None:
        """The grid and map.dlio are complete once `pending` is closed. Returns the map as the report shows it."""
        attempt = self._outcome.attempt
        if tiled_map is not None and self._wanted.save_map:
            grid = partial(write_grid, staging / "map.yaml", tiled_map, self.config.grid)
            pending.enter_context(self._aside(staging, ("map.yaml", "map.pgm"), grid, may_fork))
            cells = partial(write_map, staging / "map.dlio", tiled_map)
            pending.enter_context(self._aside(staging, ("map.dlio",), cells, may_fork))
            with attempt(staging, "map.pcd"):
                write_points(staging / "map.pcd", tiled_map)
        if tiled_map is not None and self._wanted.mesh:
            with attempt(staging, "mesh.ply"):
                self._write_mesh(staging / "mesh.ply", tiled_map)
        with attempt(staging, *_REPORTS):
            return self._view(tiled_map)
        return None

    @contextmanager
    def _aside(self, staging: Path, names: tuple[str, ...], job: Callable[[], None], may_fork: bool) -> Iterator[None]:
        """An attempt at these files, beside the block."""
        with ExitStack() as running:
            with self._outcome.attempt(staging, *names):
                running.enter_context(aside(job, may_fork))
            del job
            yield
            with self._outcome.attempt(staging, *names):
                running.close()

    def _write_mesh(self, path: Path, tiled_map: TiledMap) -> None:
        if self._survey is not None and self._has_all_scans:
            config = replace(self.config, map=replace(self.config.map, cell_size=tiled_map.cell_size))
            try:
                return write_mesh(path, self._survey, config, self.log, self._stages)
            except NoRoomError as error:
                self._lose(str(error), "the fine mesh")
        export_mesh(path, tiled_map, self.log)

    def _write_dense(self, staging: Path, summary: dict[str, Any]) -> None:
        if self._dense is not None and self._survey is not None:
            with self._outcome.attempt(staging, self._dense):
                try:
                    summary["dense"] = write_dense(
                        staging / self._dense, self._survey, self.config, self.log, self._stages
                    )
                except NoRoomError as error:
                    self._lose(str(error), self._dense)

    def _write_reports(self, staging: Path, summary: dict[str, Any], view: TopView) -> None:
        name = Path(summary["bags"][0]).resolve().name[:60] if summary["bags"] else "Measurements"
        name = f"{len(self.trajectory.runs) + 1} runs" if self.trajectory.runs else name
        title = f"{name}: {summary['scans']} scans, {summary['path_length']:.1f} m"
        with self._outcome.attempt(staging, "report.png"):
            write_report(staging / "report.png", title, self.trajectory, view)
        with self._outcome.attempt(staging, "report.html"):
            write_page(staging / "report.html", title, summary, self.trajectory, view.points, self.log)

    def _summary(self) -> dict[str, Any]:
        trajectory = self.trajectory
        stamps_ns, healths, segments = trajectory.stamps_ns, trajectory.healths, trajectory.segments()
        return {
            "scans": len(trajectory),
            "health": {health.value: int((healths == index).sum()) for index, health in enumerate(HEALTHS)},
            "doubtful": [part._asdict() | {"directions": [*part.directions]} for part in trajectory.doubtful()],
            "duration": sum(int(stamps_ns[part][-1] - stamps_ns[part][0]) for part in segments) / 1e9,
            "path_length": trajectory.path_length(),
            "segments": [part.start + 1 for part in segments],
            "findings": list(self.log.findings),
            "warnings": list(self.log.warnings),
            "config": config_to_dict(self.config),
        }


def _joined_runs(summary: dict[str, Any]) -> int:
    segments = summary.get("segments")
    return len(segments) if "runs" in summary and isinstance(segments, list) else 1
