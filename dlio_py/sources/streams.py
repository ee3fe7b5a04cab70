"""Sources whose messages are numbered and read on demand; and sources made of others, side by side or cut in time."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.bags.joins import BagSpan
from dlio_py.bags.source import Message, Source
from dlio_py.common.errors import DlioError
from dlio_py.config.schema import LidarConfig
from dlio_py.sensors.cloud import decode
from dlio_py.sensors.discovery import is_cloud_type
from dlio_py.sensors.headers import SECOND, offset_stamp
from dlio_py.sensors.point_times import SweepTimer
from dlio_py.sources.messages import CLOUD, TF, Mount, tf_message

_LONGEST_LEAD_NS = 150_000_000  # of an arrival on its sweep's end, which the front end still takes as one clock
_MARGIN_NS = SECOND // 4  # of the other sensors around a cut, so that they cover its first and last sweeps


class Stream(Source):
    """One topic. `read` gives the message of a number, or None if there is none after all.

    Files have no arrival times. Their stamps stand in, which the front end takes as telling it nothing.
    """

    def __init__(
        self,
        topic: str,
        msgtype: str,
        arrivals_ns: Sequence[int] | np.ndarray,
        read: Callable[[int], Any],
        files: Sequence[Path] = (),
        size: int = 0,
    ) -> None:
        self._topic, self._read = topic, read
        self._order = np.argsort(arrivals_ns, kind="stable")
        self._arrivals_ns = np.asarray(arrivals_ns, np.int64)[self._order]
        self.paths, self.files, self.size = [], list(files), size
        self.types, self.counts = {topic: msgtype}, Counter({topic: len(arrivals_ns)})
        self.start_ns, self.end_ns = int(self._arrivals_ns[0]), int(self._arrivals_ns[-1])

    def messages(self, topics: Iterable[str], start_ns: int | None = None) -> Generator[Message, None, None]:
        if self._topic in topics:
            first = 0 if start_ns is None else int(np.searchsorted(self._arrivals_ns, start_ns))
            for row in range(first, len(self._order)):
                if (content := self._read(self._order.item(row))) is not None:
                    yield Message(self._topic, self._arrivals_ns.item(row), content)

    def spans(self, topic: str) -> np.ndarray:
        return np.c_[self._arrivals_ns, self._arrivals_ns]


def cloud_stream(
    topic: str,
    stamps_ns: Sequence[int],
    read: Callable[[int], Any],
    stated: LidarConfig,
    files: Sequence[Path],
    size: int,
) -> Stream:
    """A scan that seems to arrive long before its own end would be taken as a sign of another clock than the IMU's."""
    period, ends_ns = float(np.median(np.diff(stamps_ns))) if len(stamps_ns) > 1 else 0.0, [0]
    for number in {0, len(stamps_ns) // 2, len(stamps_ns) - 1} if period > _LONGEST_LEAD_NS else ():
        with suppress(DlioError):  # reported when it is run
            if (message := read(number)) is not None:
                ends_ns.append(SweepTimer(stated).time(decode(message), period / SECOND).end_ns - stamps_ns[number])
    delay_ns = max(ends_ns) * (max(ends_ns) > _LONGEST_LEAD_NS) + round(stated.time_offset * SECOND)
    arrivals_ns = [offset_stamp(stamp_ns, delay_ns, "lidars.<name>.time_offset") for stamp_ns in stamps_ns]
    return Stream(topic, CLOUD, arrivals_ns, read, files, size)


def static_transforms(namespace: str, arrival_ns: int, mounts: Sequence[Mount]) -> Stream:
    return Stream(f"{namespace}/tf_static", TF, [arrival_ns], lambda _: tf_message(arrival_ns, mounts))


class MergedSource(Source):
    """Sources with different topics, played side by side."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources
        self._homes = {topic: source for source in sources for topic in source.types}
        self.paths, self.files = [], [file for source in sources for file in source.files]
        self.types = {topic: source.types[topic] for topic, source in self._homes.items()}
        self.counts = Counter({topic: source.counts[topic] for topic, source in self._homes.items()})
        self.is_counted, self.size = all(s.is_counted for s in sources), sum(s.size for s in sources)
        self.start_ns, self.end_ns = min(s.start_ns for s in sources), max(s.end_ns for s in sources)

    def messages(self, topics: Iterable[str], start_ns: int | None = None) -> Generator[Message, None, None]:
        wanted = set(topics)
        shares = ([topic for topic in wanted if self._homes.get(topic) is source] for source in self._sources)
        streams = [source.messages(own, start_ns) for source, own in zip(self._sources, shares, strict=True) if own]
        yield from heapq.merge(*streams, key=attrgetter("arrival_ns"))

    def spans(self, topic: str) -> np.ndarray:
        return self._homes[topic].spans(topic)

    def parts(self, topic: str) -> list[BagSpan]:
        return self._homes[topic].parts(topic)


class Cut(Source):
    """The `duration` seconds that begin `start` seconds after the first cloud. Static transforms count throughout."""

    def __init__(self, source: Source, start: float, duration: float | None) -> None:
        self._source, self._clouds = source, set(cloud_topics(source))
        with closing(source.messages(self._clouds)) as clouds:
            first_ns = next((message.arrival_ns for message in clouds), source.start_ns)
        length = (cloud_span(source)[1] - first_ns) / SECOND
        if start > length:
            raise DlioError(f"`--start` is {start:g} s, but the last scan comes {length:.1f} s after the first.")
        self.start_ns = first_ns + round(start * SECOND)
        self.end_ns = self.start_ns + round(min(length - start + 1, duration or np.inf) * SECOND) - 1
        self.end_ns = min(self.end_ns, source.end_ns)
        shares = {topic: self._share(topic) for topic in source.types}
        self.types = {topic: msgtype for topic, msgtype in source.types.items() if shares[topic]}
        if self._clouds and self._clouds.isdisjoint(self.types):
            raise DlioError(f"There is no scan in the {duration:g} s from {start:g} s on. Give a longer `--duration`.")
        self.counts = Counter({topic: max(round(shares[topic] * source.counts[topic]), 1) for topic in self.types})
        self.paths, self.files, self.is_counted = source.paths, source.files, False
        self.may_fork = source.may_fork
        self.size = round(source.size * max((shares[topic] for topic in self._clouds), default=1))

    def messages(self, topics: Iterable[str], start_ns: int | None = None) -> Generator[Message, None, None]:
        wanted = set(topics)
        static = set(filter(_is_static, wanted))
        streams = self._source.messages(static, start_ns), self._within(wanted - static, start_ns)
        yield from heapq.merge(*streams, key=attrgetter("arrival_ns"))

    def spans(self, topic: str) -> np.ndarray:
        spans, (first_ns, last_ns) = self._source.spans(topic), self._window(topic)
        return spans[(spans[:, 1] >= first_ns) & (spans[:, 0] <= last_ns)].clip(first_ns, last_ns)

    def parts(self, topic: str) -> list[BagSpan]:
        parts = self._source.parts(topic)
        return [part for part in parts if part.end_ns >= self.start_ns and part.start_ns <= self.end_ns]

    def _window(self, topic: str) -> tuple[int, int]:
        if _is_static(topic):
            return self._source.start_ns, self._source.end_ns
        margin_ns = 0 if topic in self._clouds else _MARGIN_NS
        return self.start_ns - margin_ns, self.end_ns + margin_ns

    def _share(self, topic: str) -> float:
        """Of a topic's messages, if each piece of the source holds equally many."""
        (starts, ends), (first_ns, last_ns) = self._source.spans(topic).reshape(-1, 2).T, self._window(topic)
        inside = (np.minimum(ends, last_ns) - np.maximum(starts, first_ns) + 1).clip(0)
        return float(np.sum(inside / (ends - starts + 1))) / max(len(starts), 1)

    def _within(self, topics: set[str], start_ns: int | None) -> Iterator[Message]:
        earliest_ns = self.start_ns - _MARGIN_NS
        for message in self._source.messages(topics, earliest_ns if start_ns is None else max(start_ns, earliest_ns)):
            if message.arrival_ns > self.end_ns + _MARGIN_NS:
                return
            if message.topic not in self._clouds or self.start_ns <= message.arrival_ns <= self.end_ns:
                yield message


def cloud_topics(source: Source) -> list[str]:
    return [topic for topic, msgtype in source.types.items() if is_cloud_type(msgtype)]


def cloud_span(source: Source) -> tuple[int, int]:
    """When the first and the last cloud arrive, as near as the index shows."""
    spans = [source.spans(topic) for topic in cloud_topics(source)]
    spans = [span for span in spans if len(span)] or [np.array([source.start_ns, source.end_ns])]
    return min(int(span.min()) for span in spans), max(int(span.max()) for span in spans)


def _is_static(topic: str) -> bool:
    return topic.endswith("/tf_static")
