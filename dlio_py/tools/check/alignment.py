"""The LiDAR's attitude in the IMU's frame, from how both of them moved.

Turns alone leave the twist about the vertical open on a ground vehicle. Its changes of speed and direction settle it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import rotation_from_vector, vector_from_rotation
from dlio_py.odometry.audit.gyro import Calibration, Turns, calibrate, integral_of
from dlio_py.odometry.filter.state import G
from dlio_py.odometry.tuning import MAX_TIME_OFFSET
from dlio_py.sensors.measurements import ImuSample

Pose = tuple[int, np.ndarray]  # a stamp, and T_odom_lidar
SHORTEST_STEP, LONGEST_STEP = 0.08, 0.35  # s between two poses that make a turn
LONGEST_SILENCE = 0.25  # s between two IMU samples
TRIAL = 30  # steps that are fitted together, in search of a stretch that was tracked well
WINDOW = 4  # steps on either side of a pose, over which its acceleration is taken
ACCEL_BIAS, LEVER_ARM = 0.1, 1.5  # m/s^2 and m that are to be expected
LEAST_NOISE = (0.002, 0.02)  # rad/s and m/s^2
MOST_MISFIT = 0.6  # a car's gentle turns stand little above the scans' noise
LEAST_SIGMA = math.radians(0.1)  # an IMU's axes are no squarer than this


class ImuAlignment(NamedTuple):
    gyro: Calibration  # of the turns alone
    R_imu_lidar: np.ndarray
    sigma: float  # rad, about the least determined axis; pi if the motion says nothing about it
    least_axis: np.ndarray  # in the IMU's frame

    @property
    def is_sound(self) -> bool:
        return self.gyro.misfit < MOST_MISFIT


class _Steps(NamedTuple):
    """From one pose of the LiDAR to the next."""

    starts: np.ndarray  # s
    ends: np.ndarray
    before: np.ndarray  # (N, 4, 4)
    after: np.ndarray
    turns: np.ndarray  # (N, 3) rad

    def take(self, which: slice | np.ndarray) -> _Steps:
        return _Steps(*(part[which] for part in self))


def align(poses: Sequence[Pose], samples: Sequence[ImuSample]) -> ImuAlignment | None:
    """None if the two have too little time in common."""
    if len(poses) < 2 or len(samples) < 2:
        return None
    times = np.array([(sample.stamp_ns - poses[0][0]) * 1e-9 for sample in samples])
    readings = np.array([sample.gyro + sample.accel for sample in samples])
    steps = _steps(poses, times)
    found = _calibrate(steps, times, readings[:, :3])
    if found is None:
        return None
    well_tracked = _well_tracked(steps, times, readings[:, :3])
    better = _calibrate(well_tracked, times, readings[:, :3])
    if better is not None and better.misfit < 0.7 * found.misfit:
        steps, found = well_tracked, better
    if not found.misfit < MOST_MISFIT:
        return ImuAlignment(found, found.rotation, math.pi, found.least_axis)
    means = _means(times - found.time_offset, readings, steps)
    return _refine(found, _Residuals(steps, found.scale * means[:, :3], means[:, 3:]))


def _calibrate(steps: _Steps, times: np.ndarray, gyro: np.ndarray) -> Calibration | None:
    return calibrate(Turns(steps.starts, steps.ends, steps.turns), times, gyro)


def _well_tracked(steps: _Steps, times: np.ndarray, gyro: np.ndarray) -> _Steps:
    """Scans alone can go astray for a while. These steps agree with the few seconds that fit best."""
    trials = [slice(start, start + TRIAL) for start in range(0, len(steps.starts) - TRIAL + 1, TRIAL // 2)]
    fits = [(found, trial) for trial in trials if (found := _calibrate(steps.take(trial), times, gyro)) is not None]
    best, trial = min(fits, key=lambda fit: fit[0].misfit, default=(None, slice(0)))
    if best is None or not best.is_sound:
        return steps
    felt = best.scale * _means(times - best.time_offset, gyro, steps) @ best.rotation
    misses = felt - steps.turns / (steps.ends - steps.starts)[:, None]
    sizes = np.linalg.norm(misses - misses[trial].mean(0), axis=1)
    return steps.take(sizes < 4 * np.median(sizes[trial]) + 0.2 * np.linalg.norm(felt, axis=1))


def _steps(poses: Sequence[Pose], imu_times: np.ndarray) -> _Steps:
    """Those during which the IMU was heard, whatever the time offset."""
    kept = [poses[0]]
    for pose in poses:
        if pose[0] - kept[-1][0] >= SHORTEST_STEP * 1e9:
            kept.append(pose)
    times, T = np.array([(stamp - kept[0][0]) * 1e-9 for stamp, _ in kept]), np.array([T for _, T in kept])
    gaps = np.r_[0, 1 + np.cumsum(np.r_[False, np.diff(imu_times) > LONGEST_SILENCE]), -1]
    low, high = np.searchsorted(imu_times, [times[:-1] - MAX_TIME_OFFSET, times[1:] + MAX_TIME_OFFSET])
    good = np.flatnonzero((np.diff(times) < LONGEST_STEP) & (gaps[low] == gaps[high + 1]))
    turns = np.array([vector_from_rotation(T[n, :3, :3].T @ T[n + 1, :3, :3]) for n in good]).reshape(-1, 3)
    return _Steps(times[good], times[good + 1], T[good], T[good + 1], turns)


def _means(times: np.ndarray, readings: np.ndarray, steps: _Steps) -> np.ndarray:
    sums = integral_of(times, readings)
    changes = [np.interp(steps.ends, times, column) - np.interp(steps.starts, times, column) for column in sums.T]
    return np.transpose(changes) / (steps.ends - steps.starts)[:, None]


class _Residuals:
    """What is left between the scans' motion and the IMU's mean readings in each step."""

    def __init__(self, steps: _Steps, gyro: np.ndarray, accel: np.ndarray) -> None:
        self._seconds = (steps.ends - steps.starts)[:, None]
        self._seen, self._gyro, self._accel = steps.turns / self._seconds, gyro, accel
        self._attitudes = (steps.before + steps.after)[:, :3, :3] / 2
        self._moves = (steps.after - steps.before)[:, :3] / self._seconds[:, None]
        windows = np.arange(len(gyro) - 2 * WINDOW + 1)[:, None] + np.arange(2 * WINDOW)
        self._windows = windows[(steps.ends[windows[:, :-1]] == steps.starts[windows[:, 1:]]).all(1)]

    def rates(self, R_imu_lidar: np.ndarray) -> np.ndarray:
        misses = self._gyro @ R_imu_lidar - self._seen
        return (misses - misses.mean(0)).ravel()  # less the gyro's bias

    def accelerations(self, R_imu_lidar: np.ndarray, bias: np.ndarray, lever: np.ndarray) -> np.ndarray:
        """Between the mean velocities of each window's halves. Gravity is what all windows have in common."""
        if not len(self._windows):
            return np.zeros(0)
        gains = np.einsum("nij,nj->ni", self._attitudes, (self._accel - bias) @ R_imu_lidar) * self._seconds
        felt = np.cumsum(gains, axis=0) - gains / 2
        middles = np.cumsum(self._seconds, axis=0) - self._seconds / 2
        misses = self._change(felt - self._moves @ np.r_[lever, 1.0]) / self._change(middles)
        common = misses.mean(0)
        return (misses - G * common / (np.linalg.norm(common) + 1e-9)).ravel()

    def _change(self, values: np.ndarray) -> np.ndarray:
        return values[self._windows[:, WINDOW:]].mean(1) - values[self._windows[:, :WINDOW]].mean(1)


def _refine(found: Calibration, model: _Residuals) -> ImuAlignment:
    """Fit the rotation, the accelerometer's bias and the lever arm, from several twists about the open axis."""
    from scipy.optimize import least_squares

    def parts(x: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        R = rotation_from_vector(x[:3]) @ start
        return model.rates(R), model.accelerations(R, ACCEL_BIAS * x[3:6], LEVER_ARM * x[6:])

    def weighted(start: np.ndarray, noise: Sequence[float]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.concatenate([*map(np.divide, parts(x, start), noise), x[3:]])

    x, noise = np.zeros(9), [_noise(model.rates(found.rotation), LEAST_NOISE[0]), 0.3]
    starts = [rotation_from_vector(found.least_axis * turn * math.pi / 2) @ found.rotation for turn in range(4)]
    fits = [(least_squares(weighted(start, noise), x, loss="soft_l1", max_nfev=30), start) for start in starts]
    fit, start = min(fits, key=lambda pair: pair[0].cost)
    for _ in range(2):
        start, x = rotation_from_vector(fit.x[:3]) @ start, np.r_[0.0, 0.0, 0.0, fit.x[3:]]
        rates, accelerations = parts(x, start)
        # Each step lies in many windows, whose errors are therefore much the same.
        noise = [_noise(rates, LEAST_NOISE[0]), _noise(accelerations, LEAST_NOISE[1]) * math.sqrt(2 * WINDOW)]
        fit = least_squares(weighted(start, noise), x, loss="soft_l1", max_nfev=30)
    return ImuAlignment(found, rotation_from_vector(fit.x[:3]) @ start, *_uncertainty(fit.jac, fit.cost))


def _noise(misses: np.ndarray, least: float) -> float:
    return max(math.sqrt(np.square(misses).sum() / max(len(misses), 1)), least)


def _uncertainty(jacobian: np.ndarray, cost: float) -> tuple[float, np.ndarray]:
    H = jacobian.T @ jacobian
    information, axes = np.linalg.eigh(H[:3, :3] - H[:3, 3:] @ np.linalg.solve(H[3:, 3:], H[3:, :3]))
    evidence = information[0] - 2 * cost  # noise and vibration look like motion, and are no evidence
    sigma = 2 / math.sqrt(evidence) if evidence > 0 else math.pi
    return min(max(sigma, LEAST_SIGMA), math.pi), axes[:, 0]
