"""Packet captures, bags of packets, and compressed clouds. The packets are built from the vendors' layouts."""

import gzip
import json
import struct
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from source_files import messages_in, write_files

import dlio_py
from dlio_py import DlioError
from dlio_py.bags.storage import zstd
from dlio_py.common import extras
from dlio_py.common.geometry import transform
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.cloud import decode
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.devices import Lidar
from dlio_py.sim.messages import messages
from dlio_py.sim.motion import poses
from dlio_py.sim.recording import START_NS, simulate
from dlio_py.sources.pcap import Capture

needs_velodyne = pytest.mark.skipif(not extras.is_installed("velodyne_decoder"), reason="no velodyne-decoder")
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


def ate(source, output, **options):
    summary = dlio_py.run(source, output, save_map=False, **options)
    results = dlio_py.load_results(output)
    return RECORDING.ate(results.stamps_ns, results.poses[:, :3, 3]), summary


def datagrams(file):
    with Capture(file, log := LogOnce.unheard()) as source:
        return [(at // 1000, topic, bytes(data.buf)) for topic, at, data in source.messages(source.types)], log


@settings(max_examples=40)
@given(
    kind=st.sampled_from(["pcap", "nanoseconds", "pcapng"]),
    link=st.sampled_from(["ethernet", "vlan", "any"]),
    order=st.sampled_from("<>"),
    version=st.sampled_from([4, 6]),
    backwards=st.booleans(),
    size=st.integers(1, 30_000),
)
def test_every_datagram_of_a_capture_is_read_once(tmp_path_factory, kind, link, order, version, backwards, size):
    """The larger ones fill three chunks."""
    packets = [(START_NS + n * 10**6, 7502, bytes([n]) * size) for n in range(90)]
    content = capture(packets, kind, link, order, backwards, version=version)
    found, log = datagrams(write_files(tmp_path_factory.mktemp("pcap"), {"a": content}) / "a")
    topic = f"/{'10.0.0.5' if version == 4 else '::5'}/7502/{size}"
    assert found == [(ns // 1000, topic, payload) for ns, _, payload in packets] and not log.warnings


def test_a_cut_capture_gives_its_whole_datagrams(tmp_path):
    content = capture([(START_NS + n, 7502, bytes([n]) * 4000) for n in range(5)])
    found, log = datagrams(write_files(tmp_path, {"a": content[:-100]}) / "a")
    assert len(found) == 4 and "cut off" in log.warnings[0]


@pytest.mark.parametrize("profile", PIXELS)
def test_each_ouster_profile_gives_the_true_points(tmp_path, profile):
    packets, points = ouster_packets(profile)
    found, log = messages_in(write_files(tmp_path, {"a.pcap": capture(packets), "meta.json": metadata(profile)}))
    (cloud,) = map(decode, found["/10.0.0.5/7502"])
    assert np.abs(cloud.points - points).max() < (0.005 if "RNG15" in profile else 0.001) and not log.warnings
    assert abs(cloud.stamp_ns - START_NS) < 2000 and cloud.times.max() == round(255 / 256 * 1e8)
    assert cloud.intensity[:BEAMS].tolist() == list(range(BEAMS))
    sample, true = found["/10.0.0.5/7502/imu"][1], RECORDING.imu[2]
    assert abs(stamp_of(sample) - true.stamp_ns) < 2000
    assert [*sample.angular_velocity, *sample.linear_acceleration] == pytest.approx([*true.gyro, *true.accel], abs=1e-5)


def test_an_ousters_imu_may_send_several_samples_at_once(tmp_path):
    rows = [struct.pack("<QHH6f", START_NS - BOOT_NS + n * 10**6, n, n != 2, 1, 2, 9, 0.25, 0.5, n) for n in range(8)]
    packets = [p for p in ouster_packets()[0] if p[1] == 7502] + [
        (START_NS + 10**8, 7503, bytes(132) + b"".join(rows) + bytes(32))
    ]
    write_files(tmp_path, {"a.pcap": capture(packets), "a.json": metadata(udp_profile_imu="ACCEL32_GYRO32_NMEA")})
    samples = messages_in(tmp_path)[0]["/10.0.0.5/7502/imu"]
    assert [s.angular_velocity for s in samples] == [(0.25, 0.5, n) for n in range(8) if n != 2]
    assert samples[0].linear_acceleration == (1, 2, 9)


@pytest.mark.parametrize("kind", ["a.pcap", "ros2", "ros1.bag"])
def test_ouster_packets_run_with_their_imu_and_no_configuration(tmp_path, kind):
    packets = ouster_packets(turns=20)[0]
    packets[100:] = packets[101:108] + packets[100:101] + packets[109:]  # one comes late, and one is lost
    if kind == "a.pcap":
        write_files(tmp_path, {kind: capture(packets), "a.json": metadata()})
    else:  # ROS 1's older driver records a byte more, and no metadata
        names, more = {7502: "/ouster/lidar_packets", 7503: "/ouster/imu_packets"}, b"\0" * (kind == "ros1.bag")
        stamped = [(names[port], ns, PacketMsg(np.frombuffer(data + more, "u1"))) for ns, port, data in packets]
        write_bag(tmp_path / kind, [("/ouster/metadata", START_NS, String(metadata()))] * (not more) + stamped)
        write_files(tmp_path, {"os.json": metadata()} if more else {})
    error, summary = ate(tmp_path / kind, tmp_path / "out", start=0.25)
    assert error < 0.02 and summary["imu"]["used"] and not summary["warnings"] and summary["scans"] == 17
    assert summary["lidars"]["main"]["translation"] == pytest.approx(T_IMU_LIDAR[:3, 3])


def test_the_metadata_must_be_the_sensors_own(tmp_path):
    profile, file = "RNG19_RFL8_SIG16_NIR16", tmp_path / "a.pcap"
    others = {"a.json": metadata(profile, serial=5), "b.json": metadata(), "c.json": "[1]"}
    write_files(tmp_path, {"a.pcap": capture(ouster_packets(profile)[0])} | others)
    with pytest.raises(DlioError, match="no Ouster metadata that fits them.*name the .json"):
        messages_in(file)
    assert "of the sensor 5" in messages_in([file, tmp_path / "a.json"])[1].warnings[0]
    assert "z.json" in messages_in(write_files(tmp_path, {"z.json": metadata(profile)}))[1].findings[0]
    with pytest.raises(DlioError, match="c.json is no whole Ouster metadata"):
        messages_in([file, tmp_path / "c.json"])
    write_files(tmp_path, {"a.pcap": capture(ouster_packets()[0]), "d.json": metadata(serial=6)})
    with pytest.raises(DlioError, match="Both .* fit"):
        messages_in(file)


@needs_velodyne
@pytest.mark.parametrize("kind", ["a.pcapng", "ros2", "ros1.bag"])
def test_velodyne_packets_run(tmp_path, kind):
    packets = velodyne_packets(1.5)
    if kind == "a.pcapng":
        write_files(
            tmp_path, {kind: capture([*packets[:9], (packets[9][0], 8308, bytes(512)), *packets[9:]], "pcapng")}
        )
    else:
        turns = [packets[first : first + 76] for first in range(0, len(packets), 76)]
        turns = [
            [VelodynePacket(Time(*divmod(ns, 10**9)), np.frombuffer(d, "u1")) for ns, _, d in turn] for turn in turns
        ]
        scans = [VelodyneScan(Header(turn[-1].stamp, "velodyne"), turn) for turn in turns]
        write_bag(tmp_path / kind, [("/velodyne_packets", stamp_of(scan) + 10**6, scan) for scan in scans])
    error, summary = ate(tmp_path / kind, tmp_path / "out")
    assert error < 0.05 and summary["scans"] == 15 and len(summary["warnings"]) == 1  # that there is no IMU


@needs_velodyne
@pytest.mark.parametrize(("step", "model"), [(1327.104e-6, "VLP16"), (552.96e-6, "HDL32E")])
def test_a_vlp_16_that_calls_itself_an_hdl_32e_is_known_by_its_pace(tmp_path, step, model):
    write_files(tmp_path, {"a.pcap": capture(velodyne_packets(0.1, 0x21, step))})
    assert model in messages_in(tmp_path)[1].findings[0]


@needs_velodyne
def test_an_hdl_64e_is_decoded_by_the_calibration_that_it_sends(tmp_path):
    """Of each 16 packets, nine end in a part of the date and seven in a byte of that. All beams point 7 deg down."""
    lasers = b"".join(struct.pack("<Bh16xBB7x", laser, -700, 0, 255) for laser in range(64))[:-7]
    status = iter(2 * (b"UNIT#\0\0" + lasers + bytes([20, 1, 1]).ljust(26, b"\0") + struct.pack("<H", 1820)))
    blocks, packets = np.zeros(12, [("flag", "<u2"), ("azimuth", "<u2"), ("shots", "<u2, u1", 32)]), []
    blocks["flag"], blocks["shots"]["f0"] = [0xEEFF, 0xDDFF] * 6, 5000
    for number in range(4200):
        kind = b"HMSDNYGTV1234567"[number % 16]
        blocks["azimuth"] = (number * 6 + np.arange(12) // 2) * 17 % 36_000
        end = struct.pack("<IBB", 288 * number, kind, 1 if number % 16 < 9 else next(status))
        packets.append((START_NS + 288_000 * number, 2368, blocks.tobytes() + end))
    found, log = messages_in(write_files(tmp_path, {"a.pcap": capture(packets)}), (0, 0.2))
    heights = decode(found["/10.0.0.5/2368"][0]).points[:, 2]
    assert "HDL64E_S2" in log.findings[0] and np.abs(heights + 10 * np.sin(np.radians(7))).max() < 1e-3


@needs_velodyne
def test_the_command_reads_a_velodyne_capture_and_exits_quietly(tmp_path):
    write_files(tmp_path, {"a.pcap": capture(velodyne_packets())})
    command = [sys.executable, "-m", "dlio_py", "run", tmp_path / "a.pcap", "-o", tmp_path / "out", "--no-map"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0 and "4 poses of velodyne" in done.stdout and "leaked" not in done.stderr


@needs_velodyne
def test_what_cannot_be_decoded_names_the_way_out(tmp_path, monkeypatch):
    packets = velodyne_packets(0.05, model=0)
    status = [(ns, port, data[:-2] + bytes([72, n])) for n, (ns, port, data) in enumerate(packets)]
    cases = [(packets, "velodyne_pointcloud"), (status, "HDL-64E"), ([(START_NS, 53, b"dns")], "no whole packet")]
    for content, message in cases:
        with pytest.raises(DlioError, match=message):
            messages_in(write_files(tmp_path, {"a.pcap": capture(content)}))
    monkeypatch.setattr(extras, "is_installed", lambda _: False)
    with pytest.raises(DlioError, match=r"pip install.* velodyne-decoder .*dlio_py\[velodyne\]"):
        messages_in(write_files(tmp_path, {"a.pcap": capture(packets)}))


@pytest.fixture(scope="module")
def small_captures():
    kinds = [ouster_packets()[0][:5], velodyne_packets(0.01)][: 1 + extras.is_installed("velodyne_decoder")]
    return [capture(packets, kind) for packets in kinds for kind in ("pcap", "pcapng")]


@settings(max_examples=150)
@given(st.integers(0, 3), st.integers(0, 2**32))
def test_a_damaged_capture_gives_messages_or_a_refusal(small_captures, tmp_path_factory, index, seed):
    rng, files = np.random.default_rng(seed), {}
    for name, content in (("a.pcap", small_captures[index % len(small_captures)]), ("a.json", metadata().encode())):
        data = np.frombuffer(content, "u1").copy()
        places = rng.integers(0, rng.choice([200, len(data)]), rng.integers(0, 12 if name == "a.pcap" else 2))
        data[places] = rng.integers(0, 256, len(places))
        files[name] = data.tobytes()
    with suppress(DlioError):
        found, _ = messages_in(write_files(tmp_path_factory.mktemp("damaged"), files))
        assert sum(map(len, found.values())) < 12


def compressed(stamped, method):
    for topic, arrival_ns, m in stamped:
        if hasattr(m, "fields"):
            data = np.frombuffer({"zlib": gzip.compress}.get(method, zstd.compress)(m.data.tobytes()), "u1")
            layout = m.height, m.width, m.fields, False, m.point_step, m.row_step
            topic, m = f"{topic}/{method}", Compressed(m.header, *layout, data, True, method)
        yield topic, arrival_ns, m


@pytest.mark.parametrize("method", ["zlib", "zstd"])
def test_compressed_clouds_give_the_same_trajectory(tmp_path, method):
    stamped = messages(simulate(1.2, lidars=[Lidar(columns=128)]))
    for name, content in (("plain", stamped), ("packed", compressed(stamped, method))):
        dlio_py.run(write_bag(tmp_path / name, content), tmp_path / f"{name}-out", save_map=False)
    assert len({(tmp_path / f"{name}-out/trajectory.tum").read_text() for name in ("plain", "packed")}) == 1


def test_plain_clouds_stand_over_compressed_ones_unless_those_are_named(tmp_path):
    clouds = [stamped for stamped in messages(RECORDING) if "points" in stamped[0]][:2]
    packed = [*compressed(clouds, "zstd"), *compressed(clouds, "zlib"), *compressed(clouds, "draco")]
    packed[1][2].compressed_data = packed[1][2].compressed_data[::2].copy()

    def clouds_in(name, stamped, **settings):
        found, log = messages_in(write_bag(tmp_path / name, stamped), **settings)
        return {topic: len(found[topic]) for topic in found if hasattr(found[topic][0], "data")}, log.warnings

    assert clouds_in("both", clouds + packed) == ({"/lidar/points": 2}, [])
    assert (
        clouds_in("named", clouds + packed, **{"lidars.main.topic": "lidar/points/zlib"})[0]["/lidar/points/zlib"] == 2
    )
    depth = [("/camera/depth/points", *clouds[0][1:]), *packed[4:]]
    assert clouds_in("depth", depth, **{"lidars.main.topic": depth[0][0]})[0] == {depth[0][0]: 1}
    found, warnings = clouds_in("camera", [("/camera/depth/points", *clouds[0][1:]), *packed])
    assert found == {"/camera/depth/points": 1, "/lidar/points/zstd": 1} and "damaged" in warnings[0]


@pytest.mark.parametrize(
    ("method", "tool"), [("draco", "republish.*in_transport:=draco"), ("cloudini", "cloudini_rosbag")]
)
def test_other_compressions_name_the_tool_that_converts_them(tmp_path, method, tool):
    with pytest.raises(DlioError, match=tool):
        messages_in(write_bag(tmp_path / "bag", compressed(messages(RECORDING)[:30], method)))
