"""What `intrinsics.py` does, in words that any numba knows. It is slower."""

from __future__ import annotations

from typing import Any

import numpy as np


def and_line(target: np.ndarray, at: int, source: np.ndarray, start: int) -> None:
    for n in range(8):
        target.flat[np.int64(at) + n] &= source.flat[np.int64(start) + n]


def mix_lines(table: np.ndarray, at: int, weights: tuple[float, ...]) -> tuple[float, ...]:
    total = np.empty(8)
    for n in range(8):
        total[n] = table.flat[np.int64(at) + n]
        for line in range(len(weights)):
            total[n] += weights[line] * table.flat[np.int64(at) + 8 * (line + 1) + n]
    return total[0], total[1], total[2], total[3], total[4], total[5], total[6], total[7]


def add_lines(
    out: np.ndarray, at: int, skip: int, table: np.ndarray, first: int, starts: np.ndarray, weights: np.ndarray, n: int
) -> None:
    for lane in range(skip, 8):
        for k in range(n):
            out.flat[np.int64(at) + lane] += weights[k] * table.flat[np.int64(first) + starts[k] + lane]


def popcount(word: int) -> int:
    rest, count = np.uint64(word), 0
    while rest:
        rest, count = rest & (rest - np.uint64(1)), count + 1
    return count


def trailing_zeros(word: int) -> int:
    rest, count = np.uint64(word), 0
    while count < 64 and not rest & np.uint64(1):
        rest, count = rest >> np.uint64(1), count + 1
    return count


def prefetch(array: np.ndarray, index: int) -> None:
    """It is only a hint."""


def scratch(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.zeros(shape, dtype)
