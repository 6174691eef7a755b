"""From estimates and their variances to standard errors, intervals, tests and flags."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from surveyfill.estimation.inference import intervals
from surveyfill.estimation.inference.distribution import Distribution
from surveyfill.estimation.inference.intervals import ROUNDING, Interval, IntervalKind
from surveyfill.estimation.inference.joint_tests import FTest, rao_scott, wald
from surveyfill.estimation.inference.ties import Ties
from surveyfill.estimation.partials import AGAINST, KEPT
from surveyfill.numerics.grouping import Floats, Mask, divide
from surveyfill.schemas.tables.flags import EstimateFlag

# NCHS's effective size of a standardised proportion leaves out the variance that the standard's shares add.
# Held to this multiple of the plain effective size, a 95% interval still covers over 93% of the time.
_MOST_OVER_BINOMIAL = 1.15
_NUMBERS = (
    "estimate",
    "se",
    "ci_low",
    "ci_high",
    "df",
    "se_naive",
    "imputed_share",
    "fmi",
    "deff",
    "cv",
    "p_value",
    "df_numerator",
    "bias",
    "bias_se",
)


def estimates(rows: pl.DataFrame, ties: Ties | None = None) -> pl.DataFrame:
    """The rows of entries that have the same kind of interval."""
    point, n, psus, df, unit_variance, variance = (
        rows[name].to_numpy() for name in ("estimate", "n", "psus", "df", "unit_variance", "variance")
    )
    point = np.where((n == 0) | ~np.isfinite(point), np.nan, point)
    rounding, is_effect = rounding_error(rows), rows["is_effect"].to_numpy()
    is_linear = rows["interval"][0] == IntervalKind.STUDENT
    point = np.where(is_linear & (np.abs(point) <= rounding), 0, point)

    def error(column: str) -> Floats:
        root = np.sqrt(rows[column].to_numpy())
        root = np.where(root <= rounding, 0, root)
        return np.where((psus == 1) | np.isnan(point) | ~np.isfinite(root), np.nan, root)

    interval = partial(_INTERVALS[rows["interval"][0]], rows, point)
    found, naive = interval(error("variance"), np.maximum(df, 1)), error("naive_variance")
    # A quantile's standard error comes from its interval.
    if rows["interval"][0] == IntervalKind.WOODRUFF:
        naive = interval(naive, np.maximum(df, 1)).se
    has_p_value = found.se > 0
    if ties and ties.tied:
        naive = ties.mended(replace(found, se=naive), np.maximum(df, 1), "naive").se
        found = ties.mended(found, np.maximum(df, 1))
        # A tied difference can be sure of its value, without being fixed by the weighting.
        has_p_value[list(ties.tied)] = ~np.isnan(found.se[list(ties.tied)])
    is_ratio = rows["interval"][0] in (IntervalKind.RATIO, IntervalKind.LOG_RATIO)
    has_se, varies = ~np.isnan(found.se), unit_variance > 1e-12 * point**2
    numbers = {
        "estimate": found.estimate,
        "se": found.se,
        "ci_low": found.low,
        "ci_high": found.high,
        "df": np.where(has_se, np.maximum(df, 1), np.nan),
        "se_naive": naive,
        "deff": np.where(has_se & varies, variance * (n - 1) / unit_variance, np.nan),
        "cv": divide(found.se, np.abs(point), np.nan),
        "p_value": np.where((is_effect | is_ratio) & has_p_value, found.p_value, np.nan),
    }
    table = _table(rows, numbers, has_se, found.unreliable & ~is_effect)
    if "variance_c1" not in rows or rows["variance_c1"].has_nulls():
        return table
    parts = rows.select(pl.col("naive_variance").alias("variance_u"), "variance_c1", "variance_c2")
    return table.with_columns(parts.select(pl.when(pl.Series(has_se)).then(name) for name in parts.columns))


def rounding_error(rows: pl.DataFrame) -> Floats:
    """How far from 0 each row's estimate or standard error can be by rounding alone."""
    # Values of both signs can add to 0, as under a calibration. The rounding is then that of their spread.
    unit_variance = rows["unit_variance"].to_numpy()
    spread = np.sqrt(np.where(np.isfinite(unit_variance), np.maximum(unit_variance, 0), 0))
    return np.asarray(ROUNDING * np.fmax(rows["magnitude"].to_numpy(), spread))


def confidence(rows: pl.DataFrame) -> float:
    return float(rows["confidence"][0])


def is_test(rows: pl.DataFrame) -> bool:
    return "tested" in rows and not rows["tested"].has_nulls()


def tests(rows: pl.DataFrame, done: Sequence[FTest]) -> pl.DataFrame:
    """A row for each set of rows that are tested together."""
    found = np.array([[t.statistic, t.numerator, t.denominator, t.p_value] for t in done])
    numbers = dict(zip(("estimate", "df_numerator", "df", "p_value"), found.T, strict=True))
    rows = rows.with_columns(pl.col("replicates_left_out").max().over("tested"))
    first = rows.unique("tested", keep="first", maintain_order=True)
    return _table(first, numbers, ~np.isnan(numbers["estimate"]), np.zeros(len(done), bool))


def test(values: Floats, covariance: Floats, first: Mapping[str, Any]) -> FTest:
    """`first` is the set's first row."""
    if first["psus"] < 2:
        return FTest()
    if first.get("table_columns"):
        return rao_scott(values.reshape(-1, first["table_columns"]), covariance, max(first["df"], 1))
    return wald(values, covariance, max(first["joint_df"], 1), max(first["df"], 1))


def _table(
    rows: pl.DataFrame, numbers: dict[str, Floats], is_defined: Mask, unreliable: Mask
) -> pl.DataFrame:
    n, psus, df, imputed_share = (rows[name].to_numpy() for name in ("n", "psus", "df", "imputed_share"))
    flags = {
        EstimateFlag.EMPTY: n == 0,
        EstimateFlag.ONE_PSU: psus == 1,
        EstimateFlag.UNDEFINED: ~is_defined & (psus > 1),
        EstimateFlag.DF_RAISED: is_defined & (df < 1),
        EstimateFlag.UNRELIABLE: is_defined & unreliable,
    }
    numbers, blank = numbers | {"imputed_share": imputed_share}, np.full(rows.height, np.nan)
    kept = pl.selectors.by_name(*KEPT, AGAINST, "is_effect", require_all=False)
    table = rows.select("name", "model", "level", "n", pl.selectors.starts_with("by_"), kept).with_columns(
        *(pl.Series(name, numbers.get(name, blank)).fill_nan(None) for name in _NUMBERS),
        flag=pl.lit(None, pl.String),
        replicates_left_out=rows["replicates_left_out"].cast(pl.Int64) * is_defined,
    )
    return with_flags(table, flags)


def with_flags(table: pl.DataFrame, flags: Mapping[EstimateFlag, Mask]) -> pl.DataFrame:
    raised = [pl.when(pl.Series(where)).then(pl.lit(flag.value)) for flag, where in flags.items()]
    return table.with_columns(
        pl.concat_str("flag", *raised, separator=";", ignore_nulls=True).replace("", None)
    )


def _woodruff(rows: pl.DataFrame, point: Floats, se: Floats, df: Floats) -> Interval:
    """A domain's rows follow each other, and the first has its distribution."""
    probability, slope, share = (rows[name].to_numpy() for name in ("probability", "slope", "share"))
    t = intervals.critical(df, confidence(rows))
    reach, (low, high) = t * se / slope, np.full((2, len(point)), np.nan)
    count = len(np.unique(probability))
    for start, values, shares in zip(
        range(0, len(point), count), rows["values"][::count], rows["shares"][::count], strict=True
    ):
        if len(values):
            own = slice(start, start + count)
            distribution = Distribution(values.to_numpy(), shares.to_numpy())
            low[own], high[own] = distribution.woodruff(probability[own], reach[own], share[own])
    return intervals.between(point, (high - low) / (2 * t), low, high)


def _korn_graubard(rows: pl.DataFrame, point: Floats, se: Floats, df: Floats) -> Interval:
    n, rate, binomial = (numbers_in(rows, name) for name in ("n", "rate", "binomial_variance"))
    binomial = np.minimum(binomial, _MOST_OVER_BINOMIAL * point * (1 - point))
    return intervals.korn_graubard(point, se, df, confidence(rows), n, rate, binomial)


def numbers_in(rows: pl.DataFrame, name: str) -> Floats:
    """NaN where a row lacks it, as all do if no entry gave this column."""
    return rows[name].cast(pl.Float64).to_numpy() if name in rows else np.full(rows.height, np.nan)


_OfRows = Callable[[pl.DataFrame, Floats, Floats, Floats], Interval]


def _at_its_level(interval: Callable[[Floats, Floats, Floats, float], Interval]) -> _OfRows:
    return lambda rows, point, se, df: interval(point, se, df, confidence(rows))


_INTERVALS: dict[str, _OfRows] = {
    IntervalKind.STUDENT: _at_its_level(intervals.student),
    IntervalKind.NOT_NEGATIVE: _at_its_level(intervals.not_negative),
    IntervalKind.LOG: _at_its_level(intervals.logarithmic),
    IntervalKind.LOGIT: _at_its_level(intervals.logistic),
    IntervalKind.RATIO: _at_its_level(intervals.ratio),
    IntervalKind.LOG_RATIO: _at_its_level(intervals.log_ratio),
    IntervalKind.FISHER: _at_its_level(intervals.fisher),
    IntervalKind.KORN_GRAUBARD: _korn_graubard,
    IntervalKind.WOODRUFF: _woodruff,
}
