"""Runs a kernel's machine code without importing numba, which would take as long as a short bag's odometry.

That needs only LLVM's linker, and three of numba's modules that are written in C. `internals.HAS_CACHE` says whether
code can be taken out of numba in the first place.
"""

from __future__ import annotations

import builtins
import ctypes
import functools
import importlib.util
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np


class MachineCode(NamedTuple):
    object_file: bytes
    entry: str  # the symbol that Python calls
    environment: str  # a symbol that must point to numba's record of the function


def _import_parts() -> Any:
    """None unless they are as we know them. The package's own code is not run, and it can still be imported later."""
    names, spec = ("_helperlib", "_dynfunc", "_dispatcher"), importlib.util.find_spec("numba")
    is_alone = "numba" not in sys.modules
    if is_alone and spec:
        sys.modules["numba"] = importlib.util.module_from_spec(spec)
    try:
        helpers, functions, types = (importlib.import_module(f"numba.{name}") for name in names)
        if is_alone:  # numba will do this anew, with its own numbers for the types
            numbers = [f"{kind}{bits}" for kind in ("int", "uint", "float", "complex") for bits in (8, 16, 32, 64, 128)]
            types.typeof_init(MachineCode, dict.fromkeys(numbers, -1))
        functions.make_function(sys, "", "", 1, functions.Environment({}), ())  # raises if its arguments have changed
        grid = np.zeros((2, 2))
        arrays = grid, grid.T, grid[0], grid[:, 0], np.frombuffer(bytes(8)), np.zeros(1, "f4"), np.zeros(1, "f4, f4")
        if len({types.compute_fingerprint(((value,),)) for value in (*arrays, 1, 1.0, True)}) == len(arrays) + 3:
            return Parts(helpers.c_helpers, functions.Environment, functions.make_function, types.compute_fingerprint)
    except (ImportError, AttributeError, LookupError, TypeError, NotImplementedError):
        pass
    finally:
        for name in [name for name in list(sys.modules) if is_alone and name.partition(".")[0] == "numba"]:
            del sys.modules[name]
    return None


class Parts(NamedTuple):
    helpers: dict[str, int]  # the addresses of functions that machine code calls
    new_environment: Callable[[dict], object]
    make_function: Callable[..., Callable[..., Any]]
    fingerprint: Callable[[object], bytes]  # of a value's type, within this process


PARTS: Parts = _import_parts()


def extract(compiled: Any) -> MachineCode:
    """Of one of numba's compile results. Raises LookupError if it needs more than `link` provides."""
    _, _, (object_file, bitcode) = compiled.library.serialize_using_object_code()
    module = llvm.parse_bitcode(bitcode)
    for name in (value.name for value in (*module.functions, *module.global_variables) if value.is_declaration):
        if f"{name}\0".encode() in object_file and name not in _symbols() and not hasattr(ctypes.pythonapi, name):
            raise LookupError(name)
    if compiled.environment.consts:
        raise LookupError(compiled.environment.consts)
    return MachineCode(object_file, compiled.fndesc.llvm_cpython_wrapper_name, compiled.fndesc.env_name)


def link(code: MachineCode, name: str) -> Callable[..., Any]:
    """The function. It trusts its caller with the arguments' types."""
    engine, environment = _engine(), PARTS.new_environment({})
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    entry, slot = engine.get_function_address(code.entry), engine.get_global_value_address(code.environment)
    if not (entry and slot):
        raise LookupError(code.entry)
    ctypes.c_void_p.from_address(slot).value = id(environment)
    return PARTS.make_function(sys.modules[__name__], name, "", entry, environment, (engine,))


@functools.cache
def numba_release() -> bytes:
    """What differs between any two."""
    with suppress(OSError, AttributeError):
        return Path(importlib.util.find_spec("numba").origin).with_name("_version.py").read_bytes()  # type: ignore[union-attr, arg-type]
    return str(importlib.import_module("numba").__version__).encode()


@functools.cache
def processor() -> str:
    """What numba compiles for."""
    chosen = [os.environ.get(f"NUMBA_{name}", "") for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    if chosen[0] != "generic":
        chosen.append(llvm.get_host_cpu_name())
        with suppress(RuntimeError):
            chosen.append(llvm.get_host_cpu_features().flatten())
    return " ".join([llvm.get_process_triple(), *chosen])


@functools.cache
def _engine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name, address in _symbols().items():
        if not name.startswith("numba_") or llvm.address_of_symbol(name) is None:  # else numba has been here
            llvm.add_symbol(name, address)
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


@functools.cache
def _symbols() -> dict[str, int]:
    """Those that numba defines for its code. The others are Python's and the C library's."""
    errors = [value for value in vars(builtins).values() if type(value) is type and issubclass(value, BaseException)]
    symbols = {f"PyExc_{error.__name__}": id(error) for error in errors}
    symbols |= {f"numba_{name}": address for name, address in PARTS.helpers.items()}
    return symbols | {"numba_unpickle": ctypes.cast(_constant, ctypes.c_void_p).value or 0}


@ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)
@functools.cache
def _constant(address: int, size: int, _digest: int) -> Any:
    """An object that the code holds as a pickle, such as the class of its result. numba's helper would import numba."""
    return pickle.loads(ctypes.string_at(address, size))
