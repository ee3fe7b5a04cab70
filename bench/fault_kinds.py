"""The faults that `faults.py` puts into a recording, each with the ATE that it may cost."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from bagio import DATATYPES, LATCHED, MSG, records
from scipy.spatial.transform import Rotation

SECOND = 10**9
MIDDLE_S = 11.0  # when single events strike: the platform is at full speed


@dataclass
class Record:
    topic: str
    arrival_ns: int
    message: Any

    @property
    def stamp_ns(self) -> int:
        return self.message.header.stamp.sec * SECOND + self.message.header.stamp.nanosec

    @stamp_ns.setter
    def stamp_ns(self, stamp_ns: int) -> None:
        self.message.header.stamp = MSG["Time"](*divmod(int(stamp_ns), SECOND))


@dataclass
class Recording:
    records: list[Record]
    truth: np.ndarray
    info: dict
    rng: np.random.Generator
    share_kept: float = 1.0  # of the file's bytes

    def of(self, sensor: str, start_s: float = 0, seconds: float = np.inf) -> list[Record]:
        """The messages of "lidar" or "imu" that arrive in a span of time."""
        topic, zero = self.info[sensor], self.records[0].arrival_ns
        return [r for r in self.records if r.topic == topic and 0 <= (r.arrival_ns - zero) / SECOND - start_s < seconds]

    @property
    def clouds(self) -> list[Record]:
        return self.of("lidar")

    @property
    def samples(self) -> list[Record]:
        return self.of("imu")

    def remove(self, unwanted: list[Record]) -> None:
        ids = set(map(id, unwanted))
        self.records = [record for record in self.records if id(record) not in ids]


def _unpack(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """A Velodyne cloud's points, and their seconds from the sweep's end."""
    layout = {"names": ["xyz", "time"], "formats": ["3f4", "f4"], "offsets": [0, 18], "itemsize": 22}
    cloud = record.message.data.view(layout)
    return cloud["xyz"].copy(), cloud["time"].astype(float)


def _pack(record: Record, cloud: np.ndarray, row_padding: int = 0) -> None:
    message, cloud = record.message, np.atleast_2d(cloud)
    fields = cloud.dtype.fields.items()
    message.fields = [MSG["PointField"](name, offset, DATATYPES[kind.str[1:]], 1) for name, (kind, offset) in fields]
    message.is_bigendian = cloud.dtype["x"].byteorder == ">"
    (message.height, message.width), message.point_step = cloud.shape, cloud.itemsize
    message.row_step = message.width * cloud.itemsize + row_padding
    message.data = np.pad(cloud.view(np.uint8), ((0, 0), (0, row_padding))).ravel()


def _velodyne(xyz: np.ndarray, times: np.ndarray | float) -> np.ndarray:
    return records(xyz, 22, time=("f4", 18, times))


def time_layout(bag: Recording, field: str, kind: str, unit: float, origin: str, stamp: str) -> None:
    """Times count from the sweep's "start", its "end" or the "epoch"; the header is at the "start" or the "end"."""
    for record in bag.clouds:
        xyz, times = _unpack(record)
        times += {"start": 0.1, "end": 0.0, "epoch": record.stamp_ns / SECOND}[origin]
        _pack(record, records(xyz, 21, **{field: (kind, 13, times.clip(0 if kind == "u4" else None, 1e10) / unit)}))
        record.stamp_ns -= SECOND // 10 if stamp == "start" else 0


def big_endian_doubles(bag: Recording) -> None:
    for record in bag.clouds:
        xyz, times = _unpack(record)
        cloud = np.zeros(len(xyz) // 16 * 16, [("time", ">f4"), ("z", ">f8"), ("y", ">f8"), ("x", ">f8")])
        cloud["x"], cloud["y"], cloud["z"], cloud["time"] = *xyz[: len(cloud)].T, times[: len(cloud)]
        _pack(record, cloud.reshape(16, -1), row_padding=5)


def stray_points(bag: Recording) -> None:
    for record in bag.clouds:
        xyz, times = _unpack(record)
        xyz[bag.rng.integers(len(xyz), size=500)] = bag.rng.choice([np.nan, np.inf, -np.inf, 0, 1e30], (500, 1))
        times[bag.rng.integers(len(xyz), size=30)] = bag.rng.choice([3.6, -7.0, np.nan, 4e9], 30)
        _pack(record, _velodyne(xyz, times))


def no_times(bag: Recording, zeroed: bool = False, stamp: str = "end") -> None:
    for record in bag.clouds:
        xyz, _ = _unpack(record)
        _pack(record, _velodyne(xyz, 0.0) if zeroed else records(xyz, 16))
        record.stamp_ns -= SECOND // 10 if stamp == "start" else 0


def partial_sweeps(bag: Recording) -> None:
    for record in bag.clouds:
        xyz, times = _unpack(record)
        early, half = deepcopy(record), times < -0.05
        _pack(early, _velodyne(xyz[half], times[half] + 0.05))
        _pack(record, _velodyne(xyz[~half], times[~half]))
        early.stamp_ns, early.arrival_ns = record.stamp_ns - SECOND // 20, record.arrival_ns - SECOND // 20
        bag.records.append(early)


def empty_scans(bag: Recording) -> None:
    for record in bag.clouds[40::45]:
        _pack(record, _velodyne(np.empty((0, 3)), 0.0))


def covered(bag: Recording) -> None:
    for record in bag.of("lidar", MIDDLE_S, 2):
        xyz, times = _unpack(record)
        _pack(record, _velodyne(0.2 * xyz / np.linalg.norm(xyz, axis=1, keepdims=True), times))


def _change_imu(bag: Recording, change: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]) -> None:
    """`change` maps all angular velocities and accelerations, each (N, 3), to new ones."""
    messages = [record.message for record in bag.samples]
    old = np.array([[(v.x, v.y, v.z) for v in (m.angular_velocity, m.linear_acceleration)] for m in messages])
    for message, gyro, accel in zip(messages, *change(old[:, 0], old[:, 1]), strict=True):
        message.angular_velocity, message.linear_acceleration = MSG["Vector3"](*gyro), MSG["Vector3"](*accel)


def units(bag: Recording, gyro: float = 1.0, accel: float = 1.0) -> None:
    _change_imu(bag, lambda w, a: (w / gyro, a / accel))


def remounted(bag: Recording, rpy_deg: tuple[float, float, float], tell_tf: bool) -> None:
    turn = Rotation.from_euler("xyz", rpy_deg, degrees=True)  # from the old IMU frame into the new
    _change_imu(bag, lambda w, a: (turn.apply(w), turn.apply(a)))
    bag.truth[:, 4:] = (Rotation.from_quat(bag.truth[:, 4:]) * turn.inv()).as_quat()
    if tell_tf:
        pose = next(record for record in bag.records if record.topic == LATCHED).message.transforms[0].transform
        pose.translation = MSG["Vector3"](*turn.apply(bag.info["xyz"]))
        pose.rotation = MSG["Quaternion"](*(turn * Rotation.from_quat(bag.info["quat"])).as_quat())


def stray_samples(bag: Recording) -> None:
    samples = bag.samples
    for record, value in zip(samples[103::97], [np.nan, 1e9, 35.0, np.inf, -300.0] * 9, strict=False):
        record.message.angular_velocity.y = record.message.linear_acceleration.x = value
    for record, seconds in zip(samples[150::211], [1e4, -1e4, 0.2, -2, -1.75e9] * 9, strict=False):
        record.stamp_ns += round(seconds * SECOND)
    bag.clouds[70].stamp_ns += 3600 * SECOND
    bag.clouds[140].stamp_ns = 0


def reordered_samples(bag: Recording) -> None:
    for early, late in zip(bag.samples[20::7], bag.samples[22::7], strict=False):
        early.message, late.message = late.message, early.message


def repeated_stamps(bag: Recording, burst: int) -> None:
    samples = bag.samples
    for index, record in enumerate(samples):
        record.stamp_ns = samples[index - index % burst].stamp_ns


def saturation(bag: Recording) -> None:
    _change_imu(bag, lambda w, a: (w.clip(-(top := np.quantile(np.abs(w), 0.95)), top), a))


def vibration(bag: Recording) -> None:
    def shake(count: int) -> np.ndarray:
        hum = np.sin(2 * np.pi * 0.01 * np.arange(count)[:, None] * [31, 37, 43])
        return hum + 0.4 * bag.rng.normal(size=(count, 3))

    _change_imu(bag, lambda w, a: (w + 0.15 * shake(len(w)), a + 6 * shake(len(a))))


def thinned(bag: Recording, sensor: str, keep_every: int) -> None:
    bag.remove([record for index, record in enumerate(bag.of(sensor)) if index % keep_every])


def silent(bag: Recording, sensor: str, seconds: float, start_s: float = MIDDLE_S) -> None:
    bag.remove(bag.of(sensor, start_s, seconds))


def imu_clock(bag: Recording, seconds: float, start_s: float = 0) -> None:
    for record in bag.of("imu", start_s):
        record.stamp_ns += round(seconds * SECOND)


def time_jump(bag: Recording) -> None:
    """The host's clock, which all stamps come from, is set an hour ahead."""
    later = bag.of("imu", MIDDLE_S) + bag.of("lidar", MIDDLE_S)
    bag.truth[bag.truth[:, 0] >= bag.truth[0, 0] + MIDDLE_S - 0.002, 0] += 3600
    for record in later:
        record.stamp_ns, record.arrival_ns = record.stamp_ns + 3600 * SECOND, record.arrival_ns + 3600 * SECOND


def cut_file(bag: Recording) -> None:
    bag.share_kept = 0.7


class Fault(NamedTuple):
    apply: Callable[[Recording], None]
    limit_m: float | None  # None: only reported


def _fault(limit_m: float | None, function: Callable[..., None], **settings: Any) -> Fault:
    return Fault(partial(function, **settings), limit_m)


FAULTS = {
    "ouster-times": _fault(0.02, time_layout, field="t", kind="u4", unit=1e-9, origin="start", stamp="start"),
    "stamp-at-end": _fault(0.02, time_layout, field="t", kind="u4", unit=1e-9, origin="start", stamp="end"),
    "milliseconds": _fault(0.02, time_layout, field="time", kind="f4", unit=1e-3, origin="end", stamp="end"),
    "absolute-s": _fault(0.02, time_layout, field="timestamp", kind="f8", unit=1, origin="epoch", stamp="end"),
    "absolute-ns": _fault(0.02, time_layout, field="timestamp", kind="f8", unit=1e-9, origin="epoch", stamp="start"),
    "big-endian": _fault(0.02, big_endian_doubles),
    "stray-points": _fault(0.02, stray_points),
    "partial-sweeps": _fault(0.02, partial_sweeps),
    "accel-in-g": _fault(0.02, units, accel=9.80665),
    "gyro-in-degrees": _fault(0.02, units, gyro=np.pi / 180),
    "remounted": _fault(0.02, remounted, rpy_deg=(170, -50, 95), tell_tf=True),
    "stray-samples": _fault(0.02, stray_samples),
    "reordered-samples": _fault(0.02, reordered_samples),
    "empty-scans": _fault(0.02, empty_scans),
    "cut-file": _fault(0.02, cut_file),
    "imu-35ms-late": _fault(0.015, imu_clock, seconds=0.035),
    "imu-35ms-early": _fault(0.015, imu_clock, seconds=-0.035),
    "no-times": _fault(0.03, no_times),
    "no-times-at-start": _fault(0.03, no_times, stamp="start"),
    "zero-times": _fault(0.03, no_times, zeroed=True),
    "half-the-scans": _fault(0.03, thinned, sensor="lidar", keep_every=2),
    "repeated-stamps": _fault(0.03, repeated_stamps, burst=4),
    "unrelated-clocks": _fault(0.03, imu_clock, seconds=-1_749_998_765.4321),
    "imu-gap-1s": _fault(0.10, silent, sensor="imu", seconds=1),
    "imu-gap-3s": _fault(0.10, silent, sensor="imu", seconds=3),
    "lidar-gap-1s": _fault(0.10, silent, sensor="lidar", seconds=1),
    "lidar-gap-3s": _fault(0.10, silent, sensor="lidar", seconds=3),
    "covered": _fault(0.10, covered),
    "imu-dies": _fault(0.10, silent, sensor="imu", seconds=np.inf),
    "no-imu": _fault(0.20, silent, sensor="imu", seconds=np.inf, start_s=0),
    "imu-starts-late": _fault(0.20, silent, sensor="imu", seconds=8, start_s=0),
    "imu-150ms-late": _fault(None, imu_clock, seconds=0.15),
    "imu-120ms-early": _fault(None, imu_clock, seconds=-0.12),
    "imu-clock-jump": _fault(None, imu_clock, seconds=-40, start_s=MIDDLE_S),
    "time-jump": _fault(None, time_jump),
    "wrong-extrinsic": _fault(None, remounted, rpy_deg=(0, 0, 90), tell_tf=False),
    "saturation": _fault(None, saturation),
    "vibration": _fault(None, vibration),
    "imu-at-10hz": _fault(None, thinned, sensor="imu", keep_every=10),
}
