"""The one thread that touches the pipeline, so that registration never holds up a ROS callback."""

from __future__ import annotations

import gc
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from statistics import median
from typing import Any, TypeVar

from rclpy.publisher import Publisher

from dlio_py.common.errors import DlioError, NoMapError
from dlio_py.common.heap import release_freed_memory
from dlio_py.common.log_once import LogOnce
from dlio_py.ros.endpoints import guarded
from dlio_py.ros.inputs.message_queue import MessageQueue
from dlio_py.ros.inputs.subscriptions import Delivery, Kind

_IDLE_WAIT = 0.15  # s between looks for new subscribers, and for the end; at 10 Hz, only scans wake the worker
_COMMON_SHARE = 0.05  # of a core, which the map, the grid and the mesh divide among those that have subscribers
_CLEARANCE = 0.04  # s before the next pose is due, after which a piece of an output could hold up its scan
_GAP = 0.02  # s after a pose in which a piece may start, however fast the LiDAR
_INTERVALS = 9  # from which the next pose is foreseen
_SETTLED_STEPS, _RELEASE_STEPS = 20, 100  # after which the start's backlog, and then any other, gives its memory back
_LULL = 0.3  # s without a scan after which none is expected
T = TypeVar("T")


@dataclass(eq=False)
class DeferredPublisher:
    """Schedules an output that is slow to build. `work` yields every few ms, so that a scan can go first."""

    publishers: Sequence[Publisher]
    period: float  # s, at least, between two runs
    work: Callable[[], Iterator[None]]
    has_more: Callable[[], bool] = bool  # whether to run again, though nothing is new
    share: float = 0.0  # of a core, at most: if it needs more, it comes less often. 0: a part of the common share
    _due: float = 0.0
    _spent: float = 0.0
    _done_for: object = None
    _subscribers: int = 0
    _running: Iterator[None] | None = None

    def advance(self, version: object, common_part: float) -> bool:
        """Does one piece, if there is one. A run starts if it is due, and its subscribers or `version` are new."""
        if self._running is None and time.monotonic() >= self._due:
            subscribers = sum(publisher.get_subscription_count() for publisher in self.publishers)
            if self.has_more() or subscribers > self._subscribers or (subscribers and version != self._done_for):
                self._running, self._done_for = self.work(), version
                self._due, self._spent = max(self._due, time.monotonic() - self.period), 0.0  # keeps the rate
            self._subscribers = subscribers
        if self._running is None:
            return False
        started = time.thread_time()
        running, self._running = self._running, None  # an exception ends the run too
        try:
            if next(running, StopIteration) is not StopIteration:
                self._running = running
        finally:
            self._spent += time.thread_time() - started
            if self._running is None:
                self._due += max(self.period, self._spent / (self.share or common_part))
        return True

    @property
    def uses_common_share(self) -> bool:
        return bool(self._subscribers) and not self.share

    def cancel(self) -> None:
        self._running, self._done_for, self._due = None, None, 0.0


class Worker(threading.Thread):
    """Runs `prepare`, and then serves requests, messages and deferred outputs, in that order of priority.

    An output is built again after a new scan, or after a change in `settings()`.
    """

    def __init__(
        self,
        queue: MessageQueue,
        log: LogOnce,
        prepare: Callable[[], None],
        feed: Callable[[Delivery], None],
        settings: Callable[[], object],
    ) -> None:
        super().__init__(name="dlio worker", daemon=True)
        self._log, self._prepare, self._feed, self._settings = log, prepare, feed, settings
        self._stopping = False
        self._last_scan, self._steps = -math.inf, 0
        self._intervals = deque([0.0], maxlen=_INTERVALS)  # s between the latest poses
        self.queue = queue
        self.deferred: list[DeferredPublisher] = []
        self.is_ready = False
        self.is_muted = True  # no output is built
        self.failure: Exception | None = None  # what ended the thread

    def stop(self) -> bool:
        """Whether it has ended. A compilation cannot be interrupted, and is not waited for."""
        self._stopping = True
        if self.is_ready:
            self.join()
        return not self.is_alive()

    def ask(self, action: Callable[[], T]) -> T:
        """Runs `action` on this thread, and waits for it. Raises DlioError if the thread ends first."""
        future: Future[T] = Future()
        self.queue.request(lambda: fulfil(future, action))
        while not wait([future], _IDLE_WAIT).done:
            if not self.is_alive():
                raise NoMapError("The node is stopping.")
        return future.result()

    def on_step(self, *_: object) -> None:
        now = time.monotonic()
        self._intervals.append(now - self._last_scan)
        self._last_scan, self.queue.is_awaited = now, False
        self._steps += 1
        if self._steps % _RELEASE_STEPS == _SETTLED_STEPS:
            release_freed_memory()

    def on_restart(self, time_jumped: bool) -> None:
        for publisher in self.deferred:
            publisher.cancel()

    def run(self) -> None:
        try:
            self._prepare()
            gc.collect()
            gc.freeze()  # a full collection over numba's objects would stall a scan
            release_freed_memory()
            self.queue.dropped.clear()  # what came meanwhile was no overload
            self.queue.excused_until, self.is_ready = time.monotonic(), True
            self._serve()
        except Exception as error:  # raised again on the main thread
            self.failure = error

    def _serve(self) -> None:
        is_busy = False
        while not self._stopping:
            item = self.queue.take(0.0 if is_busy else _IDLE_WAIT)
            if isinstance(item, Delivery):
                self.queue.is_awaited |= item.kind is Kind.CLOUD
                self._feed(item)
            elif item is not None:
                item()
            is_busy = item is not None or (not self.is_muted and self._advance_outputs())

    def _advance_outputs(self) -> bool:
        """Does one piece, if there is one and this is a good moment. The publishers take turns."""
        if max(_GAP, median(self._intervals) - _CLEARANCE) < time.monotonic() - self._last_scan < _LULL:
            return False
        common_part = _COMMON_SHARE / max(1, sum(publisher.uses_common_share for publisher in self.deferred))
        for publisher in self.deferred:
            with guarded(self._log, publisher.publishers[0].topic_name):
                if publisher.advance((self._last_scan, self._settings()), common_part):
                    self.deferred.remove(publisher)
                    self.deferred.append(publisher)
                    return True
        return False


def fulfil(future: Any, action: Callable[[], object]) -> None:
    try:
        future.set_result(action())
    except Exception as error:  # whatever it is, the caller gets an answer and odometry goes on
        future.set_exception(error if isinstance(error, DlioError) else DlioError(repr(error)))
