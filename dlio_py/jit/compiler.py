"""How kernels are compiled."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba

from dlio_py.jit.cache import keep_in_cache

F = TypeVar("F", bound=Callable[..., Any])

_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}  # all but the flags that would delete a NaN test


@overload
def kernel(function: F) -> F: ...
@overload
def kernel(*, exact: bool) -> Callable[[F], F]: ...
def kernel(function: Any = None, *, exact: bool = False) -> Any:
    """Compile a function that Python calls. It runs without the GIL, and must not allocate arrays."""
    if function is None:
        return functools.partial(kernel, exact=exact)
    dispatcher = _dispatcher(function, exact, nogil=True)
    keep_in_cache(dispatcher, function)
    return dispatcher


def subroutine(function: F) -> F:
    """Compile a function that only kernels call. It has no Python entry point, which halves its compile time."""
    return cast(F, _dispatcher(function, no_cpython_wrapper=True, forceinline=True))


def routine(function: F) -> F:
    """A subroutine that is called rather than copied into its callers: for loops that are used in many places."""
    return cast(F, _dispatcher(function, no_cpython_wrapper=True))


def _dispatcher(function: Callable[..., Any], exact: bool = False, **options: bool) -> Any:
    # Without numba's runtime, passing arrays between functions costs no reference counting.
    options |= {"_nrt": False, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(function, fastmath=not exact and _FAST_MATH, error_model="numpy", **options)  # type: ignore[call-overload]
    # numba would compile a callee anew for each integer constant that it is given.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: resolve(tuple(map(numba.types.unliteral, args)), named)
    return dispatcher
