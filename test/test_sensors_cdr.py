"""The quick CDR reader gives what rosbags gives, or nothing."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rosbags.typesys import Stores, get_typestore

from dlio_py.bags.messages import decode
from dlio_py.bags.storage import Channel
from dlio_py.sensors import cdr

STORE = get_typestore(Stores.ROS2_HUMBLE)
TYPES = {name.rpartition("/")[2]: kind for name, kind in STORE.types.items()}
QUICK = settings(max_examples=60, deadline=None, derandomize=True, database=None)
TEXTS = st.text("ab/_é", max_size=9)
NUMBERS, COUNTS = st.floats(allow_nan=False), st.integers(0, 2**32 - 1)
HEADERS = st.builds(TYPES["Header"], st.builds(TYPES["Time"], st.integers(-(2**31), 2**31 - 1), COUNTS), TEXTS)
VECTORS, TURNS = st.builds(TYPES["Vector3"], *[NUMBERS] * 3), st.builds(TYPES["Quaternion"], *[NUMBERS] * 4)
SPREADS = NUMBERS.map(lambda first: np.r_[first, np.arange(8.0)])
FIELDS = st.lists(st.builds(TYPES["PointField"], TEXTS, COUNTS, st.integers(0, 255), COUNTS), max_size=4)
POINTS = st.binary(max_size=30).map(lambda data: np.frombuffer(data, np.uint8))
LINKS = st.builds(TYPES["TransformStamped"], HEADERS, TEXTS, st.builds(TYPES["Transform"], VECTORS, TURNS))
MESSAGES = st.one_of(
    st.builds(TYPES["Imu"], HEADERS, TURNS, SPREADS, VECTORS, SPREADS, VECTORS, SPREADS),
    st.builds(
        TYPES["PointCloud2"], HEADERS, COUNTS, COUNTS, FIELDS, st.booleans(), COUNTS, COUNTS, POINTS, st.booleans()
    ),
    st.builds(TYPES["TFMessage"], st.lists(LINKS, max_size=3)),
)


def agrees(quick, full):
    if dataclasses.is_dataclass(full):
        return all(agrees(getattr(quick, name), getattr(full, name)) for name in quick._fields)
    if isinstance(full, np.ndarray):
        return list(quick) == list(full if full.dtype == np.uint8 else full[:1])
    if isinstance(full, list):
        return all(agrees(*pair) for pair in zip(quick, full, strict=True))
    return quick == full


@QUICK
@given(MESSAGES)
def test_it_reads_whole_messages_and_no_others(message):
    msgtype = message.__msgtype__
    data = bytes(STORE.serialize_cdr(message, msgtype, little_endian=True))
    assert agrees(cdr.read(msgtype, data), message) and agrees(cdr.read(msgtype, memoryview(data + bytes(3))), message)
    assert all(cdr.read(msgtype, data[:size]) is None for size in range(len(data)))
    assert cdr.read(msgtype, data + bytes(4)) is None


@QUICK
@given(MESSAGES, st.data())
def test_damaged_bytes_raise_nothing(message, choices):
    data = bytearray(STORE.serialize_cdr(message, message.__msgtype__, little_endian=True))
    data[choices.draw(st.integers(0, len(data) - 1))] = 255
    read = cdr.read(message.__msgtype__, bytes(data))
    kinds = {"Imu": cdr.ImuMessage, "PointCloud2": cdr.PointCloud2, "TFMessage": cdr.TFMessage}
    assert read is None or type(read) is kinds[type(message).__name__.rpartition("__")[2]]


@pytest.mark.parametrize("little_endian", [True, False])
def test_a_bag_may_be_in_either_byte_order(little_endian):
    header, zero = TYPES["Header"](TYPES["Time"](1, 2), "imu"), np.zeros(9)
    gyro, accel = TYPES["Vector3"](0.1, 0.2, 0.3), TYPES["Vector3"](0.0, 0.0, 9.8)
    message = TYPES["Imu"](header, TYPES["Quaternion"](0, 0, 0, 1), zero, gyro, zero, accel, zero)
    data = STORE.serialize_cdr(message, message.__msgtype__, little_endian=little_endian)
    read = decode(Channel("/imu", message.__msgtype__, "cdr"), memoryview(bytes(data)))
    assert (read.header.stamp.nanosec, read.angular_velocity.y, read.linear_acceleration.z) == (2, 0.2, 9.8)
