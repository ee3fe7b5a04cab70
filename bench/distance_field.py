"""The distance field beside SciPy. Needs dlio_py installed."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates
from scipy.spatial import cKDTree

from dlio_py.field import masks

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


if __name__ == "__main__":
    main()
