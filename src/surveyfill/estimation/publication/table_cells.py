"""The cells of a table, and the differences between its columns.

Cells are means or proportions, with the weight of their column. A net is the sum of some levels' shares.
Every pair of a banner variable's k columns has a difference, in the order of an upper triangle.

Shapes: the totals, (1 + levels) × … × columns; the contrasts, (pairs × lines) × (k × lines), where a line is
a level, a net or a mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from surveyfill import limits
from surveyfill.errors import SpecError, suggest
from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.estimation.partials import AGAINST
from surveyfill.estimation.statistic import Statistic, over_first
from surveyfill.estimation.statistics.basic import mean, proportion
from surveyfill.estimation.wave_shares import WaveShares
from surveyfill.numerics.grouping import Floats, Ints
from surveyfill.schemas.tabulation import Cells, ColumnDifferences, Means, Shares
from surveyfill.variables.levels import label, match_levels


def means(options: Means, request: Request) -> Estimator:
    return _cells(mean(options, request.terms), options, request)


def shares(options: Shares, request: Request) -> Estimator:
    plain = proportion(options, request.terms)
    return _cells(_with_nets(plain, options, request) if options.nets else plain, options, request)


def _cells(statistic: Statistic, options: Cells, request: Request) -> Estimator:
    query = request.query(statistic.present)
    if query.size > limits.BANNER_COLUMNS:
        cause = f"{options.by[0]} has {query.size:,} values, and may have {limits.BANNER_COLUMNS} columns"
        raise SpecError.at(f"{request.place}.by", cause, "Group its values with `derive`.")
    return Estimator.of(request.part(statistic, query))


def weighted_bases(options: Cells, cells: Estimator, waves: WaveShares | None) -> Floats:
    """For each row, the weight of its column. That of several waves is the average wave's."""
    [part] = cells.parts
    return np.repeat(part.totals[0] * (waves.scales(part.query, options) if waves else 1), part.levels)


def _with_nets(plain: Statistic, options: Shares, request: Request) -> Statistic:
    levels = plain.levels or []
    members = np.array([_members(name, options, levels, request) for name in options.nets])

    def value(totals: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([own := over_first(totals), np.tensordot(members, own, 1)])

    return replace(
        plain,
        value=value,
        unit_variance=lambda totals, _: value(totals) * (1 - value(totals)),
        levels=[*levels, *options.nets],
    )


def _members(net: str, options: Shares, levels: list[str], request: Request) -> Floats:
    """1 for each level in the net."""
    name, codes = options.variable, [label(code) for code in options.nets[net]]
    place = f"{request.place}.nets.{name}.{net}"
    if net in levels:
        cause = f"`{net}` is a level of {name}, and so cannot name a net"
        raise SpecError.at(place, cause, "Give the net another name.")
    spelled, variables = match_levels(codes, levels), request.terms.data.variables
    for code in (code for code in codes if code not in spelled):
        if name in variables.derived_from and name not in variables.levels:
            # Its levels cannot be declared, and another wave may well have this one.
            if not options.by:
                request.warn(f"no one has the level `{code}` of the net `{net}`. {suggest(code, levels)}")
            continue
        also = " If no one happens to have it, declare the column's `levels`." * (
            name not in variables.levels
        )
        raise SpecError.at(place, f"{name} has no level `{code}`", suggest(code, levels) + also)
    return np.isin(levels, list(spelled.values())).astype(float)


def column_differences(options: ColumnDifferences, request: Request) -> Estimator:
    [(_, cells)] = request.sources
    [part] = cells.parts
    first, second, contrasts = _pairs(part.query.size, part.levels)

    def labels() -> pl.DataFrame:
        return cells.labels[first].with_columns(cells.labels[f"by_{options.between}"][second].alias(AGAINST))

    key = (AGAINST, part.query.selection, *(part.statistic.levels or ()))
    return Estimator(part.query.data.once(key, labels), cells.parts, contrasts)


@lru_cache(256)
def _pairs(columns: int, lines: int) -> tuple[Ints, Ints, sparse.csr_array]:
    """The rows of the two sides, and the contrasts."""
    first, second = (
        (each[:, None] * lines + np.arange(lines)).ravel() for each in np.triu_indices(columns, 1)
    )
    rows = sparse.eye_array(columns * lines, format="csr")
    return first, second, sparse.csr_array(rows[first] - rows[second])


# In other respects these entries are the statistics that they derive from.
BUILDS: Mapping[type, Callable[[Any, Request], Estimator]] = {
    Means: means,
    Shares: shares,
    ColumnDifferences: column_differences,
}
