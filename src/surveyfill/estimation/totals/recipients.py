"""What the imputation adds to totals, from the records that it makes of its recipients."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.crossing import Crossing
from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.items import ItemTerms, Sums, Wanted
from surveyfill.estimation.totals.selection import Selection
from surveyfill.imputation.variance.domains import Domains
from surveyfill.imputation.variance.records import Records
from surveyfill.numerics.grouping import Floats, Ints, compact, cross, even_blocks, sum_by
from surveyfill.numerics.threads import side_by_side
from surveyfill.replication.weights import Weights

# From a term, and numbers for its domains, to the records that add to its total.
Source = Callable[[Term, Domains], Iterable[Records]]
# Passes through more steps than this free each one's working arrays when they are done with it.
_MOST_STEPS = 16


def of_recipients(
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
    work = partial(_of_item, data, crossing_of, source)
    for item, sums in side_by_side(work, filter(has_records, steps), size):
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
        by_domain = crossing.by_domain(selection, by_cell.swapaxes(0, 1))
        yield from _by_term(item, selection, by_domain.swapaxes(0, 1))


def _in_imputed(data: Completed, item: ItemTerms, selection: Selection, source: Source) -> Sums:
    """A record's domain goes with its imputed values. A shift can reach domains that have no row."""
    count = len(item.terms)
    totals = np.zeros((2, (selection.size + 1) * count, data.weights.columns))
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
        rows = [selection.rows.get(key[: len(by)], -1) if by else 0 for key in keys]
        row = np.array(rows, np.intp).take(code)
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
