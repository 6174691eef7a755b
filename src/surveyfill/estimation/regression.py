"""Linear, logistic and Poisson regression, with a row for each term."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfill.errors import DataError, SpecError, listed
from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.estimation.models import IteratedModel, LinearModel, Model, Solution
from surveyfill.estimation.query import Query
from surveyfill.estimation.sharing import Term
from surveyfill.estimation.statistics import Statistic
from surveyfill.estimation.terms import ONE, Quantity, constant, product
from surveyfill.fitting import FAMILIES, Predictors, solve_normal
from surveyfill.grouping import Floats, mask, union
from surveyfill.levels import describe_cell
from surveyfill.schemas.estimates import Regression

# Domains × terms², which are held for each replicate of a block.
_MOST_PRODUCTS = 100_000


@dataclass(frozen=True)
class _Kind:
    model: type[Model]
    bounds: tuple[float, float] | None = None  # of the variable
    allowed: str = ""


_KINDS = {
    "linear": _Kind(LinearModel),
    "logistic": _Kind(IteratedModel, (0, 1), "true or false, or from 0 to 1"),
    "poisson": _Kind(IteratedModel, (0, 1e300), "0 or more"),
}


def regression(options: Regression, request: Request) -> Estimator:
    model = _model(options, request)
    full, residual = model.full_sample, model.residual()
    # Terms × terms: each coefficient, in its own units, as a combination of those that are fitted.
    own_units = model.predictors.in_own_units(np.eye(len(model.predictors.terms))).T
    point = _determined(full, own_units).T
    _warn_of_blanks(model, point, request)
    influence = solve_normal(full.information, np.broadcast_to(own_units.T, full.information.shape))[0]

    def value(scores: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(point + scores)

    def unit_variance() -> Floats:
        squares = model.sums.full_sample.of_products(_squared(residual))[0, :, 0]
        sandwich = np.einsum("dal,dab,dbl->ld", influence, squares, influence)
        return np.asarray(model.query.full_sample_totals(ONE) * sandwich)

    def refit() -> Floats:
        return np.moveaxis(_determined(model.replicated(), own_units), -1, 1)

    scores = [product(model.linear(influence[..., term]), residual) for term in range(len(own_units))]
    statistic = Statistic((), scores, value, lambda *_: unit_variance(), levels=model.predictors.terms)
    return Estimator.of(replace(request.part(statistic, model.query), refit=refit, exact=point))


def _model(options: Regression, request: Request) -> Model:
    terms, kind = request.terms, _KINDS[options.family]
    y = terms.measure(options.variable, "variable")
    present = (*y.present, *(terms.present(pl.col(name)) for name in options.predictors))
    query = request.query(present)
    predictors = _predictors(options, request, query, present)
    # A replicate's shift can offer a level that no record has.
    if known := [
        terms.factor(pl.col(each.name).is_in(each.levels.implode()))
        for each in predictors.each
        if each.levels is not None and terms.moves(each.name)
    ]:
        query = request.query((*present, *known))
    if query.size * len(predictors.terms) ** 2 > _MOST_PRODUCTS:
        cause = f"{len(predictors.terms):,} terms in {query.size:,} domains are too many to fit at once"
        raise SpecError.at(
            request.place, cause, "Use fewer `predictors`, or fewer or coarser `by` variables."
        )
    if kind.bounds:
        outside = terms.factor(~pl.col(options.variable).cast(pl.Float64).is_between(*kind.bounds))
        if query.full_sample_totals([(outside,)]).any():
            cause = (
                f"`{options.family}` needs {options.variable} to be {kind.allowed}, and it has other values"
            )
            remedy = "Declare its `missing` codes, or `derive` a variable, such as `smokes: answer = 1`."
            raise DataError.at(f"{request.place}.variable", cause, remedy)
    return kind.model(query, terms, predictors, y.value, FAMILIES[options.family], request.warn)


def _predictors(options: Regression, request: Request, query: Query, present: Term) -> Predictors:
    """With the levels that occur in the estimate's domains, under any imputed value."""
    data, place = request.terms.data, f"{request.place}.predictors"
    frames = [data.resolved.select(pl.col(options.predictors).gather(union(query.members().unit)))]
    for each in Predictors.of(frames[0], data.variables, options.predictors, place).each:
        if each.levels is not None and request.terms.moves(each.name):
            by = list(dict.fromkeys([each.name, *options.by]))
            levels = Query(request.terms, by, request.where, present)
            frames[0] = frames[0].drop(each.name)
            frames.append(levels.keys.select(each.name)[np.unique(levels.members().domain)])
    return Predictors.of(pl.concat(frames, how="diagonal"), data.variables, options.predictors, place)


def _determined(solution: Solution, own_units: Floats) -> Floats:
    """The coefficients in their own units, and NaN for any that other solutions of the equations change.

    To drop an aliased term and show the rest would, where a first level is absent, mislabel them all.
    """
    gram = solution.information
    free = np.eye(len(own_units)) - solve_normal(gram, gram)[0]
    loose = (np.abs(own_units @ free) > 1e-6 * np.abs(own_units).max(axis=1, keepdims=True)).any(axis=-1)
    return np.where(loose, np.nan, solution.coefficients @ own_units.T)


def _squared(quantity: Quantity) -> Quantity:
    pairs = combinations_with_replacement(quantity, 2)
    return [(*a, *b) if a is b else (constant(2.0), *a, *b) for a, b in pairs]


def _warn_of_blanks(model: Model, point: Floats, request: Request) -> None:
    occupied = mask(model.query.members().domain, model.query.size)
    unfitted = np.isnan(model.full_sample.coefficients).any(axis=1) & occupied
    aliased = np.isnan(point) & occupied & ~unfitted

    def within(domains: NDArray[np.bool_]) -> str:
        names = [f"[{describe_cell(model.query.keys, int(d))}]" for d in np.flatnonzero(domains)[:5]]
        return f" in {listed(names, total=int(domains.sum()))}" if model.query.by else ""

    if unfitted.any():
        request.warn(
            f"the model has no fit{within(unfitted)}, as when a predictor's level has no events, or the "
            "predictors separate the outcomes. Join rare levels, or remove a predictor."
        )
    if aliased.any():
        names = [term for term, blank in zip(model.predictors.terms, aliased, strict=True) if blank.any()]
        request.warn(
            f"the data do not determine {listed(names)}{within(aliased.sum(axis=0) > 0)}. Remove a "
            "predictor that is constant or repeats others, or join a level that is absent to another."
        )
