"""A simulated recording, saved as other programs save theirs."""

import struct

import laspy
import lzf
import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.config.loader import load_config
from dlio_py.sources.opening import open_source

PLY_TYPES = {"f4": "float", "f8": "double", "u1": "uchar", "u2": "ushort", "u4": "uint"}


def records_of(scan, times="relative"):
    """With the fields of the simulator's bags: `ouster` for relative times, and `hesai` for absolute ones."""
    columns = dict(zip("xyz", scan.points.T, strict=True))
    columns |= {} if scan.intensity is None else {"intensity": scan.intensity}
    if times == "relative":
        columns["t"] = np.round(scan.times.astype(float) * 1e9).astype("u4")
    elif times == "absolute":
        columns["timestamp"] = scan.stamp_ns / 1e9 + scan.times.astype(float)
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def text_of(records):
    formats = [{"f4": "%.9g", "f8": "%.17g"}.get(records.dtype[name].str[1:], "%d") for name in records.dtype.names]
    return "".join(" ".join(formats) % row + "\n" for row in records.tolist()).encode()


def pcd(records, encoding="binary"):
    kinds = [records.dtype[name] for name in records.dtype.names]
    header = (
        f"# .PCD v0.7\nVERSION 0.7\nFIELDS {' '.join(records.dtype.names)}\n"
        f"SIZE {' '.join(str(kind.base.itemsize) for kind in kinds)}\n"
        f"TYPE {' '.join(kind.base.kind.upper() for kind in kinds)}\n"
        f"COUNT {' '.join(str(kind.itemsize // kind.base.itemsize) for kind in kinds)}\n"
        f"WIDTH {len(records)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {len(records)}\nDATA {encoding}\n"
    ).encode()
    if encoding != "binary_compressed":
        return header + (text_of(records) if encoding == "ascii" else records.tobytes())
    plain = b"".join(records[name].tobytes() for name in records.dtype.names)
    packed = lzf.compress(plain, 2 * len(plain) + 16)
    return header + struct.pack("<II", len(packed), len(plain)) + packed


def ply(records, encoding="binary_little_endian"):
    properties = "".join(f"property {PLY_TYPES[records.dtype[n].str[1:]]} {n}\n" for n in records.dtype.names)
    header = f"ply\nformat {encoding} 1.0\nelement vertex {len(records)}\n{properties}end_header\n".encode()
    order = ">" if "big" in encoding else "<"
    body = text_of(records) if encoding == "ascii" else records.astype(records.dtype.newbyteorder(order)).tobytes()
    return header + body


def write_las(path, records):
    data = laspy.create(point_format=1)
    data.header.scales = [1e-4] * 3
    data.x, data.y, data.z, data.gps_time = records["x"], records["y"], records["z"], records["timestamp"]
    data.intensity = records["intensity"] if "intensity" in records.dtype.names else np.zeros(len(records))
    data.write(path)


def kitti_bin(points, intensity=0.5):
    return np.c_[points, np.broadcast_to(intensity, len(points))].astype("<f4").tobytes()


def seconds(stamp_ns):
    return "{}.{:09d}".format(*divmod(stamp_ns, 10**9))


def write_imu(path, samples):
    """As in EuRoC."""
    names = [f"w_RS_S_{axis} [rad s^-1]" for axis in "xyz"] + [f"a_RS_S_{axis} [m s^-2]" for axis in "xyz"]
    rows = [",".join(map(repr, (stamp_ns, *gyro, *accel))) for stamp_ns, gyro, accel in samples]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([",".join(["#timestamp [ns]", *names]), *rows]) + "\n")


def write_files(folder, contents):
    """`contents` are by name."""
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def messages_in(given, window=None, **settings):
    """Each topic's messages, and the log."""
    log, found = LogOnce.unheard(), {}
    with open_source(given, load_config(None, settings), log, window) as (source, _):
        for topic, _, content in source.messages(source.types):
            found.setdefault(topic, []).append(content)
    return found, log
