"""Point times that cannot be true, those that only look odd, and conventions that the user states."""

import numpy as np
import pytest
from sensor_messages import EPOCH, MS, S, cloud, imu_log, lidar_log, run, sweep

from dlio_py.sensors.time_checks import scale_error

SWEEP = 100 * MS
XYZ, PHASE = sweep(columns=400)
LAYOUTS = {"firing order": (XYZ, PHASE), "ring by ring": sweep(columns=400, by_ring=True)}


def rosette(count=20_000):
    step, beam = np.divmod(np.arange(count), 4)
    azimuth, height = 2 * np.pi * (18 * step / 5000 + beam / 4), 0.4 * np.sin(step / 800 + beam)
    return 5 * np.c_[np.cos(azimuth), np.sin(azimuth), height].astype(np.float32), step / 5000


def timed(make, seconds=1.5, period_ms=100, **stated):
    settings = {f"lidars.main.{key}": value for key, value in stated.items()}
    return run(lidar_log(seconds, make, period_ms=period_ms), imu_log(seconds), settings=settings)


def assert_true_times(result, phase, is_certain=True):
    np.testing.assert_allclose(np.array(result.ends) - EPOCH, (1 + np.arange(len(result.ends))) * SWEEP, atol=2 * MS)
    for (scan,) in result.sweeps:
        np.testing.assert_allclose(scan.offsets, (phase - phase.max()) * 0.1, atol=2e-3)
        assert (scan.instant_offset is None) == is_certain


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("tick", [1e-4, 1e-5, 4e-6, 1e-7, 1e-8, 2.5e-9 * 8])
def test_a_turn_takes_a_period_whatever_the_tick(layout, tick):
    xyz, phase = LAYOUTS[layout]
    result = timed(lambda end: cloud(end - SWEEP, xyz, t=("u4", 20, phase * 0.1 / tick)))
    assert_true_times(result, phase)
    assert result.warned("fit the period only in units of")


@pytest.mark.parametrize("rounding", [0.97, 0.999, 1.0, 1.001, 1.03])
def test_rounding_cannot_tip_the_decision_on_a_tick(rounding):
    for tick in (0.1, 0.2, 0.25, 4, 5, 8, 10):  # of the unit that it is taken for
        assert scale_error(0.1 / tick * rounding, 0.1, 2 * np.pi) == pytest.approx(tick, rel=0.04)
    for turn, period in ((0.025, 0.025), (0.025, 0.5), (0.04, 0.12), (0.05, 0.1), (1 / 3, 1.0)):
        assert scale_error(0.75 * turn * rounding, period, 1.5 * np.pi) == 1


def test_another_tick_is_only_a_hypothesis_where_nothing_turns():
    xyz, phase = rosette()
    assert_true_times(timed(lambda end: cloud(end - SWEEP, xyz, t=("u2", 20, phase * 1e4))), phase, is_certain=False)


@pytest.mark.parametrize("layout", [*LAYOUTS, "rosette"])
@pytest.mark.parametrize(("modulus", "unit"), [(0.001327, 1.0), (0.0005, 1e-9), (0.065536, 1e-6), (0.05, 1e-3)])
def test_times_that_start_over_give_way_to_the_order_of_the_points(layout, modulus, unit):
    xyz, phase = LAYOUTS.get(layout) or rosette()
    result = timed(lambda end: cloud(end, xyz, time=("f4", 16, phase * 0.1 % modulus / unit)))
    assert_true_times(result, phase)
    assert result.warned("start over within a sweep")


@pytest.mark.parametrize("first", [0.01, 0.23, 0.78, 0.95])
@pytest.mark.parametrize("modulus", [1.0, 2**32 * 1e-9])
def test_a_running_counter_may_overflow_within_a_sweep(modulus, first):
    def make(end):
        seconds = first * modulus + (end - SWEEP - EPOCH) / S + PHASE * 0.1
        return cloud(end, XYZ, t=("u4", 20, seconds % modulus * 1e9))

    assert_true_times(timed(make, 2.5), PHASE)


@pytest.mark.parametrize(
    ("points", "seconds", "period_ms"),
    [
        ((XYZ, PHASE), 0.1, 1000),
        ((XYZ, PHASE), 0.05, 100),
        ((XYZ, PHASE), 0.05, 500),
        (sweep(columns=400, arc=np.pi / 2), 0.025, 100),
        (sweep(columns=400, arc=np.pi / 5), 0.01, 100),
        (sweep(columns=400, arc=np.pi / 3), 1 / 60, 17),
        (rosette(), 0.1, 1000),
        (rosette(), 0.04, 100),
        ((np.random.default_rng(0).permutation(XYZ), PHASE), 0.06, 100),
    ],
    ids=["1 in 10", "1 in 2", "1 in 10 fast", "quarter", "tenth", "slices", "rosette", "short rosette", "no order"],
)
def test_throttled_and_cropped_sweeps_are_believed(points, seconds, period_ms):
    xyz, phase = points
    result = timed(lambda end: cloud(end, xyz, time=("f4", 16, (phase - 1) * seconds)), period_ms * 0.008, period_ms)
    assert all(scan.offsets.min() == pytest.approx(-seconds, rel=0.01) for (scan,) in result.sweeps)
    assert result.sweeps and not result.warned("times")


@pytest.mark.parametrize("index", [0, 7])
def test_one_partial_sweep_changes_no_unit(index):
    xyz, phase = rosette()

    def make(end):
        count = 2000 if end == EPOCH + (index + 1) * SWEEP else None
        return cloud(end - SWEEP, xyz[:count], t=("u4", 20, phase[:count] * 1e8))

    result = timed(make)
    assert result.sweeps[index][0].offsets.min() == pytest.approx(-0.01, abs=1e-4) and not result.warned("times")


def gazebo(end, **fields):
    azimuth, elevation = np.meshgrid(np.linspace(-np.pi, np.pi, 360), np.linspace(-0.26, 0.26, 16))
    rays = np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1)
    xyz = (rays * (8 + 3 * np.sin(3 * azimuth))[..., None]).reshape(-1, 3)
    return cloud(end, xyz, rows=16, intensity=("f4", 16, 0), ring=("u2", 24, np.arange(len(xyz)) // 360), **fields)


def test_gazebo_takes_all_points_at_once():
    result = timed(gazebo)
    assert all(not scan.offsets.any() and scan.instant_offset is None for (scan,) in result.sweeps)
    assert result.ends[0] == EPOCH + SWEEP and not result.log.warnings
    assert timed(gazebo, point_times="azimuth").sweeps[0][0].offsets.min() < -0.09


def test_a_stated_convention_is_obeyed_without_a_warning():
    wrong = ("f4", 16, (1 - PHASE) * 0.1)
    results = [
        timed(lambda end: cloud(end, XYZ, time=wrong), point_times="azimuth"),
        timed(lambda end: cloud(end - SWEEP, XYZ), point_times="azimuth", time_origin="stamp_at_start"),
        timed(lambda end: cloud(end - SWEEP, XYZ, t=("u2", 20, PHASE * 1e4)), time_unit=1e-5, time_origin="stamp"),
        timed(lambda end: cloud(end, XYZ, t=("f4", 20, 0.2 + PHASE * 0.1)), time_origin="stamp_at_end"),
        timed(lambda end: cloud(end + S, XYZ, t=("f8", 16, end / S + (PHASE - 1) * 0.1)), time_origin="absolute"),
    ]
    for result in results:
        assert_true_times(result, PHASE)
        assert not result.log.warnings
    instant = timed(lambda end: cloud(end, XYZ, time=wrong), point_times="instant")
    assert not instant.sweeps[0][0].offsets.any() and instant.ends[0] == EPOCH + SWEEP and not instant.log.warnings
    fast = timed(lambda end: cloud(end, XYZ, time=("f4", 16, (PHASE - 1) * 0.01)), point_times="field")
    assert fast.sweeps[0][0].offsets.min() > -0.011 and not fast.log.warnings


def test_a_stated_unit_that_cannot_be_true_is_named():
    assert timed(lambda end: cloud(end, XYZ, t=("u4", 20, PHASE * 1e8)), time_unit=1e-6).warned("`time_unit` makes")
