"""LiDAR-inertial odometry on a bitmask truncated distance field. The names in `__all__` are the whole public API."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dlio_py.api import Odometry
    from dlio_py.common.errors import DlioError
    from dlio_py.config.loader import load_config
    from dlio_py.config.schema import Config
    from dlio_py.mapping.grid import Grid
    from dlio_py.mapping.map import Map
    from dlio_py.mapping.mesh.chunks import Mesh
    from dlio_py.mapping.planning import Distances
    from dlio_py.odometry.estimate import Estimate, Health, RouteOffset
    from dlio_py.sources.measurements import GnssFix, ImuReading, LidarScan, WheelReading
    from dlio_py.tools.export import export
    from dlio_py.tools.finished import Results, load_results
    from dlio_py.tools.reading import read
    from dlio_py.tools.refining import refine
    from dlio_py.tools.run import run

__all__ = ["Config", "DlioError", "Estimate", "Health", "Map", "Odometry", "load_config", "run"]
__all__ += ["Distances", "Grid", "Mesh", "RouteOffset"]
__all__ += ["GnssFix", "ImuReading", "LidarScan", "Results", "WheelReading", "load_results", "read"]
__all__ += ["export", "refine"]

# Loaded on first use: the command line must set up BLAS before NumPy loads, and the node needs no bag library.
_HOMES = {
    "Config": "config.schema",
    "Distances": "mapping.planning",
    "DlioError": "common.errors",
    "Estimate": "odometry.estimate",
    "Grid": "mapping.grid",
    "Health": "odometry.estimate",
    "Map": "mapping.map",
    "Mesh": "mapping.mesh.chunks",
    "Odometry": "api",
    "RouteOffset": "odometry.estimate",
    "load_config": "config.loader",
    "run": "tools.run",
    "export": "tools.export",
    "refine": "tools.refining",
    "read": "tools.reading",
    **dict.fromkeys(("GnssFix", "ImuReading", "LidarScan", "WheelReading"), "sources.measurements"),
    **dict.fromkeys(("Results", "load_results"), "tools.finished"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dlio_py' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dlio_py.{_HOMES[name]}"), name)
