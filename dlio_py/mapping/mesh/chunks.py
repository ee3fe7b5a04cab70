"""Deals a map's cells out to chunks, and runs marching cubes on each. Neighbours give the same vertices on a seam."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dlio_py.common.extras import load, require
from dlio_py.field.cells import CELL, coordinates_of
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.mapping.mesh.patches import MARGIN, MAX_NEAR, UNKNOWN, Patches, patches_of, sample, settle
from dlio_py.mapping.tiled_map import SURFACE, TILE_VOXELS, Key, TiledMap, groups, joined, select

Chunk = tuple[int, int, int]
CHUNK_EDGE = 16  # cells; small enough to mesh between two scans
FINENESS = 2  # samples along a cell's edge
SMALLEST_PIECE = 24  # triangles: about three cells


class Mesh(NamedTuple):
    """Triangles are counter-clockwise when seen from the side that the sensor was on."""

    vertices: np.ndarray  # (V, 3) float64, m
    triangles: np.ndarray  # (T, 3) int32 rows of `vertices`


class ChunkMesh(NamedTuple):
    """One chunk's mesh."""

    vertices: np.ndarray
    triangles: np.ndarray
    on_seam: np.ndarray  # (V,) bool: a neighbouring chunk may have this vertex too
    intensity: np.ndarray  # (V,) float32, on the driver's scale


NO_MESH = Mesh(np.empty((0, 3)), np.empty((0, 3), np.int32))
EMPTY = ChunkMesh(NO_MESH.vertices, NO_MESH.triangles, np.empty(0, bool), np.empty(0, np.float32))


def require_mesher() -> None:
    require("skimage", "A mesh")


def compile_mesher() -> None:
    """Compile or load the kernels. This needs no optional library."""
    patches, cells = patches_of(np.zeros(0, CELL), 1.0)
    volume = _volume(patches, np.zeros(3, np.int64), cells)
    _mark_crossings(volume, np.zeros(volume.shape, bool))
    _without_crumbs(EMPTY.triangles, EMPTY.on_seam, EMPTY.on_seam)
    settle(patches, np.zeros((0, 3)), _listing(), EMPTY.on_seam, EMPTY.intensity)


def load_libraries() -> None:
    load("skimage.measure", "A mesh").marching_cubes  # noqa: B018 (scikit-image loads it on first use)


def mesh_chunk(records: np.ndarray, cell_size: float, chunk: Chunk) -> ChunkMesh:
    """`records` must hold all cells within `patches.MARGIN` of the chunk."""
    corner = np.array(chunk, np.int64) * CHUNK_EDGE
    if not _is_near(coordinates_of(records) - corner).any():
        return EMPTY
    patches, cells = patches_of(records, cell_size)
    rough = march(_volume(patches, corner, cells - corner))
    if rough is EMPTY:
        return EMPTY
    vertices = np.ascontiguousarray(corner + (rough.vertices + 0.5) / FINENESS)
    is_sound = np.zeros(len(vertices), bool)
    settle(patches, vertices, _listing(), is_sound, rough.intensity)
    return trimmed(rough._replace(vertices=vertices * cell_size), is_sound)


def trimmed(part: ChunkMesh, is_sound: np.ndarray) -> ChunkMesh:
    """Without the vertices that are not sound, their triangles, and the crumbs that this leaves."""
    triangles, is_used = _without_crumbs(part.triangles, part.on_seam, is_sound), np.zeros(len(is_sound), bool)
    is_used[triangles] = True
    renumbered = np.cumsum(is_used, dtype=np.int32) - 1
    return ChunkMesh(part.vertices[is_used], renumbered[triangles], part.on_seam[is_used], part.intensity[is_used])


def _is_near(cells: np.ndarray) -> np.ndarray:
    x, y, z = ((cells >= -1) & (cells <= CHUNK_EDGE + 1)).T
    return x & y & z


def _volume(patches: Patches, corner: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The chunk's samples, and the first layer of the next chunk's. Only those beside a patch are known."""
    is_beside = np.zeros((CHUNK_EDGE + 3,) * 3, bool)
    is_beside[tuple(cells[_is_near(cells)].T + 1)] = True
    for _ in range(3):
        is_beside = (is_beside[:-2] | is_beside[1:-1] | is_beside[2:]).transpose(1, 2, 0)
    volume = np.full((CHUNK_EDGE * FINENESS + 1,) * 3, UNKNOWN, np.float32)
    sample(patches, corner, np.ascontiguousarray(np.argwhere(is_beside)), FINENESS, _listing(), volume)
    return volume


def march(volume: np.ndarray) -> ChunkMesh:
    """Marching cubes on a cube of float32 samples, where they are known. Lengths are in samples."""
    from skimage.measure import marching_cubes

    mask = np.zeros(volume.shape, bool)
    if not _mark_crossings(volume, mask):
        return EMPTY
    vertices, triangles, _, _ = marching_cubes(volume, 0.0, mask=mask)
    x, y, z = ((vertices == 0) | (vertices == len(volume) - 1)).T
    return ChunkMesh(vertices.astype(np.float64), triangles, x | y | z, np.zeros(len(vertices), np.float32))


@kernel
def _mark_crossings(volume: np.ndarray, mask: np.ndarray) -> int:
    """Marks and counts the cubes that the surface crosses, and whose samples are known. scikit-image names a cube by
    its far corner.
    """
    count = 0
    for i in range(1, len(volume)):
        for j in range(1, len(volume)):
            for k in range(1, len(volume)):
                low = high = volume[i, j, k]
                if high < UNKNOWN:
                    for n in range(1, 8):
                        value = volume[i - (n >> 2), j - (n >> 1 & 1), k - (n & 1)]
                        low, high = min(low, value), max(high, value)
                    mask[i, j, k] = low < 0 < high < UNKNOWN
                    count += mask[i, j, k]
    return count


def _without_crumbs(triangles: np.ndarray, on_seam: np.ndarray, is_sound: np.ndarray) -> np.ndarray:
    """The triangles of sound vertices, less small loose pieces. One that reaches the seam may be large beyond it."""
    triangles, scratch = np.array(triangles, np.int64, order="C"), np.zeros((2, len(on_seam)), np.int64)
    return triangles[: _keep_pieces(triangles, on_seam, is_sound, *scratch)].astype(np.int32)


@subroutine
def _root(parents: np.ndarray, vertex: int) -> int:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


@kernel
def _keep_pieces(
    triangles: np.ndarray, on_seam: np.ndarray, is_sound: np.ndarray, parents: np.ndarray, sizes: np.ndarray
) -> int:
    """Union-find. Moves the triangles that stay to the front, and counts them."""
    for vertex in range(len(parents)):
        parents[vertex] = vertex
    for a, b, c in triangles:
        if is_sound[a] and is_sound[b] and is_sound[c]:
            parents[_root(parents, b)] = parents[_root(parents, c)] = _root(parents, a)
    for a, b, c in triangles:
        sizes[_root(parents, a)] += is_sound[a] and is_sound[b] and is_sound[c]
    for vertex in range(len(parents)):
        sizes[_root(parents, vertex)] += SMALLEST_PIECE * on_seam[vertex]
    kept = 0
    for a, b, c in triangles:
        if is_sound[a] and is_sound[b] and is_sound[c] and sizes[_root(parents, a)] >= SMALLEST_PIECE:
            triangles[kept, 0], triangles[kept, 1], triangles[kept, 2] = a, b, c
            kept += 1
    return kept


def _listing() -> np.ndarray:
    return np.zeros((2, MAX_NEAR), np.int64)


def with_neighbours(keys: Iterable[Key]) -> set[Key]:
    """A surface at a tile's edge reaches into the next tile, even if that holds no cell."""
    return {(x + dx, y + dy) for x, y in keys for dx in (-1, 0, 1) for dy in (-1, 0, 1)}


def surroundings(tiled_map: TiledMap, key: Key) -> Iterator[np.ndarray]:
    """The records that bear on a tile's mesh, in one piece for each tile that is read."""
    width = TILE_VOXELS << tiled_map.shift
    for other in sorted(with_neighbours([key]) & tiled_map.keys(SURFACE)):
        records = tiled_map.read(SURFACE, other)
        x, y = records["i"] - key[0] * width, records["j"] - key[1] * width
        yield select(records, (np.minimum(x, y) >= -MARGIN) & (np.maximum(x, y) < width + MARGIN))


def chunks_of(tiled_map: TiledMap, key: Key, pieces: Iterable[np.ndarray]) -> Iterator[tuple[Chunk, np.ndarray]]:
    """Each of a tile's chunks that has cells near it, with their records, from the tile's `surroundings`."""
    records, side = joined(list(pieces), CELL), (TILE_VOXELS << tiled_map.shift) // CHUNK_EDGE
    cells = coordinates_of(records)
    low, high = (cells - MARGIN) // CHUNK_EDGE, (cells + MARGIN) // CHUNK_EDGE
    owners, chunks = [], []
    for step in np.ndindex((2 + 2 * MARGIN // CHUNK_EDGE,) * 3):
        chunk = low + step
        (x, y, z), (u, v) = (chunk <= high).T, (chunk[:, :2] // side == key).T
        owners.append(np.flatnonzero(x & y & z & u & v))
        chunks.append(chunk[owners[-1]])
    owner, (x, y, z) = np.concatenate(owners), np.concatenate(chunks).T
    for _, members in groups(x % side * side + y % side, z):
        first = members[0]
        yield (int(x[first]), int(y[first]), int(z[first])), records.take(owner[members])
