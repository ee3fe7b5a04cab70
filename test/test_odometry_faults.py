"""The engine on faulty data: each fault is survived, and named where the user can mend it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from engine_runs import assert_honest, ate, final_error, seconds, track

from dlio_py.common import geometry
from dlio_py.sim.devices import Lidar
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, World, room


@pytest.fixture(scope="module")
def dance():
    return simulate(10.0, motion=wander(2.0))


def scans_of(recording):
    return [scan.as_scan() for scan in recording.scans]


def without_points(scan, count=0, radius=0.6):
    points = np.random.default_rng(0).normal(size=(count, 3))
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    return replace(scan, points=points.astype(np.float32), offsets=np.zeros(count, np.float32))


@pytest.mark.parametrize("offset", [-0.15, 0.035, 0.15])
def test_a_clock_offset_is_estimated_and_reported(dance, offset):
    run = track(dance, imu=[sample._replace(stamp_ns=sample.stamp_ns + round(offset * 1e9)) for sample in dance.imu])
    assert run.engine.time_offset == pytest.approx(offset, abs=0.003)
    assert ate(dance, run) < 0.015 and "time_offset" in run.warnings


@pytest.mark.parametrize("wait", [1.5, None], ids=["from rest", "moving"])
def test_a_gyro_in_degrees_is_found_out(wait):
    recording = simulate(8.0, motion=wander(2.0, wait=wait))
    run = track(recording, imu=[sample._replace(gyro=tuple(np.degrees(sample.gyro))) for sample in recording.imu])
    assert ate(recording, run) < 0.02 and "deg/s" in run.warnings and run.steps[-1].inertial.uses_imu


@pytest.mark.parametrize("turn", [(0.1, 0.1, 0.0), (0.0, 0.0, np.pi / 2), (np.pi, 0.0, 0.0)])
def test_a_wrong_rotation_is_reported_with_the_right_one(dance, turn):
    wrong = geometry.rigid(geometry.rotation_from_vector(turn), (0, 0, 0))
    run = track(dance, scans=[replace(scan, T_imu_lidar=wrong) for scan in scans_of(dance)])
    quaternion = [float(part) for part in re.search(r"rotation_xyzw: \[(.*?)\]", run.warnings)[1].split(",")]
    assert geometry.angle_between(geometry.rotation_from_quaternion(quaternion), np.eye(3)) < np.radians(2)
    assert ate(dance, run) < 0.05


@pytest.mark.parametrize(("start", "end"), [(3, 6), (3, 99), (-1, 99), (-1, 4)], ids=["gap", "dies", "none", "late"])
def test_scans_carry_on_without_the_imu(dance, start, end):
    run = track(dance, imu=[sample for sample in dance.imu if not start < seconds(dance, sample.stamp_ns) < end])
    assert ate(dance, run) < 0.03 and "lost" not in run.healths
    assert not run.steps[35].inertial.uses_imu and run.steps[-1].inertial.uses_imu == (end < 10)


def test_a_slow_shaken_or_clipped_imu_is_survived(dance):
    rng = np.random.default_rng(0)
    shaken = [s._replace(accel=tuple(rng.normal(s.accel, 4)), gyro=tuple(rng.normal(s.gyro, 0.1))) for s in dance.imu]
    clipped = [sample._replace(gyro=tuple(np.clip(sample.gyro, -0.7, 0.7))) for sample in dance.imu]
    assert max([ate(dance, track(dance, imu=imu)) for imu in (dance.imu[::20], shaken, clipped)]) < 0.04


@pytest.mark.parametrize("count", [0, 500], ids=["empty", "covered"])
@pytest.mark.parametrize("blind", [range(0, 12), range(3, 6), range(40, 70)], ids=["first", "in start-up", "later"])
def test_blind_scans_are_lost_and_leave_the_map_alone(dance, blind, count):
    run = track(dance, scans=[without_points(s, count) if n in blind else s for n, s in enumerate(scans_of(dance))])
    assert [n for n, health in enumerate(run.healths) if health == "lost"] == list(blind)
    assert not any(run.steps[n].change.is_keyframe for n in blind)
    assert ate(dance, run, slice(blind.stop, None)) < 0.005 and ("covered" in run.warnings) == (len(blind) >= 10)


@pytest.mark.parametrize("with_imu", [True, False])
def test_tracking_resumes_after_seconds_without_clouds(with_imu):
    recording = simulate(8.0, motion=wander(0.5))
    run = track(recording, imu=None if with_imu else [], scans=scans_of(recording)[:30] + scans_of(recording)[60:])
    assert np.abs(final_error(recording, run)).max() < 0.03 and run.healths[-1] == "tracking"


def test_a_jump_of_the_clock_moves_nothing(dance):
    def later(stamp_ns):
        return stamp_ns + 10**12 * (seconds(dance, stamp_ns) > 5)

    imu = [sample._replace(stamp_ns=later(sample.stamp_ns)) for sample in dance.imu]
    run = track(dance, imu=imu, scans=[replace(scan, end_ns=later(scan.end_ns)) for scan in scans_of(dance)])
    assert dance.ate([scan.end_ns for scan in dance.scans], run.poses[:, :3, 3]) < 0.01


def test_another_place_is_lost_and_then_gets_a_new_map(dance):
    rng = np.random.default_rng(1)
    # Wider ones would reach the path, and the sensor would pass through one.
    crates = [Box((7 * np.cos(a), 6 * np.sin(a), 0), (*rng.uniform(1, 4, 2), 8), a) for a in np.arange(0, 6.2, 0.5)]
    elsewhere = simulate(10.0, World([*crates, Box((0, 0, -3.0), (40, 40, 1))]), wander(2.0))
    run = track(dance, scans=scans_of(dance)[:40] + scans_of(elsewhere)[40:])
    assert set(run.healths[40:55]) == {"lost"} and "lost" not in run.healths[58:] and "new map" in run.warnings
    assert sum(step.change.is_new_map for step in run.steps) == 1
    assert ate(dance, run, slice(60, None)) < 0.02


@pytest.mark.parametrize("instant", [False, True])
@pytest.mark.parametrize("wait", [0.5, None], ids=["from rest", "moving"])
def test_inferred_times_are_kept_only_if_they_sharpen(instant, wait):
    recording = simulate(5.0, motion=wander(2.0, wait=wait), lidars=[Lidar(instant=instant)])
    guess = np.linspace(-0.1, 0, len(recording.scans[0].points), dtype=np.float32)
    run = track(recording, scans=[replace(scan, offsets=guess, instant_offset=0.0) for scan in scans_of(recording)])
    assert ("do not sharpen" if instant else "sharpen registration, and are used") in run.findings
    assert ate(recording, run) < 0.02


def test_an_elevator_ride_ends_on_the_next_floor():
    """Closed doors from 2 s to 11 s; 4 m up between 4 s and 9 s."""

    def rising(times):
        u = np.clip((times - 4) / 5, 0, 1)
        return np.outer(4 * (u - np.sin(2 * np.pi * u) / (2 * np.pi)), (0, 0, 1)) + (0, 0, 1.2), np.zeros(
            (len(times), 3)
        )

    def standing(times):
        return rising(0 * times)

    walls = [
        ((x, y, 1.2), (0.1 if x else 3, 0.1 if y else 3, 3)) for x, y in ((1.2, 0), (-1.2, 0), (0, 1.1), (0, -1.1))
    ]
    cabin = World([Box(*wall) for wall in (*walls, ((0, 0, -0.05), (3, 3, 0.1)), ((0, 0, 2.4), (3, 3, 0.1)))])
    lidars = [Lidar(elevation=(-60.0, 60.0), beams=32, columns=128)]
    open_below = World([*cabin.shapes[1:], *room(0).shapes])
    open_above = World([*cabin.shapes[1:], *room(1).shapes])
    below, inside, above = (scans_of(simulate(14.0, w, standing, lidars)) for w in (open_below, cabin, open_above))
    ride = simulate(14.0, cabin, rising, lidars)
    run = track(ride, {"imu.follow_elevators": True}, scans=below[:20] + inside[20:110] + above[110:])
    assert "elevator" in run.warnings and np.abs(final_error(ride, run)).max() < 0.3
    assert run.healths[70] == "weak" and np.abs(run.estimates[70].weak_directions).argmax() == 2
    assert not any(step.change.is_keyframe for step in run.steps[55:95]) and run.healths[-1] != "lost"
    by_default = track(ride, scans=below[:20] + inside[20:110])
    assert "IMU and the scans disagree" in by_default.warnings
    assert np.abs(by_default.poses[:, 2, 3]).max() < 0.2


@pytest.mark.parametrize("seed", range(4))
def test_no_nan_leaves_the_engine(dance, seed):
    rng = np.random.default_rng(seed)
    wild = 10.0 ** rng.uniform(-3, 3)
    imu = [
        s._replace(gyro=tuple(rng.normal(0, wild, 3)), accel=tuple(rng.normal(0, wild * (seed > 0), 3)))
        for s in dance.imu
    ]
    scans = scans_of(dance)[:45]
    for n in rng.choice(len(scans), 25, replace=False):
        points = rng.normal(size=scans[n].points.shape) * 10.0 ** rng.integers(-2, 3, 3) * rng.integers(0, 2, 3)
        scans[n] = replace(scans[n], points=points.astype(np.float32))
    run = track(dance, imu=imu, scans=scans)
    assert len(run.estimates) == 45 and all(np.isfinite(e.velocity).all() for e in run.estimates)


def test_slices_of_a_sweep_each_get_a_pose():
    recording, slices = simulate(3.0), []
    for scan in scans_of(recording):
        for points, offsets in zip(np.array_split(scan.points, 10), np.array_split(scan.offsets, 10), strict=True):
            end_ns = scan.end_ns + round(float(offsets[-1]) * 1e9)
            slices.append(replace(scan, end_ns=end_ns, points=points, offsets=offsets - offsets[-1]))
    run = track(recording, scans=slices)
    assert [estimate.stamp_ns for estimate in run.estimates] == [part.end_ns for part in slices]
    assert [step.index for step in run.steps] == list(range(300)) and ate(recording, run) < 0.005


def test_a_cover_at_arms_length_costs_no_map(dance):
    scans = [without_points(s, 2000, 1.2) if 40 <= n < 70 else s for n, s in enumerate(scans_of(dance))]
    run = track(dance, scans=scans)
    assert run.healths.count("lost") == 30 and "covered" in run.warnings and ate(dance, run, slice(70, None)) < 0.005
    assert not any(step.change.is_new_map for step in run.steps)


def test_inferred_times_fit_every_second_sweep(dance):
    run = track(dance, scans=[replace(s, offsets=2 * s.offsets, instant_offset=0.0) for s in scans_of(dance)[::2]])
    assert ate(dance, run) < 0.02 and "time_offset" not in run.warnings


def test_a_clock_offset_does_not_tilt_a_moving_start():
    recording = simulate(3.0, motion=wander(3.0, wait=None))
    run = track(recording, imu=[sample._replace(stamp_ns=sample.stamp_ns + 35_000_000) for sample in recording.imu])
    assert recording.truth(run.estimates[-1].stamp_ns)[2, :3] @ run.poses[-1, 2, :3] > np.cos(np.radians(1.0))


def test_rough_surroundings_without_an_imu_are_doubted():
    recording = simulate(3.0, lidars=[Lidar(beams=32, noise=0.15)])
    run = track(recording, imu=[])
    assert run.healths[-1] == "weak" and ate(recording, run) < 0.1
    assert_honest(recording, run)
