"""Fills the cache from other processes, one for each core.

The compiler holds the GIL, and never gives back the memory that it takes, so it has no place in a process that runs.
"""

from __future__ import annotations

import os
import selectors
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any

from dlio_py.common.capacity import free_memory, usable_cores
from dlio_py.jit.dispatch import Compiled
from dlio_py.jit.signatures import find

_WORKER_BYTES = 400 << 20  # what one takes, and a margin
_MOST_WORKERS = 8  # with more, the longest job alone sets the time


def compile_listed(lines: Sequence[str], progress: Callable[[int, int], None]) -> None:
    """Compiles lines of `signatures.py`. What fails is left out of the cache, for the caller to find."""
    jobs = plan(lines)
    done, total = 0, sum(map(len, jobs))
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        owed = {}  # by each worker: the kernels that it has yet to report, with a zero byte each

        def hand_out(worker: Any) -> None:
            if not jobs:
                selector.unregister(worker.stdout)
                worker.kill()
                return
            owed[worker] = len(job := jobs.pop(0))
            with suppress(BrokenPipeError):
                worker.stdin.write("".join(f"{line}\n" for line in job).encode())

        with suppress(OSError):
            for _ in range(min(len(jobs), worker_count())):
                worker = stack.enter_context(_started("serve()"))
                selector.register(worker.stdout, selectors.EVENT_READ, worker)
        for key in list(selector.get_map().values()):
            hand_out(key.data)
        while selector.get_map():
            progress(done, total)
            for key, _ in selector.select():
                if not (report := os.read(key.fd, 4096)):
                    selector.unregister(key.fd)
                    continue
                done += report.count(0)
                owed[key.data] -= report.count(0)
                if not owed[key.data]:
                    hand_out(key.data)
    if done:
        progress(done, total)


def compile_called(function: str, *arguments: object) -> None:
    """Compiles the kernels that `module:function` comes to, as one other process calls it."""
    with suppress(OSError), _started(f"call({function!r}, {arguments!r})") as worker:
        worker.stdout.read()


def worker_count() -> int:
    return max(1, min(usable_cores(), free_memory() // _WORKER_BYTES, _MOST_WORKERS))


def plan(lines: Sequence[str]) -> list[list[str]]:
    """Shares the lines out into jobs, the longest first.

    A process compiles each callee once, so a job is a module's kernels, with any others that they call.
    """
    kernels = {}
    for line in lines:
        with suppress(LookupError):
            if hasattr(kernel := find(line.split()[0]), "py_func"):
                kernels[line] = kernel
    modules: dict[str, set[Any]] = {}
    for kernel in kernels.values():
        _add_with_callees(kernel, modules.setdefault(kernel.py_func.__module__, set()))
    jobs = []
    for reached in sorted(modules.values(), key=lambda some: -sum(len(f.py_func.__code__.co_code) for f in some)):
        jobs.append([line for line, kernel in kernels.items() if kernel in reached])
        kernels = {line: kernel for line, kernel in kernels.items() if kernel not in reached}
    return [job for job in jobs if job]


def _add_with_callees(compiled: Any, reached: set[Any]) -> None:
    reached.add(compiled)
    names = compiled.py_func.__code__.co_names
    values = [compiled.py_func.__globals__.get(name) for name in names]
    values += [vars(module).get(name) for module in values if isinstance(module, ModuleType) for name in names]
    for value in values:
        if isinstance(value, Compiled) and value not in reached:
            _add_with_callees(value, reached)


@contextmanager
def _started(call: str) -> Iterator[Any]:
    """A process that makes that call of `worker.py`. It ends with the block, or with this process."""
    code = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; from dlio_py.jit import worker; worker.{call}"
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], bufsize=0, **pipes) as worker:
        try:
            yield worker
        finally:
            worker.kill()
