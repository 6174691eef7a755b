"""The domains of one estimate, and totals within them."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np
import polars as pl

from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.items import Wanted
from surveyfill.estimation.totals.requests import Requests
from surveyfill.estimation.totals.selection import Members, Selection
from surveyfill.estimation.totals.terms import ONE, Quantity, Terms
from surveyfill.imputation.variance.records import Records
from surveyfill.numerics.grouping import Floats, Ints, Mask, each_group, even_blocks, stacked, sum_by, union
from surveyfill.replication.weights import Weights


class Query:
    """The units of a selection's domains that have all that is `present`."""

    def __init__(self, terms: Terms, by: Sequence[str], where: str | None = None, present: Term = ()) -> None:
        selection = self.selection = Selection.of(terms, by, where)
        self.data, self.by, self.domains = terms.data, selection.by, selection.domains
        self.keys, self.size = selection.keys, selection.size
        self.conditions, self._present = (*selection.where, *present), tuple(present)
        self._selection = (*selection.where, *selection.slots, *present)

    @cached_property
    def full_sample(self) -> Self:
        """The same, without the replicates."""
        query = copy(self)
        query.data = self.data.full_sample
        return query

    def occupied(self, place: str) -> pl.DataFrame:
        """The rows of `keys` that have members in every imputation."""
        own = union(self.members().domain).tolist() if self.by else []
        rows = self.keys.rows()
        found = self.data.shared((place, "occupied"), (rows[at] for at in own), _inputs(self._selection))
        return self.keys.filter(pl.Series([row in found.in_all for row in rows], dtype=pl.Boolean))

    def positions(self, frame: pl.DataFrame) -> Ints:
        """The row in `keys` of each row of a resolved frame, or −1."""
        if not self.by:
            return np.zeros(frame.height, np.intp)
        numbered = self.keys.with_row_index("\0row")
        found = frame.select(self.by).join(numbered, on=self.by, how="left", maintain_order="left")
        return found["\0row"].cast(pl.Int64).fill_null(-1).to_numpy()

    def terms(self, quantity: Quantity) -> list[Term]:
        return [(*self._selection, *term) for term in quantity]

    def is_shifted(self, quantities: Sequence[Quantity]) -> bool:
        """Whether replicates add a shift to these totals. Under fractions alone they only change weights."""
        factors = [factor for quantity in quantities for term in self.terms(quantity) for factor in term]
        return any(not step.options.fractional for step in self.data.moving(factors))

    def located(self, pieces: Iterator[Records]) -> Iterator[tuple[Records, Ints]]:
        """Each piece with its records' rows in `keys`. A shift can reach domains that have none."""
        for piece in pieces:
            position = self.selection.positions(piece.domain)
            if (listed := position >= 0).any():
                yield (piece, position) if listed.all() else (piece.where(listed), position[listed])

    def ask(self, quantities: Sequence[Quantity]) -> None:
        """Say that these totals will be needed, so that they are computed along with other queries'."""
        wanted = self.wanted(quantities)
        for requests in Requests.each_of(self.data):
            requests.ask(wanted)

    def totals(self, quantities: Sequence[Quantity]) -> Floats:
        """Quantities × 2 × domains × columns: with the imputation repeated in each replicate, then fixed."""
        totals = np.zeros((len(quantities), 2, self.size, self.data.weights.columns))
        wanted = self.wanted(quantities)
        owners = [own for own, quantity in zip(totals, quantities, strict=True) for _ in quantity]
        # The completed values count in both, and the shifts in the first alone.
        for requests, count in zip(Requests.each_of(self.data), (2, 1), strict=False):
            for total, parts in zip(owners, requests.parts(wanted), strict=True):
                for part in parts:
                    total[:count] += part
        return totals

    def full_sample_totals(self, quantities: Sequence[Quantity]) -> Floats:
        """Quantities × domains."""
        return self.full_sample.totals(quantities)[:, 0, :, 0]

    def wanted(self, quantities: Sequence[Quantity]) -> list[Wanted]:
        """The total of each of their terms."""
        selection, first = self.selection, (*self.selection.conditions, *self._present)
        return [(selection, (*first, *term)) for quantity in quantities for term in quantity]

    def weighted(self, quantity: Quantity) -> Iterator[tuple[int, Ints, Floats]]:
        """What `totals` adds up, in blocks: a domain, units, and their parts, 2 × units × columns.

        The first axis has one entry where the two are the same.
        """
        for term in quantity:
            shifts = self.located(self.data.shifts((*self._selection, *term), self.domains))
            for piece, position in chain(self._totalled(self.data, term), shifts):
                for domain, rows, parts in weighted_records(piece, position, self.data.weights):
                    yield domain, piece.unit[rows], parts

    def amounts(self, quantity: Quantity) -> Iterator[tuple[Ints, Ints, Floats]]:
        """What `full_sample_totals` adds up, before the weights: units, their domains, and their amounts."""
        for term in quantity:
            for piece, position in self._totalled(self.data.full_sample, term):
                yield piece.unit, position, piece.amount

    def counts(self, indicator: Quantity) -> Floats:
        """For each domain, the units with a weight for which this is 1. A fractional value counts as such."""
        unit, domain, amount = stacked(self.amounts(indicator))
        return sum_by(domain, self.size, amount * (self.data.full_sample.weights.base[unit] != 0))

    def members(self) -> Members:
        among, has = self.among()
        return among if has.all() else among.where(np.flatnonzero(has))

    def among(self) -> tuple[Members, Mask]:
        """The members, as some of a list. Unless they come in fractions, it is the selection's own."""
        selection, data = self.selection, self.data
        if any(step.options.fractional for step in data.moving(self._selection)):
            return self._in_fractions, np.ones(len(self._in_fractions.unit), bool)
        has, units = data.mask_once((selection.sql, self._present), self._has_all), selection.members.unit
        return selection.members, has if len(units) == len(has) else has.take(units)

    def _has_all(self) -> Mask:
        has, units = np.zeros(self.data.frame.height, bool), self.selection.units
        values = self.data.values((*self.selection.conditions, *self._present), units)
        has[slice(None) if len(units) == len(has) else units] = values
        return has

    @cached_property
    def _in_fractions(self) -> Members:
        every = Members(*stacked(self.amounts(ONE)))
        has_weight = (self.data.full_sample.weights.base != 0)[every.unit]
        return every.where(np.flatnonzero((every.fraction > 0) & has_weight))

    @cached_property
    def _start(self) -> Records:
        return self.selection.settled(self._present, self.selection.listed())

    def _totalled(self, data: Completed, term: Term) -> Iterator[tuple[Records, Ints]]:
        """In blocks, but for fractions, whose pools would be gone through again for each."""
        term = (*(factor for factor in self._selection if factor.moves_with), *term)
        has_fractions = any(step.options.fractional for step in data.moving(term))
        for block in [slice(None)] if has_fractions else even_blocks(len(self._start), 1):
            yield from self.located(data.continued(self._start.take(block), term))


def _inputs(term: Term) -> set[str]:
    return {name for factor in term for name in factor.inputs}


def weighted_records(piece: Records, position: Ints, weights: Weights) -> Iterator[tuple[int, Ints, Floats]]:
    """As `Query.weighted`, for one piece, with the records' places in it instead of their units."""
    for domain, rows in each_group(position):
        for block in even_blocks(len(rows), weights.columns):
            own = rows[block]
            parts = (weights.of(piece.weighed[own]) * piece.value[own, None])[None]
            for multiplier in piece.multipliers:
                table = multiplier.table[multiplier.row[own]]
                parts = np.stack([parts[0] * table, parts[-1] * table[:, :1]])
            yield domain, own, parts
