"""Repairs the field around cells that are surface no more. An AND cannot be undone, so it is stamped again there."""

from __future__ import annotations

import numpy as np

from dlio_py.field.blocks import BLOCK_EDGE, find_block, place_in_block
from dlio_py.field.cells import Cells, coordinates_of, key_of, list_cells_near, overlap
from dlio_py.field.masks import ALL_ONES, DistanceField, Masks, unique_rows
from dlio_py.field.surface import SurfaceCells
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import scratch

WIDEST = 2  # cells; for stamps that reach farther, whole blocks are quicker


@subroutine
def _blank(masks: Masks, x: int, y: int, z: int, reach: int) -> None:
    bits = len(masks.distances) - 1
    ones = np.uint64(ALL_ONES) >> np.uint64(64 - bits)
    for bz in range((z - reach) >> 3, ((z + reach) >> 3) + 1):
        for by in range((y - reach) >> 3, ((y + reach) >> 3) + 1):
            for bx in range((x - reach) >> 3, ((x + reach) >> 3) + 1):
                words = masks.words[find_block(masks.blocks, bx, by, bz)]
                for k in range(*overlap(z, reach, bz)):
                    for j in range(*overlap(y, reach, by)):
                        for i in range(*overlap(x, reach, bx)):
                            at = place_in_block(i, j, k) * bits
                            words[np.uint64(at >> 6)] |= ones << np.uint64(at & 63)


@kernel
def _unstamp(masks: Masks, cells: Cells, emptied: np.ndarray, reach: int, listed: np.ndarray, near: np.ndarray) -> int:
    """Blanks the emptied cells' stamps, and lists once each the surface cells whose stamps overlap those."""
    found, around = 0, scratch(((4 * WIDEST + 1) ** 3,), np.int64)
    for n in range(len(emptied)):
        x, y, z = emptied[n, 0], emptied[n, 1], emptied[n, 2]
        _blank(masks, x, y, z, reach)
        for index in around[: list_cells_near(cells, (x, y, z), 2 * reach, around)]:
            if not listed[index]:
                near[found, 0], near[found, 1], near[found, 2] = key_of(cells.records[index])
                found, listed[index] = found + 1, 1
    return found


def erase(field: DistanceField, surface: SurfaceCells, emptied: np.ndarray) -> None:
    """Make `field` what it would be had the `emptied` cells never been stamped."""
    if len(emptied):
        field.stamp((_blank_cells if field.reach <= WIDEST else _blank_blocks)(field, surface, emptied))


def _blank_cells(field: DistanceField, surface: SurfaceCells, emptied: np.ndarray) -> np.ndarray:
    """Returns the surface cells whose stamps were damaged, as `_blank_blocks` does."""
    listed = np.zeros(len(surface.records), np.int8)
    near = np.empty((min(len(listed), len(emptied) * (4 * field.reach + 1) ** 3) + 1, 3), np.int64)
    return near[: _unstamp(field.masks, surface.cells, emptied, field.reach, listed, near)]


def _blank_blocks(field: DistanceField, surface: SurfaceCells, emptied: np.ndarray) -> np.ndarray:
    blanked, spread = field.blank_around(emptied), -(-field.reach // BLOCK_EDGE)
    around = np.mgrid[-spread : spread + 1, -spread : spread + 1, -spread : spread + 1].reshape(3, -1).T
    indices = surface.in_blocks(unique_rows((blanked[:, None] + around).reshape(-1, 3)))
    return coordinates_of(surface.records.take(indices))
