"""The terms of contrasts that draw on quantiles, as further rows of their estimator.

If a quantile is tied, the contrast's interval needs each term's value and distribution, and the terms'
covariances. So a contrast of k terms gets a row for each term and for each sum of two, k (k + 1)/2 in all, in
the order of an upper triangle. They come after the estimator's own rows, and every kind of variance treats
them as it does those. They are there whether or not a quantile is tied, which can differ between imputations.
`inference/ties.py` reads them.

The logarithm of a quantile is the quantile of the logarithms, so the terms of a ratio are the logarithms of
its sides. A difference of ratios, or a ratio of differences, is a sum on no scale. Its terms only tell
whether one is tied.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import sparse

from surveyfill.estimation.estimator import Estimator
from surveyfill.estimation.formula import RowFunction
from surveyfill.estimation.inference.intervals import IntervalKind
from surveyfill.estimation.partials import Columns, Lists
from surveyfill.numerics.grouping import Floats, Ints, members, starts

# The label of an added row: the position of the contrast that it belongs to.
SERVES = "serves"
# Columns that are true if the terms add up to the logarithms of the rows, and if they add up to nothing.
IN_LOGARITHMS, IS_NO_SUM = "terms_in_logarithms", "terms_make_no_sum"


def with_terms(estimator: Estimator) -> Estimator:
    if not any(part.statistic.interval == IntervalKind.WOODRUFF for part in estimator.parts):
        return estimator
    formula, own = estimator.formula, estimator.labels.height
    is_positive = estimator.interval == IntervalKind.LOG_RATIO or bool(formula and formula.is_logarithm)
    powers = formula.powers if formula and is_positive else None
    matrix = estimator.matrix if powers is None else powers
    entries = matrix.tocoo()
    row, column = (each.astype(np.intp) for each in entries.coords)
    first, second = members(matrix.indptr.astype(np.intp), row)
    first, second = first[first <= second], second[first <= second]
    terms = sparse.csr_array((entries.data, (np.arange(len(row)), column)), (len(row), matrix.shape[1]))
    is_term = first == second
    sums = terms[first] + sparse.diags_array(1.0 * ~is_term) @ terms[second]
    added = estimator.labels[row[first]].with_columns(pl.Series(SERVES, row[first], pl.Int64))
    if estimator.is_test:
        added = added.with_columns(tested=own + pl.int_range(pl.len()))
    contrasts = sparse.csr_array(sparse.vstack([estimator.matrix, sums]))
    contrasts.eliminate_zeros()
    size, at = contrasts.shape[0], own + np.flatnonzero(is_term)
    details = _details(estimator, size, at, column, entries.data, powers is not None)
    if formula:
        details[IS_NO_SUM if powers is None else IN_LOGARITHMS] = np.ones(size, bool)
        parts = RowFunction.linear(sparse.eye_array(matrix.shape[1], format="csr"))
        of_terms = (parts if powers is None else parts.logarithms()).combined(contrasts[own:])
        formula, contrasts = RowFunction.stacked([formula, of_terms]), abs(contrasts)
    labels = pl.concat([estimator.labels, added], how="diagonal")
    return replace(
        estimator, labels=labels, contrasts=contrasts, details=details, formula=formula, bare=estimator
    )


def without_terms(estimator: Estimator) -> Estimator:
    if estimator.bare is None:
        return estimator
    return replace(estimator.bare, occupied=estimator.occupied, has_negatives=estimator.has_negatives)


def _details(
    estimator: Estimator, size: int, at: Ints, source: Ints, coefficient: Floats, in_logarithms: bool
) -> Columns:
    """The quantiles' details, moved from the parts' rows `source` to the rows `at` of `size`."""
    parts = estimator.parts

    def of_terms(name: str) -> Floats:
        each = [np.asarray(part.details.get(name, np.full(part.rows, np.nan))) for part in parts]
        return np.asarray(np.concatenate(each)[source])

    def placed(values: Floats) -> Floats:
        column = np.full(size, np.nan)
        column[at] = values
        return column

    # A distribution can be long, so only the first term that needs it holds it.
    offsets = np.repeat(starts(rows := np.array([part.rows for part in parts]))[:-1], rows)
    holder = of_terms("holder") + offsets[source]
    quantiles = np.flatnonzero(~np.isnan(holder))
    _, first, alike = np.unique(holder[quantiles], return_index=True, return_inverse=True)
    keepers = np.sort(quantiles[first])
    held, holder[quantiles] = holder[keepers].astype(np.intp), at[quantiles[first]][alike]

    def distributions(name: str) -> Lists:
        each = [part.details.get(name, Lists(np.zeros(0), np.zeros(part.rows, np.intp))) for part in parts]
        lists = [own for own in each if isinstance(own, Lists)]
        lengths, sizes = np.concatenate([own.sizes for own in lists]), np.zeros(size, np.intp)
        sizes[at[keepers]] = lengths[held]
        return Lists(np.concatenate([own.values for own in lists])[members(starts(lengths), held)[1]], sizes)

    scale, values = of_terms("scale") * np.abs(coefficient), distributions("values")
    if in_logarithms:
        scale = scale / np.concatenate([part.values[0, :, 0] for part in parts])[source]
        values = replace(values, values=np.log(np.maximum(values.values, 0)))
    return {
        "coefficient": placed(coefficient),
        "holder": placed(holder),
        "scale": placed(scale),
        **{name: placed(of_terms(name)) for name in ("probability", "tie")},
        "values": values,
        "shares": distributions("shares"),
    }
