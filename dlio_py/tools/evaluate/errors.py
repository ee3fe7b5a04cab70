"""The errors of a trajectory, as evo defines them: `evo_ape -a`, and `evo_rpe` over all pairs 100 m apart."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from dlio_py.common.geometry import rigid
from dlio_py.sensors.headers import SECOND
from dlio_py.tools.evaluate.poses import Poses

DRIFT_METRES, _DRIFT_TOLERANCE = 100.0, 10.0  # along the true path
_SAME_NS = SECOND // 100  # a pose this near in time stands in where there is none on the other side, as in evo
_LONGEST_STEPS = 2.5  # usual ones, over which poses are interpolated: one may be missing
_SPARSER = 1.5  # times the run's step, from which the run is interpolated, and not the truth
_CHORD = 1.0  # m of travel that show its direction, well above a pose's noise
_FARTHEST_CLOCK = 40.0  # s: TAI is 37 s ahead of UTC, and GPS time 18 s
_EXPLAINED, _NOISE = 0.4, 0.005  # the share of the error that another clock may leave; m that need no explanation
_FEWEST_SHIFTED, _MOST_SHIFTED = 20, 1000  # poses that show it


class Errors(NamedTuple):
    seconds: np.ndarray  # the poses' numbers, if neither side has stamps
    truth: np.ndarray  # (N, 3)
    aligned: np.ndarray  # (N, 3): the run, moved rigidly to fit the truth best
    drifts: np.ndarray  # m, over each 100 m
    skew_deg: float  # how far the two disagree on where the body's axes point

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.aligned - self.truth, axis=1)

    @property
    def ate(self) -> float:
        return float(np.sqrt(np.mean(self.distances**2)))

    @property
    def drift(self) -> float | None:
        return float(np.sqrt(np.mean(self.drifts**2))) if len(self.drifts) else None


def paired(run: Poses, truth: Poses) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The instants that both cover, in seconds from the truth's start, and the poses of each at them."""
    if run.stamps_ns is None or truth.stamps_ns is None:
        return np.arange(len(run.matrices), dtype=float), run.matrices, truth.matrices
    steps = [np.median(np.diff(stamps_ns)) for stamps_ns in (run.stamps_ns, truth.stamps_ns)]
    if steps[1] > _SPARSER * steps[0]:
        rows, poses = _interpolated(run.stamps_ns, run.matrices, truth.stamps_ns)
        return (truth.stamps_ns[rows] - truth.stamps_ns[0]) / SECOND, poses, truth.matrices[rows]
    rows, poses = _interpolated(truth.stamps_ns, truth.matrices, run.stamps_ns)
    return (run.stamps_ns[rows] - truth.stamps_ns[0]) / SECOND, run.matrices[rows], poses


def errors_of(seconds: np.ndarray, run: np.ndarray, truth: np.ndarray, has_attitude: bool) -> Errors:
    ours, true = run[:, :3, 3], truth[:, :3, 3]
    aligned = _aligned(ours, true)
    if not has_attitude:
        return Errors(seconds, true, aligned, np.empty(0), 0.0)
    drifts = np.subtract(*_shifts(run, truth, DRIFT_METRES, _DRIFT_TOLERANCE))
    a, b = _shifts(run, truth, _CHORD, DRIFT_METRES)
    angles = np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), (a * b).sum(axis=1))[
        np.linalg.norm(b, axis=1) > _CHORD / 2
    ]
    skew_deg = float(np.degrees(np.median(angles))) if len(angles) else 0.0
    return Errors(seconds, true, aligned, np.linalg.norm(drifts, axis=1), skew_deg)


def clock_offset(seconds: np.ndarray, ours: np.ndarray, true: np.ndarray) -> float:
    """By how many seconds the truth's stamps seem to be ahead. Zero unless that explains most of the error."""
    rows = slice(None, None, len(seconds) // _MOST_SHIFTED + 1)
    times, places, unshifted = seconds[rows], ours[rows], true[rows]

    def share_left(offset: float) -> float:
        kept = (times + offset >= seconds[0]) & (times + offset <= seconds[-1])
        if np.count_nonzero(kept) < _FEWEST_SHIFTED:
            return 1.0
        shifted = np.transpose([np.interp(times[kept] + offset, seconds, axis) for axis in true.T])
        after, before = (
            np.square(_aligned(places[kept], T) - T).sum(axis=1).mean() for T in (shifted, unshifted[kept])
        )
        return float(np.sqrt((after + _NOISE**2) / (before + _NOISE**2)))

    reach = min(_FARTHEST_CLOCK, np.ptp(seconds) / 4)
    sizes = np.geomspace(reach / 2000, reach, 60)
    offsets = np.r_[-sizes[::-1], sizes]
    best = int(np.argmin([share_left(offset) for offset in offsets]))
    offset = min(np.linspace(offsets[max(best - 1, 0)], offsets[min(best + 1, len(offsets) - 1)], 41), key=share_left)
    return float(offset) if share_left(offset) < _EXPLAINED else 0.0


def _aligned(ours: np.ndarray, true: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a straight path fits equally well at any roll
        R = Rotation.align_vectors(true - true.mean(axis=0), ours - ours.mean(axis=0))[0].as_matrix()
    return (ours - ours.mean(axis=0)) @ R.T + true.mean(axis=0)


def _shifts(run: np.ndarray, truth: np.ndarray, metres: float, tolerance: float) -> list[np.ndarray]:
    """For both, the way from each pose to the one that is nearest to `metres` farther on, in the first one's frame."""
    way = np.r_[0.0, np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1).cumsum()]
    beyond = np.searchsorted(way, way + metres).clip(1, len(way) - 1)
    short = np.searchsorted(way, way[beyond - 1])  # the first of those at rest there
    last = np.where(np.abs(way[short] - way - metres) <= np.abs(way[beyond] - way - metres), short, beyond)
    first = np.flatnonzero(np.abs(way[last] - way - metres) <= tolerance)
    return [np.einsum("nji,nj->ni", T[first, :3, :3], T[last[first], :3, 3] - T[first, :3, 3]) for T in (run, truth)]


def _interpolated(stamps_ns: np.ndarray, poses: np.ndarray, wanted_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the wanted instants lie outside the gaps, and the poses at those."""
    after = np.searchsorted(stamps_ns, wanted_ns).clip(1, len(stamps_ns) - 1)
    since, until = wanted_ns - stamps_ns[after - 1], stamps_ns[after] - wanted_ns
    is_between = (since >= 0) & (until >= 0) & (since + until <= _LONGEST_STEPS * np.median(np.diff(stamps_ns)))
    rows = np.flatnonzero(is_between | (np.minimum(np.abs(since), np.abs(until)) <= _SAME_NS))
    share = since / (since + until)
    at = (after - 1 + np.where(is_between, share, share > 0.5))[rows]
    numbers = np.arange(len(poses))
    positions = np.transpose([np.interp(at, numbers, poses[:, axis, 3]) for axis in range(3)])
    rotations = Slerp(numbers, Rotation.from_matrix(poses[:, :3, :3]))(at).as_matrix() if len(at) else []
    return rows, np.array([rigid(R, position) for R, position in zip(rotations, positions, strict=True)])
