"""A map that drifts: a long drive through flawed beams, the IMU's part in it, and an odom frame that never jumps."""

from dataclasses import replace

import numpy as np
import pytest
from engine_runs import assert_honest, ate, track

import dlio_py
from dlio_py.common import geometry
from dlio_py.odometry import tuning
from dlio_py.odometry.filter import state as layout
from dlio_py.odometry.filter.map_drift import after_keyframe
from dlio_py.sim.devices import Imu, Lidar
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import street

FLAWED = Lidar(beams=32, columns=400, elevation=(-24.0, 4.0), max_range=45.0, elevation_error=0.2, azimuth_error=0.4)


def slalom(times):
    """Up to 15 m/s in 10 s, weaving by 2 m."""
    moving = np.maximum(times - 1, 0)
    x = 15 * (moving - 5 * np.tanh(moving / 5))
    weave = np.c_[x, 1 - np.cos(x / 20), 1.8 + 0 * x]
    return weave, np.c_[0 * x, 0 * x, np.arctan(np.sin(x / 20) / 20)]


@pytest.fixture(scope="module")
def drive():
    recording = simulate(73.0, street(1010), slalom, [FLAWED])
    assert recording.truth(recording.scans[-1].end_ns)[0, 3] > 1000
    return recording


def turn_error(recording, run):
    """In degrees about x, y and z, at the end."""
    first, last = (recording.truth(estimate.stamp_ns) for estimate in (run.estimates[0], run.estimates[-1]))
    told = first @ geometry.invert(run.poses[0]) @ run.poses[-1]
    return np.degrees(geometry.vector_from_rotation(told[:3, :3] @ last[:3, :3].T))


def test_errors_that_points_share_do_not_bend_a_kilometre(drive, monkeypatch):
    run = track(drive, imu=[])
    monkeypatch.setattr(tuning, "SHARED_SIGMAS", np.zeros(2))
    trusting = track(drive, imu=[])
    print(turn_error(drive, run), turn_error(drive, trusting), ate(drive, run), ate(drive, trusting))
    assert abs(turn_error(drive, run)[1]) < 2.0 and abs(turn_error(drive, trusting)[1]) > 10.0
    assert ate(drive, run) < 2.0 and "lost" not in run.healths


def test_the_imu_corrects_the_maps_drift_and_its_biases_stay_biases(drive, monkeypatch):
    run = track(drive)
    monkeypatch.setattr(tuning, "TURNOVER", 0.0)
    absorbing = track(drive)
    print(turn_error(drive, run), turn_error(drive, absorbing), ate(drive, run), ate(drive, absorbing))
    print(run.steps[-1].inertial, absorbing.steps[-1].inertial)
    assert abs(turn_error(drive, run)[1]) < 0.3 and ate(drive, run) < 0.5 * ate(drive, absorbing)
    np.testing.assert_allclose(run.steps[-1].inertial.gyro_bias[:2], Imu().gyro_bias[:2], atol=1e-4)
    assert not run.warnings


@pytest.mark.parametrize("settings", [{"imu.accel_noise": 0.3}, {"imu.gyro_noise": 0.1}, {"registration.points": 4000}])
def test_harmless_settings_are_harmless(drive, settings):
    part = replace(drive, scans=drive.scans[:200])
    run = track(part, settings)
    print(ate(part, run), ate(part, track(part)), ate(part, track(part, imu=[])))
    assert ate(part, run) < max(2 * ate(part, track(part)), ate(part, track(part, imu=[])))


def test_the_drift_grows_over_new_ground_and_not_over_known():
    values = np.zeros(layout.SIZE)
    values[layout.GRAVITY] = (0, 0, -layout.G)
    state = layout.State(0, np.eye(3), values, 1e-6 * np.diag(np.arange(layout.SIZE) < 6))
    known, new = (after_keyframe(state, turnover, 2.0, 0.0)[0].covariance for turnover in (0.0, 0.5))
    np.testing.assert_array_equal(known, state.covariance)
    assert (new.diagonal()[layout.MAP_DRIFT] > 0).all() and new[layout.GRAVITY, layout.MAP_TURN].any()


def test_odom_never_jumps_and_the_command_agrees_with_the_api(tmp_path):
    recording = simulate(12.0, motion=wander(3.0), imu=Imu(accel_bias=(0.45, 0.0, 0.0)))
    run = track(recording)
    truths = np.array([recording.truth(estimate.stamp_ns) for estimate in run.estimates])
    true, told = (np.linalg.inv(poses[:-1]) @ poses[1:] for poses in (truths, run.poses))
    assert max(geometry.angle_between(a[:3, :3], b[:3, :3]) for a, b in zip(true, told, strict=True)) < np.radians(0.2)
    dlio_py.run(write_bag(tmp_path / "bag", messages(recording)), tmp_path / "out")
    rows = np.loadtxt(tmp_path / "out/trajectory.tum")
    print(ate(recording, run), recording.ate(np.round(rows[:, 0] * 1e9), rows[:, 1:4]))
    assert ate(recording, run) < 1.5 * recording.ate(np.round(rows[:, 0] * 1e9), rows[:, 1:4])
    assert_honest(recording, run)
