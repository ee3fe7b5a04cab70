"""Trajectories to compare: from TUM and KITTI files, and from a recording's topics."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlio_py.common import extras
from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND, stamp_of
from dlio_py.sources.opening import open_topics
from dlio_py.sources.stamps import date_unit, in_ns, stamp_of_text, words_of
from dlio_py.sources.table import Table, numbers
from dlio_py.tools.trajectory import matrices_of

_TYPES = ("Odometry", "PoseStamped", "PoseWithCovarianceStamped", "TransformStamped", "Path", "PointStamped")
_TYPES += ("NavSatFix",)  # type: ignore[assignment]
_POSITIONS, _TUM, _KITTI = 4, 8, 12  # numbers in a line
_ROUNDING = 0.02  # by which the length of a quaternion, or of a rotation's row, may differ from 1


class Poses(NamedTuple):
    stamps_ns: np.ndarray | None  # KITTI's format has none
    matrices: np.ndarray  # (N, 4, 4)
    has_attitude: bool = True


def read_file(path: Path) -> Poses:
    table = Table(path)
    if table.width not in (_POSITIONS, _TUM, _KITTI):
        raise DlioError(
            f"{path} has {table.width} numbers in a line. Give TUM's `time x y z qx qy qz qw`, `time x y z`, "
            "or KITTI's 12 numbers of a pose."
        )
    stamps_ns, rows, unit = [], [], None
    for line, cells in table.rows():
        try:
            if table.width != _KITTI:
                stamp = stamp_of_text(cells.pop(0))
                stamps_ns.append(in_ns(stamp, unit := unit or date_unit(stamp) or SECOND))
            rows.append(numbers(cells))
            if len(cells) != table.width - (table.width != _KITTI):
                raise ValueError
        except ValueError:
            raise DlioError(f"Line {line} of {path} is no pose of {table.width} numbers. Mend or remove it.") from None
    if table.width == _KITTI:
        return _of_kitti(np.array(rows), path)
    values = np.array(rows)
    if table.width == _TUM and any("".join(words_of(names[4])).endswith("w") for names in table.headers):
        values = values[:, [0, 1, 2, 4, 5, 6, 3]]
    return _of_rows(stamps_ns, values, str(path))


def read_topic(paths: Sequence[Path], topic: str, log: LogOnce) -> Poses:
    """Without a `topic`, the recording must have only one with poses."""
    with open_topics(paths, log) as source:
        kinds = {name: msgtype.rpartition("/")[2] for name, msgtype in sorted(source.types.items())}
        options = [name for name, kind in kinds.items() if kind in _TYPES]
        chosen = [name for name in options if name == topic or (not topic and kinds[name] != "NavSatFix")]
        if len(chosen) != 1:
            fix = f"Choose with `--truth {paths[0]}:TOPIC` from {', '.join(options)}."
            fix = fix if options else f"None of its topics has the type {', '.join(_TYPES)}."
            raise DlioError(f"{paths[0]} has no {f'poses on {topic}' if topic else 'single topic of poses'}. {fix}")
        rows: dict[int, list[float]] = {}
        for _, _, message in source.messages(chosen):
            rows.update(_rows_of(message))
    values = np.array(list(rows.values())).reshape(len(rows), -1 if rows else 3)
    if kinds[chosen[0]] == "NavSatFix" and rows:
        values = np.transpose(extras.load("pymap3d", "A truth of GNSS fixes").geodetic2enu(*values.T, *values[0]))
    return _of_rows(list(rows), values, f"{chosen[0]} in {paths[0]}")


def split_topic(text: str) -> tuple[str, str]:
    """`FILE`, `BAG:/topic` or `/topic`, as a path and a topic."""
    if Path(text).expanduser().exists():
        return text, ""
    if (match := re.fullmatch(r"(.+):/?([\w/]+)", text)) and Path(match[1]).expanduser().exists():
        return match[1], "/" + match[2]
    if not re.fullmatch(r"/[\w/]+", text):
        raise DlioError(f"The truth {text} does not exist. Give a TUM or KITTI file, `/TOPIC` or `BAG:/TOPIC`.")
    return "", text


def _rows_of(message: Any) -> Iterator[tuple[int, list[float]]]:
    if hasattr(message, "poses"):
        yield from (row for pose in message.poses for row in _rows_of(pose))
    elif hasattr(message, "latitude"):
        if (
            message.status.status >= 0
            and np.isfinite(place := [message.latitude, message.longitude, message.altitude]).all()
        ):
            yield stamp_of(message), place
    elif hasattr(message, "point"):
        yield stamp_of(message), [message.point.x, message.point.y, message.point.z]
    else:
        if hasattr(message, "transform"):
            p, q = message.transform.translation, message.transform.rotation
        else:
            pose = getattr(message.pose, "pose", message.pose)
            p, q = pose.position, pose.orientation
        yield stamp_of(message), [p.x, p.y, p.z, q.x, q.y, q.z, q.w]


def _of_rows(stamps_ns: list[int], rows: np.ndarray, name: str) -> Poses:
    """Trackers mark a lost target by NaN, and fill in a constant attitude if they measure none."""
    known = (np.abs(rows) < 1e15).all(axis=1)
    stamps, rows = np.array(stamps_ns, np.int64)[known], rows[known]
    if len(rows) < 3:
        raise DlioError(f"{name} holds fewer than three poses, too few to compare.")
    if (steps := np.diff(stamps)).min() < -SECOND and (steps > 0).any():
        raise DlioError(f"Time jumps back in {name}, at pose {steps.argmin() + 2}. Split it there, and give one part.")
    stamps, order = np.unique(stamps, return_index=True)
    rows, has_attitude = rows[order], bool(rows.shape[1] == 7 and (rows[:, 3:] != rows[0, 3:]).any())
    if has_attitude and np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1).max() > _ROUNDING:
        raise DlioError(f"The quaternions in {name} are not of length 1. The order is `time x y z qx qy qz qw`.")
    if not has_attitude:
        rows = np.c_[rows[:, :3], np.tile([0.0, 0.0, 0.0, 1.0], (len(rows), 1))]
    return Poses(stamps, matrices_of(rows), has_attitude)


def _of_kitti(rows: np.ndarray, path: Path) -> Poses:
    matrices = np.c_[rows, np.tile([0.0, 0.0, 0.0, 1.0], (len(rows), 1))].reshape(-1, 4, 4)
    if not (np.abs(rows) < 1e15).all():
        raise DlioError(f"{path} holds values that are no numbers. KITTI's format needs a pose in every line.")
    if np.abs(matrices[:, :3, :3] @ matrices[:, :3, :3].transpose(0, 2, 1) - np.eye(3)).max() > 2 * _ROUNDING:
        raise DlioError(f"{path} has 12 numbers in a line, but they are not the first three rows of a 4x4 pose.")
    return Poses(None, matrices)
