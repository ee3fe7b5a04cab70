"""The map while it is made: the working window in memory, and the rest in a temporary file."""

from __future__ import annotations

import numpy as np

from dlio_py.field.cells import CELL
from dlio_py.field.local_map import LocalMap
from dlio_py.mapping.atlas import SLAB, SURFACE, Atlas, Key, distinct, groups, joined
from dlio_py.mapping.route import RouteRecorder
from dlio_py.mapping.spill import Spill
from dlio_py.notices import Notices


class LiveAtlas(Atlas):
    def __init__(self, local: LocalMap, notices: Notices) -> None:
        super().__init__(local.cell_size)
        self.local, self.spill, self.recorder = local, Spill(notices), RouteRecorder()

    route = property(lambda self: self.recorder.route)  # type: ignore[assignment]
    submaps = property(lambda self: self.recorder.submaps)  # type: ignore[assignment]

    def _blocks(self) -> dict[Key, np.ndarray]:
        blocks, _ = self.local.surface.store.listing()
        return {key: blocks[rows] for key, rows in groups(*(blocks[:, :2].T >> 3 + self.shift))}

    def keys(self, layer: int) -> set[Key]:
        return {*self._blocks(), *self.spill.parts[layer]} if layer == SURFACE else set()

    def read(self, layer: int, key: Key) -> np.ndarray:
        if layer != SURFACE:
            return np.empty(0, SLAB)
        surface = self.local.surface
        here = surface.records.take(surface.in_blocks(self._blocks().get(key, np.empty((0, 3)))))
        records = joined([here, *self.spill.read(layer, key)], CELL)
        return distinct(records, self.submap_of(records["tag"]))
