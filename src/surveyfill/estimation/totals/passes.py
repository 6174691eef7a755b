"""The passes over the data that give many totals at once.

Terms that differ only in the level that they indicate are one item. The completed values of all items go
through one matrix product for each `Crossing` of breakdowns. What the imputation adds, which is the
fractional values and the replicates' shifts, is worked out for the recipients alone: once for each item,
and for all breakdowns, unless a breakdown is itself imputed.

Shapes: a total is 2 × domains × (1 + R), first with the imputation repeated in each replicate and then with
it held fixed. The first axis has one entry where the two are the same, and for a shift, which the second
never has.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.crossing import Crossing
from surveyfill.estimation.totals.items import ItemTerms, Sums, Wanted, arranged
from surveyfill.estimation.totals.products import Products
from surveyfill.estimation.totals.recipients import RecipientPass
from surveyfill.imputation.variance.records import Factor
from surveyfill.numerics.grouping import (
    BLOCK,
    Floats,
    Ints,
    Mask,
)
from surveyfill.numerics.threads import side_by_side

# An item's term, and its value for each unit.
_Column = tuple[ItemTerms, tuple[Factor, ...], Floats | Mask]
# More columns than this make a product no faster, and would leave other threads idle.
_MOST_COLUMNS = 256


def completed_totals(data: Completed, wanted: Iterable[Wanted]) -> Sums:
    """The totals of the completed values, and of the fractional ones. A total can come in several parts."""
    for items, crossings in arranged(data, wanted):
        yield from _of_completed(data, items, crossings)
        yield from RecipientPass(data, crossings, of_shifts=False).totals(items)


def shift_totals(data: Completed, wanted: Iterable[Wanted]) -> Sums:
    """What single imputations add in the replicates. A total that none moves is left out."""
    for items, crossings in arranged(data, wanted):
        yield from RecipientPass(data, crossings, of_shifts=True).totals(items)


def _of_completed(data: Completed, items: Sequence[ItemTerms], crossings: Sequence[Crossing]) -> Sums:
    units, weights = next(iter(items[0].selections)).units, data.weights

    def made(crossing: Crossing) -> Products:
        return Products(weights, units, crossing.cells_of(units), crossing.size)

    products = {each: data.once((each, weights.columns), partial(made, each)) for each in crossings}
    size = len(units) * weights.columns * (len(items) > 1)
    for sums in side_by_side(partial(_of_columns, products), _in_batches(data, items, units), size):
        yield from sums


def _in_batches(data: Completed, items: Sequence[ItemTerms], units: Ints) -> Iterator[list[_Column]]:
    batch, held = list[_Column](), 0
    for item in items:
        for term, values in zip(item.terms.values(), item.columns(data, units), strict=True):
            batch.append((item, term, values))
            if (held := held + values.nbytes // 8) > 2 * BLOCK or len(batch) == _MOST_COLUMNS:
                yield batch
                batch, held = [], 0
    if batch:
        yield batch


def _of_columns(products: dict[Crossing, Products], batch: list[_Column]) -> list[tuple[Wanted, Floats]]:
    found = []
    for crossing, each in products.items():
        if own := [column for column in batch if not crossing.rows.keys().isdisjoint(column[0].selections)]:
            for selection, totals in crossing.by_domain(each.of([values for *_, values in own])).items():
                by_term = zip(own, totals.swapaxes(0, 1), strict=True)
                found += [
                    ((selection, term), sums[None])
                    for (item, term, _), sums in by_term
                    if selection in item.selections
                ]
    return found
