"""Turn one LiDAR's messages into scans, in the order of their ends."""

from __future__ import annotations

from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import LidarConfig
from dlio_py.sensors.beat import Beat
from dlio_py.sensors.cloud import decode, spread_indices
from dlio_py.sensors.headers import SECOND, frame_of, offset_stamp
from dlio_py.sensors.measurements import Scan
from dlio_py.sensors.point_times import Delay, SweepTimer
from dlio_py.sensors.stamps import Stamped, StampOrder, notice_key

_FIRST_CLOUDS = 4  # held to learn the period and the convention; start-up waits for more anyway
_LONGEST_DELAY, _DELAY_JITTER = 0.5, 0.025  # s; beyond either, stamps and arrivals are not on one clock
_COPIED_NS = 1_000_000  # an arrival this close to its stamp was copied from it
_LONG_SWEEP_NS = 170_000_000  # arriving this long before its end, a sweep would look like one on another clock
USUAL_PERIOD_NS = 100_000_000  # most LiDARs' default, assumed until the stamps tell


class LidarStream:
    """Decodes, orders and times one LiDAR's clouds. `imu_time` gives the IMU's stamp at an arrival, or None."""

    def __init__(
        self, topic: str, stated: LidarConfig, max_range: float, imu_time: Callable[[int], int | None], log: LogOnce
    ) -> None:
        self.topic = topic
        self.beat = Beat(f"LiDAR {topic}", log)
        self.order = StampOrder(f"LiDAR {topic}", log, fast=False)
        self.frame: str | None = None
        self.convention = ""
        self.flaw = ""  # of the last malformed message
        self.messages = self.malformed = self.empty = self.repeated = 0
        self._offset_ns, self._max_range = round(stated.time_offset * SECOND), max_range
        self._imu_time, self._log = imu_time, log
        self._timer = SweepTimer(stated)
        self._first: list[Stamped] | None = []
        self._last_end_ns: int | None = None
        self._arrives_early = False

    @property
    def period_ns(self) -> int:
        return self.order.period_ns or USUAL_PERIOD_NS

    def add(self, message: Any, arrival_ns: int) -> list[Stamped]:
        """Each item is stamped with the end of its sweep, and holds a Scan."""
        self.messages += 1
        try:
            cloud = decode(message)
        except DlioError as error:
            self.malformed, self.flaw = self.malformed + 1, str(error)
            self._warn("malformed", f"a message is skipped, because {error}. Check the program that made it.")
            return []
        self.frame = self.frame or frame_of(message)
        return self._time_all(self.order.add(cloud.stamp_ns, arrival_ns, cloud), final=False)

    def flush(self) -> list[Stamped]:
        return self._time_all(self.order.flush(), final=True)

    def _time_all(self, ordered: list[Stamped], final: bool) -> list[Stamped]:
        if self._first is not None:
            self._first += ordered
            if len(self._first) < (1 if final else _FIRST_CLOUDS):
                return []
            ordered, self._first = self._first, None
            self._learn(ordered)
        return self.beat.steady([timed for item in ordered if (timed := self._time(item)) is not None])

    def _learn(self, first: list[Stamped]) -> None:
        stamps = [item.stamp_ns + self._offset_ns for item in first]
        by_host = _delay([item.arrival_ns for item in first], stamps)
        by_imu = _delay([self._imu_time(item.arrival_ns) for item in first], stamps)
        copied = all(abs(item.arrival_ns - item.stamp_ns) <= _COPIED_NS for item in first)  # as converters write bags
        self._timer.delay = Delay() if copied else Delay(by_host, by_imu)
        # A dry run, so that the very first cloud is read like the later ones.
        leads_ns = [self._run_timer(item).end_ns - item.stamp_ns for item in first[-3:]]
        self._arrives_early = copied and max(leads_ns) > _LONG_SWEEP_NS

    def _run_timer(self, item: Stamped) -> Scan:
        return self._timer.time(item.value._replace(stamp_ns=item.stamp_ns), self.period_ns / SECOND)

    def _time(self, item: Stamped) -> Stamped | None:
        timed = self._run_timer(item)
        end_ns = offset_stamp(timed.end_ns, self._offset_ns, "lidars.<name>.time_offset")
        if self._last_end_ns is not None and end_ns <= self._last_end_ns and not item.jump_ns:
            self.repeated += 1
            self._warn("repeated", "scans that end no later than the one before are dropped. Is it published twice?")
            return None
        self._last_end_ns = end_ns
        self._report(timed)
        lead_ns = timed.end_ns - item.stamp_ns if self._arrives_early else 0
        return item._replace(stamp_ns=end_ns, value=timed, lead_ns=lead_ns)

    def _report(self, timed: Scan) -> None:
        if self._timer.strays:
            self._warn("strays", "points whose times lie outside their sweep are dropped.")
        if self._timer.fault:
            fix = (
                "Mend them at their source, or state the convention with `lidars.<name>.point_times` and `.time_unit`."
            )
            self._warn("times", f"{self._timer.fault}. Point times: {self._timer.convention}. {fix}")
        if not len(timed.points):
            self.empty += 1
            self._warn("empty", "some scans have no points. Is the sensor covered?")
        elif not self.convention and (len(timed.points) >= 100 or self.messages > 20):
            self.convention = self._timer.convention
            self._log.info(f"lidar.times:{self.topic}", f"LiDAR {self.topic}: point times: {self.convention}.")
            if self._timer.untimed:
                self._warn("untimed", "its points have no times. If it is a real sensor, record or export them too.")
            nearest = float(np.linalg.norm(timed.points[spread_indices(len(timed.points))], axis=1).min())
            if nearest > self._max_range:
                fix = "The cloud must be in metres, in the sensor's own frame."
                self._warn("far", f"its points are {nearest:.0f} m away and more, beyond `scan.max_range`. {fix}")

    def _warn(self, key: str, text: str) -> None:
        self._log.warn(f"lidar.{key}:{self.topic}", f"LiDAR {self.topic}: {text}")


def withhold_gaps(topic: str, log: LogOnce) -> None:
    """For a caller that drops scans itself, and says so: the gaps that this leaves are not the sensor's."""
    log.withhold(notice_key("gap", f"LiDAR {topic}"))


def _delay(arrivals: list[int] | list[int | None], stamps: list[int]) -> float | None:
    """Seconds from stamp to arrival, if the two are on one clock that runs at one pace."""
    delays = [(at - stamp) / SECOND for at, stamp in zip(arrivals, stamps, strict=True) if at is not None]
    if not delays or abs(middle := median(delays)) > _LONGEST_DELAY:
        return None
    return middle if median(abs(delay - middle) for delay in delays) < _DELAY_JITTER else None
