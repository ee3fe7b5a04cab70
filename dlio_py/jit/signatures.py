"""A kernel and the types of its arguments as a line of text, from which another process can compile it.

    field.blocks._drop float32:2C int64 ( float64 float64 ) field.blocks.Blocks ( int64:1C ... )

An array is its element, dimensions and layout, with `r` if it is read-only. Brackets hold a tuple, after its class if
it has one. Kernels, classes and record types go by their names in this package.
"""

from __future__ import annotations

import pkgutil
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from dlio_py.jit.compiler import kernels
from dlio_py.jit.dispatch import PREFIX, element_of, name_of, signature_of


def loaded_signatures() -> list[str]:
    """A line for each kernel of this package that this process has loaded, unless no line can say it."""
    lines = []
    for kernel in kernels:
        for signature in kernel.signatures:
            with suppress(LookupError):
                line = " ".join([name_of(kernel), *re.sub(r"#\w+", _record_name, signature).split()])
                found, arguments = read_signature(line)
                if found is kernel and signature_of(arguments) == signature:
                    lines.append(line)
    return sorted(lines)


def read_signature(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel, and arguments of those types. Raises LookupError if the line names what is no longer there."""
    name, *words = line.split()
    return find(name), tuple(_read_values(iter(words)))


def find(name: str) -> Any:
    try:
        if "." in name:
            return pkgutil.resolve_name(PREFIX + ":".join(name.rsplit(".", 1)))
        return None if name == "none" else np.dtype("bool" if name == "boolean" else name)
    except (ImportError, AttributeError, ValueError, TypeError):
        raise LookupError(name) from None


def _read_values(words: Iterator[str]) -> Iterator[Any]:
    for word in words:
        if word == ")":
            return
        name, _, shape = word.partition(":")
        if word == "(":
            yield tuple(_read_values(words))
        elif isinstance(kind := find(name), np.dtype):
            yield _array(kind, shape) if shape else np.zeros(1, kind)[0]
        elif isinstance(kind, type) and next(words, "") == "(":
            yield kind(*_read_values(words))
        else:
            yield kind


def _array(element: np.dtype, shape: str) -> np.ndarray:
    array = np.zeros((4,) * int(shape[0]), element, "F" if "F" in shape else "C")
    array.flags.writeable = not shape.endswith("r")
    return array[..., ::2] if "A" in shape else array


def _record_name(digest: re.Match[str]) -> str:
    """A module is listed after those that it imports, so the first to have the type is the one that defines it."""
    for path, module in list(sys.modules.items()):
        for name, value in vars(module).items() if path.startswith(PREFIX) else ():
            if isinstance(value, np.dtype) and element_of(value) == digest[0]:
                return f"{path.removeprefix(PREFIX)}.{name}"
    raise LookupError(digest[0])
