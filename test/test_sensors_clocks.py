"""Clocks that differ, drift, step or are the sensor's own."""

import pytest
from sensor_messages import (
    EPOCH,
    MS,
    TWO,
    S,
    assert_in_order,
    by_arrival,
    imu_log,
    lidar_log,
    rear_log,
    run,
    start,
    velodyne,
    without,
)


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


@pytest.mark.parametrize("shift", [-EPOCH + 5 * S, 37 * S, -S, 250 * MS])
def test_unrelated_clocks_are_aligned_by_arrival(shift):
    result = run(lidar_log(), imu_log(stamp=lambda t: t + shift))
    assert len(result.samples) == 301 and result.imu_error_ms < 5 and result.ends[0] == EPOCH + 100 * MS
    assert result.warned("unrelated")
    assert result.frontend.describe()["imu"]["clock_shift_s"] == pytest.approx(-shift / S, abs=0.005)


@pytest.mark.parametrize("arrival", [lambda t: t // 3, lambda t: 2 * t, lambda t: 0], ids=["fast", "slow", "none"])
def test_alignment_needs_only_the_order_of_arrival(arrival):
    rows = by_arrival(lidar_log(), imu_log(stamp=lambda t: t - 1000 * S))
    assert run([(arrival(t), topic, message) for t, topic, message in rows]).imu_error_ms < 20


@pytest.mark.parametrize("offset_ms", [-150, 35, 150])
def test_small_offsets_are_left_to_the_filter(offset_ms):
    result = run(lidar_log(), imu_log(stamp=lambda t: t + offset_ms * MS))
    assert result.samples[0].stamp_ns == EPOCH + offset_ms * MS and result.log.warnings == []


def test_unrelated_clocks_that_drift_are_followed():
    result = run(lidar_log(100), imu_log(100, lambda t: (t - EPOCH) * 1002 // 1000 + 9 * S, period_ms=50))
    assert result.imu_error_ms < 130  # of 200


@pytest.mark.parametrize("jump", [-40 * S, 500 * MS, 1000 * S])
def test_a_jump_of_the_imu_clock_alone_is_undone(jump):
    result = run(lidar_log(4), imu_log(4, lambda t: t + jump * (t > EPOCH + 2 * S)))
    assert (len(result.samples), len(result.sweeps), result.restarts) == (401, 39, []) and result.imu_error_ms < 5


@pytest.mark.parametrize("imu_too", [False, True])
@pytest.mark.parametrize("jump", [-40 * S, 1000 * S])
def test_poses_follow_a_jump_of_the_lidar_clock(jump, imu_too):
    def jumped(t):
        return t + jump * (t > EPOCH + 2 * S)

    result = run(lidar_log(4, lambda end: velodyne(jumped(end))), imu_log(4, jumped if imu_too else lambda t: t))
    assert result.ends == [jumped(EPOCH + k * 100 * MS) for k in range(1, 40)] and len(result.restarts) == (jump < 0)
    assert abs(result.samples[-1].stamp_ns - jumped(EPOCH + 4 * S)) <= (0 if imu_too else 5 * MS)
    assert result.warned("jumps") and not result.warned("has stopped")
    assert_in_order(result)


@pytest.mark.parametrize("arrival_step", [0, 3 * S], ids=["simulated time", "wall time"])
def test_a_looping_bag_gives_the_same_run_again(arrival_step):
    rows = by_arrival(lidar_log(), rear_log(3), imu_log())
    looped = (
        start(lidars=TWO).feed(rows).feed([(t + arrival_step, topic, message) for t, topic, message in rows]).flush()
    )
    once = run(rows, lidars=TWO)
    assert looped.ends == 2 * once.ends and looped.samples == 2 * once.samples and len(looped.restarts) == 1


@pytest.mark.parametrize("late_ms", [300, 700, 1200])
def test_messages_that_are_late_across_the_end_of_an_outage_show_no_jump(late_ms):
    scans = [
        (max(at, EPOCH + 6200 * MS) if at > EPOCH + 5 * S else at, *rest) for at, *rest in without(lidar_log(10), 3, 6)
    ]
    result = run(scans, [(at + late_ms * MS * (at > EPOCH + 5 * S), *rest) for at, *rest in imu_log(10)])
    assert result.imu_error_ms < 1 and result.warned("has a gap of 3.10 s") and not result.warned("jump")


def test_a_clock_that_is_set_forward_during_an_outage_is_followed():
    scans = without(lidar_log(10, lambda end: velodyne(end + S * (end > EPOCH + 5 * S))), 3, 6)
    last = run(scans, imu_log(10)).samples[-1]
    assert (last.stamp_ns - EPOCH) / MS - last.gyro[0] * 1e5 == pytest.approx(1000, abs=30)
