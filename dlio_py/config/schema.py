"""Every parameter, with its type, default, unit, range and help. Files, `--set`, ROS and the docs all read this."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Spec:
    """What a parameter means and which values it takes. A tuple holds `length` numbers, or none when unset."""

    help: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str | int, ...] = ()
    length: int = 0
    is_path: bool = False
    live: bool = False  # may change while the node runs


def _parameter(default: Any, help: str, unit: str = "", limits: tuple[float, float] | None = None, **more: Any) -> Any:
    return field(default=default, metadata={"spec": Spec(help, unit, limits, **more)})


@dataclass(frozen=True)
class LidarConfig:
    topic: str = _parameter("", "The LiDAR's PointCloud2 or Livox CustomMsg topic. Empty: find it.")
    translation: tuple[float, ...] = _parameter(
        (), "Its position in the IMU frame. Unset: from TF.", "m", (-100, 100), length=3
    )
    rotation_xyzw: tuple[float, ...] = _parameter(
        (), "Its rotation in the IMU frame, as a quaternion. Unset: from TF.", length=4
    )
    time_offset: float = _parameter(0.0, "Added to its stamps.", "s", (-1e10, 1e10))
    point_times: str = _parameter(
        "auto",
        "Where point times come from: the time `field`, the points' `azimuth`, or none (`instant`).",
        choices=("auto", "field", "azimuth", "instant"),
    )
    time_unit: float = _parameter(0.0, "The unit of the time field, such as 1e-9. 0: find it.", "s", (0, 1))
    time_origin: str = _parameter(
        "auto",
        "The times count from the `stamp`, or are `absolute`, or the stamp marks the sweep's start or end.",
        choices=("auto", "stamp", "absolute", "stamp_at_start", "stamp_at_end"),
    )


@dataclass(frozen=True)
class ImuConfig:
    topic: str = _parameter("", "The Imu topic. Empty: find it. `none`: use the LiDAR alone.")
    accel_unit: str = _parameter("auto", "The unit of the published acceleration.", choices=("auto", "m/s^2", "g"))
    gyro_unit: str = _parameter(
        "auto", "The unit of the published angular velocity.", choices=("auto", "rad/s", "deg/s")
    )
    gyro_noise: float = _parameter(
        5e-4, "The gyro's lowest noise density. It is raised as needed.", "rad/s/sqrt(Hz)", (1e-6, 1)
    )
    accel_noise: float = _parameter(6e-3, "The same for the accelerometer.", "m/s^2/sqrt(Hz)", (1e-5, 10))
    estimate_time_offset: bool = _parameter(True, "Estimate the LiDAR-IMU time offset while running.")
    estimate_extrinsic: bool = _parameter(True, "Refine the LiDARs' pose in the IMU frame while running.")
    follow_elevators: bool = _parameter(False, "In an elevator, take the height from the accelerometer.")
    gyro_signs: tuple[float, ...] = _parameter((), "For each gyro axis: 1, or -1 if it is mirrored.", length=3)
    accel_signs: tuple[float, ...] = _parameter((), "The same for the accelerometer.", length=3)
    accel_bias: tuple[float, ...] = _parameter(
        (), "Subtracted from the acceleration, after those signs. The rest is estimated.", "m/s^2", (-5, 5), length=3
    )
    use_accel: bool = _parameter(
        True, "Use the accelerometer. Without it the gyro is used alone, and odom is not level."
    )


@dataclass(frozen=True)
class WheelsConfig:
    topic: str = _parameter("", "The wheels' nav_msgs/Odometry topic, whose linear velocity is fused. Empty: none.")


@dataclass(frozen=True)
class FramesConfig:
    base: str = _parameter("", "The frame whose pose is reported. Empty: `base_link` if TF has one, else the IMU.")
    odom: str = _parameter("odom", "The odometry frame: level, continuous, and starting at the base.")
    map: str = _parameter("map", "The frame of a given map, or of one that loops or GNSS correct.")


@dataclass(frozen=True)
class ScanConfig:
    min_range: float = _parameter(0.5, "Nearer points are ignored.", "m", (0, 1000), live=True)
    max_range: float = _parameter(100.0, "Farther points are ignored.", "m", (1, 1000), live=True)
    body_min: tuple[float, ...] = _parameter(
        (), "Low corner, in the base frame, of a box whose points are ignored.", "m", (-100, 100), length=3, live=True
    )
    body_max: tuple[float, ...] = _parameter((), "High corner of that box.", "m", (-100, 100), length=3, live=True)
    range_noise: float = _parameter(0.02, "Standard deviation of a range.", "m", (0.002, 0.5))
    bearing_noise: float = _parameter(0.03, "Standard deviation of a beam's direction.", "deg", (0.001, 2))


@dataclass(frozen=True)
class RegistrationConfig:
    residual: str = _parameter(
        "both",
        "`both`: surface fits and the field. `field`: the paper's residual and loss alone.",
        choices=("both", "field"),
    )
    points: int = _parameter(900, "Points registered per scan.", limits=(100, 100_000))
    use_intensity: bool = _parameter(True, "Also match intensity where shape is not enough, as in tunnels.")


@dataclass(frozen=True)
class MapConfig:
    cell_size: float = _parameter(0.25, "Edge of a map cell.", "m", (0.02, 2))
    mask_bits: int = _parameter(8, "Bits in a cell's distance mask.", choices=(8, 16, 32, 64))
    truncation_cells: int = _parameter(3, "How far the registration field reaches from a surface.", "cells", (1, 16))
    window_radius: float = _parameter(110.0, "Parts of the map farther from the robot leave memory.", "m", (5, 10_000))
    keyframe_distance: float = _parameter(0.05, "Travel after which a scan is added to the map.", "m", (0, 100))
    keyframe_angle: float = _parameter(1.0, "Turn after which a scan is added to the map.", "deg", (0, 180))
    carve: bool = _parameter(True, "Remove cells that later scans see through.")
    path: str = _parameter(
        "", "A `.dlio`, PCD, PLY, LAS or LAZ map to localize in, or the folder of a `map.dlio`.", is_path=True
    )
    initial_pose: tuple[float, ...] = _parameter(
        (), "Rough x, y, z (m) and yaw (deg) of the start in that map. Unset: search.", length=4
    )
    save_directory: str = _parameter("dlio_map", "Node: where `~/save_map` writes.", is_path=True, live=True)
    save_on_exit: bool = _parameter(False, "Node: save the map when it stops.", live=True)
    autosave: bool = _parameter(False, "Node: keep saving the map and the pose, and resume from them.")
    close_loops: bool = _parameter(False, "Correct the drift where the path returns to a place.")
    extend: bool = _parameter(False, "Continue the map of `map.path`: make a new one in its frame.")
    keep: bool = _parameter(True, "Node: keep far parts of the map on disk, so that it can be saved.")
    unit: str = _parameter(
        "auto",
        "The unit of a cloud in `map.path`. `auto`: metres, if plausible.",
        choices=("auto", "m", "cm", "mm", "ft"),
    )


@dataclass(frozen=True)
class GnssConfig:
    enabled: bool = _parameter(False, "Fuse GNSS fixes. The map frame is then east, north, up.")
    topic: str = _parameter("", "The NavSatFix topic. Empty: the only one.")
    translation: tuple[float, ...] = _parameter(
        (), "The antenna's position in the base frame. Unset: from TF.", "m", (-100, 100), length=3
    )
    time_offset: float = _parameter(0.0, "Added to the fixes' stamps.", "s", (-1e10, 1e10))
    origin: tuple[float, ...] = _parameter(
        (), "Latitude, longitude (deg) and height (m) of the map's origin. Unset: the first good fix.", length=3
    )


@dataclass(frozen=True)
class SliceConfig:
    height: float = _parameter(0.0, "Height of the distance slice above the base.", "m", (-100, 100), live=True)
    extent: float = _parameter(20.0, "Side of the square slice around the base.", "m", (1, 100), live=True)


@dataclass(frozen=True)
class GridConfig:
    min_height: float = _parameter(
        0.2, "Things lower than this above the ground are not obstacles.", "m", (0.05, 10), live=True
    )
    max_height: float = _parameter(
        1.8, "Things higher than this above the ground are not obstacles.", "m", (0.1, 100), live=True
    )
    storey: float = _parameter(
        0.0,
        "Show the storey at this height above the start (in `~/grid`, above the robot).",
        "m",
        (-1e4, 1e4),
        live=True,
    )


@dataclass(frozen=True)
class DenseConfig:
    voxel_size: float = _parameter(
        0.05, "`--dense` writes one point per voxel of this edge. 0: every point.", "m", (0, 2)
    )
    crs: str = _parameter("", "With GNSS, a LAS or LAZ file's system: `utm` or an EPSG code. Empty: east, north, up.")


@dataclass(frozen=True)
class NodeConfig:
    publish_tf: bool = _parameter(True, "Node: broadcast transforms on `/tf`.")
    publish_odom_tf: bool = _parameter(
        True,
        "Node: broadcast `odom` -> base too. Without it, `map` -> `odom` fits another node's odometry.",
    )
    autostart: bool = _parameter(True, "Node: configure and activate itself. Without it, a lifecycle manager does.")
    player: str = _parameter("", "Node: a paused `ros2 bag play` to start and pace, by node name. `bag:=` sets it.")
    ceilings: bool = _parameter(
        True, "Node: include ceilings in `~/map` and `~/saved_map`. `rviz:=true` turns this off.", live=True
    )


@dataclass(frozen=True)
class Config:
    """All parameters. `load_config` makes a validated one."""

    lidars: dict[str, LidarConfig] = field(default_factory=dict)
    imu: ImuConfig = ImuConfig()
    frames: FramesConfig = FramesConfig()
    scan: ScanConfig = ScanConfig()
    registration: RegistrationConfig = RegistrationConfig()
    map: MapConfig = MapConfig()
    slice: SliceConfig = SliceConfig()
    grid: GridConfig = GridConfig()
    node: NodeConfig = NodeConfig()
    wheels: WheelsConfig = WheelsConfig()
    gnss: GnssConfig = GnssConfig()
    dense: DenseConfig = DenseConfig()
