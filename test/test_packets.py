"""Packet captures, and bags of packets."""

import struct
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from packet_files import (
    BEAMS,
    BOOT_NS,
    PIXELS,
    RECORDING,
    T_IMU_LIDAR,
    Header,
    PacketMsg,
    String,
    Time,
    VelodynePacket,
    VelodyneScan,
    capture,
    metadata,
    ouster_packets,
    velodyne_packets,
    write_bag,
)
from source_files import messages_in, write_files

import dlio_py
from dlio_py import DlioError
from dlio_py.common import extras
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.cloud import decode
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.recording import START_NS
from dlio_py.sources.pcap import Capture

needs_velodyne = pytest.mark.skipif(not extras.is_installed("velodyne_decoder"), reason="no velodyne-decoder")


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
