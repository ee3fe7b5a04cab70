"""A first start compiles in other processes, as many as fit, whatever has become of its list or of one of them."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import dlio_py
from dlio_py import warmup
from dlio_py.common import capacity
from dlio_py.jit import pool, signatures

KERNELS = {
    "inner": """
from typing import NamedTuple
import numpy as np
from dlio_py.jit.compiler import kernel

ROW = np.dtype([("tag", "u2"), ("weight", "f4", 3)])

class Table(NamedTuple):
    rows: np.ndarray
    scale: tuple

@kernel
def part(x):
    return x * x + x * x * x

@kernel
def any_kind(table, other, flag, nothing):
    return flag
""",
    "lone": "from dlio_py.jit.compiler import kernel\n\n@kernel\ndef alone(x):\n    return x\n",
    "outer": """
from dlio_py import inner
from dlio_py.jit.compiler import kernel, subroutine

@subroutine
def between(x):
    return inner.part(x) + x * x + x * x * x

@kernel
def whole(x):
    return between(x)
""",
}


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Small kernels, as modules of the package."""
    for name, source in KERNELS.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.setattr(dlio_py, "__path__", [*dlio_py.__path__, str(tmp_path)])
    monkeypatch.setattr("dlio_py.jit.cache.cache_root", lambda: None)
    monkeypatch.setattr("dlio_py.jit.compiler.kernels", kernels := [])
    monkeypatch.setattr(signatures, "kernels", kernels)
    yield
    for name in KERNELS:
        sys.modules.pop(f"dlio_py.{name}", None)
        vars(dlio_py).pop(name, None)


def test_a_line_gives_back_the_types_that_a_kernel_was_called_with(modules):
    from dlio_py.inner import ROW, Table, any_kind

    columns = np.zeros((2, 3), np.float32, order="F")
    columns.flags.writeable = False
    any_kind(Table(np.zeros(1, ROW), (1.0, 2)), (columns, np.zeros(4, bool)[::2]), True, None)
    any_kind(np.zeros(1, "u1, f8"), 0, True, None)  # a record without a name gets no line
    line = "inner.any_kind inner.Table ( inner.ROW:1C ( float64 int64 ) ) ( float32:2Fr boolean:1A ) boolean none"
    assert signatures.loaded_signatures() == [line]
    found, arguments = signatures.read_signature(line)
    assert found is any_kind and tuple(map(numba.typeof, arguments)) == any_kind.dispatcher().signatures[0]


def test_the_longest_job_is_first_and_holds_the_kernels_that_it_calls(modules):
    lines = ["lone.alone int64", "inner.part int64", "inner.gone int64", "gone.too", "inner.ROW", "outer.whole int64"]
    assert pool.plan(lines) == [["inner.part int64", "outer.whole int64"], ["lone.alone int64"]]


@pytest.mark.parametrize(
    ("files", "count"),
    [
        ({}, 6),
        ({"cpu.max": "max 100000", "memory.max": "max", "meminfo": "MemFree: 1 kB\nMemAvailable: 9000000 kB"}, 6),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 6),
        ({"cpu.max": "150000 100000"}, 2),
        ({"meminfo": "MemAvailable: 1300000 kB"}, 3),
        ({"meminfo": "MemAvailable: 1000 kB"}, 1),
        ({"memory.max": "2000000000", "memory.stat": "anon 1000000000\nfile 900000000"}, 2),
    ],
)
def test_there_is_a_worker_for_each_core_that_has_memory(tmp_path, monkeypatch, files, count):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(capacity, "_CGROUP", tmp_path)
    monkeypatch.setattr(capacity, "_MEMINFO", tmp_path / "meminfo")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6))
    assert pool.worker_count() == count


# The warm-up is cut down to the one kernel that unpacks clouds.
FIRST_START = """
import sys
from numba.core import event
from dlio_py import warmup as w
from dlio_py.jit import pool
w.LIST, w.call_every_kernel = w.Path(sys.argv[1]), lambda *_: w.warm_up()
w.compile_called = lambda *_: print("unlisted") or pool.compile_called("dlio_py.sensors.cloud:warm_up")
with event.install_recorder("numba:compile") as compiles:
    w.compile_kernels(w.load_config(), w.LogOnce.unheard(), stages=print)
print("compiled here:", bool(compiles.buffer))
"""


def first_start(folder, lines, before=""):
    (folder / "list").write_text("\n".join(lines))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", before + FIRST_START, folder / "list"]
    return subprocess.check_output(command, env=environment, text=True, cwd=Path(__file__).parent).splitlines()


def test_listed_kernels_are_counted_and_stale_lines_do_no_harm(tmp_path):
    lines = warmup.LIST.read_text().splitlines()
    unpacking, small = [line for line in lines if line.startswith("sensors.cloud.")], pool.plan(lines)[-1]
    lines = [f"{unpacking[0]} int64", f"{small[0]} gone.Class ( int64 )", *unpacking, *small]
    said = first_start(tmp_path, lines)
    assert said[0] == f"kernels 0 {len(lines)}"
    assert said[-2:] == [f"kernels {len(lines)} {len(lines)}", "compiled here: False"]
    assert len(list(tmp_path.rglob("*.kernel"))) == len(lines) - 2
    assert first_start(tmp_path, lines) == ["compiled here: False"]


def test_a_kernel_that_is_not_listed_is_still_compiled_elsewhere(tmp_path):
    assert first_start(tmp_path, []) == ["unlisted", "compiled here: False"]


def test_if_the_workers_die_the_first_process_compiles(tmp_path):
    said = first_start(tmp_path, warmup.LIST.read_text().splitlines(), "import sys; sys.executable = 'false'")
    assert said[-2:] == ["unlisted", "compiled here: True"]
