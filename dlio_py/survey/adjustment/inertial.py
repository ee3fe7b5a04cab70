"""The IMU between the states of a run: where it can be used, how noisy it is, and its preintegrated motion."""

from __future__ import annotations

import numpy as np

from dlio_py.config.schema import ImuConfig
from dlio_py.jit.compiler import kernel
from dlio_py.jit.vectors import part
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.imu import INTERVALS, Increments, Samples, integrate
from dlio_py.survey.recorded import Run


class Imu:
    """`sigmas` (N - 1, 2) are the noise densities of gyro and accelerometer; infinite where one cannot be used."""

    def __init__(self, run: Run, rows: np.ndarray, config: ImuConfig) -> None:
        steps, start_ns = run.steps[rows], run.steps["stamp_ns"][rows[0]]
        self.sigmas = np.full((len(rows) - 1, 2), np.inf)
        self.seconds = (steps["stamp_ns"] - start_ns) * 1e-9
        self.offsets = (steps["imu_stamp_ns"] - steps["stamp_ns"]) * 1e-9
        self.last = steps[np.flatnonzero(steps["uses_imu"]).max(initial=0)]  # what the filter had learnt in the end
        jumps = np.flatnonzero(np.diff(run.imu["stamp_ns"]) < -1e9)
        imu = run.imu[jumps.max(initial=-1) + 1 :]
        imu = imu[np.unique(imu["stamp_ns"], return_index=True)[1]]
        self._times, readings = (imu["stamp_ns"] - start_ns) * 1e-9, imu["sample"] * self.last["scales"]
        self._readings = np.nan_to_num(readings).reshape(-1, 2, 3)
        self.is_used = len(imu) > 3 and bool(steps["uses_imu"].any())
        if not self.is_used:
            return
        times, ends = self._times, self.seconds + self.offsets
        first, stop = (np.searchsorted(times, ends[:-1]) - 2).clip(0), (np.searchsorted(times, ends[1:]) + 1)
        stop, gaps = np.minimum(stop, len(times) - 1), np.diff(times, prepend=times[0])

        def mean(values: np.ndarray) -> np.ndarray:
            sums = np.cumsum(values, axis=0)
            return ((sums[stop] - sums[first]).T / np.maximum(stop - first, 1)).T

        bends = np.zeros((len(times), 2))
        bends[1:-1] = (np.diff(self._readings, 2, axis=0) ** 2).sum(2) / 18
        roughness = tuning.ROUGHNESS_SHARE * np.sqrt(mean(bends * gaps[:, None]))
        is_gap = gaps > min(2.5 * np.median(gaps), tuning.LONGEST_IMU_GAP)
        is_void = mean(np.isnan(readings[:, ::3]) | is_gap[:, None]) > 0
        is_void |= ((ends[:-1] < times[0]) | (ends[1:] > times[-1]))[:, None]
        is_void |= (np.diff(np.cumsum(~run.steps["uses_imu"])[rows]) > 0)[:, None]
        is_void[:, 1] |= is_void[:, 0] | ~steps["scales"][1:, 3:].any(1)
        self.sigmas = np.where(is_void, np.inf, np.hypot(roughness, (config.gyro_noise, config.accel_noise)))

    def increments(self, offsets: np.ndarray, biases: np.ndarray, axes: np.ndarray) -> Increments:
        """From each state to the next. `axes` (2, 3, 3) are the scale and cross-axis errors of the two sensors."""
        gyro, accel = (self._readings[:, n] @ (np.eye(3) + axes[n]) for n in range(2))
        knots, out = (
            Increments(np.empty((count, 3, 3)), np.empty((count, 3)), np.empty((count, 3)))
            for count in (INTERVALS + 1, len(self.sigmas))
        )
        ends = self.seconds + offsets
        firsts = (np.searchsorted(self._times, ends) - 1).clip(0, len(self._times) - 2)
        _integrate_all(Samples(self._times, gyro, accel), ends, firsts, np.ascontiguousarray(biases), knots, out)
        return out


@kernel
def _integrate_all(
    samples: Samples, ends: np.ndarray, firsts: np.ndarray, biases: np.ndarray, knots: Increments, out: Increments
) -> None:
    for n in range(len(ends) - 1):
        first, stop = min(firsts[n], firsts[n + 1]), max(firsts[n], firsts[n + 1]) + 2
        near = Samples(samples.times[first:stop], samples.gyro[first:stop], samples.accel[first:stop])
        integrate(near, part(biases[n], 0), part(biases[n], 3), ends[n], ends[n + 1], knots)
        for i in range(3):
            out.velocities[n, i], out.positions[n, i] = knots.velocities[-1, i], knots.positions[-1, i]
            for j in range(3):
                out.rotations[n, i, j] = knots.rotations[-1, i, j]
