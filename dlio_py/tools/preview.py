"""What is learnt of a bag before it is played: its sensors and transforms, its pauses, and where it turns most."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import combinations, islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from dlio_py.bags.joins import are_one_recording, overlap
from dlio_py.bags.messages import TF_TYPES
from dlio_py.bags.source import Message, Source
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.sensors.discovery import Selection, Topic, candidates, choose_topics, choose_wheels, is_imu_type
from dlio_py.sensors.frames import StaticTree
from dlio_py.sensors.headers import SECOND, frame_of
from dlio_py.sensors.imu import reading_of
from dlio_py.sensors.stamps import notice_key
from dlio_py.warmup import announcing_compiles

_CLOUD_SAMPLES, _IMU_SAMPLES = 3, 20
_MAX_EMPTY_CLOUDS = 50  # a LiDAR may publish nothing while it spins up
_JOINTS_AHEAD_NS = 30 * SECOND  # of `/tf`, within which a robot's publishers have all begun
MOST_CLOUDS, FEWEST_CLOUDS = 450, 100  # of the first LiDAR: 45 s and 10 s at 10 Hz
MOST_BYTES = 1 << 30  # read in a few seconds
SHORTEST_NS = 10 * SECOND  # for LiDARs that sweep fast
PROBES, PROBE_NS = 32, SECOND // 5  # looks at the gyro, spread over the bag


class Sensors(NamedTuple):
    selection: Selection
    tree: StaticTree
    aids: tuple[str, ...] = ()  # the wheels' topic, and `/tf` if the static transforms leave a sensor unplaced
    is_one_run: bool = True  # else its files cover the same time

    @property
    def topics(self) -> list[str]:
        return [*self.selection.lidars.values(), *filter(None, [self.selection.imu]), *self.aids]


def find_sensors(bag: Source, config: Config, log: LogOnce) -> Sensors:
    tree = static_tree(bag)
    with announcing_compiles(log):  # telling sensors from their copies decodes clouds
        topics = sampled_topics(bag, config)
        selection, wheels = choose_topics(topics, config, log, tree), choose_wheels(topics, config)
    lidar = next(iter(selection.lidars.values()))
    if not are_one_recording(parts := bag.parts(lidar), log):
        _withhold_symptoms(selection, log)
    chosen = (*selection.lidars.values(), selection.imu)
    frames = {frame_of(sample) for topic in topics if topic.name in chosen for sample in topic.samples}
    frames |= {message.content.child_frame_id for message in islice(bag.messages(filter(None, [wheels])), 1)}
    joints = _read_joints(bag, tree, sorted((frames | {config.frames.base}) - {""}))
    return Sensors(selection, tree, (*filter(None, [wheels]), *joints), not overlap(parts))


def _withhold_symptoms(selection: Selection, log: LogOnce) -> None:
    """The step from one recording to the next is no fault of a cable or a clock."""
    for label in (f"IMU {selection.imu}", *(f"LiDAR {topic}" for topic in selection.lidars.values())):
        for kind in ("gap", "forward", "back"):
            log.withhold(notice_key(kind, label))


def _read_joints(bag: Source, tree: StaticTree, frames: list[str]) -> list[str]:
    """Reads `/tf` ahead until it connects the frames. Returns its topics, unless it adds nothing."""

    def count_apart(lookup: Callable[[str, str], np.ndarray | None]) -> int:
        return sum(lookup(*pair) is None for pair in combinations(frames, 2))

    names = [name for name, msgtype in bag.types.items() if name.endswith("/tf") and msgtype in TF_TYPES]
    apart, first_ns = count_apart(tree.lookup), None
    for message in bag.messages(names if apart else []):
        first_ns = message.arrival_ns if first_ns is None else first_ns
        tree.joints.add(message.content)
        if not count_apart(tree.joints.lookup) or message.arrival_ns - first_ns > _JOINTS_AHEAD_NS:
            break
    return names if count_apart(tree.joints.lookup) < apart else []


def static_tree(bag: Source) -> StaticTree:
    tree = StaticTree()
    names = [name for name, msgtype in bag.types.items() if name.endswith("/tf_static") and msgtype in TF_TYPES]
    for message in bag.messages(names):
        tree.add(message.content)
    return tree


def sampled_topics(bag: Source, config: Config) -> list[Topic]:
    """Every topic that has messages. Those that may be a sensor come with their first few."""
    topics = [Topic(name, msgtype) for name, msgtype in sorted(bag.types.items())]
    wanted = {topic.name for topic in candidates(topics, config)}
    return [Topic(t.name, t.msgtype, _samples(bag, t)) if t.name in wanted else t for t in topics]


def _samples(bag: Source, topic: Topic) -> tuple[Any, ...]:
    contents = (message.content for message in bag.messages([topic.name]))
    if is_imu_type(topic.msgtype):
        return tuple(islice(contents, _IMU_SAMPLES))
    filled: list[Any] = []
    empty: list[Any] = []
    for cloud in islice(contents, _MAX_EMPTY_CLOUDS):
        if len(cloud.data):
            filled.append(cloud)
        else:
            empty = [cloud]
        if len(filled) == _CLOUD_SAMPLES:
            break
    return tuple(filled or empty)


class Stretch(NamedTuple):
    start_ns: int  # arrival times
    end_ns: int
    is_whole: bool

    def messages(self, bag: Source, topics: Iterable[str]) -> Iterator[Message]:
        with closing(bag.messages(topics, self.start_ns)) as messages:
            yield from takewhile(lambda message: message.arrival_ns <= self.end_ns, messages)


def choose_stretch(bag: Source, selection: Selection) -> Stretch:
    """All of a short bag, and of a long one the part in which the robot turns most."""
    lidar = next(iter(selection.lidars.values()))
    clouds, spans = bag.counts[lidar], bag.spans(lidar)
    share = max(min(MOST_CLOUDS / clouds, MOST_BYTES / max(bag.size, 1)), FEWEST_CLOUDS / clouds)
    if share >= 1 or spans[-1, 1] - spans[0, 0] <= SHORTEST_NS:
        return Stretch(bag.start_ns, bag.end_ns, True)
    # Clouds are counted along the file's chunks, not along time, in which a recording may have long pauses.
    edges = np.r_[spans[:, 0], spans[:, 1].max()]

    def time_at(fraction: float) -> int:
        return int(edges[0]) + round(np.interp(fraction * len(spans), np.arange(len(edges)), edges - edges[0]))

    first = 0.0
    if selection.imu:
        places = (np.arange(PROBES) + 0.5) / PROBES
        turning = _turning(bag, selection.imu, [time_at(place) for place in places])
        firsts = np.clip(places - share / 2, 0, 1 - share)
        first = max(firsts, key=lambda first: turning[(places >= first) & (places <= first + share)].sum())
    return Stretch(time_at(first), max(time_at(first + share), time_at(first) + SHORTEST_NS), False)


def _turning(bag: Source, imu: str, times_ns: list[int]) -> np.ndarray:
    """How far the gyro's reading is from its usual one, just after each time. 0 where the IMU is silent."""
    rates, spans = np.full((len(times_ns), 3), np.nan), bag.spans(imu)
    for row, time_ns in zip(rates, times_ns, strict=True):
        if ((spans[:, 0] <= time_ns + PROBE_NS) & (spans[:, 1] >= time_ns)).any():
            messages = Stretch(time_ns, time_ns + PROBE_NS, False).messages(bag, [imu])
            readings = [reading[:3] for message in messages if (reading := reading_of(message.content)) is not None]
            row[:] = np.median(readings, axis=0) if readings else np.nan
    if np.isnan(rates).all():
        return np.zeros(len(rates))
    return np.nan_to_num(np.sqrt(np.linalg.norm(rates - np.nanmedian(rates, axis=0), axis=1)))


def silences(bag: Source, topic: str) -> np.ndarray:
    """(N, 2) start and length, in seconds, of the pauses that the bag's index shows. It misses short ones."""
    spans = (bag.spans(topic) - bag.start_ns) / SECOND
    starts = np.r_[0.0, np.maximum.accumulate(spans[:, 1])]
    lengths = np.r_[spans[:, 0], (bag.end_ns - bag.start_ns) / SECOND] - starts
    usual = (spans[-1, 1] - spans[0, 0]) / bag.counts[topic]
    return np.c_[starts, lengths][lengths > max(0.5, 4 * usual)]
