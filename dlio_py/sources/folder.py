"""A folder of scans as a LiDAR's topic."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.bags.storage import request
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import LidarConfig
from dlio_py.sensors.cloud import MAX_COORDINATE, spread_indices
from dlio_py.sources.messages import cloud_message
from dlio_py.sources.scan_files import SUFFIXES, ScanReader, has_header
from dlio_py.sources.scan_names import Names, read_names, series_of
from dlio_py.sources.scan_times import find_times_file, stamp_scans
from dlio_py.sources.streams import Stream, cloud_stream

TOPIC, FRAME = "/points", "lidar"
_DEPTH, _MOST_FOLDERS = 4, 500  # how far scans are looked for below a folder: KITTI's lie in day/drive/sensor/data
_PROBES = 10  # files, of which one must be readable


def files_in(folder: Path) -> list[Path]:
    """Without hidden ones, such as those that macOS adds to an archive."""
    with os.scandir(folder) as entries:
        return [folder / entry.name for entry in entries if not entry.name.startswith(".") and not entry.is_dir()]


def start_of(file: Path) -> bytes:
    with suppress(OSError):
        if file.is_file():  # a pipe would block
            with file.open("rb") as opened:
                return opened.read(16)
    return b""


def scans_in(folder: Path) -> list[Path]:
    """Empty unless some of them form a series."""
    files = files_in(folder)
    samples = {file.suffix.lower(): file for file in files}
    kinds = {suffix for suffix, file in samples.items() if suffix in SUFFIXES or has_header(start_of(file))}
    if folder.resolve().parent.name == "velodyne_points":  # KITTI's unsynchronized drives hold text
        kinds.add(".txt")
    scans = [file for file in files if file.suffix.lower() in kinds]
    return scans if scans and len(series_of(scans)[0]) > 1 else []


def find_scans(folder: Path) -> list[list[Path]]:
    """Those in the folder itself, or else those of each of the nearest folders below it that have any."""
    level = [folder]
    for _ in range(_DEPTH + 1):
        found, below = list[list[Path]](), []
        for place in level[:_MOST_FOLDERS]:
            with suppress(PermissionError if place != folder else ()):  # type: ignore[arg-type]
                found += filter(None, [scans_in(place)])
                below += [] if found else sorted(path for path in place.glob("[!._]*") if path.is_dir())
        if found:
            return found
        level = below
    return []


def scan_stream(
    files: Sequence[Path],
    folders: Sequence[Path],
    stated: LidarConfig,
    log: LogOnce,
    complete: Callable[[np.ndarray, int], np.ndarray] | None = None,
) -> Stream:
    """A times file may be in any of `folders`.

    `complete` may add to the records of a scan, given the time between scans in ns.
    """
    series, *others = series_of(files)
    if len(series) < 2:
        raise DlioError(f"{series[0]} is a single cloud. Give the folder that holds all the scans, numbered in order.")
    folder, reader, names = series[0].parent, ScanReader(log), read_names(series)
    if others:
        left = f"{others[0][0].name}" + f" and {len(files) - len(series) - 1} more" * (len(files) > len(series) + 1)
        text = f"Leaving out {left} in {folder}, as not named like {series[0].name}."
        (log.warn if len(others[0]) > 1 else log.info)(f"scans.others:{folder}", text)
    _probe(names.files, reader)
    files, stamps_ns, how, times_file = stamp_scans(names, find_times_file(folders), reader, log)
    log.info(f"scans:{folder}", f"{len(files)} scans in {folder}, stamped by {how}.")
    _tell_of_gaps(names, log)
    period_ns, size = int(np.median(np.diff(stamps_ns))) if len(files) > 1 else 0, _size_of(files)

    def read(number: int) -> Any:
        if number + 1 < len(files):
            request(files[number + 1], 0, _size_of(files[number + 1 : number + 2]))
        if (records := reader.read(files[number])) is None:
            return None
        return cloud_message(stamps_ns[number], FRAME, complete(records, period_ns) if complete else records)

    return cloud_stream(TOPIC, stamps_ns, read, stated, [*files, *filter(None, [times_file])], size)


def _size_of(files: Sequence[Path]) -> int:
    """In bytes, if all are like the one in the middle."""
    with suppress(OSError):
        return len(files) * files[len(files) // 2].stat().st_size
    return 0


def _probe(files: list[Path], reader: ScanReader) -> None:
    spread = [*files[:1], *files[1 :: len(files) // _PROBES + 1]]
    for records in islice((records for file in spread if (records := reader.read(file)) is not None), 1):
        sample = records[spread_indices(len(records))]
        with np.errstate(all="ignore"):
            sizes = np.abs([sample[axis].astype(float) for axis in "xyz"]).max(axis=0)
        if len(sizes := sizes[(sizes > 0) & (sizes < 1e15)]) and sizes.min() > MAX_COORDINATE:
            raise DlioError(
                f"The points in {files[0].parent} lie {sizes.min():.0f} from their origin, so they are placed on the "
                "Earth already, or not in metres. Export each scan in the LiDAR's own frame, in metres."
            )
        return
    raise DlioError(f"None of {len(spread)} files tried in {files[0].parent} is a scan. The warnings above say why.")


def _tell_of_gaps(names: Names, log: LogOnce) -> None:
    steps = list(pairwise(names.numbers or []))
    usual = min((after - before for before, after in steps), default=1)
    if gaps := [(before, after) for before, after in steps if after - before > usual]:
        where = f"between {gaps[0][0]} and {gaps[0][1]}" + f", and in {len(gaps) - 1} more places" * (len(gaps) > 1)
        folder = names.files[0].parent
        log.warn(f"scans.gaps:{folder}", f"Scans are missing in {folder}: their numbers have a gap {where}.")
