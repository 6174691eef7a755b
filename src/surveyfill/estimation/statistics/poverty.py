"""The poverty line, and the share of each domain below it, linearised after Osier (2009).

Each wave t has the line L_t = k Q_t(0.5), from its whole population of N_t units. Every unit is held against
the line of its own wave. With P the rate of a domain of N units, and F_t the share at or below the median,
a unit of wave t has the influence

    1[in the domain] (1[y < L_t] − P) / N − r_t (1[y ≤ Q_t(0.5)] − F_t) / N_t.

r_t is the slope of P in the median's share. It is read off the sample, as Woodruff (1952) does for a
quantile, and so needs no kernel: it is the domain's share between the lines k Q_t(0.5 ± h), over 2h, with h
three standard errors of a share. `heaps.py` raises it where the rate can jump.

Shapes: the totals, (2 + waves) × … × domains: N, the poor, and each wave's last term; r, waves × domains.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from surveyfill.estimation.contrast_terms import with_terms
from surveyfill.estimation.estimator import Estimator, Part, Request
from surveyfill.estimation.inference.distribution import Distribution, share_error
from surveyfill.estimation.inference.intervals import ROUNDING, IntervalKind
from surveyfill.estimation.statistic import Statistic
from surveyfill.estimation.statistics.heaps import Reach
from surveyfill.estimation.statistics.quantiles import having, kept_distributions, quantiles, sizes
from surveyfill.estimation.totals.population import PopulationQuery, of_everyone
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.terms import ONE, Quantity
from surveyfill.imputation.variance.records import Factor
from surveyfill.numerics.grouping import Floats, Ints, Mask, divide
from surveyfill.schemas.sections.data import WAVE
from surveyfill.schemas.sections.estimates import Poverty
from surveyfill.variables.levels import labels

_HALF = 0.5


def poverty_line(options: Poverty, request: Request) -> Estimator:
    """A domain's row has the line of its wave, or the mean of its waves' lines by their shares."""
    present, shares = having(options.variable, request.terms), request.shares
    own, whole = request.query(present), _by_wave(options, request)
    if shares is None:
        if not options.by:
            return Estimator.of(_lines(options, request, whole))
        return _of_waves(options, request, own, whole, np.ones((own.size, 1)))
    taken = shares.taken(own, options)
    is_by_wave = shares.keeps_waves_whole(own.data, options) and (taken.sum(axis=1) <= 1).all()
    if is_by_wave or not taken.any():
        return Estimator.of(_lines(options, request, own))
    waves = [shares.waves.names.index(name) for name in labels(whole.keys[WAVE])]
    return _of_waves(options, request, own, whole, (taken * shares.relative)[:, waves])


def _by_wave(options: Poverty, request: Request) -> Query:
    """The whole population."""
    return Query(
        request.terms, [WAVE] if request.shares else [], None, having(options.variable, request.terms)
    )


def _lines(options: Poverty, request: Request, query: Query, copies: int = 1) -> Part:
    part = quantiles(request, query, options.variable, np.full(copies, _HALF), options.of_median)
    assert part.exact is not None
    _warn_without_line(part.exact <= 0, options, request)
    return replace(part, exact=np.where(part.exact > 0, part.exact, np.nan))


def _of_waves(options: Poverty, request: Request, own: Query, whole: Query, shares: Floats) -> Estimator:
    """`shares` is domains × waves. Each domain has a copy of the lines, so that any two can be compared."""
    if not own.size:
        return Estimator.of(_lines(options, request, own))
    part = _lines(options, request, whole, own.size)
    # A domain without a wave is of one that did not ask for the income.
    shares[~shares.any(axis=1), sizes(whole)[0].argmin()] = 1
    domain, wave = np.nonzero(shares)
    entries = shares[domain, wave] / shares.sum(axis=1)[domain], (domain, wave * own.size + domain)
    rows = replace(part, query=own, statistic=replace(part.statistic, levels=None)).labels()
    return with_terms(Estimator(rows, [part], sparse.csr_array(entries, (own.size, part.rows))))


def _warn_without_line(lacks_line: Mask, options: Poverty, request: Request) -> None:
    if lacks_line.any():
        request.warn(
            f"there is no poverty line where the median of {options.variable} is 0 or less. If it is a "
            "person's own income, `derive` the household's."
        )


@dataclass(frozen=True)
class _Line:
    """Of one wave."""

    incomes: Distribution
    of_median: float
    size: float
    heaviest: float

    @cached_property
    def median(self) -> float:
        return float(self.incomes.quantile(np.array(_HALF)))

    @cached_property
    def share(self) -> float:
        """At or below the median."""
        return float(self.incomes.share(np.array(self.median)))

    @cached_property
    def limit(self) -> float:
        return float(self._limits(np.array(self.median)))

    def slope(self, own: Distribution) -> tuple[float, float]:
        """Of a domain's rate in the median's share; and the rate's greatest jump."""
        reach, limits, passed = self._near
        steps = np.diff(own.share(limits))
        jump = reach.jump(steps, passed)
        return float(steps.sum()) / reach.width + reach.added_slope(jump), jump

    def _limits(self, medians: Floats) -> Floats:
        """The greatest income that is poor. One on the line is not, although 0.55 × 100 rounds to over 55."""
        return self.of_median * medians * (1 - ROUNDING)

    @cached_property
    def _near(self) -> tuple[Reach, Floats, Floats]:
        reach = Reach.of(self.incomes, _HALF, self.size, self.heaviest)
        limits = self._limits(self.incomes.values[reach.at])
        return reach, limits, np.diff(self.incomes.share(limits))


@dataclass(frozen=True)
class _Rates:
    """The full sample's. `slopes` is r_t / N_t."""

    point: Floats
    slopes: Floats
    unit_variance: Floats
    jump: Floats


def poverty_rate(options: Poverty, request: Request) -> Estimator:
    terms, name = request.terms, options.variable
    present, whole = having(name, terms), _by_wave(options, request)
    query = PopulationQuery(terms, options.by, options.where, present)
    lines = [
        _Line(incomes, options.of_median, size, heaviest)
        for incomes, size, heaviest in zip(kept_distributions(whole, terms, name), *sizes(whole), strict=True)
    ]
    rates = _rates(options, request, query, whole, lines)
    if rates.jump.any():
        _warn_of_jumps(rates, sizes(query)[0], options, request)

    def at_or_below(limits: Sequence[float], less: Sequence[float]) -> Factor:
        return terms.function([name, *whole.by], partial(_at_or_below, whole, name, limits, less))

    poor = at_or_below([line.limit for line in lines], [0.0] * len(lines))
    lower_half = at_or_below([line.median for line in lines], [line.share for line in lines])
    waves = [(each,) for each in terms.indicators(WAVE, whole.keys[WAVE])] if whole.by else [()]
    quantities: list[Quantity] = [ONE, [(poor,)], *(of_everyone((lower_half, *wave)) for wave in waves)]

    def value(totals: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(totals[1] / totals[0] - np.einsum("td,t...d->...d", rates.slopes, totals[2:]))[None]

    statistic = Statistic(
        present, quantities, value, lambda *_: rates.unit_variance[None], interval=IntervalKind.KORN_GRAUBARD
    )
    return Estimator.of(replace(request.part(statistic, query), exact=rates.point[None]))


def _rates(options: Poverty, request: Request, query: Query, whole: Query, lines: Sequence[_Line]) -> _Rates:
    """The unit variance is that of a simple random sample of everyone, which gives the domain its size."""
    crossed = request.query(
        having(options.variable, request.terms), [n for n in whole.by if n not in query.by]
    )
    domains, waves = (_positions(each, crossed) for each in (query, whole))
    counts, population = (each.full_sample_totals([ONE])[0] for each in (crossed, whole))
    count, poor, lower, both, slope, jump = np.zeros((6, whole.size, query.size))
    for own, domain, wave, units in zip(
        kept_distributions(crossed, request.terms, options.variable), domains, waves, counts, strict=True
    ):
        if len(own.values):
            line, at = lines[wave], (wave, domain)
            count[at], (slope[at], jump[at]) = units, line.slope(own)
            poor[at], lower[at], both[at] = own.share(
                np.array([line.limit, line.median, min(line.limit, line.median)])
            )
    median, half = np.array([[line.median, line.share] for line in lines]).T[:, :, None]
    lacks_line = ((count > 0) & (median <= 0)).any(axis=0)
    _warn_without_line(lacks_line, options, request)
    total = count.sum(axis=0)
    part = divide(count, total)
    point = np.where(lacks_line | (total == 0), np.nan, (part * poor).sum(axis=0))
    slopes = divide(part * slope, population[:, None])
    covariance = count * (both - point * lower - half * (poor - point))
    of_lines = total * slopes**2 * population[:, None] * half * (1 - half) - 2 * slopes * covariance
    return _Rates(point, slopes, point * (1 - point) + of_lines.sum(axis=0), (part * jump).max(axis=0))


def _positions(query: Query, crossed: Query) -> Ints:
    """The query's domain for each of a finer query's."""
    return query.positions(crossed.keys) if crossed.by else np.zeros(1, np.intp)


def _warn_of_jumps(rates: _Rates, effective: Floats, options: Poverty, request: Request) -> None:
    each = zip(rates.jump, rates.point, effective, strict=True)
    if any(jump > share_error(rate, size) for jump, rate, size in each if jump):
        request.warn(
            f"many units have the same {options.variable} at or near the poverty line, so a small error in "
            "the median would move the rate by more than a standard error. The interval allows for that. "
            "Compare the rates at another `of_median`."
        )


def _at_or_below(
    whole: Query, name: str, limits: Sequence[float], less: Sequence[float], frame: pl.DataFrame
) -> pl.Series:
    """The indicator less a constant, with a limit and a constant for each wave."""
    wave = whole.positions(frame)
    return pl.Series((frame[name].cast(pl.Float64).to_numpy() <= np.take(limits, wave)) - np.take(less, wave))
