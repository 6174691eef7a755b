"""What the rules of `suppress` need to know of an estimate's rows, beside their standard errors."""

import numpy as np
import polars as pl

from surveyfill.estimation.estimator import Estimator
from surveyfill.estimation.inference.intervals import IntervalKind
from surveyfill.estimation.partials import SIDES, Columns
from surveyfill.numerics.grouping import stacked
from surveyfill.numerics.weighted import effective_sizes
from surveyfill.schemas.sections.estimates import Estimate, Mean, Total


def sides(estimator: Estimator) -> Columns:
    """The rows that `contrast_terms.py` adds have none, and are dropped before these are read."""
    if estimator.sides is None:
        return {}
    added = estimator.labels.height - estimator.sides.shape[1]
    return {
        name: np.pad(rows.astype(float), (0, added))
        for name, rows in zip(SIDES, estimator.sides, strict=True)
    }


def for_nchs(options: Estimate, estimator: Estimator, reported: pl.DataFrame) -> Columns:
    """Which rows are proportions; and for counts, the records counted and Kish's effective number of them."""
    part = estimator.parts[0]
    if isinstance(options, Total) and (options.variable is None or _is_yes_or_no(reported[options.variable])):
        unit, domain, amount = stacked(part.query.amounts(counted := part.statistic.quantities[0]))
        weights, size = part.query.data.full_sample.weights.base[unit], part.query.size
        return {
            "events": part.query.counts(counted),
            "effective_events": np.nan_to_num(effective_sizes(domain, size, weights, amount)),
        }
    is_share = not options.sources() and part.statistic.interval == IntervalKind.KORN_GRAUBARD
    is_share |= isinstance(options, Mean) and _is_yes_or_no(reported[options.variable])
    return {"is_proportion": np.full(estimator.labels.height, float(is_share))}


def _is_yes_or_no(reported: pl.Series) -> bool:
    if not reported.dtype.is_numeric():
        return reported.dtype == pl.Boolean
    return bool(reported.count()) and reported.drop_nulls().cast(pl.Float64).is_in([0.0, 1.0]).all()
