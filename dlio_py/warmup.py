"""Compiles, or loads from the cache, every kernel that a run needs, so that no scan has to wait for one."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.core import event

from dlio_py.config.loader import load_config
from dlio_py.config.schema import Config, GridConfig
from dlio_py.jit import cache_root
from dlio_py.journey import Journey
from dlio_py.mapping.grid import Gridder
from dlio_py.notices import Notices
from dlio_py.sensors.cloud import warm_up
from dlio_py.sensors.measurements import ImuSample, Scan


class _Announcer(event.Listener):  # type: ignore[misc]
    def __init__(self, notices: Notices) -> None:
        self._notices = notices

    def on_start(self, _: Any) -> None:
        kept = (
            f"They are kept in {cache_root()}."
            if cache_root()
            else "Set NUMBA_CACHE_DIR to a writable folder to keep them."
        )
        self._notices.info("compile", f"First start: compiling the kernels takes about half a minute. {kept}")

    def on_end(self, _: Any) -> None:
        """numba requires both."""


def compile_kernels(config: Config, notices: Notices) -> None:
    with event.install_listener("numba:compile", _Announcer(notices)):
        warm_up()
        _rehearse()


def _rehearse() -> None:
    """A few scans of a floor and a wall, which leave a direction weak."""
    journey = Journey(load_config(), Notices(lambda level, text: None), keep_map=False)
    u, v = np.mgrid[-3:3:0.2, -3:3:0.2].reshape(2, -1)
    points = np.r_[np.c_[u, v, 0 * u - 1.1], np.c_[u, 0 * u + 4.1, v]].astype(np.float32)
    for step in range(3):
        journey.add_imu(ImuSample(step * 10**8, (0.0, 0.0, 0.0), (0.0, 0.0, 9.8)))
        journey.add_sweep((Scan("", step * 10**8, points, np.zeros(len(points), np.float32), np.eye(4)),), np.eye(4))
    journey.flush()
    journey.map.distance(np.zeros((1, 3)))
    next(Gridder(journey.map._atlas, GridConfig()).pieces())
    local = journey._engine.map
    local.remove(np.arange(1, 3))
    local.keep_near(np.zeros(3), 1.0)
    journey.close()
