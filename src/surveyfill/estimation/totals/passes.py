"""The passes over the data that give many totals at once.

Terms that differ only in the level that they indicate are one item. The completed values of all items go
through one matrix product for each `Crossing` of breakdowns. What the imputation adds, which is the
fractional values and the replicates' shifts, is worked out for the recipients alone: once for each item,
and for all breakdowns, unless a breakdown is itself imputed.

Shapes: a total is 2 × domains × (1 + R), first with the imputation repeated in each replicate and then with
it held fixed. The first axis has one entry where the two are the same.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.crossing import Crossing
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.products import Products
from surveyfill.estimation.totals.selection import Selection
from surveyfill.imputation.variance.domains import Domains
from surveyfill.imputation.variance.records import Factor, Records
from surveyfill.numerics.grouping import (
    BLOCK,
    Floats,
    Ints,
    Mask,
    compact,
    cross,
    encode,
    even_blocks,
    narrowed,
    sum_by,
)
from surveyfill.numerics.threads import side_by_side
from surveyfill.replication.weights import Weights

# The total of a term in each domain of a selection. The term begins with the selection's `conditions`.
Wanted = tuple[Selection, tuple[Factor, ...]]
Sums = Iterator[tuple[Wanted, Floats]]
# An item's term, and its value for each unit.
_Column = tuple["ItemTerms", tuple[Factor, ...], Floats | Mask]
# From a term, and numbers for its domains, to the records that add to its total.
Source = Callable[[Term, Domains], Iterable[Records]]
# Passes through more steps than this free each one's working arrays when they are done with it.
_MOST_STEPS = 16
# More columns than this make a product no faster, and would leave other threads idle.
_MOST_COLUMNS = 256


@dataclass(frozen=True, eq=False)
class ItemTerms:
    factors: tuple[Factor, ...]  # those that all its terms have
    variables: tuple[Factor, ...]  # whose levels the terms indicate
    terms: dict[tuple[Hashable, ...], tuple[Factor, ...]] = field(default_factory=dict)  # by those levels
    selections: dict[Selection, None] = field(default_factory=dict)

    @property
    def every_factor(self) -> Term:
        return [
            *self.factors,
            *self.variables,
            *(factor for each in self.selections for factor in each.slots),
        ]

    def columns(self, data: Completed, units: Ints) -> Iterator[Floats | Mask]:
        """Each term's values for these units, and 0 for those that have fractional values."""
        shared = data.values(self.factors, units)
        if (split := data.in_fractions((*self.factors, *self.variables))) is not None:
            shared = np.where(split[units], False, shared)
        coded = [
            encode(each.compute(data.columns(each.inputs, units, rising=True))) for each in self.variables
        ]
        lookups = [
            (narrowed(codes), {v: at for at, v in enumerate(found.to_list())}) for codes, found in coded
        ]
        for levels in self.terms:
            has = (codes == at.get(level, -2) for (codes, at), level in zip(lookups, levels, strict=True))
            yield reduce(np.multiply, has, shared)


def completed_totals(data: Completed, wanted: Iterable[Wanted]) -> Sums:
    """The totals of the completed values, and of the fractional ones. A total can come in several parts."""
    for items, crossings in _arranged(data, wanted):
        yield from _of_completed(data, items, crossings)
        yield from _of_recipients(data, items, crossings, partial(_fractional, data), data.fractions)


def shift_totals(data: Completed, wanted: Iterable[Wanted]) -> Sums:
    """What single imputations add in the replicates. A total that none moves is left out."""
    for items, crossings in _arranged(data, wanted):
        yield from _of_recipients(data, items, crossings, data.shifts, data.shifting)


def _fractional(data: Completed, term: Term, domains: Domains) -> Iterable[Records]:
    split = data.in_fractions(term)
    return () if split is None else data.pieces(term, domains, data.respondents[split[data.respondents]])


def _arranged(data: Completed, wanted: Iterable[Wanted]) -> Iterator[tuple[list[ItemTerms], list[Crossing]]]:
    """For each `where`: its items, and the crossings of its breakdowns."""
    by_where: dict[str | None, dict[Hashable, ItemTerms]] = {}
    for selection, term in wanted:
        indicated = [factor.indicates for factor in term if factor.indicates]
        key = (tuple(f for f in term if not f.indicates), tuple(variable for variable, _ in indicated))
        if key not in (items := by_where.setdefault(selection.sql, {})):
            items[key] = ItemTerms(*key)
        items[key].terms[tuple(level for _, level in indicated)] = term
        items[key].selections[selection] = None
    for items in by_where.values():
        selections = tuple(dict.fromkeys(each for item in items.values() for each in item.selections))
        yield list(items.values()), data.once((Crossing, selections), partial(Crossing.fewest, selections))


def _of_completed(data: Completed, items: Sequence[ItemTerms], crossings: Sequence[Crossing]) -> Sums:
    units, weights = next(iter(items[0].selections)).units, data.weights

    def arranged(crossing: Crossing) -> Products:
        return Products(weights, units, crossing.cells_of(units), crossing.size)

    products = {each: data.once((each, weights.columns), partial(arranged, each)) for each in crossings}
    size = len(units) * weights.columns * (len(items) > 1)
    for sums in side_by_side(partial(_of_columns, products), _in_batches(data, items, units), size):
        yield from sums


def _in_batches(data: Completed, items: Sequence[ItemTerms], units: Ints) -> Iterator[list[_Column]]:
    batch, held = list[_Column](), 0
    for item in items:
        for term, values in zip(item.terms.values(), item.columns(data, units), strict=True):
            batch.append((item, term, values))
            if (held := held + values.nbytes // 8) > 4 * BLOCK or len(batch) == _MOST_COLUMNS:
                yield batch
                batch, held = [], 0
    if batch:
        yield batch


def _of_columns(products: dict[Crossing, Products], batch: list[_Column]) -> list[tuple[Wanted, Floats]]:
    found = []
    for crossing, each in products.items():
        if own := [column for column in batch if not crossing.rows.keys().isdisjoint(column[0].selections)]:
            totals = each.of([values for *_, values in own])
            for selection in crossing.rows:
                by_term = zip(own, crossing.by_domain(selection, totals).swapaxes(0, 1), strict=True)
                found += [
                    ((selection, term), sums[None])
                    for (item, term, _), sums in by_term
                    if selection in item.selections
                ]
    return found


def _of_recipients(
    data: Completed,
    items: Sequence[ItemTerms],
    crossings: Sequence[Crossing],
    source: Source,
    estimators: Callable[[Term], Sized],
) -> Sums:
    """`estimators` gives what the source needs for a term, and nothing if it has no records."""
    steps = {item: found for item in items if (found := data.moving(item.every_factor))}
    last_use = {id(step): item for item, own in steps.items() for step in own}
    crossing_of = {selection: crossing for crossing in crossings for selection in crossing.rows}

    def has_records(item: ItemTerms) -> bool:
        """To make an estimator can draw random numbers or warn, so that is done in one thread, in order."""
        data.fractions(item.every_factor)
        return len(estimators(item.every_factor)) > 0

    size = data.frame.height * data.weights.columns * (len(steps) > 1)
    for item, sums in side_by_side(
        partial(_of_item, data, crossing_of, source), filter(has_records, steps), size
    ):
        yield from sums
        for step in steps[item] if len(last_use) > _MOST_STEPS else ():
            if last_use[id(step)] is item:
                step.forget()


def _of_item(
    data: Completed, crossings: dict[Selection, Crossing], source: Source, item: ItemTerms
) -> tuple[ItemTerms, list[tuple[Wanted, Floats]]]:
    settled = {each: crossings[each] for each in item.selections if each.is_settled}
    found = list(_in_settled(data, item, settled, source)) if settled else []
    for selection in (each for each in item.selections if not each.is_settled):
        found += _in_imputed(data, item, selection, source)
    return item, found


def _in_settled(
    data: Completed, item: ItemTerms, crossings: dict[Selection, Crossing], source: Source
) -> Sums:
    """A record is in its unit's domain, in every breakdown."""
    sums: dict[Crossing, Floats] = {}
    for piece, column, _ in _records(item, next(iter(crossings)), (), source):
        for crossing in dict.fromkeys(crossings.values()):
            position = crossing.cell.take(piece.unit) * len(item.terms) + column
            own = _replicate_totals(piece, position, crossing.size * len(item.terms), data.weights)
            sums[crossing] = sums[crossing] + own if crossing in sums else own
    for selection, crossing in crossings.items() if sums else ():
        by_cell = sums[crossing].reshape(len(sums[crossing]), crossing.size, len(item.terms), -1)
        yield from _by_term(
            item, selection, crossing.by_domain(selection, by_cell.swapaxes(0, 1)).swapaxes(0, 1)
        )


def _in_imputed(data: Completed, item: ItemTerms, selection: Selection, source: Source) -> Sums:
    """A record's domain goes with its imputed values. A shift can reach domains that have no row."""
    count = len(item.terms)
    totals = np.zeros((2, (selection.size + 1) * len(item.terms), data.weights.columns))
    for piece, column, row in _records(item, selection, selection.slots, source):
        totals += _replicate_totals(piece, (row + 1) * count + column, totals.shape[1], data.weights)
    yield from _by_term(item, selection, totals.reshape(2, selection.size + 1, count, -1)[:, 1:])


def _records(
    item: ItemTerms, selection: Selection, by: Term, source: Source
) -> Iterator[tuple[Records, Ints, Ints]]:
    """Pieces, beside each record's position among the item's terms, and its row by the `by` factors."""
    slots = [replace(each, slot=len(by) + at) for at, each in enumerate(item.variables)]
    domains = Domains(len(by) + len(slots), selection.domains.place)
    columns = {levels: at for at, levels in enumerate(item.terms)}
    settled = (factor for factor in selection.where if not factor.moves_with)
    for piece in source((*settled, *by, *item.factors, *slots), domains):
        piece = piece.folded()
        code, numbers = compact(piece.domain)
        keys = [domains.keys[number] for number in numbers.tolist()]
        column = np.array([columns.get(key[len(by) :], -1) for key in keys], np.intp).take(code)
        row = np.array([selection.rows.get(key[: len(by)], -1) if by else 0 for key in keys], np.intp).take(
            code
        )
        if (kept := column >= 0).any():
            yield (piece, column, row) if kept.all() else (piece.where(kept), column[kept], row[kept])


def _by_term(item: ItemTerms, selection: Selection, totals: Floats) -> Sums:
    return (((selection, term), totals[:, :, column]) for column, term in enumerate(item.terms.values()))


def _replicate_totals(piece: Records, position: Ints, size: int, weights: Weights) -> Floats:
    """Σ weight × value × multipliers over the records at each position."""
    if not piece.multipliers:
        return weights.totals(position, size, piece.weighed, piece.value)[None]
    group, example = cross(position, *(multiplier.row for multiplier in piece.multipliers))
    if next(even_blocks(len(example), weights.columns, scale=2)).stop < len(example):
        parts = even_blocks(len(piece), weights.columns)
        return reduce(np.add, (_replicate_totals(piece.take(p), position[p], size, weights) for p in parts))
    sums = weights.totals(group, len(example), piece.weighed, piece.value)
    totals = np.zeros((2, size, weights.columns))
    rows = [(each.table, each.row[example]) for each in piece.multipliers]
    if (held := reduce(np.multiply, (table[row, :1] for table, row in rows))).any():
        totals[1] = sum_by(position[example], size, sums * held)
    for block in even_blocks(len(example), weights.columns, scale=0.02):
        for table, row in rows:
            sums[block] *= table.take(row[block], axis=0)
    totals[0] = sum_by(position[example], size, sums)
    return totals
