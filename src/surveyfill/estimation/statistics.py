"""Each statistic, as a function of totals. One definition serves every imputation method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfill import limits
from surveyfill.errors import SpecError
from surveyfill.estimation.completed import Term
from surveyfill.estimation.query import Query
from surveyfill.estimation.terms import ONE, Measure, Quantity, Terms, product
from surveyfill.grouping import Floats
from surveyfill.levels import label
from surveyfill.schemas.methods import Mean, Proportion, Ratio, Total


@dataclass(frozen=True)
class Statistic:
    present: Term  # 1 for the units that have all that the statistic needs
    quantities: list[Quantity]
    # From the quantities' totals (in the first axis) to a value for each level. It must be analytic,
    # because its gradient is taken with complex numbers.
    value: Callable[[NDArray[Any]], NDArray[Any]]
    # The variance that one unit drawn at random from the domain would give, levels × domains, from the
    # full sample's totals and those of `squares`. Design effects are measured against it.
    unit_variance: Callable[[Floats, Floats], Floats]
    squares: list[Quantity] = field(default_factory=list)
    levels: list[str] | None = None
    is_proportion: bool = False


def total(options: Total, terms: Terms) -> Statistic:
    y = terms.measure(options.variable, "variable") if options.variable else Measure(ONE, ())
    squares = [ONE, product(y.value, y.value)]
    return Statistic(y.present, [y.value], lambda t: t, lambda t, s: s[0] * s[1] - t**2, squares)


def mean(options: Mean, terms: Terms) -> Statistic:
    y = terms.measure(options.variable, "variable")

    def unit_variance(totals: Floats, squares: Floats) -> Floats:
        return np.asarray(squares / totals[0] - _over_first(totals) ** 2)

    return Statistic(y.present, [ONE, y.value], _over_first, unit_variance, [product(y.value, y.value)])


def ratio(options: Ratio, terms: Terms) -> Statistic:
    y, x = terms.measure(options.variable, "variable"), terms.measure(options.denominator, "denominator")

    def unit_variance(totals: Floats, squares: Floats) -> Floats:
        (count, yy, xy, xx), slope = squares, _over_first(totals)
        return np.asarray((yy - 2 * slope * xy + slope**2 * xx) * count / totals[0] ** 2)

    squares = [ONE, product(y.value, y.value), product(x.value, y.value), product(x.value, x.value)]
    return Statistic((*y.present, *x.present), [x.value, y.value], _over_first, unit_variance, squares)


def proportion(options: Proportion, terms: Terms) -> Statistic:
    name = options.variable
    levels = terms.data.variables.declared(name, terms.data.resolved.schema[name])
    if terms.data.resolved.schema[name] == pl.Boolean and levels is None:
        levels = pl.Series([False, True])
    if levels is None:
        levels = Query(terms, [name], ()).keys[name]
    if not 0 < len(levels) <= limits.PROPORTION_LEVELS:
        cause = f"{name} has {len(levels):,} values, and a proportion takes 1 to {limits.PROPORTION_LEVELS:,}"
        remedy = "Group the values with `derive`, or declare the column's `levels`."
        raise SpecError.at(f"{terms.place}.variable", cause, remedy)
    indicators: list[Quantity] = [[(terms.factor(pl.col(name) == level),)] for level in levels]
    return Statistic(
        (terms.present(pl.col(name)),),
        [ONE, *indicators],
        _over_first,
        lambda totals, _: _over_first(totals) * (1 - _over_first(totals)),
        levels=[label(level) for level in levels],
        is_proportion=True,
    )


def _over_first(totals: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(totals[1:] / totals[0])


STATISTICS: dict[str, Callable[[Any, Terms], Statistic]] = {
    "total": total,
    "mean": mean,
    "proportion": proportion,
    "ratio": ratio,
}
