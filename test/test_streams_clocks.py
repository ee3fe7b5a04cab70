"""Stamps that jitter or slew are mended or named, and sound ones that look alike are left alone."""

import numpy as np
import pytest
import sensor_messages as sm
from faulty_streams import is_free_of_advice, outcome, restamped, simulated_walk
from hypothesis import given, settings
from hypothesis import strategies as st

from dlio_py.sim.messages import messages


@pytest.fixture
def walk():
    return simulated_walk()


def test_stamps_that_jitter_give_way_to_the_beat(tmp_path, walk):
    rng = np.random.default_rng(0)
    error, _, said = outcome(tmp_path, walk, restamped(walk, lambda t: t + rng.uniform(0, 0.04)), late=0.02)
    assert error < 0.015 and "jitter" in said and is_free_of_advice(said)


@given(seed=st.integers(0, 999), jitter_ms=st.integers(10, 45), lost=st.sets(st.integers(10, 70), max_size=5))
@settings(max_examples=25)
def test_the_beat_is_steady_also_across_lost_scans(seed, jitter_ms, lost):
    rng = np.random.default_rng(seed)
    rows = sm.lidar_log(8, lambda end: sm.velodyne(end + int(rng.uniform(0, jitter_ms) * sm.MS)))
    ends = np.array(sm.run([row for n, row in enumerate(rows) if n not in lost], imu_topic=None).ends) - sm.EPOCH
    assert (
        len(ends) == 79 - len(lost)
        and np.diff(ends).min() > 0
        and np.diff(ends % (100 * sm.MS))[30:].std() < 1.5 * sm.MS
    )


@given(steps=st.lists(st.integers(1, 4), min_size=8, max_size=30), share=st.sampled_from([1.0, 0.4]))
def test_exact_stamps_stay_however_many_sweeps_are_left_out(steps, share):
    ends = [sm.EPOCH + 100 * sm.MS * int(count) for count in np.cumsum(steps)]
    rows = [(end, "/points", sm.velodyne(end, period=0.1 * share)) for end in ends]
    assert sm.run(rows, imu_topic=None).ends == ends


def test_sweeps_that_are_truly_uneven_keep_their_stamps():
    """Two LiDARs in one frame that take turns, and sweeps whose last sector is empty by chance."""
    rng = np.random.default_rng(0)
    pair = sm.by_arrival(sm.lidar_log(), sm.lidar_log(phase_ms=30))
    cuts = ((end, int(rng.uniform(0, 20) * sm.MS)) for end in range(sm.EPOCH, sm.EPOCH + 4 * sm.S, 100 * sm.MS))
    cropped = [(end, "/points", sm.velodyne(end - cut, period=0.1 - cut / sm.S)) for end, cut in cuts]
    for rows in (pair, cropped):
        stamps = [message.header.stamp.sec * sm.S + message.header.stamp.nanosec for _, _, message in rows]
        assert sm.run(rows, imu_topic=None).ends == stamps


@pytest.mark.parametrize("rate", [0.05, -0.05, 0.01])
def test_a_slew_is_followed_and_named(tmp_path, walk, rate):
    error, _, said = outcome(tmp_path, walk, restamped(walk, imu=lambda t: t + rate * max(t - 2, 0)))
    assert (
        error < 0.015
        and f"{'gains' if rate > 0 else 'loses'} {abs(rate) * 1e3:.0f} ms" in said
        and is_free_of_advice(said)
    )


def test_clouds_that_come_later_and_later_are_no_slew(tmp_path, walk):
    rows = [(t, at + ("points" in t) * (at - walk.start_ns) // 20, message) for t, at, message in messages(walk)]
    error, _, said = outcome(tmp_path, walk, sorted(rows, key=lambda row: row[1]))
    assert error < 0.01 and not said


def test_a_clock_at_the_wrong_rate_is_named_but_a_slow_replay_is_not(tmp_path, walk):
    said = outcome(tmp_path / "clock", walk, restamped(walk, lambda t: 0.8 * t, lambda t: 0.8 * t))[2]
    assert "clock has the wrong rate, 0.80" in said and is_free_of_advice(said)
    assert not outcome(tmp_path / "replay", walk, [(t, 2 * at - walk.start_ns, m) for t, at, m in messages(walk)])[2]
    assert "at 0.50 times the rate" in outcome(tmp_path / "imu", walk, restamped(walk, imu=lambda t: t / 2))[2]
