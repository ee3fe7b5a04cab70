"""The stamps of a folder's scans: from a times file, the names or the points, and else from an assumed rate."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice, pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.sensors.headers import SECOND
from dlio_py.sensors.lidar import USUAL_PERIOD_NS
from dlio_py.sources.scan_files import ScanReader, times_of
from dlio_py.sources.scan_names import Names
from dlio_py.sources.stamps import (
    date_unit,
    in_ns,
    joined,
    stamp_of_text,
    stamp_reader,
    time_columns,
    unit_of,
    usual_step,
)
from dlio_py.sources.table import Row, Table, is_value

LONGEST_STEP_NS = 5 * SECOND  # scans farther apart cannot be tracked; the next smaller unit would mean 200 Hz
_TIMES_FILE = re.compile(
    r"((lidar|scan|cloud|point|frame|velo|pcd)[a-z]*[ _-]?)?(time|(time[ _-]?)?stamp)s?\.(txt|csv|tsv)"
)
_YEAR_NS = 365 * 86_400 * SECOND
_FIRST_POINTS = 4096  # of a file, which show when its sweep was


class Timed(NamedTuple):
    files: list[Path]
    stamps_ns: list[int]
    how: str  # where they are from, in words
    times_file: Path | None = None


class Times(NamedTuple):
    """The content of a times file."""

    stamps_ns: list[int]
    rows: list[Row]
    numbers: list[int] | None  # of the scans, if a column counts them

    def by_line(self) -> dict[int, int]:
        """KITTI leaves the line of a lost scan empty."""
        return {line - self.rows[0][0]: stamp_ns for (line, _), stamp_ns in zip(self.rows, self.stamps_ns, strict=True)}


def stamp_scans(names: Names, times_file: Path | None, reader: ScanReader, log: LogOnce) -> Timed:
    timed = _from_times_file(names, times_file, log) if times_file else None
    if timed is None and names.stamps:
        timed = Timed(names.files, _in_ns(names.stamps, names.files[0].parent), "their names")
        _doubt_names(names.stamps, timed, log)
        timed = _without_strays(timed, log)
    timed = timed or _from_points(names.files, reader) or _assumed(names, log)
    for (before, earlier_ns), (file, stamp_ns) in pairwise(zip(timed.files, timed.stamps_ns, strict=True)):
        if stamp_ns < earlier_ns:
            raise DlioError(
                f"By {timed.how}, {file} was taken {(earlier_ns - stamp_ns) / SECOND:.3f} s before {before.name}. "
                "Give a times.txt whose stamps rise, or move the scans from there on to a folder of their own."
            )
    return timed


def _doubt_names(stamps: list[Decimal], timed: Timed, log: LogOnce) -> None:
    """Numbers that are no dates may count every 20th scan, or be a time of day such as 123059."""
    steps, folder = [b - a for a, b in pairwise(stamps)], timed.files[0].parent
    is_even = all(stamp == int(stamp) for stamp in stamps) and min(steps) > 0 and not any(s % min(steps) for s in steps)
    steps_ns = [b - a for a, b in pairwise(timed.stamps_ns)]
    skips_to_minute = any(round(step_ns / SECOND) in (40, 41) for step_ns in steps_ns)
    if not date_unit(median(stamps)) and (is_even or skips_to_minute):
        log.warn(
            f"times.names:{folder}",
            f"The numbers in the names in {folder} are taken as stamps, {median(steps_ns) / SECOND:g} s apart. If they "
            "count scans or are times of day, put a times.txt there, with one line of seconds for each scan.",
        )


def _without_strays(timed: Timed, log: LogOnce) -> Timed:
    """A `1.pcd` among files that are named by their dates is none of the scans."""
    middle_ns = timed.stamps_ns[len(timed.files) // 2]
    kept = {file: ns for file, ns in zip(timed.files, timed.stamps_ns, strict=True) if abs(ns - middle_ns) < _YEAR_NS}
    if not 0 < len(timed.files) - len(kept) <= len(kept) / 4:
        return timed
    first, *more = (file for file in timed.files if file not in kept)
    left = f"{first}" + f" and {len(more)} more" * bool(more)
    log.warn(f"times.strays:{first}", f"Leaving out {left}: as a stamp, its name is years from those of the scans.")
    return timed._replace(files=list(kept), stamps_ns=list(kept.values()))


def find_times_file(folders: Sequence[Path]) -> Path | None:
    files = (file for folder in folders for file in sorted(folder.glob("*.[tTcC][xXsS][tTvV]")))
    return next((file for file in files if _TIMES_FILE.fullmatch(file.name.lower())), None)


def read_times(path: Path) -> Times:
    table = Table(path)
    rows = list(table.rows()) if table.head else []
    if not rows:
        raise DlioError(f"{path} holds no stamps. Give it one line for each scan, with its time in seconds.")
    columns = {n: [cells[n] for _, cells in table.head] for n in range(table.width) if is_value(table.head[0][1][n])}
    counters = [n for n in columns if len(columns) > 1 and _counts(columns[n])][:1]
    header = table.headers[0][: table.width] if table.headers else []
    named = [option for option in time_columns(header) if option[0] in columns and option != counters]
    rising = [[n] for n in columns if n not in counters and _rises(columns[n])]
    rising.sort(key=lambda option: _may_count(columns[option[0]]))
    is_split = list(columns) == [0, 1] and not counters and all(cell.isdigit() for cell in columns[0] + columns[1])
    is_split = is_split and (len(set(columns[0])) < len(columns[0]) or not rising)  # seconds, and their fraction
    chosen = (named or rising or [list(columns)[:1]])[0]
    stamp_of, values = stamp_reader(chosen), []
    for line, cells in rows:
        try:
            values.append(stamp_of(cells))
            if (is_split and not "".join(cells[:2]).isdigit()) or (counters and not cells[counters[0]].isdigit()):
                raise ValueError
        except (ValueError, IndexError):
            raise DlioError(f"Line {line} of {path} has no stamp: {' '.join(cells)[:60]!r}. Mend that line.") from None
    if is_split:
        values = joined([(cells[0], "".join(cells[1:2]) or "0") for _, cells in rows])
    name = header[chosen[0]] if named else ""
    return Times(_in_ns(values, path, name), rows, [int(cells[counters[0]]) for _, cells in rows] if counters else None)


def _counts(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells) and usual_step([*map(Decimal, cells)]) < 2


def _may_count(cells: list[str]) -> bool:
    """As the numbers of every fifth scan do."""
    return all(map(str.isdecimal, cells)) and not date_unit(Decimal(cells[0]))


def _rises(cells: list[str]) -> bool:
    with suppress(ValueError):
        return sum(a < b for a, b in pairwise(map(stamp_of_text, cells))) >= 0.9 * (len(cells) - 1)
    return False


def _in_ns(values: list[Decimal], origin: Path, name: str = "") -> list[int]:
    if len(values) > 1 and not usual_step(values):
        fix = "If a spreadsheet has rounded them, export them with all digits."
        raise DlioError(f"The stamps in {origin} do not rise from scan to scan: many are {values[1]}. {fix}")
    unit = unit_of(values, LONGEST_STEP_NS, name)
    try:
        return [in_ns(value, unit) for value in values]
    except ValueError as error:
        raise DlioError(f"The stamp {error} in {origin} is far from the others. Mend or remove it.") from None


def _from_times_file(names: Names, path: Path, log: LogOnce) -> Timed | None:
    """A row belongs to the file that it names, or else to that in its place, or else to that of its number."""
    times, files = read_times(path), names.files
    by_name = {
        re.split(r"[/\\]", cell)[-1]: stamp_ns
        for (_, cells), stamp_ns in zip(times.rows, times.stamps_ns, strict=True)
        for cell in cells
    }
    options: list[Sequence[int | None]] = [[by_name.get(file.name) for file in files]]
    if names.numbers and times.numbers:
        options.append(list(map(dict(zip(times.numbers, times.stamps_ns, strict=True)).get, names.numbers)))
    first, has_surplus = 0, len(times.stamps_ns) > len(files)
    if len(times.stamps_ns) == len(files):
        options.append(times.stamps_ns)
    if names.numbers:
        by_line = times.by_line()
        first = int(names.numbers[0] > 0 and names.numbers[-1] == max(by_line) + 1)  # the names count from 1
        options.append([by_line.get(number - first) for number in names.numbers])
    for stamps_ns in options:
        if None not in stamps_ns:
            if stamps_ns is options[-1] and names.numbers and names.numbers[0] == 1 and has_surplus and not first:
                text = f"{path} has more stamps than there are scans, and {files[0].name} is given the second."
                log.warn(f"times.first:{path}", f"{text} If the names count from 1, remove the surplus last lines.")
            return Timed(files, list(stamps_ns), str(path), path)  # type: ignore[arg-type]
    misfit = (
        f"{path} has {len(times.stamps_ns)} stamps, for the {len(files)} scans {files[0].name} to {files[-1].name}."
    )
    if not names.stamps:
        raise DlioError(f"{misfit} Give it one line for each scan, or move it away if it belongs to other data.")
    log.warn(f"times.misfit:{path}", f"{misfit} It is not used.")
    return None


def _from_points(files: list[Path], reader: ScanReader) -> Timed | None:
    """None unless the points' times run on from one file to the next."""
    scans = (times_of(records) for file in files if (records := reader.read(file)) is not None)
    spans = [(float(times.min()), float(times.max())) for times in islice(scans, 3) if len(times)]
    if len(spans) < 2 or not all(b[0] - a[0] > max(a[1] - a[0], b[1] - b[0]) / 2 for a, b in pairwise(spans)):
        return None
    stamps = {}
    for file in files:
        if (records := reader.read(file, _FIRST_POINTS)) is not None and not len(times_of(records)):
            records = reader.read(file)
        if records is not None and len(times := times_of(records)):
            stamps[file] = Decimal(times.min().item())
        elif records is not None:
            reader.skip(file, "its points have no times, unlike those of the other files")
    return Timed(list(stamps), _in_ns(list(stamps.values()), files[0].parent), "the times of their points")


def _assumed(names: Names, log: LogOnce) -> Timed:
    folder, rate, numbers = names.files[0].parent, SECOND / USUAL_PERIOD_NS, names.numbers or []
    log.warn(
        f"times.assumed:{folder}",
        f"Nothing says when the scans in {folder} were taken, so their numbers are taken to count at {rate:g} Hz. "
        "At another rate, stamps and speeds are wrong. Put a times.txt there, with one line of seconds for each scan.",
    )
    stamps = [Decimal(number * USUAL_PERIOD_NS) for number in numbers]
    return Timed(names.files, _in_ns(stamps, folder, "ns"), "an assumed rate")
