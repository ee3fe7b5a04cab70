"""Turn a wheel odometry's messages into velocities, in the order of their stamps."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.geometry import rotation_from_quaternion
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.frames import MAX_TRANSLATION
from dlio_py.sensors.headers import SECOND, bare_frame, stamp_of
from dlio_py.sensors.stamps import Stamped, StampOrder

MAX_SPEED = 150.0  # m/s; nothing on wheels is faster
_LEAST_SPEED = 0.05  # m/s; a pose that moves faster while the twist is zero shows that the twist is not filled in
_WITNESSES = 5  # such messages in a row; one alone may be a reset of the pose
_LAGGING = 0.02  # s by which the twist may lag the pose; a mean over one message's interval lags by 10 ms at 50 Hz
_LEAST_CHANGE = 0.02  # (m/s)^2: the squared changes of velocity that weigh as much as the belief that there is no lag
_STRETCH_NS = 200_000_000  # over which the two are compared, so that the stamps' jitter hardly counts
_RESET = 3.0  # m/s: a pose that leaves the twist faster than this has been set, and not driven


class _Reading(NamedTuple):
    position: np.ndarray
    rotation: np.ndarray | None  # None unless the orientation is filled in
    twist: np.ndarray


class _Lag:
    """The lag of a twist behind its pose, by least squares: way by the pose - way by the twist = lag * change of v."""

    def __init__(self) -> None:
        self._products, self._squares = 0.0, _LEAST_CHANGE
        self._start: tuple[int, np.ndarray] | None = None  # the stretch's stamp and twist
        self._by_pose, self._by_twist = np.zeros((2, 3))

    @property
    def seconds(self) -> float:
        return self._products / self._squares

    def add(self, stamp_ns: int, twist: np.ndarray, by_pose: np.ndarray, by_twist: np.ndarray) -> None:
        if self._start is not None:
            self._by_pose += by_pose
            self._by_twist += by_twist
            if stamp_ns - self._start[0] < _STRETCH_NS:
                return
            if self._by_pose.any():  # or it is not filled in
                change = twist - self._start[1]
                self._products += float((self._by_pose - self._by_twist) @ change)
                self._squares += float(change @ change)
        self._start, (self._by_pose, self._by_twist) = (stamp_ns, twist), np.zeros((2, 3))


class WheelStream:
    """One nav_msgs/Odometry topic. Its twist is used, unless that is not filled in or lags the pose."""

    def __init__(self, label: str, log: LogOnce) -> None:
        self.order = StampOrder(label, log, fast=True)
        self.frame: str | None = None  # that of the velocities
        self.messages = 0
        self._label, self._log = label, log
        self._last: tuple[int, _Reading] | None = None
        self._lag = _Lag()
        self._without_twist = 0  # messages in a row

    @property
    def period_ns(self) -> int:
        return self.order.period_ns

    def add(self, message: Any, arrival_ns: int) -> list[Stamped]:
        """Each item holds a velocity in m/s, and the seconds before its stamp that it is the mean of, or zero."""
        self.messages += 1
        self.frame = bare_frame(message.child_frame_id)
        v, p, q = message.twist.twist.linear, message.pose.pose.position, message.pose.pose.orientation
        if not math.hypot(v.x, v.y, v.z) < MAX_SPEED:
            self._log.warn("wheels.invalid", f"{self._label} has speeds that are NaN or absurd, which are dropped.")
            return []
        has_pose = 0.5 < math.hypot(q.x, q.y, q.z, q.w) < 2 and math.hypot(p.x, p.y, p.z) < MAX_TRANSLATION
        rotation = rotation_from_quaternion((q.x, q.y, q.z, q.w)) if has_pose else None
        reading = _Reading(np.array([p.x, p.y, p.z]), rotation, np.array([v.x, v.y, v.z], float))
        return self._velocities(self.order.add(stamp_of(message), arrival_ns, reading))

    def flush(self) -> list[Stamped]:
        return self._velocities(self.order.flush())

    def _velocities(self, items: list[Stamped]) -> list[Stamped]:
        found = [(item, self._velocity(item.stamp_ns, item.value)) for item in items]
        return [item._replace(value=(tuple(value[0].tolist()), value[1])) for item, value in found if value]

    def _velocity(self, stamp_ns: int, now: _Reading) -> tuple[np.ndarray, float] | None:
        """None while a zero twist is in doubt: taken as it is, it would hold a moving robot still."""
        (last_ns, last), self._last = self._last or (stamp_ns, now), (stamp_ns, now)
        seconds = (stamp_ns - last_ns) / SECOND
        if seconds <= 0 or now.rotation is None or last.rotation is None:
            return now.twist, 0.0
        way = (now.position - last.position) @ (now.rotation + last.rotation) / 2
        if now.twist.any():
            self._without_twist = 0
        elif self._without_twist < _WITNESSES:
            self._without_twist = (self._without_twist + 1) * (math.hypot(*way) > _LEAST_SPEED * seconds)
            if self._without_twist:
                return None
        else:
            self._log.warn("wheels.twist", f"{self._label} leaves its twist at zero, so its poses give the velocity.")
            return (way / seconds, seconds) if math.hypot(*way) < MAX_SPEED * seconds else None
        if math.dist(way / seconds, now.twist) > _RESET + math.hypot(*now.twist):
            return (now.twist, 0.0) if self._lag.seconds <= _LAGGING else None
        self._lag.add(stamp_ns, now.twist, way, (now.twist + last.twist) / 2 * seconds)
        if self._lag.seconds <= _LAGGING:
            return now.twist, 0.0
        self._log.info("wheels.lag", f"{self._label} has a twist that lags its poses, so those give the velocity.")
        return way / seconds, seconds
