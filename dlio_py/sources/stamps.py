"""Stamps from text, to the nanosecond, and their unit."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timezone
from decimal import Decimal
from itertools import pairwise
from statistics import median

from dlio_py.sensors.headers import SECOND
from dlio_py.sources.table import DATE, plain

UNITS = {"s": SECOND, "ms": 1_000_000, "us": 1_000, "ns": 1}  # in ns
_SPELLINGS = {"s": "s|secs?|seconds?", "ms": "ms|msecs?|millis.*", "us": "us|[µμ]s|usecs?|micros.*"}
_SPELLINGS["ns"] = "ns|nsecs?|nanos.*"
_TIME_NAME = re.compile(r"time|stamp|^ts?$|^(t )?(s|secs?|seconds|ms|millis|us|micros|ns|nanos)$")
_LATEST_NS = 1 << 62
_DATES = range(946_684_800, 4_102_444_800)  # s: the years 2000 to 2099
_BURST = 8  # samples that a driver may stamp alike


def words_of(name: str) -> list[str]:
    """Of a column's name, however they are joined: `gyroX`, `gyro_x`, `Gyro X`."""
    return re.findall(r"[^\W_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def stamp_of_text(cell: str) -> Decimal:
    """A number, or a date and time in seconds. Without a zone, that is UTC. Raises ValueError for anything else."""
    if ":" in cell and (match := DATE.fullmatch(cell)):
        year, month, day, hour, minute, second, zone = match.groups()
        whole = datetime(*map(int, (year or 1970, month or 1, day or 1, hour, minute)), tzinfo=timezone.utc)  # type: ignore[misc, arg-type]
        ahead = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[-2:])) if zone and zone != "Z" else 0
        return int(whole.timestamp()) - 60 * ahead + Decimal(second.replace(",", "."))
    try:
        value = Decimal(cell if cell.replace(".", "", 1).isdigit() else plain(cell))
        if value.is_finite() and abs(value) < _LATEST_NS:
            return value
    except ArithmeticError:
        pass
    raise ValueError(cell)


def in_ns(value: Decimal, unit: int) -> int:
    if abs(stamp_ns := round(value * unit)) >= _LATEST_NS:
        raise ValueError(value)
    return stamp_ns


def usual_step(values: Sequence[Decimal]) -> Decimal:
    ordered, lag = sorted(values), min(_BURST, len(values) // 4 + 1)
    return median([b - a for a, b in zip(ordered, ordered[lag:], strict=False)] or [Decimal(0)]) / lag


def date_unit(value: Decimal) -> int | None:
    """The unit in which a stamp is a date of this century."""
    return next((unit for unit in UNITS.values() if int(value * unit) // SECOND in _DATES), None)


def unit_of(values: Sequence[Decimal], longest_step_ns: int, name: str = "") -> int:
    """That which a column's name states. Else units are a thousand apart, so only one gives a plausible rate."""
    stated = [unit for key, unit in UNITS.items() if any(re.fullmatch(_SPELLINGS[key], w) for w in words_of(name)[-1:])]
    step = usual_step(values)
    fitting = [unit for unit in UNITS.values() if step * unit < longest_step_ns] or [1]
    dated = date_unit(median(values))
    return stated[0] if stated else dated if dated and dated in fitting else fitting[0]


def joined(pairs: Sequence[tuple[str, str]]) -> list[Decimal]:
    """Seconds from whole seconds and the digits after them.

    Programs drop zeros at either end of those digits, so it takes the reading whose steps are the more even.
    """
    digits = -(-max(len(rest) for _, rest in pairs) // 3) * 3
    readings = [[Decimal(f"{whole}.{rest.zfill(width)}") for whole, rest in pairs] for width in (0, digits)]

    def unevenness(values: list[Decimal]) -> Decimal:
        steps = [b - a for a, b in pairwise(sorted(values))] or [Decimal(0)]
        usual = median(steps)
        return sum((abs(step - usual) for step in steps), Decimal(0))

    return min(readings, key=unevenness)


def time_columns(names: Sequence[str]) -> list[list[int]]:
    """The ways in which a header gives the time: by a column, or by two with seconds and nanoseconds."""
    words = [words_of(name) or [""] for name in names]
    for n, (first, second) in enumerate(pairwise(words)):
        if first[-1] in ("sec", "secs", "seconds") and re.fullmatch(_SPELLINGS["ns"], second[-1]):
            return [[n, n + 1]]
    found = [n for n, name in enumerate(words) if _TIME_NAME.search(" ".join(name))]
    # ROS's exports have the arrival time too.
    return [[n] for n in [n for n in found if "header" in words[n]] or found]


def stamp_reader(columns: Sequence[int]) -> Callable[[list[str]], Decimal]:
    """What gives the stamp of a row, from one of its cells or from two."""
    if len(columns) == 1:
        return lambda cells: stamp_of_text(cells[columns[0]])
    return lambda cells: stamp_of_text(cells[columns[0]]) + stamp_of_text(cells[columns[1]]) / SECOND
