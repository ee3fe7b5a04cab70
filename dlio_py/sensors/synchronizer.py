"""Merge the sensors' streams, all on one clock, into the order in which the estimator needs them."""

from __future__ import annotations

from collections import deque

from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.measurements import ImuSample, Scan, Sweep, WheelSample

IMU_WAIT_NS = SECOND  # of LiDAR time, after which the IMU counts as dead; longer than a driver's or a network's delay
LIDAR_WAIT_NS = SECOND // 2  # the same for a LiDAR, by the other LiDARs' time
_PROMPT_LIDAR_WAIT_NS = 290_000_000  # the same where nothing is delayed: just under three sweeps at 10 Hz
_AID_WAIT_NS = 300_000_000  # the longest that a scan waits for the wheels, or for the joint that its LiDAR is on
_LATE_WHEELS_NS = 2 * SECOND  # of samples that all come after their sweep: longer than aligning their clock takes
MAX_HELD_SAMPLES = 60_000  # a minute at 1 kHz
MAX_HELD_POINTS = 8_000_000  # 160 MB
MAX_HELD_SCANS = 1000
_MAX_AGE_NS = 250_000_000  # of a scan that joins another LiDAR's sweep; the deskew reaches no farther back
_HANDOVER_NS = 20_000_000  # the least time between the poses of two different LiDARs


class Synchronizer:
    """Holds measurements until the others have caught up, and chooses the LiDAR whose scans get poses.

    IMU samples are given out just before the sweep that needs them, so interleaving does not change the order.
    With `prompt`, the caller has given all that it has by the time of each scan, so a scan waits for nothing.
    """

    def __init__(self, lidars: list[str], log: LogOnce, prompt: bool = False) -> None:
        self.dropped_scans = self.dropped_samples = 0
        self._log, self._prompt = log, prompt
        self._scans: dict[str, deque[Scan]] = {name: deque() for name in lidars}
        self._periods_ns: dict[str, int] = {}
        self._samples: deque[ImuSample] = deque()
        self._wheels: deque[WheelSample] = deque(maxlen=MAX_HELD_SAMPLES)
        self._silent_ns: dict[str, int] = {}  # the sweeps' time since each LiDAR's last scan
        self.clear()

    def clear(self) -> None:
        """Forget all, for a new run."""
        for lidar in self._scans:
            self.forget(lidar)
        self._samples.clear()
        self._wheels.clear()
        self._wheels_ns: int | None = None  # the newest sample's stamp
        self._late_since_ns: int | None = None  # of the wheels
        self._newest: dict[str, Scan] = {}
        self._led_ns: dict[str, int] = {}  # the end of each LiDAR's last scan that got a pose
        self._first_ns: int | None = None
        self._lead: tuple[str, int] | None = None  # the LiDAR and the end of the last sweep given out
        self._queued_imu_ns: int | None = None
        self._given_imu_ns: int | None = None
        self._imu_dead = False

    @property
    def span_ns(self) -> int:
        """LiDAR time since the first scan."""
        return 0 if self._first_ns is None else self._now_ns - self._first_ns

    @property
    def has_scans(self) -> bool:
        return any(self._scans.values())

    @property
    def is_full(self) -> bool:
        held = [len(scan.points) for queue in self._scans.values() for scan in queue]
        return len(held) > MAX_HELD_SCANS or (len(held) > 1 and sum(held) > MAX_HELD_POINTS)

    @property
    def _now_ns(self) -> int:
        return max(scan.end_ns for scan in self._newest.values())

    def add_lidar(self, name: str) -> None:
        """It ranks below the others."""
        self._scans[name] = deque()

    def add_sample(self, sample: ImuSample, after_step_back: bool = False) -> None:
        if after_step_back:  # what still waits beyond it was stamped wrongly
            self._samples = deque(held for held in self._samples if held.stamp_ns < sample.stamp_ns)
            self._queued_imu_ns = self._samples[-1].stamp_ns if self._samples else self._given_imu_ns
        stale = self._imu_dead and self._lead is not None and sample.stamp_ns <= self._lead[1]
        if stale or (self._queued_imu_ns is not None and sample.stamp_ns <= self._queued_imu_ns):
            self.dropped_samples += 1
            return
        self._queued_imu_ns, self._imu_dead = sample.stamp_ns, False
        self._samples.append(sample)
        if len(self._samples) > MAX_HELD_SAMPLES:
            self._samples.popleft()
            self.dropped_samples += 1
            text = "The IMU runs far ahead of the LiDAR, so its oldest samples are dropped. Is the LiDAR running?"
            self._log.warn("order.imu_ahead", text)

    def stop_awaiting_imu(self) -> None:
        """Its messages still come, but none is of use, and the user has been told why."""
        self._imu_dead = True

    def add_wheels(self, sample: WheelSample) -> None:
        while self._wheels and self._wheels[-1].stamp_ns >= sample.stamp_ns:  # doubled, or before a step back
            self._wheels.pop()
        self._wheels_ns = sample.stamp_ns
        if self._lead is None or sample.stamp_ns > self._lead[1]:
            self._wheels.append(sample)
            self._late_since_ns = None
            return
        self._late_since_ns = self._late_since_ns or sample.stamp_ns
        if sample.stamp_ns - self._late_since_ns > _LATE_WHEELS_NS:
            text = "Wheel odometry comes after the scans of its time, so it is not used. Check its clock and its delay."
            self._log.warn("order.wheels_late", text)

    def add_scan(self, scan: Scan, period_ns: int) -> None:
        self._first_ns = scan.end_ns if self._first_ns is None else min(self._first_ns, scan.end_ns)
        self._newest[scan.lidar], self._silent_ns[scan.lidar], self._periods_ns[scan.lidar] = scan, 0, period_ns
        self._scans[scan.lidar].append(scan)

    def forget(self, lidar: str) -> None:
        self.dropped_scans += len(self._scans[lidar])
        self._scans[lidar].clear()
        self._silent_ns.pop(lidar, None)

    def trim(self) -> None:
        """Drop the oldest scans, while none can be given out."""
        while self.is_full:
            min((queue for queue in self._scans.values() if queue), key=lambda queue: queue[0].end_ns).popleft()
            self.dropped_scans += 1

    def release(
        self, imu_lead_ns: int | None, final: bool = False, joints_ns: int | None = None
    ) -> list[ImuSample | WheelSample | Sweep]:
        """All that is ready. `imu_lead_ns` is None without an IMU; `final` waits for nothing.

        `joints_ns` is the stamp up to which the mounts that move are known.
        """
        ready: list[ImuSample | WheelSample | Sweep] = []
        while (scan := self._next_lead(final)) is not None:
            if not (final or self._prompt) and (self._awaits(self._wheels_ns, scan) or self._awaits(joints_ns, scan)):
                break
            if imu_lead_ns is not None:
                has_passed = self._queued_imu_ns is not None and self._queued_imu_ns >= scan.end_ns + imu_lead_ns
                if not (has_passed or final or self._prompt or self._give_up_on_imu(scan)):
                    break
                ready += self._samples_through(scan.end_ns + imu_lead_ns)
                self._report_absent_imu(scan)
            else:
                self._imu_dead = True
            while self._wheels and self._wheels[0].stamp_ns <= scan.end_ns:
                ready.append(self._wheels.popleft())
            ready.append(self._bundle(scan))
        if final and imu_lead_ns is not None:
            ready += self._samples
            self._samples.clear()
        return ready

    def _awaits(self, heard_ns: int | None, scan: Scan) -> bool:
        """Whether a stream that has come this far is alive, and may yet reach the scan's end in time."""
        now_ns = max(self._now_ns, self._queued_imu_ns or 0)
        is_behind = heard_ns is not None and 0 < scan.end_ns - heard_ns < _AID_WAIT_NS
        return is_behind and now_ns - scan.end_ns < _AID_WAIT_NS

    def _report_absent_imu(self, scan: Scan) -> None:
        has_none = self._given_imu_ns is None or scan.end_ns - self._given_imu_ns > IMU_WAIT_NS
        if self._prompt and self._queued_imu_ns is not None and has_none and not self._imu_dead:
            text = "No IMU sample lies within a second of the scans, so they carry on alone. Put both on one clock."
            self._log.warn("order.imu_dead", text)

    def _give_up_on_imu(self, scan: Scan) -> bool:
        if not self._imu_dead and (self._now_ns - scan.end_ns > IMU_WAIT_NS or self.is_full):
            self._imu_dead = True
            text = (
                "The IMU has stopped or is over a second late, so the scans carry on alone. Check its driver or table."
            )
            self._log.warn("order.imu_dead", text)
        return self._imu_dead

    def _samples_through(self, stamp_ns: int) -> list[ImuSample]:
        """Up to the first sample at or after the stamp, unless that lies beyond a long gap."""
        samples = []
        while self._samples and (self._given_imu_ns is None or self._given_imu_ns < stamp_ns):
            if self._samples[0].stamp_ns > stamp_ns + IMU_WAIT_NS:
                break
            samples.append(self._samples.popleft())
            self._given_imu_ns = samples[-1].stamp_ns
        return samples

    def _next_lead(self, final: bool) -> Scan | None:
        """The oldest scan at whose time no LiDAR that ranks higher was alive."""
        self._drop_stale()
        names, leads = list(self._scans), []
        for rank, name in enumerate(names):
            scan = self._scans[name][-1 if self._prompt else 0] if self._scans[name] else None
            if scan and all(self._was_dead(other, scan, final) for other in names[:rank]):
                leads.append(scan)
        return min(leads, key=lambda scan: scan.end_ns, default=None)

    def _was_dead(self, name: str, scan: Scan, final: bool) -> bool:
        """Whether a LiDAR has, and will have, no scan for this one of another LiDAR to join."""
        newest, queue = self._newest.get(name), self._scans[name]
        if self._prompt:
            since_ns = newest.end_ns if newest else self._now_ns - self.span_ns
            return not queue and scan.end_ns - since_ns > _PROMPT_LIDAR_WAIT_NS
        if newest is None:
            return final or self.span_ns > LIDAR_WAIT_NS
        wait_ns = max(LIDAR_WAIT_NS, 3 * self._periods_ns[name])
        if not queue:
            silent, until_ns = self._now_ns - newest.end_ns > wait_ns, self._now_ns
        else:
            silent = name not in self._led_ns or queue[0].end_ns - self._led_ns[name] > wait_ns
            until_ns = queue[0].end_ns - max(_MAX_AGE_NS, self._periods_ns[name])
        # Around a gap in all the data, a scan or two are bound to be alone: that is no reason to take over.
        needed = 1 if final or (self._lead is not None and self._lead[0] != name) else 3
        own = self._scans[scan.lidar]
        return silent and len(own) >= needed and own[needed - 1].end_ns <= until_ns

    def _drop_stale(self) -> None:
        """Scans too old for a pose go, but for those that may still join a sweep of the leading LiDAR."""
        if self._lead is None:
            return
        leader, end_ns = self._lead
        lower = False
        for name, queue in self._scans.items():
            joins = lower and self._now_ns - self._newest[leader].end_ns <= LIDAR_WAIT_NS
            joins = joins and not (self._scans[leader] and self._scans[leader][0].end_ns - end_ns > LIDAR_WAIT_NS)
            limit_ns = end_ns if name == leader else end_ns - _MAX_AGE_NS if joins else end_ns + _HANDOVER_NS
            while queue and queue[0].end_ns <= limit_ns:
                queue.popleft()
                self.dropped_scans += 1
            lower = lower or name == leader

    def _bundle(self, lead: Scan) -> Sweep:
        bundle, period_ns = [lead], self._periods_ns[lead.lidar]
        if not self._prompt:
            self._report_silence(lead, period_ns)
        for queue in self._scans.values():
            while queue and queue[0].end_ns <= lead.end_ns:
                scan = queue.popleft()
                if lead.end_ns - scan.end_ns <= max(_MAX_AGE_NS, period_ns) and scan.lidar != lead.lidar:
                    bundle.append(scan)
                elif scan is not lead:
                    self.dropped_scans += 1
        self._lead, self._led_ns[lead.lidar] = (lead.lidar, lead.end_ns), lead.end_ns
        return tuple(bundle)

    def _report_silence(self, lead: Scan, period_ns: int) -> None:
        names = list(self._scans)
        for name, silent_ns in self._silent_ns.items():
            self._silent_ns[name] = 0 if self._scans[name] or name == lead.lidar else silent_ns + period_ns
        for name in names:
            if names.index(name) < names.index(lead.lidar) or self._silent_ns.get(name, 0) > 4 * LIDAR_WAIT_NS:
                text = f"LiDAR '{name}' is silent, so '{lead.lidar}' carries on without it. Check its cable and driver."
                self._log.warn(f"order.lidar_dead:{name}", text)
