import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surveyfill.errors import SpecError
from surveyfill.schemas import yaml_nodes
from surveyfill.schemas.loading import load
from surveyfill.schemas.yaml_text import read_yaml

PIECES = [
    *"ab10:,?-+#'\"[]{}&*!|>%@~.e_ \n\x85\u2028é",
    ": ",
    ", ",
    "\n  ",
    "\r\n",
    "<<",
    "No",
    "true",
    "null",
]
SHAPES = [
    "k: %s\n",
    "k: {x: %s}",
    "k: [%s]",
    "k: {%s}",
    "k:\n  - %s\nz: 1",
    "j: &a {b: 1}\nk: {<<: *a, c: %s}",
]


def outcome(text):
    try:
        return repr(read_yaml(text, "spec.yaml"))
    except SpecError:
        return None


@settings(max_examples=300)
@given(st.sampled_from(SHAPES), st.lists(st.sampled_from(PIECES), min_size=1, max_size=4))
def test_values_and_lines_are_those_that_a_yaml_1_2_parser_gives(shape, pieces):
    text = shape % "".join(pieces)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(yaml_nodes.yaml, "__with_libyaml__", False)
        expected = outcome(text)
    assert expected is None or outcome(text) == expected


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (
            "[No, on, 01, 1_000, 0x1F, 12:30, 2026-01-31, +5]",
            ["No", "on", "01", "1_000", "0x1F", "12:30", "2026-01-31", "+5"],
        ),
        ("[1e3, 1., -.5, -0, TRUE, ~, '1', !!str 1]", [1000.0, 1.0, -0.5, 0, True, None, "1", "1"]),
        ("[&größe 1, *größe, :d]", [1, 1, ":d"]),
        ("[&a:b 2]", [2]),
    ],
)
def test_scalars_and_anchors_follow_yaml_1_2(text, value):
    assert repr(read_yaml(text, "spec.yaml")[0]) == repr(value)


def test_deep_nesting_is_refused():
    assert outcome("- " * 100_000 + "a") is None


def test_a_spec_can_have_18_000_estimates(tmp_path):
    estimates = [
        {"name": f"q{item}_by_{by}", "statistic": "proportion", "variable": f"q{item}", "by": [f"group{by}"]}
        for item in range(3000)
        for by in range(6)
    ]
    (tmp_path / "spec.yaml").write_text(json.dumps({"estimates": estimates}, indent=1))
    spec, origin = load(tmp_path / "spec.yaml")
    assert len(spec.estimates) == 18_000 and origin.lines["estimates.17999.name"] == 4 + 8 * 17_999
