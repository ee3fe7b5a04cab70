"""Where shape leaves directions open or misleads: rest, intensity, wheels, the extrinsic, traffic, and honesty."""

from dataclasses import replace

import numpy as np
import pytest
from engine_runs import assert_honest, ate, final_error, seconds, sigmas, track
from hypothesis import given
from hypothesis import strategies as st

import dlio_py
from dlio_py.common import geometry
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.field.cloud import Cloud
from dlio_py.mapping.store import MapFile
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import POSITION, SIZE, VELOCITY, State
from dlio_py.odometry.recovery.initialization import agrees_with_coarse
from dlio_py.odometry.recovery.velocity import VelocityCheck
from dlio_py.odometry.registration.degeneracy import Directions, keep_open
from dlio_py.odometry.registration.deskew import limits_of
from dlio_py.odometry.registration.registration import RegistrationResult
from dlio_py.odometry.registration.tracker import Attempt, Tracker, pause_after
from dlio_py.sensors.measurements import WheelSample
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import rest, straight, wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import GROUND, Box, World, corridor, open_ground

DENSE = Lidar(beams=32, columns=384, elevation=(-40.0, 40.0), max_range=25.0)
NOISY = ImuModel(accel_noise=0.006, accel_bias=(0.05, -0.04, 0.03))


def along_x(distance):
    def motion(times):
        return np.outer(distance(times), (1, 0, 0)) + (0, 0, 1.2), np.zeros((len(times), 3))

    return motion


def stop_and_go(times):
    """At rest for 1.5 s, and then between 0 and 2 m/s."""
    moving = np.maximum(times - 1.5, 0)
    return moving - np.sin(moving)


def test_a_gentle_start_along_a_corridor_is_not_taken_for_rest():
    recording = simulate(22.0, corridor(), along_x(lambda times: 0.025 * np.maximum(times - 2, 0) ** 2))
    run = track(recording)
    assert run.poses[-1, 0, 3] == pytest.approx(10.0, abs=1.5) and run.healths[-1] == "weak"
    assert_honest(recording, run)


@pytest.mark.parametrize("world", [open_ground(), corridor()], ids=["ground", "corridor"])
def test_rest_holds_what_the_scans_leave_open(world):
    run = track(simulate(15.0, world, rest(), imu=NOISY))
    assert np.abs(run.poses[:, :3, 3]).max() < 0.03 and run.healths[-1] == "tracking"


def test_steady_motion_is_not_taken_for_rest():
    """Only the IMU tells the way, so the error is a draw of its noise. Taken for rest, it is 2.4 m."""
    recordings = (simulate(10.0, open_ground(), straight((0.3, 0, 0), wait=1.5), seed=seed) for seed in range(11))
    errors = sorted(abs(final_error(recording, track(recording))[0]) for recording in recordings)
    assert errors[5] < 0.7 and errors[-2] < 1.2


@pytest.mark.parametrize("follow", [False, True])
def test_a_step_in_the_bias_is_no_elevator(follow):
    recording = simulate(16.0, World([Box((0, 0, 1.3), (3.6, 3.2, 2.6))]), rest(), [replace(DENSE, columns=128)])
    step = [
        s._replace(accel=tuple(np.add(s.accel, (0, 0, 0.25 * (seconds(recording, s.stamp_ns) > 5)))))
        for s in recording.imu
    ]
    run = track(recording, {"imu.follow_elevators": follow}, step)
    heights = np.abs(run.poses[:, 2, 3])
    assert "IMU and the scans disagree" in run.warnings and heights[-1] < 0.05
    # Where elevators are followed, it feels like one that sets off, for as long as one may. The sigma must cover that.
    assert heights.max() < (0.25 * tuning.LONGEST_SPEEDING**2 / 2 if follow else 0.05)
    climbs = np.flatnonzero(heights > 0.1)
    assert all(run.healths[n] == "weak" for n in climbs)
    assert (heights[climbs] - heights[climbs - 10] < 2 * sigmas(run)[climbs]).all()


def stains(places):
    x, y, z = places.T
    return 40 + 25 * np.sign(np.sin(3.1 * x + 2 * y) + np.sin(4.3 * z - 1.7 * x) + np.sin(2.3 * y + 0.9 * x))


@pytest.fixture(scope="module")
def stained():
    return simulate(14.0, replace(corridor(), albedo=stains), along_x(stop_and_go), [DENSE], NOISY)


def with_intensity(recording, make):
    return [replace(scan.as_scan(), intensity=make(scan).astype(np.float32)) for scan in recording.scans]


def test_intensity_holds_a_smooth_corridor(stained):
    run, blind = track(stained), track(stained, {"registration.use_intensity": False})
    assert abs(final_error(stained, run)[0]) < 0.05 and set(run.healths[30:]) == {"tracking"}
    assert blind.healths[-1] == "weak" and sigmas(blind)[-1] > 4 * sigmas(run)[-1]
    assert_honest(stained, blind)


def test_useless_intensity_changes_nothing(stained):
    rng, blind = np.random.default_rng(0), track(stained, {"registration.use_intensity": False})
    for make in (
        lambda scan: np.full(len(scan.points), 7.0),
        lambda scan: rng.uniform(0, 255, len(scan.points)),
        lambda scan: 500 / (scan.points**2).sum(1),  # it travels with the sensor
    ):
        np.testing.assert_allclose(track(stained, scans=with_intensity(stained, make)).poses, blind.poses, atol=1e-9)


def wheels_of(recording, scale, slipping=(0, 0)):
    T_imu_wheels, rng = geometry.transform((0.3, 0, -1.0), (0, 0, 0, 1)), np.random.default_rng(0)
    for sample in recording.imu[::4]:
        speed = (recording.truth(sample.stamp_ns + 10**6) - recording.truth(sample.stamp_ns))[0, 3] * 1e3
        slip = 0.6 * (slipping[0] < seconds(recording, sample.stamp_ns) < slipping[1])
        yield WheelSample(sample.stamp_ns, (scale * speed + slip + rng.normal(0, 0.015), 0.0, 0.0), T_imu_wheels)


@pytest.fixture(scope="module")
def smooth():
    return simulate(30.0, corridor(), along_x(stop_and_go), imu=NOISY)


@pytest.mark.parametrize("scale", [0.97, 1.03])
def test_wheels_hold_a_smooth_corridor_despite_scale_and_slip(smooth, scale):
    run = track(smooth, wheels=wheels_of(smooth, scale, (12, 13)))
    assert abs(final_error(smooth, run)[0]) < 0.02 * run.poses[-1, 0, 3] and not run.warnings
    assert sigmas(run).max() < 0.1 and run.healths.count("weak") < 30


def test_wheels_in_the_wrong_unit_are_left_out_and_reported():
    recording = simulate(9.0, motion=straight((0.4, 0, 0)))
    run = track(recording, wheels=wheels_of(recording, 3.6))
    assert ate(recording, run) < 0.005 and "wheels.topic" in run.warnings


@pytest.fixture(scope="module")
def taped():
    """The LiDAR is 2.6 deg and 7 cm from where it is said to be."""
    true = geometry.rigid(geometry.rotation_from_vector((0.03, -0.025, 0.022)), (0.04, -0.05, 0.03))
    recording = simulate(10.0, motion=wander(3.0), lidars=[Lidar(T_imu_lidar=true)])
    return recording, [replace(scan.as_scan(), T_imu_lidar=np.eye(4)) for scan in recording.scans], true


def test_a_wrong_extrinsic_is_refined_and_the_lean_is_named(taped):
    recording, scans, true = taped
    run, fixed = track(recording, scans=scans), track(recording, {"imu.estimate_extrinsic": False}, scans=scans)
    found = run.engine.extrinsics()["lidar"]
    assert np.linalg.norm((found.T_imu_lidar - true)[:3, 3]) < min(0.015, 4 * found.sigma_m)
    assert np.degrees(geometry.angle_between(found.T_imu_lidar[:3, :3], true[:3, :3])) < min(0.3, 4 * found.sigma_deg)
    assert found.is_clearly_wrong and not len(found.unobserved) and not fixed.engine.extrinsics()
    assert ate(recording, run, slice(40, None)) < 0.2 * ate(recording, fixed, slice(40, None))
    assert "rotation_xyzw" in run.warnings
    up = run.engine.amendment.levelling[2] @ run.poses[-1, :3, :3]
    assert recording.truth(run.estimates[-1].stamp_ns)[2, :3] @ up > np.cos(np.radians(1.5))
    assert "leans" in run.findings + run.warnings and np.abs(np.diff(run.poses[:, :3, 3], 2, axis=0)).max() < 0.06


def test_a_right_extrinsic_and_a_level_odom_are_left_alone():
    run = track(simulate(8.0, motion=wander(3.0)))
    found = run.engine.extrinsics()["lidar"]
    assert not found.is_clearly_wrong and found.change_m < 0.01 and not run.warnings and "leans" not in run.findings


def test_motion_without_turns_says_nothing_of_the_extrinsic():
    found = track(simulate(4.0, motion=straight())).engine.extrinsics()["lidar"]
    assert len(found.unobserved) == 3 and found.change_m == found.change_deg == 0


def among_lorries(speed, seeds):
    rng = np.random.default_rng(2)
    poles = [
        Box((x, y, 3), (0.4, 0.4, 6))
        for x, y in zip(rng.uniform(-40, 70, 60), rng.choice([-1, 1], 60) * rng.uniform(7, 25, 60), strict=True)
    ]
    lorries = [
        Box((x, y, 2), (9, 2.5, 3.6), velocity=(speed + 3, 0, 0))
        for x, y in ((-9, 3.2), (9, 3.2), (-8, -3.2), (11, -3.2))
    ]
    lidar = Lidar(beams=32, columns=720, elevation=(-20.0, 10.0))
    world, motion = World([GROUND, *poles, *lorries]), straight((speed, 0, 0), wait=None)
    return [simulate(2.5, world, motion, [lidar], seed=seed) for seed in seeds]


@pytest.mark.parametrize("has_times", [True, False])
def test_a_trial_that_lorries_capture_does_not_set_a_resting_robot_going(has_times):
    errors = []
    for recording in among_lorries(0.0, range(4, 10)):
        scans = [replace(scan.as_scan(), instant_offset=None if has_times else 0.0) for scan in recording.scans]
        errors.append(np.abs(final_error(recording, track(recording, scans=scans))).max())
    assert np.sum(np.greater(errors, 0.15)) <= 2  # a rival guess that they capture still wins now and then


@pytest.mark.parametrize("speed", [0.0, 2.5, 12.0])
def test_passing_lorries_do_not_capture_the_start(speed):
    runs = [(recording, track(recording)) for recording in among_lorries(speed, range(3))]
    errors = [np.abs(final_error(*pair)).max() for pair in runs]
    assert np.median(errors) < 0.15
    assert all(error < 0.15 or run.healths[-1] == "weak" for error, (_, run) in zip(errors, runs, strict=True))


def test_a_lost_frame_that_the_stamps_hide_is_caught_up():
    recording = simulate(3.5, motion=straight((2.0, 0, 0), start=(-3.0, 0, 1.2)))
    scans = [scan.as_scan() for scan in recording.scans]
    late = [replace(later, end_ns=scan.end_ns) for scan, later in zip(scans[22:], scans[24:], strict=False)]
    run = track(recording, scans=scans[:22] + late)
    assert run.poses[-1, 0, 3] == pytest.approx(recording.truth(scans[-1].end_ns)[0, 3] + 3.0, abs=0.03)
    assert run.estimates[-1].velocity[0] == pytest.approx(2.0, abs=0.1)


@pytest.mark.parametrize("error", [0.0, 0.3, 2.0])
def test_a_wrong_velocity_is_found_without_the_map(error):
    rng, log = np.random.default_rng(0), LogOnce(lambda level, text: None)
    poles = np.repeat(rng.uniform(-40, 40, (60, 3)) * (1, 1, 0), 20, axis=0) + rng.uniform(0, (0.1, 0.1, 3), (1200, 3))
    lorry = rng.uniform((-5, 3, 0), (5, 3.1, 3), (3000, 3))
    monitor, resets = VelocityCheck(log), []
    for time in np.arange(0.0, 1.3, 0.3):
        values = np.zeros(SIZE)
        values[POSITION], values[VELOCITY] = ((8 + error) * time, 0, 0), (8 + error, 0, 0)
        points = np.r_[poles, lorry + (11 * time, 0, 0)] + (error * time, 0, 0)
        state = State(round(time * 1e9), np.eye(3), values, np.eye(SIZE))
        resets += monitor.watch(state, Cloud.of(points, state.position), 0.01)
    assert len(resets) == len(log.warnings) == (error > 1)
    assert all(reset.value == pytest.approx((8, 0, 0), abs=0.3) for reset in resets)


def test_a_levelled_run_gives_its_path_and_its_route_in_the_frame_of_its_map(tmp_path):
    recording = simulate(9.0, motion=wander(3.0), imu=ImuModel(accel_bias=(0.28, 0.0, 0.0)))
    summary = dlio_py.run(write_bag(tmp_path / "bag", messages(recording)), tmp_path / "out")
    rows = np.loadtxt(tmp_path / "out/trajectory.tum")
    first = geometry.transform(rows[0, 1:4], rows[0, 4:])
    assert "levelled" in " ".join(summary["findings"])
    assert first[2, :3] @ recording.truth(round(rows[0, 0] * 1e9))[2, :3] > np.cos(np.radians(0.5))
    np.testing.assert_allclose(MapFile(tmp_path / "out/map.dlio").route["pose"][0], first, atol=1e-4)


@given(st.integers(0, 2**32 - 1))
def test_firm_directions_say_nothing_of_an_open_one(seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(np.eye(6) + rng.normal(0, 0.003, (6, 6)))[0]
    directions = Directions(basis, basis, np.array([1e6, 1e6, 1e6, 0.0, 1e6, 1e6]))
    prior = np.diag(np.where(np.arange(12) == 3, 1.0, 1e-3) ** 2)
    firm = np.pad(basis[directions.information > 0], ((0, 0), (0, 6)))
    keep_open(directions, prior, tuning.OPEN_JITTER, leaning := np.empty((12, 12)))
    leaks = (np.abs(rows @ prior[:, :6] @ basis[3]).max() for rows in (firm, firm @ leaning))
    assert next(leaks) > 1000 * next(leaks)


@pytest.fixture(scope="module")
def avenue():
    rng = np.random.default_rng(3)
    poles = [Box((x, y, 3), (0.3, 0.3, 6)) for x, y in rng.uniform((-30, 4), (50, 25), (14, 2))]
    return simulate(3.0, World([GROUND, *poles]), straight((4.0, 0, 0)), [Lidar(beams=32, columns=720)])


@pytest.mark.parametrize(
    ("sigma", "gain", "looseness", "pause"),
    [(0.007, 2, 0.0, 2), (0.007, 2, 0.5, 1), (0.007, 2, 1.0, 0), (0.007, 9, 0.0, 0), (0.02, 1, 0.0, 0)],
)
def test_only_a_sure_prediction_bridges_scans_and_only_those_that_hold_without_landmarks(sigma, gain, looseness, pause):
    result = RegistrationResult(*[None] * len(RegistrationResult._fields))._replace(sigma=sigma, gain=gain)
    assert pause_after(Attempt(None, None, result, looseness), 0) == pause


@pytest.mark.parametrize(("sigma", "gain", "waits"), [(0.005, 3.0, 1), (0.005, None, 0), (0.02, 3.0, 0)])
def test_a_search_for_landmarks_moves_off_the_keyframes_only_if_it_can_wait(sigma, gain, waits):
    config, result = load_config(), RegistrationResult(*[None] * 7, sigma, gain, None, 10.0, None)
    tracker, attempt = Tracker(config, limits_of(config, np.eye(4))), Attempt(None, None, result, 0.0)
    tracker._pause = pause = pause_after(attempt, 2)
    tracker.avoid_keyframes(attempt)
    assert tracker._pause == pause + waits


@pytest.mark.parametrize("byte", [0x46, 0xFF])
def test_no_pose_depends_on_what_was_in_memory_before(avenue, monkeypatch, byte):
    def soiled(*args, **named):
        array = empty(*args, **named)
        array.reshape(-1).view(np.uint8)[: 1 << 23] = byte
        return array

    clean, empty = track(avenue), np.empty
    monkeypatch.setattr(np, "empty", soiled)
    np.testing.assert_array_equal(track(avenue).poses, clean.poses)


@pytest.mark.parametrize(("speed", "found", "is_taken"), [(9.0, 10.0, True), (9.0, 5.0, False), (2.0, 2.2, False)])
def test_a_faint_shift_counts_only_if_a_fast_guess_agrees(speed, found, is_taken):
    assert agrees_with_coarse(np.array([speed, 0, 0]), np.array([found, 0, 0])) == is_taken
