"""Samples a field from coarse to fine, only near its surface, and runs marching cubes on that."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dlio_py.mapping.mesh.chunks import EMPTY, FINENESS, ChunkMesh, march
from dlio_py.mapping.mesh.patches import UNKNOWN
from dlio_py.mapping.mesh.whole import joined_parts
from dlio_py.survey.neural.points import REACH, SPACING
from dlio_py.survey.neural.tiles import TILE

CHUNK = 32  # cells
COARSEST = 4.0  # cells between the first samples
BAND = 1.5  # of the samples' spacing: a cube's diagonal is 1.7, but hardly ever along the normal
Field = Callable[[np.ndarray], np.ndarray]  # as `NeuralField.at`


def zero_level(field: Field, points: np.ndarray) -> ChunkMesh:
    """In one tile, as far as these neural points reach."""
    reach, chunks = points[:, REACH, None] / 2 + SPACING, []
    for side in np.ndindex(2, 2, 2):
        chunks.append((points[:, :3] + reach * (2 * np.array(side) - 1)) // CHUNK @ (1, 8, 64) + 18)
    z, rest = np.divmod(np.unique(chunks), 64)
    corners = np.c_[rest % 8 - 2, rest // 8 - 2, z] * CHUNK
    corners = corners[((corners[:, :2] >= 0) & (corners[:, :2] < TILE)).all(1)]
    return joined_parts([_chunk(field, corner) for corner in corners])


def _chunk(field: Field, corner: np.ndarray) -> ChunkMesh:
    step, side = COARSEST, int(CHUNK / COARSEST) + 1
    values = field(corner + step * np.argwhere(np.ones((side,) * 3))).reshape(2, side, side, side)
    while step > 1 / FINENESS:
        values, step = _doubled(values), step / 2
        is_known = np.maximum(np.abs(values[0]), values[1]) < BAND * step
        if not is_known.any():
            return EMPTY
        values[:, is_known] = field(corner + step * np.argwhere(is_known))
    # A vertex right on a sample would be shared by several edges.
    part = march(np.where(is_known, np.where(np.abs(values[0]) < 1e-3, 1e-3, values[0]), UNKNOWN).astype(np.float32))
    return part._replace(vertices=corner + step * part.vertices)


def _doubled(values: np.ndarray) -> np.ndarray:
    """Twice as many samples along each axis, interpolated."""
    for _ in range(3):
        finer = np.empty((2, 2 * values.shape[1] - 1, *values.shape[2:]), np.float32)
        finer[:, ::2], finer[:, 1::2] = values, (values[:, 1:] + values[:, :-1]) / 2
        values = finer.transpose(0, 2, 3, 1)
    return values
