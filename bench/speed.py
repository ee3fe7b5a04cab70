"""Time and memory beside rko-lio, the fastest peer: medians of three runs, in which the two take turns.

Compute is the time on the clock, in which rko-lio works on several cores. *On all threads* counts its CPU time.
The KITTI drives join in when REFEREE_RECORDED names a folder that holds them.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import numpy as np
import referee
from run import geometric_mean, measure

YARDSTICK = "rko-lio"
FIGURES = "ms_per_scan", "cpu_ms_per_scan", "wall_s", "peak_mb"
KITTI = [name for name in referee.RECORDED if name.startswith("kitti")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequences", nargs="*", default=referee.SIMULATED + referee.FIELD + KITTI)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--dlio", default="dlio run", help="the command; 'BAG -o DIR' is appended")
    parser.add_argument("--json", type=Path, help="for every run's figures")
    args, systems, runs, gains = parser.parse_args(), ["dlio", YARDSTICK], {}, {}
    for name in args.sequences:  # a sequence's runs follow each other, so that its bag is read from memory
        runs[name] = [
            measure([name], systems, args.dlio, args.seed, 60.0, warm_up=not n)[name] for n in range(args.runs)
        ]
    if args.json:
        args.json.write_text(json.dumps(runs))
    columns = f"ms per scan | {YARDSTICK} | Times less | On all threads | Command, s | {YARDSTICK} | MB"
    print(f"\n| Sequence | {columns} |\n" + "|---" * 8 + "|")
    for name, rows in runs.items():
        ours, theirs = (np.median([[row[system][key] for key in FIGURES] for row in rows], 0) for system in systems)
        gain = theirs / ours
        compute = f"{ours[0]:.2f} | {theirs[0]:.1f} | {gain[0]:.1f} | {gain[1]:.1f}"
        print(f"| `{name}` | {compute} | {ours[2]:.2f} | {theirs[2]:.2f} | {ours[3]:.0f} |")
        if np.isfinite(gain).all():
            gains[name] = gain
    for title, names in (
        ("all", gains),
        ("simple worlds", referee.SIMULATED),
        ("hard places", referee.FIELD),
        ("KITTI", KITTI),
    ):
        if rows := [gains[name] for name in names if name in gains]:
            compute, cpu, command = (geometric_mean([row[n] for row in rows]) for n in range(3))
            print(f"{title}: {compute:.2f} times less compute, {cpu:.2f} on all threads; the command {command:.2f}")


if __name__ == "__main__":
    main()
