"""Records a run as it goes."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from dlio_py.backend.fixes import Fix
from dlio_py.common.geometry import apply, invert
from dlio_py.field.cloud import TIME
from dlio_py.odometry.estimate import Health, Step
from dlio_py.sensors.measurements import ImuSample
from dlio_py.survey.recorded import FIX, HEALTHS, IMU, POINT, STEP, Run
from dlio_py.survey.run_file import HEADER, MAGIC, PART, VERSION, RunFile, Survey, block, ending

_IMU_BATCH = 1000  # samples in one block


class Recorder:
    """Writes into a file that is open for reading too, after the `earlier` runs. A full disk raises OSError."""

    def __init__(self, file: BinaryIO, earlier: Iterable[Run] = ()) -> None:
        self._file, self._lidars = file, dict[str, int]()
        self._samples: list[tuple[int, tuple[float, ...]]] = []
        file.write(HEADER.pack(MAGIC, VERSION))
        for run in earlier:
            file.writelines(run.blocks())

    def add_imu(self, sample: ImuSample) -> None:
        """It is written with a later step, so this never fails."""
        self._samples.append((sample.stamp_ns, (*sample.gyro, *sample.accel)))

    def add_fix(self, fix: Fix) -> None:
        self._file.write(block(b"GNSS", np.array([tuple(fix)], FIX).tobytes()))

    def add(self, step: Step) -> None:
        if len(self._samples) >= _IMU_BATCH:
            self._write_samples()
        estimate, inertial, row = step.estimate, step.inertial, np.zeros((), STEP)
        is_own = step.sweep[0].end_ns == estimate.stamp_ns  # else a slice, whose points come with the last of its group
        values = {
            **{name: getattr(estimate, name) for name in ("stamp_ns", "pose", "covariance")},
            **{name: getattr(inertial, name) for name in ("imu_stamp_ns", "T_imu_base", "velocity", "gravity")},
            **{"scales": inertial.scales, "uses_imu": inertial.uses_imu, "health": HEALTHS.index(estimate.health)},
            **{"is_keyframe": step.change.is_keyframe, "is_new_map": step.change.is_new_map},
            **{"index": step.index, "compute_seconds": step.compute_seconds},
            "rig": step.T_odom_rig() if is_own else inertial.T_odom_imu,
            "twist": (*estimate.velocity, *estimate.angular_velocity),
            "biases": (*inertial.gyro_bias, *inertial.accel_bias),
        }
        for name, value in values.items():
            row[name] = value
        row["weak"][: len(estimate.weak_directions)] = estimate.weak_directions
        self._file.write(block(b"STEP", row.tobytes()))
        if is_own and estimate.health is not Health.LOST:
            self._file.write(block(b"SCAN", self._points_of(step, row["rig"])))

    def stop(self) -> Run:
        """After the last step. Returns the run as odometry placed it."""
        self._write_samples()
        self._file.write(block(b"DONE", b""))
        self._file.flush()
        return RunFile(os.dup(self._file.fileno()), "The file of the scans").runs()[0][-1]

    def finish(self, survey: Survey) -> None:
        """Completes the file. The survey has the earlier runs and this one, at their final poses."""
        self._file.writelines(ending(survey))
        self._file.flush()

    def _write_samples(self) -> None:
        if self._samples:
            self._file.write(block(b"IMU ", np.array(self._samples, IMU).tobytes()))
            self._samples.clear()

    def _points_of(self, step: Step, T_odom_rig: np.ndarray) -> bytes:
        cloud, pieces = step.resample(len(step.sweep) * max(len(scan.points) for scan in step.sweep)), []
        ends = np.searchsorted(cloud.lidar, np.arange(len(step.sweep) + 1))
        for number, scan in enumerate(step.sweep):
            own = cloud._replace(records=cloud.records[ends[number] : ends[number + 1]])
            points = np.empty(len(own.records), POINT)
            points["xyz"] = apply(invert(T_odom_rig @ scan.T_imu_lidar), own.points)
            points["intensity"], points["time"] = own.intensity, own.records[:, TIME]
            head = self._lidars.setdefault(scan.lidar, len(self._lidars)), len(points), scan.T_imu_lidar
            pieces += [np.array([head], PART).tobytes(), points.tobytes()]
        return b"".join(pieces)
