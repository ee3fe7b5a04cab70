"""Recorded runs for tests: of a simulated recording, of steps, or quickly made from poses."""

import tempfile
from dataclasses import replace

import numpy as np
from engine_runs import track

from dlio_py.common.geometry import invert, yaw_of
from dlio_py.sim.devices import Lidar
from dlio_py.sim.motion import rest
from dlio_py.survey.recorded import FIX, IMU, PLACE, POINT, STEP, Part, Run
from dlio_py.survey.recorder import Recorder

LIDAR = Lidar(max_range=16.0, instant=True, columns=300)


def run_of(steps, imu=(), fixes=()):
    """Its file has no name, and goes with the run."""
    with tempfile.TemporaryFile() as file:
        recorder = Recorder(file)
        for sample in imu:
            recorder.add_imu(sample)
        for fix in fixes:
            recorder.add_fix(fix)
        for step in steps:
            recorder.add(step)
        return recorder.stop()


def recorded(recording, overrides=None, fixes=()):
    """The run that odometry makes of `simulate(...)`."""
    return run_of(track(recording, overrides).steps, recording.imu, fixes)


def run_along(world, poses, lidar=LIDAR, drift=None, has_imu=True, period=0.5):
    """A sweep at each level pose, with no odometry run: it begins at the first, and gains `drift` on each step."""
    rng, steps, scans, odom = np.random.default_rng(len(poses)), np.zeros(len(poses), STEP), [], np.eye(4)
    for row, (before, pose) in enumerate(zip([poses[0], *poses], poses, strict=False)):
        odom = odom @ invert(before) @ pose @ (np.eye(4) if drift is None or not row else drift)
        steps["pose"][row] = steps["rig"][row] = odom
        still = rest(tuple(pose[:3, 3]), (0, 0, yaw_of(pose)))
        xyz = lidar.sweep(world, still, row * period, rng)[0]
        scans.append(np.zeros(len(xyz), POINT))
        scans[-1]["xyz"] = xyz
    steps["index"], steps["T_imu_base"], steps["is_keyframe"] = np.arange(len(poses)), np.eye(4), True
    steps["stamp_ns"] = steps["imu_stamp_ns"] = steps["index"] * round(period * 1e9)
    steps["uses_imu"], steps["gravity"] = has_imu, (0, 0, -9.81 * has_imu)
    tables = steps, np.empty(0, PLACE), np.empty(0, IMU), np.empty(0, FIX), {}
    return Run(*tables, lambda row: [Part(0, lidar.T_imu_lidar, scans[row])], lambda: iter(())).by_odometry()


def truth_of(recording, run):
    """(N, 4, 4) true poses of its steps."""
    return np.array([recording.truth(stamp_ns) for stamp_ns in run.steps["stamp_ns"].tolist()])


def in_frame(run, T):
    """The run as an odometry whose frame is off by `T` would have recorded it. Its stored blocks stay as they are."""
    steps = run.steps.copy()
    for name in ("pose", "rig"):
        steps[name] = T @ steps[name]
    for name in ("velocity", "gravity"):
        steps[name] = steps[name] @ T[:3, :3].T
    turn = np.kron(np.eye(2), T[:3, :3])
    steps["covariance"] = turn @ steps["covariance"] @ turn.T
    return replace(run, steps=steps).by_odometry()


def aligned_errors(positions, true):
    """The distance of each of (N, 3) positions from the true one, after the best rigid alignment."""
    ours, theirs = positions - positions.mean(0), true - true.mean(0)
    left, _, right = np.linalg.svd(ours.T @ theirs)
    left[:, 2] *= np.linalg.det(left @ right)
    return np.linalg.norm(ours @ left @ right - theirs, axis=1)
