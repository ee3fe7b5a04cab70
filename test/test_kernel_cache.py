"""Whatever has become of the cache, a kernel runs, and is cached again where it can be."""

import importlib.util
import os
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

from dlio_py.jit import cache, compiler, dispatch, loader

SOURCE = "from dlio_py.jit.compiler import kernel\n\n@kernel\ndef total(values):\n    return values[0] + values[1]\n"
CHECKED = """
from typing import NamedTuple

class Ends(NamedTuple):
    first: float
    last: float

@kernel
def ends(values):
    if len(values) < 2:
        raise ValueError("too short")
    return Ends(values[0], values[-1])
"""
CALLS = """
import sys, numpy as np
from summing import ends, total
x = np.arange(1.0, 4.0)
print(total(x), total(x.astype(int)), total(x[::2]))
print(ends(x))
try:
    ends(x[:1])
except ValueError as error:
    print(error)
print("numba.np.arraymath" in sys.modules)
total.dispatcher()
import numba
print(numba.njit(lambda x: 2 * total(x))(x), total(x))
"""
DAMAGE = {
    "emptied": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "zeroed in the middle": lambda content: content[:1000] + bytes(512) + content[1512:],
    "foreign": lambda content: b"not a kernel\n" * 100,
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Loads and calls the kernel as a new process would, and tells whether it came from the cache."""
    monkeypatch.setattr(cache, "cache_root", lambda: tmp_path / "cache")
    monkeypatch.setattr(cache, "save_errors", [])
    (tmp_path / "summing.py").write_text(SOURCE)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # a full disk would cut that file too
    monkeypatch.syspath_prepend(tmp_path)

    def start():
        spec = importlib.util.spec_from_file_location("summing", tmp_path / "summing.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        assert module.total(np.array([1.0, 2.0])) == 3.0
        return not module.total.dispatcher().signatures

    return start


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(start, tmp_path, damage):
    assert not start() and start()
    (file,) = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert not start() and start() and not cache.save_errors


def test_a_disk_without_room_is_noted_and_leaves_no_debris(start, tmp_path):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        assert not start()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert cache.save_errors == ["File too large"]
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert not start() and start()


def test_a_file_in_place_of_the_folder_is_noted(start, tmp_path):
    (tmp_path / "cache").touch()
    assert not start() and cache.save_errors


def test_a_miss_on_any_thread_asks_for_remedies_until_one_fills_the_cache_and_a_hit_asks_for_none(start, tmp_path):
    assert not start()
    (tmp_path / "cache").rename(tmp_path / "aside")
    remedies = [lambda: True, lambda: bool((tmp_path / "aside").rename(tmp_path / "cache")), "unused"]
    with cache.on_miss(lambda: remedies.pop(0)()), ThreadPoolExecutor() as thread:
        assert thread.submit(start).result() and start()
    assert remedies == ["unused"]


@pytest.mark.parametrize(("step", "verb"), [("link", "load"), ("extract", "save")])
def test_a_numba_that_fails_on_our_files_is_noted(start, monkeypatch, step, verb):
    monkeypatch.setattr(dispatch, step, lambda: None)
    assert not start() and not start()
    assert f"cannot {verb}" in cache.save_errors[0]


def test_code_that_needs_a_symbol_which_only_numba_has_is_not_kept():
    allocating = numba.njit(lambda: np.empty(3).size)
    assert allocating() == 3
    with pytest.raises(LookupError, match="NRT_"):
        loader.extract(allocating.overloads[()])


def test_a_cached_kernel_tells_types_apart_raises_and_can_still_be_called_by_a_new_one(tmp_path):
    (tmp_path / "summing.py").write_text(SOURCE + CHECKED)
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": f"{tmp_path}:{Path(__file__).parents[1]}",
    }
    command = [sys.executable, "-c", CALLS]
    outputs = [subprocess.check_output(command, env=environment, text=True).splitlines() for _ in range(2)]
    results = ["3.0 3 4.0", "Ends(first=1.0, last=3.0)", "too short"]
    assert outputs == [[*results, "True", "6.0 3.0"], [*results, "False", "6.0 3.0"]]


def test_a_kernel_refuses_what_no_signature_can_say():
    with pytest.raises(TypeError, match="no list"):
        dispatch.signature_of((np.zeros(1), (1, [2.0])))


def test_a_module_that_is_imported_whole_counts_for_the_cache():
    imported = cache._read_source(str(Path(cache.__file__).parents[1] / "odometry/local_map.py"))[1]
    assert {"tuning.py", "surface_map.py"} <= {Path(path).name for path in imported}


@pytest.mark.parametrize(("mode", "is_used"), [(0o555, True), (0o777, False)])
def test_a_cache_that_cannot_be_written_is_still_read_unless_anyone_could_have_changed_it(
    start, tmp_path, monkeypatch, mode, is_used
):
    assert not start()
    (tmp_path / "cache").chmod(mode)
    monkeypatch.setattr(cache, "cache_root", lambda: None)
    monkeypatch.setattr(cache, "_usual_roots", lambda: [tmp_path / "cache"])
    monkeypatch.setattr(cache, "_read_only_roots", cache._read_only_roots.__wrapped__)
    assert start() == is_used


@pytest.mark.parametrize("checks", [False, True])
def test_a_direct_call_gives_the_same_and_is_checked_with_the_bounds(monkeypatch, checks):
    monkeypatch.setattr(compiler, "_CHECKS_BOUNDS", checks)
    monkeypatch.setattr(compiler, "kernels", [])
    total, values = compiler.kernel(lambda values: values[0] + values[1]), np.arange(1.0, 5.0)
    assert [compiler.direct(total)(values) for _ in range(3)] == [3.0] * 3
    assert (compiler.direct(total) is total) is checks
    if checks:
        assert compiler.direct(total)(values[::2]) == 4.0
        with pytest.raises(TypeError, match="several types"):
            compiler.direct(total)
