"""The refit adjustment for the values that a chain drew, from working linear regressions.

A missing item y is regressed on the predictors and on the items that its own record reported. In replicate
r, with the regression's coefficients β(r) and residual standard deviation s(r), an imputed number moves by

    x′(β(r) − β(0)) + (y* − x′β(0)) (s(r)/s(0) − 1).

A category has a regression for the indicator of each level, and only the first part. This is our own
extension of Rao and Shao's (1992) adjustment to values from a model.

Shapes: the cross-products, pools × C × (terms + outcomes)², for C = 1 + R columns; the coefficients,
outcomes × groups × terms × C, where a group is a pool's recipients with one pattern of missing items.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from surveyfill.fitting.submodels import Submodels
from surveyfill.imputation.models.chain import Chain, ChainVariable
from surveyfill.imputation.models.linear import replicate_grams
from surveyfill.imputation.variance.perturbations import Perturbations
from surveyfill.imputation.variance.pmm_residuals import curvature
from surveyfill.imputation.variance.refit import Loadings, RefitAdjustment
from surveyfill.imputation.variance.residual_transfer import ResidualTransfer
from surveyfill.imputation.variance.step_variance import FilledStep, StepVariance
from surveyfill.numerics.grouping import Floats, cross, divide
from surveyfill.numerics.threads import side_by_side
from surveyfill.schemas.sections.imputation import Modelling


def variance(options: Modelling, step: FilledStep) -> StepVariance:
    def refits() -> Iterator[RefitAdjustment]:
        chain, given = _completed(options, step)
        size = chain.x.size * (len(given) > 1)
        fits = side_by_side(partial(_regressions, step, chain), (item for item, _ in given), size)
        for (item, own), fit in zip(given, fits, strict=True):
            yield from _refits(chain, item, own, fit)

    def curvatures() -> Iterator[ResidualTransfer]:
        chain, given = _completed(options, step)
        return (curvature(chain, item, own) for item, own in given if item.name in copied)

    numbers = filter(step.problem.is_number, step.problem.names)
    copied = [name for name in numbers if options.model_of(name, is_number=True) == "pmm"]
    return StepVariance(refits=refits, curvatures=curvatures if copied else None)


def _completed(
    options: Modelling, step: FilledStep
) -> tuple[Chain, list[tuple[ChainVariable, pl.DataFrame]]]:
    """The chain as it ended; and each item that has recipients, beside its recipients' values."""
    chain, draws = Chain.of(options, step.problem), step.draws
    values = step.problem.completed(draws.unit, draws.values)
    items = [item for item in chain.items if len(item.pools.recipient)]
    given = [(item, values[np.searchsorted(draws.unit, item.pools.recipient)]) for item in items]
    for item, own in given:
        chain.put(item, item.numbers(own[item.name]))
    return chain, given


@dataclass(frozen=True)
class _Regressions:
    """One item's. A number is regressed as (y − centre)/scale."""

    x: Loadings  # of the recipients, on their groups' parameters
    fitted: Floats  # outcomes × groups × parameters × C
    spreads: Floats  # outcomes × groups × C: the residual variances
    centre: float
    scale: float


def _refits(
    chain: Chain, item: ChainVariable, own: pl.DataFrame, fit: _Regressions
) -> Iterator[RefitAdjustment]:
    problem, units, x, scale = chain.problem, item.pools.recipient, fit.x, fit.scale
    changes = fit.fitted - fit.fitted[..., :1]

    def tried(values: Floats) -> pl.DataFrame:
        return chain.tried(item, units, own, values)

    def slopes(low: pl.DataFrame, high: pl.DataFrame, width: Floats) -> Perturbations:
        between = Perturbations.slopes(problem.units, units, low, high, width)
        return replace(between, values=item.moving(own[between.entry], between.values))

    if item.levels is not None:
        first = tried(np.zeros(len(units)))
        for level, change in enumerate(changes, start=1):
            second = tried(np.full(len(units), level))
            yield RefitAdjustment(slopes(first, second, np.ones(len(units))), x, change)
        return
    # A number also moves away from its prediction as the residuals' spread grows.
    drawn, assumed = item.numbers(own[item.name]), problem.assumed_number(item.name)
    predicted = assumed(fit.centre + scale * (x.values * fit.fitted[0, x.pool, :, 0]).sum(axis=1))
    loadings = np.column_stack([x.values * (assumed(scale) - assumed(0)), drawn - predicted])
    growth = np.sqrt(divide(fit.spreads[0], fit.spreads[0, :, :1], 1)) - 1
    ends = [np.clip(drawn + sign * scale / 4, *problem.range(item.name)) for sign in (-1, 1)]
    low, high, width = tried(ends[0]), tried(ends[1]), ends[1] - ends[0]
    moves = np.concatenate([changes[0], growth[:, None]], axis=1)
    yield RefitAdjustment(slopes(low, high, width), Loadings(x.pool, loadings), moves)


def _regressions(step: FilledStep, chain: Chain, item: ChainVariable) -> _Regressions:
    """A replicate without donors has the full sample's."""
    pools, others, units = item.pools, chain.others(item), item.pools.recipient
    y = item.y[pools.donor, None]
    centre, scale = y.mean(), y.std() or 1.0
    outcomes = (y - centre) / scale if item.levels is None else 1.0 * (y == np.arange(1, len(item.levels)))
    lacks = np.isnan([each.y[units] for each in chain.items])
    group, example = cross(pools.recipient_pool, *lacks.astype(np.intp))
    unseen, pool = np.zeros((len(example), chain.x.shape[1]), bool), pools.recipient_pool[example]
    for other, lacked in zip(chain.items, lacks, strict=True):
        unseen[:, chain.terms_with(other)] |= lacked[example, None]
    unseen, terms, count = unseen[:, others], len(others), outcomes.shape[1]

    categories = [*chain.categories(item), *[range(terms, terms + count)] * (item.levels is not None)]
    donors = np.vstack([chain.rows(item, pools.donor).T, outcomes.T]).T
    grams = replicate_grams(donors, pools, step.weights, categories)
    grams = np.where(grams[:, :, :1, :1] > 0, grams, grams[:, :1])
    x = Loadings(group, chain.rows(item, units) * ~unseen[group])
    if len(units) < unseen.size:
        # There are fewer predictions than coefficients, so each recipient's is its one parameter.
        rows, model, owner = sparse.csr_array(x.values), group, group
        x = Loadings(np.arange(len(units)), np.ones((len(units), 1)))
    else:
        owner, each = np.arange(len(example)), np.arange(unseen.size + 1)
        rows = sparse.csr_array((1.0 * ~unseen.ravel(), each[:-1] % terms, each), shape=(unseen.size, terms))
        model = np.repeat(owner, terms)
    fitted, left = Submodels.of(grams, terms).predict(pool, unseen, rows, model)
    held = grams[pool, :, 0, 0]
    spreads = np.where(left > 1e-10 * held, left, 0) / held
    fitted = fitted.reshape(count, len(owner), x.values.shape[1], step.weights.columns)
    return _Regressions(x, fitted, spreads[:, owner], centre, scale)
