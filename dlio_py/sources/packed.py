"""Finds the packets and compressed clouds of a recording that has no plain clouds, and has them decoded."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from dlio_py.bags.source import Source
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.sensors.discovery import has_lidar, is_imu_type
from dlio_py.sources import ouster, transport, velodyne
from dlio_py.sources.decoded import Decoded, topics_of
from dlio_py.sources.pcap import DATAGRAM
from dlio_py.sources.streams import MergedSource, cloud_topics, static_transforms

METADATA = "/metadata"  # the namespace of the transforms that an Ouster's metadata gives


def unpacked(source: Source, metadata: Sequence[Path], config: Config, log: LogOnce) -> Source:
    """Packets beside a LiDAR's clouds are most likely the same data, so they are used only if they are asked for."""
    named = {"/" + lidar.topic.lstrip("/") for lidar in config.lidars.values()}
    datagrams = [topic for topic, msgtype in source.types.items() if msgtype == DATAGRAM]
    packed = [topic for kind in (ouster, velodyne, transport) for topic in topics_of(source, kind.TYPE)]
    has_clouds = has_lidar(source.types) or not named.isdisjoint(cloud_topics(source))
    if not (packed or datagrams) or (has_clouds and named.isdisjoint(packed) and not metadata):
        return source
    decodings, mounts = ouster.decodings(source, metadata, log)
    # The driver's own samples of that IMU may be on another clock than the packets.
    spaces = {decoding.topic.rpartition("/")[0] for decoding in decodings if is_imu_type(decoding.msgtype)}
    twins = {f"{space}/imu" for space in spaces} - {"/" + config.imu.topic.lstrip("/")}
    decodings += [*velodyne.decodings(source, log), *transport.decodings(source, named, log)]
    decoded = Decoded(source, decodings, [*datagrams, *twins])
    if not decodings or not (has_lidar(decoded.types) or named & decoded.types.keys()):
        transport.refuse_others(source)
        ouster.refuse_others(source)
    if datagrams and not decodings:
        raise DlioError(
            f"{source.files[0]} holds no whole packet of a LiDAR. If it was captured with a limit on the packets' "
            "size, or with a filter on the port, which drops the fragments of Ouster's packets, capture it without."
        )
    # They come first, so that those of the recording stand over them.
    return MergedSource([static_transforms(METADATA, source.start_ns, mounts), decoded]) if mounts else decoded
