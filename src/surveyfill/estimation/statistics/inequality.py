"""The Gini coefficient and the quintile share ratio of each domain, linearised after Osier (2009).

E is the weighted mean in the domain, μ = E y, and A(y) is the mean distance from y to the domain's incomes:

    G = E A(y) / 2μ,   with the influence   (A(y) − G μ − G y) / μ.

With Q the quantile function, let B(p) = E y 1[y ≤ Q(p)]. The quintile share is

    S = (μ − B(0.8)) / B(0.2),   with the influence   (y − b(0.8) − S b(0.2)) / B(0.2),

where b(p) = (y − c) 1[y ≤ Q(p)], less its mean and plus B(p). c is what B gains as the quantile's share
rises. That is Q(p), and what `heaps.py` adds for the jumps of B, which is little unless incomes are heaped.
Deep within a heap the quantile cannot move, and c is 0.

Shapes: the totals, 2 × … × domains: a denominator, and that of the influence.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.estimation.inference.distribution import Distribution
from surveyfill.estimation.inference.intervals import ROUNDING, IntervalKind
from surveyfill.estimation.statistic import Statistic, over_first
from surveyfill.estimation.statistics.heaps import Reach
from surveyfill.estimation.statistics.quantiles import having, kept_distributions, sizes
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.terms import ONE, Quantity
from surveyfill.numerics.grouping import Floats, each_group
from surveyfill.numerics.weighted import quantile_positions
from surveyfill.schemas.sections.estimates import OfVariable

_FIFTH = 0.2
_MOST_LOST = 0.9  # of a fifth's income, to one heap


@dataclass(frozen=True)
class _Linearised:
    """An indicator in one domain. Its error is the total of `influence` over that of a denominator."""

    value: float = np.nan
    influence: Callable[[Floats], Floats] = np.zeros_like  # of any incomes
    unit_variance: float = np.nan
    has_error: bool = True
    is_heaped: bool = False  # whether a heap is large enough to warn of


def gini(options: OfVariable, request: Request) -> Estimator:
    """Replicates divide by their own total income, which follows a very rich PSU's deletion more closely."""
    terms, name = request.terms, options.variable
    query = request.query(having(name, terms))
    found = kept_distributions(query, terms, name)
    each = [_gini(own) if len(own.values) else _Linearised() for own in found]
    _warn_of_blanks(found, each, "the incomes add up to 0 or less", request)
    return _estimator(name, each, [(terms.factor(pl.col(name)),)], query, request)


def quintile_share(options: OfVariable, request: Request) -> Estimator:
    terms, name = request.terms, options.variable
    query = request.query(having(name, terms))
    found = kept_distributions(query, terms, name)
    each = [
        _quintile_share(own, size, heaviest) if len(own.values) else _Linearised()
        for own, size, heaviest in zip(found, *sizes(query), strict=True)
    ]
    cause = "the poorest fifth's incomes add up to 0 or less, or no income is above the fourth quintile"
    _warn_of_blanks(found, each, cause, request)
    if any(own.is_heaped for own in each):
        request.warn(
            f"many units have the same {name} at or near a quintile, and they all count on one side of it. "
            "So the groups can be off a fifth by more than a standard error, and the ratio can jump. The "
            "interval allows for that. Heaps disturb `gini` far less."
        )
    return _estimator(name, each, ONE, query, request)


def _gini(own: Distribution) -> _Linearised:
    mass = np.diff(own.shares, prepend=0)
    if not _is_positive(mass, own.values):
        return _Linearised()
    mean = float(mass @ own.values)
    # A is straight between the incomes, with the slope 2F − 1. Beyond them its slope is ±1.
    rises = np.diff(own.values) * (2 * own.shares[:-1] - 1)
    distances = mass @ (own.values - own.values[0]) + np.append(0, np.cumsum(rises))
    value = float(mass @ distances) / (2 * mean)

    def influence(y: Floats) -> Floats:
        beyond = np.abs(y - np.clip(y, own.values[0], own.values[-1]))
        return np.asarray(_interpolated(y, own.values, distances) + beyond - value * (mean + y))

    return _Linearised(value, influence, mass @ (distances - value * (mean + own.values)) ** 2 / mean**2)


def _interpolated(at: Floats, values: Floats, heights: Floats) -> Floats:
    """In order, which on a large file is several times as fast."""
    order, found = np.argsort(at), np.empty(len(at))
    found[order] = np.interp(at[order], values, heights)
    return found


def _quintile_share(own: Distribution, size: float, heaviest: float) -> _Linearised:
    mass, y = np.diff(own.shares, prepend=0), own.values
    low, high = quantile_positions(own.shares, np.array([_FIFTH, 1 - _FIFTH])).tolist()
    poorest, richest = float(mass[: low + 1] @ y[: low + 1]), float(mass[high + 1 :] @ y[high + 1 :])
    if not _is_positive(mass[: low + 1], y[: low + 1]) or high == len(y) - 1:
        return _Linearised()
    value, gains, is_heaped = richest / poorest, [], False
    for at, probability, total in ((low, _FIFTH, poorest), (high, 1 - _FIFTH, richest)):
        reach = Reach.of(own, probability, size, heaviest)
        near, incomes = mass[reach.at], y[reach.at]
        # The interval is on the scale of logarithms, where to lose a heap is more than to gain one.
        jump = -total * np.log1p(-min(reach.jump(near * incomes, near) / total, _MOST_LOST))
        # Any unit or household at the quantile counts wholly below it, on average by half its share too much.
        jump = jump or y[at] * (near @ near) / (2 * near.sum())
        gains.append(y[at] + reach.added_slope(jump) if len(near) > 1 else 0.0)
        is_heaped |= reach.jump(near, near) > reach.se

    def influence(income: Floats) -> Floats:
        lower, upper = (
            (income - gain) * (income <= y[at]) + gain * own.shares[at]
            for at, gain in zip((low, high), gains, strict=True)
        )
        return np.asarray((income - upper - value * lower) / poorest)

    # A poorest fifth of one unit or household shows nothing of how its income varies.
    has_error = low > 0 or mass[0] > reach.least_heap
    return _Linearised(value, influence, float(mass @ influence(y) ** 2), has_error, is_heaped)


def _is_positive(mass: Floats, values: Floats) -> bool:
    """Their total, beyond the rounding of gains and losses that cancel."""
    return bool(mass @ values > ROUNDING * (mass @ np.abs(values)))


def _warn_of_blanks(
    found: Sequence[Distribution], each: Sequence[_Linearised], cause: str, request: Request
) -> None:
    if any(len(own.values) and np.isnan(result.value) for own, result in zip(found, each, strict=True)):
        request.warn(
            f"there is no value where {cause}. Use larger domains, or choose the units that have an income "
            "with `where`."
        )


def _estimator(
    name: str, each: Sequence[_Linearised], denominator: Quantity, query: Query, request: Request
) -> Estimator:
    point, unit_variance = np.array([[[own.value for own in each]], [[own.unit_variance for own in each]]])
    influence = request.terms.function([name, *query.by], partial(_influences, query, name, each))

    def value(totals: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(point[0] + over_first(totals))

    present = having(name, request.terms)
    quantities: list[Quantity] = [denominator, [(influence,)]]
    statistic = Statistic(present, quantities, value, lambda *_: unit_variance, interval=IntervalKind.LOG)
    has_error = np.array([[own.has_error for own in each]], bool)
    return Estimator.of(replace(request.part(statistic, query), exact=point, has_error=has_error))


def _influences(query: Query, name: str, each: Sequence[_Linearised], frame: pl.DataFrame) -> pl.Series:
    y, found = frame[name].cast(pl.Float64).to_numpy(), np.zeros(frame.height)
    for number, rows in each_group(np.where(np.isnan(y), 0, query.positions(frame) + 1)):
        if number:
            found[rows] = each[number - 1].influence(y[rows])
    return pl.Series(found)
