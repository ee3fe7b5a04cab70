"""Runs data in a format of your own: here, one .npz file for each scan. The example makes them from any recording.

python examples/own_loader.py RECORDING FOLDER
"""

import sys
from pathlib import Path

import numpy as np

import dlio_py


def save(recording, folder):
    """Each file holds a scan, and the IMU's readings since the last one."""
    readings = []
    for measurement in dlio_py.read(recording):
        if isinstance(measurement, dlio_py.ImuReading):
            readings.append(measurement)
        elif isinstance(measurement, dlio_py.LidarScan):
            scan = {name: value for name, value in measurement._asdict().items() if value is not None}
            imu = {f"imu_{name}": [getattr(row, name) for row in readings] for name in dlio_py.ImuReading._fields}
            np.savez(folder / f"{measurement.stamp_ns:020d}.npz", **scan, **imu)
            readings = []


def load(folder):
    """The loader. It may yield `WheelReading` and `GnssFix` too."""
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            yield from map(dlio_py.ImuReading, file["imu_stamp_ns"], file["imu_gyro"], file["imu_accel"])
            yield dlio_py.LidarScan(
                int(file["stamp_ns"]),
                file["points"],
                file.get("times"),
                lidar=str(file["lidar"]),
                intensity=file.get("intensity"),
                T_imu_lidar=file["T_imu_lidar"],
            )


if __name__ == "__main__":
    recording, folder = sys.argv[1], Path(sys.argv[2])
    (folder / "scans").mkdir(parents=True)
    save(recording, folder / "scans")
    dlio_py.run(load(folder / "scans"), folder / "results", dense="dense.pcd")
    results, surface = dlio_py.load_results(folder / "results"), dlio_py.Map.load(folder / "results").points()
    print(f"{len(results.poses)} poses, ending at {results.poses[-1, :3, 3].round(2)}; {len(surface)} map points")
