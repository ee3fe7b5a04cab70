"""Takes the jitter out of a LiDAR's stamps. A computer that stamps clouds on arrival is late by a varying time."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from statistics import median

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.point_times import duration_of
from dlio_py.sensors.stamps import Stamped

LEAST_JITTER = 0.002  # s of scatter; with less, the stamps are as good as a line through them
MEMORY, WITNESSES = 100, 12  # sweeps: over which a motor keeps its speed; which are judged for jitter
SPAN_SIGMA = 0.003  # of the period, by which it may differ from a whole sweep's duration
MOST_SKIPPED = 10  # sweeps that the shortest step may span
OUTLIER_SIGMAS = 4.0  # beyond which a stamp is off the beat, and is believed


class Beat:
    """Fits a line to the ends of the latest sweeps. It acts once the stamps are uneven, but not the durations."""

    def __init__(self, label: str, log: LogOnce) -> None:
        self.slipped = 0.0  # s: the sum of the corrections to the line, each of which moves the clock
        self._label, self._log = label, log
        self._ends: deque[int] = deque(maxlen=MEMORY)
        self._spans: deque[float] = deque(maxlen=WITNESSES)
        self._is_on = False
        self._period = 0.0  # s
        self._last_ns: int | None = None  # the latest end that was given out

    def steady(self, items: list[Stamped]) -> list[Stamped]:
        """Each item holds a Scan, and is stamped with its end."""
        if any(item.jump_ns for item in items):
            self._ends.clear()
            self._last_ns = None
        self._ends.extend(item.stamp_ns for item in items)
        self._spans.extend(duration_of(item.value) for item in items)
        if items:
            self._is_on = not self._are_exact() if self._is_on else self._jitters()
        if not self._is_on or not items or len(self._ends) < max(4, len(items)):
            self._last_ns = items[-1].stamp_ns if items else self._last_ns
            return items
        return [self._moved(item, end_ns) for item, end_ns in zip(items, self._fit()[-len(items) :], strict=True)]

    def _recent(self) -> np.ndarray:
        return np.array([self._ends[n] - self._ends[-1] for n in range(-min(len(self._ends), WITNESSES), 0)]) / SECOND

    def _are_exact(self) -> bool:
        """Whether all the latest steps are whole numbers of one period, as when sweeps are lost or left out."""
        steps = np.diff(self._recent())
        if len(steps) < (WITNESSES - 1 if self._is_on else 1):
            return False
        periods = steps.min() / np.arange(1, MOST_SKIPPED + 1)
        periods = periods[(periods > median(self._spans) - LEAST_JITTER) & (periods > 0), None]
        counts = np.rint(steps / periods)
        misses = steps - counts * (steps.sum() / counts.sum(1, keepdims=True))
        return bool((np.abs(misses).max(1) < LEAST_JITTER).any())

    def _jitters(self) -> bool:
        if len(self._ends) < 4 or abs(self._ends[-1] - 2 * self._ends[-2] + self._ends[-3]) < LEAST_JITTER * SECOND:
            return False
        ends, span = self._recent(), median(self._spans)
        steps = np.diff(ends)
        is_whole = span / 2 < np.quantile(steps, 0.25) < 1.25 * span and median(steps) > 0.75 * span
        period = self._period = span if is_whole else median(steps)
        if not 0 < span <= period or self._are_exact() or not (is_whole or np.ptp(steps) < period):
            return False
        # Over two steps as well, as two LiDARs may take turns. A lost sweep is a whole step, and no jitter.
        phases = [np.remainder(ends[lag:] - ends[:-lag] + period / 2, period) for lag in (1, 2)]
        jitter = min(float(np.quantile(np.abs(np.diff(phase)), 0.4)) for phase in phases)
        return bool(jitter > max(LEAST_JITTER, 8 * np.quantile(np.abs(np.subtract(self._spans, span)), 0.8)))

    def _fit(self) -> list[int]:
        ends, span = np.array([end - self._ends[-1] for end in self._ends]) / SECOND, median(self._spans)
        counts = np.r_[0, np.cumsum(np.rint(np.diff(ends) / self._period).clip(1))]
        counts, mean = counts - counts.mean(), ends.mean()
        spread = counts @ counts
        period = counts @ ends / spread
        variance = max(((ends - mean - period * counts) ** 2).sum() / (len(ends) - 2), LEAST_JITTER**2)
        if (period - span) ** 2 < 9 * (variance / spread + (SPAN_SIGMA * span) ** 2) or len(ends) < WITNESSES:
            weight = variance / (SPAN_SIGMA * span) ** 2 * (abs(period - span) < span / 4)
            period = (spread * period + weight * span) / (spread + weight)
        line = mean + period * counts
        self._period, sigma = period, math.sqrt(variance)
        if abs(line[-1]) > min(OUTLIER_SIGMAS * sigma, period / 2):  # the sensor has begun a new beat
            self._ends = deque([self._ends[-1]], maxlen=MEMORY)
            line = ends
        elif len(ends) >= 2 * WITNESSES and sigma > 2 * LEAST_JITTER:
            self._log.fault(
                f"stamps.jitter:{self._label}",
                f"{self._label}: its stamps jitter by {np.ptp(ends - line) * 1e3:.0f} ms while its sweeps are all "
                "equally long, so its steady beat is used. Have the driver stamp by the sensor's clock (PTP).",
            )
        return [self._ends[-1] + round(seconds * SECOND) for seconds in line]

    def _moved(self, item: Stamped, end_ns: int) -> Stamped:
        if self._last_ns is not None:
            end_ns = max(end_ns, self._last_ns + round(self._period / 2 * SECOND))
            self.slipped += abs(math.remainder((end_ns - self._last_ns) / SECOND, self._period))
        self._last_ns = end_ns
        return item._replace(stamp_ns=end_ns, value=replace(item.value, end_ns=end_ns))
