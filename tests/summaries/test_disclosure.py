"""Which estimates reach Prefect's UI."""

from unittest.mock import patch

import pytest
from support import mean, step

from surveyfill.audit.stored_run import StoredRun
from surveyfill.flows.orchestration.prefect_artifacts import post_artifacts

OTHERS = [110, 120, 130, 140, 150, 160, 170, 180]


def posted(project, data, spec):
    project.run(data, spec | {"outputs": {"report": False, "microdata": False}})
    with patch("surveyfill.flows.orchestration.prefect_artifacts.create_markdown_artifact") as create:
        post_artifacts(StoredRun.find("latest", None))
    return create.call_args.args[0]


@pytest.mark.parametrize(
    "values",
    [
        [987_654] + [0] * 7,
        [987_654, 1, 2, 3, 4, 5, 6, 7],
        [987_654] + [900_000] * 7,
        [987_654] * 8,
        [900, 800, 700, 600, 0, 0, 0, 0],
    ],
    ids=["alone", "dominant", "the only other value", "all the same", "four contributors"],
)
def test_a_row_that_gives_a_value_away_is_left_out_and_counted(project, values):
    data = {"g": ["secret"] * 8 + ["open"] * 8, "y": values + OTHERS, "x": range(10, 26), "N": [16] * 16}
    estimates = [
        {"name": "t", "statistic": "total", "variable": "y", "by": "g"},
        mean("y", name="m", by="g"),
        {"name": "r", "statistic": "ratio", "variable": "x", "denominator": "y", "by": "g"},
        {"name": "f", "statistic": "function", "totals": ["y"], "expression": "2 * y", "by": "g"},
        {"name": "d", "statistic": "difference", "of": "m", "between": "g"},
    ]
    # In a census no standard error gives warning of it.
    text = posted(project, data, {"design": {"fpc": "N"}, "estimates": estimates})
    assert "secret" not in text and "987" not in text
    assert text.count("g = open") == 4 and "5 rows" in text


def test_rare_levels_and_quantiles_are_left_out_and_the_rest_has_labels(project):
    data = {"q": [1] * 9 + [2] * 6 + [3], "y": [*OTHERS, None, *OTHERS[1:]], "g": [1, 2] * 8}
    spec = {
        "columns": {"q": {"labels": {1: "Yes", 2: "No", 3: "Rare"}}},
        "impute": [step("y", "abb")],
        "estimates": [
            {"name": "shares", "statistic": "proportion", "variable": "q"},
            {"name": "count", "statistic": "total"},
            mean("y", name="average", by="g"),
            {"name": "equal", "statistic": "test", "of": "average", "between": "g"},
            {"name": "median", "statistic": "quantile", "variable": "y", "by": "g"},
            {"name": "gap", "statistic": "difference", "of": "median", "between": "g"},
        ],
    }
    rows = [line.split(" | ")[:2] for line in posted(project, data, spec).splitlines()[2:] if "|" in line]
    assert [(name[2:], of) for name, of in rows] == [
        ("shares", "Yes"),
        ("shares", "No"),
        ("count", ""),
        ("average", "g = 1"),
        ("average", "g = 2"),
        ("equal", "average equal by g"),
    ]


def test_a_ratio_is_screened_by_both_its_sides_and_a_margin_is_left_out(project):
    data = {"g": ["a"] * 8 + ["b"] * 8 + ["secret"] * 8, "y": OTHERS * 2 + [987_654] + [0] * 7}
    estimates = [
        mean("y", name="m", by="g"),
        {"name": "r", "statistic": "ratio", "of": "m", "between": "g"},
        {"name": "over", "statistic": "ratio", "of": "m", "between": "g", "levels": ["a", "secret"]},
        {"name": "model", "statistic": "regression", "variable": "y", "predictors": "g"},
        {"name": "adjusted", "statistic": "predictive_margin", "of": "model", "between": "g"},
    ]
    text = posted(project, data, {"estimates": estimates})
    assert "g = b / a" in text
    assert "secret" not in text and "adjusted" not in text
