"""How uncertain the last second's motion is, by stochastic cloning (Roumeliotis and Burdick, 2002)."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from dlio_py.jit.compiler import direct, kernel, subroutine
from dlio_py.jit.intrinsics import scratch
from dlio_py.jit.linalg import add_product, add_sandwich, set_block
from dlio_py.jit.vectors import add_scaled, part, skew_of
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import AT_ATTITUDE, AT_MAP_SHIFT, AT_POSITION, SIZE, State, set_pose_jacobian

HORIZON_NS = round(tuning.HORIZON * 1e9)
SPACING_NS = HORIZON_NS // 11  # between clones: every scan at 10 Hz, despite jitter
CLONES = HORIZON_NS // SPACING_NS + 2


class _Clone(NamedTuple):
    stamp_ns: int
    column: int  # its first in `cross`
    values: np.ndarray
    covariance: np.ndarray  # of the pose, as it was published: later scans do not smooth it
    ambiguity: np.ndarray


class PoseClones:
    """The recent poses, and `cross`, the covariance of the present state's error with each one's."""

    def __init__(self) -> None:
        self._clones: deque[_Clone] = deque(maxlen=CLONES)
        self.cross, self._count = np.zeros((SIZE, 6 * CLONES)), 0
        self.ambiguity = np.zeros((6, 6))  # summed over the run: of motions that the filter never heard of

    def advance(self, state: State, transition: np.ndarray) -> None:
        """Clone the state, if that is due, and `follow` it to the next."""
        if self._clones and state.stamp_ns - self._clones[-1].stamp_ns < SPACING_NS:
            self.follow(transition)
            return
        clone = _Clone(state.stamp_ns, 6 * self._count, state.values, np.zeros((6, 6)), self.ambiguity)
        self._count = (self._count + 1) % CLONES
        direct(_clone_and_follow)(state.rotation, state.covariance, self.cross, clone, transition)
        self._clones.append(clone)

    def follow(self, transition: np.ndarray) -> None:
        """The state's error becomes `transition` times itself."""
        direct(_follow)(transition, self.cross)

    def cut(self) -> None:
        """The state does not follow from the clones. Their cross terms could make a variance negative."""
        self.cross.fill(0.0)

    def motion_covariance(self, state: State, drag: float = 0.0) -> np.ndarray:
        """Of e_now - A e_then, where A carries a turn at the start along the way that was travelled since.

        `drag` is a further standard deviation of the shift.
        """
        clones, motion = self._clones, np.zeros((6, 6))
        while len(clones) > 1 and state.stamp_ns - clones[1].stamp_ns >= HORIZON_NS - SPACING_NS // 2:
            clones.popleft()
        # Without a clone, `cross` is zero too.
        then = clones[0] if clones else _Clone(0, 0, state.values, np.zeros((6, 6)), self.ambiguity)
        direct(_motion_covariance)(
            state.rotation, state.values, state.covariance, self.cross, then, float(drag), motion
        )
        return motion if then.ambiguity is self.ambiguity else motion + self.ambiguity - then.ambiguity


@subroutine
def _set_jacobian(rotation: np.ndarray, jacobian: np.ndarray) -> None:
    """Error -> that of the published pose. The way travelled errs by what the map has slid, too."""
    set_pose_jacobian(rotation, jacobian)
    for k in range(3):
        jacobian[AT_POSITION + k, AT_MAP_SHIFT + k] = -1.0


@kernel
def _follow(transition: np.ndarray, cross: np.ndarray) -> None:
    """In place. Most rows of a transition are those of the identity, and cost next to nothing here."""
    beyond, change = scratch((SIZE, SIZE), np.float64), scratch((SIZE, 6 * CLONES), np.float64)
    for a in range(SIZE):
        for b in range(SIZE):
            beyond[a, b] = transition[a, b] - (a == b)
    add_product(beyond, cross, 1.0, change)
    for a in range(SIZE):
        for b in range(6 * CLONES):
            cross[a, b] += change[a, b]


@kernel
def _clone_and_follow(rotation: np.ndarray, P: np.ndarray, cross: np.ndarray, clone: _Clone, F: np.ndarray) -> None:
    jacobian, shared = scratch((6, SIZE), np.float64), scratch((6, SIZE), np.float64)
    _set_jacobian(rotation, jacobian)
    add_product(jacobian, P, 1.0, shared)
    add_sandwich(jacobian, P, 1.0, clone.covariance)
    for a in range(SIZE):
        for b in range(6):
            cross[a, clone.column + b] = shared[b, a]
    _follow(F, cross)


@kernel
def _motion_covariance(
    rotation: np.ndarray,
    values: np.ndarray,
    P: np.ndarray,
    cross: np.ndarray,
    then: _Clone,
    drag: float,
    motion: np.ndarray,
) -> None:
    jacobian, columns = scratch((6, SIZE), np.float64), scratch((6, cross.shape[1]), np.float64)
    A = scratch((6, 6), np.float64)
    _set_jacobian(rotation, jacobian)
    for k in range(6):
        A[k, k], motion[k, k] = 1.0, drag**2 * (k >= AT_POSITION)
    way = add_scaled(part(then.values, AT_POSITION), part(values, AT_POSITION), -1.0)
    set_block(A, AT_POSITION, AT_ATTITUDE, skew_of(way))
    add_sandwich(jacobian, P, 1.0, motion)
    add_sandwich(A, then.covariance, 1.0, motion)
    add_product(jacobian, cross, 1.0, columns)
    for a in range(6):
        for b in range(6):
            for k in range(6):
                motion[a, b] -= columns[a, then.column + k] * A[b, k] + columns[b, then.column + k] * A[a, k]
