"""The indicators of income, on imputed values."""

import numpy as np
import polars as pl
import pytest
from incomes import INDICATORS, by_definition, entry, people
from support import in_memory, step

from surveyfill.errors import SpecError

DESIGN = {"weight": "w", "strata": ["stratum"], "psu": "psu"}
EACH = [entry(name, by="group") for name in INDICATORS]
IN_A = "\"group\" = 'a'"


def with_gaps(frame, name="income", share=0.3, seed=0):
    """`share` may have a value for each unit."""
    answers = np.random.default_rng([11, seed]).random(frame.height) >= share
    return frame.with_columns(pl.when(pl.Series(answers)).then(name))


def of_groups(y, w, group):
    """The rows of `EACH`."""
    return np.array([by_definition(y, w, group == level) for level in "ab"]).T.ravel()


@pytest.mark.parametrize(
    "keys",
    [
        *(
            {"method": name, "cells": ["group"]}
            for name in ("hot_deck", "fefi", "fractional", "abb", "kernel")
        ),
        *({"method": name, "predictors": ["group", "age"]} for name in ("pmm", "tree", "chained")),
        {"method": "pmm", "predictors": ["group"], "multiple": True},
        {"method": "regression", "predictors": ["group"], "residuals": True},
        {"method": "nearest", "on": ["age"], "cells": ["group"]},
        {"method": "sequential", "cells": ["group"]},
        {"method": "auto"},
    ],
    ids=lambda keys: keys["method"] + ", multiple" * ("multiple" in keys),
)
def test_each_method_widens_the_errors_and_stays_near_the_complete_data(keys):
    frame = people(1, 1000)
    spec = {"design": DESIGN | {"fpc": "psus"}, "estimates": EACH}
    complete = in_memory(spec, frame)
    spec |= {"impute": [{"variables": "income"} | keys], "checks": {"bias": True}}
    found = in_memory(spec, with_gaps(frame))
    assert ((found["estimate"] - complete["estimate"]).abs() < 4 * found["se"]).all()
    assert 1.05 < (found["se"] / found["se_naive"]).mean() < 2
    assert not found["bias"].has_nulls() and not found["se"].has_nulls()


@pytest.mark.parametrize("statistic", INDICATORS)
@pytest.mark.parametrize("method", ["mean", "conditional_mean"])
def test_imputed_means_are_refused(statistic, method):
    with pytest.raises(SpecError, match=f"(?s)this {statistic} would be wrong.*hot_deck"):
        in_memory({"impute": [step("income", method)], "estimates": [entry(statistic)]}, with_gaps(people()))


def test_fefi_gives_the_definitions_on_every_donors_value_with_an_imputed_domain():
    frame = with_gaps(with_gaps(people(2, 120)), "group", 0.2, seed=1)
    impute = [step(name, "fefi", ["stratum"]) for name in ("group", "income")]
    found = in_memory({"design": DESIGN, "impute": impute, "estimates": EACH}, frame)
    rows = frame
    for name in ("group", "income"):
        donors = frame.drop_nulls(name).select(
            "stratum", name, part=pl.col("w") / pl.sum("w").over("stratum")
        )
        filled = rows.filter(pl.col(name).is_null()).drop(name).join(donors, "stratum")
        rows = pl.concat(
            [rows.drop_nulls(name), filled.with_columns(pl.col("w") * pl.col("part"))[rows.columns]]
        )
    expected = of_groups(*(rows[name].to_numpy() for name in ("income", "w", "group")))
    assert found["estimate"].to_numpy() == pytest.approx(expected)


def test_ginis_jackknife_under_fefi_is_that_of_imputing_again():
    frame = with_gaps(people(3, 500))
    y, w, psu, group = (frame[name].to_numpy() for name in ("income", "w", "psu", "group"))

    def gini(w):
        reported, cell = ~np.isnan(y), 1 * (group == "b")
        raised = np.bincount(cell, w) / np.bincount(cell, w * reported)
        return by_definition(y[reported], (w * raised[cell])[reported])[0]

    changes = np.array([gini(w * (psu != deleted)) for deleted in range(100)]) - gini(w)
    spec = {"design": {"weight": "w", "psu": "psu"}, "impute": [step("income", "fefi", ["group"])]}
    found = in_memory(spec | {"estimates": [entry("gini")]}, frame)
    assert found["se"].item() == pytest.approx(np.sqrt(0.99 * changes @ changes), rel=0.01)


@pytest.mark.parametrize(
    ("method", "design"),
    [("hot_deck", {}), ("fefi", {}), ("abb", {}), ("abb", {"psu": None}), ("fefi", {"fpc": 1})],
    ids=["hot_deck", "fefi", "mean of imputations", "rubin", "census"],
)
def test_imputed_incomes_outside_the_domain_count_through_the_line(method, design):
    frame = people(4, 2000).with_columns(everyone=200)
    design = DESIGN | design | ({"fpc": "everyone"} if "fpc" in design else {})
    spec = {"design": design, "impute": [step("income", method, ["group"])]}
    spec["estimates"] = [entry("poverty_rate", where=IN_A, of_median=0.9)]
    row = in_memory(spec, with_gaps(frame, share=0.7 * (frame["group"] == "b").to_numpy())).row(0, named=True)
    assert row["imputed_share"] == 0 and row["se"] > 1.03 * row["se_naive"]


def test_the_bias_of_the_line_reaches_a_domain_without_imputed_values():
    """The richer group's gaps are filled from everyone, which lowers the line and so the others' rate."""
    frame = people(5, 20_000)
    asked = [
        entry("poverty_rate", where=IN_A),
        entry("poverty_line"),
        entry("poverty_line", name="each", by="group"),
    ]
    spec = {"design": DESIGN, "estimates": asked}
    gaps = with_gaps(frame, share=0.5 * (frame["group"] == "b").to_numpy())
    found = in_memory(spec | {"impute": [step("income", "hot_deck")], "checks": {"bias": True}}, gaps)
    error = found["estimate"] - in_memory(spec, frame)["estimate"]
    assert found["bias"].to_numpy() == pytest.approx(error.to_numpy(), rel=0.3)
    assert found["flag"].to_list() == ["biased"] * 4


def test_the_bias_of_inequality_is_its_slope_towards_the_complete_data():
    frame = people(5, 20_000)
    gaps = with_gaps(frame, share=0.5 * (frame["group"] == "b").to_numpy())
    spec = {"design": DESIGN, "impute": [step("income", "fefi")], "checks": {"bias": True}}
    spec["estimates"] = [entry(name, where="NOT " + IN_A) for name in INDICATORS[:2]]
    y, w, inside = frame["income"].to_numpy(), frame["w"].to_numpy(), (frame["group"] == "b").to_numpy()
    reported = w * gaps["income"].is_not_null().to_numpy()
    completed = reported * (inside + (w - reported).sum() / reported.sum())
    at, nearer = (by_definition(y, completed + part * (w * inside - completed))[:2] for part in (0, 0.1))
    assert in_memory(spec, gaps)["bias"].to_numpy() == pytest.approx((at - nearer) / 0.1, rel=0.3)


def test_household_sums_and_sensitivity_models_give_the_definitions(project):
    frame = with_gaps(people(6, 400)).rename({"income": "wages"}).with_columns(home=pl.int_range(400) // 5)
    spec = {
        "design": DESIGN,
        "derive": {"income": {"mean": "wages", "within": "home"}},
        "impute": [step("wages", "hot_deck", ["group"])],
        "sensitivity": {"lower": {"wages": {"scale": 0.5}}},
        "estimates": EACH,
    }
    result = project.run(frame, spec)
    wages, w, group = (
        result.microdata["wages"][:400].to_numpy(),
        frame["w"].to_numpy(),
        frame["group"].to_numpy(),
    )
    for (_, rows), scale in zip(
        result.estimates.group_by("model", maintain_order=True), (1, 0.5), strict=True
    ):
        y = np.where(frame["wages"].is_null(), scale * wages, wages).reshape(-1, 5).mean(axis=1).repeat(5)
        assert rows["estimate"].to_numpy() == pytest.approx(of_groups(y, w, group))
        assert not rows["se"].has_nulls() and (rows["se"] != rows["se_naive"]).any()


@pytest.mark.parametrize("keys", [{}, {"variance": "taylor"}], ids=["replicates", "taylor"])
def test_plausible_values_are_pooled_by_rubins_rules(keys):
    frame, asked = people(7), [entry(name, where=IN_A, **keys) for name in INDICATORS]
    noise = np.random.default_rng(7).lognormal(0, 0.2, (3, frame.height))
    values = {f"pv{at}": frame["income"] * each for at, each in enumerate(noise)}
    spec = {"design": DESIGN, "estimates": asked}
    each = np.array(
        [in_memory(spec, frame.with_columns(income=v))["estimate", "se"] for v in values.values()]
    )
    spec["data"] = {"plausible": {"income": "pv[0-9]"}}
    found = in_memory(spec, frame.drop("income").with_columns(**values))
    estimates, errors = each[..., 0], each[..., 1]
    assert found["estimate"].to_numpy() == pytest.approx(estimates.mean(axis=0))
    variance = (errors**2).mean(axis=0) + 4 / 3 * estimates.var(axis=0, ddof=1)
    assert found["se"].to_numpy() == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("method", ["hot_deck", "fefi", "abb"])
@pytest.mark.parametrize("statistic", INDICATORS)
def test_imputed_waves_and_domains_can_be_compared(statistic, method):
    frame = pl.concat(people(seed).with_columns(wave=seed) for seed in (8, 9))
    spec = {
        "data": {"wave": "wave"},
        "design": DESIGN | {"across_waves": "independent"},
        "impute": [step("group", method), step("income", method, ["group"])],
        "checks": {"bias": True},
        "estimates": [
            entry(statistic, name="each", by=["group", "wave"]),
            {"name": "change", "statistic": "difference", "of": "each", "between": "wave"},
            {"name": "equal", "statistic": "test", "of": "each", "between": "wave"},
        ],
    }
    found = in_memory(spec, with_gaps(with_gaps(frame), "group", 0.1, seed=1))
    each, change, equal = found.partition_by("name", maintain_order=True)
    assert change["estimate"].to_numpy() == pytest.approx(np.diff(each["estimate"])[::2])
    assert change["se"].to_numpy() == pytest.approx(np.hypot(each["se"][::2], each["se"][1::2]), rel=0.1)
    assert equal["p_value"].to_numpy() == pytest.approx(change["p_value"].to_numpy(), abs=0.02)
    assert not change["bias"].has_nulls()
