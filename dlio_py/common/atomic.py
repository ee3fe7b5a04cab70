"""Drafts of files and folders, which take their place whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dlio_py.common.errors import DlioError

ANOTHER_FOLDER = "Fix that, or choose another output folder."
_ABANDONED_SECONDS = 3600
_DRAFT = ".dlio-draft-"
_EARLIER_DRAFTS = ".dlio-staging-", ".dlio-saving-"  # as earlier releases named them


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a new file, which takes the place of `path` once the block has succeeded and the disk holds it."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = _draft_in(target.parent)
    try:
        if target.exists() and not target.is_file():
            raise DlioError(f"Cannot write {path}: it is not a regular file. Give the name of a file.")
        _prepare(target.parent)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise DlioError(f"Cannot write {path}: {error.strerror or error}. Fix that, or choose another place.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def drafting(folder: Path, fix: str = ANOTHER_FOLDER) -> Iterator[Path]:
    """An empty folder within `folder`, which goes again. Raises DlioError if nothing can be written there."""
    with _writing_to(folder, fix):
        _prepare(folder)
        with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=folder) as drafts:
            yield Path(drafts)


def check_writable(folder: Path, fix: str = ANOTHER_FOLDER) -> None:
    """Fails now rather than after the work, and leaves nothing behind."""
    with _writing_to(folder, fix):
        if not (nearest := _nearest(folder)).is_dir():
            raise OSError(f"{nearest} is not a folder")
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\0")


class Draft:
    """A file that grows for long on the disk of `folder`, and is named at the end without a copy.

    Where the file system allows, it has no name until then, so that not even a kill leaves it behind.
    """

    def __init__(self, folder: Path) -> None:
        self._path: Path | None = None
        try:
            os.stat("/proc/self/fd")  # by which it gets its name
            descriptor = os.open(_nearest(folder), os.O_TMPFILE | os.O_RDWR, 0o666)
        except (AttributeError, OSError):
            _prepare(folder)
            self._path = _draft_in(folder)
            descriptor = os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o666)
        self.file: BinaryIO = os.fdopen(descriptor, "w+b")

    def name(self, path: Path) -> None:
        self.file.flush()
        if self._path is not None:
            self._path.rename(path)
        else:  # with a folder's descriptor Python calls linkat, which alone follows the link
            number = self.file.fileno()
            os.link(f"/proc/self/fd/{number}", path, src_dir_fd=number, follow_symlinks=True)

    def close(self) -> None:
        """Unless it was named, it is gone."""
        with suppress(OSError):
            self.file.close()
        if self._path is not None:
            self._path.unlink(missing_ok=True)


@contextmanager
def _writing_to(folder: Path, fix: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DlioError(f"Cannot write to {folder}: {error.strerror or error}. {fix}") from None


def _nearest(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


def _draft_in(folder: Path) -> Path:
    return folder / f"{_DRAFT}{secrets.token_hex(6)}"


def _prepare(folder: Path) -> None:
    """Makes the folder, and clears up after writers that were killed."""
    folder.mkdir(parents=True, exist_ok=True)
    for draft in folder.glob(".dlio-*"):
        with suppress(OSError):
            is_old = time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS
            if is_old and draft.name.startswith((_DRAFT, *_EARLIER_DRAFTS)):
                (shutil.rmtree if draft.is_dir() else os.unlink)(draft)
