"""Charts with axes, drawn with Pillow. Loading and running matplotlib would take longer than a short bag's odometry."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Tick = tuple[float, str]
SMALL, NORMAL, LARGE = 12, 14, 17  # pixels of font size
LINE, DOT, SQUARE, RING, BAR = range(5)  # how points are drawn
_FINE = 2  # a chart is drawn so many times finer and then reduced, which smooths its lines
_NEAREST = 0  # Pillow has moved its name for this filter
_TICK, _GRID = 5, "#e6e6e6"


class Axis(NamedTuple):
    low: float  # at the left, or the bottom
    high: float
    ticks: Sequence[Tick]
    label: str = ""


def linear_axis(low: float, high: float, most_ticks: int, label: str = "") -> Axis:
    """With ticks at 1, 2 or 5 times a power of ten."""
    least = (high - low) / most_ticks
    step = next(step for step in (n * 10.0 ** math.floor(math.log10(least)) for n in (1, 2, 5, 10)) if step >= least)
    values = (n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return Axis(low, high, [(value, f"{value:.10g}") for value in values], label)


def log_axis(low: float, high: float, most_ticks: int, label: str = "") -> Axis:
    """For the base-10 logarithms of values from `low` to `high`."""
    low, high = math.log10(low), math.log10(high)
    powers = range(math.ceil(low), math.floor(high) + 1, math.ceil((high - low) / most_ticks))
    return Axis(low, high, [(power, f"{10.0**power:g}") for power in powers], label)


def write(
    page: Image.Image,
    text: str,
    at: tuple[float, float],
    anchor: tuple[float, float],
    size: int = NORMAL,
    turn: bool = False,
) -> None:
    """`anchor` is the point of the text that lies `at`, in shares of its width and height. With `turn`, it runs up."""
    mask = _lettering(text, size).rotate(90 * turn, expand=True)
    page.paste("black", (round(at[0] - anchor[0] * mask.width), round(at[1] - anchor[1] * mask.height)), mask)


def width_of(text: str, size: int) -> int:
    return _lettering(text, size).width


@functools.lru_cache
def _lettering(text: str, size: int) -> Image.Image:
    text = "".join(letter if letter.isprintable() else " " for letter in text)  # one line, whatever a name holds
    font = _font(size, text.isascii())
    encoding = "utf-8" if isinstance(font, ImageFont.FreeTypeFont) else "latin-1"
    text = text.encode(encoding, "replace").decode(encoding)
    mask = Image.new("L", (font.getmask(text or " ").size[0] + 2, round(1.3 * size)))
    ImageDraw.Draw(mask).text((0, 0), text, 255, font)
    return mask


@functools.cache
def _font(size: int, is_ascii: bool) -> Any:
    """Pillow's own font has few letters beyond ASCII, and one size before version 10.1."""
    with suppress(TypeError, ImportError):
        if is_ascii:
            return ImageFont.load_default(size)
    with suppress(OSError, ImportError):
        return ImageFont.truetype("DejaVuSans.ttf", size)
    with suppress(TypeError, ImportError):
        return ImageFont.load_default(size)
    return ImageFont.load_default()


class Chart:
    """Draws lines, marks and notes inside one frame, and puts that on a page with its axes and legend."""

    def __init__(self, box: tuple[int, int, int, int], x: Axis, y: Axis, background: Image.Image | None = None) -> None:
        """`box` is its left, top, width and height on the page. Without a `background`, it gets a grid."""
        self._box, self._x, self._y = box, x, y
        size = _FINE * box[2], _FINE * box[3]
        self._image = (
            Image.new("RGB", size, "white") if background is None else background.convert("RGB").resize(size, _NEAREST)
        )
        self._draw = ImageDraw.Draw(self._image, "RGBA")
        self._legend: list[tuple[str, str, int]] = []
        self._notes: list[tuple[str, float]] = []
        for value, _ in x.ticks if background is None else ():
            self.plot(([value, value], [y.low, y.high]), _GRID, width=1)
        for value, _ in y.ticks if background is None else ():
            self.plot(([x.low, x.high], [value, value]), _GRID, width=1)

    def plot(self, points: Any, color: str, style: int = LINE, label: str = "", width: float = 1.5) -> None:
        """`points` are all x, and all y."""
        _mark(self._draw, self._pixels(*points), color, style, width)
        if label:
            self._legend.append((label, color, style))

    def shade(self, start: float, end: float, color: str) -> None:
        """Tints the whole height between two x."""
        (left, top), (right, bottom) = self._pixels([start, end], [self._y.high, self._y.low]).tolist()
        self._draw.rectangle((left - 1, top, right + 1, bottom), color + "40")

    def note(self, text: str, x: float) -> None:
        """Writes along the top, from `x` on or as near as fits, unless an earlier note is in the way."""
        width = width_of(text, SMALL)
        left = max(min(self._pixels([x], [0])[0, 0] / _FINE, self._box[2] - width - 3), 3)
        if all(left > at + width_of(other, SMALL) + 6 or left + width + 6 < at for other, at in self._notes):
            self._notes.append((text, left))

    def draw_on(self, page: Image.Image, legend_below: bool = False) -> None:
        left, top, width, height = self._box
        draw, bottom = ImageDraw.Draw(page), top + height
        page.paste(self._image.reduce(_FINE), (left, top))
        draw.rectangle((left - 1, top - 1, left + width, bottom), outline="black")
        for value, text in self._x.ticks:
            x = left + round(self._pixels([value], [0])[0, 0] / _FINE)
            draw.line((x, bottom, x, bottom + _TICK), "black")
            if self._x.label:
                write(page, text, (x, bottom + _TICK + 2), (0.5, 0))
        for value, text in self._y.ticks:
            y = top + round(self._pixels([0], [value])[0, 1] / _FINE)
            draw.line((left - 1 - _TICK, y, left - 1, y), "black")
            write(page, text, (left - _TICK - 3, y), (1, 0.5))
        write(page, self._x.label, (left + width / 2, bottom + 28), (0.5, 0))
        write(page, self._y.label, (left - 72, top + height / 2), (0.5, 0.5), turn=True)
        for text, x in self._notes:
            write(page, text, (left + x, top + 4), (0, 0), SMALL)
        if self._legend:
            legend = self._drawn_legend()
            page.paste(
                legend, (left + width - legend.width - 6, bottom - legend.height - 6 if legend_below else top + 6)
            )

    def _drawn_legend(self) -> Image.Image:
        starts = np.cumsum([6, *(width_of(label, SMALL) + 40 for label, _, _ in self._legend)]).tolist()
        legend = Image.new("RGB", (_FINE * starts[-1], _FINE * 22), "white")
        for start, (_, color, style) in zip(starts, self._legend, strict=False):
            points = np.array([(start + offset, 11) for offset in ((2, 22) if style == LINE else (12,))])
            _mark(ImageDraw.Draw(legend), _FINE * points, color, style, 1.5)
        legend = legend.reduce(_FINE)
        ImageDraw.Draw(legend).rectangle((0, 0, legend.width - 1, legend.height - 1), outline="#cccccc")
        for start, (label, _, _) in zip(starts, self._legend, strict=False):
            write(legend, label, (start + 28, 11), (0, 0.5), SMALL)
        return legend

    def _pixels(self, x: Any, y: Any) -> np.ndarray:
        across = (np.asarray(x, float) - self._x.low) / (self._x.high - self._x.low)
        down = (self._y.high - np.asarray(y, float)) / (self._y.high - self._y.low)
        return np.rint(np.nan_to_num(np.column_stack([across, down])).clip(-1, 2) * self._image.size).astype(int)


def _mark(draw: ImageDraw.ImageDraw, pixels: np.ndarray, color: str, style: int, width: float) -> None:
    if style == LINE:
        draw.line(pixels.ravel().tolist(), color, round(_FINE * width))
        return
    across, down = (_FINE * half for half in {DOT: (3, 3), SQUARE: (4, 4), RING: (5, 5), BAR: (1, 5)}[style])
    for x, y in set(map(tuple, pixels.tolist())):
        box = x - across, y - down, x + across, y + down
        if style in (SQUARE, BAR):
            draw.rectangle(box, color)
        else:
            draw.ellipse(box, "white" if style == RING else color, color, _FINE + 1)
