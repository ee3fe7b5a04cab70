"""Each mechanism switched off in turn: `python ablation.py [--seeds 0 1 2] [MECHANISM...]`. Needs dlio_py installed.

It prints the ATE with and without, on the sequences that the mechanism is there for.
"""

from __future__ import annotations

import argparse
import math
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import referee
from inside import steps_of

from dlio_py import load_config
from dlio_py.common.log_once import LogOnce
from dlio_py.odometry import tuning
from dlio_py.warmup import compile_kernels


class Mechanism(NamedTuple):
    sequences: tuple[str, ...]
    off: dict[str, Any]  # constants of `tuning`, in capitals, and parameters. Kernels keep the constants that they read
    given: dict[str, Any] = {}  # parameters of both runs


MECHANISMS = {
    "map's drift": Mechanism(("city-imu", "highway"), {"TURNOVER": 0.0}),
    "shared errors": Mechanism(("city", "highway"), {"SHARED_SIGMAS": np.zeros(2)}),
    "map's own deskew": Mechanism(("city",), {"MAP_RATE_SIGMAS": np.zeros(2)}, {"registration.points": 4000}),
    "effort": Mechanism(("city", "hall-2hz"), {"SURE_SPREAD": math.inf}),
    "degeneracy weights": Mechanism(
        ("tunnel",), {"SIGNIFICANT": 0.0, "LEAST_FACING": 0.0, "SLOPE_EVIDENCE": 0.0, "EDGE_SHARE": 0.0}
    ),
    "keeping open": Mechanism(("aerial",), {"OPEN_JITTER": 0.0}),
    "sampling by information": Mechanism(("highway",), {"WANTED_SIGMA": 1e6}),
    "intensity": Mechanism(("culvert",), {"registration.use_intensity": False}),
    "extrinsic": Mechanism(("taped",), {"imu.estimate_extrinsic": False}),
    "rest": Mechanism(("tunnel",), {"REST_ACCEL": 1e-9}),
    "adaptive noise": Mechanism(("dust", "city-imu"), {"MOST_NOISE_SCALE": 1.0}),
    "other hypotheses": Mechanism(("hall-2hz", "dust"), {"DOUBTFUL": 0.0, "GATE_NIS": math.inf}),
    "shift search": Mechanism(("kitti-0052",), {"FEWEST_VOTES": math.inf}),
}


def ate(name: str, seed: int, off: dict[str, Any]) -> float:
    folder, rows = referee.prepare(name, seed), []
    compile_kernels(load_config(), LogOnce.unheard())  # before any constant changes, as the code is cached
    with patch.dict(vars(tuning), {key: value for key, value in off.items() if key.isupper()}):
        for step in steps_of(folder, {key: value for key, value in off.items() if not key.isupper()}):
            rows.append([step.estimate.stamp_ns * 1e-9, *step.estimate.pose[:3, 3]])
    return referee.ate(np.array(rows), np.loadtxt(folder / "truth.tum"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mechanisms", nargs="*", default=list(MECHANISMS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    print("| switched off | sequence | ATE with, m | without |\n|---|---|---|---|")
    for mechanism in args.mechanisms:
        sequences, off, given = MECHANISMS[mechanism]
        for name in sequences:
            seeds = args.seeds if name in referee.SIMULATED + referee.FIELD else [0]
            runs = given, given | off
            on, without = (", ".join(f"{ate(name, seed, changes):.3f}" for seed in seeds) for changes in runs)
            print(f"| {mechanism} | `{name}` | {on} | {without} |", flush=True)


if __name__ == "__main__":
    main()
