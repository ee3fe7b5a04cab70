"""Notices clouds that some other odometry has already placed in a world frame.

Such clouds coincide, so the pose stands still. But a LiDAR that stands still sends its rays the same ways in each
second, while these points travel away from the origin with the robot.
"""

from __future__ import annotations

import numpy as np

from dlio_py.sensors.cloud import spread_indices
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.measurements import Scan

_WINDOW_NS = SECOND  # long enough for partial sweeps to add up to whole turns
_SECTORS = 36
_LEAST_POINTS = 300  # in a window; with fewer, the sectors' shares are noise
_STILL = 1.0  # m; a pose that gets farther from its start shows that the clouds move with the sensor
_TRAVEL = 2.5  # m that the points' median must move; lorries that pass a queue move it by half of that
_TURNOVER = 0.15  # the share of the points that must have changed their sector; sampling alone changes 0.05
_WITNESSES = 3  # windows in a row


class WorldFrameCheck:
    """Compares each second's clouds with the first second's, until the pose has moved."""

    def __init__(self) -> None:
        self.travel = 0.0  # m that the points have moved, once that is certain
        self._start: np.ndarray | None = None
        self._has_moved = False
        self._window: list[tuple[int, int, np.ndarray]] = []  # each scan's end, number of points, and sample
        self._first: tuple[float, np.ndarray, np.ndarray] | None = None  # points per scan, median, sectors' shares
        self._witnesses = 0

    def add(self, scan: Scan, position: np.ndarray) -> None:
        if self._has_moved or self.travel:
            return
        self._start = position if self._start is None else self._start
        self._has_moved = bool(np.linalg.norm(position - self._start) > _STILL)
        self._window.append((scan.end_ns, len(scan.points), scan.points[spread_indices(len(scan.points))]))
        if scan.end_ns - self._window[0][0] < _WINDOW_NS:
            return
        (_, counts, samples), self._window = zip(*self._window, strict=True), []
        if len(points := np.concatenate(samples)) >= _LEAST_POINTS:
            sectors = np.histogram(np.arctan2(points[:, 1], points[:, 0]), _SECTORS, (-np.pi, np.pi))[0]
            self._compare(float(np.mean(counts)), np.median(points, axis=0), sectors / len(points))

    def _compare(self, count: float, median: np.ndarray, shares: np.ndarray) -> None:
        first_count, first_median, first_shares = self._first = self._first or (count, median, shares)
        travel, turnover = float(np.linalg.norm(median - first_median)), np.abs(shares - first_shares).sum() / 2
        gained = 1 - min(count, first_count) / max(count, first_count)  # a cover, or a lorry against the sky
        agrees = travel > _TRAVEL and turnover > _TURNOVER + gained
        self._witnesses = self._witnesses + 1 if agrees else 0
        if self._witnesses >= _WITNESSES:
            self.travel = travel
