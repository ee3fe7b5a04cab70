"""One recorded run through the back end, which closes its loops and fuses its fixes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dlio_py.backend.backend import Backend, Progress
from dlio_py.backend.fixes import Fix
from dlio_py.backend.reports import report_fixes, report_loops
from dlio_py.backend.submaps import Correction, StepSample
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.mapper import LOOK_NS, LOOK_POINTS
from dlio_py.odometry.estimate import Health
from dlio_py.odometry.tuning import MAPPED
from dlio_py.survey.recorded import FIX, HEALTHS, Run


class Replay:
    """A run, and the `backend` that has solved it by itself."""

    def __init__(self, run: Run, config: Config, log: LogOnce, read: Progress, searched: Progress) -> None:
        self.run, self._log = run.by_odometry(), log
        self._topic, self._given_offset = _receiver_of(run, config)
        gnss = replace(config.gnss, enabled=bool(len(run.fixes)), time_offset=self._given_offset)
        config = replace(config, map=replace(config.map, close_loops=True, extend=False, path=""), gnss=gnss)
        self.backend, count = Backend(config, log), len(run.rows)
        for done, sample in enumerate(_samples(self.run, MAPPED * config.registration.points), 1):
            self.backend.add(sample)
            read(done, count)
        for fix in run.fixes.tolist():
            self.backend.track.add_fix(Fix(*fix))
        self.backend.update(is_last=True, progress=searched)

    def report(self) -> dict[str, Any]:
        """Gives the back end's messages, and returns its entries for the summary."""
        facts: dict[str, Any] = {"loops": report_loops(self.backend, self._log)}
        if len(self.run.fixes):
            facts["gnss"] = report_fixes(self.backend, self._log, self._topic, self._given_offset)
        return facts

    def placed(self, corrections: Sequence[np.ndarray] | None) -> Run:
        """The run with each submap at its `T_map_odom`, or else as odometry has it, and with only its good fixes."""
        run = replace(self.run, fixes=np.array([tuple(fix) for fix in self.backend.track.good_fixes()], FIX))
        if not corrections:
            return run
        correction, poses = Correction(self.backend.submaps, corrections), run.places["pose"].copy()
        for row in run.rows:
            poses[row] = correction(int(run.steps["stamp_ns"][row]), poses[row, :3, 3]) @ poses[row]
        return run.moved(poses)


def _receiver_of(run: Run, config: Config) -> tuple[str, float]:
    """The topic that a run's fixes came on, and the `gnss.time_offset` that they were read with."""

    def fact(kind: type | tuple[type, ...], default: Any, *path: str) -> Any:
        value: Any = run.facts
        for key in path:
            value = value.get(key) if isinstance(value, dict) else None
        return value if isinstance(value, kind) else default

    topic = fact(str, config.gnss.topic or "the GNSS topic", "gnss", "topic")
    return topic, fact((int, float), config.gnss.time_offset, "config", "gnss", "time_offset")


def _samples(run: Run, points: int) -> Iterator[StepSample]:
    """A keyframe has so many points, and one a second has more, as in a live run."""
    dense_ns = -math.inf
    for row in run.rows:
        step, cloud = run.steps[row], None
        stamp_ns, gravity = int(step["stamp_ns"]), step["gravity"]
        if step["is_keyframe"]:
            is_dense = stamp_ns - dense_ns >= LOOK_NS
            cloud = run.cloud(row, LOOK_POINTS if is_dense else points)
            dense_ns = stamp_ns if is_dense and cloud is not None else dense_ns
        yield StepSample(
            stamp_ns,
            int(step["index"]),
            step["pose"],
            np.roll(step["covariance"].astype(float), 3, (0, 1)),
            HEALTHS[step["health"]] is Health.LOST,
            -gravity / math.hypot(*gravity) if step["uses_imu"] and gravity.any() else None,
            bool(step["is_new_map"]),
            cloud,
            None,
        )
