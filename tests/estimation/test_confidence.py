"""`confidence` governs every interval."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import REFERENCE, in_memory, mean, step, survey

import surveyfill
from surveyfill import SpecError

DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}
SHARE = {"statistic": "proportion", "variable": "tenure"}


def test_intervals_at_80_percent_and_a_standardised_proportion_are_those_of_r():
    estimates = [
        mean("income", name="mean"),
        SHARE | {"name": "share", "variable": "rich"},
        {"name": "median", "statistic": "quantile", "variable": "income"},
        SHARE | {"name": "adjusted", "variable": "rich", "standard": {"age": {1: 5, 2: 3, 3: 2}}},
    ]
    spec = {"design": DESIGN, "confidence": 0.8, "derive": {"rich": "income > 200"}, "estimates": estimates}
    found = in_memory(spec, pl.read_csv(REFERENCE / "complete.csv"))
    expected = pl.read_csv(REFERENCE / "confidence.expected.csv")
    found = found.filter(pl.col("level").ne_missing("false")).select(expected.columns)
    assert found.drop("name").to_numpy() == pytest.approx(expected.drop("name").to_numpy(), rel=1e-6)


@pytest.mark.parametrize("method", ["hot_deck", "abb"])
def test_every_kind_of_interval_narrows_and_no_flag_changes(method):
    estimates = [
        mean("income"),
        SHARE | {"by": "age"},
        {"statistic": "variance", "variable": "income"},
        {"statistic": "correlation", "variables": ["income", "rooms"]},
        {"statistic": "density", "variable": "income", "at": 200},
        {"statistic": "quantile", "variable": "income"},
        {"name": "tied", "statistic": "quantile", "variable": "rooms", "by": "sex", "probabilities": 0.4},
        {"statistic": "difference", "of": "tied", "between": "sex"},
    ]
    spec = {"design": DESIGN, "impute": [step(["income", "tenure"], method)], "estimates": estimates}
    wide, narrow = (in_memory(spec | {"confidence": level}, survey()[0]) for level in (0.95, 0.5))
    width = pl.col("ci_high") - pl.col("ci_low")
    totals = [
        each.group_by("name", maintain_order=True).agg(width.sum())["ci_high"] for each in (wide, narrow)
    ]
    assert (totals[1] < totals[0]).all()
    shares = pl.col("name") == "proportion_tenure"
    assert wide.filter(shares)["flag"].equals(narrow.filter(shares)["flag"])
    assert wide.filter(shares)["flag"].count()


def test_pool_takes_it_too():
    found = surveyfill.pool([1, 2, 3], [1, 1, 1], confidence=0.9)
    assert (found.ci_low, found.ci_high) == pytest.approx(stats.t.interval(0.9, found.df, 2, np.sqrt(7 / 3)))
    with pytest.raises(SpecError, match=r"pass 0\.9"):
        surveyfill.pool([1, 2], [1, 1], confidence=90)


def test_a_percentage_is_refused_with_the_share_to_write(project):
    assert "write 0.9" in project.error({"y": [1, 2]}, {"confidence": 90})
