"""A shuttle that is longer than the window: `python patrol.py [--laps 20] [--seed N]`. The last line is JSON.

A crate stands by the path until the robot first turns back. The figures are taken then, and after each lap.
It needs the project's own environment.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import numpy as np

from dlio_py import Odometry, load_config
from dlio_py.common.geometry import apply, invert, rigid
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.motion import poses
from dlio_py.sim.world import GROUND, Box, World

LENGTH, LAP_SECONDS, WINDOW = 90.0, 30, 30.0  # m, s and m
LIDAR, IMU = Lidar(max_range=25.0), ImuModel(rate=100.0)
CRATE = Box((12.0, 2.5, 0.5), (1.0, 1.0, 1.0))


def shuttle(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    phase, sway = 2 * np.pi * np.maximum(times - 1, 0) / LAP_SECONDS, np.tanh(times) ** 4 * np.sin(1.3 * times)
    return np.c_[LENGTH * (1 - np.cos(phase)) / 2, 0.2 * sway, 1.2 + 0 * times], np.outer(sway, (0.02, 0.02, 0.1))


def street(rng: np.random.Generator) -> list[Box]:
    places = [(x + rng.uniform(-2, 2), y * rng.uniform(7, 9), 2) for x in range(-14, 110, 8) for y in (-1, 1)]
    return [Box(place, (*rng.uniform(2, 5, 2), 5.0), rng.uniform(0, 3)) for place in places]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laps", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, odometry, laps = (
        np.random.default_rng(args.seed),
        Odometry(load_config(None, {"map.window_radius": WINDOW})),
        [],
    )
    houses, tiled_map, estimates = street(rng), odometry.map._tiled_map, []
    for scan in range(10 * LAP_SECONDS * args.laps + 11):
        times = scan / 10 + np.arange(1, 11) / 100
        for time, gyro, accel in zip(times, *IMU.measure(shuttle, times, rng), strict=True):
            odometry.add_imu(round(time * 1e9), gyro, accel)
        here = shuttle(times[:1])[0][0]
        near = [box for box in (*houses, *[CRATE] * (scan < 5 * LAP_SECONDS)) if abs(box.center[0] - here[0]) < 30]
        points, offsets, *_ = LIDAR.sweep(World((GROUND, *near)), shuttle, scan / 10, rng)
        estimates = odometry.add_scan(scan * 10**8, points, offsets) or estimates
        if scan == 5 * LAP_SECONDS or (scan > 10 and (scan - 10) % (10 * LAP_SECONDS) == 0):
            rotations, positions = poses(shuttle, np.array([estimates[-1].stamp_ns / 1e9]))
            T_odom_world = estimates[-1].pose @ invert(rigid(rotations[0], positions[0]))
            grid = odometry.map.grid()
            column, row = ((apply(T_odom_world, CRATE.center)[:2] - grid.origin) / grid.resolution).astype(int)
            laps.append(
                {
                    "cells": len(tiled_map.records()),
                    "disk_mb": round(tiled_map.disk_cache.scratch.size / 1e6, 1),
                    "resident_mb": round(int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6),
                    "crate_cells": int((grid.cells[row - 3 : row + 4, column - 3 : column + 4] == 100).sum()),
                    "drift_m": round(float(np.linalg.norm(estimates[-1].pose[:3, 3] - positions[0] + (0, 0, 1.2))), 2),
                }
            )
    print(json.dumps({name: [lap[name] for lap in laps] for name in laps[0]}))


if __name__ == "__main__":
    main()
