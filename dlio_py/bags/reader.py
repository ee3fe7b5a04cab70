"""One recording, made of any number of files, as one stream of messages whose large arrays view the stored bytes."""

from __future__ import annotations

import heapq
import os
import re
import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from dlio_py.bags import mcap, ros1, sqlite
from dlio_py.bags.joins import BagSpan
from dlio_py.bags.messages import decode
from dlio_py.bags.source import Message, Source
from dlio_py.bags.storage import ZSTD_MAGIC, Record, Storage, decompress_file
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce

BagPaths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_SUFFIX = r"\.(?:mcap|db3|bag)(?:\.zstd|\.active)?"
_EXPECTED = "Give a ROS 2 bag folder, or a .mcap, .db3 or .bag file."


class Bag(Source):
    """Reads files as one stream of messages. Its `with` block removes the temporary copies of packed files."""

    may_fork = True

    def __init__(self, paths: BagPaths, log: LogOnce) -> None:
        given = [paths] if isinstance(paths, str | os.PathLike) else paths
        self.paths = [Path(os.path.expanduser(path)) for path in given]
        self._log = log
        self._cleanup = ExitStack()
        try:
            self._files = self._open_files()
        except BaseException:
            self._cleanup.close()
            raise
        self.types, self.counts = {}, Counter()
        for storage in self._files:
            for channel, count in storage.counts.items():
                if count and self.types.setdefault(channel.topic, channel.msgtype) == channel.msgtype:
                    self.counts[channel.topic] += count
        self.files = list(self._names.values())
        self.size = sum(storage.file_size for storage in self._files)
        self.start_ns = min(storage.chunks[0].start_ns for storage in self._files)
        self.end_ns = max(chunk.end_ns for storage in self._files for chunk in storage.chunks)

    def __enter__(self) -> Bag:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def parts(self, topic: str) -> list[BagSpan]:
        """The files that hold a topic. Those of different folders go by the names that the user gave."""
        parts: list[BagSpan] = []
        for storage in self._files:
            if spans := [chunk[:2] for chunk in storage.chunks if topic in chunk.topics]:
                file = self._names[storage]
                start_ns = min(start for start, _ in spans)
                if parts and start_ns < parts[-1].end_ns:  # a latched message may be far older than its chunk's others
                    start_ns = next(
                        (record.arrival_ns for record in storage.records(frozenset([topic]), None)), start_ns
                    )
                parts.append(BagSpan(file, start_ns, max(end for _, end in spans)))
        parts.sort(key=lambda part: part.start_ns)
        is_named = len({part.bag.parent for part in parts}) > 1
        return [p._replace(bag=p.bag.parent) if is_named and p.bag.parent in self.paths else p for p in parts]

    def spans(self, topic: str) -> np.ndarray:
        return np.array(sorted(chunk[:2] for file in self._files for chunk in file.chunks if topic in chunk.topics))

    def messages(self, topics: Iterable[str], start_ns: int | None = None) -> Generator[Message, None, None]:
        """Only the chunks that hold any of them are read."""
        wanted = frozenset(topics)
        streams = [self._records(row, wanted, start_ns) for row in self._rows(wanted)]
        for arrival_ns, channel, data in heapq.merge(*streams, key=lambda record: record.arrival_ns):
            content = decode(channel, data) if channel.msgtype == self.types.get(channel.topic) else None
            if content is not None:
                yield Message(channel.topic, arrival_ns, content)
            else:
                self._log.warn(
                    f"bag.undecodable:{channel.topic}",
                    f"Skipping messages on {channel.topic} that are not a valid {self.types.get(channel.topic)} "
                    f"(stored as {channel.encoding!r}). The bag is damaged, or was made with an altered definition.",
                )

    def _rows(self, topics: frozenset[str]) -> list[list[Storage]]:
        """Files that share a topic follow one another. Others, such as an IMU's own bag, play side by side."""
        rows: list[tuple[set[str], list[Storage]]] = []
        for storage in self._files:
            own = {channel.topic for channel in storage.counts} & topics
            row = next((row for row in rows if row[0] & own), None)
            if row:
                row[0].update(own)
                row[1].append(storage)
            elif own:
                rows.append((own, [storage]))
        return [files for _, files in rows]

    def _records(self, files: list[Storage], topics: frozenset[str], start_ns: int | None) -> Iterator[Record]:
        for storage in files:
            for record in storage.records(topics, start_ns):
                if storage.damage:
                    self._warn_of_damage(storage)
                yield record
            self._warn_of_damage(storage)

    def _open_files(self) -> list[Storage]:
        try:
            found = {file.resolve(): file for path in self.paths for file in find_files(path, self._log)}
            opened = {file: self._open(file) for file in sorted(found.values(), key=natural_order)}
        except OSError as error:
            raise DlioError(f"Cannot read {error.filename or 'the bag'}: {error.strerror}.") from None
        self._names = {storage: file for file, storage in opened.items() if storage and storage.chunks}
        if not self._names:
            raise DlioError(
                f"{', '.join(map(str, self.paths)) or 'An empty list of bags'} holds no messages: it is empty, or "
                "was cut off at its start. Copy or record it again."
            )
        for file, storage in opened.items():
            if storage is None or storage.cut_off:
                self._log.warn(
                    f"bag.cut:{file}",
                    f"{file} is cut off (truncated), as by a killed recorder or an unfinished copy. "
                    "Using what is there.",
                )
        return sorted(self._names, key=lambda storage: storage.chunks[0].start_ns)

    def _open(self, file: Path) -> Storage | None:
        return open_storage(file, self._scratch)

    def _scratch(self) -> Path:
        return Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="dlio-bag-")))

    def _warn_of_damage(self, storage: Storage) -> None:
        if storage.damage:
            file = self._names[storage]
            self._log.warn(
                f"bag.cut:{file}",  # one warning per file is enough
                f"Skipping a damaged part of {file} ({storage.damage}). Copy it again, if you have the original.",
            )


def find_files(path: Path, log: LogOnce) -> list[Path]:
    """The storage files of one argument. Their own content says all that `metadata.yaml` would."""
    if not path.exists():
        raise DlioError(f"{path} does not exist. {_EXPECTED}")
    if path.name == "metadata.yaml":
        path = path.parent
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise DlioError(f"{path} is neither a file nor a folder. {_EXPECTED}")
    names = {file.name for file in path.iterdir() if is_bag_name(file.name) and file.is_file()}
    # `ros2 bag play` leaves an unpacked copy beside a packed file, and rosbag's reindexing leaves its original.
    names -= {name + ".zstd" for name in names}
    names -= {name.replace(".bag", ".orig.bag") for name in names if ".bag" in name}
    if not names:
        inner = sorted(file.parent for file in path.glob("*/metadata.yaml"))
        hint = f"Give one of the bags in it, such as {inner[0]}." if inner else _EXPECTED
        raise DlioError(f"{path} holds no .mcap, .db3 or .bag file. {hint}")
    _warn_of_missing_files(path, names, log)
    return sorted((path / name for name in names), key=natural_order)


def is_bag_name(name: str) -> bool:
    return re.fullmatch(rf"[^.].*{_SUFFIX}", name) is not None


def natural_order(path: Path) -> list[str]:
    """Sorts `_2` before `_10`."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _warn_of_missing_files(folder: Path, names: set[str], log: LogOnce) -> None:
    metadata = folder / "metadata.yaml"
    if not metadata.is_file():
        return
    with metadata.open(errors="replace") as file:
        listed = re.findall(rf"^\s*- +['\"]?(?!path:)([^\n'\"]+{_SUFFIX})['\"]?$", file.read(1 << 22), re.MULTILINE)
    present = {name.removesuffix(".zstd") for name in names}
    missing = [name for name in listed if Path(name).name.removesuffix(".zstd") not in present]
    if missing:
        log.warn(
            f"bag.missing:{folder}",
            f"{metadata} lists {len(missing)} file(s) that are missing, such as {missing[0]}. "
            "Using the rest; copy the whole folder to get all of the recording.",
        )


def open_storage(path: Path, scratch: Callable[[], Path]) -> Storage | None:
    """Tells the format by the first bytes; None if the file is too short to have any. `scratch` makes a folder."""
    with path.open("rb") as file:
        magic = file.read(16)
    if magic.startswith(ZSTD_MAGIC) and path.suffix != ".unpacked":
        unpacked = scratch() / "bag.unpacked"
        whole = decompress_file(path, unpacked)
        storage = open_storage(unpacked, scratch)
        if storage and not whole:
            storage.cut_off = True
        return storage
    if magic.startswith(mcap.MAGIC):
        return mcap.McapFile(path)
    if magic.startswith(ros1.MAGIC):
        return ros1.Ros1File(path)
    if magic.startswith(sqlite.MAGIC):
        return _open_database(path, scratch)
    if any(known.startswith(magic) for known in (mcap.MAGIC, ros1.MAGIC, sqlite.MAGIC)):
        return None
    if magic.startswith(b"version https://"):
        raise DlioError(f"{path} is only a Git LFS pointer. Fetch the bag with `git lfs pull`.")
    raise DlioError(f"{path} is not a bag. {_EXPECTED}")


def begins_a_bag(start: bytes) -> bool:
    return start.startswith((ZSTD_MAGIC, mcap.MAGIC, ros1.MAGIC, sqlite.MAGIC))


def _open_database(path: Path, scratch: Callable[[], Path]) -> Storage:
    journals = sqlite.journals(path)
    if not journals:
        return sqlite.SqliteFile(path)
    folder = scratch()
    for file in (path, *journals):
        shutil.copyfile(file, folder / file.name)
    with suppress(sqlite3.DatabaseError):  # the rows outside a damaged journal are still of use
        sqlite.apply_journals(folder / path.name)
    storage = sqlite.SqliteFile(folder / path.name)
    storage.cut_off = True
    return storage
