"""Trial runs: what they may conclude of point times and of the gyro, and how their work is shared among scans."""

import math

import numpy as np
import pytest
from engine_runs import ate, track
from faulty_streams import deskewed
from filter_states import history

from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.state import SIZE, TIME_OFFSET, VELOCITY, State
from dlio_py.odometry.recovery.first_gyro import calibrate_gyro
from dlio_py.odometry.recovery.initialization import Initializer
from dlio_py.odometry.recovery.pacing import PacedTrial
from dlio_py.odometry.recovery.stated_times import StatedTimes
from dlio_py.odometry.recovery.trial_run import InlierRatio, TrialRun
from dlio_py.odometry.registration.deskew import limits_of
from dlio_py.sensors.measurements import Scan
from dlio_py.sim.motion import straight, wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import street

SCAN_NS = 10**8


def with_stated_times(recording):
    return [Scan(**vars(scan.as_scan()) | {"stamp_offset": -0.1}) for scan in recording.scans]


@pytest.mark.parametrize(("busy_every", "expected"), [(3, 3), (1, 4)])
def test_a_paced_trial_takes_one_step_in_a_few_scans_and_avoids_busy_ones(busy_every, expected):
    def work():
        for _ in range(8):
            steps.append(n)
            yield
        return True

    paced, steps, results = PacedTrial(), [], []
    paced.begin(work(), is_urgent=False)
    for n in range(1, 50):
        results.append(paced.go_on(n * SCAN_NS, is_busy=n % busy_every == 0))
    assert sum(results) == 1 and not paced.is_running and 2 <= min(np.diff(steps)) <= max(np.diff(steps)) <= expected
    assert busy_every == 1 or all(step % busy_every for step in steps)
    paced.begin(work(), is_urgent=True)
    assert paced.go_on(n * SCAN_NS, is_busy=True)
    paced.begin(work(), is_urgent=False)
    paced.hurry()
    assert paced.go_on(n * SCAN_NS, is_busy=True)


def test_only_the_first_check_of_sound_point_times_runs_within_one_scan(monkeypatch):
    recording = simulate(9.0, street(100), straight((5.0, 0, 0), start=(0, 0, 1.8)))
    follow, extend, scans = TrialRun.follow, ImuBuffer.extend, []
    monkeypatch.setattr(TrialRun, "follow", lambda *args: scans.append(len(samples)) or follow(*args))
    monkeypatch.setattr(ImuBuffer, "extend", lambda *args: samples.append(0) or extend(*args))
    samples = []
    run = track(recording, scans=with_stated_times(recording))
    counts = np.unique(scans, return_counts=True)[1]  # the start's, and then those of each later scan
    assert (counts[1:] > 1).sum() <= 1 and (counts == 1).sum() >= 2 * tuning.TRIAL_SWEEPS and not run.warnings
    assert sum(step.was_slow for step in run.steps) >= len(counts) - 1


@pytest.mark.parametrize(
    ("leads", "sigma", "is_deskewed"),
    [((0.08, 0.08), 0.01, True), ((0.08, 0.08), 0.04, False), ((0.2, 0.2), 0.04, True), ((0.15, 0.0), 0.01, False)],
)
def test_stated_times_are_overruled_neither_by_few_points_nor_by_one_draw(leads, sigma, is_deskewed):
    def trials(_, draw):
        def trial(_, sweeps):
            yield
            return InlierRatio(leads[draw] * (np.ptp(sweeps[0][0].offsets) == 0), sigma)

        return trial

    points, values = np.random.default_rng(0).uniform(-9, 9, (50, 3)).astype("f4"), np.zeros(SIZE)
    values[VELOCITY], offsets = 1.0, np.linspace(-0.1, 0, 50, dtype="f4")
    sweeps = [(Scan("main", n * SCAN_NS, points + n, offsets, np.eye(4), None, None, -0.1),) for n in range(4)]
    times = StatedTimes(LogOnce.unheard(), lambda *_: [])
    assert times.begin(trials, State(0, np.eye(3), values, np.eye(SIZE)), sweeps) is is_deskewed


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_the_motion_that_wrong_point_times_have_taught_is_doubted(seed):
    recording = simulate(10.0, motion=wander(2.0), seed=seed)
    run = track(recording, scans=with_stated_times(deskewed(recording, 0)))
    assert "deskewed already" in run.warnings and ate(recording, run) < 0.05


def test_a_trials_readings_stay_as_they_were():
    imu = ImuBuffer()
    for n in range(100):
        imu.add(n * SCAN_NS // 10, (0.0, 0.0, 0.4), (0.0, 0.0, 9.8))
    frozen = imu.snapshot()
    imu.set_gyro(0.5, np.ones(3))
    imu.add(1000 * SCAN_NS, (math.nan,) * 3, (0.0, 0.0, 9.8))
    assert imu.window(5 * SCAN_NS, 0.1) is None
    assert frozen.window(5 * SCAN_NS, 0.1).last_gyro == pytest.approx((0, 0, 0.4))


@pytest.mark.parametrize(("bias", "scale", "asked"), [(0.0, 1.0, 1), (0.1, 1.0, 2), (0.0, 180 / math.pi, 2)])
def test_a_rough_trial_clears_only_a_gyro_that_it_agrees_with(bias, scale, asked):
    imu, rate, times = ImuBuffer(), np.array([0.0, 0.0, 0.4]), np.arange(10) / 10
    for n in range(-10, 200):
        imu.add(n * 5_000_000, tuple(scale * rate + (bias, 0, 0)), (0.0, 0.0, 9.8))
    rates = iter([np.tile(rate + 0.01, (3, 1)), np.tile(rate, (9, 1))])
    calibrate_gyro(imu, True, 9 * SCAN_NS, times, rates)
    assert len(list(rates)) == 2 - asked
    np.testing.assert_allclose(imu.readings(SCAN_NS, 0.001)[0, :3], rate, atol=1e-6)


@pytest.mark.parametrize(("motion", "is_alike"), [(straight((5.0, 0, 0), wait=None), True), (wander(6.0), False)])
def test_a_time_offset_asks_for_another_trial_only_if_it_changes_the_readings(motion, is_alike):
    recording, config, late = simulate(5.0, motion=motion), load_config(), np.zeros(SIZE)
    late[TIME_OFFSET], sweeps = -0.08, [(scan.as_scan(),) for scan in recording.scans[35:45]]
    start = Initializer(config, limits_of(config, np.eye(4)), history(recording), sweeps)
    assert start._deskews_alike(np.zeros(SIZE), late) is is_alike
