"""Recordings with faults, and what a run makes of them."""

import functools
from dataclasses import replace

import numpy as np

from dlio_py import run
from dlio_py.common.geometry import apply, invert, transform
from dlio_py.sim.messages import IMU_TOPIC, messages, write_bag
from dlio_py.sim.motion import poses, wander
from dlio_py.sim.recording import simulate

ADVICE = "IMU's stamps are", "extrinsic of LiDAR", "saturates", "contradicts", "bias has changed"


@functools.cache
def simulated_walk():
    return simulate(10.0, motion=wander(2.0))


def seconds(recording, stamp_ns):
    return (stamp_ns - recording.start_ns) * 1e-9


def with_readings(recording, change):
    """`change` gets rows of gyro and accel, and their times, and alters them in place."""
    rows = np.array([s.gyro + s.accel for s in recording.imu])
    change(rows, np.array([seconds(recording, s.stamp_ns) for s in recording.imu]))
    samples = [
        s._replace(gyro=tuple(r[:3]), accel=tuple(r[3:])) for s, r in zip(recording.imu, rows.tolist(), strict=True)
    ]
    return replace(recording, imu=samples)


def deskewed(recording, share):
    """To the instant that lies this far into each sweep."""
    scans = []
    for scan in recording.scans:
        rotations, positions = poses(recording.motion, seconds(recording, scan.stamp_ns) + scan.times.astype(float))
        world = np.einsum("nij,nj->ni", rotations, apply(scan.lidar.T_imu_lidar, scan.points)) + positions
        pose = recording.truth(scan.stamp_ns + round(share * (scan.end_ns - scan.stamp_ns)))
        scans.append(replace(scan, points=apply(invert(pose @ scan.lidar.T_imu_lidar), world).astype(np.float32)))
    return replace(recording, scans=scans)


def restamped(recording, lidar=lambda t: t, imu=lambda t: t):
    """Its messages, which arrive as before, stamped by other clocks."""
    rows = messages(recording, "velodyne")
    for topic, _, message in rows[1:]:
        stamp, clock = message.header.stamp, imu if topic == IMU_TOPIC else lidar
        at = clock(seconds(recording, stamp.sec * 10**9 + stamp.nanosec))
        stamp.sec, stamp.nanosec = divmod(recording.start_ns + round(at * 1e9), 10**9)
    return rows


def outcome(tmp_path, recording, rows=None, late=0.0):
    """The ATE, the worst tilt in degrees, and the warnings of `dlio run`."""
    summary = run(write_bag(tmp_path / "bag", rows or messages(recording)), tmp_path, save_map=False)
    table = np.loadtxt(tmp_path / "trajectory.tum")
    stamps = [round((stamp - late) * 1e9) for stamp in table[:, 0]]
    ups = [
        transform((0, 0, 0), row[4:])[2, :3] @ recording.truth(t)[2, :3] for row, t in zip(table, stamps, strict=True)
    ]
    return recording.ate(stamps, table[:, 1:4]), np.degrees(np.arccos(min(*ups, 1))), " ".join(summary["warnings"])


def is_free_of_advice(said):
    return not any(words in said for words in ADVICE)
