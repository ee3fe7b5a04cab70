"""Stands in for numba's dispatcher, which is made only when something must be compiled."""

from __future__ import annotations

import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dlio_py.jit.loader import PARTS, MachineCode, extract, link

PREFIX = "dlio_py."
_CHANGED = AttributeError, LookupError, TypeError, ValueError  # from a change in numba that no name shows
# Without it, all calls go to numba's dispatcher, which tells types apart by itself.
_fingerprint: Callable[[tuple], object] = PARTS.fingerprint if PARTS else len
_loading = threading.RLock()


class Store(Protocol):
    """Keeps one kernel's machine code by signature. An empty tuple says that numba's own cache has it."""

    def load(self, signature: str) -> tuple | None: ...
    def save(self, signature: str, code: tuple) -> None: ...
    def complain(self, why: str) -> None: ...


class Compiled:
    """A function that kernels can call. `make` gives numba's dispatcher of it, or an intrinsic's type."""

    def __init__(self, function: Callable[..., Any], make: Callable[[], Any]) -> None:
        self.py_func, self._make = function, functools.cache(make)
        self.__name__, self.__module__, self.__doc__ = function.__name__, function.__module__, function.__doc__

    def dispatcher(self) -> Any:
        _introduce_to_numba()
        return self._make()


class Kernel(Compiled):
    """Python can call it too, with arguments by position. Each signature is loaded or compiled on first use."""

    def __init__(self, function: Callable[..., Any], make: Callable[[], Any], store: Store) -> None:
        super().__init__(function, make)
        self.signatures: list[str] = []  # that are loaded
        self._store = store
        self._overloads: dict[str, Callable[..., Any]] = {}
        self._entries: dict[object, Callable[..., Any]] = {}  # the same, by fingerprint

    def __call__(self, *arguments: Any) -> Any:
        return (self._entries.get(_fingerprint(arguments)) or self.load(arguments))(*arguments)

    def load(self, arguments: tuple) -> Callable[..., Any]:
        """The code for arguments of these types."""
        signature = signature_of(arguments)
        with _loading:
            if signature not in self.signatures:
                code = self._store.load(signature)
                self._overloads[signature] = self._linked(code) or self._compiled(arguments, signature, code is None)
                self.signatures.append(signature)
            return self._entries.setdefault(_fingerprint(arguments), self._overloads[signature])

    def get_overload(self, signature: str) -> Callable[..., Any]:
        """The code for one of `signatures`. It trusts its caller with the types."""
        return self._overloads[signature]

    def _linked(self, code: tuple | None) -> Callable[..., Any] | None:
        try:
            return link(MachineCode(*code), self.__name__) if code and PARTS else None
        except _CHANGED as error:
            self._store.complain(f"this numba cannot load them: {error!r}")
            return None

    def _compiled(self, arguments: tuple, signature: str, is_new: bool) -> Callable[..., Any]:
        from numba import typeof

        from dlio_py.jit.internals import HAS_CACHE

        dispatcher, types = self.dispatcher(), tuple(map(typeof, arguments))
        dispatcher.compile(types)
        try:
            if HAS_CACHE:
                self._store.save(signature, tuple(extract(dispatcher.overloads[types])))
            elif is_new:
                self._store.save(signature, ())
        except _CHANGED as error:
            self._store.complain(f"this numba cannot save them: {error!r}")
        return dispatcher  # type: ignore[no-any-return]


@functools.cache
def _introduce_to_numba() -> None:
    from numba import types
    from numba.extending import typeof_impl

    @typeof_impl.register(Compiled)
    def _(compiled: Compiled, context: Any) -> Any:
        made = compiled.dispatcher()
        return made if isinstance(made, types.Type) else typeof_impl(made, context)


def signature_of(arguments: tuple) -> str:
    """Their types, in the words of `signatures.py`. A record type goes by a digest."""
    return " ".join(map(_type_of, arguments))


def name_of(value: Any) -> str:
    return f"{value.__module__.removeprefix(PREFIX)}.{value.__name__}"


@functools.cache
def element_of(dtype: np.dtype) -> str:
    if dtype.names or not dtype.isnative:
        return f"#{hashlib.sha256(str(dtype).encode()).hexdigest()[:16]}"
    return "boolean" if dtype.kind == "b" else dtype.name


def _type_of(value: Any) -> str:
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return f"{element_of(value.dtype)}:{value.ndim}{layout}{'' if flags.writeable else 'r'}"
    if isinstance(value, tuple):
        owner = [name_of(type(value))] if hasattr(value, "_fields") else []
        return " ".join([*owner, "(", *map(_type_of, value), ")"])
    if isinstance(value, np.generic | int | float):
        return element_of(value.dtype if isinstance(value, np.generic) else np.dtype(type(value)))
    if value is None:
        return "none"
    raise TypeError(f"A kernel takes arrays, numbers, None and tuples of them, but no {type(value).__name__}")
