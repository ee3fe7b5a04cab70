"""One scan from a file: KITTI's bare numbers, PCD, PLY, LAS or LAZ, whatever its name says."""

from __future__ import annotations

import re
import warnings
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.mapping.cloud_reader import CloudFile, UnreadableCloud
from dlio_py.sensors.cloud import TIME_FIELDS, spread_indices

SUFFIXES = (".bin", ".pcd", ".ply", ".las", ".laz")
KITTI_POINT = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity")])
_HEADERS = re.compile(rb"LASF|(\xef\xbb\xbf)?(ply\s|#\s*\.?PCD|VERSION\s|FIELDS\s)")
_ALIASES = {"gpstime": "gps_time"} | dict.fromkeys(("i", "reflectance", "remission", "signal"), "intensity")
_DIGITS = re.compile(rb"[1-9]\d{0,9}")
_LEAST_COUNT = 100  # points; a smaller number may stand in a header for something else too
_MOST_NAMED = 10  # unreadable files


class ScanReader:
    """Reads scans, and names the files that it cannot."""

    def __init__(self, log: LogOnce) -> None:
        self._log, self._has_read = log, False
        self._layout: _HeaderTemplate | None = None  # of the last binary file with a header
        self._skipped: set[Path] = set()

    def read(self, file: Path, most: int | None = None) -> np.ndarray | None:
        """Records with a named field for each number of a point. It may stop after `most` points."""
        try:
            records, self._has_read = self._read(file, most), True
            return records
        except UnreadableCloud as error:
            self.skip(file, error.why)
        except OSError as error:
            self.skip(file, str(error.strerror))
        except _NotKitti as error:
            self.skip(file, str(error))
        except DlioError as error:  # a library is missing
            if not self._has_read:
                raise
            self.skip(file, f"it is stored unlike the others. {str(error).rstrip('.')}")
        return None

    def skip(self, file: Path, why: str) -> None:
        self._skipped.add(file)
        if len(self._skipped) <= _MOST_NAMED:
            self._log.warn(f"file:{file}", f"Skipping {file}: {why}. Copy it again, if you have the original.")
        elif not self._log.has_given(f"file:{file}"):
            self._log.warn(f"files:{file.parent}", f"Skipping {file} too. Further unreadable files are not named.")

    def _read(self, file: Path, most: int | None) -> np.ndarray:
        if self._layout and not most and (records := self._layout.records_of(_content(file))) is not None:
            return records
        if file.suffix.lower() in (".bin", ".txt") and not has_header(data := _content(file)):
            return _kitti_text(file) if file.suffix == ".txt" else _kitti(data)
        cloud = CloudFile(str(file))
        records, parts = cloud.records(most), cloud.binary_header.split(b"%d" % cloud.count)
        records = records.view(_renamed(records.dtype))
        self._layout = _HeaderTemplate(parts, records.dtype) if len(parts) > 1 and cloud.count >= _LEAST_COUNT else None
        return records


class _HeaderTemplate(NamedTuple):
    """A folder's headers mostly differ only in their number of points. Comparing them is quicker than parsing."""

    parts: list[bytes]  # of the header, around that number
    dtype: np.dtype

    def records_of(self, data: bytes) -> np.ndarray | None:
        """None unless the file is laid out so."""
        start = len(self.parts[0])
        if not (digits := _DIGITS.match(data, start)):
            return None
        header, count = digits[0].join(self.parts), int(digits[0])
        is_alike = data.startswith(header) and len(data) == len(header) + count * self.dtype.itemsize
        return np.frombuffer(data, self.dtype, count, len(header)) if is_alike else None


class _NotKitti(Exception):
    pass


def has_header(start: bytes) -> bool:
    return _HEADERS.match(start) is not None


def times_of(records: np.ndarray) -> np.ndarray:
    """Those of its points' times that are set, in the file's own unit."""
    name = next((name for name in TIME_FIELDS if name in (records.dtype.names or ())), None)
    times = np.empty(0) if name is None else records[name]
    return times[(times > 0) & (times < 1e19)]


def _content(file: Path) -> bytes:
    with open(file, "rb", buffering=0) as opened:
        return opened.read()


def _kitti(data: bytes) -> np.ndarray:
    """Other data sets pack more numbers into a `.bin`. Read four at a time, coordinates turn up as intensities."""
    if not data:
        raise _NotKitti("it is empty")
    if len(data) % KITTI_POINT.itemsize == 0:
        records = np.frombuffer(data, KITTI_POINT)
        shades = records["intensity"][spread_indices(len(records))]
        if np.count_nonzero((shades < 0) | (shades > 1 << 16)) <= len(shades) // 50:
            return records
    raise _NotKitti("it is cut off, or does not hold x, y, z and intensity as four float32, as KITTI's files do")


def _kitti_text(file: Path) -> np.ndarray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _kitti(np.loadtxt(file, KITTI_POINT, ndmin=1).tobytes())
    except ValueError:
        raise _NotKitti("not each of its lines has x, y, z and intensity") from None


@lru_cache
def _renamed(dtype: np.dtype) -> np.dtype:
    """With the names that drivers use. CloudCompare puts `scalar_` before them."""
    fields = dict(dtype.fields or {})
    for name in dtype.names or ():
        bare = name.removeprefix("scalar_")
        if (usual := _ALIASES.get(bare, bare)) not in fields:
            fields[usual] = fields.pop(name)
    kinds, offsets = zip(*(field[:2] for field in fields.values()), strict=True)
    return np.dtype({"names": list(fields), "formats": kinds, "offsets": offsets, "itemsize": dtype.itemsize})
