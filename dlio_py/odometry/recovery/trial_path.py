"""What the path of a trial run shows of a velocity and an acceleration, and along which axes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dlio_py.odometry import tuning
from dlio_py.odometry.filter.state import POSITION
from dlio_py.odometry.registration.registration import RegistrationResult


def unseen_shifts(results: Sequence[RegistrationResult]) -> np.ndarray:
    """The projection onto the shifts of which most sweeps say nothing. A trial only wanders along them."""
    blind = [result.open[:, 3:] for result in results if result.sigma > tuning.BLIND_SIGMA]
    shares, axes = np.linalg.eigh(sum((shifts.T @ shifts for shifts in blind), np.zeros((3, 3))) / len(results))
    return axes[:, shares > 0.5] @ axes[:, shares > 0.5].T


def seen_speed(velocity: np.ndarray, results: Sequence[RegistrationResult]) -> float:
    return math.hypot(*(velocity - unseen_shifts(results[1:] or results) @ velocity))


def acceleration_sigma(times: np.ndarray, results: Sequence[RegistrationResult]) -> float:
    """How well the path shows an acceleration along its weakest axis, in m/s^2; at worst, what a start may hide."""
    if len(times) < 6:
        return 0.0
    weakest = np.linalg.eigvalsh(np.mean([result.information[POSITION, POSITION] for result in results], axis=0))[0]
    gain = 2 * np.polyfit(times, np.eye(len(times)), 2)[0]
    return min(math.sqrt(gain @ gain / max(weakest, 1e-9)), tuning.HIDDEN_ACCEL)


def clear_acceleration(times: np.ndarray, path: np.ndarray, results: Sequence[RegistrationResult]) -> np.ndarray:
    """The path's acceleration, as far as it stands out from the scatter, and not along a tunnel."""
    if len(times) < 6:
        return np.zeros(3)
    information = np.median([result.information[POSITION, POSITION] for result in results], axis=0)
    informations, axes = np.linalg.eigh(information)
    (half, _, _), scatter = np.polyfit(times, path @ axes, 2, cov=True)
    gain = np.polyfit(times, np.eye(len(times)), 2)[0]
    doubt = 2 * scatter[0, 0] + 4 * gain @ gain / informations.clip(1e-9) + (tuning.FAINT_ACCEL / 2) ** 2
    return axes @ (2 * half * np.clip(1 - doubt / (half**2 + 1e-18), 0.0, 1.0))
