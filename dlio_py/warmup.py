"""Compiles, or loads from the cache, every kernel that a run needs, so that no scan has to wait for one.

The compiler never gives back the 100 MB that it takes, so it works in a process of its own, which fills the cache.
"""

from __future__ import annotations

import importlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

from numba.core import event

from dlio_py.config.schema import Config
from dlio_py.jit import cache_root
from dlio_py.notices import Notices
from dlio_py.rehearsal import rehearse

_BLAS = "scipy.linalg.cython_blas"
_rehearsed: set[str] = set()


class _NotCached(BaseException):
    """It passes through numba, which would wrap an Exception."""


class _Listener(event.Listener):  # type: ignore[misc]
    """Calls `action` before each compile on the thread that made it."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action, self._thread = action, threading.current_thread()

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is self._thread:
            self._action()

    def on_end(self, _: Any) -> None:
        """numba requires both."""


def announcing_compiles(notices: Notices) -> AbstractContextManager[None]:
    """Within the block, the user is told before any kernel is compiled."""
    return event.install_listener("numba:compile", _Listener(lambda: _announce(notices)))


def compile_kernels(config: Config, notices: Notices) -> None:
    residual = config.registration.residual
    if residual not in _rehearsed and not _load_cached(residual):
        _announce(notices)
        if cache_root() is not None:
            _compile_apart(residual)
        rehearse(residual)  # compiles whatever the other process could not keep
    _rehearsed.add(residual)


def load_numba_without_blas() -> None:
    """For a process of our own. numba would import all of `scipy.linalg`, in search of a BLAS that no kernel calls."""
    if _BLAS not in sys.modules:
        sys.modules[_BLAS] = None  # type: ignore[assignment]
        with suppress(ImportError):
            importlib.import_module("numba.np.arraymath")
        del sys.modules[_BLAS]


def _announce(notices: Notices) -> None:
    root = cache_root()
    kept = f"They are kept in {root}." if root else "Set NUMBA_CACHE_DIR to a writable folder to keep them."
    notices.info("compile", f"First start: compiling the kernels takes about half a minute. {kept}")


def _load_cached(residual: str) -> bool:
    def stop() -> None:
        raise _NotCached

    try:
        with event.install_listener("numba:compile", _Listener(stop)):
            rehearse(residual)
    except _NotCached:
        return False
    return True


def _compile_apart(residual: str) -> None:
    code = (
        f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as w; w._fill_cache({residual!r})"
    )
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with suppress(OSError), subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, **quiet) as child:
        child.wait()


def _fill_cache(residual: str) -> None:
    """The other process. Its input is closed when the first has gone."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    load_numba_without_blas()
    rehearse(residual)
    os._exit(0)
