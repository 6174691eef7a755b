"""The rules of `suppress`, as flags on finished estimates.

NCHS's standard for proportions is that of Parker et al. (2017), by the width W of Korn and Graubard's 95%
interval. Its standard for counts x is that of NCHS (2023), by the 95% interval x exp(± t se/x).
`estimation/publication/reliability.py` gives what the rules need to know of each row.
"""

import numpy as np
import polars as pl

from surveyfill.estimation.inference.finishing import numbers_in, with_flags
from surveyfill.estimation.inference.intervals import (
    NCHS_CONFIDENCE,
    critical,
    is_relatively_wide,
    korn_graubard,
)
from surveyfill.estimation.partials import FOR_SUPPRESSION, SIDES
from surveyfill.numerics.grouping import Mask
from surveyfill.schemas.sections.publication import Thresholds
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tables.flags import EstimateFlag

_LEAST_DF, _LEAST_FOR_A_PROPORTION, _LEAST_FOR_A_COUNT, _WIDEST_FOR_A_COUNT = 8, 30, 10, 1.6


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def suppressed(table: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """A row without an estimate has nothing to withhold."""
    if spec.suppress:
        flags = _beyond(table, spec.thresholds) if spec.thresholds else _by_nchs(table)
        flags[EstimateFlag.SUPPRESSED] = _with_comparisons(flags[EstimateFlag.SUPPRESSED], table, spec)
        has_estimate = table["estimate"].is_not_null().to_numpy()
        table = with_flags(table, {flag: rows & has_estimate for flag, rows in flags.items()})
    return table.drop(*FOR_SUPPRESSION, "is_effect", strict=False)


def _with_comparisons(fails: Mask, table: pl.DataFrame, spec: Spec) -> Mask:
    """A difference or a ratio would give a suppressed side away, so it follows that side."""
    if SIDES[0] not in table:
        return fails
    fails, sides = fails.copy(), table.select(SIDES).to_numpy()
    rows = dict(table.with_row_index("row").group_by("name").agg("row").iter_rows())
    for each in (each for each in spec.estimates if each.name in rows):
        if not np.isnan(own := sides[rows[each.name]]).any():
            theirs = fails[[row for name in each.sources() for row in rows[name]]]
            fails[rows[each.name]] |= theirs[np.rint(own).astype(np.intp)].any(axis=1)
    return fails


def _beyond(table: pl.DataFrame, limits: Thresholds) -> dict[EstimateFlag, Mask]:
    """The size of an effect or of a test says nothing of its reliability, so `max_cv` passes them."""
    n, psus, estimate, se = (numbers_in(table, name) for name in ("least_n", "least_psus", "estimate", "se"))
    fails = (np.ceil(n - 0.49) < (limits.min_n or 0)) | (psus < (limits.min_psus or 0))
    if limits.max_cv:
        has_cv = ~table["is_effect"].to_numpy() & table["df_numerator"].is_null().to_numpy()
        fails |= has_cv & ~(se <= limits.max_cv * np.abs(estimate))
    return {EstimateFlag.SUPPRESSED: fails}


def _by_nchs(table: pl.DataFrame) -> dict[EstimateFlag, Mask]:
    """An estimate without a standard error cannot be shown to meet a standard."""
    names = ("estimate", "se", "df", "n", "binomial_variance", "events", "effective_events", "is_proportion")
    x, se, df, n, binomial, events, effective, kind = (numbers_in(table, name) for name in names)
    is_proportion, is_count, df = kind > 0, ~np.isnan(events), np.fmax(df, 1)

    interval = korn_graubard(x, se, df, NCHS_CONFIDENCE, n, np.zeros(len(n)), binomial)
    fails = is_proportion & (np.isnan(se) | (n < _LEAST_FOR_A_PROPORTION) | interval.unreliable)
    width = 2 * np.sinh(critical(df, NCHS_CONFIDENCE) * se / x)
    is_few = np.minimum(events, effective) < _LEAST_FOR_A_COUNT - 1e-9
    fails |= is_count & (is_few | ~(width <= _WIDEST_FOR_A_COUNT))

    is_extreme = is_proportion & (np.minimum(x, 1 - x) < 1e-12)
    is_wide = is_relatively_wide(interval.high - interval.low, 1 - x)
    return {
        EstimateFlag.SUPPRESSED: fails,
        EstimateFlag.REVIEW: ~fails & (is_extreme | ((is_proportion | is_count) & (df < _LEAST_DF))),
        EstimateFlag.COMPLEMENT_UNRELIABLE: ~fails & is_proportion & is_wide,
    }
