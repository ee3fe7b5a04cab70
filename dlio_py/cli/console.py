"""What the terminal shows: findings on stdout; warnings and a progress bar on stderr."""

from __future__ import annotations

import logging
import os
import sys
import time
from contextlib import nullcontext
from typing import TYPE_CHECKING, TextIO

from dlio_py.common.log_once import LogOnce

if TYPE_CHECKING:
    from tqdm import tqdm

_BAR_DELAY = 1.0  # s; a shorter run need not wait for the bar's library to load
_LOG_INTERVAL = 10.0  # s between lines of progress, where there is no terminal


class Console:
    """Prints text and the notices of its `log` without breaking the progress bar."""

    def __init__(self) -> None:
        self.log = LogOnce(self._show)
        self._bar: tqdm | None = None
        self._unit, self._since = "", 0.0  # what is counted; and the time of its first item, or of the latest line

    def __enter__(self) -> Console:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def progress(self, done: int, total: int) -> None:
        self.stage("clouds", done, total)

    def stage(self, unit: str, done: int, total: int) -> None:
        now = time.monotonic()
        if unit != self._unit:
            self.__exit__()
            self._unit, self._bar, self._since = unit, None, now
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
            if done == total:
                self._bar.close()
        elif done == total or (now - self._since > _LOG_INTERVAL and not sys.stderr.isatty()):
            self._since = now
            self.say(f"{done}/{total} {unit}", sys.stderr)
        elif now - self._since > _BAR_DELAY and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(total=total, initial=done, unit=f" {unit}", dynamic_ncols=True)

    def say(self, text: str, stream: TextIO | None = None) -> None:
        stream = stream or sys.stdout
        encoding = stream.encoding or "utf-8"
        with self._bar.external_write_mode(stream) if self._bar is not None else nullcontext():
            try:
                print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
            except BrokenPipeError:  # as after `| head`; the results are still wanted
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

    def _show(self, level: int, text: str) -> None:
        if level >= logging.WARNING:
            self.say(f"warning: {text}", sys.stderr)
        else:
            self.say(text)
