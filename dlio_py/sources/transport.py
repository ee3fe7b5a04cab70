"""The compressed clouds of `point_cloud_transport`."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from dlio_py.bags.source import Source
from dlio_py.bags.storage import MAX_CHUNK_BYTES, decompress
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.cdr import PointCloud2
from dlio_py.sources.decoded import Decoding, first_messages, stateless, topics_of
from dlio_py.sources.messages import CLOUD

TYPE = "CompressedPointCloud2"
_FORMATS = ("zstd", "zlib")  # the quicker first
_ANY_HEADER = zlib.MAX_WBITS | 32  # the plug-in named zlib writes gzip's


def decodings(source: Source, named: set[str], log: LogOnce) -> list[Decoding]:
    """One for each cloud, though it may have been recorded in several formats."""
    chosen, formats = dict[str, str](), _formats(source)
    for wanted in _FORMATS:
        for topic in (topic for topic in formats if formats[topic] == wanted):
            cloud = topic.removesuffix(f"/{wanted}")
            chosen[cloud] = topic if topic in named else chosen.get(cloud, topic)
    return [Decoding(t, t, CLOUD, stateless(_unpack, t, formats[t], log)) for t in chosen.values()]


def refuse_others(source: Source) -> None:
    """Names the tool for a format that is not read here."""
    for topic, name in _formats(source).items():
        if name not in _FORMATS:
            fix = (
                f"play the bag through `ros2 run point_cloud_transport republish --ros-args -p in_transport:={name} "
                f"-p out_transport:=raw -r in/{name}:={topic} -r out:=/points`, and record /points with the IMU and TF"
            )
            fix = "run `cloudini_rosbag_converter -f BAG.mcap -o PLAIN.mcap -d`" if name == "cloudini" else fix
            raise DlioError(
                f"The clouds on {topic} are compressed with {name}, and only zlib and zstd are read. "
                f"To convert them, {fix}."
            )


def _formats(source: Source) -> dict[str, str]:
    """ROS 1's messages do not state theirs, but the topic's name ends in it."""
    return {
        topic: next((m.content.format for m in first_messages(source, topic, 1)), "") or topic.rpartition("/")[2]
        for topic in topics_of(source, TYPE)
    }


def _unpack(topic: str, method: str, log: LogOnce, message: Any) -> Iterator[PointCloud2]:
    packed = memoryview(message.compressed_data)
    try:
        if method == "zlib":
            data = memoryview(zlib.decompressobj(_ANY_HEADER).decompress(packed, MAX_CHUNK_BYTES))
        else:
            data = decompress(method, packed)
    except (ValueError, zlib.error):
        log.warn(f"transport:{topic}", f"Skipping messages on {topic} whose {method} data is damaged.")
        return
    layout = message.height, message.width, message.fields, message.is_bigendian, message.point_step, message.row_step
    yield PointCloud2(message.header, *layout, np.frombuffer(data, np.uint8))
