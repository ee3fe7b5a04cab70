"""An Ouster's metadata, and what it says of the sensor's packets. The layouts are those of ouster-sdk 0.16."""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import invert
from dlio_py.sensors.imu_faults import STANDARD_GRAVITY

POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("t", "<u4"), ("reflectivity", "<u4")])
# For each profile, a pixel's bytes; the bits of the (first) range at its start, and their mm; the reflectivity's place.
_PROFILES = {
    "LEGACY": (12, 20, 1, 4),
    "RNG19_RFL8_SIG16_NIR16": (12, 19, 1, 4),
    "RNG19_RFL8_SIG16_NIR16_ZONE16": (12, 19, 1, 4),
    "RNG19_RFL8_SIG16_NIR16_DUAL": (16, 19, 1, 3),
    "RNG19_RFL8_SIG16_NIR16_RGB16": (16, 19, 1, 3),
    "RNG19_RFL8_SIG16_NIR16_RGB16_DUAL": (20, 19, 1, 3),
    "FIVE_WORD_PIXEL": (20, 19, 1, 3),
    "RNG15_RFL8_NIR8": (4, 15, 8, 2),
    "RNG15_RFL8_WIN8": (4, 15, 8, 2),
    "RNG15_RFL8_NIR8_ZONE16": (8, 15, 8, 2),
    "RNG15_RFL8_NIR8_DUAL": (8, 15, 8, 2),
    "FUSA_RNG15_RFL8_NIR8_DUAL": (8, 15, 8, 2),
}
_EDGE, _NMEA = 32, 100  # bytes: a packet's header, and its footer, but for LEGACY's; what precedes the IMU's samples
_LEGACY_IMU, _IMU_SAMPLE = struct.Struct("<16xQ6f"), struct.Struct("<Q2xH6f")  # the stamp, (status,) accel and gyro
_FIRST_GENERATION = {  # whose metadata may leave these out; mm
    "lidar_origin_to_beam_origin_mm": 12.163,
    "lidar_to_sensor_transform": [-1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 36.18, 0, 0, 0, 1],
    "imu_to_sensor_transform": [1, 0, 0, 6.253, 0, 1, 0, -11.775, 0, 0, 1, 7.645, 0, 0, 0, 1],
}


class Metadata:
    """Read from the JSON that the sensor, its driver or its SDK gives, flat or in sections."""

    def __init__(self, text: str | bytes, name: str) -> None:
        self.name = name
        try:
            self._read(_flat(json.loads(text)))
        except DlioError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            why = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise DlioError(f"{name} is no whole Ouster metadata: {why}. Save it from the sensor again.") from None

    def _read(self, values: dict[str, Any]) -> None:
        self.profile = values.get("udp_profile_lidar", "LEGACY")
        if self.profile not in _PROFILES:
            fix = "Play the packets through ouster_ros, and record its clouds, its IMU and /tf_static."
            raise DlioError(f"The packet profile {self.profile!r} of {self.name} is not known here. {fix}")
        self.model, self.serial = str(values.get("prod_line", "")), str(values.get("prod_sn", ""))
        self.ports = values.get("udp_port_lidar"), values.get("udp_port_imu")
        self._angles = np.radians(np.array([values["beam_azimuth_angles"], values["beam_altitude_angles"]], float))
        if not np.isfinite(self._angles).all():
            raise ValueError("some angles of its beams are no numbers")
        self.columns = int(values.get("columns_per_frame") or values["lidar_mode"].partition("x")[0])
        (_, beams), per_packet = self._angles.shape, int(values.get("columns_per_packet", 16))
        if not (
            0 < self.columns <= 8192 and 0 < per_packet <= 64 and 0 < beams == values.get("pixels_per_column", beams)
        ):
            raise ValueError("its numbers of beams and columns are not those of a spinning LiDAR")
        first, last = values.get("column_window", (0, self.columns - 1))
        self.packets_per_frame = (last // per_packet - first // per_packet) % -(-self.columns // per_packet) + 1
        self._read_layout(beams, per_packet, "FUSA" in f"{self.profile} {values.get('header_type')}")
        is_batched = values.get("udp_profile_imu") == "ACCEL32_GYRO32_NMEA"
        self.imu_samples = int(values.get("imu_measurements_per_packet", 8)) if is_batched else 1
        self.imu_size = 2 * _EDGE + _NMEA + self.imu_samples * _IMU_SAMPLE.size if is_batched else _LEGACY_IMU.size
        self.T_sensor_lidar = _in_metres(values["lidar_to_sensor_transform"])
        self.T_lidar_imu = invert(self.T_sensor_lidar) @ _in_metres(values["imu_to_sensor_transform"])
        self._beam_origin = np.array([values["lidar_origin_to_beam_origin_mm"] * 1e-3, 0.0])  # outward, and up
        if "beam_to_lidar_transform" in values:
            self._beam_origin = _in_metres(values["beam_to_lidar_transform"])[[0, 2], 3]

    def _read_layout(self, beams: int, per_packet: int, is_fusa: bool) -> None:
        pixel_size, bits, millimetres, shade_at = _PROFILES[self.profile]
        self._mask, self._metres, is_legacy = (1 << bits) - 1, millimetres * 1e-3, self.profile == "LEGACY"
        pixel = _dtype(pixel_size, range=("<u4", 0), reflectivity=("<u2" if is_legacy else "u1", shade_at))
        head, pixels = 16 if is_legacy else 12, beams * pixel_size
        fields = {"stamp": ("<u8", 0), "number": ("<u2", 8), "status": ("<u2", head + pixels if is_legacy else 10)}
        self._column = _dtype(head + pixels + 4 * is_legacy, **fields, pixels=((pixel, beams), head))
        self._body = slice(_EDGE * (not is_legacy), _EDGE * (not is_legacy) + per_packet * self._column.itemsize)
        self.lidar_size = self._body.start + self._body.stop
        self._frame_at = slice(10, 12) if is_legacy else slice(4, 8) if is_fusa else slice(2, 4)
        self._serial_at = None if is_legacy else slice(11, 16) if is_fusa else slice(7, 12)

    def frame_of(self, packet: memoryview) -> bytes:
        return bytes(packet[self._frame_at])

    def is_sender_of(self, packet: memoryview) -> bool | None:
        """By the serial number. None unless both state one."""
        if self._serial_at is None or not self.serial.isdecimal():
            return None
        return int.from_bytes(packet[self._serial_at], "little") == int(self.serial)

    def columns_of(self, packets: list[memoryview]) -> np.ndarray:
        """The valid ones, each with its `stamp` in ns, its `number` within the turn, and its `pixels`."""
        columns = np.frombuffer(b"".join(packet[self._body] for packet in packets), self._column)
        valid = (columns["status"] & 1 > 0) & (columns["number"] < self.columns) & (columns["stamp"] < 1 << 62)
        return columns if valid.all() else columns[valid]

    def rays(self) -> np.ndarray:
        """(2, 3, columns, beams): a point is its range in m times the first, plus the second."""
        turn = -2 * math.pi * np.arange(self.columns)[:, None] / self.columns
        azimuth, altitude, (outward, up) = turn - self._angles[0], self._angles[1], self._beam_origin
        level = np.cos(altitude)
        directions = np.array(np.broadcast_arrays(np.cos(azimuth) * level, np.sin(azimuth) * level, np.sin(altitude)))
        origins = np.array(np.broadcast_arrays(outward * np.cos(turn), outward * np.sin(turn), up))
        return np.array([directions, origins - directions * math.hypot(outward, up)], np.float32)

    def points_of(self, columns: np.ndarray, rays: np.ndarray, start_ns: int) -> np.ndarray:
        """POINT records in firing order, in the LiDAR's frame. Those without a return are at the origin."""
        ranges = (columns["pixels"]["range"] & self._mask).astype(np.float32) * np.float32(self._metres)
        points, is_hit = np.empty(ranges.shape, POINT), ranges > 0
        for axis, directions, offsets in zip("xyz", *rays.take(columns["number"], axis=2), strict=True):
            points[axis] = ranges * directions + offsets * is_hit
        points["t"] = (columns["stamp"].astype(np.int64) - start_ns).clip(0, 2**32 - 1)[:, None]
        points["reflectivity"] = columns["pixels"]["reflectivity"]
        return points.ravel()

    def samples_of(self, packet: memoryview) -> Iterator[tuple[int, list[float]]]:
        """Each with its stamp: the gyro in rad/s, then the acceleration in m/s^2."""
        if self.imu_size == _LEGACY_IMU.size:
            stamp_ns, *values = _LEGACY_IMU.unpack_from(packet)
            yield stamp_ns, [*map(math.radians, values[3:]), *(g * STANDARD_GRAVITY for g in values[:3])]
            return
        for stamp_ns, status, *values in _IMU_SAMPLE.iter_unpack(packet[_EDGE + _NMEA : self.imu_size - _EDGE]):
            if status & 1:
                yield stamp_ns, values[3:] + values[:3]


def _flat(sections: dict[str, Any]) -> dict[str, Any]:
    """The format of the packets stands over the settings, which may not have been applied."""
    values = _FIRST_GENERATION | sections
    for name in sorted(sections, key=lambda name: "format" in name):
        values |= sections[name] if isinstance(sections[name], dict) else {}
    return values


def _in_metres(numbers: list[float]) -> np.ndarray:
    T = np.array(numbers, float).reshape(4, 4)
    T[:3, 3] *= 1e-3
    if not (np.abs(T) < 10).all() or not np.allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=0.01):
        raise ValueError("one of its transforms is not rigid")
    return T


def _dtype(size: int, **fields: tuple[Any, int]) -> np.dtype:
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size})
