"""The demo's bag and its truth."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

from dlio_py.common.atomic import check_writable
from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import transform
from dlio_py.common.log_once import LogOnce
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import BAG_SOURCE, messages, write_bag
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import Recording, simulate
from dlio_py.tools.results import staged
from dlio_py.tools.trajectory import Trajectory


def write_demo(output: Path, log: LogOnce | None = None) -> Recording:
    """Writes `bag/` and `truth.tum` into `output`. It replaces an earlier demo's bag, but no other."""
    check_writable(output)
    bag = output / "bag"
    if bag.exists() and not _is_simulated(bag):
        raise DlioError(f"{bag} exists, and is not the demo's bag. Choose another output folder.")
    lidar = Lidar(T_imu_lidar=transform((0.1, 0.0, 0.15), (0.0, 0.0, 1.0, 0.0)), beams=24, columns=360)
    recording = simulate(15.0, motion=wander(pace=1.4), lidars=[lidar])
    truth = Trajectory()
    for scan in recording.scans:
        truth.append(scan.end_ns, recording.truth(scan.end_ns))
    with staged(output, keep_earlier=True, log=log) as staging:
        truth.write_tum(staging / "truth.tum")
    with tempfile.TemporaryDirectory() as scratch, staged(bag, keep_earlier=True, log=log) as staging:
        for file in write_bag(Path(scratch) / "bag", messages(recording)).iterdir():
            (staging / file.name).write_bytes(file.read_bytes())
    return recording


def trajectory_error(recording: Recording, tum_file: Path) -> float:
    rows = np.loadtxt(tum_file, ndmin=2)
    return recording.ate([round(stamp * 1e9) for stamp in rows[:, 0]], rows[:, 1:4])


def _is_simulated(bag: Path) -> bool:
    metadata = bag / "metadata.yaml"
    if metadata.is_file():
        return BAG_SOURCE.encode() in metadata.read_bytes()
    return bag.is_dir() and not any(bag.iterdir())
