"""The results of a run in a given map: poses in its frame, and offsets from the path that it was taught on."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.common.errors import NotLocalizedError
from dlio_py.field.cells import points_of
from dlio_py.localization.localizer import Localizer
from dlio_py.localization.views import at_most, thinned
from dlio_py.localization.window import SIGHT
from dlio_py.mapping.tiled_map import SURFACE
from dlio_py.odometry.estimate import Estimate, Step
from dlio_py.tools.trajectory import Trajectory, seconds_text

_PICTURED = 200_000  # points of the map


class LocalizedResults:
    """Collects the poses in the map and the offsets from its path. A pose waits until the localizer is sure of it."""

    def __init__(self, localizer: Localizer) -> None:
        self._localizer = localizer
        self.trajectory = Trajectory()
        self.rows = array("q")  # of each of its poses, among all the steps
        self._stamps_ns, self._offsets = array("q"), array("d")
        self._waiting: list[tuple[Estimate, float, int]] = []  # with its compute time and row
        self._scans = self._settled = 0

    def add(self, steps: Sequence[Step]) -> None:
        """All the steps that the localizer has taken since the last call."""
        found = ((row, step) for row, step in enumerate(steps, self._scans) if step.estimate.map_pose is not None)
        self._waiting += [(step.estimate, step.compute_seconds, row) for row, step in found]
        self._scans += len(steps)
        sure = len(self._waiting) - self._localizer.unsure
        for number, (estimate, seconds, row) in enumerate(self._waiting[:sure], self._settled):
            if any(number in poses for poses in self._localizer.withdrawn[-len(steps) - 1 :]):
                continue
            assert estimate.map_pose is not None
            self.trajectory.append(estimate.stamp_ns, estimate.map_pose, estimate.health, seconds, estimate)
            self.rows.append(row)
            if (offset := estimate.route_offset) is not None:
                self._stamps_ns.append(estimate.stamp_ns)
                self._offsets.extend((offset.along, offset.sideways, offset.heading))
        del self._waiting[:sure]
        self._settled += sure

    def finish(self) -> None:
        """Raises NotLocalizedError if no pose stands."""
        self._localizer.finish()
        self.add([])
        if not self.trajectory:
            raise NotLocalizedError(
                f"All {self._scans} scans are not localized in {self._localizer.reference.name}: "
                f"{self._localizer.reason}. {self._localizer.reference.advice()}"
            )

    def write(self, folder: Path) -> None:
        if self._stamps_ns:
            with (folder / "route.csv").open("w", newline="\n") as file:
                file.write("stamp,along,sideways,heading\n")
                for row, stamp_ns in enumerate(self._stamps_ns):
                    along, sideways, heading = self._offsets[3 * row : 3 * row + 3]
                    file.write(f"{seconds_text(stamp_ns)},{along:.4f},{sideways:.4f},{heading:.6f}\n")

    def describe(self) -> dict[str, Any]:
        return {
            "map": self._localizer.reference.name,
            "left_out": self._scans - len(self.trajectory),
            "coasted": self._localizer.coasted,
            "withdrawn": self._settled - len(self.trajectory),
        }

    def surroundings(self) -> tuple[np.ndarray, float]:
        """A sample of the map along the path, and its cell size."""
        tiled_map = self._localizer.reference.tiled_map
        places = thinned(self.trajectory.positions, SIGHT / 2)
        keys = sorted({key for at in places for key in tiled_map.near(at, SIGHT)})
        share = min(1.0, _PICTURED / max(sum(len(tiled_map.read(SURFACE, key)) for key in keys), 1))
        clouds = (points_of(tiled_map.read(SURFACE, key), tiled_map.cell_size) for key in keys)
        samples = [at_most(points, round(share * len(points))) for points in clouds]
        return np.concatenate([np.empty((0, 3)), *samples]), tiled_map.cell_size
