"""Stretches of the real city drive, through lesser LiDARs and from many starts. One run says little; the worst of many says more.

python stretches.py [--seed N] [--starts K] [--systems dlio,kiss-icp] [--dlio 'dlio run'] [--json FILE]
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import city
import numpy as np
import referee

FAILED_PCT = 5.0  # of drift. The reference itself is good to about 1.2%
MOVING = (200, 1100), (1550, city.SCANS - city.STRETCH)  # starts from which the car goes over 100 m


def names(seed: int, starts: int) -> list[str]:
    """Each view from `starts` starts of its own. Every third has the IMU."""
    rng = np.random.default_rng(seed)
    return [
        f"{'city-imu' if (i + k) % 3 == 2 else 'city'}:{view}@{rng.integers(*MOVING[k % 2])}"
        for i, view in enumerate(city.VIEWS)
        for k in range(starts)
    ]


def tally(runs: list[dict]) -> dict:
    drift = np.array([run.get("drift_pct", np.inf) for run in runs])
    failed, held = drift > FAILED_PCT, [run for run in runs if run.get("drift_pct", np.inf) <= FAILED_PCT]
    return {"runs": len(runs), "failed": int(failed.sum()), "failed_silently": sum(run["silent"] >= run["wrong"] / 2 for run, bad in zip(runs, failed, strict=True) if bad),
            "median_drift_pct": float(np.median(drift)), "median_bend_deg": float(np.median([abs(run["bend_deg"]) for run in held] or [np.inf]))}  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--starts", type=int, default=3)
    parser.add_argument(
        "--systems", default="dlio", help="comma-separated. kiss-icp ignores the IMU; the other peers need it"
    )
    parser.add_argument("--dlio", default="dlio run")
    parser.add_argument("--json", type=Path)
    args, results = parser.parse_args(), {}
    print("| stretch | system | drift % | bend deg | wrong | silent | health |\n|---|---|---|---|---|---|---|")
    for name in names(args.seed, args.starts):
        for system in args.systems.split(","):
            if system in ("dlio", "kiss-icp") or name.startswith("city-imu"):
                r = results.setdefault(system, {})[name] = referee.score(
                    system, referee.prepare(name, 0), args.dlio, 900
                )
                print(
                    f"| {name} | {system} | {r.get('drift_pct', np.inf):.2f} | {r.get('bend_deg', np.inf):.2f} | {r['wrong']:.1%} | {r['silent']:.1%} | {r.get('health', '')} |",
                    flush=True,
                )
    if args.json:
        args.json.write_text(json.dumps(results, indent=1))
    print(json.dumps({system: tally(list(runs.values())) for system, runs in results.items()}))


if __name__ == "__main__":
    main()
