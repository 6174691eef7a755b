"""From estimates and their variances to standard errors, intervals and flags."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from surveyfill.estimation.intervals import korn_graubard, student
from surveyfill.grouping import Floats, divide
from surveyfill.schemas.flags import EstimateFlag

# A standard error below this share of the estimate is the rounding of a controlled total.
_ROUNDING = 1e-12


@np.errstate(divide="ignore", invalid="ignore")
def results(draft: pl.DataFrame, more: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """`more` holds the variance from each block of replicates after the draft's own."""
    point, n, psus, strata, rate, unit_variance, is_proportion = (
        draft[name].to_numpy()
        for name in ("estimate", "n", "psus", "strata", "rate", "unit_variance", "is_proportion")
    )
    empty, alone = n == 0, psus == 1
    point = np.where(
        empty | ~np.isfinite(point), np.nan, np.where(is_proportion, np.clip(point, 0, 1), point)
    )

    def standard_error(column: str) -> Floats:
        error = np.sqrt(np.sum([block[column].to_numpy() for block in (draft, *more)], axis=0))
        error = np.where(error <= _ROUNDING * np.abs(point), 0, error)
        return np.where(alone | np.isnan(point) | ~np.isfinite(error), np.nan, error)

    se = standard_error("variance")
    has_se = ~np.isnan(se)
    df = np.where(has_se, np.maximum(psus - strata, 1), np.nan)
    exact, plain = korn_graubard(point, se, df, n, rate), student(point, se, df)
    numbers = {
        "estimate": point,
        "se": se,
        "ci_low": np.where(is_proportion, exact.low, plain.low),
        "ci_high": np.where(is_proportion, exact.high, plain.high),
        "df": df,
        "se_naive": standard_error("naive_variance"),
        "imputed_share": draft["imputed_share"].to_numpy(),
        "fmi": np.full(len(se), np.nan),
        "deff": np.where(unit_variance > 1e-12 * point**2, se**2 * (n - 1) / unit_variance, np.nan),
        "cv": divide(se, np.abs(point), np.nan),
    }
    flags = {
        EstimateFlag.EMPTY: empty,
        EstimateFlag.ONE_PSU: alone,
        EstimateFlag.UNDEFINED: ~has_se & ~empty & ~alone,
        EstimateFlag.DF_RAISED: has_se & (psus == strata),
        EstimateFlag.UNRELIABLE: has_se & np.where(is_proportion, exact.unreliable, plain.unreliable),
    }
    raised = [pl.when(pl.Series(where)).then(pl.lit(flag.value)) for flag, where in flags.items()]
    return draft.select("name", "level", "n", pl.selectors.starts_with("by_")).with_columns(
        *(pl.Series(name, values).fill_nan(None) for name, values in numbers.items()),
        model=pl.lit("ignorable"),
        flag=pl.concat_str(raised, separator=";", ignore_nulls=True).replace("", None),
    )
