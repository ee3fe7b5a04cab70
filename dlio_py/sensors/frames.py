"""The tree of static transforms, and the joints that `/tf` adds to it."""

from __future__ import annotations

import math
import re
from bisect import bisect_left
from typing import Any

import numpy as np

from dlio_py.common.geometry import invert, transform
from dlio_py.sensors.headers import SECOND, bare_frame, frame_of, stamp_of

MAX_TRANSLATION = 1e8  # m; Earth-centred frames fit
_WORLD = re.compile(r"(^|[/_])(map|odom|world|earth|utm|camera_init)($|_frame$|_combined$|_[en]\w\w$)")
_KEPT_NS = 15 * SECOND  # of a joint's past; scans are held for less at the start
_REORDER_NS = 150_000_000  # a reading that is later than this shows a step of the clock; over one sweep
_MAX_JOINTS, _MAX_READINGS = 1000, 20_000
_PLAY = 1e-4  # m, or half radians; a joint that changes less is constant


def is_world_name(frame: str) -> bool:
    return _WORLD.search(frame) is not None


class StaticTree:
    """Looks poses up in `/tf_static`. As in tf2, a frame has one parent, and the latest transform counts."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, np.ndarray]] = {}  # child: its parent and T_parent_child
        self._frames: set[str] = set()
        self.rejected: dict[str, str] = {}  # child: why its transform was left out
        self.joints = Joints(self)

    def __contains__(self, frame: str) -> bool:
        return bare_frame(frame) in self._frames

    def add(self, message: Any) -> None:
        """Take in a TFMessage, but for transforms that are invalid or would close a loop."""
        for stamped in message.transforms:
            parent, child = frame_of(stamped), bare_frame(stamped.child_frame_id)
            t, q = stamped.transform.translation, stamped.transform.rotation
            xyz, xyzw = (t.x, t.y, t.z), (q.x, q.y, q.z, q.w)
            flaw = _flaw(parent, child, xyz, xyzw) or "it closes a loop" * (child in self._ancestors(parent))
            if flaw:
                self.rejected[child] = f"The static transform from '{parent}' to '{child}' is ignored: {flaw}."
            else:
                self._parents[child] = (parent, transform(np.array(xyz), np.array(xyzw) / math.hypot(*xyzw)))
                self._frames.update((parent, child))

    def lookup(self, target: str, source: str) -> np.ndarray | None:
        """T_target_source, or None if nothing connects the two."""
        above_target = self._ancestors(target)
        for frame, T_frame_source in self._ancestors(source).items():
            if frame in above_target:
                return invert(above_target[frame]) @ T_frame_source
        return None

    def parent(self, frame: str) -> tuple[str, np.ndarray] | None:
        """With T_parent_frame."""
        return self._parents.get(frame)

    def root(self, frame: str) -> str:
        return list(self._ancestors(frame))[-1]

    def _ancestors(self, frame: str) -> dict[str, np.ndarray]:
        """The frame itself and all above it, each with T_ancestor_frame."""
        frame = bare_frame(frame)
        chain = {frame: np.eye(4)}
        while frame in self._parents:
            parent, T_parent_frame = self._parents[frame]
            chain[parent] = T_parent_frame @ chain[frame]
            frame = parent
        return chain


class Joint:
    """Interpolates between the recent readings of one transform on `/tf`. Its first is its reference pose."""

    def __init__(self, parent: str, reading: tuple[float, ...]) -> None:
        self.parent, self.has_moved = parent, False
        self.T_reference = transform(reading[:3], reading[3:])
        self.stamps_ns: list[int] = []
        self._first, self._readings = reading, list[tuple[float, ...]]()  # x, y, z, qx, qy, qz, qw
        self._before_step: tuple[list[int], list[tuple[float, ...]]] = [], []  # for the scans that still wait

    def add(self, stamp_ns: int, reading: tuple[float, ...]) -> None:
        if self.stamps_ns and stamp_ns <= self.stamps_ns[-1]:
            if self.stamps_ns[-1] - stamp_ns < _REORDER_NS:
                return  # reordered or doubled
            self._before_step, self.stamps_ns, self._readings = (self.stamps_ns, self._readings), [], []
        stamps = self.stamps_ns
        stamps.append(stamp_ns)
        self._readings.append(reading)
        self.has_moved = self.has_moved or math.dist(reading, self._first) > _PLAY
        if stamp_ns - stamps[0] > 2 * _KEPT_NS or len(stamps) > 2 * _MAX_READINGS:
            stale = max(bisect_left(stamps, stamp_ns - _KEPT_NS) - 1, len(stamps) - _MAX_READINGS)
            del stamps[:stale], self._readings[:stale]

    def covers(self, stamp_ns: int) -> bool:
        """Whether it has readings within a second of a stamp."""
        stamps = self._around(stamp_ns)[0]
        return stamps[0] - SECOND < stamp_ns < stamps[-1] + SECOND

    def _around(self, stamp_ns: int) -> tuple[list[int], list[tuple[float, ...]]]:
        old = self._before_step[0]
        is_old = old and self.stamps_ns[-1] + _REORDER_NS < stamp_ns < old[-1] + _REORDER_NS
        return self._before_step if is_old else (self.stamps_ns, self._readings)

    def poses(self, stamps_ns: np.ndarray) -> np.ndarray:
        """(K, 4, 4) T_parent_child at rising stamps. Beyond the readings, the nearest one holds."""
        from scipy.spatial.transform import Rotation

        stamps, readings = self._around(int(stamps_ns[-1]))
        first, last = (bisect_left(stamps, int(stamp)) for stamp in stamps_ns[[0, -1]])
        part = slice(max(first - 1, 0), last + 1)
        rows, known = np.array(readings[part]), np.array(stamps[part]) - stamps_ns[0]
        rows[1:, 3:] *= np.cumprod(np.where((rows[1:, 3:] * rows[:-1, 3:]).sum(1) < 0, -1, 1))[:, None]  # q is -q
        rows = np.transpose([np.interp(stamps_ns - stamps_ns[0], known, column) for column in rows.T])
        poses = np.tile(np.eye(4), (len(rows), 1, 1))
        poses[:, :3, 3], poses[:, :3, :3] = rows[:, :3], Rotation.from_quat(rows[:, 3:]).as_matrix()
        return poses


class Joints:
    """Looks poses up through `/tf` within the robot. A frame's static parent goes before its parent here."""

    def __init__(self, static: StaticTree, in_world: bool = False) -> None:
        """With `in_world`, it also takes what places the robot in a world frame."""
        self._static, self._in_world = static, in_world
        self._joints: dict[str, Joint] = {}  # by child

    def add(self, message: Any) -> None:
        """Take in a TFMessage. What hangs in a world frame is some odometry's result, and no mount."""
        for stamped in message.transforms:
            parent, child = frame_of(stamped), bare_frame(stamped.child_frame_id)
            t, q = stamped.transform.translation, stamped.transform.rotation
            xyz, xyzw, joint = (t.x, t.y, t.z), (q.x, q.y, q.z, q.w), self._joints.get(child)
            if _flaw(parent, child, xyz, xyzw) or (not self._in_world and any(map(is_world_name, (parent, child)))):
                continue
            if joint is None and len(self._joints) < _MAX_JOINTS:
                joint = self._joints[child] = Joint(parent, xyz + xyzw)
            if joint is not None and joint.parent == parent:
                joint.add(stamp_of(stamped), xyz + xyzw)

    def lookup(self, target: str, source: str) -> np.ndarray | None:
        """T_target_source with each joint at its reference pose, or None if nothing connects the two."""
        branches = self._branches(target, source)
        return None if branches is None else _composed(branches, None)

    def above(self, frame: str) -> list[str]:
        """The frames that it hangs in by some transform of `/tf`, the nearest first."""
        return [name for name, links in self._ancestors(frame).items() if any(isinstance(k, Joint) for k in links)]

    def at(self, target: str, source: str, stamp_ns: int) -> np.ndarray | None:
        """T_target_source at a stamp, if each joint between them has a reading before it and one after."""
        branches = self._branches(target, source)
        joints = [link for branch in branches or () for link in branch if isinstance(link, Joint)]
        if branches is None or not all(joint.stamps_ns[0] <= stamp_ns <= joint.stamps_ns[-1] for joint in joints):
            return None
        return _composed(branches, np.array([stamp_ns])).reshape(4, 4)

    def moving(self, target: str, source: str) -> list[Joint]:
        links = (link for branch in self._branches(target, source) or () for link in branch)
        return [link for link in links if isinstance(link, Joint) and link.has_moved]

    def displacements(self, target: str, source: str, stamps_ns: np.ndarray) -> np.ndarray:
        """(K, 4, 4) poses of `source` at rising stamps, in the frame that it has at the reference pose."""
        branches = self._branches(target, source)
        assert branches is not None
        return invert(_composed(branches, None)) @ _composed(branches, stamps_ns)

    def _branches(self, *frames: str) -> list[list[Joint | np.ndarray]] | None:
        """The links from each of two frames up to their nearest common ancestor."""
        target, source = (self._ancestors(bare_frame(frame)) for frame in frames)
        return next(([target[frame], source[frame]] for frame in source if frame in target), None)

    def _ancestors(self, frame: str) -> dict[str, list[Joint | np.ndarray]]:
        chain: dict[str, list[Joint | np.ndarray]] = {frame: []}
        while True:
            joint = self._joints.get(frame)
            link = self._static.parent(frame) or (None if joint is None else (joint.parent, joint))
            if link is None or link[0] in chain:
                return chain
            chain[link[0]], frame = [*chain[frame], link[1]], link[0]


def _composed(branches: list[list[Joint | np.ndarray]], stamps_ns: np.ndarray | None) -> np.ndarray:
    """T_target_source at the stamps, or else at the reference pose."""
    poses = [np.eye(4), np.eye(4)]
    for side, branch in enumerate(branches):
        for link in branch:
            if isinstance(link, Joint):
                link = link.poses(stamps_ns) if stamps_ns is not None and link.has_moved else link.T_reference
            poses[side] = link @ poses[side]
    return np.linalg.inv(poses[0]) @ poses[1]


def _flaw(parent: str, child: str, xyz: tuple[float, ...], xyzw: tuple[float, ...]) -> str:
    if not parent or not child:
        return "a frame has no name"
    if not math.hypot(*xyz) < MAX_TRANSLATION:
        return "its translation is out of range"
    return "" if 0.9 < math.hypot(*xyzw) < 1.1 else "its rotation is not a unit quaternion"
