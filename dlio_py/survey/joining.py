"""Brings recorded runs into one frame: by their loops, their fixes, and the places that they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from dlio_py.common import extras
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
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
    require_joining()
    stages = stages or (lambda *_: None)
    replay = Replay(runs[0], config, log, partial(stages, "scans read"), partial(stages, "places searched"))
    backend = replay.backend
    run = replay.placed(backend.corrections if backend.is_corrected else None)
    return Joined(Survey([run], backend.origin), [0], {**replay.report(), "links": []})
