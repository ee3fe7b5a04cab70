"""Close `city` after a slip: `python slip.py FOLDER [--degrees 0 15] [--scan 1288]`. The last line is JSON.

FOLDER is one of the referee's that states an end pose. Odometry runs once; each back end gets its steps turned about
the vertical from that scan on. It needs the project's own environment.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path

import numpy as np

from dlio_py import Map, load_config
from dlio_py.backend.backend import Backend
from dlio_py.backend.submaps import StepSample, StepSampler
from dlio_py.bags.reader import Bag
from dlio_py.common.geometry import invert, rigid, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.pipeline import Pipeline
from dlio_py.tools.preview import find_sensors

CONFIG = load_config(None, {"map.close_loops": True})


class Slipping:
    """Feeds a back end with odometry whose heading slips at one scan, and scores what it makes of that."""

    def __init__(self, degrees: float, scan: int) -> None:
        self.backend, self._scan = Backend(CONFIG, LogOnce.unheard()), scan
        self._turn, self._slip = rotation_from_vector((0, 0, np.radians(degrees))), np.eye(4)
        self._poses: list[tuple[int, np.ndarray]] = []

    def add(self, sample: StepSample) -> None:
        if len(self._poses) == self._scan:
            self._slip = rigid(self._turn, sample.pose[:3, 3] - self._turn @ sample.pose[:3, 3])
        cloud = None if sample.cloud is None else sample.cloud.transformed(self._slip)
        self.backend.add(sample._replace(pose=self._slip @ sample.pose, cloud=cloud))
        self._poses.append((sample.stamp_ns, self._slip @ sample.pose))

    def scores(self, end: list[float]) -> dict:
        started = time.process_time()
        self.backend.update(is_last=True)
        correction, ends = self.backend.correction(), [self._poses[0], self._poses[-1]]
        plain, closed = [pose for _, pose in ends], [correction(stamp, pose[:3, 3]) @ pose for stamp, pose in ends]
        errors = [float(np.linalg.norm((invert(first) @ last)[:3, 3] - end)) for first, last in (plain, closed)]
        return {
            "odometry_end_m": errors[0],
            "closed_end_m": errors[1],
            "loops": len(self.backend.finder.loops),
            "slips_at": [slip.frame.index for slip in self.backend.finder.slips],
            "cpu_seconds": round(time.process_time() - started),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--degrees", type=float, nargs="+", default=[0.0, 15.0])
    parser.add_argument("--scan", type=int, default=1288)
    parser.add_argument("--map", type=Path, metavar="FILE", help="save the corrected map of the last angle")
    args = parser.parse_args()
    runs, sampler, log = [Slipping(degrees, args.scan) for degrees in args.degrees], StepSampler(), LogOnce()

    def pass_on(steps: list) -> None:
        for sample in map(sampler, steps):
            for run in runs:
                run.add(sample)

    with Bag(args.folder / "bag", log) as bag:
        sensors = find_sensors(bag, CONFIG, log)
        pipeline = Pipeline(CONFIG, sensors.selection, sensors.tree, log, keep_map=False)
        for topic, arrival_ns, message in bag.messages(sensors.topics):
            pass_on(pipeline.add(topic, message, arrival_ns))
        pass_on(pipeline.flush())
    end = json.loads((args.folder / "info.json").read_text())["end"]
    scores = {degrees: run.scores(end) for degrees, run in zip(args.degrees, runs, strict=True)}
    if args.map:
        Map(runs[-1].backend.tiled_map()).save(args.map)
    print(json.dumps(scores))


if __name__ == "__main__":
    main()
