"""Every Jacobian of the filter against finite differences, for each of its states."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from filter_states import advance, difference, history, pose_of, swung, true_state

from dlio_py.common import geometry
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.odometry.factors.extrinsic import correction_of
from dlio_py.odometry.factors.rest import zero_velocity
from dlio_py.odometry.factors.wheels import Wheels
from dlio_py.odometry.filter import state as layout
from dlio_py.odometry.filter.map_drift import after_keyframe
from dlio_py.odometry.filter.propagation import predict_constant_velocity
from dlio_py.odometry.registration.deskew import IMU_FRAME, limits_of, placed
from dlio_py.odometry.registration.sampling import sample_sweep
from dlio_py.sensors.measurements import WheelSample
from dlio_py.sim.motion import rest
from dlio_py.sim.recording import simulate

STEP, UNITS = 1e-5, np.eye(layout.SIZE)


@pytest.fixture(scope="module")
def swing():
    recording = swung()
    imu, (_, _, first, second, scan, *_) = history(recording), recording.scans
    return imu, advance(imu, true_state(recording, first.end_ns), second.end_ns).state, scan


@pytest.fixture(params=["imu", "constant velocity"])
def predict(request, swing):
    imu, _, scan = swing
    model = partial(advance, imu) if request.param == "imu" else partial(predict_constant_velocity, span=0.1)
    return partial(model, end_ns=scan.end_ns)


def nudged(state, index):
    return state.corrected(STEP * UNITS[index], state.covariance)


def innovation_of(measurement):
    return measurement.vector / measurement.information.diagonal()


@pytest.mark.parametrize("index", range(layout.SIZE))
def test_the_transition(swing, predict, index):
    plain = predict(swing[1])
    numeric = difference(predict(nudged(swing[1], index)).state, plain.state) / STEP
    if plain.state.uses_imu:
        numeric[layout.RATE] = 0.0  # read anew from the gyro
    # The time offset's column rests on smoothed readings. Constant velocity is linearised in the turn of one sweep.
    turn = 0.0 if plain.state.uses_imu or index > 8 else 0.1 * np.linalg.norm(plain.state.values[layout.RATE])
    limit = 0.2 * np.abs(numeric).max() if index == layout.TIME_OFFSET else 6e-3 + turn
    np.testing.assert_allclose(plain.transition[:, index], numeric, atol=limit)


@pytest.mark.parametrize("index", range(layout.SIZE))
def test_what_an_error_does_to_the_points_of_a_sweep(swing, predict, index):
    def cloud_of(prediction):
        mount, limits = prediction.state.values[layout.MOUNT], limits_of(load_config(), np.eye(4))
        return sample_sweep((swing[2].as_scan(),), prediction.motion, mount, 0, limits, IMU_FRAME, 300)

    plain, moved = predict(swing[1]), predict(nudged(swing[1], index))
    error = difference(moved.state, plain.state)
    error[layout.RATE] *= not plain.state.uses_imu
    before = placed(cloud_of(plain), pose_of(plain.state)).points
    numeric = (placed(cloud_of(moved), pose_of(moved.state)).points - before) / STEP
    analytic = (placed(cloud_of(plain), pose_of(plain.state, plain.sweep_jacobian @ error)).points - before) / STEP
    # A sweep's twelve unknowns have no acceleration, which moves a point by up to 0.1 ** 2 / 2.
    share = 0.25 if index == layout.TIME_OFFSET else 0.04
    if not plain.state.uses_imu and index in (6, 7, 8):  # linearised in the turn of one sweep
        share += 0.1 * np.linalg.norm(plain.state.values[layout.RATE]) / 2
    np.testing.assert_allclose(analytic, numeric, atol=share * np.abs(numeric).max() + 5.1e-3)


def test_the_wheels(swing):
    imu, last, scan = swing
    prediction = advance(imu, last, scan.end_ns)
    state = replace(prediction.state, covariance=100 * UNITS)

    def measure(state):
        wheels = Wheels(LogOnce.unheard())
        wheels.add(WheelSample(scan.end_ns, (1.0, 0.0, 0.0), geometry.transform((0, 0, 0), (0.1, 0, 0.7, 0.7))))
        return wheels.measure(prediction, state)

    numeric = [innovation_of(measure(state)) - innovation_of(measure(nudged(state, n))) for n in range(layout.SIZE)]
    np.testing.assert_allclose(measure(state).jacobian, np.transpose(numeric) / STEP, atol=0.02)


@pytest.fixture(scope="module")
def resting():
    recording = simulate(2.0, motion=rest(attitude=(0.2, -0.1, 1.0)))
    imu, state = history(recording), true_state(recording, recording.scans[-2].end_ns)
    state.values[layout.ACCEL_BIAS] = (0.02, -0.015, 0.03)
    return imu, advance(imu, state, recording.scans[-1].end_ns).state


def test_rest(resting):
    imu, state = resting
    measure = partial(zero_velocity, since_ns=state.stamp_ns - 10**8, imu=imu, open_=np.eye(6)[[2, 3, 4]])
    numeric = [innovation_of(measure(state)) - innovation_of(measure(nudged(state, n))) for n in range(layout.SIZE)]
    np.testing.assert_allclose(measure(state).jacobian, np.transpose(numeric) / STEP, atol=0.01)


def test_rest_takes_each_reading_once(resting):
    imu, state = resting
    tenth, whole = (zero_velocity(state, state.stamp_ns - ns, imu, np.eye(6)[[2]]) for ns in (10**8, 10**9))
    fresh = imu.readings(state.stamp_ns, 0.1 - 1e-9)[:, :3].mean(0)
    assert innovation_of(tenth)[1] == pytest.approx(tenth.jacobian[1, layout.GYRO_BIAS] @ fresh)
    assert tenth.information[1, 1] < whole.information[1, 1]
    assert zero_velocity(state, state.stamp_ns, imu, np.eye(6)[[2]]) is None


@pytest.mark.parametrize("index", range(layout.SIZE))
def test_a_keyframe_that_renews_the_whole_map(swing, index):
    """The truth, seen from a map that was laid down at the estimated pose of the LiDAR."""
    state = swing[1]
    true = nudged(state, index)
    T_new_old = state.pose @ geometry.invert(true.pose @ correction_of(true))
    numeric = difference(true.seen_from(T_new_old), state)
    numeric[layout.RATE] = (true.values - state.values)[layout.RATE]  # the next sweep measures it anew
    numeric[layout.MAP_TURN] += geometry.vector_from_rotation(T_new_old[:3, :3])
    numeric[layout.MAP_SHIFT] += geometry.apply(T_new_old, state.position[None])[0] - state.position
    np.testing.assert_allclose(after_keyframe(state, 1.0, 0.0, 10.0, 0.0)[1][:, index], numeric / STEP, atol=1e-3)
