"""Choose the LiDARs and the IMU among a bag's or a ROS graph's topics."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.sensors.cloud import decode
from dlio_py.sensors.copies import CloudTopic, is_copy
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.headers import frame_of
from dlio_py.sensors.imu import reading_of

_CAMERA = re.compile(r"camera|depth|rgbd|realsense|kinect|stereo|optical|(?<![a-z])(zed|oak|cam|d4\d\d)(?![a-z])")
_OWN_CLOUDS = ("cloud", "map", "slice_cloud")
_PACKET_TYPES = {  # the end of the type's name, and the driver that reads it
    "PacketMsg": "ouster_ros (replay.launch.xml)",
    "VelodyneScan": "velodyne_pointcloud (velodyne_transform_node)",
    "PandarScan": "the Hesai or Nebula driver",
    "UdpFrame": "hesai_ros_driver",
    "RslidarPacket": "rslidar_sdk",
    "rslidarScan": "rslidar_sdk",
    "NebulaPackets": "Nebula",
}
_RADAR_NAME = re.compile(r"radar|mmwave|(?<![a-z])ars_?\d")
_RADAR_FIELD = re.compile(r"doppler|velocity|speed|range_?rate|snr|signal_to_noise|^v[xr]?(_comp)?$")
_RADAR_POINTS = 3000  # per cloud; LiDARs that measure velocity, or are only called radars, give more


class Topic(NamedTuple):
    name: str
    msgtype: str  # like "sensor_msgs/msg/Imu"
    samples: Sequence[Any] = ()  # its first few messages


class Selection(NamedTuple):
    lidars: dict[str, str]  # name: topic; the first is the primary
    imu: str | None


def is_cloud_type(msgtype: str) -> bool:
    package, name = msgtype.split("/")[0], msgtype.split("/")[-1]
    return (package, name) == ("sensor_msgs", "PointCloud2") or (name == "CustomMsg" and "livox" in package)


def is_imu_type(msgtype: str) -> bool:
    return msgtype in ("sensor_msgs/msg/Imu", "sensor_msgs/Imu")


def is_wheels_type(msgtype: str) -> bool:
    return msgtype in ("nav_msgs/msg/Odometry", "nav_msgs/Odometry")


def wants_imu(config: Config) -> bool:
    return config.imu.topic.lower() != "none"


def candidates(topics: Iterable[Topic], config: Config) -> list[Topic]:
    """The topics worth sampling, judged by name and type alone."""
    topics = list(topics)
    named = {_absolute(lidar.topic) for lidar in config.lidars.values() if lidar.topic}
    names = {_absolute(topic.name) for topic in topics}

    def is_wanted(topic: Topic) -> bool:
        name = _absolute(topic.name)
        if is_imu_type(topic.msgtype):
            return wants_imu(config) and (not config.imu.topic or name == _absolute(config.imu.topic))
        is_open = _must_search(config) and not _is_own(name, names) and not _is_camera(name)
        return is_cloud_type(topic.msgtype) and (name in named or is_open)

    return [topic for topic in topics if is_wanted(topic)]


def has_lidar(types: dict[str, str]) -> bool:
    """Whether some cloud may be a LiDAR's, judged by the topics' names and types alone."""
    topics = candidates((Topic(*entry) for entry in types.items()), Config())
    return any(is_cloud_type(topic.msgtype) and not _RADAR_NAME.search(topic.name.lower()) for topic in topics)


def choose_topics(topics: Iterable[Topic], config: Config, log: LogOnce, tree: StaticTree | None = None) -> Selection:
    """Raises DlioError if there is no LiDAR, or if a configured topic is absent."""
    topics = sorted(topics, key=lambda topic: topic.name)
    lidars = _choose_lidars(topics, config, tree)
    imu = choose_imu(topics, config, next(iter(lidars.values())))
    for name, topic in lidars.items():
        log.info(f"topic:{topic}", f"LiDAR '{name}': {topic}")
    for radar in (topic.name for topic in topics if topic.name in lidars.values() and _is_radar(topic)):
        text = "looks like a radar's cloud, which is too sparse and noisy for this odometry. Choose a LiDAR's topic."
        log.warn(f"topic.radar:{radar}", f"{radar} {text}")
    if imu is not None:
        log.info(f"topic:{imu}", f"IMU: {imu}")
    wanted = candidates(topics, config)
    if others := [t.name for t in wanted if is_cloud_type(t.msgtype) and t.name not in lidars.values()]:
        fix = "To choose, set `lidars.<name>.topic` for each LiDAR."
        log.info("topic.other_clouds", f"Not used, as copies or no LiDARs: {', '.join(others)}. {fix}")
    if others := [t.name for t in wanted if is_imu_type(t.msgtype) and t.name != imu]:
        log.info("topic.other_imus", f"Other IMUs: {', '.join(others)}. To choose, set `imu.topic`.")
    return Selection(lidars, imu)


def choose_imu(topics: Sequence[Topic], config: Config, lidar_topic: str) -> str | None:
    """One with sound samples, in the LiDAR's namespace, not a camera's, then by name."""
    if not wants_imu(config):
        return None
    if config.imu.topic:
        return _configured(topics, config.imu.topic, "imu.topic", is_imu_type)

    def rank(topic: Topic) -> tuple[bool, int, bool, str]:
        unsound = bool(topic.samples) and all(reading_of(sample) is None for sample in topic.samples)
        shared = os.path.commonprefix([_absolute(name).split("/")[:-1] for name in (topic.name, lidar_topic)])
        return unsound, -len(shared), _is_camera(topic.name), topic.name

    best = min((topic for topic in topics if is_imu_type(topic.msgtype)), key=rank, default=None)
    return None if best is None else best.name


def _choose_lidars(topics: list[Topic], config: Config, tree: StaticTree | None) -> dict[str, str]:
    given = {
        name: _configured(topics, lidar.topic, f"lidars.{name}.topic", is_cloud_type)
        for name, lidar in config.lidars.items()
        if lidar.topic
    }
    if len(set(given.values())) < len(given):
        raise DlioError("Two entries under `lidars` name the same topic. Give each LiDAR its own.")
    if not _must_search(config):
        return given
    found = _find_lidars(topics, config, list(given.values()), tree)
    if not found and not given:
        raise DlioError(_no_lidar(topics))
    # An entry without a topic takes the LiDAR that it is named after, else the best one left.
    for name in config.lidars:
        if name not in given and (match := next((topic for topic in found if _slug(topic) == name), None)):
            given[name] = found.pop(found.index(match))
    for name in [name for name in config.lidars if name not in given]:
        if not found:
            raise DlioError(f"No LiDAR is left for `lidars.{name}`. Set its `topic`, or remove it. {_listing(topics)}")
        given[name] = found.pop(0)
    lidars = {name: given[name] for name in config.lidars}
    for topic in [] if any(lidar.topic for lidar in config.lidars.values()) else found:
        lidars[name_for(topic, lidars)] = topic
    return lidars


def name_for(topic: str, lidars: dict[str, str]) -> str:
    """The name of a LiDAR that was found, and joins these."""
    name = _slug(topic) if lidars else "main"
    return name if name not in lidars else f"{name}_{len(lidars)}"


def _find_lidars(topics: list[Topic], config: Config, taken: list[str], tree: StaticTree | None) -> list[str]:
    """Distinct sensors other than those taken, best first."""
    clouds = [topic for topic in candidates(topics, config) if is_cloud_type(topic.msgtype)]
    sources = [
        _source(topic) for topic in clouds if topic.name in taken or not (_is_depth_image(topic) or _is_radar(topic))
    ]
    distinct = [source for source in sources if source.topic in taken]
    for source in sorted((source for source in sources if source.topic not in taken), key=lambda source: source.rank):
        if not any(is_copy(source, original, tree) for original in distinct):
            distinct.append(source)
    return [source.topic for source in distinct if source.topic not in taken]


def _source(topic: Topic) -> CloudTopic:
    clouds = []
    for sample in topic.samples:
        with contextlib.suppress(DlioError):  # reported when the topic is read
            clouds.append(decode(sample))
    return CloudTopic(topic.name, frame_of(topic.samples[0]) if topic.samples else None, clouds)


def _must_search(config: Config) -> bool:
    return not config.lidars or not all(lidar.topic for lidar in config.lidars.values())


def _is_own(name: str, names: set[str]) -> bool:
    """This package's outputs, in any namespace, and under another node name if its other topics are there."""
    node, _, leaf = name.rpartition("/")
    siblings = {f"{node}/slice_cloud", f"{node}/odom_imu"}
    return leaf in _OWN_CLOUDS and (node.endswith("/dlio") or not siblings.isdisjoint(names))


def _is_camera(name: str) -> bool:
    return _CAMERA.search(name.lower()) is not None


def _is_depth_image(topic: Topic) -> bool:
    for sample in topic.samples[:1]:
        fields = {field.name for field in getattr(sample, "fields", ())}
        coloured = bool(fields & {"rgb", "rgba"}) and fields <= {"x", "y", "z", "rgb", "rgba"}
        return "optical" in frame_of(sample) or (coloured and sample.height > 128)
    return False


def _is_radar(topic: Topic) -> bool:
    """By its cross section, or by a few points without rings that have a Doppler velocity or a radar's name."""
    if not topic.samples:
        return False
    fields = {field.name.lower() for sample in topic.samples for field in sample.fields}
    if any("rcs" in name for name in fields):
        return True
    is_sparse = all(sample.width * sample.height < _RADAR_POINTS for sample in topic.samples)
    is_named = _RADAR_NAME.search(f"{topic.name} {frame_of(topic.samples[0])}".lower())
    has_rings = not fields.isdisjoint(("ring", "line", "channel", "offset_time"))
    return is_sparse and not has_rings and bool(is_named or any(map(_RADAR_FIELD.search, fields)))


def choose_wheels(topics: Sequence[Topic], config: Config) -> str | None:
    """Raises DlioError if the configured topic is absent."""
    return _configured(topics, config.wheels.topic, "wheels.topic", is_wheels_type) if config.wheels.topic else None


def _configured(topics: Sequence[Topic], wanted: str, key: str, has_type: Callable[[str], bool]) -> str:
    matches = [topic for topic in topics if _absolute(topic.name) == _absolute(wanted)]
    for topic in matches:
        if has_type(topic.msgtype):
            return topic.name
    flaw = f"which has the type {matches[0].msgtype}" if matches else "but there is no such topic"
    fitting = ", ".join(topic.name for topic in topics if has_type(topic.msgtype))
    raise DlioError(f"`{key}` is {wanted}, {flaw}. " + (f"Choose from: {fitting}." if fitting else _listing(topics)))


def _no_lidar(topics: list[Topic]) -> str:
    for topic in topics:
        if driver := _PACKET_TYPES.get(topic.msgtype.split("/")[-1]):
            packets = ", ".join(other.name for other in topics if other.msgtype == topic.msgtype)
            return (
                f"There are only raw packets ({packets}), and no point clouds. To convert them, play them through "
                f"{driver}, and record its PointCloud2 and Imu topics with /tf_static."
            )
    if ignored := ", ".join(topic.name for topic in topics if is_cloud_type(topic.msgtype)):
        fix = "To use one all the same, set `lidars.main.topic`."
        return f"No LiDAR was found: the only clouds are from depth cameras, radars or this package ({ignored}). {fix}"
    return f"No LiDAR was found: a 3D LiDAR's PointCloud2 or Livox CustomMsg topic is needed. {_listing(topics)}"


def _listing(topics: Sequence[Topic]) -> str:
    shown = [f"{topic.name} ({topic.msgtype.split('/')[-1]})" for topic in topics[:20]] + ["..."] * (len(topics) > 20)
    return f"Topics: {', '.join(shown)}." if shown else "There are no topics."


def _absolute(name: str) -> str:
    return "/" + name.strip().lstrip("/")


def _slug(topic: str) -> str:
    return re.sub(r"\W+", "_", topic).strip("_")
