"""The studies of `make validate` run, on one batch of samples, and their summaries are right."""

import numpy as np
import polars as pl
import pytest

from surveyfill.imputation.registry import METHODS
from validation import (
    every_method,
    fuller_kim,
    further_statistics,
    hard_populations,
    household_sums,
    income,
    letters,
    reference_survey,
)
from validation.simulating import summary


def test_the_summary_of_a_known_estimator():
    """The estimates are standard normal about 0.1, with the right standard error and a naive one of 0.5."""
    estimate = np.random.default_rng(0).normal(0.1, 1, 100_000)
    ends = {"ci_low": estimate - 1.96, "ci_high": estimate + 1.96}
    rows = pl.DataFrame({"key": 1, "estimate": estimate, "truth": 0.0, "se": 1.0, "se_naive": 0.5} | ends)
    rows = rows.with_columns(bias=0.2, flag=pl.when(pl.col("estimate") > 0.1).then(pl.lit("biased")))
    found = summary(rows, "key").row(0, named=True)
    expected = {"bias": 0.1, "ratio": 1, "naive_ratio": 0.25, "covers": 0.9489, "naive_covers": 0.6705}
    expected |= {"measured": 0.2, "flagged": 0.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.01)
    assert found["ratio_error"] == pytest.approx((2 / 100_000) ** 0.5, rel=0.05)


def test_every_imputation_method_is_in_the_study():
    assert {name.partition(",")[0] for name in every_method.METHODS} == {"complete data", "auto", *METHODS}


def test_a_refusal_leaves_the_other_estimates():
    batch = every_method.estimates("mean", 0)
    assert batch.refused == {"median"} and not batch.rows["bias"].has_nulls()
    assert batch.rows.height == 4 * every_method.BATCH


def test_a_batch_is_near_fuller_and_kims_means():
    both = fuller_kim.beside_the_paper(fuller_kim.estimates("A", "FI(5)", 0))
    assert both.height == 4
    # The paper prints two decimals.
    assert ((both["mean_ours"] - both["mean"]).abs() < 4 * both["mean_error"] + 0.005).all()


def test_each_sample_has_each_further_statistic():
    rows = further_statistics.estimates("1% sampled", "hot_deck", 0)
    assert rows["name"].value_counts()["count"].to_list() == [further_statistics.BATCH] * 10


def test_columns_that_do_not_differ_seldom_get_letters():
    lines = letters.letters("Informative weights", "hot_deck", 0)
    plain, adjusted = (lines.filter(is_adjusted=each)["letters"] for each in (False, True))
    # Each line has six pairs.
    assert len(plain) == 2 * letters.BATCH and adjusted.sum() < plain.sum() < 0.12 * 6 * len(plain)


def test_a_reference_surveys_variance_widens_each_samples_interval(monkeypatch):
    monkeypatch.setattr(reference_survey, "BATCH", 2)
    rows = reference_survey.batch(0).filter(pl.col("name").str.starts_with("Mean income/"))
    counted, known = rows.filter(is_counted=True), rows.filter(is_counted=False)
    assert counted["estimate"].to_list() == pytest.approx(known["estimate"].to_list())
    assert counted.height == 4 and (counted["se"] > known["se"]).all()


def test_samples_of_households_are_near_their_population():
    rows = household_sums.estimates("pmm", 0, count=3)
    assert rows["name"].value_counts()["count"].to_list() == [3] * 3
    assert ((rows["estimate"] - rows["truth"]).abs() < 4 * rows["se"]).all()


@pytest.mark.parametrize(("method", "is_heaped", "batch"), [("hot_deck", False, 0), ("fefi", True, 1)])
def test_samples_of_incomes_are_near_their_population(method, is_heaped, batch):
    rows = income.estimates(method, is_heaped, batch, count=3)
    assert rows["name"].value_counts()["count"].to_list() == [3] * 10
    assert ((rows["estimate"] - rows["truth"]).abs() < 4 * rows["se"]).all()
    assert income.tabulated(rows)["income"].count("**") == 2 * 2 * 10


def test_each_sample_of_a_hard_population_has_each_estimate_and_its_bias():
    rows = hard_populations.estimates("NHANES", "auto", 0)
    assert rows["name"].value_counts()["count"].to_list() == [hard_populations.BATCH] * 5
    assert not rows["bias"].has_nulls()
