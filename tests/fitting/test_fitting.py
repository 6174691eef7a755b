"""The design matrix and the model fitter. test_against_r.py holds the coefficients to R's."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from surveyfill.errors import SpecError
from surveyfill.fitting.glm import FAMILIES, Predictors, fit, solve_normal
from surveyfill.variables.derived import Variables

VARIABLES = Variables({}, {"size": ["small", "medium", "large"]}, frozenset({"code"}), {}, {}, {})


def test_categories_are_set_against_their_first_level_that_occurs():
    frame = pl.DataFrame(
        {"size": ["large", "medium", "large"], "code": [7, 7, 3], "owns": [True, False, True], "x": [1, 2, 6]}
    )
    predictors = Predictors.of(frame, VARIABLES, frame.columns, "")
    assert predictors.terms == ["(Intercept)", "size: large", "code: 7", "owns: true", "x"]
    assert predictors.matrix(frame)[:, :4].tolist() == [[1, 1, 1, 1], [1, 0, 1, 0], [1, 1, 0, 1]]
    other = frame.with_columns(size=pl.Series(["small", "large", "large"]), x=pl.Series([1, 2, None]))
    assert predictors.known(other).tolist() == [False, True, False]
    assert np.isfinite(predictors.matrix(other)).all(axis=1).tolist() == [False, True, False]


def test_too_many_terms_are_refused():
    with pytest.raises(SpecError, match="Group the values of code"):
        Predictors.of(pl.DataFrame({"code": range(600)}), VARIABLES, ["code"], "predictors")


def test_aliased_terms_are_dropped_and_a_large_origin_does_no_harm():
    year = 1e9 + np.arange(8.0)
    frame = pl.DataFrame({"year": year, "twice": 2 * year, "same": 0.1, "other": np.arange(8.0) ** 2})
    predictors = Predictors.of(frame, VARIABLES, frame.columns, "")
    y = 3 * (year - 1e9) + frame["other"].to_numpy()
    found = fit(predictors.matrix(frame), y, np.ones((8, 1)), FAMILIES["linear"])
    assert found.aliased[0].tolist() == [False, False, True, True, False]
    assert predictors.in_own_units(found.coefficients)[0] == pytest.approx([-3e9, 3, 0, 0, 1])


@pytest.mark.parametrize("family", FAMILIES)
def test_every_column_solves_its_own_score_equations(family):
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(300), rng.normal(size=300), np.arange(300) < 40])
    eta = x @ [0.3, 1.5, -1]
    y = rng.random(300) < expit(eta) if family == "logistic" else rng.poisson(np.exp(eta))
    weights = rng.exponential(size=(300, 6))
    weights[:40, 4], weights[7, 5] = 0, -0.5
    found = fit(x, y.astype(float), weights, FAMILIES[family])
    assert found.converged.all()
    assert np.argwhere(found.aliased).tolist() == [[4, 2]]
    score = x.T @ (weights * (y[:, None] - FAMILIES[family].mean(x @ found.coefficients.T)))
    assert np.abs(score).max() < 1e-9


@pytest.mark.parametrize(
    ("family", "predictor", "y"),
    [
        ("logistic", [1, 2, 3, 4, 5, 6], [0, 0, 0, 1, 1, 1]),
        ("logistic", [0, 0, 0, 0, 1, 1], [0, 1, 0, 1, 1, 1]),
        ("logistic", [1, 1, 1, 1, 0, 0], [0, 1, 0, 1, 0, 0]),
        ("logistic", [1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 1, 1]),
        ("poisson", [0, 0, 0, 0, 1, 1], [2, 1, 0, 4, 0, 0]),
    ],
)
def test_separation_is_reported_with_fitted_values_at_their_limit(family, predictor, y):
    x = np.column_stack([np.ones(6), predictor])
    found = fit(x, np.array(y, float), np.ones((6, 2)), FAMILIES[family])
    assert found.separated.all() and not found.converged.any()
    assert FAMILIES[family].mean(x @ found.coefficients[1])[-1] == pytest.approx(y[-1], abs=1e-6)


def test_the_solver_inverts_a_stack():
    root = np.random.default_rng(2).normal(size=(3, 9, 4))
    gram = root.swapaxes(1, 2) @ root
    inverse, aliased = solve_normal(gram, np.broadcast_to(np.eye(4), gram.shape))
    assert inverse == pytest.approx(np.linalg.inv(gram)) and not aliased.any()
