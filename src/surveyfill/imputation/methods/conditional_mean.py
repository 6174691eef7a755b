"""Imputed means from a generalised linear model (Schafer and Schenker 1991).

In each pool, β solves Σ w x (y − μ(x′β)) = 0 over the donors, and a recipient is given μ(x′β). The
parameters, pools × terms, are the β. The variance is in `estimation/variance/schafer_schenker.py`, or with
clusters by the refit adjustment.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl

from surveyfill.errors import DataError, SpecError
from surveyfill.fitting.glm import FAMILIES, LINEAR, Family, fit
from surveyfill.imputation.donors.drawing import resample_counts
from surveyfill.imputation.fills import Draws
from surveyfill.imputation.method import ImputationMethod
from surveyfill.imputation.models.linear import LinearModel
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.variance.perturbations import Perturbations
from surveyfill.imputation.variance.refit import Errors, Loadings, RefitAdjustment
from surveyfill.imputation.variance.step_variance import FilledStep, StepVariance
from surveyfill.numerics.grouping import Floats, Ints, divide, sum_by
from surveyfill.phrases import regression_on
from surveyfill.schemas.sections.imputation import ConditionalMean

_BOOTSTRAPS = 500
_RANGES = {"linear": (-np.inf, np.inf), "logistic": (0, 1), "poisson": (0, np.inf)}


@dataclass(frozen=True)
class _Glm:
    problem: ImputationProblem
    model: LinearModel
    family: Family
    y: Floats  # beside the pools' donors

    @classmethod
    def of(cls, options: ConditionalMean, problem: ImputationProblem) -> Self:
        column, (low, high) = problem.values.to_series(), _RANGES[options.family]
        if column.dtype != pl.Boolean:
            problem.require_numbers("variables", problem.names)
        elif problem.has_rules:
            cause = f"`fix` rules need {column.name} to be true or false, and its imputed means are neither"
            raise SpecError.at(problem.place, cause, "Impute it with `logistic` or `hot_deck`.")
        y = column.cast(pl.Float64).to_numpy()[problem.pools.donor]
        if y.min() < low or y.max() > high:
            cause = (
                f"`{options.family}` needs {column.name} to lie from {low} to {high}, and it runs from "
                f"{y.min():g} to {y.max():g}"
            )
            raise DataError.at(
                f"{problem.place}.family", cause, "Declare its `missing` codes, or recode it in the file."
            )
        return cls(problem, LinearModel.regression(problem), FAMILIES[options.family], y)

    def pools(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.problem.pools.bounds)]

    def mean(self, coefficients: Floats, x: Floats, pool: Ints) -> Floats:
        return self.family.mean(self.model.predict(coefficients[:, :, None], x, pool)[:, 0])

    def bootstrap_covariance(self, donors: slice, coefficients: Floats) -> Floats:
        """Of the coefficients, over resamples of the donors."""
        weights = self.problem.weights[self.problem.pools.donor[donors]]
        found = []
        for _ in range(_BOOTSTRAPS // 50):
            counts = resample_counts(np.arange(50).repeat(len(weights)), self.problem.rng).reshape(50, -1).T
            refit = fit(
                self.model.z[donors], self.y[donors], weights[:, None] * counts, self.family, coefficients
            )
            found.append(refit.coefficients[refit.converged] - coefficients)
        changes = np.concatenate(found)
        if len(changes) < 0.9 * _BOOTSTRAPS:
            cause = "the model has no fit in over a tenth of the bootstrap samples"
            raise DataError.at(
                f"{self.problem.place}.correction", cause, "Use `analytic`, or fewer predictors."
            )
        return np.asarray(changes.T @ changes / len(changes))


def impute(options: ConditionalMean, problem: ImputationProblem) -> Draws:
    glm, pools = _Glm.of(options, problem), problem.pools
    fits = [
        fit(glm.model.z[own], glm.y[own], problem.weights[pools.donor[own], None], glm.family)
        for own in glm.pools()
    ]
    if not all(each.converged[0] for each in fits):
        problem.warn(
            "the predictors separate the outcomes, so some imputed means are at a bound and add no variance."
        )
    if any(each.aliased.any() for each in fits):
        problem.warn("constant or collinear predictors were left out of the model.")
    coefficients = np.vstack([each.coefficients for each in fits])
    means = glm.mean(coefficients, glm.model.x[pools.recipient], pools.recipient_pool)
    errors = glm.y - glm.mean(coefficients, glm.model.z, pools.donor_pool)
    spread = divide(sum_by(pools.donor_pool, pools.count, errors**2), 1.0 * np.diff(pools.bounds))
    values = problem.bounded(
        problem.names[0], pools.recipient, means, 0 * means, spread[pools.recipient_pool]
    )
    return problem.computed(pools.recipient, problem.valid(values.to_frame())).fitted(coefficients)


def _refit(options: ConditionalMean, step: FilledStep) -> RefitAdjustment:
    """A replicate takes one Newton step from the full sample's fit, which for a linear model is its refit."""
    problem, glm, coefficients = step.problem, _Glm.of(options, step.problem), step.draws.parameters
    pools, x = problem.pools, glm.model.x[step.problem.pools.recipient]
    fitted = glm.mean(coefficients, glm.model.z, pools.donor_pool)
    means = glm.mean(coefficients, x, pools.recipient_pool)
    weights, residuals = problem.weights[pools.donor], glm.y - fitted
    model = replace(glm.model, curvature=glm.family.variance(fitted))
    dispersion = np.ones(pools.count)
    if glm.family is LINEAR:
        donors, terms = np.diff(pools.bounds), model.inverse.any(axis=2).sum(axis=1)
        squares, total = (sum_by(pools.donor_pool, pools.count, weights * each) for each in (residuals**2, 1))
        dispersion = divide(squares * donors, total * np.maximum(donors - terms, 1))
    if options.correction == "bootstrap":
        covariance = np.stack(list(map(glm.bootstrap_covariance, glm.pools(), coefficients)))
    else:
        covariance = model.covariance(np.sqrt(dispersion[pools.donor_pool] * glm.family.variance(fitted)))
    # The estimates that are allowed are linear in the value, so any small step gives their slope.
    reach = 1e-4 * (np.abs(means) + np.sqrt(dispersion[pools.recipient_pool])) + 1e-12
    centre, variance = pl.DataFrame({problem.names[0]: means}), glm.family.variance(means)
    effects = Loadings(pools.donor_pool, model.effects(residuals))
    return RefitAdjustment(
        Perturbations.around(problem, pools.recipient, centre, problem.names[0], reach),
        Loadings(pools.recipient_pool, x * variance[:, None]),
        model.refitted(residuals, step.weights),
        Errors(pools.donor, effects, dispersion[pools.recipient_pool] * variance, covariance),
    )


METHOD = ImputationMethod(
    impute=impute,
    variance=lambda options, step: StepVariance(refits=lambda: [_refit(options, step)]),
    describe=lambda s: f"with their means under {regression_on(s.family, s.predictors, s.interactions)}",
    explain=lambda s, y: y.sentence(f"its mean under the weighted {s.family} model {y.equation}"),
)
