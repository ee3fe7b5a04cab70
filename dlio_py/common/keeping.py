"""The one rule for what users have made: an input is never overwritten, and no result goes without a word."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable
from itertools import count
from pathlib import Path

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce

Inputs = Collection[str | os.PathLike[str]]


def is_input(file: Path, inputs: Inputs) -> bool:
    """Under any name: through a link, or in other letters on a disk that ignores case."""
    sources = (os.path.expanduser(source) for source in inputs)
    return file.exists() and any(os.path.exists(source) and file.samefile(source) for source in sources)


def spare(inputs: Inputs, folder: Path, names: Iterable[str]) -> None:
    """Refuses to write files over what a command reads."""
    for name in names:
        if is_input(folder / name, inputs):
            raise DlioError(
                f"The new {name} would replace {folder / name}, which is an input. Write it to another folder."
            )


def new_folder(parent: Path, stem: str) -> Path:
    folder = next(path for n in count(1) if not os.path.lexists(path := parent / f"{stem}-{n}"))
    folder.mkdir()
    return folder


def set_aside(folder: Path, names: Collection[str], why: str, log: LogOnce) -> None:
    """Moves files into a new folder within theirs."""
    if names:
        aside = new_folder(folder, "earlier")
        for name in names:
            (folder / name).rename(aside / name)
        log.warn(f"kept:{aside}", f"Moved the earlier {', '.join(sorted(names))} to {aside}, as {why}.")
