"""A box, and the part of a map that lies in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import as_numbers
from dlio_py.field.cells import points_of
from dlio_py.mapping.tiled_map import SURFACE, Key, TiledMap, select


@dataclass(frozen=True)
class CropBox:
    """Called with (N, 3) points, it tells which lie in it."""

    corners: np.ndarray  # (2, 3): the least and the greatest

    @classmethod
    def of(cls, values: ArrayLike) -> CropBox:
        numbers = as_numbers(values, "box").ravel()
        if len(numbers) != 6 or not (numbers[:3] < numbers[3:]).all():
            raise DlioError(
                f"The box is {numbers[:7].tolist()}. Give six numbers: the least x, y and z, and then the greatest."
            )
        return cls(numbers.reshape(2, 3))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(((points >= self.corners[0]) & (points <= self.corners[1])).all(1))


def box_error() -> DlioError:
    return DlioError("Nothing lies in the box. Give it in metres, in the frame of trajectory.tum.")


class CroppedMap(TiledMap):
    """The surface cells whose mean lies in a box."""

    def __init__(self, whole: TiledMap, box: CropBox) -> None:
        super().__init__(whole.cell_size)
        self._whole, self._box = whole, box
        self.route, self.submaps, self.origin = whole.route, whole.submaps, whole.origin

    def keys(self, layer: int) -> set[Key]:
        low, high = np.floor(self._box.corners[:, :2] / self.tile_size)
        return {key for key in self._whole.keys(layer) if ((low <= key) & (key <= high)).all()}

    def read(self, layer: int, key: Key) -> np.ndarray:
        rows = self._whole.read(layer, key)
        return select(rows, self._box(points_of(rows, self.cell_size))) if layer == SURFACE else rows
