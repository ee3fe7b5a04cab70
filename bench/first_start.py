"""The time from `dlio run` with an empty kernel cache to its first pose, and the same once the cache is filled.

The bag is a simulated one. CPU time is that of all processes, and memory that of the largest.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.recording import simulate

# The command, ended by its first pose. The first cloud's progress sets that up, so that all imports are as usual.
UNTIL_FIRST_POSE = """
import os, sys
from dlio_py.cli.main import Console, main

def end_at_first_pose(*_):
    from dlio_py.tools.products import Products
    Products.add = lambda self, steps, arrival_ns: steps and os._exit(0)

Console.progress = end_at_first_pose
main(sys.argv[1:])
sys.exit("There was no pose.")
"""


def start(bag: Path, folder: str) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of CPU, and MB."""
    command = [sys.executable, "-c", UNTIL_FIRST_POSE, "run", str(bag), "-o", f"{folder}/out"]
    environment, began = os.environ | {"NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}, time.monotonic()
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("The run failed.")
    return time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--runs", type=int, default=3, help="of which the median is given")
    args, runs = parser.parse_args(), []
    os.sched_setaffinity(0, cores := sorted(os.sched_getaffinity(0))[: args.cores])
    with tempfile.TemporaryDirectory() as root:
        bag = write_bag(Path(root, "bag"), messages(simulate(2.0)))
        for run in range(args.runs):
            runs.append([start(bag, f"{root}/{run}") for _ in ("empty", "filled")])
    print(f"| Cache | To the first pose on {len(cores)} cores, s | CPU, s | MB |\n" + "|---" * 4 + "|")
    for name, (wall, cpu, memory) in zip(("Empty", "Filled"), np.median(runs, 0), strict=True):
        print(f"| {name} | {wall:.1f} | {cpu:.1f} | {memory:.0f} |")


if __name__ == "__main__":
    main()
