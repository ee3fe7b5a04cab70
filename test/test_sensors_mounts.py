"""Mounts on /tf, and shared frame ids."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace as NS

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sensor_messages import EPOCH, MS, PHASE, XYZ, S, header, imu_log, lidar_log, run, tf, tree_of, velodyne

import dlio_py
from dlio_py.common.geometry import apply, invert, rigid, rotation_from_vector
from dlio_py.sim.messages import TF_TOPIC, messages, tf_message, write_bag
from dlio_py.sim.recording import simulate

QUARTER_TURN = (0, 0, 0.5**0.5, 0.5**0.5)
RECORDING = simulate(4.0)


def tf_log(make, seconds=3.0, period_ms=20, delay_ms=1):
    return [(t + delay_ms * MS, "/tf", make(t)) for t in range(EPOCH, EPOCH + int(seconds * S), period_ms * MS)]


def pan(t, parent="imu", shift=0):
    """3 rad/s about z, with the quaternion's sign flipping as publishers leave it."""
    half, sign = 1.5 * (t - EPOCH) / S, 1 - 2 * (t // (60 * MS) % 2)
    return tf(parent, "lidar", (0.1, 0, 0.2), sign * np.array([0, 0, np.sin(half), np.cos(half)]), t + shift)


def panned(end):
    angles = 3.0 * ((end - EPOCH) / S + (PHASE - PHASE[-1]) * 0.1)
    turned = (XYZ[:, 0] + 1j * XYZ[:, 1]) * np.exp(-1j * angles)
    return velodyne(end, np.c_[turned.real, turned.imag, XYZ[:, 2]])


def test_a_constant_mount_on_tf_is_used_and_not_waited_for():
    def unitree(t):
        message = tf("imu", "lidar", (0.1, 0, 0.2), stamp_ns=t - 7 * S)
        message.transforms += tf("imu_initial", "imu", xyzw=(0, 0, np.sin(t / S), np.cos(t / S))).transforms
        return message

    result = run(lidar_log(), imu_log(), tf_log(unitree, period_ms=1000), tree=tree_of())
    assert all(np.array_equal(scan.points, XYZ) and scan.T_imu_lidar[2, 3] == 0.2 for (scan,) in result.sweeps)
    assert result.released[-1] - result.ends[-1] == 12 * MS and not result.log.warnings and result.frontend.wants_tf


def test_tf_is_not_wanted_where_static_transforms_or_parameters_place_the_lidar():
    for options in (
        {},
        {
            "tree": tree_of(),
            "settings": {"lidars.main.translation": [0, 0, 1], "lidars.main.rotation_xyzw": QUARTER_TURN},
        },
    ):
        result = run(lidar_log(1), imu_log(1), tf_log(pan, 1), **options)
        assert np.array_equal(result.sweeps[-1][0].points, XYZ) and not result.frontend.wants_tf


@pytest.mark.parametrize(("delay_ms", "imu_shift"), [(1, 0), (150, 0), (1, 50 * S)])
def test_a_moving_mount_is_taken_out_of_the_points(delay_ms, imu_shift):
    joints = tf_log(partial(pan, parent="mast", shift=imu_shift), delay_ms=delay_ms)
    tree = tree_of(tf("imu", "mast", (0, 0, 1)))
    result = run(lidar_log(make=panned), imu_log(stamp=lambda t: t + imu_shift), joints, tree=tree)
    assert len(result.sweeps) == 29 and not result.warned("/tf")
    for (scan,) in result.sweeps:
        np.testing.assert_allclose(scan.T_imu_lidar, rigid(np.eye(3), (0.1, 0, 1.2)), atol=1e-12)
        np.testing.assert_allclose(scan.points, XYZ, atol=0.1 if imu_shift else 0.01)
        assert scan.points.dtype == np.float32 and scan.points.flags.c_contiguous


def test_a_moving_mount_is_followed_across_a_step_of_the_clock():
    def back(t):
        return -S // 2 * (t > EPOCH + 2 * S + 5 * MS)

    clouds = lidar_log(make=lambda end: NS(**vars(panned(end)) | {"header": header(end + back(end), "lidar")}))
    joints = tf_log(lambda t: pan(t, shift=back(t)), period_ms=5)
    result = run(clouds, imu_log(stamp=lambda t: t + back(t)), joints, tree=tree_of())
    assert len(result.sweeps) == 29 and max(np.abs(scan.points - XYZ).max() for (scan,) in result.sweeps) < 0.4


def test_without_an_imu_a_mount_moves_against_the_base():
    settings = {"imu.topic": "none", "frames.base": "base_link"}
    joints = tf_log(partial(pan, parent="base_link"))
    result = run(lidar_log(make=panned), joints, tree=tree_of(), settings=settings, imu_topic=None)
    np.testing.assert_allclose(result.sweeps[-1][0].points, XYZ, atol=0.01)
    np.testing.assert_allclose(result.frontend.rig.T_imu_base[:3, 3], (-0.1, 0, -0.2))


def test_a_joint_that_falls_silent_is_named_and_holds_no_scan_back():
    result = run(lidar_log(4, panned), imu_log(4), tf_log(pan, 1.5), tree=tree_of())
    assert result.warned("no pose of its moving mount") and result.released[-1] - result.ends[-1] == 12 * MS


def test_a_joint_between_the_imu_and_the_base_is_named():
    joints = tf_log(lambda t: tf("base_link", "imu", ((t - EPOCH) / S, 0, 0), stamp_ns=t))
    assert run(lidar_log(), imu_log(), joints, settings={"frames.base": "base_link"}).warned("A joint moves")
    assert run(lidar_log(), imu_log(), joints).frontend.rig.base_frame == "imu"


@pytest.mark.parametrize("world", ["map", "robot1/odom", "camera_init"])
def test_another_odometry_on_tf_is_no_mount(world):
    clouds = lidar_log(make=partial(velodyne, frame=world))
    assert "world frame" in run(clouds, imu_log(), tf_log(lambda t: tf(world, "imu", stamp_ns=t))).frontend.missing


def test_a_shared_frame_id_is_the_lidar_s_frame():
    config = dlio_py.load_config(Path(__file__).parents[1] / "config/robosense_airy.yaml").lidars["main"]
    settings = {"lidars.main.translation": config.translation, "lidars.main.rotation_xyzw": config.rotation_xyzw}
    rear = lidar_log(1, partial(velodyne, frame="rear"), "/rear", phase_ms=30)
    options = {"tree": tree_of(tf("lidar", "rear", (-1, 0, 0))), "settings": settings}
    result = run(lidar_log(1), rear, imu_log(1, frame="lidar"), lidars={"main": "/points", "rear": "/rear"}, **options)
    rig, (first, second) = result.frontend.rig, result.sweeps[-1]
    assert rig.base_frame == "lidar" and np.array_equal(rig.T_imu_base, first.T_imu_lidar)
    np.testing.assert_allclose(first.T_imu_lidar[:3, :3], [[0, -1, 0], [-1, 0, 0], [0, 0, -1]], atol=1e-6)
    np.testing.assert_allclose(invert(first.T_imu_lidar) @ second.T_imu_lidar, rigid(np.eye(3), (-1, 0, 0)), atol=1e-9)


def test_the_imu_may_share_the_second_lidar_s_frame_id():
    settings = {"lidars.rear.translation": [0, 0, 0], "lidars.rear.rotation_xyzw": QUARTER_TURN}
    rear = lidar_log(1, partial(velodyne, frame="rear"), "/rear", phase_ms=30)
    options = {"tree": tree_of(tf("rear", "lidar", (1, 0, 0))), "settings": settings}
    result = run(lidar_log(1), rear, imu_log(1, frame="rear"), lidars={"main": "/points", "rear": "/rear"}, **options)
    np.testing.assert_allclose(result.sweeps[-1][0].T_imu_lidar[:3, 3], (0, 1, 0), atol=1e-9)


def trajectory_error(recording, folder):
    rows = np.loadtxt(folder / "trajectory.tum")
    return recording.ate([scan.end_ns for scan in recording.scans], rows[:, 1:4])


def test_a_bag_with_a_nodding_lidar_and_a_step_of_the_clock_is_one_true_run(tmp_path):
    def mount(stamp_ns):
        return rigid(rotation_from_vector((0, 0.3 * np.sin((stamp_ns - RECORDING.start_ns) / S), 0)), (0, 0, 0))

    def nodded(scan):
        columns = (
            apply(invert(mount(scan.stamp_ns + float(t) * 1e9)), scan.points[scan.times == t])
            for t in np.unique(scan.times)
        )
        return replace(scan, points=np.concatenate(list(columns)))

    rows = [row for row in messages(replace(RECORDING, scans=list(map(nodded, RECORDING.scans)))) if row[0] != TF_TOPIC]
    ticks = range(RECORDING.start_ns, RECORDING.start_ns + 4100 * MS, 20 * MS)
    rows = sorted(
        rows + [("/tf", t, tf_message(t, [("imu_link", "lidar", mount(t))])) for t in ticks], key=lambda row: row[1]
    )
    for _, _, message in rows:
        stamp = getattr(message, "transforms", [message])[0].header.stamp
        if (at := stamp.sec * S + stamp.nanosec) >= RECORDING.start_ns + 2500 * MS:
            stamp.sec, stamp.nanosec = divmod(at - S // 2, S)
    summary = dlio_py.run(write_bag(tmp_path / "bag", rows), tmp_path / "out", save_map=False)
    assert summary["segments"] == [1] and trajectory_error(RECORDING, tmp_path / "out") < 0.01


_FRAMES = st.sampled_from(["imu", "lidar", "mast", "odom", ""])
_READINGS = st.tuples(_FRAMES, _FRAMES, st.sampled_from([0.0, 0.3, np.nan]), st.sampled_from([0, 5 * MS, -S, 3600 * S]))


@settings(max_examples=60, derandomize=True)
@given(st.lists(_READINGS, min_size=1, max_size=6))
def test_whatever_is_on_tf_the_points_stay_finite(readings):
    def make(t):
        parent, child, value, error = readings[t // (20 * MS) % len(readings)]
        return tf(parent, child, (value, 0, 0), (0, 0, np.sin(value), np.cos(value)), t + error)

    mount = [(EPOCH, "/tf", tf("mast", "lidar", stamp_ns=EPOCH)), (EPOCH, "/tf", tf("imu", "mast", stamp_ns=EPOCH))]
    result = run(mount, lidar_log(1), imu_log(1), tf_log(make, 1), tree=tree_of())
    assert len(result.sweeps) == 9 and all(np.isfinite(scan.points).all() for (scan,) in result.sweeps)
