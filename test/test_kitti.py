"""KITTI's layouts: raw drives and odometry sequences."""

import json

import numpy as np
import pytest
from scan_folders import RECORDING, dated
from source_files import kitti_bin, messages_in, write_files

import dlio_py
from dlio_py import DlioError
from dlio_py.cli.main import main
from dlio_py.common.geometry import invert, transform
from dlio_py.sensors.cloud import decode
from dlio_py.sim.devices import Lidar
from dlio_py.sim.recording import START_NS, simulate


def kitti_drive(day, text=False):
    """Its scanner starts at the rear, and the simulated one at the front: so this one is mounted backwards."""
    files, T_lidar_imu = {}, invert(RECORDING.lidars[0].T_imu_lidar @ transform((0, 0, 0), (0, 0, 1, 0)))
    for number, scan in enumerate(RECORDING.scans):
        points = scan.points * [-1, -1, 1]
        content = "".join(f"{x} {y} {z} 0.5\n" for x, y, z in points.tolist()) if text else kitti_bin(points)
        files |= {} if number == 20 else {f"velodyne_points/data/{number:010d}.{'txt' if text else 'bin'}": content}
    lines = ["" if n == 20 else dated(scan.stamp_ns + 50_000_000) for n, scan in enumerate(RECORDING.scans)]
    samples = RECORDING.imu[::4]
    for number, (stamp_ns, gyro, accel) in enumerate(samples):
        row = [49.0, 8.0 + np.degrees((stamp_ns - START_NS) * 1e-9 / 6378137 / np.cos(np.radians(49))), 100, 0, 0, 1]
        row += [*[0] * 5, *accel, 9, 9, 9, *gyro, 9, 9, 9, 0.3, *[4] * 6]
        files[f"oxts/data/{number:010d}.txt"] = " ".join(map(str, row))
    files["velodyne_points/timestamps.txt"] = "\n".join(lines)
    files["oxts/timestamps.txt"] = "\n".join(dated(sample.stamp_ns) for sample in samples)
    R, t = (" ".join(map(str, part.ravel())) for part in (T_lidar_imu[:3, :3], T_lidar_imu[:3, 3]))
    write_files(day, {"calib_imu_to_velo.txt": f"calib_time: 25-May-2012 16:47:16\nR: {R}\nT: {t}\n"})
    return write_files(day / "2011_09_26_drive_0001_sync", files)


def test_a_raw_kitti_drive_runs_with_its_imu_and_calibration(tmp_path):
    drive = kitti_drive(tmp_path / "day")
    summary = dlio_py.run(drive, tmp_path / "out", save_map=False)
    results = dlio_py.load_results(tmp_path / "out")
    assert summary["imu"]["used"] and summary["lidars"]["main"]["translation"] == pytest.approx([0.1, 0, 0.2])
    assert RECORDING.ate(results.stamps_ns, results.poses[:, :3, 3]) < 0.03 and summary["scans"] == 24
    found, _ = messages_in(tmp_path / "day")
    fix, pose = found["/oxts/fix"][50], found["/oxts/pose"][50].pose.pose
    assert (fix.latitude, fix.position_covariance[0]) == pytest.approx((49, 0.09))
    assert [*pose.position, pose.orientation.z] == pytest.approx([1, 0, 0, np.sin(0.5)], abs=1e-6)
    (tmp_path / "day/calib_imu_to_velo.txt").unlink()
    with pytest.raises(DlioError, match="calib_imu_to_velo.txt"):
        messages_in(drive / "velodyne_points")
    assert len(messages_in(drive, **{"imu.topic": "none"})[0]["/points"]) == 24


def test_an_unsynchronized_drive_has_its_scans_as_text(tmp_path):
    cloud = decode(messages_in(kitti_drive(tmp_path, text=True), (0, 0.1))[0]["/points"][0])
    np.testing.assert_allclose(cloud.points, RECORDING.scans[0].points * [-1, -1, 1])
    np.testing.assert_allclose(cloud.times[: len(cloud.points)] + 0.05, RECORDING.scans[0].times, atol=5e-4)


def test_an_odometry_sequence_gives_the_cameras_poses_as_the_benchmark_wants_them(tmp_path, capsys):
    recording = simulate(2.5, lidars=[Lidar(instant=True)], imu=None)
    T_camera_lidar = transform((0.0, -0.08, -0.27), (0.5, -0.5, 0.5, 0.5))
    cameras = np.array([recording.truth(scan.stamp_ns) @ invert(T_camera_lidar) for scan in recording.scans])
    truth = (invert(cameras[0]) @ cameras)[:, :3].reshape(-1, 12)
    files = {f"velodyne/{n:06d}.bin": kitti_bin(scan.points) for n, scan in enumerate(recording.scans)}
    files["times.txt"] = "".join(f"{n / 10:e}\n" for n in range(25))
    files["calib.txt"] = f"P0: {'1 ' * 12}\nTr: {' '.join(map(str, T_camera_lidar[:3].ravel()))}\n"
    sequence = write_files(tmp_path / "sequences/00", files)
    write_files(tmp_path, {"poses/00.txt": "\n".join(" ".join(map(str, row)) for row in truth)})
    assert not dlio_py.run(sequence, tmp_path / "whole", save_map=False)["warnings"]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "whole/trajectory.kitti"), truth, atol=0.06)
    assert main(["run", str(sequence), "-o", str(tmp_path / "cut"), "--start", "1", "--no-map"]) == 0
    assert (
        json.loads((tmp_path / "cut/summary.json").read_text())["config"]["lidars"]["main"]["point_times"] == "instant"
    )
    runs = [str(tmp_path / name) for name in ("whole", "cut")]
    assert main(["evaluate", *runs, "--truth", str(tmp_path / "poses/00.txt"), "-o", str(tmp_path / "a.png")]) == 0
    printed = capsys.readouterr()
    rows = [line.split() for line in printed.out.splitlines() if line.startswith(tuple(runs))]
    assert [row[1] for row in rows] == ["25", "15"] and max(float(row[2]) for row in rows) < 0.03
    assert "warning" not in printed.err
