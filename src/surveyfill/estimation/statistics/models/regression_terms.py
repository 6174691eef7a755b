"""A regression's terms: the levels of its predictors, and the reference level of each."""

from dataclasses import replace

import numpy as np
import polars as pl

from surveyfill.estimation.estimator import Request
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.query import Query
from surveyfill.fitting.glm import Predictor, Predictors
from surveyfill.numerics.grouping import encode, union
from surveyfill.schemas.sections.estimates import Regression


def predictors_in(options: Regression, request: Request, query: Query, present: Term) -> Predictors:
    """With the levels that occur in the estimate's domains, under any of this sample's imputed values."""
    data, place = request.terms.data, f"{request.place}.predictors"
    frames = [data.resolved.select(pl.col(options.predictors).gather(union(query.members().unit)))]
    for each in Predictors.of(frames[0], data.variables, options.predictors, place).each:
        if each.levels is not None and request.terms.moves(each.name):
            by = list(dict.fromkeys([each.name, *options.by]))
            levels = Query(request.terms, by, options.where, present)
            frames[0] = frames[0].drop(each.name)
            frames.append(levels.keys.select(each.name)[np.unique(levels.members().domain)])
    frame = pl.concat(frames, how="diagonal")
    return Predictors.of(frame, data.variables, options.predictors, place, options.crossed())


def for_all_imputations(request: Request, own: Predictors, fitted: Predictors) -> Predictors:
    """`own` with the levels of every imputation, and the reference level first.

    That is the first level to have a finite coefficient in every imputation, as the levels of `fitted` have
    in this one. Any other would leave all the predictor's terms undetermined.
    """
    pairs = zip(own.each, fitted.each, strict=True)
    return replace(own, each=tuple(_shared(request, *pair) for pair in pairs))


def _shared(request: Request, own: Predictor, fitted: Predictor) -> Predictor:
    if own.levels is None or fitted.levels is None:
        return own
    data, dtype = request.terms.data, own.levels.dtype
    levels = pl.Series(request.shared(("levels", own.name), own.levels).in_any, dtype=dtype)
    levels = levels.gather(np.argsort(encode(levels, data.variables.declared(own.name, dtype))[0]))
    usable = request.shared(("references", own.name), fitted.levels).in_all
    first = next((at for at, level in enumerate(levels) if level in usable), 0)
    return replace(own, levels=pl.concat([levels[first : first + 1], levels[:first], levels[first + 1 :]]))
