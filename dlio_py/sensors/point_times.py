"""When each point was taken: read from the driver's time field, or else inferred from the points' order."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import LidarConfig
from dlio_py.sensors import time_checks
from dlio_py.sensors.azimuth import AzimuthTimer
from dlio_py.sensors.cloud import DecodedCloud, spread_indices
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.measurements import Scan

MAX_SWEEP = 1.0  # s; no LiDAR that moves is slower
_UNITS = {1.0: "s", 1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
_NEAR = 0.3  # s; times this close to zero, or to the header's stamp, count from there
_ENOUGH_POINTS = 500  # fewer may cover too little of a sweep to tell the unit
_START_DELAY, _END_DELAYS = 0.9, (-0.3, 0.45)  # sweeps from stamp to arrival, for a stamp at either end
_LEAST_DELAY = 0.004  # s; no cloud is assembled and delivered faster
_BULK_SHARE = 0.9  # of a sweep that `_bulk` spans
_NOTHING_STATED = LidarConfig()
_UNPLACED = np.eye(4)  # the front end fills in a scan's LiDAR and its extrinsic


class Delay(NamedTuple):
    """Seconds from a header's stamp to the message's arrival; None where the two clocks cannot be compared."""

    by_host: float | None = None
    by_imu: float | None = None

    def shows_start(self, sweep: float) -> bool:
        """A message that is stamped at the start of its sweep arrives a whole sweep later."""
        delay = self.by_imu if self.by_host is None else self.by_host
        return delay is not None and delay > _START_DELAY * sweep

    def shows_end(self, sweep: float) -> bool:
        """A message cannot arrive in the first half of its own sweep."""
        known = [delay for delay in self if delay is not None]
        if self.by_host is None and self.by_imu is not None and self.by_imu < _LEAST_DELAY:
            return False  # a replay of a bag whose arrival times were copied from the stamps
        return bool(known) and all(_END_DELAYS[0] * sweep < delay < _END_DELAYS[1] * sweep for delay in known)


class SweepTimer:
    """Times one LiDAR's points, and remembers its convention for clouds too sparse to show it."""

    def __init__(self, stated: LidarConfig = _NOTHING_STATED) -> None:
        self.delay = Delay()
        self.convention = ""  # in words
        self.fault = ""  # why the last cloud's times were not taken as they are
        self.strays = 0  # points that the last cloud lost for their times
        self.untimed = False  # whether the last cloud lacked times that it should have
        self._stated = stated
        self._unit: float | None = None  # s
        self._scale: float | None = None  # what corrects that unit; None until a full cloud has shown it
        self._is_guess = False  # whether that correction rests on the period alone
        self._restarts = False  # whether the times of the last full cloud started over within it
        self._absolute = stated.time_origin == "absolute"
        self._own_clock = stated.time_origin.startswith("stamp_at")  # only the differences of the times count
        self._previous: tuple[float, float] | None = None  # the last full cloud's first time and its stamp, s
        # Decided once, as a change would shift the clock.
        self._ends_at_stamp = {"stamp": False, "stamp_at_start": False, "stamp_at_end": True}.get(stated.time_origin)
        self._stamp_to_end = 0  # ns, in the last full cloud
        self._azimuth = AzimuthTimer()

    def time(self, cloud: DecodedCloud, period: float) -> Scan:
        """`period` is the time between messages, in seconds."""
        count, self.strays, self.untimed, self.fault = len(cloud.points), 0, False, ""
        period = min(period, MAX_SWEEP)
        if self._stated.point_times == "instant":
            self.convention = "each scan is one instant, as `point_times` says"
        if count == 0 or self._stated.point_times == "instant":
            return self._as_instant(cloud, cloud.stamp_ns + self._stamp_to_end)
        with np.errstate(all="ignore"):  # stray times may be anything
            timed = self._from_field(cloud, period) or self._infer(cloud, period)
        if count >= _ENOUGH_POINTS or not self._stamp_to_end:
            self._stamp_to_end = timed.end_ns - cloud.stamp_ns
        return timed

    def _from_field(self, cloud: DecodedCloud, period: float) -> Scan | None:
        raw, count = cloud.times, len(cloud.points)
        if raw is None or self._stated.point_times == "azimuth":
            return None
        if self._own_clock and self._unit:
            raw = time_checks.unwrapped(raw[:count], period / self._unit)
        if (bulk := _bulk(raw[:count])) is None or (unit := self._unit_of(bulk, count, period)) is None:
            return None
        if self._stated.time_unit or self._stated.point_times == "field":
            return self._read(cloud, raw, bulk, unit, period)
        if count >= _ENOUGH_POINTS:
            self._judge(cloud.points, raw[:count], bulk, unit, period)
            unit *= self._scale or 1.0
        if self._restarts:
            self.fault = f"the times in field '{cloud.time_field}' start over within a sweep"
            return None
        timed = self._read(cloud, raw, bulk, unit, period)
        if self._scale in (None, 1.0):
            return timed
        self.fault = f"the times in field '{cloud.time_field}' fit the period only in units of {unit:.3g} s"
        if self._is_guess:
            return replace(timed, instant_offset=float(timed.offsets.min()), stamp_offset=None)
        return timed

    def _unit_of(self, bulk: tuple[float, float], count: int, period: float) -> float | None:
        """Units are a thousand apart, so only one of them makes the sweep last between 1 ms and 1 s."""
        span = bulk[1] - bulk[0]
        if self._stated.time_unit:
            if span * self._stated.time_unit >= MAX_SWEEP:
                self.fault = f"`time_unit` makes a sweep last {span * self._stated.time_unit:.3g} s"
            return self._stated.time_unit if 0 < span * self._stated.time_unit < MAX_SWEEP else None
        if self._unit is not None and count < _ENOUGH_POINTS and span * self._unit < MAX_SWEEP:
            return self._unit
        if self._unit is not None and self._scale not in (None, 1.0) and 0 < span * self._unit < MAX_SWEEP:
            return self._unit / (self._scale or 1.0)
        if period < 0.3 and bulk[0] >= 0 and bulk[1] <= 1 and span > 0.6 and not self._own_clock:
            return period  # fractions of the sweep
        return next((unit for unit in _UNITS if 1e-3 * MAX_SWEEP <= span * unit < MAX_SWEEP), None)

    def _judge(
        self, points: np.ndarray, raw: np.ndarray, bulk: tuple[float, float], unit: float, period: float
    ) -> None:
        """Once one sweep has filled its period, the unit is settled: a short sweep is then a partial one."""
        sweep, self._restarts = (bulk[1] - bulk[0]) * unit / _BULK_SHARE, False
        if time_checks.fills_period(sweep, period):
            self._scale = 1.0
            return
        inside = np.flatnonzero((raw >= bulk[0]) & (raw <= bulk[1]))
        inside = inside[np.sort(spread_indices(len(inside)))]
        is_orderly, arc = time_checks.examine_order(points[inside], raw[inside])
        if not is_orderly:
            self._restarts = AzimuthTimer().infer(points) is not None
        elif self._scale is None and (scale := time_checks.scale_error(sweep, period, arc and arc / _BULK_SHARE)) != 1:
            self._scale, self._is_guess = scale, arc is None

    def _read(
        self, cloud: DecodedCloud, raw: np.ndarray, bulk: tuple[float, float], unit: float, period: float
    ) -> Scan:
        self._unit = unit
        points, times, of_misses = cloud.points, raw[: len(cloud.points)], raw[len(cloud.points) :]
        intensity = cloud.intensity
        reach = max(min(max(1.2 * (bulk[1] - bulk[0]), 1.05 * period / unit), MAX_SWEEP / unit), bulk[1] - bulk[0])
        earliest, latest = np.float64(bulk[1] - reach), np.float64(bulk[0] + reach)
        first, last = float(times.min()), float(times.max())
        if not earliest <= first <= last <= latest:
            wide = times.astype(float)
            sound = (wide >= min(earliest, bulk[0])) & (wide <= max(latest, bulk[1]))
            points, times, self.strays = points[sound], wide[sound], int((~sound).sum())
            intensity = None if intensity is None else intensity[sound]
            first, last = float(times.min()), float(times.max())
        # Misses have times too, which keep the end in place when the last sector is empty.
        last = float(of_misses[of_misses <= min(latest, first + period / unit)].astype(float).max(initial=last))
        offsets = np.subtract(times, last, dtype=float, out=np.empty(len(times), np.float32))
        offsets *= unit
        if (last - first) * unit > 0.99 * MAX_SWEEP:
            np.maximum(offsets, -MAX_SWEEP, out=offsets)
        end_ns, origin = self._end(cloud.stamp_ns, first * unit, last * unit, len(points))
        name = _UNITS.get(unit, "sweeps" if unit == period else f"units of {unit:.3g} s")
        self.convention = f"field '{cloud.time_field}', in {name}, {origin}"
        stamp_offset = min(max((cloud.stamp_ns - end_ns) / SECOND, (first - last) * unit, -MAX_SWEEP), 0.0)
        is_believed = self._stated.point_times == "field"
        return Scan("", end_ns, points, offsets, _UNPLACED, None, intensity, None if is_believed else stamp_offset)

    def _end(self, stamp_ns: int, first: float, last: float, count: int) -> tuple[int, str]:
        """The stamp of the last point, and the origin of the times in words."""
        stamp, sweep = stamp_ns / SECOND, last - first
        from_zero, from_stamp = max(first, -last, 0), max(first - stamp, stamp - last, 0)
        is_open = self._stated.time_origin == "auto"
        if is_open and abs(from_zero - from_stamp) > 0.005:  # a simulator's clock starts at zero, where they look alike
            self._absolute = from_stamp < from_zero
        if is_open and count >= _ENOUGH_POINTS:
            before, self._previous = self._previous or (first, stamp), (first, stamp)
            runs_on = abs((first - before[0]) - (stamp - before[1])) < 0.1 * (stamp - before[1])
            self._own_clock = from_stamp > _NEAR and (self._own_clock or runs_on)
        if self._own_clock or (is_open and min(from_zero, from_stamp) > _NEAR):
            end_ns, side = self._anchor(stamp_ns, sweep)
            return end_ns, f"on another clock than the stamp, which is taken as the sweep's {side}"
        if self._absolute:
            return round(last * SECOND), "absolute"
        if first < -0.1 * sweep:
            side = "end" if last < 0.25 * sweep else "middle"
            return stamp_ns + round(last * SECOND), f"relative to the stamp at the sweep's {side}"
        if self._ends_at_stamp is None and count >= _ENOUGH_POINTS:
            self._ends_at_stamp = not self._stated.time_offset and self.delay.shows_end(last)
        if self._ends_at_stamp:
            return stamp_ns, "counting up from the sweep's start, while arrival times show that the stamp is its end"
        return stamp_ns + round(last * SECOND), "relative to the stamp at the sweep's start"

    def _anchor(self, stamp_ns: int, sweep: float) -> tuple[int, str]:
        """The end of a sweep whose points do not say where the stamp lies in it."""
        if self._ends_at_stamp is None:
            self._ends_at_stamp = not self.delay.shows_start(sweep)
        return (stamp_ns, "end") if self._ends_at_stamp else (stamp_ns + round(sweep * SECOND), "start")

    def _infer(self, cloud: DecodedCloud, period: float) -> Scan:
        is_stated = self._stated.point_times == "azimuth"
        cause = f"field '{cloud.time_field}' holds no usable times" if cloud.time_field else "no time field"
        cause = "`point_times` is azimuth" if is_stated else cause
        inferred = None if self._stated.point_times == "field" else self._azimuth.infer(cloud.points)
        if inferred is not None and inferred.is_rendered and not is_stated:
            self.convention = f"{cause}, and the points lie on a simulator's grid, so each scan is one instant"
            return self._as_instant(cloud, cloud.stamp_ns)
        self.untimed = not self.fault and not (is_stated and inferred)
        if inferred is None:
            self.convention = f"{cause}, so each scan is taken as one instant"
            return self._as_instant(cloud, cloud.stamp_ns + self._stamp_to_end)
        sweep = inferred.share * period
        if inferred.stamp_phase is None or self._stated.time_origin.startswith("stamp_at"):
            end_ns, side = self._anchor(cloud.stamp_ns, sweep)
        else:
            end_ns, side = cloud.stamp_ns + round((1 - inferred.stamp_phase) * sweep * SECOND), "middle"
        self.convention = f"{cause}, so they are inferred from {inferred.how}, with the stamp at the sweep's {side}"
        offsets = np.clip((inferred.phases - 1) * sweep, -MAX_SWEEP, 0).astype(np.float32, copy=False)
        instant_offset = None if is_stated or self._restarts else (cloud.stamp_ns - end_ns) / SECOND
        return Scan("", end_ns, cloud.points, offsets, _UNPLACED, instant_offset, cloud.intensity)

    @staticmethod
    def _as_instant(cloud: DecodedCloud, end_ns: int) -> Scan:
        return Scan("", end_ns, cloud.points, np.zeros(len(cloud.points), np.float32), _UNPLACED, None, cloud.intensity)


def duration_of(scan: Scan) -> float:
    return -scan.offsets.item(scan.offsets.argmin()) if len(scan.offsets) else 0.0


def has_times(cloud: DecodedCloud) -> bool:
    with np.errstate(all="ignore"):
        bulk = None if cloud.times is None else _bulk(cloud.times[: len(cloud.points)])
    return bulk is not None and bulk[1] > bulk[0]


def _bulk(times: np.ndarray) -> tuple[float, float] | None:
    """The range that holds nine tenths of the sound times, even if a fifth of all are stray."""
    sample = times[spread_indices(len(times))].astype(float)
    finite = np.sort(sample[np.abs(sample) < 1e20])
    if 2 * len(finite) <= len(sample):
        return None
    low, high = finite[len(finite) // 4], finite[-1 - len(finite) // 4]
    if high > low:
        finite = finite[(finite >= low - 4 * (high - low)) & (finite <= high + 4 * (high - low))]
    return float(finite[len(finite) // 20]), float(finite[-1 - len(finite) // 20])
