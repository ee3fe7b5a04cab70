"""The results that are made from all the points of a run: the dense cloud and the mesh."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.cloud_files import CLOUD_SUFFIXES, require_writer, write_cloud
from dlio_py.mapping.dense import ScanLog, dense_cloud
from dlio_py.mapping.mesh.scans import FINER, ScannedMap
from dlio_py.mapping.mesh.whole import export_mesh
from dlio_py.mapping.projection import Projection, system_named
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.tools.trajectory import Trajectory


class ScannedResults:
    """Owns the run's scans. If their temporary file fails, the run goes on and its other results are written."""

    def __init__(self, config: Config, log: LogOnce, folder: Path, dense: str | os.PathLike[str] | None, mesh: bool):
        self._config, self._log = config, log
        self.failure = ""  # why the scans are gone
        self.dense = None if dense is None else _name_in(folder, Path(dense).expanduser())
        if config.dense.crs and self.dense is not None:
            if not self.dense.lower().endswith((".las", ".laz")):
                raise DlioError(f"{self.dense} cannot name a system. Write a .laz, or leave out `dense.crs`.")
            if not (config.gnss.enabled or config.map.path):
                raise DlioError(
                    "Without GNSS the cloud has no place on the Earth. Add `--gnss`, or leave out `dense.crs`."
                )
            system_named(config.dense.crs)
        # The mesh of an extended map must cover the old part too, whose scans are gone.
        self._scans: ScanLog | None = None
        try:
            self._scans = ScanLog() if dense is not None or (mesh and not config.map.path) else None
        except OSError as error:
            self._give_up(error)

    def add(self, step: Step) -> None:
        if self._scans is not None:
            try:
                self._scans.add(step)
            except OSError as error:
                self._give_up(error)

    def write_mesh(self, folder: Path, trajectory: Trajectory, tiled_map: TiledMap) -> None:
        if self._scans is not None and not self._config.map.path:
            scans = self._scans.placed(trajectory.poses())
            try:
                tiled_map = ScannedMap(scans, self._scans.scratch, FINER * self._config.map.cell_size)
            except OSError as error:
                self._give_up(error)
        export_mesh(folder / "mesh.ply", tiled_map, self._log)

    def write_dense(
        self, folder: Path, trajectory: Trajectory, origin: tuple[float, float, float] | None
    ) -> dict[str, Any]:
        """Returns what the summary says of it."""
        if self._scans is None or self.dense is None:
            return {}
        scans, voxel = self._scans.placed(trajectory.poses()), self._config.dense.voxel_size
        try:
            pieces = dense_cloud(scans, self._scans.scratch, voxel)
        except OSError as error:
            self._give_up(error)
            return {}
        projection = self._projection(origin)
        count = write_cloud(folder / self.dense, pieces, self._scans.brightest, origin, projection)
        return {
            "dense": {"file": self.dense, "points": count}
            | ({"crs": projection.system.to_string()} if projection else {})
        }

    def _projection(self, origin: tuple[float, float, float] | None) -> Projection | None:
        """None, with a warning, if it cannot be had: the cloud is worth more than its system."""
        if not (name := self._config.dense.crs):
            return None
        if origin is None:
            self._log.warn("dense.crs", f"{self.dense} is not in {name}, as the run has no place on the Earth.")
            return None
        if (projection := Projection(name, origin)).is_in_area:
            return projection
        text = f"{projection.system.name} is not meant for {origin[0]:.1f}, {origin[1]:.1f}"
        self._log.warn("dense.crs", f"{text}, so {self.dense} is in UTM. Check `dense.crs`.")
        return Projection("utm", origin)

    def _give_up(self, error: OSError) -> None:
        self._scans = None
        why = f"Cannot keep the scans in a temporary file: {error.strerror or error}."
        self.failure = f"{why} Free some space, or set TMPDIR to another disk."
        lost = "The mesh is made from the map's cells" if self.dense is None else f"{self.dense} is not written"
        self._log.warn("scans.disk", f"{self.failure} {lost}.")


def _name_in(folder: Path, dense: Path) -> str:
    if dense.suffix.lower() not in CLOUD_SUFFIXES:
        raise DlioError(
            f"`--dense` writes {', '.join(CLOUD_SUFFIXES)}, not {dense.name!r}. Give a name with one of them."
        )
    if len(dense.parts) > 1 and dense.parent.resolve() != folder.resolve():
        raise DlioError(
            f"`--dense` is written into the output folder, {folder}. Give only a name, such as {dense.name}."
        )
    if dense.name.lower() in ("map.pcd", "mesh.ply"):
        raise DlioError(
            f"`--dense {dense.name}` is the name of another result. Choose another, such as dense{dense.suffix}."
        )
    require_writer(dense)
    return dense.name
