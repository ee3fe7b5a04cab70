"""Score `dlio run` on faulty copies of the referee's `revisit`: `python faults.py [--dlio COMMAND] [FAULT...]`.

The copies are made on first use, in the referee's cache. The exit status is 1 if an ATE is over its limit.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import sys
from pathlib import Path

import bagio
import numpy as np
import referee
from fault_kinds import FAULTS, Record, Recording
from rosbags.highlevel import AnyReader


def prepare(name: str, seed: int) -> Path:
    """Return a faulty copy's folder, laid out like a sequence's, making it on first use."""
    folder = referee.CACHE / "faults" / f"{name}-{seed}"
    if not (folder / "info.json").exists():
        source = referee.prepare("revisit", seed)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        recording = _read(source, np.random.default_rng([seed, *name.encode()]))
        FAULTS[name].apply(recording)
        _write(recording, folder)
    return folder


def _read(source: Path, rng: np.random.Generator) -> Recording:
    with AnyReader([source / "bag"], default_typestore=bagio.STORE) as reader:
        records = [Record(c.topic, ns, reader.deserialize(raw, c.msgtype)) for c, ns, raw in reader.messages()]
    return Recording(records, np.loadtxt(source / "truth.tum"), json.loads((source / "info.json").read_text()), rng)


def _write(recording: Recording, folder: Path) -> None:
    with bagio.BagWriter(folder / "bag") as bag:
        for record in sorted(recording.records, key=lambda record: record.arrival_ns):
            bag.write(record.topic, record.arrival_ns, record.message)
    if recording.share_kept < 1:  # as a killed recorder leaves it
        (folder / "bag/metadata.yaml").unlink()
        (file,) = (folder / "bag").iterdir()
        os.truncate(file, int(file.stat().st_size * recording.share_kept))
    np.savetxt(folder / "truth.tum", recording.truth, "%.6f")
    scans = int(len(recording.clouds) * recording.share_kept)
    (folder / "info.json").write_text(json.dumps(recording.info | {"scans": scans}))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", metavar="FAULT", help=f"by default, all: {', '.join(FAULTS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dlio", default="dlio run", help="'BAG -o DIR' is appended; empty only makes the bags")
    args = parser.parse_args()
    if unknown := [name for name in args.faults if name not in FAULTS]:
        parser.error(f"unknown fault {unknown[0]}; choose from {', '.join(FAULTS)}")
    failed = False
    print("| fault | ATE m | limit m | |\n|---|---|---|---|")
    for name in args.faults or FAULTS:
        folder, limit = prepare(name, args.seed), FAULTS[name].limit_m
        if args.dlio:
            ate = referee.score("dlio", folder, args.dlio, 150)["ate_m"]
            over = limit is not None and not ate <= limit
            failed |= over
            print(f"| {name} | {ate:.4f} | {limit or '-'} | {'OVER' if over else ''} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
