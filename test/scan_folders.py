"""A simulated recording and tiny scans, for the tests of folders."""

from datetime import datetime, timezone

import numpy as np
from source_files import messages_in, pcd, write_files

import dlio_py
from dlio_py.common.geometry import transform
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.devices import Lidar
from dlio_py.sim.recording import START_NS, simulate

MOUNT = {"lidars.main.translation": [0.1, 0.0, 0.2], "lidars.main.rotation_xyzw": [0, 0, 1, 0]}
RECORDING = simulate(2.5, lidars=[Lidar(T_imu_lidar=transform(*MOUNT.values()))])
CONFIG = dlio_py.load_config(None, MOUNT)
STAMPS = [START_NS + 5_000_000 + n * 50_000_000 for n in range(30)]  # at 20 Hz, which is not the assumed rate
TINY = np.rec.fromarrays(
    [*np.arange(1, 13, dtype="f4").reshape(3, 4), np.arange(4, dtype="f4"), np.arange(4, dtype="u4")],
    names="x,y,z,intensity,t",
)


def positions(output):
    return dlio_py.load_results(output).poses[:, :3, 3]


def stamps_in(folder, **settings):
    found, log = messages_in(folder, **settings)
    return [stamp_of(cloud) for cloud in found["/points"]], log


def tiny_folder(folder, names, more=None):
    return write_files(folder, dict.fromkeys(names, pcd(TINY)) | (more or {}))


def dated(stamp_ns, layout="%Y-%m-%d %H:%M:%S"):
    return f"{datetime.fromtimestamp(stamp_ns // 10**9, timezone.utc):{layout}}.{stamp_ns % 10**9:09d}"
