"""Where the sensors and the base sit: from the parameters, else from TF, else from a shared frame id."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import invert, quaternion_from_rotation, transform
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, LidarConfig
from dlio_py.sensors.frames import Joint, StaticTree, is_world_name
from dlio_py.sensors.headers import SECOND, bare_frame
from dlio_py.sensors.measurements import Scan
from dlio_py.sensors.senders import own_topics

_KNOTS = 256  # instants in a sweep at which a moving mount is looked up: 0.02 deg apart at 1 rad/s and 10 Hz
_SHIPPED = {"rslidar": "robosense_airy.yaml has an Airy's", "livox_frame": "livox_mid360.yaml has a Mid-360's"}


@dataclass(frozen=True)
class Rig:
    """Without an IMU, the "IMU frame" is the first LiDAR's."""

    base_frame: str
    imu_frame: str
    T_imu_base: np.ndarray
    is_jointed: bool = False  # whether the base is reached through `/tf`


class Sensor(NamedTuple):
    name: str
    topic: str
    frame: str
    shares_topic: bool = False  # with a LiDAR of another frame, so that no parameter can name it


class Mount(NamedTuple):
    T_imu_lidar: np.ndarray
    source: str
    caveat: str = ""
    anchor: str = ""  # for a mount from `/tf`: the frame against which it may move


def describe_mount(mount: Mount | None) -> dict[str, Any]:
    return {
        "translation": mount and mount.T_imu_lidar[:3, 3].tolist(),
        "rotation_xyzw": mount and quaternion_from_rotation(mount.T_imu_lidar[:3, :3]).tolist(),
        "extrinsic_source": mount and mount.source,
    }


class Extrinsics:
    """Looks poses up. What is lacking raises a DlioError with the lines that supply it.

    If the IMU shares its frame id with a LiDAR, that id means the LiDAR's place in the robot's model.
    """

    def __init__(self, config: Config, tree: StaticTree, log: LogOnce) -> None:
        self._config, self._tree, self._log = config, tree, log
        self._T_imu_named = np.eye(4)  # the pose of the frame that the IMU's messages name

    def share_frame(self, lidars: list[Sensor], imu_frame: str | None) -> None:
        mounts = (self._from_parameters(lidar, None) for lidar in lidars if lidar.frame == imu_frame)
        self._T_imu_named = next((mount.T_imu_lidar for mount in mounts if mount), np.eye(4))

    def mount(self, lidar: Sensor, imu_frame: str | None, placed: tuple[Sensor, Mount] | None = None) -> Mount:
        """`imu_frame` is None without an IMU. `placed` is the first LiDAR, when this is another."""
        if imu_frame is None:
            return Mount(np.eye(4), "no IMU") if placed is None else self._mount_on_lidar(lidar, placed[0])
        found = self._between(imu_frame, lidar.frame, self._T_imu_named)
        if found is None and placed is not None:
            found = self._between(placed[0].frame, lidar.frame, placed[1].T_imu_lidar)
        if mount := self._from_parameters(lidar, found) or found:
            return mount
        if placed is not None and lidar.frame == placed[0].frame:
            return Mount(placed[1].T_imu_lidar, "shared frame id", _shared(lidar, placed[0].topic))
        if lidar.frame == imu_frame:
            return Mount(np.eye(4), "shared frame id", _shared(lidar, "the IMU"))
        raise DlioError(self._lacking(lidar, f"the IMU's frame '{imu_frame}'"))

    def rig(self, lidar: Sensor, mount: Mount, imu_frame: str | None) -> tuple[Rig, str]:
        """The base is `frames.base`, else `base_link` if TF has one, else the IMU. Also gives a caveat, or none."""
        wanted = bare_frame(self._config.frames.base)
        body = (lidar.frame if imu_frame is None else imu_frame) or ("lidar" if imu_frame is None else "imu")
        joints = self._tree.joints
        has_base_link = "base_link" in self._tree or (mount.anchor and joints.lookup(body, "base_link") is not None)
        base = wanted or ("base_link" if has_base_link else body)
        for tree in (self._tree, joints) if wanted or mount.anchor else (self._tree,):
            if (direct := tree.lookup(body, base)) is not None:
                return Rig(base, body, self._T_imu_named @ direct, tree is joints), ""
            if (via := tree.lookup(lidar.frame, base)) is not None:
                return Rig(base, body, mount.T_imu_lidar @ via, tree is joints), ""
        apart = f"TF does not connect the base frame '{base}' to '{body}'"
        if wanted:
            fix = f"Set `frames.base: {json.dumps(body)}`, or with ROS publish that transform on /tf_static."
            raise DlioError(f"{apart}. {fix}")
        return Rig(body, body, self._T_imu_named), f"{apart}, so poses are those of '{body}'. Publish it on /tf_static."

    def announce(self, lidar: Sensor, mount: Mount, rig: Rig) -> None:
        for child, text in list(self._tree.rejected.items())[:10]:
            self._log.warn(f"tf:{child}", text)
        if mount.caveat:
            self._log.warn(f"rig.caveat:{lidar.name}", mount.caveat)
        if mount.source != "no IMU":
            place = ", ".join(f"{value:.3f}" for value in mount.T_imu_lidar[:3, 3].round(3) + 0.0)
            text = f"LiDAR {lidar.topic}: at ({place}) m in '{rig.imu_frame}', from {mount.source}."
            self._log.info(f"rig.mount:{lidar.name}:{rig.imu_frame}", text)
        self._log.info("rig.poses", f"Poses are those of '{rig.base_frame}'.")

    def _between(self, target: str, source: str, T_imu_target: np.ndarray) -> Mount | None:
        if target != source and (T := self._tree.lookup(target, source)) is not None:
            return Mount(T_imu_target @ T, "TF")
        if target != source and (T := self._tree.joints.lookup(target, source)) is not None:
            return Mount(T_imu_target @ T, "/tf", anchor=target)
        return None

    def _from_parameters(self, lidar: Sensor, found: Mount | None) -> Mount | None:
        """Where only half of the pose is given, TF supplies the other half if it can."""
        given = self._config.lidars.get(lidar.name, LidarConfig())
        if not given.translation and not given.rotation_xyzw:
            return None
        rotation = np.array(given.rotation_xyzw or (0.0, 0.0, 0.0, 1.0))
        T = transform(np.array(given.translation or (0.0, 0.0, 0.0)), rotation / np.linalg.norm(rotation))
        if given.translation and given.rotation_xyzw:
            return Mount(T, "parameters")
        unset, columns = ("rotation_xyzw", slice(0, 3)) if given.translation else ("translation", slice(3, 4))
        if found is None:
            return Mount(T, "parameters", f"`lidars.{lidar.name}.{unset}` is not set, and is taken as none. Set it.")
        T[:3, columns] = found.T_imu_lidar[:3, columns]
        return Mount(T, "parameters and TF")

    def _mount_on_lidar(self, lidar: Sensor, first: Sensor) -> Mount:
        own, of_first = self._from_parameters(lidar, None), self._from_parameters(first, None)
        if own is not None and of_first is not None:
            return own._replace(T_imu_lidar=invert(of_first.T_imu_lidar) @ own.T_imu_lidar)
        if (found := self._between(first.frame, lidar.frame, np.eye(4))) is not None:
            return found
        if own is not None:
            return own
        if lidar.frame == first.frame:
            return Mount(np.eye(4), "shared frame id", _shared(lidar, first.topic))
        raise DlioError(self._lacking(lidar, f"the first LiDAR's frame '{first.frame}'"))

    def _lacking(self, lidar: Sensor, target: str) -> str:
        rejected = "".join(f" {text}" for text in list(self._tree.rejected.values())[:3])
        if is_world_name(lidar.frame):
            rejected += " If that is a world frame, set `lidars.<name>.topic` to a cloud in the LiDAR's own frame."
        if lidar.shares_topic:
            apart = f"No transform connects its second frame '{lidar.frame}' to {target}.{rejected}"
            return f"{apart} Publish it on /tf_static. Or else: {own_topics('lidars.<name>.topic')}"
        return (
            f"The extrinsic of LiDAR {lidar.topic} is unknown: no transform connects its frame '{lidar.frame}' "
            f"to {target}.{rejected} Unless ROS can give it on /tf_static, fill in the LiDAR's pose in that frame and "
            f"pass these lines as a config file (`dlio check` estimates the rotation):\n"
            f"lidars:\n  {lidar.name}:\n    topic: {json.dumps(lidar.topic)}\n"
            f"    translation: [0.0, 0.0, 0.0]  # m\n    rotation_xyzw: [0.0, 0.0, 0.0, 1.0]"
        )


def _shared(lidar: Sensor, other: str) -> str:
    return (
        f"LiDAR {lidar.topic} shares the frame id '{lidar.frame}' with {other}, so the extrinsic is taken as identity. "
        f"Set `lidars.{lidar.name}.translation` and `.rotation_xyzw` from the sensor's manual."
        + (f" This package's config/{_SHIPPED[lidar.frame]}." if lidar.frame in _SHIPPED else "")
    )


class Placement:
    """Places the sensors. Before the start, a lacking extrinsic stops everything; later it keeps that sensor out."""

    def __init__(self, config: Config, tree: StaticTree, log: LogOnce) -> None:
        self.rig: Rig | None = None
        self.missing: str | None = None
        self.imu_frame: str | None = None  # None while running without the IMU
        self.mounts: dict[str, Mount] = {}
        self._sensors: list[Sensor] = []  # the others are placed by the first
        self._extrinsics = Extrinsics(config, tree, log)
        self._config, self._tree, self._log = config, tree, log

    def start(self, lidars: list[Sensor], imu_frame: str | None, commit: bool) -> None:
        """Set `missing`, or, if nothing is and `commit` allows it, the rig."""
        self._extrinsics.share_frame(lidars, imu_frame)
        try:
            mount = self._extrinsics.mount(lidars[0], imu_frame)
            for lidar in lidars[1:]:
                if lidar.name in self._config.lidars:  # the user asked for it
                    self._extrinsics.mount(lidar, imu_frame, (lidars[0], mount))
            rig, caveat = self._extrinsics.rig(lidars[0], mount, imu_frame)
        except DlioError as error:
            self.missing = str(error)
            return
        self.missing = None
        if commit:
            self._commit(rig, imu_frame, lidars[0], mount, lidars[1:])
            if caveat:
                self._log.warn("rig.base", caveat)

    def add_lidar(self, lidar: Sensor) -> bool:
        assert self.rig is not None
        first = self._sensors[0]
        try:
            self.mounts[lidar.name] = self._extrinsics.mount(lidar, self.imu_frame, (first, self.mounts[first.name]))
        except DlioError as error:
            self._log.warn(
                f"rig.left_out:{lidar.name}", f"{'One ' * lidar.shares_topic}LiDAR {lidar.topic} is left out. {error}"
            )
            return False
        self._sensors.append(lidar)
        self._extrinsics.announce(lidar, self.mounts[lidar.name], self.rig)
        return True

    def adopt_imu(self, imu_frame: str) -> bool:
        """Move the rig into the frame of an IMU that has appeared. The base stays where it is."""
        assert self.rig is not None
        first, *others = self._sensors
        self._extrinsics.share_frame(self._sensors, imu_frame)
        try:
            mount = self._extrinsics.mount(first, imu_frame)
        except DlioError as error:
            self._log.warn("rig.imu_left_out", f"An IMU has appeared, but cannot be used yet. {error}")
            return False
        T_lidar_base = invert(self.mounts[first.name].T_imu_lidar) @ self.rig.T_imu_base
        rig = Rig(self.rig.base_frame, imu_frame, mount.T_imu_lidar @ T_lidar_base, self.rig.is_jointed)
        before = self.mounts
        self._commit(rig, imu_frame, first, mount, [])
        for lidar in others:  # they were placed by the first LiDAR, so they move with it
            moved = mount.T_imu_lidar @ before[lidar.name].T_imu_lidar
            self.mounts[lidar.name] = before[lidar.name]._replace(T_imu_lidar=moved)
        self._sensors += others
        self._log.info("rig.imu_adopted", "An IMU has appeared, and is used from now on.")
        return True

    def place(self, scan: Scan, tf_ns: int) -> Scan:
        """With its extrinsic. If its mount moves, its points go to where the LiDAR has its reference pose.

        `tf_ns` is the scan's end on the clock of `/tf`.
        """
        assert self.rig is not None
        scan, rig, joints = replace(scan, T_imu_lidar=self.mounts[scan.lidar].T_imu_lidar), self.rig, self._tree.joints
        if rig.is_jointed and self.imu_frame is not None and joints.moving(rig.imu_frame, rig.base_frame):
            text = f"A joint moves between '{rig.imu_frame}' and '{rig.base_frame}', but the poses take it as fixed."
            self._log.warn("rig.base_moves", f"{text} Set `frames.base` to a frame that is fixed to the IMU.")
        lidar = next(sensor for sensor in self._sensors if sensor.name == scan.lidar)
        if not (moving := self._moving(lidar)) or not len(scan.points):
            return scan
        self._log.info(f"rig.moves:{lidar.name}", f"LiDAR {lidar.topic}: its mount moves, and is followed on /tf.")
        if not all(joint.covers(tf_ns) for joint in moving):
            text = "/tf has no pose of its moving mount within a second of its scans, so the nearest one is used."
            self._log.warn(f"rig.stale:{lidar.name}", f"LiDAR {lidar.topic}: {text} Check its publisher and its clock.")
        span = max(-float(scan.offsets.min()), 1e-6)
        stamps_ns = tf_ns - np.linspace(span * SECOND, 0, _KNOTS).astype(np.int64)
        moves = joints.displacements(self._anchor(lidar), lidar.frame, stamps_ns)[:, :3].astype(np.float32)
        moves = moves[np.rint((scan.offsets / span + 1) * (_KNOTS - 1)).astype(np.intp)]
        return replace(scan, points=np.einsum("nij,nj->ni", moves[:, :, :3], scan.points) + moves[:, :, 3])

    @property
    def uses_joints(self) -> bool:
        return (self.rig is not None and self.rig.is_jointed) or any(m.anchor for m in [*self.mounts.values()])

    @property
    def joints_ns(self) -> int | None:
        """The stamp up to which every moving mount is known; None if none moves."""
        return min((joint.stamps_ns[-1] for lidar in self._sensors for joint in self._moving(lidar)), default=None)

    def moves(self, name: str) -> bool:
        return any(self._moving(lidar) for lidar in self._sensors if lidar.name == name)

    def pose_of(self, frame: str) -> np.ndarray | None:
        """T_imu_frame, if TF connects the frame to the base or to the first LiDAR."""
        assert self.rig is not None
        first = self._sensors[0]
        for known, T in (
            (self.rig.base_frame, self.rig.T_imu_base),
            (first.frame, self.mounts[first.name].T_imu_lidar),
        ):
            if (T_known_frame := self._tree.joints.lookup(known, frame)) is not None:
                return T @ T_known_frame
        return None

    def _anchor(self, lidar: Sensor) -> str:
        """Without an IMU, the base is what the LiDARs move against, if `/tf` leads to it."""
        on_base = self.rig is not None and self.rig.is_jointed and self.imu_frame is None
        return self.rig.base_frame if self.rig and on_base else self.mounts[lidar.name].anchor

    def _moving(self, lidar: Sensor) -> list[Joint]:
        return self._tree.joints.moving(anchor, lidar.frame) if (anchor := self._anchor(lidar)) else []

    def _commit(self, rig: Rig, imu_frame: str | None, first: Sensor, mount: Mount, others: list[Sensor]) -> None:
        self.rig, self.imu_frame, self.mounts, self._sensors = rig, imu_frame, {first.name: mount}, [first]
        self._extrinsics.announce(first, mount, rig)
        for lidar in others:
            self.add_lidar(lidar)
