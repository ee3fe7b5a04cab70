"""What the robot has seen, in the form in which it is compared with a map."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

COLUMN = 0.4  # m; holds a pole, or a wall's noise
LARGEST_GAP = 1.5  # m; points farther apart in one column are floor and ceiling, not one wall
LEAST_HEIGHT = 0.6  # m; taller than kerbs and grass
VIEWS, VIEW_SPACING, VIEW_STEPS = 6, 1.5, 5  # a search uses this many views, about this many metres or steps apart


class View(NamedTuple):
    """One sweep, in odom."""

    points: np.ndarray
    sensor: np.ndarray
    marks: np.ndarray  # the upright points. Ground fits everywhere; these tell one place from another


class RecentViews:
    """Keeps a few spaced views from within `reach` metres of the last."""

    def __init__(self, reach: float) -> None:
        self._reach, self._skipped = reach, 0
        self._views: deque[View] = deque(maxlen=VIEWS)

    def __iter__(self) -> Iterator[View]:
        return iter(self._views)

    def add(self, view: View) -> None:
        views, self._skipped = self._views, self._skipped + 1
        if self._skipped >= VIEW_STEPS * len(views) or math.dist(view.sensor, views[-1].sensor) > VIEW_SPACING:
            views.append(view)
            self._skipped = 0
            while math.dist(view.sensor, views[0].sensor) > self._reach:
                views.popleft()

    def clear(self) -> None:
        self._views.clear()


def view_of(points: np.ndarray, sensor: np.ndarray, reach: float) -> View:
    points = points[((points - sensor) ** 2).sum(1) < reach**2]
    return View(points, np.array(sensor, float), points[is_upright(points)])


def is_upright(points: np.ndarray) -> np.ndarray:
    """Which points belong to walls, poles, trunks and the like."""
    if not len(points):
        return np.zeros(0, bool)
    keys = grid_keys(points[:, :2], COLUMN)
    order = np.lexsort((points[:, 2], keys))
    same, gaps = np.diff(keys[order]) == 0, np.diff(points[order, 2])
    column = np.r_[0, np.cumsum(~same)]
    heights = np.bincount(column, np.r_[0.0, gaps * (same & (gaps < LARGEST_GAP))])
    upright = np.empty(len(points), bool)
    upright[order] = heights[column] > LEAST_HEIGHT
    return upright


def grid_keys(points: np.ndarray, size: float) -> np.ndarray:
    """One integer for each grid cell of (N, 2) or (N, 3) points. Cells 2^21 apart along an axis may share one."""
    return np.floor(points / size).astype(np.int64) @ (1 << 21 * np.arange(points.shape[1], dtype=np.int64))


def thinned(points: np.ndarray, size: float) -> np.ndarray:
    """The first point in each grid cell."""
    return points[np.unique(grid_keys(points, size), return_index=True)[1]]


def at_most(points: np.ndarray, count: int) -> np.ndarray:
    """A fixed, irregular choice: a stride would fall in step with a LiDAR's rings."""
    if len(points) <= count:
        return points
    return points[np.random.default_rng(0).choice(len(points), count, replace=False)]


def pooled(views: Sequence[View], count: int) -> np.ndarray:
    """About `count` points of all views, spread through space rather than crowded near the sensor."""
    return at_most(thinned(np.concatenate([view.points for view in views]), 0.3), count)
