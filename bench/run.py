"""The benchmark's table and plot: `dlio run` beside the C++ peers, on the same bags, in one run.

Real sequences join in when REFEREE_RECORDED names a folder that holds them.
"""

from __future__ import annotations

import argparse
import json
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import referee
from peers import PEERS

Results = dict[str, dict[str, dict[str, float]]]  # sequence -> system -> figure


def measure(
    sequences: list[str], systems: list[str], dlio: str, seed: int, limit_s: float, warm_up: bool = True
) -> Results:
    if warm_up:  # so that compiling is not counted
        with tempfile.TemporaryDirectory() as scratch:
            bag = referee.prepare(sequences[0], seed) / "bag"
            subprocess.run([*shlex.split(dlio), str(bag), "-o", scratch], check=True, capture_output=True)
    results: Results = {}
    for name in sequences:
        folder = referee.prepare(name, seed)
        for system in systems:
            results.setdefault(name, {})[system] = figures = referee.score(system, folder, dlio, limit_s)
            print(f"{name}, {system}: {figures['ate_m']:.4f} m, {figures['ms_per_scan']:.1f} ms", flush=True)
    return results


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def table(results: Results, figure: str, form: str) -> str:
    systems = list(next(iter(results.values())))
    rows = [["sequence", *systems], ["---"] * (len(systems) + 1)]
    for name, row in results.items():
        rows.append([name, *(format(row[s][figure], form) if np.isfinite(row[s][figure]) else "-" for s in systems)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def headlines(results: Results) -> list[str]:
    simulated = {name: row for name, row in results.items() if name in referee.SIMULATED}
    first, lines = next(iter(results.values())), []
    peers = [system for system in first if system in PEERS]
    gains = [
        min(row[p]["ate_m"] for p in peers) / row["dlio"]["ate_m"]
        for n, row in simulated.items()
        if peers and n != "rolling"
    ]
    if gains and "dlio" in first:
        lines.append(f"ATE: {geometric_mean(gains):.1f} times lower than the best peer's, leaving out `rolling`")
    return lines


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 4.8), layout="constrained")
    axes = figure.subplots()
    for system in next(iter(results.values())):
        rows = [row[system] for name, row in results.items() if name in referee.SIMULATED + referee.FIELD]
        points = np.array([(r["ms_per_scan"], r["ate_m"]) for r in rows if np.isfinite(r["ate_m"])]).reshape(-1, 2)
        failed = f" ({len(rows) - len(points)} failed)" if len(points) < len(rows) else ""
        axes.scatter(*points.T, s=55 if system == "dlio" else 28, label=system + failed)
    axes.set(xscale="log", yscale="log", xlabel="compute per scan (ms)", ylabel="ATE (m)")
    axes.set_title("One point per simulated sequence; lower left is better")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequences", nargs="*", default=referee.SIMULATED + referee.FIELD + referee.RECORDED)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peers", default=",".join(PEERS), help="comma-separated; all four take over an hour")
    parser.add_argument("--dlio", default="dlio run", help="the command; 'BAG -o DIR' is appended")
    parser.add_argument("--limit", type=float, default=150, help="seconds after which a run is ended")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/bench"), help="for results.json and the plot")
    args = parser.parse_args()
    systems = ["dlio", *filter(None, args.peers.split(","))]
    results = measure(args.sequences, systems, args.dlio, args.seed, args.limit)
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / "results.json").write_text(json.dumps(results, indent=1))
    plot(results, args.output / "error_against_time.png")
    figures = {
        "ATE, m": ("ate_m", ".4f"),
        "Tilt, deg": ("tilt_deg", ".2f"),
        "Compute, ms per scan": ("ms_per_scan", ".1f"),
        "Peak memory, MB": ("peak_mb", ".0f"),
    }
    for title, figure in figures.items():
        print(f"\n{title}\n\n{table(results, *figure)}")
    print("", *headlines(results), sep="\n")


if __name__ == "__main__":
    main()
