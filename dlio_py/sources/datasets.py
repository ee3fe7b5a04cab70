"""A folder of scans with what lies beside it: a times file, an IMU's table, or the rest of a KITTI recording."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dlio_py.bags.source import Source
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.sensors.discovery import is_imu_type, wants_imu
from dlio_py.sensors.headers import SECOND
from dlio_py.sources import kitti
from dlio_py.sources.folder import scan_stream
from dlio_py.sources.imu_table import find_tables, read_samples
from dlio_py.sources.messages import IMU, imu_message
from dlio_py.sources.streams import Joined, Stream, cloud_span

_MARGIN_NS = 60 * SECOND  # around the scans; a table's rows beyond are of no use
_INNER = ("data", "bin", "pcd", "ply", "las", "laz")  # names of folders that lie in the LiDAR's own


def open_scans(files: list[Path], config: Config, log: LogOnce, has_imu: bool) -> tuple[Source, Config, list[Path]]:
    """Also gives the folders in which an IMU's table may lie."""
    folder = files[0].parent
    if other := next((file.parent for file in files if file.parent != folder), None):
        raise DlioError(f"There are scans in {folder} and in {other}. Give one folder at a time.")
    parent = folder.resolve().parent if folder.name in ("", "..") else folder.parent
    name, lidar = next(iter(config.lidars.items()), ("main", LidarConfig()))
    drive = kitti.drive_of(folder)
    scans = scan_stream(files, [folder, parent], lidar, log, kitti.with_times if drive else None)
    if drive:
        needs_extrinsic = wants_imu(config) and not has_imu and not (lidar.translation or lidar.rotation_xyzw)
        others = kitti.oxts_streams(drive, needs_extrinsic, log)
        return (
            Joined([*(other for other in others if not (has_imu and IMU in other.types.values())), scans]),
            config,
            [],
        )
    if kitti.sequence_of(files) and lidar.point_times == "auto":
        text = "is a KITTI odometry sequence, whose scans are deskewed. If these are not, set"
        log.info(f"kitti:{parent}", f"{parent} {text} `lidars.{name}.point_times` to azimuth.")
        config = replace(config, lidars=config.lidars | {name: replace(lidar, point_times="instant")})
        log.withhold("imu.none")  # it has none to check
    return scans, config, [folder, parent, *[parent.resolve().parent] * (folder.name.lower() in _INNER)]


def with_imu_tables(source: Source, named: list[Path], beside: Sequence[Path], config: Config, log: LogOnce) -> Source:
    """Tables that were not named are looked for only if there is no IMU yet, and may be of another recording."""
    has_imu = any(map(is_imu_type, source.types.values()))
    tables = (named or ([] if has_imu else find_tables(beside))) if wants_imu(config) else []
    streams, errors = list[Source](), []
    for table in tables:
        topic = (
            "/imu"
            if len(tables) == 1 and not has_imu
            else "/" + re.sub(r"\W", "_", f"{table.parent.name}_{table.stem}")
        )
        try:
            streams += _imu_streams(table, topic.replace("/_", "/"), cloud_span(source), bool(named), config, log)
        except DlioError as error:
            errors.append(error)
    if errors and (named or not streams):
        raise errors[0]
    for text in map(str, errors):
        log.info(f"imu.left:{text}", text)
    return Joined([*streams, source]) if streams else source


def _imu_streams(
    table: Path, topic: str, span_ns: tuple[int, int], is_named: bool, config: Config, log: LogOnce
) -> list[Stream]:
    """None if it is from another time than the scans. Nothing but the stamps could relate their clocks."""
    stamps_ns, readings = read_samples(table, config.imu, log)
    if not ((stamps_ns >= span_ns[0]) & (stamps_ns <= span_ns[1])).any():
        imu, scans = (f"{a / SECOND:.3f} to {b / SECOND:.3f} s" for a, b in (stamps_ns[[0, -1]], span_ns))
        text = (
            f"The IMU table {table} runs from {imu}, and the scans from {scans}, so it cannot be used. Stamp the scans "
            "on the IMU's clock, or give the difference between the clocks as `lidars.main.time_offset`."
        )
        if is_named:
            raise DlioError(text)
        log.warn(f"imu.apart:{table}", text)
        return []
    near = (stamps_ns > span_ns[0] - _MARGIN_NS) & (stamps_ns < span_ns[1] + _MARGIN_NS)
    stamps_ns, readings = stamps_ns[near], readings[near]

    def read(number: int) -> object:
        return imu_message(stamps_ns.item(number), "imu", readings[number].tolist())

    return [Stream(topic, IMU, stamps_ns, read, [table], readings.nbytes)]
