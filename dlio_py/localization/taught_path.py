"""The path on which a map was recorded: its passes by a place, and the robot's offsets from it."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.common.geometry import yaw_of
from dlio_py.odometry.estimate import RouteOffset

SPACING = 0.25  # m between the path's vertices; closer ones would show the pose's jitter as turns
STRIDE = 3.0  # m along the path within which the robot is looked for first
DETOUR = 2.0  # m by which another stretch must be nearer, for the robot to have changed to it
ALIKE = 0.5  # m; of stretches that fit equally within this, the earliest is meant
WRONG_WAY = 1.0  # m that a stretch seems farther for each radian between its heading and the robot's
_LAST_STEP = 2**31


class TaughtPath:
    """Finds visits and offsets along the polyline through a map's keyframes. A visit is a range of step indices."""

    def __init__(self, route: np.ndarray) -> None:
        route = route[_spaced(route["pose"][:, :3, 3])]
        self._steps, self._points = route["index"].copy(), route["pose"][:, :3, 3].copy()
        self._yaws = np.unwrap(np.arctan2(route["pose"][:, 1, 0], route["pose"][:, 0, 0]))
        self._along = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(self._points, axis=0), axis=1))]

    def visits(self, xy: np.ndarray, memory: float, sight: float) -> list[range]:
        """The passes that came within `sight` of a place.

        Odometry keeps its map consistent within `memory` metres. Once it has gone farther it maps the place anew,
        displaced by its drift, so a pass lasts for as long as it stays that near.
        """
        distances = np.linalg.norm(self._points[:, :2] - xy, axis=1)
        edges = np.flatnonzero(np.diff(np.r_[False, distances <= memory, False])).reshape(-1, 2)
        bounds = np.r_[0, self._steps[1:], _LAST_STEP]
        return [range(bounds[first], bounds[end]) for first, end in edges if distances[first:end].min() <= sight]

    def offset(self, pose: np.ndarray, visit: range | None, last: RouteOffset | None) -> RouteOffset | None:
        """Keeps to the stretch of `last`, where the path crosses or retraces itself."""
        first, end = (0, len(self._steps)) if visit is None else np.searchsorted(self._steps, (visit.start, visit.stop))
        segments = np.arange(first, min(end, len(self._steps) - 1))
        if not len(segments):
            return None
        starts, spans = self._points[segments], self._points[segments + 1] - self._points[segments]
        offsets = pose[:3, 3] - starts
        shares = (offsets * spans).sum(1) / (spans * spans).sum(1)
        distances = np.linalg.norm(offsets - spans * shares.clip(0, 1)[:, None], axis=1)
        yaws = self._yaws[segments] + shares.clip(0, 1) * (self._yaws[segments + 1] - self._yaws[segments])
        headings = (yaw_of(pose[:3, :3]) - yaws + math.pi) % math.tau - math.pi
        along = self._along[segments]
        best = None if last is None else _nearest_from(distances, along, last.along)
        if best is None or distances[best] > distances.min() + DETOUR:
            costs = distances + WRONG_WAY * np.abs(headings)
            best = _nearest_from(distances, along, along[np.argmax(costs <= costs.min() + ALIKE)])
        segment = segments[best]
        # Before its start and past its end, the path goes on straight.
        share = np.clip(shares[best], 0 if segment else -np.inf, 1 if segment < len(self._steps) - 2 else np.inf)
        ahead = self._ahead(segment, yaws[best])
        x, y, _ = offsets[best] - spans[best] * shares[best].clip(0, 1)
        sideways = math.cos(ahead) * y - math.sin(ahead) * x
        travelled = along[best] + share * np.linalg.norm(spans[best])
        return RouteOffset(float(travelled), float(sideways), float(headings[best]))

    def _ahead(self, segment: int, yaw: float) -> float:
        """The direction of travel, or the base's yaw where the path climbs straight up."""
        x, y, _ = self._points[min(segment + 2, len(self._points) - 1)] - self._points[max(segment - 1, 0)]
        return math.atan2(y, x) if math.hypot(x, y) > SPACING / 2 else yaw


def _nearest_from(distances: np.ndarray, along: np.ndarray, start: float) -> int:
    """Slides along the path from `start` to the nearest segment that is reached without leaving the path."""
    best = min(int(np.searchsorted(along, start)), len(along) - 1)
    while True:
        first, end = np.searchsorted(along, (along[best] - STRIDE, along[best] + STRIDE))
        first, end = max(min(first, best - 1), 0), max(end, best + 2)
        nearest = int(first + distances[first:end].argmin())
        if distances[nearest] >= distances[best]:
            return best
        best = nearest


def _spaced(points: np.ndarray) -> list[int]:
    kept, last = [], (math.inf,) * 3
    for index, point in enumerate(points):
        if math.dist(point, last) >= SPACING:
            kept.append(index)
            last = point
    return kept
