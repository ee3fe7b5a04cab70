"""What the container formats share: a file is a list of chunks, whose messages are merged by time."""

from __future__ import annotations

import bz2
import itertools
import math
import os
import sqlite3
import struct
import sys
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import lz4.frame

from dlio_py.common.errors import DlioError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_CHUNK_BYTES = 1 << 30  # a larger size is damage
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_DECOMPRESSORS = {"zstd": zstd.ZstdDecompressor, "lz4": lz4.frame.LZ4FrameDecompressor, "bz2": bz2.BZ2Decompressor}
DAMAGE = (ValueError, LookupError, OverflowError, struct.error, sqlite3.DatabaseError)  # what bad bytes raise
BATCH_BYTES = 1 << 20  # messages outside any chunk are read in batches of about this size


def decompress(method: str, data: memoryview, size: int = 0) -> memoryview:
    """At most `size` bytes (0: unknown). Raises ValueError if the data is damaged."""
    if method in ("", "none"):
        return data
    if method not in _DECOMPRESSORS:
        raise ValueError(f"unknown compression {method[:20]!r}")
    try:
        decompressor = _DECOMPRESSORS[method]()
        if method == "lz4" and not size:  # it would allocate the whole limit
            return memoryview(decompressor.decompress(data))
        return memoryview(decompressor.decompress(data, min(size or MAX_CHUNK_BYTES, MAX_CHUNK_BYTES)))
    except (zstd.ZstdError, RuntimeError, OSError) as error:
        raise ValueError(f"bad {method} data") from error


def decompress_file(source: Path, target: Path) -> bool:
    """Unpacks a zstd file, and tells whether it was whole."""
    try:
        with zstd.open(source, "rb") as packed, target.open("wb") as unpacked:
            while block := packed.read1(1 << 20):
                unpacked.write(block)
    except (zstd.ZstdError, EOFError):
        return False
    except OSError as error:
        raise DlioError(
            f"Cannot unpack {source} into {target.parent}: {error.strerror}. Set TMPDIR to a folder with more room."
        ) from None
    return True


class Channel(NamedTuple):
    topic: str
    msgtype: str  # "package/msg/Name"
    encoding: str  # "cdr", "ros1", or "udp" for a bare datagram


class Record(NamedTuple):
    arrival_ns: int
    channel: Channel
    data: memoryview


class Chunk(NamedTuple):
    start_ns: int
    end_ns: int
    topics: frozenset[str]
    offset: int  # with `size`, in bytes or in rows
    size: int


def make_channel(topic: str, msgtype: str, encoding: str) -> Channel:
    """Spells ROS 1 names as ROS 2 does."""
    if msgtype.count("/") == 1:
        msgtype = msgtype.replace("/", "/msg/")
    return Channel("/" + topic.lstrip("/"), msgtype, encoding)


class Storage(ABC):
    """Reads one file's messages in order. It opens the file anew for each chunk, so a bag may have any number."""

    _needs_unpacking = False  # whether a chunk was compressed, had a checksum, or was more than a range of bytes

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file_size = path.stat().st_size
        self.channels: dict[int, Channel] = {}
        self.counts: Counter[Channel] = Counter()
        self.chunks: list[Chunk] = []
        self.cut_off = False
        self.damage: str | None = None  # why a part was skipped
        self._topic_sets: dict[frozenset[str], frozenset[str]] = {}
        try:
            indexed = self._read_index()
        except DAMAGE:
            indexed = False
        if not indexed:
            self.chunks.clear()
            self.counts.clear()
            try:
                self._scan()
            except DAMAGE:
                self.cut_off = True
        self.chunks.sort(key=lambda chunk: (chunk.start_ns, chunk.offset))

    @abstractmethod
    def _read_index(self) -> bool:
        """Fills `channels`, `counts` and `chunks` from the file's own index, if it has one."""

    @abstractmethod
    def _scan(self) -> None:
        """Fills the same by walking through the file."""

    @abstractmethod
    def _unpack(self, offset: int, size: int) -> Iterator[Record]:
        """The messages of one chunk."""

    def records(self, topics: Set[str], start_ns: int | None = None) -> Iterator[Record]:
        """The messages on `topics` in order of arrival."""
        since = -math.inf if start_ns is None else start_ns
        chunks = [chunk for chunk in self.chunks if chunk.end_ns >= since and not topics.isdisjoint(chunk.topics)]
        waiting: list[tuple[int, int, int, Record]] = []
        for chunk, following, records in self._read_ahead(chunks):
            waiting += [
                (record.arrival_ns, chunk.offset, number, record)
                for number, record in enumerate(records)
                if record.channel.topic in topics and record.arrival_ns >= since
            ]
            waiting.sort()
            due = bisect_left(waiting, (following.start_ns, following.offset)) if following else len(waiting)
            yield from map(itemgetter(-1), waiting[:due])
            del waiting[:due]

    def _read_ahead(self, chunks: list[Chunk]) -> Iterator[tuple[Chunk, Chunk | None, list[Record]]]:
        """While a chunk is used, another core unpacks the next. One that is only copied is left to the system to
        fetch: a thread's turns at the GIL would hold the odometry up for about as long as they save.
        """
        with ThreadPoolExecutor(1, "dlio-bag") as pool:
            ahead = None
            for chunk, following in itertools.zip_longest(chunks, chunks[1:]):
                records, damage = ahead.result() if ahead else self._read_chunk(chunk.offset, chunk.size)
                ahead, self.damage = None, damage or self.damage  # only now, so that its warning has a fixed place
                if following and self._needs_unpacking:
                    ahead = pool.submit(self._read_chunk, following.offset, following.size)
                elif following:
                    request(self.path, following.offset, following.size)
                yield chunk, following, records

    def _read_chunk(self, offset: int, size: int) -> tuple[list[Record], str | None]:
        """Its messages, up to the damage that is named."""
        records = []
        try:
            for record in self._unpack(offset, size):
                records.append(record)
        except DAMAGE as error:
            return records, str(error) if type(error) is ValueError else "malformed record"
        except OSError as error:  # a failing or unplugged drive must not cost the poses computed so far
            return records, error.strerror or "read error"
        return records, None

    def _read_bytes(self, offset: int, size: int) -> memoryview:
        """Fewer than `size` bytes where the file ends."""
        size = min(size, self.file_size - offset)
        if not 0 <= size <= MAX_CHUNK_BYTES:
            raise ValueError("a record has an impossible size")
        with self.path.open("rb") as file:
            file.seek(offset)
            return memoryview(file.read(size))

    def _add_chunk(self, start_ns: int, end_ns: int, channels: Iterable[Channel], offset: int, size: int) -> None:
        topics = frozenset(channel.topic for channel in channels)
        self.chunks.append(Chunk(start_ns, end_ns, self._topic_sets.setdefault(topics, topics), offset, size))

    def _add_counted_chunk(self, messages: list[tuple[int, Channel]], offset: int, size: int) -> None:
        if messages:
            times, channels = zip(*messages, strict=True)
            self.counts.update(channels)
            self._add_chunk(min(times), max(times), channels, offset, size)

    def _scan_chunk(self, offset: int, size: int) -> None:
        records, damage = self._read_chunk(offset, size)
        self.damage = damage or self.damage
        self._add_counted_chunk([(record.arrival_ns, record.channel) for record in records], offset, size)


def request(path: Path, offset: int, size: int) -> None:
    """Has the system fetch bytes from the disk. For those in memory, that would cost as much as reading them."""
    with suppress(OSError, OverflowError, AttributeError, NotImplementedError), path.open("rb", buffering=0) as file:
        try:
            os.preadv(file.fileno(), [bytearray(1)], offset + size - 1, os.RWF_NOWAIT)
        except OSError:  # it would have to wait, or the file system cannot tell
            os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_WILLNEED)
