"""Where compiled kernels are kept, and how they are loaded.

numba's own cache misses a change to a callee in another file, and wants to write beside the source. Here each
module's kernels are cached in the user's cache folder, under a digest of the module and all that it imports.
With a numba whose internals are not as we know them, its own cache is used, in those same folders.
"""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import numba
import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError
from dlio_py.jit.internals import HAS_CACHE

if HAS_CACHE:
    from numba.core.serialize import dumps

    from dlio_py.jit.loader import KernelCache

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"\nfrom dlio_py\.([\w.]+) import ([\w, ]*)")
save_errors: list[str] = []  # why kernels that this process compiled are not in the cache
_remedies: list[Callable[[], bool]] = []


def cached(make: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """The kernel that `make`, which takes numba's options, makes of `function`: cached, if that can be done safely."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return make()
    folder = _folder_name(Path(function.__code__.co_filename))
    if HAS_CACHE:
        with suppress(AttributeError, TypeError, RuntimeError):
            kernel = make()
            kernel._cache = KernelCache(function, lambda name: _CheckedFiles(Path(folder, name)), save_errors.append)
            return kernel
    return _in_numbas_cache(make, folder) or make()


@contextmanager
def on_miss(remedy: Callable[[], bool]) -> Iterator[None]:
    """Within the block, on any thread, `remedy` is called before a kernel is compiled. numba's own cache does not.

    If it returns True, the cache is asked again.
    """
    _remedies.append(remedy)
    try:
        yield
    finally:
        _remedies.remove(remedy)


@contextmanager
def first_time(source: Path, purpose: str) -> Iterator[bool]:
    """Whether the block has yet to succeed for `source` as it now is. This stands in for `on_miss` in numba's cache."""
    root = cache_root()
    mark = root and root / f"{_folder_name(source)}.{purpose}"
    yield not (mark and mark.exists())
    with suppress(OSError):
        if mark:
            mark.touch()


def _in_numbas_cache(make: Callable[..., Any], folder: str) -> Any:
    """None if numba would keep the kernel anywhere but in `folder`, whose name alone guards against stale callees."""
    if (root := cache_root()) is None:
        return None
    config: Any = numba.config
    usual, config.CACHE_DIR = getattr(config, "CACHE_DIR", ""), str(root / folder)
    try:
        kernel = make(cache=True)
        return kernel if Path(kernel.stats.cache_path).is_relative_to(root / folder) else None
    except (AttributeError, RuntimeError):
        return None
    finally:
        config.CACHE_DIR = usual


class _CheckedFiles:
    """Keeps a file for each signature: a SHA-256, then the pickled code. A file that fails it is compiled anew."""

    def __init__(self, stem: Path) -> None:
        self._stem = stem  # within a cache

    def load(self, key: object) -> Any:
        while (data := self._read(key)) is None and any(remedy() for remedy in tuple(_remedies)):
            pass
        return data

    def _read(self, key: object) -> Any:
        for root in filter(None, (cache_root(), *_read_only_roots())):
            with suppress(OSError):
                content = (root / self._path(key)).read_bytes()
                if content[:32] == hashlib.sha256(content[32:]).digest():
                    return pickle.loads(content[32:])
        return None

    def save(self, key: object, data: object) -> None:
        if (root := cache_root()) is None:
            return
        content = dumps(data)
        try:
            with replacing(root / self._path(key)) as file:
                file.write(hashlib.sha256(content).digest() + content)
        except DlioError as error:
            raise error.__context__ or OSError(str(error)) from None

    def _path(self, key: object) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.kernel")


def _usual_roots() -> list[Path]:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(folder, "dlio_py") for folder in (os.environ.get("NUMBA_CACHE_DIR"), home) if folder]


@functools.cache
def _read_only_roots() -> list[Path]:
    """Caches that were filled before, as in a container's image. A kernel is code, so only ours or root's count."""
    roots = []
    for folder in takewhile(lambda folder: folder != cache_root(), _usual_roots()):
        with suppress(OSError):
            status = folder.stat()
            if status.st_uid in (0, os.getuid()) and not status.st_mode & stat.S_IWOTH:
                roots.append(folder)
    return roots


@functools.cache
def cache_root() -> Path | None:
    """The first of the usual places that this user owns and can write to."""
    roots = _usual_roots()
    with suppress(OSError):  # there may be no temporary folder to write to either
        roots.append(Path(tempfile.gettempdir(), f"dlio_py-{os.getuid()}"))
    for folder in roots:
        try:
            folder.mkdir(mode=0o755, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
        except OSError:
            continue
    return None


@functools.cache
def _folder_name(source: Path) -> str:
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__} {os.environ.get('NUMBA_BOUNDSCHECK')}".encode())
    sources = [str(source)]
    for path in sources:
        checksum, imported = _read_source(path)
        digest.update(checksum)
        sources.extend(other for other in imported if other not in sources)
    return f"{source.stem}-{digest.hexdigest()[:16]}"


@functools.cache
def _read_source(path: str) -> tuple[bytes, list[str]]:
    """A file's checksum, and the files of this package that it imports, or imports from."""
    with open(path, "rb") as file:
        content = file.read()
    imported = []
    for module, names in _IMPORT.findall(content.decode()):
        stem = f"{_PACKAGE}/{module.replace('.', '/')}"
        imported += (
            [f"{stem}/{name}.py" for name in re.findall(r"\w+", names)] if os.path.isdir(stem) else [f"{stem}.py"]
        )
    return hashlib.sha256(content).digest(), [other for other in imported if os.path.exists(other)]
