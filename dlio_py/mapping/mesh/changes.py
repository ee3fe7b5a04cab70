"""Follows a map while it is made, and meshes only the chunks whose cells have changed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from dlio_py.mapping.mesh.chunks import EMPTY, Chunk, ChunkMesh, chunks_of, mesh_chunk, surroundings, with_neighbours
from dlio_py.mapping.tiled_map import SURFACE, Key, TiledMap, digest_of

Change = tuple[Chunk, ChunkMesh]  # a chunk's new mesh, which has no triangles if it is gone


class MeshChanges:
    """Queues the tiles to look at, and tells by a digest which of their chunks have changed. It keeps no mesh."""

    def __init__(self) -> None:
        self._digests: dict[Key, dict[Chunk, int | None]] = {}  # of each chunk's cells, when it was last meshed
        self._shown: set[Chunk] = set()
        self._waiting: dict[Key, int] = {}  # tiles to look at, and since which turn
        self._turn = 0

    @property
    def is_behind(self) -> bool:
        return bool(self._waiting)

    def look_near(self, tiled_map: TiledMap, positions: Iterable[np.ndarray], radius: float) -> None:
        """Cells may have changed within `radius` of these places."""
        keys = list(with_neighbours(tiled_map.keys(SURFACE)) | self._digests.keys())
        middles = (np.array(keys).reshape(-1, 2) + 0.5) * tiled_map.tile_size
        for position in positions:
            for index in np.flatnonzero(np.hypot(*(middles - position[:2]).T) < radius + 2 * tiled_map.tile_size):
                self._waiting.setdefault(keys[index], self._turn)

    def repeat_all(self, tiled_map: TiledMap) -> None:
        """Give every chunk again, changed or not."""
        self._digests = {key: dict.fromkeys(digests) for key, digests in self._digests.items()}
        self.look_near(tiled_map, [np.zeros(3)], math.inf)

    def next_tile(self, tiled_map: TiledMap, position: np.ndarray) -> Iterator[Change | None]:
        """The changes in the most urgent tile, with a None wherever the caller may pause. Near ones come oftener."""
        here = position[:2] / tiled_map.tile_size - 0.5
        self._turn += 1
        key = max(self._waiting, key=lambda key: (self._turn - self._waiting[key]) / (1 + math.dist(key, here)) ** 2)
        del self._waiting[key]
        pieces, digests = [], self._digests.get(key, {})
        for piece in surroundings(tiled_map, key):
            pieces.append(piece)
            yield None
        gone = set(digests)
        for chunk, records in chunks_of(tiled_map, key, pieces):
            gone.discard(chunk)
            if (digest := digest_of(records)) != digests.get(chunk):
                self._digests.setdefault(key, digests)[chunk] = digest
                yield self._change(chunk, mesh_chunk(records, tiled_map.cell_size, chunk))
        for chunk in gone:
            del digests[chunk]
            yield self._change(chunk, EMPTY)

    def _change(self, chunk: Chunk, part: ChunkMesh) -> Change | None:
        if len(part.triangles):
            self._shown.add(chunk)
        elif chunk in self._shown:
            self._shown.remove(chunk)
        else:
            return None
        return chunk, part
