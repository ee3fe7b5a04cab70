"""Infers when each point was taken from the order of a cloud's points, where the driver gives no times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.sensors.cloud import spread_indices

TURN = 2 * np.pi
_MIN_POINTS = 200  # fewer do not show their order
_CHUNKS = 32  # of a message, each with a mean azimuth: 11 deg of a turn, so a sector without returns is bridged
_COHERENT = 0.9  # the length of a chunk's mean direction, and the share of chunks that advance: 25 deg of scatter
_RING_SHARE, _RING_STEP = 0.8, 0.2  # of the steps along a ring, so many advance, by less than so many radians
_WHOLE_TURN = 0.05  # of a turn, by which a whole one may seem longer or shorter
_TRACE_STEP = np.radians(2.0)  # between two points of one Livox beam, at most
_EXACT = 1e-6  # rad: the rounding of float32


class Inferred(NamedTuple):
    phases: np.ndarray  # (N,) float32 in [0, 1], from the sweep's start to its end
    share: float  # of the time between two messages that the sweep takes
    how: str
    stamp_phase: float | None = None  # where in the sweep the header's stamp lies, if the layout tells
    is_rendered: bool = False  # laid out as Gazebo does it, which takes all points at once


class AzimuthTimer:
    """Times one LiDAR's points by firing order, ring after ring, or a non-repetitive scanner's trace."""

    def __init__(self) -> None:
        self._previous: tuple[float, float] | None = None  # the last sweep's first and last angle, along the turn
        self._seam: float | None = None  # where the last whole turn began
        self._is_kitti: bool | None = None  # decided once, as it moves the sweep's end

    def infer(self, points: np.ndarray) -> Inferred | None:
        if len(points) < _MIN_POINTS:
            return None
        azimuth = np.arctan2(points[:, 1], points[:, 0])
        return self._from_firing_order(azimuth) or self._from_rings(points, azimuth) or _from_trace(points)

    def _from_firing_order(self, azimuth: np.ndarray) -> Inferred | None:
        """All beams fire together, so the azimuth creeps once around over the whole message."""
        size = len(azimuth) // _CHUNKS
        chunks = azimuth[: size * _CHUNKS].reshape(_CHUNKS, size)[:, :: size // 64 + 1]
        means = np.exp(1j * chunks).mean(1)
        steps = _wrap(np.diff(np.angle(means)))
        direction = float(np.sign(np.median(steps)))
        if min(np.median(np.abs(means)), np.mean(steps * direction > 0)) < _COHERENT or abs(steps.sum()) > 1.2 * TURN:
            return None
        # The chunks tell which turn a point near the seam belongs to.
        course = (direction * np.unwrap(np.angle(means))).astype(np.float32)
        rough = np.concatenate([np.repeat(course, size), np.full(len(azimuth) % _CHUNKS, course[-1])])
        angles = rough + _wrap(direction * azimuth - rough)
        edge = max(3, size // 64)
        start, arc, share = self._extent(float(np.median(angles[:edge])), float(np.median(angles[-edge:])))
        if arc <= 0:
            return None
        return Inferred(np.clip((angles - start) / arc, 0, 1), share, f"the azimuth ({_sense(direction)})")

    def _extent(self, first: float, last: float) -> tuple[float, float, float]:
        """The angle at which the sweep starts, the arc that it covers, and its share of the period."""
        previous, self._previous, arc = self._previous, (first, last), last - first
        if arc > (1 - _WHOLE_TURN) * TURN:
            self._seam = first
            return first, arc, 1.0
        if (
            self._seam is not None
            and (lead := (first - self._seam + 0.1) % TURN - 0.1) + arc < (1 + _WHOLE_TURN) * TURN
        ):
            return first - lead, TURN, 1.0  # a whole turn, with no returns next to the seam
        if previous is not None and abs(_wrap(first - previous[1])) < 0.2 * arc:
            return first, arc, 1.0  # a partial sweep, which goes on where the last one stopped
        return first, arc, arc / TURN  # a cropped field of view

    def _from_rings(self, points: np.ndarray, azimuth: np.ndarray) -> Inferred | None:
        """Each beam's whole turn is stored before the next beam's."""
        at = spread_indices(len(points) - 1)
        steps = _wrap(azimuth[at + 1] - azimuth[at])
        direction = float(np.sign(np.median(steps)))
        climb = np.median(np.abs(_elevation(points[at + 1]) - _elevation(points[at])))
        if np.mean(steps * direction > 0) < _RING_SHARE or not 2 * climb <= np.median(np.abs(steps)) < _RING_STEP:
            return None
        first_height, last_height = _elevation(points[[0, -1]])
        first, last = float(azimuth[0]), float(azimuth[-1])
        if self._is_kitti is None:
            # KITTI's rings are stored from the top, each from the front and to the left, unlike any driver's.
            self._is_kitti = direction > 0 and first_height > last_height and -0.05 < first < 1.5 and -1 < last < 0.05
        if self._is_kitti:
            return Inferred(0.5 - azimuth / TURN, 1.0, "the azimuth (clockwise from the rear)", 0.5)
        # The lowest ring sees the ground all around, so it begins and ends at the seam.
        seam = first - direction * 1e-4 if first_height < last_height else last + direction * 1e-4
        turns = (azimuth - seam) * (direction / TURN)
        # Gazebo stores exact cones from the bottom, each counter-clockwise; real LiDARs turn clockwise.
        is_rendered = bool(direction > 0 and first_height < last_height and climb < _EXACT)
        return Inferred(turns - np.floor(turns), 1.0, f"the azimuth ({_sense(direction)})", None, is_rendered)


def _from_trace(points: np.ndarray) -> Inferred | None:
    """Livox's four or six interleaved beams each draw an unbroken line, at a steady pace."""
    at = spread_indices(len(points) - 6)
    for beams in (4, 6):
        a, b = points[at].astype(float), points[at + beams].astype(float)
        cosines = (a * b).sum(1) / (np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1))
        if np.median(cosines) > np.cos(_TRACE_STEP):
            return Inferred(np.linspace(0, 1, len(points), dtype=np.float32), 1.0, "the order of the points")
    return None


def _elevation(points: np.ndarray) -> np.ndarray:
    return np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))


def _wrap(angles: np.ndarray | float) -> np.ndarray:
    return angles - TURN * np.rint(np.asarray(angles) / TURN)


def _sense(direction: float) -> str:
    return "counter-clockwise" if direction > 0 else "clockwise"
