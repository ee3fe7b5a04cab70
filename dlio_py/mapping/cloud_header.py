"""The header of a PCD or PLY file: its text encoding, and the layout of the points that follow."""

from __future__ import annotations

import codecs
from functools import lru_cache
from typing import NamedTuple, TextIO

_LONGEST_HEADER = 1000  # lines
_PLY_NAMES = "char uchar short ushort int uint float double int8 uint8 int16 uint16 int32 uint32 float32 float64"
_PLY_TYPES = dict(zip(_PLY_NAMES.split(), 2 * ["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"], strict=True))
_CODECS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")  # a longer mark may begin with a shorter one
OTHER_SPACES = str.maketrans(dict.fromkeys(';"\xa0\0\x1a', " ") | {"\N{MINUS SIGN}": "-"})


class CloudLayout(NamedTuple):
    encoding: str  # "ascii", "binary", "binary_compressed", "las", or "other", which open3d reads
    points: int
    names: list[str]  # of each number in a point
    types: list[str]
    is_last: bool = True  # nothing follows the points


def codec_of(start: bytes) -> tuple[str, int]:
    """The encoding, by its byte order mark or else by the zeros around the first letters; and that mark's size."""
    for codec in _CODECS:
        if start.startswith(mark := codecs.encode("\ufeff", codec)):
            return codec, len(mark)
    if not any(zeros := [byte == 0 for byte in start]):
        return "utf-8", 0
    return next((codec for codec in _CODECS if [b == 0 for b in "text".encode(codec)[:4]] == zeros), "utf-8"), 0


def header_lines(text: TextIO) -> list[str]:
    lines = []
    for _ in range(_LONGEST_HEADER):
        lines.append(text.readline(1 << 16))
        if _words(lines[-1])[:1] in (["data"], ["end_header"]):
            return lines
    raise ValueError


def layout_of(header: list[str]) -> CloudLayout:
    """Raises ValueError or LookupError if the lines describe no points."""
    lines = [words for words in map(_words, header) if words]
    return (_ply_layout if lines[-1][0] == "end_header" else _pcd_layout)(lines)


@lru_cache
def _words(line: str) -> list[str]:
    return line.lower().translate(OTHER_SPACES).split()


def _pcd_layout(lines: list[list[str]]) -> CloudLayout:
    header = {words[0]: words[1:] for words in lines}
    if header["data"][0] not in ("ascii", "binary", "binary_compressed"):
        raise ValueError
    counts = header.get("count", ["1"] * len(header["fields"]))
    fields = zip(header["fields"], header["type"], header["size"], counts, strict=True)
    numbers = [(name, f"<{kind}{size}") for name, kind, size, n in fields for _ in range(min(int(n), 1 << 16))]
    count = int(header["points"][0]) if "points" in header else int(header["width"][0]) * int(header["height"][0])
    return CloudLayout(header["data"][0], count, [name for name, _ in numbers], [kind for _, kind in numbers])


def _ply_layout(header: list[list[str]]) -> CloudLayout:
    encoding = next((words[1] for words in header if words[0] == "format"), "")
    elements = [n for n, words in enumerate(header) if words[0] in ("element", "end_header")]
    place = [header[n][1:2] for n in elements].index(["vertex"])
    properties = [words for words in header[elements[place] : elements[place + 1]] if words[0] == "property"]
    order = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}[encoding]
    is_plain = place == 0 and all(words[1] != "list" for words in properties)
    names, types = [words[-1] for words in properties], [order + _PLY_TYPES[words[-2]] for words in properties]
    count, is_last = int(header[elements[place]][2]), place + 2 == len(elements)
    return CloudLayout(encoding.split("_")[0] if is_plain else "other", count, names, types, is_last)
