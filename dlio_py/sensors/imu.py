"""Turn Imu messages into sound samples in SI units, with stamps that strictly rise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import ImuConfig
from dlio_py.sensors.headers import frame_of, stamp_of
from dlio_py.sensors.imu_faults import ACCEL, STANDARD_GRAVITY, VOID, Halves, Interleaving, Reading, Repeats, voided
from dlio_py.sensors.imu_glitches import Bursts, Spikes
from dlio_py.sensors.senders import Senders, Sent, own_topics
from dlio_py.sensors.stamps import Stamped, StampOrder

MAX_GYRO, MAX_ACCEL = 1e4, 2e3  # as published; beyond the range of any IMU, in any unit

_UNIT_WINDOW_NS = 550_000_000  # over which the median acceleration is gravity, even while walking or after an odd start
_WAKING_NS = 250_000_000  # within which a chip's start-up, and its filter's, is over
_ODD_SPREADS, _ODD_FLOORS = 4.0, (0.5, 0.1)  # times the later readings' spread; rad/s and a share of gravity on top
_SWING = 0.25  # rad/s of turn rate that double those floors: in a swing the readings change fast
_SATURATION_BATCH = 500  # samples, among which a clipped value stands out
_LEAST_RANGE = np.repeat([0.3, 11.0, 0.3, 11.0], 3)  # no gyro or accelerometer saturates below this
_FAR_OFF, _CALM, _NEAR = 0.6, 0.1, 0.1  # shares of gravity: what no robot feels calmly; calm; what restores trust
_FORGIVEN_NS = 3_000_000_000  # of sound readings after a freeze or a void half: the scans are then back on track
_WILDEST = 2.0  # times gravity: with more scatter, their mean is several degrees off
_PASSING = "imu.frozen", "imu.void"  # the faults that are over once the readings are sound again
_INVALID = "has samples that are NaN, all zero or out of any sensor's range, which are dropped."


def reading_of(message: Any) -> Reading | None:
    """As `sound_halves`. An accelerometer that the message marks as absent is void; without a gyro it is no raw IMU."""
    w, a = message.angular_velocity, message.linear_acceleration
    accel = VOID if message.linear_acceleration_covariance[0] == -1 else (a.x, a.y, a.z)
    return None if _is_partial(message) else sound_halves((w.x, w.y, w.z), accel)


def sound_halves(gyro: Sequence[float], accel: Sequence[float]) -> Reading | None:
    """A half is void if it is not a number, or beyond any sensor's range. None if nothing is left, or only zeros."""
    has_gyro, has_accel = math.hypot(*gyro) < MAX_GYRO, 0 < math.hypot(*accel) < MAX_ACCEL
    if not has_accel and not (has_gyro and any(gyro)):
        return None
    return *(gyro if has_gyro else VOID), *(accel if has_accel else VOID)  # type: ignore[return-value]


def _unit_of(gravity: float) -> tuple[str, float]:
    """The likelier one, and the share of gravity that this reading is in it."""
    return ("g", gravity) if gravity < math.sqrt(STANDARD_GRAVITY) else ("m/s^2", gravity / STANDARD_GRAVITY)


def _is_partial(message: Any) -> bool:
    return bool(message.angular_velocity_covariance[0] == -1)


class ImuStream:
    """Puts one IMU's samples in order and into SI units, and takes out what is no measurement."""

    def __init__(self, config: ImuConfig, label: str, log: LogOnce) -> None:
        self.order = StampOrder(label, log, fast=True)
        self.frame: str | None = None
        self.accel_unit = ""  # empty until known
        self.messages = self.invalid = 0
        self._config, self._label, self._log = config, label, log
        self._gyro_scale = math.pi / 180 if config.gyro_unit == "deg/s" else 1.0
        self._window: list[Stamped] = []  # that shows the unit; the first one is held back
        self._has_begun = False
        self._sound_since_ns: int | None = None  # after a fault
        self._senders, self._interleaving = Senders(), Interleaving(label, log)
        self._repeats, self._halves = Repeats(label, log), Halves(label, log)
        self._bursts, self._spikes = Bursts(label, log), Spikes(label, log)
        self._recent: list[Reading] = []
        self._stand_ins = 0  # at its head: they are equal, but not clipped

    @property
    def dropped(self) -> int:
        stages = self.order, self._repeats, self._halves, self._bursts, self._spikes
        return self.invalid + self._senders.strays + sum(stage.dropped for stage in stages)

    @property
    def is_useless(self) -> bool:
        """Whether its messages come, but give no samples for now."""
        return self._repeats.is_stalled or self._interleaving.is_found

    @property
    def period_ns(self) -> int:
        return round(self.order.period_ns / self._bursts.mean_size)

    def add(self, message: Any, arrival_ns: int) -> list[Stamped]:
        self.messages += 1
        reading = reading_of(message)
        if reading is None:
            self._reject(message)
            return []
        frame, senders = frame_of(message), self._senders
        self.frame, ordered = frame if self.frame is None else self.frame, []
        if senders.is_settled(frame):
            return self.clean(self.order.add(stamp_of(message), arrival_ns, reading))
        for sent in senders.add(Sent(frame, arrival_ns, (stamp_of(message), reading))):
            if sent.frame not in senders.others:
                ordered += self.order.add(sent.message[0], sent.arrival_ns, sent.message[1])
                continue
            self.invalid += 1
            text = f"it carries two IMUs, in the frames '{senders.own}' and '{sent.frame}'. Only the first is used."
            self._log.warn("imu.two_frames", f"{self._label}: {text} {own_topics('imu.topic')}")
        return self.clean(ordered)

    def flush(self) -> list[Stamped]:
        clean = self.clean(self.order.flush(), final=True)
        clean += [sample for spread in self._bursts.flush() for sample in self._spikes.add(spread)]
        self._check_saturation()
        return clean + self._spikes.flush()

    def preview(self, message: Any) -> Reading | None:
        """A message's reading in SI units, ahead of its turn. None if it is of no use; the acceleration may be void."""
        reading = reading_of(message)
        if reading is None or self.is_useless or frame_of(message) not in (self._senders.own, ""):
            return None
        if self._halves.is_void[1] or not self.accel_unit:
            reading = reading[0], reading[1], reading[2], *VOID
        return None if math.isnan(reading[0]) else self._in_si(reading)

    def _in_si(self, reading: Reading) -> Reading:
        w, a = self._gyro_scale, STANDARD_GRAVITY if self.accel_unit == "g" else 1.0
        return reading[0] * w, reading[1] * w, reading[2] * w, reading[3] * a, reading[4] * a, reading[5] * a

    def _reject(self, message: Any) -> None:
        self.invalid += 1
        if _is_partial(message):
            text = "marks its angular velocity as absent (covariance -1). Set `imu.topic` to a raw IMU."
            self._log.warn("imu.partial", f"{self._label} {text}")
        else:
            self._log.warn("imu.invalid", f"{self._label} {_INVALID}")

    def clean(self, ordered: list[Stamped], final: bool = False) -> list[Stamped]:
        """Takes what `order` has passed on."""
        ordered = self._measured(ordered)
        if not self.accel_unit:
            ordered = self._find_unit(ordered, final)
        clean = []
        for item in ordered:
            if self._gyro_scale != 1 or self.accel_unit == "g":
                item = Stamped(item.stamp_ns, item.arrival_ns, self._in_si(item.value), item.jump_ns, item.excess_ns)
            for spread in self._bursts.add(item):
                clean += self._spikes.add(spread)
                self._recent.append(spread.value)
        if len(self._recent) >= _SATURATION_BATCH:
            self._check_saturation()
        return clean

    def add_reading(self, stamp_ns: int, reading: Reading | None) -> list[Stamped]:
        """For a caller that has no messages."""
        if reading is None:
            self._log.warn("imu.invalid", f"{self._label} {_INVALID}")
            return []
        return self.clean(self.order.add(stamp_ns, stamp_ns, reading))

    def _measured(self, ordered: list[Stamped]) -> list[Stamped]:
        """Without repeats, and without all while two IMUs send."""
        kept = []
        for item in ordered:
            self._interleaving.add(item)
            if self._interleaving.is_found:
                self.invalid, self._window = self.invalid + 1 + len(self._window), []
            elif (fresh := self._repeats.filter(item)) is not None:
                kept.append(fresh)
        if ordered and self._log.faults and any(key.startswith(_PASSING) for key in self._log.faults):
            self._close_faults(ordered[-1].stamp_ns)
        return self._sound(kept) if self._has_begun else kept

    def _close_faults(self, now_ns: int) -> None:
        if self._sound_since_ns is None or self._repeats.is_repeating or any(self._halves.is_void):
            self._sound_since_ns = now_ns
        elif abs(now_ns - self._sound_since_ns) > _FORGIVEN_NS:
            self._log.close(*_PASSING)
            self._sound_since_ns = None

    def _sound(self, items: list[Stamped]) -> list[Stamped]:
        kept = [sound for item in items if (sound := self._halves.filter(item)) is not None]
        if len(kept) < len(items):
            self._log.warn_if_sound("imu.invalid", f"{self._label} {_INVALID}")
        return kept

    def _find_unit(self, ordered: list[Stamped], final: bool) -> list[Stamped]:
        """The accelerometer is void until a window of its readings shows gravity."""
        window = self._window = self._window + ordered
        is_long = len(window) > 2000 or (len(window) >= 3 and abs(window[-1][0] - window[0][0]) >= _UNIT_WINDOW_NS)
        if window and (is_long or final):
            self._window, is_first, self._has_begun = [], not self._has_begun, True
            if is_first:
                self._halves.begin(window)
                window = ordered = self._sound(window)
            accels = np.array([item.value[3:] for item in window if not math.isnan(item.value[3])])
            if len(accels) and self._config.use_accel:
                gravity = self._judge_gravity(accels, is_first)
                ordered = self._without_odd_start(window, gravity) if self.accel_unit and is_first else ordered
        if self.accel_unit or not self._has_begun:
            return ordered * self._has_begun
        return [voided(item, ACCEL) for item in ordered if not math.isnan(item.value[0])]

    def _without_odd_start(self, held: list[Stamped], gravity: float) -> list[Stamped]:
        """The first readings level the map. If they are far from all that follow, the first sound one stands in."""
        readings = np.array([item.value for item in held]) * np.repeat([self._gyro_scale, 1 / (gravity or 1.0)], 3)
        waking = sum(item.stamp_ns - held[0].stamp_ns < _WAKING_NS for item in held)
        if len(held) < waking + 5:
            return held
        usual = np.median(readings[waking:], axis=0)
        gaps = np.linalg.norm((readings - usual).reshape(-1, 2, 3), axis=2)
        limits = _ODD_SPREADS * gaps[waking:].max(0) + np.multiply(_ODD_FLOORS, 1 + math.hypot(*usual[:3]) / _SWING)
        is_odd = gaps > limits
        if not is_odd[0].any():
            return held
        count = int(np.flatnonzero(is_odd.any(1))[-1]) + 1
        self._log.info("imu.start", f"{self._label}: its first {count} samples are far off the rest, and are not used.")
        self._stand_ins, kept = count, np.repeat(~is_odd[:count].any(0), 3)  # the other sensor may be sound
        values = np.where(kept, [item.value for item in held[:count]], held[count].value).tolist()
        return [item._replace(value=tuple(value)) for item, value in zip(held, values, strict=False)] + held[count:]

    def _judge_gravity(self, accels: np.ndarray, is_first: bool) -> float:
        """Sets `accel_unit` if they hold gravity, and returns its size."""
        middle = np.median(accels, axis=0)
        gaps = np.linalg.norm(accels - middle, axis=1)
        # The median withstands an odd start, and the mean a vibration.
        gravity = min(math.hypot(*middle), math.hypot(*accels.mean(0)), key=lambda size: abs(_unit_of(size)[1] - 1))
        (seen, share), scatter = _unit_of(gravity), float(np.median(gaps))
        is_off = not _FAR_OFF < share < 1 / _FAR_OFF and gaps.mean() < _CALM * gravity
        is_off = is_off if is_first else abs(share - 1) > _NEAR
        reads = f"{self._label} reads an acceleration of {gravity:.2f}"
        if is_off or not 0.3 < gravity < 100 or scatter > _WILDEST * gravity:
            reads += f" that scatters by {scatter:.2f}" * (scatter > gravity)
            fix = "If a filter removes gravity, set `imu.topic` to the raw data. Else calibrate the accelerometer."
            text = f"{reads}, which is gravity neither in g nor in m/s^2. The gyro is used alone while that lasts."
            self._log.fault("imu.gravity", f"{text} {fix}")
            return gravity
        unit = self.accel_unit = seen if self._config.accel_unit == "auto" else self._config.accel_unit
        if seen != unit:
            self._log.warn("imu.unit", f"{reads}, as if in {seen}, but `imu.accel_unit` is {unit}. Set it to auto.")
        else:
            self._log.info("imu.unit", f"{self._label}: acceleration in {unit}.")
        return gravity

    def _check_saturation(self) -> None:
        """A clipped axis sits at its extreme far more often than at any value near it."""
        readings, self._recent, self._stand_ins = np.array(self._recent[self._stand_ins :]).reshape(-1, 6), [], 0
        sizes = np.hstack([readings, -readings])  # each end of a range on its own
        peaks = sizes.max(0, initial=0)
        for axis in np.flatnonzero(((sizes == peaks).sum(0) >= 6) & (peaks > _LEAST_RANGE)):
            counts = np.unique(sizes[:, axis], return_counts=True)[1]
            if len(counts) > 10 and counts[-1] > 4 * counts[-4:-1].max():
                sensor = "gyro" if axis % 6 < 3 else "accelerometer"
                text = f"its {sensor} saturates at {peaks[axis]:.2f} on {'xyz'[axis % 3]}"
                fix = "Raise the range in the driver, or damp the mount."
                self._log.warn(f"imu.saturated.{sensor}", f"{self._label}: {text}. {fix}")
