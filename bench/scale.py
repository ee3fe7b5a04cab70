"""Whether memory and time per scan level off: `python scale.py {drive,stand}`. Needs dlio_py installed.

`drive` goes 4.8 km down an endless street at 14 m/s. `stand` rests in it for 30 minutes. Both go through the Python
API, with every default on, and the scans are made as they are needed.
"""

from __future__ import annotations

import argparse
import resource
import time

import numpy as np

from dlio_py import Odometry
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.motion import Motion, rest
from dlio_py.sim.world import GROUND, Box, World

LIDAR = Lidar(beams=32, columns=512, elevation=(-25.0, 10.0), max_range=100.0, noise=0.02)
SECONDS = {"drive": 345, "stand": 1800}
LOT = 19.0  # m of street per building
PARTS = 10


def street_around(x: float) -> World:
    shapes = [GROUND]
    for lot in range(int(x / LOT) - 5, int(x / LOT) + 6):
        for side in (-1, 1):
            rng = np.random.default_rng([lot + 100, side + 1])
            size = rng.uniform((9, 8, 5), (17, 14, 18))
            shapes.append(Box((lot * LOT, side * rng.uniform(20, 30), size[2] / 2), tuple(size), rng.normal() * 0.1))
    return World(shapes)


def driving(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    positions = np.c_[14 * times, 1.5 * np.sin(times / 2), 1.9 + 0.02 * np.sin(7 * times)]
    return positions, np.c_[0.01 * np.sin(5 * times), 0.01 * np.sin(6 * times), 0.05 * np.cos(times / 2)]


def run(motion: Motion, seconds: int) -> None:
    odometry, rng, sweeps = Odometry(), np.random.default_rng(0), {}
    print("| after s | ms per scan | slowest ms | peak MB | error, m |\n|---|---|---|---|---|")
    for part in np.split(np.arange(10 * seconds), PARTS):
        spent = []
        for n in part.tolist():
            times, place = (n + np.arange(1, 11) / 10) / 10, motion(np.array([n / 10, (n + 1) / 10, 0.1]))[0]
            key = (place[0, 0], n % 50)  # at rest, fifty sweeps come round again
            if key not in sweeps:
                sweeps = {other: sweep for other, sweep in sweeps.items() if other[0] == key[0]}
                sweeps[key] = LIDAR.sweep(street_around(place[0, 0]), motion, n / 10, rng)[:2]
            samples, started = (
                list(zip(times, *ImuModel(rate=100).measure(motion, times, rng), strict=True)),
                time.perf_counter(),
            )
            for at, gyro, accel in samples:
                odometry.add_imu(round(at * 1e9), gyro, accel)
            estimates = odometry.add_scan(n * 10**8, *sweeps[key])
            spent += [time.perf_counter() - started] * (n >= 10)  # past the start-up and the loading of kernels
        error = abs(np.linalg.norm(estimates[-1].pose[:3, 3]) - np.linalg.norm(place[1] - place[2]))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"| {(n + 1) // 10} | {1000 * np.mean(spent):.2f} | {1000 * max(spent):.1f} | {peak:.0f} | {error:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=SECONDS)
    kind = parser.parse_args().kind
    run(driving if kind == "drive" else rest((0, 0, 1.9)), SECONDS[kind])
