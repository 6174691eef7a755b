"""The totals that are wanted, arranged so that each item and each breakdown is gone through once."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.crossing import Crossing
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.selection import Selection
from surveyfill.imputation.variance.domains import Domains
from surveyfill.imputation.variance.records import Factor, Records
from surveyfill.numerics.grouping import Floats, Ints, Mask, compact, encode, narrowed

# The total of a term in each domain of a selection. The term begins with the selection's `conditions`.
Wanted = tuple[Selection, tuple[Factor, ...]]
Sums = Iterator[tuple[Wanted, Floats]]
# Gives the records of a term, as `Completed.pieces` and `Completed.shifts` do.
Pieces = Callable[[Term, Domains], Iterable[Records]]


@dataclass(frozen=True, eq=False)
class ItemTerms:
    """Terms that differ only in the levels that they indicate, and the selections that want them."""

    factors: tuple[Factor, ...]  # those that all its terms have
    variables: tuple[Factor, ...]  # whose levels the terms indicate
    terms: dict[tuple[Hashable, ...], tuple[Factor, ...]] = field(default_factory=dict)  # by those levels
    selections: dict[Selection, None] = field(default_factory=dict)

    @property
    def every_factor(self) -> Term:
        by = (factor for each in self.selections for factor in each.slots)
        return [*self.factors, *self.variables, *by]

    def columns(self, data: Completed, units: Ints) -> Iterator[Floats | Mask]:
        """Each term's values for these units, and 0 for those that have fractional values."""
        shared = data.values(self.factors, units)
        if (split := data.in_fractions((*self.factors, *self.variables))) is not None:
            shared = np.where(split[units], False, shared)
        lookups = []
        for variable in self.variables:
            codes, found = encode(variable.compute(data.columns(variable.inputs, units, rising=True)))
            lookups.append((narrowed(codes), {level: at for at, level in enumerate(found.to_list())}))
        for levels in self.terms:
            has = (codes == at.get(level, -2) for (codes, at), level in zip(lookups, levels, strict=True))
            yield reduce(np.multiply, has, shared)

    def records(self, selection: Selection, by: Term, pieces: Pieces) -> Iterator[tuple[Records, Ints, Ints]]:
        """All terms' pieces, beside each record's position among the terms, and its row by the `by` factors.

        The row is −1 in a domain that the selection lacks, and 0 without `by`.
        """
        slots = [replace(each, slot=len(by) + at) for at, each in enumerate(self.variables)]
        term = (*(factor for factor in selection.where if not factor.moves_with), *by, *self.factors, *slots)
        domains = Domains(len(by) + len(slots), selection.domains.place)
        columns = {levels: at for at, levels in enumerate(self.terms)}
        for piece in pieces(term, domains):
            code, numbers = compact(piece.domain)
            keys = [domains.keys[number] for number in numbers.tolist()]
            column = np.array([columns.get(key[len(by) :], -1) for key in keys], np.intp).take(code)
            rows = [selection.rows.get(key[: len(by)], -1) if by else 0 for key in keys]
            if (kept := column >= 0).any():
                yield piece.where(kept), column[kept], np.array(rows, np.intp).take(code[kept])


def by_item(wanted: Iterable[Wanted]) -> list[list[ItemTerms]]:
    """The items of each `where`."""
    by_where: dict[str | None, dict[Hashable, ItemTerms]] = {}
    for selection, term in wanted:
        indicated = [factor.indicates for factor in term if factor.indicates]
        key = tuple(factor.indicates[:1] if factor.indicates else factor for factor in term)
        if key not in (items := by_where.setdefault(selection.sql, {})):
            shared = tuple(factor for factor in term if not factor.indicates)
            items[key] = ItemTerms(shared, tuple(variable for variable, _ in indicated))
        items[key].terms[tuple(level for _, level in indicated)] = term
        items[key].selections[selection] = None
    return [list(items.values()) for items in by_where.values()]


def arranged(data: Completed, wanted: Iterable[Wanted]) -> Iterator[tuple[list[ItemTerms], list[Crossing]]]:
    """For each `where`: its items, and the crossings of its breakdowns."""
    for items in by_item(wanted):
        selections = tuple(dict.fromkeys(each for item in items for each in item.selections))
        yield items, data.once((Crossing, selections), partial(Crossing.fewest, selections))
