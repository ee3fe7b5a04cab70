"""Merges fine cells into voxels, which have enough points for a plane, and bound the signed field's cost."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from dlio_py.field.cells import CELL, are_other_faces, coordinates_of


def coarsened(records: np.ndarray, cell_size: float, shift: int) -> np.ndarray:
    """One tile's CELL records as those of cells 2^shift times as wide, with one for each side that was seen."""
    if not shift or not len(records):
        return records
    cells = coordinates_of(records)
    keys = (cells >> shift & (63, 63, -1)) @ (1, 64, 4096)
    order = np.lexsort((records["x"], *cells.T, -records["count"], keys))
    records, cells, is_fullest = records.take(order), cells[order], np.r_[True, np.diff(keys[order]) != 0]
    voxel = np.cumsum(is_fullest) - 1
    is_behind = are_other_faces(records.take(np.flatnonzero(is_fullest)[voxel]), records)
    _, first, face = np.unique(2 * voxel + is_behind, return_index=True, return_inverse=True)

    # The sums move from each cell's centre to its voxel's.
    offset = dict(zip("xyz", ((cells % (1 << shift) + 0.5 - (1 << shift) / 2) * cell_size).T, strict=True))
    sums = {name: records[name] for name in ("count", "view_x", "view_y", "view_z")}
    sums |= {a: records[a] + offset[a] * records["count"] for a in "xyz"}
    for a, b in combinations_with_replacement("xyz", 2):
        sums[a + b] = records[a + b] + offset[a] * sums[b] + offset[b] * records[a]
    merged = np.zeros(len(first), CELL)
    merged["i"], merged["j"], merged["k"] = (cells[first] >> shift).T
    for name, values in sums.items():
        merged[name] = np.bincount(face, values)
    return merged
