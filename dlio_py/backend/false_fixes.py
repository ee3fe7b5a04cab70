"""Tells false GNSS fixes from faults of the odometry, by whether the two agree on the way between fixes."""

from __future__ import annotations

import numpy as np

# Two fixes are consistent if odometry explains the way between them within this many sigmas, and this share of it.
GATE, DRIFT_SHARE = 4.0, 0.02
JUMP_SECONDS = 10.0  # of fixes that are rather taken for false than that odometry jumped once
HEADING_SPAN = 15.0  # s, either way, over which the fixes tell odometry's heading and lean
UPRIGHT = 0.05  # the weight of odom's up against them, which settles the roll about a straight road
SMOOTHED = 7  # steps whose median is the error in odometry's velocity: a jump away and back are two of them
TREND_SHARE = 0.3  # of that error, that stays unknown
RECALLED_RUNS = 200  # of consistent fixes, that a later one may be linked to


def are_consistent(pairs: np.ndarray, enu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which fixes to believe, whatever they claim, and by how many metres odometry was at fault up to each.

    False fixes jump away from odometry and back, so odometry bridges them. Where it cannot, it is at fault itself, and
    the fixes there are judged again, allowing for an error in its velocity.
    """
    if len(pairs) < 2:
        return np.ones(len(pairs), bool), np.zeros(len(pairs))
    consistency = _Consistency(pairs, enu)
    is_good, is_unbridged = consistency.best_chain()
    if is_unbridged.any():
        consistency.allow_for_velocity()
        is_good |= is_unbridged & consistency.best_chain()[0]
    faults = np.linalg.norm(np.diff(consistency.trend, axis=0), axis=1) * (is_unbridged[1:] | is_unbridged[:-1])
    return is_good, np.r_[0.0, np.cumsum(faults)]


def misfits_of(pairs: np.ndarray, enu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3): how far the fixes have moved away from odometry since the first; and odom's rotation at each."""
    consistency = _Consistency(pairs, enu)
    return np.cumsum(np.r_[np.zeros((1, 3)), consistency.misfit(*consistency.steps)], axis=0), consistency.rotations


class _Consistency:
    """Compares the way between fixes with odometry's, and finds the chain of fixes that agrees best."""

    def __init__(self, pairs: np.ndarray, enu: np.ndarray) -> None:
        self._pairs, self._enu, seconds = pairs, enu, pairs["seconds"]
        self.steps = np.arange(len(pairs) - 1), np.arange(1, len(pairs))
        self._period = max(float(np.median(np.diff(seconds))), 1e-3)
        self._durations = np.maximum(np.diff(seconds), self._period)
        self.trend = np.zeros((len(pairs), 3))  # what an error in odometry's velocity has added up to
        # Procrustes' rotation of the steps around each fix. Those that differ in length are jumps, and hardly count.
        ours, theirs = np.diff(pairs["in_odom"], axis=0), np.diff(enu, axis=0)
        gaps = np.abs(np.linalg.norm(theirs, axis=1) - np.linalg.norm(ours, axis=1))
        weights = np.where(gaps < self._slack(*self.steps)[0], 1.0, 1e-6) / self._durations
        sums = np.cumsum(np.einsum("n,ni,nj->nij", weights, theirs, ours), axis=0)
        sums = np.concatenate([np.zeros((1, 3, 3)), sums, sums[-1:]])
        low, high = (np.searchsorted(seconds, seconds + side) for side in (-HEADING_SPAN, HEADING_SPAN))
        products = sums[high] - sums[low]
        products[:, 2, 2] += UPRIGHT * np.linalg.norm(products, axis=(1, 2)) + 1e-9
        left, _, right = np.linalg.svd(products)
        left[:, :, 2] *= np.linalg.det(left @ right)[:, None]  # no mirroring
        self.rotations = left @ right

    def allow_for_velocity(self) -> None:
        from scipy.ndimage import median_filter

        rates = median_filter(self.misfit(*self.steps) / self._durations[:, None], (SMOOTHED, 1), mode="mirror")
        self.trend[1:] = np.cumsum(rates * self._durations[:, None], axis=0)

    def best_chain(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixes in it, and those left out where odometry does not bridge the gap.

        The fixes are cut into runs wherever they jump. The best chain of runs has the most seconds, less JUMP_SECONDS
        for each link that odometry contradicts.
        """
        count, seconds = len(self._pairs), self._pairs["seconds"]
        firsts = np.r_[0, 1 + np.flatnonzero(~self._agree(*self.steps))]
        lasts = np.r_[firsts[1:], count] - 1
        scores, links = (lasts - firsts + 1) * self._period, np.full(len(firsts), -1)
        is_bridged = seconds[firsts] - seconds[0] < JUMP_SECONDS
        for run in range(1, len(firsts)):
            earlier = np.union1d(np.arange(max(run - RECALLED_RUNS, 0), run), scores[:run].argmax())
            agrees = self._agree(lasts[earlier], firsts[run])
            gains = scores[earlier] - JUMP_SECONDS * ~agrees
            if gains.max() > 0:
                links[run], is_bridged[run] = earlier[gains.argmax()], agrees[gains.argmax()]
                scores[run] += gains.max()
        is_in, is_unbridged, run = np.zeros(count, bool), np.zeros(count, bool), int(scores.argmax())
        is_unbridged[lasts[run] + 1 :] = (count - 1 - lasts[run]) * self._period > JUMP_SECONDS
        while run >= 0:
            is_in[firsts[run] : lasts[run] + 1] = True
            is_unbridged[lasts[links[run]] + 1 if links[run] >= 0 else 0 : firsts[run]] = not is_bridged[run]
            run = links[run]
        return is_in, is_unbridged

    def misfit(self, a: np.ndarray, b: np.ndarray | int) -> np.ndarray:
        """(N, 3): the way from fixes `a` to `b`, less odometry's."""
        ours = self._pairs["in_odom"][b] - self._pairs["in_odom"][a]
        return self._enu[b] - self._enu[a] - (self.rotations[b] @ ours[:, :, None])[:, :, 0]

    def _slack(self, a: np.ndarray, b: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """The misfit that noise and drift explain: level, and in height."""
        spread, travel = (np.abs(self._pairs[name][b] - self._pairs[name][a]) for name in ("spread", "travel"))
        east, north, up = (self._pairs["variances"][a] + self._pairs["variances"][b]).T
        drift = DRIFT_SHARE * travel + TREND_SHARE * np.linalg.norm(self.trend[b] - self.trend[a], axis=1)
        return GATE * np.sqrt(east + north + spread) + drift, GATE * np.sqrt(up + spread) + drift

    def _agree(self, a: np.ndarray, b: np.ndarray | int) -> np.ndarray:
        east, north, up = (self.misfit(a, b) - (self.trend[b] - self.trend[a])).T
        level_slack, height_slack = self._slack(a, b)
        return (np.hypot(east, north) <= level_slack) & (np.abs(up) <= height_slack)
