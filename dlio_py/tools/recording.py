"""The scans of a run while it goes on: in a draft of `run.scans`, or in a temporary file."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dlio_py.backend.fixes import Fix
from dlio_py.common.atomic import Draft
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.common.scratch import scratch_folder
from dlio_py.mapping.store import MapFile
from dlio_py.odometry.estimate import Step
from dlio_py.sensors.measurements import ImuSample
from dlio_py.survey.recorded import Run
from dlio_py.survey.recorder import Recorder
from dlio_py.survey.run_file import NAME, Survey, read_survey
from dlio_py.survey.views import on_route

# The other results must still fit beside the scans: so many bytes for the reports, and a share for the maps.
_ROOM, _ROOM_SHARE = 16 << 20, 0.05


class ScanRecording:
    """If its disk fills, the file is given up, `on_failure` is told, and the run goes on."""

    def __init__(self, folder: Path | None, earlier: Sequence[Run], on_failure: Callable[[OSError], None]) -> None:
        """With a `folder`, the file can be kept there, and then it holds the `earlier` runs too."""
        self._on_failure = on_failure
        self._draft: Draft | None = None
        self._file: BinaryIO | None = None
        self._recorder: Recorder | None = None
        with self._guarded():
            self._draft = None if folder is None else Draft(folder)
            self._file = self._draft.file if self._draft else tempfile.TemporaryFile(dir=scratch_folder())  # noqa: SIM115
            self._recorder = Recorder(self._file, earlier if self._draft else ())

    def add_imu(self, sample: ImuSample) -> None:
        if self._recorder is not None:
            self._recorder.add_imu(sample)

    def add(self, item: Step | Fix) -> None:
        if self._recorder is not None:
            with self._guarded():
                (self._recorder.add if isinstance(item, Step) else self._recorder.add_fix)(item)  # type: ignore[arg-type]

    def stop(self) -> Run | None:
        """The run as odometry placed it, unless the file was given up."""
        if self._recorder is not None and self._file is not None:
            with self._guarded():
                self._file.flush()
                disk, size = os.fstatvfs(self._file.fileno()), self._file.tell()
                if self._draft and disk.f_blocks and disk.f_bavail * disk.f_frsize < _ROOM + _ROOM_SHARE * size:
                    raise OSError("they would leave no room for the other results")
                return self._recorder.stop()
        return None

    def keep(self, path: Path, survey: Survey) -> None:
        assert self._recorder is not None and self._draft is not None
        self._recorder.finish(survey)
        self._draft.name(path)

    def close(self) -> None:
        self._recorder = None
        with suppress(OSError):
            if (file := self._draft or self._file) is not None:
                file.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.close()
            self._on_failure(error)


def runs_of(tiled_map: MapFile, log: LogOnce) -> list[Run]:
    """Those in the `run.scans` beside a map that it was made with."""
    if not os.path.lexists(path := Path(tiled_map.path).with_name(NAME)):
        return []
    try:
        runs = [run for run in read_survey(path).runs if np.any(on_route(run, tiled_map))]
    except DlioError as error:
        log.warn("scans.unread", f"{error} It is not used.")
        return []
    if not runs:
        log.warn("scans.foreign", f"{path} is not of the run that made {tiled_map.path}, so it is not used.")
    return runs
