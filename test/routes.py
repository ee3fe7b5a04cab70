"""Long routes for tests, and the odometry's own steps along them, with a chosen drift on top."""

from dataclasses import replace

import numpy as np

from dlio_py import Map
from dlio_py.common.geometry import apply, invert, rigid, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.mapping.mapper import Keyframe, Mapper
from dlio_py.odometry.engine import Engine
from dlio_py.sim.devices import Lidar
from dlio_py.sim.motion import rest
from dlio_py.sim.recording import RawScan
from dlio_py.sim.world import GROUND, Box, World

CONFIG = load_config()
LIDAR = Lidar(max_range=16.0, instant=True, columns=300)


def planar(x, y, yaw, z=1.2):
    return rigid(rotation_from_vector((0, 0, yaw)), (x, y, z))


def circle(radius, laps, step=1.0):
    angles = np.arange(0, laps * 2 * np.pi, step / radius)
    return [planar(radius * np.cos(angle), radius * np.sin(angle), angle + np.pi / 2) for angle in angles]


def lined(poses, seed=0):
    """Ground, and a house on each side of every seventh pose."""
    rng, houses = np.random.default_rng(seed), []
    for pose in poses[::7]:
        for side in (-1, 1):
            center = apply(pose, (rng.uniform(-2, 2), side * rng.uniform(6, 8), 0.3))
            houses.append(Box(tuple(center), (rng.uniform(2, 5), rng.uniform(2, 4), 5.0), rng.uniform(0, 3)))
    return World((GROUND, *houses))


def racks(alike=False):
    """Aisles along x at y = 0 and 5, longer than the LiDAR sees. Bays are 2.4 m apart, and may be stocked `alike`."""
    rng, shapes = np.random.default_rng(0), [GROUND]
    for y in (-2.5, 2.5, 7.5):
        shapes.append(Box((0, y, 1.5), (60, 0.2, 3)))
        for x in np.arange(-24, 24, 1.2):
            height = (0.9, 2.2)[round(x / 1.2) % 2] if alike else rng.choice([0.05, 1.0, 2.2, 2.2])
            shapes.append(Box((x, y, height / 2), (0.8, 1.8, height)))
    return World(shapes)


AISLES = [planar(x, y, 0) for y in (0, 5) for x in np.arange(-14, 14, 0.7)]


def save_exact(path, world, poses):
    """A map in the world's own frame."""
    frames = [Keyframe(s.cloud, s.estimate.pose, s.index, s.estimate.stamp_ns) for s in steps_along(world, poses)]
    Map(Mapper.replay(CONFIG.map, frames, LogOnce()).tiled_map).save(path)
    return path


def displaced(step, T):
    """The step as an odometry whose frame is off by `T` would have made it."""
    return replace(
        step,
        estimate=replace(step.estimate, pose=T @ step.estimate.pose),
        inertial=step.inertial._replace(T_odom_imu=T @ step.inertial.T_odom_imu),
        make_cloud=lambda: step.cloud.transformed(T),
        resample=lambda wanted: step.resample(wanted).transformed(T),
    )


def drifted(steps, truth, yaw_drift=0.0, climb=0.0):
    """Odometry starts in the world's frame, and gains `yaw_drift` radians and `climb` metres on each step."""
    odom, result = truth[0], []
    for step, before, pose in zip(steps, [truth[0], *truth], truth, strict=False):
        odom = odom @ invert(before) @ pose @ planar(0, 0, yaw_drift, climb)
        result.append(displaced(step, odom @ invert(step.estimate.pose)))
    return result


def steps_along(world, poses, yaw_drift=0.0, climb=0.0):
    """A step at each pose, however far apart they are: each is the first step of an odometry of its own."""
    rng, steps = np.random.default_rng(1), []
    for index, pose in enumerate(poses):
        near = [s for s in world.shapes if not isinstance(s, Box) or np.linalg.norm(s.center - pose[:3, 3]) < 22]
        still = rest(tuple(pose[:3, 3]), (0, 0, np.arctan2(pose[1, 0], pose[0, 0])))
        scan = RawScan(LIDAR, index * 10**8, index * 10**8, *LIDAR.sweep(World(near), still, 0.0, rng))
        engine = Engine(CONFIG, LogOnce())
        (step,) = [*engine.add_sweep((scan.as_scan(),), np.eye(4)), *engine.flush()]
        steps.append(replace(step, index=index))
    return drifted(steps, poses, yaw_drift, climb)
