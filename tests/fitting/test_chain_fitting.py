"""What a chain fits with: bundled categories, the multinomial logit, and regressions without some terms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import log_softmax, softmax

from surveyfill.fitting.bundles import BundledMatrix
from surveyfill.fitting.multinomial import posterior
from surveyfill.fitting.submodels import Submodels


def design(rng, rows, sizes):
    """The intercept, then a number before each category; and the categories' terms."""
    columns, categories = [np.ones(rows)], []
    for size in sizes:
        columns.append(rng.normal(size=rows))
        categories.append(range(len(columns), len(columns) + size - 1))
        columns += list(1.0 * (rng.integers(size, size=rows) == np.arange(1, size)[:, None]))
    return np.column_stack(columns), categories


@pytest.mark.parametrize(("rows", "bundles"), [(50, 0), (2500, 3)])
def test_a_bundled_matrix_multiplies_as_the_matrix_does(rows, bundles):
    rng = np.random.default_rng(1)
    x, categories = design(rng, rows, [5, 3, 1, 2, 60, 2, 70])
    bundled, weights = BundledMatrix.of(x, categories), rng.normal(size=(rows, 3))
    coefficients = rng.normal(size=(x.shape[1], 2))
    assert len(bundled.bundles) == bundles
    assert_allclose(bundled.times(coefficients), (x @ coefficients).T, atol=1e-11)
    assert_allclose(bundled.sums(weights), x.T @ weights, atol=1e-11)
    assert_allclose(bundled.grams(weights), [(x.T * each) @ x for each in weights.T], atol=1e-10)


def logit_sample():
    rng = np.random.default_rng(2)
    x, categories = design(rng, 2000, [3, 3])
    level = (x @ rng.normal(0, 0.5, (x.shape[1], 3)) + rng.gumbel(size=(len(x), 3))).argmax(axis=1)
    return x, categories, level, rng.uniform(1, 3, len(x))


@pytest.mark.parametrize("changed", [None, 40, 2000])
def test_the_posterior_is_at_the_maximum_that_scipy_finds_wherever_the_search_starts(changed):
    x, categories, level, weights = logit_sample()
    bundled, scaled = BundledMatrix.of(x, categories), weights * weights.sum() / (weights**2).sum()
    near = changed and posterior(bundled, (level + (np.arange(len(x)) < changed)) % 3, weights)

    def odds(flat):
        return np.column_stack([np.zeros(len(x)), x @ flat.reshape(2, -1).T])

    def score(flat):
        return ((np.eye(3)[level] - softmax(odds(flat), axis=1)).T[1:] * scaled @ x).ravel()

    def loss(flat):
        return -scaled @ log_softmax(odds(flat), axis=1)[np.arange(len(x)), level]

    best = optimize.minimize(loss, np.zeros(2 * x.shape[1]), jac=lambda flat: -score(flat), tol=1e-9).x
    fit = posterior(bundled, level, weights, near)
    assert not fit.separated
    assert_allclose(fit.mode.T.ravel(), best, atol=2e-5)
    assert_allclose(fit.covariance, np.linalg.inv(-optimize.approx_fprime(best, score)), atol=1e-6)


def test_an_earlier_fit_hides_neither_an_aliased_term_nor_separation():
    x, categories, level, weights = logit_sample()
    near, term = posterior(BundledMatrix.of(x, categories), level, weights), categories[1][0]
    x[:, term] = 0
    absent = posterior(BundledMatrix.of(x), level, weights, near)
    assert not absent.separated and not absent.mode[term].any()
    x[:, term] = level == 2
    separated = posterior(BundledMatrix.of(x), level, weights, near)
    assert separated.separated and np.abs(separated.mode).max() < 15
    x[:, term] = np.arange(len(x)) % 2
    assert not posterior(BundledMatrix.of(x), level, weights, separated).separated


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([5, 9, 40]))
def test_a_submodel_is_least_squares_on_its_terms_that_add_to_the_rank(seed, rows):
    rng, terms = np.random.default_rng(seed), 7
    x = rng.integers(-2, 3, (2, rows, terms)).astype(float)
    x[0, :, 3], x[0, :, 6], x[1, :, 2] = x[0, :, 1] - x[0, :, 2], x[0, :, 1], 0
    y, weights = rng.normal(size=(2, rows, 2)), rng.integers(0, 4, (3, rows))
    both = np.concatenate([x, y], axis=2)
    pool, without = rng.integers(2, size=6), rng.random((6, terms)) < 0.3
    model = rng.integers(6, size=10)
    asked = rng.normal(size=(10, terms)) * ~without[model]
    submodels = Submodels.of(np.einsum("gni,cn,gnj->gcij", both, weights, both), terms)
    predicted, left = submodels.predict(pool, without, sparse.csr_array(asked), model)
    for number, column in np.ndindex(6, 3):
        own, kept = both[pool[number]] * np.sqrt(weights[column, :, None]), []
        for term in np.flatnonzero(~without[number]):
            kept += [term] * int(np.linalg.matrix_rank(own[:, [*kept, term]]) > len(kept))
        slopes = np.linalg.lstsq(own[:, kept], own[:, terms:], rcond=None)[0]
        assert_allclose(
            predicted[:, model == number, column].T, asked[model == number][:, kept] @ slopes, atol=1e-7
        )
        assert_allclose(
            left[:, number, column], ((own[:, terms:] - own[:, kept] @ slopes) ** 2).sum(axis=0), atol=1e-7
        )
