"""Moves a sweep's points to where the IMU saw them from at the sweep's end, and from there into odom."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import invert
from dlio_py.config.schema import Config
from dlio_py.field.blocks import u64
from dlio_py.field.cloud import INTENSITY, LIDAR, TIME, Cloud
from dlio_py.jit.compiler import kernel, subroutine
from dlio_py.jit.intrinsics import LINE_WORDS, mix_lines
from dlio_py.jit.vectors import (
    Vec,
    add_scaled,
    applied,
    composed,
    cross,
    exponential,
    part,
    rotated,
    row,
    rows_of,
    scaled,
    set_row,
    transformed,
)
from dlio_py.odometry.filter.imu import INTERVALS
from dlio_py.odometry.filter.propagation import SweepMotion
from dlio_py.odometry.filter.state import turned
from dlio_py.odometry.tuning import CARRIER_VOXEL

CARRIER_EDGE = 36  # voxels along each axis of the mask, with the IMU in the middle


class Limits(NamedTuple):
    min_range: float
    max_range: float
    T_base_imu: np.ndarray
    body: np.ndarray  # (2, 3): the corners of the robot's box in the base frame; (0, 3) without one
    carrier: np.ndarray = np.empty(0, np.uint8)  # by `carrier_voxel`: 1 where points are left out; may be empty


def limits_of(config: Config, T_imu_base: np.ndarray) -> Limits:
    scan = config.scan
    body = np.array([scan.body_min, scan.body_max], float) if scan.body_min else np.empty((0, 3))
    return Limits(float(scan.min_range), float(scan.max_range), invert(T_imu_base), body)


@subroutine
def carrier_voxel(point: Vec) -> int:
    """Of a point in the IMU frame; -1 outside the mask."""
    x, y, z = add_scaled((CARRIER_EDGE / 2, CARRIER_EDGE / 2, CARRIER_EDGE / 2), point, 1 / CARRIER_VOXEL)
    is_inside = min(x, y, z) >= 0.0 and max(x, y, z) < CARRIER_EDGE
    return (int(x) * CARRIER_EDGE + int(y)) * CARRIER_EDGE + int(z) if is_inside else -1


@subroutine
def in_body(point: Vec, limits: Limits) -> bool:
    """Whether a point in the IMU frame lies in the configured box."""
    if not len(limits.body):
        return False
    low = add_scaled(transformed(limits.T_base_imu, point), row(limits.body, 0), -1.0)
    high = add_scaled(row(limits.body, 1), transformed(limits.T_base_imu, point), -1.0)
    return min(low[0], low[1], low[2], high[0], high[1], high[2]) >= 0.0


class SweepPose(NamedTuple):
    """Puts a deskewed cloud into odom: a pose, and corrections to the rates at which the sweep turned and moved."""

    rotation: np.ndarray
    position: Vec
    turn_rate: Vec
    velocity: Vec


IMU_FRAME = SweepPose(np.eye(3), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))  # leaves a cloud where it is
# Each knot has the transform of a scan's points: its shift and its three axes. Lanes 4 to 6 lead to the next knot's.
KNOTS = INTERVALS + 1, 4, LINE_WORDS


class ScanArrays(NamedTuple):
    """A `Scan`, for kernels."""

    points: np.ndarray
    offsets: np.ndarray  # may be one for all
    intensity: np.ndarray  # may be empty
    T_imu_lidar: np.ndarray
    lidar: int  # its place in the sweep
    delay: float  # s by which it ended before the sweep


@subroutine
def write_knots(
    scan: ScanArrays, correction: np.ndarray, motion: SweepMotion, pose: SweepPose, knots: np.ndarray
) -> None:
    """The chain from the LiDAR: its extrinsic, that one's correction (a turn and a shift), the motion, and the pose."""
    T, refinement = scan.T_imu_lidar, exponential(part(correction, 0))
    mount = composed(refinement, rows_of(T))
    origin = add_scaled(applied(refinement, (T[0, 3], T[1, 3], T[2, 3])), part(correction, 3), 1.0)
    for k in range(INTERVALS + 1):
        time = -motion.span * k / INTERVALS
        turn = composed(exponential(scaled(pose.turn_rate, time)), rows_of(pose.rotation))
        rotation = composed(turn, composed(rows_of(motion.rotations[k]), mount))
        shift = applied(turn, add_scaled(rotated(motion.rotations[k], origin), row(motion.positions, k), 1.0))
        shift = add_scaled(add_scaled(shift, pose.velocity, time), pose.position, 1.0)
        for axis in range(3):
            knots[k, 0, axis], (knots[k, 1, axis], knots[k, 2, axis], knots[k, 3, axis]) = shift[axis], rotation[axis]
    for k in range(INTERVALS):
        for axis in range(3):
            for n in range(4):
                knots[k, n, 4 + axis] = knots[k + 1, n, axis] - knots[k, n, axis]


@subroutine
def deskew(
    scan: ScanArrays,
    chosen: np.ndarray,
    limits: Limits,
    knots: np.ndarray,
    span: float,
    records: np.ndarray,
    count: int,
) -> int:
    """Write the chosen points into `records` from `count` on, and return the new count."""
    is_masked = len(limits.carrier) > 0 or len(limits.body) > 0
    for i in chosen:
        point, time = row(scan.points, i), scan.offsets[min(u64(i), u64(len(scan.offsets) - 1))] - scan.delay
        if is_masked:
            in_imu = transformed(scan.T_imu_lidar, point)
            voxel = carrier_voxel(in_imu)
            if (0 <= voxel < len(limits.carrier) and limits.carrier[voxel]) or in_body(in_imu, limits):
                continue
        at = -time * (INTERVALS / span)
        if not -1.0 < at < INTERVALS + 1.0:
            continue
        k, n = min(int(at), INTERVALS - 1), u64(count)
        x, y, z, _, dx, dy, dz, _ = mix_lines(knots, k * KNOTS[1] * LINE_WORDS, point)
        set_row(records, n, add_scaled((x, y, z), (dx, dy, dz), at - k))
        records[n, TIME], records[n, LIDAR] = time, scan.lidar
        records[n, INTENSITY] = scan.intensity[i] if len(scan.intensity) else 0.0
        count += 1
    return count


@kernel
def place(cloud: Cloud, pose: SweepPose, moved: Cloud) -> None:
    """p = exp(t turn_rate) R point + t velocity + position, to second order in the turn."""
    records, points = cloud.records, moved.records
    for i in range(len(cloud.origins)):
        set_row(moved.origins, i, add_scaled(rotated(pose.rotation, row(cloud.origins, i)), pose.position, 1.0))
    rows = rows_of(pose.rotation)
    for i in range(len(records)):
        point, time = row(records, i), records[i, TIME]
        points[i, TIME], points[i, INTENSITY], points[i, LIDAR] = time, records[i, INTENSITY], records[i, LIDAR]
        lever, turn = applied(rows, point), scaled(pose.turn_rate, time)
        swing = cross(turn, lever)
        lever = add_scaled(add_scaled(lever, swing, 1.0), cross(turn, swing), 0.5)
        set_row(points, i, add_scaled(add_scaled(lever, pose.velocity, time), pose.position, 1.0))


def sweep_pose(rotation: np.ndarray, position: np.ndarray, change: np.ndarray | None = None) -> SweepPose:
    """A pose after a change to the sweep's twelve unknowns: its turn and shift, and their rates."""
    if change is None:
        return SweepPose(rotation, tuple(position.tolist()), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
    a, b, c, x, y, z, *rates = change.tolist()
    moved = position.item(0) + x, position.item(1) + y, position.item(2) + z
    return SweepPose(turned(rotation, (a, b, c)), moved, tuple(rates[:3]), tuple(rates[3:]))


def placed(cloud: Cloud, pose: SweepPose) -> Cloud:
    moved = Cloud(np.empty(cloud.records.shape), np.empty(cloud.origins.shape))
    place(cloud, pose, moved)
    return moved
