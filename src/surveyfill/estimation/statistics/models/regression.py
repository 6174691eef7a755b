"""Linear, logistic and Poisson regression, with a row for each term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, compress
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfill.errors import DataError, SpecError, listed
from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.estimation.statistic import Statistic
from surveyfill.estimation.statistic_kind import StatisticKind
from surveyfill.estimation.statistics.models.level_cells import LevelCells
from surveyfill.estimation.statistics.models.regression_fit import (
    IteratedModel,
    LeastSquaresModel,
    RegressionModel,
    Solution,
)
from surveyfill.estimation.statistics.models.regression_terms import for_all_imputations, predictors_in
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.terms import ONE, Quantity, constant, product
from surveyfill.fitting.glm import FAMILIES, Predictors, null_space, solve_normal
from surveyfill.numerics.grouping import Floats, Ints, Mask, each_group, mask
from surveyfill.schemas.sections.estimates import Regression
from surveyfill.variables.levels import describe_cell, label

# Domains × terms², which are held for each replicate of a block.
_MOST_PRODUCTS = 100_000


@dataclass(frozen=True)
class _Kind:
    model: type[RegressionModel]
    bounds: tuple[float, float] | None = None  # of the variable
    allowed: str = ""


_KINDS = {
    "linear": _Kind(LeastSquaresModel),
    "logistic": _Kind(IteratedModel, (0, 1), "true or false, or from 0 to 1"),
    "poisson": _Kind(IteratedModel, (0, 1e300), "0 or more"),
}


@dataclass(frozen=True)
class FittedRegression:
    """What predictions need of a regression."""

    options: Regression
    model: RegressionModel  # of the records that are not separated
    unseparated: Term  # 1 for those records; empty if that is all of them

    @cached_property
    def replicated(self) -> Solution:
        return self.model.replicated()


@dataclass(frozen=True, kw_only=True)
class Coefficients(Estimator):
    fitted: FittedRegression


def regression(options: Regression, request: Request) -> Estimator:
    """Where a logistic or Poisson likelihood has no maximum, the separated records are fitted exactly.

    They then say nothing of the other coefficients, whose limits are the fit to the remaining records.
    """
    terms = request.terms
    y = terms.measure(options.variable, "variable")
    present = (*y.present, *(terms.present(pl.col(name)) for name in options.predictors))
    query = request.query(present)
    own = fitted = predictors_in(options, request, query, present)
    whole = model = _model(options, request, own, present)
    unbounded = whole.unbounded()
    if unseparated := with_finite_limit(whole, own, unbounded):
        present = (*present, *unseparated)
        fitted = predictors_in(options, request, request.query(present), present)
    predictors = for_all_imputations(request, own, fitted)
    if unseparated or predictors.terms != own.terms:
        model = _model(options, request, predictors, present)

    full, residual = model.full_sample, model.residual()
    # Terms × terms: each coefficient, in its own units, as a combination of those that are fitted.
    own_units = predictors.in_own_units(np.eye(len(predictors.terms))).T
    point = _determined(full, own_units).T
    kept = FittedRegression(options, model, unseparated)
    has_error = ~_in_one_psu(LevelCells(model, model.query), request.psu) | np.isnan(point)
    _warn_of_blanks(model, own, point, has_error, np.any(unbounded, axis=(1, 2)), request)
    influence = solve_normal(full.information, np.broadcast_to(own_units.T, full.information.shape))[0]

    def value(scores: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.moveaxis(point + np.moveaxis(scores, 0, -2), -2, 0))

    def unit_variance() -> Floats:
        squares = model.sums.full_sample.of_products(_squared(residual))[0, :, 0]
        sandwich = np.einsum("dal,dab,dbl->ld", influence, squares, influence)
        return np.asarray(whole.query.full_sample_totals([ONE])[0] * sandwich)

    def refit() -> Floats:
        return np.moveaxis(_determined(kept.replicated, own_units), -1, 1)

    errors = product([unseparated], residual)
    scores = [product(model.linear(influence[..., term]), errors) for term in range(len(own_units))]
    statistic = Statistic((), scores, value, lambda *_: unit_variance(), levels=predictors.terms)
    part = request.part(statistic, whole.query)
    effects = {term: effect.names for effect in predictors.effects for term in effect.terms}
    part = replace(
        part,
        refit=refit,
        exact=point,
        has_error=has_error,
        effects=effects,
        cells=LevelCells(model, whole.query).of_coefficients,
    )
    return Coefficients(part.labels(), [part], fitted=kept)


def _model(options: Regression, request: Request, predictors: Predictors, present: Term) -> RegressionModel:
    terms, kind = request.terms, _KINDS[options.family]
    # A replicate's shift can offer a level that no record has.
    known = [
        terms.factor(pl.col(each.name).is_in(each.levels.implode()))
        for each in predictors.each
        if each.levels is not None and terms.moves(each.name)
    ]
    query = request.query((*present, *known))
    if query.size * len(predictors.terms) ** 2 > _MOST_PRODUCTS:
        cause = f"{len(predictors.terms):,} terms in {query.size:,} domains are too many to fit at once"
        raise SpecError.at(request.place, cause, "Use fewer `predictors`, or fewer domains.")
    if kind.bounds:
        outside = terms.factor(~pl.col(options.variable).cast(pl.Float64).is_between(*kind.bounds))
        if query.full_sample_totals([[(outside,)]]).any():
            cause = (
                f"`{options.family}` needs {options.variable} to be {kind.allowed}, and it has other values"
            )
            remedy = "Declare its `missing` codes, or `derive` a variable, such as `smokes: answer = 1`."
            raise DataError.at(f"{request.place}.variable", cause, remedy)
    y = terms.measure(options.variable, "variable").value
    return kind.model(query, terms, predictors, y, FAMILIES[options.family], request.warn)


def with_finite_limit(model: RegressionModel, predictors: Predictors, unbounded: Floats) -> Term:
    """1 for the records whose predicted mean has a limit within the bounds. Empty if all have."""
    if not unbounded.any():
        return ()

    def compute(frame: pl.DataFrame) -> pl.Series:
        x, kept = np.nan_to_num(predictors.matrix(frame)), np.ones(frame.height, bool)
        for domain, rows in each_group(model.query.positions(frame) + 1):
            if domain:
                kept[rows] = (np.abs(x[rows] @ unbounded[domain - 1]) < 1e-6).all(axis=1)
        return pl.Series(kept)

    names = [*(each.name for each in model.predictors.each), *model.query.by]
    return (model.terms.function(names, compute),)


def _in_one_psu(levels: LevelCells, psu: Ints | None) -> Mask:
    """Terms × domains: the coefficients that rest on a level that lies in one PSU."""
    cells = levels.of_coefficients()
    found = cells.of_rows @ levels.in_one_psu(cells, psu) > 0
    return np.asarray(found.reshape(levels.query.size, len(levels.model.predictors.terms)).T)


def _determined(solution: Solution, own_units: Floats) -> Floats:
    """The coefficients in their own units, and NaN for any that other solutions of the equations change.

    To drop an aliased term and show the rest would, where a first level is absent, mislabel them all.
    """
    free = null_space(solution.information)
    loose = (np.abs(own_units @ free) > 1e-6 * np.abs(own_units).max(axis=1, keepdims=True)).any(axis=-1)
    return np.where(loose, np.nan, solution.coefficients @ own_units.T)


def _squared(quantity: Quantity) -> Quantity:
    pairs = combinations_with_replacement(quantity, 2)
    return [(*a, *b) if a is b else (constant(2.0), *a, *b) for a, b in pairs]


def named_in_domains(rows: Sequence[str], cells: Mask, query: Query) -> str:
    """The rows that `cells` (rows × domains) marks anywhere, and where."""
    return listed(list(compress(rows, np.any(cells, axis=1)))) + _within(np.any(cells, axis=0), query)


def _within(domains: Mask, query: Query) -> str:
    names = [f"[{describe_cell(query.keys, int(d))}]" for d in np.flatnonzero(domains)[:5]]
    return f" in {listed(names, total=int(domains.sum()))}" if query.by else ""


def _warn_of_blanks(
    model: RegressionModel, own: Predictors, point: Floats, has_error: Mask, separated: Mask, request: Request
) -> None:
    """`own` has this imputation's levels. The pooling tells of those that only other imputations have."""
    terms = np.array(model.predictors.terms)
    occupied = mask(model.query.members().domain, model.query.size)
    unfitted = np.isnan(model.full_sample.coefficients).any(axis=1) & occupied
    references = [f"{p.name}: {label(v)}" for p in own.each if p.levels is not None for v in p.levels[:1]]
    blank = np.isnan(point) & ~unfitted & np.isin(terms, [*own.terms, *references])[:, None]

    def named(cells: Mask) -> str:
        return named_in_domains(terms.tolist(), cells, model.query)

    if unfitted.any():
        within = _within(unfitted, model.query)
        request.warn(f"the model has no fit{within}. Join rare levels, or remove a predictor.")
    if (blank & separated).any():
        request.warn(
            f"there is no finite coefficient for {named(blank & separated)}, as when a level has no events, "
            "or the predictors separate the outcomes. Any other coefficients come from the remaining units. "
            "Join rare levels, or remove a predictor."
        )
    if (aliased := blank & occupied & ~separated).any():
        request.warn(
            f"the data do not determine {named(aliased)}. Remove a predictor that is constant or repeats "
            "others, or join a level that is absent to another."
        )
    # A whole domain in one PSU has its flag.
    if (lonely := ~has_error & has_error.any(axis=0)).any():
        request.warn(
            f"there is no standard error for {named(lonely)}, because a level lies in one PSU. Join that "
            "level to another."
        )


# A coefficient can name a rare level.
STATISTIC = StatisticKind(
    build=regression,
    is_smooth=True,
    needs_each_value=True,
    linear_in=("variable",),
    needs_spread_of=("predictors",),
    can_be_screened=False,
    allows_negative_weights=lambda options: options.family == "linear",
)
