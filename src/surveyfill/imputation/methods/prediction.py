"""Imputation by the mean, a ratio or a regression (Chapman 1976), or by the unit's value in an earlier wave.

A recipient is given x′β, where β is fitted by weighted least squares on the donors of its pool. For the mean
x is 1, and for a ratio β = Σ w y / Σ w x. With `residuals`, a random donor i's residual y_i − x_i′β is added.
The parameters, pools × (variables × terms), are the β. The variance is by the refit adjustment, and that
of a residual by residual transfer. `carry_forward` fits a ratio only under `trend: true`. Otherwise its
values count as known.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from surveyfill.imputation.donors.drawing import at_random, passing_donors
from surveyfill.imputation.donors.passing import Give
from surveyfill.imputation.fills import Draws
from surveyfill.imputation.imputed_value import ImputedValue
from surveyfill.imputation.method import ImputationMethod
from surveyfill.imputation.models.bounds import share_kept
from surveyfill.imputation.models.regressions import Fitted, Models, ratios, regressions, trends
from surveyfill.imputation.problem import ImputationProblem, earlier
from surveyfill.imputation.variance.perturbations import Perturbations
from surveyfill.imputation.variance.refit import Errors, Loadings, RefitAdjustment
from surveyfill.imputation.variance.residual_transfer import against_redraws
from surveyfill.imputation.variance.step_variance import FilledStep, StepVariance
from surveyfill.numerics.grouping import Floats, Ints
from surveyfill.phrases import phrase, regression_on
from surveyfill.schemas.sections.imputation import CarryForward, CellRegression, ImputeStep

Fit = Callable[[Any, ImputationProblem], Models]


def _predicted(fit: Fit, options: ImputeStep, problem: ImputationProblem) -> Draws:
    problem.require_numbers("variables", problem.names)
    models, pools = fit(options, problem), problem.pools
    parameters = np.hstack([each.coefficients[:, :, 0] for each in models.values()])
    if _adds_residuals(options):
        units, choice = pools.recipient, at_random(problem, pools.recipient_pool)
        donor = passing_donors(problem, units, choice, _with_residuals(problem, models))
        values = _bounded(problem, models, units, donor)
        return Draws.of(units, donor, *problem.mended(units, values)).fitted(parameters)
    # A ratio has no value in a pool whose donors' auxiliary adds to 0.
    defined = np.all([each.model.inverse.any(axis=(1, 2)) for each in models.values()], axis=0)
    units = pools.recipient[defined[pools.recipient_pool]]
    return problem.computed(units, _bounded(problem, models, units)).fitted(parameters)


def _variance(fit: Fit, options: ImputeStep, step: FilledStep) -> StepVariance:
    """With a donor's residual, a value is the donor's own plus (x − its x)′β."""
    problem, models = step.problem, cache(lambda: fit(options, step.problem))
    if not _adds_residuals(options):
        return StepVariance(refits=lambda: _refits(step, models(), drawn=False))
    return StepVariance(
        transfer=lambda: against_redraws(problem, step.draws, _with_residuals(problem, models())),
        refits=lambda: _refits(step, models(), drawn=True),
    )


def _with_residuals(problem: ImputationProblem, models: Models) -> Give:
    return lambda units, donors: problem.valid(_values(problem, models, units, donors))


def _adds_residuals(options: ImputeStep) -> bool:
    return isinstance(options, CellRegression) and options.residuals


def _parts(
    problem: ImputationProblem, fit: Fitted, units: Ints, donors: Ints | None
) -> tuple[Floats, Floats]:
    """The recipients' predictions, and their donors' residuals."""
    pool = problem.pool_of_unit[units]
    residuals = (
        np.zeros(len(units)) if donors is None else fit.y[donors] - fit.predict(fit.model.x[donors], pool)
    )
    return fit.predict(fit.model.x[units], pool), residuals


def _values(problem: ImputationProblem, models: Models, units: Ints, donors: Ints | None) -> pl.DataFrame:
    return pl.DataFrame(
        {name: np.add(*_parts(problem, each, units, donors)) for name, each in models.items()}
    )


def _bounded(
    problem: ImputationProblem, models: Models, units: Ints, donors: Ints | None = None
) -> pl.DataFrame:
    columns = []
    for name, each in models.items():
        spread = each.spread(units, problem.pool_of_unit[units])
        columns.append(problem.bounded(name, units, *_parts(problem, each, units, donors), spread))
    return problem.valid(pl.DataFrame(columns))


def _refits(step: FilledStep, models: Models, drawn: bool) -> Iterator[RefitAdjustment]:
    """A function's slope is taken across the prediction's own standard error.

    That is exact if the function is linear or quadratic. For a threshold, it counts the recipients that
    another sample would have moved across it.
    """
    problem, pools = step.problem, step.problem.pools
    for name, each in models.items():
        rows = problem.lacking(step.draws.unit)[name]
        units, donors = step.draws.unit[rows], step.draws.donor[rows] if drawn else None
        pool, centre = problem.pool_of_unit[units], _values(problem, models, units, donors)
        loadings = each.model.x[units]
        if donors is not None:
            # Only the part of a residual that the column's range lets through goes with its donor.
            given = step.draws.values[name].cast(pl.Float64).to_numpy()[rows]
            kept = share_kept(*_parts(problem, each, units, donors), *problem.range(name), given)
            loadings = loadings - kept * each.model.x[donors]
        covariance = each.model.covariance(each.residuals)
        variance = (each.model.predict(covariance, loadings, pool) * loadings).sum(axis=1)
        error = np.sqrt(np.abs(variance) + drawn * each.spread(units, pool) / 16)
        yield RefitAdjustment(
            Perturbations.around(problem, units, centre, name, np.maximum(error, 1e-6 * centre[name].abs())),
            Loadings(pool, loadings),
            each.model.refitted(each.residuals, step.weights),
            Errors(
                pools.donor,
                Loadings(pools.donor_pool, each.model.effects(each.residuals)),
                each.spread(units, pool) * (not drawn),
            ),
        )


def _carried(options: CarryForward, problem: ImputationProblem) -> Draws:
    if options.trend is True:
        return _predicted(trends, options, problem)
    units = problem.pools.recipient
    values = problem.frame.select(pl.col(earlier(name)).alias(name) for name in problem.names)[units]
    if options.trend:
        problem.require_numbers("variables", problem.names)
        values = problem.valid(values.select(pl.all() * options.trend))
    return problem.computed(units, values)


def _explain_ratio(y: ImputedValue, name: str, described: str) -> str:
    ratio = f"{y.coefficients[0]:.6g}, the weighted ratio among {y.pool}"
    return y.sentence(f"from {described} of {y.own(name)} times {ratio}")


def _describe_regression(options: CellRegression) -> str:
    source = phrase(", fitted on another file", options.source)
    residuals = phrase(", with a random donor's residual added", options.residuals)
    return f"by {regression_on('linear', options.predictors, options.interactions)}{source}{residuals}"


def _explain_regression(options: CellRegression, y: ImputedValue) -> str:
    residual = f", plus the residual of {y.who(y.draws.donor[0])}" if options.residuals else ""
    return y.sentence(f"from the weighted regression {y.equation}{residual}")


def _describe_carried(options: CarryForward) -> str:
    trend = ", times the respondents' ratio of now to then" if options.trend is True else ", times {:g}"
    return "by carrying forward the unit's own value from an earlier wave" + phrase(trend, options.trend)


def _explain_carried(options: CarryForward, y: ImputedValue) -> str:
    own, name = f"its own value in {y.file}", earlier(y.variable)
    if options.trend is True:
        return _explain_ratio(y, name, own)
    return y.sentence(f"from {own}, {y.own(name)}" + phrase(", times {:g}", options.trend))


MEAN = ImputationMethod(
    impute=partial(_predicted, regressions),
    variance=partial(_variance, regressions),
    describe=lambda _: "with the respondents' weighted mean",
    explain=lambda _, y: y.sentence(f"from the weighted mean of {y.pool}"),
)
REGRESSION = replace(MEAN, describe=_describe_regression, explain=_explain_regression)
RATIO = ImputationMethod(
    impute=partial(_predicted, ratios),
    variance=partial(_variance, ratios),
    describe=lambda s: f"by the respondents' ratio to {s.auxiliary}",
    explain=lambda s, y: _explain_ratio(y, s.auxiliary, f"its {s.auxiliary}"),
    models=ratios,
    shortfall="an auxiliary that adds to 0 among the donors",
)
CARRY_FORWARD = ImputationMethod(
    impute=_carried,
    variance=partial(_variance, trends),
    describe=_describe_carried,
    explain=_explain_carried,
    shortfall="no earlier value, or no trend in the cell",
)
