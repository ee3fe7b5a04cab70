"""Single IMU samples that are out of place: those that share a stamp, and spikes."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.imu_faults import STANDARD_GRAVITY, Reading
from dlio_py.sensors.stamps import SAME_STAMP_NS, Stamped

_SPIKE_NS = 25_000_000  # what lasts longer is motion
_SPIKE_GYRO, _SPIKE_ACCEL = 2.0, 50.0  # the least step of a spike, in rad/s and m/s^2
_IMPACT_GYRO, _IMPACT_ACCEL = 10.0, 150.0  # the most that a landing adds; just under the 16 g range of most IMUs
_SHORTEST_IMPACT_NS = 15_000_000  # half of it lies near its peak, which a slow IMU may sample only once
_FALLING = 0.5 * STANDARD_GRAVITY  # m/s^2; with less, the sensor is in the air
_BY_CHANCE = 0.03  # of the stamps, that two samples share where a host's stamps make packets overlap


class Bursts:
    """Of the samples that share a stamp, it drops copies, and spreads the others up to the next stamp."""

    def __init__(self, label: str, log: LogOnce) -> None:
        self.dropped = 0
        self._label, self._log = label, log
        self._burst: list[Stamped] = []  # its first sample has been passed on
        self._step_ns = 0  # between samples, as last seen
        self._stamps = self._samples = self._repeats = 0

    @property
    def mean_size(self) -> float:
        return max(self._samples, 1) / max(self._stamps, 1)

    def add(self, item: Stamped) -> list[Stamped]:
        burst = self._burst
        if burst and not item.jump_ns and item.stamp_ns - burst[0].stamp_ns < SAME_STAMP_NS * len(burst):
            if len(burst) > 100 or any(item.value == other.value for other in burst):
                self.dropped += 1
            else:
                burst.append(item)
            self._repeats += 1
            if self._repeats > 1 + _BY_CHANCE * self._stamps:
                text = "repeats stamps: copies are dropped, and distinct samples are spread evenly."
                self._log.warn("imu.repeated", f"{self._label} {text}")
            return []
        if burst and not item.jump_ns:
            step = (item.stamp_ns - burst[0].stamp_ns) // len(burst)
            self._step_ns = min(step, 2 * self._step_ns) or step  # a gap after the burst must not stretch it
        spread = self.flush() if len(burst) > 1 else []
        self._burst = [item]
        self._stamps, self._samples = self._stamps + 1, self._samples + 1 + len(spread)
        return [*spread, item]

    def flush(self) -> list[Stamped]:
        burst, self._burst, step = self._burst, [], self._step_ns or SAME_STAMP_NS
        return [item._replace(stamp_ns=burst[0].stamp_ns + k * step) for k, item in enumerate(burst) if k]


class Spikes:
    """Holds back samples that leap far beyond the usual change, and drops them if the next ones come back."""

    def __init__(self, label: str, log: LogOnce) -> None:
        self.dropped = 0
        self._label, self._log = label, log
        self._last: Reading | None = None
        self._held: list[Stamped] = []
        self._leap = 0.0  # of the first held sample, in thresholds
        self._usual_gyro = self._usual_accel = 0.0  # mean change between samples

    def add(self, item: Stamped) -> list[Stamped]:
        last, now = self._last or item.value, item.value
        gyro = math.hypot(now[0] - last[0], now[1] - last[1], now[2] - last[2])
        accel = math.hypot(now[3] - last[3], now[4] - last[4], now[5] - last[5])
        if math.isnan(gyro + accel):  # a half is void
            gyro, accel = (0.0 if math.isnan(change) else change for change in (gyro, accel))
        gyro_limit, accel_limit = _SPIKE_GYRO + 8 * self._usual_gyro, _SPIKE_ACCEL + 8 * self._usual_accel
        leap = max(gyro / gyro_limit, accel / accel_limit)
        self._usual_gyro += 0.05 * (min(gyro, gyro_limit) - self._usual_gyro)
        self._usual_accel += 0.05 * (min(accel, accel_limit) - self._usual_accel)
        if not self._held:
            if leap > 1 and not item.jump_ns:
                self._held, self._leap = [item], leap
                return []
        elif leap < min(1.0, 0.3 * self._leap):
            if not self._is_impact(last, item):
                self.dropped += len(self._held)
                self._held = []
                self._log.warn("imu.spike", f"{self._label} has single samples far off the rest, which are dropped.")
        elif not item.jump_ns and item.stamp_ns - self._held[0].stamp_ns < _SPIKE_NS:
            self._held.append(item)
            return []
        self._last = now
        return [*self.flush(), item] if self._held else [item]

    def _is_impact(self, before: Reading, after: Stamped) -> bool:
        """A blow pushes one way, within an IMU's range, for longer than a sample. A glitch has no such shape."""
        readings = np.array([item.value for item in self._held])
        turns, pushes = np.hsplit(readings - before, 2)
        sizes, peak = np.linalg.norm(pushes, axis=1), pushes[np.linalg.norm(pushes, axis=1).argmax()]
        if (
            np.abs(turns).max() > _IMPACT_GYRO
            or sizes.max() < _SPIKE_ACCEL
            or np.abs(readings[:, 3:]).max() > _IMPACT_ACCEL
        ):
            return False
        if len(pushes) > 1:
            return bool((pushes @ peak > 0).all())
        # One sample alone counts if it stands on a flank, or if the IMU is slow and the blow is what stops a fall.
        flank = (np.array(after.value[3:]) - before[3:]) @ peak / (peak @ peak)
        is_slow = after.stamp_ns - self._held[0].stamp_ns > _SHORTEST_IMPACT_NS / 2
        support = math.hypot(*before[3:])
        stops_fall = support < _FALLING or peak @ before[3:] > 0.9 * sizes[0] * support
        return bool(abs(flank) > 0.1 or (is_slow and stops_fall))

    def flush(self) -> list[Stamped]:
        held, self._held = self._held, []
        return held
