"""Simulated recordings through the engine."""

from types import SimpleNamespace

import numpy as np

from dlio_py.common.geometry import invert
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.odometry.engine import Engine


def track(recording, overrides=None, imu=None, scans=None, T_imu_base=None, wheels=()):
    """`imu` and `scans` replace the recording's own."""
    log = LogOnce(lambda level, text: None)
    engine, steps = Engine(load_config(None, overrides), log), []
    for sample in wheels:
        engine.add_wheels(sample)
    samples = list(recording.imu if imu is None else imu)[::-1]
    for scan in [scan.as_scan() for scan in recording.scans] if scans is None else scans:
        while samples and samples[-1].stamp_ns < scan.end_ns + 0.3e9:
            engine.add_imu([samples.pop()])
        steps += engine.add_sweep((scan,), np.eye(4) if T_imu_base is None else T_imu_base)
    steps += engine.flush()
    estimates = [step.estimate for step in steps]
    poses = np.array([estimate.pose for estimate in estimates])
    assert np.isfinite(poses).all() and all(np.linalg.eigvalsh(e.covariance).min() > 0 for e in estimates)
    return SimpleNamespace(
        engine=engine,
        steps=steps,
        estimates=estimates,
        poses=poses,
        healths=[estimate.health.value for estimate in estimates],
        warnings=" ".join(log.warnings),
        findings=" ".join(log.findings),
    )


def ate(recording, run, part=slice(None)):
    return recording.ate([estimate.stamp_ns for estimate in run.estimates[part]], run.poses[part, :3, 3])


def final_error(recording, run):
    """The last position's error, with only the first pose aligned."""
    first, last = (recording.truth(estimate.stamp_ns) for estimate in (run.estimates[0], run.estimates[-1]))
    return (first @ invert(run.poses[0]) @ run.poses[-1])[:3, 3] - last[:3, 3]


def seconds(recording, stamp_ns):
    return (stamp_ns - recording.start_ns) * 1e-9


def sigmas(run):
    """Of the last second's motion, in m along the worst axis."""
    return np.array([np.linalg.eigvalsh(estimate.covariance[:3, :3])[-1] ** 0.5 for estimate in run.estimates])


def assert_honest(recording, run):
    """Each second's motion is good to 2 cm, or within four of its standard deviations."""
    truths = np.array([recording.truth(estimate.stamp_ns) for estimate in run.estimates])
    true, told = (np.linalg.inv(poses[:-10]) @ poses[10:] for poses in (truths, run.poses))
    errors = np.linalg.norm((true - told)[:, :3, 3], axis=1)
    assert (errors < np.maximum(4 * sigmas(run)[10:], 0.02)).all(), errors.max()
