"""Adjusts all poses of a survey at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dlio_py.common.geometry import invert, rigid, yaw_of
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.survey.adjustment.chain import Chain, turned
from dlio_py.survey.adjustment.planes import Noise, up_of
from dlio_py.survey.adjustment.problem import Problem
from dlio_py.survey.recorded import Run
from dlio_py.survey.run_file import Survey

# How far a real point is from its plane: m, and m more per metre of range.
ACROSS, BEARING = 0.03, 7.5e-4
SLACKS = 0.08, 0.04, 0.02, 0.0, 0.0, 0.0  # m by which the poses may still disagree, in each round
KEPT = 0.8  # of the points on planes: an adjustment that keeps fewer has blurred the map. A sound one loses 2% at most
LIFTED = 4  # rounds in which the lifts are unknowns
STAGE = "rounds of adjusting"


def adjust(
    survey: Survey, config: Config, log: LogOnce, stages: Callable[[str, int, int], None] = lambda *_: None
) -> tuple[Survey, dict[str, Any]]:
    """The adjusted survey, and its facts for the summary. `stages` is told of the progress, and may raise."""
    done, up = 0, (0.0, 0.0, 0.0)
    unchanged = survey, {"poses": 0, "planes": 0, "largest_move": 0.0}
    if any(len(run.rows) < 2 for run in survey.runs):
        log.warn("refine.short", "A run of one scan has nothing to adjust, so the poses are left as they were.")
        return unchanged
    problem = Problem(survey, config, lambda: stages(STAGE, done, len(SLACKS)))
    first, on_planes = problem.chains[0], len(problem.planes(Noise(ACROSS, BEARING, up), 0).scan)
    for done, slack in enumerate(SLACKS):
        if done == LIFTED:
            problem.drop_lifts()
        noise = Noise(math.hypot(ACROSS, slack), BEARING * (1 + slack / 0.04), up)
        planes = problem.planes(noise, done)
        problem.step(planes)
        if not done:
            up = tuple((first.up if first.knows_gravity or survey.origin else up_of(planes.normals)).tolist())
        del planes  # before the next are made
    stages(STAGE, len(SLACKS), len(SLACKS))
    planes = problem.planes(Noise(ACROSS, BEARING, (0.0, 0.0, 0.0)), 0)
    if len(planes.scan) < KEPT * on_planes:
        log.warn(
            "refine.worse",
            "Adjusting made the surfaces less sharp, so only loops and fixes correct the poses. `dlio check` on the "
            "recording may tell why.",
        )
        return unchanged
    runs = [chain.result() for chain in problem.chains]
    if survey.origin is None:
        back = _to_first_pose(first, runs[0].places["pose"][first.rows[0]])
        runs = [_carried(run, back) for run in runs]
    moves = (
        np.linalg.norm((a.places["pose"] - b.places["pose"])[:, :3, 3], axis=1).max()
        for a, b in zip(runs, survey.runs, strict=True)
    )
    poses = sum(len(chain.rows) for chain in problem.chains)
    return Survey(runs, survey.origin), {"poses": poses, "planes": len(planes.ends), "largest_move": float(max(moves))}


def _carried(run: Run, move: np.ndarray) -> Run:
    """The poses before a jump back in time have another origin, and stay."""
    poses = run.places["pose"].copy()
    poses[run.rows.start :] = move @ poses[run.rows.start :]
    return run.moved(poses)


def _to_first_pose(chain: Chain, adjusted: np.ndarray) -> np.ndarray:
    """The move that puts the first pose back. With an IMU, only its place and heading go back, and z points up."""
    before = chain.run.places["pose"][chain.rows[0]]
    if not chain.knows_gravity:
        return before @ invert(adjusted)
    axis = np.cross(chain.up, (0.0, 0.0, 1.0))
    level = turned(axis / np.sinc(math.atan2(np.linalg.norm(axis), chain.up[2]) / np.pi))
    turn = turned(np.array([0.0, 0.0, yaw_of(before[:3, :3] @ (level @ adjusted[:3, :3]).T)])) @ level
    return rigid(turn, before[:3, 3] - turn @ adjusted[:3, 3])
