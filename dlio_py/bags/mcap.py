"""The MCAP container (https://mcap.dev/spec), in the ros2 and ros1 profiles."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from dlio_py.bags.storage import BATCH_BYTES, Record, Storage, decompress, make_channel

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS, _DATA_END = 2, 3, 4, 5, 6, 8, 11, 15
_PREFIX = struct.Struct("<BQ")  # opcode, length
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # channel, log time
_FOOTER_BYTES = _PREFIX.size + 20 + len(MAGIC)


class McapFile(Storage):
    def __init__(self, path: Path) -> None:
        self._schemas: dict[int, str] = {}
        super().__init__(path)

    def _read_index(self) -> bool:
        footer_offset = max(self.file_size - _FOOTER_BYTES, 0)
        footer = self._read_bytes(footer_offset, _FOOTER_BYTES)
        self.cut_off = footer[-len(MAGIC) :] != MAGIC
        (summary_offset,) = struct.unpack_from("<Q", footer, _PREFIX.size)
        if self.cut_off or not summary_offset:
            return False
        summary = list(_split(self._read_bytes(summary_offset, footer_offset - summary_offset)))
        for opcode, body in sorted(summary, key=lambda record: record[0]):  # definitions first
            self._define(opcode, body)
            if opcode == _CHUNK_INDEX:
                start_ns, end_ns, offset, size = struct.unpack_from("<4Q", body)
                ids = _channel_map(body, 32) or self.channels  # without message indexes, any channel may be in it
                self._add_chunk(start_ns, end_ns, (self.channels[key] for key in ids), offset, size)
            elif opcode == _STATISTICS:
                for key, count in _channel_map(body, 42).items():
                    if count:
                        self.counts[self.channels[key]] += count
        return bool(self.chunks and self.counts)

    def _scan(self) -> None:
        start = offset = len(MAGIC)
        with self.path.open("rb") as file:
            while offset + _PREFIX.size <= self.file_size:
                file.seek(offset)
                opcode, length = _PREFIX.unpack(file.read(_PREFIX.size))
                if opcode in (0, _FOOTER, _DATA_END):  # a power cut leaves zeros
                    break
                offset += _PREFIX.size + length
                if opcode == _CHUNK or offset - start >= BATCH_BYTES:
                    self._scan_chunk(start, offset - start)
                    start = offset
            else:
                self.cut_off = True
        if start < min(offset, self.file_size):
            self._scan_chunk(start, offset - start)

    def _unpack(self, offset: int, size: int) -> Iterator[Record]:
        for opcode, body in _split(self._read_bytes(offset, size)):
            for inner, content in _split(self._chunk_content(body)) if opcode == _CHUNK else [(opcode, body)]:
                if inner == _MESSAGE:
                    key, arrival_ns = _MESSAGE_HEAD.unpack_from(content)
                    yield Record(arrival_ns, self.channels[key], content[_MESSAGE_HEAD.size :])
                else:
                    self._define(inner, content)

    def _chunk_content(self, body: memoryview) -> memoryview:
        size, checksum = struct.unpack_from("<16xQI", body)
        method, position = _string(body, 28)
        (stored,) = struct.unpack_from("<Q", body, position)
        packed = body[position + 8 : position + 8 + stored]
        self._needs_unpacking |= bool(method or checksum)
        content = decompress(method, packed, size)
        if checksum and len(packed) == stored and zlib.crc32(content) != checksum:
            raise ValueError("wrong checksum")
        return content

    def _define(self, opcode: int, body: memoryview) -> None:
        if opcode == _SCHEMA:
            self._schemas.setdefault(struct.unpack_from("<H", body)[0], _string(body, 2)[0])
        elif opcode == _CHANNEL:
            key, schema = struct.unpack_from("<HH", body)
            topic, position = _string(body, 4)
            msgtype = self._schemas[schema] if schema else ""
            self.channels.setdefault(key, make_channel(topic, msgtype, _string(body, position)[0]))


def _split(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Opcodes and bodies. Of a record that was cut off, only a chunk is of any use."""
    position = 0
    while position + _PREFIX.size <= len(data):
        opcode, length = _PREFIX.unpack_from(data, position)
        start, position = position + _PREFIX.size, position + _PREFIX.size + length
        if opcode == 0 or (position > len(data) and opcode != _CHUNK):
            raise ValueError("a record is incomplete")
        yield opcode, data[start:position]


def _string(body: memoryview, position: int) -> tuple[str, int]:
    end = position + 4 + struct.unpack_from("<I", body, position)[0]
    return str(body[position + 4 : end], "utf-8"), end


def _channel_map(body: memoryview, position: int) -> dict[int, int]:
    (size,) = struct.unpack_from("<I", body, position)
    return dict(struct.iter_unpack("<HQ", body[position + 4 : position + 4 + size]))
