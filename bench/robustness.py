"""The estimator under other settings, starts and cuts: `python robustness.py JOB [--seed N]`. Needs dlio_py installed.

draws     `city` and `city-imu`, with five numbers of points
settings  `city`, `city-imu` and `drive`, with the IMU's noise from 0.1 to 100 times, and 500 to 5,000 points
starts    `highway`, begun at every second
halved    the recorded sequences, with every second scan only
cut       the same, with 25 scans cut out of the middle and the stamps closed up
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import referee

from dlio_py import load_config
from dlio_py.bags.reader import Bag
from dlio_py.common.log_once import LogOnce
from dlio_py.pipeline import Session
from dlio_py.sensors.frontend import Frontend
from dlio_py.sensors.measurements import ImuSample
from dlio_py.tools.preview import find_sensors
from dlio_py.tools.trajectory import Trajectory
from dlio_py.warmup import compile_kernels

CUT, SHORTEST = 25, 50  # scans


class Run(NamedTuple):
    sequence: str
    settings: dict[str, Any] = {}
    scans: slice = slice(None)
    is_cut: bool = False


def runs_of(job: str) -> list[Run]:
    if job == "draws":
        return [Run(name, {"registration.points": n}) for name in ("city", "city-imu") for n in range(840, 961, 30)]
    if job == "settings":
        imu, points = load_config().imu, [{"registration.points": n} for n in (900, 500, 2000, 5000)]
        noises = [
            {f"imu.{key}": getattr(imu, key) * k} for key in ("gyro_noise", "accel_noise") for k in (0.1, 10, 30, 100)
        ]
        inertial = [
            Run(name, each) for name in ("drive", "city-imu") for each in (*points, *noises, {"imu.topic": "none"})
        ]
        return inertial + [Run("city", each) for each in points]
    if job == "starts":
        return [Run("highway", scans=slice(first, None)) for first in range(0, 400, 10)]
    return [Run(name, scans=slice(None, None, 1 + (job == "halved")), is_cut=job == "cut") for name in referee.RECORDED]


def events_of(folder: Path) -> tuple[list[Any], np.ndarray]:
    """A bag's samples and sweeps, and T_imu_base."""
    config, log, events = load_config(), LogOnce.unheard(), []
    with Bag(folder / "bag", log) as bag:
        sensors = find_sensors(bag, config, log)
        frontend = Frontend(config, sensors.selection, sensors.tree, log)
        frontend.imu_lead_ns = 100_000_000
        for topic, arrival_ns, message in bag.messages(sensors.topics):
            if topic == sensors.selection.imu:
                events += frontend.add_imu(message, arrival_ns)
            elif topic in sensors.selection.lidars.values():
                events += frontend.add_cloud(topic, message, arrival_ns)
    return events + frontend.flush(), frontend.rig.T_imu_base if frontend.rig else np.eye(4)


def stamp_of(event: Any) -> int:
    return event.stamp_ns if isinstance(event, ImuSample) else event[0].end_ns


def closed_up(events: list[Any], start_ns: int, end_ns: int) -> Iterator[Any]:
    for event in events:
        if stamp_of(event) < start_ns:
            yield event
        elif stamp_of(event) >= end_ns and isinstance(event, ImuSample):
            yield event._replace(stamp_ns=event.stamp_ns - end_ns + start_ns)
        elif stamp_of(event) >= end_ns:
            yield tuple(replace(scan, end_ns=scan.end_ns - end_ns + start_ns) for scan in event)


def score(run: Run, events: list[Any], T_imu_base: np.ndarray, truth: np.ndarray) -> str:
    stamps = [stamp_of(event) for event in events if not isinstance(event, ImuSample)][run.scans]
    kept, first_ns = set(stamps), stamps[0] - 150_000_000
    events = [e for e in events if (e.stamp_ns > first_ns if isinstance(e, ImuSample) else stamp_of(e) in kept)]
    if run.is_cut:
        if len(stamps) < SHORTEST:
            return "too short"
        middle = (len(stamps) - CUT) // 2
        start_ns, end_ns = ((stamps[n - 1] + stamps[n]) // 2 for n in (middle, middle + CUT))
        events, times = list(closed_up(events, start_ns, end_ns)), truth[:, 0] * 1e9
        truth = np.r_[truth[times < start_ns], truth[times >= end_ns] - np.eye(8)[0] * (end_ns - start_ns) * 1e-9]
    session, trajectory = Session(load_config(None, run.settings), LogOnce.unheard(), keep_map=False), Trajectory()
    for n, event in enumerate(events):
        for step in session.play([event], T_imu_base, final=n == len(events) - 1):
            estimate = step.estimate
            trajectory.append(estimate.stamp_ns, estimate.pose, estimate.health, step.compute_seconds, estimate)
    with tempfile.TemporaryDirectory() as scratch:
        trajectory.write_tum(poses := Path(scratch) / "trajectory.tum")
        trajectory.write_states(states := Path(scratch) / "states.csv")
        told = referee.honesty(np.loadtxt(poses), truth, states)
        ate = referee.ate(np.loadtxt(poses), truth)
    return f"{ate:.3f} | {told['wrong']:.1%} | {told['silent']:.1%} | {told['false_alarms']:.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=("draws", "settings", "starts", "halved", "cut"))
    parser.add_argument("sequences", nargs="*", help="only these")
    parser.add_argument("--seed", type=int, default=0)
    args, loaded = parser.parse_args(), ""
    compile_kernels(load_config(), LogOnce.unheard())
    print("| sequence | with | ATE m | wrong | silent | false alarms |\n|---|---|---|---|---|---|")
    for run in runs_of(args.job):
        if args.sequences and run.sequence not in args.sequences:
            continue
        if run.sequence != loaded:
            folder, loaded = referee.prepare(run.sequence, args.seed), run.sequence
            data = *events_of(folder), np.loadtxt(folder / "truth.tum")
        print(f"| {run.sequence} | {run.settings or run.scans.start or ''} | {score(run, *data)} |", flush=True)


if __name__ == "__main__":
    main()
