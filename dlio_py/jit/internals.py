"""Which of numba's internals are still as this package knows them. What rests on one that is not has a plain stand-in.

The check reads the names in numba's own code, and compiles nothing, so that no start is the slower for it.
"""

from __future__ import annotations

import importlib.util
import inspect
import pkgutil
from typing import Any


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


# For `loader.py`. Else kernels go into numba's own cache.
HAS_CACHE = (
    _has("core.serialize", "dumps")
    and _has("core.caching:FunctionCache._impl_class", "_locator_classes filename_base")
    and _is_function("core.dispatcher:Dispatcher.compile", using="_cache load_overload save_overload")
    and _is_function("core.caching:FunctionCache.__init__", "self py_func", "_impl_class _impl _cache_file")
    and _is_function("core.caching:FunctionCache.load_overload", "self sig target_context", "refresh")
    and _is_function("core.caching:FunctionCache._load_overload", using="_cache_file load rebuild")
    and _is_function("core.caching:FunctionCache._save_overload", using="_cache_file save")
    and _is_function("core.caching:FunctionCache._impl_class.rebuild", "self target_context payload")
    and _is_function("core.compiler:CompileResult._rebuild", "cls target_context libdata fndesc")
    and _is_function("core.codegen:JITCodeLibrary._unserialize", using="parse_bitcode _load_defined_symbols")
    and _is_function("core.codegen:JITCodeLibrary.finalize", using="_get_module_for_linking")
    and _is_function("core.cpu:CPUContext.get_executable", "self library fndesc env", "llvm_cpython_wrapper_name")
)

# For `intrinsics.py`. Else those of `plain.py` are used.
HAS_ARRAYS = (
    _has("core.cgutils", "unpack_tuple pack_array get_or_insert_function memset true_bit alloca_once_value for_range")
    and _has("core.cpu:CPUContext", "make_array get_dummy_value get_abi_sizeof get_data_type get_constant")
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
