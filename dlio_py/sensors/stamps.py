"""Put one topic's messages in the order of their stamps, and tell stray stamps from gaps and jumps."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND

JUMP_NS = 300_000_000  # a longer step that the arrival times do not show is a jump of the clock
SAME_STAMP_NS = 100_000  # a host stamps the samples of one packet closer together than this
_FAST_PERIOD_NS = 30_000_000  # a topic this fast can afford more witnesses
_LEAST_GAP_NS = 50_000_000  # a shorter pause is bridged without harm, and not reported
_OVERLAP_NS = 20_000_000  # by which packets of several samples overlap if a host stamps each, as Ouster's driver does
_PATIENCE = 8  # messages in order after which one that still lies ahead is a stray
_ANOTHER_RUN_NS = 600 * SECOND  # no loose cable or slow disk makes so long a gap
_JOIN = "If these are two recordings, cut them apart, and join them with `dlio run SECOND --map FIRST_RUN --extend`."


class Stamped(NamedTuple):
    stamp_ns: int
    arrival_ns: int
    value: Any
    jump_ns: int = 0  # how far the clock jumped just before it
    excess_ns: int = 0  # of a jump forward: by how much it exceeds the wait for this message. Negative if that was late
    lead_ns: int = 0  # of a long sweep's end on an arrival time that was only copied from its start


stamped: Callable[[tuple], Stamped] = partial(tuple.__new__, Stamped)  # of all its fields, in half the time


def notice_key(kind: str, label: str) -> str:
    return f"stamps.{kind}:{label}"


class StampOrder:
    """Learns a topic's period, and holds messages that came when they were not due until later ones bear them out."""

    def __init__(self, label: str, log: LogOnce, *, fast: bool) -> None:
        self.period_ns = 0  # the usual step between distinct stamps; 0 until known
        self.dropped = self.gaps = self.jumps = self.longest_gap_ns = 0
        self._label, self._log, self._fast = label, log, fast
        self._last: Stamped | None = None
        self._due_ns = 0  # the longest step that is in order
        self._steps: deque[int] = deque(maxlen=64)
        self._waits: deque[int] = deque(maxlen=64)  # the same steps, in arrival time
        self.pace = 1.0  # arrival time per stamp time, which a replay changes
        self._step_count = self._passed = 0
        self._ahead: list[Stamped] = []
        self._behind: list[Stamped] = []
        self._was_unset = False

    def add(self, stamp_ns: int, arrival_ns: int, value: Any) -> list[Stamped]:
        """The messages that are now settled. Their stamps never fall, but where `jump_ns` says so."""
        unset, self._was_unset = self._was_unset and stamp_ns == 0, stamp_ns == 0
        if unset:
            self._warn("unset", "has messages with no stamp; their arrival times are used. Make the driver stamp them.")
        item, last = stamped((arrival_ns if unset else stamp_ns, arrival_ns, value, 0, 0, 0)), self._last
        if last is not None and item.stamp_ns < last.stamp_ns:
            return self._add_behind(item, last)
        if self._behind:
            self._drop(self._behind, len(self._behind))
        if last is not None and not self._ahead and item.stamp_ns - last.stamp_ns <= self._due_ns:
            return [self._accept(item)]
        is_due = last is None or item.stamp_ns - last.stamp_ns <= self._due_ns
        if not self._fast and not is_due and self._ahead and item.stamp_ns < self._ahead[0].stamp_ns:
            self._drop(self._ahead, len(self._ahead))  # no swap, as their own places stay empty
        self._ahead.append(item)
        self._ahead.sort(key=lambda waiting: waiting.stamp_ns)
        return self._settle(item)

    def release_through(self, stamp_ns: int) -> list[Stamped]:
        """Another sensor has come this far, which bears out the messages that wait up to there."""
        count = sum(item.stamp_ns <= stamp_ns for item in self._ahead)
        return [self._accept(self._ahead.pop(0)) for _ in range(count)]

    def flush(self) -> list[Stamped]:
        """At the end of the input nothing more can bear a message out, so only those close by pass."""
        settled = []
        if self._last is None and len(self._ahead) > 2 and self._run_length() == 1:
            self._drop(self._ahead, 1)
        while self._ahead and (self._last is None or self._ahead[0].stamp_ns - self._last.stamp_ns < 3 * SECOND):
            settled.append(self._accept(self._ahead.pop(0)))
        self._drop(self._ahead, len(self._ahead))
        self._drop(self._behind, len(self._behind))
        return settled

    @property
    def _jump_ns(self) -> int:
        return max(JUMP_NS, 2 * self._due_ns)

    def _witnesses(self, jump: bool) -> int:
        """How many messages it takes to believe a gap or a jump."""
        fast = self._fast and self.period_ns < _FAST_PERIOD_NS
        return (8 if fast else 3) if jump else (4 if fast else 2)

    def _settle(self, newest: Stamped) -> list[Stamped]:
        settled: list[Stamped] = []
        while self._ahead:
            head, last = self._ahead[0], self._last
            step = 0 if last is None else head.stamp_ns - last.stamp_ns
            witnesses = self._witnesses(jump=last is None or step > self._jump_ns)
            due = last is not None and (step <= self._due_ns or (not self._fast and self._arrived_so(head, last)))
            # A stray that was sent earlier is no witness: one of them must be the newest message.
            run = self._run_length()
            if due or (run >= witnesses and newest.stamp_ns > head.stamp_ns):
                settled.append(self._accept(self._ahead.pop(0)))
            elif len(self._ahead) > run + self._witnesses(jump=True) or len(self._ahead) > 64:
                self._drop(self._ahead, run)
            else:
                break
        self._passed = self._passed + 1 if settled and self._ahead and settled[-1] is newest else 0
        if self._passed >= (_PATIENCE if self._fast else 1) and self._is_beyond_reordering():
            self._drop(self._ahead, len(self._ahead))
        return settled

    def _is_beyond_reordering(self) -> bool:
        return self._last is not None and self._ahead[0].stamp_ns - self._last.stamp_ns > self._due_ns

    def _run_length(self) -> int:
        """How many of the waiting messages follow the first without a jump."""
        for index in range(1, len(self._ahead)):
            before, after = self._ahead[index - 1], self._ahead[index]
            limit = max(self._jump_ns, 0 if self._fast else 3 * SECOND // 2)
            if after.stamp_ns - before.stamp_ns > limit and (self._fast or not self._arrived_so(after, before)):
                return index
        return len(self._ahead)

    def _arrived_so(self, item: Stamped, last: Stamped) -> bool:
        """Whether the arrival times show the same step as the stamps."""
        step, wait = item.stamp_ns - last.stamp_ns, item.arrival_ns - last.arrival_ns
        tolerance_ns = max(self.period_ns / 2, min(step / 5, JUMP_NS / 2))
        return min(abs(wait - step), abs(wait / self.pace - step)) < tolerance_ns

    def _add_behind(self, item: Stamped, last: Stamped) -> list[Stamped]:
        if self._behind and abs(item.stamp_ns - self._behind[-1].stamp_ns) > self._jump_ns:
            self._drop(self._behind, len(self._behind))
        self._behind.append(item)
        if len(self._behind) < self._witnesses(jump=True):
            return []
        run = sorted(self._behind, key=lambda waiting: waiting.stamp_ns)
        if last.stamp_ns - run[0].stamp_ns <= self._jump_ns or run[0].stamp_ns == run[-1].stamp_ns:
            self._drop(self._behind, 1)
            return []
        self._behind = []
        return self.flush() + [self._accept(waiting) for waiting in run]

    def _accept(self, item: Stamped) -> Stamped:
        last, self._last = self._last, item
        step = 0 if last is None else item.stamp_ns - last.stamp_ns
        if last is None or 0 <= step < SAME_STAMP_NS:
            return item
        if step < 0 or (
            step > JUMP_NS and self.period_ns and step > self._jump_ns and not self._arrived_so(item, last)
        ):
            self.jumps += 1
            excess_ns = step - round((item.arrival_ns - last.arrival_ns) / self.pace) if step > 0 else 0
            if excess_ns < 0:
                self._note_gap(step)
            else:
                way = "forward" if step > 0 else "back"
                text = f"jumps {way} in time by {abs(step) / SECOND:.2f} s."
                self._warn(way, f"{text} Unless a bag loops, check its clock.")
            return item._replace(jump_ns=step, excess_ns=excess_ns)
        if self.period_ns and step > _LEAST_GAP_NS and step > 2.5 * self._due_ns:
            self._note_gap(step)
        self._learn(step, item.arrival_ns - last.arrival_ns)
        return item

    def _note_gap(self, step: int) -> None:
        self.gaps, self.longest_gap_ns = self.gaps + 1, max(self.longest_gap_ns, step)
        fix = _JOIN if step > _ANOTHER_RUN_NS else "Check its cable, its driver and the recorder's load."
        self._warn("gap", f"has a gap of {step / SECOND:.2f} s. {fix}")

    def _learn(self, step: int, wait: int) -> None:
        self._steps.append(step)
        self._waits.append(wait)
        self._step_count += 1
        if self._step_count <= 16 or self._step_count % 32 == 0:
            steps = sorted(self._steps)
            self.pace = max(sum(self._waits) / sum(steps), 1e-3)
            # The upper quantile, since some drivers stamp in close pairs or in bursts.
            self._due_ns = 3 * steps[(len(steps) - 1) * 9 // 10] // 2
            usual = [step for step in steps if step <= self._due_ns]
            self.period_ns = sum(usual) // len(usual) if self._fast else steps[(len(steps) - 1) // 2]

    def _drop(self, waiting: list[Stamped], count: int) -> None:
        last_ns = self._last.stamp_ns if self._fast and self._last else 0
        is_harmless = all(0 < last_ns - item.stamp_ns < _OVERLAP_NS for item in waiting[:count])
        del waiting[:count]
        self.dropped += count
        if not is_harmless:
            self._warn("stray", "has messages with stray or late stamps, which are dropped. Check what stamps them.")

    def _warn(self, key: str, text: str) -> None:
        self._log.warn(notice_key(key, self._label), f"{self._label} {text}")
