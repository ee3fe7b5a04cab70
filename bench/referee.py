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
from scipy.spatial.transform import Rotation, Slerp

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("REFEREE_CACHE", Path.home() / ".cache/dlio-referee")).resolve()
SIMULATED = ["walk", "dense", "shake", "drone", "office", "drive", "rolling", "tunnel", "thicket", "revisit"]
FIELD = [
    "stairs",
    "avia",
    "aerial",
    "legged",
    "highway",
    "warehouse",
    "crowd",
    "dust",
    "forest",
    "meadow",
    "culvert",
    "taped",
]
CITY = ["city", "city-imu", "city-slip"]
RECORDED = sorted(path.stem for path in Path(os.environ.get("REFEREE_RECORDED", HERE / "recorded")).glob("*.npz"))
SETS = {"clean": SIMULATED, "field": FIELD, "recorded": RECORDED, "cities": CITY}


def prepare(name: str, seed: int) -> Path:
    """Return a sequence's folder, making it on first use."""
    module = "sequences" if name in SIMULATED else "field_sequences" if name.partition(":")[0] in FIELD else None
    folder = CACHE / (f"{name}-{seed}" if module else name)
    if not (folder / "info.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        # In a child, so that the generator's memory is not counted into later runs' peaks.
        call = (
            f"{module}.generate({name!r}, {seed}, folder)"
            if module
            else f"{'city' if name.startswith('city') else 'recorded'}.convert({name!r}, folder)"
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


def steps(estimate: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each second's motion, seen from its own start: its last pose's index, and its error in metres and in degrees.

    Unlike the ATE it uses no alignment, which can hide a path that is driven backwards.
    """
    t, known = estimate[:, 0] - truth[0, 0], truth[:, 0] - truth[0, 0]
    last = np.flatnonzero((t >= max(t[0], 0) + 1) & (t <= known[-1]))
    first, at = np.searchsorted(t, t[last] - 1.001), t.clip(0, known[-1])
    true = (
        np.column_stack([np.interp(at, known, truth[:, i]) for i in (1, 2, 3)]),
        Slerp(known, Rotation.from_quat(truth[:, 4:]))(at),
    )
    (shift, turn), (true_shift, true_turn) = (
        (r[first].inv().apply(p[last] - p[first]), r[first].inv() * r[last])
        for p, r in ((estimate[:, 1:4], Rotation.from_quat(estimate[:, 4:])), true)
    )
    return last, np.linalg.norm(shift - true_shift, axis=1), np.degrees((turn * true_turn.inv()).magnitude())


def drift(estimate: np.ndarray, truth: np.ndarray) -> dict:
    """Over each 100 m of the true path: the RMS position error in %, and the mean error in pitch, with its sign, in degrees."""
    known = truth[:, 0] - truth[0, 0]
    at = (estimate[:, 0] - truth[0, 0]).clip(0, known[-1])
    true = (
        np.column_stack([np.interp(at, known, truth[:, i]) for i in (1, 2, 3)]),
        Slerp(known, Rotation.from_quat(truth[:, 4:]))(at),
    )
    way = np.r_[0, np.linalg.norm(np.diff(true[0], axis=0), axis=1).cumsum()]
    first = np.flatnonzero(way + 100 <= way[-1])
    if not len(first):
        return {}
    last = np.searchsorted(way, way[first] + 100)
    (shift, turn), (true_shift, true_turn) = (
        (r[first].inv().apply(p[last] - p[first]), r[first].inv() * r[last])
        for p, r in ((estimate[:, 1:4], Rotation.from_quat(estimate[:, 4:])), true)
    )
    return {
        "drift_pct": float(np.sqrt(((shift - true_shift) ** 2).sum(1).mean())),
        "bend_deg": float(np.degrees((true_turn.inv() * turn).as_rotvec()[:, 1].mean())),
    }


def honesty(estimate: np.ndarray, truth: np.ndarray, states: Path) -> dict:
    """A step is wrong beyond 0.5 m (or 10% of its length) or 5 degrees. It is silent unless `states.csv` owns up to it."""
    last, metres, degrees = steps(estimate, truth)
    first = np.searchsorted(estimate[:, 0], estimate[last, 0] - 1.001)
    far, askew = (
        metres > np.maximum(0.5, 0.1 * np.linalg.norm(estimate[last, 1:4] - estimate[first, 1:4], axis=1)),
        degrees > 5,
    )
    silent, found = far | askew, {}
    if states.exists():
        rows = np.genfromtxt(states, delimiter=",", names=True, dtype=None, encoding="utf-8")
        if len(rows) != len(estimate):
            sys.exit(f"states.csv has {len(rows)} rows for {len(estimate)} poses")
        lost, sigma_m, sigma_deg = (np.array([np.nan_to_num(column[a : b + 1]).max() for a, b in zip(first, last, strict=True)])
                                    for column in (rows["health"] == "lost", rows["sigma_m"], rows["sigma_deg"]))  # fmt: skip
        silent = ~lost & (far & (metres > 4 * sigma_m) | askew & (degrees > 4 * sigma_deg))
        alarm = (metres < 0.1) & (degrees < 1) & (lost | (sigma_m > 0.25) | (sigma_deg > 2.5))
        found = {"sigma_m": float(np.median(rows["sigma_m"])), "false_alarms": float(alarm.mean())}
    return {
        "step_m": float(np.sqrt((metres**2).mean())),
        "wrong": float((far | askew).mean()),
        "silent": float(silent.mean()),
        **found,
    }


def score(system: str, folder: Path, dlio: str, limit_s: float) -> dict:
    """Run one system in its own process. A crash, a time-out or poses for under 90% of the scans score an infinite ATE."""
    info = json.loads((folder / "info.json").read_text())
    scans = info["scans"]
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
        result = {"ate_m": float("inf"), "tilt_deg": float("inf"), "ms_per_scan": float("inf"), "cpu_ms_per_scan": float("inf"), "step_m": float("inf"), "wrong": 1.0, "silent": 1.0, "wall_s": time.perf_counter() - started,
                  "cpu_s": usage.ru_utime + usage.ru_stime, "peak_mb": usage.ru_maxrss / 1024}  # fmt: skip
        if status or not all((out / name).exists() for name in ("trajectory.tum", "summary.json")):
            log.seek(0)
            print(f"{system} failed on {folder.name}: status {status}: {log.read()[-300:]}", file=sys.stderr)
            return result
        estimate = np.loadtxt(out / "trajectory.tum", ndmin=2)
        summary = json.loads((out / "summary.json").read_text())
        result["ms_per_scan"] = 1000 * summary["compute_seconds"] / scans
        result["cpu_ms_per_scan"] = (
            1000 * summary.get("cpu_seconds", summary["compute_seconds"]) / scans
        )  # on all threads; dlio has one
        result |= {key: summary[key] for key in ("health", "warnings") if key in summary}  # what it said of itself
        if len(estimate) >= 0.9 * scans:
            truth = np.loadtxt(folder / "truth.tum")
            result["ate_m"] = ate(estimate, truth)
            if np.isfinite(result["ate_m"]):
                result["tilt_deg"] = tilt(estimate, truth)
                result |= honesty(estimate, truth, out / "states.csv") | drift(estimate, truth)
                if "end" in info:
                    result["end_m"] = float(
                        np.linalg.norm(
                            Rotation.from_quat(estimate[0, 4:]).inv().apply(estimate[-1, 1:4] - estimate[0, 1:4])
                            - info["end"]
                        )
                    )
        return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sequences",
        nargs="*",
        default=["clean", "field", "recorded"],
        help="names, or the sets: clean, field, recorded, cities",
    )
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other worlds, motion and sensor errors")
    parser.add_argument(
        "--systems", default=",".join(["dlio", *PEERS]), help="comma-separated; empty only prepares the data"
    )
    parser.add_argument("--dlio", default="dlio run", help="the command; 'BAG -o DIR' is appended")
    parser.add_argument("--limit", type=float, default=600, help="seconds after which a run is ended")
    parser.add_argument("--json", type=Path, help="also write the results here")
    args = parser.parse_args()
    if "recorded" in args.sequences and not RECORDED:
        sys.exit("Set REFEREE_RECORDED to the folder of the recordings.")
    results: dict[str, dict] = {}
    print(
        "| sequence | system | ATE m | step m | wrong | silent | false alarms | tilt deg | ms/scan | wall s | CPU s | peak MB |\n|---|---|---|---|---|---|---|---|---|---|---|---|"
    )
    for name in (name for word in args.sequences for name in SETS.get(word, [word])):
        folder = prepare(name, args.seed)
        for system in filter(None, args.systems.split(",")):
            if system in PEERS and system != "kiss-icp" and not json.loads((folder / "info.json").read_text())["imu"]:
                continue
            r = results.setdefault(name, {})[system] = score(system, folder, args.dlio, args.limit)
            print(
                f"| {name} | {system} | {r['ate_m']:.4f} | {r['step_m']:.4f} | {r['wrong']:.1%} | {r['silent']:.1%} | {r.get('false_alarms', 0):.1%} | {r['tilt_deg']:.2f} | {r['ms_per_scan']:.1f} | {r['wall_s']:.1f} | {r['cpu_s']:.1f} | {r['peak_mb']:.0f} |"
                + (f" ends {r['end_m']:.2f} m off" if "end_m" in r else ""),
                flush=True,
            )
    if args.json:
        args.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
