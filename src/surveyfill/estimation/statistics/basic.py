"""Totals, means, ratios, proportions, and smooth functions of totals.

A total is Σ w y over a domain, and the others are functions of such totals: a mean is Σ w y / Σ w. A
statistic's `value` takes the totals, quantities × … × domains, and gives levels × … × domains.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from surveyfill import limits
from surveyfill.errors import SpecError
from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.estimation.inference.intervals import IntervalKind
from surveyfill.estimation.statistic import Statistic, of_totals, over_first
from surveyfill.estimation.statistic_kind import StatisticKind, from_totals
from surveyfill.estimation.statistics.standardised import standardised
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.terms import ONE, Measure, Quantity, Terms, product
from surveyfill.numerics.grouping import Floats
from surveyfill.schemas.sections.estimates import (
    Estimate,
    Function,
    OfVariable,
    Proportion,
    Ratio,
    Standardisable,
    Total,
)
from surveyfill.schemas.sql.expressions import parse
from surveyfill.schemas.sql.smooth import smooth
from surveyfill.variables.levels import label


def total(options: Total, terms: Terms) -> Statistic:
    y = terms.measure(options.variable, "variable") if options.variable else Measure(ONE, ())
    squares = [ONE, product(y.value, y.value)]
    plain = Statistic(y.present, [y.value], lambda t: t, lambda t, s: s[0] * s[1] - t**2, squares)
    return replace(plain, denominators=slice(0))


def mean(options: OfVariable, terms: Terms) -> Statistic:
    y = terms.measure(options.variable, "variable")

    def unit_variance(totals: Floats, squares: Floats) -> Floats:
        return np.asarray(squares / totals[0] - over_first(totals) ** 2)

    return Statistic(y.present, [ONE, y.value], over_first, unit_variance, [product(y.value, y.value)])


def plain_or_standardised(define: Callable[[Any, Terms], Statistic]) -> Callable[[Any, Request], Estimator]:
    def build(options: Standardisable, request: Request) -> Estimator:
        plain = define(options, request.terms)
        return (
            standardised(plain, options, request) if options.standard else Estimator.of(request.part(plain))
        )

    return build


def ratio(options: Ratio, terms: Terms) -> Statistic:
    assert options.variable and options.denominator, "a ratio of estimates is a comparison"
    y, x = terms.measure(options.variable, "variable"), terms.measure(options.denominator, "denominator")

    def unit_variance(totals: Floats, squares: Floats) -> Floats:
        (count, yy, xy, xx), slope = squares, over_first(totals)
        return np.asarray((yy - 2 * slope * xy + slope**2 * xx) * count / totals[0] ** 2)

    squares = [ONE, product(y.value, y.value), product(x.value, y.value), product(x.value, x.value)]
    return Statistic((*y.present, *x.present), [x.value, y.value], over_first, unit_variance, squares)


def proportion(options: Proportion, terms: Terms) -> Statistic:
    name = options.variable
    levels = levels_of(name, terms, "variable")
    indicators: list[Quantity] = [[(each,)] for each in terms.indicators(name, levels)]
    return Statistic(
        (terms.present(pl.col(name)),),
        [ONE, *indicators],
        over_first,
        lambda totals, _: over_first(totals) * (1 - over_first(totals)),
        levels=[label(level) for level in levels],
        interval=IntervalKind.KORN_GRAUBARD,
    )


def levels_of(name: str, terms: Terms, key: str) -> pl.Series:
    return terms.data.once(("levels", name), lambda: _levels(name, terms, key))


def _levels(name: str, terms: Terms, key: str) -> pl.Series:
    dtype = terms.data.resolved[name].dtype
    # A questionnaire's items mostly share their levels.
    key_of_levels = ("declared", dtype, *terms.data.variables.levels.get(name, ()))
    levels = terms.data.once(key_of_levels, lambda: terms.data.variables.declared(name, dtype))
    if dtype == pl.Boolean and levels is None:
        levels = pl.Series([False, True])
    if levels is None:
        levels = Query(terms, [name]).keys[name]
    if not len(levels):
        remedy = "Leave it out, or declare the column's `levels`."
        raise SpecError.at(f"{terms.place}.{key}", f"no respondent has a value of {name}", remedy)
    if len(levels) > limits.PROPORTION_LEVELS:
        cause = f"{name} has {len(levels):,} values, and a proportion takes 1 to {limits.PROPORTION_LEVELS:,}"
        remedy = "Group the values with `derive`, or declare the column's `levels`."
        raise SpecError.at(f"{terms.place}.{key}", cause, remedy)
    return levels


def function(options: Function, terms: Terms) -> Statistic:
    measures = [terms.measure_of(parse(sql), sql, f"totals.{name}") for name, sql in options.totals.items()]
    formula = smooth(options.expression)
    statistic = of_totals(
        [factor for measure in measures for factor in measure.present],
        [measure.value for measure in measures],
        lambda totals: np.asarray(formula(dict(zip(options.totals, totals, strict=True))))[None],
    )
    return replace(statistic, denominators=slice(None))


def of_the_average_wave(define: Callable[[Any, Terms], Statistic]) -> Callable[[Any, Request], Estimator]:
    """`from_totals`, for a statistic that depends on the scale of the weights."""

    def build(options: Estimate, request: Request) -> Estimator:
        own = define(options, request.terms)
        query = request.query(own.present)
        if request.shares is None:
            return Estimator.of(request.part(own, query))
        scales = request.shares.scales(query, options)
        scaled = replace(
            own,
            value=lambda totals: own.value(totals * scales),
            unit_variance=lambda totals, squares: own.unit_variance(totals * scales, squares * scales),
        )
        return Estimator.of(request.part(scaled, query))

    return build


TOTAL = StatisticKind(
    build=of_the_average_wave(total),
    is_smooth=True,
    needs_each_value=False,
    linear_in=("variable",),
    needs_spread_of=(),
    can_be_screened=True,
)
MEAN = replace(TOTAL, build=plain_or_standardised(mean))
RATIO = replace(TOTAL, build=from_totals(ratio), linear_in=("variable", "denominator"))
PROPORTION = replace(TOTAL, build=plain_or_standardised(proportion), linear_in=())
FUNCTION = replace(TOTAL, build=of_the_average_wave(function), linear_in=("totals",))
