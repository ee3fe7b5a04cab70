"""LiDAR-inertial odometry on a bitmask truncated distance field. The names in `__all__` are the whole public API."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dlio_py.api import Odometry
    from dlio_py.config.loader import load_config
    from dlio_py.config.schema import Config
    from dlio_py.errors import DlioError
    from dlio_py.estimator.estimate import Estimate, Health
    from dlio_py.io.run import run
    from dlio_py.mapping.map import Map

__all__ = ["Config", "DlioError", "Estimate", "Health", "Map", "Odometry", "load_config", "run"]

# Loaded on first use: the command line must set up BLAS before NumPy loads, and the node needs no bag library.
_HOMES = {
    "Config": "config.schema",
    "DlioError": "errors",
    "Estimate": "estimator.estimate",
    "Health": "estimator.estimate",
    "Map": "mapping.map",
    "Odometry": "api",
    "load_config": "config.loader",
    "run": "io.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dlio_py' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dlio_py.{_HOMES[name]}"), name)
