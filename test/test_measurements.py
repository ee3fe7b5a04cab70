"""`read`, `run` on measurements, deskewed points, and a finished run as arrays."""

import errno
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import cKDTree

import dlio_py
from dlio_py import DlioError, GnssFix, ImuReading, LidarScan, WheelReading
from dlio_py.common import extras
from dlio_py.common.geometry import apply, invert, transform
from dlio_py.common.scratch import Scratch
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import IMU_TOPIC, imu_message, messages, wheels_message, write_bag
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate

LIDAR = Lidar(T_imu_lidar=transform((0.1, 0.0, 0.2), (0, 0, 1, 0)))
RECORDING = simulate(3.0, lidars=[LIDAR], motion=wander(pace=2.0))
SCANS = [LidarScan(s.stamp_ns, s.points, s.times, T_imu_lidar=LIDAR.T_imu_lidar) for s in RECORDING.scans]
READINGS = [ImuReading(*sample) for sample in RECORDING.imu]


def positions(source, output, config=None):
    dlio_py.run(source, output, config, save_map=False)
    return dlio_py.load_results(output).poses[:, :3, 3]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    dlio_py.run(write_bag(folder / "bag", messages(RECORDING)), folder)
    return folder


@pytest.mark.parametrize("layout", ["ouster", "velodyne", "hesai"])
def test_what_is_read_runs_as_its_source_does(tmp_path, layout):
    bag = write_bag(tmp_path / "bag", messages(RECORDING, layout))
    assert np.abs(positions(dlio_py.read(bag), tmp_path / "a") - positions(bag, tmp_path / "b")).max() < 1e-3


def test_it_gives_the_arrays_that_were_recorded(first):
    found = list(dlio_py.read(first / "bag", start=1.0, duration=0.5))
    scans = [scan for scan in found if isinstance(scan, LidarScan)]
    for scan, true in zip(scans, RECORDING.scans[10:15], strict=True):
        assert abs(scan.stamp_ns - true.stamp_ns) < 100 and np.array_equal(scan.points, true.points)
        assert np.allclose(scan.times, true.times, atol=1e-7) and np.allclose(scan.T_imu_lidar, LIDAR.T_imu_lidar)
    before = found[next(n for n, item in enumerate(found) if item is scans[1]) - 1]
    assert (before.stamp_ns, *map(tuple, before[1:])) in RECORDING.imu and before.stamp_ns >= RECORDING.scans[11].end_ns


def test_a_configuration_is_applied_once_and_wheels_come_along(tmp_path):
    stamped = [item for item in messages(RECORDING) if item[0] != IMU_TOPIC]
    for stamp_ns, gyro, accel in RECORDING.imu:
        sample = RECORDING.imu[0]._make((stamp_ns + 4 * 10**9, np.degrees(gyro), np.divide(accel, 9.80665)))
        stamped.append((IMU_TOPIC, stamp_ns, imu_message(sample)))
    for stamp_ns, _, _ in RECORDING.imu[::10]:
        velocity = (invert(RECORDING.truth(stamp_ns)) @ RECORDING.truth(stamp_ns + 10**6))[:3, 3] * 1e3
        stamped.append(("/odom", stamp_ns, wheels_message(stamp_ns + 4 * 10**9, velocity)))
    bag = write_bag(tmp_path / "bag", sorted(stamped, key=lambda item: item[1]))
    settings = {"imu.gyro_unit": "deg/s", "imu.accel_unit": "g", "imu.topic": IMU_TOPIC, "wheels.topic": "/odom"}
    config = dlio_py.load_config(None, settings | {"lidars.top.time_offset": 4, "lidars.top.topic": "/lidar/points"})
    found = list(dlio_py.read(bag, config))
    assert np.abs(positions(found, tmp_path / "a", config) - positions(bag, tmp_path / "b", config)).max() < 2e-3
    summary = dlio_py.load_results(tmp_path / "a").summary
    assert summary["counts"]["wheel_samples"] > 50 and not summary["warnings"]


@pytest.mark.skipif(not extras.is_installed("gtsam"), reason="no gtsam")
def test_a_loader_gets_loops_gnss_the_dense_cloud_and_the_report(tmp_path):
    import pymap3d

    def loader():
        yield from SCANS  # each sensor's may come in one piece
        yield from READINGS
        for stamp_ns, _, _ in READINGS[::20]:
            place = pymap3d.enu2geodetic(*apply(RECORDING.truth(stamp_ns), [0, 0, 0.5]), 49, 8, 100)
            yield GnssFix(stamp_ns, *place, sigmas=(0.02, 0.02, 0.02), antenna=(0, 0, 0.5))

    config = dlio_py.load_config(None, {"gnss.enabled": True, "gnss.origin": [49, 8, 100]})
    summary = dlio_py.run(loader(), tmp_path, config, close_loops=True, dense="dense.ply")
    results = dlio_py.load_results(tmp_path)
    assert np.abs(results.poses[-1] - RECORDING.truth(results.stamps_ns[-1]))[:3, 3].max() < 0.05
    assert summary["gnss"]["used"] > 20 and summary["loops"] == [] and summary["dense"]["points"] > 10_000
    assert "Measurements: 30 scans" in (tmp_path / "report.html").read_text()
    fix = next(item for item in dlio_py.read(loader()) if isinstance(item, GnssFix))
    assert [fix.latitude, *fix.sigmas, *fix.antenna] == pytest.approx([49, 0.02, 0.02, 0.02, 0, 0, 0.5], abs=1e-3)


def test_a_generator_is_read_again_when_its_scans_turn_out_to_be_deskewed(tmp_path):
    scans = simulate(3.0, lidars=[Lidar(instant=True)], motion=RECORDING.motion).scans
    timed = (LidarScan(s.stamp_ns, s.points, np.linspace(0, 0.1, len(s.points)), T_imu_lidar=np.eye(4)) for s in scans)
    summary = dlio_py.run((item for part in (READINGS, timed) for item in part), tmp_path, save_map=False)
    assert any("read again" in text for text in summary["findings"]) and summary["scans"] == 30
    stated = (LidarScan(scan.stamp_ns, scan.points, np.zeros(len(scan.points))) for scan in scans)
    assert "one instant, as" in dlio_py.run(stated, tmp_path, save_map=False)["lidars"]["main"]["point_times"]


def test_times_that_a_driver_leaves_out_are_given_as_inferred(tmp_path):
    found = dlio_py.read(write_bag(tmp_path / "bag", messages(RECORDING, "untimed")), duration=0.6)
    for scan, true in zip((item for item in found if isinstance(item, LidarScan)), SCANS[:6], strict=True):
        assert abs(scan.stamp_ns - true.stamp_ns) < 100 and np.abs(scan.times - true.times).max() < 1e-3


@pytest.mark.parametrize(
    ("measurements", "message"),
    [
        ([], "empty"),
        (7, "Cannot read a int"),
        (READINGS, "no `LidarScan`"),
        ([SCANS[0], tuple(SCANS[1])], "Measurement 1: It is a tuple"),
        (SCANS[1::-1], "in order"),
        ([SCANS[0]._replace(stamp_ns=1.5)], "whole nanoseconds"),
        ([SCANS[0]._replace(times=SCANS[0].times * 1e9)], "Give seconds"),
        ([SCANS[0]._replace(points=np.ones((5, 4)))], r"\(N, 3\)"),
        ([SCANS[0], SCANS[1]._replace(T_imu_lidar=np.eye(4))], "has changed"),
        ([ImuReading(0, (0, 0), (0, 0, 9.8))], "`gyro` must be three"),
        ([WheelReading(0, (np.nan, 0, 0))], "`velocity`"),
        ([*READINGS, *(scan._replace(T_imu_lidar=None) for scan in SCANS)], "extrinsic"),
    ],
)
def test_bad_measurements_are_refused(tmp_path, measurements, message):
    with pytest.raises(DlioError, match=message):
        dlio_py.run(measurements, tmp_path)


def test_a_full_temporary_disk_is_named(tmp_path, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Scratch, "put", no_room)
    with pytest.raises(DlioError, match="TMPDIR"):
        dlio_py.run(SCANS, tmp_path)


def test_odometry_takes_what_is_read_and_gives_deskewed_points(first):
    odometry, clouds, estimates = dlio_py.Odometry(), [], []
    for measurement in dlio_py.read(first / "bag"):
        if isinstance(measurement, ImuReading):
            odometry.add_imu(*measurement)
        else:
            estimates += (latest := odometry.add_scan(*measurement))
            clouds += map(odometry.points, latest)
    assert RECORDING.ate([e.stamp_ns for e in estimates], [e.pose[:3, 3] for e in estimates]) < 0.02
    for number in (3, 29):  # of the first second, which comes all at once; and in a turn
        scan, pose = RECORDING.scans[number], estimates[number].pose
        T_odom_world = pose @ invert(RECORDING.truth(scan.end_ns))
        moves = [RECORDING.truth(scan.stamp_ns + round(float(t) * 1e9)) for t in scan.times[::7]]
        true = [apply(T_odom_world @ T @ LIDAR.T_imu_lidar, p) for T, p in zip(moves, scan.points[::7], strict=True)]
        assert len(clouds[number]) == len(scan.points) and cKDTree(clouds[number]).query(true)[0].max() < 0.03
    assert cKDTree(apply(pose @ LIDAR.T_imu_lidar, scan.points)).query(true)[0].max() > 0.1
    with pytest.raises(DlioError, match="latest estimates"):
        odometry.points(estimates[-2])


def test_no_point_of_short_sweeps_is_given_twice():
    recording, odometry, count = simulate(1.3, lidars=[Lidar(columns=32, rate=100.0)], imu=None), dlio_py.Odometry(), 0
    for scan in recording.scans:
        count += sum(len(odometry.points(e)) for e in odometry.add_scan(scan.stamp_ns, scan.points, scan.times))
    assert 0.9 < count / sum(len(scan.points) for scan in recording.scans) <= 1


def test_a_finished_run_loads_as_arrays_and_as_a_map(first, tmp_path):
    results, rows = dlio_py.load_results(first), np.loadtxt(first / "trajectory.tum")
    assert (
        results.stamps_ns.dtype == np.int64
        and np.abs(results.stamps_ns - [s.end_ns for s in RECORDING.scans]).max() < 20
    )
    np.testing.assert_allclose(results.poses[-1], transform(rows[-1, 1:4], rows[-1, 4:]))
    np.testing.assert_allclose(np.loadtxt(first / "trajectory.kitti"), results.poses[:, :3].reshape(-1, 12), atol=1e-6)
    step = invert(results.poses[-2]) @ results.poses[-1]
    assert results.velocity[-1] == pytest.approx(step[:3, 3] * 10, abs=0.2) and results.angular_velocity.shape == (
        30,
        3,
    )
    assert set(results.health) == {"tracking"} and results.sigma_m.max() < 0.05 and results.summary["scans"] == 30
    assert np.array_equal(dlio_py.Map.load(first).points(), dlio_py.Map.load(first / "map.dlio").points())
    for load, message in ((dlio_py.load_results, "summary.json"), (dlio_py.Map.load, "no map.dlio")):
        with pytest.raises(DlioError, match=message):
            load(tmp_path)
    for name in ("summary.json", "trajectory.tum", "states.csv"):
        (tmp_path / name).write_text((first / name).read_text()[: -200 if "csv" in name else None])
    with pytest.raises(DlioError, match="states.csv is damaged"):
        dlio_py.load_results(tmp_path)


def test_the_example_of_a_loader(first, tmp_path):
    command = [sys.executable, Path(__file__).parents[1] / "examples/own_loader.py", first / "bag", tmp_path]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.startswith("30 poses")
    assert np.abs(dlio_py.load_results(tmp_path / "results").poses - dlio_py.load_results(first).poses).max() < 1e-3
