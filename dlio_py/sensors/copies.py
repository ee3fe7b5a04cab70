"""Tells a second LiDAR from a filtered, merged or transformed copy of the first."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import apply
from dlio_py.sensors.cloud import DecodedCloud, spread_indices
from dlio_py.sensors.frames import StaticTree, is_world_name
from dlio_py.sensors.point_times import has_times

_DERIVED = re.compile(
    r"filter|downsampl|voxel|crop|merge|concat|fused|combined|deskew|undistort|rectified|registered|transformed"
    r"|obstacle|(?<![a-z])(no_?|non_?)?ground(?![a-z])|(?<![a-z])map(?![a-z])|second|return_?2|aw_points"
)
_BODY_FRAMES = ("base_link", "base_footprint")
_SPARSE_POINTS = 300  # per cloud; such a source gives the poses only if there is no other
_SAME_STAMP_NS = 2000  # PCL rounds stamps to microseconds
_SAME_POINT, _SHARED = 0.003, 0.1  # m, and the share of such points that makes a copy


class CloudTopic(NamedTuple):
    """A cloud topic, with what its first messages show."""

    topic: str
    frame: str | None  # None without samples
    clouds: list[DecodedCloud]

    @property
    def timed(self) -> bool:
        return any(has_times(cloud) for cloud in self.clouds)

    @property
    def in_world(self) -> bool:
        return is_world_name(self.frame or "")

    @property
    def looks_derived(self) -> bool:
        return self.in_world or _DERIVED.search(self.topic.lower()) is not None

    @property
    def rank(self) -> tuple[bool | str, ...]:
        """Lower is better: readable, with point times, straight from a driver, then by name."""
        unreadable = self.frame is not None and not self.clouds
        sparse = bool(self.clouds) and all(len(cloud.points) < _SPARSE_POINTS for cloud in self.clouds)
        return (
            unreadable,
            self.in_world,
            sparse,
            not self.timed,
            self.looks_derived,
            self.frame in _BODY_FRAMES,
            self.topic,
        )


def is_copy(source: CloudTopic, original: CloudTopic, tree: StaticTree | None) -> bool:
    if source.in_world:
        return True
    if not source.clouds or not original.clouds or source.frame is None or original.frame is None:
        if source.frame is not None and original.frame is not None:
            return source.frame == original.frame
        return source.looks_derived or source.topic.startswith(original.topic)
    pairs = ((a, b) for a in source.clouds for b in original.clouds)
    own, other = min(pairs, key=lambda pair: abs(pair[0].stamp_ns - pair[1].stamp_ns))
    same_stamp = abs(own.stamp_ns - other.stamp_ns) < _SAME_STAMP_NS
    if source.frame == original.frame:
        # Only Livox's driver gives several sensors one frame id; their topics end in their addresses.
        addressed = re.search(r"(_\d+){4}$", source.topic) is not None
        return not addressed or _share_points(own.points, other.points)
    if source.looks_derived and source.frame in _BODY_FRAMES:
        return True
    if same_stamp and original.timed and not source.timed:
        return True
    T_original_source = None if tree is None else tree.lookup(original.frame, source.frame)
    if T_original_source is None:
        return same_stamp and source.looks_derived
    return _share_points(apply(T_original_source, own.points), other.points)


def _share_points(a: np.ndarray, b: np.ndarray) -> bool:
    """Two sensors see the same walls, but hardly ever the same point to within a few millimetres."""
    if not len(a) or not len(b):
        return False
    small, large = sorted((a, b), key=len)
    known = np.sort(_cells(large))
    probes = _cells(small[spread_indices(len(small))])
    return bool(np.mean(known[np.searchsorted(known, probes).clip(max=len(known) - 1)] == probes) > _SHARED)


def _cells(points: np.ndarray) -> np.ndarray:
    cells = np.floor(points.astype(float) / _SAME_POINT + 0.37).astype(np.int64)
    return (cells[:, 0] << 42) + (cells[:, 1] << 21) + cells[:, 2]
