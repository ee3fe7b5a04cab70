"""Turn a wheel odometry's messages into velocities, in the order of their stamps."""

from __future__ import annotations

import math
from typing import Any

from dlio_py.common.geometry import rotation_from_quaternion
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND, bare_frame, stamp_of
from dlio_py.sensors.stamps import Stamped, StampOrder

MAX_SPEED = 150.0  # m/s; nothing on wheels is faster
_LEAST_SPEED = 0.05  # m/s; a pose that moves faster while the twist is zero shows that the twist is not filled in
_WITNESSES = 5  # such messages in a row; one alone may be a reset of the pose


class WheelStream:
    """Owns the order and the counts of one nav_msgs/Odometry topic, and whether its twist is filled in."""

    def __init__(self, label: str, log: LogOnce) -> None:
        self.order = StampOrder(label, log, fast=True)
        self.frame: str | None = None  # that of the velocities
        self.messages = 0
        self._label, self._log = label, log
        self._last: tuple[int, tuple[float, float, float]] | None = None  # stamp and position
        self._without_twist = 0  # messages in a row

    @property
    def period_ns(self) -> int:
        return self.order.period_ns

    def add(self, message: Any, arrival_ns: int) -> list[Stamped]:
        """Each item holds a velocity in m/s."""
        self.messages += 1
        self.frame = bare_frame(message.child_frame_id)
        velocity = self._velocity(message)
        if velocity is None:
            return []
        if not math.hypot(*velocity) < MAX_SPEED:
            self._log.warn("wheels.invalid", f"{self._label} has speeds that are NaN or absurd, which are dropped.")
            return []
        return self.order.add(stamp_of(message), arrival_ns, velocity)

    def _velocity(self, message: Any) -> tuple[float, ...] | None:
        """None while a zero twist is in doubt: taken as it is, it would hold a moving robot still."""
        v, p, q = message.twist.twist.linear, message.pose.pose.position, message.pose.pose.orientation
        last, self._last = self._last, (stamp_of(message), (p.x, p.y, p.z))
        if v.x or v.y or v.z or last is None or self._last[0] <= last[0]:
            self._without_twist = 0
            return v.x, v.y, v.z
        seconds = (self._last[0] - last[0]) / SECOND
        rates = [(now - before) / seconds for now, before in zip(self._last[1], last[1], strict=True)]
        if self._without_twist < _WITNESSES:
            self._without_twist = (self._without_twist + 1) * (math.hypot(*rates) > _LEAST_SPEED)
            return None if self._without_twist else (0.0, 0.0, 0.0)
        self._log.warn("wheels.twist", f"{self._label} leaves its twist at zero, so its poses give the velocity.")
        xyzw = (q.x, q.y, q.z, q.w)
        return tuple((rates @ rotation_from_quaternion(xyzw)).tolist()) if math.hypot(*xyzw) > 0.5 else None
