"""A spinning LiDAR and an IMU."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dlio_py.sim.motion import Motion, poses
from dlio_py.sim.world import Vector, World

GRAVITY = 9.81  # m/s^2


@dataclass(frozen=True, eq=False)
class Lidar:
    name: str = "lidar"  # also its frame; its topic is /<name>/points
    T_imu_lidar: np.ndarray = field(default_factory=lambda: np.eye(4))
    beams: int = 16
    columns: int = 256
    elevation: tuple[float, float] = (-25.0, 25.0)  # deg
    rate: float = 10.0  # Hz
    phase: float = 0.0  # s before its first sweep
    max_range: float = 60.0  # m
    noise: float = 0.01  # m
    instant: bool = False  # all points are taken at once, as in Gazebo
    elevation_error: float = 0.0  # deg by which all beams point higher than is reported: level ground becomes a cone
    azimuth_error: float = 0.0  # deg that the true azimuth gains on the reported one over a turn

    def sweep(
        self, world: World, motion: Motion, start: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The hits in firing order: points in the LiDAR's frame at their time, seconds from `start`, and intensity."""
        turn = np.arange(self.columns) / self.columns
        offsets = turn * (0.0 if self.instant else 1 / self.rate)
        azimuth = -2 * np.pi * (turn + rng.random() / self.columns)[:, None]  # clockwise, and not phase-locked
        elevation = np.radians(np.linspace(*self.elevation, self.beams))
        rays = _rays(azimuth, elevation)
        true = _rays(azimuth * (1 + self.azimuth_error / 360), elevation + np.radians(self.elevation_error))
        rotations, positions = poses(motion, start + offsets)
        origins = positions + rotations @ self.T_imu_lidar[:3, 3]
        directions = true @ (rotations @ self.T_imu_lidar[:3, :3]).transpose(0, 2, 1)
        ranges = world.near(origins, self.max_range).cast(origins[:, None], directions, start + offsets[:, None])
        hit = ranges < self.max_range
        points = rays[hit] * rng.normal(ranges[hit], self.noise)[:, None]
        times = np.repeat(offsets, self.beams)[hit.ravel()].astype(np.float32)
        if world.albedo is None:
            return points.astype(np.float32), times, None
        places = origins[hit.nonzero()[0]] + directions[hit] * ranges[hit][:, None]
        return points.astype(np.float32), times, np.asarray(world.albedo(places), np.float32)


def _rays(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    level = np.cos(elevation)
    return np.stack(np.broadcast_arrays(level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)), -1)


@dataclass(frozen=True)
class ImuModel:
    rate: float = 200.0  # Hz
    gyro_noise: float = 2e-4  # rad/s/sqrt(Hz)
    accel_noise: float = 2e-3  # m/s^2/sqrt(Hz)
    gyro_bias: Vector = (0.002, -0.001, 0.0015)  # rad/s
    accel_bias: Vector = (0.02, -0.015, 0.03)  # m/s^2

    def measure(self, motion: Motion, times: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(N, 3) angular velocities and specific forces, by central differences."""
        step = 1e-3
        (R_before, before), (R_now, now), (R_after, after) = (poses(motion, times + dt) for dt in (-step, 0, step))
        spin = R_now.transpose(0, 2, 1) @ (R_after - R_before) / (2 * step)
        gyro = spin[:, (2, 0, 1), (1, 2, 0)]
        accel = np.einsum("nji,nj->ni", R_now, (before - 2 * now + after) / step**2 + (0, 0, GRAVITY))
        return (
            gyro + rng.normal(self.gyro_bias, self.gyro_noise * self.rate**0.5, gyro.shape),
            accel + rng.normal(self.accel_bias, self.accel_noise * self.rate**0.5, accel.shape),
        )


PERFECT_IMU = ImuModel(gyro_noise=0.0, accel_noise=0.0, gyro_bias=(0, 0, 0), accel_bias=(0, 0, 0))
