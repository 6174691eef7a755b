"""The refit adjustment for `pmm` and `tree`, whose choice of donor rests on a fit to the donors' values.

Where recipient j's prediction matches that of its donor i, the value y_i is x_j′β plus the donor's residual.
So a replicate moves it as it would a regression's value with that residual added, by (x_j − x_i)′(β(r) − β).
Without that, the chance in β is left out of a difference between domains of a predictor. A match can be
loose, as on several predictions at once, or in a tree, for which the regression is only a working model.
With λ the slope of the donors' predictions on their recipients' within pools, and x̄ the mean of the pool's
donors, the loading is

    λ x_j + (1 − λ) x̄ − x_i.

β(r) is one Newton step from β, with the full sample's matrix, since a replicate's own can be nearly singular
in a small pool. The residuals in that step are divided by √(1 − h), where h is the donor's leverage.

A tree also follows chance in ways that no sum of effects does. Its λ is taken halfway to 1, which in
simulations puts the variance nearest to the true one.

A function g moves by its least-squares slope in y, taken over values that donors have: one of each level of a
category, or evenly spaced quantiles of a number. This is our own extension of the adjustment of Rao and Shao
(1992).

Shapes: the outcomes, donors × k; the coefficients, pools × terms × k; the loadings, recipients × (terms + 1),
of which the last is that of x̄′β.
"""

from collections.abc import Iterator

import numpy as np

from surveyfill.imputation.donors.coordinates import coordinates
from surveyfill.imputation.donors.mean_matching import prediction_model
from surveyfill.imputation.models.linear import LinearModel
from surveyfill.imputation.variance.perturbations import Perturbations
from surveyfill.imputation.variance.refit import Errors, Loadings, RefitAdjustment
from surveyfill.imputation.variance.step_variance import FilledStep
from surveyfill.numerics.grouping import Floats, Ints, divide
from surveyfill.replication.weights import Weights
from surveyfill.schemas.sections.imputation import ImputeStep

_QUANTILES = 12
# No match is close on so many predictions, and each would be an adjustment of its own.
_MOST_LEVELS = 20
_LEAST_LEFT = 0.25  # of 1 − h


def refits(options: ImputeStep, step: FilledStep) -> Iterator[RefitAdjustment]:
    """One for a number, and one for each level of a category but its first."""
    problem, draws, pools = step.problem, step.draws, step.problem.pools
    model = prediction_model(options, problem)
    centres = divide(model.gram[:, 0], model.gram[:, :1, 0])
    own_share = _leverages(model, model.z, pools.donor_pool) * problem.weights[pools.donor]
    inflation = np.maximum(1 - own_share, _LEAST_LEFT)[:, None] ** -0.5
    lacking = problem.lacking(draws.unit)
    for name in problem.names:
        rows = np.flatnonzero(lacking[name])
        every = coordinates(problem, name, pools.donor, "variables")
        if not len(rows) or not 0 < every.shape[1] <= _MOST_LEVELS or len(tried := _tried(every)) < 2:
            continue
        units, pool = draws.unit[rows], problem.pool_of_unit[draws.unit[rows]]
        own, of_donors = (
            _within_reach(model, model.x[each], pool, centres) for each in (units, draws.donor[rows])
        )
        y = np.nan_to_num(every[:, 1:] if every.shape[1] > 1 else every)
        coefficients = model.solved(y)
        residuals = (y - model.predict(coefficients, model.z, pools.donor_pool)) * inflation
        closeness = _closeness(
            *(model.predict(coefficients, x - centres[pool], pool) for x in (own, of_donors))
        )
        slopes = np.linalg.pinv(y[tried] - y[tried].mean(axis=0))
        for at, close in enumerate((1 + closeness) / 2 if options.grows_tree else closeness):
            effects = _with_centres(model.effects(residuals[:, at]), centres[pools.donor_pool])
            loadings = np.column_stack([close * own - of_donors, np.full(len(units), 1 - close)])
            yield RefitAdjustment(
                _slopes(step, name, rows, pools.donor[tried], slopes[at]),
                Loadings(pool, loadings),
                _with_centres(_changes(model, residuals[:, at], step.weights), centres[..., None]),
                Errors(pools.donor, Loadings(pools.donor_pool, effects), np.zeros(len(units))),
            )


def _leverages(model: LinearModel, x: Floats, pool: Ints) -> Floats:
    """For each unit of weight."""
    return np.asarray((model.predict(model.inverse, x, pool) * x).sum(axis=1))


def _within_reach(model: LinearModel, x: Floats, pool: Ints, centres: Floats) -> Floats:
    """No donor's value follows a prediction far beyond the donors', so such terms are drawn in."""
    offsets, sizes = x - centres[pool], np.diff(model.pools.bounds)
    leverage = _leverages(model, offsets, pool) * divide(model.gram[:, 0, 0], 1.0 * sizes)[pool]
    # A term that is 0 stays so in all other rows, which keeps the loadings sparse.
    return np.where(
        leverage[:, None] > 1, centres[pool] + offsets / np.sqrt(np.maximum(leverage, 1))[:, None], x
    )


def _closeness(wanted: Floats, found: Floats) -> Floats:
    """λ for each outcome, from the recipients' predictions and their donors', less their pools' means."""
    wanted = np.clip(wanted, found.min(axis=0), found.max(axis=0))
    return np.asarray(np.clip(divide((wanted * found).sum(axis=0), (wanted**2).sum(axis=0)), 0, 1))


def _changes(model: LinearModel, residuals: Floats, weights: Weights) -> Floats:
    """Pools × terms × columns."""
    pools, scores = model.pools, []
    for term in model.z.T:
        used = np.flatnonzero(values := term * residuals)
        scores.append(weights.totals(pools.donor_pool[used], pools.count, pools.donor[used], values[used]))
    totals = np.stack(scores, axis=1)
    return np.asarray(model.inverse @ (totals - totals[..., :1]))


def _with_centres(of_terms: Floats, centres: Floats) -> Floats:
    """The terms are on the second axis."""
    return np.concatenate([of_terms, (of_terms * centres).sum(axis=1, keepdims=True)], axis=1)


def _tried(outcomes: Floats) -> Ints:
    """Positions among the donors. None, if they all agree."""
    known = np.flatnonzero(~np.isnan(outcomes[:, 0]))
    if outcomes.shape[1] > 1:
        return np.asarray(known[outcomes[known].argmax(axis=0)])
    order = known[np.argsort(outcomes[known, 0], kind="stable")]
    if not len(order) or not np.ptp(outcomes[order]):
        return order[:0]
    spaced = order[(2 * np.arange(_QUANTILES) + 1) * len(order) // (2 * _QUANTILES)]
    distinct = len(np.unique(outcomes[spaced]))
    return np.asarray(spaced if distinct > 2 else (spaced if distinct == 2 else order)[[0, -1]])


def _slopes(step: FilledStep, name: str, rows: Ints, donors: Ints, coefficients: Floats) -> Perturbations:
    """Each of these rows of the draws, with each donor's value of the variable in turn."""
    problem, draws = step.problem, step.draws
    is_used = np.abs(coefficients) > 1e-9 * np.abs(coefficients).max()
    entry, at = np.divmod(np.arange(len(rows) * is_used.sum()), is_used.sum())
    units = draws.unit[rows]
    offered = problem.values[draws.donor[rows][entry]].with_columns(problem.values[name][donors[is_used][at]])
    values = problem.mended(units[entry], offered)[0]
    return Perturbations(problem.units, units, entry, coefficients[is_used][at], values)
