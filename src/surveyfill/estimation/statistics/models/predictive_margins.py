"""Predictive margins (Graubard and Korn 1999; Bieler and others 2010).

With x(l) a unit's terms when one predictor is set to the level l, in its interactions too, the margin is

    m(l) = Σ w μ(x(l)′β) / Σ w,

over the model's units in a domain. Each replicate has its own β and w. What an imputed predictor changes in
the average is taken at the full sample's β. With I the information matrix, a unit's linearised value is

    (μ(x(l)′β) − m(l)) / Σ w + g′ I⁻¹ x (y − μ(x′β)),   g = Σ w μ′(x(l)′β) x(l) / Σ w.

The data determine a unit's prediction if every solution of the model's equations gives x(l)′β the same value.
For a separated record it is enough that they agree on x(l)′β − x′β. It then stays separated at the level l,
and its prediction is its outcome.

Shapes: the margins, levels × domains; g, levels × domains × terms; the sums of x(l), levels × 2 × domains ×
columns × terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfill import limits
from surveyfill.errors import SpecError, Warn, suggest
from surveyfill.estimation.estimator import Estimator, Part, Request
from surveyfill.estimation.inference.intervals import IntervalKind
from surveyfill.estimation.statistic import STEADY_SHARE, Statistic, of_totals, over_first
from surveyfill.estimation.statistic_kind import StatisticKind
from surveyfill.estimation.statistics.models.holding import held_at
from surveyfill.estimation.statistics.models.level_cells import LevelCells
from surveyfill.estimation.statistics.models.regression import (
    Coefficients,
    FittedRegression,
    named_in_domains,
    with_finite_limit,
)
from surveyfill.estimation.statistics.models.regression_sums import ModelSums
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.terms import ONE, Quantity, constant, product
from surveyfill.fitting.glm import Predictor, Predictors, null_space, solve_normal
from surveyfill.imputation.variance.domains import too_many_rows
from surveyfill.numerics.grouping import Floats, Ints, Mask, divide
from surveyfill.schemas.sections.estimates import PredictiveMargin
from surveyfill.variables.levels import as_number, label, labels, match_levels

_INTERVALS = {"linear": IntervalKind.STUDENT, "logistic": IntervalKind.LOGIT, "poisson": IntervalKind.LOG}


def predictive_margin(options: PredictiveMargin, request: Request) -> Estimator:
    [(_, source)] = request.sources
    assert isinstance(source, Coefficients), "the spec's check lets only a regression through"
    fitted, [coefficients] = source.fitted, source.parts
    predictors, query = fitted.model.predictors, coefficients.query
    values = _values(options, next(p for p in predictors.each if p.name == options.between), request)
    if len(values) * query.size > limits.ESTIMATE_ROWS:
        raise too_many_rows(request.place)
    each = held_at(predictors, values, request)
    margins = _Margins(fitted, query, each, request.psu)
    point, levels = margins.point, labels(values).to_list()
    margins.warn_of_blanks([f"{options.between}: {level}" for level in levels], request.warn)

    def value(scores: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.moveaxis(point + np.moveaxis(scores, 0, -2), -2, 0))

    statistic = Statistic((), margins.scores(), value, lambda *_: np.full(point.shape, np.nan), levels=levels)
    statistic = replace(statistic, interval=_INTERVALS[fitted.options.family])
    part = Part(query, statistic, coefficients.used, point, margins.replicated, has_error=margins.has_error)
    part = replace(part, cells=partial(LevelCells(fitted.model, query).of_margins, values))
    rows = part.labels().rename({"level": f"by_{options.between}"})
    return Estimator(rows.with_columns(level=pl.lit(None, pl.String)), [part])


def _values(options: PredictiveMargin, predictor: Predictor, request: Request) -> pl.Series:
    """Those that the predictor is set to."""
    name, place = predictor.name, f"{request.place}.levels"
    if predictor.levels is not None:
        found = labels(predictor.levels).to_list()
        if not found:
            cause = f"`{options.of[0]}` has no units, and so no level of {name}"
            raise SpecError.at(f"{request.place}.of", cause, "Check its `where` against the data's values.")
        spelled = match_levels(options.levels, found)
        for level in (level for level in options.levels if level not in spelled):
            cause = f"no unit of `{options.of[0]}` has the level `{level}` of {name}"
            raise SpecError.at(place, cause, suggest(level, found))
        chosen = [found.index(spelled[level]) for level in options.levels]
        return (predictor.levels.gather(chosen) if chosen else predictor.levels).alias(name)
    if request.terms.data.resolved[name].dtype.is_temporal():
        cause = f"{name} is a date or a time, and a margin is at a number or at a level"
        raise SpecError.at(
            f"{request.place}.between", cause, "Put a number in the model, made with `derive`."
        )
    if not options.levels:
        remedy = "List the values to set it to, as in `levels: [30, 60]`, or declare it `{type: category}`."
        raise SpecError.at(place, f"{name} is a number, and so has no levels of its own", remedy)
    numbers: list[float] = []
    for level in options.levels:
        if (number := as_number(level)) is None or not np.isfinite(number):
            raise SpecError.at(place, f"{name} is a number, and `{level}` is not", "List numbers.")
        if number in numbers:
            raise SpecError.at(place, f"`{label(number)}` is listed twice", "Remove one.")
        numbers.append(number)
    return pl.Series(name, numbers)


@dataclass(frozen=True)
class _Margins:
    fitted: FittedRegression
    query: Query  # of all the model's units, the separated ones too
    each: Sequence[Predictors]  # with the predictor held at each level
    psu: Ints | None  # under linearisation

    @cached_property
    def point(self) -> Floats:
        model, query = self.fitted.model, self.query.full_sample
        totals = query.full_sample_totals([ONE, *self._predicted])
        terms = divide(self._sums(query)[:, 1, :, 0], totals[0, :, None], np.nan)
        is_known = _is_determined(terms, model.full_sample.information) & self._has_fit
        return np.where(is_known, over_first(totals), np.nan)

    @cached_property
    def has_error(self) -> Mask:
        """False where a margin rests on a level that lies in one PSU, beyond that level's own units."""
        found = np.ones(self.point.shape, bool)
        for domain, units in (
            LevelCells(self.fitted.model, self.fitted.model.query).spread_out(self.psu).items()
        ):
            frame = self.query.data.resolved[units]
            x = np.nan_to_num(self.fitted.model.predictors.matrix(frame))
            sums = np.array([np.nan_to_num(own.matrix(frame)).sum(axis=0) for own in self.each])
            found[:, domain] = _is_determined(divide(sums, sums[:, :1], np.nan), x.T @ x)
        return np.asarray(found | np.isnan(self.point))

    def scores(self) -> list[Quantity]:
        model, sizes = self.fitted.model, self.query.full_sample_totals([ONE])[0]
        errors, found = product([self.fitted.unseparated], model.residual()), []
        shares = self._by_domain(divide(np.ones(len(sizes)), sizes))
        for at, (predictors, predicted) in enumerate(zip(self.each, self._predicted, strict=True)):
            sums = ModelSums.of(self.query.full_sample, model.terms, predictors)
            steepness = product([self._finite[at]], model.steepness(predictors))
            slopes = divide(sums.of_terms(steepness)[0, :, 0], sizes[:, None])
            influence = solve_normal(model.full_sample.information, slopes)[0]
            averaged = product(shares, predicted + self._by_domain(-self.point[at]))
            found.append(averaged + product(model.linear(influence), errors))
        return found

    def replicated(self) -> Floats:
        """2 × levels × domains × columns."""
        query, solution = self.query, self.fitted.replicated
        sums, sizes = self._sums(query), query.totals([ONE])[0]
        statistic = of_totals((), [ONE, *self._predicted], over_first, [""] * len(self.each))
        means = Part(query, statistic, set()).values.reshape(2, query.size, len(self.each), sizes.shape[2])
        # As in any mean, a shift must not take a small domain's weight to nearly 0.
        is_wild = ~(divide(sizes[0], sizes[1]) >= STEADY_SHARE)
        sums[:, 0, is_wild], sizes[0, is_wild] = sums[:, 1, is_wild], sizes[1, is_wild]
        is_known = _is_determined(divide(sums[:, 1:], sizes[1, ..., None], np.nan), solution.information)
        gains = np.where(is_known, self._gains(sums, solution.coefficients) / sizes, np.nan)
        return np.asarray(means.swapaxes(1, 2) + gains.swapaxes(0, 1))

    def warn_of_blanks(self, levels: Sequence[str], warn: Warn) -> None:
        """The model's own entry tells of a domain without a fit, and a flag of one in a single PSU."""
        if (blank := np.isnan(self.point) & self._has_fit).any():
            warn(
                f"the model does not determine a margin for {named_in_domains(levels, blank, self.query)}, "
                "as when a level or a cell of an interaction has no units, or no events. Join rare levels, "
                "or remove the interaction."
            )
        if (lonely := ~self.has_error & self.has_error.any(axis=0)).any():
            warn(
                f"there is no standard error for {named_in_domains(levels, lonely, self.query)}, because a "
                "level or a cell of an interaction lies in one PSU. Join that level to another."
            )

    @cached_property
    def _has_fit(self) -> Mask:
        full = self.fitted.model.full_sample
        return np.asarray(np.isfinite(full.coefficients).all(axis=1) & (full.information[:, 0, 0] != 0))

    @cached_property
    def _finite(self) -> list[Term]:
        """For each level, 1 for the records whose prediction comes from the coefficients. Empty for all."""
        model = self.fitted.model
        if not self.fitted.unseparated:
            return [()] * len(self.each)
        free = null_space(model.full_sample.information)
        return [with_finite_limit(model, predictors, free) for predictors in self.each]

    @cached_property
    def _predicted(self) -> list[Quantity]:
        model = self.fitted.model
        return [
            product([finite], model.predicted(predictors)) + product(_others(finite), model.y)
            for predictors, finite in zip(self.each, self._finite, strict=True)
        ]

    def _sums(self, query: Query) -> Floats:
        """Of x(l), less x for the records that stay separated."""
        model = self.fitted.model
        sums = np.stack([ModelSums.of(query, model.terms, own).of_terms(ONE) for own in self.each])
        if any(self._finite):
            own = ModelSums.of(query, model.terms, model.predictors)
            sums -= np.stack([own.of_terms(_others(finite)) for finite in self._finite])
        return sums

    def _gains(self, sums: Floats, coefficients: Floats) -> Floats:
        model, query = self.fitted.model, self.query
        if not any(self._finite):
            return model.gains(query, self.each, sums, coefficients)
        found = []
        for at, finite in enumerate(self._finite):
            own = Query(model.terms, query.by, query.selection.sql, (*query.conditions, *finite))
            found.append(model.gains(own, self.each[at : at + 1], sums[at : at + 1], coefficients))
        return np.concatenate(found)

    def _by_domain(self, values: Floats) -> Quantity:
        # The last is for records in no domain.
        table, query = np.append(np.nan_to_num(values), 0), self.query
        return [(self.fitted.model.terms.function(query.by, lambda f: pl.Series(table[query.positions(f)])),)]


def _others(term: Term) -> Quantity:
    """1 less the term."""
    return [(), (constant(-1.0), *term)] if term else []


def _is_determined(terms: Floats, information: Floats) -> Mask:
    """Whether all solutions of the equations agree on the linear predictor of these terms (… × terms)."""
    loose = np.abs(terms[..., None, :] @ null_space(information))[..., 0, :]
    return np.asarray((loose <= 1e-8 * np.maximum(np.abs(terms).max(axis=-1, keepdims=True), 1)).all(axis=-1))


# Its variables are checked through its model, whose coefficients can name a rare level.
STATISTIC = StatisticKind(
    build=predictive_margin,
    is_smooth=True,
    needs_each_value=True,
    linear_in=(),
    needs_spread_of=(),
    can_be_screened=False,
)
