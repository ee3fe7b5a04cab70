"""Small dense linear algebra for kernels, in place. numba's own needs SciPy's LAPACK, and allocates."""

from __future__ import annotations

import math

import numpy as np

from dlio_py.jit.compiler import routine, subroutine
from dlio_py.jit.intrinsics import LINE_WORDS, add_lines, scratch
from dlio_py.jit.vectors import Rows

SWEEPS = 4  # of Jacobi rotations: enough for 6x6, as the method converges quadratically


@routine
def eliminate(table: np.ndarray) -> None:
    """[A, B] becomes [I, A^-1 B]: Gauss-Jordan, with partial pivoting."""
    for a in range(len(table)):
        best = a
        for b in range(a, len(table)):
            if abs(table[b, a]) > abs(table[best, a]):
                best = b
        scale = 1.0 / table[best, a]
        for k in range(table.shape[1]):
            table[best, k], table[a, k] = table[a, k], table[best, k] * scale
        for b in range(len(table)):
            factor = table[b, a] * (b != a)
            if factor != 0.0:
                for k in range(table.shape[1]):
                    table[b, k] -= factor * table[a, k]


@routine
def add_product(A: np.ndarray, B: np.ndarray, factor: float, out: np.ndarray) -> None:
    """out += factor A B, of C-contiguous arrays. Zeros in A cost next to nothing, and Jacobians are mostly zeros."""
    starts, entries, width = scratch((len(B) + 1,), np.int64), scratch((len(B) + 1,), np.float64), B.shape[1]
    for a in range(len(A)):
        count = 0
        for k in range(len(B)):
            starts[np.uint64(count)], entries[np.uint64(count)] = k * width, factor * A[a, k]
            count += A[a, k] != 0.0
        if width >= LINE_WORDS:
            for b in range(0, width if count else 0, LINE_WORDS):
                first = min(b, width - LINE_WORDS)  # the last line overlaps the one before
                add_lines(out, a * width + first, b - first, B, first, starts, entries, count)
        else:
            for n in range(count):
                for b in range(width):
                    out[a, b] += entries[n] * B.flat[starts[n] + b]


@routine
def transpose(A: np.ndarray, out: np.ndarray) -> None:
    for a in range(len(A)):
        for b in range(len(out)):
            out[b, a] = A[a, b]


@routine
def add_sandwich(A: np.ndarray, P: np.ndarray, factor: float, out: np.ndarray) -> None:
    """out += factor A P A', for a symmetric P."""
    half, other_half = scratch((len(A), len(P)), np.float64), scratch((len(P), len(A)), np.float64)
    add_product(A, P, factor, half)
    transpose(half, other_half)
    add_product(A, other_half, 1.0, out)


@subroutine
def set_block(A: np.ndarray, top: int, left: int, block: Rows) -> None:
    for a in range(3):
        A[top + a, left], A[top + a, left + 1], A[top + a, left + 2] = block[a]


@routine
def multiply_transposed(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """out = A B'."""
    for a in range(len(A)):
        for b in range(len(B)):
            total = 0.0
            for k in range(A.shape[1]):
                total += A[a, k] * B[b, k]
            out[a, b] = total


@subroutine
def whiten(M: np.ndarray, L: np.ndarray, W: np.ndarray) -> None:
    """W = L^-1, where M = L L'. So W M W' is the identity."""
    for a in range(len(M)):
        for b in range(a + 1):
            rest = M[a, b]
            for k in range(b):
                rest -= L[a, k] * L[b, k]
            L[a, b] = math.sqrt(max(rest, 1e-12)) if a == b else rest / L[b, b]
        for b in range(len(M)):
            rest = 1.0 * (a == b)
            for k in range(a):
                rest -= L[a, k] * W[k, b]
            W[a, b] = rest / L[a, a]


@subroutine
def diagonalise(A: np.ndarray, V: np.ndarray) -> None:
    """Jacobi's rotations make the symmetric A diagonal. They are applied to the rows of V too."""
    size = len(A)
    for pair in range(SWEEPS * size * size):
        p, q = pair // size % size, pair % size
        if p < q:
            gap = A[q, q] - A[p, p]
            t = 2 * A[p, q] / (gap + math.copysign(math.sqrt(gap * gap + 4 * A[p, q] ** 2) + 1e-300, gap))
            c = 1 / math.sqrt(1 + t * t)
            for k in range(size):
                A[p, k], A[q, k] = c * (A[p, k] - t * A[q, k]), c * (t * A[p, k] + A[q, k])
                V[p, k], V[q, k] = c * (V[p, k] - t * V[q, k]), c * (t * V[p, k] + V[q, k])
            for k in range(size):
                A[k, p], A[k, q] = c * (A[k, p] - t * A[k, q]), c * (t * A[k, p] + A[k, q])
