"""A stream of bytes from one process to another, through shared memory: several times faster than a pipe."""

from __future__ import annotations

import io
import mmap
import os
import struct
from contextlib import suppress
from typing import Any

SLOTS, SLOT_BYTES = 8, 1 << 19  # how far the writer gets ahead: eight small clouds, or a large one and a half
_SIZE = struct.Struct("I")


class Ring(io.RawIOBase):
    """It is made before a fork. Then each side calls `become`, and only writes or only reads.

    One pipe tells the size of each slot that is filled, and another that one is free again. Either closes with its
    process, so the reader then comes to the end, and the writer gets a BrokenPipeError.
    """

    def __init__(self) -> None:
        self._pipes: list[int] = []
        self._memory = memoryview(mmap.mmap(-1, SLOTS * SLOT_BYTES))
        self._pipes += os.pipe()
        self._pipes += os.pipe()
        os.write(self._pipes[3], bytes(SLOTS))
        self._slot, self._at, self._end = -1, 0, 0  # the slot in use, and what is left of it to fill or to read

    def become(self, is_writer: bool) -> None:
        filled_out, filled_in, freed_out, freed_in = self._pipes
        self._hear, self._tell = (freed_out, filled_in) if is_writer else (filled_out, freed_in)
        for other in {*self._pipes} - {self._hear, self._tell}:
            os.close(other)
        self._pipes = [self._hear, self._tell]

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B") if memoryview(data).nbytes else memoryview(b"")
        while rest:
            if self._at == self._end:
                self.send()
                if not os.read(self._hear, 1):
                    raise BrokenPipeError
                self._enter_slot(SLOT_BYTES)
            size = min(len(rest), self._end - self._at)
            self._memory[self._at : self._at + size], rest = rest[:size], rest[size:]
            self._at += size
        return len(whole)

    def send(self) -> None:
        """Hands over what is written."""
        if self._end:
            os.write(self._tell, _SIZE.pack(self._at - self._slot * SLOT_BYTES))
            self._at = self._end = 0

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        if self._at == self._end:
            if not (size := os.read(self._hear, _SIZE.size)):
                return 0
            self._enter_slot(*_SIZE.unpack(size))
        count = min(len(target), self._end - self._at)
        memoryview(target)[:count] = self._memory[self._at : self._at + count]
        self._at += count
        if self._at == self._end:
            with suppress(BrokenPipeError):  # the writer has finished
                os.write(self._tell, b"\0")
        return count

    def close(self) -> None:
        while self._pipes:
            os.close(self._pipes.pop())
        self._memory = memoryview(b"")
        super().close()

    def _enter_slot(self, size: int) -> None:
        self._slot = (self._slot + 1) % SLOTS
        self._at = self._slot * SLOT_BYTES
        self._end = self._at + size
