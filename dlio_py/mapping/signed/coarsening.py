"""Merges fine cells into voxels, which have enough points for a plane, and bound the signed field's cost."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from dlio_py.field.cells import CELL, are_other_faces, coordinates_of
from dlio_py.field.planes import FEWEST

SLAB_LIKE = 2.0  # the ratio of two variances from which a voxel's points show a wall, though they hold both its faces


def coarsened(records: np.ndarray, cell_size: float, shift: int) -> np.ndarray:
    """One tile's CELL records as those of cells 2^shift times as wide, with one for each side that was seen."""
    if not shift or not len(records):
        return records
    cells = coordinates_of(records)
    keys = (cells >> shift & (63, 63, -1)) @ (1, 64, 4096)
    order = np.lexsort((records["x"], *cells.T, -records["count"], keys))
    records, cells, is_fullest = records.take(order), cells[order], np.r_[True, np.diff(keys[order]) != 0]
    voxel, sums = (
        np.cumsum(is_fullest) - 1,
        _moved(records, (cells % (1 << shift) + 0.5 - 2 ** (shift - 1)) * cell_size),
    )

    normals, is_slab = _planes({name: np.bincount(voxel, values) for name, values in sums.items()})
    facing = sum(normals[voxel, n] * records[f"view_{a}"] for n, a in enumerate("xyz"))
    is_other = are_other_faces(records.take(np.flatnonzero(is_fullest)[voxel]), records)
    faces = 2 * voxel + np.where(is_slab[voxel], facing < 0, is_other)
    _, first, face = np.unique(faces, return_index=True, return_inverse=True)
    merged = np.zeros(len(first), CELL)
    merged["i"], merged["j"], merged["k"] = (cells[first] >> shift).T
    for name, values in sums.items():
        merged[name] = np.bincount(face, values)
    return merged


def _moved(records: np.ndarray, offsets: np.ndarray) -> dict[str, np.ndarray]:
    """The records' sums, for points that are moved by (N, 3) offsets."""
    offset = dict(zip("xyz", offsets.T, strict=True))
    sums = {name: records[name] for name in ("count", "view_x", "view_y", "view_z")}
    sums |= {a: records[a] + offset[a] * records["count"] for a in "xyz"}
    for a, b in combinations_with_replacement("xyz", 2):
        sums[a + b] = records[a + b] + offset[a] * sums[b] + offset[b] * records[a]
    return sums


def _planes(sums: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The direction in which each voxel's points are thinnest, and whether they are clearly so."""
    scatter = [[sums[min(a, b) + max(a, b)] - sums[a] * sums[b] / sums["count"] for a in "xyz"] for b in "xyz"]
    variances, axes = np.linalg.eigh(np.transpose(scatter))
    return axes[:, :, 0], (variances[:, 1] > SLAB_LIKE * variances[:, 0]) & (sums["count"] >= FEWEST)
