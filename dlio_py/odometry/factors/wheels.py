"""The wheels' measurement: the velocity of their frame, times a scale that the filter estimates."""

from __future__ import annotations

from collections import deque

import numpy as np

from dlio_py.common.geometry import skew
from dlio_py.common.log_once import LogOnce
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.eskf import Measurement
from dlio_py.odometry.filter.imu import INTERVALS
from dlio_py.odometry.filter.propagation import Prediction
from dlio_py.odometry.filter.state import ATTITUDE, SIZE, VELOCITY, WHEEL_SCALE, State
from dlio_py.sensors.measurements import WheelSample

_OLDEST = 3 / 2 * tuning.USUAL_PERIOD  # s: earlier samples lie outside the sweep's motion


class Wheels:
    """The samples that wait for their sweep, and the share of them that was lately rejected as slip."""

    def __init__(self, log: LogOnce) -> None:
        self._log = log
        self._samples: deque[WheelSample] = deque(maxlen=10_000)
        self._rejected = 0.0

    def add(self, sample: WheelSample) -> None:
        self._samples.append(sample)

    def measure(self, prediction: Prediction, state: State) -> Measurement | None:
        """The mean of the samples since the last sweep. None without any, and while the wheels slip."""
        samples = []
        while self._samples and self._samples[0].stamp_ns <= state.stamp_ns:
            samples.append(self._samples.popleft())
        samples = [sample for sample in samples if (state.stamp_ns - sample.stamp_ns) * 1e-9 < _OLDEST]
        if not samples:
            return None
        weights = [sample.span or tuning.USUAL_PERIOD / len(samples) for sample in samples]
        age = float(np.average([(state.stamp_ns - s.stamp_ns) * 1e-9 + s.span / 2 for s in samples], 0, weights))
        velocity, R_wheels_odom = _wheel_velocity(prediction, state, samples[-1].T_imu_wheels, age)
        scale, jacobian = 1 + state.values[WHEEL_SCALE], np.zeros((3, SIZE))
        jacobian[:, VELOCITY], jacobian[:, WHEEL_SCALE] = scale * R_wheels_odom, velocity
        jacobian[:, ATTITUDE] = scale * R_wheels_odom @ skew(state.values[VELOCITY])
        innovation = np.average([sample.velocity for sample in samples], 0, weights) - scale * velocity
        variances = tuning.WHEEL_NOISE**2 * (1 + velocity @ velocity / 4)  # creep, and a frame that is askew
        expected = jacobian @ state.covariance @ jacobian.T + np.diag(variances)
        slips = bool(innovation @ np.linalg.solve(expected, innovation) > tuning.CHI_SQUARE)
        if max(np.abs(velocity).max(), np.abs(innovation).max()) > tuning.WHEEL_MOVING:
            self._note(slips)
        return None if slips else Measurement.of(jacobian, innovation, variances)

    def _note(self, slips: bool) -> None:
        self._rejected += (slips - self._rejected) / tuning.WHEEL_MEMORY
        if self._rejected > 0.5:
            self._log.warn(
                "wheels.disagree",
                "The wheels' velocity keeps disagreeing with the scans and the IMU, and is left out while it does. "
                "Unless they slip, check that the twist on `wheels.topic` is in m/s and in its `child_frame_id`.",
            )


def _wheel_velocity(
    prediction: Prediction, state: State, T_imu_wheels: np.ndarray, age: float
) -> tuple[np.ndarray, np.ndarray]:
    """The wheel frame's velocity in its own axes, `age` seconds before the state; and R_wheels_odom then."""
    rotations, positions, span = prediction.motion
    knot = min(max(round(age * INTERVALS / span), 1), INTERVALS - 1)
    late, early = (rotations[k] @ T_imu_wheels[:3, 3] + positions[k] for k in (knot - 1, knot + 1))
    correction = state.values[VELOCITY] @ state.rotation - prediction.state.values[VELOCITY] @ prediction.state.rotation
    R_end_wheels = rotations[knot] @ T_imu_wheels[:3, :3]
    return ((late - early) * INTERVALS / (2 * span) + correction) @ R_end_wheels, (state.rotation @ R_end_wheels).T
