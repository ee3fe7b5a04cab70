"""Wheel odometry, from its messages to the poses."""

import numpy as np
import pytest
from sensor_messages import EPOCH, MS, S, imu_log, lidar_log, run, tf, tree_of, without

import dlio_py
from dlio_py.odometry.engine import Engine
from dlio_py.sensors.measurements import WheelSample
from dlio_py.sim.messages import messages, wheels_message, write_bag
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import corridor

WHEELS = {"wheels.topic": "/wheels"}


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
