"""The per-scan story. `process_scan` is the method's block diagram."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dlio_py.common.geometry import invert, rigid, rotation_from_vector, yaw_of
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.field.cloud import Cloud
from dlio_py.odometry import tuning
from dlio_py.odometry.audit.accel_monitor import AccelMonitor
from dlio_py.odometry.audit.gravity_monitor import GravityMonitor
from dlio_py.odometry.audit.gyro_monitor import GyroMonitor, new_gravity
from dlio_py.odometry.estimate import Estimate, Inertial, MapChange, Step, estimate_of, inertial_of
from dlio_py.odometry.factors.elevator import Elevator
from dlio_py.odometry.factors.extrinsic import (
    Excitation,
    Extrinsic,
    as_published,
    correction_of,
    extrinsic_of,
    report,
)
from dlio_py.odometry.factors.rest import zero_velocity
from dlio_py.odometry.factors.wheels import Wheels
from dlio_py.odometry.filter.eskf import Filter
from dlio_py.odometry.filter.imu import ImuBuffer
from dlio_py.odometry.filter.propagation import Prediction
from dlio_py.odometry.filter.state import (
    ACCEL_BIAS,
    ATTITUDE,
    GRAVITY,
    MAP_TILT,
    MOUNT_SHIFT,
    MOUNT_TURN,
    POSITION,
    RATE,
    VELOCITY,
    G,
    Mode,
    Reset,
    State,
    turned,
)
from dlio_py.odometry.local_map import NO_CHANGE, LocalMap
from dlio_py.odometry.recovery.initialization import Initializer
from dlio_py.odometry.recovery.point_times import PointTimeMonitor, Trial
from dlio_py.odometry.recovery.supervisor import Decision, Supervisor
from dlio_py.odometry.recovery.trial_run import inlier_ratio
from dlio_py.odometry.recovery.velocity_monitor import VelocityMonitor
from dlio_py.odometry.registration.carrier import Carrier
from dlio_py.odometry.registration.deskew import SweepPose, limits_of, placed, sweep_pose
from dlio_py.odometry.registration.registration import RegistrationResult
from dlio_py.odometry.registration.sampling import span_of
from dlio_py.odometry.registration.tracker import Attempt, Tracker
from dlio_py.sensors.measurements import Scan, Sweep


class ScanOdometry:
    """Owns the filter and its monitors, and acts on their decisions. It is initialized on the first sweeps."""

    def __init__(
        self,
        config: Config,
        log: LogOnce,
        imu: ImuBuffer,
        wheels: Wheels,
        local_map: LocalMap,
        supervisor: Supervisor,
        T_imu_base: np.ndarray,
        first: list[Sweep],
    ) -> None:
        self._config, self._log, self._imu, self._wheels, self._map = config, log, imu, wheels, local_map
        self._T_imu_base, self._carrier = T_imu_base, Carrier(limits_of(config, T_imu_base), log)
        self._limits = self._carrier.limits(first[0])[0]
        self._mounts: dict[str, np.ndarray] = {}  # each LiDAR's T_imu_lidar
        self._tracker, self._supervisor = Tracker(config, self._limits), supervisor
        self._gyro, self._point_times = GyroMonitor(config, imu, log), PointTimeMonitor(log)
        self._gravity, self._elevator = GravityMonitor(log), Elevator(imu, log)
        self._accel, self._velocity = AccelMonitor(), VelocityMonitor(log)
        self._excitation = Excitation() if config.imu.estimate_extrinsic else None
        self._filter = Filter(self._first_state(first), imu, config.imu)
        self._first_rotation, self._tracked = self.state.rotation, 0
        self._open: tuple[np.ndarray | None, float] = None, 0.0  # what the last scan left open, and its reach
        self._roughness = 0.0  # the share of its points that found no plane

    @property
    def state(self) -> State:
        return self._filter.state

    @property
    def doubts_imu(self) -> bool:
        is_at_odds = max(self._filter.noise_scales) > tuning.CHECKED_SCALE or not self._gyro.trusts_imu
        is_at_odds |= math.hypot(*self.state.values[ACCEL_BIAS].tolist()) > tuning.CHECKED_BIAS
        return is_at_odds and not self._elevator.riding

    @property
    def disagreement(self) -> str:
        return self._accel.disagreement

    @property
    def knows_bias(self) -> bool:
        """Whether the accelerometer's can be told from a tilt of the extrinsic, which feels the same."""
        return self._is_imu_calm and self._excitation is not None and len(self._excitation.fixed) < 2

    def set_imu_aside(self) -> None:
        self._gyro.set_aside()

    def process_scan(self, sweep: Sweep, index: int) -> Step:
        self._follow_the_rig(sweep[0])
        timed = self._point_times.prepared(sweep)
        self._limits, mapped = self._carrier.limits(sweep)
        self._tracker.sampler.set_limits(self._limits, mapped)

        # Predict with the IMU, deskew a sample of the points, and register it against the map.
        prediction = self._filter.predict(timed[0].end_ns, span_of(timed), self._trusts_imu)
        sample = self._tracker.sampler.select(timed, prediction)
        attempt = self._tracker.register(sample, prediction, self._map.tracked)
        decision = self._supervisor.check(attempt, self._tracker, self._map.tracked)  # may retry

        # Update the filter, let the monitors learn and decide, and add the sweep to the map.
        pose = self._update_filter(prediction, decision)
        self._run_monitors(decision, sweep)
        pose, cloud, change = self._update_map(decision, pose, index)
        if decision.mode is not Mode.LOST:
            self._supervisor.learn(decision.attempt.result, self.state)

        (estimate, inertial), sample = self._published(self.state), decision.attempt.sample
        return Step(
            estimate,
            inertial,
            cloud,
            compute_seconds=0.0,  # the engine fills it in
            index=index,
            change=change,
            sweep=timed,
            resample=partial(sample.resample, pose),
        )

    def carry(self, step: Step, stamp_ns: int, index: int) -> Step:
        """For a slice that is registered with others: the last step, carried to the slice's end."""
        estimate, inertial = self._published(self._filter.state_at(stamp_ns, self._trusts_imu))
        return replace(step, estimate=estimate, inertial=inertial, index=index, change=NO_CHANGE)

    def extrinsics(self) -> dict[str, Extrinsic]:
        if self._excitation is None or not self.state.knows_gravity:
            return {}
        return {name: extrinsic_of(self.state, T, self._excitation.fixed) for name, T in self._mounts.items()}

    @property
    def _trusts_imu(self) -> bool:
        return self._gyro.trusts_imu and not self._elevator.riding

    @property
    def _is_imu_calm(self) -> bool:
        return max(self._filter.noise_scales) < tuning.DOUBTED_SCALE

    @property
    def _is_gyro_doubted(self) -> bool:
        return self._filter.noise_scales[0] > tuning.DOUBTED_SCALE

    @property
    def _trial(self) -> Trial:
        return partial(inlier_ratio, self._config, self._limits, self._imu if self._trusts_imu else None)

    def _first_state(self, sweeps: list[Sweep]) -> State:
        def initialize(known: State | None = None) -> State:
            prepared = [self._point_times.prepared(sweep) for sweep in sweeps]
            return Initializer(self._config, self._limits, self._imu, prepared).first_state(known)

        state = initialize()
        return (
            initialize(state)
            if self._point_times.compare(self._trial, state, sweeps[: tuning.TIMING_SWEEPS])
            else state
        )

    def _published(self, state: State) -> tuple[Estimate, Inertial]:
        motion = self._filter.motion_covariance()
        if state.mode is not Mode.INERTIAL:
            motion[POSITION, POSITION] += (tuning.ROUGH_DRAG * self._roughness**2) ** 2 * np.eye(3)
        state, motion = self._elevator.lifted(as_published(state, self._first_rotation), motion)
        estimate = estimate_of(state, motion, *self._open, self._T_imu_base)
        return estimate, inertial_of(state, self._T_imu_base, self._imu)

    def _update_filter(self, prediction: Prediction, decision: Decision) -> SweepPose:
        """With the scan, rest and the wheels. Returns the pose at which the sweep lies in odom."""
        before, attempt, result = self.state, decision.attempt, decision.attempt.result
        if decision.mode is Mode.LOST:
            self._filter.advance(prediction)
            self._open, open_ = (None, 0.0), np.eye(6)
        else:
            self._filter.advance(prediction := attempt.prediction)
            self._filter.update(attempt.measurement)
            self._open, open_ = (result.open, result.reach), result.open
            self._roughness = result.scores.rough / max(result.scores.matched, 1)
        if (rest := zero_velocity(self.state, self._imu, open_)) is not None:
            self._filter.update(rest)
        if (rolling := self._wheels.measure(prediction, self.state)) is not None:
            self._filter.update(rolling)
        if decision.mode is Mode.LOST:
            return sweep_pose(self.state.rotation, self.state.position)
        x, y, _ = self.state.map_tilt
        pose = SweepPose(turned(result.pose.rotation, (-x, -y, 0.0)), *result.pose[1:])  # new ground is mapped level
        return self._follow_elevator(before, attempt, pose) if self._config.imu.follow_elevators else pose

    def _follow_elevator(self, before: State, attempt: Attempt, pose: SweepPose) -> SweepPose:
        if (ride := self._elevator.watch(before, self.state, attempt)) is None:
            return pose
        self._filter.reset(*ride.resets)
        if ride.height:
            self._filter.change_odom_frame(rigid(np.eye(3), (0.0, 0.0, ride.height)))
            self._filter.inflate(np.eye(6)[5] * tuning.RIDE_HEIGHT_SIGMA)
        x, y, z = self._elevator.lifted(self.state, np.eye(6))[0].position.tolist()
        return pose._replace(position=(x, y, z))

    def _run_monitors(self, decision: Decision, sweep: Sweep) -> None:
        if decision.mode is Mode.LOST:
            self._gyro.skip()
            return
        self._tracker.learn(decision.attempt)
        if self._elevator.riding:
            return
        self._carrier.watch(sweep, self.state.pose)
        if self._trusts_imu and self.state.knows_gravity:
            self._filter.adapt_noise(decision.nis)
        self._watch_extrinsic(decision.attempt.result)
        self._accel.watch(decision.attempt.prediction.state, self.state, self._filter.noise_scales)
        time_offset, relearn = self._gyro.watch(
            self.state, self._is_gyro_doubted, decision.attempt.result.sigma, sweep[0]
        )
        if time_offset is not None:
            self._filter.reset(time_offset)
        if relearn:
            self._filter.reset_inertial(*relearn)
        self._point_times.watch(self._trial, self.state, sweep)

    def _watch_extrinsic(self, result: RegistrationResult) -> None:
        """The scans can show it only where shape fixes all six directions."""
        if self._excitation is None:
            return
        turn, self._tracked = math.hypot(*self.state.values[MOUNT_TURN].tolist()), self._tracked + 1
        if turn > tuning.LARGEST_MOUNT_TURN or (turn and not self._gyro.trusts_imu):  # more is wrong than it can mend
            self._filter.change_body_frame(correction_of(self.state))
            self._filter.reset(Reset(MOUNT_TURN, 0.0, 0.0), Reset(MOUNT_SHIFT, 0.0, 0.0))
            self._excitation = None
        elif not result.needs_texture and (root := self._excitation.release(self.state, self._imu)) is not None:
            self._filter.add_uncertainty(root)
        elif turn and self._tracked % tuning.REPORT_EVERY == 0 and self._is_imu_calm:
            for name, found in self.extrinsics().items():
                report(name, found, self._log)

    def _update_map(self, decision: Decision, pose: SweepPose, index: int) -> tuple[SweepPose, Cloud, MapChange]:
        """Returns the sweep's pose, its points there, and what became of the map."""
        sample, change = decision.attempt.sample, NO_CHANGE
        if decision.mode is Mode.LOST:
            if recent := self._supervisor.give_up():
                self._reinitialize(recent)
                change = self._map.start_anew()
        elif self._elevator.riding:
            pass
        elif (T_new_old := self._gravity.watch(self.state, self._is_gyro_doubted)) is not None:
            self._filter.change_odom_frame(T_new_old)
            pose, change = pose._replace(rotation=T_new_old[:3, :3] @ pose.rotation), self._map.move(T_new_old)
        elif self._map.is_keyframe_due(self.state, decision.attempt.result.needs_texture):
            cloud = self._tracker.for_mapping(sample, pose, self._map.tracked)
            change = self._map.add_keyframe(cloud, self.state, index)
            if decision.mode is Mode.INERTIAL:
                self._filter.bend_map(change.new_ground)
                if (velocity := self._velocity.watch(self.state, cloud, decision.attempt.result.sigma)) is not None:
                    self._filter.reset(velocity)
            return pose, cloud, change
        if change.is_new_map:
            self._tracker.forget_texture()
            self._accel.forget()
            self._velocity.forget()
            self._carrier.forget_path()
        return pose, placed(sample.cloud, pose), change

    def _reinitialize(self, recent: list[Sweep]) -> None:
        """Keep position and heading, and take tilt and velocities from a trial run over the recent sweeps."""
        last = Initializer(self._config, self._limits, self._imu if self._trusts_imu else None, recent).last_state()
        rotation = self.state.rotation
        if last.mode is Mode.INERTIAL:
            upright = rotation_from_vector((0, 0, yaw_of(rotation @ last.rotation.T))) @ last.rotation
            if upright[2] @ rotation[2] < 0.998:
                self._filter.reset_attitude(upright)
                self._filter.reset(Reset(GRAVITY, (0, 0, -G), 0.2), Reset(ACCEL_BIAS, 0.0, 0.1))
        turn = self.state.rotation @ last.rotation.T
        twist = (Reset(part, turn @ last.values[part], 0.2) for part in (VELOCITY, RATE))
        self._filter.reset(*twist, Reset(POSITION, self.state.position, 0.0), Reset(ATTITUDE, 0.0, 0.0))
        self._filter.reset(Reset(MAP_TILT, 0.0, 0.0))

    def _follow_the_rig(self, scan: Scan) -> None:
        """When an IMU joins late, the state moves over from the LiDAR's frame to the IMU's."""
        known = self._mounts.setdefault(scan.lidar, scan.T_imu_lidar)
        if known is not scan.T_imu_lidar and not np.array_equal(known, scan.T_imu_lidar):
            T_old_new = known @ invert(scan.T_imu_lidar)
            self._mounts, self._T_imu_base = {scan.lidar: scan.T_imu_lidar}, invert(T_old_new) @ self._T_imu_base
            self._carrier = Carrier(limits_of(self._config, self._T_imu_base), self._log)
            self._gyro = GyroMonitor(self._config, self._imu, self._log)
            self._filter.change_body_frame(T_old_new)
            self._first_rotation = self._first_rotation @ T_old_new[:3, :3]
        if len(self._imu) and not self.state.knows_gravity and (resets := new_gravity(self.state, self._imu)):
            self._filter.reset_inertial(*resets)
