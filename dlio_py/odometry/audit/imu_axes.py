"""The IMU's readings against a path from the scans alone: which signs, unit and gravity make them agree.

At rest a negated accelerometer is one that hangs upside down. Only a change of acceleration tells them apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import vector_from_rotation
from dlio_py.odometry.audit.gyro import LAGS, Turns, integral_of, rms
from dlio_py.odometry.tuning import ALIKE, CLEARLY, LONGEST_SPIN, PATH_NOISE, RATE_NOISE
from dlio_py.sensors.imu_faults import STANDARD_GRAVITY as G

STEPS = 10  # of the integration, between two poses

Signs = tuple[float, float, float]
_PLAIN, _NEGATED = (1.0, 1.0, 1.0), (-1.0, -1.0, -1.0)
_MIRRORS = (1.0, -1.0, 1.0), (1.0, 1.0, -1.0), (-1.0, 1.0, 1.0)
_HALF_TURNS = tuple((-x, -y, -z) for x, y, z in _MIRRORS)


class Convention(NamedTuple):
    """What must be done to the readings."""

    gyro: Signs = _PLAIN
    accel: Signs = _PLAIN
    accel_scale: float = 1.0
    has_gravity: bool = True

    @property
    def is_a_turn(self) -> bool:
        """Then the extrinsic is wrong, and the IMU is sound."""
        return self.gyro == self.accel and self.accel in _HALF_TURNS


AS_IS = Convention()
TURNED = Convention(_HALF_TURNS[0], _HALF_TURNS[0])  # stands for any wrong rotation
_RIVALS = (  # the commonest first
    *(Convention(turn, turn) for turn in _HALF_TURNS),
    *(Convention(*signs) for signs in ((_PLAIN, _NEGATED), (_NEGATED, _PLAIN), (_NEGATED, _NEGATED))),
    *(Convention(mirror, mirror) for mirror in _MIRRORS),
    *(Convention(turn, mirror) for turn, mirror in zip(_HALF_TURNS, _MIRRORS, strict=True)),  # a left-handed frame
    *(Convention(_PLAIN, mirror) for mirror in _MIRRORS),
    *(Convention(mirror, _PLAIN) for mirror in _MIRRORS),
    Convention(accel_scale=1 / G),
    Convention(accel_scale=1 / G, has_gravity=False),
    Convention(has_gravity=False),
)


class Path(NamedTuple):
    times: np.ndarray  # s
    rotations: np.ndarray  # (N, 3, 3): the IMU's, by the extrinsic
    positions: np.ndarray

    def turns(self, longest: float = LONGEST_SPIN) -> Turns:
        """From each pose to the next, unless more seconds lie between them."""
        steps = np.flatnonzero(np.diff(self.times) < longest)
        vectors = [vector_from_rotation(self.rotations[n].T @ self.rotations[n + 1]) for n in steps]
        return Turns(self.times[steps], self.times[steps + 1], np.reshape(vectors, (-1, 3)))


class _Fit:
    """Each axis's share of the turn rates and of the path, so that a convention costs a few sums."""

    def __init__(self, path: Path, turns: np.ndarray, times: np.ndarray, readings: np.ndarray) -> None:
        shares, seconds = (np.arange(STEPS) + 0.5) / STEPS, np.diff(path.times)
        edges = path.times[:-1, None] + seconds[:, None] * np.linspace(0, 1, STEPS + 1)
        sums = integral_of(times, readings)
        gains = np.stack([np.diff(np.interp(edges, times, axis)) for axis in sums.T], -1)  # (N - 1, STEPS, 6)
        before, after = path.rotations[:-1], path.rotations[1:]
        self._rates = [(rate := part / seconds[:, None]) - rate.mean(0) for part in (turns, gains[..., :3].sum(1))]

        rotations = before[:, None] + shares[:, None, None] * (after - before)[:, None]
        pushes = (rotations * gains[..., None, 3:]).reshape(-1, 3, 3)  # column k is what axis k adds to the velocity
        moves = (np.cumsum(pushes, 0) - pushes / 2) * np.repeat(seconds / STEPS, STEPS)[:, None, None]
        self._felt = np.r_[np.zeros((1, 3, 3)), np.cumsum(moves, 0)[STEPS - 1 :: STEPS]]
        elapsed = path.times - path.times[0]
        self._basis = np.c_[elapsed**2 / 2, elapsed, np.ones(len(elapsed))]  # gravity, first velocity, first position
        self._solver, self._positions = np.linalg.pinv(self._basis), path.positions

    def gyro_miss(self, convention: Convention) -> float:
        """In units of the scans' noise, which is also the least. A steady rate is taken for a bias."""
        by_lidar, by_imu = self._rates
        return _in_noises(by_lidar - by_imu * convention.gyro, RATE_NOISE)

    def turned_gyro_miss(self, may_mirror: bool = False) -> float:
        """The same after the rotation that fits best."""
        by_lidar, by_imu = self._rates
        left, _, right = np.linalg.svd(by_imu.T @ by_lidar)
        left[:, 2] *= 1.0 if may_mirror else np.linalg.det(left @ right)
        return _in_noises(by_lidar - by_imu @ left @ right, RATE_NOISE)

    def accel_miss(self, convention: Convention) -> tuple[float, np.ndarray]:
        """Likewise, and infinite if the gravity that fits, which is returned too, has the wrong size."""
        rest = self._positions - self._felt @ convention.accel * convention.accel_scale
        fitted = self._solver @ rest
        size = np.linalg.norm(fitted[0]) / G
        fits = abs(size - 1) < 1 / 4 if convention.has_gravity else size < convention.accel_scale / 2
        return _in_noises(rest - self._basis @ fitted, PATH_NOISE) if fits else np.inf, fitted[0]


def _in_noises(errors: np.ndarray, noise: float) -> float:
    return float(np.hypot(1, rms(errors) / noise))


def find_convention(path: Path, times: np.ndarray, readings: np.ndarray, up: np.ndarray) -> Convention | None:
    """AS_IS if no rival is better, and None while the motion leaves that open. Rows of `readings` are gyro and accel.

    `up` is the base's z axis in the IMU frame: on level ground no motion shows the sign of z, and upright is likelier.
    """
    turns = path.turns(np.inf).vectors
    fits = [_Fit(path, turns, times + lag, readings) for lag in sorted(LAGS[1::2], key=abs)]
    # A sway that is read half a period late looks negated. So the readings as they are may have any lag, and the
    # rivals have the least one at which the gyro fits in some frame.
    own = min(((f.gyro_miss(AS_IS), f.accel_miss(AS_IS)[0]) for f in fits), key=lambda m: m[0] * min(m[1], 1e3))
    frees = np.array([f.turned_gyro_miss(may_mirror=True) for f in fits])
    fit = fits[int(np.argmax(frees < ALIKE**0.5 * frees.min()))]
    gyros = {rival: fit.gyro_miss(rival) for rival in _RIVALS}
    best_gyro, turned = min(own[0], *gyros.values()), fit.turned_gyro_miss()
    if own[0] > CLEARLY * turned and best_gyro > ALIKE * turned:
        return TURNED
    accels = {rival: fit.accel_miss(rival) for rival in _RIVALS if gyros[rival] <= ALIKE * best_gyro}
    best = min((miss for miss, _ in accels.values()), default=np.inf)
    if own[0] <= ALIKE * best_gyro and own[1] <= ALIKE * best:
        return AS_IS
    if best > CLEARLY**2 or (own[0] < CLEARLY * best_gyro and own[1] < CLEARLY * best):
        return None
    fitting = [rival for rival, (miss, _) in accels.items() if miss <= ALIKE * best]
    if fitting[0].accel_scale != 1 or not fitting[0].has_gravity:
        return fitting[0] if np.isinf(own[1]) else None
    upright = [rival for rival in fitting if accels[rival][1] @ path.rotations[0] @ up < 0] or fitting
    return upright[0] if len({rival.accel for rival in upright}) == 1 else None
