"""Compiles, or loads from the cache, every kernel that a run needs, so that no scan has to wait for one."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numba.core import event

from dlio_py.config.loader import load_config
from dlio_py.config.schema import Config
from dlio_py.estimator.corridor import landmarks
from dlio_py.field.local_map import LocalMap
from dlio_py.jit import cache_root
from dlio_py.journey import Journey
from dlio_py.mapping.atlas import distinct, joined
from dlio_py.notices import Notices
from dlio_py.sensors.cloud import warm_up
from dlio_py.sensors.measurements import ImuSample, Scan


class _Announcer(event.Listener):  # type: ignore[misc]
    def __init__(self, notices: Notices) -> None:
        self._notices = notices

    def on_start(self, _: Any) -> None:
        root = cache_root()
        kept = f"They are kept in {root}." if root else "Set NUMBA_CACHE_DIR to a writable folder to keep them."
        self._notices.info("compile", f"First start: compiling the kernels takes about half a minute. {kept}")

    def on_end(self, _: Any) -> None:
        """numba requires both."""


def announcing_compiles(notices: Notices) -> AbstractContextManager[None]:
    """Within the block, the user is told before any kernel is compiled."""
    return event.install_listener("numba:compile", _Announcer(notices))


def compile_kernels(config: Config, notices: Notices) -> None:
    with announcing_compiles(notices):
        _rehearse(config.registration.residual)


@functools.cache
def _rehearse(residual: str) -> None:
    """A few scans of a floor and a wall, and then what only a longer run would come to."""
    warm_up()
    journey = Journey(load_config(None, {"registration.residual": residual}), Notices.unheard(), keep_map=False)
    u, v = np.mgrid[-3:3:0.2, -3:3:0.2].reshape(2, -1)
    points = np.r_[np.c_[u, v, 0 * u - 1.1], np.c_[u, 0 * u + 4.1, v]].astype(np.float32)
    for step in range(3):
        journey.add_imu(ImuSample(step * 10**8, (0.0, 0.0, 0.0), (0.0, 0.0, 9.8)))
        journey.add_sweep((Scan("", step * 10**8, points, np.zeros(len(points), np.float32), np.eye(4)),), np.eye(4))
    journey.flush()
    journey.map.distance(np.zeros((1, 3)))
    journey.map.grid()
    landmarks(np.zeros((1, 4), np.float32), np.array([1.0, 0.0, 0.0]))
    _rehearse_upkeep(journey.atlas.records())


def _rehearse_upkeep(records: np.ndarray) -> None:
    """Cells are read from a saved map, carved, left behind and seen again."""
    local = LocalMap(0.25, small=True)
    local.adopt(records)
    local.field.blank_around(local.remove(np.arange(1, 3)))
    local.keep_near(np.zeros(3), 1.0)
    distinct(joined([records, records], records.dtype))
