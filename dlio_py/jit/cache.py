"""Where compiled kernels are kept.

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
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError
from dlio_py.jit.dispatch import Kernel
from dlio_py.jit.loader import numba_release, processor

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"\nfrom dlio_py\.([\w.]+) import ([\w, ]*)")
save_errors: list[str] = []  # why kernels that this process compiled are not in the cache
plain_kernels: list[str] = []  # those that go through numba's own cache
_remedies: list[Callable[[], bool]] = []


def cached(make: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """The kernel that `make`, which takes numba's options, makes of `function`: cached, if that can be done safely."""
    return Kernel(function, functools.partial(_dispatcher, make, function), _CheckedFiles(function))


@contextmanager
def on_miss(remedy: Callable[[], bool]) -> Iterator[None]:
    """Within the block, on any thread, `remedy` is called before a kernel is compiled.

    If it returns True, the cache is asked again.
    """
    _remedies.append(remedy)
    try:
        yield
    finally:
        _remedies.remove(remedy)


def _dispatcher(make: Callable[..., Any], function: Callable[..., Any]) -> Any:
    from dlio_py.jit.internals import HAS_CACHE

    if HAS_CACHE:
        return make()
    plain_kernels.append(function.__name__)
    return _in_numbas_cache(make, _folder_name(function.__code__.co_filename)) or make()


def _in_numbas_cache(make: Callable[..., Any], folder: str) -> Any:
    """None if numba would keep the kernel anywhere but in `folder`, whose name alone guards against stale callees."""
    import numba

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

    def __init__(self, function: Callable[..., Any]) -> None:
        self._code = function.__code__
        self._folder = _folder_name(self._code.co_filename)  # now, as the sources may change before the first call

    def load(self, signature: str) -> tuple | None:
        while (code := self._read(signature)) is None and any(remedy() for remedy in tuple(_remedies)):
            pass
        return code

    def _read(self, signature: str) -> tuple | None:
        for root in filter(None, (cache_root(), *_read_only_roots())):
            with suppress(OSError), open(f"{root}/{self._path(signature)}", "rb") as file:
                checksum, content = file.read(32), file.read()
                if checksum == hashlib.sha256(content).digest():
                    return pickle.loads(content)  # type: ignore[no-any-return]
        return None

    def save(self, signature: str, code: tuple) -> None:
        if (root := cache_root()) is None:
            return
        content = pickle.dumps(code)
        try:
            with replacing(root / self._path(signature)) as file:
                file.write(hashlib.sha256(content).digest() + content)
        except DlioError as error:
            self.complain(getattr(error.__context__, "strerror", None) or str(error))

    def complain(self, why: str) -> None:
        save_errors.append(why)

    def _path(self, signature: str) -> str:
        """Within a cache."""
        code, key = self._code, hashlib.sha256(f"{signature} {processor()}".encode()).hexdigest()[:16]
        return f"{self._folder}/{code.co_name}-{code.co_firstlineno}.{key}.kernel"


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
def _folder_name(source: str) -> str:
    tools = f"{sys.implementation.cache_tag} {np.__version__} {os.environ.get('NUMBA_BOUNDSCHECK')}"
    digest, sources = hashlib.sha256(numba_release() + tools.encode()), [source]
    for path in sources:
        checksum, imported = _read_source(path)
        digest.update(checksum)
        sources.extend(other for other in imported if other not in sources)
    return f"{Path(source).stem}-{digest.hexdigest()[:16]}"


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
