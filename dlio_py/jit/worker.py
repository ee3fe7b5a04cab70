"""A process of `pool.py`: it compiles kernels into the cache, and ends when its input is closed."""

from __future__ import annotations

import gc
import os
import pkgutil
import queue
import threading
from contextlib import suppress

from dlio_py.jit.startup import load_compiler, load_numba


def serve() -> None:
    """Compiles each line of its input, and answers with a zero byte."""
    lines = _begin()
    from dlio_py.jit import cache, signatures

    while not cache.save_errors:
        with suppress(Exception):  # the line is out of date, or the kernel's caller will be shown the error
            kernel, arguments = signatures.read_signature(lines.get())
            kernel.load(arguments)
        os.write(1, b"\0")
        _collect()
    os._exit(1)


def call(function: str, arguments: tuple[object, ...]) -> None:
    """Calls `module:function`, and gives up once a kernel cannot be kept."""
    _begin()
    from dlio_py.jit import cache

    def before_compiling() -> bool:
        if cache.save_errors:
            os._exit(1)
        _collect()
        return False

    with cache.on_miss(before_compiling):
        pkgutil.resolve_name(function)(*arguments)
    os._exit(0)


def _begin() -> queue.SimpleQueue[str]:
    """Sets the compiler up. Returns where the lines of the input arrive."""
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def read() -> None:
        with open(0, closefd=False) as file:
            for line in file:
                lines.put(line)
        os._exit(1)

    threading.Thread(target=read, daemon=True).start()
    gc.disable()
    load_numba()
    load_compiler()
    gc.freeze()
    return lines


def _collect() -> None:
    """Looks at each object once. By itself, the collector would take a seventh of the compiler's time."""
    gc.collect()
    gc.freeze()
