"""Totals of the whole population beside a query's own, for a statistic that holds domains against it."""

from collections.abc import Sequence

from surveyfill.estimation.totals.expansion import Term
from surveyfill.estimation.totals.items import Wanted
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.selection import Selection
from surveyfill.estimation.totals.terms import Quantity, Terms, constant
from surveyfill.imputation.variance.records import Factor

_NOTHING = (constant(0.0),)


class _OfEveryone(tuple[Factor, ...]):
    """A term that neither `by` nor `where` narrows."""


def of_everyone(term: Term) -> Quantity:
    """The population's total, in every domain of a `PopulationQuery`. It is added to a 0 in each."""
    return [_NOTHING, _OfEveryone(term)]


class PopulationQuery(Query):
    """Its members are its domains' own. But every variance, and the bias check, reach the other units too."""

    def __init__(self, terms: Terms, by: Sequence[str], where: str | None, present: Term) -> None:
        super().__init__(terms, by, where, present)
        self._everyone = Selection.of(terms, [], None)

    def wanted(self, quantities: Sequence[Quantity]) -> list[Wanted]:
        terms = (term for quantity in quantities for term in quantity)
        return [
            (self._everyone, (*self._present, *term)) if isinstance(term, _OfEveryone) else own
            for term, own in zip(terms, super().wanted(quantities), strict=True)
        ]
