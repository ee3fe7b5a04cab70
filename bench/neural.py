"""The learned mesh beside the ordinary one, both from every 10th scan of a run. Needs dlio_py[neural,open3d].

`python neural.py RUN [SEQUENCE]`: RUN is the output of `dlio run --keep-scans`, and SEQUENCE the referee's folder of a
simulated bag, which holds the truth. A share is of what lies within 10 cm:

- surface: of all that the whole run sees, one return for each cube of 10 cm, which the mesh covers
- held out: the same, of the scans that the meshes were not made from
- returns: of all returns. Most are near the sensor, where there are few holes
- precision: of the mesh, which lies on the truth
- confirmed: of the mesh, which lies at a return of the whole run. Real recordings have no other truth
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import open3d as o3d
from maps import alignment, distances
from scipy.spatial import cKDTree

from dlio_py.common.log_once import LogOnce
from dlio_py.common.scratch import Scratch
from dlio_py.config.schema import Config
from dlio_py.mapping.dense import PlacedScan
from dlio_py.mapping.mesh.scans import FINER, ScannedMap
from dlio_py.mapping.mesh.whole import export_mesh
from dlio_py.survey.neural.mesh import write_neural_mesh
from dlio_py.survey.run_file import read_survey

NEAR, SAMPLES = 0.1, 200_000  # m; points that each share is taken of


def shuffled(scans: Iterable[PlacedScan]) -> np.ndarray:
    points = np.concatenate([scan.points for scan in scans])
    return points[np.random.default_rng(0).permutation(len(points))]


def even(points: np.ndarray, cube: float = NEAR) -> np.ndarray:
    cubes = np.floor(points / cube).astype(np.int64) @ (1 << 42, 1 << 21, 1)
    return points[np.random.default_rng(0).permutation(np.unique(cubes, return_index=True)[1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("sequence", type=Path, nargs="?")
    parser.add_argument("--every", type=int, default=10)
    parser.add_argument("-o", "--output", type=Path, help="a folder to keep the meshes in")
    args = parser.parse_args()
    run, cell_size = read_survey(args.run).runs[0], FINER * Config().map.cell_size
    rows, returns = run.rows[:: args.every], shuffled(run.scans())
    seen = {"surface": even(returns), "returns": returns}
    if args.every > 1:
        seen["held out"] = even(shuffled(run.scans(run.rows[args.every // 2 :: args.every])))
    tree = cKDTree(even(returns, NEAR / 3), balanced_tree=False)
    writers = {
        "ordinary": lambda path: export_mesh(path, ScannedMap(run.scans(rows), Scratch(), cell_size), LogOnce()),
        "neural": lambda path: write_neural_mesh(path, lambda: run.scans(rows), cell_size, LogOnce()),
    }
    o3d.utility.random.seed(0)
    with tempfile.TemporaryDirectory() as scratch:
        for name, write in writers.items():
            path, started = (args.output or Path(scratch)) / f"{name}.ply", time.process_time()
            write(path)
            seconds, mesh = time.process_time() - started, o3d.io.read_triangle_mesh(str(path))
            errors = {what: distances(points[:SAMPLES], mesh) for what, points in seen.items()}
            on_mesh = np.asarray(mesh.sample_points_uniformly(SAMPLES).points)
            errors["confirmed"] = tree.query(on_mesh, distance_upper_bound=NEAR)[0]
            if args.sequence:
                truth = o3d.io.read_triangle_mesh(str(args.sequence / "truth.ply"))
                errors["precision"] = distances(alignment(args.sequence, args.run)(on_mesh), truth)
            shares = ", ".join(f"{what} {np.mean(error < NEAR):.3f}" for what, error in errors.items())
            print(f"{name}: {shares}; {mesh.get_surface_area():.0f} m^2, {seconds:.0f} s of CPU", flush=True)


if __name__ == "__main__":
    main()
