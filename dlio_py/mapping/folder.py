"""Saving into a folder that may hold another map: only a map that continues the earlier one replaces it."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.keeping import new_folder, set_aside
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.exports import MAP_FILES
from dlio_py.mapping.store import MapFile

SMALLER = 0.5  # of the earlier map's cells: a map with fewer is a short restart, and not that site mapped again
_NEAR = 2 * 10**9, 40  # ns and steps between two poses that stand for one: each map thins its route anew
ANOTHER_DIRECTORY = "Fix that, or set `map.save_directory` to another folder."


def put_in_place(drafts: Path, log: LogOnce, may_yield: bool = False) -> tuple[Path, int]:
    """Moves a map's files up from `drafts`, and returns where they are and the map's `lineage`.

    With `may_yield`, a much smaller map leaves the folder to the earlier one.
    """
    folder, new, old = drafts.parent, MapFile(drafts / MAP_FILES[0]), None
    with suppress(DlioError):
        old = MapFile(folder / MAP_FILES[0])
    if old is None or not _continues(new, old):
        if may_yield and old is not None and new.cells < SMALLER * old.cells:
            folder = new_folder(folder, "smaller")
            log.warn(f"kept:{folder}", f"The new map is much smaller than {old.path}, so that one keeps its place.")
        elif os.path.lexists(folder / MAP_FILES[0]):
            names = [name for name in MAP_FILES if os.path.lexists(folder / name)]
            set_aside(folder, names, "the new map does not continue that one", log)
    for file in sorted(drafts.iterdir()):
        shutil.move(file, os.path.realpath(folder / file.name))  # a rename, unless a link leads to another disk
    return folder, new.lineage


def _continues(new: MapFile, old: MapFile) -> bool:
    """Whether the new one holds the old one's first scan and its last, and goes on at least as far."""
    if not (len(old.route) and len(new.submaps) and len(old.submaps)) or new.lineage != old.lineage:
        return False
    gaps = (np.abs(new.route[name] - old.route[name][-1]) for name in ("stamp_ns", "index"))
    has_last = np.logical_and(*(gap <= most for gap, most in zip(gaps, _NEAR, strict=True))).any()
    return bool(has_last and new.submaps["end"].max() >= old.submaps["end"].max())
