"""`interactions`: products of a model's predictors, in an estimate or in an imputation step."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Annotated

from pydantic import AfterValidator

from surveyfill.errors import Fault, listed
from surveyfill.schemas.sections.section import Names, distinct

# Stands between the variables of an interaction, and between their terms.
TIMES = " * "
_MOST_CROSSED = 6


def _cross_variables(interactions: list[list[str]]) -> list[list[str]]:
    if any(not 2 <= len(names) <= _MOST_CROSSED for names in interactions):
        raise ValueError(
            f"each interaction is a list of 2 to {_MOST_CROSSED} predictors, as in `[[age, sex]]`"
        )
    distinct([TIMES.join(sorted(names)) for names in interactions])
    return interactions


Interactions = Annotated[list[Names], AfterValidator(_cross_variables)]


def with_lower_orders(interactions: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """The interactions with all those that they contain, the shortest first."""
    found = {frozenset(names): tuple(names) for names in interactions}
    for names in interactions:
        for part in (part for size in range(2, len(names)) for part in combinations(names, size)):
            found.setdefault(frozenset(part), part)
    return sorted(found.values(), key=len)


def interaction_faults(
    place: str, interactions: Sequence[Sequence[str]], predictors: Sequence[str]
) -> Iterator[Fault]:
    for name in dict.fromkeys(name for names in interactions for name in names):
        if name not in predictors:
            remedy = f"Add it to them, or choose from {listed(predictors, most=15)}." if predictors else ""
            cause = f"{name} is not among the `predictors`"
            yield Fault(f"{place}.interactions", cause, remedy or "Add it to them.")
