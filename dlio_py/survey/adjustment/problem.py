"""The least-squares problem of a survey: its runs' chains, tied to one another by planes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from dlio_py.config.schema import Config
from dlio_py.survey.adjustment import intrinsics
from dlio_py.survey.adjustment import planes as plane_factors
from dlio_py.survey.adjustment.chain import RIG, SHARED, STATE, Chain
from dlio_py.survey.adjustment.degeneracy import keep_open
from dlio_py.survey.adjustment.planes import Noise, Planes, Views, find_planes
from dlio_py.survey.adjustment.solver import Bordered, conjugate_gradients
from dlio_py.survey.recorded import POINT, Part, Run, drawn
from dlio_py.survey.run_file import Survey

MOST_STATES, MOST_POINTS, MOST_ANCHORS = 4000, 2_000_000, 64  # these bound the memory, under 1 GB
POINTS = 3000  # of a sweep, at most
WEIGHT = 0.2  # of a point: its neighbours share its errors, so some five count as one
ITERATIONS, TOLERANCE = 60, 0.3  # of the conjugate gradients; the second in chi-square
# By so many rad and m a pose may yield once the lifts are dropped: about what they move a sweep.
HELD = np.repeat([5e-4, 0.005], 3)
_NO_PART = Part(0, np.eye(4), np.empty(0, POINT))


class Problem:
    """The unknowns are each run's states, then what each run's share, and then each LiDAR's intrinsics."""

    def __init__(self, survey: Survey, config: Config, pulse: Callable[[], None]) -> None:
        """`pulse` is called often, and may raise."""
        self._pulse = pulse
        stride = math.ceil(sum(len(run.rows) for run in survey.runs) / MOST_STATES)
        self.chains = [
            Chain(run, _state_rows(run, stride), config.imu, survey.origin, not number)
            for number, run in enumerate(survey.runs)
        ]
        states = [(number, chain.run, row) for number, chain in enumerate(self.chains) for row in chain.rows.tolist()]
        wanted, pieces, scans = min(POINTS, MOST_POINTS // len(states)), [], []
        lidars: dict[tuple[int, int], int] = {}
        for state, (number, run, row) in enumerate(states):
            pulse()
            parts = run.parts(row) or [_NO_PART]
            for part in parts:
                pieces.append(drawn(part, wanted // len(parts), row).points["xyz"].copy())
                scans.append((state, lidars.setdefault((number, part.lidar), len(lidars)), part.T_rig_lidar))
        self._state, self._lidar, self._mounts = (np.array(column) for column in zip(*scans, strict=True))
        self._local, self._ends = np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])
        self._scan = np.repeat(np.arange(len(scans), dtype=np.int32), np.diff(self._ends))
        self.intrinsics = np.zeros((len(lidars), intrinsics.SIZE))
        self._sigmas, self._hold = intrinsics.SIGMAS.copy(), np.zeros(STATE)
        self._band = len(states) * STATE
        first = self._band + len(self.chains) * SHARED
        self._size = first + self.intrinsics.size
        starts = np.cumsum([0, *(len(chain.rows) * STATE for chain in self.chains)])
        self._places = [
            np.r_[start:end, self._band + number * SHARED + np.arange(SHARED)]
            for number, (start, end) in enumerate(zip(starts[:-1], starts[1:], strict=True))
        ]
        self._own = first + np.arange(self.intrinsics.size).reshape(self.intrinsics.shape)
        self._columns = np.c_[self._state[:, None] * STATE + np.arange(6), self._own[self._lidar]]  # of each scan
        ranges = np.linalg.norm(self._local[::100], axis=1)
        self._anchors = _spread(self._rigs()[:, :3, 3], float(np.median(ranges)) if len(ranges) else 0.0)

    def _rigs(self) -> np.ndarray:
        return np.concatenate([chain.rigs for chain in self.chains])

    def planes(self, noise: Noise, seed: int) -> Planes:
        rigs, placed = self._rigs()[self._state], np.empty(self._local.shape)
        poses, values = rigs @ self._mounts, self.intrinsics[self._lidar]
        for scan, (start, end) in enumerate(zip(self._ends[:-1], self._ends[1:], strict=True)):
            intrinsics.place(self._local[start:end], values[scan], poses[scan], placed[start:end])
        return find_planes(Views(self._local, placed, self._scan, poses, rigs[:, :3, 3].copy(), values), noise, seed)

    def drop_lifts(self) -> None:
        """The results hold the points as they were measured, so those must fit best in the end.

        From here on each pose is held near its place, or the bend would come back.
        """
        self.intrinsics[:, : intrinsics.LIFTS], self._sigmas[: intrinsics.LIFTS] = 0.0, 1e-9
        self._hold[RIG] = HELD**-2

    def step(self, planes: Planes) -> None:
        """One of Gauss-Newton."""
        ends = np.cumsum([len(chain.rows) for chain in self.chains])
        for chain, directions in zip(self.chains, np.split(keep_open(planes, self._state), ends[:-1]), strict=True):
            chain.trust_odometry(directions)
        firmness = np.tile(1 / self._sigmas**2, len(self.intrinsics))
        holds = np.tile(self._hold, self._band // STATE)
        hessian = sparse.diags(np.r_[holds, np.zeros(SHARED * len(self.chains)), firmness]).tocsr()
        gradient = np.zeros(self._size)
        gradient[self._own.ravel()] = firmness * self.intrinsics.ravel()
        for chain, places in zip(self.chains, self._places, strict=True):
            own, residuals = chain.linearized()
            jacobian = sparse.csr_matrix((own.data, places[own.indices], own.indptr), (own.shape[0], self._size))
            hessian, gradient = hessian + jacobian.T @ jacobian, gradient + jacobian.T @ residuals

        def by_planes(change: np.ndarray, with_residuals: bool = False) -> np.ndarray:
            self._pulse()
            plane_factors.multiply(planes, change[self._columns], with_residuals, out := np.zeros(self._columns.shape))
            return WEIGHT * np.bincount(self._columns.ravel(), out.ravel(), self._size)

        stiffer, anchors = self._stiffer(hessian, planes), np.zeros(6 * len(self._anchors))
        change = conjugate_gradients(
            lambda x: hessian @ x + by_planes(x),
            lambda x: stiffer.solve(np.r_[x, anchors])[: self._size],
            -gradient - by_planes(np.zeros(self._size), with_residuals=True),
            ITERATIONS,
            TOLERANCE,
        )
        for chain, places in zip(self.chains, self._places, strict=True):
            chain.values += change[places]
        self.intrinsics += change[self._own]

    def _stiffer(self, hessian: sparse.csr_matrix, planes: Planes) -> Bordered:
        """The preconditioner."""
        positions, size = self._rigs()[:, :3, 3], self._size + 6 * len(self._anchors)
        poses = np.zeros((len(positions), len(self._anchors), 6, 6))
        lidars = np.zeros((len(self.intrinsics), intrinsics.SIZE, intrinsics.SIZE))
        plane_factors.add_poses(planes, cKDTree(self._anchors).query(planes.centers)[1], self._state, poses)
        plane_factors.add_lidars(planes, self._lidar, lidars)
        state, anchor = np.nonzero(poses[:, :, 3:, 3:].any((2, 3)))
        blocks, carries = poses[state, anchor], np.tile(np.eye(6), (len(state), 1, 1))  # an anchor's move, at a state
        carries[:, 3:, :3] = np.cross((positions[state] - self._anchors[anchor])[:, None], np.eye(3))
        ours, theirs = state[:, None] * STATE + np.arange(6), self._size + anchor[:, None] * 6 + np.arange(6)

        def spread(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_matrix:
            places = (np.broadcast_to(a, blocks.shape).ravel() for a in (rows[:, :, None], columns[:, None]))
            return sparse.csr_matrix((WEIGHT * blocks.ravel(), tuple(places)), (size, size))

        across, own = spread(-blocks @ carries, ours, theirs), self._own
        matrix = sparse.block_diag([hessian, 1e-4 * sparse.eye(size - self._size)], "csr") + across + across.T
        matrix += spread(blocks, ours, ours) + spread(carries.swapaxes(1, 2) @ blocks @ carries, theirs, theirs)
        return Bordered(matrix + spread(lidars, own, own), self._band)


def _state_rows(run: Run, stride: int) -> np.ndarray:
    """Both ends, and of every `stride` rows the first with points: most steps of a fast LiDAR have none."""
    rows = run.rows
    groups = (rows[start : start + stride] for start in range(0, len(rows), stride))
    chosen = rows if stride == 1 else [next(filter(run.parts, group), group[0]) for group in groups]
    return np.unique([rows[0], *chosen, rows[-1]])


def _spread(positions: np.ndarray, spacing: float) -> np.ndarray:
    """Some of the positions, each the farthest from those before it."""
    chosen: list[np.ndarray] = []
    gaps = np.full(len(positions), np.inf)
    while len(chosen) < MOST_ANCHORS and gaps.max() > spacing:
        chosen.append(positions[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(positions - chosen[-1], axis=1))
    return np.array(chosen)
