"""The queue between the thread that receives messages and the worker."""

from __future__ import annotations

import threading
import time
from collections import Counter, deque
from collections.abc import Callable

from dlio_py.ros.inputs.subscriptions import Delivery, Kind

Request = Callable[[], None]
CAPACITY = dict.fromkeys(Kind, 10_000) | {Kind.CLOUD: 40}  # messages: bounds the memory under overload
MAX_WAIT = 1.0  # s in the queue, after which a scan is too old to steer by


class MessageQueue:
    """Hands messages to the worker in order of arrival. A stale scan gives way to a newer one from its LiDAR."""

    def __init__(self) -> None:
        self.is_paced = False  # its source pauses when it grows, so nothing need be dropped
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._deliveries: deque[Delivery] = deque()
        self._requests: deque[Request] = deque()
        self._last_request: Request | None = None
        self._waiting: Counter[Kind | str] = Counter()  # by kind, and by topic
        self.excused_until = 0.0  # waiting before this moment was for start-up, and is no sign of overload
        self.is_awaited = False  # a scan waits for other messages; otherwise they are not worth waking the worker for
        self.dropped: Counter[Kind] = Counter()

    def put(self, delivery: Delivery) -> None:
        with self._lock:
            if not self.is_paced and self._waiting[delivery.kind] >= CAPACITY[delivery.kind]:
                self._drop(next(other for other in self._deliveries if other.kind is delivery.kind))
            self._deliveries.append(delivery)
            self._waiting[delivery.kind] += 1
            self._waiting[delivery.topic] += 1
            if delivery.kind is Kind.CLOUD or self.is_awaited:
                self._changed.notify()

    @property
    def waiting_scans(self) -> int:
        return self._waiting[Kind.CLOUD]

    def request(self, request: Request) -> None:
        """Requests go ahead of all messages."""
        with self._lock:
            self._requests.append(request)
            self._changed.notify()

    def request_when_empty(self, request: Request) -> None:
        with self._lock:
            self._last_request = request
            self._changed.notify()

    def take(self, timeout: float) -> Delivery | Request | None:
        with self._lock:
            if timeout and not (self._requests or self._deliveries or self._last_request):
                self._changed.wait(timeout)
            if self._requests:
                return self._requests.popleft()
            while self._deliveries and not self.is_paced and self._is_stale(self._deliveries[0]):
                self._drop(self._deliveries[0])
            if self._deliveries:
                return self._remove(self._deliveries[0])
            request, self._last_request = self._last_request, None
            return request

    def _is_stale(self, delivery: Delivery) -> bool:
        is_superseded = delivery.kind is Kind.CLOUD and self._waiting[delivery.topic] > 1
        return is_superseded and time.monotonic() - max(delivery.received, self.excused_until) > MAX_WAIT

    def _drop(self, delivery: Delivery) -> None:
        self.dropped[self._remove(delivery).kind] += 1

    def _remove(self, delivery: Delivery) -> Delivery:
        self._deliveries.remove(delivery)
        self._waiting[delivery.kind] -= 1
        self._waiting[delivery.topic] -= 1
        return delivery
