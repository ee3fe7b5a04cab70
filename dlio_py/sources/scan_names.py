"""What the names of a folder's files say: which of them are the scans, their order, and maybe their stamps."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from dlio_py.bags.reader import natural_order
from dlio_py.common.errors import DlioError
from dlio_py.sources.stamps import date_unit, joined, stamp_of_text, usual_step

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?", re.ASCII)
_SECONDS = re.compile(r"(?<!\d)(\d{10})[._,-](\d{1,9})(?!\d)", re.ASCII)
_DATE = re.compile(r"(?<!\d)(20\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d{1,9})(?!\d)", re.ASCII)
_TIME_OF_DAY = re.compile(r"(?<!\d)([01]\d|2[0-3])([-_:.])([0-5]\d)\2([0-5]\d)[-_:.,](\d{1,9})(?![-_:.,]?\d)", re.ASCII)
_MOST_LIDARS = 8
_LEAST_STAMP_STEP = 20  # whole numbers closer than this count scans: milliseconds that close would mean over 50 Hz
_MOST_PER_SECOND = 200  # scans, beyond which digits that could be a second and its fraction are a stamp and a count


class Names(NamedTuple):
    files: list[Path]  # in order
    numbers: list[int] | None = None  # if the names count the scans
    stamps: list[Decimal] | None = None  # if they give their times, in an unknown unit


def series_of(files: Iterable[Path]) -> list[list[Path]]:
    """Files whose names differ only in their numbers, the longest series first. A `map.pcd` thus stands alone."""
    series = defaultdict(list)
    for file in files:
        series[file.suffix.lower(), _NUMBER.sub("0", file.stem.lower())].append(file)
    return sorted((sorted(group, key=natural_order) for group in series.values()), key=lambda s: (-len(s), s[0]))


def read_names(files: list[Path]) -> Names:
    """`files` are one series."""
    stems = [file.stem for file in files]
    columns = [_counted(column) for column in zip(*map(_NUMBER.findall, stems), strict=True) if len(set(column)) > 1]
    stamps = _split_stamps(stems) or next(filter(None, map(_stamps, reversed(columns))), None)
    if stamps:
        order = sorted(range(len(files)), key=stamps.__getitem__)
        if not _take_turns([stems[n] for n in order]):
            return Names([files[n] for n in order], stamps=[stamps[n] for n in order])
    for column in () if stamps else reversed(columns):
        if all(text.isdigit() for text in column) and len(set(map(int, column))) == len(files):
            order = sorted(range(len(files)), key=lambda n: int(column[n]))
            return Names([files[n] for n in order], [int(column[n]) for n in order])
    raise DlioError(
        f"The names in {files[0].parent}, such as {files[0].name} and {files[-1].name}, do not number the scans one "
        "by one. If they are from several LiDARs or recordings, give each a folder of its own."
    )


def _take_turns(stems: list[str]) -> bool:
    """Whether a number beside the stamps keeps changing between a few values, as that of several LiDARs does."""
    rests = [_NUMBER.findall(_TIME_OF_DAY.sub("", _SECONDS.sub("", _DATE.sub("", stem)))) for stem in stems]
    return any(
        len(set(column)) <= _MOST_LIDARS and sum(a != b for a, b in pairwise(column)) > 2 * _MOST_LIDARS
        for column in zip(*rests, strict=False)
        if all(text.isdigit() for text in column)
    )


def _is_count(digits: Sequence[str]) -> bool:
    """Whether they run on one by one, as no fraction of a second does but its tenths."""
    values = [Decimal(text) for text in digits]
    return len(set(values)) == len(values) and usual_step(values) < 2 and max(map(len, digits)) > 1


def _counted(column: tuple[str, ...]) -> tuple[str, ...]:
    """In `vlp16.0001` the point only sets the count apart."""
    wholes, _, rests = zip(*(text.replace(",", ".").partition(".") for text in column), strict=True)
    return rests if len(set(wholes)) == 1 and all(rests) and _is_count(rests) else column


def _split_stamps(stems: list[str]) -> list[Decimal] | None:
    """Seconds since 1970, a date and time, or a time of day, and after any of them the fraction of a second."""
    pairs = None
    if all(dates := [_DATE.search(stem) for stem in stems]):
        with suppress(ValueError):  # the digits were no date
            texts = [("{}-{}-{}T{}:{}:{}".format(*date.groups()), date[7]) for date in dates if date]
            pairs = [(str(stamp_of_text(whole)), rest) for whole, rest in texts]
    if pairs is None and all(matches := [_SECONDS.search(stem) for stem in stems]):
        pairs = [(match[1], match[2]) for match in matches if match]
    if pairs is None and all(matches := [_TIME_OF_DAY.search(stem) for stem in stems]):
        pairs = [(str(3600 * int(m[1]) + 60 * int(m[3]) + int(m[4])), m[5]) for m in matches if m]
    stamps = joined(pairs) if pairs and not _is_count([rest for _, rest in pairs]) else None
    return stamps if stamps and usual_step(stamps) * _MOST_PER_SECOND >= 1 else None


def _stamps(column: tuple[str, ...]) -> list[Decimal] | None:
    values = [Decimal(text.replace(",", ".")) for text in column]
    if len(set(values)) < 0.9 * len(values) or max(values) >= 1 << 62:
        return None
    is_count = all(text.isdigit() for text in column) and usual_step(values) < _LEAST_STAMP_STEP
    return values if not is_count or date_unit(max(values)) else None
