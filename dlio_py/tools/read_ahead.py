"""Reads and cleans a bag's messages on another core, ahead of the odometry.

A copy of this process does it, as a thread's Python would hold up the odometry's. It hands its `Cleaner` to the front
end at last. Its notices are given when their message's turn comes, so all is as without it.
"""

from __future__ import annotations

import io
import mmap
import pickle
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial

from dlio_py.bags.source import Message, Source
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.jit.cache import on_miss
from dlio_py.sensors.cleaning import Cleaner, CleanSamples
from dlio_py.sensors.cloud import warm_up
from dlio_py.sensors.frontend import Frontend
from dlio_py.sensors.stamps import stamped
from dlio_py.tools.aside import forked
from dlio_py.tools.preview import Sensors
from dlio_py.tools.ring import SLOTS, Ring

# What is sent, in lists of tuples that begin with their kind.
_CLOUD, _SAMPLES, _NOTICE, _ERROR, _END = range(5)
_MOST_MESSAGES = 200  # in one list, where no cloud comes between them
_NOTICES = "info", "warn", "warn_if_sound", "fault", "close"  # the methods of the log that reading and cleaning call


class ReadAhead:
    """The messages of the LiDARs and the IMU, as the other process sends them."""

    def __init__(self, ring: Ring, stop: mmap.mmap, log: LogOnce) -> None:
        ring.become(is_writer=False)
        self._stream, self._stop, self._log = io.BufferedReader(ring), stop, log

    def messages(self, frontend: Frontend, must_stop: Callable[[], bool]) -> Iterator[Message]:
        """`frontend` must be given each in turn. Once `must_stop`, they end with the few that were read by then."""
        while True:
            self._stop[0] = must_stop()
            for kind, *part in self._receive():
                if kind == _CLOUD:
                    yield Message(*part)
                elif kind == _SAMPLES:
                    yield from _samples(frontend, *part)
                elif kind == _NOTICE:
                    getattr(self._log, part[0])(*part[1])
                elif kind == _ERROR:
                    raise part[0]
                else:
                    frontend.cleaner = _unpacked(part[0], self._log)
                    return

    def _receive(self) -> list[tuple]:
        try:
            return pickle.load(self._stream)  # type: ignore[no-any-return]
        except (EOFError, pickle.UnpicklingError):
            raise OSError("The process that read the bag was killed, perhaps for lack of memory") from None


@contextmanager
def reading_ahead(
    source: Source, sensors: Sensors, config: Config, log: LogOnce, may_fork: bool
) -> Iterator[ReadAhead | None]:
    """None where that cannot be done. Wheels, joints and fixes are not sent between processes.

    Enter it early: memory that is in use by now must be copied when it is next written.
    """
    if not (may_fork and source.may_fork) or sensors.aids or config.gnss.enabled:
        yield None
        return
    with (
        closing(Ring()) as ring,
        mmap.mmap(-1, 1) as stop,
        forked(partial(_read, source, sensors, config, log, ring, stop)) as is_forked,
    ):
        yield ReadAhead(ring, stop, log) if is_forked else None


def _samples(frontend: Frontend, topic: str, state: tuple, messages: list[tuple[int, list]]) -> Iterator[Message]:
    """One at a time while a scan may wait for them. The rest can release nothing, and go as one."""
    at = 0
    while at < len(messages):
        end = at + 1 if frontend.holds_scans else len(messages)
        items = [stamped(item) for _, items in messages[at:end] for item in items]
        yield Message(topic, messages[end - 1][0], CleanSamples(items, *state))  # type: ignore[arg-type]
        at = end


def _read(source: Source, sensors: Sensors, config: Config, log: LogOnce, ring: Ring, stop: mmap.mmap) -> None:
    """The other process."""
    ring.become(is_writer=True)
    parts: list[tuple] = []
    log.divert(_NOTICES, lambda name, arguments: parts.append((_NOTICE, name, arguments)))

    def send() -> None:
        pickle.dump(parts, ring, 5)  # which writes the arrays without another copy
        ring.send()
        parts.clear()

    def await_compiling() -> bool:
        """On a first start, the ring is emptied only once the other process has had all kernels compiled."""
        for _ in range(SLOTS + 1):
            send()
        return True

    imu, held, remedies = sensors.selection.imu, 0, [await_compiling]
    try:
        with on_miss(lambda: bool(remedies) and remedies.pop()()):
            warm_up()
        cleaner = Cleaner(config, sensors.selection, sensors.tree, log)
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
