"""The floor of a survey: each of some scans finds the plane below it, and the majority decides."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import rigid, rotation_from_vector
from dlio_py.survey.run_file import Survey

SCANS, POINTS, TRIALS = 60, 4000, 400  # that are asked; of each; and planes that each tries
STEEPEST = math.radians(30)  # a rig that starts more tilted cannot tell its floor from a ramp or a stair
LEAST_DEPTH = 0.1  # m below the LiDAR; a ring of level beams lies in a plane through it, whatever it hits
ON_PLANE = 0.04  # m: twice a range's usual noise
FEWEST_POINTS = 30  # on a plane; three always are
AGREEING = math.radians(3)  # between a scan's floor and the common one: more than a floor is uneven, less than a ramp
SAME_STOREY = 1.0  # m between two floors: a table is nearer, and a storey farther


class Floor(NamedTuple):
    up: np.ndarray  # its unit normal
    heights: np.ndarray  # along that, of the floor below each scan that agrees, in their order

    def levelling(self) -> np.ndarray:
        """The least turn about the origin that makes it level, as a 4x4 transform."""
        axis = np.cross(self.up, (0.0, 0.0, 1.0))
        return rigid(rotation_from_vector(axis / np.sinc(math.acos(min(self.up[2], 1.0)) / math.pi)), (0, 0, 0))

    def height(self, storey: float) -> float:
        """Of the floor that is nearest to so many metres above the first."""
        nearest = self.heights[np.abs(self.heights - self.heights[0] - storey).argmin()]
        return float(np.median(self.heights[np.abs(self.heights - nearest) < SAME_STOREY]))


def floor_of(survey: Survey) -> Floor:
    """Raises DlioError unless most scans see one."""
    rows = [(run, row) for run in survey.runs for row in run.rows if run.places["is_placed"][row]]
    clouds = (run.cloud(row, POINTS) for run, row in rows[:: len(rows) // SCANS + 1])
    planes = [_plane_below(cloud.points, cloud.origins[0]) for cloud in clouds if cloud is not None]
    normals, centers = np.array([plane for plane in planes if plane is not None]).reshape(-1, 2, 3).swapaxes(0, 1)
    agree = normals @ normals.T > math.cos(AGREEING)
    if 2 * agree.sum(1).max(initial=0) <= len(planes):
        raise DlioError(
            "Most scans see no common floor, so there is none to level by or to cut a plan above. "
            "Leave out `--level` and `--plan`."
        )
    agreeing = agree[agree.sum(1).argmax()]
    up = np.median(normals[agreeing], axis=0)
    up /= np.linalg.norm(up)
    return Floor(up, centers[agreeing] @ up)


def _plane_below(points: np.ndarray, sensor: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The normal and the middle of the fullest one, by RANSAC. Points beneath a plane count against it."""
    points = points - sensor
    lower = points[points[:, 2] < -LEAST_DEPTH]
    if len(lower) < FEWEST_POINTS:
        return None
    a, b, c = lower[np.random.default_rng(0).integers(len(lower), size=(3, TRIALS))]
    normals = np.cross(b - a, c - a)
    normals *= np.sign(normals[:, 2:]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12)
    levels = (normals * a).sum(1)
    if not (usable := (normals[:, 2] > math.cos(STEEPEST)) & (levels < -LEAST_DEPTH)).any():
        return None
    heights = points @ normals[usable].T - levels[usable]
    scores = (np.abs(heights) < ON_PLANE).sum(0) - (heights < -3 * ON_PLANE).sum(0) / 2
    height = heights[:, scores.argmax()]
    for _ in range(3):
        if len(on := points[np.abs(height) < ON_PLANE]) < FEWEST_POINTS:
            return None
        normal = np.linalg.eigh(np.cov(on.T))[1][:, 0]
        height = (points - on.mean(0)) @ normal
    return (normal * np.sign(normal[2]), on.mean(0) + sensor) if abs(normal[2]) > math.cos(STEEPEST) else None
