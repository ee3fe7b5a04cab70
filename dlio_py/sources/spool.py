"""A caller's measurements as a source. A run may have to read them again, so the scans wait in a temporary file."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dlio_py.bags.source import Source
from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import as_numbers, rigid
from dlio_py.common.scratch import Scratch, Stored
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.sensors.discovery import wants_imu
from dlio_py.sensors.headers import SECOND
from dlio_py.sources import measurements as given
from dlio_py.sources import messages
from dlio_py.sources.streams import MergedSource, Stream, cloud_stream, static_transforms

IMU, WHEELS, GNSS = "imu", "wheels", "gnss"  # their frames, and with a slash their topics


class _Lidar:
    def __init__(self) -> None:
        self.stamps_ns, self.size = array("q"), 0
        self.is_timed: bool | None = None  # None without `times`, and False while all of them are zero
        self.scans: list[tuple[Stored, np.dtype]] = []


class Spool:
    """It takes the measurements of different sensors in any order, as their stamps tell."""

    def __init__(self, config: Config) -> None:
        self._config, self._lidars = config, dict[str, _Lidar]()
        self._rows = {name: (array("q"), array("d")) for name in (IMU, WHEELS, GNSS)}
        self._mounts: dict[str, np.ndarray] = {}  # in the IMU's frame

    def fill(self, measurements: Iterable[Any]) -> tuple[Source, Config]:
        """With the configuration that names its topics."""
        self._scratch = _on_disk(Scratch)
        for number, measurement in enumerate(measurements):
            try:
                self._add(measurement)
            except DlioError as error:
                raise DlioError(f"Measurement {number}: {error}") from None
        if not self._lidars:
            raise DlioError("The measurements hold no `LidarScan`. If they come from a generator, was it used before?")
        if absent := [name for name in self._config.lidars if name not in self._lidars]:
            fix = "Name the scans so with `lidar=`, or remove that entry."
            raise DlioError(f"`lidars.{absent[0]}` is set, but the scans are of {', '.join(self._lidars)}. {fix}")
        config = self._configured()
        streams = [*self._other_streams(), *(self._scans(name, lidar) for name, lidar in config.lidars.items())]
        mounts = [(IMU, frame, T) for frame, T in self._mounts.items()]
        return MergedSource([static_transforms("", min(s.start_ns for s in streams), mounts), *streams]), config

    def _add(self, measurement: Any) -> None:
        if isinstance(measurement, given.LidarScan):
            return self._add_scan(measurement)
        if isinstance(measurement, given.ImuReading):
            name, row = IMU, [*_three(measurement.gyro, "gyro"), *_three(measurement.accel, "accel")]
        elif isinstance(measurement, given.WheelReading):
            name, row = WHEELS, [*given.checked_velocity(measurement.velocity)]
            self._place(WHEELS, given.checked_pose(measurement.T_imu_wheels, "T_imu_wheels"), "T_imu_wheels")
        elif isinstance(measurement, given.GnssFix):
            sigmas = [np.nan] * 3 if measurement.sigmas is None else _three(measurement.sigmas, "sigmas")
            name, row = GNSS, [*_three(measurement[1:4], "latitude, longitude, altitude"), *sigmas]
            if measurement.antenna is not None:
                self._place(GNSS, rigid(np.eye(3), _three(measurement.antenna, "antenna")), "antenna")
        else:
            kinds = "`LidarScan`, `ImuReading`, `WheelReading` or `GnssFix`"
            raise DlioError(f"It is a {type(measurement).__name__}. Give paths, or else dlio_py's {kinds}.")
        self._rows[name][0].append(given.checked_stamp(measurement.stamp_ns))
        self._rows[name][1].extend(row)

    def _add_scan(self, scan: given.LidarScan) -> None:
        name, points = str(scan.lidar or next(iter(self._config.lidars), "main")), given.checked_points(scan.points)
        lidar, stamp_ns = self._lidars.setdefault(name, _Lidar()), given.checked_stamp(scan.stamp_ns)
        if lidar.stamps_ns and stamp_ns <= lidar.stamps_ns[-1]:
            raise DlioError(f"The scan at {stamp_ns} ns is no later than the last. Give each LiDAR's scans in order.")
        columns = dict(zip("xyz", points.T, strict=True))
        if scan.intensity is not None:
            columns["intensity"] = given.per_point(scan.intensity, "intensity", len(points))
        if scan.times is not None:
            columns["time"] = times = given.per_point(scan.times, "times", len(points))
            given.check_times(times[np.isfinite(times) & np.isfinite(points[:, 0])])
            lidar.is_timed = lidar.is_timed or bool(times.any())
        if scan.T_imu_lidar is not None:
            self._place(_frame_of(name), given.checked_pose(scan.T_imu_lidar, "T_imu_lidar"), "T_imu_lidar")
        with np.errstate(over="ignore"):  # such a point is a miss
            rows = np.stack([column.astype(np.float32) for column in columns.values()], axis=1)
        lidar.stamps_ns.append(stamp_ns)
        lidar.scans.append((_on_disk(self._scratch.put, rows.tobytes()), np.dtype([(n, "<f4") for n in columns])))
        lidar.size += rows.nbytes

    def _place(self, frame: str, T: np.ndarray, name: str) -> None:
        if not np.abs(self._mounts.setdefault(frame, T) - T).max() < 1e-4:  # m; more than rounding
            raise DlioError(f"`{name}` has changed, or is not finite. Give the same throughout.")

    def _configured(self) -> Config:
        """The topics and conventions of a recording mean nothing here."""
        config, lidars = self._config, {}
        for name in dict.fromkeys([*config.lidars, *sorted(self._lidars, key=lambda name: name != "main")]):
            lidars[name] = replace(config.lidars.get(name, LidarConfig()), topic=f"/{_frame_of(name)}")
            if self._lidars[name].is_timed:
                point_times = lidars[name].point_times.replace("azimuth", "field")
                lidars[name] = replace(lidars[name], point_times=point_times, time_unit=1.0, time_origin="stamp")
            elif self._lidars[name].is_timed is not None and lidars[name].point_times == "auto":
                lidars[name] = replace(lidars[name], point_times="instant")
        return replace(
            config,
            lidars=lidars,
            imu=replace(config.imu, topic="" if wants_imu(config) else config.imu.topic),
            wheels=replace(config.wheels, topic=f"/{WHEELS}" if self._rows[WHEELS][0] else ""),
            gnss=replace(config.gnss, topic=""),
        )

    def _scans(self, name: str, stated: LidarConfig) -> Stream:
        lidar = self._lidars[name]

        def read(number: int) -> Any:
            stored, layout = lidar.scans[number]
            return messages.cloud_message(lidar.stamps_ns[number], _frame_of(name), np.frombuffer(stored(), layout))

        return cloud_stream(stated.topic, lidar.stamps_ns, read, stated, [], lidar.size)

    def _other_streams(self) -> Iterable[Stream]:
        kinds: dict[str, tuple[str, Callable[[int, list[float]], Any]]] = {
            IMU: (messages.IMU, lambda stamp_ns, row: messages.imu_message(stamp_ns, IMU, row)),
            WHEELS: (messages.ODOMETRY, lambda ns, row: messages.odometry_message(ns, WHEELS, np.eye(4), row)),
            GNSS: (messages.FIX, lambda stamp_ns, row: messages.fix_message(stamp_ns, GNSS, row[:3], row[3:])),
        }
        for name, (stamps_ns, values) in self._rows.items():
            if stamps_ns:
                read = partial(_message, kinds[name][1], stamps_ns, np.reshape(values, (len(stamps_ns), -1)))
                offset_ns = round(self._config.gnss.time_offset * SECOND) if name == GNSS else 0
                yield Stream(f"/{name}", kinds[name][0], np.array(stamps_ns) + offset_ns, read)


def _message(make: Callable[[int, list[float]], Any], stamps_ns: array, rows: np.ndarray, number: int) -> Any:
    return make(stamps_ns[number], rows[number].tolist())


def _frame_of(lidar: str) -> str:
    return "lidar" if lidar == "main" else f"lidar_{lidar}"


def _three(values: ArrayLike, name: str) -> list[float]:
    if (numbers := as_numbers(values, name)).shape != (3,):
        raise DlioError(f"`{name}` must be three numbers, not {values!r}.")
    return numbers.tolist()


def _on_disk(action: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return action(*arguments)
    except OSError as error:
        fix = "Free some space, or set TMPDIR to another disk."
        raise DlioError(f"Cannot keep the scans in a temporary file: {error.strerror or error}. {fix}") from None
