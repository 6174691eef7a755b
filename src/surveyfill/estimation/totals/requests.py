"""The totals that estimates have asked for. All that are waiting are computed when the first is needed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

from surveyfill.estimation.totals.completed import MASKS, Completed
from surveyfill.estimation.totals.items import Sums, Wanted
from surveyfill.estimation.totals.passes import completed_totals, shift_totals
from surveyfill.estimation.totals.selection import SELECTIONS
from surveyfill.numerics.grouping import Floats

# About how many numbers a selection holds for each unit.
_FOR_A_UNIT = 6
# A tabulation goes back to the same breakdowns for every item, so this many are kept beyond a batch's own
# memory, unless they would take more numbers than the second figure.
_BREAKDOWNS, _FOR_BREAKDOWNS = 24, 120_000_000
_REQUESTS = "requests"
_BETWEEN_ADVANCES = 64  # parts of totals


@dataclass
class Requests:
    data: Completed
    compute: Callable[[Completed, Iterable[Wanted]], Sums]
    waiting: dict[Wanted, None] = field(default_factory=dict)
    known: dict[Wanted, list[Floats]] = field(default_factory=dict)
    size: int = 0  # of all that was asked for, in numbers
    done: float = 0  # the share of it that is computed

    @classmethod
    def each_of(cls, data: Completed) -> list[Self]:
        """For the completed values, whatever the replicates hold; and, with replicates, for the shifts."""
        made, columns = data.once(_REQUESTS, dict[tuple[int, ...], Self]), data.weights.columns
        keys = [(columns,), (columns, data.holds_multiple, data.holds_means)][: 1 + (columns > 1)]
        for key, compute in zip(keys, (completed_totals, shift_totals), strict=False):
            if key not in made:
                made[key] = cls(data, compute)
        return [made[key] for key in keys]

    def ask(self, wanted: Iterable[Wanted]) -> None:
        for each in wanted:
            if each not in self.known and each not in self.waiting:
                self.waiting[each] = None
                self.size += 2 * each[0].size * self.data.weights.columns

    def parts(self, wanted: Sequence[Wanted]) -> list[list[Floats]]:
        """What adds up to each total. One that was not asked for beforehand is not kept."""
        if any(each in self.waiting for each in wanted):
            self.known |= self._computed(self.waiting)
            self.waiting, self.done = {}, 1
        others = self._computed([each for each in wanted if each not in self.known])
        return [self.known[each] if each in self.known else others[each] for each in wanted]

    def _computed(self, wanted: Iterable[Wanted]) -> dict[Wanted, list[Floats]]:
        found: dict[Wanted, list[Floats]] = {each: [] for each in wanted}
        for count, (each, part) in enumerate(self.compute(self.data, found) if found else (), start=1):
            if each in found:
                found[each].append(part)
            if wanted is self.waiting and count % _BETWEEN_ADVANCES == 0:
                self.done = min(count / len(found) / max(self.passes, 1), 1)
                self.data.advanced(share_computed(self.data))
        return found

    @cached_property
    def passes(self) -> int:
        """About how many parts a total comes in."""
        kinds = {step.options.fractional for step in self.data.imputations if not self.data.holds(step)}
        return int(False in kinds) if self.compute is shift_totals else 1 + (True in kinds)


def share_computed(data: Completed) -> float:
    """Of the totals that were asked for, roughly."""
    work = [(each.size * each.passes, each.done) for each in data.known.get(_REQUESTS, {}).values()]
    return float(sum(size * done for size, done in work) / max(sum(size for size, _ in work), 1))


def numbers_held(data: Completed, to_come: int = 0) -> int:
    """About how many numbers the selections, masks and totals take, once those that wait are computed.

    `to_come` is how many more estimates will make selections of their own.
    """
    totals = sum(each.size for each in data.known.get(_REQUESTS, {}).values())
    selections, masks = (len(data.known.get(key, ())) for key in (SELECTIONS, MASKS))
    each = _FOR_A_UNIT * data.frame.height
    beyond = max((selections + to_come) * each - min(_BREAKDOWNS * each, _FOR_BREAKDOWNS), 0)
    return int(totals + beyond + data.frame.height * masks // 8)
