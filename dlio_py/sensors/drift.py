"""How the IMU's clock drifts against the LiDAR's, going by what arrives together.

Messages that pile up look the same. So this only makes the filter doubt its time offset, and the motion decides.
"""

from __future__ import annotations

import math
from collections import deque
from itertools import pairwise
from statistics import median

import numpy as np

from dlio_py.common.log_once import LogOnce

WITNESSES = 9  # scans whose median is taken
LEAST_DRIFT = 0.004  # s by which a delay varies with the computer's load, beyond twice its scatter
FASTEST_SLEW = 0.1  # s per s: chrony slews by up to a twelfth. The filter cannot follow more


class Drift:
    def __init__(self, log: LogOnce) -> None:
        self.seconds = 0.0  # by which the IMU's clock has gained since the start
        self.slipped = 0.0  # s: the sum of its changes, either way
        self._log = log
        self._recent: deque[tuple[float, float]] = deque(maxlen=3 * WITNESSES)
        self._usual: float | None = None  # the lead without any drift

    def forget(self) -> None:
        """A clock has jumped, which is no drift."""
        self._recent.clear()
        self._usual = None

    def add(self, now_ns: int, lead_ns: int) -> None:
        """As a scan that ends at `now_ns` arrives, the IMU's clock reads `lead_ns` more."""
        self._recent.append((now_ns * 1e-9, lead_ns * 1e-9))
        if len(self._recent) < WITNESSES:
            return
        leads = [self._recent[n][1] for n in range(-WITNESSES, 0)]
        self._usual = median(leads) - self.seconds if self._usual is None else self._usual
        excess = median(leads) - self._usual - self.seconds
        if abs(excess) > LEAST_DRIFT:
            steps = [after - before for before, after in pairwise(leads)]
            change = max(abs(excess) - LEAST_DRIFT - 2 * median(abs(b - a) for a, b in pairwise(steps)), 0.0)
            self.seconds, self.slipped = self.seconds + math.copysign(change, excess), self.slipped + change
            if change and len(self._recent) > 1.2 * WITNESSES:
                self._check_rate()

    def _check_rate(self) -> None:
        times, leads = (np.array(self._recent) - self._recent[0]).T
        line = np.polyfit(times, leads, 1)
        is_steady = np.abs(leads - np.polyval(line, times)).max() < abs(line[0]) * times[-1] / 20
        if abs(line[0]) > FASTEST_SLEW and is_steady:
            self._log.fault(
                "clock.rates",
                f"By their arrival, the IMU's stamps advance at {1 + line[0]:.2f} times the rate of the LiDAR's, "
                "which is more than a slew. Either one clock runs at the wrong rate, or one's messages pile up: "
                "compare `ros2 topic delay` of the two.",
            )
