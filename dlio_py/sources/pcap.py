"""The UDP datagrams in a pcap or pcapng capture, as a bag with one topic for each sender, port and size.

They are parsed here, as dpkt leaves an Ouster's datagrams in their IP fragments, and has no index to seek by.
"""

from __future__ import annotations

import ipaddress
import struct
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from dlio_py.bags.reader import Bag
from dlio_py.bags.storage import BATCH_BYTES, Channel, Record, Storage
from dlio_py.sensors.headers import SECOND

DATAGRAM = "udp/msg/Datagram"
_CLASSIC = {b"\xd4\xc3\xb2\xa1": ("<", 1000), b"\xa1\xb2\xc3\xd4": (">", 1000)}  # byte order, and ns per tick
_CLASSIC |= {b"\x4d\x3c\xb2\xa1": ("<", 1), b"\xa1\xb2\x3c\x4d": (">", 1)}
_SECTION, _INTERFACE, _PACKET, _TICK_OPTION = 0x0A0D0D0A, 1, 6, 9  # pcapng's blocks, and its `if_tsresol`
MAGICS = (*_CLASSIC, _SECTION.to_bytes(4, "big"))
_LINK_HEADERS = {0: 4, 1: 14, 101: 0, 113: 16, 228: 0, 229: 0, 276: 20}  # bytes: loopback, Ethernet, raw, Linux's own
_ETHERNET, _VLAN_TAGS, _UDP, _IPV6_FRAGMENT = 1, (b"\x81\x00", b"\x88\xa8"), 17, 44
_OVERHANG = 1 << 19  # bytes past a chunk, in which its last datagrams end; more than the largest frame
_IPV4, _IPV6, _PORT_AND_LENGTH = struct.Struct(">BxHHHxB2x4s"), struct.Struct(">4xHBx16s"), struct.Struct(">2xHH")


class Flow(NamedTuple):
    sender: str
    port: int
    size: int  # of each datagram, in bytes

    @classmethod
    def of(cls, topic: str) -> Flow:
        _, sender, port, size = topic.split("/")
        return cls(sender, int(port), int(size))


class _Fragment(NamedTuple):
    sender: bytes
    identity: int
    offset: int
    is_last: bool
    data: memoryview


class Capture(Bag):
    def _open(self, file: Path) -> Storage:
        return _PcapFile(file)


class _PcapFile(Storage):
    def _read_index(self) -> bool:
        return False

    def _scan(self) -> None:
        start = bytes(self._read_bytes(0, 24))
        self._is_classic, self._links = start[:4] in _CLASSIC, list[tuple[int, int]]()  # their kinds and ticks per s
        self._order = _CLASSIC[start[:4]][0] if self._is_classic else "<" if start[8] == 0x4D else ">"
        if self._is_classic:
            link = struct.unpack_from(self._order + "I", start, 20)[0] & 0xFFFF
            self._links.append((link, SECOND // _CLASSIC[start[:4]][1]))
        offset = 24 * self._is_classic
        while offset < self.file_size:
            records, size = self._datagrams(offset, BATCH_BYTES, is_first_pass=True)
            if not size:
                raise ValueError("a record is cut off")
            self._add_counted_chunk([record[:2] for record in records], offset, size)
            offset += size

    def _unpack(self, offset: int, size: int) -> Iterator[Record]:
        return iter(self._datagrams(offset, size)[0])

    def _datagrams(self, offset: int, size: int, is_first_pass: bool = False) -> tuple[list[Record], int]:
        """Those that begin within `size` bytes, and where the last frame that begins there ends."""
        data, records, end = self._read_bytes(offset, size + _OVERHANG), [], 0
        pending: dict[tuple[bytes, int], dict[int, _Fragment]] = {}
        for at, after, time_ns, link, frame in self._frames(data, size * is_first_pass):
            if at >= size and not pending:
                break
            end = after if at < size else end
            if (fragment := _fragment_of(frame, link)) is None:
                continue
            whole = fragment.data if fragment.is_last and not fragment.offset and at < size else None
            if whole is None and (at < size or fragment[:2] in pending):
                (parts := pending.setdefault(fragment[:2], {}))[fragment.offset] = fragment
                if (whole := _joined(parts)) is not None:
                    del pending[fragment[:2]]
            if whole is not None and len(whole) > 8:
                port, length = _PORT_AND_LENGTH.unpack_from(whole)
                if length == len(whole):
                    records.append(Record(time_ns, _channel(fragment.sender, port, length - 8), whole[8:]))
        return records, end

    def _frames(self, data: memoryview, new: int) -> Iterator[tuple[int, int, int, int, memoryview]]:
        """Each whole record's start and end, time, kind of link and frame. Links are declared in the `new` bytes."""
        at, unpack = 0, struct.Struct(self._order + "4I").unpack_from
        while self._is_classic and at + 16 <= len(data):
            (seconds, ticks, size, _), (link, rate) = unpack(data, at), self._links[0]
            if not size or (after := at + 16 + size) > len(data):  # a power cut leaves zeros
                return
            yield at, after, seconds * SECOND + ticks * SECOND // rate, link, data[at + 16 : after]
            at = after
        while not self._is_classic and at + 16 <= len(data):
            kind, size, interface, high = unpack(data, at)
            if size < 12 or (after := at + size) > len(data):
                return
            if kind == _PACKET:
                (low, length), (link, rate) = unpack(data, at + 16)[:2], self._links[interface]
                time_ns = min((high << 32 | low) * SECOND // rate, 1 << 62)
                yield at, after, time_ns, link, data[at + 28 : min(at + 28 + length, after)]
            else:
                self._links += [self._link(data[at + 8 : after - 4])] if kind == _INTERFACE and at < new else []
                yield at, after, 0, -1, data[:0]
            at = after

    def _link(self, body: memoryview) -> tuple[int, int]:
        at, rate = 8, 1_000_000
        while at + 4 < len(body):
            code, length = struct.unpack_from(self._order + "HH", body, at)
            if code == _TICK_OPTION:
                rate = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
            at += 4 + length + -length % 4
        return struct.unpack_from(self._order + "H", body)[0], rate


def _fragment_of(frame: memoryview, link: int) -> _Fragment | None:
    """None unless the frame holds all or a part of a UDP datagram."""
    if (at := _LINK_HEADERS.get(link)) is None:
        return None
    while link == _ETHERNET and frame[at - 2 : at] in _VLAN_TAGS:
        at += 4
    if len(frame) > at + 20 and frame[at] >> 4 == 4:
        first, length, identity, place, protocol, sender = _IPV4.unpack_from(frame, at)
        start, end = at + 4 * (first & 15), at + length
        if (place & 0x3FFF) == 0 and protocol == _UDP:
            end = start + int.from_bytes(frame[start + 4 : start + 6], "big")  # some Velodynes misstate the IP length
        offset, is_last = 8 * (place & 0x1FFF), not place & 0x2000
    elif len(frame) > at + 48 and frame[at] >> 4 == 6:
        length, protocol, sender = _IPV6.unpack_from(frame, at)
        start, end, place, identity = at + 40, at + 40 + length, 0, 0
        if protocol == _IPV6_FRAGMENT:
            (protocol, place, identity), start = struct.unpack_from(">BxHI", frame, start), start + 8
        offset, is_last = place & ~7, not place & 1
    else:
        return None
    is_whole = protocol == _UDP and end <= len(frame)
    return _Fragment(sender, identity, offset, is_last, frame[start:end]) if is_whole else None


def _joined(parts: dict[int, _Fragment]) -> memoryview | None:
    """The datagram, once all its fragments are there."""
    if not parts[max(parts)].is_last:
        return None
    pieces, size = [], 0
    for offset in sorted(parts):
        if offset != size:
            return None
        pieces.append(parts[offset].data)
        size += len(pieces[-1])
    return memoryview(b"".join(pieces))


@lru_cache(1024)
def _channel(sender: bytes, port: int, size: int) -> Channel:
    return Channel(f"/{ipaddress.ip_address(sender)}/{port}/{size}", DATAGRAM, "udp")
