"""The map as users see it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dlio_py.estimator.estimate import Step
from dlio_py.field.cells import coordinates_of
from dlio_py.field.local_map import LocalMap
from dlio_py.field.masks import DistanceField
from dlio_py.mapping.atlas import SURFACE, Atlas
from dlio_py.mapping.live import LiveAtlas
from dlio_py.mapping.mesh.chunks import Mesh
from dlio_py.mapping.mesh.whole import build_mesh
from dlio_py.mapping.store import MapFile, write_map
from dlio_py.notices import Notices

TRUNCATION = 2.0  # m


class Distances(NamedTuple):
    distance: np.ndarray  # (N,) m to the nearest surface, at most 2
    gradient: np.ndarray  # (N, 3), pointing away from it
    observed: np.ndarray  # (N,) bool


class Map:
    def __init__(self, source: LocalMap | Atlas) -> None:
        self._atlas = source if isinstance(source, Atlas) else LiveAtlas(source, Notices())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Map:
        return cls(MapFile(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        write_map(path, self._atlas)

    @property
    def cell_size(self) -> float:
        return self._atlas.cell_size

    def points(self, center: np.ndarray | None = None, radius: float | None = None) -> np.ndarray:
        return np.concatenate([np.empty((0, 3)), *self._atlas.clouds(center, radius)])

    def mesh(self) -> Mesh:
        """`vertices` and `triangles` of the whole map's surface. Needs scikit-image."""
        return build_mesh(self._atlas)

    def _records(
        self, center: np.ndarray | None = None, radius: float | None = None, submaps: Iterable[int] | None = None
    ) -> np.ndarray:
        return self._atlas.records(center, radius, submaps)

    def distance(self, points: np.ndarray) -> Distances:
        records = self._records()
        cells = coordinates_of(records[records["count"] > 0])
        low, high = (points.min(0) - TRUNCATION) / self.cell_size - 2, (points.max(0) + TRUNCATION) / self.cell_size + 2
        field = DistanceField(self.cell_size, 32, round(TRUNCATION / self.cell_size))
        field.stamp(cells[((cells >= low) & (cells <= high)).all(1)])
        distance, gradient = field.query(points)
        return Distances(distance, gradient, distance < TRUNCATION)

    def _update(self, step: Step, local: LocalMap) -> None:
        atlas = self._atlas
        assert isinstance(atlas, LiveAtlas)
        atlas.local = local
        atlas.spill.add(SURFACE, atlas.split(SURFACE, step.change.forgotten))
        if step.change.is_keyframe:
            atlas.recorder.add(step.estimate.stamp_ns, step.index, step.estimate.pose)
