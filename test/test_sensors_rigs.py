"""Mounts on /tf, shared frame ids, wheels, clocks that step or are the sensor's own, and clouds in a world frame."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace as NS

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sensor_messages import (
    EPOCH,
    MS,
    PHASE,
    XYZ,
    S,
    by_arrival,
    header,
    imu_log,
    lidar_log,
    run,
    start,
    tf,
    tree_of,
    velodyne,
    without,
)

import dlio_py
from dlio_py.common.geometry import apply, invert, rigid, rotation_from_vector
from dlio_py.odometry.engine import Engine
from dlio_py.sensors.measurements import Scan, WheelSample
from dlio_py.sensors.world_frame import WorldFrameCheck
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import TF_TOPIC, messages, tf_message, wheels_message, write_bag
from dlio_py.sim.motion import rest, straight
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, corridor, room

WHEELS = {"wheels.topic": "/wheels"}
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


def wheel_log(seconds=3.0, frame="axle", delay_ms=1, shift=0):
    """The speed is the time since the start."""
    times = range(EPOCH + 7 * MS, EPOCH + int(seconds * S), 20 * MS)
    return [(t + delay_ms * MS, "/wheels", wheels_message(t + shift, ((t - EPOCH) / S, 0, 0), frame)) for t in times]


def wheels_of(result):
    return [event for event in result.events if isinstance(event, WheelSample)]


@pytest.mark.parametrize(("delay_ms", "shift"), [(1, 0), (150, 0), (1, 900 * S)])
def test_wheels_come_before_the_sweep_that_covers_them(delay_ms, shift):
    tree = tree_of(tf("imu", "lidar"), tf("imu", "axle", (0, 0, -0.5)))
    result = run(lidar_log(), imu_log(), wheel_log(delay_ms=delay_ms, shift=shift), tree=tree, settings=WHEELS)
    wheels, end_ns = wheels_of(result), np.inf
    assert len(wheels) == 145 or (shift and len(wheels) > 120)
    for event in reversed(result.events):
        end_ns = event[0].end_ns if type(event) is tuple else end_ns
        assert not isinstance(event, WheelSample) or event is wheels[0] or end_ns - S // 10 < event.stamp_ns <= end_ns
    assert all(abs(w.velocity[0] - (w.stamp_ns - EPOCH) / S) < 0.005 and w.T_imu_wheels[2, 3] == -0.5 for w in wheels)


def test_wheels_in_an_unknown_frame_are_the_base_s():
    tree = tree_of(tf("imu", "lidar"), tf("base_link", "imu", (0, 0, 1)))
    for frame in ("", "base_link", "elsewhere"):
        result = run(lidar_log(1), imu_log(1), wheel_log(1, frame), tree=tree, settings=WHEELS)
        assert wheels_of(result)[0].T_imu_wheels[2, 3] == -1 and bool(result.log.warnings) == (frame == "elsewhere")


def test_scans_do_not_wait_long_for_wheels_that_are_dead_or_late():
    result = run(lidar_log(6), imu_log(6), without(wheel_log(6, "imu"), 2, 4), settings=WHEELS)
    waits = [(at - end) // MS for at, end in zip(result.released, result.ends, strict=True)]
    assert max(waits[10:]) <= 302 and set(waits[26:38]) == {12} and wheels_of(result)[-1].velocity[0] > 5.8
    assert run(lidar_log(6), imu_log(6), settings=WHEELS).warned("No message has come on /wheels")
    assert run(lidar_log(), imu_log(), wheel_log(3, "imu", delay_ms=500), settings=WHEELS).warned("comes after")


def test_wheels_without_a_twist_give_the_velocity_of_their_poses_but_a_reset_is_no_motion():
    for place, speed in ((lambda t: 2 * t, 2.0), (lambda t: 5.0 * (t < 1), 0.0)):
        rows = wheel_log(frame="imu")
        for _, _, message in rows:
            message.pose.pose.position.y, message.twist.twist.linear.x = place(message.twist.twist.linear.x), 0.0
            message.pose.pose.orientation.z = message.pose.pose.orientation.w = 0.5**0.5
        result = run(lidar_log(), imu_log(), rows, settings=WHEELS)
        np.testing.assert_allclose([w.velocity for w in wheels_of(result)[1:]] - np.array([speed, 0, 0]), 0, atol=1e-6)
        assert result.warned("twist") == bool(speed)


def stop_and_go(times):
    phase = np.maximum(times - 1.5, 0) * 2 * np.pi / 3
    return np.c_[(phase - np.sin(phase)) * 3 / (2 * np.pi), 0 * times, 1.2 + 0 * times], np.zeros((len(times), 3))


@pytest.mark.parametrize(("rate", "window"), [(100, 1), (100, 10), (50, 10), (20, 10)])
def test_a_twist_that_is_a_rolling_mean_costs_nothing_in_a_smooth_corridor(tmp_path, rate, window):
    """As diff_drive_controller gives it, with stamps that jitter by a millisecond."""
    recording, rows = simulate(11.0, corridor(), stop_and_go), []
    times = np.arange(0, 11, 1 / rate)
    way = stop_and_go(times)[0][:, 0]
    speeds = np.convolve(np.diff(way, prepend=0) * rate, np.ones(window) / window)
    stamps = times + np.random.default_rng(0).uniform(0, 1e-3, len(times))
    for seconds, x, speed in zip(stamps, way, speeds, strict=False):
        message = wheels_message(at := recording.start_ns + round(seconds * S), (speed, 0, 0))
        message.pose.pose.position.x = x
        rows.append(("/wheels", at + MS, message))
    bag = write_bag(tmp_path / "bag", sorted(messages(recording) + rows, key=lambda row: row[1]))
    summary = dlio_py.run(bag, tmp_path / "out", dlio_py.load_config(None, WHEELS), save_map=False)
    stamp, x, *_ = np.loadtxt(tmp_path / "out/trajectory.tum")[-1]
    assert x == pytest.approx(recording.truth(round(stamp * S))[0, 3], abs=0.05) and x > 9
    assert any("lags its poses" in finding for finding in summary["findings"]) == (window > 1)


def test_a_bag_and_the_api_deliver_the_same_wheels(tmp_path, monkeypatch):
    heard, recording = [], simulate(1.5)
    monkeypatch.setattr(Engine, "add_wheels", lambda _, sample: heard.append(sample))
    stamps = range(recording.start_ns, recording.start_ns + 3 * S // 2, 20 * MS)
    wheels = [("/wheels", t + MS, wheels_message(t, (1, 0, 0))) for t in stamps]
    bag = write_bag(tmp_path / "bag", sorted(messages(recording) + wheels, key=lambda row: row[1]))
    summary = dlio_py.run(bag, tmp_path / "out", dlio_py.load_config(None, WHEELS), save_map=False)
    assert summary["wheels"]["rate_hz"] == 50 and [sample.stamp_ns for sample in heard] == list(stamps)
    odometry = dlio_py.Odometry()
    for index, scan in enumerate(recording.scans):
        for stamp_ns in stamps[5 * index : 5 * index + 5]:
            odometry.add_wheels(stamp_ns, (1, 0, 0))
        odometry.add_scan(scan.stamp_ns, scan.points, scan.times)
    assert [sample[:2] for sample in heard[75:]] == [sample[:2] for sample in heard[:75]]
    for bad in ((0, (1, 0)), (0, (np.nan, 0, 0)), (0, (1, 0, 0), 2 * np.eye(4))):
        with pytest.raises(dlio_py.DlioError, match="must be"):
            odometry.add_wheels(*bad)
    with pytest.raises(dlio_py.DlioError, match="/typo.*Choose from: /wheels"):
        dlio_py.run(bag, tmp_path / "out", dlio_py.load_config(None, {"wheels.topic": "/typo"}))


@pytest.mark.parametrize("who", ["all", "sensors", "lidar"])
@pytest.mark.parametrize("step", [S // 2, 3 * S])
def test_a_step_back_within_the_run_is_bridged(step, who):
    def stepped(t):
        return t - step * (t > EPOCH + 5_050 * MS)

    rows = by_arrival(lidar_log(8, lambda end: velodyne(stepped(end))), imu_log(8, stepped if who != "lidar" else int))
    result = start().feed([(stepped(t) if who == "all" else t, *rest) for t, *rest in rows]).flush()
    assert result.ends == [EPOCH + k * 100 * MS for k in range(1, 80)] and not result.restarts
    assert len(result.samples) == 801 and result.imu_error_ms < (5 if who == "lidar" else 1e-3)
    assert [result.frontend.timeline.on_clock(end) for end in result.ends] == list(map(stepped, result.ends))


def test_a_looping_bag_that_loses_its_first_scans_starts_anew():
    rows = by_arrival(lidar_log(), imu_log())
    assert len(start().feed(rows).feed(without(rows, 0, 0.6)).flush().restarts) == 1


@pytest.mark.parametrize(
    ("topic", "lag", "advice"),
    [
        ("/ouster/points", EPOCH - 60 * S, "PTP or Ouster's `timestamp_mode: TIME_FROM_ROS_TIME`. "),
        ("/rslidar_points", -37 * S, "PTP or RoboSense's `use_lidar_clock: false`. "),
        ("/points", 9 * S, "Hesai's `use_timestamp_type: 1`, RoboSense"),
    ],
)
def test_stamps_on_the_sensor_s_clock_are_named_with_the_driver_s_setting(topic, lag, advice):
    rows = by_arrival(lidar_log(3, lambda end: velodyne(end - lag), topic), imu_log(stamp=lambda t: t - lag))
    assert run(rows, lidars={"main": topic}).warned(advice)
    converted = [(EPOCH + (t - EPOCH) // 20, *rest) for t, *rest in rows]
    assert not run(converted, lidars={"main": topic}).warned("TF look-ups")


def test_a_late_delivery_is_not_taken_for_the_sensor_s_clock():
    assert not run([(t + S, *rest) for t, *rest in by_arrival(lidar_log(), imu_log())]).log.warnings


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


@pytest.mark.parametrize("frame", ["map", "site"])
def test_a_cloud_in_a_world_frame_is_refused_whatever_the_frame_is_called(tmp_path, frame):
    recording = simulate(
        7.5, motion=straight((1.3, 0, 0), (-3.5, 0, 1.2)), lidars=[Lidar(frame, instant=True)], imu=None
    )
    to_first = invert(recording.truth(recording.start_ns))
    scans = [replace(s, points=apply(to_first @ recording.truth(s.end_ns), s.points)) for s in recording.scans]
    bag = write_bag(tmp_path / "bag", messages(replace(recording, scans=scans), "untimed")[1:])
    with pytest.raises(dlio_py.DlioError, match="in a world frame"):
        dlio_py.run(bag, tmp_path / "out", save_map=False)


def test_a_lidar_s_own_frame_may_be_called_map(tmp_path):
    recording = simulate(2.0, lidars=[Lidar("map")], imu=None)
    assert dlio_py.run(write_bag(tmp_path / "bag", messages(recording)[1:]), tmp_path, save_map=False)["scans"] == 20


@pytest.mark.parametrize("view", ["all", "narrow", "covered", "in turns"])
def test_a_lidar_that_stands_still_in_traffic_is_in_no_world_frame(view):
    world = room().plus(Box((2.0, -9.0, 1.5), (2.0, 8.0, 3.0), velocity=(0, 1.5, 0)))
    check = WorldFrameCheck()
    for index, raw in enumerate(simulate(9.0, world, rest(), [Lidar(beams=6)], None).scans):
        azimuth = np.arctan2(raw.points[:, 1], raw.points[:, 0])
        seen = {
            "narrow": abs(azimuth) < 0.5,
            "covered": (azimuth > 0) | (index < 30),
            "in turns": azimuth // 1.6 % 4 == index % 4,
        }
        points = raw.points[seen.get(view, slice(None))]
        check.add(Scan("", raw.end_ns, points, np.zeros(len(points)), np.eye(4)), np.zeros(3))
    assert not check.travel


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
