"""Finds the carrier: whatever travels with the sensor and is in its view, such as a person, a load or a mast.

A floor or a tunnel's wall keeps its place in the body frame too. But only the carrier stands where a beam from
another place on the path has passed through. A voxel of the body frame that keeps holding such points is masked.
"""

from __future__ import annotations

import math
from collections import deque
from itertools import product
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import angle_between, apply, invert
from dlio_py.common.log_once import LogOnce
from dlio_py.field.blocks import u64
from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.vectors import Vec, dot, rough_angle, row, set_row, transformed
from dlio_py.odometry import tuning
from dlio_py.odometry.registration.deskew import CARRIER_EDGE, Limits, carrier_voxel, in_body
from dlio_py.odometry.registration.sampling import dice
from dlio_py.odometry.tuning import CARRIER_GAIN, CARRIER_VOXEL, KEPT_LOOKS, NEAR
from dlio_py.sensors.measurements import Scan, Sweep

_STEP = 1.25 * CARRIER_VOXEL  # m: what differs by more is not in the same voxel
_AROUND = np.array(list(product((-1, 0, 1), repeat=3)))
_BATCH = 256  # points whose pixels are found together, with vector instructions
_ROWS, _COLUMNS = 36, 72  # of a range image: 5 deg each, which is more than most LiDARs leave between two beams


class _Look(NamedTuple):
    """One scan, as a coarse range image."""

    T_odom_lidar: np.ndarray
    T_lidar_odom: np.ndarray
    T_imu_lidar: np.ndarray
    nearest: np.ndarray  # (_ROWS, _COLUMNS) m; zero without a return, which proves nothing
    solid: np.ndarray  # (N, 3) near points that hide all that is behind them, as dust does not


class Carrier:
    """Each LiDAR's last looks, and the evidence for each voxel around the IMU."""

    def __init__(self, limits: Limits, log: LogOnce) -> None:
        self._log, self._mask = log, np.zeros((CARRIER_EDGE,) * 3, np.uint8)
        self._limits = limits
        self._looks: dict[str, deque[_Look]] = {}
        self._scores, self._shares = np.zeros((2, self._mask.size), np.float32)  # recent and long-term evidence
        self._live = np.empty(0, np.intp)  # the voxels that have any
        self._first: np.ndarray | None = None  # T_odom_imu at the first look
        self._last_pose, self._last_ns, self._pause_ns, self._count = np.eye(4), 0, 0, 0
        self._best_score = 0.0
        self._is_young, self._has_moved = True, False

    def limits(self, sweep: Sweep) -> tuple[Limits, Limits]:
        """For the points that are registered, and for those that are mapped.

        A carrier votes for standing still, and it takes a few metres to tell. Until then near points have no say, and
        are mapped only at rest, where they leave no trail.
        """
        if not self._is_young:
            return self._limits, self._limits
        probes = np.concatenate([scan.points[:: 1 + len(scan.points) // 251] for scan in sweep])
        ranges = np.sqrt(np.einsum("ij,ij->i", probes, probes))
        ranges.sort()
        first, stop = ranges.searchsorted((self._limits.min_range, self._limits.max_range)).tolist()
        near = ranges.item(first + int(tuning.MOST_UNPROVEN * (stop - first))) if first < stop else 0.0
        near = min(near, tuning.UNPROVEN_RANGE)
        wary = self._limits._replace(min_range=max(near, self._limits.min_range))
        return wary, wary if self._has_moved else self._limits

    def set_limits(self, limits: Limits) -> None:
        self._limits = limits._replace(carrier=self._limits.carrier)

    def forget_path(self) -> None:
        """The poses to come do not line up with those so far."""
        self._looks.clear()

    def is_due(self, sweep: Sweep) -> bool:
        return sweep[0].end_ns - self._last_ns >= self._pause_ns or not self._has_moved

    def watch(self, sweep: Sweep, T_odom_imu: np.ndarray) -> None:
        """Call after each tracked sweep that is due."""
        if self._first is not None:
            moved = _separation(T_odom_imu, self._last_pose)
            self._has_moved |= moved > CARRIER_VOXEL / 2
            if moved < _STEP:
                return
        self._first = T_odom_imu if self._first is None else self._first
        self._last_pose, self._last_ns, self._count = T_odom_imu, sweep[0].end_ns, self._count + 1
        is_away = _separation(T_odom_imu, self._first) > tuning.PROVING_WAY and self._count > KEPT_LOOKS + 1
        self._is_young &= not is_away and self._count < 4 * KEPT_LOOKS

        is_seen = np.zeros(self._mask.size, np.bool_)
        if sum([self._look(scan, T_odom_imu, is_seen) for scan in sweep]) or self._best_score:
            self._weigh(is_seen)
        is_suspicious = self._best_score > CARRIER_GAIN + 1e-6  # more than one look's evidence
        scans = 2 if self._is_young else 4 if is_suspicious else 10
        self._pause_ns = round((scans - 0.5) * tuning.USUAL_PERIOD * 1e9)

    def _look(self, scan: Scan, T_odom_imu: np.ndarray, is_seen: np.ndarray) -> int:
        """Mark and count the voxels that hold a point, now or in an earlier look, which the other look saw through."""
        nearest, farthest = np.zeros((2, _ROWS, _COLUMNS), np.float32)
        solid = np.empty((_ROWS * _COLUMNS, 3))
        count = _draw(scan.points, 2 * _ROWS * _COLUMNS, self._count << 24, nearest, farthest, solid)
        T_odom_lidar = T_odom_imu @ scan.T_imu_lidar
        look = _Look(T_odom_lidar, invert(T_odom_lidar), scan.T_imu_lidar.copy(), nearest, solid[:count].copy())
        earlier = self._looks.setdefault(scan.lidar, deque(maxlen=KEPT_LOOKS))
        # What follows the sensor stands where earlier looks saw nothing. What leads it hides the place where it goes.
        voxels, count = np.empty(2 * KEPT_LOOKS * _ROWS * _COLUMNS, np.int64), 0
        for other in list(earlier)[::-2]:
            for seen, witness in ((look, other), (other, look)):
                if len(seen.solid):
                    count = direct(_seen_through)(seen, witness, self._limits, voxels, count)
        earlier.append(look)
        return count and _mark_occupied(voxels[:count], look, is_seen)

    def _weigh(self, is_seen: np.ndarray) -> None:
        """Add one look's evidence."""
        is_live = is_seen.copy()
        is_live[self._live[self._shares[self._live] > 1e-6]] = True
        live = self._live = np.flatnonzero(is_live)
        gains = np.where(is_seen[live], CARRIER_GAIN, -CARRIER_GAIN / 4)
        self._scores[live] = (self._scores[live] + gains).clip(0.0, 2.0)
        self._shares[live] += (is_seen[live] - self._shares[live]) / (3 * KEPT_LOOKS)  # people pass sooner
        self._best_score = float(self._scores[live].max(initial=0.0))
        is_masked = self._best_score >= 1.0
        self._limits = self._limits._replace(carrier=self._mask.reshape(-1) if is_masked else np.empty(0, np.uint8))
        if is_masked:
            # With all the voxels around them: a carrier's edges give mixed ranges, and a person sways.
            voxels = np.transpose(np.unravel_index(live[self._scores[live] >= 1.0], self._mask.shape))
            self._mask.fill(0)
            self._mask[tuple((voxels[:, None] + _AROUND).clip(0, CARRIER_EDGE - 1).T)] = 1
            if np.count_nonzero(self._shares[live] > 0.5) > 2:
                self._report()

    def _report(self) -> None:
        if self._log.has_given("carrier"):
            return
        voxels = np.argwhere(self._shares.reshape(self._mask.shape) > CARRIER_GAIN / 4) - CARRIER_EDGE // 2
        corners = (voxels[:, None] + np.array(list(product((-0.25, 1.25), repeat=3)))).reshape(-1, 3) * CARRIER_VOXEL
        corners = np.r_[apply(self._limits.T_base_imu, corners), self._limits.body]
        low, high = (", ".join(f"{value:.2f}" for value in corner) for corner in (corners.min(0), corners.max(0)))
        self._log.warn(
            "carrier",
            "The LiDAR sees something that travels with it, such as its carrier or a load. That is left out, and "
            f"these lines do so from the first scan on:\nscan:\n  body_min: [{low}]\n  body_max: [{high}]",
        )


def _separation(T_a: np.ndarray, T_b: np.ndarray) -> float:
    """About how far a point 1 m from the IMU has moved, in m."""
    return math.dist(T_a[:3, 3], T_b[:3, 3]) + angle_between(T_a[:3, :3], T_b[:3, :3])


@kernel
def _mark_occupied(voxels: np.ndarray, look: _Look, is_seen: np.ndarray) -> int:
    """A voxel must be occupied now, or a passer-by would count once for every look that sees through its place."""
    count, is_occupied = 0, scratch((len(is_seen) + 1,), np.uint8)
    for n in range(len(look.solid)):
        is_occupied[carrier_voxel(transformed(look.T_imu_lidar, row(look.solid, n)))] = 1
    for voxel in voxels:
        if voxel >= 0 and is_occupied[voxel]:
            count, is_seen[voxel] = count + 1, True
    return count


@subroutine
def _pixel(point: Vec) -> tuple[int, int]:
    elevation, azimuth = rough_angle(point[2], np.sqrt(point[0] ** 2 + point[1] ** 2)), rough_angle(point[1], point[0])
    i, j = int((elevation / np.pi + 0.5) * _ROWS), int((azimuth / np.pi + 1) * _COLUMNS / 2)
    return min(i, _ROWS - 1), min(j, _COLUMNS - 1)


@kernel
def _draw(
    points: np.ndarray, wanted: int, seed: int, nearest: np.ndarray, farthest: np.ndarray, solid: np.ndarray
) -> int:
    """Fill the images from so many points. Count the solid pixels, whose points go to the top of `solid`."""
    looks = min(wanted, len(points))
    stride, chosen = len(points) / max(looks, 1), scratch((_ROWS, _COLUMNS), np.int64)
    batch, places = scratch((4, _BATCH), np.float64), scratch((3, _BATCH), np.int64)  # x, y, z, range; index, pixel
    for first in range(0, looks, _BATCH):
        size = min(_BATCH, looks - first)
        for n in range(size):
            places[0, n] = int((first + n) * stride + dice(first + n, seed)[0] * (stride - 1.0))
        for n in range(size):
            batch[0, n], batch[1, n], batch[2, n] = row(points, u64(places[0, n]))
        for n in range(size):
            point = batch[0, n], batch[1, n], batch[2, n]
            batch[3, n], (places[1, n], places[2, n]) = np.sqrt(dot(point, point)), _pixel(point)
        for n in range(size):
            distance, i, j = np.float32(batch[3, n]), u64(places[1, n]), u64(places[2, n])
            if 0.0 < distance < np.inf:
                is_nearest = (nearest[i, j] == 0.0) | (distance < nearest[i, j])
                chosen[i, j] += is_nearest * (places[0, n] - chosen[i, j])
                nearest[i, j] += np.float32(is_nearest) * (distance - nearest[i, j])
                farthest[i, j] = max(farthest[i, j], distance)
    count = 0
    for i in range(_ROWS):
        for j in range(_COLUMNS):
            if 0.0 < nearest[i, j] < NEAR and farthest[i, j] - nearest[i, j] < _STEP:
                set_row(solid, count, row(points, chosen[i, j]))
                count += 1
    return count


@kernel
def _seen_through(seen: _Look, witness: _Look, limits: Limits, voxels: np.ndarray, count: int) -> int:
    """Add the voxels of the points beyond which the witness's pixel, and all around it, have returns."""
    nearest, T_imu_lidar = witness.nearest, seen.T_imu_lidar
    for n in range(len(seen.solid)):
        own = row(seen.solid, n)
        point = transformed(witness.T_lidar_odom, transformed(seen.T_odom_lidar, own))
        i, j = _pixel(point)
        beyond = 1.25 * np.sqrt(dot(point, point)) + _STEP  # with room, as the scans are not deskewed
        if nearest[i, j] > beyond and 0 < i < _ROWS - 1 and dot(own, own) >= limits.min_range**2:
            clear = nearest[i, j]
            for k in range(9):
                clear = min(clear, nearest[i - 1 + k // 3, (j + _COLUMNS - 1 + k % 3) % _COLUMNS])
            in_imu = transformed(T_imu_lidar, own)
            if clear > beyond and not in_body(in_imu, limits):
                voxels[count] = carrier_voxel(in_imu)
                count += 1
    return count
