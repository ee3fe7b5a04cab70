"""The IMU's recent samples, and their integration. The filter and the initialization both integrate here."""

from __future__ import annotations

import copy
import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import chain
from operator import concat, lt
from typing import NamedTuple

import numpy as np

from dlio_py.config.schema import ImuConfig
from dlio_py.jit.compiler import direct, kernel, routine, subroutine
from dlio_py.jit.vectors import EYE, Vec, add_scaled, applied, composed, cross, dot, exponential, row, scaled, set_row
from dlio_py.odometry import tuning
from dlio_py.odometry.tuning import IMU_SMOOTHING
from dlio_py.sensors.measurements import ImuSample

INTERVALS = 32  # into which an integrated stretch is cut
_AS_PUBLISHED = ImuConfig()
_GYRO_ALONE = np.repeat([1.0, 0.0], 3)


class Samples(NamedTuple):
    """A signal that is linear between samples and constant beyond the ends. There are at least two."""

    times: np.ndarray  # s, rising
    gyro: np.ndarray  # (N, 3) rad/s
    accel: np.ndarray  # (N, 3) m/s^2


class Increments(NamedTuple):
    """Knots at INTERVALS + 1 evenly spaced instants."""

    rotations: np.ndarray
    velocities: np.ndarray
    positions: np.ndarray


@subroutine
def _between(values: np.ndarray, i: int, share: float, bias: Vec) -> Vec:
    value = add_scaled(scaled(row(values, i), 1.0 - share), row(values, i + 1), share)
    return value[0] - bias[0], value[1] - bias[1], value[2] - bias[2]


@kernel
def integrate(samples: Samples, gyro_bias: Vec, accel_bias: Vec, start: float, end: float, out: Increments) -> None:
    """Midpoint steps that break at every sample and every knot. `end` may lie before `start`."""
    times, way = samples.times, 1 if end >= start else -1
    rows, velocity, position = EYE, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    now, ahead = start, 0 if way > 0 else len(times) - 1  # the next sample to pass
    for knot in range(INTERVALS + 1):
        goal = start + (end - start) * knot / INTERVALS
        while (goal - now) * way > 1e-12:
            while 0 <= ahead < len(times) and (times[ahead] - now) * way <= 1e-12:
                ahead += way
            step = goal - now
            if 0 <= ahead < len(times) and (times[ahead] - goal) * way < 0.0:
                step = times[ahead] - now
            i = min(max(ahead - (way > 0), 0), len(times) - 2)
            share = min(max((now + step / 2 - times[i]) / (times[i + 1] - times[i]), 0.0), 1.0)
            turn = scaled(_between(samples.gyro, i, share, gyro_bias), step)
            force = _between(samples.accel, i, share, accel_bias)
            force = add_scaled(force, cross(turn, force), 0.5)
            accel = applied(rows, force)
            position = add_scaled(add_scaled(position, velocity, step), accel, step * step / 2)
            velocity, rows, now = add_scaled(velocity, accel, step), composed(rows, exponential(turn)), now + step
        for axis in range(3):
            set_row(out.rotations[knot], axis, rows[axis])
        set_row(out.velocities, knot, velocity)
        set_row(out.positions, knot, position)


def preintegrate(
    samples: Samples, gyro_bias: np.ndarray, accel_bias: np.ndarray, start: float, end: float
) -> Increments:
    """The motion from `start` to `end`, in the body frame at `start` and without gravity."""
    knots = INTERVALS + 1
    out = Increments(np.empty((knots, 3, 3)), np.empty((knots, 3)), np.empty((knots, 3)))
    integrate(samples, tuple(gyro_bias.tolist()), tuple(accel_bias.tolist()), start, end, out)
    return out


class ImuWindow(NamedTuple):
    """The samples around an interval. Their times count from its end."""

    samples: Samples
    gap: float  # s: the longest stretch in which samples are missing; 0 if none are
    gyro_noise: float  # densities, from the samples' own roughness: vibration and a low rate both show in it
    accel_noise: float
    last_gyro: Vec  # the readings at the end, smoothed
    last_accel: Vec
    has_accel: bool = True  # else it reads zero


@routine
def _roughness(times: np.ndarray, values: np.ndarray) -> tuple[float, Vec]:
    """The density of the white noise that would bend the samples as much, and their mean around time zero."""
    total, count, last = 0.0, 0.0, (0.0, 0.0, 0.0)
    for i in range(1, len(times) - 1):
        bend = add_scaled(add_scaled(row(values, i - 1), row(values, i), -2.0), row(values, i + 1), 1.0)
        total += dot(bend, bend) / 18 * min(times[i] - times[i - 1], times[i + 1] - times[i])
    for i in range(len(times)):
        weight = 1.0 / (1.0 + (2 * times[i] / IMU_SMOOTHING + 1.0) ** 4)
        count, last = count + weight, add_scaled(last, row(values, i), weight)
    return np.sqrt(total / max(len(times) - 2, 1)), scaled(last, 1.0 / count)


@kernel
def _cut(
    stamps: np.ndarray,
    readings: np.ndarray,
    scales: np.ndarray,
    offsets: np.ndarray,
    end_ns: int,
    seconds: float,
    out: Samples,
) -> tuple[float, float, float, Vec, Vec]:
    """Fill `out`, in which a lone sample is held. Returns the longest gap, and the rest of an `ImuWindow`."""
    times, gap = out.times, 0.0
    for i in range(len(times)):
        n = min(i, len(stamps) - 1)
        times[i] = (stamps[n] - end_ns) * 1e-9 + (i - n) * 1e-6
        for axis in range(3):
            out.gyro[i, axis] = readings[6 * n + axis] * scales[axis] - offsets[axis]
            out.accel[i, axis] = readings[6 * n + 3 + axis] * scales[3 + axis] - offsets[3 + axis]
        if i and times[i] > -seconds:
            gap = max(gap, times[i] - times[i - 1])
    (gyro_noise, gyro), (accel_noise, accel) = _roughness(times, out.gyro), _roughness(times, out.accel)
    # Holding a reading beyond the ends errs as much as bridging a gap of twice the length.
    return max(gap, 2 * (times[0] + seconds), -2 * times[-1]), gyro_noise, accel_noise, gyro, accel


def signs_of(config: ImuConfig) -> np.ndarray:
    """Of the gyro's axes and the accelerometer's."""
    return np.r_[config.gyro_signs or (1.0, 1.0, 1.0), config.accel_signs or (1.0, 1.0, 1.0)].astype(float)


class ImuBuffer:
    """The last minute of samples, and what makes them true: reading = sample * `scales` - `offsets`."""

    def __init__(self, config: ImuConfig = _AS_PUBLISHED) -> None:
        self._stamps, self._readings = array("q"), array("d")  # six readings for each stamp
        self.gyro_scale, self.offsets = 1.0, np.r_[0.0, 0.0, 0.0, config.accel_bias or (0.0, 0.0, 0.0)]
        self._signs = self.scales = signs_of(config)
        self.uses_accel = config.use_accel
        self._void_ns = [-math.inf, -math.inf]  # the latest stamps at which the gyro and the accelerometer were void

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def period(self) -> float:
        """The mean seconds between the latest samples."""
        steps = min(len(self._stamps), 100) - 1
        return (self._stamps[-1] - self._stamps[-1 - steps]) * 1e-9 / steps if steps > 0 else math.inf

    def snapshot(self) -> ImuBuffer:
        frozen = copy.copy(self)
        frozen._stamps, frozen._readings, frozen._void_ns = self._stamps[:], self._readings[:], self._void_ns[:]
        return frozen

    def set_gyro(self, scale: float, offset: np.ndarray) -> None:
        """`scale` is in rad/s per unit of the samples. `offset` is a bias too large for the filter, in rad/s."""
        self.gyro_scale, self.offsets = scale, np.r_[offset, self.offsets[3:]]
        self.scales = self._signs * np.repeat([scale, 1.0], 3)

    def extend(self, samples: Sequence[ImuSample]) -> None:
        """`add` of each. Those that are sound and in order go in together, five times as fast."""
        stamps, gyros, accels = zip(*samples, strict=True)
        readings = list(chain.from_iterable(map(concat, gyros, accels)))
        if self._stamps and all(map(lt, (self._stamps[-1], *stamps), stamps)) and not math.isnan(sum(readings)):
            self._stamps.extend(stamps[:-1])
            self._readings.fromlist(readings[:-6])
            samples = samples[-1:]
        for sample in samples:
            self.add(*sample)

    def add(self, stamp_ns: int, gyro: tuple[float, ...], accel: tuple[float, ...]) -> None:
        """A sample that is not later than the last is ignored."""
        if self._stamps and stamp_ns <= self._stamps[-1]:
            return
        if math.isnan(gyro[0]):
            gyro, self._void_ns[0] = (0.0, 0.0, 0.0), stamp_ns
        if math.isnan(accel[0]):
            accel, self._void_ns[1] = (0.0, 0.0, 0.0), stamp_ns
        self._stamps.append(stamp_ns)
        self._readings.fromlist([*gyro, *accel])
        if stamp_ns - self._stamps[0] > (tuning.KEPT_IMU_SECONDS + 1) * 1e9:
            stale = bisect_left(self._stamps, stamp_ns - tuning.KEPT_IMU_SECONDS * 1e9)
            del self._stamps[:stale], self._readings[: 6 * stale]

    def has_gyro(self, since_ns: float) -> bool:
        return self._void_ns[0] < since_ns

    def has_accel(self, since_ns: float) -> bool:
        return self.uses_accel and self._void_ns[1] < since_ns

    def covers(self, start_ns: int, end_ns: int) -> bool:
        return self.window(end_ns, (end_ns - start_ns) * 1e-9 + tuning.USUAL_PERIOD) is not None

    def gyro_record(self, now_ns: int, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """The samples' seconds from `now_ns`, and their turn rates, for so long before it."""
        first = bisect_left(self._stamps, max(now_ns - round(seconds * 1e9), self._void_ns[0] + 1))
        stop = bisect_right(self._stamps, now_ns)
        return (np.array(self._stamps[first:stop], np.int64) - now_ns) * 1e-9, self._rows(first, stop)[:, :3]

    def readings(self, end_ns: int, seconds: float) -> np.ndarray:
        """Rows of gyro and accel in SI units, for the samples of an interval."""
        return self._rows(bisect_left(self._stamps, end_ns - round(seconds * 1e9)), bisect_right(self._stamps, end_ns))

    def mean_rate(self, end_ns: int, seconds: float) -> Vec | None:
        """The mean of the gyro's `readings`, if there are any."""
        first, stop = bisect_left(self._stamps, end_ns - round(seconds * 1e9)), bisect_right(self._stamps, end_ns)
        if first >= stop:
            return None
        x, y, z = (
            sum(self._readings[6 * first + k : 6 * stop : 6]) / (stop - first) * self.scales.item(k)
            - self.offsets.item(k)
            for k in range(3)
        )
        return x, y, z

    def window(self, end_ns: int, seconds: float) -> ImuWindow | None:
        """None if the samples do not cover the interval. It reads up to the first sample at or past the end."""
        first = max(bisect_right(self._stamps, end_ns - round(seconds * 1e9)) - 2, 0)
        stop = min(bisect_left(self._stamps, end_ns) + 1, len(self._stamps))
        if first >= stop or not self.has_gyro(self._stamps[first]):
            return None
        count = max(stop - first, 2)
        samples = Samples(np.empty(count), np.empty((count, 3)), np.empty((count, 3)))
        stamps = np.frombuffer(self._stamps[first:stop], np.int64)
        readings = np.frombuffer(self._readings[6 * first : 6 * stop])
        scales, offsets, has_accel = self.scales, self.offsets, self.has_accel(self._stamps[first])
        if not has_accel:
            scales, offsets = scales * _GYRO_ALONE, offsets * _GYRO_ALONE
        gap, *rest = direct(_cut)(stamps, readings, scales, offsets, end_ns, float(seconds), samples)
        if gap > tuning.LONGEST_IMU_GAP:
            return None
        usual = (self._stamps[stop - 1] - self._stamps[first]) * 1e-9 / (count - 1)
        return ImuWindow(samples, gap if gap > 2.5 * usual or count < 4 else 0.0, *rest, has_accel)  # type: ignore[arg-type, call-arg]

    def _rows(self, first: int, stop: int) -> np.ndarray:
        return np.frombuffer(self._readings[6 * first : 6 * stop]).reshape(-1, 6) * self.scales - self.offsets
