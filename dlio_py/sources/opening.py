"""From what the user gives to one source. Files are told apart by their content."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from numbers import Real
from pathlib import Path
from typing import Any

from dlio_py.bags.reader import Bag, BagPaths, begins_a_bag, is_bag_name
from dlio_py.bags.source import Source
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, ImuConfig
from dlio_py.sources import folder, imu_table, pcap, scan_files
from dlio_py.sources.datasets import open_scans, with_imu_tables
from dlio_py.sources.measurements import Measurement
from dlio_py.sources.packed import METADATA, unpacked
from dlio_py.sources.spool import Spool
from dlio_py.sources.streams import Cut, MergedSource

Given = BagPaths | Iterable[Measurement]
Window = tuple[float, float | None]  # the start in seconds after the first scan, and the duration
ACCEPTED = (
    "Give a ROS 2 bag folder; a .mcap, .db3 or .bag file; a pcap of Velodyne or Ouster packets; a KITTI drive or "
    "sequence; or a folder of two or more numbered scans, as KITTI .bin, PCD, PLY, LAS or LAZ files."
)
_CAPTURE_SUFFIXES = (".pcap", ".pcapng", ".cap")


@contextmanager
def open_source(
    given: Given, config: Config, log: LogOnce, window: Window | None = None
) -> Iterator[tuple[Source, Config]]:
    """With the configuration to run it by, which has what a data set is known to need, unless that was set."""
    start, duration = window or (0.0, None)
    if not (isinstance(start, Real) and 0 <= start < math.inf):
        raise DlioError(f"`--start` is {start!r}. Give the seconds after the first scan, such as 0 or 12.5.")
    if duration is not None and not (isinstance(duration, Real) and duration > 0):
        raise DlioError(f"`--duration` is {duration!r}. Give a number of seconds above 0.")
    if not isinstance(given, str | os.PathLike | Iterable):
        raise DlioError(f"Cannot read a {type(given).__name__}. Give a path, several paths, or measurements.")
    items: Iterator[Any] = iter([given] if isinstance(given, str | os.PathLike) else given)
    first = list(islice(items, 1))
    with ExitStack() as cleanup:
        if first and isinstance(first[0], str | os.PathLike):
            paths = [Path(os.path.expanduser(path)) for path in chain(first, items)]
            source, config = _open_paths(paths, config, log, cleanup)
            source.paths = paths
        elif first:
            source, config = Spool(config).fill(chain(first, items))
        else:
            raise DlioError("The list of bags or measurements is empty. If it is a generator, was it used before?")
        yield Cut(source, start, duration) if start or duration else source, config


@contextmanager
def open_topics(paths: Sequence[Path], log: LogOnce) -> Iterator[Source]:
    """For reading other topics than the sensors', which need not be usable."""
    if all(_recognised(path)[0] == "bag" for path in paths):
        with Bag(paths, log) as bag:
            yield bag
    else:
        with open_source(paths, Config(imu=ImuConfig(topic="none")), LogOnce.unheard()) as (source, _):
            yield source


def _open_paths(paths: list[Path], config: Config, log: LogOnce, cleanup: ExitStack) -> tuple[Source, Config]:
    try:
        kinds = defaultdict[str, list[Path]](list)
        for path in paths:
            kind, files = _recognised(path)
            kinds[kind] += files
        sources = [
            unpacked(cleanup.enter_context(reader(kinds[kind], log)), kinds["metadata"], config, log)
            for kind, reader in (("bag", Bag), ("capture", pcap.Capture))
            if kinds[kind]
        ]
        tables = kinds["table"]
        if kinds["scans"]:
            scans, config, beside = open_scans(kinds["scans"], config, log, has_imu=bool(tables))
            sources.append(scans)
        else:
            beside = [file.parent for file in kinds["capture"][:1]]
        if not sources:
            raise DlioError(f"{paths[0]} is not a bag, and holds no scans. {ACCEPTED}")
        source = sources[0] if len(sources) == 1 else MergedSource(sources)
        if kinds["metadata"] and f"{METADATA}/tf_static" not in source.types:
            fix = "If it holds parameters, pass it with `--config`."
            raise DlioError(
                f"{kinds['metadata'][0]} is not a bag, and there are no Ouster packets that it describes. {fix}"
            )
        source.files = [*source.files, *kinds["metadata"]]
        return with_imu_tables(source, tables, beside, config, log)
    except OSError as error:
        raise DlioError(f"Cannot read {error.filename or paths[0]}: {error.strerror}.") from None


def _recognised(path: Path) -> tuple[str, list[Path]]:
    """The kind of one argument, and the files or folders that it stands for."""
    if not path.exists():
        raise DlioError(f"{path} does not exist. {ACCEPTED}")
    if path.is_dir():
        return _recognised_folder(path)
    start, suffix = folder.start_of(path), path.suffix.lower()
    if start.startswith(pcap.MAGICS):
        return "capture", [path]
    if begins_a_bag(start) or is_bag_name(path.name) or path.name == "metadata.yaml" or not start:
        return "scans" if suffix in scan_files.SUFFIXES and not start else "bag", [path]
    if start.startswith(b"version https://"):
        raise DlioError(f"{path} is only a Git LFS pointer. Fetch the file with `git lfs pull`.")
    if scan_files.has_header(start) or suffix in scan_files.SUFFIXES:
        return "scans", [path]
    if suffix == ".json" or start.lstrip().startswith(b"{"):
        return "metadata", [path]
    if suffix in imu_table.SUFFIXES:
        return "table", [path]
    unpack = "Unpack it first. " * start.startswith((b"PK\3\4", b"\x1f\x8b", b"\xfd7zXZ", b"BZh", b"7z\xbc"))
    raise DlioError(f"{path} is not a bag, nor anything else that can be run. {unpack}{ACCEPTED}")


def _recognised_folder(path: Path) -> tuple[str, list[Path]]:
    files = folder.files_in(path)
    if any(is_bag_name(file.name) for file in files):
        return "bag", [path]
    captures = [file for file in files if file.suffix.lower().rstrip("0123456789") in _CAPTURE_SUFFIXES]
    if captures := [file for file in captures if folder.start_of(file).startswith(pcap.MAGICS)]:
        return "capture", sorted(captures)
    bags, found = sorted(file.parent for file in path.glob("*/metadata.yaml")), folder.find_scans(path)
    if bags and not (found and found[0][0].parent == path):
        raise DlioError(f"{path} holds no .mcap, .db3 or .bag file. Give one of the bags in it, such as {bags[0]}.")
    if len(found) > 1:
        places = ", ".join(str(scans[0].parent) for scans in found[:3]) + ", ..." * (len(found) > 3)
        raise DlioError(f"{path} holds {len(found)} folders of scans. Give one of them: {places}")
    if not found:
        raise DlioError(f"{path} {'holds nothing that can be run' if any(path.iterdir()) else 'is empty'}. {ACCEPTED}")
    return "scans", found[0]
