"""Charts as inline SVG."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from surveyfill.numerics.grouping import Ints
from surveyfill.report.plots.canvas import (
    GREY,
    INK,
    LETTER,
    LINE,
    WIDTH,
    Canvas,
    Pen,
    Scale,
    one_line,
    tick_label,
)
from surveyfill.report.plots.charts import Chart, CurveChart, Densities, Intervals, ShareChart, Tipping, Trace

_BLUE, _ORANGE = "#1f5fa8", "#c9620a"
_CURVES = (
    Pen(_BLUE),
    Pen(_ORANGE, dashes="6 3"),
    Pen("#1b7f5c", dashes="8 3 2 3"),
    Pen("#8a4fa3", dashes="2 3"),
)
_RIGHT = WIDTH - 16
_MOST_POINTS = 100


def svg(chart: Chart) -> Markup:
    return _PAINTERS[type(chart)](chart).svg(chart.alternative)


def _thinned(count: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(np.intp))


def _intervals(chart: Intervals) -> Canvas:
    honest, naive, top, row = chart.honest, chart.naive, LINE + 8, 44
    bottom = top + row * len(chart.labels)
    bands = [(honest, Pen(_BLUE, 3), f"{chart.level} interval")]
    bands += [(naive, Pen(_ORANGE), "naive")] if naive else []
    ends = [values for band, *_ in bands for values in vars(band).values()]
    canvas, x = Canvas(bottom + 26), Scale.over([*ends, [0] * chart.is_effect], 4, _RIGHT)
    canvas.x_axis(x, top, bottom, x.ticks(4))
    if chart.is_effect:
        canvas.draw(x(0), [top, bottom], Pen(GREY, 1, "4 3"))
    for at, words in enumerate(chart.labels):
        y = top + row * at + 25
        canvas.text(x.start, y - 14, one_line(words, 48))
        for lower, (band, pen, _) in enumerate(bands):
            canvas.draw(x([band.low[at], band.high[at]]), y + 9 * lower, pen)
        canvas.draw(x(honest.estimate[at]), y, Pen(_BLUE, mark="dot"))
    canvas.legend([(pen, words) for _, pen, words in bands])
    return canvas


def _left_of(ticks: Sequence[float]) -> float:
    """Where a plot starts, so that these labels fit before it."""
    return 12 + LETTER * max((len(tick_label(tick)) for tick in ticks), default=0)


def _curves(
    curves: Sequence[CurveChart], top: float, across: str, levels: ArrayLike, from_zero: bool = False
) -> tuple[Canvas, Scale, Scale]:
    """Lines in their bands, on a scale that also holds these `levels`."""
    bottom = top + 170
    heights = [values for curve in curves for values in vars(curve.band).values()]
    canvas, y = Canvas(bottom + 44), Scale.over([*heights, levels], bottom, top, from_zero)
    x = Scale.over((curve.at for curve in curves), _left_of(y.ticks(4)), _RIGHT)
    canvas.y_axis(y, x, y.ticks(4))
    canvas.x_axis(x, top, bottom, x.ticks(4))
    canvas.text((x.start + x.end) / 2, bottom + 32, one_line(across, 40), "middle")
    for curve, pen in zip(curves, _CURVES, strict=False):
        kept, band = _thinned(len(curve.at)), curve.band
        canvas.band(x(curve.at[kept]), y(band.low[kept]), y(band.high[kept]), pen.colour)
        canvas.draw(x(curve.at[kept]), y(band.estimate[kept]), pen)
    return canvas, x, y


def _densities(chart: Densities) -> Canvas:
    keys = [(pen, one_line(c.label, 44)) for c, pen in zip(chart.curves, _CURVES, strict=False) if c.label]
    canvas, *_ = _curves(chart.curves, 10 + LINE * len(keys), chart.variable, [], from_zero=True)
    canvas.legend(keys, 1)
    return canvas


def _shares(chart: ShareChart) -> Canvas:
    labels, top = [one_line(words, 26) for words in chart.labels], LINE + 8
    row = 24 * max(3 / len(labels), 1)
    bottom = top + row * len(labels)
    x = Scale.over(
        [chart.reported, chart.imputed], 14 + LETTER * max(map(len, labels)), _RIGHT, from_zero=True
    )
    canvas, pens = Canvas(bottom + 26), (Pen("#b4c3d3", 9), Pen(_ORANGE, 9))
    canvas.x_axis(x, top, bottom, x.ticks(4), "%")
    for at, words in enumerate(labels):
        y = top + row * (at + 0.5)
        canvas.text(x.start - 6, y, words, "end")
        for shares, pen, lower in zip((chart.reported, chart.imputed), pens, (-4.75, 4.75), strict=True):
            canvas.draw(x([0, shares[at]]), y + lower, pen)
    canvas.legend(list(zip(pens, ("reported", "imputed"), strict=True)))
    return canvas


def _trace(chart: Trace) -> Canvas:
    canvas, kept = Canvas(280), _thinned(chart.values.shape[1])
    scales = [Scale.over([chart.values[..., at]], 116 + 122 * at, 22 + 122 * at) for at in (0, 1)]
    x = Scale.over([kept + 1], max(_left_of(y.ticks(3)) for y in scales), _RIGHT)
    canvas.x_axis(x, scales[1].start, scales[1].start, x.ticks(5, whole=True))
    canvas.text((x.start + x.end) / 2, 270, "iteration", "middle")
    for at, (y, words) in enumerate(zip(scales, ("mean", "standard deviation"), strict=True)):
        canvas.y_axis(y, x, y.ticks(3))
        canvas.text(x.start, y.end - 11, words)
        for number, chain in enumerate(chart.values[:, kept, at]):
            pen = Pen(_CURVES[number % len(_CURVES)].colour, 1.2, mark="point" * (len(kept) == 1))
            canvas.draw(x(kept + 1), y(chain), pen)
    return canvas


def _tipping(chart: Tipping) -> Canvas:
    curve, plain, kept = chart.curve, Pen(INK, 1, "5 3"), _thinned(len(chart.curve.at))
    canvas, x, y = _curves([curve], 10 + 2 * LINE, curve.label, [chart.plain, *[0] * chart.is_effect])
    canvas.draw(x(curve.at[kept]), y(curve.band.estimate[kept]), Pen(_BLUE, mark="point"))
    canvas.draw([x.start, x.end], y(chart.plain), plain)
    if chart.is_effect:
        canvas.draw([x.start, x.end], y(0), Pen(GREY, 1))
    keys = [(_CURVES[0], "estimate"), (plain, "plain estimate")]
    marks = [
        (chart.crosses_zero, 0, Pen("#b3261e", mark="cross"), "crosses 0"),
        (chart.excludes_plain, chart.plain, Pen(_ORANGE, mark="diamond"), "excludes the plain one"),
    ]
    for places, height, pen, words in (each for each in marks if each[0]):
        for place in x(places):
            canvas.draw(place, [y.start, y.end], Pen(pen.colour, 1, "1 3"))
        canvas.draw(x(places), y(height), pen)
        keys.append((pen, words))
    canvas.legend(keys)
    return canvas


_PAINTERS: dict[type[Chart], Callable[[Any], Canvas]] = {
    Intervals: _intervals,
    Densities: _densities,
    ShareChart: _shares,
    Trace: _trace,
    Tipping: _tipping,
}
