"""The distance field beside SciPy. Needs dlio_py installed.

With `signed [MAP...]`: the signed field and its rays in a simulated hall, and their speed in these maps.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates
from scipy.spatial import cKDTree

from dlio_py import Map, Odometry
from dlio_py.common.geometry import apply, invert
from dlio_py.field import masks
from dlio_py.sim.devices import Lidar
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import RawScan, simulate
from dlio_py.sim.world import room

CELL = 0.25
SHAPE = (400, 400, 64)  # 100 x 100 x 16 m


def best_ms(job: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return 1000 * min(times)


def town(rng: np.random.Generator) -> np.ndarray:
    """The surface cells of a ground and some walls."""
    surface = np.zeros(SHAPE, bool)
    surface[:, :, 4] = True
    for x, y, length, height in rng.integers((0, 0, 20, 12), (340, 340, 60, 56), (30, 4)):
        surface[x : x + length, y, 4:height] = surface[x, y : y + length, 4:height] = True
    return np.argwhere(surface)


def main() -> None:
    rng = np.random.default_rng(0)
    cells = town(rng)
    free = np.ones(SHAPE, bool)
    free[tuple(cells.T)] = False
    queries = (cells[rng.integers(len(cells), size=100_000)] + rng.normal(size=(100_000, 3))) * CELL
    fresh = cells[rng.integers(len(cells), size=2000)] + (0, 0, 1)
    print(
        f"{len(cells)} surface cells\n\n"
        "| method | build, ms | add 2000 cells, ms | 100,000 queries, ms |\n|---|---|---|---|"
    )
    for bits, truncation in ((8, 3), (64, 8)):
        field = masks.DistanceField(CELL, bits, truncation)
        field.stamp(cells)
        times = (
            best_ms(lambda form=(bits, truncation): masks.DistanceField(CELL, *form).stamp(cells)),
            best_ms(lambda field=field: field.stamp(fresh)),
            best_ms(lambda field=field: field.query(queries)),
        )
        print(
            f"| {bits}-bit masks, to {truncation * CELL:g} m, with gradients |",
            " | ".join(f"{t:.1f}" for t in times),
            "|",
        )
    build, grid = best_ms(lambda: distance_transform_edt(free), 1), distance_transform_edt(free)
    query = best_ms(lambda: map_coordinates(grid, (queries / CELL - 0.5).T, order=1))
    print(f"| `distance_transform_edt` | {build:.0f} | builds again | {query:.1f} |")
    build, tree = best_ms(lambda: cKDTree((cells + 0.5) * CELL)), cKDTree((cells + 0.5) * CELL)
    print(f"| `cKDTree` | {build:.0f} | builds again | {best_ms(lambda: tree.query(queries)):.1f} |")


def cpu_seconds(job: Callable[[], object]) -> str:
    times = []
    for _ in range(4):
        started = time.process_time()
        job()
        times.append(time.process_time() - started)
    return f"{times[0]:.2f} s of CPU at first, then {np.median(times[1:]):.3f} s"


def time_signed(name: str, found: Map, rng: np.random.Generator) -> None:
    """100,000 points near any surface, and as many rays from the path in any direction."""
    points = rng.choice(found.points(), 100_000) + rng.uniform(-0.5, 0.5, (100_000, 3))
    origins, ways = rng.choice(found._tiled_map.route["pose"][:, :3, 3], 100_000), rng.normal(size=(100_000, 3))
    print(f"{name}: points {cpu_seconds(lambda: found.signed_distance(points))}", end="; ")
    print(f"rays {cpu_seconds(lambda: found.raycast(origins, ways))}")


def signed(paths: list[str]) -> None:
    rng, world, odometry = np.random.default_rng(0), room(), Odometry()
    lidar = Lidar(beams=32, columns=512, elevation=(-45, 45), noise=0.02)
    recording = simulate(20.0, world, wander(), [lidar])
    for event in recording.events():
        if isinstance(event, RawScan):
            estimates = odometry.add_scan(event.stamp_ns, event.points, event.times)
        else:
            odometry.add_imu(*event)
    T, found = estimates[-1].pose @ invert(recording.truth(estimates[-1].stamp_ns)), odometry.map

    # Up to 0.5 m before and behind what the path has in view.
    origins, ways = wander()(rng.uniform(0, 20, 100_000))[0], rng.normal(size=(100_000, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    ranges, depths = world.cast(origins, ways, np.zeros(len(ways))), rng.uniform(0, 0.5, len(ways))
    before, behind = (origins + ways * (ranges + side * depths)[:, None] for side in (-1, 1))
    errors = {
        "distance": found.distance(apply(T, before)).distance - world.distance(before),
        "signed_distance": found.signed_distance(apply(T, before)).distance - world.distance(before),
        "raycast": found.raycast(apply(T, origins), ways @ T[:3, :3].T) - ranges,
    }
    for name, error in errors.items():
        print(f"{name}: {np.mean(abs(error) < 0.02):.1%} within 2 cm, median {1000 * np.median(abs(error)):.1f} mm")
    print(f"negative behind: {np.mean(found.signed_distance(apply(T, behind)).distance < 0):.1%}")
    time_signed("hall", Map(found._tiled_map), rng)
    for path in paths:
        time_signed(path, Map.load(path), rng)


if __name__ == "__main__":
    if sys.argv[1:2] == ["signed"]:
        signed(sys.argv[2:])
    else:
        main()
