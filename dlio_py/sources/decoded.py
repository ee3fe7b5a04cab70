"""A source in which topics of packets or of compressed clouds appear as the messages that a driver makes of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dlio_py.bags.joins import BagSpan
from dlio_py.bags.source import Message, Source
from dlio_py.sensors.headers import SECOND

Decoder = Callable[[Any, int], Iterable[Any]]  # takes each message and its arrival, and at the end None
_LEAD_NS = SECOND // 2  # read before a start, so that the first sweep is whole
_SAME_CLOCK_NS = SECOND // 20  # a packet takes less to be recorded


class Decoding(NamedTuple):
    origin: str  # the topic that it reads
    topic: str
    msgtype: str
    decoder: Callable[[], Decoder]  # makes a new one
    share: float = 1.0  # about how many messages it makes of one


class Decoded(Source):
    def __init__(self, source: Source, decodings: Sequence[Decoding], hidden: Iterable[str] = ()) -> None:
        self._source, self._decodings = source, {decoding.topic: decoding for decoding in decodings}
        gone = {*hidden, *(decoding.origin for decoding in decodings)}
        self.types = {topic: msgtype for topic, msgtype in source.types.items() if topic not in gone}
        self.counts = Counter({topic: source.counts[topic] for topic in self.types})
        for origin, topic, msgtype, _, share in decodings:
            self.types[topic], self.counts[topic] = msgtype, max(round(share * source.counts[origin]), 1)
        self.is_counted = all(decoding.share == 1 for decoding in decodings)
        self.paths, self.files, self.size = source.paths, source.files, source.size
        self.start_ns, self.end_ns = source.start_ns, source.end_ns

    def messages(self, topics: Iterable[str], start_ns: int | None = None) -> Generator[Message, None, None]:
        wanted, since_ns = set(topics), -np.inf if start_ns is None else start_ns
        decoders = {d.origin: (d.topic, d.decoder()) for d in self._decodings.values() if d.topic in wanted}
        arrival_ns = self.start_ns
        for message in self._source.messages(map(self._origin, wanted), start_ns and start_ns - _LEAD_NS):
            topic, arrival_ns, content = message
            topic, decode = decoders.get(topic, (topic, None))
            contents = [content] if decode is None else list(decode(content, arrival_ns))
            if arrival_ns >= since_ns:
                yield from (Message(topic, arrival_ns, content) for content in contents)
        for topic, decode in decoders.values() if arrival_ns >= since_ns else ():
            yield from (Message(topic, arrival_ns, content) for content in decode(None, arrival_ns))

    def spans(self, topic: str) -> np.ndarray:
        return self._source.spans(self._origin(topic))

    def parts(self, topic: str) -> list[BagSpan]:
        return self._source.parts(self._origin(topic))

    def _origin(self, topic: str) -> str:
        return self._decodings[topic].origin if topic in self._decodings else topic


def stateless(decoder: Callable[..., Iterable[Any]], *arguments: Any) -> Callable[[], Decoder]:
    """For a decoder that takes each message by itself, after these arguments."""
    return lambda: lambda message, _: () if message is None else decoder(*arguments, message)


def first_messages(source: Source, topic: str, count: int) -> list[Message]:
    with closing(source.messages([topic])) as messages:
        return list(islice(messages, count))


def topics_of(source: Source, type_name: str) -> list[str]:
    """Whichever package defines that type."""
    return sorted(topic for topic, msgtype in source.types.items() if msgtype.endswith(f"/{type_name}"))


def clock_shift(lags_ns: Sequence[int]) -> int:
    """What puts a sensor's stamps on the recorder's clock, given how long after their stamps packets arrive.

    The sensor's clock does not jitter, and other topics and files are on the recorder's. So one shift serves a run.
    """
    lag_ns = sorted(lags_ns)[len(lags_ns) // 4] if lags_ns else 0  # of the prompt ones, but for a stray stamp
    return 0 if abs(lag_ns) < _SAME_CLOCK_NS else lag_ns
