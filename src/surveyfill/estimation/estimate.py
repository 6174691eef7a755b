"""One entry of `estimates`: its values, and the variance from one block of replicates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from surveyfill import limits
from surveyfill.errors import Warn
from surveyfill.estimation.cautions import caution
from surveyfill.estimation.completed import Completed
from surveyfill.estimation.query import Query
from surveyfill.estimation.response_variance import Response, response_variance
from surveyfill.estimation.statistics import STATISTICS, Statistic
from surveyfill.estimation.terms import Terms
from surveyfill.grouping import Floats, Ints, compact, divide, sum_by
from surveyfill.imputation.domains import too_many_rows
from surveyfill.levels import labels
from surveyfill.replication.replicates import Replicates
from surveyfill.schemas.expressions import holds, parse
from surveyfill.schemas.methods import Estimate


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
        imputed = data.filled(used)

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


# A value that cannot be computed becomes NaN on the way, and is blanked and flagged by `results`.
@np.errstate(divide="ignore", invalid="ignore")
def draft(
    options: Estimate,
    place: str,
    data: Completed,
    replicates: Replicates,
    response: Response | None,
    warn: Warn,
) -> pl.DataFrame:
    """A row for each domain and level, with all that `results` needs. `response` is given with an fpc."""
    statistic, query = _plan(options, place, data)
    used = data.variables.sources(name for _, name in options.mentions())
    support = Support.of(query, used, replicates, response)
    caution(options, place, data, bool(support.n.any()), warn)

    totals, variance = _replicated(statistic, query, replicates)
    if response:
        variance += response_variance(query, statistic, totals, response)
    squares = np.array([query.full_sample_totals(quantity) for quantity in statistic.squares])
    numbers = {
        "estimate": statistic.value(totals),
        "variance": variance[0],
        "naive_variance": variance[1],
        "unit_variance": statistic.unit_variance(totals, squares),
        **vars(support),
    }
    level, domain = (index.T.ravel() for index in np.indices(variance[0].shape))
    return pl.DataFrame(
        {f"by_{keys.name}": labels(keys).gather(domain) for keys in query.keys}
        | {"level": pl.Series(statistic.levels or [None], dtype=pl.String).gather(level)}
        | {key: np.broadcast_to(values, variance[0].shape).T.ravel() for key, values in numbers.items()}
    ).with_columns(name=pl.lit(options.name), is_proportion=statistic.is_proportion)


@np.errstate(divide="ignore", invalid="ignore")
def more_variance(options: Estimate, place: str, data: Completed, replicates: Replicates) -> pl.DataFrame:
    """What a further block of replicates adds to each row of the draft."""
    variance = _replicated(*_plan(options, place, data), replicates)[1]
    return pl.DataFrame({"variance": variance[0].T.ravel(), "naive_variance": variance[1].T.ravel()})


def _plan(options: Estimate, place: str, data: Completed) -> tuple[Statistic, Query]:
    terms = Terms(data, place)
    if options.where:
        holds(parse(options.where), data.resolved.clear(), f"{place}.where")
    statistic = STATISTICS[options.statistic](options, terms)
    where = terms.conditions(parse(options.where)) if options.where else ()
    query = Query(terms, options.by, where, statistic.present)
    if query.size * len(statistic.levels or [None]) > limits.ESTIMATE_ROWS:
        raise too_many_rows(place)
    return statistic, query


def _replicated(statistic: Statistic, query: Query, replicates: Replicates) -> tuple[Floats, Floats]:
    """The full sample's totals, quantities × domains; and the variances, 2 × levels × domains."""
    totals = np.stack([query.totals(quantity) for quantity in statistic.quantities])
    values = statistic.value(totals)
    variance = (values[..., 1:] - values[..., :1]) ** 2 @ replicates.coefficients
    return totals[:, 0, :, 0], variance.swapaxes(0, 1)
