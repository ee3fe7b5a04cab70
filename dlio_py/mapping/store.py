"""The `.dlio` file, whose format docs/formats.md lays down."""

from __future__ import annotations

import math
import os
import stat
import struct
import weakref
import zlib
from collections.abc import Iterator

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError
from dlio_py.field.cells import CELL
from dlio_py.mapping.free_space import SLAB
from dlio_py.mapping.tiled_map import FACTOR, LAYER_TYPES, OBSERVED, ROUTE, SUBMAP, SURFACE, Key, Origin, TiledMap

MAGIC = b"DLIOMAP\n"
VERSION = 2
_HEADER = struct.Struct("<8sI4xd")  # magic, version, cell size
_ORIGIN = struct.Struct("<3d")  # from version 2; NaN if the map has none
_CHECKSUM = struct.Struct("<I")
_TILE = np.dtype([("layer", "<i4"), ("x", "<i4"), ("y", "<i4"), ("rows", "<u4"), ("offset", "<u8"), ("size", "<u8")])
_SUMS = ("count", "x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz", "view_x", "view_y", "view_z")
_CELL_FIELDS = [*((name, "<i4") for name in "ijk"), *((name, "<f4") for name in _SUMS), ("tag", "<i4")]
# By version:
_STORED_CELL = {1: np.dtype(_CELL_FIELDS), 2: np.dtype([*_CELL_FIELDS, ("intensity", "<f4"), ("evidence", "i1")])}
_TABLES = {1: (_TILE, ROUTE, SUBMAP), 2: (_TILE, ROUTE, SUBMAP, FACTOR)}
_CHUNK = 1 << 20  # bytes
_POSES = 4096  # that are checked at once: a shift's route would take several times its size
_FARTHEST = 1e8  # m: beyond any coordinate on the Earth
_PACKING = 1100  # zlib packs no tighter


def write_map(path: str | os.PathLike[str], tiled_map: TiledMap) -> None:
    with replacing(path) as file:
        checksum = 0
        for piece in _pieces(tiled_map):
            file.write(piece)
            checksum = zlib.crc32(piece, checksum)
        file.write(_CHECKSUM.pack(checksum))


def _pieces(tiled_map: TiledMap) -> Iterator[bytes]:
    yield _HEADER.pack(MAGIC, VERSION, tiled_map.cell_size)
    yield _ORIGIN.pack(*tiled_map.origin or [math.nan] * 3)
    offset, tiles, stored = _HEADER.size + _ORIGIN.size, [], _STORED_CELL[VERSION]
    for layer in (SURFACE, OBSERVED):
        for key in sorted(tiled_map.keys(layer)):
            rows = tiled_map.read(layer, key)
            if len(rows):
                data = _recast(rows, stored).tobytes() if layer == SURFACE else zlib.compress(rows.tobytes(), 1)
                tiles.append((layer, *key, len(rows), offset, len(data)))
                offset += len(data)
                yield data
    tables = (np.array(tiles, _TILE), tiled_map.route, tiled_map.submaps, tiled_map.factors)
    yield from (table.tobytes() for table in tables)
    yield np.array([len(table) for table in tables], "<u8").tobytes()


def _recast(cells: np.ndarray, dtype: np.dtype) -> np.ndarray:
    result = np.zeros(len(cells), dtype)
    for name in set(cells.dtype.names or ()) & set(dtype.names or ()):
        result[name] = cells[name]
    return result


class MapFile(TiledMap):
    """Checks a map file once, and then reads its tiles on demand, even if the file is replaced meanwhile."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.path.expanduser(path)
        try:
            self.descriptor = os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise DlioError(f"Cannot read the map {self.path}: {error.strerror}. Check the path.") from None
        weakref.finalize(self, os.close, self.descriptor)
        self._status = os.fstat(self.descriptor)
        super().__init__(self._read_header())
        self._check_sum()
        tiles, self.route, self.submaps, *factors = self._read_tables()
        if self._version > 1:
            self.factors, self.origin = factors[0], self._read_origin()
        self._check_tables(tiles)
        self._tiles = {(layer, (x, y)): place for layer, x, y, *place in tiles.tolist()}
        self._keys = [{key for layer, key in self._tiles if layer == wanted} for wanted in (SURFACE, OBSERVED)]

    def keys(self, layer: int) -> set[Key]:
        return self._keys[layer]

    @property
    def lineage(self) -> int:
        """The same for all maps that go on from one first scan, and so share a frame."""
        return int(self.route["stamp_ns"][0]) if len(self.route) else self.checksum

    @property
    def cells(self) -> int:
        return sum(rows for (layer, _), (rows, *_) in self._tiles.items() if layer == SURFACE)

    def read(self, layer: int, key: Key) -> np.ndarray:
        if (layer, key) not in self._tiles:
            return np.empty(0, LAYER_TYPES[layer])
        rows, offset, size = self._tiles[layer, key]
        data = self._bytes(offset, size)
        try:
            if layer == OBSERVED:
                slabs = np.frombuffer(zlib.decompressobj().decompress(data, rows * SLAB.itemsize + 1), SLAB, rows)
                if ((slabs["x"] >> 3 != key[0]) | (slabs["y"] >> 3 != key[1])).any():
                    raise ValueError
                return slabs.copy()
            stored = np.frombuffer(data, _STORED_CELL[self._version], rows)
        except (zlib.error, ValueError):
            raise self._damaged("a tile cannot be decoded") from None
        in_tile = (stored["i"] >> 6 + self.shift == key[0]) & (stored["j"] >> 6 + self.shift == key[1])
        is_finite = all(np.isfinite(stored[name]).all() for name in stored.dtype.names or ())
        if not (is_finite and in_tile.all() and (stored["count"] >= 1).all()):
            raise self._damaged("a tile holds impossible cells")
        return _recast(stored, CELL)

    def _read_header(self) -> float:
        if not stat.S_ISREG(self._status.st_mode):
            raise DlioError(f"The map {self.path} is not a file. Give the path of a `map.dlio`.")
        head = self._bytes(0, min(_HEADER.size, self._status.st_size))
        if not MAGIC.startswith(head[: len(MAGIC)]):
            raise DlioError(f"{self.path} is not a .dlio map, or is damaged. Give a `map.dlio` that dlio wrote.")
        if self._status.st_size < _HEADER.size + _ORIGIN.size + _CHECKSUM.size:
            raise self._damaged("it is cut off")
        _, version, cell_size = _HEADER.unpack(head)
        if version > VERSION:
            raise DlioError(
                f"The map {self.path} has format version {version}, which is newer than this dlio_py reads "
                f"({VERSION}). Upgrade dlio_py."
            )
        if version < 1 or not 0.01 <= cell_size <= 10:
            raise self._damaged("its header is impossible")
        self._version = version
        return float(cell_size)

    def _read_origin(self) -> Origin | None:
        latitude, longitude, height = _ORIGIN.unpack(self._bytes(_HEADER.size, _ORIGIN.size))
        if math.isnan(latitude):
            return None
        if not (abs(latitude) <= 90 and abs(longitude) <= 180 and math.isfinite(height)):
            raise self._damaged("its origin is impossible")
        return latitude, longitude, height

    def _check_sum(self) -> None:
        end, checksum = self._status.st_size - _CHECKSUM.size, 0
        for offset in range(0, end, _CHUNK):
            checksum = zlib.crc32(self._bytes(offset, min(_CHUNK, end - offset)), checksum)
        if (checksum,) != _CHECKSUM.unpack(self._bytes(end, _CHECKSUM.size)):
            raise self._damaged("its checksum does not match, as if it were cut off or altered")
        self.checksum = checksum

    def _read_tables(self) -> list[np.ndarray]:
        dtypes = _TABLES[self._version]
        end = self._status.st_size - _CHECKSUM.size - 8 * len(dtypes)
        counts, tables = np.frombuffer(self._bytes(end, 8 * len(dtypes)), "<u8").tolist(), []
        offset = end - sum(count * dtype.itemsize for count, dtype in zip(counts, dtypes, strict=True))
        for count, dtype in zip(counts, dtypes, strict=True):
            tables.append(np.frombuffer(self._bytes(offset, count * dtype.itemsize), dtype))
            offset += count * dtype.itemsize
        return tables

    def _check_tables(self, tiles: np.ndarray) -> None:
        """A checksum only shows that the file is as some program wrote it."""
        for table in (self.route["pose"], self.submaps["pose"], self.factors["measured"]):
            for poses in (table[start : start + _POSES] for start in range(0, len(table), _POSES)):
                turns, is_near = poses[:, :3, :3], (np.abs(poses) < _FARTHEST).all()
                if not is_near or (np.abs(turns @ turns.swapaxes(1, 2) - np.eye(3)) > 0.01).any():
                    raise self._damaged("it holds an impossible pose")
        nodes = np.r_[self.factors["first"], self.factors["second"]]
        is_finite = np.isfinite(self.factors["lever"]).all() and np.isfinite(self.factors["covariance"]).all()
        if not is_finite or (nodes >= len(self.submaps)).any() or (nodes < -1).any():
            raise self._damaged("its graph is impossible")
        sizes = tiles["size"].astype(float)
        most = np.where(
            tiles["layer"] == SURFACE, sizes / _STORED_CELL[self._version].itemsize, sizes * _PACKING / SLAB.itemsize
        )
        is_inside = (np.abs(np.c_[tiles["x"], tiles["y"]].astype(float)) * self.tile_size < _FARTHEST).all()
        if not is_inside or (tiles["rows"] > most).any() or sizes.sum() > self._status.st_size:
            raise self._damaged("its table of tiles is impossible")

    def _bytes(self, offset: int, size: int) -> bytes:
        if offset < 0 or offset + size > self._status.st_size:
            raise self._damaged("its tables point outside it")
        try:
            data, now = os.pread(self.descriptor, size, offset), os.fstat(self.descriptor)
        except OSError as error:
            raise DlioError(f"Cannot read the map {self.path}: {error.strerror}. Check the disk.") from None
        if len(data) != size or now.st_size != self._status.st_size:
            raise DlioError(f"The map {self.path} was overwritten while in use. Load it again.")
        return data

    def _damaged(self, why: str) -> DlioError:
        return DlioError(f"The map {self.path} is damaged: {why}. Copy it again, or make it anew.")
