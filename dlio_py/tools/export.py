"""Files from a run's folder: from its scans if it kept them, and else from its map."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dlio_py.common.atomic import check_writable
from dlio_py.common.errors import DlioError, IncompleteError
from dlio_py.common.geometry import angle_between
from dlio_py.common.keeping import is_input, spare
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import config_to_dict, map_file_of
from dlio_py.mapping.cropping import CropBox, CroppedMap, box_error
from dlio_py.mapping.dense import PlacedScan
from dlio_py.mapping.exports import write_grid, write_points
from dlio_py.mapping.mesh.chunks import require_mesher
from dlio_py.mapping.mesh.scans import FINER
from dlio_py.mapping.mesh.whole import export_mesh
from dlio_py.mapping.store import MapFile, write_map
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.survey.floor import floor_of
from dlio_py.survey.run_file import NAME, Survey, read_survey
from dlio_py.survey.views import covers, decimated, map_of, on_route, scans_of
from dlio_py.tools.corrected import Stages, unseen
from dlio_py.tools.interrupts import Interrupts
from dlio_py.tools.plan import write_plan
from dlio_py.tools.results import Outcome, staged, warn_of_doubles
from dlio_py.tools.scan_folder import folder_names, write_scans
from dlio_py.tools.scanned import dense_name, write_dense, write_mesh
from dlio_py.tools.slice import write_slice
from dlio_py.tools.stored import Given, Settings, config_for, settings_of

KINDS = "cloud", "grid", "mesh", "slice", "plan", "scans"
_USUAL = KINDS[:4]
_LEVELLING = "levelling.txt"
Folder = str | os.PathLike[str]


class Request(NamedTuple):
    kinds: Collection[str] = ()
    dense: Folder | None = None
    box: ArrayLike | None = None
    every: int = 1
    level: bool = False
    neural: bool = False


def export(
    source: Folder,
    output: Folder,
    kinds: str | Collection[str] = (),
    config: Given = None,
    *,
    dense: Folder | None = None,
    box: ArrayLike | None = None,
    every: int = 1,
    level: bool = False,
    neural: bool = False,
) -> dict[str, Any]:
    """Does what `dlio export` does, with its options. Returns the `files`, and any `dense` and `levelling`.

    `kinds` are of "cloud", "grid", "mesh", "slice", "plan" and "scans". With neither them nor `dense`, the first four.
    `config` is a YAML file or a mapping of parameters, over those of the run; or else a whole `Config`.
    `box` is the least x, y and z, and then the greatest.
    """
    request = Request([kinds] if isinstance(kinds, str) else list(kinds), dense, box, every, level, neural)
    return Export(source, output, request, settings_of(config), LogOnce()).write()


class Export:
    """It is made before the work, so that what cannot be done fails early."""

    def __init__(
        self,
        source: Folder,
        output: Folder,
        request: Request,
        settings: Settings,
        log: LogOnce,
        stages: Stages = unseen,
    ) -> None:
        self._request, self._log, self._stages, self._output = request, log, stages, Path(os.path.expanduser(output))
        self._box = None if request.box is None else CropBox.of(request.box)
        self._source, self._inputs = source, settings.inputs
        self._kinds = _kinds_of(request, log)
        self._saved, self._recorded = self._open(Path(os.path.expanduser(source)))
        last = self._recorded.runs[-1] if self._recorded else None
        made = config_for(last, Settings())
        if last is not None and self._saved is not None:  # a map that is continued keeps its own size of cells
            made = replace(made, map=replace(made.map, cell_size=self._saved.cell_size))
            last = replace(last, facts={"config": config_to_dict(made)})
        self._config = config_for(last, settings, request.dense)
        is_remade = any(getattr(self._config.map, key) != getattr(made.map, key) for key in ("cell_size", "carve"))
        self._is_remade = self.has_scans and (is_remade or request.level or request.every > 1)
        self._dense = dense_name(request.dense, self._output, self._config, self._is_on_earth)
        self._check()

    @property
    def has_scans(self) -> bool:
        return self._recorded is not None

    def write(self) -> dict[str, Any]:
        output, log, request, facts = self._output, self._log, self._request, dict[str, Any]()
        outcome = Outcome(self._inputs)
        if not self._has_all_scans:
            outcome.poorer["mesh.ply"] = "a mesh from a map's cells is coarser than a run's"
        if self._is_remade or self._box is not None or request.neural:
            outcome.poorer["*"] = "the new ones are made in another way than the run's"
        with Interrupts():
            levelling = self._levelling if request.level else None
            with staged(output, keep_earlier=True, outcome=outcome, log=log) as staging:
                for names, write in self._writers():
                    with outcome.attempt(staging, *names):
                        if (result := write(staging / names[0])) is not None:
                            facts["dense"] = result
                if not any(staging.iterdir()):
                    raise DlioError(next(iter(outcome.missing.values())))
                if levelling is not None:
                    np.savetxt(staging / _LEVELLING, levelling, "%.12f")
                    facts["levelling"] = levelling.tolist()
                warn_of_doubles(staging, log)
                facts["files"] = sorted(file.name for file in staging.iterdir())
        log.info("export.written", f"Wrote {', '.join(facts['files'])} to {output}")
        if outcome.missing:
            raise IncompleteError.of(outcome.missing)
        return facts

    def _open(self, source: Path) -> tuple[MapFile | None, Survey | None]:
        """A map file alone stands for itself, and its folder or the file of its scans for both."""
        scans = source / NAME if source.is_dir() else source if source.suffix == ".scans" else None
        if scans is None or (source.is_dir() and not os.path.lexists(scans)):
            self._inputs.append(file := map_file_of(source))
            return MapFile(file), None
        survey, file = read_survey(scans), map_file_of(scans.parent)
        self._inputs += [scans, file]
        saved = MapFile(file) if os.path.lexists(file) and scans.name == NAME else None
        if saved is not None and len(saved.route) and not any(on_route(run, saved).any() for run in survey.runs):
            if source.is_dir():
                raise DlioError(f"{scans} and {file} are of different runs. Give one of the two files.")
            saved = None
        return saved, survey

    def _check(self) -> None:
        request, kinds = self._request, self._kinds
        options = {"dense": self._dense, "level": request.level, "every": request.every > 1, "neural": request.neural}
        needing = [name for name, is_given in options.items() if is_given] + sorted({"plan", "scans"} & {*kinds})
        if needing and not self.has_scans:
            raise DlioError(
                f"`--{needing[0]}` needs the run's scans, and {self._source} has none. Give the folder of a run that "
                f"holds a {NAME}; `--keep-scans` writes one, with `dlio run` or `dlio refine`."
            )
        if request.level and self._is_on_earth:
            raise DlioError("GNSS has levelled this run, and a turn would take it off its place. Leave out `--level`.")
        if self.has_scans and not self._has_all_scans and (needing or self._is_remade or "mesh" in kinds):
            self._log.warn(
                "export.partial",
                f"{NAME} lacks some visits of the map, and so does all that is made from it. The mesh is made from the "
                "map's cells. To have all in full, make the earlier runs again with `--keep-scans`.",
            )
        check_writable(self._output)
        spare(self._inputs, self._output, [name for names, _ in self._writers() for name in names])
        for name in folder_names(len(self._recorded.runs)) if self._recorded and "scans" in kinds else ():
            if os.path.lexists(self._output / name):
                raise DlioError(f"{self._output / name} exists already. Remove it, or choose another output folder.")

    def _writers(self) -> list[tuple[list[str], Callable[[Path], Any]]]:
        """The names of each product, and what writes it to the first."""
        config, box, log, stages = self._config, self._box, self._log, self._stages
        writers: dict[str, tuple[list[str], Callable[[Path], Any]]] = {
            "cloud": (["map.pcd"], lambda path: write_points(path, self._cells())),
            "grid": (["map.yaml", "map.pgm"], lambda path: write_grid(path, self._map, config.grid, box)),
            "mesh": (["mesh.ply"], self._write_mesh),
            "slice": (["slice.png"], lambda path: write_slice(path, self._map, config.slice.height, box)),
            "plan": (
                ["plan.png"],
                lambda path: write_plan(path, self._survey, config, box, partial(stages, "scans cut")),
            ),
        }
        chosen = [writers[kind] for kind in writers if kind in self._kinds]
        is_in_place = any(is_input(self._output / name, self._inputs) for name in ("map.dlio", NAME))
        if self._is_remade and {"cloud", "grid", "slice"} & {*self._kinds} and box is None and not is_in_place:
            chosen.append((["map.dlio"], lambda path: write_map(path, self._map)))
        if self._dense is not None:
            chosen.append(([self._dense], lambda path: write_dense(path, self._survey, config, log, stages, box)))
        if self._recorded and "scans" in self._kinds:
            for number, name in enumerate(folder_names(len(self._recorded.runs))):
                chosen.append(([name], partial(self._write_scans, number)))
        return chosen

    def _write_scans(self, number: int, path: Path) -> None:
        write_scans(path, self._survey.runs[number], self._box, partial(self._stages, f"scans in {path.name}"))

    def _write_mesh(self, path: Path) -> None:
        if self._request.neural:
            from dlio_py.survey.neural.mesh import write_neural_mesh

            def scans() -> Iterator[PlacedScan]:
                return (scan.within(self._box) for scan in scans_of(self._survey))

            if self._box is not None and not any(len(scan.points) for scan in scans()):
                raise box_error()
            cell_size = FINER * self._config.map.cell_size
            write_neural_mesh(path, scans, cell_size, self._log, partial(self._stages, "steps of learning"))
        elif self._has_all_scans:
            write_mesh(path, self._survey, self._config, self._log, self._stages, self._box)
        else:
            export_mesh(path, self._cells(), self._log)

    def _cells(self) -> TiledMap:
        cells = self._map if self._box is None else CroppedMap(self._map, self._box)
        if self._box is not None and next(cells.tiles(), None) is None:
            raise box_error()
        return cells

    @property
    def _is_on_earth(self) -> bool:
        return self._recorded is not None and self._recorded.origin is not None

    @cached_property
    def _has_all_scans(self) -> bool:
        return self._recorded is not None and (self._saved is None or covers(self._recorded.runs, self._saved))

    @cached_property
    def _levelling(self) -> np.ndarray:
        assert self._recorded is not None
        turn = floor_of(self._recorded).levelling()
        lean = math.degrees(angle_between(turn[:3, :3], np.eye(3)))
        self._log.info(
            "export.level", f"The floor leaned by {lean:.2f} deg. {_LEVELLING} holds the turn that levels it."
        )
        return turn

    @cached_property
    def _survey(self) -> Survey:
        survey = self._recorded
        assert survey is not None
        if self._request.level:
            survey = survey._replace(runs=[run.moved(self._levelling @ run.places["pose"]) for run in survey.runs])
        return decimated(survey, self._request.every) if self._request.every > 1 else survey

    @cached_property
    def _map(self) -> TiledMap:
        if self._saved is not None and not self._is_remade:
            return self._saved
        return map_of(self._survey, self._config, self._log, partial(self._stages, "keyframes mapped"))


def _kinds_of(request: Request, log: LogOnce) -> Collection[str]:
    """Fails if the request contradicts itself, or a library is missing."""
    kinds = request.kinds
    if unknown := [kind for kind in kinds if kind not in KINDS]:
        raise DlioError(f"{unknown[0]!r} cannot be exported. Choose from {', '.join(KINDS)}.")
    if not isinstance(request.every, int | np.integer) or request.every < 1:
        raise DlioError(f"`--every` is {request.every!r}, but must be a whole number from 1 on.")
    if request.neural:
        if "mesh" not in kinds:
            raise DlioError("`--neural` is a way to make the mesh. Add `--mesh`.")
        from dlio_py.survey.neural.mesh import require_torch

        require_torch()
    if "mesh" in kinds:
        require_mesher()
    if kinds or request.dense is not None:
        return kinds
    try:
        require_mesher()
    except DlioError as error:
        log.warn("mesh.extra", f"mesh.ply is left out. {error}")
        return [kind for kind in _USUAL if kind != "mesh"]
    return _USUAL
