"""KITTI's raw drives and odometry sequences, laid out as they are shipped (Geiger et al., 2013)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.bags.source import Source
from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import invert, rigid, rotation_from_vector, transform
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND
from dlio_py.sources.folder import FRAME, files_in
from dlio_py.sources.messages import FIX, IMU, ODOMETRY, fix_message, imu_message, odometry_message
from dlio_py.sources.scan_files import KITTI_POINT, ScanReader
from dlio_py.sources.scan_times import read_times
from dlio_py.sources.streams import Stream, static_transforms

IMU_CALIBRATION, IMU_FRAME = "calib_imu_to_velo.txt", "imu"
_TIMED_POINT = np.dtype([*KITTI_POINT.descr, ("time", "<f4")])
# The columns of an OXTS file. Its other rates and accelerations are in a levelled frame.
_PLACE, _ATTITUDE, _ACCEL, _GYRO, _ACCURACY, _COLUMNS = slice(0, 3), slice(3, 6), slice(11, 14), slice(17, 20), 23, 30
_EARTH_RADIUS = 6_378_137.0  # m, as in KITTI's own tools


def drive_of(scans: Path) -> Path | None:
    """The raw drive whose scans are in this folder."""
    scans = scans.resolve() if scans.name in ("", "..") or scans.parent.name in ("", "..") else scans
    return scans.parent.parent if (scans.name, scans.parent.name) == ("data", "velodyne_points") else None


def sequence_of(files: Sequence[Path]) -> Path | None:
    """The odometry sequence whose scans are among a source's files."""
    folders = (file.parent.resolve() for file in files[len(files) // 2 :][:1])
    return next((f.parent for f in folders if f.name == "velodyne" and camera_of(f.parent) is not None), None)


def camera_in_base(sequence: Path, lidars: dict[str, Any]) -> np.ndarray | None:
    """T_base_camera of a run, by the `lidars` of its summary. Its base is the IMU if it had one, and else the LiDAR."""
    T_lidar_camera, lidar = camera_of(sequence), next(iter(lidars.values()), None)
    if T_lidar_camera is None or lidar is None:
        return T_lidar_camera
    return transform(lidar["translation"], lidar["rotation_xyzw"]) @ T_lidar_camera


def camera_of(sequence: Path) -> np.ndarray | None:
    """T_lidar_camera, if the folder is an odometry sequence. The benchmark's poses are those of that camera."""
    entries = _calibration(sequence / "calib.txt")
    T_camera_lidar = _rigid(entries.get("Tr", [])) if "P0" in entries else None
    return None if T_camera_lidar is None else invert(T_camera_lidar)


def with_times(records: np.ndarray, period_ns: int) -> np.ndarray:
    """A raw scan is stamped when the scanner faces forward, halfway through its clockwise turn."""
    if records.dtype != KITTI_POINT:
        return records
    timed = np.empty(len(records), _TIMED_POINT)
    timed.view("V16, V4")["f0"] = records.view("V16")
    timed["time"] = np.arctan2(records["y"], records["x"]) * np.float32(-period_ns / SECOND / (2 * math.pi))
    return timed


def oxts_streams(drive: Path, needs_extrinsic: bool, log: LogOnce) -> list[Source]:
    """The IMU, its fixes, its own solution for the pose, and where it sits."""
    if not (drive / "oxts/data").is_dir() or not (drive / "oxts/timestamps.txt").is_file():
        return []
    oxts, streams = _Oxts(drive / "oxts", log), list[Source]()
    for topic, msgtype, read in (("imu", IMU, oxts.imu), ("fix", FIX, oxts.fix), ("pose", ODOMETRY, oxts.pose)):
        streams += [Stream(f"/oxts/{topic}", msgtype, oxts.stamps_ns, read)] if oxts.stamps_ns else []
    for file in (drive / IMU_CALIBRATION, drive.resolve().parent / IMU_CALIBRATION):
        entries = _calibration(file)
        R, t = entries.get("R", []), entries.get("T", [])
        if streams and (T_lidar_imu := _rigid(R[:3] + t[:1] + R[3:6] + t[1:2] + R[6:] + t[2:])) is not None:
            return [*streams, static_transforms("", streams[0].start_ns, [(IMU_FRAME, FRAME, invert(T_lidar_imu))])]
    if needs_extrinsic and streams:
        raise DlioError(
            f"There is no readable {IMU_CALIBRATION} in {drive} or the folder above it. Unpack the calibration of "
            "the drive's day there, or pass `--set imu.topic=none` to run without the IMU."
        )
    return streams


class _Oxts:
    """The samples of KITTI's inertial unit: one file for each, and one line in a file of stamps."""

    def __init__(self, folder: Path, log: LogOnce) -> None:
        by_line = read_times(folder / "timestamps.txt").by_line()
        files = [file for file in files_in(folder / "data") if file.stem.isdecimal() and int(file.stem) in by_line]
        self._files, self._reader = sorted(files), ScanReader(log)
        self.stamps_ns = [by_line[int(file.stem)] for file in self._files]
        self._origin: list[float] | None = None

    def imu(self, number: int) -> Any:
        row = self._row(number)
        return row and imu_message(self.stamps_ns[number], IMU_FRAME, row[_GYRO] + row[_ACCEL])

    def fix(self, number: int) -> Any:
        """It states only its level accuracy. A height by GNSS is about half as good."""
        row = self._row(number)
        return row and fix_message(
            self.stamps_ns[number], IMU_FRAME, row[_PLACE], [row[_ACCURACY] * n for n in (1, 1, 2)]
        )

    def pose(self, number: int) -> Any:
        """East, north and up from the first place, in the Mercator projection of KITTI's own tools."""
        if (row := self._row(number)) is None:
            return None
        self._origin = self._origin or next(filter(None, map(self._row, range(number + 1))))
        roll, pitch, yaw = (rotation_from_vector(axis) for axis in np.diag(row[_ATTITUDE]))
        scale = _EARTH_RADIUS * math.cos(math.radians(self._origin[0]))
        here, origin = (
            np.array([scale * math.radians(east), scale * math.asinh(math.tan(math.radians(north))), up])
            for north, east, up in (row[_PLACE], self._origin[_PLACE])
        )
        return odometry_message(self.stamps_ns[number], IMU_FRAME, rigid(yaw @ pitch @ roll, here - origin), (0, 0, 0))

    def _row(self, number: int) -> list[float] | None:
        why = f"it does not hold the {_COLUMNS} numbers of an OXTS sample"
        try:
            row = list(map(float, self._files[number].read_bytes().split()))
            if len(row) == _COLUMNS and math.isfinite(sum(row)):
                return row
        except (OSError, ValueError) as error:
            why = getattr(error, "strerror", why)
        self._reader.skip(self._files[number], why)
        return None


def _calibration(file: Path) -> dict[str, list[float]]:
    """Lines of `name: numbers`."""
    entries = {}
    with suppress(OSError), file.open(encoding="utf-8-sig", errors="replace") as text:
        for line in text.read(1 << 16).splitlines():
            with suppress(ValueError):
                entries[line.partition(":")[0].strip()] = list(map(float, line.partition(":")[2].split()))
    return entries


def _rigid(rows: Sequence[float]) -> np.ndarray | None:
    """From the twelve numbers of its first three rows."""
    if len(rows) != 12 or not (np.abs(rows) < 1e3).all():
        return None
    T = np.vstack([np.reshape(rows, (3, 4)), [0, 0, 0, 1]])
    return T if np.allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=0.01) else None
