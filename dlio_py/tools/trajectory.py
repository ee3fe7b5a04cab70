"""The states of a run, held in 106 bytes each, the files made of them, and the stretches that are doubtful."""

from __future__ import annotations

import copy
import math
from array import array
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dlio_py.common.geometry import invert, quaternion_from_rotation, transform
from dlio_py.common.log_once import LogOnce
from dlio_py.odometry.estimate import Estimate, Health

HEALTHS = tuple(Health)
DIRECTIONS = ("x", "y", "z", "roll", "pitch", "yaw", "travel")  # the trajectory's axes, and the way that it goes
_MOTION = ("vx", "vy", "vz", "wx", "wy", "wz", "sigma_m", "sigma_deg")
_TUM_LINE = "%s" + " %.6f" * 3 + " %.9f" * 4 + "\n"
_LEAST_SPEED, _ALONG = 0.2, 0.9  # m/s and a cosine, from which a weak direction is that of travel
_SAME_STRETCH = 1.0  # s; doubtful scans closer than this are one stretch
_MOST_NAMED = 5  # stretches in one message
_BATCH = 256  # covariances that are reduced to sigmas at once: a call of NumPy costs more than its work


class Doubtful(NamedTuple):
    """A stretch of weak or lost scans."""

    start: float  # s since the first scan
    end: float
    scans: int
    lost: int  # of those
    directions: tuple[str, ...]  # those that at least a third of its weak scans left open

    def __str__(self) -> str:
        when = f"at {self.start:.1f} s" if self.scans == 1 else f"{self.start:.1f} to {self.end:.1f} s"
        return f"{when} ({self.cause})"

    @property
    def cause(self) -> str:
        along = ", ".join(self.directions).replace("travel", "the way of travel")
        parts = [f"weak along {along}" if along else "weak"] * (self.lost < self.scans)
        return "; ".join(parts + [f"lost for {self.lost} scan{'s' * (self.lost > 1)}"] * bool(self.lost))


class Trajectory:
    """Records each pose with its stamp, health, velocities, uncertainty and compute time, and writes them out."""

    def __init__(self) -> None:
        self._stamps_ns = array("q")
        self._poses = array("d")  # x, y, z, qx, qy, qz, qw
        self._healths = array("B")
        self._seconds = array("d")
        self._motion_rows = array("f")  # the columns of _MOTION
        self._unreduced = array("d")  # for the next rows: velocities and a covariance each
        self._weak = array("B")  # a bit for each of DIRECTIONS
        self.runs: list[int] = []  # the row at which each further run begins, if it holds several

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def append(
        self,
        stamp_ns: int,
        pose: np.ndarray,
        health: Health = Health.TRACKING,
        seconds: float = 0.0,
        estimate: Estimate | None = None,
    ) -> None:
        """`pose` may be the estimate's in another frame."""
        self._stamps_ns.append(stamp_ns)
        self._poses.extend(_pose_row(pose))
        self._healths.append(HEALTHS.index(health))
        self._seconds.append(seconds)
        if estimate is None:
            self._motions.extend([math.nan] * len(_MOTION))
        else:
            for values in (estimate.velocity, estimate.angular_velocity, estimate.covariance):
                self._unreduced.frombytes(np.asarray(values, float).tobytes())
            if len(self) % _BATCH == 0:
                self._reduce()
        self._weak.append(_weak_bits(estimate, pose) if estimate is not None and health is Health.WEAK else 0)

    def _reduce(self) -> None:
        if self._unreduced:
            rows, self._unreduced = np.array(self._unreduced).reshape(-1, 7, 6), array("d")
            metres, radians = (
                np.sqrt(np.linalg.eigvalsh(block)[:, -1]) for block in (rows[:, 1:4, :3], rows[:, 4:, 3:])
            )
            self._motion_rows.extend(np.c_[rows[:, 0], metres, np.degrees(radians)].ravel().tolist())

    @property
    def _motions(self) -> array[float]:
        self._reduce()
        return self._motion_rows

    @property
    def stamps_ns(self) -> np.ndarray:
        return np.array(self._stamps_ns)

    @property
    def positions(self) -> np.ndarray:
        return np.array(self._poses).reshape(-1, 7)[:, :3]

    @property
    def healths(self) -> np.ndarray:
        """Indices into `HEALTHS`."""
        return np.array(self._healths)

    @property
    def compute_seconds(self) -> np.ndarray:
        return np.array(self._seconds)

    @property
    def sigmas(self) -> np.ndarray:
        """(N, 2) m and deg: of the last second's motion, along its worst direction."""
        return np.array(self._motions).reshape(-1, len(_MOTION))[:, -2:]

    @property
    def speeds(self) -> np.ndarray:
        return np.linalg.norm(np.array(self._motions).reshape(-1, len(_MOTION))[:, :3], axis=1)

    @property
    def seconds(self) -> np.ndarray:
        """Since the first scan. A jump back in time takes none, nor does the pause between two runs."""
        steps_ns = np.maximum(np.diff(self.stamps_ns, prepend=self._stamps_ns[:1]), 0)
        steps_ns[self.runs] = 0
        return np.cumsum(steps_ns) * 1e-9

    def doubtful(self) -> list[Doubtful]:
        seconds, healths, weak = self.seconds, self.healths, np.array(self._weak)
        rows, stretches = np.flatnonzero(healths != HEALTHS.index(Health.TRACKING)), []
        apart = (np.diff(seconds[rows]) > _SAME_STRETCH) & (np.diff(rows) > 1)
        for part in np.split(rows, np.flatnonzero(apart) + 1) if len(rows) else []:
            lost = int((healths[part] == HEALTHS.index(Health.LOST)).sum())
            counts = (weak[part, None] >> np.arange(len(DIRECTIONS)) & 1).sum(0)
            names = tuple(name for name, n in zip(DIRECTIONS, counts, strict=True) if n and 3 * n >= len(part) - lost)
            stretches.append(Doubtful(float(seconds[part[0]]), float(seconds[part[-1]]), len(part), lost, names))
        return stretches

    def poses(self) -> np.ndarray:
        """(N, 4, 4)."""
        return matrices_of(np.array(self._poses).reshape(-1, 7))

    def segments(self) -> list[slice]:
        """Each of several runs; or else the stretches between jumps back in time, which have their own origins."""
        starts = [0, *(self.runs or (np.flatnonzero(np.diff(self.stamps_ns) < 0) + 1).tolist())]
        return [slice(start, end) for start, end in zip(starts, [*starts[1:], len(self)], strict=True)]

    def path_length(self) -> float:
        positions = self.positions
        return float(sum(np.linalg.norm(np.diff(positions[part], axis=0), axis=1).sum() for part in self.segments()))

    def corrected(self, correction: Callable[[int, np.ndarray], np.ndarray], first: int) -> Trajectory:
        """A copy whose poses, from row `first` on, are moved by the transform for their stamp and position."""
        result = copy.deepcopy(self)
        for row in range(first, len(self)):
            pose = transform(self._poses[7 * row : 7 * row + 3], self._poses[7 * row + 3 : 7 * row + 7])
            pose = correction(self._stamps_ns[row], pose[:3, 3]) @ pose
            result._poses[7 * row : 7 * row + 7] = array("d", _pose_row(pose))
        return result

    def write_states(self, path: Path) -> None:
        with path.open("w", newline="\n") as file:
            file.write(f"stamp,health,{','.join(_MOTION)},weak\n")
            for row, stamp_ns in enumerate(self._stamps_ns):
                motion = ",".join(f"{x:.6g}" for x in self._motions[len(_MOTION) * row : len(_MOTION) * (row + 1)])
                weak = "+".join(name for bit, name in enumerate(DIRECTIONS) if self._weak[row] >> bit & 1) or "none"
                file.write(f"{seconds_text(stamp_ns)},{HEALTHS[self._healths[row]].value},{motion},{weak}\n")

    def write_tum(self, path: Path) -> None:
        with path.open("w", newline="\n") as file:
            for index, stamp_ns in enumerate(self._stamps_ns):
                file.write(_tum_line(stamp_ns, self._poses[7 * index : 7 * index + 7]))

    def write_kitti(self, path: Path, T_base_camera: np.ndarray | None = None) -> None:
        """The first three rows of each pose. KITTI's benchmark wants the camera's, as seen from its first."""
        poses = self.poses()
        if T_base_camera is not None:
            poses = invert(poses[0] @ T_base_camera) @ poses @ T_base_camera
        line = " ".join(["%.9f %.9f %.9f %.6f"] * 3) + "\n"
        with path.open("w", newline="\n") as file:
            file.writelines(line % tuple(pose.ravel()[:12].tolist()) for pose in poses)


def matrices_of(rows: np.ndarray) -> np.ndarray:
    """(N, 4, 4) poses from rows of x, y, z, qx, qy, qz, qw."""
    return np.array([transform(row[:3], row[3:]) for row in rows.tolist()]).reshape(-1, 4, 4)


def announce_doubts(stretches: list[Doubtful], log: LogOnce) -> None:
    """Names the longest stretches. A moment of weakness is only a finding, as the prediction bridges it."""
    if not stretches:
        return
    named = sorted(sorted(stretches, key=lambda stretch: -stretch.scans)[:_MOST_NAMED])
    more = f", and {len(stretches) - len(named)} shorter stretches" * (len(stretches) > len(named))
    text = f"The poses are doubtful, counted from the first scan: {', '.join(map(str, named))}{more}."
    is_serious = any(stretch.lost or stretch.end - stretch.start >= _SAME_STRETCH for stretch in stretches)
    (log.warn if is_serious else log.info)("run.doubtful", f"{text} See states.csv and report.html.")


def seconds_text(stamp_ns: int) -> str:
    seconds, nanoseconds = divmod(abs(stamp_ns), 10**9)  # a float would round the stamp
    return f"{'-' * (stamp_ns < 0)}{seconds}.{nanoseconds:09d}"


def _tum_line(stamp_ns: int, pose: Iterable[float]) -> str:
    return _TUM_LINE % (seconds_text(stamp_ns), *pose)


def _pose_row(pose: np.ndarray) -> list[float]:
    return [*pose[:3, 3].tolist(), *quaternion_from_rotation(pose[:3, :3]).tolist()]


def _weak_bits(estimate: Estimate, pose: np.ndarray) -> int:
    """Each weak direction by its nearest axis in the frame of `pose`. One weak shift may be the way of travel."""
    rows = (estimate.weak_directions.reshape(-1, 3) @ estimate.pose[:3, :3] @ pose[:3, :3].T).reshape(-1, 6)
    axes, velocity = np.abs(rows).argmax(axis=1), pose[:3, :3] @ estimate.velocity
    shifts, speed = axes < 3, np.linalg.norm(velocity)
    if shifts.sum() == 1 and speed > _LEAST_SPEED and abs(rows[shifts][0, :3] @ velocity) > _ALONG * speed:
        axes[shifts] = DIRECTIONS.index("travel")
    return sum(1 << axis for axis in set(axes.tolist()))
