"""The gyro's turns against the scans': the scale, rotation and time offset that make them agree."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import angle_between, quaternion_from_rotation
from dlio_py.odometry import tuning
from dlio_py.odometry.tuning import LARGEST_BIAS, WRONG_ROTATION

DEGREE = math.pi / 180
LAGS = np.arange(-tuning.MAX_TIME_OFFSET, tuning.MAX_TIME_OFFSET + 1e-9, tuning.NOTABLE_OFFSET)  # s
UNKNOWNS = 8  # scale, rotation, time offset and bias
NOTABLE_BIAS = tuning.CLEARLY * tuning.GYRO_BIAS_SIGMA  # rad/s: the filter finds a smaller one by itself


class Turns(NamedTuple):
    """How the body turned between scans, in its own frame."""

    starts: np.ndarray  # s
    ends: np.ndarray
    vectors: np.ndarray  # (N, 3) rad


class Calibration(NamedTuple):
    """gyro(t + time_offset) * scale = rotation @ (the scans' turn rate at t) + a bias."""

    scale: float
    rotation: np.ndarray
    time_offset: float  # s
    misfit: float  # what is left of the scans' changes in rate, as a share of them
    rotation_sigma: float  # rad, about the least determined axis
    least_axis: np.ndarray  # that axis, in the gyro's frame
    time_offset_sigma: float  # s

    @property
    def is_sound(self) -> bool:
        return self.misfit < tuning.CONTRADICTS

    @property
    def is_determined(self) -> bool:
        return self.rotation_sigma < max(WRONG_ROTATION / 2, min(self.angle / 10, WRONG_ROTATION))

    @property
    def angle(self) -> float:
        return angle_between(self.rotation, np.eye(3))

    @property
    def least_rotation(self) -> float:
        """The part of the angle that the motion determines: turns about one axis say nothing of a twist about it."""
        if self.is_determined:
            return self.angle
        return math.acos(np.clip(self.least_axis @ self.rotation @ self.least_axis, -1.0, 1.0))


def calibrate(turns: Turns, times: np.ndarray, gyro: np.ndarray, may_trim: bool = True) -> Calibration | None:
    """None if too few turns lie within the gyro's record. With `may_trim`, those of scans that slipped are left out."""
    if len(times) < 2:
        return None
    inside = (turns.starts + LAGS[0] >= times[0]) & (turns.ends + LAGS[-1] <= times[-1])
    starts, ends, vectors = (part[inside] for part in turns)
    if len(starts) < UNKNOWNS:
        return None
    by_lidar = vectors / (ends - starts)[:, None]
    by_lidar = by_lidar - by_lidar.mean(0)  # a steady rate cannot be told from the gyro's bias

    def fit(lags: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        by_imu = mean_rates(times, gyro, starts + lags[:, None], ends + lags[:, None])
        by_imu -= by_imu.mean(1, keepdims=True)
        left, spread, right = np.linalg.svd(by_imu.transpose(0, 2, 1) @ by_lidar)
        flip = np.sign(np.linalg.det(left @ right))
        left[:, :, 2] *= flip[:, None]
        spread[:, 2] *= flip
        scales = spread.sum(1) / ((by_imu**2).sum((1, 2)) + 1e-18)
        costs = np.maximum((by_lidar**2).sum() - scales * spread.sum(1), 1e-18)
        return costs, scales, left @ right, spread * scales[:, None]

    costs = fit(LAGS)[0]
    best = int(np.clip(costs.argmin(), 1, len(LAGS) - 2))
    before, middle, after = costs[best - 1 : best + 2]
    bend, step = max(before - 2 * middle + after, 1e-18), LAGS[1] - LAGS[0]
    lag = LAGS[best] + step * np.clip((before - after) / (2 * bend), -1.0, 1.0)
    cost, scale, rotation, spread = (part[0] for part in fit(np.array([lag])))
    misses = scale * mean_rates(times, gyro, starts + lag, ends + lag) - by_lidar @ rotation.T
    misses = np.linalg.norm(misses - np.median(misses, axis=0), axis=1)
    if may_trim and UNKNOWNS <= (kept := misses < tuning.ROBUST_SIGMAS * np.median(misses)).sum() < len(kept):
        return calibrate(Turns(starts[kept], ends[kept], vectors[kept]), times, gyro, False)
    variance = cost / (3 * len(by_lidar) - UNKNOWNS)
    main_axis = np.linalg.eigh(by_lidar.T @ by_lidar)[1][:, 2]
    # The scans' own noise spreads about every axis, and is no evidence.
    evidence = max(spread[1] + spread[2] - cost / 3, 1e-18)
    misfit = math.sqrt(cost / ((by_lidar**2).sum() + 1e-18))
    turn_sigma, lag_sigma = min(2 * math.sqrt(variance / evidence), math.pi), 2 * step * math.sqrt(2 * variance / bend)
    return Calibration(float(scale), rotation, float(lag), misfit, turn_sigma, rotation @ main_axis, lag_sigma)


def integral_of(times: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """From the first sample to each one, by the trapezoid rule."""
    return np.cumsum(np.r_[readings[:1] * 0, (readings[1:] + readings[:-1]) / 2 * np.diff(times)[:, None]], axis=0)


def mean_rates(times: np.ndarray, gyro: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The gyro's, over each interval."""
    gains = [np.interp(ends, times, sums) - np.interp(starts, times, sums) for sums in integral_of(times, gyro).T]
    covered = np.clip(ends, times[0], times[-1]) - np.clip(starts, times[0], times[-1])
    return np.stack(gains, -1) / (covered[..., None] + 1e-12)


def rms(vectors: np.ndarray) -> float:
    return math.sqrt((vectors**2).sum(1).mean())


def steady_excess(by_imu: np.ndarray, by_lidar: np.ndarray) -> np.ndarray:
    """The bias that (N, 3) rates show, if it is notable and stands out from their other differences. Else zero."""
    if not len(excess := by_imu - by_lidar):
        return np.zeros(3)
    bias, scatter = excess.mean(0), math.sqrt(excess.var(0).sum())
    return bias if max(NOTABLE_BIAS, scatter) < math.hypot(*bias) < LARGEST_BIAS else np.zeros(3)


def level_bias(rates: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Without scans: the part of steady (N, 3) rates that would turn gravity, if the forces show that it stays put."""
    up, rate = forces.mean(0) / (np.linalg.norm(forces.mean(0)) + 1e-9), rates.mean(0)
    sway = math.sqrt((forces / (np.linalg.norm(forces, axis=1, keepdims=True) + 1e-9)).var(0).sum())
    is_steady = max(sway, math.sqrt(rates.var(0).sum())) < NOTABLE_BIAS / 4  # less than a notable rate tilts it
    return steady_excess(rates, np.tile(up * (rate @ up), (len(rates), 1))) if is_steady else np.zeros(3)


def rotation_lines(name: str, R_imu_lidar: np.ndarray, translation: np.ndarray) -> str:
    """An extrinsic, as lines of a configuration file."""
    shift = ", ".join(f"{value:.4f}" for value in translation)
    quaternion = ", ".join(f"{value:.5f}" for value in quaternion_from_rotation(R_imu_lidar))
    return f"lidars:\n  {name}:\n    translation: [{shift}]\n    rotation_xyzw: [{quaternion}]"
