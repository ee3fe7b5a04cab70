"""The Gauss-Newton iterations of a registration, in one compiled call. They pause once if more points are wanted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.association import BATCH, choose_faces, find_cells
from dlio_py.field.blocks import pool
from dlio_py.field.cells import Cells
from dlio_py.field.cloud import COLUMNS, Cloud, middle_of
from dlio_py.field.masks import Masks
from dlio_py.field.planes import neighbour_buffer
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import set_block
from dlio_py.jit.vectors import add_scaled, composed, exponential, part, rows_of
from dlio_py.odometry.factors.intensity import SteepPatches, texture_rows
from dlio_py.odometry.registration.degeneracy import (
    TABLE_ROWS,
    Directions,
    Evidence,
    find_directions,
    keep_open,
    normal_equations,
    weigh_rows,
)
from dlio_py.odometry.registration.deskew import SweepPose, place
from dlio_py.odometry.registration.landmarks import LandmarkQuery, choose_informative, list_candidates
from dlio_py.odometry.registration.residuals import Scores, Viewpoint, field_rows, surface_rows
from dlio_py.odometry.registration.solver import Solution, take_step
from dlio_py.odometry.tuning import (
    ANNEALING,
    CONVERGED,
    INLIER_DISTANCE,
    ITERATIONS,
    MOST_ADDED,
    MOST_EFFORT,
    OPEN_SIGMA,
    TEXTURE_SIGMA,
    TYPICAL_RANGE,
)

ADJACENT = 1.8  # cells: just beyond a neighbour across a corner


class RegistrationTask(NamedTuple):
    """What stays the same while one cloud is registered."""

    cells: Cells
    masks: Masks
    rotation: np.ndarray  # the prior's
    position: np.ndarray
    covariance: np.ndarray
    looseness: float
    origins: np.ndarray  # the cloud's
    plain: int  # its own points, which come first in the workspace
    bearing_noise: float  # as in a `Viewpoint`
    parallax_tag: int
    number: int  # as in a `LandmarkQuery`
    wide_fit_stride: int  # as for `choose_faces`
    field_only: bool
    evidence: Evidence
    shared_sigmas: np.ndarray  # `tuning` explains these three
    map_rate_sigmas: np.ndarray
    open_jitter: float
    coarseness: float  # on the moves that count as small


class Workspace(NamedTuple):
    """Buffers that one cloud after another is registered in."""

    records: np.ndarray  # the cloud's points, and then the landmarks
    placed: np.ndarray  # those in odom, and then the patches of texture
    found: np.ndarray  # each one's cell
    neighbours: np.ndarray
    rows: np.ndarray
    directions: Directions
    leaning: np.ndarray  # `keep_open`'s map

    @classmethod
    def for_points(cls, count: int) -> Workspace:
        size, columns = count + 2 * MOST_ADDED, 3 * count + 4 * MOST_ADDED
        rows = pool(TABLE_ROWS, columns + 31 & ~31 | 16, np.float32, True)  # its rows must not share cache sets
        points = np.empty((count + MOST_ADDED, COLUMNS)), np.empty((size, COLUMNS)), np.zeros(size, np.int64)
        return cls(*points, neighbour_buffer(), rows, Directions.empty(), np.empty((12, 12)))


class IterationState(NamedTuple):
    """How far the iterations have come."""

    size: int  # points in the workspace
    iteration: int = 0
    is_paused: bool = False  # within that iteration, after its rows were written
    is_stale: bool = True  # the points have moved so far that they look for their cells anew in it
    is_open: bool = False
    moved: float = math.inf  # m since they last did so
    annealing: float = 1.0
    weakest: float = 0.0  # 1/m^2: the information along the weakest direction
    gain: float = 0.0  # by which landmarks raised it
    reach: float = 0.0
    rows: int = 0
    scores: Scores = Scores(0, 0, 0.0, 0.0, 0.0, 0.0, 0.0)
    nis: tuple[float, float] = (0.0, 0.0)


@subroutine
def _pose_at(task: RegistrationTask, change: np.ndarray, rotation: np.ndarray) -> SweepPose:
    set_block(rotation, 0, 0, composed(exponential(part(change, 0)), rows_of(task.rotation)))
    return SweepPose(
        rotation, add_scaled(part(task.position, 0), part(change, 3), 1.0), part(change, 6), part(change, 9)
    )


@subroutine
def _viewpoint(task: RegistrationTask, pose: SweepPose, annealing: float, middle: float) -> Viewpoint:
    P = task.covariance
    turn, shift = max(P[0, 0] + P[1, 1] + P[2, 2], 0.0) / 3, (part(P[3], 3), part(P[4], 3), part(P[5], 3))
    return Viewpoint(pose.position, turn, shift, task.bearing_noise, task.parallax_tag, annealing, middle)


@subroutine
def has_converged(step: float, square: float, is_open: bool, effort: float) -> bool:
    """`step` is in m, and `square` in the points' variances. Along an open direction, noise alone would step on."""
    return not step >= CONVERGED / (1.0 if is_open and square < 1 else effort)


@kernel
def iterate(
    task: RegistrationTask,
    work: Workspace,
    texture: SteepPatches,
    wanted: float,
    progress: IterationState,
    solution: Solution,
) -> IterationState:
    """Steps against the same prior. It pauses under the `wanted` information."""
    size, iteration, is_paused, is_stale, is_open, moved, annealing, weakest, gain, reach, count, scores, nis = progress
    cells, rows, directions, found = task.cells, work.rows, work.directions, work.found[:size]
    H, gradient = scratch((12, 12), np.float64), scratch((12,), np.float64)
    rotation = scratch((3, 3), np.float64)
    identity, map_sigmas = scratch((12, 12), np.float64), scratch((2,), np.float64)
    for k in range(12):
        identity[k, k] = 1.0
    cloud, origins = Cloud(work.records[:size], task.origins), scratch((len(task.origins), 3), np.float64)
    points, textured = (
        Cloud(work.placed[:size], origins),
        Cloud(work.placed[size : size + len(texture.records)], origins),
    )
    effort, has_drawn = 1 + (MOST_EFFORT - 1) * task.looseness, is_paused
    pose, middle = _pose_at(task, solution.change, rotation), middle_of(work.records[: task.plain])
    while iteration < round(ITERATIONS * effort):
        view = _viewpoint(task, pose, annealing, middle)
        place(cloud, pose, points)
        if is_paused:
            added = Cloud(points.records[task.plain :], origins)
            count = surface_rows(cells, added, found[task.plain :], 0, view, rows, count).rows
            before, weakest = weakest, weigh_rows(rows, count, scores.matched, directions, task.evidence)
            gain, is_paused = weakest / (before + 1e-9), False
        else:
            is_stale = moved > task.coarseness * INLIER_DISTANCE / effort
            if task.field_only:
                scores = field_rows(task.masks, points.records, view.imu, rows)
            else:
                if is_stale:
                    find_cells(cells, task.masks, points.records, np.inf, found)
                    choose_faces(cells, points, work.neighbours, found, task.wide_fit_stride)
                scores = surface_rows(cells, points, found, task.plain, view, rows, 0)
            count = scores.rows
            if is_stale or task.field_only:
                reach, moved = find_directions(rows, count, directions), 0.0
                weakest = weigh_rows(rows, count, scores.matched, directions, task.evidence)
            is_paused = scores.matched > 0 and weakest < wanted
            if is_paused:
                break
        if len(texture.records):
            place(Cloud(texture.records, task.origins), pose, textured)
            count = texture_rows(texture.model, textured.records, texture.normals, view, rows, count)
        if len(texture.records) or (has_drawn and iteration):  # the landmarks' fits may change which rows there are
            weigh_rows(rows, count, scores.matched, directions, task.evidence)
        if is_stale:
            is_open = weakest < OPEN_SIGMA**-2
            if is_open:
                keep_open(directions, task.covariance, task.open_jitter, work.leaning)
        normal_equations(rows, count, directions, task.shared_sigmas, H, gradient)
        for k in range(2):
            map_sigmas[k] = task.map_rate_sigmas[k] * max(task.looseness, scores.roughness / 2)
        leaning = work.leaning if is_open else identity
        turn, shift, square, turn_nis, shift_nis = take_step(
            H, gradient, leaning, map_sigmas, task.covariance, solution
        )
        pose, step, nis = _pose_at(task, solution.change, rotation), shift + reach * turn, (turn_nis, shift_nis)
        is_annealed = math.sqrt(annealing * view.turn_variance) * reach < OPEN_SIGMA
        if is_annealed and has_converged(step / task.coarseness, square, is_open, effort):
            break
        iteration, moved, annealing = iteration + 1, moved + step, annealing / ANNEALING
    return IterationState(
        size, iteration, is_paused, is_stale, is_open, moved, annealing, weakest, gain, reach, count, scores, nis
    )


@kernel
def add_landmarks(
    task: RegistrationTask,
    work: Workspace,
    wanted: float,
    annealing: float,
    change: np.ndarray,
    spare: Cloud,
    points: Cloud,
    met: np.ndarray,
    candidates: np.ndarray,
) -> int:
    """Add the spare points that speak for a direction under the `wanted` information, and return the new size.

    `points` gets all of them in odom, and `met` their cells. `candidates` is room for as many indices, and one more.
    """
    pose, directions = _pose_at(task, change, scratch((3, 3), np.float64)), work.directions
    weak, chosen, ways = scratch((6, 6), np.float64), scratch((MOST_ADDED,), np.int64), 0
    is_scarce = False
    for k in range(6):
        for axis in range(6):
            weak[ways, axis] = directions.motions[k, axis]
        ways += directions.information[k] < wanted
        is_scarce |= directions.information[k] < TEXTURE_SIGMA**-2
    # Enough of them meet a landmark in their own cells; if landmarks are scarce, in the adjacent ones. Only under a
    # prior that is off by half a cell must they walk the whole field.
    P, cells = task.covariance, task.cells
    doubt = TYPICAL_RANGE**2 * max(P[0, 0], P[1, 1], P[2, 2]) + max(P[3, 3], P[4, 4], P[5, 5])
    reach = np.inf if doubt > (cells.cell_size / 2) ** 2 else is_scarce * ADJACENT * cells.cell_size
    query = LandmarkQuery(weak[:ways], _viewpoint(task, pose, annealing, 0.0), task.evidence, task.number)
    count = 0
    for first in range(0, len(met), BATCH):  # so that a batch's points and cells stay in the cache
        batch = Cloud(points.records[first : first + BATCH], points.origins)
        place(Cloud(spare.records[first : first + BATCH], spare.origins), pose, batch)
        find_cells(cells, task.masks, batch.records, reach, met[first : first + BATCH])
        count = list_candidates(cells, points, met, first, first + len(batch.records), query, candidates, count)
    count = choose_informative(cells, task.masks, points, met, candidates[:count], query, work.neighbours, chosen)
    for n in range(count):
        work.found[task.plain + n] = met[chosen[n]]
        for column in range(COLUMNS):
            work.records[task.plain + n, column] = spare.records[chosen[n], column]
    return task.plain + count
