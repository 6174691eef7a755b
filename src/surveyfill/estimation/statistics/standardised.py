"""Direct standardisation, as for an age-adjusted rate (Klein and Schoenborn 2001).

With s_g the standard's share of group g, scaled to add to 1, and m_g the group's mean in the domain,

    θ = Σ s_g m_g.

Every replicate makes the m_g again. A domain that lacks a group has no value, since to rescale the other
shares would change the standard.

For a proportion, Korn and Graubard's interval needs the variance of one unit. As in NCHS's programs it is

    n Σ s_g² m_g (1 − m_g) / n_g,

where n_g counts the domain's respondents in group g, and n is their sum.

Shapes: the totals, (1 + L) G × … × domains: each group's weight, and then its sum for each of L levels.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfill.errors import SpecError, listed, suggest
from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.estimation.statistic import Statistic
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.terms import Quantity, product
from surveyfill.numerics.grouping import Floats
from surveyfill.schemas.sections.estimates import Standardisable
from surveyfill.variables.levels import label, labels, match_levels


def standardised(plain: Statistic, options: Standardisable, request: Request) -> Estimator:
    """From a mean or a proportion, whose quantities are the weight and then what is averaged."""
    terms, [(name, given)] = request.terms, (options.standard or {}).items()
    present = (*plain.present, terms.present(pl.col(name)))
    levels = _groups(name, list(given), Query(terms, [name], options.where, present), request)
    shares, count = np.array(list(given.values())) / sum(given.values()), len(given)
    groups: list[Quantity] = [[(each,)] for each in terms.indicators(name, levels)]
    sums = [product(group, each) for each in plain.quantities[1:] for group in groups]
    squares = [product(group, each) for each in plain.squares for group in groups]

    def means(sums: NDArray[Any], totals: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(sums.reshape(-1, count, *totals.shape[1:]) / totals[:count])

    def value(totals: NDArray[Any]) -> NDArray[Any]:
        return np.tensordot(shares, means(totals[count:], totals), (0, 1))

    def of_one_unit(totals: Floats, squares: Floats, sizes: Floats) -> Floats:
        """Shares are their own squares."""
        own = means(totals[count:], totals)
        within = (means(squares, totals) if len(squares) else own) - own**2
        return np.asarray(shares**2 @ (within * sizes.sum(axis=0) / sizes))

    statistic = replace(
        plain,
        present=present,
        quantities=[*groups, *sums],
        value=value,
        unit_variance=lambda totals, squares: of_one_unit(totals, squares, totals[:count]),
        squares=squares,
        denominators=slice(count),
    )
    part = request.part(statistic)
    counts = np.array([part.query.counts(group) for group in groups])
    binomial = of_one_unit(part.query.full_sample_totals(statistic.quantities), np.zeros(0), counts)
    return Estimator.of(replace(part, details={"binomial_variance": binomial.T.ravel()}))


def _groups(name: str, given: list[str], by_group: Query, request: Request) -> pl.Series:
    """The variable's values that these stand for. Every unit of the domain must be in one of them."""
    place, keys = f"{request.place}.standard.{name}", by_group.keys[name]
    found = labels(keys).to_list()
    spelled = match_levels(map(label, given), found)
    for level in (level for level in given if label(level) not in spelled):
        remedy = suggest(level, found) if found else "Check `where` against the data's values."
        raise SpecError.at(place, f"no unit that the estimate is of has {name} = {level}", remedy)
    occupied = (found[at] for at in np.unique(by_group.members().domain))
    if others := [level for level in occupied if level not in spelled.values()]:
        remedy = "Give it a share, or leave its units out with `where`."
        raise SpecError.at(place, f"the standard has no share for {name} = {listed(others)}", remedy)
    return keys.gather([found.index(spelled[label(level)]) for level in given])
