"""GNSS in the graph: the fixes beside odometry, the factors that they give, and the origin on the Earth."""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from dlio_py.backend.false_fixes import are_consistent
from dlio_py.backend.fix_timing import time_offset_of
from dlio_py.backend.fixes import Fix
from dlio_py.backend.graph import factor
from dlio_py.backend.submaps import StepSample, Submaps, spread_of
from dlio_py.common import extras
from dlio_py.common.geometry import apply, rigid, rotation_from_vector
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.tiled_map import GNSS, Origin

NO_HEIGHT = 1e3  # m: the sigma of a fix that has none
LONGEST_GAP = 1.001  # s between two poses that a fix is interpolated between
STRETCH, STRETCH_SIGMAS = 2.5, 5.0  # m, and sigmas, of travel that fixes are averaged over: enough to tell a heading
FAR_ORIGIN, FARTHEST_ORIGIN = 1e3, 2e5  # m from the site: beyond most sites' own size; where up leans by 1.8 deg
RETIMING = 1.1  # times as long a run, after which the time offset is estimated again
METRES_PER_DEGREE = 111e3
KNOWN_HEADING = math.radians(2)  # its sigma, from which the map counts as placed on the Earth


# A fix beside odometry. `travel` and `spread` are what odometry has gathered, in m and m^2.
_PAIR = np.dtype(
    [(name, "f8") for name in ("seconds", "travel", "spread")]
    + [(name, "f8", 3) for name in ("geodetic", "variances", "antenna", "in_odom", "velocity")]
)
_FIX = np.dtype([("seconds", "f8"), *((name, "f8", 3) for name in ("geodetic", "variances", "antenna"))])
_POSE = np.dtype([*((name, "f8") for name in ("seconds", "travel", "spread")), ("pose", "f8", (3, 4))])


class Track:
    """The fixes and odometry's poses, the offset between their clocks, and the `origin` of east, north and up."""

    def __init__(self, origin: Origin | None, log: LogOnce | None = None) -> None:
        """With a `log`, the origin is the user's, and is held against the fixes."""
        self._log = log
        self.origin = origin
        self.latest_origin = origin  # of the latest factors, even while `origin` is not settled
        self.used = 0  # fixes in the latest factors
        self.heading_sigma = math.inf  # rad
        self.faults: dict[int, float] = {}  # m by which they show odometry to be off, on its way to each submap
        self.time_offset = 0.0  # s added to the fixes' stamps, as the motion has shown it
        self._fixes, self._poses = array("d"), array("d")
        self._paired = self._timed = 0

    def __len__(self) -> int:
        """The fixes from the time of the scans, as of the latest factors."""
        return self._paired

    def add_pose(self, sample: StepSample, submaps: Submaps) -> None:
        gathered = sample.stamp_ns * 1e-9, submaps.travel, spread_of(submaps.variances)
        self._poses.extend([*gathered, *sample.pose[:3].ravel().tolist()])

    def add_fix(self, fix: Fix) -> None:
        self._fixes.extend([fix.stamp_ns * 1e-9, *fix.geodetic, *fix.variances, *fix.antenna])

    def good_fixes(self) -> list[Fix]:
        """Those that odometry bears out, retimed. One without a height has the median, and a vast variance for it."""
        rows = self._good_pairs(self.time_offset)[0][["seconds", "geodetic", "variances", "antenna"]].tolist()
        return [Fix(round(seconds * 1e9), tuple(geodetic), *rest) for seconds, geodetic, *rest in rows]

    def _pairs(self, time_offset: float) -> np.ndarray:
        """Each fix that has a pose before and after it, with the antenna's place in odom at its instant."""
        fixes, poses = np.sort(np.frombuffer(self._fixes, _FIX), order="seconds"), np.frombuffer(self._poses, _POSE)
        if len(poses) < 2:
            return np.empty(0, _PAIR)
        seconds = fixes["seconds"] + time_offset
        after = np.searchsorted(poses["seconds"], seconds, "right").clip(1, len(poses) - 1)
        gaps = poses["seconds"][after] - poses["seconds"][after - 1]
        shares = (seconds - poses["seconds"][after - 1]) / np.maximum(gaps, 1e-6)
        is_between = (shares >= 0) & (shares < 1) & (gaps <= LONGEST_GAP)
        fixes, after, shares = fixes[is_between], after[is_between], shares[is_between]
        pairs = np.zeros(len(fixes), _PAIR)
        for name in ("geodetic", "variances", "antenna"):
            pairs[name] = fixes[name]
        heights = pairs["geodetic"][:, 2]
        pairs["variances"][np.isnan(heights), 2] = NO_HEIGHT**2
        heights[np.isnan(heights)] = np.nanmedian(heights) if np.isfinite(heights).any() else 0.0
        arms = np.c_[fixes["antenna"], np.ones(len(fixes))]
        first, last = poses[np.maximum(after - 2, 0)], poses[np.minimum(after + 1, len(poses) - 1)]
        moved = np.einsum("nij,nj->ni", last["pose"] - first["pose"], arms)
        pairs["velocity"] = moved / np.maximum(last["seconds"] - first["seconds"], 1e-3)[:, None]
        for ends, weights in ((poses[after - 1], 1 - shares), (poses[after], shares)):
            pairs["in_odom"] += weights[:, None] * np.einsum("nij,nj->ni", ends["pose"], arms)
            for name in ("seconds", "travel", "spread"):
                pairs[name] += weights * ends[name]
        return pairs

    def _good_pairs(self, time_offset: float) -> tuple[np.ndarray, np.ndarray]:
        if not len(pairs := self._pairs(time_offset)):
            return pairs, np.empty((0, 3))
        enu = east_north_up(pairs["geodetic"], _middle_of(pairs["geodetic"]))
        is_good = are_consistent(pairs, enu)[0]
        return pairs[is_good], enu[is_good]

    def factors(self, submaps: Submaps) -> list[np.ndarray]:
        """One for the mean of the good fixes on each short stretch. They share errors, so it is as unsure."""
        if self._fixes and len(self._poses) > RETIMING * self._timed:
            self.time_offset, self._timed = time_offset_of(self._good_pairs, self.time_offset), len(self._poses)
        pairs = self._pairs(self.time_offset)
        self._paired = len(pairs)
        if not len(pairs):
            return []
        geodetic = pairs["geodetic"]
        self._question_origin(geodetic)
        origin = self.origin or _middle_of(geodetic)
        is_good, faults = are_consistent(pairs, east_north_up(geodetic, origin))
        seconds = [submap.frames[0].stamp_ns * 1e-9 for submap in submaps]
        self.faults = dict(enumerate(np.diff(np.interp(seconds, pairs["seconds"], faults)).tolist(), 1))
        pairs, self.used = pairs[is_good], int(is_good.sum())
        origin = self.origin or tuple(pairs["geodetic"][0].tolist())
        enu = east_north_up(pairs["geodetic"], origin)

        starts = np.array([spread_of(submap.variances) for submap in submaps])
        nodes, rows = np.searchsorted((starts[1:] + starts[:-1]) / 2, pairs["spread"]), []
        stretches = pairs["travel"] // max(STRETCH, STRETCH_SIGMAS * math.sqrt(np.median(pairs["variances"][:, 0])))
        is_rigid = np.array([self.faults.get(node, 0.0) == 0 for node in nodes.tolist()])  # else only its middle fits
        is_cut = (np.diff(nodes) != 0) | ((np.diff(stretches) != 0) & is_rigid[1:])
        for members in np.split(np.arange(len(nodes)), np.flatnonzero(is_cut) + 1):
            node, weights = int(nodes[members[0]]), 1 / pairs["variances"][members].sum(1)
            position, in_odom, variance = (
                np.average(values[members], 0, weights) for values in (enu, pairs["in_odom"], pairs["variances"])
            )
            lever = in_odom - submaps[node].position
            rows.append(
                factor(GNSS, node, measured=rigid(np.eye(3), position), lever=lever, covariance=np.diag(variance))
            )
        self._judge_heading(np.concatenate(rows), origin)
        return rows

    def _question_origin(self, geodetic: np.ndarray) -> None:
        if self._log is None or self.origin is None:
            return
        latitude, longitude, height = self.origin
        distance = float(np.linalg.norm(east_north_up(geodetic, self.origin), axis=1).min())
        if distance < FAR_ORIGIN:
            self._log = None
            return
        text = f"`gnss.origin` lies {distance / 1e3:,.1f} km from the nearest fix."
        swapped = np.abs(geodetic[:, :2] - (longitude, latitude)).max(1).min() * METRES_PER_DEGREE
        text += " Its latitude and longitude fit if they are swapped." if swapped < distance / 10 else ""
        text += f" It is read as latitude {latitude:g}, longitude {longitude:g} and a height of {height:g} m."
        if distance > FARTHEST_ORIGIN:
            self.origin, text = None, f"{text} A map would not be level there, so the first good fix is the origin."
        self._log.warn("gnss.origin", text)

    def _judge_heading(self, rows: np.ndarray, origin: Any) -> None:
        """sigma_yaw^2 = 1 / sum(r^2 / sigma^2), with r from the fixes' middle. Once it is small, the origin stays."""
        positions, weights = rows["measured"][:, :2, 3], 1 / rows["covariance"][:, 0, 0]
        information = weights @ ((positions - np.average(positions, 0, weights)) ** 2).sum(1)
        self.heading_sigma, self.latest_origin = 1 / math.sqrt(max(information, 1 / math.pi**2)), origin
        if self.heading_sigma < KNOWN_HEADING:
            self.origin = origin


def _middle_of(geodetic: np.ndarray) -> tuple[float, ...]:
    return tuple(np.sort(geodetic, axis=0)[len(geodetic) // 2])


def east_north_up(geodetic: np.ndarray, origin: Sequence[float]) -> np.ndarray:
    return np.column_stack(extras.load("pymap3d", "Fusing GNSS").geodetic2enu(*geodetic.T, *origin))


def change_of_origin(old: Origin, new: Origin) -> np.ndarray:
    """`T_new_old`, between east, north and up at two places."""
    pymap3d = extras.load("pymap3d", "Fusing GNSS")
    axes = pymap3d.uvw2enu(*pymap3d.enu2uvw(*np.eye(3), *old[:2]), *new[:2])
    return rigid(np.array(axes), east_north_up(np.array([old]), new)[0])


def alignment(rows: Sequence[np.ndarray], poses: Sequence[np.ndarray]) -> np.ndarray:
    """The yaw and shift that bring the submaps' poses closest to their fixes, as a start for the solver."""
    table = np.concatenate(rows)
    ours, theirs = np.array([apply(poses[row["first"]], row["lever"]) for row in table]), table["measured"][:, :3, 3]
    (xx, xy), (yx, yy) = (ours - ours.mean(0))[:, :2].T @ (theirs - theirs.mean(0))[:, :2]
    turn = rotation_from_vector((0, 0, math.atan2(xy - yx, xx + yy)))
    return rigid(turn, theirs.mean(0) - turn @ ours.mean(0))
