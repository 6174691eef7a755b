"""Fractional imputation of several variables at once, for any pattern of missing values.

Donors have all the variables. A recipient's pool is the donors in its cell that match what it reported.
Incomplete units also say how likely each joint class is, and the EM algorithm (Dempster, Laird and Rubin
1977) carries that into the donors' weights. Each step replaces the factor a_c of a class c by

    1 + a_c Σ_p R_p / Σ_k a_k W_k,

where p runs over the pools that hold c, and k over the classes of p. R is the weight of a pool's recipients,
and W that of a class's donors. The factors are classes × (1 + replicates).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import ClassVar, Self

import numpy as np
import polars as pl
from scipy import sparse

from surveyfill.imputation.donors.donor_values import DonorValues, like_donors
from surveyfill.imputation.fractional.cell_tree import CellTree
from surveyfill.imputation.pools import Collapse, Match, Pools, why_collapsed
from surveyfill.imputation.variance.fuller_kim import FefiFractions
from surveyfill.imputation.variance.records import Factor, Records
from surveyfill.numerics.grouping import (
    Floats,
    Ints,
    Mask,
    cross,
    divide,
    each_group,
    encode,
    even_blocks,
    members,
    union,
)
from surveyfill.replication.weights import Weights
from surveyfill.variables.levels import describe_cell

_SETTLED = 1e-10
_ITERATIONS = 2_000


def joint_pools(
    cells: pl.DataFrame,
    categories: pl.DataFrame,
    numbers: pl.DataFrame,
    matches: Sequence[Match],
    psu: Ints,
    min_donors: int,
) -> tuple[Pools, list[Collapse]]:
    """Reported categories count as further cell variables, and reported numbers refine the cell.

    Each pattern of missing values collapses its cells as `form_pools` would. Pools are numbered by match and
    by pattern, and then from the finest cells to the coarsest.
    """
    columns, parts = [*cells, *categories], []
    codes, amounts = (
        [encode(each)[0] for each in columns],
        [each.cast(pl.Float64).to_numpy() for each in numbers],
    )
    reported = np.array([each.is_not_null().to_numpy() for each in (*categories, *numbers)])
    for match in (each for each in matches if len(each.recipients)):
        units, seen = match.recipients, reported[:, match.recipients]
        pattern = cross(*seen.astype(np.intp))[0]
        uses = np.vstack([np.ones((cells.width, len(units)), bool), seen[: categories.width]])
        tree = CellTree(units, match.donors, np.full((len(units), len(columns) + 2), -1))
        for code, used in zip(codes, uses, strict=True):
            tree.divide(code, used)
        tree.halve(pattern, amounts, seen[categories.width :], 2 * min_donors)
        depth = tree.serving(pattern, psu, min_donors)
        cell = tree.paths[np.arange(len(units)), depth]
        pool, example = cross(pattern, depth.max() - depth, cell)
        donor_pool, at = members(tree.bounds, cell[example])

        moved, collapse = np.flatnonzero(depth < uses.sum(axis=0)), np.full(len(units), -1)
        collapse[moved], example = cross(pattern[moved], *(code[units[moved]] + 1 for code in codes))
        first, sizes = moved[example], np.bincount(collapse[moved]).tolist()
        words = _words(columns, codes, units[first], uses[:, first])
        finest = tree.paths[first, uses.sum(axis=0)[first]]
        donors = np.where(finest < 0, -1, np.diff(tree.bounds)[finest]).tolist()
        found = zip(words, depth[first].tolist(), sizes, donors, strict=True)
        collapses = [_collapse(*each, min_donors) for each in found]
        parts.append((Pools(units, pool, collapse, tree.donor[at], donor_pool), collapses))
    return Pools.joined(parts)


def _words(columns: Sequence[pl.Series], codes: Sequence[Ints], units: Ints, uses: Mask) -> list[list[str]]:
    """For each of these units, the description of its value of each variable that it uses."""
    each = []
    for column, code in zip(columns, codes, strict=True):
        level, example = cross(code[units] + 1)
        words = [describe_cell(column.to_frame(), unit) for unit in units[example].tolist()]
        each.append(np.array(words, object)[level])
    return [list(compress(*pair)) for pair in zip(zip(*each, strict=True), uses.T.tolist(), strict=True)]


def _collapse(words: list[str], depth: int, recipients: int, donors: int, min_donors: int) -> Collapse:
    """`donors` is −1 for a cell with a blank."""
    reason = why_collapsed(donors, min_donors)
    into = ", ".join(words[:depth]) or describe_cell(pl.DataFrame(), 0)
    return Collapse(", ".join(words), recipients, max(donors, 0), reason, into)


def donor_weights(donor_values: DonorValues, weights: Weights) -> Weights:
    """Each donor's weight times its class's probability over the class's share of donors, in every column.

    A class is the donors that are in the same pools. Its expected weight is its donors' own, plus its part,
    by the probabilities so far, of the recipients of each of those pools.
    """
    pools = donor_values.pools
    if donor_values.reported.width == 1 or not pools.count:
        return weights
    kind = _same_members(pools.donor, pools.donor_pool, donor_values.reported.height)
    # Recipients of different patterns often have the same donors, and then count as one pool.
    pool = _same_members(pools.donor_pool, pools.donor, pools.count)
    size, count, donors = int(kind.max()) + 1, int(pool.max()) + 1, union(pools.donor)
    pairs = cross(pool[pools.donor_pool], kind[pools.donor])[1]
    entries = (pool[pools.donor_pool[pairs]], kind[pools.donor[pairs]])
    inside = sparse.csr_array((np.ones(len(pairs)), entries), (count, size))
    own = weights.totals(kind[donors], size, donors)
    owed = weights.totals(pool[pools.recipient_pool], count, pools.recipient)
    factors = _em(inside, own[:, :1], owed[:, :1], np.ones((size, 1))).repeat(weights.columns, axis=1)
    for block in even_blocks(weights.columns - 1, size, scale=0.25):
        columns = slice(block.start + 1, block.stop + 1)
        factors[:, columns] = _em(inside, own[:, columns], owed[:, columns], factors[:, columns])
    return weights.adjusted(kind, factors).written_out


def _same_members(owner: Ints, member: Ints, size: int) -> Ints:
    """Codes that owners share if they have the same members, by the sum of a random mark for each member."""
    marks, sums = (
        np.random.default_rng(0).integers(1, 2**63, member.max(initial=0) + 1, np.uint64),
        np.zeros(size, np.uint64),
    )
    np.add.at(sums, owner, marks[member])
    return np.unique(sums, return_inverse=True)[1]


def _em(inside: sparse.csr_array, own: Floats, owed: Floats, factors: Floats) -> Floats:
    """Each column stops by itself, so that its result does not depend on which others are in its block.

    A class that a replicate deleted keeps its factor, which multiplies nothing and could grow without end.
    """
    found, going, outside = factors.copy(), np.arange(own.shape[1]), sparse.csr_array(inside.T)
    for _ in range(_ITERATIONS):
        after = 1 + factors * (outside @ divide(owed, np.asarray(inside @ (own * factors))))
        np.copyto(after, factors, where=own == 0)
        moves, factors = np.abs(after / factors - 1).max(axis=0) > _SETTLED, after
        if not moves.all():
            found[:, going] = factors
            going, own, owed, factors = (
                each.compress(moves, axis=-1) for each in (going, own, owed, factors)
            )
        if not len(going):
            break
    found[:, going] = factors
    return found


def fefi_fractions(
    donor_values: DonorValues, weights: Weights, kept: Mask | None = None
) -> "FefiFractions | FractionsByPattern":
    """The fractions of the recipients (or of those `kept`) that take all their pool's donors."""
    if donor_values.reported.width == 1:
        return FefiFractions(donor_values, weights, donor_values.pool_of_unit(kept))
    return FractionsByPattern(donor_values, weights, donor_values.pool_of_unit(kept) >= 0)


@dataclass(frozen=True)
class FractionsByPattern:
    """`FefiFractions` for each pattern of missing values, so that no reported item is paired with donors.

    A pattern covers only the variables that are asked for, so an estimate of one of many items has just two.
    """

    is_shift: ClassVar[bool] = False

    donor_values: DonorValues
    weights: Weights
    recipient: Mask
    coarsen: Callable[[FefiFractions], FefiFractions] = lambda fractions: fractions
    known: dict[frozenset[str], "_Patterns"] = field(default_factory=dict)

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(self.donor_values.reported.columns)

    def coarse(self, coarsen: Callable[[FefiFractions], FefiFractions]) -> Self:
        return replace(self, coarsen=coarsen)

    def parts(self) -> Iterator[FefiFractions]:
        """Of the patterns over all the variables."""
        return (part for part, _ in self._split(np.flatnonzero(self.recipient), self.variables) if part)

    def widths(self, units: Ints) -> Ints:
        return self._patterns(self.variables).widths[units]

    def expand(self, records: Records) -> Iterator[Records]:
        for fractions, rows in self._split(records.unit, records.frame.columns):
            yield from fractions.expand(records.take(rows)) if fractions else [records.take(rows)]

    def average(self, records: Records, factors: Sequence[Factor]) -> Iterator[Records]:
        for fractions, rows in self._split(records.unit, (name for each in factors for name in each.inputs)):
            lacked = fractions.variables if fractions else frozenset()
            moving = [factor for factor in factors if factor.moves_with & lacked]
            settled = [factor for factor in factors if not factor.moves_with & lacked]
            if len(part := records.take(rows).apply(settled)):
                yield from fractions.average(part, moving) if fractions and moving else [part]

    def _split(self, units: Ints, names: Iterable[str]) -> Iterator[tuple[FefiFractions | None, Ints]]:
        """Positions in `units` by pattern, beside its fractions, or None if it lacks none of `names`."""
        patterns = self._patterns(self.variables.intersection(names))
        for number, rows in each_group(patterns.of_unit[units]):
            own = patterns.donor_values(number)
            yield None if own is None else self.coarsen(FefiFractions.of(own, self.weights)), rows

    def _patterns(self, names: frozenset[str]) -> "_Patterns":
        if names not in self.known:
            self.known[names] = _Patterns(self.donor_values, self.recipient, names)
        return self.known[names]


class _Patterns:
    """Some recipients, by which of some variables they lack."""

    def __init__(self, whole: DonorValues, recipient: Mask, names: frozenset[str]) -> None:
        self._whole, self._known, units = whole, dict[int, DonorValues](), np.flatnonzero(recipient)
        self._lacks = {each.name: each.is_null().to_numpy() for each in whole.reported if each.name in names}
        self.of_unit = np.full(len(recipient), -1)
        lacks = (each[units].astype(np.intp) for each in self._lacks.values())
        self.of_unit[units], example = cross(np.zeros_like(units), *lacks)
        self._example = units[example]

    @cached_property
    def widths(self) -> Ints:
        """For each unit, the most values that it can have."""
        pools = self._whole.pools
        distinct = np.bincount(pools.donor_pool[cross(like_donors(self._whole))[1]], minlength=pools.count)
        return np.append(distinct, 0)[self._whole.pool_of_unit()]

    def donor_values(self, pattern: int) -> DonorValues | None:
        """Of what the pattern lacks, in its recipients' pools."""
        whole, names = self._whole, [name for name, own in self._lacks.items() if own[self._example[pattern]]]
        if names and pattern not in self._known:
            pools = whole.pools.only(self.of_unit[whole.pools.recipient] == pattern)
            assumed = None if whole.assumed is None else whole.assumed.select(names)
            self._known[pattern] = DonorValues(whole.reported.select(names), pools, None, assumed)
        return self._known.get(pattern)
