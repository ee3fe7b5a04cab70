"""The bounded queue from the executor's thread to the worker's."""

from __future__ import annotations

import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any


class Kind(Enum):
    CLOUD = "cloud"
    IMU = "imu"
    STATIC_TF = "static_tf"


@dataclass(frozen=True, eq=False)
class Delivery:
    kind: Kind
    topic: str
    msgtype: str
    message: Any
    arrival_ns: int  # on the node's clock
    is_fresh: bool = True  # false if many newer ones are waiting behind it
    received: float = field(default_factory=time.monotonic)

    @property
    def cloud_bytes(self) -> int:
        return len(self.message.data)


Request = Callable[[], None]
CAPACITY = {Kind.CLOUD: 40, Kind.IMU: 10_000, Kind.STATIC_TF: 1000}
MAX_WAIT = 1.0  # s


class Inbox:
    """Keeps the order of arrival. A scan that has waited too long gives way to a newer one from its LiDAR."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._deliveries: deque[Delivery] = deque()
        self._requests: deque[Request] = deque()
        self._sizes: Counter[Kind] = Counter()
        self._waiting: Counter[str] = Counter()  # by topic
        self._excused_until = 0.0
        self.dropped: Counter[Kind] = Counter()

    def put(self, delivery: Delivery) -> None:
        with self._changed:
            if self._sizes[delivery.kind] >= CAPACITY[delivery.kind]:
                self._drop(next(other for other in self._deliveries if other.kind is delivery.kind))
            self._deliveries.append(delivery)
            self._sizes[delivery.kind] += 1
            self._waiting[delivery.topic] += 1
            self._changed.notify()

    def request(self, request: Request) -> None:
        """Requests go ahead of all messages."""
        with self._changed:
            self._requests.append(request)
            self._changed.notify()

    def excuse_backlog(self) -> None:
        """The wait so far was for start-up, and is no sign of overload."""
        self._excused_until = time.monotonic()

    def take(self, timeout: float) -> Delivery | Request | None:
        with self._changed:
            self._changed.wait_for(lambda: self._requests or self._deliveries, timeout)
            if self._requests:
                return self._requests.popleft()
            while self._deliveries and self._is_stale(self._deliveries[0]):
                self._drop(self._deliveries[0])
            return self._remove(self._deliveries[0]) if self._deliveries else None

    def _is_stale(self, delivery: Delivery) -> bool:
        is_superseded = delivery.kind is Kind.CLOUD and self._waiting[delivery.topic] > 1
        return is_superseded and time.monotonic() - max(delivery.received, self._excused_until) > MAX_WAIT

    def _drop(self, delivery: Delivery) -> None:
        self.dropped[self._remove(delivery).kind] += 1

    def _remove(self, delivery: Delivery) -> Delivery:
        self._deliveries.remove(delivery)
        self._sizes[delivery.kind] -= 1
        self._waiting[delivery.topic] -= 1
        return delivery
