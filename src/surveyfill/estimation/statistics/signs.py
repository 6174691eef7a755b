"""Whether an estimate can be negative, which decides the scale of the interval of a ratio of it."""

import polars as pl

from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.schemas.sections.estimates import (
    CallsTrend,
    Estimate,
    Function,
    Mean,
    PredictiveMargin,
    Quantile,
    Ratio,
    Regression,
    Total,
)


def can_be_negative(options: Estimate, estimator: Estimator) -> bool:
    return options.is_effect or isinstance(options, Function | CallsTrend) or estimator.has_negatives


def has_negatives(request: Request, estimator: Estimator) -> bool:
    """Among the values that give it its sign, in any imputation. Those of a model are its outcomes."""
    options, data = request.options, request.terms.data
    if isinstance(options, PredictiveMargin):
        return request.sources[0][1].has_negatives
    if request.sources:
        return any(can_be_negative(*source) for source in request.sources)
    if not isinstance(options, Total | Mean | Ratio | Quantile | Regression):
        return False
    units = estimator.parts[0].query.members().unit
    names = (name for key, name in options.measures() if key != "predictors")
    own = [name for name in names if (data.resolved[name].gather(units).cast(pl.Float64) < 0).any()]
    return bool(request.shared("negatives", own).in_any)
