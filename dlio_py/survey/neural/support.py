"""Tells where a learned surface is borne out: beside a return, or in a gap between returns that no ray went through."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.vectors import Vec, add_scaled, cross, dot, row, unit
from dlio_py.survey.neural.points import LONGEST, REACH
from dlio_py.survey.neural.tiles import thinned

BESIDE = 0.7  # cells from a return
ON_PLANE, SAME_FACE = 0.35, 0.9  # cells off a neural point's plane; the cosine between two normals of one face
SCALES, NEIGHBOURS = (0.5, 5.0), 20  # cells between the neural points that are asked, and how many of them
FOOT = 2.0  # cells above a plane, within which a face that crosses it has neural points
SECTORS = 16  # around a vertex
BATCH = 16384


def is_supported(
    vertices: np.ndarray, gaps: np.ndarray, points: np.ndarray, is_seen_through: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """`gaps` are the distances to the nearest return, and `points` the neural points."""
    flat, in_gap = points[points[:, REACH] > 0], np.flatnonzero(gaps > BESIDE)
    is_sound = np.zeros(len(vertices), bool)
    for scale in SCALES if len(flat) else ():
        some, left = flat[thinned(flat, scale)], in_gap[~is_sound[in_gap]]
        tree = cKDTree(some[:, :3])
        for rows in np.array_split(left, len(left) // BATCH + 1):
            near, found = tree.query(vertices[rows], NEIGHBOURS, distance_upper_bound=LONGEST)[1], is_sound[rows]
            _mark_enclosed(vertices[rows], near, some, np.empty(SECTORS), found)
            is_sound[rows] = found
    filled = np.flatnonzero(is_sound)
    if len(crossings := vertices[filled[is_seen_through(vertices[filled])]]):
        is_sound[filled] = cKDTree(crossings).query(vertices[filled])[0] > gaps[filled]
    return is_sound | (gaps <= BESIDE)


@subroutine
def _holder(vertex: Vec, near: np.ndarray, points: np.ndarray) -> int:
    """The nearest neural point on whose plane the vertex lies, or -1."""
    for index in near:
        if (
            index < len(points)
            and abs(dot(add_scaled(row(points, index), vertex, -1.0), _normal(points, index))) < ON_PLANE
        ):
            return index
    return -1


@subroutine
def _normal(points: np.ndarray, index: int) -> Vec:
    return points[index, 3], points[index, 4], points[index, 5]


@subroutine
def _look_around(vertex: Vec, holder: int, near: np.ndarray, points: np.ndarray, nearest: np.ndarray) -> float:
    """Finds how far the holder's plane is bounded in each sector, and returns the longest reach on that plane."""
    normal, reach = _normal(points, holder), 0.0
    u = unit(cross(normal, add_scaled(row(points, holder), vertex, -1.0)))
    for sector in range(SECTORS):
        nearest[sector] = 2 * LONGEST
    for index in near:
        if index == len(points):
            break
        way, own = add_scaled(row(points, index), vertex, -1.0), _normal(points, index)
        is_same = dot(normal, own) > SAME_FACE and abs(dot(way, own)) < ON_PLANE
        # A wall bounds the floor at its foot.
        is_corner = abs(dot(normal, own)) < SAME_FACE and dot(way, own) < ON_PLANE and 0 < dot(way, normal) < FOOT
        if is_same or is_corner:
            sector = int((math.atan2(dot(way, cross(normal, u)), dot(way, u)) / math.tau + 1) * SECTORS + 0.5) % SECTORS
            nearest[sector] = min(nearest[sector], math.sqrt(dot(way, way)))
            reach = max(reach, is_same * points[index, REACH])
    return reach


@kernel
def _mark_enclosed(
    vertices: np.ndarray, near: np.ndarray, points: np.ndarray, nearest: np.ndarray, is_enclosed: np.ndarray
) -> None:
    """Whether a vertex's plane is bounded on all sides, and on two opposite ones within reach of each other."""
    for n in range(len(vertices)):
        holder = _holder(row(vertices, n), near[n], points)
        if holder < 0:
            continue
        reach = _look_around(row(vertices, n), holder, near[n], points, nearest)
        empty, is_open, width = 0, False, 2 * LONGEST
        for step in range(2 * SECTORS):
            empty = empty + 1 if nearest[step % SECTORS] > LONGEST else 0
            is_open |= empty >= SECTORS // 2
            for turn in range(SECTORS // 2 - 2, SECTORS // 2 + 1):
                width = min(width, nearest[step % SECTORS] + nearest[(step + turn) % SECTORS])
        is_enclosed[n] = not is_open and width < reach
