"""Packets, captures and bags of them, built from the vendors' layouts."""

import json
import struct

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from dlio_py.common.geometry import transform
from dlio_py.sim.motion import poses
from dlio_py.sim.recording import START_NS, simulate

RECORDING = simulate(2.0)
BEAMS, COLUMNS, BOOT_NS = 32, 256, START_NS - 77 * 10**9  # the Ouster counts from when it was switched on
ALTITUDES, AZIMUTHS = np.linspace(22, -22, BEAMS), np.resize([4.2, 1.4, -1.4, -4.2], BEAMS)
T_IMU_LIDAR = transform((-0.006253, 0.011775, 0.028535), (0, 0, 1, 0))
PIXELS = {  # from a range in mm and a reflectivity. Flags are set beside the range.
    "LEGACY": lambda mm, shade: np.stack([mm | 1 << 28, shade, 0 * mm], -1),
    "RNG19_RFL8_SIG16_NIR16": lambda mm, shade: np.stack([mm | 1 << 19, shade | 999 << 16, 0 * mm], -1),
    "RNG19_RFL8_SIG16_NIR16_DUAL": lambda mm, shade: np.stack([mm | shade << 24, mm + 500, 0 * mm, 0 * mm], -1),
    "RNG15_RFL8_NIR8": lambda mm, shade: (mm + 4) // 8 | 1 << 15 | shade << 16,
    "FUSA_RNG15_RFL8_NIR8_DUAL": lambda mm, shade: np.stack([(mm + 4) // 8 | shade << 16, 0 * mm], -1),
}
DEFINITIONS = {
    "ouster_ros/msg/PacketMsg": "uint8[] buf",
    "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
    "velodyne_msgs/msg/VelodyneScan": "std_msgs/Header header\nVelodynePacket[] packets",
    "point_cloud_interfaces/msg/CompressedPointCloud2": "std_msgs/Header header\nuint32 height\nuint32 width\n"
    "sensor_msgs/PointField[] fields\nbool is_bigendian\nuint32 point_step\nuint32 row_step\n"
    "uint8[] compressed_data\nbool is_dense\nstring format",
}
STORE = get_typestore(Stores.ROS2_HUMBLE)
for name, definition in DEFINITIONS.items():
    STORE.register(get_types_from_msg(definition, name))
PacketMsg, VelodynePacket, VelodyneScan, Compressed = (STORE.types[name] for name in DEFINITIONS)
Time, Header, String = (
    STORE.types[f"{p}/msg/{n}"]
    for p, n in map(str.split, ("builtin_interfaces Time", "std_msgs Header", "std_msgs String"))
)


def ranges(seconds, azimuths, altitudes, T_imu_lidar, starts=0.0):
    """(N, beams), in the simulated room; and the rays. `starts` are (N, 1, 3), in the LiDAR's frame."""
    rays = np.stack(
        np.broadcast_arrays(
            np.cos(azimuths) * np.cos(altitudes), np.sin(azimuths) * np.cos(altitudes), np.sin(altitudes)
        ),
        -1,
    )
    rotations, positions = poses(RECORDING.motion, seconds)
    R = (rotations @ T_imu_lidar[:3, :3]).transpose(0, 2, 1)
    origins = (positions + rotations @ T_imu_lidar[:3, 3])[:, None] + (starts + np.zeros((len(R), 1, 3))) @ R
    return np.nan_to_num(RECORDING.world.cast(origins, rays @ R, seconds[:, None]), posinf=0), rays


def metadata(profile="LEGACY", serial=122200000001, **changes):
    layout = {"pixels_per_column": BEAMS, "columns_per_frame": COLUMNS, "udp_profile_lidar": profile} | changes
    beams = {"beam_altitude_angles": ALTITUDES.tolist(), "beam_azimuth_angles": AZIMUTHS.tolist()}
    beams["lidar_origin_to_beam_origin_mm"] = 27.0
    return json.dumps({"sensor_info": {"prod_sn": str(serial)}, "beam_intrinsics": beams, "lidar_data_format": layout})


def ouster_packets(profile="LEGACY", turns=1):
    """Each with its arrival and port; and the true points."""
    numbers = np.arange(turns * COLUMNS)
    seconds, angles = numbers / COLUMNS / 10, -2 * np.pi * numbers[:, None] / COLUMNS
    starts = 0.027 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
    metres, rays = ranges(seconds, angles - np.radians(AZIMUTHS), np.radians(ALTITUDES), T_IMU_LIDAR, starts)
    mm = np.rint(1000 * (metres + 0.027) * (metres > 0)).astype("<u4")
    pixels, packets = PIXELS[profile](mm, 0 * mm + np.arange(BEAMS, dtype="<u4")), []
    for first in numbers[::16].tolist():
        turn, body = first // COLUMNS + 7, b""
        for number in range(first, first + 16):
            stamp_ns, data = START_NS - BOOT_NS + round(seconds[number] * 1e9), pixels[number].tobytes()
            if profile == "LEGACY":
                body += struct.pack("<QHHI", stamp_ns, number % COLUMNS, turn, 0) + data + b"\xff" * 4
            else:
                body += struct.pack("<QHH", stamp_ns, number % COLUMNS, 1) + data
        head = struct.pack("<B3xI3x", 1, turn) if "FUSA" in profile else struct.pack("<HH3x", 1, turn)
        head = (head + (122200000001).to_bytes(5, "little")).ljust(32, b"\0")
        packets.append((BOOT_NS + stamp_ns, 7502, body if profile == "LEGACY" else head + body + bytes(32)))
    for stamp_ns, gyro, accel in RECORDING.imu[: 20 * turns : 2]:
        data = struct.pack("<3Q6f", 0, 0, stamp_ns - BOOT_NS, *np.divide(accel, 9.80665), *np.degrees(gyro))
        packets.append((stamp_ns, 7503, data))
    return sorted(packets), (starts + metres[..., None] * rays)[metres > 0]


def velodyne_packets(seconds=0.35, model=0x22, step=1327.104e-6):
    """Of a VLP-16, whose clock passes the full hour after 0.15 s."""
    starts = np.arange(0, seconds, step)
    firings = (starts[:, None] + np.arange(24) * step / 24).ravel()
    altitudes = np.radians([-15, 1, -13, 3, -11, 5, -9, 7, -7, 9, -5, 11, -3, 13, -1, 15])
    metres, _ = ranges(firings, -20 * np.pi * (firings[:, None] + np.arange(16) * 2.304e-6), altitudes, np.eye(4))
    blocks = np.zeros((len(starts), 12), [("flag", "<u2"), ("azimuth", "<u2"), ("shots", "<u2, u1", 32)])
    blocks["flag"], blocks["azimuth"] = 0xEEFF, np.rint(firings[::2] * 360_000).reshape(-1, 12) % 36_000
    blocks["shots"]["f0"] = np.rint(metres * 500).reshape(-1, 12, 32)
    ends = [struct.pack("<IBB", round((start - 0.15) * 1e6) % 3_600_000_000, 0x37, model) for start in starts]
    return [
        (START_NS + round(t * 1e9), 2368, b.tobytes() + end) for t, b, end in zip(starts, blocks, ends, strict=True)
    ]


def frames_of(number, port, payload, version=4, mtu=1480):
    datagram = struct.pack(">4H", 1, port, len(payload) + 8, 0) + payload
    for at in range(0, len(datagram), mtu):
        part, more = datagram[at : at + mtu], at + mtu < len(datagram)
        if version == 4:
            fields = 0x45, 20 + len(part), number % 65536, more << 13 | at // 8, 64, 17, bytes([10, 0, 0, 5])
            yield struct.pack(">BxHHHBB2x4s4x", *fields) + part
        else:
            yield (
                struct.pack(">IHBx16s16xBxHI", 6 << 28, 8 + len(part), 44, bytes(15) + b"\5", 17, at | more, number)
                + part
            )


def capture(packets, kind="pcap", link="ethernet", order="<", backwards=False, **ip):
    number, head = {"ethernet": (1, bytes(14)), "vlan": (1, bytes(12) + b"\x81" + bytes(5)), "any": (113, bytes(16))}[
        link
    ]
    records = [
        (ns, head + frame)
        for n, (ns, port, payload) in enumerate(packets)
        for frame in list(frames_of(n, port, payload, **ip))[:: -1 if backwards else 1]
    ]
    if kind != "pcapng":
        magic, tick = (0xA1B23C4D, 1) if kind == "nanoseconds" else (0xA1B2C3D4, 1000)
        parts = (struct.pack(order + "4I", ns // 10**9, ns % 10**9 // tick, len(f), len(f)) + f for ns, f in records)
        return struct.pack(order + "IHH8xII", magic, 2, 4, 65535, number) + b"".join(parts)

    def block(code, body):
        size = struct.pack(order + "I", 12 + len(body) + -len(body) % 4)
        return struct.pack(order + "I", code) + size + body + bytes(-len(body) % 4) + size

    start = block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))
    start += block(1, struct.pack(order + "H2xIHHB7x", number, 0, 9, 1, 9))
    parts = (block(6, struct.pack(order + "5I", 0, *divmod(ns, 2**32), len(f), len(f)) + f) for ns, f in records)
    return start + b"".join(parts)


def write_bag(path, stamped):
    is_ros1, connections = path.suffix == ".bag", {}
    with rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, version=8) as writer:
        for topic, arrival_ns, message in stamped:
            kind = message.__msgtype__
            connections[topic] = connections.get(topic) or writer.add_connection(topic, kind, typestore=STORE)
            data = STORE.serialize_cdr(message, kind)
            writer.write(connections[topic], arrival_ns, STORE.cdr_to_ros1(data, kind) if is_ros1 else data)
    return path
