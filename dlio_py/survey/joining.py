"""Brings recorded runs into one frame: by their loops, their fixes, and the places that they share."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from dlio_py.backend.loops import discrepancy
from dlio_py.common import extras
from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import apply
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.survey.group import Group
from dlio_py.survey.overlap import SEEDS, Overlap
from dlio_py.survey.places import Link, Places
from dlio_py.survey.recorded import Run
from dlio_py.survey.replay import Replay
from dlio_py.survey.run_file import Survey

Stages = Callable[[str, int, int], None]  # what is counted, how many are done, and how many there are


class Joined(NamedTuple):
    survey: Survey  # the runs that hang together, in the order given. Each has only its good fixes, retimed
    members: list[int]  # their indices among the given runs
    facts: dict[str, Any]  # for the summary


def require_joining() -> None:
    extras.require("gtsam", "Refining or joining runs")


def join(runs: Sequence[Run], config: Config, log: LogOnce, stages: Stages | None = None) -> Joined:
    """The largest group of runs that overlap; of two as large, the one with the earliest run.

    Its frame is east, north and up if any has fixes, and else that of its first run, level if any has an IMU. Nothing
    else depends on the order. What had corrected the runs before plays no part.
    """
    require_joining()
    if not runs:
        raise DlioError("There is no run to join. Give at least one.")
    stages, places = stages or (lambda *_: None), []
    notes: list[list[tuple[int, str]]] = [[] for _ in runs]  # held back, as those of a run that is left out mislead
    for number, (run, own) in enumerate(zip(runs, notes, strict=True), 1):
        name, own_log = f" of run {number}" * (len(runs) > 1), log if len(runs) == 1 else _held_in(own)
        read, searched = partial(stages, f"scans{name} read"), partial(stages, f"places{name} searched")
        places.append(Places(Replay(run, config, own_log, read, searched), config.map.cell_size))
    groups, doubts = _grouped(places, stages)
    group = min(groups, key=lambda g: (-sum(map(bool, g.runs)), min(map(places.index, g.runs))))  # blind runs count 0
    members = sorted(map(places.index, group.runs))
    reports = {member: places[member].replay.report() for member in members}
    for member in members:
        for level, text in notes[member]:
            (log.warn if level >= logging.WARNING else log.info)(f"run.{member}.{text}", f"Run {member + 1}: {text}")
    for member, other in enumerate(places):
        if member not in members and any({other, run} in doubts for run in group.runs):
            log.warn(
                f"join.doubt.{member}",
                f"Run {member + 1} fits the others at some place, but that is not borne out: the site may only look "
                "alike, repeat, or have changed much. If it is the same, record 30 m more along their path.",
            )
    if len(members) == 1:
        replay = group.runs[0].replay
        placed = [replay.placed(replay.backend.corrections if replay.backend.is_corrected else None)]
    else:
        group.take_frame_of([places[member] for member in members])
        placed = [places[member].replay.placed(places[member].corrections) for member in members]
    links = [_described(link, places) for link in group.links]
    return Joined(Survey(placed, group.origin), members, {**_merged(reports), "links": links})


def _held_in(notes: list[tuple[int, str]]) -> LogOnce:
    return LogOnce(lambda level, text: notes.append((level, text)))


def _grouped(places: Sequence[Places], stages: Stages) -> tuple[list[Group], list[set[Places]]]:
    """The groups, and the pairs that were refused in doubt. Long runs come first, whatever the given order."""

    def rank(run: Places) -> tuple[float, bytes]:
        return -run.submaps.travel if len(run) else 1.0, run.replay.run.steps["pose"][-1].tobytes()

    def tick() -> None:  # how many places will be compared is not known beforehand
        done = next(ticks)
        stages("places compared", done, max(total, done + 1))

    waiting, groups, doubts = sorted(places, key=rank), [], []
    ticks, total = count(1), sum(len(run) + SEEDS for run in waiting[1:])
    while waiting:
        groups.append(group := Group(waiting.pop(0)))
        tried: dict[Places, list[Places]] = {run: [] for run in waiting}
        while run := next((run for run in waiting if len(run) and len(tried[run]) < len(group.runs)), None):
            fresh = [member for member in group.runs if member not in tried[run]]
            overlap, tried[run] = Overlap(group, run, tick), list(group.runs)
            if links := overlap.links(fresh):
                group.add(run, links)
                waiting.remove(run)
            elif overlap.is_doubtful:
                doubts += [{run, member} for member in fresh]
    if done := next(ticks) - 1:
        stages("places compared", max(total, done + 1), max(total, done + 1))
    return groups, doubts


def _merged(reports: dict[int, dict[str, Any]]) -> dict[str, Any]:
    """One run's entries as they are. Of several: all their loops, and the first receiver with the counts of all."""
    if len(reports) == 1:
        return next(iter(reports.values()))
    facts: dict[str, Any] = {"loops": [{**o, "run": run} for run, report in reports.items() for o in report["loops"]]}
    if receivers := [{**report["gnss"], "run": run} for run, report in reports.items() if "gnss" in report]:
        counts = {name: sum(receiver[name] for receiver in receivers) for name in ("fixes", "used")}
        facts["gnss"] = {**{key: receivers[0][key] for key in ("topic", "time_offset")}, **counts, "runs": receivers}
    return facts


def _described(link: Link, places: list[Places]) -> dict[str, Any]:
    """Its runs, their stamps in seconds, the share of points that fit, and the metres that the graph leaves open."""
    ends, position = (link.theirs, link.ours), apply(link.ours.T_map_odom, link.ours.submap.position)
    return {
        "runs": [places.index(end.run) for end in ends],
        "stamps": [end.submap.frames[0].stamp_ns / 1e9 for end in ends],
        "share": link.share,
        "misfit": discrepancy(link.T_map_ours, np.eye(4), position),
    }
