"""Where a scan's time goes: `python stages.py [SEQUENCE...]`. Needs dlio_py installed.

It times every kernel, and holds their sum against one pass over each scan's points. With `--assembly` it then
compiles the kernels anew, since cached code cannot be read, and counts their vector instructions.
"""

from __future__ import annotations

import argparse
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numba
import referee
from inside import steps_of

from dlio_py import load_config
from dlio_py.common.log_once import LogOnce
from dlio_py.jit.dispatch import Kernel
from dlio_py.jit.signatures import loaded_signatures, read_signature
from dlio_py.warmup import compile_kernels

STAGES = {  # the modules of each one's kernels, or single kernels
    "Sampling and deskewing": ("sampling", "deskew"),
    "Registration: cells, planes, residuals and steps": ("iterate",),
    "Searching for landmarks": ("add_landmarks",),
    "Intensity": ("intensity", "texture"),
    "The filter": (
        "imu",
        "propagation",
        "eskf",
        "state",
        "uncertainty",
        "estimate",
        "extrinsic",
        "map_drift",
        "tracker",
    ),
    "The carrier, and hypotheses' votes": ("carrier", "shift_search", "scorer"),
    "Inserting points": ("surface", "blocks", "cells"),
    "Stamping the field": ("masks", "erasing"),
}
UPKEEP, PYTHON = "Carving, free space and renewal", "Python and NumPy between the kernels"
VECTOR = re.compile(r"^\s*(v\w+\s.*%[yz]mm|\w+\s+v\d+\.(16b|8h|4s|2d))", re.MULTILINE)  # AVX, or NEON


def kernels() -> Iterator[tuple[Any, str, Any]]:
    """Each module that names a kernel of the engine or of the map, with that name and the kernel."""
    for module in [m for name, m in sys.modules.items() if re.match(r"dlio_py\.(odometry|field|mapping)", name)]:
        for name, value in list(vars(module).items()):
            if isinstance(value, Kernel):
                yield module, name, value


def stage_of(kernel: Any) -> str:
    names = {kernel.__name__, kernel.py_func.__module__.rpartition(".")[2]}
    return next((stage for stage, members in STAGES.items() if names & set(members)), UPKEEP)


def timed(kernel: Any, seconds: Counter[str]) -> Callable[..., Any]:
    stage = stage_of(kernel)

    def call(*args: Any) -> Any:
        started = time.perf_counter()
        result = kernel(*args)
        seconds[stage] += time.perf_counter() - started
        return result

    return call


def column_of(name: str, seed: int, seconds: Counter[str]) -> dict[str, float]:
    seconds.clear()
    scans, reading = [], 0.0
    for step in steps_of(referee.prepare(name, seed)):
        scans.append(step.compute_seconds)
        started = time.perf_counter()
        for scan in step.sweep:
            [array.max(initial=0) for array in (scan.points, scan.offsets, scan.intensity) if array is not None]
        reading += time.perf_counter() - started
    column = {stage: seconds[stage] for stage in (*STAGES, UPKEEP)}
    column |= {PYTHON: sum(scans) - sum(column.values()), "**All**": sum(scans), "Reading the points once": reading}
    return {row: 1000 * total / len(scans) for row, total in column.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequences", nargs="*", default=["office", "dense", "drive", "meadow", "highway"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--assembly", action="store_true")
    args, seconds = parser.parse_args(), Counter()
    compile_kernels(load_config(), LogOnce.unheard())
    found = list(kernels())
    for module, name, kernel in found:
        setattr(module, name, timed(kernel, seconds))
    columns = [column_of(name, args.seed, seconds) for name in args.sequences]
    print("| ms per scan |", " | ".join(f"`{name}`" for name in args.sequences), "|\n|---|" + "---|" * len(columns))
    for row in columns[0]:
        print(f"| {row} |", " | ".join(f"{column[row]:.2f}" for column in columns), "|")
    for module, name, kernel in found:
        setattr(module, name, kernel)
    examples = dict(map(read_signature, loaded_signatures())) if args.assembly else {}
    for kernel in dict.fromkeys(kernel for *_, kernel in found if kernel in examples):
        kernel.dispatcher().compile(types := tuple(map(numba.typeof, examples[kernel])))
        wide = len(VECTOR.findall(kernel.dispatcher().inspect_asm(types)))
        print(f"{stage_of(kernel)}: {kernel.__name__} has {wide} vector instructions")


if __name__ == "__main__":
    main()
