"""The `run.scans` file, whose format docs/formats.md lays down: blocks, each with its own checksum."""

from __future__ import annotations

import json
import os
import stat
import struct
import weakref
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.atomic import replacing
from dlio_py.common.errors import DlioError
from dlio_py.mapping.tiled_map import Origin
from dlio_py.survey.recorded import FIX, HEALTHS, IMU, PLACE, POINT, STEP, Part, Run

NAME = "run.scans"
MAGIC, VERSION = b"DLIORUN\n", 1
HEADER = struct.Struct("<8sI")  # magic, version
_BLOCK = struct.Struct("<4sII")  # kind, the payload's size, and the CRC-32 of kind and payload
PART = np.dtype([("lidar", "<i4"), ("count", "<u4"), ("T_rig_lidar", "<f8", (4, 4))])  # before its points
_TABLES = {b"STEP": STEP, b"IMU ": IMU, b"GNSS": FIX}
_CHUNK = 1 << 22  # bytes that are copied at once
_FARTHEST = 1e8  # m: beyond any coordinate on the Earth


class Survey(NamedTuple):
    """Runs in one frame."""

    runs: list[Run]
    origin: Origin | None  # of that frame on the Earth, if it is east, north and up


def block(kind: bytes, payload: bytes) -> bytes:
    return _BLOCK.pack(kind, len(payload), zlib.crc32(payload, zlib.crc32(kind))) + payload


def ending(survey: Survey) -> Iterator[bytes]:
    """The blocks that follow the recorded ones: all that a correction may change."""
    yield from (block(b"POSE", run.places.tobytes()) for run in survey.runs)
    runs = [{"facts": run.facts} for run in survey.runs]
    yield block(b"END ", json.dumps({"origin": survey.origin, "runs": runs}).encode())


def write_survey(path: str | os.PathLike[str], survey: Survey) -> None:
    with replacing(path) as file:
        file.write(HEADER.pack(MAGIC, VERSION))
        for run in survey.runs:
            file.writelines(run.blocks())
        file.writelines(ending(survey))


def read_survey(path: str | os.PathLike[str]) -> Survey:
    """`path` is a `run.scans`, or its folder. Points are read, and checked, when they are asked for."""
    path = os.path.expanduser(path)
    if os.path.isdir(path) and not os.path.lexists(inside := os.path.join(path, NAME)):
        raise DlioError(f"There is no {NAME} in {path}. Make the run again with `--keep-scans`.")
    path = inside if os.path.isdir(path) else path
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError as error:
        raise DlioError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return RunFile(descriptor, path).survey()


class RunFile:
    """Reads a file by its descriptor, which it closes once no run refers to it."""

    def __init__(self, descriptor: int, name: str) -> None:
        self._descriptor, self._name = descriptor, name
        weakref.finalize(self, os.close, descriptor)
        status = os.fstat(descriptor)
        head = self._bytes(0, min(HEADER.size, status.st_size)) if stat.S_ISREG(status.st_mode) else b"?"
        if not MAGIC.startswith(head[: len(MAGIC)]):
            raise DlioError(f"{name} is not a recorded run. Give a folder that `dlio run --keep-scans` wrote.")
        version = HEADER.unpack(self._bytes(0, HEADER.size))[1]
        if version > VERSION:
            raise DlioError(
                f"{name} has format version {version}, which is newer than this dlio_py reads ({VERSION}). "
                "Upgrade dlio_py."
            )
        if version < 1:
            raise self._damaged("its header is impossible")
        self._size = status.st_size

    def survey(self) -> Survey:
        runs, offset = self.runs()
        rest = [(kind, self._payload(at)) for kind, at, _ in self._blocks(offset)]
        if not runs or [kind for kind, _ in rest] != [b"POSE"] * len(runs) + [b"END "]:
            raise self._damaged("it is cut off")
        try:
            end = json.loads(rest[-1][1])
            runs = [
                replace(run, places=self._table([data], PLACE), facts={**o["facts"]})
                for run, (_, data), o in zip(runs, rest[:-1], end["runs"], strict=True)
            ]
            origin: Any = end["origin"] and tuple(np.array(end["origin"], float).reshape(3).tolist())
        except (ValueError, LookupError, TypeError, RecursionError):
            raise self._damaged("its description is impossible") from None
        if any(len(run.places) != len(run.steps) for run in runs):
            raise self._damaged("its tables disagree")
        return Survey(runs, origin)

    def runs(self) -> tuple[list[Run], int]:
        """As odometry placed them, and the offset after the last."""
        runs, start, scans = [], HEADER.size, array("q")  # where each step's points are; 0 if it has none
        tables: dict[bytes, list[bytes]] = {kind: [] for kind in _TABLES}
        for kind, offset, end in self._blocks(start):
            if kind == b"POSE":
                break
            if kind == b"SCAN" and scans:
                scans[-1] = offset
                continue
            payload = self._payload(offset)
            if kind in tables:
                tables[kind].append(payload)
                scans.extend([0] * (kind == b"STEP"))
            elif kind == b"DONE":
                steps, imu, fixes = (self._table(tables[kind], dtype) for kind, dtype in _TABLES.items())
                if not len(steps) or len(steps) != len(scans) or steps["health"].max() >= len(HEALTHS):
                    raise self._damaged("its steps are impossible")
                stored = partial(self._parts, scans), partial(self._copy, start, end)
                runs.append(Run(steps, np.empty(0, PLACE), imu, fixes, {}, *stored).by_odometry())
                start, scans, tables = end, array("q"), {kind: [] for kind in _TABLES}
        return runs, start

    def _blocks(self, offset: int) -> Iterator[tuple[bytes, int, int]]:
        """The kind, start and end of each."""
        while offset < self._size:
            kind, size, _ = _BLOCK.unpack(self._bytes(offset, _BLOCK.size))
            if (end := offset + _BLOCK.size + size) > self._size:
                raise self._damaged("it is cut off")
            yield kind, offset, end
            offset = end

    def _payload(self, offset: int) -> bytes:
        kind, size, checksum = _BLOCK.unpack(self._bytes(offset, _BLOCK.size))
        payload = self._bytes(offset + _BLOCK.size, size)
        if zlib.crc32(payload, zlib.crc32(kind)) != checksum:
            raise self._damaged(f"the checksum at byte {offset} does not match")
        return payload

    def _table(self, payloads: Iterable[bytes], dtype: np.dtype) -> np.ndarray:
        """A checksum only shows that the file is as some program wrote it."""
        if len(data := b"".join(payloads)) % dtype.itemsize:
            raise self._damaged("a table is cut off")
        table = np.frombuffer(data, dtype)
        for poses in (table[name] for name in {"pose", "rig", "T_imu_base", "T_rig_lidar"} & {*(dtype.names or ())}):
            turns, is_near = poses[:, :3, :3], (np.abs(poses) < _FARTHEST).all()
            if not is_near or (np.abs(turns @ turns.swapaxes(1, 2) - np.eye(3)) > 0.01).any():
                raise self._damaged("it holds an impossible pose")
        return table

    def _parts(self, scans: Sequence[int], row: int) -> list[Part]:
        parts, rest = [], memoryview(self._payload(scans[row]) if scans[row] else b"")
        while len(rest):
            lidar, count, T_rig_lidar = self._table([bytes(rest[: PART.itemsize])], PART).tolist()[0]
            if (end := PART.itemsize + count * POINT.itemsize) > len(rest):
                raise self._damaged("a scan is cut off")
            points, rest = np.frombuffer(rest[PART.itemsize : end], POINT), rest[end:]
            if not np.abs(points["xyz"].ravel()).max(initial=0.0) < _FARTHEST:
                raise self._damaged("it holds an impossible point")
            parts.append(Part(lidar, T_rig_lidar, points))
        return parts

    def _copy(self, start: int, end: int) -> Iterator[bytes]:
        return (self._bytes(offset, min(_CHUNK, end - offset)) for offset in range(start, end, _CHUNK))

    def _bytes(self, offset: int, size: int) -> bytes:
        try:
            data = os.pread(self._descriptor, size, offset)
        except OSError as error:
            raise DlioError(f"Cannot read {self._name}: {error.strerror}. Check the disk.") from None
        if len(data) != size:
            raise self._damaged("it is cut off")
        return data

    def _damaged(self, why: str) -> DlioError:
        return DlioError(f"{self._name} is damaged: {why}. Copy it again, or make the run anew.")
