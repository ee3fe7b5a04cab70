"""Intensity as a measurement on planes, for the directions that geometry leaves open (after COIN-LIO).

Intensity also depends on the incidence and the range, which travel with the sensor and would hold it still. So
log(intensity) is regressed on those two, and only what is left, the contrast, is mapped and compared.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.field.blocks import SLOT, Blocks
from dlio_py.field.cells import FLAT, Cells, center_of, normal_of
from dlio_py.field.cloud import COLUMNS, INTENSITY, TIME, Cloud, to_lidar
from dlio_py.field.texture import Texture, prefetch_nodes, read_texture
from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import eliminate
from dlio_py.jit.vectors import Vec, add_scaled, dot, row, scaled, set_row
from dlio_py.odometry import tuning
from dlio_py.odometry.registration.deskew import SweepPose, placed
from dlio_py.odometry.registration.residuals import FIT, KIND, TEXTURE, TILT, WHEN, Viewpoint, pose_variance, write_row
from dlio_py.odometry.tuning import FEWEST_POINTS, RESPONSE_MEMORY, ROBUST_SIGMAS, STEEP

KNOWN = 0.5  # the weight of its nodes from which the texture counts as known
PASSES = 7  # over the points, each taking one in so many: a search that ends early has still looked all round
TERMS = 4  # of the response: 1, log(cosine), log(range), and its square


class IntensityPatches(NamedTuple):
    """A sweep's points that lie on planes. The cloud is in the IMU's frame, and holds contrast as its intensity."""

    cloud: Cloud
    normals: np.ndarray  # in odom


class TextureModel(NamedTuple):
    """The texture, for kernels."""

    blocks: Blocks
    nodes: np.ndarray
    spacing: float
    noise: float  # variances of the contrast: about the texture, and between beams
    gain: float


class SteepPatches(NamedTuple):
    """Those that are registered, and the texture that they are held against."""

    records: np.ndarray
    normals: np.ndarray
    model: TextureModel


_NO_NODES = Blocks(np.zeros(1, SLOT), np.zeros(0, np.int32), np.zeros(3, np.int64)), np.zeros((1, 1), np.float32)
NO_TEXTURE = SteepPatches(np.empty((0, COLUMNS)), np.empty((0, 3)), TextureModel(*_NO_NODES, 1.0, 1.0, 1.0))


class Photometer:
    """The texture around the robot, the sensor's response, and how well the texture has lately predicted it."""

    def __init__(self) -> None:
        self._texture, self._center = Texture(tuning.TEXTURE_SPACING), np.zeros(3)
        self._moments = np.zeros((TERMS, TERMS + 1))  # of the response's terms and log(intensity)
        self._floor = 0.0  # added to the intensity, so that the logarithm of a dark return is not all noise
        self._noise = 1.0  # the variance of the contrast about the texture
        self._explained = 0.0  # the share of the contrast's variance that the texture predicts

    def patches(self, cloud: Cloud, in_odom: Cloud, cells: Cells, found: np.ndarray) -> IntensityPatches | None:
        """None if there are too few, or their intensity is constant."""
        terms, normals = np.empty((TERMS + 1, len(found)), np.float32), np.empty((len(found), 3))
        room = IntensityPatches(Cloud(records := np.empty(cloud.records.shape), cloud.origins), normals)
        count = direct(_on_planes)(cells, cloud, in_odom, found, tuning.TEXTURE_RANGE, terms, room)
        terms, records = terms[:, :count], records[:count]
        if count < 5 * FEWEST_POINTS or terms[TERMS].min() == terms[TERMS].max():
            return None
        self._floor = self._floor or tuning.DARK * float(terms[TERMS].mean())
        terms[TERMS] += self._floor
        _remove_response(np.log(terms), self._moments, records)
        return IntensityPatches(Cloud(records, cloud.origins), normals[:count])

    def with_gradient(self, patches: IntensityPatches, pose: SweepPose) -> SteepPatches:
        """The patches at which the texture is steepest, less any offset in brightness. There may be none."""
        if self._explained < tuning.LEAST_EXPLAINED:
            return NO_TEXTURE
        best, errors = np.empty(tuning.MOST_ADDED, np.int64), np.empty(len(patches.normals))
        count, known = direct(_steepest)(
            self._model, placed(patches.cloud, pose).records, patches.normals, best, errors
        )
        if count < FEWEST_POINTS:
            return NO_TEXTURE
        cloud, errors = patches.cloud.take(best[:count]), np.sort(errors[:known:4])
        cloud.records[:, INTENSITY] += errors[len(errors) // 2]
        return SteepPatches(cloud.records, patches.normals.take(best[:count], 0), self._model)

    def learn(self, patches: IntensityPatches, pose: SweepPose) -> None:
        """Score the texture on a registered sweep, and add that sweep to it."""
        cloud = placed(patches.cloud, pose)
        known, noise, whole = direct(_score)(self._model, cloud.records)
        if known >= FEWEST_POINTS:
            self._noise += (noise - self._noise) * (1.0 if self._noise == 1.0 else tuning.ADAPTATION)
            self._explained += tuning.ADAPTATION * (max(1 - noise / (whole + 1e-12), 0.0) - self._explained)
        if math.dist(pose.position, self._center) > tuning.TEXTURE_RANGE / 2:
            self._center = np.array(pose.position)
            self._texture.keep_near(self._center, 2 * tuning.TEXTURE_RANGE)
        self._texture.add(cloud)

    @property
    def _model(self) -> TextureModel:
        store = self._texture.store
        return TextureModel(
            store.blocks, store.payload, self._texture.spacing, self._noise + 1e-4, tuning.BEAM_GAIN_ERROR**2
        )


@kernel
def _on_planes(
    cells: Cells,
    cloud: Cloud,
    in_odom: Cloud,
    found: np.ndarray,
    farthest: float,
    terms: np.ndarray,
    patches: IntensityPatches,
) -> int:
    """Write and count the patches. `terms` gets the numbers whose logarithms are the response's."""
    count = 0
    for i in range(len(found)):
        ray = to_lidar(in_odom, i)
        if dot(ray, ray) >= farthest**2:
            continue
        cell = cells.records[found[i]]
        normal, distance = normal_of(cell), math.sqrt(dot(ray, ray))
        height = dot(normal, add_scaled(row(in_odom.records, i), center_of(cell, cells.cell_size), -1.0)) - cell.offset
        terms[0, count], terms[1, count] = math.e, dot(normal, ray) / distance
        terms[2, count], terms[3, count] = distance, 1.0
        terms[TERMS, count] = max(cloud.records[i, INTENSITY], 0.0)
        set_row(patches.normals, count, normal)
        for column in range(COLUMNS):
            patches.cloud.records[count, column] = cloud.records[i, column]
        is_on = (cell.shape == FLAT) & (abs(height) < cells.cell_size / 2)
        count += is_on & (dot(normal, ray) > 0.05 * distance)
    return count


@kernel
def _remove_response(terms: np.ndarray, moments: np.ndarray, records: np.ndarray) -> None:
    """Fit the response to these terms and the faded earlier ones, and write what is left as each point's intensity."""
    count, table = terms.shape[1], scratch((TERMS, TERMS + 1), np.float64)
    for n in range(count):
        terms[3, n] = terms[2, n] ** 2
    for a in range(TERMS):
        for b in range(TERMS + 1):
            total = 0.0
            for n in range(count):
                total += np.float64(terms[a, n]) * terms[b, n]
            moments[a, b] = RESPONSE_MEMORY * moments[a, b] + total / count
            table[a, b] = moments[a, b] + 1e-4 * (a == b)
    eliminate(table)
    for n in range(count):
        contrast = np.float64(terms[TERMS, n])
        for a in range(TERMS):
            contrast -= terms[a, n] * table[a, TERMS]
        records[n, INTENSITY] = contrast


@subroutine
def _look_up(model: TextureModel, point: Vec, normal: Vec) -> tuple[float, Vec, float, float]:
    """The texture's value, its gradient within the plane, the variance of that gradient, and the texture's weight."""
    blocks, nodes, spacing, noise, gain = model
    value, gradient, weight = read_texture(blocks, nodes, spacing, point)
    return value, add_scaled(gradient, normal, -dot(gradient, normal)), 2 * (noise / weight + gain) / spacing**2, weight


@kernel
def _steepest(
    model: TextureModel, points: np.ndarray, normals: np.ndarray, best: np.ndarray, errors: np.ndarray
) -> tuple[int, int]:
    """List steep points until `best` is full, and texture less contrast where the texture is known. Counts both."""
    count = known = 0
    for first in range(PASSES):
        some = points[first::PASSES]
        for n in range(len(some)):
            prefetch_nodes(model.blocks, model.nodes, model.spacing, some, n)
            i = first + n * PASSES
            value, gradient, variance, weight = _look_up(model, row(points, i), row(normals, i))
            errors[known], best[count] = value - points[i, INTENSITY], i
            known += weight > KNOWN
            count += (weight > KNOWN) & (dot(gradient, gradient) > STEEP * variance)
            if count == len(best):
                return count, known
    return count, known


@kernel
def _score(model: TextureModel, points: np.ndarray) -> tuple[int, float, float]:
    """Of some points where the texture is known: their number, and the variances of its error and of their contrast."""
    count, sums, squares = 0, (0.0, 0.0), (0.0, 0.0)
    for i in range(0, len(points), PASSES):
        value, _, weight = read_texture(model.blocks, model.nodes, model.spacing, row(points, i))
        if weight > KNOWN:
            error, contrast = value - points[i, INTENSITY], points[i, INTENSITY]
            count, sums = count + 1, (sums[0] + error, sums[1] + contrast)
            squares = squares[0] + error**2, squares[1] + contrast**2
    share = 1 / max(count, 1)
    return count, squares[0] * share - (sums[0] * share) ** 2, squares[1] * share - (sums[1] * share) ** 2


@kernel
def texture_rows(
    model: TextureModel, points: np.ndarray, normals: np.ndarray, view: Viewpoint, rows: np.ndarray, first: int
) -> int:
    """The difference in contrast over the gradient is a distance, along that gradient."""
    for i in range(len(points)):
        value, gradient, variance, weight = _look_up(model, row(points, i), row(normals, i))
        steep, lever = dot(gradient, gradient) + 1e-9, add_scaled(row(points, i), view.imu, -1.0)
        way, distance = scaled(gradient, steep**-0.5), (value - points[i, INTENSITY]) * steep**-0.5
        own = model.noise * (1.0 + 1.0 / weight) / steep + (model.spacing / 4) ** 2  # the grid blurs an edge by as much
        robust = 1.0 / (1.0 + distance**2 / (ROBUST_SIGMAS**2 * (own + pose_variance(view, lever, way))))
        write_row(rows, first + i, lever, way, distance, robust**2 / (2 * own))  # neighbouring points share nodes
        rows[FIT, first + i], rows[TILT, first + i] = robust**2, min(variance / steep, 1e3)
        rows[KIND, first + i], rows[WHEN, first + i] = TEXTURE, points[i, TIME]
    return first + len(points)
