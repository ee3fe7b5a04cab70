"""Triangle worlds and smooth trajectories for the referee's sequences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import open3d as o3d
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

Mesh = o3d.geometry.TriangleMesh
Motion = Callable[[np.ndarray], tuple[np.ndarray, Rotation]]  # times -> IMU position, attitude


@dataclass
class World:
    mesh: Mesh = field(default_factory=Mesh)
    movers: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)  # centre, size, velocity

    def box(self, x: float, y: float, z: float, size: tuple[float, float, float], yaw: float = 0.0) -> None:
        """Add a box standing at height z, centred on (x, y)."""
        part = Mesh.create_box(*size).translate((-size[0] / 2, -size[1] / 2, 0))
        self.mesh += part.rotate(Rotation.from_euler("z", yaw).as_matrix(), (0, 0, 0)).translate((x, y, z))

    def pole(self, x: float, y: float, radius: float, height: float) -> None:
        self.mesh += Mesh.create_cylinder(radius, height, 12, 1).translate((x, y, height / 2 - 0.3))

    def tree(self, x: float, y: float, rng: np.random.Generator) -> None:
        """A trunk under a porous crown of small leaves."""
        self.pole(x, y, rng.uniform(0.15, 0.35), 4.5)
        self.leaves(rng.normal(size=(1500, 1, 3)) * rng.uniform(0.9, 1.4) + (x, y, 6.0), rng)

    def leaves(self, centres: np.ndarray, rng: np.random.Generator) -> None:
        corners = centres + rng.normal(size=(len(centres), 3, 3)) * 0.12
        self._add(corners.reshape(-1, 3), np.arange(3 * len(centres)).reshape(-1, 3))

    def ground(self, half_x: float, half_y: float, rng: np.random.Generator) -> None:
        """Gently uneven ground with 1 cm of roughness."""
        x, y = np.meshgrid(np.arange(-half_x, half_x + 1), np.arange(-half_y, half_y + 1), indexing="ij")
        z = 0.1 * np.sin(x / 11 + rng.uniform(0, 6)) * np.cos(y / 8) + rng.normal(size=x.shape) * 0.01
        a = np.arange(x.size).reshape(x.shape)[:-1, :-1].ravel()
        n = x.shape[1]
        self._add(np.c_[x.ravel(), y.ravel(), z.ravel()], np.r_[np.c_[a, a + n, a + 1], np.c_[a + 1, a + n, a + n + 1]])

    def _add(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        self.mesh += Mesh(o3d.utility.Vector3dVector(vertices), o3d.utility.Vector3iVector(faces))


def courtyard(rng: np.random.Generator) -> World:
    world = World()
    world.ground(60, 50, rng)
    for angle in np.arange(0, 2 * np.pi, 0.33):
        x, y = 42 * np.cos(angle), 32 * np.sin(angle)
        world.box(x, y, -1, (rng.uniform(6, 10), rng.uniform(9, 15), rng.uniform(7, 22)), angle + rng.normal() * 0.2)
    for angle in rng.uniform(0, 2 * np.pi, 14):
        world.tree(27 * np.cos(angle), 19 * np.sin(angle), rng)
    for angle in rng.uniform(0, 2 * np.pi, 12):
        world.pole(22 * np.cos(angle), 15 * np.sin(angle), 0.08, 5)
        world.box(31 * np.cos(angle + 0.2), 23 * np.sin(angle + 0.2), -0.2, (2.0, 0.7, 1.0), angle)
    for _ in range(6):
        centre = np.array([rng.uniform(-15, 15), rng.uniform(-10, 10), 0.9])
        world.movers.append((centre, np.array([0.5, 0.5, 1.8]), np.r_[rng.normal(size=2) * 0.6, 0]))
    return world


def street(rng: np.random.Generator) -> World:
    world = World()
    world.ground(340, 60, rng)
    for side in (-1, 1):
        for x in np.arange(-330, 330, 19.0):
            if rng.random() < 0.75:
                size = (rng.uniform(9, 17), rng.uniform(8, 14), rng.uniform(5, 18))
                world.box(x, side * rng.uniform(22, 30), -1, size, rng.normal() * 0.1)
            if rng.random() < 0.5:
                world.tree(x + rng.uniform(0, 15), side * rng.uniform(11, 14), rng)
            if rng.random() < 0.5:
                world.box(x + rng.uniform(0, 12), side * 8.5, 0.1, (4.4, 1.8, 1.4), rng.normal() * 0.03)
            world.pole(x + rng.uniform(0, 4), side * 10.5, 0.1, 7)
        for x in rng.uniform(-300, 300, 9):
            world.movers.append(
                (np.array([x, side * 5.5, 1.0]), np.array([4.5, 1.8, 1.7]), np.array([-side * 11.0, 0, 0]))
            )
    return world


def office(rng: np.random.Generator) -> World:
    """A 2.4 m corridor round a 24 x 12 m core, with 12 cm walls, doorways and furnished rooms."""
    world = World()
    world.box(0, 0, -0.2, (44, 32, 0.2))
    world.box(0, 0, 2.8, (44, 32, 0.2))
    for half_x, half_y, doors in ((12, 6, True), (14.4, 8.4, True), (20, 14, False)):
        for side in (-1, 1):
            for along_x, half in ((True, half_x), (False, half_y)):
                edges = np.linspace(-half, half, int(half / 2) + 1)
                for low, high in zip(edges[:-1], edges[1:], strict=True):
                    length = high - low - (1.0 if doors and rng.random() < 0.5 else 0.0)
                    if along_x:
                        world.box(low + length / 2, side * half_y, 0, (length, 0.12, 2.8))
                    else:
                        world.box(side * half_x, low + length / 2, 0, (0.12, length, 2.8))
    for x in (-8, -4, 0, 4, 8):
        world.box(x, 0, 0, (0.12, 12, 2.8))
        for side in (-1, 1):
            world.box(x * 1.5, side * 11.2, 0, (0.12, 5.6, 2.8))
            world.box(x + rng.uniform(-1, 1), side * 8.15, 0, (0.9, 0.35, rng.uniform(0.8, 2)))
    for x, y in rng.uniform((-19, -13), (19, 13), (110, 2)):
        if (abs(x) < 11 and abs(y) < 5) or abs(x) > 15.5 or abs(y) > 9.5:
            world.box(x, y, 0, tuple(rng.uniform(0.4, 1.6, 3)), rng.uniform(0, 3))
    return world


def thicket(rng: np.random.Generator) -> World:
    """Tall grass and bushes: nothing is flat but the little ground that shows through."""
    world = World()
    world.ground(70, 45, rng)
    world.leaves(rng.uniform((-70, -45, 0), (70, 45, 0.45), (400_000, 1, 3)), rng)
    for x, y in rng.uniform((-70, -45), (70, 45), (260, 2)):
        if abs(y) > 4:
            world.leaves(rng.normal(size=(900, 1, 3)) * rng.uniform(0.4, 0.9) + (x, y, rng.uniform(0.8, 2.5)), rng)
    return world


def tunnel(rng: np.random.Generator) -> World:
    """Smooth walls: only small cabinets, about 25 m apart, fix the position along the axis."""
    world = World()
    for y, z, size in (
        (0, -0.3, (700, 9, 0.3)),
        (0, 5, (700, 9, 0.3)),
        (-4.2, 0, (700, 0.3, 5)),
        (4.2, 0, (700, 0.3, 5)),
    ):
        world.box(0, y, z, size)
    for x in np.arange(-300, 300, 25.0):
        world.box(x + rng.uniform(-4, 4), rng.choice([-3.85, 3.85]), 0, (0.8, 0.4, 1.9))
    return world


def motion(
    rng: np.random.Generator,
    route: Callable[[np.ndarray], np.ndarray],
    speed: float,
    *,
    sway_m: float,
    sway_rad: tuple[float, float, float],
    sway_hz: float,
    rest_s: float,
    ramp_s: float = 3.0,
) -> Motion:
    """Follow `route` (metres travelled -> position), heading along it, after resting for `rest_s`."""
    hz = rng.uniform(0.3, 1.0, (3, 6)) * sway_hz
    phase = rng.uniform(0, 2 * np.pi, (3, 6))

    def at(t: np.ndarray) -> tuple[np.ndarray, Rotation]:
        u = np.clip((t - rest_s) / ramp_s, 0, 1)
        gain = u**3 * (10 - 15 * u + 6 * u**2)
        travelled = speed * (ramp_s * u**4 * (2.5 - 3 * u + u**2) + np.maximum(t - rest_s - ramp_s, 0))
        sway = np.sin(2 * np.pi * hz * t[:, None, None] + phase).sum(1) / 3 * gain[:, None]
        ahead = route(travelled + 0.3) - route(travelled - 0.3)
        angles = sway[:, 3:] * sway_rad + (0.03, -0.05, 0)
        angles[:, 2] += np.arctan2(ahead[:, 1], ahead[:, 0])
        return route(travelled) + sway[:, :3] * sway_m, Rotation.from_euler("xyz", angles)

    return at


def ellipse(half_x: float, half_y: float, z: float, climb: float = 0.0) -> Callable[[np.ndarray], np.ndarray]:
    def route(s: np.ndarray) -> np.ndarray:
        a = s / np.hypot(half_x, half_y) * np.sqrt(2)
        return np.c_[half_x * np.cos(a), half_y * np.sin(a), z + climb * (1 - np.cos(1.5 * a)) / 2]

    return route


def lane(start_x: float, weave: float, z: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda s: np.c_[start_x + s, weave * np.sin(s / 30), np.full_like(s, z)]


def corridor(s: np.ndarray) -> np.ndarray:
    """The centre line of the office corridor, with rounded corners."""
    corners = np.array([(13.2, -7.2), (13.2, 7.2), (-13.2, 7.2), (-13.2, -7.2), (13.2, -7.2)])
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))]
    knots = np.linspace(0, along[-1], 69)
    points = np.c_[np.interp(knots, along, corners[:, 0]), np.interp(knots, along, corners[:, 1])]
    return np.c_[CubicSpline(knots, points, bc_type="periodic")(s + 4), np.full_like(s, 1.3)]
