"""Margins that another survey estimates."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, mean, step

import surveyfill
from surveyfill import limits
from surveyfill.errors import SurveyfillError, ignore
from surveyfill.flows.in_memory import prepared
from surveyfill.flows.references.margins import read_survey
from surveyfill.run_data import stored_weights
from surveyfill.schemas.loading import load
from surveyfill.weighting.reference import directions

FILES = ROOT / "tests/two_surveys"
OWN, OTHER = (pl.read_csv(FILES / name) for name in ("own.csv", "reference.csv"))
DESIGN = {"weight": "w", "strata": ["stratum"], "psu": "psu", "fpc": "psus"}
VARIABLES = ["age*sex", "region", "hours"]
MARGINS = [
    {"statistic": "total", "name": "cells", "by": ["age", "sex"]},
    {"statistic": "total", "name": "hours", "variable": "hours"},
    {"statistic": "total", "name": "everyone"},
]


def calibration(method="linear", variables=VARIABLES, spec="other.yaml", **keys):
    return {"method": method, "margins": {"from": spec, "variables": variables}, **keys}


def saved(name, frame, **keys):
    """A survey, as a spec and its data."""
    frame.write_parquet(f"{name}.parquet")
    data = {"path": f"{name}.parquet"} | keys.pop("data", {})
    spec = {"data": data, "design": DESIGN, "checks": {"bias": False}} | keys
    Path(f"{name}.yaml").write_text(json.dumps(spec, indent=1))
    return f"{name}.yaml"


def estimated(path, warn=ignore):
    survey = prepared(read_survey(load(path)[0], warn), warn)
    return survey.after(["estimate"], warn).table("estimates")


def by_both_variances(estimates):
    return [
        e | {"name": f"{e['name']} {v}", "variance": v} for v in ("replicates", "taylor") for e in estimates
    ]


def with_gaps(frame, *names):
    return frame.with_columns(pl.when(pl.col("id") % 7 != at).then(name) for at, name in enumerate(names))


@pytest.mark.parametrize("in_pieces", [False, True])
def test_the_variance_and_its_degrees_of_freedom_are_those_of_the_closed_form(in_pieces, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(limits, "TABULATED_FACTORS", 0)
        monkeypatch.setattr(stored_weights, "REPLICATES_IN_A_BLOCK", 6)
    saved("other", OTHER)
    asked = [MARGINS[1], MARGINS[1] | {"name": "total", "variable": "income"}, mean("income", name="mean")]
    found = estimated(saved("own", OWN, weighting=[calibration()], estimates=by_both_variances(asked)))
    for row in pl.read_csv(FILES / "expected.csv").iter_rows(named=True):
        own = found.filter(name=f"{row['name']} {row['variance']}").row(0, named=True)
        for key in ("estimate", "se", "df"):
            assert own[key] == pytest.approx(row[key], rel=1e-8), (row, key)


NONRESPONSE = {"design": DESIGN | {"respondent": "id % 5 > 0"}, "weighting": [{"method": "classes"}]}
REFERENCES = {
    "nonresponse and a hot deck": NONRESPONSE | {"impute": [step([n], "hot_deck") for n in ("age", "hours")]},
    "several imputations": {"impute": [step([name], "abb") for name in ("age", "hours")]},
    "Rubin's rules": {"design": {"weight": "w"}, "impute": [step(["age", "hours"], "abb")]},
    "fractions": {
        "impute": [step(["age"], "fefi"), step(["hours"], "mean")],
        "replicates": {"method": "bootstrap", "count": 30},
        "sensitivity": {"longer": {"hours": {"shift": 5}}},
    },
}


@pytest.mark.parametrize("name", REFERENCES)
def test_a_margin_has_the_standard_error_that_the_reference_gives_it(name):
    other = saved("other", with_gaps(OTHER, "age", "hours"), estimates=MARGINS, **REFERENCES[name])
    theirs = estimated(other).filter(model="ignorable")
    steps = [{"method": "classes", "cells": ["region"]}, calibration("rake")]
    keys = NONRESPONSE | {"weighting": steps, "estimates": by_both_variances(MARGINS)}
    ours = estimated(saved("own", OWN, **keys))
    for key in ("estimate", "se"):
        assert ours[key].to_list() == pytest.approx(theirs[key].to_list() * 2, rel=1e-7)


def test_steps_with_one_reference_move_together_and_two_references_apart():
    hours = estimated(saved("other", OTHER, estimates=MARGINS[1:2]))["se"].item()
    saved("third", OTHER.with_columns(pl.col("w") * 1.01))
    asked = by_both_variances([mean("income", name="income"), MARGINS[1]])

    def errors(*steps):
        return estimated(saved("own", OWN, weighting=list(steps), estimates=asked))["se"].to_numpy()

    once = errors(calibration("rake"))
    assert errors(calibration("rake", ["age"]), calibration("rake")) == pytest.approx(once, rel=0.02)
    apart = errors(calibration("rake", ["age"], "third.yaml"), calibration("rake", ["hours"]))
    assert apart[1::2] == pytest.approx(hours, rel=1e-7)
    trimmed = saved("own", OWN, weighting=[calibration("trim", max=250)], estimates=MARGINS[1:2])
    assert estimated(trimmed)["se"].item() == pytest.approx(hours, rel=1e-7)


def test_a_reference_may_be_calibrated_to_known_totals_or_to_a_third_survey():
    Path("known.csv").write_text("variable,level,total\nsex,f,10200\nsex,m,9800\n")
    saved("other", OTHER, weighting=[{"method": "rake", "margins": "known.csv"}])
    asked = {
        "weighting": [calibration("rake", ["sex"])],
        "estimates": by_both_variances([mean("income", name="m")]),
    }
    known = estimated(
        saved("own", OWN, **asked | {"weighting": [{"method": "rake", "margins": "known.csv"}]})
    )
    assert estimated(saved("own", OWN, **asked))["se"].to_list() == pytest.approx(known["se"].to_list())
    theirs = estimated(saved("third", OTHER.head(72), estimates=MARGINS))
    saved("other", OTHER, weighting=[calibration(spec="third.yaml")])
    ours = estimated(saved("own", OWN, weighting=[calibration()], estimates=MARGINS))
    assert ours["se"].to_list() == pytest.approx(theirs["se"].to_list(), rel=1e-7)


def test_waves_share_one_references_error_or_take_their_own_waves():
    def in_waves(frame):
        return frame.with_columns(wave=2024 + pl.col("stratum") % 2)

    keys = {"data": {"wave": "wave"}, "design": DESIGN | {"across_waves": "independent"}}
    asked = [MARGINS[1] | {"by": ["wave"]}, MARGINS[1] | {"name": "pooled"}]
    asked += [{"name": "change", "statistic": "difference", "of": "hours", "between": "wave"}]
    linearised = [asked[0] | {"name": "linearised", "variance": "taylor"}]
    own = saved("own", in_waves(OWN), weighting=[calibration()], estimates=asked + linearised, **keys)
    se = estimated(saved("other", OTHER, estimates=MARGINS[1:2]))["se"].item()
    assert estimated(own)["se"].to_list() == pytest.approx([se, se, se, 0, se, se], rel=1e-7)
    theirs = estimated(saved("other", in_waves(OTHER), estimates=asked + linearised, **keys))
    ours = estimated(own)
    assert ours["se"].to_list() == pytest.approx(theirs["se"].to_list(), rel=1e-7)
    assert ours["df"][:2].to_list() == pytest.approx(theirs["df"][:2].to_list())


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_the_directions_add_up_to_the_covariance(seed, rank):
    rng = np.random.default_rng(seed)
    changes = rng.normal(size=(6, rank)) * 10.0 ** rng.integers(0, 9, (6, 1))
    covariance, se = changes @ changes.T, np.linalg.norm(changes, axis=1)
    found = directions(20 * se, covariance)
    assert found.shape[1] <= rank
    assert (found @ found.T - covariance) / np.outer(se, se) == pytest.approx(0, abs=1e-8)


def test_whole_numbers_are_levels_if_they_are_few_or_declared():
    def margins(**keys):
        warnings = []
        saved("other", OTHER.with_columns(band=pl.col("id") % 15), **keys)
        own = saved(
            "own",
            OWN.with_columns(band=pl.col("id") % 15),
            weighting=[calibration(variables=["age", "band"])],
        )
        table = read_survey(load(own)[0], warnings.append).margins()["weighting.0.margins"]
        return table.height, any("band has 15 whole numbers" in text for text in warnings)

    assert margins() == (3 + 1, True)
    assert margins(columns={"band": {"type": "category"}, "age": {"type": "number"}}) == (1 + 15, False)


SEXES = {"1": "Female", "2": "Male"}
CODED = pl.col("sex").replace_strict({"f": 1, "m": 2})


@pytest.mark.parametrize(
    ("other", "keys", "message"),
    [
        (
            OTHER,
            {"design": {"weight": "wt"}},
            r"from: in other.yaml, line 6, design.weight: there is no variable",
        ),
        (OTHER, {"desing": {}}, r"from: in other.yaml, line \d+, desing: there is no key"),
        (OTHER, {"data": {"path": "gone.csv"}}, r"from: in other.yaml, line 3, data.path: .*gone.csv"),
        (OTHER.drop("region"), {}, "from: in other.yaml: there is no variable `region`"),
        (with_gaps(OTHER, "hours"), {}, "in other.yaml: hours is blank for 20 respondents"),
        (with_gaps(OTHER, "age"), {}, "in other.yaml: age is blank for 20 respondents"),
        (
            OTHER.filter(region="north"),
            {},
            r"region has levels in which the reference survey has no one: south",
        ),
        (
            OTHER.with_columns(age=pl.col("age") + (pl.col("id") % 9 == 0)),
            {},
            "no respondent, for age.sex = 4",
        ),
        (
            OTHER,
            {"weighting": [calibration(spec="own.yaml")]},
            "own reference: other.yaml → own.yaml → other",
        ),
    ],
)
def test_a_fault_of_the_reference_names_it(other, keys, message):
    saved("other", other, **keys)
    with pytest.raises(SurveyfillError, match=message):
        estimated(saved("own", OWN, weighting=[calibration()]))


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ("other.yaml", "is named as `{from: other.yaml, variables"),
        ({"from": "other.yaml", "variables": ["wave*sex"]}, "variables: each wave is weighted on its own"),
        ({"from": "other.yaml", "variables": "age", "files": {"dta": "x"}}, "Did you mean `data`"),
        ({"from": "other.yaml", "variables": "hours"}, "hours is a number in the reference survey, and not"),
    ],
)
def test_a_fault_in_naming_the_reference(margins, message):
    saved("other", OTHER)
    keys = {"data": {"wave": "wave"}, "design": DESIGN | {"across_waves": "same"}}
    frame = OWN.with_columns(wave=1, hours=pl.lit("many"))
    with pytest.raises(SurveyfillError, match=message):
        estimated(saved("own", frame, weighting=[{"method": "rake", "margins": margins}], **keys))


def test_plausible_values_in_another_file_give_their_variance_and_their_degrees_of_freedom():
    values = OTHER.with_columns(h1="hours", h2=pl.col("hours") + pl.col("id") % 3).drop("hours")
    theirs = estimated(saved("third", values, data={"plausible": {"hours": "h[12]"}}, estimates=MARGINS[1:2]))
    saved("other", values.head(100), data={"plausible": {"hours": "h[12]"}})
    rake = calibration()
    rake["margins"]["files"] = {"data": "third.parquet"}
    ours = estimated(saved("own", OWN, weighting=[rake], estimates=MARGINS[1:2]))
    assert ours["estimate", "se", "df"].row(0) == pytest.approx(theirs["estimate", "se", "df"].row(0))


def test_a_value_must_mean_the_same_in_both_surveys():
    saved(
        "other", OTHER.with_columns(sex=3 - CODED), columns={"sex": {"labels": {"2": "female", "1": "male"}}}
    )
    own = saved("own", OWN.with_columns(CODED), columns={"sex": {"labels": SEXES}}, weighting=[calibration()])
    with pytest.raises(
        SurveyfillError, match="`male` is sex = 1 in the reference survey, and sex = 2 in this"
    ):
        estimated(own)


def test_a_run_stores_the_reference_and_notices_a_change(project):
    saved("other", OTHER)
    own = Path(saved("own", OWN, weighting=[calibration("rake")], estimates=[mean("income"), MARGINS[1]]))
    first, key = project.run(None, own), "weighting.0.margins"
    names = [each["name"] for each in first.manifest["inputs"]]
    assert names == ["data", key, f"{key}.files.data", f"{key}.estimates"]
    hours = first.microdata["hours"].to_numpy() @ first.weights()
    assert first.standard_error(hours) == pytest.approx(first.row(name="hours")["se"])
    assert "other.parquet" in first.report
    assert "come from 20 jackknife replicates" in first.report
    assert "8 further replicates" in first.report
    assert project.run(None, own).recomputed == ["publish"]

    saved("other", OTHER.with_columns(pl.col("hours") + 1))
    second = project.run(None, own)
    assert second.recomputed == ["weight", "replicate", "estimate", "publish"]
    assert f"{key}.files.data changed" in project.call("diff", first.run_id, second.run_id)[1]
    for name in ("other.yaml", "other.parquet", "own.parquet"):
        Path(name).unlink()
    assert project.call("rerun", first.run_id, "--direct")[0] == 0
    assert "the survey in other.yaml" in " ".join(project.call("explain", first.run_id, 1)[1].split())
    assert project.call("export", first.run_id, "out.csv")[0] == 0
    assert "degf <- 10" in (script := Path("out.csv.R").read_text()) and "reference survey" in script


def test_check_goes_on_after_a_fault_in_the_reference(project):
    saved("other", OTHER, design={"weight": "wt"})
    own = saved("own", OWN, weighting=[calibration()], estimates=[mean("wages")])
    places = [fault["place"] for fault in project.json("check", own, status=2)["faults"]]
    assert places == ["weighting.0.margins.from", "estimates.0.variable"]


@pytest.mark.parametrize(
    "keys",
    [
        {"replicates": {"method": "bootstrap", "count": 10}},
        {"replicates": {"method": "sdr"}, "design": {"weight": "w"}},
        {
            "replicates": {"method": "supplied", "columns": "rep[0-9]", "type": "jk1"},
            "design": {"weight": "w"},
        },
        {"design": DESIGN | {"psu": ["psu", "id"], "fpc": ["psus", "people"]}},
        {"design": DESIGN | {"fpc": "all"}},
    ],
    ids=["bootstrap", "sdr", "supplied", "two stages", "census"],
)
def test_any_replicates_take_the_references_after_them(keys, monkeypatch):
    theirs = estimated(saved("other", OTHER, estimates=MARGINS[1:2]))
    monkeypatch.setattr(limits, "TABULATED_FACTORS", 0)
    supplied = {f"rep{at}": pl.col("w") * (pl.col("id") % 5 != at) * 1.25 for at in range(5)}
    frame = OWN.with_columns(**supplied, people=30, all=5)
    ours = estimated(saved("own", frame, weighting=[calibration("rake")], estimates=MARGINS[1:2], **keys))
    assert ours["se", "df"].row(0) == pytest.approx(theirs["se", "df"].row(0), rel=1e-7)


def test_a_notebook_takes_a_reference_and_warns_of_shared_units():
    saved("other", OTHER)
    survey = surveyfill.Survey(OWN, design=DESIGN, weighting=[calibration()])
    assert survey.total("hours")["se"].item() == pytest.approx(pl.read_csv(FILES / "expected.csv")["se"][-1])
    assert survey.spec["weighting"][0]["margins"] == {
        "from": str(Path("other.yaml").absolute()),
        "variables": VARIABLES,
    }
    with pytest.warns(UserWarning, match="other.parquet also holds the data of this survey"):
        surveyfill.Survey("other.parquet", design=DESIGN, weighting=[calibration()])


@pytest.mark.parametrize("in_rows", [False, True])
def test_a_score_that_differs_in_every_imputation_is_a_number(in_rows):
    values = [OTHER.with_columns(m=k, hours=pl.col("hours") + k / 4) for k in (1, 2)]
    if in_rows:
        saved("other", pl.concat(values), data={"id": "id", "imputation": "m"})
    else:
        wide = OTHER.drop("hours").with_columns(h1=values[0]["hours"], h2=values[1]["hours"])
        saved("other", wide, data={"plausible": {"hours": "h[12]"}})
    found = estimated(saved("own", OWN, weighting=[calibration()], estimates=MARGINS[1:2]))
    assert found["estimate"][0] == pytest.approx((OTHER["w"] * (OTHER["hours"] + 3 / 8)).sum())
