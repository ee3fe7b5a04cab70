"""At the start, a gyro that seems to turn is held against the scans alone, for its unit and an unusual bias."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dlio_py.odometry import tuning
from dlio_py.odometry.audit.gyro import DEGREE, NOTABLE_BIAS, level_bias, mean_rates, rms, steady_excess
from dlio_py.odometry.filter.imu import ImuBuffer


def calibrate_gyro(
    imu: ImuBuffer, may_be_degrees: bool, end_ns: int, times: np.ndarray, rates: Iterator[np.ndarray | None]
) -> None:
    """The sweeps end at `times`, from zero, and the last at `end_ns`.

    `rates` gives the turn rates between them, or None: roughly for the first few, and then for all. Both cost time.
    """
    seconds = times[-1]
    window = imu.window(end_ns, seconds) if seconds > 0 else None
    if window is None or imu.gyro_scale != 1.0 or imu.offsets[:3].any() or rms(window.samples.gyro) < NOTABLE_BIAS:
        return
    stamps, gyro, accel = window.samples
    by_imu, rough = mean_rates(stamps + seconds, gyro, times[:-1], times[1:]), next(rates)
    if rough is not None:
        misses = by_imu[: len(rough)] - rough
        if rms(misses) < rms(rough) / 2 and math.hypot(*misses.mean(0)) < NOTABLE_BIAS / 2:
            return
    # In SI units a gyro's noise is a tenth of the accelerometer's, whatever the vibration. In deg/s it is more.
    noisiest, by_lidar = max(window.accel_noise, tuning.NOISIEST_GYRO), next(rates)
    is_rough = imu.period < tuning.IMU_SMOOTHING and window.gyro_noise > noisiest
    is_wild = by_lidar is not None and rms(by_imu) > max(tuning.LARGEST_BIAS, rms(by_lidar) / DEGREE**0.5)
    is_confirmed = by_lidar is not None and rms(by_imu - by_lidar) < rms(by_imu) / 2
    scale = DEGREE if may_be_degrees and (is_wild or (is_rough and not is_confirmed)) else 1.0
    bias = np.zeros(3) if by_lidar is None else steady_excess(scale * by_imu, by_lidar)
    if not bias.any() and not is_confirmed:
        bias = level_bias(scale * by_imu, mean_rates(stamps + seconds, accel, times[:-1], times[1:]))
    imu.set_gyro(scale, bias)
