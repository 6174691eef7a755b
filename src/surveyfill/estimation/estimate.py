"""One entry of `estimates`, from totals to its rows of the output."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from surveyfill import limits
from surveyfill.errors import Warn
from surveyfill.estimation.cautions import caution
from surveyfill.estimation.completed import Completed
from surveyfill.estimation.intervals import korn_graubard, student
from surveyfill.estimation.query import Query
from surveyfill.estimation.response_variance import Response, response_variance
from surveyfill.estimation.statistics import STATISTICS
from surveyfill.estimation.terms import Terms
from surveyfill.grouping import Floats, Ints, Mask, compact, divide, sum_by
from surveyfill.imputation.domains import too_many_rows
from surveyfill.levels import labels
from surveyfill.replication.replicates import Replicates
from surveyfill.schemas.expressions import holds, parse
from surveyfill.schemas.flags import EstimateFlag
from surveyfill.schemas.methods import Estimate

# A standard error below this share of the estimate is the rounding of a controlled total.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Support:
    """What each domain's estimate rests on."""

    n: Floats
    psus: Ints
    strata: Ints
    imputed_share: Floats
    rate: Floats  # the mean sampling fraction

    @classmethod
    def of(cls, query: Query, used: set[str], replicates: Replicates, response: Response | None) -> Self:
        members, data = query.members(), query.data
        imputed = np.zeros(data.frame.height, bool)
        for step in data.imputations:
            imputed |= step.filled(used)

        def total(values: Floats) -> Floats:
            return sum_by(members.domain, query.size, members.fraction * values)

        def touched(group: Ints) -> Ints:
            groups = int(group.max()) + 1
            pairs = compact(members.domain * groups + group[members.unit])[1]
            return np.bincount(pairs // groups, minlength=query.size)

        weight, count = data.full_sample.weights.base[members.unit], total(np.ones(1))
        return cls(
            np.where(count > 0, np.maximum(np.rint(count), 1), 0),
            touched(replicates.psu),
            touched(replicates.stratum),
            divide(total(weight * imputed[members.unit]), total(weight), np.nan),
            np.minimum(divide(total(response.rate[members.unit]), count), 1)
            if response
            else np.zeros(query.size),
        )


# A value that cannot be computed becomes NaN on the way, and is blanked and flagged at the end.
@np.errstate(divide="ignore", invalid="ignore")
def estimate(
    options: Estimate,
    place: str,
    data: Completed,
    replicates: Replicates,
    response: Response | None,
    warn: Warn,
) -> pl.DataFrame:
    """A row for each domain and level. `response` is given if the design has an fpc."""
    terms = Terms(data, place)
    if options.where:
        holds(parse(options.where), data.resolved.clear(), f"{place}.where")
    statistic = STATISTICS[options.statistic](options, terms)
    query = Query(
        terms, options.by, terms.conditions(parse(options.where)) if options.where else (), statistic.present
    )
    levels: Sequence[str | None] = statistic.levels or (None,)
    if query.size * len(levels) > limits.ESTIMATE_ROWS:
        raise too_many_rows(place)
    used = data.variables.sources(name for _, name in options.mentions())
    support = Support.of(query, used, replicates, response)
    caution(options, place, data, bool(support.n.any()), warn)

    totals = np.stack([query.totals(quantity) for quantity in statistic.quantities])
    values, full = statistic.value(totals), totals[:, 0, :, 0]
    variance = (values[..., 1:] - values[..., :1]) ** 2 @ replicates.coefficients
    if response:
        variance += response_variance(query, statistic, full, response).swapaxes(0, 1)
    empty, alone = support.n == 0, support.psus == 1
    point = np.where(empty | ~np.isfinite(values[:, 0, :, 0]), np.nan, values[:, 0, :, 0])
    errors = np.where(np.sqrt(variance) <= _ROUNDING * np.abs(point[:, None]), 0, np.sqrt(variance))
    se, naive = np.where(alone | np.isnan(point[:, None]) | ~np.isfinite(errors), np.nan, errors).swapaxes(
        0, 1
    )

    df = np.where(np.isnan(se), np.nan, np.maximum(support.psus - support.strata, 1))
    if statistic.is_proportion:
        point = np.clip(point, 0, 1)
        interval = korn_graubard(point, se, df, support.n, support.rate)
    else:
        interval = student(point, se, df)
    squares = np.array([query.full_sample_totals(quantity) for quantity in statistic.squares])
    unit_variance = statistic.unit_variance(full, squares)
    varies = unit_variance > 1e-12 * point**2 + 1e-300
    numbers = {
        "estimate": point,
        "se": se,
        "ci_low": interval.low,
        "ci_high": interval.high,
        "df": df,
        "n": support.n,
        "se_naive": naive,
        "imputed_share": support.imputed_share,
        "fmi": np.full(1, np.nan),
        "deff": np.where(varies, se**2 * (support.n - 1) / unit_variance, np.nan),
        "cv": divide(se, np.abs(point), np.nan),
    }
    flags = {
        EstimateFlag.EMPTY: empty,
        EstimateFlag.ONE_PSU: alone,
        EstimateFlag.UNDEFINED: np.isnan(se) & ~empty & ~alone,
        EstimateFlag.DF_RAISED: ~np.isnan(se) & (support.psus == support.strata),
        EstimateFlag.UNRELIABLE: ~np.isnan(se) & interval.unreliable,
    }
    return _rows(options.name, query, levels, numbers, flags)


def _rows(
    name: str,
    query: Query,
    levels: Sequence[str | None],
    numbers: dict[str, Floats],
    flags: dict[EstimateFlag, Mask],
) -> pl.DataFrame:
    """Arrays of levels × domains, or of domains, as rows: a domain's levels stand together."""
    shape = (len(levels), query.size)
    level, domain = (index.T.ravel() for index in np.indices(shape))

    def column(values: Floats | Mask) -> pl.Series:
        return pl.Series(np.broadcast_to(values, shape).T.ravel())

    raised = [pl.when(column(where)).then(pl.lit(flag.value)) for flag, where in flags.items()]
    return pl.DataFrame(
        {f"by_{keys.name}": labels(keys).gather(domain) for keys in query.keys}
        | {"level": pl.Series(levels, dtype=pl.String).gather(level)}
        | {key: column(values).cast(pl.Float64).fill_nan(None) for key, values in numbers.items()}
    ).with_columns(
        name=pl.lit(name),
        model=pl.lit("ignorable"),
        n=pl.col("n").cast(pl.Int64),
        flag=pl.concat_str(raised, separator=";", ignore_nulls=True).replace("", None),
    )
