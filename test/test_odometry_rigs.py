"""Rigs that are not as they seem: a carrier in view, and IMUs with other signs, units or biases."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from engine_runs import ate, seconds, track

from dlio_py.common import geometry
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.field.cells import points_of
from dlio_py.odometry.audit.gyro import level_bias
from dlio_py.odometry.audit.imu_axes import AS_IS, Convention, Path, find_convention
from dlio_py.pipeline import Session
from dlio_py.sensors.imu import ImuStream
from dlio_py.sensors.measurements import ImuSample
from dlio_py.sim.devices import GRAVITY, ImuModel, Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import poses, rest, straight, wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, Plane, World, corridor, room
from dlio_py.tools.run import run_with
from dlio_py.tools.writing import Wanted

DENSE = [Lidar(beams=24, columns=256, elevation=(-35.0, 35.0))]
BEHIND, AHEAD = Box((-1.1, 0, 0), (1.1, 1.2, 2.0)), Box((1.2, 0, 0), (0.8, 0.9, 1.2))


@pytest.fixture(scope="module")
def dance():
    return simulate(9.0, motion=wander(2.0))


@pytest.fixture(scope="module")
def hallway():
    return hallway_walk(0)


def hallway_walk(seed, seconds=9.0):
    """A walk along narrow walls, in which only shallow pillars show the way made."""
    pillars = [Box((x, (-1) ** n * 1.2, 1.4), (0.4, 0.4, 2.8)) for n, x in enumerate(np.arange(-21.0, 40, 3.1))]
    return simulate(seconds, corridor(2.4).plus(*pillars), straight((1.4, 0, 0), wait=1.2), DENSE, seed=seed)


def carrying(recording, load):
    scans, rng = [], np.random.default_rng(0)
    for scan in (raw.as_scan() for raw in recording.scans):
        ranges = np.linalg.norm(scan.points, axis=1)
        hits = load.cast(np.zeros(3), scan.points / ranges[:, None], np.zeros(len(ranges)))
        shares = np.where(hits < ranges, (hits + rng.normal(0, 0.01, len(hits))) / ranges, 1)
        scans.append(replace(scan, points=(scan.points * shares[:, None]).astype(np.float32)))
    return scans


def pasted(text, key):
    return json.loads(re.search(rf"{key}: (\[.*?\])", text)[1])


@pytest.mark.parametrize("load", [BEHIND, AHEAD], ids=["behind", "ahead"])
def test_a_load_is_left_out_and_reported_with_its_box(hallway, load):
    scans = carrying(hallway, load)
    run = track(hallway, scans=scans)
    errors = [ate(hallway, run), *(ate(w, track(w, scans=carrying(w, load))) for w in map(hallway_walk, range(1, 5)))]
    assert np.median(errors) < 0.03 and max(errors) < 0.15 and run.warnings.count("travels with it") == 1
    records = run.engine.map.surfaces.surface.records
    x, y, z = points_of(records[records["count"] > 0], 0.25).T
    assert not ((x > 2) & (np.abs(y) < 0.7) & (np.abs(z) < 0.9)).any()  # no trail along the path

    box = {f"scan.{key}": pasted(run.warnings, key) for key in ("body_min", "body_max")}
    assert np.prod(np.subtract(box["scan.body_max"], box["scan.body_min"])) < 1.5
    boxed = track(hallway, box, scans=scans)
    assert not boxed.warnings and all(load.distance(s.resample(2000).points).min() > 0.05 for s in boxed.steps[:5])


@pytest.mark.parametrize("seed", [4, 7, 8])
def test_a_start_at_rest_does_not_slide_along_the_walls(seed):
    walk = hallway_walk(seed, 1.1)
    assert np.abs([e.velocity for e in track(walk, scans=carrying(walk, BEHIND)).estimates]).max() < 0.05


def test_a_load_that_is_put_down_no_longer_hides_anything(hallway):
    run = track(
        hallway, scans=carrying(hallway, Box((0, 0.7, 0), (0.6, 0.2, 0.6)))[:50] + carrying(hallway, AHEAD)[50:]
    )
    beside = [(np.abs(s.resample(5000).points - s.estimate.pose[:3, 3] - (0, 0.7, 0)) < 0.6).all(1) for s in run.steps]
    assert beside[-1].sum() > 50


def test_walls_floor_and_dust_are_no_carrier(hallway):
    rng, dusty = np.random.default_rng(0), []
    for scan in (raw.as_scan() for raw in hallway.scans):
        ranges = np.linalg.norm(scan.points, axis=1)
        shares = np.where(rng.random(len(ranges)) < 0.3, np.minimum(rng.uniform(0.5, 1.5, len(ranges)) / ranges, 1), 1)
        dusty.append(replace(scan, points=(scan.points * shares[:, None]).astype(np.float32)))
    low = simulate(8.0, corridor(1.4, 1.5), straight((1.5, 0, 0), (0, 0, 0.4)), DENSE)
    runs = track(hallway), track(hallway, scans=[s.as_scan() for s in hallway.scans[:30]] + dusty[30:]), track(low)
    assert not any("travels" in run.warnings for run in runs)
    assert all(np.linalg.norm(r.steps[-1].points - r.poses[-1, :3, 3], axis=1).min() < 1.3 for r in runs)


def test_people_who_pass_are_no_carrier():
    people = [Box((3.0 + 1.7 * n, (-1) ** n * 0.8, 0.9), (0.4, 0.5, 1.8), velocity=(-1.2, 0, 0)) for n in range(9)]
    recording = simulate(8.0, room().plus(*people), straight((1.0, 0, 0), (-3.5, 0, 1.2)), DENSE)
    assert "travels" not in track(recording).warnings


def test_a_robot_at_rest_maps_what_is_near():
    recording = simulate(3.0, World([*room().shapes, BEHIND, Plane((0, 1.0, 0), (0, 1, 0))]), rest((0, 0, 0.5)), DENSE)
    run = track(recording)
    records = run.engine.map.surfaces.surface.records
    near = BEHIND.distance(points_of(records[records["count"] > 0], 0.25) + (0, 0, 0.5)) < 0.05
    assert near.sum() > 8 and not run.warnings


def changed(recording, gyro=lambda w: w, accel=lambda a: a):
    return [
        ImuSample(s.stamp_ns, tuple(gyro(np.array(s.gyro)).tolist()), tuple(accel(np.array(s.accel)).tolist()))
        for s in recording.imu
    ]


def play(recording, imu):
    """The session, its warnings, and its last step."""
    log, steps = LogOnce.unheard(), []
    session, samples = Session(load_config(), log, keep_map=False), imu[::-1]
    for scan in (raw.as_scan() for raw in recording.scans):
        events = []
        while samples and samples[-1].stamp_ns < scan.end_ns + 2e7:
            events.append(samples.pop())
        steps += session.play([*events, (scan,)], np.eye(4))
    return session, " ".join(log.warnings), steps[-1]


def tilt(recording, estimate):
    return np.degrees(np.arccos(min(recording.truth(estimate.stamp_ns)[2, :3] @ estimate.pose[2, :3], 1.0)))


@pytest.mark.parametrize(
    ("gyro", "accel"),
    [((1, 1, 1), (-1, -1, -1)), ((1, -1, 1), (1, -1, 1)), ((-1, 1, -1), (1, -1, 1)), ((-1, -1, -1), (1, 1, 1))],
    ids=["negated", "mirrored", "left-handed", "gyro negated"],
)
def test_wrong_signs_are_named_and_the_run_begins_anew_upright(dance, gyro, accel):
    session, said, last = play(dance, changed(dance, lambda w: w * gyro, lambda a: a * accel))
    imu = session.amended.imu
    assert (imu.gyro_signs or (1, 1, 1), imu.accel_signs or (1, 1, 1)) == (gyro, accel) and session.restarts == 1
    assert "wrong sign" in said and not re.search("elevator|extrinsic|deg/s", said)
    assert tilt(dance, last.estimate) < 1.5 and last.inertial.uses_imu


@pytest.mark.parametrize("unit", [1.0, GRAVITY], ids=["m/s^2", "taken for g"])
def test_an_imu_without_gravity_is_given_up(unit):
    recording = simulate(6.0, motion=wander(2.0, wait=None))
    ups = poses(recording.motion, np.array([seconds(recording, s.stamp_ns) for s in recording.imu]))[0][:, 2]
    imu = [s._replace(accel=tuple(unit * (s.accel - GRAVITY * up))) for s, up in zip(recording.imu, ups, strict=True)]
    session, said, last = play(recording, imu)
    assert not session.amended.imu.use_accel and "lacks gravity" in said and tilt(recording, last.estimate) < 10


def test_an_imu_that_hangs_upside_down_is_sound():
    recording = simulate(6.0, motion=wander(2.0, attitude=(np.pi, 0, 0)))
    session, said, last = play(recording, recording.imu)
    assert session.amended is None and not said and tilt(recording, last.estimate) < 1


@pytest.mark.parametrize("seed", range(6))
def test_no_rival_wins_over_a_sound_imu(seed):
    """Not if it is late, nor if the scans are blind along an axis, as in a tunnel."""
    rng, times = np.random.default_rng(seed), np.arange(-0.5, 3.5, 0.005)
    motion = wander(rng.uniform(0.3, 8), attitude=tuple(rng.uniform(-3, 3, 3)), wait=None)
    readings = np.hstack(ImuModel().measure(motion, times, rng))
    rotations, positions = poses(motion, stamps := np.arange(0, 3, 0.1))
    path = Path(stamps, rotations, positions * (seed % 2, 1, 1) + rng.normal(0, 0.01, positions.shape))
    assert find_convention(path, times + rng.uniform(-0.2, 0.2), readings, np.eye(3)[2]) in (AS_IS, None)


def test_an_acceleration_that_was_taken_for_g_is_found():
    rng, times, motion = np.random.default_rng(0), np.arange(-0.5, 3.5, 0.005), wander(2.0)
    readings = np.hstack(ImuModel().measure(motion, times, rng)) * np.repeat([1, GRAVITY], 3)
    path = Path(stamps := np.arange(0, 3, 0.1), *poses(motion, stamps))
    assert find_convention(path, times, readings, np.eye(3)[2]) == Convention(accel_scale=1 / 9.80665)


@pytest.mark.parametrize("wait", [1.5, None], ids=["from rest", "moving"])
@pytest.mark.parametrize("size", [1.0, -2.0])
def test_a_large_gyro_bias_is_learnt_and_not_called_degrees(wait, size):
    recording, bias = simulate(4.0, motion=wander(2.0, wait=wait)), size * np.array([0.1, -0.06, 0.08])
    run = track(recording, imu=changed(recording, gyro=lambda w: w + bias))
    assert ate(recording, run) < 0.02 and not run.warnings
    assert run.steps[-1].inertial.uses_imu and run.steps[-1].inertial.gyro_bias == pytest.approx(bias, abs=0.01)


def test_a_steady_roll_is_no_bias_but_a_rate_that_leaves_gravity_alone_is():
    angles, rates = 0.07 * np.arange(9) / 10, np.tile((0.07, 0.0, 0.2), (9, 1))
    assert not level_bias(rates, GRAVITY * np.c_[0 * angles, np.sin(angles), np.cos(angles)]).any()
    assert level_bias(rates, np.tile((0, 0, GRAVITY), (9, 1))) == pytest.approx((0.07, 0, 0), abs=1e-6)


def test_a_wrong_extrinsic_at_a_moving_start_is_not_called_degrees():
    recording, wrong = simulate(10.0, motion=wander(2.0, wait=None)), geometry.rotation_from_vector((0, 0, np.pi / 2))
    scans = [replace(s.as_scan(), T_imu_lidar=geometry.rigid(wrong, (0, 0, 0))) for s in recording.scans]
    run = track(recording, scans=scans)
    assert "extrinsic of LiDAR" in run.warnings and "deg/s" not in run.warnings and run.engine.amendment is None


def test_an_extrinsic_that_is_upside_down_is_named_and_does_not_topple_the_map(dance):
    flip = geometry.rotation_from_vector((np.pi, 0, 0))
    session, said, last = play(dance, changed(dance, lambda w: flip @ w, lambda a: flip @ a))
    assert geometry.angle_between(geometry.rotation_from_quaternion(pasted(said, "rotation_xyzw")), flip) < 0.05
    assert session.amended.imu.topic == "none" and tilt(dance, last.estimate) < 10 and "sign" not in said


def test_a_gyro_at_rest_is_not_said_to_be_in_degrees():
    recording = simulate(3.0, motion=rest())
    run = track(recording, imu=changed(recording, gyro=lambda w: w + 0.3))
    assert not run.warnings


def test_an_accelerometer_bias_is_named_with_the_lines_that_keep_the_floor_level(dance):
    imu = changed(dance, accel=lambda a: a + (0.4, -0.3, 0.0))
    run = track(dance, imu=imu)
    bias = pasted(run.warnings, "accel_bias")
    assert bias == pytest.approx((0.42, -0.315, 0.03), abs=0.06) and not run.engine.amendment.voids_run
    mended = track(dance, {"imu.accel_bias": bias}, imu=imu)
    assert max(tilt(dance, estimate) for estimate in mended.estimates) < 0.6 and not mended.warnings


def test_a_bag_is_read_again_with_the_right_signs(dance, tmp_path):
    bag = write_bag(tmp_path / "bag", messages(replace(dance, imu=changed(dance, accel=np.negative))))
    summary = run_with(bag, tmp_path / "out", load_config(), LogOnce.unheard(), None, Wanted())
    table = np.loadtxt(tmp_path / "out" / "trajectory.tum")
    assert len(table) == len(dance.scans) and dance.ate(table[:, 0] * 1e9, table[:, 1:4]) < 0.01
    assert geometry.rotation_from_quaternion(table[0, 4:])[2, 2] > 0.999
    assert summary["config"]["imu"]["accel_signs"] == [-1, -1, -1] and len(summary["warnings"]) == 1


def test_a_tilted_extrinsic_is_not_called_a_bias(dance):
    wrong = geometry.rigid(geometry.rotation_from_vector((0.04, 0.03, 0)), (0, 0, 0))
    run = track(dance, scans=[replace(scan.as_scan(), T_imu_lidar=wrong) for scan in dance.scans])
    assert "accelerometer has a bias" not in run.warnings


def cleaned(readings):
    stream = ImuStream(load_config().imu, "The IMU", log := LogOnce.unheard())
    stamps = range(10**9, 10**9 + len(readings) * 5_000_000, 5_000_000)
    items = [s for t, r in zip(stamps, readings.tolist(), strict=True) for s in stream.clean(stream.order.add(t, t, r))]
    items += stream.flush()
    assert not log.warnings
    return np.array([item.value for item in items])


@pytest.mark.parametrize(
    "odd", [(0, 0, 0, 0.1, 0.2, 1.0), (0, 0, 0, 7, 0, 7), (3, 0, 0, 0, 0, 9.8), (0, 0, 0, 0, 0, -39)]
)
@pytest.mark.parametrize("count", [2, 20, 45])
def test_an_odd_start_decides_neither_the_unit_nor_the_level(odd, count):
    readings = np.random.default_rng(0).normal((0, 0, 0, 0, 0, 9.8), np.repeat([0.003, 0.03], 3), (200, 6))
    readings[:count] = odd
    assert np.abs(cleaned(readings) - (0, 0, 0, 0, 0, 9.8)).max() < 0.15


def test_a_start_in_brisk_motion_is_not_odd():
    for start in np.arange(0, 4, 0.25):
        times = start + np.arange(200) / 200
        readings = np.hstack(ImuModel().measure(wander(5.0, wait=None), times, np.random.default_rng(0)))
        assert np.array_equal(cleaned(readings), readings)


def test_signs_are_one_or_minus_one():
    with pytest.raises(DlioError, match="imu.accel_signs.*1 or -1"):
        load_config(None, {"imu.accel_signs": [1, 0, 1]})
