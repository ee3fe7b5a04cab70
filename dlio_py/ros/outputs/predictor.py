"""Carries the latest estimate on to each new IMU sample. It never feeds back into the filter.

The filter's kernel integrates. The rest works on plain floats and quaternions, which at this size beats NumPy.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dlio_py.common.geometry import quaternion_from_rotation
from dlio_py.odometry.estimate import Step
from dlio_py.odometry.filter.imu import Samples, preintegrate
from dlio_py.ros.cdr import OdometryNumbers, pose_of
from dlio_py.sensors.measurements import ImuSample

ToSi = Callable[[Any], ImuSample | None]
Floats = Sequence[float]  # a vector; a quaternion x, y, z, w; or a pose, which is one after the other
_HISTORY = 2000  # messages: must span the time from a sweep's end to its estimate
_HORIZON_NS = 5 * 10**9  # beyond this, the IMU alone is metres off
_MAX_GAP_NS = 250 * 10**6  # a sample further from the one before may have a stray stamp


class Predictor:
    """Predicts the motion since the latest step. Feed it every IMU message with `add`, and every step with `anchor`."""

    def __init__(self) -> None:
        self._messages: deque[Any] = deque(maxlen=_HISTORY)
        self._anchor: tuple[Step, ToSi] | None = None
        self._motion: Motion | None = None

    def anchor(self, step: Step, to_si: ToSi) -> None:
        has_gravity = step.inertial.gravity.any()

        def as_filtered(message: Any) -> ImuSample | None:
            """A step with gravity needs the accelerometer, or it would fall. One without has no use for it."""
            if (sample := to_si(message)) is None:
                return None
            if not has_gravity:
                return sample._replace(accel=(0.0, 0.0, 0.0))
            return None if math.isnan(sample.accel[0]) else sample

        self._anchor = (step, as_filtered) if step.inertial.uses_imu else None

    def release(self) -> None:
        self._anchor = None

    def add(self, message: Any) -> None:
        self._messages.append(message)

    def predict(self) -> Motion | None:
        """The motion up to the newest sample, if that sample allows it."""
        anchor = self._anchor
        if anchor is None:
            return None
        step, to_si = anchor
        if self._motion is None or self._motion.step is not step:
            self._motion = Motion(step)
        samples = self._samples_from(self._motion.imu_stamp_ns, to_si)
        if not samples or samples[-1].stamp_ns - step.inertial.imu_stamp_ns > _HORIZON_NS:
            return None
        self._motion.advance(samples)
        return self._motion

    def _samples_from(self, stamp_ns: int, to_si: ToSi) -> list[ImuSample]:
        """Those after `stamp_ns` and the one before them, in rising order; none if the newest is unfit."""
        messages = reversed(self._messages)
        newest = to_si(next(messages))
        if newest is None or newest.stamp_ns <= stamp_ns:
            return []
        samples = [newest]
        for sample in filter(None, map(to_si, messages)):
            if len(samples) == 1 and abs(newest.stamp_ns - sample.stamp_ns) > _MAX_GAP_NS:
                return []
            if sample.stamp_ns < samples[-1].stamp_ns:
                samples.append(sample)
            if sample.stamp_ns <= stamp_ns:
                break
        return samples[::-1]


class Motion:
    """Carries the IMU's pose and velocity on from one step."""

    def __init__(self, step: Step) -> None:
        inertial = step.inertial
        self.step, self.imu_stamp_ns = step, inertial.imu_stamp_ns
        self._pose, self._mount = pose_of(inertial.T_odom_imu), pose_of(inertial.T_imu_base)
        self._velocity, self._gravity = inertial.velocity.tolist(), inertial.gravity.tolist()
        self._rate: Floats = (0.0, 0.0, 0.0)  # rad/s, at the latest sample

    @property
    def stamp_ns(self) -> int:
        """On the LiDAR's clock."""
        return self.step.estimate.stamp_ns + self.imu_stamp_ns - self.step.inertial.imu_stamp_ns

    @property
    def pose(self) -> Floats:
        """Of the base, in odom."""
        return composed(self._pose, self._mount)

    def advance(self, samples: Sequence[ImuSample]) -> None:
        """Up to the last of them. A lone sample is held."""
        inertial, last = self.step.inertial, samples[-1]
        if len(samples) == 1:
            samples = [last._replace(stamp_ns=self.imu_stamp_ns), last]
        times = [(sample.stamp_ns - self.imu_stamp_ns) * 1e-9 for sample in samples]
        readings = np.array([(*sample.gyro, *sample.accel) for sample in samples]) * inertial.scales
        signal, dt = Samples(np.array(times), readings[:, :3].copy(), readings[:, 3:].copy()), times[-1]
        moved = preintegrate(signal, inertial.gyro_bias, inertial.accel_bias, 0.0, dt)

        position, attitude, velocity, gravity = self._pose[:3], self._pose[3:], self._velocity, self._gravity
        coasted = [p + (v + g * dt / 2) * dt for p, v, g in zip(position, velocity, gravity, strict=True)]
        change = *moved.positions[-1].tolist(), *quaternion_from_rotation(moved.rotations[-1]).tolist()
        gained = _rotated(attitude, moved.velocities[-1].tolist())
        self._pose = list(composed((*coasted, *attitude), change))
        self._velocity = [v + g * dt + dv for v, g, dv in zip(velocity, gravity, gained, strict=True)]
        self._rate, self.imu_stamp_ns = (signal.gyro[-1] - inertial.gyro_bias).tolist(), last.stamp_ns

    def odometry(self) -> OdometryNumbers:
        start, (x, y, z, *to_imu) = self.step.estimate, self._mount
        wx, wy, wz = self._rate
        (vx, vy, vz), to_base = _rotated(_inverse(self._pose[3:]), self._velocity), _inverse(to_imu)
        velocity = vx + wy * z - wz * y, vy + wz * x - wx * z, vz + wx * y - wy * x  # v + w x lever
        twist, stamp_ns = (*_rotated(to_base, velocity), *_rotated(to_base, (wx, wy, wz))), self.stamp_ns
        covariance = start.covariance + ((stamp_ns - start.stamp_ns) * 1e-9) ** 2 * self._spread
        return OdometryNumbers(stamp_ns, self.pose, twist, covariance, start.twist_covariance)

    @cached_property
    def _spread(self) -> np.ndarray:
        """The twist's covariance along odom's axes. Times t^2, it is what that error adds to the pose's."""
        start, turn = self.step.estimate, np.zeros((6, 6))
        turn[:3, :3] = turn[3:, 3:] = start.pose[:3, :3]
        return turn @ start.twist_covariance @ turn.T


def composed(first: Floats, second: Floats) -> Floats:
    """As T_a_b @ T_b_c. Like `pose_of`, it gives w >= 0."""
    (x, y, z), (i, j, k, w) = _rotated(first[3:], second[:3]), _product(first[3:], second[3:])
    return first[0] + x, first[1] + y, first[2] + z, *((i, j, k, w) if w >= 0 else (-i, -j, -k, -w))


def _product(p: Floats, q: Floats) -> Floats:
    (a, b, c, s), (x, y, z, w) = p, q
    return (
        s * x + w * a + b * z - c * y,
        s * y + w * b + c * x - a * z,
        s * z + w * c + a * y - b * x,
        s * w - a * x - b * y - c * z,
    )


def _inverse(q: Floats) -> Floats:
    return -q[0], -q[1], -q[2], q[3]


def _rotated(q: Floats, v: Floats) -> Floats:
    """v + w t + q x t, with t = 2 q x v."""
    (a, b, c, w), (x, y, z) = q, v
    tx, ty, tz = 2 * (b * z - c * y), 2 * (c * x - a * z), 2 * (a * y - b * x)
    return x + w * tx + b * tz - c * ty, y + w * ty + c * tx - a * tz, z + w * tz + a * ty - b * tx
