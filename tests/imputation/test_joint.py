"""Fractional imputation of several variables in one step."""

from itertools import combinations

import numpy as np
import polars as pl
import pytest
from support import SURVEY, in_memory, mean, step, survey

ITEMS = list("abcd")


@pytest.mark.parametrize("method", ["fractional", "fefi"])
def test_a_correlation_of_a_half_is_kept(method):
    rng, rows = np.random.default_rng(5), 8000
    values = np.sqrt(0.5) * (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 4)))
    data = pl.DataFrame(np.where(rng.random((rows, 4)) < 0.25, np.nan, values), ITEMS, orient="row").fill_nan(
        None
    )
    estimates = [{"statistic": "correlation", "variables": pair} for pair in combinations(ITEMS, 2)]
    spec = {"design": {"psu": "psu"}, "impute": [step(ITEMS, method)], "estimates": estimates}
    correlations = in_memory(spec, data.with_columns(psu=np.arange(rows) % 3))["estimate"].to_numpy()
    print(correlations.round(3), np.corrcoef(values.T)[np.triu_indices(4, 1)].round(3))
    assert correlations == pytest.approx([0.5] * 6, abs=0.05)


def test_two_categories_get_the_maximum_likelihood_table(project):
    """Against EM on the four counts, under each replicate's weights."""
    data, margins = survey(size=25)
    data = data.with_columns(rich=pl.col("income") > 200, dear=pl.col("rent") > 55)
    spec = SURVEY | {
        "derive": {"both": "rich AND dear"},
        "impute": [step(["rich", "dear"], "fefi")],
        "estimates": [mean("both")],
    }
    result = project.run(data, spec, margins)
    plain = project.run(data, SURVEY, margins)
    fits = np.array(
        [
            [a in (None, x) and b in (None, y) for x in (0, 1) for y in (0, 1)]
            for a, b in plain.microdata["rich", "dear"].rows()
        ]
    )
    shares = np.full((4, plain.weights().shape[1]), 0.25)
    for _ in range(300):
        shares *= fits.T @ (plain.weights() / (fits @ shares)) / plain.weights().sum(axis=0)
    assert (result.row()["estimate"], result.row()["se"]) == pytest.approx(
        (shares[3, 0], result.standard_error(shares[3])), rel=1e-7
    )


def test_fractional_meets_fefis_means_and_its_weights_give_its_errors(project):
    data, margins = survey(size=40)
    estimates = [mean("income"), mean("rent"), mean("rent", name="owners", where="tenure = 'own'")]
    full, few = (
        project.run(
            data,
            SURVEY | {"impute": [step(["income", "rent", "tenure"], method)], "estimates": estimates},
            margins,
        )
        for method in ("fefi", "fractional")
    )
    assert few.microdata.height < full.microdata.height / 3
    for column in ("estimate", "se"):
        assert few.estimates[column][:2].to_list() == pytest.approx(
            full.estimates[column][:2].to_list(), rel=1e-9
        )
    for result in (full, few):
        done = result.microdata
        assert done.group_by("id").agg(pl.col("fraction").sum())["fraction"].to_numpy() == pytest.approx(1)
        assert done["fraction"].min() >= 0
        weights = result.weights() * (done["tenure"] == "own").to_numpy()[:, None]
        means = done["rent"].to_numpy() @ weights / weights.sum(axis=0)
        owners = result.row(name="owners")
        assert (owners["estimate"], owners["se"]) == pytest.approx((means[0], result.standard_error(means)))


def test_a_replicate_that_deletes_a_likely_class_keeps_a_finite_error():
    """Most units report only a = 0 or only b = 0, which the one donor with both explains best."""
    pairs = [(0, 0), (0, 1), (1, 0), (1, 1), (0, 1), (1, 0), *[(0, None), (None, 0)] * 20]
    data = pl.DataFrame(pairs, {"a": pl.Boolean, "b": pl.Boolean}, orient="row")
    spec = {"data": {}, "impute": [step(["a", "b"], "fefi", min_donors=1)], "estimates": [mean("a")]}
    fits = np.array([[a in (None, x) and b in (None, y) for x in (0, 1) for y in (0, 1)] for a, b in pairs])
    weights = 1 - np.eye(len(pairs), 1 + len(pairs), 1)
    shares = 1.0 * (fits[:6].T @ weights[:6] > 0)
    for _ in range(3000):
        likelihood = fits @ shares
        shares *= fits.T @ (weights / np.where(likelihood > 0, likelihood, 1)) / weights.sum(axis=0)
    means = shares[2:].sum(axis=0)
    se = np.sqrt((1 - 1 / len(pairs)) * ((means[1:] - means[0]) ** 2).sum())
    assert in_memory(spec, data)["estimate", "se"].row(0) == pytest.approx((means[0], se), rel=1e-6)
