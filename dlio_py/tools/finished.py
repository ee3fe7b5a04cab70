"""A finished run's folder as arrays."""

from __future__ import annotations

import csv
import os
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.tools.results import SUMMARY, earlier_summary
from dlio_py.tools.trajectory import matrices_of


@dataclass(frozen=True)
class Results:
    """One row for each pose. They are those of `trajectory.tum` and `states.csv`."""

    stamps_ns: np.ndarray  # (N,) int64
    poses: np.ndarray  # (N, 4, 4)
    health: np.ndarray  # (N,) "tracking", "weak" or "lost"
    velocity: np.ndarray  # (N, 3) m/s, in the base frame
    angular_velocity: np.ndarray  # (N, 3) rad/s, in the base frame
    sigma_m: np.ndarray  # (N,) of the last second's motion
    sigma_deg: np.ndarray  # (N,)
    summary: dict[str, Any]


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Reads the output folder of a run. Raises DlioError if a file is missing or damaged."""
    folder = Path(os.path.expanduser(folder))
    if not (summary := earlier_summary(folder)):
        raise DlioError(f"There is no readable {SUMMARY} in {folder}. Give the output folder of a run.")
    file = folder / "trajectory.tum"
    try:
        lines = [line.split() for line in file.read_text(encoding="utf-8-sig").splitlines() if line.strip()]
        stamps_ns = np.array([int(Decimal(words[0]).scaleb(9)) for words in lines], np.int64)
        poses = matrices_of(np.array([words[1:] for words in lines], float).reshape(len(lines), 7))
        with (file := folder / "states.csv").open(encoding="utf-8-sig", newline="") as text:
            rows = list(csv.DictReader(text))
        names = "vx", "vy", "vz", "wx", "wy", "wz", "sigma_m", "sigma_deg"
        values = np.array([[float(row[name]) for name in names] for row in rows]).reshape(len(lines), len(names))
        health = np.array([row["health"] for row in rows])
    except OSError as error:
        raise DlioError(f"Cannot read {file}: {error.strerror}. Give the whole output folder of a run.") from None
    except (ValueError, LookupError, TypeError, ArithmeticError, csv.Error):
        raise DlioError(f"{file} is damaged, or was edited. Restore it, or make the run again.") from None
    return Results(stamps_ns, poses, health, values[:, :3], values[:, 3:6], values[:, 6], values[:, 7], summary)
