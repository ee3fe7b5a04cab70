"""The run as the back end sees it: keyframes, grouped into submaps, and how far odometry may have drifted."""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.geometry import apply, invert, rigid, rotation_from_vector, vector_from_rotation
from dlio_py.common.scratch import Scratch, Stored
from dlio_py.field.cloud import LIDAR, Cloud
from dlio_py.localization.localizer import Localizer, Status
from dlio_py.mapping.live import LEAST_MOVE
from dlio_py.mapping.mapper import LOOK_NS, LOOK_POINTS
from dlio_py.mapping.tiled_map import ROUTE
from dlio_py.odometry.estimate import Health, Step

SPACING = 10.0  # m of travel in a submap: well within sight, so that no revisit falls between two
SHORTEST, LOOSEST = 2.0, 0.1  # m of travel after which it also ends, if odometry may be off by this many metres
MOST_FRAMES = 128  # of a submap while memory is bounded, as when the robot stands for hours
LEVER = 10.0  # m at which a rotation is compared with a translation
# Variances of a rotation (rad^2) and a translation (m^2).
PER_METRE = np.repeat([2e-4, 5e-3], 3) ** 2  # the random walk of a map that is built as the robot moves
NEW_MAP = np.repeat([0.3, 5.0], 3) ** 2  # when odometry gave up its map
FRESH_VIEW = 0.5  # m after which a second's error is independent of the last; at rest they all share the map's

_FITTING = Status.LOCALIZED, Status.AMBIGUOUS
_LARGEST = np.iinfo(np.int16).max
_STORED = np.dtype([("xyz", "i2", 3), ("intensity", "f4"), ("lidar", "u1")])


class StepSample(NamedTuple):
    """What the back end needs of a step. It can be sent to another process."""

    stamp_ns: int
    index: int  # type: ignore[assignment]
    pose: np.ndarray  # T_odom_base
    covariance: np.ndarray  # 6x6 of the last second's rotation and translation, along odom's axes
    is_lost: bool
    up: np.ndarray | None  # against gravity, in odom, if an IMU tells
    is_new_map: bool
    cloud: Cloud | None  # of a keyframe, in odom
    T_map_odom: np.ndarray | None  # if the scan fitted a given map
    void_from: int | None = None  # the step from which what was said of that map has turned out wrong


class StepSampler:
    """Reduces steps to what the back end needs. Keyframes that will carve the new map keep more points."""

    def __init__(self) -> None:
        self._dense_ns: int | None = None

    def __call__(self, step: Step, localizer: Localizer | None = None) -> StepSample:
        estimate, cloud = step.estimate, step.cloud if step.change.is_keyframe and len(step.points) else None
        if cloud is not None and (self._dense_ns is None or not 0 <= estimate.stamp_ns - self._dense_ns < LOOK_NS):
            self._dense_ns, cloud = estimate.stamp_ns, step.resample(LOOK_POINTS)
        is_sure = localizer is not None and localizer.status in _FITTING and localizer.is_confirmed
        map_pose, gravity = estimate.map_pose if is_sure else None, step.inertial.gravity
        return StepSample(
            estimate.stamp_ns,
            step.index,
            estimate.pose,
            np.roll(estimate.covariance, 3, (0, 1)),
            estimate.health is Health.LOST,
            -gravity / math.hypot(*gravity) if step.inertial.uses_imu and gravity.any() else None,
            step.change.is_new_map or (localizer is not None and localizer.may_have_moved),
            cloud,
            None if map_pose is None else map_pose @ invert(estimate.pose),
            None if localizer is None else localizer.void_from,
        )


@dataclass(slots=True)
class Frame:
    """A keyframe. Its points are in a temporary file."""

    stamp_ns: int
    index: int
    pose: np.ndarray  # T_odom_base
    origins: np.ndarray  # of its LiDARs, in odom
    travel: float  # m since the start
    unit: float  # m; points are stored as 16-bit multiples of this from the LiDAR, which rounds by 1.5 mm in 100 m
    stored: Stored | None  # None once a later visit has replaced it

    @property
    def sensor(self) -> np.ndarray:
        return self.origins[0]

    def cloud(self) -> Cloud:
        """In odom."""
        assert self.stored is not None
        rows = np.frombuffer(self.stored(), _STORED)
        records = Cloud.of(rows["xyz"] * self.unit + self.sensor, self.sensor, rows["intensity"]).records
        records[:, LIDAR] = rows["lidar"]
        return Cloud(records, self.origins)


@dataclass(slots=True)
class Submap:
    """Keyframes that move as one: a node of the graph. Its frame is at the first one's base, with odom's axes."""

    frames: list[Frame]
    epoch: int  # rises when odometry lost track and began a new map, or may have been carried
    covariance: np.ndarray  # that odometry has gathered since the start
    is_level: bool
    T_map_odom: np.ndarray | None = None  # from its first scan that fitted a given map
    _route: np.ndarray | None = None  # once its points are gone

    @property
    def route(self) -> np.ndarray:
        """ROUTE rows of its keyframes, in odom."""
        return (
            np.array([(f.stamp_ns, f.index, f.pose) for f in self.frames], ROUTE)
            if self._route is None
            else self._route
        )

    def forget_points(self) -> None:
        """Of its keyframes only the first and the last stay: a row of the route takes a tenth of the memory."""
        self._route, self.frames = self.route, [self.frames[0], *self.frames[1:][-1:]]
        for frame in self.frames:
            frame.stored = None

    @property
    def variances(self) -> np.ndarray:
        return self.covariance.diagonal()

    @property
    def position(self) -> np.ndarray:
        return self.frames[0].pose[:3, 3]

    @property
    def T_odom_submap(self) -> np.ndarray:
        return rigid(np.eye(3), self.position)

    @property
    def travel(self) -> float:
        return self.frames[0].travel

    @property
    def has_points(self) -> bool:
        return self.frames[0].stored is not None


def spread_of(variances: np.ndarray) -> float:
    """In m^2: one number for the variances of a rotation and a translation."""
    return float(LEVER**2 * variances[:3].sum() + variances[3:].sum())


class Submaps(list[Submap]):
    """Groups a run's keyframes into submaps, with their points on disk, and sums odometry's spread at each step."""

    def __init__(self, bounded: bool) -> None:
        self._bounded = bounded
        self.scratch: Scratch | None = None
        self.stamps_ns, self.spreads = array("q"), array("d")
        self.travel, self.covariance = 0.0, np.zeros((6, 6))
        self.ups: dict[int, np.ndarray] = {}  # by epoch. The latest is the best for all of it, as odom leans as a whole
        self._epoch, self._position = 0, np.full(3, np.nan)
        self._at_last_frame, self._slipped = self.covariance, 0.0

    @property
    def variances(self) -> np.ndarray:
        return self.covariance.diagonal()

    def add(self, sample: StepSample) -> None:
        moved = math.dist(sample.pose[:3, 3], self._position)
        if moved < LEAST_MOVE:  # jitter is no travel
            moved = 0.0
        else:
            moved, self._position = np.nan_to_num(moved), sample.pose[:3, 3]
        seconds = (sample.stamp_ns - self.stamps_ns[-1]) * 1e-9 if self.stamps_ns else 0.0
        weight = min(seconds, 1.0 if sample.is_lost else moved / FRESH_VIEW, 1.0)
        allowance = np.diag(moved * PER_METRE + sample.is_new_map * NEW_MAP)
        self.covariance = self.covariance + allowance + weight * sample.covariance
        self.travel, self._epoch = self.travel + moved, self._epoch + sample.is_new_map
        if sample.up is not None:
            self.ups[self._epoch] = sample.up
        self.stamps_ns.append(sample.stamp_ns)
        self.spreads.append(spread_of(self.variances) + self._slipped)
        if sample.cloud is not None:
            self._add_frame(self._stored(sample, sample.cloud), sample.up is not None)
        if sample.void_from is not None:
            for submap in [*self[-1:], *(submap for submap in self if submap.frames[-1].index >= sample.void_from)]:
                submap.T_map_odom = None
        if self and self[-1].epoch == self._epoch and self[-1].T_map_odom is None:
            self[-1].T_map_odom = sample.T_map_odom

    def end(self) -> None:
        """Gives the last keyframe a submap of its own, so that the run's end can be tied to a place."""
        if self and self[-1].frames[-1].travel > self[-1].travel:
            self.append(Submap([self[-1].frames.pop()], self[-1].epoch, self._at_last_frame, self[-1].is_level))

    def around(self, node: int, before: float, after: float, most: int) -> list[Frame]:
        """Up to `most` keyframes with points, evenly spread over some metres of travel about a submap's start."""
        frames: list[Frame] = []
        middle, first = self[node], node
        while first and self[first].travel > middle.travel - before:
            first -= 1
        for submap in self[first:]:
            if submap.travel > middle.travel + after:
                break
            if submap.epoch == middle.epoch and submap.has_points:
                frames += [frame for frame in submap.frames if -before <= frame.travel - middle.travel <= after]
        travels = [frame.travel for frame in frames]
        picks = np.searchsorted(travels, np.linspace(travels[0], travels[-1], most))
        return [frames[pick] for pick in np.unique(picks)]

    def add_spread(self, stamp_ns: int, spread: float) -> None:
        """Odometry turns out to have slipped just before this instant."""
        np.frombuffer(self.spreads)[np.searchsorted(self.stamps_ns, stamp_ns) :] += spread
        self._slipped += spread

    def store(self, data: bytes) -> Stored:
        try:
            self.scratch = self.scratch or Scratch()
            return self.scratch.put(data)
        except OSError as error:
            raise DlioError(
                f"Cannot keep the submaps in a temporary file: {error.strerror or error}. "
                "Free some space, or set TMPDIR to another disk."
            ) from None

    def _add_frame(self, frame: Frame, is_level: bool) -> None:
        self._at_last_frame = self.covariance
        if not self or self._is_complete(self[-1]):
            self.append(Submap([], self._epoch, self.covariance, is_level))
        elif self._bounded and len(self[-1].frames) >= MOST_FRAMES:
            del self[-1].frames[1::2]
        self[-1].frames.append(frame)

    def _is_complete(self, submap: Submap) -> bool:
        length, is_loose = self.travel - submap.travel, spread_of(self.variances - submap.variances) > LOOSEST**2
        return submap.epoch != self._epoch or length >= (SHORTEST if is_loose else SPACING)

    def _stored(self, sample: StepSample, cloud: Cloud) -> Frame:
        offsets = cloud.points - cloud.origins[0]
        unit = float(np.abs(offsets).max(initial=1.0)) / _LARGEST
        rows = np.empty(len(offsets), _STORED)
        rows["xyz"], rows["intensity"], rows["lidar"] = np.rint(offsets / unit), cloud.intensity, cloud.lidar
        stored = self.store(rows.tobytes())
        return Frame(sample.stamp_ns, sample.index, sample.pose, cloud.origins, self.travel, unit, stored)


class Correction:
    """Gives `T_map_odom` at any instant. Between two submaps it changes in step with odometry's spread."""

    def __init__(self, submaps: Submaps, corrections: Sequence[np.ndarray]) -> None:
        self._corrections, self._start_ns = list(corrections), submaps.stamps_ns[0]
        self._times = (np.array(submaps.stamps_ns) - self._start_ns).astype(float)
        spreads = np.array(submaps.spreads) + 1e-12 * np.arange(len(self._times))  # strictly rising
        starts = np.searchsorted(submaps.stamps_ns, [submap.frames[0].stamp_ns for submap in submaps])
        self._places = np.interp(spreads, spreads[starts], np.arange(len(starts)))

    def __call__(self, stamp_ns: int, position: np.ndarray) -> np.ndarray:
        """For what was near a position, in odom, at an instant."""
        place = float(np.interp(stamp_ns - self._start_ns, self._times, self._places))
        before, share = self._corrections[int(place)], place % 1
        if not share:
            return before
        after = self._corrections[int(place) + 1]
        rotation = before[:3, :3] @ rotation_from_vector(share * vector_from_rotation(before[:3, :3].T @ after[:3, :3]))
        moved = (1 - share) * apply(before, position) + share * apply(after, position)
        return rigid(rotation, moved - rotation @ position)
