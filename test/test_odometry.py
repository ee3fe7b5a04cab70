"""The engine on sound data: start-up, frames, health, filters and the Python API."""

from dataclasses import replace

import numpy as np
import pytest
from engine_runs import ate, track

import dlio_py
from dlio_py.common import geometry
from dlio_py.field.cells import FLAT, intensity_of, points_of
from dlio_py.field.planes import refit_planes
from dlio_py.odometry.filter.state import SIZE
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.motion import rest, straight, wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import Box, corridor, open_ground

MOUNT = geometry.transform((0.1, -0.2, 0.15), (0, 0, 0.6, 0.8))


@pytest.fixture(scope="module")
def stroll():
    return simulate(4.0, lidars=[Lidar(T_imu_lidar=MOUNT)])


@pytest.mark.parametrize(
    "motion",
    [wander(), wander(attitude=(0.4, -0.3, 2.0)), wander(2.0, wait=None), wander(attitude=(np.pi, 0, 0))],
    ids=["level", "tilted", "moving", "upside down"],
)
def test_every_scan_gets_a_level_pose_from_any_start(motion):
    recording = simulate(3.0, motion=motion)
    run = track(recording)
    assert [estimate.stamp_ns for estimate in run.estimates] == [scan.end_ns for scan in recording.scans]
    assert ate(recording, run) < 0.005 and "lost" not in run.healths and not run.warnings
    assert not run.poses[0, :3, 3].any() and abs(geometry.yaw_of(run.poses[0])) < 1e-9
    up = [recording.truth(estimate.stamp_ns)[2, :3] @ estimate.pose[2, :3] for estimate in run.estimates]
    assert min(up) > np.cos(np.radians(0.7))


def test_pose_and_twist_are_those_of_the_base(stroll):
    T_imu_base = geometry.transform((0.5, 0.3, -0.4), (0.1, 0, 0.7, 0.7))
    run = track(stroll, T_imu_base=T_imu_base)
    assert np.abs(run.poses[0, :3, 3]).max() < 1e-9 and abs(geometry.yaw_of(run.poses[0])) < 1e-9
    first, last = run.estimates[0], run.estimates[-1]
    start, end, later = (stroll.truth(ns) @ T_imu_base for ns in (first.stamp_ns, last.stamp_ns, last.stamp_ns + 10**6))
    np.testing.assert_allclose(geometry.invert(first.pose) @ last.pose, geometry.invert(start) @ end, atol=0.01)
    moved = geometry.invert(end) @ later
    np.testing.assert_allclose(last.velocity, moved[:3, 3] * 1e3, atol=0.03)
    np.testing.assert_allclose(last.angular_velocity, geometry.vector_from_rotation(moved[:3, :3]) * 1e3, atol=0.03)


def test_the_papers_residual_alone_tracks():
    stroll = simulate(3.0, lidars=[Lidar(beams=64, columns=256, elevation=(-45.0, 45.0))])
    paper = {"registration.residual": "field", "map.cell_size": 0.1, "map.mask_bits": 64, "map.truncation_cells": 6}
    assert ate(stroll, track(stroll)) < ate(stroll, track(stroll, paper)) < 0.03


@pytest.mark.parametrize(("world", "axes"), [(corridor(), [0]), (open_ground(), [0, 1, 5])], ids=["corridor", "ground"])
def test_health_names_the_weak_directions(world, axes):
    run = track(simulate(5.0, world, straight()))
    last = run.estimates[-1]
    assert last.health == dlio_py.Health.WEAK
    assert sorted(np.abs(last.weak_directions).argmax(1)) == axes and np.abs(last.weak_directions).max(1).min() > 0.99
    assert last.covariance[0, 0] > 100 * last.covariance[2, 2]
    assert last.pose[0, 3] == pytest.approx(4.0, abs=0.2)  # the IMU carries it, and the scans do not hold it back


def test_body_box_and_range_limits_keep_points_out_of_the_map():
    mast = Box((0.8, 0.0, 1.2), (0.2, 0.2, 1.0))
    recording = simulate(1.2, open_ground().plus(mast, Box((0, 5, 1), (30, 1, 4))), rest((0, 0, 1.2)))

    def mapped(overrides):
        return points_of(track(recording, overrides).engine.map.surfaces.surface.records[1:], 0.25)

    ranges = np.linalg.norm(mapped({}), axis=1)
    assert ranges.min() < 1 and ranges.max() > 12
    assert np.linalg.norm(mapped({"scan.body_min": [-1, -1, -1], "scan.body_max": [1, 1, 1]}), axis=1).min() > 2
    ranges = np.linalg.norm(mapped({"scan.min_range": 4.0, "scan.max_range": 8.0}), axis=1)
    assert ranges.min() > 3.9 and ranges.max() < 8.1


def test_surfaces_are_seen_from_the_lidar_and_not_from_the_imu():
    """From an IMU at 0.15 m the ground would be seen edge-on, and give no planes."""
    houses = [Box((x, 8 * (-1) ** (x // 7), 3), (5, 4, 6), x) for x in range(-14, 42, 7)]
    mast = Lidar(T_imu_lidar=geometry.transform((0, 0, 1.65), (0, 0, 0, 1)), beams=32, columns=512)
    recording = simulate(4.0, open_ground().plus(*houses), straight((3.0, 0, 0), start=(0, 0, 0.15)), [mast])
    run = track(recording)
    surface = run.engine.map.surfaces.surface
    records = surface.records[1:]
    ground = np.flatnonzero((records["count"] > 0) & (records["k"] == -1) & (np.abs(records["j"]) < 16))
    refit_planes(surface.cells, ground + 1)
    assert (records["shape"][ground] == FLAT).mean() > 0.7 and set(run.healths) == {"tracking"}


def test_intensity_and_each_lidars_origin_reach_the_map():
    wall = np.c_[np.full(1600, 5.1), np.mgrid[-2:2:0.1, -2:2:0.1].reshape(2, -1).T]
    mounts = {"lidars.front.translation": [0, 0, 0], "lidars.rear.translation": [10, 8, 0]}
    odometry = dlio_py.Odometry(dlio_py.load_config(None, mounts | {"imu.topic": "none"}))
    odometry.add_scan(0, wall * (-1, 1, 1), lidar="rear", intensity=np.full(1600, 200))
    odometry.add_scan(10**7, wall, lidar="front", intensity=np.full(1600, 30))
    odometry.flush()
    records = odometry.map._tiled_map.records()
    of_rear = records["j"] > 16
    np.testing.assert_allclose(intensity_of(records), np.where(of_rear, 200, 30))
    assert of_rear.any() and ((records["view_x"] > 0) == of_rear).all()


def test_a_robot_at_rest_adds_few_keyframes_and_stays_put():
    run = track(simulate(6.0, motion=rest()))
    assert sum(step.change.is_keyframe for step in run.steps[25:]) <= 4
    assert np.abs(run.poses[:, :3, 3]).max() < 0.005


def test_the_window_follows_the_robot():
    posts = [Box((x, 1.3 * (-1) ** x, 1), (0.5, 0.5, 2)) for x in range(-9, 60, 3)]
    recording = simulate(8.0, corridor().plus(*posts), straight((5.0, 0, 0)), [Lidar(max_range=8.0)])
    run = track(recording, {"map.window_radius": 10.0})
    records = run.engine.map.surfaces.surface.records
    kept = points_of(records[records["count"] > 0], 0.25)
    assert ate(recording, run) < 0.02 and np.linalg.norm(kept - run.poses[-1, :3, 3], axis=1).max() < 13
    assert sum(len(step.change.forgotten) for step in run.steps) > len(kept)
    assert any(len(step.change.forgotten) and not step.change.is_keyframe for step in run.steps)


def feed(odometry, recording, names=None):
    estimates = []
    for event in recording.events():
        if hasattr(event, "gyro"):
            odometry.add_imu(*event)
        elif names is None or event.lidar.name in names:
            estimates += odometry.add_scan(event.stamp_ns, event.points, event.times, names and event.lidar.name)
    return estimates + odometry.flush()


def test_api_tracks_and_answers_map_queries(stroll):
    mount = {"lidars.a.translation": [0.1, -0.2, 0.15], "lidars.a.rotation_xyzw": [0, 0, 0.6, 0.8]}
    odometry = dlio_py.Odometry(dlio_py.load_config(None, mount))
    estimates = feed(odometry, stroll)
    assert len(estimates) == len(stroll.scans)
    assert stroll.ate([e.stamp_ns for e in estimates], [e.pose[:3, 3] for e in estimates]) < 0.005
    surface = odometry.map.points()[:100]
    assert odometry.map.distance(surface).distance.max() < 0.25


def test_two_lidars_hold_a_corridor_that_one_cannot():
    """The first sees 6 m. Only the second, out of phase, reaches the wall at the end."""
    near, far = Lidar("near", max_range=6.0), Lidar("far", MOUNT, 16, 512, (-12.0, 12.0), phase=0.04)
    recording = simulate(
        12.0, corridor().plus(Box((20, 0, 1), (1, 4, 4))), straight(), [near, far], ImuModel(accel_noise=0.01)
    )
    lidars = {"lidars.near.translation": [0, 0, 0], "lidars.far.translation": [0.1, -0.2, 0.15]}
    config = dlio_py.load_config(None, lidars | {"lidars.far.rotation_xyzw": [0, 0, 0.6, 0.8]})
    errors = []
    for names in (["near"], ["near", "far"]):
        estimates = feed(dlio_py.Odometry(config), recording, names)
        assert len(estimates) == 120
        errors.append(recording.ate([e.stamp_ns for e in estimates], [e.pose[:3, 3] for e in estimates]))
    assert errors[1] < 0.01 < 0.05 < errors[0]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda o: o.add_scan(0, np.zeros((5, 4))), "shape"),
        (lambda o: o.add_scan(0.5, np.ones((5, 3))), "whole nanoseconds"),
        (lambda o: o.add_scan(0, np.ones((5, 3)), np.zeros(4)), "one value per point"),
        (lambda o: o.add_scan(0, np.ones((5, 3)), np.full(5, 1e8)), "seconds from"),
        (lambda o: o.add_scan(0, np.ones((5, 3)), lidar="other"), "no LiDAR 'other'"),
        (lambda o: [o.add_scan(7, np.ones((5, 3))) for _ in range(2)], "in order"),
        (lambda o: o.add_imu(0, (0, 0, np.nan), (0, 0, 9.8)), "finite"),
        (lambda o: dlio_py.Odometry({"map.carve": False}), "overrides"),
        (lambda o: o.add_imu(0, "abc", (0, 0, 9.8)), "array of numbers"),
    ],
)
def test_api_refuses_bad_input(call, cause):
    with pytest.raises(dlio_py.DlioError, match=cause):
        call(dlio_py.Odometry())


def test_accuracy_is_the_same_100_km_from_the_origin(stroll, monkeypatch):
    from dlio_py.odometry.recovery.initialization import Initializer

    first_state, offset = Initializer.first_state, np.r_[0, 0, 0, 1e5, -1e5, 0, np.zeros(SIZE - 6)]
    near = track(stroll)
    monkeypatch.setattr(
        Initializer, "first_state", lambda *args: replace(s := first_state(*args), values=s.values + offset)
    )
    far = track(stroll)
    np.testing.assert_allclose(far.poses[:, :3, 3] - offset[3:6], near.poses[:, :3, 3], atol=3e-3)


def test_a_fine_map_costs_no_accuracy(stroll):
    run = track(stroll, {"map.cell_size": 0.05})
    assert (
        run.engine.map.surfaces.cell_size == 0.05
        and len(run.engine.map.surfaces.surface) > 20_000
        and ate(stroll, run) < 0.005
    )
