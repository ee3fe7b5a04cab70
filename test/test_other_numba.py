"""A numba whose internals have changed still runs the kernels, with the same results, and never a stale one."""

import json
import os
import subprocess
import sys

import pytest
from test_kernel_pool import first_start

from dlio_py.jit import internals

# Makes another numba of the installed one: as it is imported, the names that are given are changed throughout.
RENAMING = """
import importlib.machinery as machinery, json, re, sys
names, get_code = sys.argv[1].split(), machinery.SourceFileLoader.get_code

def get_changed_code(self, module):
    source = self.get_data(self.path).decode() if module.partition(".")[0] == "numba" else ""
    if not any(name in source for name in names):
        return get_code(self, module)
    changed, count = re.subn(rf"\\b({'|'.join(names)})\\b", r"\\1_anew", source)
    return compile(changed, self.path, "exec") if count else get_code(self, module)

machinery.SourceFileLoader.get_code = get_changed_code
from dlio_py.jit.startup import load_numba
load_numba()
"""
CALL = """
import dlio_py, numpy as np
from dlio_py.jit import cache
dlio_py.__path__.append(sys.argv[2])
cache._PACKAGE = sys.argv[2]
from dlio_py.caller import total
words = np.full((2, 8), 0b10100, np.uint64)
words[1] = 0b11100000110
print(json.dumps([total(words, np.arange(32.0)), not total.dispatcher().stats.cache_misses]))
"""
CALLER = """
import numpy as np
from dlio_py.callee import offset
from dlio_py.jit.compiler import kernel
from dlio_py.jit.intrinsics import and_line, mix_lines, popcount, prefetch, scratch, trailing_zeros

@kernel
def total(words, table):
    prefetch(table, 3)
    before, work = popcount(words[0, 7]), scratch((2, 3), np.float64)
    and_line(words, 0, words, 8)
    work[1, 2] += mix_lines(table, 8, (2.0, 0.5))[7]
    return before, popcount(words[0, 7]), trailing_zeros(words[0, 7]), work[1, 2] + work[0, 0], offset(1)
"""
CALLEE = "from dlio_py.jit.compiler import subroutine\n\n@subroutine\ndef offset(x):\n    return x + {}\n"
RESULT = [2, 1, 2, 15 + 2 * 23 + 0.5 * 31]
EVERYTHING = "_get_compiled_object populate_array get_call_template _nrt no_cfunc_wrapper _already_initialized"


def run(names, code, *arguments, **environment):
    command = [sys.executable, "-B", "-c", RENAMING + code, names, *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


@pytest.fixture
def start(tmp_path):
    """Gives the kernel's result in a new process, and whether it came from a cache."""
    (tmp_path / "source").mkdir()
    (tmp_path / "source/caller.py").write_text(CALLER)

    def start(names, offset, before=""):
        (tmp_path / "source/callee.py").write_text(CALLEE.format(offset))
        found = run(names, before + CALL, tmp_path / "source", NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert found[0] == [*RESULT, 1 + offset]
        return found[1]

    return start


def test_the_installed_numba_needs_no_stand_in(start, tmp_path):
    assert internals.HAS_CACHE and internals.HAS_ARRAYS and internals.HAS_TEMPLATES and internals.has_option("_nrt")
    assert not start("", 1) and list(tmp_path.rglob("*.kernel"))


def test_another_numba_uses_its_own_cache_and_sees_a_change_in_another_file(start, tmp_path):
    assert [start(EVERYTHING, offset) for offset in (1, 1, 2)] == [False, True, False]
    assert len(list(tmp_path.glob("cache/**/*.nbi"))) == 2
    assert not [file for file in tmp_path.rglob("*.kernel") if file.stat().st_size > 100]  # they hold no code
    assert not list(tmp_path.glob("source/**/*.nbi"))


def test_without_a_part_of_numbas_c_code_its_dispatcher_and_its_cache_are_used(start, tmp_path):
    before = "import numba; del numba._dispatcher.compute_fingerprint"
    assert [start("", 1, before) for _ in range(2)] == [False, True] and list(tmp_path.glob("cache/**/*.nbi"))


def test_another_numba_is_also_given_its_first_start_by_other_processes(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        RENAMING.replace("sys.argv[1]", "'_get_compiled_object'")
    )  # for the workers too
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}{os.pathsep}{os.environ['PYTHONPATH']}")
    assert first_start(tmp_path, []) == ["unlisted", "compiled here: False"] and list(tmp_path.rglob("*.nbi"))
    assert first_start(tmp_path, []) == ["compiled here: False"]


@pytest.mark.parametrize(
    ("names", "before"),
    [
        ("_get_compiled_object", "from dlio_py.jit import cache; cache.cache_root = lambda: None"),
        ("_get_compiled_object CACHE_DIR", ""),
    ],
    ids=["no folder can be written", "numba ignores the folder"],
)
def test_without_a_safe_folder_nothing_is_cached(start, tmp_path, names, before):
    assert not start(names, 1, before) and not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize(
    ("name", "left"),
    [
        ("set_env", [False, True]),
        ("env_name", [False, True]),
        ("llvm_cpython_wrapper_name", [False, True]),
        ("_getvalue", [False, False]),
    ],
)
def test_one_changed_name_switches_off_only_what_rests_on_it(name, left):
    assert run(name, "from dlio_py.jit.internals import *; print(json.dumps([HAS_CACHE, HAS_ARRAYS]))") == left
