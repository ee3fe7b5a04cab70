"""The first state, from trial runs over the first second on throwaway maps, coarse to fine.

A trial deskews with the motion that the current guess implies, and lets each sweep's position go free. An error in
the guess then bends all sweeps alike, so their positions come out right, and give a better guess.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import invert, levelled, vector_from_rotation
from dlio_py.config.schema import Config
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.gyro import NOTABLE_BIAS, mean_rates, rms
from dlio_py.odometry.factors.rest import feels_rest
from dlio_py.odometry.filter.imu import ImuBuffer, preintegrate
from dlio_py.odometry.filter.state import (
    ACCEL_BIAS,
    GRAVITY,
    GYRO_BIAS,
    POSITION,
    RATE,
    SIZE,
    TIME_OFFSET,
    VELOCITY,
    WHEEL_SCALE,
    G,
    State,
)
from dlio_py.odometry.recovery.first_gyro import calibrate_gyro
from dlio_py.odometry.recovery.scorer import margin, weakest_support
from dlio_py.odometry.recovery.shift_search import CELL, likely_shifts
from dlio_py.odometry.recovery.trial_path import acceleration_sigma, clear_acceleration, seen_speed, unseen_shifts
from dlio_py.odometry.recovery.trial_run import TrialRun
from dlio_py.odometry.registration.deskew import Limits
from dlio_py.sensors.measurements import Sweep


class _Pass(NamedTuple):
    seconds: float
    cell_size: float  # m
    slip: float  # m/s by which the guessed velocity may be off


_COARSE = _Pass(tuning.SHORT_TRIAL, 4 * tuning.TRIAL_CELL, tuning.FASTEST)
_CHECK = _Pass(tuning.SHORT_TRIAL, tuning.TRIAL_CELL, tuning.DISTINCT_SPEED)
_TURNS = _Pass(math.inf, tuning.TRIAL_CELL, tuning.CRUISING)  # only its attitudes are used
# These two keep near a good guess, so that passing traffic is an outlier.
_CONFIRM = _Pass(tuning.SHORT_TRIAL, tuning.TRIAL_CELL, 2 * tuning.START_SIGMA)
_REFINE = _CONFIRM._replace(seconds=math.inf)


class Initializer:
    """The first sweeps, and the guess at their motion. It works in the IMU's frame at the first sweep's end."""

    def __init__(self, config: Config, limits: Limits, imu: ImuBuffer | None, sweeps: Sequence[Sweep]) -> None:
        self._config, self._limits, self._imu, self._sweeps = config, limits, imu, sweeps
        self._offset_sigma = tuning.TIME_OFFSET_SIGMA if config.imu.estimate_time_offset else 0.0
        self._swing = math.inf  # rad/s at which the force seems to turn
        self._unsteadiness = 0.0  # m/s^2
        self._feels_rest = False  # as steady motion does too, if it is very smooth
        self.has_shift = self._has_clear_shift = False  # whether one stands out; and far above the others
        self.unproven: np.ndarray | None = None  # the axis, in odom, along which nothing proves the first velocity
        self._start_ns = sweeps[0][0].end_ns
        self._is_gyro_alone = imu is not None and not imu.has_accel(self._start_ns)
        self._times = np.array([(sweep[0].end_ns - self._start_ns) * 1e-9 for sweep in sweeps])

    def first_state(self, known: State | None = None) -> State:
        """The state at the first sweep's end. Its odom frame is level, and has the base at the origin, at zero yaw.

        `known` is that of the same sweeps under other point times, which spares the search.
        """
        if known is None:
            guess = self._with_centripetal(self._guess())
        else:
            self._at_rest()  # for what it learns of the IMU
            guess = known.seen_from(invert(known.pose)).values
        for _ in range(3):
            trial = None  # so that the next one gets its memory
            trial = self._follow(guess, _REFINE)
            if is_captured := self._is_captured(guess, trial):
                guess[VELOCITY] *= math.hypot(*guess[VELOCITY]) > tuning.DISTINCT_SPEED
                break
            last, guess = guess, self._explain(guess, trial, last=True)
            if self._deskews_alike(last, guess):
                break  # else the trial's sweeps were bent by the wrong guess
        assert trial is not None
        state = self._state_of(guess, acceleration_sigma(self._times, trial.results[1:]))
        axis, share = weakest_support(trial.results[-1], trial.inliers())
        # Rest proves only rest. A slow shift may be that of traffic, unless some part of the trial's map vouches too.
        speed = math.hypot(*state.values[VELOCITY])
        is_proven = self._feels_rest and speed < tuning.DISTINCT_SPEED
        is_slow = tuning.DISTINCT_SPEED < speed < tuning.CRUISING
        latest = range(-len(trial.results), 0)[: -tuning.TRIAL_SWEEPS : -1]  # one alone may have drawn none of it
        shares = (weakest_support(trial.results[n], trial.inliers(n))[1] for n in latest)
        is_proven |= self._has_clear_shift and (not is_slow or any(s > tuning.TRAFFIC_SHARE / 20 for s in shares))
        is_proven |= share > tuning.TRAFFIC_SHARE + tuning.PROOF
        self.unproven = None if is_proven and not is_captured else state.rotation @ axis
        return state

    def _is_captured(self, guess: np.ndarray, trial: TrialRun) -> bool:
        """Whether a trial has left a motion that the IMU and the shifts agree on, for no more than traffic explains."""
        if not (self._feels_rest and self.has_shift and (seconds := self._times[-1])):
            return False
        expected = guess[VELOCITY] * seconds + self._inertial_path(guess, trial)[-1]
        has_left = math.dist(trial.states[-1].position, expected) > tuning.DISTINCT_SPEED * seconds
        return has_left and weakest_support(trial.results[-1], trial.inliers())[1] < tuning.TRAFFIC_SHARE

    def _deskews_alike(self, guess: np.ndarray, other: np.ndarray) -> bool:
        """Whether two guesses give the sweeps much the same turn rates and accelerations."""
        moves, times = other - guess, self._times
        turn, push = math.hypot(*moves[GYRO_BIAS]), math.hypot(*moves[GRAVITY])
        if abs(moves[TIME_OFFSET]) > tuning.NOTABLE_OFFSET:
            window = self._imu and self._imu.window(self._sweeps[-1][0].end_ns, times[-1])
            if not window:
                return False
            stamps, gyro, accel = window.samples
            both = [times - times[-1] + values[TIME_OFFSET] for values in (guess, other)]
            first, second = (mean_rates(stamps, np.c_[gyro, accel], t[:-1], t[1:]) for t in both)
            turn, push = max(turn, rms((first - second)[:, :3])), max(push, rms((first - second)[:, 3:]))
        return turn < NOTABLE_BIAS and push < tuning.HIDDEN_ACCEL

    def _with_centripetal(self, guess: np.ndarray) -> np.ndarray:
        """In a curve the accelerometer feels gravity less w x v, and a young map may be too poor to show that."""
        seconds = self._times[-1]
        window = self._imu and self._imu.window(self._sweeps[-1][0].end_ns, seconds)
        if not window or seconds <= 0 or not guess[GRAVITY].any() or math.hypot(*guess[VELOCITY]) < tuning.CRUISING:
            return guess
        values, moved = guess.copy(), preintegrate(window.samples, np.zeros(3), np.zeros(3), -seconds, 0.0)
        down = (moved.rotations[-1] @ guess[VELOCITY] - guess[VELOCITY] - moved.velocities[-1]) / seconds
        values[GRAVITY] = G * down / math.hypot(*down)
        return values

    def _state_of(self, values: np.ndarray, accel_sigma: float) -> State:
        R_base_imu = self._limits.T_base_imu[:3, :3]
        up = -values[GRAVITY] if values[GRAVITY].any() else self._up_without_gyro()
        rotation = levelled(R_base_imu @ up) @ R_base_imu if up.any() else R_base_imu.copy()
        for part in (VELOCITY, RATE, GRAVITY):
            values[part] = rotation @ values[part]
        values[POSITION] = rotation @ R_base_imu.T @ self._limits.T_base_imu[:3, 3]
        # The trial has measured gravity and the accelerometer's bias only together, and best at rest.
        is_still, sigmas = math.hypot(*values[VELOCITY]) < tuning.START_SIGMA, np.zeros(SIZE)
        level = max(min(accel_sigma, self._unsteadiness), tuning.GRAVITY_SIGMA) if is_still else tuning.HIDDEN_ACCEL
        sigmas[RATE], sigmas[VELOCITY] = 2 * tuning.START_SIGMA, tuning.START_SIGMA / (3 if is_still else 1)
        sigmas[GYRO_BIAS], sigmas[ACCEL_BIAS] = tuning.GYRO_BIAS_SIGMA, tuning.ACCEL_BIAS_SIGMA
        sigmas[GRAVITY], sigmas[TIME_OFFSET] = (level, level, tuning.GRAVITY_SIGMA), self._offset_sigma
        sigmas[WHEEL_SCALE] = tuning.WHEEL_SCALE_SIGMA
        root = np.diag(sigmas)
        root[GRAVITY, ACCEL_BIAS][:2] = rotation[:2] * sigmas[ACCEL_BIAS]
        covariance = root @ root.T
        scale_error = 4 * tuning.AXIS_ERROR * G * rotation[2] + values[ACCEL_BIAS] / 2
        covariance[ACCEL_BIAS, ACCEL_BIAS] += np.outer(scale_error, scale_error)
        return State(self._start_ns, rotation, values, covariance)

    def _up_without_gyro(self) -> np.ndarray:
        """An accelerometer alone still levels odom, by what it feels during the first sweep."""
        imu = self._imu
        if imu is None or imu.has_gyro(self._start_ns) or not imu.has_accel(self._start_ns):
            return np.zeros(3)
        return imu.readings(self._start_ns + round(tuning.USUAL_PERIOD * 1e9), 2 * tuning.USUAL_PERIOD)[:, 3:].sum(0)

    def last_state(self) -> State:
        """The state at the last sweep's end."""
        trial = TrialRun(self._config, self._limits, self._imu, self.first_state(), _REFINE.cell_size)
        for sweep in self._sweeps:
            trial.follow(sweep)
        return trial.states[-1]

    def _guess(self) -> np.ndarray:
        """The first state's values, roughly, with zero gravity if there is no IMU."""
        self._calibrate_gyro()
        still = self._at_rest()
        coarse = self._follow(still, _COARSE)
        guess = self._explain(still, coarse)
        self.has_shift = bool(rivals := self._searched(guess, coarse))
        if len(rivals) == 1:
            return rivals[0][0]
        rivals = rivals or [(still, _CHECK), (guess, _CHECK)]
        trials = [self._follow(*rival) for rival in rivals]
        # A corridor lets a coarse pass slide. So without a clear shift, a guess has to beat rest, unless it is fast
        # along a direction that its own trial sees.
        if not self.has_shift and seen_speed(guess[VELOCITY], trials[-1].results) > tuning.CRUISING:
            rivals, trials = rivals[::-1], trials[::-1]
        best, *others = ((self._explain(guess, trial), trial) for (guess, _), trial in zip(rivals, trials, strict=True))
        for other in others:
            gap = np.r_[0, 0, 0, best[0][VELOCITY] - other[0][VELOCITY]] * tuning.SHORT_TRIAL
            is_void = best[1].overlap < tuning.HOPELESS[0] * other[1].overlap  # it misses the map
            best = (
                other if is_void or margin(other[1].inliers(), best[1].inliers(), gap) > tuning.CLEAR_MARGIN else best
            )
        # Where the IMU feels rest, a trial that no shift confirms has only slid.
        is_proven = self._feels_rest or self._has_clear_shift
        return still if is_proven and best[1] is trials[0] and rivals[0][0] is still else best[0]

    def _searched(self, guess: np.ndarray, coarse: TrialRun) -> list[tuple[np.ndarray, _Pass]]:
        """The guess with the level velocities that stand out in a search over all shifts between two sweeps.

        An error in the heading blurs the votes. So the best one need only stand out at all, if a fast guess agrees.
        """
        if len(coarse.states) < 2:
            return []
        level = levelled(-guess[GRAVITY]) if guess[GRAVITY].any() else self._limits.T_base_imu[:3, :3]
        before, after = (coarse.points(n, tuning.SEARCHED_POINTS, level) for n in (0, -1))
        shifts, seconds = likely_shifts(before, after, 3), self._times[len(coarse.states) - 1]
        expected = guess[VELOCITY] * seconds + self._inertial_path(guess, coarse)[-1]
        rivals, least = [], max([tuning.FEWEST_VOTES, *(votes / tuning.ALIKE for _, votes in shifts)])
        self._has_clear_shift |= least > 2 * tuning.FEWEST_VOTES
        for n, (shift, votes) in enumerate(shifts):
            values = guess.copy()
            values[VELOCITY] += (shift - level[:2] @ expected) @ level[:2] / seconds
            if votes > least or (n == 0 and votes > 0 and agrees_with_coarse(guess[VELOCITY], values[VELOCITY])):
                rivals.append((values, _CONFIRM))
                # The scan's own pattern votes for standing still, so that shift does not overrule the guess unchecked.
                if math.hypot(*shift) < CELL and math.dist(guess[VELOCITY], values[VELOCITY]) > tuning.DISTINCT_SPEED:
                    rivals.append((guess, _CHECK))
        return rivals

    def _calibrate_gyro(self) -> None:
        if self._imu:
            may_be_degrees, end_ns = self._config.imu.gyro_unit == "auto", self._sweeps[-1][0].end_ns
            calibrate_gyro(self._imu, may_be_degrees, end_ns, self._times, self._rates_of_scans())

    def _rates_of_scans(self) -> Iterator[np.ndarray | None]:
        """As `calibrate_gyro` asks. The second time each sweep is taken as one instant, as its own turn is unknown."""
        coarse = self._follow(np.zeros(SIZE), _COARSE)
        yield None if self._is_gyro_alone else coarse.rates(self._times[: len(coarse.states)])
        values = self._explain(np.zeros(SIZE), coarse)  # a fast start hides the turns
        values[RATE] = 0.0
        state = State(self._start_ns, np.eye(3), values, np.zeros((SIZE, SIZE)))
        trial = TrialRun(self._config, self._limits, None, state.inflated(tuning.LOOSE), _TURNS.cell_size)
        for sweep, elapsed in zip(self._sweeps, np.diff(self._times, prepend=0.0), strict=True):
            trial.follow(tuple(scan.at_instant() for scan in sweep), _TURNS.slip * elapsed)
        weakest = np.median([np.linalg.eigvalsh(result.information[:3, :3])[0] for result in trial.results[1:]])
        yield trial.rates(self._times) if weakest >= tuning.SEEN_TURN**-2 else None

    def _at_rest(self) -> np.ndarray:
        values, seconds = np.zeros(SIZE), max(self._times[-1], tuning.USUAL_PERIOD)
        window = self._imu and self._imu.window(self._sweeps[-1][0].end_ns, seconds)
        if window:
            gained = preintegrate(window.samples, np.zeros(3), np.zeros(3), -seconds, 0.0).velocities
            first, second, *_ = forces = np.diff(gained[::4], axis=0) * 8 / seconds
            # A robot that sets off within the second shows gravity only before it does.
            sets_off = math.dist(first, second) < min(2 * tuning.REST_ACCEL, math.dist(first, forces.mean(0)) / 3)
            force = forces[:2].mean(0) if sets_off else forces.mean(0)
            change = math.dist(forces[:4].mean(0), forces[4:].mean(0))
            self._swing = change / (G * seconds / 2)
            # A hovering drone is still, but not at rest: its mean force is not quite gravity.
            self._unsteadiness = math.dist(first, second) if sets_off else change
            readings = np.c_[window.samples.gyro, window.samples.accel]
            is_gravity = abs(math.hypot(*force) - G) < tuning.TILTING_BIAS  # a steady push feels like rest too
            is_steady = feels_rest(readings, readings.mean(0))
            self._feels_rest |= is_gravity and (sets_off or is_steady)
            if is_steady and not sets_off:  # the gyro reads only its bias, which has turned the forces
                force = window.samples.accel.mean(0)
            values[GRAVITY] = -G * force / (math.hypot(*force) or 1.0)
            excess = force + values[GRAVITY]  # no robot rises or falls so steadily and hard: it is the sensor's own
            is_bias = math.hypot(*excess) > tuning.UNSEEN_ACCEL and np.ptp(forces, axis=0).max() < tuning.HIDDEN_ACCEL
            values[ACCEL_BIAS] = excess * is_bias
        return values

    def _follow(self, values: np.ndarray, plan: _Pass) -> TrialRun:
        sigmas = np.zeros(SIZE)
        sigmas[RATE], sigmas[GYRO_BIAS] = tuning.LOOSE[RATE], tuning.GYRO_BIAS_SIGMA
        if plan is _REFINE:
            sigmas[VELOCITY], sigmas[GRAVITY] = plan.slip, tuning.HIDDEN_ACCEL
        sigmas[TIME_OFFSET] = self._offset_sigma if plan is _REFINE else 0.0
        state = State(self._start_ns, np.eye(3), values, np.diag(sigmas**2))
        trial = TrialRun(
            self._config,
            self._limits,
            self._imu if values[GRAVITY].any() or self._is_gyro_alone else None,
            state,
            plan.cell_size,
        )
        for time, elapsed, sweep in zip(self._times, np.diff(self._times, prepend=0.0), self._sweeps, strict=True):
            if time > plan.seconds and len(trial.states) > 1:
                break
            trial.follow(sweep, plan.slip * elapsed)
        return trial

    def _explain(self, guess: np.ndarray, trial: TrialRun, last: bool = False) -> np.ndarray:
        """The velocity, and after the last pass the gravity, with which the IMU's readings give the tracked path."""
        values, times = guess.copy(), self._times[: len(trial.states)]
        path = np.array([state.position for state in trial.states])
        if last:
            # Without turns, the time offset only wanders. So its change counts as far as it stands out.
            slip, sigma = trial.states[-1].values[TIME_OFFSET] - guess[TIME_OFFSET], trial.states[-1].time_offset_sigma
            values[TIME_OFFSET] += slip * (abs(slip) > tuning.ROBUST_SIGMAS * sigma)
            values[GYRO_BIAS] = self._believable(trial.states[-1].values[GYRO_BIAS], guess[GRAVITY] / G)
        if len(trial.states) < 2:
            return values
        values[RATE] = vector_from_rotation(trial.states[1].rotation) / times[1]
        path -= (inertial := self._inertial_path(values, trial))
        accel = clear_acceleration(times, path, trial.results[1:]) if last else np.zeros(3)
        change = np.polyfit(times, path - np.outer(times**2 / 2, accel), 1)[0] - guess[VELOCITY]
        unseen = unseen_shifts(trial.results[1:])
        values[VELOCITY] += change - unseen @ change
        slide = unseen @ values[VELOCITY]
        if last and self._feels_rest and not (self._has_clear_shift and math.hypot(*slide) > tuning.DISTINCT_SPEED):
            values[VELOCITY] -= slide  # only a coarse pass has seen it, and the IMU speaks against it
        if inertial.any():
            down = values[GRAVITY] + accel
            values[GRAVITY] = G * down / (math.hypot(*down) or 1.0)
        return values

    def _believable(self, bias: np.ndarray, down: np.ndarray) -> np.ndarray:
        """A bias about a level axis makes a steady force seem to swing. A trial in a round pipe may mimic more."""
        level = bias - down * (down @ bias)
        return bias - level * max(1 - (self._swing + tuning.REST_ACCEL / G) / (math.hypot(*level) + 1e-12), 0.0)

    def _inertial_path(self, values: np.ndarray, trial: TrialRun) -> np.ndarray:
        """Where the IMU's readings lead from rest, at each of a trial's sweeps. Zero without an IMU."""
        times = self._times[: len(trial.states)]
        window = self._imu.window(trial.states[-1].imu_stamp_ns, times[-1]) if self._imu else None
        if window is None or not values[GRAVITY].any():
            return np.zeros((len(times), 3))
        moves = (
            preintegrate(window.samples, values[GYRO_BIAS], values[ACCEL_BIAS], -times[-1], t - times[-1])
            for t in times
        )
        return np.array([moved.positions[-1] for moved in moves]) + np.outer(times**2 / 2, values[GRAVITY])


def agrees_with_coarse(coarse: np.ndarray, velocity: np.ndarray) -> bool:
    """Whether the coarse pass's velocity agrees with another. A slow one says nothing: it may have slid."""
    speed = math.hypot(*coarse)  # the scan's pattern holds it back by up to a quarter
    return speed > tuning.CRUISING and math.dist(coarse, velocity) < speed / 4
