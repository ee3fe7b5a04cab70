"""Ouster's packets, from a capture or as ouster_ros records them, with the metadata that belongs to them.

They are decoded here, as the vendor's SDK pins an old rosbags before version 1.0, and restricts its use from then on.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from dlio_py.bags.source import Message, Source
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND
from dlio_py.sources.decoded import Decoding, clock_shift, first_messages, stateless, topics_of
from dlio_py.sources.messages import CLOUD, IMU, Mount, cloud_message, imu_message
from dlio_py.sources.ouster_format import Metadata
from dlio_py.sources.pcap import DATAGRAM, Flow

TYPE = "PacketMsg"
_SAMPLES = 256  # packets that show the clock; a narrow field of view leaves many without a stamp
_LEAST_BYTES = 1088  # of a LiDAR packet: 16 columns of 16 beams, at 4 bytes each, and more
_MOST_METADATA = 1 << 22  # bytes


class _Packets(NamedTuple):
    """A stream of them."""

    origin: str
    topic: str  # what it is called once decoded
    sender: str  # an address, or a namespace
    port: int | None
    size: int


def decodings(source: Source, given: Sequence[Path], log: LogOnce) -> tuple[list[Decoding], list[Mount]]:
    """With the transforms between each sensor's frames. `given` are metadata files that the user has named."""
    streams, found, mounts = _streams(source), list[Decoding](), list[Mount]()
    lidars = [stream for stream in streams if stream.size >= _LEAST_BYTES]
    named = [Metadata(file.read_bytes(), str(file)) for file in given]
    beside = _beside(source.files) if lidars and not given else []
    for lidar in lidars:
        first = first_messages(source, lidar.origin, _SAMPLES)
        metadata = _choose(named or _recorded(source, lidar.sender) or beside, lidar, first, bool(named), source, log)
        if metadata is None:
            continue
        prefix = "os" + f"{len(mounts) // 2 + 1}" * bool(mounts)
        sensor_frame, lidar_frame, imu_frame = (f"{prefix}_{part}" for part in ("sensor", "lidar", "imu"))
        mounts += [(sensor_frame, lidar_frame, metadata.T_sensor_lidar), (lidar_frame, imu_frame, metadata.T_lidar_imu)]
        shift_ns = _shift(metadata, first)
        shifted = f" Its stamps are shifted by {shift_ns / SECOND:+.6f} s, to the recorder's clock." * bool(shift_ns)
        text = f"{lidar.topic}: packets of an Ouster {metadata.model}".rstrip()
        log.info(f"ouster:{lidar.topic}", f"{text}, as described by {metadata.name}.{shifted}")
        frames = partial(_Frames, metadata, lidar.topic, lidar_frame, shift_ns, log)
        found.append(Decoding(lidar.origin, lidar.topic, CLOUD, frames, 1 / metadata.packets_per_frame))
        imus = [s for s in streams if s.sender == lidar.sender and _fits(s.size, metadata.imu_size)]
        imus = [stream for stream in imus if all(stream.origin != decoding.origin for decoding in found)]
        for imu in sorted(imus, key=lambda stream: stream.port != metadata.ports[1])[:1]:
            topic = imu.topic if imu.port is None else f"{lidar.topic}/imu"
            samples = stateless(_samples, metadata, imu_frame, shift_ns)
            found.append(Decoding(imu.origin, topic, IMU, samples, metadata.imu_samples))
    return found, mounts


def refuse_others(source: Source) -> None:
    """For when no LiDAR was found: says what the largest stream of packets lacks."""
    streams = [stream for stream in _streams(source) if stream.size >= _LEAST_BYTES]
    for stream in sorted(streams, key=lambda stream: -stream.size * source.counts[stream.origin])[:1]:
        what = "are no Velodyne's, and " * (stream.port is not None)
        raise DlioError(
            f"The packets of {stream.size} bytes on {stream.topic} {what}have no Ouster metadata that fits them. "
            "If they are an Ouster's, name the .json file that was saved with them as a further input. "
            "Play any other LiDAR's packets through its driver, and record its clouds."
        )


def _streams(source: Source) -> list[_Packets]:
    streams = []
    for topic in topics_of(source, TYPE):
        for message in first_messages(source, topic, 1):
            streams.append(_Packets(topic, topic, topic.rpartition("/")[0], None, len(message.content.buf)))
    for topic in sorted(topic for topic, msgtype in source.types.items() if msgtype == DATAGRAM):
        flow = Flow.of(topic)
        streams.append(_Packets(topic, f"/{flow.sender}/{flow.port}", *flow))
    return streams


def _fits(size: int, expected: int) -> bool:
    return size in (expected, expected + 1)  # older drivers record a byte more


def _recorded(source: Source, namespace: str) -> list[Metadata]:
    topic = f"{namespace}/metadata"
    messages = first_messages(source, topic, 1) if topic in topics_of(source, "String") else []
    return [Metadata(message.content.data, topic) for message in messages]


def _beside(files: Sequence[Path]) -> list[Metadata]:
    """For a ROS 2 bag, which is a folder, also those beside that."""
    folders = [files[0].parent, *[files[0].resolve().parent.parent] * (files[0].parent / "metadata.yaml").exists()]
    found = []
    for file in (file for folder in folders for file in sorted(folder.glob("[!.]*.[jJ][sS][oO][nN]"))):
        with suppress(OSError, DlioError):  # any JSON may lie there
            if file.is_file() and file.stat().st_size < _MOST_METADATA:
                found.append(Metadata(file.read_bytes(), str(file)))
    return found


def _choose(
    options: list[Metadata], stream: _Packets, first: list[Message], is_named: bool, source: Source, log: LogOnce
) -> Metadata | None:
    """Another sensor's may fit the packets' size, and would bend every scan a little."""
    packet, name = memoryview(first[0].content.buf), source.files[0].stem

    def rank(metadata: Metadata) -> tuple[bool, bool, bool, int]:
        stem = Path(metadata.name).stem
        has_port = metadata.ports[0] == stream.port
        return bool(metadata.is_sender_of(packet)), has_port, stem == name, len(os.path.commonprefix([stem, name]))

    fitting = [metadata for metadata in options if _fits(stream.size, metadata.lidar_size)]
    fitting = [metadata for metadata in fitting if is_named or metadata.is_sender_of(packet) is not False]
    if not fitting:
        return None
    best, *others = sorted(fitting, key=rank, reverse=True)
    if others and rank(others[0]) == rank(best) and not best.is_sender_of(packet):
        raise DlioError(
            f"Both {best.name} and {others[0].name} fit the Ouster packets on {stream.topic}. "
            "Name the right one as a further input."
        )
    if best.is_sender_of(packet) is False:
        text = f"{best.name} is of the sensor {best.serial}, and the packets on {stream.topic} are of another."
        log.warn(f"ouster.serial:{stream.topic}", f"{text} Their beams' angles differ: use that sensor's own metadata.")
    return best


def _shift(metadata: Metadata, first: list[Message]) -> int:
    packets = ((arrival_ns, memoryview(packet.buf)) for _, arrival_ns, packet in first)
    stamps = ((at_ns, metadata.columns_of([p])["stamp"]) for at_ns, p in packets if _fits(len(p), metadata.lidar_size))
    return clock_shift([arrival_ns - int(stamps_ns[-1]) for arrival_ns, stamps_ns in stamps if len(stamps_ns)])


class _Frames:
    """A cloud for each turn, stamped at its first column."""

    def __init__(self, metadata: Metadata, topic: str, frame: str, shift_ns: int, log: LogOnce) -> None:
        self._metadata, self._topic, self._frame, self._shift_ns, self._log = metadata, topic, frame, shift_ns, log
        self._rays, self._packets = metadata.rays(), list[memoryview]()
        self._turn = self._last_turn = b""

    def __call__(self, message: Any, _: int) -> Iterator[Any]:
        metadata = self._metadata
        if message is None:
            yield from self._finish()
        elif not _fits(len(packet := memoryview(message.buf)), metadata.lidar_size):
            text = f"Skipping packets on {self._topic} of {len(packet)} bytes, where its metadata says"
            self._log.warn(f"ouster.size:{self._topic}", f"{text} {metadata.lidar_size}. Was the sensor set up anew?")
        elif (turn := metadata.frame_of(packet)) != self._last_turn and len(metadata.columns_of([packet])):
            if turn != self._turn or len(self._packets) > metadata.columns:  # or its frame number is stuck
                yield from self._finish()
                self._turn, self._last_turn = turn, self._turn  # a packet of the last turn may yet come, too late
            self._packets.append(packet)

    def _finish(self) -> Iterator[Any]:
        columns, self._packets = self._metadata.columns_of(self._packets), []
        if len(columns):
            stamps_ns = columns["stamp"].astype("i8")
            middle_ns = stamps_ns[len(stamps_ns) // 2]
            start_ns = int(stamps_ns[stamps_ns > middle_ns - SECOND].min())  # a column's stamp may be stray
            points = self._metadata.points_of(columns, self._rays, start_ns)
            yield cloud_message(start_ns + self._shift_ns, self._frame, points)


def _samples(metadata: Metadata, frame: str, shift_ns: int, message: Any) -> Iterator[Any]:
    if _fits(len(message.buf), metadata.imu_size):
        for stamp_ns, reading in metadata.samples_of(memoryview(message.buf)):
            yield imu_message(stamp_ns + shift_ns, frame, reading)
