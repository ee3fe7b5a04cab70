"""Recorded runs for tests: of a simulated recording, or of steps."""

import tempfile
from dataclasses import replace

import numpy as np
from engine_runs import track

from dlio_py.survey.recorder import Recorder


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
