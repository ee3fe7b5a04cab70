"""Score what dlio_py does with its map: `python maps.py {localize,mesh,ghosts} [--seed N]`. The last line is JSON."""

from __future__ import annotations

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import bagio
import numpy as np
import open3d as o3d
from referee import prepare
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation, Slerp

Run = Callable[..., tuple[Path, Path]]  # sequence, flags -> its folder, the output folder


def true_poses(folder: Path, stamps: np.ndarray) -> tuple[np.ndarray, Rotation]:
    truth = np.loadtxt(folder / "truth.tum")
    t, stamps = truth[:, 0] - truth[0, 0], np.clip(stamps, truth[0, 0], truth[-1, 0]) - truth[0, 0]
    return np.column_stack([np.interp(stamps, t, truth[:, i]) for i in (1, 2, 3)]), Slerp(
        t, Rotation.from_quat(truth[:, 4:])
    )(stamps)


def alignment(folder: Path, out: Path) -> Callable[[np.ndarray], np.ndarray]:
    """Map frame -> true world, from the mapping run's poses."""
    estimate = np.loadtxt(out / "trajectory.tum")
    position, attitude = true_poses(folder, estimate[:, 0])
    rotation = (attitude * Rotation.from_quat(estimate[:, 4:]).inv()).mean()
    shift = (position - rotation.apply(estimate[:, 1:4])).mean(0)
    return lambda points: rotation.apply(np.array(points)) + shift


def distances(points: np.ndarray, mesh: o3d.geometry.TriangleMesh) -> np.ndarray:
    scene = o3d.t.geometry.RaycastingScene()
    scene.add_triangles(o3d.t.geometry.TriangleMesh.from_legacy(mesh))
    return scene.compute_distance(points.astype(np.float32)).numpy()


def localize(run: Run) -> dict:
    """Map `walk`, then find `revisit` in that map with no initial pose. The second run gets no alignment of its own."""
    mapped, map_out = run("walk")
    folder, out = run("revisit", "--map", str(map_out / "map.dlio"))
    estimate = np.loadtxt(out / "trajectory.tum")
    error = alignment(mapped, map_out)(estimate[:, 1:4]) - true_poses(folder, estimate[:, 0])[0]
    return {
        "rmse_m": float(np.sqrt((error**2).sum(1).mean())),
        "answered": len(estimate) / json.loads((folder / "info.json").read_text())["scans"],
    }


def mesh(run: Run) -> dict:
    """Precision against the true office, and recall of every 20th scan placed by the truth, both at 10 cm."""
    folder, out = run("office", "--mesh")
    built, info = o3d.io.read_triangle_mesh(str(out / "mesh.ply")), json.loads((folder / "info.json").read_text())
    built.vertices = o3d.utility.Vector3dVector(alignment(folder, out)(built.vertices))
    error = distances(
        np.asarray(built.sample_points_uniformly(300_000).points), o3d.io.read_triangle_mesh(str(folder / "truth.ply"))
    )
    seen = []
    for points, times, _ in islice(bagio.read(folder, info), 0, None, 20):
        position, attitude = true_poses(folder, times)
        seen.append(attitude.apply(Rotation.from_quat(info["quat"]).apply(points) + info["xyz"]) + position)
    precision, recall = float((error < 0.1).mean()), float((distances(np.concatenate(seen), built) < 0.1).mean())
    return {
        "mean_error_m": float(error.mean()),
        "precision": precision,
        "recall": recall,
        "f_score": 2 * precision * recall / (precision + recall),
    }


def ghosts(run: Run) -> dict:
    """The traces of moving cars that carving removes from `rolling`, and the static map that it keeps."""
    clouds = []
    for carve in ("false", "true"):
        folder, out = run("rolling", "--set", f"map.carve={carve}")
        points = alignment(folder, out)(o3d.io.read_point_cloud(str(out / "map.pcd")).points)
        clouds.append((points, distances(points, o3d.io.read_triangle_mesh(str(folder / "truth.ply"))) > 0.4))
    (before, ghost_before), (after, ghost_after) = clouds
    if not ghost_before.any():
        sys.exit("the uncarved map holds no traces of the cars")
    static = before[~ghost_before]
    kept = cKDTree(after).query(static)[0] < 0.15
    poles = (np.abs(np.abs(static[:, 1]) - 10.5) < 0.2) & (static[:, 2] > 0.5) & (static[:, 2] < 3)
    return {
        "ghosts_removed": float(1 - ghost_after.sum() / ghost_before.sum()),
        "static_kept": float(kept.mean()),
        "poles_kept": float(kept[poles].mean()),
    }


def main() -> None:
    jobs = {job.__name__: job for job in (localize, mesh, ghosts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dlio", default="dlio run")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:

        def run(name: str, *flags: str) -> tuple[Path, Path]:
            folder, out = prepare(name, args.seed), Path(tempfile.mkdtemp(dir=scratch)) / "out"
            subprocess.run(
                [*shlex.split(args.dlio), str(folder / "bag"), "-o", str(out), *flags], check=True, stdout=sys.stderr
            )
            return folder, out

        print(json.dumps(jobs[args.job](run)))


if __name__ == "__main__":
    main()
