"""Readings that are no measurements: repeats, those of two IMUs in turn, and a half that has failed.

A half is the gyro or the accelerometer. One that is void reads NaN, and the other half is still used.
"""

from __future__ import annotations

import math
from itertools import chain

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.senders import own_topics
from dlio_py.sensors.stamps import Stamped

STANDARD_GRAVITY = 9.80665
Reading = tuple[float, float, float, float, float, float]  # gyro, then accel
VOID = math.nan, math.nan, math.nan
GYRO, ACCEL = slice(0, 3), slice(3, 6)
HALVES = ("gyro", GYRO), ("accelerometer", ACCEL)

_STALL_NS = 120_000_000  # longer than a slow half's period, whose readings some drivers copy to the fast one's stamps
_FAILED_NS, _RECOVERED_NS = 100_000_000, SECOND  # of unsound readings that void a half; of sound ones that restore it
_BATCH = 32  # samples in which two IMUs show
_LEAST_STEP, _STEP_SPREAD = 0.02, 0.2  # of gravity, or twice that in rad/s, between two IMUs; and its own scatter
_UNEVEN = 0.1  # of their mean: the scatter of the steps between the stamps of two IMUs
_SHORTER = 0.97  # the mean of two gravities that are 28 deg apart, over their size


def voided(item: Stamped, half: slice) -> Stamped:
    return item._replace(value=(*item.value[: half.start], *VOID, *item.value[half.stop :]))


class Repeats:
    """A real sensor's noise changes every reading. A simulator without noise repeats only at rest, or in a plane."""

    def __init__(self, label: str, log: LogOnce) -> None:
        self.dropped = 0
        self.is_stalled = False
        self._label, self._log = label, log
        self._last: tuple[float, ...] = (*VOID, *VOID)
        self._before: tuple[float, ...] = self._last  # the reading before the last
        self._runs: list[tuple[int, int] | None] = [None, None]  # of each half that was lively: its start and length

    @property
    def is_repeating(self) -> bool:
        return any(run is not None and run[1] > 2 for run in self._runs)

    def filter(self, item: Stamped) -> Stamped | None:
        now, last = item.value, self._last
        if now[0] != last[0] and now[3] != last[3]:
            self._before, self._last, self._runs, self.is_stalled = last, now, [None, None], False
            return item
        for n, (_, half) in enumerate(HALVES):
            run = self._runs[n]
            if now[half] != last[half]:
                self._runs[n] = None
            elif run is not None:
                self._runs[n] = run[0], run[1] + 1
            elif any(last[:3]) and all(abs(a - b) > 0 for a, b in zip(last[half], self._before[half], strict=True)):
                self._runs[n] = item.stamp_ns, 1
        self._before, self._last = last, now
        return self._judged(item)

    def _judged(self, item: Stamped) -> Stamped | None:
        repeats = [run[1] if run else 0 for run in self._runs]
        is_long = [run is not None and run[1] > 2 and item.stamp_ns - run[0] > _STALL_NS for run in self._runs]
        self.is_stalled = is_long[0] and is_long[1]
        if any(is_long) and min(repeats):
            self._warn("its readings are frozen: the same values come again and again, which is taken as a gap")
        if min(repeats) > 1:
            self.dropped += 1
            return None
        for (name, half), is_frozen in zip(HALVES, is_long, strict=True):
            if is_frozen:
                self._warn(f"its {name} is frozen: the same values come again and again, and are not used")
                item = voided(item, half)
        return item

    def _warn(self, text: str) -> None:
        self._log.fault(f"imu.frozen:{text}", f"{self._label}: {text}. Check its cable, and restart its driver.")


class Interleaving:
    """Two IMUs that share a topic and a frame id. Nothing says which one the extrinsic is of, so neither is used."""

    def __init__(self, label: str, log: LogOnce) -> None:
        self._label, self._log = label, log
        self._batch: list[Stamped] = []
        self._period_ns = 0.0  # between samples, while there are two

    @property
    def is_found(self) -> bool:
        return self._period_ns > 0

    def add(self, item: Stamped) -> None:
        self._batch.append(item)
        if len(self._batch) < _BATCH:
            return
        batch, self._batch = self._batch, []
        period_ns = (batch[-1].stamp_ns - batch[0].stamp_ns) / (_BATCH - 1)
        if 0 < period_ns < 1.2 * self._period_ns:
            return  # both still send, though their readings may be alike for a while
        readings = np.fromiter(chain.from_iterable([item.value for item in batch]), float).reshape(-1, 6)
        alternates = _alternates(readings)
        self._period_ns = max(period_ns, 1.0) if alternates and _is_no_vibration(readings, batch) else 0.0
        if self.is_found:
            text = "its samples alternate between two sets of readings, as from two IMUs on one topic, so none is used"
            self._log.fault("imu.two", f"{self._label}: {text}. {own_topics('imu.topic')}")
        elif alternates:
            text = (
                "its samples alternate between two sets of readings: two IMUs share the topic, or it vibrates at half"
            )
            self._log.fault("imu.alternates", f"{self._label}: {text} its sample rate. `ros2 topic info` tells which.")


def _alternates(readings: np.ndarray) -> bool:
    """Whether they step to and fro by one vector."""
    size = math.sqrt((readings[:, 3:] ** 2).sum() / len(readings))
    steps = (readings[1:] - readings[:-1]) * ([0.5] * 3 + [1 / (size or 1.0)] * 3)
    lengths = np.sqrt((steps * steps).sum(1))
    length = np.sort(lengths)[-len(lengths) // 8]
    is_switch = lengths > length / 2
    if not length > _LEAST_STEP or 4 * np.count_nonzero(is_switch) < len(lengths):
        return False
    switches = steps[is_switch]
    switches[1::2] *= -1
    ordered = np.sort(switches, axis=0)  # NumPy's own median and quantile would take most of the IMU's time
    switches -= (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
    misses = np.sort(np.concatenate([np.sqrt((switches * switches).sum(1)), lengths[~is_switch]]))
    return bool(misses[(len(misses) - 1) * 4 // 5] <= _STEP_SPREAD * length and not math.isnan(misses[-1]))


def _is_no_vibration(readings: np.ndarray, batch: list[Stamped]) -> bool:
    """A vibration has even stamps, and gravity for its mean."""
    size = math.sqrt((readings[:, 3:] ** 2).sum() / len(readings))
    waits, mean = np.diff([item.stamp_ns for item in batch]), float(np.linalg.norm(readings[:, 3:].mean(0)))
    gravity = 1.0 if size < math.sqrt(STANDARD_GRAVITY) else STANDARD_GRAVITY
    is_bent = mean < _SHORTER * size and abs(size - gravity) < abs(mean - gravity)
    return bool(is_bent or np.median(np.abs(np.diff(waits))) > _UNEVEN * waits.mean() or 4 * waits.min() < waits.mean())


class Halves:
    """A sample with one unsound half is dropped. If they keep coming, that half is void until it is sound again."""

    def __init__(self, label: str, log: LogOnce) -> None:
        self.dropped = 0
        self.is_void = [False, False]
        self._label, self._log = label, log
        self._unsound_ns = [0, 0]  # each half's unsound time, less its sound time since
        self._last_ns: int | None = None

    def begin(self, first: list[Stamped]) -> None:
        """A half that is unsound in most of the first samples is void from the start."""
        for n, (_, half) in enumerate(HALVES):
            if 2 * sum(math.isnan(item.value[half.start]) for item in first) > len(first):
                self._unsound_ns[n] = _RECOVERED_NS

    def filter(self, item: Stamped) -> Stamped | None:
        step_ns = 0 if self._last_ns is None else min(abs(item.stamp_ns - self._last_ns), _FAILED_NS // 2)
        self._last_ns, is_kept = item.stamp_ns, True
        if not (math.isnan(item.value[0] + item.value[3]) or any(self._unsound_ns)):
            return item
        for n, (name, half) in enumerate(HALVES):
            is_unsound = math.isnan(item.value[half.start])
            total_ns = min(max(self._unsound_ns[n] + (step_ns if is_unsound else -step_ns), 0), _RECOVERED_NS)
            self._unsound_ns[n], self.is_void[n] = total_ns, total_ns > (0 if self.is_void[n] else _FAILED_NS)
            if self.is_void[n]:
                item = voided(item, half)
                self._report(name)
            is_kept &= self.is_void[n] or not is_unsound
        if is_kept and not all(self.is_void):
            return item
        self.dropped += 1
        return None

    def _report(self, name: str) -> None:
        if not any(key.startswith(("imu.frozen", "imu.gravity")) for key in self._log.faults):
            effect = "The accelerometer only levels odom" if name == "gyro" else "The gyro is used alone"
            text = f"its {name} gives nothing, or values out of any sensor's range. {effect} while that lasts."
            self._log.fault(f"imu.void.{name}", f"{self._label}: {text} Check its driver or table.")
