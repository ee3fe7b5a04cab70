"""Chooses the few points of a sweep that are deskewed and registered."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.geometry import rigid, rotation_from_vector
from dlio_py.field.blocks import scatter, u64, wrapping_product
from dlio_py.field.cloud import COLUMNS, Cloud
from dlio_py.field.masks import cell_of
from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.intrinsics import prefetch, scratch
from dlio_py.jit.vectors import add_scaled, row, set_row
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.propagation import Prediction, SweepMotion
from dlio_py.odometry.filter.state import MOUNT
from dlio_py.odometry.registration.deskew import IMU_FRAME, KNOTS, Limits, ScanArrays, SweepPose, deskew, write_knots
from dlio_py.sensors.measurements import Scan, Sweep
from dlio_py.sensors.point_times import MAX_SWEEP

f32: Any = np.float32
u32: Any = np.uint32
LOOKS = 2  # points looked at for each one that is wanted
_NO_INTENSITY = np.empty(0, np.float32)
BATCH = 512  # points that are looked at before the kept ones are deskewed
AHEAD = 32  # points by which fetching from memory runs before its use
PROBES = 256  # points from which the chance of being kept is set


class Sample(NamedTuple):
    """A sweep's deskewed points, ready to be registered."""

    sweep: Sweep
    cloud: Cloud
    picked: Cloud  # the part of the cloud that is registered
    resample: Callable[[SweepPose, int], Cloud]  # makes another cloud of about so many points, at a pose
    spare: Callable[[SweepPose, int], Cloud]  # likewise, of the points that may be registered
    mount: np.ndarray  # the turn and shift by which the extrinsics were corrected
    more: Cloud | None  # twice as many points as `cloud`, if they were asked for

    def rig_at(self, pose: SweepPose) -> np.ndarray:
        return rigid(pose.rotation, pose.position) @ rigid(rotation_from_vector(self.mount[:3]), self.mount[3:])


class Sampler:
    """The random seed, and the voxel that spreads points through space. Feedback sets its size."""

    def __init__(self, points: int, limits: Limits) -> None:
        self._points, self._limits, self._mapped = points, limits, limits
        self._voxel, self._sweeps, self._thinnings = 0.5, 0, 0
        self.wants_more = False

    def set_limits(self, registered: Limits, mapped: Limits) -> None:
        self._limits, self._mapped = registered, mapped

    def skip(self, sweeps: int) -> None:
        """Go on with the random numbers of a later sweep."""
        self._sweeps += sweeps

    def select(self, sweep: Sweep, prediction: Prediction) -> Sample:
        self._sweeps += 1
        source = sweep, prediction.motion, prediction.state.values[MOUNT], self._sweeps
        spare, resample = partial(sample_sweep, *source, self._limits), partial(sample_sweep, *source, self._mapped)
        wanted = self._points * tuning.PICKED_FROM
        if self.wants_more and sum([len(scan.points) for scan in sweep]) > 2 * LOOKS * wanted:
            more = spare(IMU_FRAME, 2 * wanted)
            cloud = more.take(np.arange(0, len(more.records), 2))
        else:
            more, cloud = None, spare(IMU_FRAME, wanted)
        return Sample(sweep, cloud, cloud.take(self.thin(cloud.records)), resample, spare, source[2], more)

    def thin(self, cloud: np.ndarray) -> np.ndarray:
        """The indices of the picked points."""
        if len(cloud) <= self._points:
            return np.arange(len(cloud))
        chosen, self._thinnings = np.empty(len(cloud), np.int64), self._thinnings + 1
        for _ in range(4):
            taken = np.zeros(16 << self._points.bit_length(), np.int8)
            count = direct(_one_per_voxel)(cloud, self._voxel, self._thinnings, taken, chosen)
            self._voxel = min(max(self._voxel * (count / self._points) ** 0.6, 0.02), 10.0)
            if 0.7 < count / self._points < 1.4:
                break
        return chosen[:count]


def sample_sweep(
    sweep: Sweep, motion: SweepMotion, correction: np.ndarray, seed: int, limits: Limits, pose: SweepPose, wanted: int
) -> Cloud:
    """About `wanted` deskewed points, shared among the scans by their sizes. `correction` refines the extrinsics."""
    total, count = sum([len(scan.points) for scan in sweep]) + 1, 0
    cloud = Cloud(np.empty((LOOKS * (min(wanted, total) + len(sweep)), COLUMNS)), np.empty((len(sweep), 3)))
    for lidar, scan in enumerate(sweep):
        share, delay = wanted * len(scan.points) // total + 1, (sweep[0].end_ns - scan.end_ns) * 1e-9
        intensity = _NO_INTENSITY if scan.intensity is None else scan.intensity
        arrays = map(np.ascontiguousarray, (scan.points, _offsets_of(scan), intensity, scan.T_imu_lidar))
        raw = ScanArrays(*arrays, lidar, delay)  # type: ignore[call-arg, arg-type]
        count = direct(_sample)(raw, share, (seed << 24) + wanted, limits, correction, motion, pose, cloud, count)
    return Cloud(cloud.records[:count], cloud.origins)


def span_of(sweep: Sweep) -> float:
    """Seconds from the sweep's first point to its end."""
    spans = [(sweep[0].end_ns - scan.end_ns) * 1e-9 - _earliest(_offsets_of(scan)) for scan in sweep]
    return min(max(1e-3, *spans), MAX_SWEEP)


def _offsets_of(scan: Scan) -> np.ndarray:
    return scan.offsets if scan.offsets.strides[0] else scan.offsets[:1].copy()


def _earliest(offsets: np.ndarray) -> float:
    return min(offsets.item(offsets.argmin()), 0.0) if len(offsets) else 0.0


@subroutine
def dice(i: int, seed: int) -> tuple[float, float]:
    """Two repeatable random float32 in [0, 1). It reckons in 32 bits, of which a vector holds twice as many."""
    bits = u32(u32(i) + u32(wrapping_product(seed, 0x2545F4914F6CDD1D) >> 32))
    bits = u32(u32(bits ^ (bits >> u32(16))) * u32(0x7FEB352D))
    bits = u32(u32(bits ^ (bits >> u32(15))) * u32(0x846CA68B))
    bits = u32(bits ^ (bits >> u32(16)))
    return f32(np.int32(bits >> u32(16))) * f32(2**-16), f32(np.int32(bits & u32(0xFFFF))) * f32(2**-16)


@subroutine
def _squared_worth(points: np.ndarray, i: int, limits: Limits) -> float:
    """Far points are rare and fix the attitude best: a point is worth its range. Zero outside the limits."""
    square = points[i, 0] * points[i, 0] + points[i, 1] * points[i, 1] + points[i, 2] * points[i, 2]
    least, most = np.float32(limits.min_range**2), np.float32(limits.max_range**2)
    return square * np.float32((square >= least) & (square <= most))


@subroutine
def _gain(points: np.ndarray, limits: Limits, share: float, seed: int) -> float:
    """The chance of being kept per metre of worth, at which about this share of the points is."""
    worths, probes, gain = scratch((PROBES,), np.float64), scratch((PROBES,), np.int64), 1e-3
    for n in range(PROBES):
        probes[n] = int((n + dice(n, seed)[0]) * len(points) / PROBES)
        prefetch(points, 3 * probes[n])
    for n in range(PROBES):
        square = _squared_worth(points, u64(probes[n]), limits)
        worths[n] = np.sqrt(square) if square > 0.0 else 0.0
    for _ in range(5):
        kept = 1e-9
        for n in range(PROBES):
            kept += min(gain * worths[n], 1.0)
        gain = min(gain * share * PROBES / kept, 1e9)
    return gain


@kernel
def _sample(
    scan: ScanArrays,
    wanted: int,
    seed: int,
    limits: Limits,
    correction: np.ndarray,
    motion: SweepMotion,
    pose: SweepPose,
    cloud: Cloud,
    count: int,
) -> int:
    """Add about `wanted` points to the first `count`, and return the new count.

    Each has a chance that rises with its worth. A larger scan costs no more.
    """
    knots, chosen, chances = scratch(KNOTS, np.float64), scratch((BATCH,), np.uint32), scratch((BATCH,), np.float32)
    write_knots(scan, correction, motion, pose, knots)
    set_row(cloud.origins, scan.lidar, row(knots[0], 0))
    looks = min(len(scan.points), LOOKS * wanted)
    stride = len(scan.points) / max(looks, 1)
    gain = _gain(scan.points, limits, wanted / looks, seed) if looks > wanted else 1e9
    for first in range(0, looks, BATCH):
        size, kept = min(BATCH, looks - first), 0
        start, steps = int(first * stride), f32(stride)
        rest, last = f32(first * stride - start), np.int32(len(scan.points) - 1 - start)
        for n in range(size):
            jitter, chance = dice(first + n, seed)
            chosen[n] = start + min(np.int32(rest + f32(np.int32(n)) * steps + jitter * (steps - f32(1.0))), last)
            chances[n] = (chance * f32(1 / gain)) ** 2
        for n in range(size):
            prefetch(scan.points, 3 * np.int64(chosen[u64(min(n + AHEAD, size - 1))]))
            i = chosen[u64(kept)] = chosen[n]
            kept += _squared_worth(scan.points, i, limits) > chances[n]
        for i in chosen[:kept]:
            prefetch(scan.offsets, np.int64(i) * (len(scan.offsets) > 1))
            prefetch(scan.intensity, np.int64(i))
        count = deskew(scan, chosen[:kept], limits, knots, motion.span, cloud.records, count)
    return count


@kernel
def _one_per_voxel(cloud: np.ndarray, voxel: float, seed: int, taken: np.ndarray, chosen: np.ndarray) -> int:
    """Voxels that collide in `taken` lose a point now and then, which costs less than telling them apart."""
    count, shift = 0, voxel * dice(0, seed)[0]
    for n in range(len(cloud)):
        i = n if seed & 1 else len(cloud) - 1 - n  # neither end of the sweep is favoured
        x, y, z = cell_of(add_scaled(row(cloud, i), (1.0, 1.0, 1.0), shift), voxel)
        slot = scatter(x, y, z) & (len(taken) - 1)
        chosen[count] = i
        count += 1 - taken[slot]
        taken[slot] = 1
    return count
