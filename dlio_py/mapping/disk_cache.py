"""The parts of a map that have left the working window, in a temporary file."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from dlio_py.common.log_once import LogOnce
from dlio_py.common.scratch import Scratch
from dlio_py.field.cells import LASTING_BYTES, UNKNOWN
from dlio_py.mapping.tiled_map import LAYER_TYPES, OBSERVED, SURFACE, Key, TiledMap

WRITES = 4  # scans among which the writing of one move of the window is shared out
MOST_WAITING = 1 << 22  # bytes that a further move leaves unwritten: about two moves at 30 m/s
_KEPT_BYTES = {SURFACE: LASTING_BYTES, OBSERVED: LAYER_TYPES[OBSERVED].itemsize}  # at the start of each row

Part = Callable[[], np.ndarray]  # reads some rows


class _Spilled:
    """Some of a layer's rows. They read the same before and after they are written."""

    def __init__(self, layer: int, rows: np.ndarray, members: np.ndarray | slice) -> None:
        self._layer, heads = layer, _heads(layer, np.ascontiguousarray(rows))
        self.data: Callable[[], bytes | memoryview] = lambda: np.ascontiguousarray(heads[members]).view(np.uint8).data

    def __call__(self) -> np.ndarray:
        heads = np.frombuffer(self.data(), f"V{_KEPT_BYTES[self._layer]}")
        rows = np.zeros(len(heads), LAYER_TYPES[self._layer])
        _heads(self._layer, rows)[:] = heads
        if self._layer == SURFACE:  # their planes are gone
            rows["shape"], rows["refit_count"] = UNKNOWN, 0
        return rows


def _heads(layer: int, rows: np.ndarray) -> np.ndarray:
    return np.ndarray(len(rows), f"V{_KEPT_BYTES[layer]}", rows.view(np.uint8), strides=(rows.itemsize,))


class DiskCache:
    """Stores rows by tile. No part's content is altered, so any thread can read a `snapshot`."""

    def __init__(self, log: LogOnce, base: TiledMap | None = None) -> None:
        """It begins with the tiles of `base`, which is only read."""
        self._log = log
        self.scratch: Scratch | None = None
        self.parts: list[dict[Key, tuple[Part, ...]]] = [
            {key: (partial(base.read, layer, key),) for key in base.keys(layer)} if base else {}
            for layer in (SURFACE, OBSERVED)
        ]
        self._waiting: deque[_Spilled] = deque()
        self._unwritten = self._share = 0  # bytes: of those, and to write in one scan

    def add(self, layer: int, rows: np.ndarray, tiles: dict[Key, np.ndarray]) -> None:
        """`tiles` holds the indices of each tile's rows. They stay in memory until a `write_` method has run."""
        self._write_down_to(MOST_WAITING)
        for key, members in tiles.items():
            self._waiting.append(part := _Spilled(layer, rows, members))
            self.parts[layer][key] = (*self.parts[layer].get(key, ()), part)
            self._unwritten += len(members) * _KEPT_BYTES[layer]
        self._share = self._unwritten // WRITES + 1

    def write_some(self) -> None:
        self._write_down_to(self._unwritten - self._share)

    def write_all(self) -> None:
        self._write_down_to(-1)

    def replace(self, layer: int, key: Key, which: slice, rows: np.ndarray) -> None:
        """Puts one part in the place of some."""
        parts = list(self.parts[layer].get(key, ()))
        self._write(part := _Spilled(layer, rows, slice(None)))
        parts[which] = [part]
        self.parts[layer][key] = tuple(parts)

    def read(self, layer: int, key: Key, which: slice = slice(None)) -> list[np.ndarray]:
        return [part() for part in self.parts[layer].get(key, ())[which]]

    def snapshot(self) -> DiskCache:
        frozen = copy.copy(self)
        frozen.parts, frozen._waiting = [dict(parts) for parts in self.parts], deque()
        return frozen

    def _write_down_to(self, unwritten: int) -> None:
        while self._waiting and self._unwritten > unwritten:
            self._unwritten -= self._write(self._waiting.popleft())

    def _write(self, part: _Spilled) -> int:
        data = part.data()
        try:
            self.scratch = self.scratch or Scratch()
            part.data = self.scratch.put(data)
        except OSError as error:
            part.data = partial(bytes, bytes(data))
            self._log.warn(
                "map.disk_cache",
                f"Cannot move far parts of the map to a temporary file: {error.strerror or error}. They stay in "
                "memory, which will grow. Free some space, or set TMPDIR to another disk.",
            )
        return len(data)
