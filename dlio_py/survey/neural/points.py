"""Chooses the neural points among the returns, and gives each a plane to start from."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from dlio_py.mapping.dense import VIEW
from dlio_py.survey.neural.tiles import thinned

# A neural point's row: x, y and z; then these. The reach is the widest gap that it may span, or 0 if it has no plane.
NORMAL, REACH, FEATURE, WIDTH = slice(3, 6), 6, slice(7, 15), 15
SPACING = 1.6  # cells between neural points
SCALES = 1.0, 3.2  # cells between the returns that a plane is tried on; the second spans a sparse LiDAR's rings
NEIGHBOURS, TRIALS, FEWEST = 24, 24, 11  # returns; planes that are tried; inliers, of which foliage has about 8
RADIUS = 20.0  # cells within which a point has neighbours
THICKNESS, RANGE_NOISE = 0.2, 0.04  # cells, and at least so many m, by which an inlier may be off its plane
GRAZING = 0.02  # the sine of the flattest ray. One ring alone lies in a plane too, but that holds its rays
NARROWEST, OFF_LINE = 0.4, 2.5  # a plane's deviation across its length, in cells, and the returns that it is due to
RING_ANGLE = np.radians(4.0)  # between two rings, as seen from the nearest place; they may be from a farther one
SHORTEST, LONGEST = 4.0, 20.0  # cells of reach
BLUR = 0.2  # cells; keeps the normal of a few returns from following their noise
BATCH = 1024


def neural_points(returns: np.ndarray, own: int, sensors: cKDTree, cell_size: float) -> np.ndarray:
    """For the first `own` returns. `sensors` holds the places that the scans were taken from."""
    rng, thickness = np.random.default_rng(0), max(THICKNESS, RANGE_NOISE / cell_size)
    seeds = returns[rng.permutation(own)]
    seeds = seeds[thinned(seeds, SPACING, (seeds[:, VIEW] > 0) @ (1, 2, 4))]  # a thin wall's faces each need their own
    returns, points = returns[rng.permutation(len(returns))], np.zeros((len(seeds), WIDTH))
    points[:, :3], is_flat = seeds[:, :3], np.zeros(len(seeds), bool)
    for scale in SCALES:
        some, left = returns[thinned(returns, scale)], np.flatnonzero(~is_flat)
        tree = cKDTree(some[:, :3])
        for start in range(0, len(left), BATCH):
            rows = left[start : start + BATCH]
            distances, near = tree.query(seeds[rows, :3], NEIGHBOURS, distance_upper_bound=RADIUS)
            around, views, is_there = some[near % len(some)], seeds[rows, VIEW], np.isfinite(distances)
            ways = (around[..., :3] - seeds[rows, None, :3]) * is_there[..., None]
            if scale == SCALES[0]:
                points[rows, NORMAL] = _rough_normals(ways, views)
            inliers = _inliers(ways, around[..., VIEW] * is_there[..., None], views, thickness, rng)
            normals, heights, is_flat[rows] = _planes(ways, inliers, views)
            found = is_flat[rows]
            points[rows[found], NORMAL] = normals[found]
            points[rows[found], :3] += (heights[:, None] * normals)[found]
    gaps = sensors.query(points[:, :3])[0] * RING_ANGLE / np.maximum(_dot(points[:, NORMAL], seeds[:, VIEW]), GRAZING)
    points[:, REACH] = is_flat * gaps.clip(SHORTEST, LONGEST)
    points = points[np.argsort(-points[:, REACH], kind="stable")]
    return points[thinned(points, SPACING, (np.rint(points[:, NORMAL]).astype(int) + 1) @ (1, 3, 9))]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", a, b)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(_dot(vectors, vectors) + 1e-18)[..., None]


def _rough_normals(ways: np.ndarray, views: np.ndarray) -> np.ndarray:
    """The view, bent toward where the returns around are thin."""
    ways = ways / (1 + _dot(ways, ways))[..., None]
    return _unit(np.linalg.solve(ways.swapaxes(1, 2) @ ways + BLUR**2 * np.eye(3), views[..., None])[..., 0])


def _inliers(
    ways: np.ndarray, their_views: np.ndarray, views: np.ndarray, thickness: float, rng: np.random.Generator
) -> np.ndarray:
    """RANSAC: the neighbours on the best plane through each seed, if they were seen from the same side of it."""
    ways, their_views = ways.astype(np.float32), their_views.astype(np.float32)
    normals = _unit(np.cross(ways[:, rng.permutation(TRIALS)], ways[:, rng.permutation(TRIALS)]))
    facing = _dot(normals, views[:, None])
    normals *= (np.sign(facing) * (np.abs(facing) > GRAZING))[..., None]
    inliers = (np.abs(normals @ ways.swapaxes(1, 2)) < thickness) & (normals @ their_views.swapaxes(1, 2) > 0)
    return inliers[np.arange(len(ways)), inliers.sum(2).argmax(1)]


def _planes(ways: np.ndarray, inliers: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each plane's normal, its height above the seed, and whether its inliers determine it."""
    counts = inliers.sum(1)
    means = (ways * inliers[..., None]).sum(1) / np.maximum(counts, 1)[:, None]
    ways = (ways - means[:, None]) * inliers[..., None]
    spreads, axes = np.linalg.eigh(ways.swapaxes(1, 2) @ ways)
    facing, across = _dot(axes[..., 0], views), _dot(ways, axes[:, None, :, 1]) ** 2
    is_wide = (spreads[:, 1] > NARROWEST**2 * counts) & (across.sum(1) ** 2 > OFF_LINE * (across**2).sum(1))
    normals = axes[..., 0] * np.sign(facing)[:, None]
    return normals, _dot(normals, means), (counts >= FEWEST) & is_wide & (np.abs(facing) > GRAZING)
