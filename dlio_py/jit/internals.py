"""Which of numba's internals are still as this package knows them. What rests on one that is not has a plain stand-in.

The check reads the names in numba's own code, and compiles nothing.
"""

from __future__ import annotations

import importlib.util
import inspect
import pkgutil
from typing import Any

from dlio_py.jit.loader import PARTS


def _find(path: str) -> Any:
    try:
        return pkgutil.resolve_name(f"numba.{path}")
    except (ImportError, AttributeError):
        return None


def _has(path: str, names: str) -> bool:
    return all(hasattr(_find(path), name) for name in names.split())


def _is_function(path: str, parameters: str = "", using: str = "") -> bool:
    """Whether it is there, its parameters begin so, and its code uses those attributes or globals."""
    code, expected = getattr(inspect.unwrap(_find(path)), "__code__", None), tuple(parameters.split())
    return code is not None and code.co_varnames[: len(expected)] == expected and {*using.split()} <= {*code.co_names}


def _defines(module: str, function: str, parameters: str = "") -> bool:
    """As `_is_function`, for a module that takes long to import."""
    try:
        spec: Any = importlib.util.find_spec(f"numba.{module}")
        codes = filter(inspect.iscode, spec.loader.get_code(spec.name).co_consts)
        expected = tuple(parameters.split())
        return any(code.co_name == function and code.co_varnames[: len(expected)] == expected for code in codes)
    except (ImportError, AttributeError):
        return False


# For `intrinsics.py`. Else those of `plain.py` are used.
HAS_ARRAYS = (
    _has("core.cgutils", "unpack_tuple pack_array get_or_insert_function memset true_bit alloca_once_value for_range")
    and _has("core.cpu:CPUContext", "make_array get_dummy_value get_abi_sizeof get_data_type get_constant")
    and _has("core.registry:cpu_target.typing_context", "refresh resolve_value_type")
    and _defines("np.arrayobj", "make_array")
    and _defines("np.arrayobj", "populate_array", "array data shape strides itemsize meminfo")
    and _is_function("core.cgutils:memset", "builder ptr size value")
    and _is_function("core.cgutils:_StructProxy._getvalue")
)

# For `compiler.py`. Else a subroutine is compiled for each constant that it is given.
HAS_TEMPLATES = _is_function("core.types:Dispatcher.get_call_type", using="get_call_template") and _is_function(
    "core.dispatcher:Dispatcher.get_call_template", "self args kws"
)


def has_option(name: str) -> bool:
    """Whether `numba.njit` takes it. Those that are asked for only save time."""
    return _has("core.cpu:CPUTargetOptions", name)


# For `loader.py`, which provides neither numba's runtime nor Intel's vector library. Else numba's own cache is used.
HAS_CACHE = (
    PARTS is not None
    and HAS_ARRAYS
    and has_option("_nrt")
    and not _find("core.config:USING_SVML")
    and _has("core.compiler:CompileResult", "library fndesc environment")
    and _has("core.funcdesc:FunctionDescriptor", "llvm_cpython_wrapper_name env_name")
    and _is_function("core.codegen:JITCodeLibrary.serialize_using_object_code", using="_get_compiled_object as_bitcode")
    and _is_function("core.cpu:CPUContext.get_executable", using="llvm_cpython_wrapper_name make_function set_env")
    and _is_function("core.serialize:_numba_unpickle", "address bytedata hashed", "loads")
)
