"""A kernel and the types of its arguments as a line of text, from which another process can compile it.

    field.blocks._drop float32:2C int64 ( float64 float64 ) field.blocks.Blocks ( int64:1C ... )

An array is its element, dimensions and layout, with `r` if it is read-only. Brackets hold a tuple, after its class if
it has one. Kernels, classes and record types go by their names in this package.
"""

from __future__ import annotations

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba import types

from dlio_py.jit.compiler import kernels

_PREFIX = "dlio_py."


def loaded_signatures() -> list[str]:
    """A line for each kernel of this package that this process has loaded, unless no line can say it."""
    lines = []
    for kernel in kernels:
        for signature in kernel.signatures:
            with suppress(LookupError):
                line = " ".join([_name_of(kernel.py_func), *map(_text_of, signature)])
                if read_signature(line) == (kernel, signature):
                    lines.append(line)
    return sorted(lines)


def read_signature(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel and its arguments' types. Raises LookupError if the line names what is no longer there."""
    name, *words = line.split()
    return find(name), tuple(_read_types(iter(words)))


def find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(_PREFIX + ":".join(name.rsplit(".", 1))) if "." in name else getattr(types, name)
    except (ImportError, AttributeError, ValueError):
        raise LookupError(name) from None


def _read_types(words: Iterator[str]) -> Iterator[Any]:
    for word in words:
        if word == ")":
            return
        if word == "(":
            yield types.BaseTuple.from_types(list(_read_types(words)))
            continue
        name, _, shape = word.partition(":")
        kind = numba.from_dtype(found) if isinstance(found := find(name), np.dtype) else found
        if isinstance(kind, type) and next(words, "") == "(":
            kind = types.BaseTuple.from_types(list(_read_types(words)), kind)
        yield types.Array(kind, int(shape[0]), shape[1], readonly=shape.endswith("r")) if shape else kind


def _text_of(kind: Any) -> str:
    if isinstance(kind, types.Array):
        return f"{_text_of(kind.dtype)}:{kind.ndim}{kind.layout}{'' if kind.mutable else 'r'}"
    if isinstance(kind, types.BaseTuple):
        owner = [_name_of(kind.instance_class)] if isinstance(kind, types.BaseNamedTuple) else []
        return " ".join([*owner, "(", *map(_text_of, kind), ")"])
    if isinstance(kind, types.Record):
        return _record_name(kind)
    return "boolean" if kind == types.boolean else str(kind)


def _name_of(value: Any) -> str:
    return f"{value.__module__.removeprefix(_PREFIX)}.{value.__name__}"


def _record_name(kind: Any) -> str:
    """A module is listed after those that it imports, so the first to have the type is the one that defines it."""
    for path, module in list(sys.modules.items()):
        for name, value in vars(module).items() if path.startswith(_PREFIX) else ():
            if isinstance(value, np.dtype) and value == kind.dtype:
                return f"{path.removeprefix(_PREFIX)}.{name}"
    raise LookupError(kind)
