"""Bring every sensor onto the first LiDAR's clock, by comparing what arrives at the same time."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable
from statistics import median

from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.drift import Drift
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.stamps import Stamped

UNRELATED_NS = 750_000_000  # a smaller difference may be a mere delay in delivery
HISTORY = 2000  # messages, by which a clock is read
_ESTIMABLE_NS = 200_000_000  # the filter finds offsets up to 0.15 s, and arrival times scatter
_CLOUD_DELAY_NS = 10_000_000  # a cloud takes about this much longer to arrive than an IMU sample
_WITNESSES = 5  # observations that must agree on a new shift
_SILENCE_NS = SECOND  # after which another LiDAR's clock stands in
_DRIFT_NS = 80_000_000  # half of the offset that the filter can follow
_MAX_EXTRAPOLATION_NS = 150_000_000  # a clock is read no farther past its last message: over a 10 Hz period
_OFF_HOST_NS = 2 * SECOND  # more than any driver's delay
_HOST_WITNESSES = 20  # scans, over which a converter or a replay at another rate shows its pace
_HOST_SETTINGS = {  # by what a driver's topic and frame are usually called
    r"ouster|(^|[/ ])os\d?_": "Ouster's `timestamp_mode: TIME_FROM_ROS_TIME`",
    r"hesai|pandar": "Hesai's `use_timestamp_type: 1`",
    r"rslidar|robosense": "RoboSense's `use_lidar_clock: false`",
}


def read_clock(history: deque[tuple[int, int]], arrival_ns: int) -> tuple[int, int] | None:
    """The stamp of the latest message at an arrival time, and what its clock read then."""
    for arrival, stamp in reversed(history):
        if arrival <= arrival_ns:
            return stamp, stamp + min(arrival_ns - arrival, _MAX_EXTRAPOLATION_NS)
    return None


class Clock:
    """Shifts one sensor's stamps onto the common clock, and holds its messages while that shift is in doubt."""

    def __init__(self, label: str, deliver: Callable[[Stamped, int], None], is_fast: bool = False) -> None:
        self.label, self.deliver, self.is_fast = label, deliver, is_fast  # an IMU or the wheels, and no LiDAR
        self.shift_ns = 0  # added to its stamps
        self.settled = False
        self.held: deque[Stamped] = deque(maxlen=60_000 if is_fast else 200)
        self.history: deque[tuple[int, int]] = deque(maxlen=HISTORY)  # arrival and stamp, since its last jump
        self.observations: deque[int] = deque(maxlen=50)  # shifts that the arrival times suggest
        self.usual_ns: int | None = None  # what is observed beyond the shift, while all is well
        self.seen: tuple[int, int] | None = None  # its stamp and the reference's at the last observation
        self.alone_ns = 0  # its own time since the reference last spoke
        self.explained_ns: int | None = None  # the change of its shift that the last jump forward would account for
        self.drift: Drift | None = None  # that is told of each observation

    def at(self, arrival_ns: int) -> tuple[int, int] | None:
        return read_clock(self.history, arrival_ns)

    def doubt(self, explained_ns: int | None = None) -> None:
        self.explained_ns = explained_ns
        if self.settled and self.observations:
            self.usual_ns = round(median(shift - self.shift_ns for shift in self.observations))
        if self.drift is not None:
            self.drift.forget()
        self.settled, self.seen = False, None
        self.observations.clear()

    def settle(self, shift_ns: int) -> None:
        self.shift_ns, self.settled = shift_ns, True
        while self.held:
            self.deliver(self.held.popleft(), shift_ns)


class Aligner:
    """Chooses a reference LiDAR, and reads and compares all clocks at each of its scans.

    Only the order of arrival and short intervals are used, so the rate of a replay does not matter.
    """

    def __init__(
        self, lidars: list[Clock], fast: list[Clock], step_back: Callable[[Clock, Stamped], None], log: LogOnce
    ) -> None:
        self._lidars, self._clocks, self._step_back, self._log = lidars, [*lidars, *fast], step_back, log
        self._reference = lidars[0]
        self._reference.settled = True
        self._first_ns: int | None = None  # the reference's first stamp since it last jumped

    def add_lidar(self, clock: Clock) -> None:
        self._lidars.append(clock)
        self._clocks.insert(len(self._lidars) - 1, clock)

    def add(self, clock: Clock, item: Stamped) -> None:
        if item.jump_ns:
            self._on_jump(clock, item)
        if clock is not self._reference and not clock.is_fast:
            self._consider_as_reference(clock, item)
        read_ns = item.stamp_ns - item.lead_ns  # on its clock, when it arrived
        clock.history.append((item.arrival_ns, read_ns))
        if clock.settled:
            clock.deliver(item, clock.shift_ns)
        else:
            clock.held.append(item)
        if clock is self._reference:
            self._first_ns = read_ns + clock.shift_ns if self._first_ns is None else self._first_ns
            for other in self._clocks:
                other.alone_ns = 0
                if other is not clock and other.history:
                    self._compare(other, item)

    def flush(self) -> None:
        """Settle what is still in doubt on the evidence there is."""
        for clock in self._clocks:
            if clock.held and clock.observations:
                self._realign(clock)
            elif clock.held:
                clock.settle(clock.shift_ns)

    def _on_jump(self, clock: Clock, item: Stamped) -> None:
        clock.history.clear()
        if clock is not self._reference:
            clock.held.clear()
            clock.doubt(-max(item.excess_ns, 0) if item.jump_ns > 0 else None)
            return
        self._first_ns = None
        for other in self._clocks:
            if other is not clock:
                other.doubt(max(item.excess_ns, 0) if item.jump_ns > 0 else None)
        if item.jump_ns < 0:
            self._step_back(clock, item)

    def _consider_as_reference(self, clock: Clock, item: Stamped) -> None:
        if clock.history:
            clock.alone_ns += min(item.stamp_ns - item.lead_ns - clock.history[-1][1], _SILENCE_NS // 4)
        outranks = clock.settled and self._lidars.index(clock) < self._lidars.index(self._reference)
        if outranks or clock.alone_ns > _SILENCE_NS:
            if not outranks:
                self._reference.doubt()
            self._reference = clock
            clock.settle(clock.shift_ns)
            for other in self._clocks:
                other.observations.clear()

    def _compare(self, clock: Clock, scan: Stamped) -> None:
        now_ns, reading = scan.stamp_ns - scan.lead_ns + self._reference.shift_ns, clock.at(scan.arrival_ns)
        latest_ns = clock.history[0][1] - 1 if reading is None else reading[0]
        if clock.seen is not None and clock.seen[0] == latest_ns:
            # It is silent, as when a bag was written topic by topic: then only the stamps can tell.
            if clock.held and now_ns - clock.seen[1] > _ESTIMABLE_NS and _covers(clock, now_ns):
                clock.settle(clock.shift_ns)
            return
        clock.seen = (latest_ns, now_ns)
        if reading is None:
            return
        shift_ns = now_ns + (_CLOUD_DELAY_NS if clock.is_fast else 0) - reading[1]
        clock.observations.append(shift_ns)
        if clock.settled:
            self._watch(clock)
            if clock.drift is not None:
                clock.drift.add(now_ns, clock.shift_ns - shift_ns)
        elif abs(shift_ns - clock.shift_ns - (clock.usual_ns or 0)) < _ESTIMABLE_NS:
            clock.observations.clear()
            clock.observations.append(shift_ns)
            clock.settle(clock.shift_ns)
        elif len(clock.observations) >= _WITNESSES:
            self._realign(clock)

    def _began_together(self, clock: Clock) -> bool:
        """Unrelated clocks do not start on the same reading by chance, unless both count from zero."""
        if self._first_ns is None or not clock.held or self._first_ns < SECOND:
            return False
        return abs(clock.held[0].stamp_ns - clock.held[0].lead_ns + clock.shift_ns - self._first_ns) < _ESTIMABLE_NS

    def _realign(self, clock: Clock) -> None:
        recent = sorted(list(clock.observations)[-_WITNESSES:])
        shift_ns = recent[len(recent) // 2] - (clock.usual_ns or 0)
        change_ns = shift_ns - clock.shift_ns
        apart = f"{clock.label} is {abs(change_ns) / SECOND:.3f} s {'behind' if change_ns > 0 else 'ahead of'}"
        apart += f" {self._reference.label}"
        may_be_delay = abs(change_ns) < UNRELATED_NS or self._began_together(clock)
        if clock.usual_ns is None and may_be_delay and not self._is_from_the_future(clock):
            if abs(change_ns) >= _ESTIMABLE_NS > 2 * (recent[-1] - recent[0]):  # one that grows is no offset
                fix = "If its clock is off by that much, set `lidars.<name>.time_offset`."
                self._log.warn(f"clock.late:{clock.label}", f"{apart} on arrival, which is taken as a delay. {fix}")
            clock.settle(clock.shift_ns)
            return
        if clock.explained_ns is not None and _is_delay(change_ns, clock.explained_ns):
            clock.observations.clear()
            clock.settle(clock.shift_ns)
            return
        if clock.usual_ns is None:
            clock.usual_ns = 0
            text = "their clocks are unrelated, so they are aligned by arrival time. Put both on one clock (PTP)."
            self._log.warn(f"clock.unrelated:{clock.label}", f"{apart}: {text}")
        else:
            text = "after a jump of one clock, so they are aligned again by arrival time."
            self._log.warn(f"clock.jumped:{clock.label}", f"{apart} {text}")
        clock.observations.clear()
        clock.settle(0 if abs(shift_ns) < _DRIFT_NS else shift_ns)

    def _is_from_the_future(self, clock: Clock) -> bool:
        """No delay explains a stamp that lies after its arrival, on a host whose clock the other sensor shares."""
        early, other = sorted(c.history[-1][0] - c.history[-1][1] for c in (clock, self._reference))
        return early < -_ESTIMABLE_NS * 3 // 4 and abs(other) < _ESTIMABLE_NS // 2

    def _watch(self, clock: Clock) -> None:
        """Unrelated clocks drift apart: follow them before the filter's range runs out."""
        if clock.shift_ns and len(clock.observations) == clock.observations.maxlen:
            drifts = [shift - clock.shift_ns - (clock.usual_ns or 0) for shift in clock.observations]
            if min(drifts) > _DRIFT_NS or max(drifts) < -_DRIFT_NS:
                clock.shift_ns += min(drifts, key=abs) // 100  # in steps far shorter than the filter's memory


class Timeline:
    """Adds time to all stamps, so that they keep rising when the common clock steps back."""

    def __init__(self) -> None:
        self.began_ns: int | None = None  # the run's first scan
        self.is_one_run = True  # else a step back is where another recording begins
        self._steps: list[tuple[int, int]] = []  # from when on the timeline, and what is added from then on

    @property
    def added_ns(self) -> int:
        return self._steps[-1][1] if self._steps else 0

    def bridge(self, stamp_ns: int, jump_ns: int, period_ns: int) -> bool:
        """Let the scan at `stamp_ns` follow the last by one period, unless time has gone back to the run's start.

        A looping bag may lose its first scans, so the start reaches up to a second into the run.
        """
        began_ns = self.began_ns if self.is_one_run else None
        if began_ns is None or stamp_ns - began_ns < min(SECOND, (stamp_ns - jump_ns - began_ns) // 2):
            self.began_ns, self._steps = None, []
            return False
        added_ns = self.added_ns + period_ns - jump_ns
        self._steps = [*self._steps[-9:], (stamp_ns + added_ns - period_ns // 2, added_ns)]
        return True

    def on_clock(self, stamp_ns: int) -> int:
        """What the common clock read at a time on the timeline."""
        return stamp_ns - next((added for since, added in reversed(self._steps) if stamp_ns >= since), 0)


def check_against_host(clock: Clock, frame: str, log: LogOnce) -> None:
    """Poses carry the first LiDAR's stamps, and TF finds them only if those are the computer's time."""
    if len(clock.history) != _HOST_WITNESSES:
        return
    lags = sorted(arrival - stamp for arrival, stamp in clock.history)
    lag, spread = lags[len(lags) // 2], lags[-3] - lags[2]
    if abs(lag) > _OFF_HOST_NS and spread < UNRELATED_NS // 2:
        own = [fix for names, fix in _HOST_SETTINGS.items() if re.search(names, f"{clock.label} {frame}".lower())]
        log.warn(
            "clock.host",
            f"{clock.label} is stamped {abs(lag) / SECOND:.1f} s {'behind' if lag > 0 else 'ahead of'} the clock of "
            "the computer that received it. The poses carry these stamps, so TF look-ups at the computer's time fail. "
            f"If the driver stamps on the sensor's clock, use PTP or {', '.join(own or _HOST_SETTINGS.values())}. "
            "If it was a replay or a simulation, set `use_sim_time`.",
        )


def _is_delay(change_ns: int, explained_ns: int) -> bool:
    """An outage looks like a jump forward if messages come late across its end. A real jump shows at its own size."""
    return abs(change_ns) < 2 * UNRELATED_NS and abs(change_ns - explained_ns) > _ESTIMABLE_NS


def _covers(clock: Clock, now_ns: int) -> bool:
    first, last = clock.held[0].stamp_ns + clock.shift_ns, clock.held[-1].stamp_ns + clock.shift_ns
    return first - UNRELATED_NS < now_ns < last + UNRELATED_NS
