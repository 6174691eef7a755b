"""What people see of suppressed numbers, and of the level of confidence."""

import html
import re
import zipfile
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
from support import mean, step

from surveyfill.audit.stored_run import StoredRun
from surveyfill.flows.orchestration.prefect_artifacts import post_artifacts
from surveyfill.notebook.drawing import run_html
from surveyfill.report.disclosure import withheld
from surveyfill.report.display import number, places

SPEC = {
    "impute": [step(["y"], "hot_deck", ["g"])],
    "sensitivity": {"more": {"y": {"scale": [1, 1.0001, 1.2]}}},
    "estimates": [mean("y", name="pay", by=["g"])],
    "tables": [{"name": "t", "rows": ["y"], "banner": ["g"]}],
    "outputs": {"microdata": False},
    "checks": {"bias": False},
}
SUPPRESSING = SPEC | {"suppress": {"min_n": 30}}


def sample(shift=0):
    """Only the small group's numbers start with 777."""
    rng = np.random.default_rng(3)
    y = np.concatenate([rng.normal(100_000, 9000, 180), rng.normal(777_400 + shift, 300, 20)])
    gaps = [None if at % 10 == 0 else value for at, value in enumerate(y)]
    return {"g": ["large"] * 180 + ["small"] * 20, "y": gaps}


def seen(report):
    """Its words and its plots' texts, without the hashes, the run's id and the plots' coordinates."""
    report = re.sub(
        r'<style>.*?</style>| (d|x|y)="[^"]*"|[0-9a-f]{64}|\d{8}-\d{6}-\w+', "", report, flags=re.S
    )
    return html.unescape(report)


def artifacts():
    with patch("surveyfill.flows.orchestration.prefect_artifacts.create_markdown_artifact") as create:
        post_artifacts(StoredRun.find("latest", None))
    return seen("\n".join(call.args[0] for call in create.call_args_list))


def workbook(result):
    with zipfile.ZipFile(result.out / "tables.xlsx") as file:
        return "".join(file.read(name).decode() for name in file.namelist() if "theme" not in name)


@pytest.mark.parametrize("layout", ["accessible", "banner"])
def test_a_suppressed_number_is_only_in_the_analysts_outputs(project, layout):
    outputs, digits = (
        {"outputs": {"workbook": layout, "microdata": False}},
        re.compile(r"(?<![\d.])777,?\d\d\d"),
    )
    # The earlier run has the same number, unsuppressed, for the report to compare with.
    before = project.run(sample(), SPEC | outputs)
    assert all(map(digits.search, [seen(before.report), workbook(before), artifacts()]))
    result = project.run(sample(), SUPPRESSING | outputs)
    row = result.row(model="ignorable", by_g="small")
    assert "suppressed" in row["flag"] and digits.search(result.printed)
    assert digits.search((result.out / "tables.csv").read_text())
    for text in (seen(result.report), workbook(result), artifacts()):
        assert "[u]" in text and "reliability" in text and not digits.search(text)
        assert f">{number(row['se'], places(row['se']))}<" not in text and f"{row['se']:.4f}" not in text
    # The largest sensitivity model would give it too, and so would a plot's scale.
    assert not any(
        f"{each:,.0f}"[:5] in seen(result.report)
        for each in result.estimates.filter(by_g="small")["estimate"]
    )
    assert "800k" not in result.report and "800,000" not in result.report
    assert "one run or both suppressed them: 2 rows" in result.report
    # Nor does a later run show what this one suppressed.
    assert "suppressed them: 2 rows" in project.run(sample(5000), SPEC | outputs).report


@pytest.mark.parametrize("by", [[], ["by_a"], ["by_a", "by_b"]])
def test_what_the_plain_model_suppresses_every_model_does(by):
    rows = {"name": list("xyxy"), "model": ["ignorable"] * 2 + ["more"] * 2, "estimate": [1.0, 2, 3, 4]}
    rows |= {"flag": ["unreliable;suppressed", None, None, None], "n": 9, "level": None}
    assert withheld(pl.DataFrame(rows | dict.fromkeys(by, "1")))["estimate"].to_list() == [None, 2, None, 4]


@pytest.mark.parametrize("by", [[], ["g", "h"]])
def test_any_breakdowns_are_compared_with_a_run_of_others(project, by):
    data = sample() | {"h": [1, 2] * 100}
    project.run(data, SUPPRESSING)
    estimates = [mean("y", name="few", by=by, where="g = 'small'"), mean("y", name="all")]
    report = project.run(data, SUPPRESSING | {"estimates": estimates}).report
    assert f"suppressed them: {4 if by else 3} rows" in report and "777," not in seen(report)


def test_the_change_since_the_last_run_has_the_cells_of_tables_with_their_labels(project):
    spec = {
        "columns": {"q": {"labels": {1: "Yes", 2: "No"}}, "g": {"labels": {1: "North", 2: "South"}}},
        "tables": [{"name": "t", "rows": ["q"], "banner": ["g"]}],
    }
    data = {"g": [1] * 10 + [2] * 10, "q": [1, 2] * 10}
    project.run(data, spec)
    report = project.run(data | {"q": [1] * 8 + [2, 2] + [1, 2] * 5}, spec).report
    change = " ".join(
        re.sub("<[^>]*>", " ", report.partition('id="change"')[2].partition("</section>")[0]).split()
    )
    assert "4 moved, 2 stayed the same" in change
    assert "t: q by g, g = North: Yes 0.500 0.800 0.300" in change


def test_a_gate_judges_a_suppressed_row_without_telling_its_value(project):
    project.run(sample(), SPEC)
    _, status, printed = project.attempt(sample(5000), SUPPRESSING | {"gates": {"max_change": 3}})
    stored = StoredRun.find("latest", None)
    gate = next(gate for gate in stored.manifest.gates if gate.name == "max_change")
    assert status == 3 and "a suppressed row of pay is beyond the limit of 3" in printed
    report, value = stored.store.path(stored.verified("report.html")).read_text(), f"{gate.value:,.6g}"
    assert not any(value in text for text in (seen(report), artifacts(), printed))
    assert value in project.call("show", "latest")[1]


def test_charts_leave_out_suppressed_shares_and_points(project):
    rng = np.random.default_rng(0)
    data = {"q": ["a"] * 150 + ["b"] * 30 + ["c"] * 2 + [None] * 40, "y": rng.normal(size=222)}
    spec = {
        "impute": [step(["q"], "hot_deck")],
        "estimates": [{"statistic": "density", "variable": "y"}],
        "tables": [{"name": "t", "rows": ["q"]}],
    }
    assert "of reported and" in project.run(data, spec).report
    result = project.run(data, spec | {"suppress": {"max_cv": 0.3}})
    assert (
        "of reported and" not in result.report
        and "for a suppressed estimate or for room: q." in result.report
    )
    peak = result.estimates.sort("estimate")["level"][-1]
    assert f"highest at {number(float(peak))}" in result.report and "are left as gaps" in result.report


def test_a_long_questionnaire_has_the_mark_and_a_row_for_review_has_its_number(project):
    data = {f"q{at}": [1, 2] * 100 + [1] * 7 + [2] * 6 for at in range(21)}
    data |= {"g": ["large"] * 200 + ["small"] * 13, "all": ["yes"] * 213}
    estimates = [{"statistic": "proportion", "variable": name, "by": "g"} for name in data if name != "g"]
    result = project.run(data, {"suppress": "nchs", "estimates": estimates})
    assert result.report.count("<td>[u]<small>suppressed") == 42 and "0.538" not in seen(result.report)
    assert result.row(name="proportion_all", by_g="large")["flag"] == "review"
    assert "<i>review</i>: it meets" in result.report and '<td class="n">1.000</td>' in result.report


def test_every_heading_follows_the_confidence(project):
    estimates = [*SPEC["estimates"], {"statistic": "density", "variable": "y"}]
    result = project.run(sample(), SPEC | {"confidence": 0.975, "estimates": estimates})
    card, shown = run_html(StoredRun.find("latest", None)), project.call("show", "latest")[1]
    for text in (seen(result.report), workbook(result), artifacts(), result.printed, shown, card):
        assert re.search(r"97\.5% (interval|confidence)", text) and not re.search(r"\b95% [ico]|at 95%", text)
    assert pl.read_csv(result.out / "tables.csv")["higher_than"].to_list() == [None, None, "A"]
