"""Weighs point times that were only inferred from the azimuth against the other hypothesis, that a scan is one instant.

Trial runs over a few sweeps score each hypothesis by its inlier ratio. The evidence adds up and fades, and trials go
on for as long as the run does, so a wrong choice is taken back.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import RATE, VELOCITY, State
from dlio_py.odometry.recovery.pacing import PacedTrial
from dlio_py.odometry.recovery.trial_run import InlierRatio
from dlio_py.odometry.registration.sampling import span_of
from dlio_py.sensors.measurements import Sweep

Trial = Callable[[State, Sequence[Sweep]], Generator[None, None, InlierRatio]]  # as `inlier_ratio`
_TURN = 1.05 * tuning.USUAL_PERIOD
DURATIONS = 0.0, _TURN, 2 * _TURN  # s: one instant, or a turn at 10 Hz (or faster), or at 5 Hz


def lasting(sweep: Sweep, seconds: float) -> Sweep:
    """With inferred times squeezed into at most so many seconds; into none, for scans that are one instant."""
    share = np.float32(min(seconds / span_of(sweep), 1.0))
    return tuple(
        scan
        if scan.instant_offset is None or share == 1
        else replace(scan, offsets=share * scan.offsets + (1 - share) * np.float32(scan.instant_offset))
        if share
        else scan.at_instant(scan.instant_offset)
        for scan in sweep
    )


class PointTimes:
    """The evidence for each duration that a sweep may have."""

    def __init__(self, log: LogOnce) -> None:
        self._log, self._seconds = log, 0.0
        self._evidence = dict.fromkeys(DURATIONS, 0.0)
        self._recent: list[tuple[State, Sweep]] = []
        self._next_ns = self._trials = 0
        self._has_smeared, self.paced = False, PacedTrial()

    def are_sound(self, sweep: Sweep) -> bool:
        """False while they are only presumed, and once the map holds sweeps under times that were taken back."""
        return not _is_inferred(sweep) or (self._trials > 0 and not self._has_smeared)

    def prepared(self, sweep: Sweep) -> Sweep:
        """The sweep under the best hypothesis. A scan that is one instant ends at that instant."""
        if not _is_inferred(sweep):
            return sweep
        return lasting(sweep, self._seconds) if self._seconds else _as_instants(sweep)

    def watch(self, trials: Callable[[], Trial], state: State, sweep: Sweep, is_busy: bool) -> None:
        """Call after each tracked sweep, with the state at its end."""
        if self.paced.is_running or state.stamp_ns < self._next_ns or not _is_telling(state, sweep):
            self._recent.clear()
        else:
            self._recent.append((state, sweep))
        if len(self._recent) == tuning.TRIAL_SWEEPS:
            is_urgent = not self._trials or self._evidence[self._seconds] < max(self._evidence.values())
            self.paced.begin(self.compare(trials(), self._recent[0][0], [kept for _, kept in self._recent]), is_urgent)
            self._recent.clear()
        self._has_smeared |= self.paced.go_on(state.stamp_ns, is_busy)

    def compare(self, trial: Trial, first: State, sweeps: Sequence[Sweep]) -> Generator[None, None, bool]:
        """`first` is the state at the first sweep. Returns whether another hypothesis has become the best."""
        if not _is_telling(first, sweeps[0]):
            # Most such clouds come from spinning sensors. But without an IMU, wrong times do far more harm than none.
            presumes = first.knows_gravity and _is_inferred(sweeps[0]) and not self._trials
            self._seconds = _TURN if presumes else self._seconds
            return presumes
        span, evidence = span_of(sweeps[0]), self._evidence
        durations = [seconds for seconds in evidence if seconds < tuning.ALIKE * span or seconds == _TURN]
        scores = {}
        for seconds in durations:
            scores[seconds] = (yield from trial(first, [lasting(sweep, seconds) for sweep in sweeps])).log
        # With times, the rates are six more unknowns, which always fit a little better; most so without an IMU.
        handicap = tuning.TIMING_MARGIN * (0.5 if first.knows_gravity else 2)
        for seconds, score in scores.items():
            evidence[seconds] = (
                tuning.TIMING_MEMORY * evidence[seconds] + score - scores[0.0] - (handicap if seconds else 0.0)
            )
        best, second = sorted(durations, key=lambda seconds: -evidence[seconds])[:2]
        if changes := evidence[best] - evidence[self._seconds] > tuning.TIMING_MARGIN:
            self._seconds = best
        self._trials += 1
        is_clear = evidence[best] - evidence[second] > 2 * tuning.TIMING_MARGIN
        pause = min(tuning.HORIZON * (2 if is_clear else 0.5) * self._trials**2, tuning.KEPT_IMU_SECONDS / 2)
        self._next_ns = sweeps[-1][0].end_ns + round(pause * 1e9)
        if is_clear and best == self._seconds:
            self._report()
        return changes

    def _report(self) -> None:
        if self._seconds:
            self._log.info("timing.used", "Point times inferred from the azimuth sharpen registration, and are used.")
        else:
            text = "Point times inferred from the azimuth do not sharpen registration"
            self._log.info("timing.unused", f"{text}: each scan is taken as one instant.")


def _as_instants(sweep: Sweep) -> Sweep:
    scans = [
        scan
        if scan.instant_offset is None
        else replace(scan.at_instant(), end_ns=scan.end_ns + round(scan.instant_offset * 1e9))
        for scan in sweep
    ]
    # The first scan must still end last.
    return tuple(scans) if all(scan.end_ns <= scans[0].end_ns for scan in scans) else lasting(sweep, 0.0)


def _is_inferred(sweep: Sweep) -> bool:
    return sweep[0].instant_offset is not None or (len(sweep) > 1 and _is_inferred(sweep[1:]))


def _is_telling(state: State, sweep: Sweep) -> bool:
    return _is_inferred(sweep) and moves_enough(state)


def moves_enough(state: State) -> bool:
    """Whether the hypotheses differ: a typical point must move during a sweep."""
    speed = math.hypot(*state.values[VELOCITY]) + tuning.TYPICAL_RANGE * math.hypot(*state.values[RATE])
    return tuning.USUAL_PERIOD * speed >= tuning.TELLING_SKEW


def trial_spacing(state: State) -> float:
    """Seconds between a trial's sweeps. A vehicle's are all skewed alike, which shows only as it passes things."""
    return (tuning.HORIZON - tuning.USUAL_PERIOD) / 2 * (math.hypot(*state.values[VELOCITY]) > tuning.CRUISING)


def for_trial(first: State, sweeps: Sequence[Sweep]) -> Sequence[Sweep]:
    """Of the start's sweeps, those that tell most."""
    stride = max((len(sweeps) - 1) // (tuning.TRIAL_SWEEPS - 1), 1) if trial_spacing(first) else 1
    return sweeps[::stride][: tuning.TRIAL_SWEEPS]
