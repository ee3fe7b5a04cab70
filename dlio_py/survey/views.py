"""A survey as the products take it: its scans, a share of them, or a map that is made anew from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.dense import PlacedScan
from dlio_py.mapping.mapper import LOOK_NS, LOOK_POINTS, Keyframe, Mapper
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.tuning import MAPPED
from dlio_py.survey.recorded import Run
from dlio_py.survey.run_file import Survey

Progress = Callable[[int, int], None]  # how many are done, and how many there are
SAME_PLACE = 1e-5  # m; a map's route and its run's poses differ only by rounding


def scans_of(survey: Survey, progress: Progress | None = None) -> Iterator[PlacedScan]:
    """Run after run."""
    for number, row in _counted([(n, row) for n, run in enumerate(survey.runs) for row in run.rows], progress):
        yield from (scan._replace(run=number + 1) for scan in survey.runs[number].scans(range(row, row + 1)))


def decimated(survey: Survey, every: int) -> Survey:
    """With each run's first scan and every so many after it. One is a keyframe if any that it stands for was."""
    runs = []
    for run in survey.runs:
        rows = [row for row in run.rows if run.places["is_placed"][row] and run.parts(row)][::every]
        steps, places = run.steps.copy(), run.places.copy()
        places["is_placed"] = np.isin(np.arange(len(places)), rows)
        steps["is_keyframe"][rows] = np.diff(np.cumsum(run.steps["is_keyframe"])[rows], prepend=0) > 0
        runs.append(replace(run, steps=steps, places=places))
    return survey._replace(runs=runs)


def in_order_of_time(survey: Survey) -> list[Run]:
    """By their first scans. Those that begin together stay in their order."""
    return sorted(survey.runs, key=lambda run: int(run.steps["stamp_ns"][run.rows.start]))


def map_of(survey: Survey, config: Config, log: LogOnce, progress: Progress | None = None) -> TiledMap:
    """From the keyframes. Each run renews the map of those before it in time, as `--extend` does."""
    runs, made = in_order_of_time(survey), None
    rows = [[row for row in run.rows if run.steps["is_keyframe"][row] and run.places["is_placed"][row]] for run in runs]
    ticks = _counted([row for own in rows for row in own], progress)
    for run, own in zip(runs, rows, strict=True):
        first = 0 if made is None else int(made.submaps["end"].max(initial=0))
        keyframes = _keyframes(run, (next(ticks) for _ in own), first, MAPPED * config.registration.points)
        base, made = made, Mapper.replay(config.map, keyframes, log, made).close()
        if base is not None:
            made.route = np.concatenate([base.route, made.route])
            made.submaps = np.concatenate([base.submaps, made.submaps])
    list(ticks)
    assert made is not None
    made.origin = survey.origin
    return made


def on_route(run: Run, tiled_map: TiledMap) -> np.ndarray:
    """Which poses of a map's route are this run's. None are, unless the map was made with it."""
    route, start = tiled_map.route, run.rows.start
    rows = start + np.searchsorted(run.steps["stamp_ns"][start:-1], route["stamp_ns"])
    gaps = np.abs(run.places["pose"][rows] - route["pose"]).max(axis=(1, 2), initial=0.0)
    return (run.steps["stamp_ns"][rows] == route["stamp_ns"]) & (gaps < SAME_PLACE)


def covers(runs: list[Run], tiled_map: TiledMap) -> bool:
    """Whether these are all the runs that a map was made with."""
    return bool(runs) and bool(np.any([on_route(run, tiled_map) for run in runs], axis=0).all())


def _keyframes(run: Run, rows: Iterator[int], first_index: int, points: int) -> Iterator[Keyframe]:
    looked_ns = -(2**62)
    for row in rows:
        stamp_ns, index = int(run.steps["stamp_ns"][row]), first_index + int(run.steps["index"][row])
        is_look = stamp_ns - looked_ns >= LOOK_NS  # it will carve, which takes more points
        if (cloud := run.cloud(row, max(points, LOOK_POINTS * is_look))) is not None:
            looked_ns = stamp_ns if is_look else looked_ns
            yield Keyframe(cloud, run.places["pose"][row], index, stamp_ns)


def _counted(items: list[Any], progress: Progress | None) -> Iterator[Any]:
    for done, item in enumerate(items, 1):
        yield item
        if progress:
            progress(done, len(items))
