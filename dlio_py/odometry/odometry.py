"""The per-scan story. `process_scan` is the method's block diagram."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dlio_py.common.geometry import invert, rigid, rotation_from_vector, yaw_of
from dlio_py.common.log_once import LogOnce
from dlio_py.common.pieces import finished
from dlio_py.config.schema import Config, ScanConfig
from dlio_py.field.cloud import Cloud
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.audit import Audit, Observation, new_gravity
from dlio_py.odometry.estimate import Estimate, Inertial, MapChange, Step, estimate_of, inertial_of
from dlio_py.odometry.factors.elevator import Elevator
from dlio_py.odometry.factors.extrinsic import Extrinsic, Refinement, as_published, extrinsic_of
from dlio_py.odometry.factors.rest import zero_velocity
from dlio_py.odometry.factors.wheels import Wheels
from dlio_py.odometry.filter import state as layout
from dlio_py.odometry.filter.eskf import Filter
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.propagation import Prediction
from dlio_py.odometry.filter.state import POSITION, G, Reset, State, turned
from dlio_py.odometry.local_map import NO_CHANGE, LocalMap
from dlio_py.odometry.recovery.hypotheses import Decision, Recovery
from dlio_py.odometry.recovery.initialization import Initializer
from dlio_py.odometry.recovery.point_times import PointTimes, Trial, for_trial
from dlio_py.odometry.recovery.stated_times import StatedTimes
from dlio_py.odometry.recovery.trial_run import gyro_misses, inlier_ratio
from dlio_py.odometry.recovery.velocity import VelocityCheck
from dlio_py.odometry.registration.carrier import Carrier
from dlio_py.odometry.registration.deskew import SweepPose, limits_of, placed, sweep_pose
from dlio_py.odometry.registration.sampling import span_of
from dlio_py.odometry.registration.tracker import Attempt, Tracker
from dlio_py.sensors.measurements import Scan, Sweep

_Placer = Callable[[], Cloud]


class ScanOdometry:
    """The only caller of the filter. It starts on the first sweeps; `levelling` turns the odom that they give."""

    def __init__(
        self,
        config: Config,
        log: LogOnce,
        imu: ImuBuffer,
        wheels: Wheels,
        local_map: LocalMap,
        recovery: Recovery,
        T_imu_base: np.ndarray,
        first: list[Sweep],
        levelling: np.ndarray | None,
    ) -> None:
        self._config, self._log, self._imu, self._wheels, self._map = config, log, imu, wheels, local_map
        self._T_imu_base, self._carrier = T_imu_base, Carrier(limits_of(config, T_imu_base), log)
        self._limits = self._carrier.limits(first[0])[0]
        self._mounts: dict[str, np.ndarray] = {}  # each LiDAR's T_imu_lidar
        self._tracker, self._recovery = Tracker(config, self._limits), recovery
        self._point_times, self._velocity = PointTimes(log), VelocityCheck(log)
        self.stated_times = StatedTimes(log, lambda *trial: gyro_misses(self._config, self._limits, imu, *trial))
        self.audit, self._elevator = Audit(config.imu, imu, log, T_imu_base), Elevator(imu, log)
        self._refinement = Refinement(config.imu.estimate_extrinsic, log)
        state = self._first_state(first)
        state = state if levelling is None else state.seen_from(rigid(levelling, (0.0, 0.0, 0.0)))
        self._filter = Filter(state, imu, config.imu)
        self._first_ns, self._first_rotation = state.stamp_ns, state.rotation
        self._last: Attempt | None = None  # None if the last scan was not used

    @property
    def state(self) -> State:
        return self._filter.state

    def process_scan(self, sweep: Sweep, index: int) -> Step:
        self._follow_the_rig(sweep[0])
        self._filter.doubt_clock(sweep[0].timing)
        timed = self._timed(sweep)
        self._limits, mapped = self._carrier.limits(sweep)
        self._tracker.sampler.set_limits(self._limits, mapped)

        # Predict, deskew a sample of the points, and register it. A doubtful result meets other hypotheses.
        prediction = self._filter.predict(timed[0].end_ns, span_of(timed), self._trusts_imu)
        sample = self._tracker.sampler.select(timed, prediction)
        attempt = self._tracker.register(sample, prediction, self._map.tracked)
        decision = self._recovery.decide(attempt, self._tracker, self._map.tracked)

        # Update the filter, audit the rig, and add the sweep to the map.
        pose = self._update(prediction, decision)
        self._learn(prediction, decision, sweep)
        pose, cloud, change = self._update_map(decision, pose, index)
        is_slow = decision.was_contested
        if not (decision.is_lost or self._elevator.riding):
            is_slow |= self._watch_times(sweep, is_slow or change is not NO_CHANGE)

        resample, rig = partial(decision.attempt.sample.resample, pose), partial(decision.attempt.sample.rig_at, pose)
        return Step(*self._published(self.state), cloud, 0.0, index, change, timed, resample, rig, is_slow)

    def carry(self, step: Step, stamp_ns: int, index: int) -> Step:
        """For a slice that is registered with others: the last step, carried to the slice's end."""
        estimate, inertial = self._published(self._filter.state_at(stamp_ns, self._trusts_imu))
        return replace(step, estimate=estimate, inertial=inertial, index=index, change=NO_CHANGE)

    def set_limits(self, scan: ScanConfig) -> None:
        self._config = replace(self._config, scan=scan)
        self._carrier.set_limits(limits_of(self._config, self._T_imu_base))

    def extrinsics(self) -> dict[str, Extrinsic]:
        if not self._refinement.is_on or not self.state.knows_gravity:
            return {}
        return {name: extrinsic_of(self.state, T, self._refinement.fixed) for name, T in self._mounts.items()}

    @property
    def _trusts_imu(self) -> bool:
        return self.audit.trusts_imu and not self._elevator.riding

    def _trial(self, use_imu: bool = True, draw: int = 0) -> Trial:
        imu = self._imu.snapshot() if use_imu and self._trusts_imu else None  # a paced trial lasts for seconds
        return partial(inlier_ratio, self._config, self._limits, imu, draw)

    def _timed(self, sweep: Sweep) -> Sweep:
        return self._point_times.prepared(self.stated_times.prepared(sweep))

    def _first_state(self, sweeps: list[Sweep]) -> State:
        start = Initializer(self._config, self._limits, self._imu, [self._timed(sweep) for sweep in sweeps])
        state = start.first_state()
        self._velocity = VelocityCheck(self._log, start.unproven)
        is_retimed = finished(self._point_times.compare(self._trial(), state, for_trial(state, sweeps)))
        if not (self.stated_times.begin(self._trial, state, sweeps) or is_retimed):
            return state
        again = Initializer(self._config, self._limits, self._imu, [self._timed(sweep) for sweep in sweeps])
        again.has_shift = start.has_shift
        return again.first_state(state)

    def _published(self, state: State) -> tuple[Estimate, Inertial]:
        last = self._last
        drag = 0.0 if last is None else tuning.ROUGH_DRAG * last.looseness * last.result.scores.roughness**2
        motion = self._filter.clones.motion_covariance(self._filter.state, drag)
        if (ambiguity := self._velocity.ambiguity(state)) is not None:
            seconds = min((state.stamp_ns - self._first_ns) * 1e-9, tuning.HORIZON)
            motion[POSITION, POSITION] += ambiguity * seconds**2
        state, motion = self._elevator.lifted(
            as_published(state, self._first_rotation, self._refinement.weights), motion
        )
        open_, reach = (None, 0.0) if last is None else (last.result.open, last.result.reach)
        estimate = estimate_of(state, motion, open_, reach, self._T_imu_base)
        return estimate, inertial_of(state, self._T_imu_base, self._imu)

    def _update(self, prediction: Prediction, decision: Decision) -> SweepPose:
        """With the scan, rest and the wheels. Returns the pose at which the sweep lies in odom."""
        before, was_lost = self.state, self._last is None
        self._last = None if decision.is_lost else decision.attempt
        has_jumped = self._last is not None and self._last.prediction is not prediction
        self._filter.advance(prediction := self._last.prediction if self._last else prediction)
        if was_lost and self._last and decision.skips_lost:
            self._filter.clones.cut()
        if self._last:
            self._filter.update(self._last.measurement)
            self._filter.adapt_agility(before)
        if has_jumped or decision.ambiguity is not None:
            self._allow_for(has_jumped * (self.state.position - prediction.state.position), decision.ambiguity)
        open_ = self._last.result.open if self._last else np.eye(6)
        if (rest := zero_velocity(self.state, before.imu_stamp_ns, self._imu, open_)) is not None:
            self._filter.update(rest)
        if (rolling := self._wheels.measure(prediction, self.state)) is not None:
            self._filter.update(rolling)
        if not self._last:
            return sweep_pose(self.state.rotation, self.state.position)
        if self._config.imu.follow_elevators and (resets := self._elevator.watch(before, self.state, self._last)):
            self._filter.restart(self.state, *resets)
            x, y, z = self._elevator.lifted(self.state, np.eye(6))[0].position.tolist()
            return self._last.result.pose._replace(position=(x, y, z))
        return self._last.result.pose

    def _allow_for(self, jump: np.ndarray, ambiguity: np.ndarray | None) -> None:
        """The next sweep may take back a jump, as after a torn one, or a narrow choice. That is then no velocity."""
        if ambiguity is not None:
            self._filter.clones.ambiguity = self._filter.clones.ambiguity + ambiguity
            jump = np.sqrt(jump**2 + ambiguity.diagonal()[POSITION])
        if self._trusts_imu and self.state.knows_gravity:  # without one, a wrong velocity does not last
            self._filter.restart(self.state.inflated(np.r_[0.0, 0.0, 0.0, jump]))

    def _learn(self, prediction: Prediction, decision: Decision, sweep: Sweep) -> None:
        """All that follows a tracked sweep, but for the map."""
        if decision.is_lost:
            self.audit.break_path()
            return
        result = decision.attempt.result
        self._tracker.learn(decision.attempt)
        self._recovery.learn(decision.attempt, self.state)
        self._velocity.prove(self.state, result, self._tracker.registration)
        if self._elevator.riding:
            return
        if self._carrier.is_due(sweep):
            self._carrier.watch(sweep, self.state.pose)
        if prediction.state.uses_imu:
            self._filter.adapt_noise(decision.nis)
        scales, refinement = self._filter.noise_scales, self._refinement
        is_firm = not result.needs_texture and self._point_times.are_sound(sweep) and not self._log.faults
        state, resets = refinement.watch(self.state, self._imu, is_firm, self.audit.trusts_imu)
        if max(scales) < tuning.DOUBTED_SCALE:
            refinement.report(state, self._mounts)
        is_seen = result.sigma < tuning.BLIND_SIGMA
        seen = Observation(state, prediction.state, sweep[0], scales, is_seen, refinement.is_known)
        self._filter.restart(state, *resets, *self.audit.observe(seen))

    def _watch_times(self, sweep: Sweep, is_busy: bool) -> bool:
        """Returns whether a trial of the point times took some of this scan's time."""
        offset, now_ns = slice(layout.TIME_OFFSET, layout.TIME_OFFSET + 1), self.state.stamp_ns
        self._point_times.watch(self._trial, self.state, sweep, is_busy)
        if self.stated_times.watch(self._trial, self.state, sweep, is_busy):  # what the wrong times taught is void
            sigma = tuning.TIME_OFFSET_SIGMA * self._config.imu.estimate_time_offset
            resets = Reset(offset, 0.0, sigma), Reset(layout.MOUNT, 0.0, 0.0)
            self._filter.restart(self.state.inflated(tuning.LOOSE), *resets)
            self._recovery.expect_less()
        elif shift := self.stated_times.misplaced(self.state, sweep[0]):
            state = replace(self.state, stamp_ns=self.state.stamp_ns + round(shift * 1e9))
            self._filter.restart(state, Reset(offset, state.values[offset] - shift, tuning.NOTABLE_OFFSET))
            self.audit.break_path()
        return now_ns in (self._point_times.paced.worked_ns, self.stated_times.paced.worked_ns)

    def _update_map(self, decision: Decision, pose: SweepPose, index: int) -> tuple[SweepPose, _Placer, MapChange]:
        """Returns the sweep's pose, what gives its points there, and what became of the map."""
        (_, sample, result, looseness), state = decision.attempt, self.state
        if decision.is_lost and (recent := self._recovery.give_up()):
            self._begin_anew(recent)
            return pose, partial(placed, sample.cloud, pose), self._map.start_anew()
        if decision.is_lost or self._elevator.riding:
            return pose, partial(placed, sample.cloud, pose), NO_CHANGE
        if not self._map.is_keyframe_due(state, result.needs_texture, looseness):
            return pose, partial(placed, sample.cloud, pose), self._map.move_window(state.position)
        # New ground is laid down where the gyro and gravity put it, which steers the map back.
        steered = self._map.turnover * state.uses_imu
        x, y, z = (-steered * state.values[layout.MAP_TURN]).tolist()
        pose = pose._replace(rotation=turned(pose.rotation, (x, y, z)))
        cloud = self._tracker.for_mapping(sample, pose, self._map.tracked)
        self._tracker.avoid_keyframes(decision.attempt)
        change, metres = self._map.add_keyframe(cloud, state, index)
        self._filter.add_keyframe(self._map.turnover, metres, result.reach, steered)
        self._filter.restart(self.state, *self._velocity.watch(self.state, cloud, result.sigma))
        return pose, partial(Cloud, *cloud), change

    def _begin_anew(self, recent: list[Sweep]) -> None:
        """Keep position and heading, and take tilt and velocities from a trial run over the recent sweeps."""
        felt = [sweep for sweep in recent if self._imu.covers(sweep[0].end_ns, recent[-1][0].end_ns)]
        recent = felt if len(felt) >= tuning.TRIAL_SWEEPS else recent
        start = Initializer(self._config, self._limits, self._imu if self._trusts_imu else None, recent)
        state, last, resets = self.state, start.last_state(), []
        upright = rotation_from_vector((0, 0, yaw_of(state.rotation @ last.rotation.T))) @ last.rotation
        if last.uses_imu and last.knows_gravity and upright[2] @ state.rotation[2] < math.cos(2 * tuning.LEANING):
            state = replace(state, rotation=upright)
            resets += [Reset(layout.GRAVITY, (0, 0, -G), tuning.HIDDEN_ACCEL)]
            resets += [Reset(layout.ACCEL_BIAS, 0.0, tuning.ACCEL_BIAS_SIGMA)]
        elif not last.knows_gravity and state.covariance[:2, :2].trace() > tuning.TOPPLED**2:
            state = state.without_gravity()  # nothing has followed the tilt, so gravity must be found anew
        turn = state.rotation @ last.rotation.T
        # What the IMU has carried through is better than a velocity that only a few objects vouch for.
        if start.unproven is None or not (state.uses_imu and state.knows_gravity):
            resets += [Reset(p, turn @ last.values[p], tuning.START_SIGMA) for p in (layout.VELOCITY, layout.RATE)]
            self._velocity = VelocityCheck(self._log, None if start.unproven is None else turn @ start.unproven)
        resets += [Reset(layout.POSE, state.values[layout.POSE], 0.0), Reset(layout.MAP_DRIFT, 0.0, 0.0)]
        self._filter.restart(state, *resets)
        self._tracker.forget_texture()
        self._carrier.forget_path()

    def _follow_the_rig(self, scan: Scan) -> None:
        """When an IMU joins late, the state moves over from the LiDAR's frame to the IMU's."""
        known = self._mounts.setdefault(scan.lidar, scan.T_imu_lidar)
        if known is not scan.T_imu_lidar and not np.array_equal(known, scan.T_imu_lidar):
            T_old_new = known @ invert(scan.T_imu_lidar)
            self._mounts, self._T_imu_base = {scan.lidar: scan.T_imu_lidar}, invert(T_old_new) @ self._T_imu_base
            self._carrier = Carrier(limits_of(self._config, self._T_imu_base), self._log)
            self.audit = Audit(self._config.imu, self._imu, self._log, self._T_imu_base)
            self._filter.restart(self.state.moved_to(T_old_new))
            self._first_rotation = self._first_rotation @ T_old_new[:3, :3]
        if len(self._imu) and not self.state.knows_gravity:
            self._filter.restart(self.state, *new_gravity(self.state, self._imu))
