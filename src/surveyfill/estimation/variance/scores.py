"""Estimates linearised: what each unit, donor or tried value adds to them.

A row of an estimate is Σ slope × total, over the totals of its terms in its domains. A unit's part in those
totals is found once for all the rows, and with one pass for all the levels of an item. Its scores are then
those parts times the slopes, for a block of rows at a time.

Shapes: parts, units × totals, sparse; slopes, totals × k; scores, units × k.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from scipy import sparse

from surveyfill.errors import DataError
from surveyfill.estimation.estimator import Part
from surveyfill.estimation.statistic import gradient
from surveyfill.estimation.totals.completed import Completed, replaced_by
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.imputation_step import Imputation
from surveyfill.estimation.totals.items import ItemTerms, Pieces, Wanted, by_item
from surveyfill.imputation.variance.dependent_cells import DependentCells
from surveyfill.imputation.variance.domains import Domains
from surveyfill.imputation.variance.fuller_kim import FefiFractions
from surveyfill.imputation.variance.perturbations import Perturbations
from surveyfill.imputation.variance.records import Records
from surveyfill.numerics.grouping import Floats, Ints, Mask, divide, even_blocks, stacked

# From a block of slopes, totals × k, to … × k.
OfSlopes = Callable[[Floats], Floats]
# Records, and the total that each is part of.
Placed = tuple[Records, Ints]


@dataclass(frozen=True)
class Amounts:
    """A sparse matrix of units, or other rows, × totals. Entries in the same place add."""

    size: int
    row: Ints
    total: Ints
    amount: Floats

    @classmethod
    def of(cls, size: int, placed: Iterable[Placed]) -> Self:
        return cls(size, *stacked((piece.unit, total, piece.amount) for piece, total in placed))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.size, *stacked((each.row, each.total, each.amount) for each in (self, other)))

    def __sub__(self, other: Self) -> Self:
        return self + replace(other, amount=-other.amount)

    def times(self, factors: Floats) -> Self:
        """With one for each row."""
        return replace(self, amount=self.amount * factors.take(self.row))

    def rows(self, chosen: Ints) -> Self:
        """None may be chosen twice."""
        position = np.full(self.size, -1)
        position[chosen] = np.arange(len(chosen))
        row = position.take(self.row)
        kept = slice(None) if row.min(initial=0) >= 0 else np.flatnonzero(row >= 0)
        return type(self)(len(chosen), row[kept], self.total[kept], self.amount[kept])

    def scores(self, slopes: Floats) -> Floats:
        """Rows × k. Of many domains, a block of slopes has only a few."""
        matters = slopes.any(axis=1)
        kept = slice(None) if 2 * matters.sum() > len(slopes) else np.flatnonzero(matters.take(self.total))
        entries = (self.amount[kept], (self.row[kept], self.total[kept]))
        scores = sparse.coo_array(entries, (self.size, len(slopes))) @ slopes
        return np.asarray(scores).reshape(self.size, slopes.shape[1])


@dataclass(frozen=True)
class Scores:
    data: Completed  # the full sample
    first: dict[Wanted, int]  # a term's totals, one for each domain, begin here
    slopes: sparse.csr_array  # rows × totals

    @classmethod
    def of(cls, parts: Sequence[Part], contrasts: sparse.csr_array | None = None) -> Self:
        """For the parts' rows, or for contrasts of those."""
        first, entries, rows, totals = dict[Wanted, int](), [], 0, 0
        for part in (part for part in parts if part.rows):
            statistic, query = part.statistic, part.query
            for quantity, own in zip(
                statistic.quantities, gradient(statistic.value, part.totals), strict=True
            ):
                level, domain = np.nonzero(own)
                for wanted in query.wanted([quantity]):
                    size = wanted[0].size
                    if wanted not in first:
                        first[wanted], totals = totals, totals + size
                    # The whole population has one total, which serves every domain.
                    total = first[wanted] + np.minimum(domain, size - 1)
                    entries.append((rows + domain * part.levels + level, total, own[level, domain]))
            rows += part.rows
        row, total, slope = stacked(entries)
        slopes = sparse.csr_array((slope, (row, total)), (rows, totals))
        return cls(
            parts[0].query.data.full_sample, first, slopes if contrasts is None else contrasts @ slopes
        )

    @property
    def rows(self) -> int:
        return int(self.slopes.shape[0])

    @cached_property
    def factors(self) -> Term:
        return [factor for item in self._items for factor in item.every_factor]

    def moved_by(self, step: Imputation) -> Self:
        """Without the terms that the step's values do not reach, which cancel in any change that it makes."""
        items = (
            item for item in self._items if any(each is step for each in self.data.moving(item.every_factor))
        )
        moved = {
            (selection, term)
            for item in items
            for selection in item.selections
            for term in item.terms.values()
        }
        return replace(self, first={each: at for each, at in self.first.items() if each in moved})

    def in_blocks(self, find: OfSlopes) -> Floats:
        """… × rows."""
        blocks = even_blocks(self.rows, max(self.data.frame.height, self.slopes.shape[1]), scale=0.5)
        return np.concatenate([find(self.slopes[block].T.toarray(order="C")) for block in blocks], axis=-1)

    def squares(self, amounts: Amounts, weights: Floats) -> Floats:
        """For each row, Σ weight × score²."""
        return self.in_blocks(lambda slopes: weights @ amounts.scores(slopes) ** 2)

    def of_units(
        self, units: Ints, instead: FefiFractions | None = None, later: Sequence[DependentCells] = ()
    ) -> Amounts:
        """With a row for every unit, which is empty but for these."""
        return Amounts.of(self.data.frame.height, self.placed(units, instead, later))

    def of_entries(self, step: Imputation, perturbations: Perturbations) -> Amounts:
        def pieces(term: Term, domains: Domains) -> Iterator[Records]:
            # The entry takes the unit's place, so that it is kept as records are dropped.
            found = self.data.perturbed(term, domains, step, perturbations)
            return (replace(self._by_own_weight(piece), unit=entry) for piece, entry in found)

        return Amounts.of(len(perturbations.unit), self._placed(pieces))

    def placed(
        self, units: Ints, instead: FefiFractions | None = None, later: Sequence[DependentCells] = ()
    ) -> Iterator[Placed]:
        """The records of these units, as `Completed.pieces` gives them.

        What a unit's other values would change for the members of its household counts as its own.
        """

        def pieces(term: Term, domains: Domains) -> Iterator[Records]:
            varying = frozenset().union(*(factor.moves_with for factor in term))
            is_reached = any(each.fractions.variables & varying for each in later)
            own = later if is_reached else ()
            found = data.pieces(term, domains, units, instead, own)
            if not data.housemates.sums(term, replaced := replaced_by(instead, own)):
                yield from found
                return
            yield from map(self._by_own_weight, found)
            for piece in data.of_housemates(term, domains, units, replaced):
                yield self._by_own_weight(piece).held().negated()
            yield from map(Records.held, data.pieces(term, domains, units))

        data = self.data
        return self._placed(pieces)

    def _by_own_weight(self, piece: Records) -> Records:
        """Records that go with other members' weights, rescaled to that of the unit that they are of."""
        if piece.carrier is None:
            return piece
        own, theirs = self.data.weights.base[piece.unit], self.data.weights.base[piece.carrier]
        if theirs[own == 0].any():
            raise DataError.at(
                piece.domains.place,
                "a household sum has imputed values of members without a weight, which the variance under an "
                "`fpc` or of `conditional_mean` cannot count",
                "Give all of a household's members its weight, and choose among them with `where`.",
            )
        return replace(piece, value=piece.value * divide(theirs, own), carrier=None)

    def _placed(self, pieces: Pieces) -> Iterator[Placed]:
        for item in self._items:
            for selection in item.selections:
                first = np.array([self.first.get((selection, term), -1) for term in item.terms.values()])
                for piece, column, row in item.records(selection, selection.slots, pieces):
                    start = first.take(column)
                    total = np.where((start >= 0) & (row >= 0), start + row, -1)
                    # A total without a slope need not be finite.
                    if (kept := self._has_slope.take(total)).any():
                        yield replace(piece, frame=pl.DataFrame()).where(kept), total[kept]

    @cached_property
    def _has_slope(self) -> Mask:
        """For each total, and false for one more, which is −1."""
        return np.bincount(self.slopes.indices, minlength=self.slopes.shape[1] + 1) > 0

    @cached_property
    def _items(self) -> list[ItemTerms]:
        used = (each for each, at in self.first.items() if self._has_slope[at : at + each[0].size].any())
        return [item for items in by_item(used) for item in items]
