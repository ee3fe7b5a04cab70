"""numba's cache of a kernel, on other files and without its compiler. Import it only if `internals.HAS_CACHE`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.caching import FunctionCache


class _Locator:
    """numba's own would refuse to work without a folder that it can write to. Our files need none of this."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._py_file, self._line = function.__code__.co_filename, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> _Locator:
        return cls(function)

    def get_disambiguator(self) -> str:
        return str(self._line)

    def get_cache_path(self) -> str:
        return ""

    get_source_stamp = ensure_cache_path = get_cache_path


class _Loader(FunctionCache._impl_class):  # type: ignore[misc, name-defined]
    """Makes a kernel of its cached machine code, and leaves the rest of the file until the compiler needs it."""

    _locator_classes = (_Locator,)

    def rebuild(self, target_context: Any, payload: Any) -> Any:
        library, description, *rest = payload
        match library:
            # Code that calls numba's runtime needs the compiler's set-up after all.
            case (name, "object", (code, bitcode)) if b"NRT_" not in code:
                # Of the bitcode, numba only looks up whether it defines the entry point.
                stub = llvm.parse_assembly(f'define void @"{description.llvm_cpython_wrapper_name}"() {{ ret void }}')
                library = name, "object", (code, stub.as_bitcode())
                result = super().rebuild(target_context, (library, description, *rest))
                result.library._get_module_for_linking = functools.cache(lambda: llvm.parse_bitcode(bitcode))
                return result
        type(target_context).refresh(target_context)
        return super().rebuild(target_context, payload)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """A kernel that cannot be loaded is compiled, and one that cannot be saved still runs. `complain` is told why.

    `files` is given the kernel's name, and returns what will `load(key)` and `save(key, data)`.
    """

    _impl_class = _Loader

    def __init__(
        self, function: Callable[..., Any], files: Callable[[str], object], complain: Callable[[str], None]
    ) -> None:
        super().__init__(function)
        self._cache_file, self._complain = files(self._impl.filename_base), complain

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first set up its compiler, in 0.2 s and 30 MB. The caller holds its global lock."""
        target_context.refresh = lambda: None
        try:
            return super().load_overload(sig, target_context)
        except (AttributeError, LookupError, TypeError, ValueError) as error:  # a change that no name shows
            self._complain(f"numba {numba.__version__} cannot load them: {error!r}")
            return None
        finally:
            del target_context.refresh

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            self._complain(error.strerror or str(error))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            self._complain(f"numba {numba.__version__} cannot save them: {error!r}")
