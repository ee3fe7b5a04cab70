"""Run one C++ peer from PyPI on a sequence: `python peers.py PEER SEQUENCE_DIR OUT_DIR`.

Peers get decoded points, exact point times, SI units and the bag's extrinsic, and use their shipped defaults, but for an
indoor setting in close quarters and a hint to rko-lio when the start is in motion. Only their own calls are timed. They see the main LiDAR only.
"""

from __future__ import annotations

import json
import sys
import time
from importlib.resources import files
from pathlib import Path

import bagio
import numpy as np
from scipy.spatial.transform import Rotation


def _indoor(info: dict) -> bool:
    return info.get("indoor", info["layout"] == "livox")


def kiss(imu_from_lidar: np.ndarray, info: dict):
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    if _indoor(info):  # its documented indoor setting: voxel = range / 100
        config.data.max_range, config.mapping.voxel_size = 40.0, 0.4
    odometry = KissICP(config)

    def step(points, times, imu):
        span = np.ptp(times)
        odometry.register_frame(points, (times - times.min()) / span if span else np.array([]))
        return times.max(), odometry.last_pose @ np.linalg.inv(imu_from_lidar)

    return step


def rko(imu_from_lidar: np.ndarray, info: dict):
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    indoor = {"voxel_size": 0.5, "min_range": 0.3, "double_downsample": False} if _indoor(info) else {}
    odometry = LIO(
        LIOConfig(initialization_phase=not info.get("moving_start"), deskew=info["layout"] != "untimed", **indoor)
    )

    def step(points, times, imu):
        for row in imu:
            odometry.add_imu_measurement(row[1:4], row[4:], int(row[0] * 1e9))
        odometry.register_scan(points, (times * 1e9).astype(np.int64), imu_from_lidar)
        return times.max(), odometry.pose().copy()

    return step


def genz(imu_from_lidar: np.ndarray, info: dict):
    import genz_lio

    preset = {"livox": "mid360", "untimed": "velodyne"}.get(info["layout"], info["layout"])
    config = genz_lio.load_config(str(files("genz_lio") / f"configs/default/{preset}.yaml"))
    config.preprocess.scan_line = info["beams"]
    config.mapping.extrinsic_t, config.mapping.extrinsic_r = imu_from_lidar[:3, 3], imu_from_lidar[:3, :3]
    odometry = genz_lio.GenZLIO(config)

    def step(points, times, imu):
        result = odometry.register_scan(
            points, times.min(), times.max(), imu, timestamps=times - times.min(), timing_prepared=True
        )
        return (times.max(), result.pose) if result.valid else None

    return step


def se3(imu_from_lidar: np.ndarray, info: dict):
    from se3_lio.se3_lio import SE3LIO

    odometry = SE3LIO(None, imu_from_lidar)

    def step(points, times, imu):
        state, _ = odometry.register_frame(points, times - times.min(), imu, times.min())
        return times.max(), np.array(state.pose)

    return step


PEERS = {"kiss-icp": kiss, "rko-lio": rko, "genz-lio": genz, "se3-lio": se3}


def main(peer: str, folder: Path, out: Path) -> None:
    info = json.loads((folder / "info.json").read_text())
    imu_from_lidar = np.eye(4)
    imu_from_lidar[:3, :3], imu_from_lidar[:3, 3] = Rotation.from_quat(info["quat"]).as_matrix(), info["xyz"]
    step, rows, seconds, cpu_seconds = PEERS[peer](imu_from_lidar, info), [], 0.0, 0.0
    for points, times, imu in bagio.read(folder, info):
        if info["imu"] and not len(imu):
            continue
        started, cpu_before = time.perf_counter(), time.process_time()
        result = step(points, times, imu)
        seconds += time.perf_counter() - started
        cpu_seconds += time.process_time() - cpu_before
        if result is not None:
            stamp, pose = result
            rows.append([stamp, *pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat()])
    out.mkdir(parents=True, exist_ok=True)
    np.savetxt(out / "trajectory.tum", rows, "%.6f")
    (out / "summary.json").write_text(json.dumps({"compute_seconds": seconds, "cpu_seconds": cpu_seconds}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
