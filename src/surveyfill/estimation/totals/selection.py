"""The domains that a `by` and a `where` make. All the estimates that have the same two share them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.terms import Terms
from surveyfill.imputation.variance.domains import Domains
from surveyfill.imputation.variance.records import Records
from surveyfill.numerics.grouping import Floats, Ints, union

SELECTIONS = "selections"  # their key in `Completed.known`


@dataclass(frozen=True)
class Members:
    """Units with a weight that are in a domain, and the fraction of each that is."""

    unit: Ints
    domain: Ints
    fraction: Floats

    def where(self, kept: Ints) -> Self:
        return type(self)(self.unit[kept], self.domain[kept], self.fraction[kept])


class Selection:
    """A domain is an indicator over the whole design: no unit is dropped from the replicates.

    Under multiple imputation, `keys` has the domains of all the imputations.
    """

    @classmethod
    def of(cls, terms: Terms, by: Sequence[str], where: str | None) -> Self:
        made = terms.data.once(SELECTIONS, dict[tuple[str | None, ...], Self])
        if (key := (where, *by)) not in made:
            made[key] = cls(terms, by, where)
        return made[key]

    def __init__(self, terms: Terms, by: Sequence[str], where: str | None) -> None:
        data = self.data = terms.data.full_sample
        self.by, self.sql, self.where = list(by), where, terms.where(where)
        self.slots = tuple(terms.factor(pl.col(name), slot) for slot, name in enumerate(by))
        self.domains = Domains(len(by), terms.place)
        # The conditions that an imputed value enters count as part of each term, and the others choose units.
        self.conditions = tuple(factor for factor in self.where if factor.moves_with)
        self.is_settled = not data.moving(self.slots)
        self.units = (
            data.once(("units", where), lambda: self.settled(self.where).unit) if where else data.respondents
        )
        listed = self.listed()
        numbers = self._met(listed) if by else np.zeros(1, np.intp)
        schema = {name: data.resolved[name].dtype for name in by}
        keys = pl.DataFrame([self.domains.keys[n] for n in numbers] if by else [], schema, orient="row")
        order = np.lexsort([data.variables.codes(keys, name) for name in reversed(by)]) if by else numbers
        self.keys, self.size = keys[order] if by else keys, len(numbers)
        self._position = np.full(len(self.domains.keys) + 1, -1)
        self._position[numbers[order]] = np.arange(self.size)
        # Every unit's row in `keys`, `conditions` aside. It is −1 for one in no domain, or in several.
        self.row = self._rows_of_units(listed)

    def settled(self, term: Term, start: Records | None = None) -> Records:
        """The records, by default the respondents', after the factors that no imputed value enters."""
        if start is None:
            start = Records.start(self.data.respondents, pl.DataFrame(), self.domains)
        pieces = self.data.continued(start, [factor for factor in term if not factor.moves_with])
        return next(pieces, start.take(slice(0)))

    def listed(self) -> Records:
        """The units that can be in a domain, each with what is settled of it."""
        return self.settled(self.slots, Records.start(self.units, pl.DataFrame(), self.domains))

    def _met(self, listed: Records) -> Ints:
        """A domain is listed even if every value in it is blank."""
        factors = (*self.where, *self.slots)
        pieces = self.data.continued(listed, [each for each in factors if each.moves_with])
        met = union(np.zeros(0, np.intp), *(union(piece.domain) for piece in pieces))
        own, inputs = (self.domains.keys[number] for number in met), (n for f in factors for n in f.inputs)
        found = self.data.shared((self.sql, *self.by), own, inputs).in_any
        return np.array([self.domains.number(key) for key in found], np.intp)

    def positions(self, numbers: Ints) -> Ints:
        """The row in `keys` of each of `domains`, or −1."""
        return self._position.take(numbers, mode="clip")

    @cached_property
    def rows(self) -> dict[tuple[Any, ...], int]:
        """The row in `keys` of each combination of `by` values."""
        numbers = np.flatnonzero(self._position >= 0).tolist()
        return {self.domains.keys[number]: int(self._position[number]) for number in numbers}

    def _rows_of_units(self, records: Records) -> Ints:
        moving = [factor for factor in self.slots if factor.moves_with]
        if moving:
            frame = self.data.columns({name for factor in moving for name in factor.inputs}, records.unit)
            records = replace(records, frame=frame).apply(moving)
        row = np.full(self.data.frame.height, -1)
        row[records.unit] = self.positions(records.domain)
        if (split := self.data.in_fractions(moving)) is not None:
            row[split] = -1
        return row

    @cached_property
    def members(self) -> Members:
        """The units with a weight that have a `row`."""
        unit = np.flatnonzero((self.row >= 0) & (self.data.weights.base != 0))
        # Most selections have all their units as members, and need no copy of them.
        unit = self.units if len(unit) == len(self.units) else unit
        domain = self.row if len(unit) == len(self.row) else self.row[unit]
        return Members(unit, domain, np.broadcast_to(1.0, len(unit)))
