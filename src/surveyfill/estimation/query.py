"""The domains of one estimate, and totals within them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import polars as pl

from surveyfill.estimation.completed import Term
from surveyfill.estimation.terms import ONE, Quantity, Terms
from surveyfill.grouping import Floats, Ints, compact, cross, even_blocks, sum_by
from surveyfill.imputation.domains import Domains
from surveyfill.imputation.records import Records
from surveyfill.replication.weights import Weights


@dataclass(frozen=True)
class Members:
    """Units with a weight that are in a domain, and the fraction of each that is."""

    unit: Ints
    domain: Ints
    fraction: Floats


class Query:
    """A domain is an indicator over the whole design: no unit is dropped from the replicates."""

    def __init__(self, terms: Terms, by: Sequence[str], where: Term, present: Term = ()) -> None:
        self.data = terms.data
        self.domains = Domains(len(by), terms.place)
        selection = (*where, *(terms.factor(pl.col(name), slot) for slot, name in enumerate(by)))
        self._selection = (*selection, *present)
        # A domain is listed even if every value in it is blank.
        met = (
            [compact(p.domain)[1] for p in self.data.full_sample.pieces(selection, self.domains)]
            if by
            else []
        )
        numbers = np.unique(np.concatenate([np.zeros(0 if by else 1, np.intp), *met]))
        schema = {name: self.data.resolved.schema[name] for name in by}
        keys = pl.DataFrame([self.domains.keys[n] for n in numbers] if by else [], schema, orient="row")
        codes = [self.data.variables.codes(keys, name) for name in reversed(by)]
        order = np.lexsort(codes) if by else numbers
        self.keys = keys[order] if by else keys
        self.size = len(numbers)
        self._position = np.full(len(self.domains.keys) + 1, -1)
        self._position[numbers[order]] = np.arange(self.size)

    def terms(self, quantity: Quantity) -> list[Term]:
        return [(*self._selection, *term) for term in quantity]

    def located(self, pieces: Iterator[Records]) -> Iterator[tuple[Records, Ints]]:
        """Each piece with its records' rows in `keys`. A shift can reach domains that have none."""
        for piece in pieces:
            position = self._position[np.minimum(piece.domain, len(self._position) - 1)]
            if (listed := position >= 0).any():
                yield piece.where(listed), position[listed]

    def totals(self, quantity: Quantity) -> Floats:
        """2 × domains × columns: first with the imputation repeated in each replicate, then held fixed."""
        totals = np.zeros((2, self.size, self.data.weights.columns))
        for term in self.terms(quantity):
            for source in (self.data.pieces, self.data.shifts):
                for piece, position in self.located(source(term, self.domains)):
                    totals += _replicate_totals(piece, position, self.size, self.data.weights)
        return totals

    def full_sample_totals(self, quantity: Quantity) -> Floats:
        totals = np.zeros(self.size)
        for piece, position in self._full_sample(quantity):
            totals += sum_by(
                position, self.size, piece.amount * self.data.full_sample.weights.base[piece.unit]
            )
        return totals

    def members(self) -> Members:
        none = np.zeros(0, np.intp)
        parts = [(none, none, np.zeros(0))]
        parts += [(piece.unit, position, piece.amount) for piece, position in self._full_sample(ONE)]
        unit, domain, fraction = map(np.concatenate, zip(*parts, strict=True))
        kept = (fraction > 0) & (self.data.full_sample.weights.base[unit] > 0)
        return Members(unit[kept], domain[kept], fraction[kept])

    def _full_sample(self, quantity: Quantity) -> Iterator[tuple[Records, Ints]]:
        for term in self.terms(quantity):
            yield from self.located(self.data.full_sample.pieces(term, self.domains))


def _replicate_totals(piece: Records, position: Ints, size: int, weights: Weights) -> Floats:
    if not piece.multipliers:
        return weights.totals(position, size, piece.unit, piece.value)[None]
    group, example = cross(position, *(multiplier.row for multiplier in piece.multipliers))
    if next(even_blocks(len(example), weights.columns, scale=2)).stop < len(example):
        parts = even_blocks(len(piece), weights.columns)
        return reduce(np.add, (_replicate_totals(piece.take(p), position[p], size, weights) for p in parts))
    repeated = fixed = weights.totals(group, len(example), piece.unit, piece.value)
    for multiplier in piece.multipliers:
        table = multiplier.table[multiplier.row[example]]
        repeated, fixed = repeated * table, fixed * table[:, :1]
    return np.stack([sum_by(position[example], size, part) for part in (repeated, fixed)])
