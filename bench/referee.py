"""Score dlio_py beside C++ peers on the same recordings. See docs/benchmarks.md."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from peers import PEERS
from scipy.spatial.transform import Rotation

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("REFEREE_CACHE", Path.home() / ".cache/dlio-referee")).resolve()
SIMULATED = ["walk", "dense", "shake", "drone", "office", "drive", "rolling", "tunnel", "thicket", "revisit"]
RECORDINGS = Path(os.environ.get("REFEREE_RECORDED", HERE / "recorded"))
RECORDED = sorted(path.stem for path in RECORDINGS.glob("*.npz"))


def prepare(name: str, seed: int) -> Path:
    """Return a sequence's folder, making it on first use."""
    folder = CACHE / (f"{name}-{seed}" if name in SIMULATED else name)
    if not (folder / "info.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        # In a child, so that the generator's memory is not counted into later runs' peaks.
        call = (
            f"sequences.generate({name!r}, {seed}, folder)"
            if name in SIMULATED
            else f"recorded.convert({name!r}, folder)"
        )
        code = f"import pathlib, {call.split('.')[0]}; folder = pathlib.Path({str(folder)!r}); {call}"
        subprocess.run([sys.executable, "-B", "-c", code], cwd=HERE, check=True)
    return folder


def ate(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Position RMSE after a rigid alignment, with the truth interpolated at the estimate's stamps."""
    if len(estimate) < 3 or not np.isfinite(estimate).all() or (np.diff(estimate[:, 0]) < 0.004).any():
        return float("inf")  # stamps must rise, by a scan at a time
    inside = (estimate[:, 0] >= truth[0, 0]) & (estimate[:, 0] <= truth[-1, 0])
    if inside.mean() < 0.9:
        return float("inf")
    estimate = estimate[inside]
    wanted = np.column_stack([np.interp(estimate[:, 0], truth[:, 0], truth[:, i]) for i in (1, 2, 3)])
    a, b = wanted - wanted.mean(0), estimate[:, 1:4] - estimate[:, 1:4].mean(0)
    return float(np.sqrt(((a - Rotation.align_vectors(a, b)[0].apply(b)) ** 2).sum(1).mean()))


def tilt(estimate: np.ndarray, truth: np.ndarray) -> float:
    """RMS angle, in degrees, between the estimated and the true direction of gravity in the body frame."""
    nearest = np.searchsorted(truth[:, 0], estimate[:, 0]).clip(0, len(truth) - 1)
    ours, true = (Rotation.from_quat(rows[:, 4:]).inv().apply([0, 0, 1]) for rows in (estimate, truth[nearest]))
    return float(np.degrees(np.sqrt((np.arccos((ours * true).sum(1).clip(-1, 1)) ** 2).mean())))


def score(system: str, folder: Path, dlio: str, limit_s: float) -> dict:
    """Run one system in its own process. A crash, a time-out or under 90% of the poses give an infinite ATE."""
    scans = json.loads((folder / "info.json").read_text())["scans"]
    with tempfile.TemporaryDirectory() as scratch, open(Path(scratch) / "log", "w+") as log:
        out = Path(scratch) / "out"
        if system in PEERS:
            command = [sys.executable, "-B", str(HERE / "peers.py"), system, str(folder), str(out)]
        else:
            command = [*shlex.split(dlio), str(folder / "bag"), "-o", str(out)]
        started = time.perf_counter()
        child = subprocess.Popen(command, stdout=log, stderr=log)
        watchdog = threading.Timer(limit_s, child.kill)
        watchdog.start()
        _, status, usage = os.wait4(child.pid, 0)
        watchdog.cancel()
        result = {
            "ate_m": float("inf"),
            "tilt_deg": float("inf"),
            "ms_per_scan": float("inf"),
            "wall_s": time.perf_counter() - started,
            "cpu_s": usage.ru_utime + usage.ru_stime,
            "peak_mb": usage.ru_maxrss / 1024,
        }
        if status or not all((out / name).exists() for name in ("trajectory.tum", "summary.json")):
            log.seek(0)
            print(f"{system} failed on {folder.name}: status {status}: {log.read()[-300:]}", file=sys.stderr)
            return result
        estimate = np.loadtxt(out / "trajectory.tum", ndmin=2)
        result["ms_per_scan"] = 1000 * json.loads((out / "summary.json").read_text())["compute_seconds"] / scans
        if len(estimate) >= 0.9 * scans:
            truth = np.loadtxt(folder / "truth.tum")
            result["ate_m"] = ate(estimate, truth)
            if np.isfinite(result["ate_m"]):
                result["tilt_deg"] = tilt(estimate, truth)
        return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequences", nargs="*", default=SIMULATED + RECORDED)
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other worlds, motion and sensor errors")
    parser.add_argument(
        "--systems", default=",".join(["dlio", *PEERS]), help="comma-separated; empty only prepares the data"
    )
    parser.add_argument("--dlio", default="dlio run", help="the command; 'BAG -o DIR' is appended")
    parser.add_argument("--limit", type=float, default=150, help="seconds after which a run is ended")
    parser.add_argument("--json", type=Path, help="also write the results here")
    args = parser.parse_args()
    results: dict[str, dict] = {}
    print("| sequence | system | ATE m | tilt deg | ms/scan | wall s | CPU s | peak MB |\n" + "|---" * 8 + "|")
    for name in args.sequences:
        folder = prepare(name, args.seed)
        for system in filter(None, args.systems.split(",")):
            r = results.setdefault(name, {})[system] = score(system, folder, args.dlio, args.limit)
            print(
                f"| {name} | {system} | {r['ate_m']:.4f} | {r['tilt_deg']:.2f} | {r['ms_per_scan']:.1f} "
                f"| {r['wall_s']:.1f} | {r['cpu_s']:.1f} | {r['peak_mb']:.0f} |",
                flush=True,
            )
    if args.json:
        args.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
