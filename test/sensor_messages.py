"""Plain stand-ins for driver messages, and a way to run them through a Frontend."""

from dataclasses import dataclass, field
from types import SimpleNamespace as NS

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.sensors.discovery import Selection
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.frontend import Frontend
from dlio_py.sensors.measurements import ImuSample, Restart

S, MS = 10**9, 10**6
EPOCH = 1_750_000_000 * S
DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}


def header(stamp_ns, frame):
    return NS(stamp=NS(sec=stamp_ns // S, nanosec=stamp_ns % S), frame_id=frame)


def sweep(beams=8, columns=120, by_ring=False, direction=-1, seam=0.0, arc=2 * np.pi):
    """A spinning LiDAR's points, and the share of the sweep at which each is taken."""
    phase, elevation = np.meshgrid(np.arange(columns) / columns, np.linspace(0.25, -0.25, beams))
    azimuth = seam + direction * arc * phase
    ranges = 8 + 3 * np.sin(3 * azimuth)
    xyz = np.stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)], -1) * ranges[..., None]
    xyz, phase = (xyz, phase) if by_ring else (xyz.transpose(1, 0, 2), phase.T)
    return xyz.reshape(-1, 3).astype(np.float32), phase.ravel()


XYZ, PHASE = sweep()


def cloud(stamp_ns, xyz=XYZ, step=32, *, frame="lidar", rows=1, padding=0, order="<", coordinate="f4", **fields):
    """A PointCloud2 with x, y, z and `name=(format, offset, values)`."""
    fields = {axis: (coordinate, int(coordinate[1]) * i, xyz[:, i]) for i, axis in enumerate("xyz")} | fields
    formats, offsets = [order + kind for kind, _, _ in fields.values()], [offset for _, offset, _ in fields.values()]
    records = np.zeros(len(xyz), {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": step})
    for name, (_, _, values) in fields.items():
        records[name] = values
    width = len(xyz) // rows
    data = np.pad(records.view(np.uint8).reshape(rows, width * step), ((0, 0), (0, padding))).tobytes()
    declared = [NS(name=name, offset=at, datatype=DATATYPES[kind], count=1) for name, (kind, at, _) in fields.items()]
    shape = {"height": rows, "width": width, "point_step": step, "row_step": width * step + padding}
    return NS(header=header(stamp_ns, frame), fields=declared, is_bigendian=order == ">", data=data, **shape)


def velodyne(end_ns, xyz=XYZ, frame="lidar", period=0.1):
    return cloud(end_ns, xyz, 22, frame=frame, time=("f4", 18, (PHASE - PHASE[-1])[: len(xyz)] * period))


def imu(stamp_ns, gyro=(0.0, 0.0, 0.0), accel=(0.0, 0.0, 9.8), frame="imu"):
    w, a = (NS(x=x, y=y, z=z) for x, y, z in (gyro, accel))
    covariances = {"angular_velocity_covariance": [0.0] * 9, "linear_acceleration_covariance": [0.0] * 9}
    return NS(header=header(stamp_ns, frame), angular_velocity=w, linear_acceleration=a, **covariances)


def tf(parent, child, xyz=(0.0, 0.0, 0.0), xyzw=(0.0, 0.0, 0.0, 1.0), stamp_ns=0):
    pose = NS(translation=NS(**dict(zip("xyz", xyz, strict=True))), rotation=NS(**dict(zip("xyzw", xyzw, strict=True))))
    return NS(transforms=[NS(header=header(stamp_ns, parent), child_frame_id=child, transform=pose)])


def tree_of(*messages):
    tree = StaticTree()
    for message in messages:
        tree.add(message)
    return tree


def lidar_log(seconds=3.0, make=velodyne, topic="/points", period_ms=100, phase_ms=0, start=EPOCH):
    """(arrival, topic, message) rows. `make` gets the end of each sweep."""
    ends = range(start + (period_ms + phase_ms) * MS, start + int(seconds * S), period_ms * MS)
    return [(end + 12 * MS, topic, make(end)) for end in ends]


def imu_log(seconds=3.0, stamp=lambda t: t, period_ms=10, start=EPOCH, **values):
    """Unless it is given, the gyro's x is the true time since the start, in units of 100 s."""
    times = range(start, start + int(seconds * S) + 1, period_ms * MS)
    return [(t + MS, "/imu", imu(stamp(t), **{"gyro": ((t - start) / S / 100, 0, 0)} | values)) for t in times]


def without(rows, start_s, end_s):
    return [row for row in rows if not start_s * S <= row[0] - EPOCH < end_s * S]


def by_arrival(*logs):
    return sorted((row for rows in logs for row in rows), key=lambda row: row[0])


@dataclass
class Run:
    frontend: Frontend
    log: LogOnce
    events: list = field(default_factory=list)
    released: list = field(default_factory=list)  # the arrival time at which each sweep came out

    def feed(self, rows):
        for arrival, topic, message in rows:
            if topic == "/imu":
                events = self.frontend.add_imu(message, arrival)
            elif topic == "/wheels":
                events = self.frontend.add_wheels(message, arrival)
            elif topic == "/tf":
                events = self.frontend.add_tf(message)
            else:
                events = self.frontend.add_cloud(topic, message, arrival)
            self.events += events
            self.released += [arrival for event in events if type(event) is tuple]
        return self

    def flush(self):
        self.events += self.frontend.flush()
        return self

    @property
    def sweeps(self):
        return [event for event in self.events if type(event) is tuple]

    @property
    def ends(self):
        return [sweep[0].end_ns for sweep in self.sweeps]

    @property
    def samples(self):
        return [event for event in self.events if isinstance(event, ImuSample)]

    @property
    def restarts(self):
        return [event for event in self.events if isinstance(event, Restart)]

    @property
    def imu_error_ms(self):
        """The worst distance of a sample's stamp from the true time that `imu_log` put in its gyro."""
        return max(abs((sample.stamp_ns - EPOCH) / MS - sample.gyro[0] * 1e5) for sample in self.samples)

    def warned(self, words):
        return any(words in warning for warning in self.log.warnings)


def start(settings=None, tree=None, lidars=None, imu_topic="/imu"):
    tree = tree or tree_of(tf("imu", "lidar", (0.1, 0, 0.2)), tf("imu", "rear", (-1, 0, 0)))
    log, selection = LogOnce(lambda *_: None), Selection(lidars or {"main": "/points"}, imu_topic)
    return Run(Frontend(load_config(None, settings), selection, tree, log), log)


def run(*logs, **options):
    return start(**options).feed(by_arrival(*logs)).flush()


TWO = {"main": "/points", "rear": "/rear"}


def rear_log(seconds, shift=0):
    return lidar_log(seconds, lambda end: velodyne(end + shift, frame="rear"), "/rear", phase_ms=37)


def assert_in_order(result):
    newest = {}
    for event in result.events:
        if isinstance(event, Restart):
            newest = {}
            continue
        stamp = event.stamp_ns if isinstance(event, ImuSample) else event[0].end_ns
        assert stamp > newest.get(type(event), -np.inf)
        newest[type(event)] = stamp
        assert isinstance(event, ImuSample) or all(scan.end_ns <= stamp for scan in event)
