"""Three-vectors as tuples, for kernels: they live in registers."""

from __future__ import annotations

import numpy as np

from dlio_py.jit.compiler import routine, subroutine

Vec = tuple[float, float, float]
Rows = tuple[Vec, Vec, Vec]  # of a 3x3 matrix
Symmetric = tuple[float, float, float, float, float, float]  # xx, xy, xz, yy, yz, zz
EYE: Rows = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
f32 = np.float32  # a bare constant would widen float32 arithmetic to float64


@subroutine
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def scaled(a: Vec, s: float) -> Vec:
    return a[0] * s, a[1] * s, a[2] * s


@subroutine
def add_scaled(a: Vec, b: Vec, s: float) -> Vec:
    return a[0] + s * b[0], a[1] + s * b[1], a[2] + s * b[2]


@subroutine
def unit(a: Vec) -> Vec:
    return scaled(a, 1.0 / np.sqrt(dot(a, a) + 1e-300))


@subroutine
def row(array: np.ndarray, i: int) -> Vec:
    """The first three columns of a row."""
    return np.float64(array[i, 0]), np.float64(array[i, 1]), np.float64(array[i, 2])


@subroutine
def set_row(array: np.ndarray, i: int, a: Vec) -> None:
    array[i, 0], array[i, 1], array[i, 2] = a


@subroutine
def part(values: np.ndarray, first: int) -> Vec:
    return values[first], values[first + 1], values[first + 2]


@subroutine
def set_part(values: np.ndarray, first: int, a: Vec) -> None:
    values[first], values[first + 1], values[first + 2] = a


@subroutine
def rows_of(R: np.ndarray) -> Rows:
    return row(R, 0), row(R, 1), row(R, 2)


@subroutine
def applied(A: Rows, a: Vec) -> Vec:
    """A a."""
    return dot(A[0], a), dot(A[1], a), dot(A[2], a)


@subroutine
def applied_back(A: Rows, a: Vec) -> Vec:
    """A' a."""
    return add_scaled(add_scaled(scaled(A[0], a[0]), A[1], a[1]), A[2], a[2])


@subroutine
def composed(A: Rows, B: Rows) -> Rows:
    return applied_back(B, A[0]), applied_back(B, A[1]), applied_back(B, A[2])


@subroutine
def transposed(A: Rows) -> Rows:
    return (A[0][0], A[1][0], A[2][0]), (A[0][1], A[1][1], A[2][1]), (A[0][2], A[1][2], A[2][2])


@subroutine
def skew_of(a: Vec) -> Rows:
    return (0.0, -a[2], a[1]), (a[2], 0.0, -a[0]), (-a[1], a[0], 0.0)


@routine
def exponential(turn: Vec) -> Rows:
    """The rotation by a vector: Rodrigues' formula. Small angles, for which its series is exact, need no sine."""
    (x, y, z), square = turn, dot(turn, turn)
    a, b = 1 - square / 6 * (1 - square / 20), 0.5 - square / 24 * (1 - square / 30)
    if square > 1e-4:
        angle = np.sqrt(square)
        a, b = np.sin(angle) / angle, 2.0 * np.sin(angle / 2) ** 2 / square
    c = 1.0 - b * square
    return (
        (c + b * x * x, b * x * y - a * z, b * x * z + a * y),
        (b * x * y + a * z, c + b * y * y, b * y * z - a * x),
        (b * x * z - a * y, b * y * z + a * x, c + b * z * z),
    )


@subroutine
def rotated(R: np.ndarray, a: Vec) -> Vec:
    return applied(rows_of(R), a)


@subroutine
def transformed(T: np.ndarray, a: Vec) -> Vec:
    return add_scaled(rotated(T, a), (T[0, 3], T[1, 3], T[2, 3]), 1.0)


@subroutine
def rough_octants(along: float, across: float) -> float:
    """atan2(across, along) of two positive numbers in eighths of a turn, to within 0.65 degrees. float32 stays so."""
    u = (across - along) / (across + along + f32(1e-12))
    return f32(1.0) + u * (f32(1.25) - f32(0.25) * u * u)  # type: ignore[return-value]


@subroutine
def rough_angle(y: float, x: float) -> float:
    """atan2, to within 0.65 degrees."""
    corner = np.pi / 4 * rough_octants(abs(x), abs(y))
    return np.copysign(np.pi / 2 - np.copysign(np.pi / 2 - corner, x), y)


@subroutine
def times(m: Symmetric, a: Vec) -> Vec:
    return dot((m[0], m[1], m[2]), a), dot((m[1], m[3], m[4]), a), dot((m[2], m[4], m[5]), a)


@subroutine
def thinnest_axis(m: Symmetric) -> tuple[Vec, float, float]:
    """A covariance's eigenvector of least variance, that variance, and the middle one."""
    xx, xy, xz, yy, yz, zz = m
    # The adjugate has the same eigenvectors, with the least variance's one dominant: iterate on it.
    a = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy, xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    if a[0] >= a[3] and a[0] >= a[5]:
        axis = a[0], a[1], a[2]
    elif a[3] >= a[5]:
        axis = a[1], a[3], a[4]
    else:
        axis = a[2], a[4], a[5]
    axis = unit(times(a, times(a, times(a, axis))))
    least = max(dot(axis, times(m, axis)), 0.0)
    rest = xx + yy + zz - least
    product = a[0] + a[3] + a[5] - least * rest
    return axis, least, 0.5 * (rest - np.sqrt(max(rest * rest - 4.0 * product, 0.0)))
