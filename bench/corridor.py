"""A straight, level corridor with an IMU that has no bias: `python corridor.py [--metres 5000] [--seed 0]`.

Its LiDAR's beams err in elevation, which bends the map. It prints how far the height is off. Needs dlio_py installed.
"""

from __future__ import annotations

import argparse
from collections import Counter

import numpy as np

from dlio_py import Odometry
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.motion import straight
from dlio_py.sim.world import Box, corridor

SPEED, IMU_RATE = 5.0, 200  # m/s, Hz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--metres", type=float, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--elevation-error", type=float, default=0.1, help="deg")
    args = parser.parse_args()
    rng, odometry, motion = np.random.default_rng(args.seed), Odometry(), straight((SPEED, 0, 0), wait=2.0)
    places = np.cumsum(rng.uniform(2, 6, int(args.metres / 3))) - 40
    pillars = [Box((x, (-1) ** n * 1.4, 1.4), (0.5, 0.5, 2.8)) for n, x in enumerate(places.tolist())]
    lidar = Lidar(columns=512, max_range=30.0, elevation_error=args.elevation_error)
    imu, heights, healths = ImuModel(gyro_bias=(0, 0, 0), accel_bias=(0, 0, 0)), [], Counter[str]()
    for scan in range(round(10 * args.metres / SPEED)):
        times = scan / 10 + (1 + np.arange(IMU_RATE // 10)) / IMU_RATE
        for time, gyro, accel in zip(times, *imu.measure(motion, times, rng), strict=True):
            odometry.add_imu(round(time * 1e9), gyro, accel)
        first = max(np.searchsorted(places, motion(times)[0][0, 0]) - 20, 0)
        points, offsets, _ = lidar.sweep(corridor().plus(*pillars[first : first + 40]), motion, scan / 10, rng)
        for estimate in odometry.add_scan(scan * 10**8, points, offsets):
            heights.append(abs(estimate.pose[2, 3]))
            healths[estimate.health.value] += 1
    way = estimate.pose[0, 3]
    print(f"{way:.0f} m: the height is off by {max(heights):.2f} m at most, {max(heights) / way:.3%}. {dict(healths)}")


if __name__ == "__main__":
    main()
