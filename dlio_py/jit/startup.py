"""Imports libraries without what they load for other programs. Only for a process of our own."""

from __future__ import annotations

import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def load_numba() -> None:
    """It would load three optional libraries, and search all installed packages for its extensions: 0.1 s in all."""
    if "numba" in sys.modules:
        return
    defer("importlib.metadata")
    try:
        with _hidden("scipy", "colorama", *([] if os.path.exists(".numba_config.yaml") else ["yaml"])):
            importlib.import_module("numba")
    except ImportError:  # it needs one of them after all, or is not installed
        for name in [name for name in sys.modules if name.partition(".")[0] == "numba"]:
            del sys.modules[name]
        importlib.import_module("numba")
    with suppress(ImportError):
        importlib.import_module("numba.core.entrypoints")._already_initialized = True  # type: ignore[attr-defined]


def load_compiler() -> None:
    """Before compiling. numba would import all of `scipy.linalg`, in search of a BLAS that no kernel calls."""
    with _hidden("scipy.linalg.cython_blas"), suppress(ImportError):
        importlib.import_module("numba.np.arraymath")


def defer(name: str) -> None:
    """A module of a package counts as imported, but runs only once something in it is used."""
    if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        parent, _, child = name.rpartition(".")
        setattr(sys.modules[parent], child, module)


@contextmanager
def _hidden(*modules: str) -> Iterator[None]:
    """Within the block, those that are not loaded yet seem not to be installed."""
    absent = [name for name in modules if name not in sys.modules]
    sys.modules.update(dict.fromkeys(absent))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
