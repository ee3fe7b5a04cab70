"""A simulated recording as plain arrays, with its truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlio_py.sensors.measurements import ImuSample, Scan
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.motion import Motion, poses, wander
from dlio_py.sim.world import World, room

START_NS = 1_700_000_000 * 10**9
_LIDAR, _IMU = Lidar(), ImuModel()


@dataclass(frozen=True, eq=False)
class RawScan:
    lidar: Lidar
    stamp_ns: int  # the start of the sweep
    end_ns: int  # the time of its last column
    points: np.ndarray  # (N, 3) float32 in the LiDAR's frame, not deskewed
    times: np.ndarray  # (N,) float32 seconds after `stamp_ns`
    intensity: np.ndarray | None = None  # (N,) float32, if the world has an albedo

    def as_scan(self) -> Scan:
        """What the sensors layer would make of it."""
        offsets = np.minimum(self.times - np.float32((self.end_ns - self.stamp_ns) * 1e-9), np.float32(0))
        return Scan(self.lidar.name, self.end_ns, self.points, offsets, self.lidar.T_imu_lidar, None, self.intensity)


@dataclass(frozen=True, eq=False)
class Recording:
    world: World
    motion: Motion
    lidars: Sequence[Lidar]
    start_ns: int
    scans: list[RawScan]  # of all LiDARs, by `end_ns`
    imu: list[ImuSample]

    def events(self) -> list[ImuSample | RawScan]:
        """Everything in order of arrival: a scan follows the IMU samples of its sweep."""
        events: list[ImuSample | RawScan] = [*self.imu, *self.scans]
        return sorted(events, key=arrival_ns)

    def truth(self, stamp_ns: int) -> np.ndarray:
        """T_world_imu."""
        rotations, positions = poses(self.motion, np.array([(stamp_ns - self.start_ns) * 1e-9]))
        return np.vstack([np.c_[rotations[0], positions[0]], (0, 0, 0, 1)])

    def ate(self, stamps_ns: Sequence[int], positions: np.ndarray | Sequence[np.ndarray]) -> float:
        """The RMS error of the IMU's estimated positions, after the best rigid alignment."""
        true = self.motion((np.array(stamps_ns, np.int64) - self.start_ns) * 1e-9)[0]
        true, estimated = true - true.mean(axis=0), np.array(positions) - np.mean(positions, axis=0)
        left, _, right = np.linalg.svd(estimated.T @ true)
        left[:, 2] *= np.linalg.det(left @ right)  # no mirroring
        return float(np.sqrt(np.mean(np.sum((estimated @ left @ right - true) ** 2, axis=1))))


def arrival_ns(event: ImuSample | RawScan) -> int:
    return event.end_ns + 10**7 if isinstance(event, RawScan) else event.stamp_ns + 10**6


def simulate(
    seconds: float = 5.0,
    world: World | None = None,
    motion: Motion | None = None,
    lidars: Sequence[Lidar] = (_LIDAR,),
    imu: ImuModel | None = _IMU,
    seed: int = 0,
    start_ns: int = START_NS,
) -> Recording:
    """By default, a 16-beam LiDAR and an IMU that `wander` through the `room`. `seed` sets the noise."""
    world, motion = world or room(), motion or wander()
    scans = []
    for number, lidar in enumerate(lidars):
        rng = np.random.default_rng([seed, number + 1])
        duration = 0.0 if lidar.instant else (1 - 1 / lidar.columns) / lidar.rate
        for index in range(int((seconds - lidar.phase) * lidar.rate + 1e-6)):
            start = lidar.phase + index / lidar.rate
            stamps = start_ns + round(start * 1e9), start_ns + round((start + duration) * 1e9)
            points, times, intensity = lidar.sweep(world, motion, start, rng)
            scans.append(RawScan(lidar, *stamps, points, times, intensity))
    samples = []
    if imu:
        times = np.arange(int(seconds * imu.rate) + 2) / imu.rate
        gyro, accel = imu.measure(motion, times, np.random.default_rng([seed, 0]))
        for time, turn, force in zip(times.tolist(), gyro.tolist(), accel.tolist(), strict=True):
            samples.append(ImuSample(start_ns + round(time * 1e9), tuple(turn), tuple(force)))
    return Recording(world, motion, lidars, start_ns, sorted(scans, key=lambda scan: scan.end_ns), samples)
