"""Compiles, or loads from the cache, every kernel that a run needs, so that no scan has to wait for one.

The compiler never gives back the 100 MB that it takes, so it works in a process of its own, which fills the cache.
"""

from __future__ import annotations

import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numba.core import event

from dlio_py.common.geometry import rigid
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.config.schema import Config
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.jit.cache import cache_root, save_errors
from dlio_py.jit.startup import load_compiler
from dlio_py.mapping.free_space import ObservedSpace
from dlio_py.mapping.mesh.chunks import compile_mesher
from dlio_py.mapping.renewal import VisitComparison
from dlio_py.mapping.tiled_map import distinct, joined
from dlio_py.odometry.factors.extrinsic import Refinement, as_published, is_clearly_wrong
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.propagation import predict_constant_velocity
from dlio_py.odometry.filter.state import SIZE, State
from dlio_py.odometry.recovery.scorer import margin
from dlio_py.odometry.registration.carrier import Carrier
from dlio_py.odometry.registration.degeneracy import TABLE_ROWS
from dlio_py.odometry.registration.deskew import limits_of
from dlio_py.odometry.registration.registration import Inliers
from dlio_py.pipeline import Session
from dlio_py.sensors.cloud import warm_up
from dlio_py.sensors.measurements import ImuSample, Scan

_warm: set[str] = set()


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


def announcing_compiles(log: LogOnce) -> AbstractContextManager[None]:
    """Within the block, the user is told before any kernel is compiled."""
    return event.install_listener("numba:compile", _Listener(lambda: _announce(log)))


def compile_kernels(config: Config, log: LogOnce, mesher: bool = False) -> None:
    residual = config.registration.residual
    if (mesher or residual not in _warm) and not _load_cached(residual, mesher):
        _announce(log)
        if cache_root() is not None:
            _compile_apart(residual, mesher)
        call_every_kernel(residual, mesher)  # compiles whatever the other process could not keep
        if save_errors:
            log.warn(
                "compile.unsaved",
                f"The kernels cannot be kept in {cache_root()} ({save_errors[0]}), so each start compiles them anew. "
                "Make room there, or set NUMBA_CACHE_DIR to another folder.",
            )
    _warm.add(residual)


def _announce(log: LogOnce) -> None:
    root = cache_root()
    kept = f"They are kept in {root}." if root else "Set NUMBA_CACHE_DIR to a writable folder to keep them."
    log.info("compile", f"First start: compiling the kernels takes about a minute. {kept}")


def _load_cached(residual: str, mesher: bool) -> bool:
    def stop() -> None:
        raise _NotCached

    try:
        with event.install_listener("numba:compile", _Listener(stop)):
            call_every_kernel(residual, mesher)
    except _NotCached:
        return False
    return True


def _compile_apart(residual: str, mesher: bool) -> None:
    code = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as w; "
    code += f"w._fill_cache({residual!r}, {mesher})"
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with suppress(OSError), subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, **quiet) as child:
        child.wait()


def _fill_cache(residual: str, mesher: bool) -> None:
    """The other process. Its input is closed when the first has gone."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    def end_if_futile() -> None:
        if save_errors:
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    load_compiler()
    with event.install_listener("numba:compile", _Listener(end_if_futile)):
        call_every_kernel(residual, mesher)
    os._exit(0)


def call_every_kernel(residual: str, mesher: bool = False) -> None:
    """A few scans of a floor and a wall, and then what only a longer run would come to."""
    warm_up()
    if mesher:
        compile_mesher()
    session = Session(load_config(None, {"registration.residual": residual}), LogOnce.unheard(), keep_map=True)
    u, v = np.mgrid[-3:3:0.2, -3:3:0.2].reshape(2, -1)
    points = np.r_[np.c_[u, v, 0 * u - 1.1], np.c_[u, 0 * u + 4.1, v]].astype(np.float32)
    stripes = (2 + np.sign(np.sin(4 * points[:, 0]))).astype(np.float32)  # along x, which the shape leaves open
    for step in range(7):
        scan = Scan("", step * 10**8, points, np.zeros(len(points), np.float32), np.eye(4), intensity=stripes)
        session.play([ImuSample(scan.end_ns, (0.0, 0.0, 0.0), (0.0, 0.0, 9.8)), (scan,)], np.eye(4), final=step >= 1)
    session.map.distance(np.zeros((1, 3)))
    session.map.grid()
    _exercise_upkeep(session.tiled_map.records())
    _exercise_estimator(scan)


def _exercise_estimator(scan: Scan) -> None:
    """A scan is tried again, the IMU falls silent, the extrinsic is refined, and a carrier is found."""
    state, imu = State(0, np.eye(3), np.full(SIZE, 0.01), np.eye(SIZE), np.zeros(SIZE)), ImuBuffer()
    imu.add(-1000, (0.0, 0.0, 0.0), (0.0, 0.0, 9.8))
    imu.add(0, (0.0, 0.0, 0.0), (0.0, 0.0, 9.8))
    inliers = Inliers(np.zeros((TABLE_ROWS, 2), np.float32), np.eye(6), 1.0)
    margin(inliers, inliers, np.zeros(6))
    predict_constant_velocity(state, 10**8, 0.1)
    Refinement(True, LogOnce.unheard()).watch(replace(state, values=np.zeros(SIZE)), imu, True, True)
    is_clearly_wrong(as_published(state, np.eye(3), (0.0, 0.0)))
    carrier, (u, v) = Carrier(limits_of(Config(), np.eye(4)), LogOnce.unheard()), np.mgrid[-1:1:0.02, -1:1:0.02]
    wall = np.stack([np.ones_like(u), u, v], -1).reshape(-1, 3).astype(np.float32)
    is_carrier = np.abs(wall[:, 1:]).max(1, keepdims=True) < 0.3
    points = np.r_[9 * wall, np.where(is_carrier, -wall, -9 * wall)]  # walls ahead and behind, and what follows
    for step in range(5):
        carrier.watch((replace(scan, end_ns=step * 10**9, points=points),), rigid(np.eye(3), (1.5 * step, 0.0, 0.0)))


def _exercise_upkeep(records: np.ndarray) -> None:
    """Cells are read from a saved map, carved, left behind and seen again."""
    local = SurfaceMap(0.25, small=True)
    local.adopt(records)
    local.field.blank_around(local.remove(np.arange(1, 3)))
    local.keep_near(np.zeros(3), 1.0)
    local.surface.points_near(np.zeros(3), 1.0, 1)
    SurfaceMap(0.25, small=True).field.store.grow()
    ObservedSpace(0.25).keep_near(np.zeros(3), 1.0)
    distinct(joined([records, records], records.dtype))
    VisitComparison(records, records, 0.25, 0)
