"""The back end beside a live odometry, in a process of its own: GTSAM holds Python's lock for as long as it solves."""

from __future__ import annotations

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dlio_py.backend.fixes import Fix
from dlio_py.backend.live import GraphSolution, LiveBackend
from dlio_py.backend.preconditions import check
from dlio_py.backend.submaps import StepSample
from dlio_py.common.errors import DlioError
from dlio_py.common.heap import release_freed_memory
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config, GridConfig
from dlio_py.mapping.grid import Grid

PERIOD = 0.5  # s between two updates, at least
VIEW_PERIOD = 3.0  # s between two views of the corrected map
NICENESS = 5  # odometry goes first


class BackendProcess:
    """Starts the process, and talks to it on a thread. `add` and `restart` wait for neither."""

    def __init__(self, config: Config, log: LogOnce, has_graph: bool = True) -> None:
        base = check(config, has_graph)
        self._log = log
        self.wants_path = self.wants_view = False
        self.failure = ""  # why the process has ended
        self._waiting: deque[StepSample | Fix | None] = deque()  # None stands for a restart
        self._restarts = self._restarts_sent = 0
        self._latest: tuple[int, GraphSolution | None] = 0, None
        self._talking, self._closing = threading.Lock(), threading.Event()
        code = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as p; p.serve()"
        # A session of its own spares it the terminal's Ctrl-C, so that it can still save. It ends with its input.
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        if base is not None:  # its file may be replaced or removed from now on
            pipes["pass_fds"] = [base.descriptor]
            config = replace(config, map=replace(config.map, path=f"/dev/fd/{base.descriptor}"))
        self._child = subprocess.Popen([sys.executable, "-c", code], start_new_session=True, **pipes)
        self._send((config, has_graph))
        threading.Thread(target=self._keep_updating, name="dlio back end", daemon=True).start()

    @property
    def solution(self) -> GraphSolution | None:
        restarts, solution = self._latest
        return solution if restarts == self._restarts else None

    def add(self, item: StepSample | Fix) -> None:
        if not self.failure:
            self._waiting.append(item)

    def restart(self) -> None:
        self._restarts += 1
        self._waiting.append(None)

    def save(self, folder: Path, config: Config) -> list[str]:
        """Writes the corrected map, and returns the names of its files."""
        with self._talking:
            return self._ask("save", folder, config)

    def checkpoint(self, path: Path) -> bool:
        with self._talking:
            return self._ask("checkpoint", path)

    def grid(self, heights: GridConfig) -> Grid | None:
        with self._talking:
            return self._ask("grid", heights)

    def close(self) -> None:
        self._closing.set()
        self._child.kill()
        self._child.wait()

    def _keep_updating(self) -> None:
        viewed, asked, pause = 0.0, (False, False), PERIOD
        is_view_stale = False
        while not self._closing.wait(pause) and not self.failure:
            wanted, started = (self.wants_path, self.wants_view), time.monotonic()
            is_view_stale |= bool(self._waiting) or wanted != asked
            wants_view = wanted[1] and is_view_stale and started - viewed > VIEW_PERIOD
            if not (self._waiting or wanted != asked or wants_view) and self._child.poll() is None:
                continue
            try:
                with self._talking:
                    solution = self._ask("solution", wanted[0], wants_view)
                    self._latest = self._restarts_sent, solution
            except DlioError as error:
                if not (self._closing.is_set() or self.failure):
                    self._log.warn(f"backend:{error}", f"The map is not corrected, and odometry goes on. {error}")
            asked, pause = wanted, max(PERIOD, (time.monotonic() - started) / 2)
            if wants_view:
                viewed, is_view_stale = started, False

    def _ask(self, *request: object) -> Any:
        """Sends what waits and then the request, and returns the answer."""
        try:
            for _ in range(len(self._waiting)):
                item = self._waiting.popleft()
                self._restarts_sent += item is None
                self._send(item)
            self._send(list(request))
            answer, notices = pickle.load(self._child.stdout)  # type: ignore[arg-type]
        except (OSError, ValueError, EOFError, pickle.UnpicklingError):
            self._child.kill()
            self.failure = f"The back end's process has ended with status {self._child.wait()}."
            self._waiting.clear()
            raise DlioError(self.failure) from None
        for level, text in notices:
            (self._log.warn if level >= logging.WARNING else self._log.info)(text, text)
        if isinstance(answer, DlioError):
            raise answer
        return answer

    def _send(self, message: object) -> None:
        assert self._child.stdin is not None
        pickle.dump(message, self._child.stdin, pickle.HIGHEST_PROTOCOL)
        self._child.stdin.flush()


def serve() -> None:
    """Reads the configuration, and then samples, fixes, restarts and requests, until its input is closed."""
    os.nice(NICENESS)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager sends it to both, and the node has yet to save
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not end up among the answers
    notices: list[tuple[int, str]] = []
    log = LogOnce(lambda level, text: notices.append((level, text)))
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        config, has_graph = pickle.load(requests)
        backend = LiveBackend(config, log, bounded=True, has_graph=has_graph)
        while True:
            message: Any = pickle.load(requests)
            answer: Any = None
            try:
                if message is None:
                    backend.restart()
                elif isinstance(message, StepSample):
                    backend.add(message)
                elif isinstance(message, Fix):
                    backend.track.add_fix(message)
                else:
                    answer = getattr(backend, message[0])(*message[1:])
            except DlioError as error:
                answer = error
                if not isinstance(message, list):
                    log.warn("backend.add", f"The corrected map misses keyframes. {error}")
            if isinstance(message, list):
                answers.write(pickle.dumps((answer, notices), pickle.HIGHEST_PROTOCOL))
                answers.flush()
                notices.clear()
                release_freed_memory()  # a solve of the whole graph takes far more than all else
