"""Join runs, and compare them: `python survey.py JOB [--seed N]`. Needs dlio_py, and made bags. The last line is JSON.

`join` refines `walk`, `revisit` and `office` in several orders. Errors are in m, under one alignment to the truth.
`changes` puts a crate into one of the first two, by cutting short the recorded rays that meet it.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import referee
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from dlio_py import load_config
from dlio_py.bags.reader import Bag
from dlio_py.common.log_once import LogOnce
from dlio_py.pipeline import Pipeline
from dlio_py.sim.world import Box
from dlio_py.survey.adjustment.adjust import adjust
from dlio_py.survey.changes import changes
from dlio_py.survey.joining import join as joined
from dlio_py.survey.recorded import Part, Run
from dlio_py.survey.recorder import Recorder
from dlio_py.tools.preview import find_sensors

ORDERS = ("walk", "revisit", "office"), ("office", "revisit", "walk"), ("revisit", "office", "walk")
CRATE, VOXEL = (2.0, 2.0, 1.5), 0.05  # m
ON_CRATE = 0.06  # m: three times a LiDAR's noise


def recorded(name: str, seed: int) -> Run:
    log = LogOnce.unheard()
    with Bag(referee.prepare(name, seed) / "bag", log) as bag, tempfile.TemporaryFile() as file:
        sensors, recorder = find_sensors(bag, load_config(), log), Recorder(file)
        pipeline = Pipeline(load_config(), sensors.selection, sensors.tree, log)
        pipeline.on_imu = recorder.add_imu
        for topic, arrival_ns, message in bag.messages(sensors.topics):
            for step in pipeline.add(topic, message, arrival_ns):
                recorder.add(step)
        return recorder.stop()


def true_positions(name: str, seed: int, run: Run) -> np.ndarray:
    truth = np.loadtxt(referee.prepare(name, seed) / "truth.tum")
    return np.column_stack([np.interp(run.steps["stamp_ns"] * 1e-9, truth[:, 0], truth[:, k]) for k in (1, 2, 3)])


def join(seed: int) -> dict:
    runs, figures = {name: recorded(name, seed) for name in ORDERS[0]}, {}
    for order in ORDERS:
        start, result = time.process_time(), joined([runs[name] for name in order], load_config(), LogOnce.unheard())
        survey = adjust(result.survey, load_config(), LogOnce.unheard())[0]
        seconds, names = time.process_time() - start, [order[member] for member in result.members]
        ours = np.concatenate([run.places["pose"][:, :3, 3] for run in survey.runs])
        true = np.concatenate([true_positions(name, seed, runs[name]) for name in names])
        ours, true = ours - ours.mean(0), true - true.mean(0)
        errors = np.linalg.norm(Rotation.align_vectors(true, ours)[0].apply(ours) - true, axis=1)
        figures[" ".join(order)] = {
            "joined": names,
            "links": len(result.facts["links"]),
            "rms": round(float(np.sqrt(np.mean(errors**2))), 4),
            "max": round(float(errors.max()), 4),
            "cpu_seconds": round(seconds, 1),
        }
    return figures


def with_crate(run: Run, crate: Box) -> Run:
    def parts(row: int) -> list[Part]:
        cut = []
        for part in run.parts(row):
            T, points = run.places["rig"][row] @ part.T_rig_lidar, part.points.copy()
            ranges = np.linalg.norm(points["xyz"], axis=1)
            directions = (points["xyz"] / ranges[:, None] @ T[:3, :3].T).astype(np.float32)
            reach = crate.cast(T[:3, 3], directions, np.zeros(1))
            reach += np.random.default_rng(row).normal(0, ON_CRATE / 3, len(reach))
            points["xyz"] *= np.minimum(reach / ranges, 1.0)[:, None]
            cut.append(part._replace(points=points))
        return cut

    return replace(run, parts=parts)


def points_of(pieces: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty((0, 4)), *pieces])[:, :3]


def compare(seed: int) -> dict:
    """`share` of the changed points lie on the crate; `recall` of those that the run has of it are within 0.1 m."""
    names = ORDERS[0][:2]
    runs = joined([recorded(name, seed) for name in names], load_config(), LogOnce.unheard()).survey.runs
    start, plain = time.process_time(), [len(points_of(pieces)) for pieces in changes(runs[:1], runs[1:], VOXEL)]
    figures: dict = {
        "no crate": {"appeared": plain[0], "gone": plain[1], "cpu_seconds": round(time.process_time() - start, 1)}
    }
    middle = runs[0].places["pose"][:, :2, 3].mean(0)
    near = [scan.points[np.abs(scan.points[:, :2] - middle).max(1) < 1] for scan in runs[0].scans()]
    crate = Box((*middle, float(np.median(np.concatenate(near)[:, 2])) + CRATE[2] / 2), CRATE, 0.4)
    for side, kind in enumerate(("gone", "appeared")):
        pair = [with_crate(run, crate) if number == side else run for number, run in enumerate(runs)]
        found, other = map(points_of, changes(pair[:1], pair[1:], VOXEL)[:: 1 if side else -1])
        scans = (scan.points for scan in pair[side].scans(range(0, len(pair[side].steps), 10)))
        seen = np.concatenate([points[crate.distance(points) < ON_CRATE] for points in scans])
        seen = seen[np.unique(seen // VOXEL, axis=0, return_index=True)[1]]
        figures[f"crate in {names[side]}"] = {
            kind: len(found),
            "share": round(float(np.mean(crate.distance(found) < ON_CRATE)), 3),
            "recall": round(float(np.mean(cKDTree(found).query(seen)[0] < 0.1)), 3),
            "the other way": len(other),
        }
    return figures


def main() -> None:
    jobs, parser = {"join": join, "changes": compare}, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(json.dumps(jobs[arguments.job](arguments.seed)))


if __name__ == "__main__":
    main()
