"""Reading bags: every container, whole, split, packed, cut off and damaged. `rosbags` writes them."""

import shutil
import sqlite3
import struct
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from dlio_py.bags.messages import decode
from dlio_py.bags.reader import Bag
from dlio_py.bags.storage import Channel
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors import cloud
from dlio_py.sim.messages import TYPES, messages, write_bag
from dlio_py.sim.recording import simulate

STAMPED = messages(simulate(4.0))  # several chunks in each container
KINDS = ["mcap", "mcap-storage", "mcap-file", "mcap-message", "sqlite3", "sqlite3-file", "sqlite3-message"]
KINDS += ["ros1", "ros1-lz4", "ros1-bz2", "loose"]


def ros1_bytes(message):
    return TYPES.cdr_to_ros1(TYPES.serialize_cdr(message, message.__msgtype__), message.__msgtype__)


def write_loose_mcap(path, stamped):
    """The ros1 profile, without chunks or a summary."""

    def record(opcode, body):
        return struct.pack("<BQ", opcode, len(body)) + body

    def strings(*texts):
        return b"".join(struct.pack("<I", len(text)) + text.encode() for text in texts)

    parts, keys = [b"\x89MCAP0\r\n", record(1, strings("ros1", ""))], {}
    for topic, time, message in stamped:
        if topic not in keys:
            key = keys[topic] = struct.pack("<H", len(keys) + 1)
            parts.append(record(3, key + strings(message.__msgtype__.replace("/msg", ""), "ros1msg", "")))
            parts.append(record(4, key + key + strings(topic.lstrip("/"), "ros1", "")))
        parts.append(record(5, keys[topic] + struct.pack("<IQQ", 0, time, time) + bytes(ros1_bytes(message))))
    path.write_bytes(b"".join([*parts, record(15, bytes(4)), record(2, bytes(20)), parts[0]]))
    return path


def write(folder, kind, stamped=STAMPED):
    """Returns the storage file."""
    container, _, compression = kind.upper().partition("-")
    folder.parent.mkdir(exist_ok=True)
    if container == "LOOSE":
        return write_loose_mcap(folder.with_suffix(".mcap"), stamped)
    if container == "ROS1":
        writer = rosbag1.Writer(folder.with_suffix(".bag"))
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(folder, version=9, storage_plugin=rosbag2.StoragePlugin[container])
        writer.set_compression(rosbag2.CompressionMode[compression or "NONE"], rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, time, message in stamped:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=TYPES)
            data = ros1_bytes(message) if container == "ROS1" else TYPES.serialize_cdr(message, message.__msgtype__)
            writer.write(connections[topic], time, data)
    return writer.path if container == "ROS1" else next(f for f in folder.iterdir() if f.name != "metadata.yaml")


def digest(stamped):
    def content(message):
        if hasattr(message, "transforms"):
            return message.transforms[0].child_frame_id
        return message.data.tobytes() if hasattr(message, "data") else message.angular_velocity.z

    return [(topic, time, hash(content(message))) for topic, time, message in stamped]


EXPECTED = digest(STAMPED)


def read(paths):
    log = LogOnce(lambda *_: None)
    with Bag(paths, log) as bag:
        return digest(bag.messages(bag.types)), log.warnings


def snapshot(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return {kind: write(tmp_path_factory.mktemp("bags") / "a", kind) for kind in KINDS}


@pytest.mark.parametrize("kind", KINDS)
def test_every_container_gives_every_message_and_is_left_as_it_was(files, kind):
    folder = files[kind].parent
    before = snapshot(folder)
    assert read(folder) == read(files[kind]) == (EXPECTED, [])
    assert snapshot(folder) == before
    with Bag(folder, LogOnce()) as bag:
        assert bag.counts == {"/tf_static": 1, "/imu/data": 802, "/lidar/points": 40}
        assert bag.types["/imu/data"] == "sensor_msgs/msg/Imu"
        assert (bag.start_ns, bag.end_ns) == (STAMPED[0][1], STAMPED[-1][1])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.45, 0.9])
def test_a_cut_file_gives_what_is_there(files, tmp_path, kind, share):
    data = files[kind].read_bytes()
    (tmp_path / files[kind].name).write_bytes(data[: int(share * len(data))])
    found, warnings = read(tmp_path)
    assert found == EXPECTED[: len(found)]
    assert len(found) > (share - (0.35 if kind == "ros1-bz2" else 0.07)) * len(EXPECTED)  # bz2 has 900 kB blocks
    assert len(warnings) == 1 and "cut off" in warnings[0]


def test_a_killed_ros1_recorder_leaves_a_chunk_without_sizes(tmp_path):
    data = bytearray(write(tmp_path / "a", "ros1", STAMPED[:100]).read_bytes())
    position, size = data.index(b"index_pos=") + 10, data.index(b"size=") + 5
    data[position : position + 8] = bytes(8)
    length = 4117 + 4 + int.from_bytes(data[4117:4121], "little")  # the first chunk follows a 4 kB file header
    data[size : size + 4] = data[length : length + 4] = bytes(4)
    (tmp_path / "b.bag.active").write_bytes(data[:-30_000])
    found, warnings = read(tmp_path / "b.bag.active")
    assert len(found) > 60 and found == EXPECTED[: len(found)] and "cut off" in warnings[0]


def test_a_killed_sqlite_recorder_leaves_rows_in_its_log(files, tmp_path):
    live, killed = tmp_path / "live", tmp_path / "killed #1?"
    live.mkdir()
    with closing(sqlite3.connect(shutil.copy(files["sqlite3"], live), isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("INSERT INTO messages SELECT NULL, topic_id, timestamp + 5e9, data FROM messages WHERE id = 2")
        shutil.copytree(live, killed)
    before = snapshot(killed)
    found, warnings = read(killed)
    assert found[:-1] == EXPECTED and "cut off" in warnings[0]
    assert snapshot(killed) == before


def test_a_damaged_chunk_is_skipped(files, tmp_path):
    data = bytearray(files["mcap-storage"].read_bytes())
    start = data.index(b"\x28\xb5\x2f\xfd", len(data) // 4)
    data[start : start + 100] = bytes(100)
    (tmp_path / "a.mcap").write_bytes(data)
    found, warnings = read(tmp_path)
    assert found[0] == EXPECTED[0] and found[-1] == EXPECTED[-1] and set(found) < set(EXPECTED)
    assert len(warnings) == 1 and "damaged" in warnings[0]


@pytest.mark.parametrize("kind", ["mcap", "sqlite3-file", "ros1"])
def test_split_files_play_in_a_row(tmp_path, kind):
    (tmp_path / "bag").mkdir()
    for number in range(11):
        file = write(tmp_path / "parts" / f"a_{number}", kind, STAMPED[10 * number : 10 * number + 10])
        file.rename(tmp_path / "bag" / file.name)
    assert read(tmp_path / "bag") == read(sorted((tmp_path / "bag").iterdir())) == (EXPECTED[:110], [])


def test_a_missing_split_and_an_empty_last_one_are_reported(tmp_path):
    bag = write_bag(tmp_path / "bag", STAMPED[:30])
    metadata = (bag / "metadata.yaml").read_text()
    (bag / "metadata.yaml").write_text(metadata.replace("- bag.db3", "- bag.db3\n  - bag_1.db3"))
    (bag / "bag_2.db3").touch()
    found, warnings = read(bag)
    assert found == EXPECTED[:30]
    assert "missing, such as bag_1.db3" in warnings[0] and "bag_2.db3 is cut off" in warnings[1]


@pytest.mark.parametrize("kind", ["mcap", "sqlite3", "ros1"])
def test_topics_written_one_after_another_or_to_separate_bags_are_merged(tmp_path, kind):
    assert read(write(tmp_path / "a", kind, sorted(STAMPED, key=lambda message: message[0]))) == (EXPECTED, [])
    imu = write(tmp_path / "imu", kind, [message for message in STAMPED if "imu" in message[0]])
    rest = write(tmp_path / "rest", kind, [message for message in STAMPED if "imu" not in message[0]])
    assert read([imu, rest]) == (EXPECTED, [])


def test_a_file_that_vanishes_midway_ends_the_stream_with_a_warning(files, tmp_path):
    log = LogOnce(lambda *_: None)
    with Bag(shutil.copy(files["mcap"], tmp_path / "a.mcap"), log) as bag:
        stream = bag.messages(bag.types)
        next(stream)
        (tmp_path / "a.mcap").unlink()
        found = digest(stream)
    assert found and found == EXPECTED[1 : len(found) + 1] and "No such file" in log.warnings[0]


def test_temporary_copies_are_removed(files, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with Bag(files["mcap-file"], LogOnce()):
        assert list(tmp_path.iterdir())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "does not exist"), (b"", "no messages"), (b"hello", "not a bag"), (b"version https://git-lfs", "lfs pull")],
)
def test_what_is_no_bag_is_refused(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.mcap").write_bytes(content)
    with pytest.raises(DlioError, match=message):
        read(tmp_path / "a.mcap")


def test_a_folder_of_bags_names_one_of_them(files):
    with pytest.raises(DlioError, match="one of the bags in it"):
        read(files["mcap"].parents[1])


@pytest.fixture(scope="module")
def small_files(tmp_path_factory):
    return [write(tmp_path_factory.mktemp("small") / "a", kind, STAMPED[:12]) for kind in KINDS]


@settings(max_examples=400)
@given(st.integers(0, len(KINDS) - 1), st.integers(0, 2**32))
def test_corrupt_files_give_messages_or_a_clear_refusal(small_files, index, seed):
    rng = np.random.default_rng(seed)
    data = np.fromfile(small_files[index], np.uint8)
    places = rng.choice(np.flatnonzero(data), rng.integers(1, 8))  # padding is not worth corrupting
    data[places] = rng.integers(0, 256, len(places))
    path = small_files[index].with_name("corrupt")
    data[: rng.integers(len(data)) if seed % 3 == 0 else None].tofile(path)
    with suppress(DlioError):
        assert len(read(path)[0]) <= 24


@pytest.mark.parametrize("encoding", ["cdr", "big-endian cdr", "ros1"])
@pytest.mark.parametrize(("frame", "count"), [("livox_frame", 3), ("abc", 1), ("", 0)])
def test_livox_messages_need_no_definition(encoding, frame, count):
    name, store = "livox_ros_driver2/msg/CustomMsg", get_typestore(Stores.EMPTY)
    point = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line"
    head = "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
    store.register({"std_msgs/msg/Header": TYPES.fielddefs["std_msgs/msg/Header"]})
    store.register(get_types_from_msg(point, "livox_ros_driver2/msg/CustomPoint"))
    store.register(get_types_from_msg(head + "livox_ros_driver2/CustomPoint[] points", name))
    points = [store.types["livox_ros_driver2/msg/CustomPoint"](10 * i, i, 0.5, -2, 7, 0, 3) for i in range(count)]
    header = store.types["std_msgs/msg/Header"](store.types["builtin_interfaces/msg/Time"](5, 6), frame)
    message = store.types[name](header, 2**60 + 1, count, 1, np.zeros(3, np.uint8), points)
    data = store.serialize_cdr(message, name, little_endian=encoding != "big-endian cdr")
    data = store.cdr_to_ros1(data, name) if encoding == "ros1" else data
    channel = Channel("/livox/lidar", name, encoding.split()[-1])
    decoded = decode(channel, data)
    result = cloud.decode(decoded)
    assert (decoded.header.frame_id, result.stamp_ns) == (frame, 5_000_000_006)
    assert result.points.tolist() == [[i, 0.5, -2] for i in range(count)]
    assert not count or result.times.tolist() == [10 * i for i in range(count)]
    assert all(decode(channel, data[:size]) is None for size in range(len(data)))
