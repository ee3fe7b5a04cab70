"""The order of events, with sensors that are late, lost or several."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sensor_messages import (
    EPOCH,
    MS,
    TWO,
    S,
    assert_in_order,
    by_arrival,
    header,
    imu,
    imu_log,
    lidar_log,
    rear_log,
    run,
    start,
    velodyne,
    without,
)

from dlio_py.sensors import synchronizer
from dlio_py.sensors.measurements import ImuSample


def outline(result):
    return [event if type(event) is not tuple else [scan.end_ns for scan in event] for event in result.events]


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
