"""What each row of an estimate rests on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from surveyfill.estimation.estimator import Estimator, Part
from surveyfill.estimation.partials import Columns, Lists
from surveyfill.estimation.totals.completed import UNIT
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.selection import Members
from surveyfill.estimation.totals.terms import ONE, Quantity, Terms
from surveyfill.imputation.variance.records import Factor
from surveyfill.numerics.grouping import (
    Floats,
    Ints,
    Mask,
    compact,
    cross,
    divide,
    even_blocks,
    members,
    stacked,
    starts,
    sum_by,
    union,
)
from surveyfill.replication.design import SampleDesign
from surveyfill.replication.replicates import Replicates


@dataclass(frozen=True, eq=False)
class Clusters:
    """The strata and PSUs that give the degrees of freedom. One value for each unit."""

    stratum: Ints
    psu: Ints
    most_df: Floats | float = np.inf  # of the unit's part
    group: Ints | None = None  # if random groups of PSUs are deleted
    part: Ints | None = None  # if sets of replicates stand side by side, whose degrees of freedom add

    @classmethod
    def of(cls, replicates: Replicates) -> Self:
        part, units = replicates.part, len(replicates.psu)
        most_df = replicates.df or np.inf if part is None else replicates.most_df
        if replicates.knows_psus:
            return cls(replicates.stratum, replicates.psu, most_df, replicates.group, part)
        return cls(np.zeros(units, np.intp) if part is None else part, np.arange(units), most_df, None, part)

    @classmethod
    def of_design(cls, design: SampleDesign) -> Self:
        if not design.later:
            return cls(design.stratum, design.psu)
        at, stages = design.first_random_stage, design.stages
        stratum, psu = (
            np.choose(at, [each.stratum for each in stages]),
            np.choose(at, [each.psu for each in stages]),
        )
        return cls(cross(at, stratum)[0], cross(at, psu)[0])

    def pairs(self, inside: Members) -> Ints:
        """Each member's domain and PSU, as one number."""
        return inside.domain * len(self._stratum_of_psu) + self.psu[inside.unit]

    def touched(self, pairs: Ints, size: int) -> Floats:
        """The PSUs and the degrees of freedom of each of `size` domains, from distinct pairs: 2 × size."""
        count, parts = len(self._stratum_of_psu), len(self._most_df_of_part)
        domain, psu = np.divmod(pairs, count)
        # From here on, each domain is taken apart in each set of replicates.
        domain = domain * parts + self._part_of_psu[psu]

        def distinct(codes: Ints) -> Ints:
            return np.bincount(union(domain * count + codes[psu]) // count, minlength=size * parts)

        psus = np.bincount(domain, minlength=size * parts)
        df = np.minimum(psus - distinct(self._stratum_of_psu), np.tile(self._most_df_of_part, size))
        if self.group is not None:
            psus = distinct(self._group_of_psu)
            df = np.minimum(df, np.maximum(psus - 1, 0))
        return np.asarray(np.stack([psus, df]).reshape(2, size, parts).sum(axis=2))

    @cached_property
    def _part_of_psu(self) -> Ints:
        return self._of_psu(np.zeros_like(self.psu) if self.part is None else self.part)

    @cached_property
    def _most_df_of_part(self) -> Floats:
        return np.atleast_1d(self.most_df)[[0] if self.part is None else cross(self.part)[1]]

    @cached_property
    def _stratum_of_psu(self) -> Ints:
        return self._of_psu(self.stratum)

    @cached_property
    def _group_of_psu(self) -> Ints:
        return self._of_psu(self.psu if self.group is None else self.group)

    def _of_psu(self, codes: Ints) -> Ints:
        own = np.zeros(int(self.psu.max()) + 1, np.intp)
        own[self.psu] = codes
        return compact(own)[0]


def disturbances(estimator: Estimator) -> Lists:
    """For each domain that a row draws on, how many replicates change its weights other than in proportion.

    Where the PSUs are not known, a domain that none disturbs is taken to lie in one. So is a domain that
    replicates only ever delete whole, which a calibration may disturb in all the others; its count is −∞.
    """
    counts = np.concatenate([_disturbances(part.query) for part in estimator.parts])
    if estimator.contrasts is None:
        return Lists(counts[_domain_of_rows(estimator)], np.ones(estimator.labels.height, np.intp))
    draws_on, row = _sets(estimator, estimator.contrasts, _domain_of_rows(estimator))
    entry = members(draws_on.indptr.astype(np.intp), row)[1]
    return Lists(counts[draws_on.indices[entry]], np.diff(draws_on.indptr).astype(np.intp)[row])


def disturbance_totals(query: Query) -> list[Quantity]:
    """The weights, and the weights times a number that is arbitrary for each unit."""

    def made() -> Factor:
        return Terms(query.data, "").function([UNIT], lambda frame: (frame[UNIT] * 12.9898).cos())

    return [ONE, [(query.data.once(UNIT, made),)]]


def _disturbances(query: Query) -> Floats:
    weights, (sizes, sums) = query.data.weights, query.totals(disturbance_totals(query))[:, 1]
    means = divide(sums, sizes, np.nan)
    if (is_whole := (sizes[:, 1:] == 0).any(axis=1)).any():
        inside = query.members()
        doubtful = np.flatnonzero(is_whole[inside.domain])
        for block in even_blocks(len(doubtful), weights.columns):
            unit, domain = inside.unit[doubtful[block]], inside.domain[doubtful[block]]
            is_whole[domain[((weights.of(unit) == 0) & (sizes[domain] != 0)).any(axis=1)]] = False
    return np.where(is_whole, -np.inf, (np.abs(means - means[:, :1]) > 1e-7).sum(axis=1))


class _Counts:
    """Sums over a list of members. Estimates that lack some of them share it, and take those few away."""

    def __init__(self, among: Members, size: int, clusters: Clusters, weights: Floats) -> None:
        self.among, self.size, self.clusters = among, size, clusters
        self.weight = np.abs(weights[among.unit]) * among.fraction
        self.count, self.whole = (sum_by(among.domain, size, each) for each in (among.fraction, self.weight))
        self.pair, self.pairs = compact(clusters.pairs(among))
        self.is_everyone = len(among.unit) == len(weights) and (np.diff(among.unit) > 0).all()
        self.in_pair = np.bincount(self.pair)
        self.touched = clusters.touched(self.pairs, size)

    def _of_members(self, marked: Mask) -> Mask:
        return marked if self.is_everyone else marked.take(self.among.unit)

    def columns(self, has: Mask, imputed: Mask | None, rate: Floats | None) -> dict[str, Floats]:
        """For each domain, of the members that `has` marks. `imputed` and `rate` are of every unit."""
        among, size, absent = self.among, self.size, np.flatnonzero(~has)
        count, whole, touched = self.count, self.whole, self.touched
        if len(absent):
            count = count - np.bincount(among.domain[absent], minlength=size)
            whole = whole - sum_by(among.domain[absent], size, self.weight[absent])
            if not (left := self.in_pair > np.bincount(self.pair[absent], minlength=len(self.pairs))).all():
                touched = self.clusters.touched(self.pairs[left], size)
        own = absent[:0] if imputed is None else np.flatnonzero(self._of_members(imputed) & has)
        share = divide(sum_by(among.domain[own], size, self.weight[own]), whole * (count > 0), np.nan)
        if rate is not None:
            rate = divide(sum_by(among.domain, size, among.fraction * rate[among.unit] * has), count)
        return {
            "n": count,
            "weight": whole * (count > 0),
            "psus": touched[0],
            "df": touched[1],
            "imputed_share": np.minimum(share, 1),
            "rate": np.zeros(size) if rate is None else np.minimum(rate, 1),
        }


def support(estimator: Estimator, clusters: Clusters, rate: Floats | None) -> dict[str, Floats]:
    """Columns of a partial estimate. `rate` is each unit's sampling fraction.

    A contrast has all its domains' units, and the least of their PSUs and degrees of freedom.
    """
    parts, data = estimator.parts, estimator.parts[0].query.data.full_sample
    used = {name for part in parts for name in part.used & data.imputed_or_summed}
    imputed = data.mask_once(frozenset(used), partial(data.filled, used)) if data.filling(used) else None
    columns = _of_parts(parts, clusters, imputed, rate)
    if estimator.contrasts is None:
        row = _domain_of_rows(estimator)
    else:
        draws_on, row = _sets(estimator, estimator.contrasts, _domain_of_rows(estimator))
        psus, df = (_least(columns[name], draws_on) for name in ("psus", "df"))
        if len(parts) == 1 and not estimator.is_test:
            columns = _of_disjoint(columns, draws_on)
        else:
            inside, shape = _members(parts), (draws_on.shape[1], data.frame.height)
            joined = (
                draws_on @ sparse.csr_array((inside.fraction, (inside.domain, inside.unit)), shape)
            ).tocoo()
            inside = Members(
                joined.col.astype(np.intp), joined.row.astype(np.intp), np.minimum(joined.data, 1)
            )
            counts = _Counts(inside, draws_on.shape[0], clusters, data.weights.base)
            columns = counts.columns(np.ones(len(inside.unit), bool), imputed, rate)
        columns |= {"psus": psus, "df": df} | ({"joint_df": columns["df"]} if estimator.is_test else {})
    columns["n"] = np.where(columns["psus"] > 0, np.maximum(np.rint(columns["n"]), 1), 0)
    return {name: values[row] for name, values in columns.items() if name != "weight"}


def least_support(estimator: Estimator, clusters: Clusters) -> Columns:
    """The respondents and the PSUs of each row. A contrast has the least of the rows that it draws on."""
    least = np.hstack([_least_of_rows(part, clusters) for part in estimator.parts])
    if estimator.contrasts is not None:
        draws_on, row = _sets(estimator, estimator.contrasts, np.arange(least.shape[1]))
        least = np.stack([_least(own, draws_on)[row] for own in least])
    return {"least_n": least[0], "least_psus": least[1]}


def _least_of_rows(part: Part, clusters: Clusters) -> Floats:
    """The respondents and the PSUs of each row's domain, or of its smallest cell: 2 × rows."""
    columns = _of_query(part.query, clusters, None, None)
    least = np.repeat(np.stack([columns["n"], columns["psus"]]), part.levels, axis=1)
    if part.cells and (cells := part.cells()).size:
        counts = _Counts(cells.members, cells.size, clusters, part.query.data.full_sample.weights.base)
        row, cell = cells.of_rows.tocoo().coords
        np.minimum.at(least.T, row, np.column_stack([counts.count, counts.touched[0]])[cell])
    return least


def _least(values: Floats, draws_on: sparse.csr_array) -> Floats:
    return np.minimum.reduceat(values[draws_on.indices], draws_on.indptr[:-1])


def _of_disjoint(columns: dict[str, Floats], draws_on: sparse.csr_array) -> dict[str, Floats]:
    """One query's domains share no member, so their sums add up."""
    n, weight = columns["n"], columns["weight"]
    imputed = np.nan_to_num(columns["imputed_share"]) * weight
    n, weight, imputed, rate = (draws_on @ np.column_stack([n, weight, imputed, n * columns["rate"]])).T
    return {"n": n, "imputed_share": np.minimum(divide(imputed, weight, np.nan), 1), "rate": divide(rate, n)}


def _of_parts(
    parts: Sequence[Part], clusters: Clusters, imputed: Mask | None, rate: Floats | None
) -> dict[str, Floats]:
    each = [_of_query(part.query, clusters, imputed, rate) for part in parts]
    return {name: np.concatenate([own[name] for own in each]) for name in each[0]}


def _of_query(
    query: Query, clusters: Clusters, imputed: Mask | None, rate: Floats | None
) -> dict[str, Floats]:
    among, has = query.among()
    make = partial(_Counts, among, query.size, clusters, query.data.full_sample.weights.base)
    is_shared = among is query.selection.members
    counts = query.data.once((query.selection, clusters), make) if is_shared else make()
    return counts.columns(has, imputed, rate)


def _domain_of_rows(estimator: Estimator) -> Ints:
    """For each of the parts' rows. Their domains are numbered one after another."""
    levels = np.concatenate([np.full(part.query.size, part.levels) for part in estimator.parts])
    return np.repeat(np.arange(len(levels)), levels)


def _sets(estimator: Estimator, contrasts: sparse.csr_array, group: Ints) -> tuple[sparse.csr_array, Ints]:
    """Sets of the groups of the parts' rows, as ones in a matrix; and the set that each row draws on."""
    (rows, used), labels = contrasts.tocoo().coords, estimator.labels
    sets = compact(labels["tested"].to_numpy())[0] if estimator.is_test else np.arange(labels.height)
    shape = (sets.max(initial=-1) + 1, group.max(initial=-1) + 1)
    draws_on = sparse.csr_array((np.ones(len(rows)), (sets[rows], group[used])), shape)
    draws_on.data[:] = 1
    return draws_on, sets


def _members(parts: Sequence[Part]) -> Members:
    """Of all the parts, whose domains are numbered one after another."""
    if len(parts) == 1:
        return parts[0].query.members()
    each = [part.query.members() for part in parts]
    first = starts(np.array([part.query.size for part in parts]))
    columns = ((own.unit, own.domain + start, own.fraction) for own, start in zip(each, first, strict=False))
    return Members(*stacked(columns))
