"""The sqlite3 container of rosbag2, and its raw pages (https://sqlite.org/fileformat2.html)."""

from __future__ import annotations

import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

from dlio_py.bags.storage import BATCH_BYTES, Channel, Record, Storage, make_channel

MAGIC = b"SQLite format 3\0"
_TABLE_LEAF = b"\x0d"
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}  # by serial type; 8 and 9 are the values 0 and 1


class SqliteFile(Storage):
    """A chunk is a range of row ids or, in a file that SQLite can no longer walk, one page."""

    _needs_unpacking = True

    def __init__(self, path: Path) -> None:
        self._pages: Pages | None = None
        super().__init__(path)

    def _read_index(self) -> bool:
        for key, *names in self._query("SELECT id, name, type, serialization_format FROM topics"):
            self.channels[key] = make_channel(*map(str, names))
        if Pages(self.path).is_cut_off:
            return False
        batch: list[tuple[int, Channel]] = []
        first = row = size = 0
        for row, key, arrival_ns, length in self._query(
            "SELECT id, topic_id, timestamp, length(data) FROM messages ORDER BY id"
        ):
            if not (isinstance(row, int) and isinstance(arrival_ns, int) and isinstance(length, int)):
                return False
            if key not in self.channels:
                continue
            if not batch:
                first, size = row, 0
            batch.append((arrival_ns, self.channels[key]))
            size += length
            if size >= BATCH_BYTES:
                self._add_counted_chunk(batch, first, row - first + 1)
                batch = []
        self._add_counted_chunk(batch, first, row - first + 1)
        return True

    def _scan(self) -> None:
        self.cut_off = True
        self._pages = Pages(self.path)
        for page in self._pages.leaves():
            self._scan_chunk(page, 1)

    def _unpack(self, offset: int, size: int) -> Iterator[Record]:
        query = "SELECT topic_id, timestamp, CAST(data AS BLOB) FROM messages WHERE id BETWEEN ? AND ? ORDER BY id"
        rows = self._pages.messages(offset) if self._pages else self._query(query, offset, offset + size - 1)
        for key, arrival_ns, data in rows:
            if key in self.channels:
                yield Record(arrival_ns, self.channels[key], memoryview(data))

    def _query(self, query: str, *arguments: int) -> Iterator[tuple]:
        # `immutable` keeps SQLite from making lock and journal files beside the user's.
        with closing(sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro&immutable=1", uri=True)) as database:
            database.execute("PRAGMA writable_schema = ON")  # accepts a file shorter than its header says
            yield from database.execute(query, arguments)


def journals(path: Path) -> list[Path]:
    """The files in which a killed recorder left its last changes."""
    candidates = (path.with_name(path.name + suffix) for suffix in ("-wal", "-journal"))
    return [journal for journal in candidates if journal.is_file() and journal.stat().st_size]


def apply_journals(copy: Path) -> None:
    """Folds the journals into a database. This writes, so it is for copies only."""
    with closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA journal_mode = DELETE")


class Pages:
    """Finds rows without SQLite, which reaches them through a tree whose upper pages a cut may have taken."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            size, reserved, declared = struct.unpack(">16xH2xB7xI", file.read(32))
        self._size = 65536 if size == 1 else size
        if self._size < 512:
            raise ValueError("impossible page size")
        self._usable = self._size - reserved
        self._count = path.stat().st_size // self._size
        self.is_cut_off = self._count < declared

    def leaves(self) -> Iterator[int]:
        """The numbers of the pages that hold table rows."""
        with self._path.open("rb", buffering=0) as file:
            for number in range(2, self._count + 1):
                file.seek((number - 1) * self._size)
                if file.read(1) == _TABLE_LEAF:
                    yield number

    def messages(self, number: int) -> Iterator[tuple[int, int, bytes]]:
        """Topic id, timestamp and data of the rows on a leaf page that are shaped like messages."""
        with self._path.open("rb") as file:
            page = self._page(file, number)
            (cells,) = struct.unpack_from(">H", page, 3)
            for position in struct.unpack_from(f">{cells}H", page, 8):
                if row := _message(self._payload(file, page, position)):
                    yield row

    def _page(self, file: BinaryIO, number: int) -> bytes:
        if not 1 <= number <= self._count:
            raise ValueError("a record is incomplete")
        file.seek((number - 1) * self._size)
        return file.read(self._usable)

    def _payload(self, file: BinaryIO, page: bytes, position: int) -> bytes:
        size, position = _varint(page, position)
        _, position = _varint(page, position)  # the row id
        most, least = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        if size <= most:
            return page[position : position + size]
        if size > self._count * self._size:
            raise ValueError("a record is incomplete")
        local = least + (size - least) % (self._usable - 4)
        end = position + (local if local <= most else least)
        payload, link = bytearray(page[position:end]), page[end : end + 4]
        while len(payload) < size:
            overflow = self._page(file, int.from_bytes(link, "big"))
            link = overflow[:4]
            payload += overflow[4:]
        return bytes(payload[:size])


def _message(payload: bytes) -> tuple[int, int, bytes] | None:
    header_size, position = _varint(payload, 0)
    types: list[int] = []
    while position < header_size and len(types) < 5:
        serial_type, position = _varint(payload, position)
        types.append(serial_type)
    if len(types) != 4 or types[0] or types[3] < 12 or types[3] % 2 or not set(types[1:3]) <= set(_INTEGER_BYTES):
        return None  # not (row id, integer, integer, blob)
    integers = []
    for serial_type in types[1:3]:
        start, position = position, position + _INTEGER_BYTES[serial_type]
        integers.append(1 if serial_type == 9 else int.from_bytes(payload[start:position], "big", signed=True))
    return integers[0], integers[1], payload[position:]


def _varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for index in range(position, position + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[position + 8], position + 9
