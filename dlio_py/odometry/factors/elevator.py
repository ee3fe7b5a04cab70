"""An elevator ride: the scans show a cabin at rest while the accelerometer feels it rise or sink.

The sweeps go on being tracked against the cabin, without the IMU and without being mapped, and the height comes from
the accelerometer alone. When the ride ends, the state is lifted by that height. A step in the bias feels the same, so
this is opt-in, and a ride that no elevator could make is taken back.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.imu import ImuBuffer, preintegrate
from dlio_py.odometry.filter.state import ACCEL_BIAS, GRAVITY, GYRO_BIAS, POSITION, VELOCITY, Reset, State
from dlio_py.odometry.registration.tracker import Attempt


class Elevator:
    """The cabin's height and speed."""

    def __init__(self, imu: ImuBuffer, log: LogOnce) -> None:
        self._imu, self._log = imu, log
        self._history: deque[State] = deque()  # the latest states in a closed space
        self._boarded: State | None = None  # the last state before the ride, whose biases are still sound
        self._height = self._speed = self._seconds = self._stopped = self._speeding = self._accel = 0.0

    @property
    def riding(self) -> bool:
        return self._boarded is not None

    @property
    def _is_speeding(self) -> bool:
        return self._accel * math.copysign(1.0, self._speed) > tuning.ACCEL_BIAS_SIGMA

    def lifted(self, state: State, motion: np.ndarray) -> tuple[State, np.ndarray]:
        """A state in the cabin as a state in odom, and likewise the covariance of its last second."""
        if self._boarded is None:
            return state, motion
        values, motion = state.values.copy(), motion.copy()
        values[POSITION][2] += self._height
        values[VELOCITY][2] += self._speed
        motion[5, 5] += tuning.RIDE_SIGMA**2 + (tuning.REST_ACCEL / 2 * self._seconds) ** 2
        if self._is_speeding:  # until that ends, a step in the bias is as likely, and the cabin may stand still
            motion[5, 5] += (self._speed * tuning.HORIZON) ** 2 / 2
        return replace(state, values=values), motion

    def watch(self, before: State, state: State, attempt: Attempt) -> tuple[Reset, ...]:
        """Call after each tracked sweep, with the states before and after it. Empty unless a ride goes on or ends."""
        sideways = np.hypot(*(state.rotation[:2] @ attempt.sample.picked.points.T))
        gaps = (sideways > tuning.CABIN_RADIUS).mean()
        closed = attempt.result.reach < tuning.CABIN_RADIUS and gaps < tuning.CABIN_GAPS
        if (boarded := self._boarded) is not None:
            self._ride(boarded, before, state)
            if self._speeding > tuning.LONGEST_SPEEDING or self._seconds > tuning.LONGEST_RIDE:
                return self._take_back(boarded)
            has_ended = not closed or self._stopped > tuning.PATIENCE
            return self._alight(boarded) if has_ended else _standing(boarded)
        if closed and state.uses_imu and state.knows_gravity:
            self._wait(state, attempt)
        else:
            self._history.clear()
        return () if self._boarded is None else _standing(self._boarded)

    def _wait(self, state: State, attempt: Attempt) -> None:
        history = self._history
        history.append(state)
        while (state.stamp_ns - history[0].stamp_ns) * 1e-9 > tuning.PATIENCE:
            history.popleft()
        first, last = history[0], history[-1]
        gained, gone = self._from_imu(first, first, last)
        seconds, seen = (last.stamp_ns - first.stamp_ns) * 1e-9, last.values - first.values
        rises = abs(gained[2]) > max(tuning.RIDE_SPEED, 3 * math.hypot(*(gained - seen[VELOCITY])[:2]))
        # A narrow view shows too little of floor and ceiling to contradict the IMU.
        is_open = (np.abs(attempt.result.open[:, 5]) > tuning.UNSEEN_RIDE).any()
        is_unseen = is_open or abs(seen[POSITION][2]) < tuning.UNSEEN_RIDE * abs(gone[2])
        if rises and is_unseen and abs(first.values[VELOCITY][2]) < tuning.RIDE_SPEED / 2:
            self._boarded, self._speed, self._seconds, self._stopped = first, gained[2], seconds, 0.0
            self._height, self._speeding, self._accel = gone[2], seconds, gained[2] / seconds
            history.clear()
            self._log.warn(
                "elevator", "The robot seems to ride an elevator: until it stops, the height comes from the IMU alone."
            )

    def _ride(self, boarded: State, before: State, state: State) -> None:
        seconds = (state.stamp_ns - before.stamp_ns) * 1e-9
        gained, gone = self._from_imu(boarded, before, state)
        self._height += self._speed * seconds + gone[2]
        self._speed += gained[2]
        self._seconds += seconds
        self._accel += min(2 * seconds / tuning.HORIZON, 1.0) * (gained[2] / seconds - self._accel)
        self._speeding += seconds * self._is_speeding
        self._stopped = self._stopped + seconds if abs(self._speed) < tuning.RIDE_SPEED else 0.0

    def _alight(self, boarded: State) -> tuple[Reset, ...]:
        # The cabin stands now, so what speed is left has been creeping in all along.
        height, self._boarded = self._height - self._speed * self._seconds / 2, None
        bias = Reset(ACCEL_BIAS, boarded.values[ACCEL_BIAS], tuning.REST_ACCEL)
        gravity = Reset(GRAVITY, boarded.values[GRAVITY], tuning.REST_ACCEL)
        return *_standing(boarded, height, tuning.RIDE_SIGMA), bias, gravity

    def _take_back(self, boarded: State) -> tuple[Reset, ...]:
        """It was no ride: the scans are trusted, and the acceleration goes into the bias."""
        self._boarded, bias = None, boarded.values[ACCEL_BIAS] + self._accel * boarded.rotation[2]
        text = "The IMU and the scans disagree for longer than any elevator would, so the ride is taken back"
        self._log.warn("elevator.none", f"{text}, and the scans are trusted. The accelerometer's bias has changed.")
        return *_standing(boarded), Reset(ACCEL_BIAS, bias, tuning.REST_ACCEL)

    def _from_imu(self, sound: State, start: State, end: State) -> tuple[np.ndarray, np.ndarray]:
        """The velocity and the distance that the accelerometer adds between two states, with the biases of `sound`."""
        seconds = (end.stamp_ns - start.stamp_ns) * 1e-9
        window = self._imu.window(end.imu_stamp_ns, seconds)
        if window is None:
            return np.zeros(3), np.zeros(3)
        moved = preintegrate(window.samples, sound.values[GYRO_BIAS], sound.values[ACCEL_BIAS], -seconds, 0.0)
        fall = sound.values[GRAVITY] * seconds
        return start.rotation @ moved.velocities[-1] + fall, start.rotation @ moved.positions[-1] + fall * seconds / 2


def _standing(boarded: State, lift: float = 0.0, sigma: float = tuning.NOISE_FLOOR) -> tuple[Reset, ...]:
    """In the cabin's frame the robot stays on the floor."""
    height, climb = slice(POSITION.stop - 1, POSITION.stop), slice(VELOCITY.stop - 1, VELOCITY.stop)
    return Reset(height, boarded.values[height] + lift, sigma), Reset(climb, 0.0, tuning.NOISE_FLOOR)
