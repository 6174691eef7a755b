"""Standardised means, against the delete-one jackknife written out."""

import numpy as np
import polars as pl
import pytest
from support import in_memory, mean, survey

from surveyfill.errors import SpecError

FRAME = survey(missing=0)[0]
STANDARD = {"age": {3: 20, 1: 50, 2: 30}}


def run(frame=FRAME, sections=None, **keys):
    estimate = mean("income", standard=STANDARD) | keys
    return in_memory({"design": {"weight": "w"}, "estimates": [estimate]} | (sections or {}), frame)


def test_each_replicate_makes_the_groups_means_again_within_the_domain():
    w, y, age, sex = (FRAME[name].to_numpy() for name in ("w", "income", "age", "sex"))
    columns = w * np.vstack([np.ones(len(w)), 1 - np.eye(len(w))])
    expected = []
    for domain in (sex == "f", sex == "m"):
        own = [(share / 100, columns * (domain & (age == group))) for group, share in STANDARD["age"].items()]
        values = sum(share * (weights @ y) / weights.sum(axis=1) for share, weights in own)
        expected.append([values[0], np.sqrt(((values[1:] - values[0]) ** 2).sum() * (1 - 1 / len(w)))])
    assert run(by="sex")["estimate", "se"].to_numpy() == pytest.approx(np.array(expected), rel=1e-9)


def test_it_is_the_same_function_of_totals_when_both_variables_are_imputed():
    frame = survey()[0]
    sections = {
        "impute": [{"variables": "tenure", "method": "fefi"}, {"variables": "income", "method": "hot_deck"}]
    }
    shares = {"rent": 0.5, "own": 0.3, "other": 0.2}
    totals = {f"n_{g}": f"tenure = '{g}'" for g in shares}
    totals |= {f"y_{g}": f"CASE WHEN tenure = '{g}' THEN income ELSE 0 END" for g in shares}
    formula = " + ".join(f"{share} * y_{g} / n_{g}" for g, share in shares.items())
    function = {"statistic": "function", "totals": totals, "expression": formula}
    found = run(frame, sections | {"estimates": [mean("income", standard={"tenure": shares}), function]})
    own, written_out = found["estimate", "se", "deff"].rows()
    assert own == pytest.approx(written_out, rel=1e-9)


def test_a_domain_that_lacks_a_group_has_no_value():
    found = run(FRAME.filter((pl.col("sex") == "f") | (pl.col("age") < 3)), by="sex")
    assert found["estimate"].is_null().to_list() == [False, True] and "undefined" in found["flag"][1]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"standard": {"age": {1: 1, 2: 1}}}, "the standard has no share for age = 3"),
        ({"where": "age < 3"}, "no unit that the estimate is of has age = 3"),
    ],
)
def test_a_standard_must_have_the_groups_of_the_data(keys, words):
    with pytest.raises(SpecError, match=words):
        run(**keys)


def test_a_proportions_interval_covers_where_the_standard_is_far_from_the_sample():
    """The young are a tenth of each sample, and six tenths of the standard. NCHS's own size covers 68%."""
    rng, row = np.random.default_rng(0), np.arange(1000 * 500)
    frame = pl.DataFrame({"sample": row // 500, "young": row % 10 == 0, "psu": row // 10 % 50})
    estimate = {
        "statistic": "proportion",
        "variable": "y",
        "by": "sample",
        "standard": {"young": {True: 6, False: 4}},
    }
    found = in_memory(
        {"design": {"psu": "psu"}, "estimates": [estimate]}, frame.with_columns(y=rng.random(len(row)) < 0.3)
    )
    assert found.filter(level="true").select(pl.lit(0.3).is_between("ci_low", "ci_high").mean()).item() > 0.92
