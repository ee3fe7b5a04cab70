"""Runs a job on another core, in a copy of this process. A thread would mostly wait for the GIL."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn


@contextmanager
def aside(job: Callable[[], object], may_fork: bool) -> Iterator[None]:
    """The job is done when the block ends, and what it raised is raised there. Only the files that it writes remain.

    It must take no lock that another thread may hold, so `may_fork` is for a process of our own. Else it runs first.
    """
    reading, writing = os.pipe()
    with open(reading, "rb") as outcome:
        with open(writing, "wb"):
            child = _fork() if may_fork and sys.platform == "linux" else None
            if child == 0:
                _run_and_exit(job, writing)
        if child is None:
            job()
        del job  # what it refers to may now be freed here
        if child is None:
            yield
            return
        try:
            yield
            said = outcome.read()
        except BaseException:
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
            raise
        finally:
            with suppress(ChildProcessError):  # a parent process may have set SIGCHLD to be ignored
                os.waitpid(child, 0)
    if not said:
        raise OSError("the process that wrote a part of the results was killed, perhaps for lack of memory")
    if (error := pickle.loads(said)) is not None:
        raise error


def _fork() -> int | None:
    with suppress(OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of the progress bar's thread
        return os.fork()
    return None


def _run_and_exit(job: Callable[[], object], pipe: int) -> NoReturn:
    """Whether a signal stops the job is the first process's to decide."""
    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        error = None
        try:
            job()
        except Exception as raised:
            error = raised
        os.write(pipe, pickle.dumps(error))
    finally:
        os._exit(0)
