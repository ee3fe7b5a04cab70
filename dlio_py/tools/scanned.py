"""The results that are made from all the points of a run: the dense cloud and the mesh."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.common.scratch import Scratch
from dlio_py.config.schema import Config
from dlio_py.mapping.cloud_files import CLOUD_SUFFIXES, LAS_SUFFIXES, require_writer, write_cloud
from dlio_py.mapping.cropping import CropBox, box_error
from dlio_py.mapping.dense import PlacedScan, dense_cloud
from dlio_py.mapping.mesh.scans import FINER, ScannedMap
from dlio_py.mapping.mesh.whole import export_mesh
from dlio_py.mapping.projection import Projection, system_named
from dlio_py.mapping.tiled_map import Origin
from dlio_py.survey.run_file import Survey
from dlio_py.survey.views import scans_of
from dlio_py.tools.corrected import Stages


class NoRoomError(DlioError):
    """The temporary file of the scans has failed."""

    @classmethod
    def of(cls, error: OSError) -> NoRoomError:
        why = f"Cannot keep the scans in a temporary file: {error.strerror or error}."
        return cls(f"{why} Free some space, or set TMPDIR to another disk.")


def dense_name(dense: str | os.PathLike[str] | None, folder: Path, config: Config, is_on_earth: bool) -> str | None:
    """Fails now if that cloud cannot be written."""
    name = None if dense is None else _name_in(folder, Path(dense).expanduser())
    if config.dense.crs and name is not None:
        if not name.lower().endswith(LAS_SUFFIXES):
            raise DlioError(f"{name} cannot name a system. Write a .laz, or leave out `dense.crs`.")
        if not is_on_earth:
            raise DlioError(
                "Without GNSS the cloud has no place on the Earth. Add `--gnss` to the run, or leave out `dense.crs`."
            )
        system_named(config.dense.crs)
    return name


def write_mesh(
    path: Path, survey: Survey, config: Config, log: LogOnce, stages: Stages, box: CropBox | None = None
) -> None:
    scans = scans_of(survey, partial(stages, "scans meshed"))
    try:
        cells = ScannedMap(scans, Scratch(), FINER * config.map.cell_size, box)
    except OSError as error:
        raise NoRoomError.of(error) from None
    if box is not None and next(cells.tiles(), None) is None:
        raise box_error()
    export_mesh(path, cells, log)


def write_dense(
    path: Path, survey: Survey, config: Config, log: LogOnce, stages: Stages, box: CropBox | None = None
) -> dict[str, Any]:
    """Returns what the summary says of it."""
    brightest = 0.0

    def scans() -> Iterator[PlacedScan]:
        nonlocal brightest
        for scan in scans_of(survey, partial(stages, "scans merged")):
            brightest = float(scan.intensity.max(initial=brightest))
            yield scan

    try:
        pieces = dense_cloud(scans(), Scratch(), config.dense.voxel_size, box, path.suffix.lower() in LAS_SUFFIXES)
    except OSError as error:
        raise NoRoomError.of(error) from None
    projection = _projection(path.name, config.dense.crs, survey.origin, log)
    if not (count := write_cloud(path, pieces, brightest, survey.origin, projection)) and box is not None:
        raise box_error()
    return {"file": path.name, "points": count} | ({"crs": projection.system.to_string()} if projection else {})


def _projection(file: str, name: str, origin: Origin | None, log: LogOnce) -> Projection | None:
    """None, with a warning, if it cannot be had: the cloud is worth more than its system."""
    if not name:
        return None
    if origin is None:
        log.warn("dense.crs", f"{file} is not in {name}, as the run has no place on the Earth.")
        return None
    if (projection := Projection(name, origin)).is_in_area:
        return projection
    text = f"{projection.system.name} is not meant for {origin[0]:.1f}, {origin[1]:.1f}"
    log.warn("dense.crs", f"{text}, so {file} is in UTM. Check `dense.crs`.")
    return Projection("utm", origin)


def _name_in(folder: Path, dense: Path) -> str:
    if dense.suffix.lower() not in CLOUD_SUFFIXES:
        raise DlioError(
            f"`--dense` writes {', '.join(CLOUD_SUFFIXES)}, not {dense.name!r}. Give a name with one of them."
        )
    if len(dense.parts) > 1 and dense.parent.resolve() != folder.resolve():
        raise DlioError(
            f"`--dense` is written into the output folder, {folder}. Give only a name, such as {dense.name}."
        )
    if dense.name.lower() in ("map.pcd", "mesh.ply", "appeared.pcd", "gone.pcd"):
        raise DlioError(
            f"`--dense {dense.name}` is the name of another result. Choose another, such as dense{dense.suffix}."
        )
    require_writer(dense)
    return dense.name
