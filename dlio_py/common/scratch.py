"""A temporary file of pages, for data that would otherwise fill the memory."""

from __future__ import annotations

import os
import tempfile
import weakref

from dlio_py.common.errors import DlioError

PAGE = 4096  # bytes


def scratch_folder() -> str | None:
    """/tmp is often held in memory, and /var/tmp is not. None stands for the usual one."""
    return "/var/tmp" if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK) else None


class Scratch:
    """Stores bytes in a nameless file, which the system frees when its last reader has gone, even after a kill."""

    def __init__(self) -> None:
        with tempfile.TemporaryFile(prefix="dlio-", dir=scratch_folder()) as file:
            self.descriptor, self.size = os.dup(file.fileno()), 0
        weakref.finalize(self, os.close, self.descriptor)
        self.free: list[int] = []  # the offsets of pages; any thread may add to it

    def put(self, data: bytes | memoryview) -> Stored:
        pages = -(-len(data) // PAGE)
        reused = sorted(self.free.pop() for _ in range(min(pages, len(self.free))))
        fresh = range(self.size, self.size + (pages - len(reused)) * PAGE, PAGE)
        self.size, runs = fresh.stop, [(offset, PAGE) for offset in reused]
        stored = Stored(self, [*runs, (fresh.start, len(fresh) * PAGE)] if fresh else runs, len(data))
        rest = memoryview(data)
        for offset, size in stored.extents:
            piece, rest = rest[:size], rest[size:]
            while len(piece):
                written = os.pwrite(self.descriptor, piece, offset)
                piece, offset = piece[written:], offset + written
        return stored


class Stored:
    """Reads its bytes back when called. Its pages are used again once nothing, not even a snapshot, refers to it."""

    __slots__ = ("_scratch", "_size", "extents")

    def __init__(self, scratch: Scratch, runs: list[tuple[int, int]], size: int) -> None:
        self._scratch, self._size = scratch, size
        self.extents: list[tuple[int, int]] = []  # offset and size
        for offset, length in runs:
            start = self.extents.pop()[0] if self.extents and sum(self.extents[-1]) == offset else offset
            self.extents.append((start, offset + length - start))

    def __call__(self) -> bytes:
        pieces, left = [], self._size
        try:
            for offset, size in self.extents:
                pieces.append(os.pread(self._scratch.descriptor, min(size, left), offset))
                left -= size
        except OSError as error:
            raise DlioError(f"Cannot read the map's temporary file: {error.strerror}. Check the disk.") from None
        return b"".join(pieces)

    def __del__(self) -> None:
        for offset, size in self.extents:
            self._scratch.free.extend(range(offset, offset + size, PAGE))
