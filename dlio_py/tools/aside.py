"""Runs a job on another core, in a copy of this process. A thread would mostly wait for the GIL."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import NoReturn

_STOPS = signal.SIGINT, signal.SIGTERM


@contextmanager
def aside(job: Callable[[], object], may_fork: bool) -> Iterator[None]:
    """The job is done when the block ends, and what it raised is raised there. Only the files that it writes remain.

    It must take no lock that another thread may hold, so `may_fork` is for a process of our own. Else it runs first.
    """
    reading, writing = os.pipe()
    with open(reading, "rb") as outcome, ExitStack() as child:
        with open(writing, "wb"):
            is_forked = may_fork and child.enter_context(forked(partial(_report, job, writing)))
        error = None if is_forked else _error_of(job)
        del job  # what it refers to may now be freed here
        yield
        if is_forked:
            killed = OSError("the process that wrote a part of the results was killed, perhaps for lack of memory")
            error = pickle.loads(said) if (said := outcome.read()) else killed
    if error is not None:
        raise error


@contextmanager
def forked(job: Callable[[], object]) -> Iterator[bool]:
    """Starts the job in a copy of this process, and yields whether it could. The copy ends with the block."""
    child = None
    try:
        if sys.platform == "linux":
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # for good in the copy: this process decides
            try:
                if (child := _fork()) == 0:
                    _run_and_exit(job)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        del job
        yield child is not None
    finally:
        if child:
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
            with suppress(ChildProcessError):  # a parent process may have set SIGCHLD to be ignored
                os.waitpid(child, 0)


def _fork() -> int | None:
    with suppress(OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of the progress bar's thread
        return os.fork()
    return None


def _run_and_exit(job: Callable[[], object]) -> NoReturn:
    try:
        job()
    finally:
        os._exit(0)


def _error_of(job: Callable[[], object]) -> Exception | None:
    try:
        job()
    except Exception as error:
        return error
    return None


def _report(job: Callable[[], object], pipe: int) -> None:
    os.write(pipe, pickle.dumps(_error_of(job)))
    os.close(pipe)
