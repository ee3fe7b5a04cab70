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
from dlio_py.sim.devices import ImuModel, Lidar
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


@pytest.fixture(scope="module")
def run(drive):
    return track(drive)


def test_a_kilometre_through_flawed_beams_is_straight_and_the_biases_stay_biases(drive, run):
    assert np.abs(turn_error(drive, run)).max() < 0.4 and ate(drive, run) < 0.3 and not run.warnings
    np.testing.assert_allclose(run.steps[-1].inertial.gyro_bias, ImuModel().gyro_bias, atol=2e-4)


@pytest.mark.parametrize(("name", "off"), [("SHARED_SIGMAS", np.zeros(2)), ("TURNOVER", 0.0)])
def test_it_bends_without_the_errors_that_points_share_or_the_maps_drift(drive, run, monkeypatch, name, off):
    monkeypatch.setattr(tuning, name, off)
    assert ate(drive, track(drive)) > 4 * ate(drive, run)


def test_without_an_imu_the_twist_is_gone_and_the_bend_is_less(drive, monkeypatch):
    """Among low houses, beams that err in elevation look much like a road that curves."""
    part = replace(drive, scans=drive.scans[:400])
    _, pitch, yaw = np.abs(turn_error(part, track(part, imu=[])))
    monkeypatch.setattr(tuning, "SHARED_SIGMAS", np.zeros(2))
    _, trusting_pitch, trusting_yaw = np.abs(turn_error(part, track(part, imu=[])))
    assert pitch < 0.7 * trusting_pitch and yaw < 0.5 * trusting_yaw


@pytest.mark.parametrize("settings", [{"imu.accel_noise": 0.3}, {"imu.gyro_noise": 0.1}, {"registration.points": 4000}])
def test_harmless_settings_are_harmless(drive, settings):
    part = replace(drive, scans=drive.scans[:200])
    run = track(part, settings)
    assert ate(part, run) < max(2 * ate(part, track(part)), ate(part, track(part, imu=[])))


def test_the_drift_grows_over_new_ground_and_not_over_known():
    values = np.zeros(layout.SIZE)
    values[layout.GRAVITY] = (0, 0, -layout.G)
    state = layout.State(0, np.eye(3), values, 1e-6 * np.diag(np.arange(layout.SIZE) < 6))
    known, new = (after_keyframe(state, turnover, 2.0, 10.0, 0.0)[0].covariance for turnover in (0.0, 0.5))
    np.testing.assert_array_equal(known, state.covariance)
    assert (new.diagonal()[layout.MAP_DRIFT] > 0).all() and new[layout.GRAVITY, layout.MAP_TURN].any()


def test_odom_never_jumps_and_the_command_agrees_with_the_api(tmp_path):
    ratios = []
    for seed in range(3):
        recording = simulate(12.0, motion=wander(3.0), imu=ImuModel(accel_bias=(0.45, 0.0, 0.0)), seed=seed)
        run = track(recording)
        truths = np.array([recording.truth(estimate.stamp_ns) for estimate in run.estimates])
        true, told = (np.linalg.inv(poses[:-1]) @ poses[1:] for poses in (truths, run.poses))
        assert max(geometry.angle_between(a[:3, :3], b[:3, :3]) for a, b in zip(true, told, strict=True)) < np.radians(
            0.2
        )
        dlio_py.run(write_bag(tmp_path / f"bag{seed}", messages(recording)), tmp_path / "out")
        rows = np.loadtxt(tmp_path / "out/trajectory.tum")
        ratios.append(ate(recording, run) / recording.ate(np.round(rows[:, 0] * 1e9), rows[:, 1:4]))
        assert_honest(recording, run)
    assert np.median(ratios) < 1.5
