"""True states of a simulated recording, and their errors."""

import numpy as np

from dlio_py.common import geometry
from dlio_py.odometry.filter import propagation
from dlio_py.odometry.filter import state as layout
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.registration.deskew import sweep_pose
from dlio_py.sim.devices import GRAVITY, PERFECT_IMU, Lidar
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate

QUIET = propagation.ProcessNoise(0.0, 0.0)


def swung():
    mount = geometry.transform((0.2, -0.1, 0.3), (0.1, 0.2, 0.6, 0.7))
    return simulate(1.0, motion=wander(4.0, wait=None), lidars=[Lidar(T_imu_lidar=mount, noise=0.0)], imu=PERFECT_IMU)


def history(recording):
    imu = ImuBuffer()
    for sample in recording.imu:
        imu.add(*sample)
    return imu


def true_state(recording, stamp_ns):
    pose, values = recording.truth(stamp_ns), np.zeros(layout.SIZE)
    values[layout.POSITION], values[layout.GRAVITY] = pose[:3, 3], (0, 0, -GRAVITY)
    values[layout.VELOCITY] = (recording.truth(stamp_ns + 10**5) - recording.truth(stamp_ns - 10**5))[:3, 3] / 2e-4
    return layout.State(stamp_ns, pose[:3, :3], values, np.zeros((layout.SIZE, layout.SIZE)))


def advance(imu, state, end_ns):
    window = imu.window(end_ns + round(state.values[layout.TIME_OFFSET] * 1e9), 0.1)
    return propagation.propagate(state, end_ns, 0.1, window, QUIET)


def pose_of(state, change=None):
    return sweep_pose(state.rotation, state.values[layout.POSITION], change)


def difference(state, other):
    error = state.values - other.values
    error[layout.ATTITUDE] = geometry.vector_from_rotation(state.rotation @ other.rotation.T)
    return error
