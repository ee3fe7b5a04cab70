"""The ROS 1 bag container, format 2.0."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from dlio_py.bags.storage import Record, Storage, decompress, make_channel

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\x02", b"\x05", b"\x06", b"\x07"
_MAX_HEADER_BYTES = 1 << 16
Fields = dict[bytes, bytes]


class Ros1File(Storage):
    def _read_index(self) -> bool:
        index_offset = _integer(self._head(len(MAGIC))[0][b"index_pos"])
        self.cut_off = True
        if not 0 < index_offset <= self.file_size:
            return False
        index = list(_split(self._read_bytes(index_offset, self.file_size)))
        infos = [(fields, data) for fields, data in index if fields[b"op"] == _CHUNK_INFO]
        if len(infos) != _integer(self._head(len(MAGIC))[0][b"chunk_count"]):
            return False
        for fields, data in index:
            self._define(fields, data)
        starts = sorted(_integer(fields[b"chunk_pos"]) for fields, _ in infos)
        ends = dict(zip(starts, [*starts[1:], index_offset], strict=False))
        for fields, data in infos:
            counts = [(self.channels[key], count) for key, count in struct.iter_unpack("<II", data)]
            for channel, count in counts:
                self.counts[channel] += count
            offset = _integer(fields[b"chunk_pos"])
            span = _nanoseconds(fields[b"start_time"]), _nanoseconds(fields[b"end_time"])
            self._add_chunk(*span, (channel for channel, _ in counts), offset, ends[offset] - offset)
        self.cut_off = False
        return True

    def _scan(self) -> None:
        offset = len(MAGIC)
        while offset < self.file_size:
            fields, start, length = self._head(offset)
            is_chunk = fields[b"op"] == _CHUNK
            end = self.file_size if is_chunk and not length else start + length  # the open chunk has no length yet
            if is_chunk:
                self._scan_chunk(offset, end - offset)
            offset = end

    def _unpack(self, offset: int, size: int) -> Iterator[Record]:
        head, start, length = self._head(offset)
        packed = self._read_bytes(start, length or offset + size - start)
        self._needs_unpacking |= head[b"compression"] != b"none"
        for fields, data in _split(decompress(head[b"compression"].decode(), packed, _integer(head[b"size"]))):
            if fields[b"op"] == _MESSAGE:
                yield Record(_nanoseconds(fields[b"time"]), self.channels[_integer(fields[b"conn"])], data)
            else:
                self._define(fields, data)

    def _head(self, offset: int) -> tuple[Fields, int, int]:
        """The header of the record at `offset`, and the offset and length of its data."""
        size = _integer(self._read_bytes(offset, 4))
        if size > _MAX_HEADER_BYTES:
            raise ValueError("a record has an impossible size")
        head = self._read_bytes(offset + 4, size + 4)
        return _fields(head[:size]), offset + size + 8, struct.unpack_from("<I", head, size)[0]

    def _define(self, fields: Fields, data: memoryview) -> None:
        if fields[b"op"] == _CONNECTION:
            channel = make_channel(fields[b"topic"].decode(), _fields(data)[b"type"].decode(), "ros1")
            self.channels.setdefault(_integer(fields[b"conn"]), channel)


def _blocks(data: memoryview) -> Iterator[memoryview]:
    """Records and header fields alike are made of blocks that begin with their length."""
    position = 0
    while position < len(data):
        start = position + 4
        position = start + struct.unpack_from("<I", data, position)[0]
        if position > len(data):
            raise ValueError("a record is incomplete")
        yield data[start:position]


def _split(data: memoryview) -> Iterator[tuple[Fields, memoryview]]:
    blocks = _blocks(data)
    for header, body in zip(blocks, blocks, strict=False):
        yield _fields(header), body


def _fields(header: memoryview) -> Fields:
    return dict(bytes(block).partition(b"=")[::2] for block in _blocks(header))  # type: ignore[misc]


def _integer(data: bytes | memoryview) -> int:
    return int.from_bytes(data, "little")


def _nanoseconds(data: bytes) -> int:
    seconds, nanoseconds = struct.unpack("<II", data)
    return seconds * 10**9 + nanoseconds
