"""From recorded runs to one refined survey, and to a folder of its results."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.keeping import Inputs, is_input
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, DenseConfig
from dlio_py.mapping.cloud_files import write_cloud
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.survey.adjustment.adjust import adjust
from dlio_py.survey.changes import changes
from dlio_py.survey.joining import join, require_joining
from dlio_py.survey.recorded import Run
from dlio_py.survey.run_file import NAME, Survey, read_survey, write_survey
from dlio_py.survey.views import in_order_of_time, map_of
from dlio_py.tools.corrected import Stages
from dlio_py.tools.interrupts import Interrupts
from dlio_py.tools.stored import Given, Settings, config_for, settings_of
from dlio_py.tools.trajectory import Trajectory
from dlio_py.tools.writing import Wanted, Writer

Folder = str | os.PathLike[str]
# What the summary takes from the first run, and what it says if that has no such entry.
_OF_THE_RIG: dict[str, Any] = {"base_frame": "the base", "lidars": {}, "imu": None, "wheels": None}


def refine(
    folders: Folder | Iterable[Folder],
    output: Folder,
    config: Given = None,
    *,
    mesh: bool = False,
    dense: Folder | None = None,
    keep_scans: bool = False,
) -> dict[str, Any]:
    """Joins and refines runs that kept their scans, writes a run's results into `output`, and returns the summary.

    `config` is a YAML file or a mapping of parameters, over those of the first run; or else a whole `Config`.
    The other arguments and the errors are those of `run`, but after Ctrl-C nothing is written.
    """
    folders = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    return refine_with(folders, output, settings_of(config), LogOnce(), Wanted(mesh, True, dense, keep_scans))


def refine_with(
    folders: Sequence[Folder],
    output: Folder,
    settings: Settings,
    log: LogOnce,
    wanted: Wanted,
    stages: Stages | None = None,
) -> dict[str, Any]:
    """`refine`, for a caller that shows the warnings and the progress itself."""
    with Interrupts():
        require_joining()
        folder, paths = Path(os.path.expanduser(output)), [Path(os.path.expanduser(given)) for given in folders]
        runs, files = _read_runs(paths, log), [path / NAME if path.is_dir() else path for path in paths]
        if is_input(folder / NAME, files):
            raise DlioError(f"{folder} is one of the runs, which the results would replace. Choose another folder.")
        config = config_for(runs[0][1], settings, wanted.dense)
        config = replace(config, map=replace(config.map, path="", extend=False))
        return _Refinement(runs, config, log, folder, wanted, stages, [*files, *settings.inputs]).write(False)


class Refined(NamedTuple):
    survey: Survey
    members: list[int]  # which of the given runs it holds
    tiled_map: TiledMap
    facts: dict[str, Any]  # for the summary


def refined(runs: Sequence[Run], config: Config, log: LogOnce, stages: Stages, names: Sequence[str] = ()) -> Refined:
    """`names` are those of several runs, for the messages."""
    joined = join(runs, config, log, stages)
    if apart := ", ".join(name for number, name in enumerate(names) if number not in joined.members):
        fix = (
            "Runs must see some of the same place, and it must not be symmetric or repeat. Record one that leads from "
            "one to the other, and give it too."
        )
        if len(joined.members) < 2:
            raise DlioError(f"No two of these runs were found to overlap: {', '.join(names)}. {fix}")
        log.warn("refine.apart", f"Left out, as no overlap with the joined runs was found: {apart}. {fix}")
    for number, run in zip(joined.members, joined.survey.runs, strict=True):
        if breaks := untied_breaks(run, number, joined.facts):
            log.warn(
                f"refine.break:{number}",
                f"{names[number] if names else 'The run'} began a new map at {', '.join(f'{s:.1f}' for s in breaks)} "
                "s, and no loop or fix ties that to the old one. Poses before and after may not line up. Make a run of "
                "each part, with `--start` and `--duration`, and join them with `dlio refine`.",
            )
    survey, facts = adjust(joined.survey, config, log, stages)
    tiled_map = map_of(survey, config, log, partial(stages, "keyframes mapped"))
    facts = joined.facts | {"refinement": facts, "origin": survey.origin and list(survey.origin)}
    return Refined(survey, joined.members, tiled_map, facts)


def untied_breaks(run: Run, number: int, facts: dict[str, Any]) -> list[float]:
    """The seconds into a joined run at which odometry gave up its map, and that no loop, links or fixes span."""
    steps = run.steps[run.rows.start :]
    spans = [(loop["earlier"], loop["later"]) for loop in facts["loops"] if loop.get("run", number) == number]
    linked = [link["stamps"][link["runs"].index(number)] for link in facts["links"] if number in link["runs"]]
    spans += [(np.min(stamps), np.max(stamps)) for stamps in (linked, run.fixes["stamp_ns"] / 1e9) if len(stamps)]
    seconds = steps["stamp_ns"] / 1e9
    middles = (seconds[:-1] + seconds[1:]) / 2  # clear of the stamps, which are rounded
    rows = np.flatnonzero(steps["is_new_map"][1:])
    return [seconds[row + 1] - seconds[0] for row in rows if not any(a < middles[row] < b for a, b in spans)]


def trajectory_of(runs: Sequence[Run]) -> Trajectory:
    """Of several runs, each is there from its last jump back in time."""
    trajectory = Trajectory()
    for run in runs:
        trajectory.runs += [len(trajectory)] * bool(trajectory)
        for row in run.rows if len(runs) > 1 else range(len(run.steps)):
            estimate, seconds = run.estimate(row), float(run.steps["compute_seconds"][row])
            trajectory.append(estimate.stamp_ns, run.places["pose"][row], estimate.health, seconds, estimate)
    return trajectory


def _read_runs(paths: Sequence[Path], log: LogOnce) -> list[tuple[str, Run]]:
    """With their names. One that is given twice would only be counted twice."""
    found: list[tuple[str, Run]] = []
    for path in paths:
        runs = read_survey(path).runs
        for number, run in enumerate(runs, 1):
            name = f"{path} (run {number})" if len(runs) > 1 else str(path)
            if same := [other for other, known in found if known.steps.tobytes() == run.steps.tobytes()]:
                log.warn(f"refine.twice:{name}", f"{name} is the same run as {same[0]}, so it is used once.")
            else:
                found.append((name, run))
    if not found:
        raise DlioError("There is no run to refine. Give the folders that `dlio run --keep-scans` wrote.")
    return found


class _Refinement(Writer):
    def __init__(
        self,
        runs: list[tuple[str, Run]],
        config: Config,
        log: LogOnce,
        folder: Path,
        wanted: Wanted,
        stages: Stages | None,
        inputs: Inputs,
    ) -> None:
        super().__init__(config, log, folder, wanted, stages, any(len(run.fixes) for _, run in runs))
        self.spare(inputs)
        self._names = [name for name, _ in runs]
        if len(bases := {str(run.facts["base_frame"]) for _, run in runs if "base_frame" in run.facts}) > 1:
            log.info("refine.bases", f"Each run's poses are those of its own base: {', '.join(sorted(bases))}.")
        self._made = refined([run for _, run in runs], config, log, self._stages, self._names)
        self._warn_of_frames()

    def _warn_of_frames(self) -> None:
        runs, names = self._made.survey.runs, [self._names[number] for number in self._made.members]
        if "localization" in runs[0].facts:
            self.log.warn(
                "refine.frame",
                f"{names[0]} was placed by `--map`. Refining does not use that map, so the results have a frame of "
                "their own. To stay in the map's, give first the run that made it.",
            )
        for name, run in zip(names, runs, strict=True):
            if start := run.rows.start:
                alone = f"trajectory.tum starts from a new origin at line {start + 1}, and only that part is refined"
                fate = alone if len(runs) == 1 else f"its {start} poses before that are left out"
                self.log.warn(
                    f"refine.jump:{name}", f"Time jumps back in {name}, so {fate}. Cut the recording there to use all."
                )

    def _compare(self, earlier: dict[str, Any], summary: dict[str, Any]) -> None:
        super()._compare(earlier, summary)
        if NAME in earlier.get("files", ()) and "runs" not in earlier:
            self._outcome.poorer["*"] = "they are another run, with its scans"

    def _finish(self, staging: Path) -> tuple[TiledMap | None, dict[str, Any]]:
        self._survey, members, tiled_map, facts = self._made
        runs, attempt = self._survey.runs, self._outcome.attempt
        self.trajectory = trajectory_of(runs)
        if len(runs) == 1:
            with attempt(staging, "odometry.tum"):
                trajectory_of([runs[0].by_odometry()]).write_tum(staging / "odometry.tum")
        else:
            with attempt(staging, "appeared.pcd", "gone.pcd"):
                *before, latest = in_order_of_time(self._survey)
                voxel = self.config.dense.voxel_size or DenseConfig().voxel_size
                clouds = changes(before, [latest], voxel, partial(self._stages, "scans compared"))
                for name, pieces in zip(("appeared.pcd", "gone.pcd"), clouds, strict=True):
                    write_cloud(staging / name, pieces)
        first = runs[0].facts
        return tiled_map, {
            "bags": [bag for run in runs for bag in run.facts.get("bags", [])],
            **{key: first.get(key, default) for key, default in _OF_THE_RIG.items()},
            **{key: first[key] for key in {"T_base_camera"} & first.keys()},
            "counts": dict(sum((Counter(run.facts.get("counts", {})) for run in runs), Counter())),
            "compute_seconds": float(self.trajectory.compute_seconds.sum()),
            "interrupted": any(run.facts.get("interrupted") for run in runs),
            **facts,
            "runs": self._names,
            "left_out": [name for number, name in enumerate(self._names) if number not in members],
        }

    def _keep_scans(self, path: Path, survey: Survey, summary: dict[str, Any]) -> None:
        """The last run gets the parameters of the products, as it is there that `export` looks for them."""
        *earlier, last = survey.runs
        config = last.facts.get("config", {}) | {
            key: summary["config"][key] for key in ("map", "grid", "dense", "slice")
        }
        write_survey(path, survey._replace(runs=[*earlier, replace(last, facts=last.facts | {"config": config})]))
