"""An IMU's samples from a CSV or text file."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import ImuConfig
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.imu_faults import STANDARD_GRAVITY
from dlio_py.sources.scan_names import series_of
from dlio_py.sources.stamps import UNITS, in_ns, stamp_reader, time_columns, unit_of, usual_step, words_of
from dlio_py.sources.table import Table, is_value, numbers

SUFFIXES = (".csv", ".txt", ".tsv", ".dat", ".log")
NAMES = ("gyro_x", "gyro_y", "gyro_z", "accel_x", "accel_y", "accel_z")
_KINDS = (
    re.compile(r"gyr|ang(ular)? ?(vel|rate|speed)|omega|rotation ?rate|rate ?of ?turn|^(imu )?(w|g)( rs s)?$"),
    re.compile(r"^(?!.*(ang|free|user)).*acc|^(imu )?(a|f)( rs s)?$"),
)
_IMU_FOLDER, _IMU_NAME = re.compile(r"imu\d*(_data)?", re.IGNORECASE), re.compile(r"\bimu")
_OTHER_NAME = re.compile(r"pose|traj|odom|truth|\bgt\b|calib|bias|result")  # as in imu_poses.txt
_DERIVED = re.compile(r"cov|bias|std|sigma|var|err|offset|accura")
_UNIT = re.compile(r"[\[(].*|[ _](m?dps|deg\w*|rad\w*|rps|m?g|mps2|ms2|mss|m_s\w*)([/^].*)?$|°.*", re.IGNORECASE)
_LONGEST_STEP_NS = SECOND // 5  # no IMU of use is slower, and the next smaller unit would make it one of 5 kHz
_FEWEST_ROWS = 10  # a file with fewer is a calibration or a note. So many files named alike are one for each scan
_NEAR_GRAVITY, _MOSTLY = 0.3, 0.7  # a carried accelerometer is within this share of gravity for that share of the time
_ECHOED = 40  # cells in a line of `ros2 topic echo --csv`


class ImuTable(NamedTuple):
    stamps_ns: np.ndarray
    readings: np.ndarray  # (N, 6): the gyro, then the accelerometer


class _Columns(NamedTuple):
    time: list[int]
    readings: list[int]
    names: Sequence[str] = ()
    units: Sequence[str] = ()  # from a line below the names


def find_tables(folders: Sequence[Path]) -> list[Path]:
    """In the first folder that has any: files that name the columns of both sensors, or are themselves named `imu`."""
    for folder in folders:
        inner = [*folder.glob("[iI][mM][uU]*/*"), *folder.glob("mav0/imu*/*")]
        files = [*folder.glob("*"), *(file for file in inner if _IMU_FOLDER.fullmatch(file.parent.name))]
        series = series_of(file for file in files if file.suffix.lower() in SUFFIXES and not file.name.startswith("."))
        found = [file for alike in series if len(alike) < _FEWEST_ROWS for file in alike if _is_imu(file, folder)]
        if found:
            return found
    return []


def _is_imu(file: Path, folder: Path) -> bool:
    name = " ".join(words_of(str(file.relative_to(folder))))
    with suppress(DlioError):
        if file.is_file() and len((table := Table(file)).head) >= _FEWEST_ROWS:
            is_named = _IMU_NAME.search(name) and not _OTHER_NAME.search(name) and table.width > 2
            return bool(is_named) or any(all(_axis_columns(names)) for names in table.headers)
    return False


def read_samples(path: Path, config: ImuConfig, log: LogOnce) -> ImuTable:
    table = Table(path)
    if len(table.head) < 2:
        raise DlioError(f"{path} holds no rows of numbers. An IMU table has one for each sample.")
    columns = _named_columns(table) or _plain_columns(table)
    stamp_of, first = stamp_reader(columns.time), []
    for _, cells in table.head:
        with suppress(ValueError):
            first.append(stamp_of(cells))
    if not first or not usual_step(first):
        raise DlioError(
            f"The stamps in {path} do not rise from row to row: line {table.head[1][0]} has "
            f"{table.head[1][1][columns.time[0]]!r}. If a spreadsheet has rounded them, export them with all digits."
        )
    name = columns.names[columns.time[0]] if columns.names else ""
    unit = unit_of(first, _LONGEST_STEP_NS, name)
    stamps_ns, readings, skipped = array("q"), array("d"), []
    for number, cells in table.rows():
        try:
            if len(cells) > (len(columns.names) or table.width) or (len(cells) < table.width and not columns.names):
                raise ValueError  # its columns may have moved
            stamp_ns, reading = in_ns(stamp_of(cells), unit), numbers([cells[n] for n in columns.readings])
        except (ValueError, IndexError):
            skipped.append(number)
            continue
        stamps_ns.append(stamp_ns)
        readings.extend(reading)
    if len(stamps_ns) <= len(skipped):
        raise DlioError(f"Most lines of {path}, such as line {skipped[0]}, lack a stamp or one of the six readings.")
    if skipped:
        lines = f"line {skipped[0]}" + f" and {len(skipped) - 1} more" * (len(skipped) > 1)
        log.warn(f"imu.rows:{path}", f"Skipping {lines} of {path}: a row needs a stamp and six readings.")
    places = [
        ", ".join(str(n + 1) for n in part) for part in (columns.time, columns.readings[:3], columns.readings[3:])
    ]
    unit_name = next(name for name in UNITS if UNITS[name] == unit)
    text = f"the time in {unit_name} is column {places[0]}, the gyro {places[1]}, and the accelerometer {places[2]}"
    log.info(f"imu.table:{path}", f"IMU table {path}: {text}.")
    return ImuTable(np.array(stamps_ns), np.frombuffer(readings).reshape(-1, 6) * _scales(columns, config))


def _scales(columns: _Columns, config: ImuConfig) -> list[float]:
    """From the units in the header. The front end tells g from m/s^2, and applies the units that are set."""
    scales = []
    for axis, column in enumerate(columns.readings):
        unit = match[0].lower() if columns.names and (match := _UNIT.search(columns.names[column])) else ""
        unit = unit or "".join(columns.units[column : column + 1]).lower()
        in_degrees = axis < 3 and config.gyro_unit == "auto" and re.search("deg|dps|°|º|\ufffd", unit)
        scales.append((math.pi / 180 if in_degrees else 1.0) * (1e-3 if re.search(r"mg\b|mdps|mdeg|mrad", unit) else 1))
    return scales


def _axis_columns(names: Sequence[str]) -> list[list[int]]:
    """For each of NAMES, the columns that may be it."""
    found: list[list[int]] = [[] for _ in NAMES]
    for column, name in enumerate(names):
        text = " ".join(words_of(_UNIT.sub("", name.strip())))
        if match := re.fullmatch(r"(?P<kind>.+?) ?(?P<axis>[xyz])( axis)?", text) or re.fullmatch(
            r"(?P<axis>[xyz]) ?(?P<kind>.+)", text
        ):
            for kind, pattern in enumerate(_KINDS):
                if pattern.search(match["kind"]) and not _DERIVED.search(text):
                    found[3 * kind + "xyz".index(match["axis"])].append(column)
    return found


def _named_columns(table: Table) -> _Columns | None:
    """None if no header names any of the readings."""
    for below, names in pairwise([[], *table.headers]):
        found, times = _axis_columns(names[: table.width]), time_columns(names[: table.width])
        if not any(found):
            continue
        rest = set(range(table.width)).difference(*found)
        times = times or [[column] for column in rest if len(rest) == 1]
        for wanted, options in zip(("time", *NAMES), ([time[0] for time in times], *found), strict=True):
            exact = [column for column in options if names[column].strip().lower() == wanted]
            if len(options) != 1 and len(exact) != 1:
                rivals = " and ".join(repr(names[column]) for column in options)
                raise _ambiguous(
                    table, f"{rivals} may each be `{wanted}`" if options else f"none with numbers is named `{wanted}`"
                )
            options[:] = exact or options
            times = [time for time in times if wanted != "time" or time[0] in options]
        return _Columns(times[0], [options[0] for options in found], names, below)
    return None


def _plain_columns(table: Table) -> _Columns:
    """The time comes first or last. Of the two sensors, the accelerometer is the one that feels gravity."""
    if table.width == _ECHOED and not is_value(table.head[0][1][2]):
        return _Columns([0, 1], [16, 17, 18, 28, 29, 30])
    if table.width != 7:
        raise _ambiguous(table, f"there are {table.width} without names that it knows, where 7 would need none")
    for time in (0, 6):
        with suppress(ValueError):
            steps = np.diff([float(stamp_reader([time])(cells)) for _, cells in table.head])
            if max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9:
                break
    else:
        raise _ambiguous(table, "neither the first nor the last rises as a time does")
    others = [column for column in range(7) if column != time]
    try:
        values = np.array([numbers([cells[column] for column in others]) for _, cells in table.head])
    except ValueError:
        raise _ambiguous(table, "not all of them hold numbers") from None
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(values.reshape(-1, 2, 3), axis=2)
    shares = [np.mean(np.abs(sizes / gravity - 1) < _NEAR_GRAVITY, axis=0) for gravity in (1.0, STANDARD_GRAVITY)]
    first, second = np.max(shares, axis=0) > _MOSTLY
    if first == second:
        raise _ambiguous(table, f"{'both' if first else 'neither'} of its two sets of three could be feeling gravity")
    return _Columns([time], others[3:] + others[:3] if first else others)


def _ambiguous(table: Table, why: str) -> DlioError:
    return DlioError(
        f"Cannot tell the columns of the IMU table {table.path}: {why}. Name them in its first line, in their order: "
        f"`time`, `{'`, `'.join(NAMES)}`, and any other word for each of the rest. "
        "To run without the IMU, pass `--set imu.topic=none`."
    )
