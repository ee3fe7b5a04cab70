"""One run's unknowns, and its factors other than the planes. Each ties no more than two states in a row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from dlio_py.backend.gnss import STRETCH, STRETCH_SIGMAS, east_north_up
from dlio_py.backend.graph import EARTH_RADIUS, HUBER
from dlio_py.backend.submaps import NEW_MAP
from dlio_py.config.schema import ImuConfig
from dlio_py.mapping.tiled_map import Origin
from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import G
from dlio_py.survey.adjustment.inertial import Imu
from dlio_py.survey.recorded import Run

# A state. Its two poses are a turn about the map's axes and a shift, from where they were at first.
RIG, BODY, VELOCITY, BIASES, OFFSET, STATE = slice(0, 6), slice(6, 12), slice(12, 15), slice(15, 21), 21, 22
# What the states share.
MOUNT, GRAVITY, AXES, FIX_OFFSET, SHARED = slice(0, 6), slice(6, 9), slice(9, 27), 27, 28

# How far a sweep's rigid pose is from the body's: a floor in rad and m, and the seconds by which its stamp jitters.
SWEEP_SIGMAS, JITTER = (2e-4, 2e-3), 3e-4
# A step of odometry, after one second: so many of its own sigmas, as it saw the same points, and a floor in m and rad.
DISTRUST, ODOMETRY_SIGMAS = 3.0, (0.01, 1e-3)
OPEN_SIGMA = 0.003  # m: that floor along a direction which planes leave open. There its own sigmas are believed
MOUNT_SIGMAS = 0.005, 0.02  # rad and m by which the extrinsic is still off
AXES_SIGMA = 0.005  # the scale and cross-axis errors of a MEMS IMU
FIX_OFFSET_SIGMA = 0.05  # s by which the stamps of the fixes are still off
OFFSET_WALK = 1e-4  # s/sqrt(s) of the IMU's clock against the LiDAR's
LOOSE, GAUGE, FIXED = 1e-2, 1e2, 1e6  # 1/sigma: of what nothing observes; of the first pose; of what must not move
STEP = 1e-6  # of the finite differences


def turned(turns: np.ndarray) -> np.ndarray:
    return Rotation.from_rotvec(turns).as_matrix()


def turns_of(rotations: np.ndarray) -> np.ndarray:
    """The rotation vectors, for angles well under half a turn."""
    sines = (rotations - rotations.swapaxes(1, 2))[:, (2, 0, 1), (1, 2, 0)] / 2
    size = np.linalg.norm(sines, axis=1) + 1e-30
    return sines * (np.arctan2(size, (np.einsum("nii->n", rotations) - 1) / 2) / size)[:, None]


def moved(poses: np.ndarray, changes: np.ndarray) -> np.ndarray:
    result = poses.copy()
    result[:, :3, :3], result[:, :3, 3] = turned(changes[:, :3]) @ poses[:, :3, :3], poses[:, :3, 3] + changes[:, 3:]
    return result


def difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The changes that move the poses `b` to `a`."""
    return np.c_[turns_of(a[:, :3, :3] @ b[:, :3, :3].swapaxes(1, 2)), a[:, :3, 3] - b[:, :3, 3]]


def _applied(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", rotations, vectors)


class Chain:
    """`values` has the states of the `rows` of a run, and then what they share."""

    def __init__(self, run: Run, rows: np.ndarray, config: ImuConfig, origin: Origin | None, is_first: bool) -> None:
        self.run, self.rows, self._imu = run, rows, Imu(run, rows, config)
        steps, places, imu = run.steps[rows], run.places[rows], self._imu
        self._rigs, self._bodies = places["rig"], places["pose"] @ np.linalg.inv(steps["T_imu_base"])
        self._gaps = np.maximum(np.diff(imu.seconds), 1e-3)[:, None]
        to_map = places["pose"][:, :3, :3] @ steps["pose"][:, :3, :3].swapaxes(1, 2)
        self.values = np.zeros(len(rows) * STATE + SHARED)
        states, shared = self.split(self.values)
        states[:, VELOCITY], states[:, OFFSET] = _applied(to_map, steps["velocity"]), imu.offsets
        states[:, BIASES] = imu.last["biases"]
        self.knows_gravity = bool(np.isfinite(imu.sigmas[:, 1]).any())
        is_on_earth = origin is not None
        shared[GRAVITY] = (0, 0, -G) if is_on_earth or not self.knows_gravity else to_map[-1] @ imu.last["gravity"]
        self._lean = -G / EARTH_RADIUS * self._bodies[:, :3, 3] * (1, 1, 0) * is_on_earth

        # Priors. The loose ones keep what nothing observes in its place.
        self._start, self._firmness = self.values.copy(), np.full(len(self.values), LOOSE)
        firm, firm_shared = self.split(self._firmness)
        firm[0, BIASES] = 1 / np.repeat([tuning.GYRO_BIAS_SIGMA, tuning.ACCEL_BIAS_SIGMA], 3)
        firm[-1, OFFSET] = 1 / tuning.TIME_OFFSET_SIGMA if config.estimate_time_offset else FIXED
        firm[0, BODY] += GAUGE * (is_first and not is_on_earth)
        is_mounted = imu.is_used and config.estimate_extrinsic
        firm_shared[MOUNT] = 1 / np.repeat(MOUNT_SIGMAS, 3) if is_mounted else FIXED
        firm_shared[GRAVITY] = 1 / np.array([*[1e-3 if is_on_earth else 1.0] * 2, tuning.GRAVITY_SIGMA])
        firm_shared[AXES], firm_shared[FIX_OFFSET] = 1 / AXES_SIGMA, 1 / FIX_OFFSET_SIGMA

        speeds = np.linalg.norm(steps["twist"].reshape(-1, 2, 3), axis=2)[:, ::-1]
        self._sweep_sigmas = np.repeat(np.hypot(SWEEP_SIGMAS, JITTER * speeds), 3, 1)
        self._steps = np.linalg.inv(self._bodies[:-1]) @ self._bodies[1:]
        self._covariances = self._odometry_covariances()
        self.trust_odometry(np.zeros((len(rows), 3, 3)))
        self._fixes = self._paired_fixes(origin) if origin is not None and len(run.fixes) else None

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[:-SHARED].reshape(-1, STATE), values[-SHARED:]

    @property
    def rigs(self) -> np.ndarray:
        return moved(self._rigs, self.split(self.values)[0][:, RIG])

    @property
    def up(self) -> np.ndarray:
        gravity = self.split(self.values)[1][GRAVITY]
        return -gravity / np.linalg.norm(gravity)

    def trust_odometry(self, open_: np.ndarray) -> None:
        """Weighs its steps. Along each state's (3, 3) `open_` rows it alone holds, by intensity, rest or wheels."""
        own, jumps = self._covariances
        loose = (DISTRUST**2 * own + np.diag(np.repeat(ODOMETRY_SIGMAS, 3) ** 2)) * self._gaps[:, :, None] + jumps
        firm = ((own + OPEN_SIGMA**2 * np.eye(6)) * self._gaps[:, :, None] + jumps)[:, :3, :3]
        ways = open_[:-1] @ self._bodies[:-1, :3, :3]
        along = ways / np.sqrt(np.einsum("nki,nij,nkj->nk", ways, firm, ways) + 1e-30)[:, :, None]
        self._whitening = np.hstack([np.linalg.inv(np.linalg.cholesky(loose)), np.pad(along, ((0, 0), (0, 0), (0, 3)))])

    def linearized(self) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The Jacobian and the residuals, whitened, and weighted by Huber's loss.

        No factor has two even states, or two odd ones. So a finite difference serves half of the states at once.
        """
        factors = list(self._factors(self.values))
        residuals = np.concatenate([r.ravel() for _, r in factors])
        firsts = np.concatenate([np.repeat(first, r.shape[1]) for first, r in factors])
        sizes = np.concatenate([np.repeat(np.linalg.norm(r, axis=1), r.shape[1]) for _, r in factors])
        weights, pieces, end = np.sqrt(HUBER / np.maximum(sizes, HUBER)), [], len(self.values) - SHARED
        for column in range(2 * STATE + SHARED):
            values, parity = self.values.copy(), column // STATE
            if parity < 2:
                values[column : end : 2 * STATE] += STEP
                columns = (firsts + (firsts + parity) % 2) * STATE + column % STATE
            else:
                columns = np.full(len(firsts), end + column - 2 * STATE)
                values[end + column - 2 * STATE] += STEP
            slopes = (np.concatenate([r.ravel() for _, r in self._factors(values)]) - residuals) * (weights / STEP)
            rows = np.flatnonzero(slopes)
            pieces.append((slopes[rows], rows.astype(np.int32), columns[rows].astype(np.int32)))
        slopes, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        jacobian = sparse.csr_matrix((slopes, (rows, columns)), (len(residuals), len(self.values)))
        priors = self._firmness * (self.values - self._start)
        return sparse.vstack([jacobian, sparse.diags(self._firmness)], "csr"), np.r_[residuals * weights, priors]

    def result(self) -> Run:
        """The run at the adjusted poses. Between two states, the correction is interpolated."""
        run, states, places = self.run, self.split(self.values)[0], self.run.places.copy()
        rows = np.array(run.rows)
        seconds = (run.steps["stamp_ns"][rows] - run.steps["stamp_ns"][self.rows[0]]) * 1e-9
        changes = np.column_stack([np.interp(seconds, self._imu.seconds, column) for column in states[:, :12].T])
        T_imu_base = run.steps["T_imu_base"][rows]
        places["rig"][rows] = moved(places["rig"][rows], changes[:, RIG])
        places["pose"][rows] = moved(places["pose"][rows] @ np.linalg.inv(T_imu_base), changes[:, BODY]) @ T_imu_base
        return replace(run, places=places)

    def _factors(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each kind's whitened residuals, a row for each factor, with the first of that factor's states."""
        (states, shared), imu, gaps = self.split(values), self._imu, self._gaps
        rigs, bodies = moved(self._rigs, states[:, RIG]), moved(self._bodies, states[:, BODY])
        each, pairs, back = np.arange(len(states)), np.arange(len(gaps)), bodies[:-1, :3, :3].swapaxes(1, 2)
        mount = moved(np.eye(4)[None], shared[None, MOUNT])
        yield each, difference(rigs, bodies @ mount) / self._sweep_sigmas

        turn, shift = back @ bodies[1:, :3, :3], np.diff(bodies[:, :3, 3], axis=0)
        off = _applied(back, shift) - self._steps[:, :3, 3], turns_of(turn @ self._steps[:, :3, :3].swapaxes(1, 2))
        yield pairs, _applied(self._whitening, np.hstack(off))

        if imu.is_used:
            felt = imu.increments(states[:, OFFSET], states[:, BIASES], shared[AXES].reshape(2, 3, 3))
            gyro, accel = np.hsplit(imu.sigmas * np.sqrt(gaps), 2)
            yield pairs, turns_of(turn @ felt.rotations.swapaxes(1, 2)) / gyro
            velocities, gravity = states[:, VELOCITY], shared[GRAVITY] + self._lean[1:]
            dt = gaps + np.diff(states[:, OFFSET])[:, None]
            gained = _applied(back, np.diff(velocities, axis=0) - gravity * dt) - felt.velocities
            gone = _applied(back, shift - velocities[:-1] * dt - gravity * dt**2 / 2) - felt.positions
            yield pairs, np.c_[gained, (gone / dt - gained / 2) * np.sqrt(12)] / accel  # these two are independent
            walks = np.repeat([tuning.GYRO_BIAS_WALK, tuning.ACCEL_BIAS_WALK], 3)
            yield pairs, np.diff(states[:, BIASES], axis=0) / (walks * np.sqrt(gaps))
            yield pairs, np.diff(states[:, OFFSET])[:, None] / (OFFSET_WALK * np.sqrt(gaps))

        if self._fixes is not None:
            nearest, levers, rates, positions, sigmas = self._fixes
            antennas = _applied(bodies[nearest, :3, :3], levers + rates * shared[FIX_OFFSET]) + bodies[nearest, :3, 3]
            yield nearest, (antennas - positions) / sigmas

    def _odometry_covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each step's shift and turn: its own after one second, and that of the new maps begun in it."""
        steps = self.run.steps[self.rows]
        to_body = np.zeros((len(steps) - 1, 6, 6))
        to_body[:, :3, :3] = to_body[:, 3:, 3:] = (steps["T_imu_base"] @ np.linalg.inv(steps["pose"]))[:-1, :3, :3]
        variances, axes = np.linalg.eigh(steps["covariance"][1:].astype(float))  # rounding leaves some under zero
        roots = to_body @ axes * np.sqrt(variances.clip(0.0))[:, None]
        new_maps = np.diff(np.cumsum(self.run.steps["is_new_map"])[self.rows])
        return roots @ roots.swapaxes(1, 2), new_maps[:, None, None] * np.diag(NEW_MAP[::-1])

    def _paired_fixes(self, origin: Origin) -> tuple[np.ndarray, ...]:
        """For each: the nearest state; the antenna's place and velocity as seen from that; the fix and its sigmas."""
        run, start_ns = self.run, self.run.steps["stamp_ns"][self.rows[0]]
        poses, times = run.places["pose"][run.rows.start :], (run.steps["stamp_ns"][run.rows.start :] - start_ns) * 1e-9
        fixes = np.sort(run.fixes, order="stamp_ns")
        seconds = (fixes["stamp_ns"] - start_ns) * 1e-9
        fixes, seconds = (array[(seconds > times[0]) & (seconds < times[-1])] for array in (fixes, seconds))
        after, arms = np.searchsorted(times, seconds), np.c_[fixes["antenna"], np.ones(len(fixes))]
        first, last = _applied(poses[after - 1], arms)[:, :3], _applied(poses[after], arms)[:, :3]
        velocities = (last - first) / (times[after] - times[after - 1])[:, None]
        antennas = last + velocities * (seconds - times[after])[:, None]
        nearest = np.interp(seconds, self._imu.seconds, np.arange(len(self.rows))).round().astype(int)
        back = self._bodies[nearest, :3, :3].swapaxes(1, 2)
        geodetic, variances = fixes["geodetic"], fixes["variances"].copy()
        # The fixes of a short stretch share their errors, so together they count as one.
        travel = np.cumsum(np.linalg.norm(np.diff(antennas, axis=0, prepend=antennas[:1]), axis=1))
        reach = np.maximum(STRETCH, STRETCH_SIGMAS * np.sqrt(variances[:, 0])) / 2
        variances *= (np.searchsorted(travel, travel + reach) - np.searchsorted(travel, travel - reach))[:, None]
        levers = _applied(back, antennas - self._bodies[nearest, :3, 3])
        return nearest, levers, _applied(back, velocities), east_north_up(geodetic, origin), np.sqrt(variances)
