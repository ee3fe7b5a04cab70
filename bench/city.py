"""1.3 km of real city driving in two loops, as bags. docs/benchmarks.md names its source: it may be used, but not passed on."""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from bagio import BagWriter, records
from PIL import Image
from scipy.spatial.transform import Rotation

PERIOD_NS, STEPS_PER_METRE, EDGE_COLUMNS, SECOND_LAP = 104_215_000, 500, 10, 1445
END = [-2.092, -0.098, -0.008]  # the last scan seen from the first, as the authors matched them
LIDAR_IN_IMU = np.array([0.79, 0, 1.73])
SCANS, STRETCH = 2513, 300
VIEWS = {  # every nth ring, degrees to either side of straight ahead, metres of range, every nth scan
    "all": (1, 180, 200, 1), "sparse": (4, 180, 200, 1), "front": (1, 60, 200, 1),
    "narrow": (1, 35, 200, 1), "near": (2, 180, 25, 1), "slow": (2, 180, 200, 2),
}  # fmt: skip


def _git(*words: str) -> bytes:
    if "REFEREE_CITY" not in os.environ:
        sys.exit("Set REFEREE_CITY to a git copy of yiyihan/depthcluster_ground.")
    return subprocess.check_output(["git", "-C", os.environ["REFEREE_CITY"], *words])


def _log() -> tuple[np.ndarray, np.ndarray]:
    """The INS log, a row per scan. The 95 s pause at rest between the laps is closed."""
    rows = [
        line.split(";") for line in _git("show", "HEAD:scenario1/imu.cfg").decode().splitlines()[7:] if line.strip()
    ]
    t, values = (
        np.array([row[0].strip() for row in rows], "datetime64[ns]").astype(np.int64),
        np.array([row[1:17] for row in rows], float),
    )
    t[SECOND_LAP + 1] = (
        t[SECOND_LAP + 2] - PERIOD_NS
    )  # the first lap has a row too many, and the second starts with a zero stamp
    t, values = np.delete(t, SECOND_LAP), np.delete(values, SECOND_LAP, 0)
    t[SECOND_LAP:] -= t[SECOND_LAP] - t[SECOND_LAP - 1] - PERIOD_NS
    return t, values


def _on_grid(t: np.ndarray) -> np.ndarray:
    """The few stamps that the log has between two sweeps go back on the scanner's beat."""
    stamps, beats = t.copy(), np.diff(t) / PERIOD_NS
    off = np.abs(beats - beats.round()) > 0.12
    for i in np.flatnonzero(off[:-1] & off[1:]):
        stamps[i + 1] = t[i] + PERIOD_NS * max(1, min(round(beats[i]), round(beats[i] + beats[i + 1]) - 1))
    return stamps


def _cloud(file: str, pitch: np.ndarray, rings: int, degrees: float, metres: float) -> np.ndarray:
    ranges = np.array(Image.open(io.BytesIO(_git("show", f"HEAD:{file}"))), float).T / STEPS_PER_METRE
    ranges[:EDGE_COLUMNS] = ranges[-EDGE_COLUMNS:] = 0
    yaw = np.radians(np.linspace(180, -180, len(ranges)))[:, None]
    hit = (ranges > 0) & (ranges < metres) & (np.abs(yaw) <= np.radians(degrees)) & (np.arange(len(pitch)) % rings == 0)
    rays = np.stack(np.broadcast_arrays(np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), -np.sin(pitch)), -1)
    times = np.broadcast_to(-yaw / (2 * np.pi) * PERIOD_NS * 1e-9, ranges.shape)
    return records((ranges[..., None] * rays)[hit][None], 16, time=("f4", 12, times[hit]))


def convert(name: str, folder: Path) -> None:
    """`city` has no IMU. `city-imu` has the real 10 Hz gyro, and an acceleration derived from the INS. `city-slip` is 80 scans of `city`.

    `city:VIEW@N` and `city-imu:VIEW@N` are a stretch from scan N, as a lesser LiDAR would have seen it.
    """
    name, _, view = name.partition(":")
    view, _, first = view.partition("@")
    (t, log), with_imu, (*limits, stride) = _log(), name == "city-imu", VIEWS[view or "all"]
    files = [
        file for file in _git("ls-tree", "--name-only", "HEAD", "scenario1/").decode().split() if file.endswith(".png")
    ]
    pitch = np.radians(
        np.array(_git("show", "HEAD:scenario1/img.cfg").decode().splitlines()[1].split(";")[4:68], float)
    )
    attitude, position, stamps = (
        Rotation.from_euler("ZYX", log[:, 4:7] * [1, 1, -1]),
        log[:, 13:16] - log[0, 13:16],
        _on_grid(t),
    )
    velocity = Rotation.from_euler("z", log[:, 4:5]).apply(
        log[:, 10:13] * [1, -1, -1]
    )  # the log's roll, y and z are negated
    accel = attitude.inv().apply(np.gradient(velocity, (t - t[0]) * 1e-9, axis=0) + [0, 0, 9.809])
    gyro = np.radians(log[:, [9, 8, 7]]) * [1, -1, -1]
    part = (
        range(int(first), int(first) + STRETCH) if view else range(1240, 1320) if name == "city-slip" else range(len(t))
    )
    events = [(int(stamps[i]) + 60_000_000, "scan", i) for i in part[::stride]] + [
        (int(t[i]), "imu", i) for i in part if with_imu
    ]
    with BagWriter(folder / "bag") as bag:
        if with_imu:
            bag.static_transforms(min(events)[0], "imu_link", [("lidar", LIDAR_IN_IMU, (0, 0, 0, 1))])
        for arrival, kind, i in sorted(events):
            if kind == "imu":
                bag.imu("/imu", "imu_link", int(t[i]), gyro[i], accel[i])
            else:
                bag.cloud("/points", "lidar", int(stamps[i]), _cloud(files[i], pitch, *limits), arrival_ns=arrival)
    np.savetxt(
        folder / "truth.tum",
        np.c_[t * 1e-9, position + attitude.apply(LIDAR_IN_IMU * (not with_imu)), attitude.as_quat()][part],
        "%.6f",
    )
    info = {"lidar": "/points", "layout": "velodyne", "beams": 64, "imu": "/imu" if with_imu else None, "accel_unit": 1.0,
            "xyz": list(LIDAR_IN_IMU * with_imu), "quat": [0, 0, 0, 1], "scans": len(part[::stride]), "moving_start": part[0] > 0}  # fmt: skip
    (folder / "info.json").write_text(json.dumps(info | ({"end": END} if len(part) == len(t) else {})))
