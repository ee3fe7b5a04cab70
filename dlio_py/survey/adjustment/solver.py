"""One Gauss-Newton step, by conjugate gradients: the planes tie each state to hundreds, and are never multiplied out.

The preconditioner is the same problem with stiffer planes: those near one anchor move as one body. That leaves a band
of states, with a border of anchors and shared unknowns, which is factored exactly.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

BORDER_CHUNK = 64  # columns of the border that are held in full at once
_TINY = 1e-30  # in place of zeros, so that no solution fades into denormal numbers, which are slow


class Bordered:
    """Solves with [[A, B], [B', C]], which is positive definite, and whose A is banded."""

    def __init__(self, matrix: sparse.csr_matrix, size: int) -> None:
        """`size` is that of A."""
        lower = sparse.tril(matrix[:size, :size]).tocoo()
        band = np.zeros((int((lower.row - lower.col).max()) + 1, size), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        self._band = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False), True
        self._border, self._size = matrix[size:, :size], size
        schur = matrix[size:, size:].toarray()
        for first in range(0, len(schur), BORDER_CHUNK):
            chunk = slice(first, first + BORDER_CHUNK)
            schur[:, chunk] -= self._border @ self._solve_band(self._border[chunk].toarray().T + _TINY)
        self._schur = linalg.cho_factor(schur + np.diag(1e-9 * matrix.diagonal()[size:]))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        head, tail = vector[: self._size], vector[self._size :]
        tail = linalg.cho_solve(self._schur, tail - self._border @ self._solve_band(head))
        return np.r_[self._solve_band(head - self._border.T @ tail), tail]

    def _solve_band(self, vectors: np.ndarray) -> np.ndarray:
        return linalg.cho_solve_banded(self._band, vectors, check_finite=False)


Product = Callable[[np.ndarray], np.ndarray]


def conjugate_gradients(
    times: Product, precondition: Product, goal: np.ndarray, most: int, tolerance: float
) -> np.ndarray:
    """x with times(x) = goal. It stops once an iteration gains less than `tolerance` in chi-square."""
    x, rest = np.zeros(len(goal)), goal.copy()
    way = precondition(rest)
    size = rest @ way
    for _ in range(most):
        if size < tolerance:
            break
        product = times(way)
        x += (length := size / (way @ product)) * way
        rest -= length * product
        better = precondition(rest)
        size, before = rest @ better, size
        way = better + size / before * way
    return x
