"""Compiles, or loads from the cache, every kernel that a run needs, so that no scan has to wait for one.

A short run calls them all. `kernels.txt` lists what it calls, so that a first start can compile on all cores at once.
A list that is out of date only costs time. `make kernels` writes it anew.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dlio_py.common.geometry import rigid
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.config.schema import Config
from dlio_py.field.association import choose_faces, find_cells
from dlio_py.field.cloud import Cloud
from dlio_py.field.planes import neighbour_buffer
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.jit.cache import cache_root, on_miss, plain_kernels, save_errors
from dlio_py.jit.pool import compile_called, compile_listed
from dlio_py.jit.signatures import loaded_signatures
from dlio_py.mapping.free_space import ObservedSpace
from dlio_py.mapping.mesh.chunks import compile_mesher
from dlio_py.mapping.renewal import VisitComparison
from dlio_py.mapping.tiled_map import distinct, joined
from dlio_py.odometry.factors.extrinsic import Refinement, as_published, is_clearly_wrong
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.propagation import predict_constant_velocity
from dlio_py.odometry.filter.state import MOUNT, SIZE, Reset, State
from dlio_py.odometry.recovery.scorer import margin
from dlio_py.odometry.registration.carrier import Carrier
from dlio_py.odometry.registration.degeneracy import TABLE_ROWS
from dlio_py.odometry.registration.deskew import limits_of
from dlio_py.odometry.registration.registration import Inliers
from dlio_py.pipeline import Session
from dlio_py.sensors.cloud import warm_up
from dlio_py.sensors.measurements import ImuSample, Scan

LIST = Path(__file__).with_name("kernels.txt")
_HEADING = "# Written by `make kernels`: what warmup.py calls, in the form of jit/signatures.py."
_MESHER = "mapping.mesh."  # how its lines begin
_OTHER_NUMBA = "Upgrade dlio_py, or install an earlier numba."
_warm: set[str] = set()


def announcing_compiles(log: LogOnce) -> AbstractContextManager[None]:
    """Within the block, the user is told before any kernel is compiled."""

    def announce() -> bool:
        _announce(log)
        return False

    return on_miss(announce)


def compile_kernels(
    config: Config, log: LogOnce, mesher: bool = False, stages: Callable[[str, int, int], None] | None = None
) -> None:
    """`stages` is told how the compiling goes on, if there is any."""
    residual = config.registration.residual

    def attempts() -> Iterator[bool]:
        """One for each kernel that is still missed. After the last, this process compiles."""
        _announce(log)
        if cache_root() is not None:
            compile_listed(_listed(mesher), lambda done, total: stages("kernels", done, total) if stages else None)
            yield True
            compile_called("dlio_py.warmup:call_every_kernel", residual, mesher)
            yield True

    if mesher or residual not in _warm:
        remedies = attempts()
        with on_miss(lambda: next(remedies, False)):
            call_every_kernel(residual, mesher)
        if plain_kernels:
            text = f"numba {sys.modules['numba'].__version__} is not one that this release knows, so it is used in a"
            log.info("compile.plain", f"{text} plain and slower way. {_OTHER_NUMBA}")
        if save_errors:
            why = save_errors[0]
            fix = _OTHER_NUMBA if "numba" in why else "Make room there, or set NUMBA_CACHE_DIR to another folder."
            text = f"The kernels cannot be kept in {cache_root()} ({why}), so each start compiles them anew. {fix}"
            log.warn("compile.unsaved", text)
    _warm.add(residual)


def _announce(log: LogOnce) -> None:
    root = cache_root()
    kept = f"They are kept in {root}." if root else "Set NUMBA_CACHE_DIR to a writable folder to keep them."
    log.info("compile", f"First start: compiling the kernels usually takes under a minute. {kept}")


def _listed(mesher: bool) -> list[str]:
    with suppress(OSError):
        lines = LIST.read_text(encoding="utf-8").splitlines()
        return [line for line in lines if line[:1].isalpha() and (mesher or not line.startswith(_MESHER))]
    return []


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
    Refinement(True, LogOnce.unheard()).watch(state.after(Reset(MOUNT, 0.0, 0.0)), imu, True, True)
    is_clearly_wrong(as_published(state, np.eye(3), (0.0, 0.0)))
    carrier, (u, v) = Carrier(limits_of(Config(), np.eye(4)), LogOnce.unheard()), np.mgrid[-1:1:0.02, -1:1:0.02]
    wall = np.stack([np.ones_like(u), u, v], -1).reshape(-1, 3).astype(np.float32)
    is_carrier = np.abs(wall[:, 1:]).max(1, keepdims=True) < 0.3
    points = np.r_[9 * wall, np.where(is_carrier, -wall, -9 * wall)]  # walls ahead and behind, and what follows
    for step in range(5):
        carrier.watch((replace(scan, end_ns=step * 10**9, points=points),), rigid(np.eye(3), (1.5 * step, 0.0, 0.0)))


def _exercise_upkeep(records: np.ndarray) -> None:
    """Cells are read from a saved map, looked up, carved, left behind and seen again."""
    local = SurfaceMap(0.25, small=True)
    local.adopt(records)
    cloud, found = Cloud.of(np.ones((1, 3)), (0.0, 0.0, 0.0)), np.zeros(1, np.int64)
    find_cells(local.surface.cells, local.field.masks, cloud.records, np.inf, found)
    choose_faces(local.surface.cells, cloud, neighbour_buffer(), found, 1)
    local.field.blank_around(local.remove(np.arange(1, 3)))
    local.surface.store.columns(0)
    local.keep_near(np.zeros(3), 1.0)
    local.surface.points_near(np.zeros(3), 1.0, 1)
    SurfaceMap(0.25, small=True).field.store.grow()
    ObservedSpace(0.25).keep_near(np.zeros(3), 1.0)
    distinct(joined([records, records], records.dtype))
    VisitComparison(records, records, 0.25, 0)


if __name__ == "__main__":  # fills the cache, and writes the list into the file that is named, if one is
    compile_kernels(load_config(), LogOnce(), mesher=True)
    for path in sys.argv[1:]:
        Path(path).write_text("\n".join([_HEADING, *loaded_signatures(), ""]), encoding="utf-8")
