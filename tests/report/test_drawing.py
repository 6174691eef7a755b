"""A chart puts each value where its axis says."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surveyfill.report.plots.canvas import WIDTH
from surveyfill.report.plots.charts import Band, CurveChart, Densities, Intervals, ShareChart, Tipping, Trace
from surveyfill.report.plots.drawing import svg


def drawn(chart):
    return ElementTree.fromstring(svg(chart))


def read_off(picture, colour):
    """The two ends of each line of a colour, read against the labels of the horizontal axis."""
    labels = [text for text in picture.iter("text") if text.get("text-anchor") == "middle"]
    values = [float(text.text.replace("−", "-").replace(",", "").rstrip("%")) for text in labels]
    slope, start = np.polyfit([float(text.get("x")) for text in labels], values, 1)
    lines = [path.get("d")[1:].split()[::2] for path in picture.iter("path") if path.get("stroke") == colour]
    return start + slope * np.array(lines[:-1], float)  # the last is the legend's


def test_intervals_and_shares_can_be_read_off_the_axis():
    band = Band(np.array([-100.0, 2500]), np.array([-900.0, 1800]), np.array([700.0, 3200]))
    picture = drawn(Intervals("", "", ["a", "b"], band, None, True, "95%"))
    assert read_off(picture, "#1f5fa8") == pytest.approx(np.array([[-900, 700], [1800, 3200]]), abs=5)
    picture = drawn(ShareChart("", "", ["a", "b"], np.array([0.3, 0.7]), np.array([0.45, 0.55])))
    assert read_off(picture, "#c9620a") == pytest.approx(np.array([[0, 45], [0, 55]]), abs=0.1)


@given(st.lists(st.tuples(*[st.floats()] * 4), min_size=1, max_size=4), st.booleans())
def test_any_numbers_are_drawn_inside_the_picture(rows, is_effect):
    at, *columns = np.array(rows).T
    band, labels = Band(*columns), ["<a> & b"] * len(rows)
    curve = CurveChart("</svg>", at, band)
    for chart in (
        Intervals("", '"', labels, band, band, is_effect, "99.99%"),
        Densities("", "", "y", [curve]),
        ShareChart("", "", labels, *columns[:2]),
        Trace("", "", np.array(rows).reshape(-1, 2, 2).transpose(1, 0, 2)),
        Tipping("", "", curve, at[0], is_effect, list(at[:1]), list(at[1:2])),
    ):
        picture = drawn(chart)
        height = float(picture.get("viewBox").split()[-1])
        for path in picture.iter("path"):
            assert "nan" not in path.get("d") and "inf" not in path.get("d")
            for x, y in re.findall(r"M(\S+) ([-\d.]+)", path.get("d")):
                assert 0 <= float(x) <= WIDTH and 0 <= float(y) <= height
