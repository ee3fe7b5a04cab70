"""Shortcuts that only a process of our own may take."""

from __future__ import annotations

import atexit
import gc
import importlib
import sys


def load_quickly(module: str) -> None:
    """Import one of our modules, and numba with it. What an import makes is never garbage, so it is not searched."""
    if module in sys.modules:
        return
    gc.disable()
    try:
        importlib.import_module(module)
        from dlio_py.warmup import load_numba_without_blas

        load_numba_without_blas()
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)
