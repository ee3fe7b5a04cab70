"""Files that are replaced whole or not at all."""

from __future__ import annotations

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dlio_py.common.errors import DlioError

ABANDONED_SECONDS = 3600


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a new file, which takes the place of `path` once the block has succeeded and the disk holds it."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.parent / f".dlio-draft-{secrets.token_hex(6)}"
    try:
        if target.exists() and not target.is_file():
            raise DlioError(f"Cannot write {path}: it is not a regular file. Give the name of a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(target.parent)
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


def _remove_abandoned(folder: Path) -> None:
    """Clears up after writers that were killed."""
    for draft in folder.glob(".dlio-draft-*"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > ABANDONED_SECONDS:
                draft.unlink()
