"""Scan-to-map registration: points, a prior and a map in, a pose and its information out. It knows no filter."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import MapConfig, ScanConfig
from dlio_py.field.association import choose_faces, find_cells
from dlio_py.field.cloud import Cloud
from dlio_py.field.planes import neighbour_buffer
from dlio_py.field.surface_map import SurfaceMap
from dlio_py.jit.vectors import Rows
from dlio_py.odometry import tuning
from dlio_py.odometry.factors.intensity import IntensityPatches, Photometer
from dlio_py.odometry.filter.state import POSITION
from dlio_py.odometry.registration.degeneracy import (
    REAL,
    TABLE_ROWS,
    Directions,
    Evidence,
    find_directions,
    keep_open,
    normal_equations,
    weigh_rows,
)
from dlio_py.odometry.registration.deskew import SweepPose, placed, sweep_pose
from dlio_py.odometry.registration.landmarks import LandmarkQuery, choose_informative
from dlio_py.odometry.registration.residuals import Scores, Viewpoint, field_rows, surface_rows
from dlio_py.odometry.registration.solver import Solution, take_step

_IDENTITY, _NONE_OPEN = np.eye(12), np.empty((0, 6))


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
    A `young` one holds little but that pattern.
    """

    def __init__(
        self,
        field_only: bool = False,
        bearing_noise: float = ScanConfig.bearing_noise,
        coarse: bool = False,
        young: bool = False,
    ) -> None:
        self._field_only, self._bearing_noise, self._coarse = field_only, math.radians(bearing_noise), coarse
        self._confirming = tuning.CONFIRMING_POINTS * (3 if young else 1)
        self._rows, self._count = np.empty((TABLE_ROWS, 0), np.float32), 0
        self._neighbours, self._directions = neighbour_buffer(), Directions.empty()
        self._equations, self._leaning = (np.empty((12, 12)), np.empty(12)), np.empty((12, 12))
        self._wide_fit_stride, self._reach = 1, 0.0

    def register(
        self,
        cloud: Cloud,
        prior: Prior,
        surfaces: SurfaceMap,
        start: np.ndarray | None = None,
        spare: SparePoints | None = None,
    ) -> RegistrationResult:
        """Gauss-Newton steps from `start`, each against the same prior."""
        P, directions, plain = prior.covariance, self._directions, len(cloud.records)
        evidence, solution = self._evidence(prior, surfaces.cell_size), Solution.at(start)
        effort, moved = 1 + (tuning.MOST_EFFORT - 1) * prior.looseness, math.inf
        photometer, patches, steep, gain = spare and spare.photometer, None, None, None
        pose = sweep_pose(prior.rotation, prior.position, start)
        tag = surfaces.parallax_tag(np.add(pose.position, pose.rotation @ cloud.origins[0]).tolist(), tuning.BASELINE)
        view = Viewpoint(pose.position, *_spread_of(P), self._bearing_noise, tag, 1.0, cloud.middle)
        for iteration in range(round(tuning.ITERATIONS * effort)):
            points, is_stale = placed(cloud, pose), moved > tuning.INLIER_DISTANCE / effort
            if is_stale:
                found = self._associate(points, surfaces)
            scores = self._write_rows(points, found, plain, view, surfaces)
            count = scores.rows
            if is_stale or self._field_only:
                self._reach, moved = find_directions(self._rows, count, directions), 0.0
                weakest = weigh_rows(self._rows, count, scores.matched, directions, evidence)
            if spare is not None and scores.matched and weakest < tuning.WANTED_SIGMA**-2:
                more = spare.more_points() if photometer or weakest < tuning.TEXTURE_SIGMA**-2 else spare.points
                added, met, patches = self._draw_on(more, photometer, pose, view, evidence, surfaces)
                count = surface_rows(surfaces.surface.cells, placed(added, pose), met, 0, view, self._rows, count).rows
                cloud, found = Cloud(np.concatenate([cloud.records, added.records]), cloud.origins), np.r_[found, met]
                before, weakest = weakest, weigh_rows(self._rows, count, scores.matched, directions, evidence)
                gain, spare = weakest / (before + 1e-9), None
                steep = photometer and patches and photometer.with_gradient(patches, pose)
            if photometer and steep:
                count = photometer.write_rows(steep, pose, view, self._rows, count)
            self._count = count
            if steep or (gain is not None and iteration):  # the landmarks' fits may have changed which rows there are
                weigh_rows(self._rows, count, scores.matched, directions, evidence)
            if is_stale and (is_open := weakest < tuning.OPEN_SIGMA**-2):
                keep_open(directions, P, tuning.OPEN_JITTER, self._leaning)
            normal_equations(self._rows, count, directions, tuning.SHARED_SIGMAS, *self._equations)
            leaning = self._leaning if is_open else _IDENTITY
            map_sigmas = tuning.MAP_RATE_SIGMAS * max(prior.looseness, scores.roughness / 2)
            turn, shift, *nis = take_step(*self._equations, leaning, map_sigmas, P, solution)
            pose, step = sweep_pose(prior.rotation, prior.position, solution.change), shift + self._reach * turn
            is_sharp = math.sqrt(view.annealing * view.turn_variance) * self._reach < tuning.OPEN_SIGMA
            if not step >= tuning.CONVERGED / effort and is_sharp:
                break
            moved, view = moved + step, view._replace(imu=pose.position, annealing=view.annealing / tuning.ANNEALING)
        sigma, scale = max(weakest, 1e-6) ** -0.5, tuning.FIELD_NIS_SCALE if self._field_only else 1.0
        is_well_matched = scores.matched > tuning.WELL_MATCHED * plain and sigma < tuning.TEXTURE_SIGMA
        self._wide_fit_stride, are_open = 4 if is_well_matched else 1, directions.information < tuning.OPEN_SIGMA**-2
        open_, sizes = directions.motions[are_open] if are_open.any() else _NONE_OPEN, (nis[0] / scale, nis[1] / scale)
        return RegistrationResult(pose, *solution, sizes, open_, sigma, gain, scores, self._reach, patches)

    def inliers(self) -> Inliers:
        """Of the cloud that was registered last."""
        return Inliers(self._rows[: REAL + 6, : self._count].copy(), self._directions.duals.copy(), self._reach)

    def _evidence(self, prior: Prior, cell_size: float) -> Evidence:
        """Under a loose prior, nothing bridges the time until a cell is seen again."""
        edges = 0.0 if self._coarse else tuning.EDGE_SHARE * max(cell_size / MapConfig.cell_size, 1.0)
        confirming = 0.0 if self._coarse else self._confirming * (1 - prior.looseness)
        return Evidence(tuning.SIGNIFICANT, tuning.LEAST_FACING, tuning.SLOPE_EVIDENCE, edges, confirming)

    def _associate(self, points: Cloud, surfaces: SurfaceMap) -> np.ndarray:
        found = np.empty(len(points.records), np.int64)
        if not self._field_only:
            find_cells(cells := surfaces.surface.cells, surfaces.field.masks, points.records, found)
            choose_faces(cells, points, self._neighbours, found, self._wide_fit_stride)
        return found

    def _write_rows(
        self, points: Cloud, found: np.ndarray, plain: int, view: Viewpoint, surfaces: SurfaceMap
    ) -> Scores:
        if self._rows.shape[1] < (size := 3 * plain + 4 * tuning.MOST_ADDED):
            self._rows = np.empty((TABLE_ROWS, 2 * size & ~31 | 16), np.float32)  # its rows must not share cache sets
        if self._field_only:
            return field_rows(surfaces.field.masks, points.records, view.imu, self._rows)
        return surface_rows(surfaces.surface.cells, points, found, plain, view, self._rows, 0)

    def _draw_on(
        self,
        spare: Cloud,
        photometer: Photometer | None,
        pose: SweepPose,
        view: Viewpoint,
        evidence: Evidence,
        surfaces: SurfaceMap,
    ) -> tuple[Cloud, np.ndarray, IntensityPatches | None]:
        """The informative points among the spare ones, and their cells; and the patches."""
        cells, directions = surfaces.surface.cells, self._directions
        points, met = placed(spare, pose), np.empty(len(spare.records), np.int64)
        chosen = np.empty(tuning.MOST_ADDED, np.int64)
        find_cells(cells, surfaces.field.masks, points.records, met)
        weak = directions.motions[directions.information < tuning.WANTED_SIGMA**-2]
        search = LandmarkQuery(weak, view, evidence)
        count = choose_informative(cells, surfaces.field.masks, points, met, search, self._neighbours, chosen)
        chosen = chosen[:count]
        return spare.take(chosen), met[chosen], photometer.patches(spare, points, cells, met) if photometer else None


def _spread_of(P: np.ndarray) -> tuple[float, Rows]:
    """A prior's mean variance of the attitude, and its covariance of the position."""
    x, y, z = map(tuple, P[POSITION, POSITION].tolist())
    return max(P.item(0, 0) + P.item(1, 1) + P.item(2, 2), 0.0) / 3, (x, y, z)
