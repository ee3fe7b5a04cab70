"""The IMU's samples, the clocks, and the order of events."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sensor_messages import EPOCH, MS, S, by_arrival, header, imu, imu_log, lidar_log, run, start, velodyne, without

from dlio_py.sensors import synchronizer
from dlio_py.sensors.measurements import ImuSample, Restart

TWO = {"main": "/points", "rear": "/rear"}


def rear_log(seconds, shift=0):
    return lidar_log(seconds, lambda end: velodyne(end + shift, frame="rear"), "/rear", phase_ms=37)


def outline(result):
    return [event if type(event) is not tuple else [scan.end_ns for scan in event] for event in result.events]


def assert_in_order(result):
    newest = {}
    for event in result.events:
        if isinstance(event, Restart):
            newest = {}
            continue
        stamp = event.stamp_ns if isinstance(event, ImuSample) else event[0].end_ns
        assert stamp > newest.get(type(event), -np.inf)
        newest[type(event)] = stamp
        assert isinstance(event, ImuSample) or all(scan.end_ns <= stamp for scan in event)


def test_units_become_si():
    rows = imu_log(1.0, gyro=(0, 0, 90.0), accel=(0, 0.6, 0.8))
    result = run(lidar_log(1.0), rows, settings={"imu.gyro_unit": "deg/s"})
    assert len(result.samples) == len(rows) and result.frontend.to_si(rows[0][2]) == result.samples[0]
    np.testing.assert_allclose(
        [*result.samples[0].gyro, *result.samples[0].accel], [0, 0, np.pi / 2, 0, 5.884, 7.845], atol=1e-3
    )
    assert run(lidar_log(1.0), rows).samples[0].gyro == (0, 0, 90.0)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e9, 25.0])
def test_stray_values_are_dropped(value):
    rows = imu_log()
    rows[100][2].angular_velocity.y = value
    result = run(lidar_log(), rows)
    assert len(result.samples) == len(rows) - 1 and not any(sample.gyro[1] for sample in result.samples)


def test_a_sudden_but_lasting_turn_is_kept():
    rows = imu_log()
    for _, _, message in rows[100:]:
        message.angular_velocity.y = 6.0
    assert len(run(lidar_log(), rows).samples) == len(rows)


@pytest.mark.parametrize("index", [0, 1, 100])
@pytest.mark.parametrize("error", [3600 * S, -3600 * S, -EPOCH, 2 * S])
def test_one_stray_stamp_costs_one_message(index, error):
    samples, clouds = imu_log(), lidar_log()
    samples[index][2].header = header(EPOCH + index * 10 * MS + error, "imu")
    clouds[index // 10][2].header = header(EPOCH + (index // 10 + 1) * 100 * MS + error, "lidar")
    result = run(clouds, samples)
    assert (len(result.samples), len(result.sweeps), result.restarts) == (len(samples) - 1, len(clouds) - 1, [])
    assert result.imu_error_ms < 1e-3 and result.warned("stray")


def test_a_cloud_stamped_two_sweeps_ahead_does_not_displace_the_real_one():
    clouds = lidar_log()
    clouds[10][2].header = clouds[12][2].header
    clouds[10][2].data = bytes(len(clouds[10][2].data))
    assert all(len(scan.points) for (scan,) in run(clouds, imu_log()).sweeps)


def test_reordered_and_doubled_samples_come_out_once_and_in_order():
    rows = imu_log()
    messages = [message for _, _, message in rows]
    for index in range(20, 280, 9):
        messages[index], messages[index + 2] = messages[index + 2], messages[index]
    faulty = [(arrival, topic, message) for (arrival, topic, _), message in zip(rows, messages, strict=True)]
    assert run(lidar_log(), faulty, faulty[50::13]).samples == run(lidar_log(), rows).samples


@pytest.mark.parametrize(("burst", "apart_ns"), [(2, 0), (5, 0), (10, 20_000)])
def test_samples_that_share_a_stamp_are_spread(burst, apart_ns):
    def stamp(t):
        late = (t - EPOCH) % (burst * 10 * MS)
        return t - late + late // (10 * MS) * apart_ns

    result = run(lidar_log(), imu_log(stamp=stamp))
    assert len(result.samples) == 301 and result.imu_error_ms < 0.01
    assert result.frontend.describe()["imu"]["rate_hz"] == pytest.approx(100, rel=0.05)


def test_saturation_is_reported():
    for limit, saturates in ((2.0, True), (9.0, False)):
        rows, rng = imu_log(), np.random.default_rng(0)
        for index, (_, _, message) in enumerate(rows):
            message.angular_velocity.z = min(3 * np.sin(index / 20) + rng.normal(0, 0.01), limit)
        assert run(lidar_log(), rows).warned("gyro saturates at 2.00 on z") == saturates


def test_an_imu_without_a_gyro_leaves_the_lidar_alone():
    rows = imu_log()
    for _, _, message in rows:
        message.angular_velocity_covariance[0] = -1.0
    result = run(lidar_log(), rows)
    assert (len(result.sweeps), result.samples) == (29, []) and result.warned("absent") and result.warned("LiDAR-only")


def test_an_imu_without_gravity_gives_its_gyro_alone():
    result = run(lidar_log(), imu_log(accel=(0, 0, 0.02)))
    assert len(result.sweeps) == 29 and result.imu_error_ms < 1e-3 and result.warned("gravity neither")
    assert len(result.samples) > 290 and np.isnan([sample.accel for sample in result.samples]).all()


@pytest.mark.parametrize("period_ms", [1, 10, 100])
@pytest.mark.parametrize("lead", [0, 30 * MS])
def test_a_sweep_comes_as_soon_as_the_imu_has_passed_it(period_ms, lead):
    result = start()
    result.frontend.imu_lead_ns = lead
    result.feed(by_arrival(lidar_log(2.0, phase_ms=3), imu_log(2.1, period_ms=period_ms)))
    for before, event in zip(result.events, result.events[1:], strict=False):
        assert isinstance(event, ImuSample) or 0 <= before.stamp_ns - event[0].end_ns - lead < period_ms * MS
    needed = -(-(3 * MS + lead) // (period_ms * MS)) * period_ms * MS - 2 * MS
    assert {at - end for at, end in zip(result.released[8:], result.ends[8:], strict=True)} == {max(12 * MS, needed)}
    assert result.log.warnings == []


@pytest.mark.parametrize(
    "arrival",
    [
        lambda t, imu: t + imu * 400 * MS,
        lambda t, imu: t + (not imu) * 600 * MS,
        lambda t, imu: t + imu * 2 * S,
        lambda t, imu: (t - EPOCH) // 3 + 77 * S,
        lambda t, imu: (t - EPOCH) * 5,
        lambda t, imu: t // (S // 2) * S + imu,
        lambda t, imu: 0 if imu else 1,
        lambda t, imu: 1 if imu else 0,
    ],
    ids=["late imu", "late clouds", "very late imu", "fast", "slow", "chunks", "imu first", "clouds first"],
)
def test_events_do_not_depend_on_the_interleaving(arrival):
    rows = by_arrival(lidar_log(1.9), imu_log(1.9))
    shuffled = [(arrival(t, topic == "/imu"), topic, message) for t, topic, message in rows]
    assert outline(run(shuffled)) == outline(run(rows))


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


def test_scans_carry_on_through_a_gap_of_the_imu():
    result = run(lidar_log(8), without(imu_log(8), 2, 5))
    waits = [(at - end) // MS for at, end in zip(result.released, result.ends, strict=True)]
    assert len(waits) == 79 and max(waits) < 1200 and set(waits[32:]) == {12}
    assert result.samples[-1].stamp_ns == EPOCH + 8 * S and result.frontend.describe()["imu"]["gaps"] == 1


@pytest.mark.parametrize("rate", [1, 3])
def test_scans_that_were_lost_delay_no_others(rate):
    clouds = lidar_log(8)
    rows = by_arrival(clouds[:20], clouds[24::5], imu_log(8))
    result = run([(t // rate, topic, message) for t, topic, message in rows])
    assert result.released[20:] == [t // rate for t, _, _ in clouds[24::5]] and not result.warned("jumps")


@pytest.mark.parametrize("imu_topic", ["/imu", None])
def test_an_imu_that_appears_late_is_adopted(imu_topic):
    result = start(imu_topic=imu_topic).feed(lidar_log(6))
    assert len(result.sweeps) == 59 and result.warned("LiDAR-only") and result.frontend.rig.imu_frame == "lidar"
    assert result.frontend.to_si(imu(EPOCH)) is None
    result.feed(without(by_arrival(lidar_log(8), imu_log(8)), 0, 6))
    rig, T_imu_lidar = result.frontend.rig, result.sweeps[-1][0].T_imu_lidar
    assert (rig.base_frame, rig.imu_frame) == ("lidar", "imu") and result.imu_error_ms < 1e-3
    np.testing.assert_allclose([T_imu_lidar[:3, 3], rig.T_imu_base[:3, 3]], [[0.1, 0, 0.2]] * 2)
    first = next(index for index, event in enumerate(result.events) if isinstance(event, ImuSample))
    assert all(np.array_equal(scan.T_imu_lidar, np.eye(4)) for (scan,) in result.events[:first])


def test_imu_none_is_obeyed():
    result = run(lidar_log(), imu_log(), settings={"imu.topic": "none"}, imu_topic=None)
    assert (len(result.sweeps), result.samples, result.log.warnings) == (29, [], [])


def test_held_scans_are_bounded(monkeypatch):
    monkeypatch.setattr(synchronizer, "MAX_HELD_SCANS", 10)
    result = run(lidar_log(make=partial(velodyne, frame="unknown")), imu_log())
    assert result.frontend.missing and result.frontend.counts["dropped_clouds"] == 19


@pytest.mark.parametrize("shift", [0, -500 * S])
def test_a_second_lidar_joins_the_first_one_s_sweeps(shift):
    result = run(lidar_log(), rear_log(3, shift), imu_log(), lidars=TWO)
    assert [[scan.lidar for scan in sweep] for sweep in result.sweeps] == [["main"]] + [["main", "rear"]] * 28
    assert {round((first.end_ns - second.end_ns) / MS) for first, second in result.sweeps[1:]} == {63}
    assert result.sweeps[1][1].T_imu_lidar[0, 3] == -1 and result.released[-1] - result.ends[-1] == 12 * MS


@pytest.mark.parametrize("silent", [(0, 3), (2, 5), (2, 99), (0, 99)])
def test_the_second_lidar_stands_in_for_the_first(silent):
    result = run(without(lidar_log(8), *silent), rear_log(8), imu_log(8), lidars=TWO)
    assert_in_order(result)
    assert max(np.diff(result.ends)) <= 300 * MS and len(result.sweeps) >= 76 and result.warned("'main' is silent")
    for sweep in result.sweeps:
        seconds = (sweep[0].end_ns - EPOCH) / S
        if min(abs(seconds - edge) for edge in silent) > 0.5:
            assert sweep[0].lidar == ("rear" if silent[0] < seconds < silent[1] else "main")


def test_the_first_lidar_does_not_wait_for_the_second():
    result = run(lidar_log(6), without(rear_log(6), 2, 99), imu_log(6), lidars=TWO)
    assert {at - end for at, end in zip(result.released[8:], result.ends[8:], strict=True)} == {12 * MS}
    assert result.warned("'rear' is silent")


def test_a_gap_in_all_the_data_changes_no_roles():
    result = run(without(by_arrival(lidar_log(6), rear_log(6), imu_log(6)), 2, 4.03), lidars=TWO)
    assert {sweep[0].lidar for sweep in result.sweeps} == {"main"} and not result.warned("silent")


_STEPS = st.sampled_from([-3600 * S, -S, -200 * MS, -5 * MS, 5 * MS, 200 * MS, S, 3600 * S])
_FAULTS = st.tuples(
    st.sets(st.sampled_from(["/points", "/rear", "/imu"])), st.integers(0, 30), st.integers(1, 30), _STEPS
)


@settings(max_examples=120)
@given(st.lists(_FAULTS, max_size=4), st.booleans())
def test_events_are_in_order_whatever_the_stamps(faults, arrivals_too):
    rows = []
    for arrival, topic, message in by_arrival(lidar_log(), rear_log(3), imu_log(period_ms=20)):
        tenth = (arrival - EPOCH) // (100 * MS)
        error = sum(step for topics, at, length, step in faults if topic in topics and at <= tenth < at + length)
        message.header = header(
            message.header.stamp.sec * S + message.header.stamp.nanosec + error, message.header.frame_id
        )
        rows.append((arrival + error * arrivals_too, topic, message))
    result = start(lidars=TWO).feed(rows).flush()
    assert_in_order(result)
    assert result.sweeps


def with_pulse(period_ms, values, axis="z", falls=False):
    rows = imu_log(period_ms=period_ms)
    for _, _, message in rows[80:100] if falls else []:
        message.linear_acceleration.z = 0.05
    for (_, _, message), value in zip(rows[100:], values, strict=False):
        setattr(message.linear_acceleration, axis, getattr(message.linear_acceleration, axis) + value)
    return len(rows), run(lidar_log(), rows)


@pytest.mark.parametrize("falls", [False, True])
@pytest.mark.parametrize("phase", [0.0, 0.3, 0.5, 0.75])
@pytest.mark.parametrize("shape", [np.sin, np.ones_like], ids=["half sine", "square"])
@pytest.mark.parametrize("period_ms", [1, 5, 10])
def test_a_landing_of_7_g_for_15_ms_is_kept(period_ms, shape, phase, falls):
    pulse = 68.6 * shape(np.arange(phase * period_ms, 15, period_ms) * np.pi / 15)
    count, result = with_pulse(period_ms, pulse, falls=falls)
    assert len(result.samples) == count and not result.warned("far off")


@pytest.mark.parametrize(
    ("period_ms", "values", "axis"),
    [(5, [70], "z"), (10, [70], "x"), (10, [-70], "z"), (10, [300], "z"), (5, [157] * 3, "x"), (5, [90, -90], "z")],
)
def test_a_glitch_of_the_accelerometer_is_dropped(period_ms, values, axis):
    count, result = with_pulse(period_ms, values, axis)
    assert len(result.samples) == count - len(values) and result.warned("far off")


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


@pytest.mark.parametrize("packets", [1, 8])
@pytest.mark.parametrize("on_host", [False, True])
def test_ousters_packets_of_eight_samples_draw_no_warning(packets, on_host):
    """From firmware 3.2 on. With the host's time, each packet begins at its arrival, so they overlap."""
    step_ns, rng, rows = 12_500_000 // packets, np.random.default_rng(0), []
    for first in range(EPOCH, EPOCH + 6 * S, 8 * step_ns):
        at = first + 7 * step_ns + MS + int(rng.exponential(0.5) * MS)
        stamps = ((at if on_host else first) + n * step_ns for n in range(8))
        rows += [(at + n, "/imu", imu(stamp, gyro=rng.normal(0, 0.01, 3))) for n, stamp in enumerate(stamps)]
    result = run(lidar_log(6), rows)
    assert not result.log.warnings and len(result.samples) > 0.9 * len(rows)
