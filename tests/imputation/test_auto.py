"""What `auto` chooses, and that its choice is an ordinary spec."""

import html
import re

import numpy as np
import polars as pl
import pytest
from support import SURVEY, mean, step, survey

from surveyfill.schemas.yaml_text import read_yaml


def people(size=1500):
    rng = np.random.default_rng(0)
    trait = rng.normal(size=size)
    frame = pl.DataFrame({name: trait + rng.normal(size=size) for name in ("a", "b", "c", "age")})
    frame = frame.with_columns(
        sex=rng.choice(["f", "m"], size),
        region=rng.choice(list("nsew"), size),
        town=rng.integers(40, size=size),
    )
    frame = frame.with_columns(pl.col("town").cast(pl.String) + "t", works=pl.col("age") > -1)
    return frame.with_columns(pl.when(pl.Series(rng.random(size) > 0.2)).then(name) for name in "abc")


def chosen(project, variables, estimates, data=None, **spec):
    result = project.run(
        people() if data is None else data,
        {"impute": [step(variables, "auto")], "estimates": estimates, "outputs": {"report": False}} | spec,
    )
    steps = result.manifest["spec"]["impute"]
    return [(s["variables"], s["method"], s["cells"], s.get("predictors", [])) for s in steps]


@pytest.mark.parametrize(
    ("estimate", "expected"),
    [
        (mean("a"), ("hot_deck", [], [])),
        (mean("a", by=["sex", "region"]), ("hot_deck", ["sex", "region"], [])),
        (mean("a", where="age > 0"), ("pmm", [], ["age"])),
        (
            {"statistic": "regression", "variable": "a", "predictors": ["age", "sex"]},
            ("pmm", ["sex"], ["age"]),
        ),
        ({"statistic": "regression", "variable": "a", "predictors": ["b", "c"]}, ("tree", [], ["b", "c"])),
    ],
)
def test_the_step_follows_the_estimate(project, estimate, expected):
    [(_, method, cells, predictors)] = chosen(project, "a", [estimate])
    assert (method, cells, sorted(predictors)) == expected


def test_another_estimates_breakdown_counts_if_nonresponse_depends_on_it(project):
    data = people().with_columns(pl.when((pl.col("sex") == "f") | pl.col("b").is_not_null()).then("a"))
    assert chosen(project, "a", [mean("a"), mean("age", by=["region", "sex"])], data)[0][2] == ["sex"]


def test_two_related_variables_are_each_imputed_from_the_other(project):
    steps = chosen(project, ["a", "b"], [mean("less")], derive={"less": "a < b"})
    assert steps == [(["a"], "pmm", [], ["b"]), (["b"], "pmm", [], ["a"])]


def test_three_are_chained_unless_a_rule_needs_single_values(project):
    model = [{"statistic": "regression", "variable": "a", "predictors": ["b", "c"], "by": "sex"}]
    assert chosen(project, list("abc"), model) == [(list("abc"), "chained", [], ["sex"])]
    ruled = chosen(project, list("abc"), model, edits=[{"name": "r", "rule": "a + b + c < 100"}])
    assert [method for _, method, *_ in ruled] == ["tree", "pmm", "pmm"]


def test_a_filter_question_comes_first_and_gets_its_follow_ups_breakdown(project):
    data = people().with_columns(pl.when(pl.col("b").is_not_null()).then("works"), pl.when("works").then("a"))
    data = data.with_columns(pl.when(pl.col("works").is_not_null()).then("a"))
    steps = chosen(
        project, ["a", "works"], [mean("a", by="sex")], data, columns={"a": {"applies_when": "works"}}
    )
    assert steps == [(["works"], "hot_deck", ["sex"], []), (["a"], "hot_deck", ["sex"], [])]


def test_it_is_multiple_after_a_multiple_step(project):
    impute = [step("b", "abb"), step("a", "auto")]
    result = project.run(people(), {"impute": impute, "estimates": [mean("a", where="b > 0")]})
    assert result.manifest["spec"]["impute"][1].items() >= {"multiple": True, "predictors": ["b"]}.items()


def test_the_choice_can_be_pasted_in_and_is_rerun(project):
    frame, margins = survey(size=40)
    estimates = [
        mean("income", by="tenure"),
        {"statistic": "ratio", "variable": "rent", "denominator": "rooms"},
    ]
    spec = SURVEY | {"impute": [step(["income", "rent", "tenure"], "auto")], "estimates": estimates}
    first = project.run(frame, spec, margins)
    assert project.json("rerun", "latest", "--direct")["identical"]
    unit = frame.filter(pl.col("income").is_null(), responded=1)["id"][0]
    assert "donors" in project.json("explain", "latest", unit, "income")["variables"]["income"]
    shown = html.unescape(re.search("<pre>(.*?)</pre>", first.report, re.DOTALL)[1])
    printed = " ".join(project.call("check", project.folder / "spec.yaml")[1].split())
    assert all(line in printed for line in shown.splitlines())
    pasted = project.run(None, spec | {"impute": read_yaml(shown, "the report")[0]})
    assert pasted.estimates.equals(first.estimates)


def test_a_later_steps_file_and_line_follow_it(project):
    project.write("old.csv", people().drop_nulls())
    text = "impute:\n  - {variables: [a, b], method: auto}\n"
    text += "  - {variables: c, method: cold_deck, source: old.csv}\n"
    result = project.run(people(), text + "estimates: [{statistic: mean, variable: c}]")
    assert not result.microdata["c"].has_nulls() and project.json("rerun", "latest", "--direct")["identical"]
    failing = text.replace("cold_deck, source: old.csv", "ratio, auxiliary: sex")
    assert "line 4, impute.1.auxiliary" in project.error(None, failing)


def test_it_takes_no_fallback(project):
    assert "chooses its own fallback" in project.error(
        people(), {"impute": [step("a", "auto", fallback="mean")]}
    )


def test_evaluate_compares_it(project):
    project.run(
        people(), {"impute": [step("a", "hot_deck", ["sex"])], "estimates": [mean("a", where="age > 0")]}
    )
    results = {
        each["method"]: each for each in project.json("evaluate", project.folder / "spec.yaml")["results"]
    }
    assert results["auto"]["predictors"] == ["age"] and "tree" in results
    assert results["auto"]["error"] < results["hot_deck"]["error"]


@pytest.mark.parametrize(("rates", "cells"), [((0.1, 0.4), ["w"]), ((0.25, 0.25), [])])
def test_the_weight_is_used_if_nonresponse_depends_on_it(project, rates, cells):
    rng, heavy = np.random.default_rng(0), np.arange(1000) % 2
    gaps = pl.Series(rng.random(1000) < np.array(rates)[heavy])
    data = {"w": 1.0 + 3 * heavy, "y": pl.Series(rng.normal(heavy)).set(gaps, None)}
    assert chosen(project, "y", [mean("y")], data, design={"weight": "w"}) == [(["y"], "hot_deck", cells, [])]
