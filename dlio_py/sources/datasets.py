"""A folder of scans with what lies beside it: a times file, an IMU's table, or the rest of a KITTI recording."""

from __future__ import annotations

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
from dlio_py.sources.messages import IMU, TF, imu_message
from dlio_py.sources.stamps import words_of
from dlio_py.sources.streams import MergedSource, Stream, cloud_span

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
        return MergedSource([*kitti.oxts_streams(drive, needs_extrinsic, log), scans]), config, []
    if kitti.sequence_of(files) and lidar.point_times == "auto":
        text = "is a KITTI odometry sequence, whose scans are deskewed. If these are not, set"
        log.info(f"kitti:{parent}", f"{parent} {text} `lidars.{name}.point_times` to azimuth.")
        config = replace(config, lidars=config.lidars | {name: replace(lidar, point_times="instant")})
        log.withhold("imu.none")  # it has none to check
    return scans, config, [folder, parent, *[parent.resolve().parent] * (folder.name.lower() in _INNER)]


def with_imu_tables(
    source: Source, named: list[Path], beside: Sequence[Path], config: Config, log: LogOnce
) -> tuple[Source, Config]:
    """A table that was named stands over the source's own IMU. Others are looked for only if there is none."""
    has_imu = any(map(is_imu_type, source.types.values()))
    tables = (named or ([] if has_imu else find_tables(beside))) if wants_imu(config) else []
    streams, errors = list[Stream](), []
    for table in tables:
        name = "imu" if len(tables) == 1 and not has_imu else "_".join(words_of(f"{table.parent.name} {table.stem}"))
        try:
            streams += _imu_streams(table, f"/{name}", source, bool(named), config, log)
        except DlioError as error:
            errors.append(error)
    if errors and (named or not streams):
        raise errors[0]
    for text in map(str, errors):
        log.info(f"imu.left:{text}", text)
    if has_imu and streams and not config.imu.topic:
        config = replace(config, imu=replace(config.imu, topic=next(iter(streams[0].types))))
    return MergedSource([*streams, source]) if streams else source, config


def _imu_streams(table: Path, topic: str, source: Source, is_named: bool, config: Config, log: LogOnce) -> list[Stream]:
    """Empty if it is from another time than the scans. Nothing but the stamps could relate their clocks."""
    stamps_ns, readings = read_samples(table, config.imu, log)
    span_ns = cloud_span(source)
    frame = "imu_table" if TF in source.types.values() else "imu"  # the source's transforms are of another IMU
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
        return imu_message(stamps_ns.item(number), frame, readings[number].tolist())

    return [Stream(topic, IMU, stamps_ns, read, [table], readings.nbytes)]
