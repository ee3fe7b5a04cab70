"""Turn the real recordings in `recorded/` into bags. Their sources are in `recorded/SOURCES.md`."""

from __future__ import annotations

import json
import os
from pathlib import Path

import numpy as np
from bagio import BagWriter, records
from scipy.spatial.transform import Rotation

FOLDER = Path(os.environ.get("REFEREE_RECORDED", Path(__file__).resolve().parent / "recorded"))
METRES_PER_STEP = 0.004
LIDAR, IMU = "/kitti/velo/pointcloud", "/kitti/oxts/imu"


def convert(name: str, folder: Path) -> None:
    """Write `bag/`, `truth.tum` (IMU frame) and `info.json`. Raw sweeps get point times from their azimuth."""
    data = dict(np.load(FOLDER / f"{name}.npz"))
    scans = np.split(
        np.cumsum(data["xyz"], axis=0, dtype=np.int16) * METRES_PER_STEP, np.cumsum(data["scan_sizes"])[:-1]
    )
    stamps, imu_stamps, timed = data["scan_stamps"].tolist(), data["imu_stamps"].tolist(), not data["deskewed"]
    period = float(np.median(np.diff(stamps))) * 1e-9
    xyz, quat = data["T_imu_lidar"][:3, 3], Rotation.from_matrix(data["T_imu_lidar"][:3, :3]).as_quat()
    events = [(t, IMU, i) for i, t in enumerate(imu_stamps)] + [
        (t + 60_000_000, LIDAR, i) for i, t in enumerate(stamps)
    ]
    with BagWriter(folder / "bag") as bag:
        bag.static_transforms(min(events)[0], "imu_link", [("velo_link", xyz, quat)])
        for arrival, topic, i in sorted(events):
            if topic == IMU:
                bag.imu(IMU, "imu_link", imu_stamps[i], data["gyro"][i], data["accel"][i])
                continue
            points, fields = scans[i][None], {"intensity": ("f4", 12, 0.5)}
            if timed:  # the stamp is the instant when the scanner faces forward, and it turns clockwise
                fields["time"] = ("f4", 16, -np.arctan2(points[..., 1], points[..., 0]) / (2 * np.pi) * period)
            bag.cloud(LIDAR, "velo_link", stamps[i], records(points, 20 if timed else 16, **fields), arrival_ns=arrival)
    np.savetxt(folder / "truth.tum", data["truth"], "%.6f")
    info = {
        "lidar": LIDAR,
        "layout": "velodyne" if timed else "untimed",
        "beams": 32,
        "imu": IMU,
        "accel_unit": 1.0,
        "xyz": list(xyz),
        "quat": list(quat),
        "scans": len(scans),
        "moving_start": name != "kitti-0060",
    }
    (folder / "info.json").write_text(json.dumps(info))
