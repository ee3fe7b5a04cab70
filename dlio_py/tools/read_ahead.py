"""Reads and cleans a bag's messages on another core, ahead of the odometry.

A copy of this process does it, as a thread's Python would hold up the odometry's. It takes the front end's `Cleaner`
along, and hands it back at the end. Its notices are given when their message's turn comes, so all is as without it.
"""

from __future__ import annotations

import io
import mmap
import pickle
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial

from dlio_py.bags.source import Message, Source
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.cleaning import Cleaner, CleanSamples
from dlio_py.sensors.frontend import Frontend
from dlio_py.sensors.stamps import stamped
from dlio_py.tools.aside import forked
from dlio_py.tools.preview import Sensors
from dlio_py.tools.ring import Ring

# What is sent, in lists of tuples that begin with their kind.
_CLOUD, _SAMPLES, _NOTICE, _ERROR, _END = range(5)
_MOST_MESSAGES = 200  # in one list, where no cloud comes between them
_NOTICES = "info", "warn", "warn_if_sound", "fault", "close"  # the methods of the log that reading and cleaning call


def read_ahead(
    source: Source, sensors: Sensors, frontend: Frontend, log: LogOnce, must_stop: Callable[[], bool]
) -> Generator[Message, None, None]:
    """The messages of the LiDARs and the IMU, with their contents cleaned for `frontend`, which must be given each.

    Once `must_stop`, they end with the few that were read by then.
    """
    with closing(Ring()) as ring, mmap.mmap(-1, 1) as stop:
        with forked(partial(_read, source, sensors, frontend.cleaner, log, ring, stop)) as is_forked:
            if is_forked:
                ring.become(is_writer=False)
                for parts in _lists(ring):
                    stop[0] = must_stop()
                    for kind, *part in parts:
                        if kind == _CLOUD:
                            yield Message(*part)
                        elif kind == _SAMPLES:
                            yield from _samples(frontend, *part)
                        elif kind == _NOTICE:
                            getattr(log, part[0])(*part[1])
                        elif kind == _ERROR:
                            raise part[0]
                        else:
                            frontend.cleaner = _unpacked(part[0], log)
                            return
    yield from until(must_stop, source.messages(sensors.topics))


def until(must_stop: Callable[[], bool], messages: Generator[Message, None, None]) -> Generator[Message, None, None]:
    with closing(messages):
        for message in messages:
            if must_stop():
                return
            yield message


def _lists(ring: Ring) -> Iterator[list[tuple]]:
    stream = io.BufferedReader(ring)
    while True:
        try:
            parts = pickle.load(stream)
        except (EOFError, pickle.UnpicklingError):
            raise OSError("the process that read the bag was killed, perhaps for lack of memory") from None
        yield parts


def _samples(frontend: Frontend, topic: str, state: tuple, messages: list[tuple[int, list]]) -> Iterator[Message]:
    """One at a time while a scan may wait for them. The rest can release nothing, and go as one."""
    at = 0
    while at < len(messages):
        end = at + 1 if frontend.holds_scans else len(messages)
        items = [stamped(item) for _, items in messages[at:end] for item in items]
        yield Message(topic, messages[end - 1][0], CleanSamples(items, *state))  # type: ignore[arg-type]
        at = end


def _read(source: Source, sensors: Sensors, cleaner: Cleaner, log: LogOnce, ring: Ring, stop: mmap.mmap) -> None:
    """The other process."""
    ring.become(is_writer=True)
    parts: list[tuple] = []
    log.divert(_NOTICES, lambda name, arguments: parts.append((_NOTICE, name, arguments)))

    def send() -> None:
        pickle.dump(parts, ring, 5)  # which writes the arrays without another copy
        ring.send()
        parts.clear()

    imu, held = sensors.selection.imu, 0
    try:
        for topic, arrival_ns, message in source.messages(sensors.topics):
            if topic == imu:
                clean = cleaner.add_imu(message, arrival_ns)
                if not (parts and parts[-1][0] == _SAMPLES and parts[-1][2] == clean[1:]):
                    parts.append((_SAMPLES, topic, clean[1:], []))
                parts[-1][3].append((arrival_ns, [*map(tuple, clean.items)]))  # plain tuples are pickled far faster
                if (held := held + 1) < _MOST_MESSAGES:
                    continue
            else:
                scans = cleaner.add_cloud(topic, message, arrival_ns)
                parts.append((_CLOUD, topic, arrival_ns, scans))
            send()
            held = 0
            if stop[0]:
                break
        parts.append((_END, _packed(cleaner, log)))
    except Exception as error:
        parts.append((_ERROR, error))
    send()


def _packed(cleaner: Cleaner, log: LogOnce) -> bytes:
    """Without the log, of which there stays only one."""

    class WithoutLog(pickle.Pickler):
        def persistent_id(self, value: object) -> bool | None:
            return value is log or None

    WithoutLog(file := io.BytesIO(), 5).dump(cleaner)
    return file.getvalue()


def _unpacked(data: bytes, log: LogOnce) -> Cleaner:
    class WithLog(pickle.Unpickler):
        def persistent_load(self, _: object) -> LogOnce:
            return log

    return WithLog(io.BytesIO(data)).load()  # type: ignore[no-any-return]
