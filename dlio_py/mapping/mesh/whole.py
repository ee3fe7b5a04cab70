"""The mesh of a whole map: its chunks welded into one surface, in memory or straight into a PLY file."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.common.log_once import LogOnce
from dlio_py.field.cells import intensity_of
from dlio_py.mapping.mesh.chunks import (
    EMPTY,
    NO_MESH,
    ChunkMesh,
    Mesh,
    chunks_of,
    load_libraries,
    mesh_chunk,
    surroundings,
    with_neighbours,
)
from dlio_py.mapping.tiled_map import SURFACE, Key, TiledMap

_FACE = np.dtype([("corners", "u1"), ("vertices", "<i4", (3,))])
_Seam = tuple[np.ndarray, np.ndarray]  # vertices, and their numbers in the whole mesh


def build_mesh(tiled_map: TiledMap) -> Mesh:
    tiles = [NO_MESH, *(Mesh(tile.vertices, tile.triangles) for tile in _welded_tiles(tiled_map))]
    return Mesh(*(np.concatenate(arrays) for arrays in zip(*tiles, strict=True)))


def export_mesh(path: str | os.PathLike[str], tiled_map: TiledMap, log: LogOnce) -> None:
    """Write a binary PLY file without holding the mesh. Its vertices are grey, by their intensity."""
    scale = intensity_scale(intensity_of(tile[:: len(tile) // 200 + 1]) for tile in tiled_map.tiles())
    write_mesh(path, _welded_tiles(tiled_map), scale, log)


def write_mesh(
    path: str | os.PathLike[str],
    tiles: Iterable[ChunkMesh],
    scale: tuple[float, float],
    log: LogOnce,
    doubles: bool = False,
) -> None:
    """`tiles` are `welded`, and `scale` is their `intensity_scale`."""
    vertices = triangles = 0
    vertex = np.dtype([("xyz", "<f8" if doubles else "<f4", 3), ("rgb", "u1", 3), ("intensity", "<f4")])
    with replacing(path) as file, tempfile.TemporaryFile(dir=os.path.dirname(file.name)) as faces:
        file.write(_header(0, 0, doubles))
        for tile in tiles:
            rows = np.empty(len(tile.triangles), _FACE)
            rows["corners"], rows["vertices"] = 3, tile.triangles
            corners = np.empty(len(tile.vertices), vertex)
            corners["xyz"], corners["intensity"] = tile.vertices, tile.intensity
            corners["rgb"] = np.rint(255 * shades(tile.intensity, scale))[:, None]
            file.write(corners.tobytes())
            faces.write(rows.tobytes())
            vertices, triangles = vertices + len(tile.vertices), triangles + len(rows)
        faces.seek(0)
        shutil.copyfileobj(faces, file)
        file.seek(0)
        file.write(_header(vertices, triangles, doubles))
    if not triangles:
        fix = "Record for longer, or raise `map.cell_size`."
        log.warn("mesh.empty", f"The mesh is empty: no surface was seen often enough. {fix}")


def intensity_scale(samples: Iterable[np.ndarray]) -> tuple[float, float]:
    """The intensities that are drawn darkest and brightest. A few reflectors must not leave the rest black."""
    values = np.concatenate([np.empty(0), *samples])
    low, high = np.percentile(values, (2, 98)) if len(values) else (0.0, 0.0)
    return float(low), float(high)


def shades(intensity: np.ndarray, scale: tuple[float, float]) -> np.ndarray:
    """Greys from 0 to 1. They are all light if the LiDAR reports one value."""
    if scale[1] - scale[0] <= 1e-3 * abs(scale[1]):
        return np.full(len(intensity), 0.8)
    return np.interp(intensity, scale, (0.15, 0.95))


def _header(vertices: int, triangles: int, doubles: bool) -> bytes:
    """Its length does not depend on the counts."""
    padding, kind = " " * (24 - len(f"{vertices}{triangles}")), "double" if doubles else "float"
    return (
        f"ply\nformat binary_little_endian 1.0\ncomment made by{padding}dlio_py\nelement vertex {vertices}\n"
        f"property {kind} x\nproperty {kind} y\nproperty {kind} z\nproperty uchar red\nproperty uchar green\n"
        f"property uchar blue\nproperty float intensity\nelement face {triangles}\n"
        "property list uchar int vertex_indices\nend_header\n"
    ).encode()


def _welded_tiles(tiled_map: TiledMap) -> Iterator[ChunkMesh]:
    def mesh_tile(key: Key) -> ChunkMesh:
        chunks = chunks_of(tiled_map, key, surroundings(tiled_map, key))
        return joined_parts([mesh_chunk(records, tiled_map.cell_size, chunk) for chunk, records in chunks])

    return welded(with_neighbours(tiled_map.keys(SURFACE)), mesh_tile)


def welded(keys: Iterable[Key], mesh_tile: Callable[[Key], ChunkMesh]) -> Iterator[ChunkMesh]:
    """Each tile's new vertices, and its triangles, which count the vertices of all tiles so far."""
    load_libraries()
    seams: dict[Key, _Seam] = {}
    total = 0
    for key in sorted(keys):
        tile = mesh_tile(key)
        if not len(tile.triangles):
            continue
        seams = {other: seam for other, seam in seams.items() if other >= (key[0] - 1, key[1] - 1)}
        numbers, is_new = _numbered(tile, [seams[other] for other in with_neighbours([key]) & seams.keys()], total)
        seams[key], total = (tile.vertices[tile.on_seam], numbers[tile.on_seam]), total + int(is_new.sum())
        triangles = numbers[tile.triangles]
        triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(1)]
        yield ChunkMesh(tile.vertices[is_new], triangles, tile.on_seam[is_new], tile.intensity[is_new])


def joined_parts(parts: list[ChunkMesh]) -> ChunkMesh:
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)]).tolist()
    moved = [part._replace(triangles=part.triangles + start) for part, start in zip(parts, starts, strict=False)]
    return ChunkMesh(*(np.concatenate(arrays) for arrays in zip(EMPTY, *moved, strict=True)))


def _numbered(tile: ChunkMesh, earlier: list[_Seam], total: int) -> tuple[np.ndarray, np.ndarray]:
    """Each vertex's number in the whole mesh, which has `total` so far, and whether it is the first at its place."""
    places = np.concatenate([*(vertices for vertices, _ in earlier), tile.vertices])
    known = len(places) - len(tile.vertices)
    shared, original = np.r_[np.arange(known), known + np.flatnonzero(tile.on_seam)], np.arange(len(places))
    _, first, inverse = np.unique(places[shared].view("V24").ravel(), return_index=True, return_inverse=True)
    original[shared] = shared[first[inverse]]
    is_new = (original == np.arange(len(places)))[known:]
    numbers = np.concatenate([*(numbers for _, numbers in earlier), total + np.cumsum(is_new) - 1])
    return numbers[original[known:]].astype(np.int32), is_new
