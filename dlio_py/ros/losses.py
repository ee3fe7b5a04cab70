"""Counts the scans of one topic that never arrived, from the gaps in its stamps."""

from __future__ import annotations

from collections import deque

_LONGEST_LOSS = 20  # messages in a row; a longer gap is the sensor's own, or a jump of its clock


class Losses:
    def __init__(self) -> None:
        self.received = self.missed = self.gaps = 0
        self._last_ns: int | None = None
        self._steps: deque[int] = deque(maxlen=50)

    def add(self, stamp_ns: int) -> None:
        self.received += 1
        step_ns, self._last_ns = 0 if self._last_ns is None else stamp_ns - self._last_ns, stamp_ns
        if step_ns <= 0:
            return
        self._steps.append(step_ns)
        period_ns = sorted(self._steps)[len(self._steps) // 4]  # not the median: most may be lost
        if 0 < (missed := round(step_ns / period_ns) - 1) <= _LONGEST_LOSS:
            self.missed += missed
            self.gaps += 1

    @property
    def is_lossy(self) -> bool:
        return self.gaps >= 5 and self.missed > 0.02 * self.received
