"""Quantiles, with Woodruff's (1952) linearisation.

The full sample is sorted once, for the quantile q. A replicate only counts its share F(r) at or below q, and
has the value q − s (F(r) − F(0)), where s is the slope of the quantile function. q and s are probabilities ×
domains.

No share lies above the greatest value, so for a quantile in a tie there, F is the share below the tie.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfill.estimation.estimator import Estimator, Part, Request
from surveyfill.estimation.inference.distribution import Distribution, share_error
from surveyfill.estimation.inference.intervals import IntervalKind
from surveyfill.estimation.partials import Columns, Lists
from surveyfill.estimation.statistic import Statistic, over_first
from surveyfill.estimation.statistic_kind import StatisticKind
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.outcomes import outcomes
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.terms import ONE, Quantity, Terms
from surveyfill.numerics.grouping import Floats, Ints, divide, each_group, sum_by, union
from surveyfill.numerics.weighted import SHARE_ROUNDING, effective_sizes
from surveyfill.schemas.sections.estimates import Quantile
from surveyfill.variables.levels import label


def quantile(options: Quantile, request: Request) -> Estimator:
    query = request.query(having(options.variable, request.terms))
    part = quantiles(request, query, options.variable, np.array(options.probabilities))
    levels = [label(probability) for probability in options.probabilities]
    return Estimator.of(replace(part, statistic=replace(part.statistic, levels=levels)))


def having(name: str, terms: Terms) -> Term:
    """1 for the units with a value of the variable, which must be a number."""
    terms.measure(name, "variable")
    return (terms.present(pl.col(name)),)


def quantiles(request: Request, query: Query, name: str, probabilities: Floats, times: float = 1) -> Part:
    """A positive multiple of each quantile. If there are several, the caller names their levels.

    Contrasts need errors on the variable's scale. The interval divides by s to get the share's again.
    """
    terms = request.terms
    found = distributions(query, terms, name)
    point, slope, tie, limit, reached = np.full((5, len(probabilities), query.size), np.nan)
    for domain, (own, size, heaviest) in enumerate(zip(found, *sizes(query), strict=True)):
        if len(own.values):
            point[:, domain] = limit[:, domain] = own.quantile(probabilities)
            slope[:, domain] = [own.slope(probability, size) for probability in probabilities]
            tie[:, domain] = [own.tie(each, share_error(each, size)) for each in probabilities]
            # One heavy unit is not a tie.
            tie[:, domain] *= tie[:, domain] > heaviest + SHARE_ROUNDING
            if len(own.values) > 1 and 1 - own.shares[-2] > heaviest + SHARE_ROUNDING:
                # No slope will do there, however small the tie.
                at_top = (point[:, domain] == own.values[-1]) & (probabilities < 1)
                limit[at_top, domain], tie[at_top, domain] = own.values[-2], np.inf
            reached[:, domain] = own.share(limit[:, domain])

    point, slope = times * point, times * slope
    found = [replace(own, values=times * own.values) for own in found]
    factors = {
        probability: terms.function([name, *query.by], partial(_at_or_below, query, name, each))
        for probability, each in zip(probabilities, limit, strict=True)
    }
    below: list[Quantity] = [[(factors[probability],)] for probability in probabilities]
    share = over_first(query.full_sample_totals([ONE, *below]))
    # With nothing above it, or at a probability of 0, the share says nothing of a quantile's error.
    has_error = (share < 1 - SHARE_ROUNDING) & (probabilities[:, None] > 0)

    def value(totals: NDArray[Any]) -> NDArray[Any]:
        change = np.moveaxis(totals[1:] / totals[0], 0, -2) - share
        return np.asarray(np.moveaxis(point - slope * change, -2, 0))

    levels = [""] * len(probabilities) if len(probabilities) > 1 else None
    unit_variance = slope**2 * share * (1 - share)
    statistic = Statistic(having(name, terms), [ONE, *below], value, lambda *_: unit_variance, [], levels)
    part = request.part(replace(statistic, interval=IntervalKind.WOODRUFF), query)
    # An error of the quantile, divided by this, is that of a share at the probability.
    scale = slope * np.sqrt(divide(reached * (1 - reached), (probabilities * (1 - probabilities))[:, None]))
    details = _details(found, probabilities, slope=slope, share=reached, scale=scale, tie=tie)
    exact_bias = partial(_bias, found, probabilities, slope)
    return replace(part, details=details, exact=point, exact_bias=exact_bias, has_error=has_error)


def _bias(found: Sequence[Distribution], probabilities: Floats, slope: Floats, linear: Floats) -> Floats:
    """The bias of the share, read off the distribution. A quantile within a wide tie has none."""
    biases, corrected = linear.copy(), np.clip(probabilities[:, None] - linear / slope, 0, 1)
    for domain, own in enumerate(found):
        if len(own.values):
            biases[:, domain] = own.quantile(probabilities) - own.quantile(corrected[:, domain])
    return biases


def distributions(query: Query, terms: Terms, name: str) -> list[Distribution]:
    """The full sample's, in each domain."""
    units, weights = _representatives(query, terms, name)
    taken = outcomes(query, terms, [name], units)
    values, mass = taken.frame[name].cast(pl.Float64).to_numpy(), weights[taken.unit] * taken.fraction
    found = [Distribution(np.zeros(0), np.zeros(0))] * query.size
    for domain, rows in each_group(taken.domain):
        found[domain] = Distribution.of(values[rows], mass[rows])
    return found


def kept_distributions(query: Query, terms: Terms, name: str) -> list[Distribution]:
    """`distributions`, for statistics of which several are asked of one variable and the same domains."""
    return query.data.once((Distribution, query.selection, name), lambda: distributions(query, terms, name))


def _representatives(query: Query, terms: Terms, name: str) -> tuple[Ints, Floats]:
    """Units, and weights under which they alone have the sample's distribution.

    Recipients with the same values and fractions need be written out only once, which under `fefi` is once
    for a pool. They are known by having the same mean of an arbitrary function of the value and the domain.
    """
    data = query.data.full_sample
    weights, units = data.weights.base.copy(), union(query.members().unit)
    arbitrary = terms.function([name], lambda frame: 1 + frame[name].cast(pl.Float64).hash() / 2.0**64)
    (term,) = query.terms([(arbitrary,)])
    if not any(step.fractions for step in data.moving(term)):
        return units, weights
    is_filled = data.filled(data.variables.sources(each for factor in term for each in factor.names))[units]
    filled, marks = units[is_filled], np.zeros(len(weights))
    for piece, position in query.located(data.pieces(term, query.domains, filled)):
        np.add.at(marks, piece.unit, piece.amount * np.log(position + 2))
    _, first, alike = np.unique(marks[filled], return_index=True, return_inverse=True)
    weights[filled[first]] = sum_by(alike, len(first), weights[filled])
    return union(units[~is_filled], filled[first]), weights


def sizes(query: Query) -> tuple[Floats, Floats]:
    """For each domain, its effective size and the share of its heaviest unit."""
    members = query.members()
    weights = query.data.full_sample.weights.base[members.unit]
    counted, heaviest = members.fraction * weights, np.zeros(query.size)
    np.maximum.at(heaviest, members.domain, counted)
    effective = effective_sizes(members.domain, query.size, weights, members.fraction)
    return effective, divide(heaviest, sum_by(members.domain, query.size, counted))


def _at_or_below(query: Query, name: str, quantiles: Floats, frame: pl.DataFrame) -> pl.Series:
    limit = np.append(quantiles, np.nan)[query.positions(frame)]
    return pl.Series(frame[name].cast(pl.Float64).to_numpy() <= limit)


def _details(found: Sequence[Distribution], probabilities: Floats, **numbers: Floats) -> Columns:
    """Each domain's distribution stands in its first row alone, which is the `holder` of its rows."""
    lengths = np.outer([len(each.values) for each in found], np.arange(len(probabilities)) == 0).ravel()
    return {
        "probability": np.tile(probabilities, len(found)),
        "coefficient": np.ones(len(lengths)),
        "holder": np.repeat(np.arange(0.0, len(lengths), len(probabilities)), len(probabilities)),
        **{key: values.T.ravel() for key, values in numbers.items()},
        **{
            key: Lists(
                np.concatenate([np.zeros(0), *(getattr(each, key) for each in found)]),
                lengths.astype(np.intp),
            )
            for key in ("values", "shares")
        },
    }


# A quantile is one unit's value.
STATISTIC = StatisticKind(
    build=quantile,
    is_smooth=False,
    needs_each_value=True,
    linear_in=(),
    needs_spread_of=("variable",),
    can_be_screened=False,
)
