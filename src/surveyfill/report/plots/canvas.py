"""Axes and shapes in SVG. Lengths are in CSS pixels, from the top left."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import ArrayLike

from surveyfill.errors import printable
from surveyfill.numerics.grouping import Floats
from surveyfill.report.display import clipped

INK, GREY, _GRID = "#1c2530", "#8592a0", "#e6eaee"
# As narrow as a phone, so that the text can be read on any screen.
WIDTH = 356
LINE = 18  # the height of a line of text
LETTER = 6.6  # about the width of a letter
_MARGIN = 0.05
# Each mark's outline, about its centre.
_MARKS = {
    "dot": "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "point": "m-2.5 0a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0",
    "diamond": "m0-6l6 6-6 6-6-6z",
    "cross": "m0-2.5l3-3 2.5 2.5-3 3 3 3-2.5 2.5-3-3-3 3-2.5-2.5 3-3-3-3 2.5-2.5z",
}


def tick_label(value: float) -> str:
    if abs(value) >= 1e15:
        return f"{value:.6g}".replace("-", "−")
    size, unit = next(((s, u) for s, u in ((1e9, " bn"), (1e6, " m")) if abs(value) >= s), (1, ""))
    return f"{value / size + 0.0:,.9g}{unit}".replace("-", "−")


def one_line(words: str, most: int) -> str:
    return clipped(" ".join(printable(words).split()), most)


@dataclass(frozen=True)
class Scale:
    """The values from `low` to `high` lie from `start` to `end` on the canvas."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def over(cls, values: Iterable[ArrayLike], start: float, end: float, from_zero: bool = False) -> Self:
        """With a margin about those of the values that are numbers."""
        every = np.concatenate([np.ravel(np.asarray(each, np.float64)) for each in values])
        known = every[np.abs(every) < 1e300]
        low, high = (float(known.min()), float(known.max())) if len(known) else (0, 0)
        low, size = 0 if from_zero else low, max(abs(low), abs(high))
        # Values that differ only by rounding are drawn as one.
        margin = _MARGIN * (
            high - low if high - low > max(1e-8 * size, 1e-300) else max(size, 1e-290) if size else 1
        )
        return cls(low if from_zero else low - margin, max(high, low) + margin, start, end)

    def __call__(self, values: ArrayLike) -> Floats:
        share = (np.clip(np.asarray(values, np.float64), self.low, self.high) - self.low) / (
            self.high - self.low
        )
        return np.asarray(self.start + share * (self.end - self.start))

    def ticks(self, most: int, whole: bool = False) -> list[float]:
        """Round values that cut the scale into about so many parts."""
        least = (self.high - self.low) / (most + 1)
        power = 10.0 ** math.floor(math.log10(least))
        step = power * next(each for each in (1, 2, *[2.5] * (not whole), 5, 10, 20) if each * power >= least)
        step = max(step, 1) if whole else step
        return [n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


@dataclass(frozen=True)
class Pen:
    colour: str
    width: float = 1.5
    dashes: str = ""
    mark: str = ""  # drawn in place of a line


@dataclass
class Canvas:
    height: float
    shapes: list[str] = field(default_factory=list)

    def svg(self, alternative: str) -> Markup:
        opening = Markup('<svg viewBox="0 0 {} {:g}" role="img" aria-label="{}" font-size="12" fill="{}">')
        return opening.format(WIDTH, self.height, one_line(alternative, 1000), INK) + Markup(
            "".join(self.shapes) + "</svg>"
        )

    def text(self, x: ArrayLike, y: ArrayLike, words: str, anchor: str = "start") -> None:
        """`y` is the middle of the letters."""
        place = f'x="{np.asarray(x):.1f}" y="{np.asarray(y) + 4:.1f}" text-anchor="{anchor}"'
        self.shapes.append(f"<text {place}>{escape(words)}</text>")

    def draw(self, x: ArrayLike, y: ArrayLike, pen: Pen) -> None:
        """A line through the points, which breaks at a blank; or the pen's mark at each."""
        runs = _runs(*np.broadcast_arrays(np.atleast_1d(x), y))
        if pen.mark:
            path = "".join(f"M{point}{_MARKS[pen.mark]}" for run in runs for point in run)
            self.shapes.append(f'<path d="{path}" fill="{pen.colour}"/>')
            return
        path = "".join(f"M{' '.join(run)}" for run in runs)
        dashes = f' stroke-dasharray="{pen.dashes}"' * bool(pen.dashes)
        self.shapes.append(
            f'<path d="{path}" fill="none" stroke="{pen.colour}" stroke-width="{pen.width:g}"{dashes}/>'
        )

    def band(self, x: Floats, low: Floats, high: Floats, colour: str) -> None:
        x = np.where(np.isnan(low + high), np.nan, x)
        sides = zip(_runs(x, low), _runs(x, high), strict=True)
        path = "".join(f"M{' '.join([*lower, *upper[::-1]])}z" for lower, upper in sides)
        self.shapes.append(f'<path d="{path}" fill="{colour}" fill-opacity=".18"/>')

    def x_axis(self, x: Scale, top: float, bottom: float, ticks: Sequence[float], unit: str = "") -> None:
        labels = [tick_label(100 * tick if unit == "%" else tick) + unit for tick in ticks]
        # Long labels would run into each other, so some go unlabelled.
        every = math.ceil(sum(LETTER * (len(label) + 1) for label in labels) / (x.end - x.start)) or 1
        for at, (place, label) in enumerate(zip(x(ticks), labels, strict=True)):
            self.draw(place, [top, bottom + 4], Pen(_GRID, 1))
            if at % every == 0:
                half = LETTER * len(label) / 2
                anchor = "start" if place < half else "end" if place > WIDTH - half else "middle"
                self.text(place, bottom + 13, label, anchor)
        self.draw([x.start, x.end], bottom, Pen(GREY, 1))

    def y_axis(self, y: Scale, x: Scale, ticks: Sequence[float]) -> None:
        for place, tick in zip(y(ticks), ticks, strict=True):
            self.draw([x.start - 4, x.end], place, Pen(_GRID, 1))
            self.text(x.start - 7, place, tick_label(tick), "end")
        self.draw(x.start, [y.start, y.end], Pen(GREY, 1))

    def legend(self, keys: Sequence[tuple[Pen, str]], columns: int = 2) -> None:
        for at, (pen, words) in enumerate(keys):
            x, y = at % columns * 0.44 * WIDTH, (at // columns + 0.5) * LINE
            self.draw(x + 10 if pen.mark else [x, x + 20], y, pen)
            self.text(x + 27, y, words)


def _runs(x: Floats, y: Floats) -> list[list[str]]:
    """The points, in runs between those that are blank."""
    runs: list[list[str]] = [[]]
    for across, down in zip(x.tolist(), y.tolist(), strict=True):
        if math.isnan(across + down):
            runs.append([])
        else:
            runs[-1].append(f"{across:.1f} {down:.1f}")
    return [run for run in runs if run]
