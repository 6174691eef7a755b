"""Each wave is edited and imputed as if it were the only one."""

import html
import json
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from several import Prepared, save
from support import mean, step, survey

from surveyfill import limits
from surveyfill.errors import DataError, SpecError, ignore
from surveyfill.files.contents import Contents
from surveyfill.flows.in_memory import Asked, InMemory
from surveyfill.imputation.registry import METHODS
from surveyfill.preflight.checks import check
from surveyfill.run_data.completion import Completions
from surveyfill.schemas.spec import Spec
from validation import panel

WAVES = [2013, 2015, 2017]
DESIGN = {"weight": "w", "strata": ["stratum"], "psu": "psu", "respondent": "responded = 1"}
BASE = {
    "data": {"id": "id", "wave": "wave"},
    "design": DESIGN | {"across_waves": "independent"},
    "imputations": 2,
    "checks": {"bias": False},
}
FPC = {"design": BASE["design"] | {"fpc": "rate"}}
BIAS = {"checks": {"bias": True}}
NUMBERS = ["estimate", "se", "se_naive", "bias"]


def one_wave(seed, at):
    """Waves differ in their size, weights, scale and levels, and in which columns have blanks or decimals."""
    frame, rng = (
        survey([seed, at], strata=2 + at % 2, psus=3 + at // 2, size=14)[0],
        np.random.default_rng([seed, at, 1]),
    )
    n, col = frame.height, pl.col

    def sometimes(share):
        return pl.Series(rng.random(n) < share)

    works = pl.Series(rng.random(n) < 0.6)
    return frame.with_columns(
        wave=WAVES[at],
        rate=0.3,
        w=pl.when(sometimes(0.03)).then(0).otherwise(col("w") * (1 + at)),
        income=(col("income") * (1 + at)).round(at % 2),
        rent=pl.when(col("psu") > 1).then("rent"),
        tenure=col("tenure").replace("other", ["other", "free", "tied"][at]),
        floor=pl.when(sometimes(1 - 0.1 * (at % 2))).then(col("rooms") * 20 + pl.Series(rng.normal(0, 9, n))),
        household=col("id") // 2,
        works=pl.when(sometimes(0.8)).then(works),
        hours=pl.when(works & sometimes(0.8)).then(pl.Series(rng.integers(5, 60, n))),
    )


def stacked(seed, waves=range(3)):
    return pl.concat([one_wave(seed, at) for at in waves], how="vertical_relaxed")


DECK = one_wave(99, 0).drop("wave").with_columns(pl.col("income").fill_null(300.0))


def completed(spec, frame, warn=ignore, deck=DECK):
    spec = BASE | spec
    source = SimpleNamespace(contents=lambda: Contents(frame), columns=lambda: frame.columns)
    made = InMemory(Spec.model_validate(spec), source, lambda _: deck, {})
    return made.edited(warn).with_chosen_steps().completed(warn)


def values_of(made):
    """In every model and imputation, with the edits done."""
    every = Completions.of_full_sample(made.inputs(ignore))
    names = ["wave", "id", "income", "rent", "tenure", "works", "hours", "rooms"]
    return [each.resolved.select(names) for each in every]


def by_wave(*names):
    own = [
        {"statistic": "proportion", "variable": name} if name == "tenure" else mean(name) for name in names
    ]
    return [each | {"name": each["variable"], "by": ["wave"]} for each in own]


def imputing(*steps, **keys):
    names = dict.fromkeys(name for each in steps for name in each["variables"])
    return {"impute": list(steps), "estimates": by_wave(*names), **keys}


def income(method, cells=("sex",), **keys):
    return step(["income"], method, cells, **keys)


FILTER = {"columns": {"hours": {"applies_when": "works"}}}
RULES = {
    "edits": [
        {"name": "share", "rule": "rent <= 0.3 * income"},
        {"name": "small", "if": "rooms = 1", "rule": "tenure <> 'own' AND tenure <> 'rent'"},
    ]
}
PREDICTED = {"predictors": ["rooms", "sex"], "cells": []}
CASES = {
    "hot_deck": imputing(income("hot_deck", ["sex", "age", "rooms"]), **FPC, **BIAS),
    "max_uses": imputing(income("hot_deck", max_uses=2, fallback="mean")),
    "cold_deck": imputing(income("cold_deck", source="deck.csv")),
    "sequential": imputing(income("sequential", order_by=["rooms"], start="deck.csv", keep=2)),
    "weighted_sequential": imputing(income("weighted_sequential", order_by=["rooms"]), **FPC),
    "nearest": imputing(income("nearest", on=["floor", "age"], fallback="hot_deck"), **BIAS),
    "pmm": imputing(income("pmm", **PREDICTED, multiple=True)),
    "tree": imputing(income("tree", predictors=["floor", "age", "tenure"], min_donors=3)),
    "trees": imputing(step(["tenure"], "tree", predictors=["floor", "age"], multiple=True)),
    "mean": imputing(step(["rent"], "mean", ["age"]), **FPC),
    "ratio": imputing(
        income("ratio", auxiliary="rooms"), weighting=[{"method": "classes", "cells": ["age"]}]
    ),
    "regression": imputing(step(["rent"], "regression", predictors=["rooms"], residuals=True), **FPC),
    "rounded": imputing(income("regression", **PREDICTED, residuals=True)),
    "carry_forward": imputing(income("carry_forward", source="deck.csv", trend=True, fallback="hot_deck")),
    "kernel": imputing(income("kernel")),
    "conditional_mean": imputing(income("conditional_mean", **PREDICTED)),
    "abb": imputing(income("abb")),
    "bayesian_bootstrap": imputing(step(["rent"], "bayesian_bootstrap"), **FPC),
    "normal": imputing(income("normal", **PREDICTED)),
    "logistic": imputing(step(["tenure"], "logistic", predictors=["rooms"])),
    "chained": imputing(step(["income", "rent", "tenure"], "chained", iterations=2)),
    "fefi": imputing(step(["tenure"], "fefi", ["sex"]), income("fefi"), **FPC),
    "fractional": imputing(income("fractional", donors=3)),
    "joint fefi": imputing(step(["tenure", "income"], "fefi")),
    "joint fractional": imputing(step(["tenure", "income"], "fractional", donors=3)),
    "imputed cells": imputing(step(["tenure"], "hot_deck"), income("hot_deck", ["tenure"]), **FPC),
    "imputed predictors": imputing(income("hot_deck"), step(["rent"], "regression", predictors=["income"])),
    "same_within": imputing(income("hot_deck", same_within="household"), **BIAS),
    "filter": imputing(step(["works"], "hot_deck"), step(["hours"], "hot_deck"), **FILTER, **BIAS),
    "rules": imputing(step(["income", "rent"], "hot_deck"), step(["tenure"], "hot_deck"), **RULES),
    "outliers": imputing(
        income("hot_deck"),
        edits=[
            {
                "name": "far",
                "outlier": "income",
                "cells": ["age"],
                "threshold": 2,
                "action": {"blank": ["income"]},
            }
        ],
    ),
    "sensitivity": imputing(
        step(["hours"], "fefi"),
        step(["tenure"], "hot_deck"),
        columns={"hours": {"type": "integer"}},
        sensitivity={"more": {"hours": {"shift": 0.3}, "tenure": {"odds": {"own": 2}}}},
    ),
    "auto": imputing(step(["income", "rent"], "auto", predictors=["floor", "sex"])),
}


def for_waves(spec, waves):
    """`carry_forward` must be told which waves follow its file."""
    steps = [
        each | {"waves": waves} if each["method"] == "carry_forward" else each for each in spec["impute"]
    ]
    return spec | {"impute": steps}


def test_every_method_is_among_the_cases():
    assert {each["method"] for spec in CASES.values() for each in spec["impute"]} == {*METHODS, "auto"}


def estimates(made, asked):
    return made.answering(Asked(Spec.model_validate({"estimates": asked}).estimates), ignore).table(
        "estimates"
    )


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=1)
@given(seed=st.integers(0, 10_000))
def test_a_wave_has_the_values_and_the_variance_that_it_has_alone(case, seed):
    seed += list(CASES).index(case)
    spec, alone, other = CASES[case], seed % 3, (seed + 1 + seed // 3 % 2) % 3
    wave, asked = WAVES[alone], spec["estimates"]
    frame = stacked(seed, [alone, other]).sample(fraction=1, shuffle=True, seed=seed)
    together = completed(for_waves(spec, [wave, WAVES[other]]), frame)
    apart = completed(for_waves(spec, [wave]), one_wave(seed, alone))
    for theirs, own in zip(values_of(together), values_of(apart), strict=True):
        assert_frame_equal(theirs.filter(wave=wave), own, check_dtypes=False, rel_tol=1e-9)

    change = {"name": "change", "statistic": "difference", "of": asked[0]["name"], "between": "wave"}
    both, own = estimates(together, [*asked, change]), estimates(apart, asked)
    theirs = both.filter(by_wave=str(wave)).join(own, ["name", "model", "level"], "semi", nulls_equal=True)
    assert_frame_equal(theirs.select(NUMBERS), own.select(NUMBERS), rel_tol=1e-7)
    # A wave's jackknife of the bias is rescaled if another has more PSUs, which is exact only for totals.
    assert_frame_equal(theirs.select("bias_se"), own.select("bias_se"), rel_tol=0.01)

    # An fpc adds a share of the variance between imputations, where two waves' errors covary by chance.
    if together.spec.design.fpc and together.spec.impute[0].is_multiple:
        return
    levels, changes = (both.filter(name=name, model=both["model"][0]) for name in (change["of"], "change"))
    for level, se in changes.select("level", "se").iter_rows():
        parts = levels.filter(pl.col("level").eq_missing(level))["se"]
        assert se**2 == pytest.approx((parts**2).sum(), rel=1e-6)


def test_waves_with_the_same_units_draw_apart():
    frame = pl.concat(one_wave(0, 1).with_columns(wave=wave) for wave in WAVES[:2])
    (values,) = values_of(completed(imputing(income("hot_deck")), frame))
    first, second = values.partition_by("wave")
    assert (first["income"] != second["income"]).sum() > 10


def test_error_localisation_breaks_a_waves_ties_as_it_would_alone():
    spec = {"edits": [{"name": "order", "rule": "rooms <= age"}]}
    together, apart = (completed(spec, frame).inputs(ignore) for frame in (stacked(0), one_wave(0, 1)))
    own = apart.reported.select("rooms", "age")
    assert min(own.null_count().row(0)) > 5
    assert_frame_equal(together.reported.filter(wave=2015).select("rooms", "age"), own)


def not_asked_at_first(seed=0):
    return stacked(seed, [0, 1]).with_columns(pl.when(pl.col("wave") > 2013).then("rent"))


@pytest.mark.parametrize("method", ["hot_deck", "chained", "fefi", "auto"])
def test_a_variable_that_a_wave_lacks_is_refused_and_then_left_out_of_that_wave(method):
    keys = {"iterations": 2} if method == "chained" else {}
    spec = {"impute": [step(["income", "rent"], method, **keys)]}
    with pytest.raises(DataError, match=r"(?s)in wave 2013, rent is blank for every.*`wave <> 2013`"):
        completed(spec, not_asked_at_first())
    made = completed(spec | {"columns": {"rent": {"applies_when": "wave <> 2013"}}}, not_asked_at_first())
    values = values_of(made)[0]
    before = values_of(completed({"impute": [step(["income"], method, **keys)]}, one_wave(0, 0)))[0]
    assert values.filter(wave=2013)["rent"].count() == 0
    assert values.filter(wave=2013)["income"].to_list() == before["income"].to_list()
    assert estimates(made, by_wave("rent"))["n"].to_list() == [
        0,
        one_wave(0, 1).filter(pl.col("w") > 0)["responded"].sum(),
    ]


def test_a_warning_is_given_once_with_its_waves():
    said = []
    spec = imputing(income("hot_deck", ["age", "rooms"]), step(["rent"], "hot_deck", min_donors=70))
    completed(spec, stacked(0), said.append)
    assert [each for each in said if each.startswith("impute.1")] == [
        "impute.1: in waves 2013, 2015 and 2017, even the whole wave has fewer than 70 donors for rent."
    ]
    (collapsed,) = (each for each in said if each.startswith("impute.0"))
    assert collapsed.startswith("impute.0: in waves 2013, 2015 and 2017, ")


def test_an_outlier_check_names_a_wave_that_is_too_small_for_it():
    said, frame = [], pl.concat([one_wave(0, 0).gather_every(8), one_wave(0, 1)])
    completed({"edits": [{"name": "far", "outlier": "income"}]}, frame, said.append)
    assert any("`far` checked nothing in wave 2013:" in each for each in said)


def test_auto_chooses_for_each_wave_and_lists_a_shared_choice_once():
    frame = stacked(0, [0, 2]).with_columns(pl.when(pl.col("wave") == 2013).then("rooms").otherwise("floor"))
    frame = frame.with_columns(pl.col("rooms").clip(upper_bound=pl.when(pl.col("wave") == 2013).then(2)))
    spec = {"impute": [step(["income"], "auto", predictors=["rooms"]), step(["tenure"], "auto")]}
    chosen = completed(spec, frame).spec
    assert [(each.variables, each.method, each.waves) for each in chosen.impute] == [
        (["income"], "hot_deck", ["2013"]),
        (["income"], "pmm", ["2017"]),
        (["tenure"], "hot_deck", None),
    ]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([income("hot_deck", waves=[2014])], "impute.0.waves: there is no wave 2014"),
        ([income("carry_forward", [], source="deck.csv")], r"as in `waves: \[2015\]`"),
    ],
)
def test_a_steps_waves_must_be_clear(steps, message):
    with pytest.raises(SpecError, match=message):
        completed({"impute": steps}, stacked(0, [0, 1]))


def test_two_steps_may_fill_a_variable_only_in_different_waves():
    def checked(waves):
        steps = [income("fefi", waves=[2013]), income("hot_deck", waves=waves)]
        steps.append(step(["rent"], "ratio", auxiliary="income", waves=[2015]))
        check(Spec.model_validate(BASE | {"impute": steps}), [*DECK.columns, "wave"], {})

    checked([2015])
    with pytest.raises(SpecError, match="step 0 fills income already"):
        checked([2013, 2015])


def test_a_value_is_carried_forward_by_an_id_of_several_columns():
    frame = pl.DataFrame({"home": [1, 1, 2], "person": [1, 2, 1], "income": [5, None, None], "rooms": 1})
    earlier = pl.DataFrame({"home": ["2", "1", "1"], "person": ["01", "02", "01"], "income": [30, 20, 10]})
    spec = {
        "data": {"id": ["home", "person"]},
        "design": {},
        "impute": [income("carry_forward", [], source="a")],
    }
    made = completed(spec, frame, deck=earlier).inputs(ignore)
    assert Completions.of_full_sample(made).first.frame["income"].to_list() == [5, 20, 30]
    with pytest.raises(DataError, match="1 id is repeated in the file: 2/01"):
        completed(spec, frame, deck=pl.concat([earlier, earlier.head(1)]))


@pytest.mark.parametrize("names", [["home"], ["home", "person"]])
def test_ids_that_differ_in_leading_zeros_match_unless_others_match_exactly(names):
    save("a.csv", home=[1, 11, 2], person=[11, 1, 1], income=[None, None, 5])
    spec = {
        "data": {"path": "a.csv", "id": names},
        "impute": [income("carry_forward", [], source="b.csv", fallback="mean")],
        "estimates": [{"statistic": "total", "variable": "income"}],
        "checks": {"bias": False},
    }
    for other, total in (("011", 35), ("11", 30)):
        save("b.csv", home=["01", other], person=[11, 1], income=[10, 20])
        made = Prepared(spec)
        assert made.estimates()["estimate"][0] == total
        assert any("1 unit was not found in the file" in each for each in made.warnings) == (other == "11")


def test_a_density_is_averaged_over_each_waves_own_kernel():
    density = {"statistic": "density", "variable": "income", "by": ["wave"], "averaged": True}
    asked, spec = [density | {"at": [200, 400], "bandwidth": 50}], imputing(income("kernel"))
    both, own = (estimates(completed(spec, frame), asked) for frame in (stacked(0, [0, 1]), one_wave(0, 1)))
    assert_frame_equal(both.filter(by_wave="2015").select("estimate", "se"), own.select("estimate", "se"))


def test_the_outputs_name_the_wave(project, monkeypatch):
    monkeypatch.setattr(limits, "FRACTIONAL_ROWS", 0)
    monkeypatch.setattr(limits, "FRACTIONAL_ROWS_EACH", 4)
    frame = stacked(0, [0, 1])
    steps = [
        step(["rent"], "ratio", ["age", "rooms"], auxiliary="floor", fallback="hot_deck"),
        step(["tenure"], "fefi"),
        step(["works"], "fefi", waves=[2013]),
        step(["works"], "hot_deck", waves=[2015]),
        step(["income"], "fractional", donors=4),
        step(["hours"], "fractional", donors=3),
    ]
    spec = (
        BASE | imputing(*steps) | {"data": BASE["data"] | {"path": "data.csv"}, "estimates": by_wave("rent")}
    )
    run = project.run(frame, spec)
    report = html.unescape(run.report)
    assert "wave = 2015, age = " in report and "Each wave was imputed on its own." in report
    assert report.count("Missing values of tenure") == 1 and "were imputed in wave 2015 by" in report

    lacking = frame.filter(pl.col("tenure").is_null(), responded=1)
    fractions = pl.read_parquet(run.out / "fractions.parquet").filter(variable="tenure")
    assert fractions["fraction"].sum() == pytest.approx(lacking.height)
    assert fractions["step"].unique().to_list() == ["impute.1"]
    assert run.microdata.filter(wave=2015)["works"].null_count() == 0

    unit = frame.filter(pl.col("rent").is_null(), pl.col("floor").is_null(), responded=1)["id"][0]
    told = project.call("explain", "latest", f"2015/{unit}", "rent")[1]
    assert "`ratio` could not fill it" in told and "in the cell wave = 2015" in told


def test_evaluate_takes_no_donor_from_another_wave(project):
    frame = stacked(0, [0, 1]).with_columns(income=pl.col("income") * 0 + pl.col("wave"))
    project.write("data.csv", frame)
    spec = BASE | {"data": BASE["data"] | {"path": "data.csv"}, "impute": [income("hot_deck", [])]}
    found = project.json("evaluate", project.write("spec.yaml", json.dumps(spec)), "--repeats", 2)
    rows = found["results"] if isinstance(found, dict) else found
    assert {row["method"] for row in rows} == {"hot_deck", "fefi", "mean", "auto"}
    assert max(row["error"] for row in rows) < 1e-6


def test_the_panel_study_runs(monkeypatch):
    monkeypatch.setattr(panel, "BATCH", 2)
    rows = panel.estimates("Half, with `fpc`", 0)
    assert rows["name"].value_counts()["count"].to_list() == [2] * (1 + len(panel.METHODS))
    assert ((rows["estimate"] - rows["truth"]).abs() < 4 * rows["se"]).all()
