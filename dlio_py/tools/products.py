"""What a run makes of its steps: a trajectory, a map and a survey, corrected or refined as asked."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.backend import is_wanted
from dlio_py.bags.source import Source
from dlio_py.common.errors import DlioError, NotLocalizedError
from dlio_py.common.keeping import Inputs
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.localization.localizer import Localizer
from dlio_py.mapping.exports import MAP_FILES
from dlio_py.mapping.store import MapFile
from dlio_py.mapping.tiled_map import Origin, TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.sources.kitti import camera_in_base, sequence_of
from dlio_py.survey.recorded import Run
from dlio_py.survey.run_file import NAME, Survey
from dlio_py.survey.views import covers
from dlio_py.tools.corrected import CorrectedResults, Stages
from dlio_py.tools.interrupts import Interrupts
from dlio_py.tools.localized import LocalizedResults
from dlio_py.tools.preview import Sensors
from dlio_py.tools.recording import ScanRecording, runs_of
from dlio_py.tools.report import TopView, top_view
from dlio_py.tools.results import reason_of
from dlio_py.tools.scanned import NoRoomError
from dlio_py.tools.writing import Wanted, Writer
from dlio_py.warmup import compile_kernels


class Products(Writer):
    """Feeds one pass over a source through a pipeline, and collects the results that are wanted."""

    pipeline: Pipeline

    def __init__(
        self, config: Config, log: LogOnce, folder: Path, wanted: Wanted, stages: Stages | None, interrupts: Interrupts
    ) -> None:
        if wanted.refine and config.map.path:
            raise DlioError(
                "`--refine` cannot go with `--map`. Make both runs with `--keep-scans`, and join them: "
                "`dlio refine FIRST SECOND -o BOTH`."
            )
        if wanted.refine:
            from dlio_py.survey.joining import require_joining  # a plain run need not wait for it

            require_joining()
        self._localizer = Localizer(config.map, log) if config.map.path else None
        self._localized = LocalizedResults(self._localizer) if self._localizer else None
        if wanted.mesh and config.map.path and not config.map.extend:
            raise DlioError("Localizing makes no map to mesh. Leave out `--mesh`, and use `dlio export` on the map.")
        wanted = wanted._replace(save_map=wanted.save_map and (config.map.extend or not config.map.path))
        super().__init__(config, log, folder, wanted, stages, config.gnss.enabled or bool(config.map.path))
        self._odometry, self._interrupts = self.trajectory, interrupts
        self.corrected = CorrectedResults(config, log, stages) if is_wanted(config) else None
        self._recording: ScanRecording | None = None
        self._earlier: list[Run] = []  # that the given map was made with
        given = self._localizer and self._localizer.reference.tiled_map
        if isinstance(given, MapFile) and (config.map.extend or wanted.keep_scans):
            self._earlier = runs_of(given, log)
            if config.map.extend:
                self._continue(given)

    def _continue(self, given: MapFile) -> None:
        """A map's scans go on with it."""
        wanted, self._has_all_scans = self._wanted, covers(self._earlier, given)
        self._wanted = wanted._replace(keep_scans=wanted.keep_scans or (wanted.save_map and bool(self._earlier)))
        partial = [*filter(None, [self._dense]), *[NAME] * self._wanted.keep_scans]
        if not self._has_all_scans and (partial or wanted.mesh):
            covered = "the visits whose scans were kept" if self._earlier else "the new visit"
            self.log.warn(
                "extend.scans",
                f"The scans of {'some of ' * bool(self._earlier)}{given.path} were not kept. "
                + f"Only {covered} will be in {' and '.join(partial)}. " * bool(partial)
                + "The mesh covers all, but is the coarse one of the map's cells. " * wanted.mesh
                + "To have all in full, make the earlier runs again with `--keep-scans`.",
            )

    def spare(self, inputs: Inputs) -> None:
        super().spare([*inputs, *([Path(self.config.map.path).with_name(NAME)] if self._earlier else [])])

    def start(self, source: Source, sensors: Sensors, config: Config, levelling: np.ndarray | None) -> None:
        """`config` has what the source has added."""
        self.config, self._sensors, self._paths = config, sensors, source.paths
        self._sequence, wanted = sequence_of(source.files), self._wanted
        if self.corrected is not None:
            self.corrected.start(source, sensors.tree)
        compile_kernels(config, self.log, stages=self._stages)
        keeps_map = wanted.save_map or wanted.mesh
        self.pipeline = Pipeline(
            config, sensors.selection, sensors.tree, self.log, keeps_map, self._localizer, levelling
        )
        self.pipeline.frontend.timeline.is_one_run = sensors.is_one_run
        self._earlier = self._earlier if config.map.extend else []
        if self._needing_scans():
            self._recording = ScanRecording(
                self._folder if wanted.keep_scans else None, self._earlier, self._lose_scans
            )
            self.pipeline.on_imu = self._recording.add_imu

    def _needing_scans(self) -> list[str]:
        wanted = self._wanted
        names = [NAME] * wanted.keep_scans + ["the fine mesh"] * (wanted.mesh and self._has_all_scans)
        return [*filter(None, [self._dense]), *names, *["the refinement"] * wanted.refine]

    def _lose_scans(self, error: OSError) -> None:
        why = f"Cannot keep the scans in {self._folder}: {reason_of(error)}"
        self._lose(why if self._wanted.keep_scans else str(NoRoomError.of(error)), *self._needing_scans())

    def close(self) -> None:
        self._release()
        self._survey = None
        if self._recording is not None:
            self._recording.close()

    def _release(self) -> None:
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
            if self._recording is not None:
                self._recording.add(step)
        if self._localized is not None:
            self._localized.add(steps)
        if self.corrected is not None:
            with self._correcting():
                for fix in self.corrected.add(steps, self.pipeline, arrival_ns):
                    if self._recording is not None:
                        self._recording.add(fix)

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
                self.trajectory, self._wanted = self._localized.trajectory, self._wanted._replace(save_map=False)
                self._outcome.missing |= dict.fromkeys(MAP_FILES, reason_of(error))

    def _keep_scans(self, path: Path, survey: Survey, summary: dict[str, Any]) -> None:
        assert self._recording is not None
        *earlier, run = survey.runs
        self._recording.keep(path, survey._replace(runs=[*earlier, replace(run, facts=summary)]))

    def _compare(self, earlier: dict[str, Any], summary: dict[str, Any]) -> None:
        super()._compare(earlier, summary)
        missing, poorer = self._outcome.missing, self._outcome.poorer
        did_localize = "localization" in earlier and "odometry.tum" not in earlier["files"]
        if "localization" in summary and not self.config.map.extend and not did_localize:
            poorer["*"] = "this run only localizes"
        elif "the correction" in missing:
            poorer["*"] = "this run is not corrected"
        elif "refinement" in earlier and "refinement" not in summary:
            poorer["*"] = "this run is not refined"
        elif summary["interrupted"] and not earlier.get("interrupted"):
            poorer["*"] = "this run was interrupted"

    def _finish(self, staging: Path) -> tuple[TiledMap | None, dict[str, Any]]:
        self._warn_of_segments()
        facts = {"bags": [str(path) for path in self._paths], **self.pipeline.describe()}
        facts |= {"counts": dict(self.pipeline.frontend.counts), "compute_seconds": self.pipeline.compute_seconds}
        facts["interrupted"] = self._interrupts.requested
        if self._sequence and (camera := camera_in_base(self._sequence, facts["lidars"])) is not None:
            facts["T_base_camera"] = camera.tolist()
        tiled_map, extra = self._correct(staging)
        facts |= extra
        if self._recording is not None and (run := self._recording.stop()) is not None:
            origin: Origin | None = facts["origin"] and tuple(facts["origin"])
            run = replace(self._placed(run), facts=facts | self._summary())
            self._survey = Survey([*self._earlier, run], origin)
        if self._wanted.refine and self._survey is not None:
            with self._outcome.attempt(staging, "the refinement"):
                return self._refine(staging, self._survey, facts)
        return tiled_map, facts

    def _placed(self, run: Run) -> Run:
        """At the poses of the trajectory."""
        if self.trajectory is self._odometry:
            return run
        poses, is_placed = run.places["pose"].copy(), run.places["is_placed"].copy()
        if self.corrected is not None:
            poses, is_placed = self.trajectory.poses(), is_placed & self.corrected.is_placed(run.steps["stamp_ns"])
        elif self._localized is not None:
            poses[rows := np.array(self._localized.rows)] = self.trajectory.poses()
            is_placed &= np.isin(np.arange(len(poses)), rows)
        return run.moved(poses, is_placed)

    def _refine(self, staging: Path, survey: Survey, facts: dict[str, Any]) -> tuple[TiledMap, dict[str, Any]]:
        """If it fails or is interrupted, nothing has changed."""
        from dlio_py.tools.refining import refined, trajectory_of

        def stages(unit: str, done: int, total: int) -> None:
            if self._interrupts.requested:
                self._lose("Interrupted. `dlio refine` refines a run that has kept its scans.", "the refinement")
                raise DlioError(self._failure)
            self._stages(unit, done, total)

        if self._interrupts.requested:
            stages("", 0, 0)
        made = refined(survey.runs, self.config, self.log, stages)
        self._survey, self.trajectory = made.survey, trajectory_of(made.survey.runs)
        with self._outcome.attempt(staging, "odometry.tum"):
            self._odometry.write_tum(staging / "odometry.tum")
        return made.tiled_map, facts | made.facts

    def _correct(self, staging: Path) -> tuple[TiledMap | None, dict[str, Any]]:
        """By the back end or the given map. Returns the run's map, if any, and the entries for the summary."""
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

    def _view(self, tiled_map: TiledMap | None) -> TopView:
        if tiled_map is not None or self._localized is None:
            return super()._view(tiled_map)
        points, cell_size = self._localized.surroundings()
        return top_view(lambda: [points], cell_size, self.trajectory.positions)

    def _warn_of_segments(self) -> None:
        lines = [str(part.start + 1) for part in self.trajectory.segments()[1:]]
        if lines and (self._localized is None or self.corrected):
            self.log.warn(
                "run.segments",
                f"Time jumps back, so trajectory.tum starts from a new origin at line {', '.join(lines[:10])}"
                f"{' and later' * (len(lines) > 10)}. Split it there to evaluate it. The map is that of the last part.",
            )
