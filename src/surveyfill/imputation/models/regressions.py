"""A linear model of each of a step's numbers, fitted in each pool."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.fitting.glm import ALIASED, solve_normal
from surveyfill.imputation.models.linear import LinearModel
from surveyfill.imputation.problem import ImputationProblem, earlier
from surveyfill.numerics.grouping import Floats, Ints, divide, sum_by
from surveyfill.schemas.sections.imputation import CarryForward, CellRatio, ImputeStep

# With fewer, the slopes of a working regression are mostly chance.
DONORS_A_TERM = 5


@dataclass(frozen=True)
class Fitted:
    """One variable's model."""

    model: LinearModel
    y: Floats  # units

    @cached_property
    def coefficients(self) -> Floats:
        return self.model.solved(self.y[self.model.pools.donor, None])

    @cached_property
    def steady_slopes(self) -> Floats:
        """`coefficients` with no intercept. A pool of too few donors has the slopes common to all pools."""
        model, found = self.model, self.coefficients.copy()
        sums = np.concatenate([model.gram, model.sums(self.y[model.pools.donor, None])], axis=2)
        within = (sums - sums[:, :, :1] * divide(sums[:, :1], sums[:, :1, :1])).sum(axis=0)[1:, 1:]
        # A term that is constant within each pool is left with rounding alone.
        varies = np.flatnonzero(within.diagonal() > ALIASED * model.gram.sum(axis=0).diagonal()[1:])
        is_small = np.diff(model.pools.bounds) < DONORS_A_TERM * model.inverse.any(axis=2).sum(axis=1)
        found[:, 0], found[is_small] = 0, 0
        if len(varies):
            common = solve_normal(within[np.ix_(varies, varies)][None], within[None, varies, -1:])[0]
            found[np.ix_(is_small, varies + 1)] = common
        return found

    @cached_property
    def residuals(self) -> Floats:
        """Beside the pools' donors."""
        pools = self.model.pools
        return self.y[pools.donor] - self.predict(self.model.x[pools.donor], pools.donor_pool)

    def predict(self, x: Floats, pool: Ints) -> Floats:
        return self.model.predict(self.coefficients, x, pool)[:, 0]

    def spread(self, units: Ints, pool: Ints) -> Floats:
        """The residual variance: the pool's, or for a ratio in proportion to the auxiliary."""
        model, pools = self.model, self.model.pools
        size = np.abs(model.x[:, 0]) if model.is_ratio else np.ones(len(self.y))
        squares, sizes = (
            sum_by(pools.donor_pool, pools.count, model.weights[pools.donor] * values)
            for values in (self.residuals**2, size[pools.donor])
        )
        donors, terms = np.diff(pools.bounds), model.inverse.any(axis=2).sum(axis=1)
        return np.asarray(divide(squares * donors, sizes * np.maximum(donors - terms, 1))[pool] * size[units])


Models = dict[str, Fitted]


def regressions(options: ImputeStep, problem: ImputationProblem) -> Models:
    """Of the step's numbers on its auxiliaries.

    For a method that matches donors it is only a working model.
    """
    model = LinearModel.regression(problem)
    models = {}
    for name in filter(problem.is_number, problem.names):
        known = problem.values[name].is_not_null().to_numpy()
        own = model if known[problem.pools.donor].all() else replace(model, weights=model.weights * known)
        models[name] = Fitted(own, _numbers(problem, name))
    return models


def ratios(options: CellRatio, problem: ImputationProblem) -> Models:
    problem.require_numbers("auxiliary", [options.auxiliary])
    model = LinearModel.ratio(problem, options.auxiliary)
    return {name: Fitted(model, _numbers(problem, name)) for name in problem.names}


def trends(options: CarryForward, problem: ImputationProblem) -> Models:
    return {
        name: Fitted(LinearModel.ratio(problem, earlier(name)), _numbers(problem, name))
        for name in problem.names
    }


def _numbers(problem: ImputationProblem, name: str) -> Floats:
    problem.require_numbers("variables", [name])
    return problem.values[name].cast(pl.Float64).fill_null(0).to_numpy()
