"""Weighs the point times that a driver states against the hypothesis that it has deskewed its clouds already.

As for inferred times, trial runs score both. But the driver is believed until the evidence is clear.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.common.pieces import finished
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import TIME_OFFSET, State
from dlio_py.odometry.recovery.pacing import PacedTrial
from dlio_py.odometry.recovery.point_times import Trial, for_trial, moves_enough, trial_spacing
from dlio_py.odometry.registration.sampling import span_of
from dlio_py.sensors.cloud import spread_indices
from dlio_py.sensors.measurements import Scan, Sweep
from dlio_py.sensors.senders import own_topics

Trials = Callable[[bool, int], Trial]  # with the IMU or without, and on which draw of points
GyroMisses = Callable[[State, Sequence[Scan], Sequence[float]], list[float]]  # as `trial_run.gyro_misses`
_SHARES = -1.0, -0.5, 0.0  # of a sweep from its end: where drivers deskew to
_SAME_PLACE, _MOST_POINTS = 0.05, 0.95  # m, a few times a LiDAR's noise; and the share that a passer-by leaves


class StatedTimes:
    def __init__(self, log: LogOnce, gyro_misses: GyroMisses) -> None:
        self.instants: dict[str, float] = {}  # of each LiDAR that deskews: s from its stamps to when its points hold
        self.are_settled = False  # whether the gyro has shown those instants, or cannot
        self._log, self._gyro_misses = log, gyro_misses
        self._shown: set[str] = set()  # the LiDARs whose instants the trial's own turns have shown
        self._evidence: dict[str, float] = {}  # for that hypothesis
        self._recent: list[tuple[State, Sweep]] = []
        self._next_ns = self._trials = self._clear_scans = 0
        self.paced = PacedTrial()

    def prepared(self, sweep: Sweep) -> Sweep:
        return tuple(_as_instant(scan, self.instants.get(scan.lidar)) for scan in sweep) if self.instants else sweep

    def watch(self, trials: Trials, state: State, sweep: Sweep, is_busy: bool) -> bool:
        """Call after each tracked sweep, with the state at its end. Returns whether a LiDAR was found to deskew."""
        recent, is_due = self._recent, state.stamp_ns >= self._next_ns and not self.paced.is_running
        if not (is_due and self._undecided(sweep) and moves_enough(state)):
            recent.clear()
        elif not recent or (state.stamp_ns - recent[-1][0].stamp_ns) * 1e-9 >= trial_spacing(recent[0][0]):
            recent.append((state, sweep))
        if len(recent) == tuning.TRIAL_SWEEPS:
            is_urgent = not self._trials or self._is_suspect
            self.paced.begin(self._compare(trials, recent[0][0], [kept for _, kept in recent]), is_urgent)
            recent.clear()
        return self.paced.go_on(state.stamp_ns, is_busy)

    def begin(self, trials: Trials, first: State, sweeps: Sequence[Sweep]) -> bool:
        """Like `watch`, for all the sweeps of the start."""
        return finished(self._compare(trials, first, for_trial(first, sweeps)))

    @property
    def _is_suspect(self) -> bool:
        return max(self._evidence.values(), default=0.0) > tuning.TIMING_MARGIN

    def _compare(self, trials: Trials, first: State, sweeps: Sequence[Sweep]) -> Generator[None, None, bool]:
        """`first` is the state at the first sweep."""
        if not moves_enough(first) or len(sweeps) < tuning.TRIAL_SWEEPS:
            return False
        known = len(self.instants)
        names, stated = self._undecided(sweeps[-1]), [self.prepared(sweep) for sweep in sweeps]
        if names and _overlap(stated):
            self._compare_views(trials(False, 0), first, stated)
            self._evidence |= dict.fromkeys(names, -math.inf)  # no trial is of one sensor
            return False
        # One that deskews is hidden by another that does, so they are tried together too.
        groups = [(name,) for name in names] + [tuple(names)] * (len(names) > 1)
        leads = {}
        for group in groups:
            leads[group] = yield from _lead(trials, first, stated, group, self.paced.hurry)
        for name in names:
            best = max(leads, key=leads.__getitem__)
            lead = leads[best] if name in best else min(leads[name,], 0.0)
            self._evidence[name] = tuning.TIMING_MEMORY * self._evidence.get(name, 0.0) + lead
            if self._evidence[name] > tuning.STATED_MARGIN:
                self.instants[name] = self._instant_of(name, first, sweeps)
                self._report(name, _stand_still(sweeps))
        self._trials += 1
        pause = 0.0 if self._is_suspect else min(tuning.HORIZON * self._trials**2, tuning.KEPT_IMU_SECONDS / 2)
        self._next_ns = sweeps[-1][0].end_ns + round(pause * 1e9)
        return len(self.instants) > known

    def _instant_of(self, name: str, first: State, sweeps: Sequence[Sweep]) -> float:
        """The one at which the gyro clearly fits best. Else the stamp's, until the filter's time offset tells."""
        scans = [next((scan for scan in sweep if scan.lidar == name), None) for sweep in sweeps]
        own = [scan for scan in scans if scan is not None and scan.stamp_offset is not None]
        if len(own) < len(sweeps):
            return 0.0
        offsets = [share * span_of((own[0],)) for share in _SHARES]
        ranked = sorted(zip(self._gyro_misses(first, own, offsets), offsets, strict=False))
        if not ranked or tuning.ALIKE * ranked[0][0] + tuning.RATE_NOISE > ranked[1][0]:
            return 0.0
        self._shown.add(name)
        instant = ranked[0][1] - (own[0].stamp_offset or 0.0)
        return instant if abs(instant) > -offsets[0] / 3 else 0.0

    def misplaced(self, state: State, scan: Scan) -> float:
        """If the time offset shows that the points hold at the sweep's other end or middle: the seconds to there."""
        instant, offset = self.instants.get(scan.lidar), state.values.item(TIME_OFFSET)
        if instant is None or scan.stamp_offset is None:
            return 0.0
        span, sigma = span_of((scan,)), state.time_offset_sigma
        shift = min(span * np.array(_SHARES) - scan.stamp_offset - instant, key=lambda s: abs(s - offset))
        is_clear = abs(shift - offset) + 3 * sigma < span / 6
        self._clear_scans = self._clear_scans + 1 if is_clear and abs(shift) < span / 3 else 0
        self.are_settled |= self._clear_scans >= tuning.FEWEST_SCANS or not state.uses_imu or scan.lidar in self._shown
        if self.are_settled and instant:
            text = f"the gyro shows that its deskewed points hold at {instant:+.3f} s from its stamps"
            self._log.warn(f"timing.instant:{scan.lidar}", f"LiDAR '{scan.lidar}': {text}, which is allowed for.")
        if abs(shift) < span / 3 or not is_clear or scan.lidar in self._shown:
            return 0.0
        self.instants[scan.lidar] += shift
        return float(shift)

    def _compare_views(self, trial: Trial, first: State, sweeps: Sequence[Sweep]) -> None:
        """Two LiDARs take turns. If their clouds are not in one frame, each fits only its own."""
        own, other = (finished(trial(first, [sweeps[0], sweeps[n]])).log for n in (2, 1))
        if other - own < math.log(tuning.HOPELESS[0]):
            self._log.fault(
                "lidar.one_frame",
                f"LiDAR '{sweeps[0][0].lidar}': its sweeps overlap in time and only every second one fits, as from two "
                f"LiDARs with one frame id. The poses cannot be trusted. {own_topics('lidars.<name>.topic')}",
            )

    def _undecided(self, sweep: Sweep) -> list[str]:
        names = {scan.lidar: 0 for scan in sweep if scan.stamp_offset is not None and scan.lidar not in self.instants}
        return [name for name in names if self._evidence.get(name, 0.0) > -tuning.STATED_MARGIN]

    def _report(self, name: str, stands: bool) -> None:
        text = (
            "its clouds are sharper without their point times, so they were deskewed already, and each is taken as one "
            f"instant. Use the raw clouds, or set `lidars.{name}.point_times: instant`."
        )
        if stands:
            text = (
                "it stands still, and is tracked more steadily without its point times, so each cloud is taken as one "
                f"instant. If it moves later and its clouds are raw, set `lidars.{name}.point_times: field`."
            )
        self._log.fault(f"timing.{'standing' if stands else 'deskewed'}:{name}", f"LiDAR '{name}': {text}")


def _stand_still(sweeps: Sequence[Sweep]) -> bool:
    """Then point times make no difference, and instants fit better only as the trial's motion is wrong."""
    from scipy.spatial import KDTree

    first, last = sweeps[0][0].points, sweeps[-1][0].points
    if not len(first) or not len(last):
        return False
    distances, _ = KDTree(first).query(last[spread_indices(len(last))])
    return bool(np.mean(distances < _SAME_PLACE) > _MOST_POINTS)


def _overlap(sweeps: Sequence[Sweep]) -> bool:
    """Whether each begins before the one before has ended, as those of one sensor cannot."""
    seconds = (sweeps[2][0].end_ns - sweeps[0][0].end_ns) * 1e-9
    return seconds < 1.25 * min(span_of(sweep[:1]) for sweep in sweeps)


def _lead(
    trials: Trials, first: State, stated: Sequence[Sweep], names: Sequence[str], hurry: Callable[[], None]
) -> Generator[None, None, float]:
    """By how much the sweeps fit better if those LiDARs' scans are instants. If they do, it calls `hurry`."""
    instant = [tuple(_as_instant(scan, 0.0 if scan.lidar in names else None) for scan in sweep) for sweep in stated]

    def gain(trial: Trial) -> Generator[None, None, float]:
        """Where few points match, as among leaves, it takes a larger one to reach the margin."""
        ours, theirs = (yield from trial(first, instant)), (yield from trial(first, stated))
        weight = min(tuning.STATED_MARGIN / (tuning.ROBUST_SIGMAS * theirs.sigma), 1.0)
        return (ours.log - theirs.log) * (weight if ours.log > theirs.log else 1.0)

    lead = yield from gain(trials(True, 0))
    if lead <= tuning.TIMING_MARGIN:
        return min(lead, 0.0)
    hurry()
    if first.uses_imu:  # a faulty one deskews wrongly too, so the scans alone must agree
        lead = min(lead, (yield from gain(trials(False, 0))) + tuning.TIMING_MARGIN)
    if lead > tuning.STATED_MARGIN / 2:  # now and then a trial slips, so other points must agree too
        lead = min(lead, (yield from gain(trials(True, 1))) + tuning.TIMING_MARGIN)
    return lead


def _as_instant(scan: Scan, instant: float | None) -> Scan:
    if instant is None or scan.stamp_offset is None:
        return scan
    return scan.at_instant(min(scan.stamp_offset + instant, 0.0))
