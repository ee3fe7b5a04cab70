"""Tables of numbers as people save them: any separator, a header or none, titles, comments and decimal commas."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from dlio_py.common.errors import DlioError
from dlio_py.mapping.cloud_header import codec_of

Row = tuple[int, list[str]]  # the line's number, and its cells
DATE = re.compile(r"(?:(\d{4})[-/](\d\d)[-/](\d\d)[T ])?(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(Z|[-+]\d\d:?\d\d)?", re.ASCII)
_HEAD = 400  # lines that show the layout
_SEPARATORS = (";", "\t", "|", ",", None)  # the last is any white space
_COMMENTS = ("#", "%", "//")
_PLAINER = str.maketrans({"\xa0": " ", "\u202f": " ", "\0": None, "\x1a": None, "\N{MINUS SIGN}": "-"})
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?|[-+]?\d{1,3}(\.\d{3}){2,}")
_GROUPED = re.compile(r"[-+]?\d{1,3}(,\d{3})+(\.\d+)?")
_SPACED = re.compile(r"[-+]?\d{1,3}([ ']\d{3})+([.,]\d+)?")
_SPACE_IN_CELL = re.compile(r"(?<=\d{4}[-/]\d\d[-/]\d\d) (?=\d\d?:)")  # between a date and its time
_WORD = re.compile(r"(?:\s*[\[(][^\])]*[\])]|\S)+")  # a name keeps the unit that follows it in brackets


class Table:
    """The layout is told from the first lines. `rows` then reads the file, however long it is."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = list(islice(self._lines(), _HEAD))
        data = [(number, line) for number, line in lines if not line.startswith(_COMMENTS)]
        sample = [line for _, line in data[len(data) // 2 :][:10]]
        self._separator = max(_SEPARATORS, key=lambda separator: _fitness(sample, separator))
        rows = [(number, _split(line, self._separator)) for number, line in data]
        shapes = [(len(cells), sum(map(is_value, cells))) for _, cells in rows]
        usual = Counter(shape for shape in reversed(shapes) if shape[1]).most_common(1)
        self.width, values = usual[0][0] if usual else (0, 1)
        # A title may hold a number too, but not half as many as a row.
        first = next((n for n, shape in enumerate(shapes) if 2 * shape[1] > values), len(rows))
        is_pair = self._separator == "," and self.width == 2
        if is_pair and 0 < first < len(rows) and rows[first - 1][1] == rows[first][1][:1]:
            first -= 1  # a whole number, above others with a decimal comma
        self.head = [row for row, shape in zip(rows, shapes, strict=True) if shape == (self.width, values)]
        self._first_line = rows[first][0] if first < len(rows) else 0
        above = [self._names(line) for number, line in lines if number < self._first_line]
        self.headers = list(filter(None, reversed(above)))  # the nearest first

    def rows(self) -> Iterator[Row]:
        """All from the first row of numbers on, whatever they hold, but for comments and empty ones."""
        for number, line in self._lines():
            is_row = number >= self._first_line and not line.startswith(_COMMENTS)
            if is_row and (cells := _split(line, self._separator)):
                yield number, cells

    def _names(self, line: str) -> list[str]:
        """Empty unless the line has a name for each column. The last columns may be named, and left empty."""
        line = line.lstrip("#%/ ") if line.startswith(_COMMENTS) else line
        names = _split(line, self._separator) if self._separator else [name.strip('"') for name in _WORD.findall(line)]
        if len(names) == self.width or (len(names) > self.width and self._separator):
            return names
        names = _WORD.findall(re.sub(r"[,;|]", " ", line))
        return names if len(names) == self.width else []

    def _lines(self) -> Iterator[tuple[int, str]]:
        try:
            with self.path.open("rb") as file:
                codec, _ = codec_of(file.read(4))
            with self.path.open(encoding=codec, errors="replace") as text:
                for number, line in enumerate(iter(lambda: text.readline(1 << 16), ""), 1):
                    line = line if line.isascii() and line[:-1].isprintable() else line.translate(_PLAINER)
                    if line := line.strip("\ufeff \r\n"):
                        yield number, line
        except OSError as error:
            raise DlioError(f"Cannot read {self.path}: {error.strerror}. Check the path.") from None


def plain(cell: str) -> str:
    """A number as Python spells it."""
    cell = re.sub("[ ']", "", cell) if _SPACED.fullmatch(cell) else cell
    if _DECIMAL_COMMA.fullmatch(cell):
        return cell.replace(".", "").replace(",", ".")
    return cell.replace(",", "") if _GROUPED.fullmatch(cell) else cell


def numbers(cells: list[str]) -> list[float]:
    """Raises ValueError if one is none."""
    try:
        return list(map(float, cells))
    except ValueError:
        return [float(plain(cell)) for cell in cells]


def is_value(cell: str) -> bool:
    try:
        return bool(numbers([cell]))
    except ValueError:
        return DATE.fullmatch(cell) is not None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return (_SPACE_IN_CELL.sub("T", line) if ":" in line else line).replace('"', "").split()
    cells = line.split(separator)
    if '"' in line:
        line = line if separator == "\t" else line.replace("\t", " ")
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _fitness(lines: list[str], separator: str | None) -> tuple[int, int]:
    """The most numbers, and then the fewest other cells."""
    kinds = [is_value(cell) for line in lines for cell in _split(line, separator)]
    return sum(kinds), -len(kinds)
