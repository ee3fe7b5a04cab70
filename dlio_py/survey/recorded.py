"""A recorded run: its tables in memory, and its scans on disk."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.geometry import apply
from dlio_py.field.cloud import COLUMNS, INTENSITY, LIDAR, TIME, Cloud
from dlio_py.mapping.dense import PlacedScan
from dlio_py.odometry.estimate import Estimate, Health

HEALTHS = Health.TRACKING, Health.WEAK, Health.LOST  # by their stored number
_POSE = "<f8", (4, 4)
# The rig is the IMU's frame as the LiDARs see it: it differs from the IMU's by the error of the given extrinsic.
STEP = np.dtype(
    [
        ("stamp_ns", "<i8"),
        ("imu_stamp_ns", "<i8"),  # the same instant on the IMU's clock
        ("index", "<i8"),
        ("pose", *_POSE),  # T_odom_base
        ("rig", *_POSE),  # T_odom_rig
        ("T_imu_base", *_POSE),
        ("twist", "<f8", 6),  # the base's velocity and angular velocity, in its frame
        ("covariance", "<f4", (6, 6)),  # as in an Estimate
        ("weak", "<f4", (6, 6)),  # the weak directions, and then rows of zeros
        ("velocity", "<f8", 3),  # of the IMU, in odom
        ("gravity", "<f8", 3),  # in odom; zero if unknown
        ("scales", "<f8", 6),  # reading = sample * scales - biases, for the gyro and the accelerometer
        ("biases", "<f8", 6),
        ("compute_seconds", "<f4"),
        ("health", "u1"),
        ("uses_imu", "?"),
        ("is_keyframe", "?"),
        ("is_new_map", "?"),
    ]
)
POINT = np.dtype([("xyz", "<f4", 3), ("intensity", "<f4"), ("time", "<f2")])  # s from the sweep's end
IMU = np.dtype([("stamp_ns", "<i8"), ("sample", "<f4", 6)])
FIX = np.dtype([("stamp_ns", "<i8"), *((name, "<f8", 3) for name in ("geodetic", "variances", "antenna"))])
PLACE = np.dtype([("pose", *_POSE), ("rig", *_POSE), ("is_placed", "?")])  # T_map_base and T_map_rig


class Part(NamedTuple):
    """One LiDAR's points of a sweep: deskewed, and in its frame at the sweep's end."""

    lidar: int  # the same number throughout a run
    T_rig_lidar: np.ndarray
    points: np.ndarray  # POINT rows, in the driver's order


@dataclass(frozen=True)
class Run:
    """A value: each correction gives another. `steps` and `places` have a row for each pose."""

    steps: np.ndarray
    places: np.ndarray  # the final poses, which are odometry's until something corrects them
    imu: np.ndarray
    fixes: np.ndarray
    facts: dict[str, Any]  # the run's summary, with its `config`
    parts: Callable[[int], list[Part]]  # of a row; none if its scan was not used
    blocks: Callable[[], Iterator[bytes]]  # all that was recorded, as it is stored

    @property
    def rows(self) -> range:
        """Those after the last jump back in time. The earlier ones have an origin of their own, and no place."""
        jumps = np.flatnonzero(np.diff(self.steps["stamp_ns"]) < 0)
        return range(int(jumps[-1]) + 1 if len(jumps) else 0, len(self.steps))

    def moved(self, poses: np.ndarray, is_placed: np.ndarray | None = None) -> Run:
        """With these (N, 4, 4) poses of the base. The scans move with them."""
        places = self.places.copy()
        places["pose"], places["rig"] = poses, poses @ np.linalg.inv(self.places["pose"]) @ self.places["rig"]
        places["is_placed"] = self.places["is_placed"] if is_placed is None else is_placed
        return replace(self, places=places)

    def by_odometry(self) -> Run:
        """Without any correction."""
        places = np.zeros(len(self.steps), PLACE)
        places["pose"], places["rig"] = self.steps["pose"], self.steps["rig"]
        places["is_placed"][self.rows.start :] = True
        return replace(self, places=places)

    def estimate(self, row: int) -> Estimate:
        """Odometry's own, without the covariance of its twist."""
        step, weak = self.steps[row], self.steps[row]["weak"].astype(float)
        motion = step["twist"][:3], step["twist"][3:], step["covariance"].astype(float), np.zeros((6, 6))
        return Estimate(int(step["stamp_ns"]), step["pose"], *motion, HEALTHS[step["health"]], weak[weak.any(1)])

    def scans(self, rows: range | None = None) -> Iterator[PlacedScan]:
        """All points in the map's frame, one LiDAR's at a time."""
        for row in self.rows if rows is None else rows:
            for part in self.parts(row) if self.places["is_placed"][row] else ():
                T_map_lidar, stamp_ns = self.places["rig"][row] @ part.T_rig_lidar, int(self.steps["stamp_ns"][row])
                points = apply(T_map_lidar, part.points["xyz"].astype(float))
                yield PlacedScan(stamp_ns, points, part.points["intensity"], T_map_lidar[:3, 3], part.points["time"])

    def cloud(self, row: int, wanted: int) -> Cloud | None:
        """About so many points of a sweep in the map's frame, drawn as odometry draws them. None if it has none."""
        if not (parts := [part for part in self.parts(row) if len(part.points)]):
            return None
        total, pieces = sum(len(part.points) for part in parts), []
        poses = self.places["rig"][row] @ np.array([part.T_rig_lidar for part in parts])
        for number, (part, T_map_lidar) in enumerate(zip(parts, poses, strict=True)):
            part = drawn(part, wanted * len(part.points) // total + 1, row)
            records = np.empty((len(part.points), COLUMNS))
            records[:, :3], records[:, LIDAR] = apply(T_map_lidar, part.points["xyz"].astype(float)), number
            records[:, TIME], records[:, INTENSITY] = part.points["time"], part.points["intensity"]
            pieces.append(records)
        return Cloud(np.concatenate(pieces), poses[:, :3, 3].copy())


def drawn(part: Part, wanted: int, seed: int) -> Part:
    """About so many of its points, each with a chance that rises with its range: far ones are rare."""
    if wanted >= len(part.points):
        return part
    rng, looks = np.random.default_rng([seed, part.lidar]), min(4 * wanted, len(part.points))
    stride = len(part.points) / looks
    points = part.points.take((np.arange(looks) * stride + rng.random(looks) * (stride - 1)).astype(np.intp))
    xyz = points["xyz"]
    keys = rng.random(looks) / np.sqrt(np.einsum("ij,ij->i", xyz, xyz) + 1e-6)
    return part._replace(points=points[keys <= np.partition(keys, wanted - 1)[wanted - 1]])
