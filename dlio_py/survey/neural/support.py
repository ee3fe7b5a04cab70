"""Tells where a learned surface is borne out: beside a return, or in a gap between returns that no ray went through."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from dlio_py.jit.compiler import kernel
from dlio_py.jit.vectors import add_scaled, cross, dot, row, unit
from dlio_py.survey.neural.points import LONGEST, NORMAL, REACH
from dlio_py.survey.neural.tiles import thinned

BESIDE = 0.6  # cells from a return
ON_PLANE, SAME_FACE = 0.35, 0.9  # cells off a neural point's plane; the cosine between two normals of one face
SCALES, NEIGHBOURS = (0.5, 5.0), 20  # cells between the neural points that are asked, and how many of them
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
        places, normals, reaches = (np.ascontiguousarray(some[:, part]) for part in (slice(3), NORMAL, REACH))
        tree = cKDTree(places)
        for rows in np.array_split(left, len(left) // BATCH + 1):
            near, found = tree.query(vertices[rows], NEIGHBOURS, distance_upper_bound=LONGEST)[1], is_sound[rows]
            _mark_enclosed(vertices[rows], near, places, normals, reaches, np.empty(SECTORS), found)
            is_sound[rows] = found
    filled = np.flatnonzero(is_sound)
    if len(crossings := vertices[filled[is_seen_through(vertices[filled])]]):
        is_sound[filled] = cKDTree(crossings).query(vertices[filled])[0] > gaps[filled]
    return is_sound | (gaps <= BESIDE)


@kernel
def _mark_enclosed(
    vertices: np.ndarray,
    near: np.ndarray,
    places: np.ndarray,
    normals: np.ndarray,
    reaches: np.ndarray,
    nearest: np.ndarray,
    is_enclosed: np.ndarray,
) -> None:
    """Whether neural points of a vertex's plane lie on all sides of it, and two across from each other within reach."""
    for n in range(len(vertices)):
        vertex, reach, normal, u, v = row(vertices, n), 0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        for sector in range(SECTORS):
            nearest[sector] = 2 * LONGEST
        for index in near[n]:
            if index == len(places):
                break
            way, own = add_scaled(row(places, index), vertex, -1.0), row(normals, index)
            if abs(dot(way, own)) > ON_PLANE:
                continue
            if reach == 0.0:
                normal, u = own, unit(cross(own, way))
                v = cross(normal, u)
            if dot(normal, own) > SAME_FACE:
                sector = int((math.atan2(dot(way, v), dot(way, u)) / math.tau + 1) * SECTORS + 0.5) % SECTORS
                nearest[sector], reach = min(nearest[sector], math.sqrt(dot(way, way))), max(reach, reaches[index])
        empty, is_open, width = 0, False, 2 * LONGEST
        for step in range(2 * SECTORS):
            empty = empty + 1 if nearest[step % SECTORS] > LONGEST else 0
            is_open |= empty >= SECTORS // 2
            for turn in range(SECTORS // 2 - 2, SECTORS // 2 + 1):
                width = min(width, nearest[step % SECTORS] + nearest[(step + turn) % SECTORS])
        is_enclosed[n] = not is_open and width < reach
