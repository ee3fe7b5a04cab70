"""Scan-to-map registration: points, a prior and a map in, a pose and its information out. It knows no filter."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import MapConfig, ScanConfig
from dlio_py.field.cloud import Cloud
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.jit.compiler import direct
from dlio_py.odometry import tuning
from dlio_py.odometry.factors.intensity import NO_TEXTURE, IntensityPatches, Photometer
from dlio_py.odometry.registration.degeneracy import (
    REAL,
    Evidence,
)
from dlio_py.odometry.registration.deskew import SweepPose, sweep_pose
from dlio_py.odometry.registration.iteration import IterationState, RegistrationTask, Workspace, add_landmarks, iterate
from dlio_py.odometry.registration.residuals import Scores
from dlio_py.odometry.registration.solver import Solution

_NONE_OPEN = np.empty((0, 6))


class Prior(NamedTuple):
    """Where a cloud is expected. Its twelve unknowns are a turn and a shift, and their rates during the sweep."""

    rotation: np.ndarray
    position: np.ndarray
    covariance: np.ndarray  # 12x12; the rates' part is zero for a rigid cloud
    looseness: float = 1.0  # from 0, where it is sure to within SURE_SPREAD, to 1. All effort follows this

    @property
    def pose(self) -> SweepPose:
        return sweep_pose(self.rotation, self.position)


class SparePoints(NamedTuple):
    """What registration may draw on where the cloud leaves a direction weak."""

    points: Cloud  # more of the same sweep
    more_points: Callable[[], Cloud]  # and many more, for a direction that needs texture
    photometer: Photometer | None


class Inliers(NamedTuple):
    """A registered cloud's residuals."""

    rows: np.ndarray  # with the probability that each says something real along each direction
    duals: np.ndarray  # of those directions
    reach: float


class RegistrationResult(NamedTuple):
    pose: SweepPose
    change: np.ndarray  # of the twelve unknowns, from the prior
    information: np.ndarray  # their H and b, as in `Measurement`
    vector: np.ndarray
    covariance: np.ndarray  # theirs, with the prior
    nis: tuple[float, float]  # the squared correction over its expected size: of the attitude, and of the position
    open: np.ndarray  # (K, 6): turns about the IMU and shifts, along odom's axes, that the cloud hardly constrains
    sigma: float  # m: how well its shape alone fixes the weakest direction
    gain: float | None  # the factor by which landmarks raised that information, if they were searched for
    scores: Scores
    reach: float  # m: the points' RMS range
    patches: IntensityPatches | None  # for the photometer to learn from

    @property
    def needs_texture(self) -> bool:
        """Whether shape alone fixes some direction no better than intensity could."""
        return self.sigma > tuning.TEXTURE_SIGMA


class Registration:
    """The buffers that one cloud after another is registered in.

    On a `coarse` map every cell holds an object rather than a part of the scan's pattern, so all of them count.
    A `young` one holds little but that pattern, and gives only a rough motion if its cells are large.
    """

    def __init__(
        self,
        field_only: bool = False,
        bearing_noise: float = ScanConfig.bearing_noise,
        coarse: bool = False,
        young: bool = False,
    ) -> None:
        self._field_only, self._bearing_noise, self._coarse = field_only, math.radians(bearing_noise), coarse
        self._young, self._confirming = young, tuning.CONFIRMING_POINTS * (3 if young else 1)
        self._work, self._last = Workspace.for_points(0), IterationState(0)
        self._wide_fit_stride = 1

    def register(
        self,
        cloud: Cloud,
        prior: Prior,
        surfaces: SurfaceMap,
        start: np.ndarray | None = None,
        spare: SparePoints | None = None,
    ) -> RegistrationResult:
        """Gauss-Newton steps from `start`, each against the same prior."""
        plain, gain, patches = len(cloud.records), None, None
        if len(self._work.records) < plain + tuning.MOST_ADDED:
            self._work = Workspace.for_points(plain + plain // 2)
        work, task, solution = self._work, self._task(cloud, prior, surfaces, start), Solution.at(start)
        work.records[:plain] = cloud.records
        wanted = tuning.WANTED_SIGMA**-2 if spare else 0.0
        state = direct(iterate)(task, work, NO_TEXTURE, wanted, IterationState(plain), solution)
        if spare and state.is_paused:
            photometer, texture = spare.photometer, NO_TEXTURE
            more = spare.more_points() if state.weakest < tuning.TEXTURE_SIGMA**-2 else spare.points
            points = Cloud(np.empty(more.records.shape), np.empty(more.origins.shape))
            met = np.empty(len(more.records), np.int64)
            room = points, met, np.empty(len(met) + 1, np.int32)
            size = direct(add_landmarks)(task, work, wanted, state.annealing, solution.change, more, *room)
            if photometer and (patches := photometer.patches(more, points, task.cells, met)):
                texture = photometer.with_gradient(patches, sweep_pose(*prior[:2], solution.change))
            state = direct(iterate)(task, work, texture, 0.0, IterationState(size, *state[1:]), solution)
            gain = state.gain
        self._last, scores, sigma = state, state.scores, max(state.weakest, 1e-6) ** -0.5
        is_well_matched = scores.matched > tuning.WELL_MATCHED * plain and sigma < tuning.TEXTURE_SIGMA
        self._wide_fit_stride, open_ = 4 if is_well_matched else 1, _NONE_OPEN
        if min(work.directions.information.tolist()) < tuning.OPEN_SIGMA**-2:
            open_ = work.directions.motions[work.directions.information < tuning.OPEN_SIGMA**-2]
        scale, pose = tuning.FIELD_NIS_SCALE if self._field_only else 1.0, sweep_pose(*prior[:2], solution.change)
        nis = state.nis[0] / scale, state.nis[1] / scale
        return RegistrationResult(pose, *solution, nis, open_, sigma, gain, scores, state.reach, patches)

    def inliers(self) -> Inliers:
        """Of the cloud that was registered last."""
        rows = self._work.rows[: REAL + 6, : self._last.rows]
        return Inliers(rows.copy(), self._work.directions.duals.copy(), self._last.reach)

    def _task(self, cloud: Cloud, prior: Prior, surfaces: SurfaceMap, start: np.ndarray | None) -> RegistrationTask:
        rotation, position = prior[:2] if start is None else sweep_pose(prior.rotation, prior.position, start)[:2]
        tag = surfaces.parallax_tag((rotation.dot(cloud.origins[0]) + position).tolist(), tuning.BASELINE)
        # Under a loose prior, nothing bridges the time until a cell is seen again.
        edges = 0.0 if self._coarse else tuning.EDGE_SHARE * max(surfaces.cell_size / MapConfig.cell_size, 1.0)
        confirming = 0.0 if self._coarse else self._confirming * (1 - prior.looseness)
        return RegistrationTask(
            surfaces.surface.cells,
            surfaces.field.masks,
            np.ascontiguousarray(prior.rotation),
            np.ascontiguousarray(prior.position),
            np.ascontiguousarray(prior.covariance),
            float(prior.looseness),
            np.ascontiguousarray(cloud.origins),
            len(cloud.records),
            self._bearing_noise,
            tag,
            next(surfaces.registrations),
            self._wide_fit_stride,
            self._field_only,
            Evidence(tuning.SIGNIFICANT, tuning.LEAST_FACING, tuning.SLOPE_EVIDENCE, edges, confirming),
            tuning.SHARED_SIGMAS,
            tuning.MAP_RATE_SIGMAS,
            tuning.OPEN_JITTER,
            max(surfaces.cell_size / tuning.TRIAL_CELL, 1.0) if self._young else 1.0,
        )
