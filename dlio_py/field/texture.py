"""A texture on the surfaces: a scalar at the nodes of a sparse grid, written and read with trilinear weights."""

from __future__ import annotations

import numpy as np

from dlio_py.field.blocks import (
    BLOCK_CELLS,
    Blocks,
    BlockStore,
    Key,
    claim_block,
    find_block,
    has_room,
    is_same_block,
    place_in_block,
    u64,
)
from dlio_py.field.cloud import INTENSITY, Cloud
from dlio_py.field.masks import cell_of
from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.intrinsics import prefetch
from dlio_py.jit.vectors import Vec, add_scaled, row, scaled

SUM, WEIGHT = range(2)  # a node's two numbers
AHEAD = 6  # points by which fetching from memory runs before its use
SETTLED = 30.0  # the weight at which a node is complete, so that a drifting pose does not drag it along


@subroutine
def _locate(point: Vec, spacing: float) -> tuple[Key, Vec]:
    """The lowest of the eight nodes around a point, and the point's place among them, from 0 to 1."""
    x, y, z = key = cell_of(point, spacing)
    return key, add_scaled(scaled(point, 1.0 / spacing), (float(x), float(y), float(z)), -1.0)


@subroutine
def _corner(low: Key, place: Vec, i: int, j: int, k: int) -> tuple[Key, float, Vec]:
    """One of those nodes, its weight, and that weight's gradient."""
    a, b, c = place[0] if i else 1.0 - place[0], place[1] if j else 1.0 - place[1], place[2] if k else 1.0 - place[2]
    slope = (2 * i - 1) * b * c, (2 * j - 1) * a * c, (2 * k - 1) * a * b
    return (low[0] + i, low[1] + j, low[2] + k), a * b * c, slope


@subroutine
def _is_in_one_block(low: Key) -> bool:
    """Two in three sets of eight nodes are. One test for all spares the branches of seven."""
    return is_same_block(low, (low[0] + 1, low[1] + 1, low[2] + 1))


@subroutine
def prefetch_nodes(blocks: Blocks, nodes: np.ndarray, spacing: float, records: np.ndarray, n: int) -> None:
    """Those of the point that comes some way after the nth."""
    x, y, z = cell_of(row(records, min(n + AHEAD, len(records) - 1)), spacing)
    first = 2 * BLOCK_CELLS * find_block(blocks, x >> 3, y >> 3, z >> 3)
    for corner in range(4):
        prefetch(nodes, first + 2 * place_in_block(x, y + (corner & 1), z + (corner >> 1)))


@kernel
def _splat(blocks: Blocks, nodes: np.ndarray, spacing: float, records: np.ndarray, first: int) -> int:
    """Add the intensities of `records[first:]` until the store is full, and return how far it came."""
    for n in range(first, len(records)):
        if not has_room(blocks, 8):
            return n
        prefetch_nodes(blocks, nodes, spacing, records, n)
        (low, place), value = _locate(row(records, n), spacing), records[n, INTENSITY]
        if _is_in_one_block(low):
            _add_to_nodes(blocks, nodes, low, place, value, True)
        else:
            _add_to_nodes(blocks, nodes, low, place, value, False)
    return len(records)


@subroutine
def _add_to_nodes(blocks: Blocks, nodes: np.ndarray, low: Key, place: Vec, value: float, is_one: bool) -> None:
    home = claim_block(blocks, nodes, low[0] >> 3, low[1] >> 3, low[2] >> 3)
    for k in range(2):
        for j in range(2):
            for i in range(2):
                (x, y, z), weight, _ = _corner(low, place, i, j, k)
                block = home if is_one else claim_block(blocks, nodes, x >> 3, y >> 3, z >> 3)
                node, at = nodes[u64(block)], 2 * place_in_block(x, y, z)
                weight *= node[at + WEIGHT] < SETTLED
                node[at + SUM] += np.float32(weight * value)
                node[at + WEIGHT] += np.float32(weight)


@subroutine
def read_texture(blocks: Blocks, nodes: np.ndarray, spacing: float, point: Vec) -> tuple[float, Vec, float]:
    """The value at a point, its gradient, and the harmonic mean of the weights of the nodes that give it."""
    low, place = _locate(point, spacing)
    if _is_in_one_block(low):
        return _read_nodes(blocks, nodes, spacing, low, place, True)
    return _read_nodes(blocks, nodes, spacing, low, place, False)


@subroutine
def _read_nodes(
    blocks: Blocks, nodes: np.ndarray, spacing: float, low: Key, place: Vec, is_one: bool
) -> tuple[float, Vec, float]:
    total = shares = variance = 0.0
    total_slope = shares_slope = (0.0, 0.0, 0.0)
    home = find_block(blocks, low[0] >> 3, low[1] >> 3, low[2] >> 3)
    for k in range(2):
        for j in range(2):
            for i in range(2):
                key, share, slope = _corner(low, place, i, j, k)
                block = home if is_one else find_block(blocks, key[0] >> 3, key[1] >> 3, key[2] >> 3)
                node, at = nodes[u64(block)], 2 * place_in_block(*key)
                # A node is trusted by weight / (weight + 1). One division serves that and the variance.
                weight = node[at + WEIGHT] + 1e-6
                inverse = 1.0 / ((weight + 1.0) * (weight + 0.1))
                value, trust = node[at + SUM] * (weight + 0.1) * inverse, weight * (weight + 0.1) * inverse
                total, total_slope = total + share * value, add_scaled(total_slope, slope, value)
                shares, shares_slope = shares + share * trust, add_scaled(shares_slope, slope, trust)
                variance += share * (weight + 1.0) * inverse
    gradient = scaled(add_scaled(total_slope, shares_slope, -total / shares), 1.0 / (shares * spacing))
    return total / shares, gradient, 1.0 / variance


class Texture:
    """Accumulates the intensity of clouds at the nodes, and forgets those far from the robot."""

    def __init__(self, spacing: float) -> None:
        self.spacing, self.store = spacing, BlockStore(2 * BLOCK_CELLS, np.float32, small=True)

    def add(self, cloud: Cloud) -> None:
        store, records, done = self.store, cloud.records, 0
        while (done := direct(_splat)(store.blocks, store.payload, self.spacing, records, done)) < len(records):
            store.grow()

    def keep_near(self, center: np.ndarray, radius: float) -> None:
        self.store.keep_near(center / self.spacing, radius / self.spacing)
