"""Worlds of boxes and planes, and ray casts against them. The ground is at z = 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class Box:
    center: Vector
    size: Vector
    yaw: float = 0.0  # rad
    velocity: Vector = (0.0, 0.0, 0.0)  # m/s; it is at `center` at time 0

    def cast(self, origins: np.ndarray, directions: np.ndarray, times: np.ndarray) -> np.ndarray:
        starts = self._to_own_axes(origins - self.center - times[..., None] * self.velocity)
        enter, leave = np.float32(-np.inf), np.float32(np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            for start, direction, size in zip(starts, self._to_own_axes(directions), self.size, strict=True):
                low = (-size / 2 - start).astype(np.float32) / direction
                high = (size / 2 - start).astype(np.float32) / direction
                enter, leave = np.maximum(enter, np.minimum(low, high)), np.minimum(leave, np.maximum(low, high))
            return np.where((enter <= leave) & (leave > 0), np.where(enter > 0, enter, leave), np.inf)

    def distance(self, points: np.ndarray) -> np.ndarray:
        excess = np.abs(np.stack(self._to_own_axes(points - self.center), axis=-1)) - np.array(self.size) / 2
        return np.linalg.norm(np.maximum(excess, 0), axis=-1) - np.minimum(excess.max(axis=-1), 0)

    def _to_own_axes(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, y, z = np.moveaxis(vectors, -1, 0)
        cos, sin = float(np.cos(self.yaw)), float(np.sin(self.yaw))
        return cos * x + sin * y, cos * y - sin * x, z


@dataclass(frozen=True)
class Plane:
    point: Vector
    normal: Vector

    def cast(self, origins: np.ndarray, directions: np.ndarray, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            approach = (directions.reshape(-1, 3) @ np.array(self.normal, np.float32)).reshape(directions.shape[:-1])
            ranges = ((self.point - origins) @ self.normal).astype(np.float32) / approach
            return np.where(ranges > 0, ranges, np.inf)

    def distance(self, points: np.ndarray) -> np.ndarray:
        return np.abs((points - self.point) @ self.normal) / np.linalg.norm(self.normal)


@dataclass(frozen=True)
class World:
    shapes: Sequence[Box | Plane]
    albedo: Callable[[np.ndarray], np.ndarray] | None = None  # (N, 3) positions to (N,) intensities

    def cast(self, origins: np.ndarray, directions: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The range along each unit direction, or inf. The arguments broadcast; `times` lacks the last axis."""
        directions = directions.astype(np.float32)
        ranges = np.full(directions.shape[:-1], np.inf, np.float32)
        for shape in self.shapes:
            ranges = np.minimum(ranges, shape.cast(origins, directions, times))
        return ranges

    def distance(self, points: np.ndarray) -> np.ndarray:
        """The exact distance from each point to the nearest surface that does not move."""
        still = [shape for shape in self.shapes if not (isinstance(shape, Box) and any(shape.velocity))]
        return np.min([shape.distance(np.asarray(points, float)) for shape in still], axis=0)

    def near(self, places: np.ndarray, reach: float) -> World:
        """Without the standing boxes that lie beyond `reach` of all (N, 3) places."""
        first = places[0].tolist()
        reach += float(np.linalg.norm(places - first, axis=1).max())

        def is_far(shape: Box | Plane) -> bool:
            is_standing = isinstance(shape, Box) and not any(shape.velocity)
            return is_standing and math.dist(shape.center, first) > reach + math.hypot(*shape.size) / 2  # type: ignore[union-attr]

        return World([shape for shape in self.shapes if not is_far(shape)], self.albedo)

    def plus(self, *shapes: Box | Plane) -> World:
        return World((*self.shapes, *shapes), self.albedo)


GROUND = Plane((0, 0, 0), (0, 0, 1))


def room(seed: int = 0, moving_box: bool = False) -> World:
    """A hall of about 20 x 14 x 4 m, with furniture and two thin walls. |x| < 4, |y| < 2.5 is kept clear."""
    rng = np.random.default_rng(seed)
    length, width = rng.uniform(19, 22), rng.uniform(13, 15)
    shapes = [Box((0.5, 0.3, 2.0), (length, width, 4.0))]
    for bearing in np.linspace(0, 2 * np.pi, 10, endpoint=False) + rng.uniform(-0.2, 0.2, 10):
        size = (rng.uniform(0.5, 1.8), rng.uniform(0.5, 1.4), rng.uniform(0.7, 2.8))
        center = (7.6 * np.cos(bearing), 5.2 * np.sin(bearing), size[2] / 2)
        shapes.append(Box(center, size, rng.uniform(0, np.pi)))
    shapes.append(Box((rng.uniform(5.0, 5.5), -2.5, 1.2), (0.06, 3.0, 2.4)))
    shapes.append(Box((rng.uniform(-4.0, -2.0), 3.6, 1.2), (3.0, 0.06, 2.4)))
    if moving_box:
        shapes.append(Box((-3.0, -3.0, 0.9), (0.6, 0.6, 1.8), velocity=(1.0, 0.0, 0.0)))
    return World(shapes)


def corridor(width: float = 3.0, height: float = 2.8) -> World:
    """Endless and smooth along x, which no LiDAR can therefore measure."""
    walls = [Plane((0, side * width / 2, 0), (0, 1, 0)) for side in (-1, 1)]
    return World((GROUND, Plane((0, 0, height), (0, 0, 1)), *walls))


def street(length: float, seed: int = 0) -> World:
    """Level ground along x, with a low house about every 14 m on either side."""
    rng, houses = np.random.default_rng(seed), []
    for x in np.arange(-56.0, length + 60, 14.0):
        for side in (-1, 1):
            center = x + rng.uniform(-3, 3), side * rng.uniform(11, 16), 1.5
            houses.append(Box(center, (rng.uniform(4, 8), rng.uniform(4, 7), 3.0), rng.uniform(-0.5, 0.5)))
    return World((GROUND, *houses))


def open_ground() -> World:
    """Nothing but a plane, which leaves x, y and yaw free."""
    return World((GROUND,))
