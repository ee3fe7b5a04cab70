"""The points of a PCD, PLY, LAS or LAZ file: in pieces and in double precision, so that any size and origin will do."""

from __future__ import annotations

import io
import math
import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import groupby, islice
from typing import Any, TextIO

import numpy as np

from dlio_py.common import extras
from dlio_py.common.errors import DlioError
from dlio_py.mapping.cloud_files import FAR
from dlio_py.mapping.cloud_header import OTHER_SPACES, CloudLayout, codec_of, header_lines, layout_of

PIECE = 200_000  # points; bounds the memory
_NO_POINT = 1e15  # some programs mark a missing point by a huge number
_LZF_PACKING = 100  # three bytes of a compressed PCD stand for 264 at most


class UnreadableCloud(DlioError):
    """The fault of a file, and not of the installation."""

    why = ""


class CloudFile:
    """A file's layout. The header is read at once, so that a wrong file is refused before the work begins."""

    def __init__(self, path: str) -> None:
        self.path = path
        if not os.path.isfile(path):
            raise self._unreadable("there is no such file")
        try:
            self._layout = self._read_header()
            self._columns = [self._layout.names.index(axis) for axis in "xyz"]
            self._columns += [n for n, name in enumerate(self._layout.names) if name == "intensity"][:1]
            self._dtype = np.dtype([(f"f{n}", kind) for n, kind in enumerate(self._layout.types)])
        except OSError as error:
            raise self._unreadable(error.strerror) from None
        except DlioError:
            raise
        except (ValueError, LookupError, TypeError):
            raise self._damaged("its header does not describe points with x, y and z") from None
        self.count = self._layout.points
        if self.count <= 0:
            raise self._damaged("it holds no points")
        if self._layout.encoding != "las" and self._least_size() > os.path.getsize(path):
            raise self._damaged(f"its points are cut off: it is too small for the {self.count} that its header counts")
        if self._layout.encoding not in ("ascii", "las"):
            self._check_binary()

    @property
    def binary_header(self) -> bytes:
        """What precedes the records, if they are stored as they are. Else empty."""
        return "".join(self._header).encode("latin-1") if self._layout.encoding == "binary" else b""

    def pieces(self) -> Iterator[np.ndarray]:
        """(N, 4) rows of x, y, z and intensity, without the points that are not finite."""
        readers = {"ascii": self._text_pieces, "binary": self._binary_pieces, "las": self._las_pieces}
        if extras.is_installed("lzf"):
            readers["binary_compressed"] = self._lzf_pieces
        try:
            for rows in readers.get(self._layout.encoding, self._unpacked_pieces)():
                rows = rows[(np.abs(rows[:, :3]) < _NO_POINT).all(1)].astype(np.float64)
                yield np.nan_to_num(np.pad(rows, ((0, 0), (0, 4 - rows.shape[1]))))
        except OSError as error:
            raise self._unreadable(error.strerror, "Check the disk.") from None

    def records(self, most: int | None = None) -> np.ndarray:
        """The points as stored, with a named field for each of their numbers. It may stop after `most` of them."""
        count, encoding = min(self.count, most or self.count), self._layout.encoding
        names = tuple(self._layout.names)
        try:
            if encoding == "las":
                return np.concatenate([_las_records(points) for points in self._las_points(count)])
            if encoding == "ascii":
                return self._text_records(self._text_rows(most))
            if encoding == "binary":
                return next(self._binary_rows(count)).view(_named(names, tuple(self._layout.types)))
            if encoding == "binary_compressed":
                return self._lzf_rows().view(_named(names, tuple(self._layout.types)))
            return np.concatenate(list(self._unpacked_pieces())).astype("<f8").view([(n, "<f8") for n in "xyz"])[:, 0]
        except OSError as error:
            raise self._unreadable(error.strerror, "Check the disk.") from None

    def _read_header(self) -> CloudLayout:
        with open(self.path, "rb") as file:
            start = file.read(4)
        if not start:
            raise self._damaged("it is empty")
        if start == b"LASF":
            self._check_las()
            with self._open_las() as reader:
                return CloudLayout("las", reader.header.point_count, list("xyz"), [])
        self._codec, self._start = codec_of(start)
        with self._open_text("latin-1" if self._codec == "utf-8" else self._codec) as text:
            self._header = header_lines(text)
        return layout_of(self._header)

    def _least_size(self) -> float:
        """In bytes. Other readers reserve memory for what a header claims, and go on past the end of the file."""
        if self._layout.encoding == "other":  # a byte for each number, in any element
            counts = (line.split() for line in self._header if line.lower().startswith("element"))
            return sum(int(words[2]) for words in counts if len(words) > 2 and words[2].isdecimal())
        packing = {"ascii": math.inf, "binary": 1}.get(self._layout.encoding, _LZF_PACKING)
        return self.count * self._dtype.itemsize / packing

    def _check_las(self) -> None:
        """laspy trusts the counts in the header. The offsets are those of the LAS 1.4 specification."""
        size = os.path.getsize(self.path)
        with open(self.path, "rb") as file:
            head = file.read(255).ljust(255, b"\0")
        (major, minor), (header_size, start, records) = head[24:26], struct.unpack_from("<HII", head, 94)
        later_start, later_records = struct.unpack_from("<QI", head, 235) if minor >= 4 else (0, 0)
        if major != 1 or minor > 5:
            raise self._damaged(f"it claims to be LAS {major}.{minor}, which does not exist")
        if not header_size + 54 * records <= start <= size or (
            later_records and later_start + 60 * later_records > size
        ):
            raise self._damaged("its header counts more records than it holds")

    def _check_binary(self) -> None:
        expected = self._start + sum(map(len, self._header)) + self.count * self._dtype.itemsize
        has_grown = self._layout.encoding == "binary" and os.path.getsize(self.path) > expected + 2
        if self._codec != "utf-8" or (has_grown and self._layout.is_last and self._header[-1].endswith("\r\n")):
            raise self._damaged("its points are binary, and it was saved again as text, which has changed them")
        if self._layout.encoding not in ("binary", "binary_compressed"):
            extras.require("open3d", f"Reading {self.path}")
        elif self._layout.encoding != "binary" and not extras.is_installed("open3d"):
            extras.require("lzf", f"Reading {self.path}")

    def _open_text(self, codec: str) -> TextIO:
        file = open(self.path, "rb")  # noqa: SIM115 (closing the text closes it)
        file.seek(self._start)
        return io.TextIOWrapper(file, codec, errors="replace", newline="")

    def _text_pieces(self) -> Iterator[np.ndarray]:
        return (rows[:, self._columns] for rows in self._text_blocks(PIECE))

    def _text_records(self, rows: np.ndarray) -> np.ndarray:
        """What is declared as float32 is rounded to that again, unless it is too large, as an absolute time is."""
        is_small = ~(np.abs(rows[:: len(rows) // 100 + 1]) > FAR).any(axis=0)
        kinds = [
            "<f4" if kind == "<f4" and small else "<f8"
            for kind, small in zip(self._layout.types, is_small, strict=True)
        ]
        records = np.empty(len(rows), _named(tuple(self._layout.names), tuple(kinds)))
        with np.errstate(over="ignore"):
            for name in records.dtype.names or ():
                records[name] = rows[:, self._layout.names.index(name)]
        return records

    def _text_rows(self, most: int | None) -> np.ndarray:
        if most:
            return next(self._text_blocks(most))
        with suppress(ValueError), warnings.catch_warnings():  # a plain file is read in half the time
            warnings.simplefilter("ignore")
            rows = np.loadtxt(self.path, skiprows=len(self._header), ndmin=2, encoding="latin-1")
            if rows.shape == (self.count, len(self._layout.names)):
                return rows
        return np.concatenate(list(self._text_blocks(PIECE)))

    def _text_blocks(self, size: int) -> Iterator[np.ndarray]:
        """Where nothing else follows the points, all are read, even if the header counts fewer."""
        done = 0
        with self._open_text(self._codec) as text:
            numbered = islice(enumerate(text, 1), len(self._header), None)
            lines = ((n, line) for n, line in numbered if line.strip(' \t\r\n\xa0\0\x1a,;"')[:1] not in ("", "#"))
            lines = islice(lines, None if self._layout.is_last else self.count)  # type: ignore[assignment]
            while piece := list(islice(lines, size)):
                done += len(piece)
                yield self._parsed(piece)
        if done < self.count:
            raise self._damaged(f"it ends after {done} of its {self.count} points")

    def _parsed(self, lines: list[tuple[int, str]]) -> np.ndarray:
        width = len(self._layout.names)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return np.loadtxt([line for _, line in lines], ndmin=2).reshape(len(lines), width)
        except ValueError:
            return np.array([self._numbers(*line, width) for line in lines])

    def _numbers(self, number: int, line: str, width: int) -> list[float]:
        """A comma parts the numbers, or else marks their decimals: whichever gives as many as the header names."""
        plain = line.partition("#")[0].translate(OTHER_SPACES)
        for words in (plain.replace(",", " ").split(), plain.replace(",", ".").split()):
            try:
                if len(words) == width:
                    return [float(word) for word in words]
            except ValueError:
                continue
        raise self._damaged(
            f"line {number} is {line.strip()[:80]!r}, and not the {width} numbers that its header names"
        )

    def _binary_pieces(self) -> Iterator[np.ndarray]:
        return map(self._stacked, self._binary_rows(PIECE))

    def _lzf_pieces(self) -> Iterator[np.ndarray]:
        rows = self._lzf_rows()
        return (self._stacked(rows[start : start + PIECE]) for start in range(0, self.count, PIECE))

    def _stacked(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([rows[f"f{column}"] for column in self._columns], -1)

    def _binary_rows(self, most: int) -> Iterator[np.ndarray]:
        with open(self.path, "rb") as file:
            file.seek(self._start + sum(map(len, self._header)))
            for done in range(0, self.count, most):
                size = min(most, self.count - done) * self._dtype.itemsize
                if len(data := file.read(size)) < size:
                    raise self._damaged("its points are cut off")
                yield np.frombuffer(data, self._dtype)

    def _lzf_rows(self) -> np.ndarray:
        """The packed and the unpacked size come first. Unpacked, all values of one field follow one another."""
        lzf, rows = extras.load("lzf", f"Reading {self.path}"), np.empty(self.count, self._dtype)
        with open(self.path, "rb") as file:
            file.seek(self._start + sum(map(len, self._header)))
            packed_size, size = struct.unpack("<II", file.read(8).ljust(8, b"\0"))
            packed = file.read(min(packed_size, os.path.getsize(self.path)))
        data = None
        with suppress(ValueError):
            data = lzf.decompress(packed, size) if packed and size == rows.nbytes else None
        if data is None or len(data) != size:
            raise self._damaged("its compressed points are cut off or damaged")
        at = 0
        for _, group in groupby(enumerate(self._layout.names), key=lambda field: field[1]):
            columns = [f"f{column}" for column, _ in group]
            values = np.frombuffer(data, self._dtype[columns[0]], self.count * len(columns), at)
            at += values.nbytes
            for number, column in enumerate(columns):
                rows[column] = values[number :: len(columns)]
        return rows

    def _open_las(self) -> Any:
        laspy = extras.load("laspy", f"Reading {self.path}")
        try:
            return laspy.open(self.path, read_evlrs=False)
        except OSError:
            raise
        except Exception as error:  # it passes on those of struct and NumPy
            raise self._damaged(f"laspy cannot decode it ({error})") from None

    def _las_pieces(self) -> Iterator[np.ndarray]:
        return (np.c_[points.x, points.y, points.z, points.intensity] for points in self._las_points(self.count))

    def _las_points(self, count: int) -> Iterator[Any]:
        done = 0
        with self._open_las() as reader:
            try:
                while done < count and len(points := reader.read_points(min(PIECE, count - done))):
                    done += len(points)
                    yield points
            except Exception as error:  # each LAZ library has errors of its own
                raise self._damaged(f"laspy cannot decode it ({error})") from None
        if done < count:
            raise self._damaged("its points are cut off")

    def _unpacked_pieces(self) -> Iterator[np.ndarray]:
        open3d = extras.load("open3d", f"Reading {self.path}")
        with open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
            try:
                points = open3d.t.io.read_point_cloud(self.path).point.positions.numpy()
            except (RuntimeError, KeyError):
                raise self._damaged("open3d cannot decode it") from None
        return (points[start : start + PIECE] for start in range(0, len(points), PIECE))

    def _damaged(self, why: str) -> DlioError:
        return self._unreadable(why, "Give a whole .dlio, PCD, PLY or LAS file.", "use")

    def _unreadable(self, why: str | None, fix: str = "Check the path.", verb: str = "read") -> DlioError:
        error = UnreadableCloud(f"Cannot {verb} the map {self.path}: {why}. {fix}")
        error.why = str(why)
        return error


@lru_cache  # a folder's files are laid out alike
def _named(names: tuple[str, ...], kinds: tuple[str, ...]) -> np.dtype:
    """Of numbers that share a name, as padding does, the first has it."""
    offsets = np.cumsum([0, *(int(kind[2:]) for kind in kinds)]).tolist()
    fields = {name: (kinds[n], offsets[n]) for n, name in reversed(list(enumerate(names)))}
    formats, places = zip(*fields.values(), strict=True)
    return np.dtype({"names": list(fields), "formats": formats, "offsets": places, "itemsize": offsets[-1]})


def _las_records(points: Any) -> np.ndarray:
    """With the extra numbers that a file declares, as some tools keep the point times there."""
    layout = points.point_format
    names = ["x", "y", "z", "intensity", *{"gps_time"} & set(layout.dimension_names), *layout.extra_dimension_names]
    columns = {name.lower(): values for name in names if (values := np.asarray(points[name])).ndim == 1}
    return np.rec.fromarrays(list(columns.values()), names=list(columns))  # type: ignore[call-overload]
