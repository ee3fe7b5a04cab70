"""How kernels are compiled."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

from dlio_py.jit.cache import cached
from dlio_py.jit.dispatch import Compiled, Kernel

F = TypeVar("F", bound=Callable[..., Any])

_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}  # all but the flags that would delete a NaN test
kernels: list[Any] = []  # of the modules that are imported
_CHECKS_BOUNDS = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")


@overload
def kernel(function: F) -> F: ...
@overload
def kernel(*, exact: bool) -> Callable[[F], F]: ...
def kernel(function: Any = None, *, exact: bool = False) -> Any:
    """Compile a function that Python calls. It runs without the GIL, and must not allocate arrays."""
    if function is None:
        return functools.partial(kernel, exact=exact)
    kernels.append(cached(functools.partial(_dispatcher, function, exact, is_kernel=True), function))
    return kernels[-1]


class _DirectEntries(dict[Any, Any]):
    """Each kernel without numba's search for its arguments' types, which would take a twentieth of a scan's time.

    It is for calls whose types never vary: an array that is not C-contiguous would be misread. With bounds checks on,
    as in the tests, the search is made, and a second set of types is an error.
    """

    def __missing__(self, function: Any) -> Any:
        signatures: list[str] = getattr(function, "signatures", [])
        if _CHECKS_BOUNDS:
            if len(signatures) > 1 and len({re.sub(r"(:\d[CFA])r", r"\1", types) for types in signatures}) > 1:
                raise TypeError(f"{function.__name__} is called directly, but with several types: {signatures}")
        elif len(signatures) == 1 and isinstance(function, Kernel):
            self[function] = function.get_overload(signatures[0])
        return function


direct: Callable[[F], F] = _DirectEntries().__getitem__


def subroutine(function: F) -> F:
    """Compile a function that only kernels call. It has no Python entry point, which halves its compile time."""
    return cast(F, Compiled(function, functools.partial(_dispatcher, function, is_inlined=True)))


def routine(function: F) -> F:
    """A subroutine that is called rather than copied into its callers: for loops that are used in many places."""
    return cast(F, Compiled(function, functools.partial(_dispatcher, function)))


def _dispatcher(
    function: Callable[..., Any], exact: bool = False, is_kernel: bool = False, is_inlined: bool = False, **plain: bool
) -> Any:
    import numba

    from dlio_py.jit.internals import HAS_ARRAYS, HAS_TEMPLATES, has_option

    # An option that is left out would be that of whichever caller is compiled first.
    wanted = {"no_cfunc_wrapper": True, "no_cpython_wrapper": not is_kernel, "forceinline": is_inlined}
    # Without numba's runtime, passing arrays between functions costs no reference counting. `plain.py` needs it.
    wanted["_nrt"] = not HAS_ARRAYS
    options = {name: value for name, value in wanted.items() if has_option(name)} | plain | {"nogil": is_kernel}
    dispatcher: Any = numba.njit(function, fastmath=not exact and _FAST_MATH, error_model="numpy", **options)  # type: ignore[call-overload]
    if HAS_TEMPLATES and dispatcher is not function:
        # numba would compile a callee anew for each integer constant that it is given.
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)
    return dispatcher
