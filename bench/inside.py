"""What a trajectory file does not show: `python inside.py [SEQUENCE...]`. Needs dlio_py installed, and made bags.

- the share of one-second steps whose error lies inside the published 99% ellipsoid;
- how long the slow scans take, after the first second;
- the median distance of each scan's points to the planes of the points seen up to a second before: it needs no truth.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import referee
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation, Slerp
from scipy.stats import chi2

from dlio_py import load_config
from dlio_py.bags.reader import Bag
from dlio_py.common.log_once import LogOnce
from dlio_py.odometry.estimate import Estimate, Step
from dlio_py.pipeline import Pipeline
from dlio_py.tools.preview import find_sensors
from dlio_py.warmup import compile_kernels

SECOND = 10  # scans


def steps_of(folder: Path, overrides: dict[str, object] | None = None) -> Iterator[Step]:
    config, log = load_config(None, overrides), LogOnce(lambda level, text: None)
    compile_kernels(config, log)
    with Bag(folder / "bag", log) as bag:
        sensors = find_sensors(bag, config, log)
        pipeline = Pipeline(config, sensors.selection, sensors.tree, log)
        for topic, arrival_ns, message in bag.messages(sensors.topics):
            yield from pipeline.add(topic, message, arrival_ns)
        yield from pipeline.flush()


def inside_ellipsoid(estimates: list[Estimate], truth: np.ndarray) -> np.ndarray:
    """For each one-second step. The true step is turned into odom by the attitudes at its start."""
    times = np.array([estimate.stamp_ns * 1e-9 for estimate in estimates]).clip(truth[0, 0], truth[-1, 0])
    true = np.column_stack([np.interp(times, truth[:, 0], truth[:, i]) for i in (1, 2, 3)])
    poses = np.array([estimate.pose for estimate in estimates])
    into_odom = (
        Rotation.from_matrix(poses[:, :3, :3]) * Slerp(truth[:, 0], Rotation.from_quat(truth[:, 4:]))(times).inv()
    )
    errors = poses[SECOND:, :3, 3] - poses[:-SECOND, :3, 3] - into_odom[:-SECOND].apply(true[SECOND:] - true[:-SECOND])
    information = np.linalg.inv([estimate.covariance[:3, :3] for estimate in estimates[SECOND:]])
    return np.einsum("ni,nij,nj->n", errors, information, errors) < chi2.ppf(0.99, 3)


def distance_to_older(clouds: list[np.ndarray]) -> float:
    distances = []
    for n in range(2 * SECOND - 1, len(clouds), SECOND):
        older, points = np.concatenate(clouds[max(n - 3 * SECOND, 0) : n - SECOND + 1]), clouds[n][::4]
        gaps, nearest = cKDTree(older).query(points, 10)
        patches, points = older[nearest[gaps[:, -1] < 1]], points[gaps[:, -1] < 1]
        centred = patches - patches.mean(1, keepdims=True)
        normals = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)[1][:, :, 0]
        distances.append(np.abs(((points - patches.mean(1)) * normals).sum(1)))
    return float(np.median(np.concatenate(distances)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sequences", nargs="*", default=referee.SIMULATED + referee.RECORDED)
    parser.add_argument("--seed", type=int, default=0)
    args, pooled = parser.parse_args(), []
    print(
        "| sequence | inside, % | weak, % | 99th percentile, ms | over the median | to older map, mm |\n"
        "|---|---|---|---|---|---|"
    )
    for name in args.sequences:
        folder, estimates, seconds, clouds = referee.prepare(name, args.seed), [], [], []
        for step in steps_of(folder):
            estimates.append(step.estimate)
            seconds.append(step.compute_seconds)
            clouds.append(step.resample(6000).points)
        share = "-"
        if name in referee.SIMULATED:
            pooled.append(inside_ellipsoid(estimates, np.loadtxt(folder / "truth.tum")))
            share = f"{100 * pooled[-1].mean():.1f}"
        weak = 100 * np.mean([estimate.health == "weak" for estimate in estimates])
        slow, median = 1000 * np.percentile(seconds[SECOND:], [99, 50])
        older = 1000 * distance_to_older(clouds)
        print(
            f"| {name} | {share} | {weak:.0f} | {slow:.1f} | {slow / median:.1f} | {older:.1f} |",
            flush=True,
        )
    if pooled:
        print(f"\npooled: {100 * np.concatenate(pooled).mean():.1f}% inside")


if __name__ == "__main__":
    main()
