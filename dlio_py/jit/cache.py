"""Where compiled kernels are kept, and how they are loaded.

numba's own cache misses a change to a callee in another file, and wants to write beside the source. Here each
module's kernels are cached in the user's cache folder, under a digest of the module and all that it imports.
"""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import re
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"\nfrom dlio_py\.([\w.]+) import ([\w, ]*)")
save_errors: list[str] = []  # why kernels that this process compiled are not in the cache


def keep_in_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        dispatcher._cache = _Cache(function, _folder_name(Path(function.__code__.co_filename)))


class _Locator:
    """numba's own would refuse to work without a folder that it can write to. `_CheckedFiles` needs none of this."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> _Locator:
        return cls(function)

    def get_disambiguator(self) -> str:
        return str(self._line)

    def get_cache_path(self) -> str:
        return ""

    get_source_stamp = ensure_cache_path = get_cache_path


class _Loader(FunctionCache._impl_class):  # type: ignore[misc, name-defined]
    """Makes a kernel of its cached machine code, and leaves the rest of the file until the compiler needs it."""

    _locator_classes = (_Locator,)

    def rebuild(self, target_context: Any, payload: Any) -> Any:
        library, description, *rest = payload
        match library:
            # Code that calls numba's runtime needs the compiler's set-up after all.
            case (name, "object", (code, bitcode)) if b"NRT_" not in code:
                # Of the bitcode, numba only looks up whether it defines the entry point.
                stub = llvm.parse_assembly(f'define void @"{description.llvm_cpython_wrapper_name}"() {{ ret void }}')
                library = name, "object", (code, stub.as_bitcode())
                result = super().rebuild(target_context, (library, description, *rest))
                result.library._get_module_for_linking = functools.cache(lambda: llvm.parse_bitcode(bitcode))
                return result
        type(target_context).refresh(target_context)
        return super().rebuild(target_context, payload)


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache of one kernel, on checked files. A kernel that cannot be saved still runs."""

    _impl_class = _Loader

    def __init__(self, function: Callable[..., Any], folder: str) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(Path(folder, self._impl.filename_base))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first set up its compiler, in 0.2 s and 30 MB. The caller holds its global lock."""
        target_context.refresh = lambda: None
        try:
            return super().load_overload(sig, target_context)
        finally:
            del target_context.refresh

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            save_errors.append(error.strerror or str(error))


class _CheckedFiles:
    """Owns a file for each signature: a SHA-256, then the pickled code. A file that fails it is compiled anew."""

    def __init__(self, stem: Path) -> None:
        self._stem = stem  # within a cache

    def load(self, key: object) -> Any:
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
