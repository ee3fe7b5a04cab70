"""The scorer of motions, what a narrow margin publishes, and the effort that follows the covariance."""

from dataclasses import replace

import numpy as np
import pytest
from engine_runs import final_error, sigmas, track
from filter_states import advance, history, swung, true_state

from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import GRAVITY, VELOCITY, Reset, turned
from dlio_py.odometry.recovery.hypotheses import Recovery
from dlio_py.odometry.recovery.initialization import Initializer
from dlio_py.odometry.recovery.point_times import for_trial
from dlio_py.odometry.recovery.scorer import ambiguity, margin
from dlio_py.odometry.registration import degeneracy, residuals
from dlio_py.odometry.registration.deskew import limits_of
from dlio_py.odometry.registration.registration import Inliers
from dlio_py.odometry.registration.tracker import Tracker, prior_of
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.motion import straight, wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import GROUND, Box, World, corridor, street

ALONG_X = np.eye(6)[3]
ROAD_LIDAR = Lidar(beams=32, columns=720, elevation=(-20.0, 10.0))
LORRIES = [Box((x, y, 2), (9, 2.5, 3.6), velocity=(15, 0, 0)) for x, y in ((-12, 3.2), (12, 3.2), (14, 0), (-10, -3.2))]


def facing_x(points):
    rows = np.zeros((degeneracy.REAL + 6, len(points)), np.float32)
    rows[residuals.LEVER : residuals.LEVER + 3] = points.T
    rows[[residuals.SHIFT, residuals.ROOT_WEIGHT, residuals.FIT]] = rows[degeneracy.REAL :] = 1.0
    return Inliers(rows, np.eye(6), 15.0)


def test_a_few_points_all_round_outvote_many_on_one_lorry():
    rng = np.random.default_rng(0)
    poles = facing_x(np.repeat(rng.uniform(-40, 40, (20, 3)) * (1, 1, 0), 3, 0))
    lorry = facing_x(rng.uniform((5, 1, 0), (6, 4, 3), (2000, 3)))
    assert margin(poles, lorry, ALONG_X) == pytest.approx(-margin(lorry, poles, ALONG_X))
    assert margin(poles, lorry, ALONG_X) > tuning.CLEAR_MARGIN and margin(poles, poles, ALONG_X) == 0
    assert margin(poles, lorry, np.eye(6)[4]) == 0  # none of them faces y


def test_a_tie_leaves_the_gap_in_doubt_and_a_clear_margin_does_not():
    tie, clear = (ambiguity(excess, 2 * ALONG_X) for excess in (0.0, 4.0))
    assert tie[3, 3] == 2.0 == tie.sum() and clear.max() < 0.02**2


@pytest.mark.parametrize("with_imu", [True, False])
def test_a_cut_that_the_stamps_hide_is_mended_or_lost(with_imu):
    recording = simulate(9.0, street(100), straight((8.0, 0, 0), start=(0, 0, 1.8)), [ROAD_LIDAR])
    scans = [scan.as_scan() for scan in recording.scans]
    late = [replace(later, end_ns=scan.end_ns) for scan, later in zip(scans[35:], scans[60:], strict=False)]
    run = track(recording, imu=None if with_imu else [], scans=scans[:35] + late)
    step = run.poses[35, 0, 3] - run.poses[34, 0, 3]
    assert run.healths[35] == "lost" or step == pytest.approx(20.8, abs=0.1)
    assert "lost" not in run.healths[:35] and run.healths[-1] != "lost"


def swaying_at_speed(times):
    """As a car on its springs. An IMU that feels nothing at all has the right to call it rest."""
    sway = np.sin(np.outer(times, (7.0, 9.0, 5.0)))
    return np.c_[15 * times, 0 * times, 1.8 + 0.01 * sway[:, 1]], 0.004 * sway


@pytest.mark.parametrize("houses", [False, True])
def test_a_start_among_lorries_that_keep_pace_is_right_or_says_that_it_may_not_be(houses):
    world = (street(60) if houses else World([GROUND])).plus(*LORRIES)
    recording = simulate(3.0, world, swaying_at_speed, [ROAD_LIDAR])
    run = track(recording)
    if houses:
        assert np.abs(final_error(recording, run)).max() < 0.2 and sigmas(run)[10:].max() < 0.25
    else:
        assert sigmas(run)[10:].min() > 15 / 4 and set(run.healths[1:]) == {"weak"}


def test_a_new_map_among_lorries_keeps_the_velocity_that_the_imu_has_carried():
    town, road = (simulate(7.0, w, swaying_at_speed, [ROAD_LIDAR]) for w in (street(120), World([GROUND, *LORRIES])))
    run = track(town, scans=[scan.as_scan() for scan in town.scans[:35] + road.scans[35:]])
    assert "new map" in run.warnings and run.estimates[-1].velocity[0] == pytest.approx(15, abs=0.5)


@pytest.mark.parametrize("jump", [0.3, -0.4, 0.6])
def test_a_torn_sweep_leaves_no_velocity_behind(jump):
    recording = simulate(6.0, street(60), straight((5.0, 0, 0), start=(0, 0, 1.8)), [ROAD_LIDAR])
    scans = [scan.as_scan() for scan in recording.scans]
    scans[40] = replace(scans[40], points=scans[40].points - np.float32([jump, 0, 0]))
    run = track(recording, imu=recording.imu[::20], scans=scans)
    assert max(abs(estimate.velocity[0] - 5) for estimate in run.estimates[42:]) < 0.1
    assert abs(final_error(recording, run)[0]) < 0.15


def test_effort_follows_the_covariance_whatever_made_it():
    recording = swung()
    prediction = advance(
        history(recording), true_state(recording, recording.scans[2].end_ns), recording.scans[3].end_ns
    )
    priors = [
        prior_of(prediction._replace(state=prediction.state.inflated(np.full(6, sigma)))) for sigma in (0, 2e-3, 0.1)
    ]
    assert 0 == priors[0].looseness < priors[1].looseness < priors[2].looseness == 1
    along_a_corridor = prior_of(prediction._replace(state=prediction.state.inflated(5 * ALONG_X)))
    assert along_a_corridor.looseness == 0


def test_a_useless_imu_gets_the_keyframes_of_none():
    recording = simulate(4.0, motion=wander(2.0))
    runs = track(recording), track(recording, {"imu.gyro_noise": 0.1, "imu.accel_noise": 2.0}), track(recording, imu=[])
    sure, useless, none = (sum(step.change.is_keyframe for step in run.steps) for run in runs)
    assert useless == pytest.approx(none, abs=2) and sure < 0.8 * none


class Rivals:
    """A tracker whose every rival is the first attempt again. It notes where each was to start."""

    def __init__(self, attempt):
        self.attempt, self.starts, self.registration, self.sampler = attempt, [], self, self

    def register(self, sample, prediction, surfaces, start):
        self.starts.append(start)
        return self.attempt

    def select(self, sweep, prediction):
        return self.attempt.sample

    def inliers(self):
        return facing_x(np.ones((1, 3)))


def decision(grade, support, nis=0.1, looseness=0.0, agreement=None, rival=None, tilt=None):
    """For a scan with this share of the usual fit; and whether a coarse search was made for it.

    Its rivals have the grade `rival`. `tilt` is how far it leans from the prediction, and the sigma of that.
    """
    recording, config = swung(), load_config()
    scan, state = recording.scans[3].as_scan(), true_state(recording, recording.scans[2].end_ns)
    prediction, surfaces = advance(history(recording), state, scan.end_ns), SurfaceMap(0.25, small=True)
    tracker, recovery = Tracker(config, limits_of(config, np.eye(4))), Recovery(config, LogOnce.unheard())
    sample = tracker.sampler.select((scan,), prediction)
    surfaces.insert(tracker.for_mapping(sample, prior_of(prediction).pose, surfaces))
    usual = tracker.register(sample, prediction, surfaces)
    for _ in range(2):
        recovery.learn(usual, state)
    scores, agreement = usual.result.scores, agreement or grade
    scores = scores._replace(overlap=grade * scores.overlap, agreement=agreement * scores.agreement, support=support)
    first = usual._replace(result=usual.result._replace(scores=scores, nis=(nis, nis)), looseness=looseness)
    if tilt:
        pose = first.result.pose._replace(rotation=turned(first.result.pose.rotation, (tilt[0], 0.0, 0.0)))
        doubted = prediction._replace(state=prediction.state.inflated(np.full(2, tilt[1])))
        first = first._replace(result=first.result._replace(pose=pose), prediction=doubted)
    better = scores._replace(overlap=scores.overlap * (rival or grade) / grade, agreement=usual.result.scores.agreement)
    rivals = Rivals(first._replace(result=first.result._replace(scores=better), looseness=1.0) if rival else first)
    return recovery.decide(first, rivals, surfaces), any(start is not None for start in rivals.starts)


def decided(*args, **named):
    made, has_searched = decision(*args, **named)
    return made.is_lost, has_searched


@pytest.mark.parametrize(
    ("case", "is_contested"),
    [
        ({"grade": 0.5, "agreement": 0.95, "support": 300}, False),  # a new view
        ({"grade": 0.5, "agreement": 0.95, "support": 300, "nis": 30.0}, True),
        ({"grade": 0.5, "agreement": 0.95, "support": 300, "looseness": 1.0}, True),
        ({"grade": 0.15, "agreement": 0.95, "support": 300}, True),
        ({"grade": 0.8, "support": 20}, False),  # an unlucky draw
        ({"grade": 0.8, "support": 300}, True),
        ({"grade": 0.8, "support": 20, "looseness": 1.0}, True),
        ({"grade": 0.5, "support": 20}, True),
        ({"grade": 1.0, "support": 300, "nis": float("nan")}, True),
    ],
)
def test_other_motions_are_tried_unless_a_sure_prediction_and_the_scan_agree(case, is_contested):
    assert decision(**case)[0].was_contested is is_contested


@pytest.mark.parametrize(("grade", "rival", "nis", "wins"), [(0.6, 0.7, 0.1, 0), (0.3, 0.9, 0.1, 1), (0.6, 0.7, 30, 1)])
def test_a_rival_that_fits_hardly_better_confirms_a_sure_prediction(grade, rival, nis, wins):
    made = decision(grade, support=300, nis=nis, rival=rival)[0]
    assert not made.is_lost and made.attempt.looseness == wins


@pytest.mark.parametrize(("sigma", "is_lost"), [(0.001, True), (0.1, False)])
def test_a_tilt_is_refused_only_if_the_imu_has_followed_it(sigma, is_lost):
    assert decision(1.0, support=300, nis=300.0, tilt=(0.55, sigma))[0].is_lost == is_lost


def test_a_covered_sensor_does_not_pass_for_a_new_view(monkeypatch):
    monkeypatch.setattr(Recovery, "_is_blind", lambda *_: True)
    assert decision(0.33, agreement=1.0, support=10)[0].is_lost


def test_a_scan_that_bears_a_sure_prediction_out_is_not_refused_for_the_draw_of_a_few_points():
    assert not decided(0.66, support=40)[0]
    assert decided(0.66, support=300)[0] and decided(0.3, support=18)[0]
    assert decided(0.66, support=40, looseness=1.0)[0] and decided(0.66, support=40, nis=30.0)[0]


def test_the_coarse_search_is_spared_only_where_a_sure_prediction_is_borne_out():
    assert decided(0.8, support=300) == (False, False)
    assert decided(0.8, support=300, nis=30.0)[1] and decided(0.8, support=300, looseness=1.0)[1]
    assert decided(0.5, support=300)[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_start_at_rest_takes_no_time_offset_from_its_trial(seed):
    recording = simulate(1.2, motion=straight((0, 0, 0), start=(0, 0, 1.5)), seed=seed)
    config, scans = load_config(), [(scan.as_scan(),) for scan in recording.scans[:10]]
    state = Initializer(config, limits_of(config, np.eye(4)), history(recording), scans).first_state()
    assert state.imu_stamp_ns == state.stamp_ns


@pytest.mark.parametrize(("speed", "expected"), [(1.0, [0, 1, 2, 3]), (12.0, [0, 3, 6, 9])])
def test_a_vehicles_point_times_are_tried_on_sweeps_that_lie_apart(speed, expected):
    state = true_state(swung(), swung().scans[0].end_ns).after(Reset(VELOCITY, (speed, 0, 0), 0.0))
    assert for_trial(state, list(range(10))) == expected


@pytest.mark.parametrize(("world", "speed"), [(World((GROUND,)), 0.0), (street(100), 8.0)])
def test_a_fast_first_guess_that_no_shift_confirms_leads_only_along_what_its_trial_sees(monkeypatch, world, speed):
    def swaying(times):
        return np.c_[speed * times, 0 * times, 1.5 + 0 * times], 0.02 * np.sin(np.outer(times, (7.0, 9.0, 5.0)))

    def slid(self, guess, trial, last=False):
        values = explain(self, guess, trial, last)
        if not explained:  # the coarse pass
            values[VELOCITY] = 8.0, 0.0, 0.0
        explained.append(trial)
        return values

    explain, explained = Initializer._explain, []
    monkeypatch.setattr(Initializer, "_explain", slid)
    monkeypatch.setattr(Initializer, "_searched", lambda *_: [])
    monkeypatch.setattr(Initializer, "_calibrate_gyro", lambda _: None)
    recording, config = simulate(1.2, world, swaying, [replace(ROAD_LIDAR, max_range=30.0)]), load_config()
    scans = [(scan.as_scan(),) for scan in recording.scans[:10]]
    state = Initializer(config, limits_of(config, np.eye(4)), history(recording), scans).first_state()
    assert np.linalg.norm(state.values[VELOCITY]) == pytest.approx(speed, abs=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_gyros_bias_does_not_turn_the_first_gravity_of_a_robot_at_rest(seed):
    """Along a corridor no scan would mend that, and the robot would not be known to rest."""
    imu, config = ImuModel(gyro_bias=(0.0, 0.02, 0.0)), load_config()
    recording = simulate(1.2, corridor(), straight((0, 0, 0), start=(0, 0, 1.5)), imu=imu, seed=seed)
    scans = [(scan.as_scan(),) for scan in recording.scans[:10]]
    state = Initializer(config, limits_of(config, np.eye(4)), history(recording), scans).first_state()
    felt = state.rotation @ np.mean([sample.accel for sample in recording.imu], axis=0)
    assert abs(felt[0] + state.values[GRAVITY][0]) < tuning.REST_ACCEL  # the bias would add twice that
