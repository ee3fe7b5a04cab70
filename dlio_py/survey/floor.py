"""The floor of a survey: the largest plane among the flat patches that were seen from above."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import rigid, rotation_from_vector
from dlio_py.survey.run_file import Survey

SCANS, POINTS = 150, 8000  # that are pooled, and of each: one scan's rings lie in planes of their own
REACH = 12.0  # m from the LiDAR; farther points are too sparse to fill a patch
PATCH, FEWEST_POINTS = 0.5, 12  # m along a patch's edge; with so many points its normal is good to about 2 deg
THICKEST, NARROWEST = 0.03, 0.08  # m, as standard deviations: a range's noise; and half of a full patch's width
STEEPEST = math.radians(30)  # a rig that starts more tilted cannot tell its floor from a ramp or a stair
AGREEING = math.radians(5)  # between a patch and the floor: twice that noise, and less than a ramp
ON_PLANE, TRIALS = 0.08, 200  # m, which is half a step of a stair; and the patches whose planes are tried
FEWEST_PATCHES = 12  # 3 square metres: more than a table
HIGHEST_LIDAR = 2.5  # m above its floor


class Floor(NamedTuple):
    up: np.ndarray  # its unit normal
    heights: np.ndarray  # along that, of the patches that are parallel to it
    start: float  # likewise, of the LiDAR at first

    def levelling(self) -> np.ndarray:
        """The least turn about the origin that makes it level, as a 4x4 transform."""
        axis = np.cross(self.up, (0.0, 0.0, 1.0))
        return rigid(rotation_from_vector(axis / np.sinc(math.acos(min(self.up[2], 1.0)) / math.pi)), (0, 0, 0))

    def height(self, storey: float) -> float:
        """Of the floor of `grid.storey`. Raises DlioError if none was seen there."""
        found, first = self._under(storey), self._under(0.0)
        if abs(found - first - storey) > HIGHEST_LIDAR:
            raise DlioError(
                f"The scans show no floor {storey:g} m above the first. The nearest is at {found - first:.1f} m. "
                "Check `grid.storey`."
            )
        return found

    def _under(self, storey: float) -> float:
        """The largest level below the LiDAR, were that so many metres above its start; or else the nearest one."""
        depths = self.start + storey - self.heights
        below = np.sort(self.heights[(depths > 0) & (depths < HIGHEST_LIDAR)])
        if not len(below):
            return float(self.heights[np.abs(depths).argmin()])
        return float(
            below[(np.searchsorted(below, below + ON_PLANE) - np.searchsorted(below, below - ON_PLANE)).argmax()]
        )


def floor_of(survey: Survey) -> Floor:
    """Raises DlioError unless most of what faces up is parallel to it."""
    rows = [(run, row) for run in survey.runs for row in run.rows if run.places["is_placed"][row]]
    lower, sensors = [np.empty((0, 3))], []
    for run, row in rows[:: len(rows) // SCANS + 1]:
        for scan in run.scans(range(row, row + 1)):
            offsets = scan.points - scan.origin
            near = np.flatnonzero((offsets[:, 2] < 0) & (np.hypot(offsets[:, 0], offsets[:, 1]) < REACH))
            lower.append(scan.points[np.random.default_rng(row).permutation(near)[:POINTS]])
            sensors.append(scan.origin)
    centers, normals = _level_patches(np.concatenate(lower))
    tried = range(0, len(centers), len(centers) // TRIALS + 1)
    size, up = max(
        (_grown(centers, centers[n], normals[n]) for n in tried), key=lambda o: o[0], default=(0, np.zeros(3))
    )
    is_parallel = normals @ up > math.cos(AGREEING)
    if size < FEWEST_PATCHES or is_parallel.mean() < 0.5:
        raise DlioError(
            "The scans show no flat floor of 3 square metres, as on stairs or rough ground. Leave out `--level` and "
            "`--plan`. `--dense` with `--box` cuts at a height of your choice."
        )
    return Floor(up, centers[is_parallel] @ up, float(sensors[0] @ up))


def _level_patches(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their centres, and their normals, which point up. A second grid has those that a face of the first cuts."""
    centers, normals = [np.empty((0, 3))], [np.empty((0, 3))]
    for shift in (0.0, 0.5) if len(points) else ():
        cells = np.floor((points - points.min(0)) / PATCH + (0, 0, shift)).astype(np.int64)
        _, patch, counts = np.unique(np.ravel_multi_index(cells.T, cells.max(0) + 1), False, True, True)
        means = np.stack([np.bincount(patch, axis) for axis in points.T], 1) / counts[:, None]
        offsets, is_full = (points - means[patch]).T, counts >= FEWEST_POINTS
        moments = np.stack([np.bincount(patch, a * b) / counts for a in offsets for b in offsets], 1)
        variances, axes = np.linalg.eigh(moments[is_full].reshape(-1, 3, 3))
        is_flat = (variances[:, 0] < THICKEST**2) & (variances[:, 1] > NARROWEST**2)
        is_level = is_flat & (np.abs(axes[:, 2, 0]) > math.cos(STEEPEST))
        centers.append(means[is_full][is_level])
        normals.append(axes[is_level, :, 0] * np.sign(axes[is_level, 2:, 0]))
    return np.concatenate(centers), np.concatenate(normals)


def _grown(centers: np.ndarray, center: np.ndarray, normal: np.ndarray) -> tuple[float, np.ndarray]:
    """A patch's plane, fitted in turn to all that lie on it: how many they are, each found twice, and its normal."""
    for _ in range(5):
        if len(on := centers[np.abs((centers - center) @ normal) < ON_PLANE]) < 2 * FEWEST_PATCHES:
            return 0, normal
        center, normal = on.mean(0), np.linalg.eigh(np.cov(on.T))[1][:, 0]
    size = len(on) / 2
    for _ in range(3):  # without those that take in the foot of a wall; 4 medians are 2.7 standard deviations
        gaps = np.abs((on - center) @ normal)
        close = on[gaps <= 4 * np.median(gaps)]
        center, normal = close.mean(0), np.linalg.eigh(np.cov(close.T))[1][:, 0]
    return size, normal * np.sign(normal[2])
