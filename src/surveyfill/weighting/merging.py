"""Weighting classes from crossed variables. A class that cannot stand alone is merged with a neighbour."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from heapq import heapify, heappop, heappush

import numpy as np
import polars as pl

from surveyfill.errors import counted
from surveyfill.numerics.grouping import Floats, Ints, Mask, cross, sum_by
from surveyfill.variables.levels import label
from surveyfill.weighting.method import Merge
from surveyfill.weighting.partition import Partition, Roles
from surveyfill.weighting.problem import WeightingProblem

# A variable's values, and the number of each unit's level in their order, which is −1 for a blank.
Coded = tuple[pl.Series, Ints]
_MOST_NAMED = 200


def coded(names: Sequence[str], inside: Mask, problem: WeightingProblem) -> list[Coded]:
    """The class variables. Units that take no part count as blank, so that they make no class."""
    sample = problem.sample
    codes = [sample.variables.codes(sample.frame, name) for name in names]
    codes = codes if inside.all() else [np.where(inside, code, -1) for code in codes]
    if count := int((inside & np.any([code < 0 for code in codes], axis=0)).sum()):
        units = counted(count, "unit")
        problem.warn(f"a class variable is blank for {units}, which were adjusted in the class above.")
    return [(sample.frame[name], code) for name, code in zip(names, codes, strict=True)]


def form_classes(
    variables: Sequence[Coded], roles: Roles, problem: WeightingProblem, least: int, most: float | None = None
) -> Partition:
    """Nested classes, one level for each variable. A unit with a blank stops at the class above.

    Every class has at least `least` respondents and a factor of at most `most` in the full sample.
    """
    full = problem.full
    codes = [code + 1 if code.min() < 0 else code for _, code in variables]
    cell, example = cross(*codes or [np.zeros(len(full), np.intp)])
    by_unit = ((roles.carries & (full > 0)).astype(float), full * roles.carries, full * roles.inside)
    sums = np.column_stack([sum_by(cell, len(example), values) for values in by_unit])
    tree = _Tree([(values.gather(example), code[example]) for values, code in variables], sums, least, most)
    if reason := tree.failure(tree.whole):
        problem.warn(f"even as one class, the sample has {reason}.")
    return Partition(np.array(tree.node, np.intp).take(cell), tree.parent, tree.names, tuple(tree.merges))


@dataclass(frozen=True, slots=True)
class _Class:
    """The levels from `first` to `last` of one variable, within a class of the variables before it."""

    first: int
    last: int
    respondents: float
    carried: float  # their weight
    total: float  # the weight of all units

    @classmethod
    def of(cls, level: int, sums: Iterable[Sequence[float]]) -> "_Class":
        respondents = carried = total = 0.0
        for count, own, whole in sums:
            respondents, carried, total = respondents + count, carried + own, total + whole
        return cls(level, level, respondents, carried, total)

    @property
    def rate(self) -> float:
        return self.carried / self.total if self.total else 1.0

    def joined(self, after: "_Class") -> "_Class":
        sums = self.respondents + after.respondents, self.carried + after.carried, self.total + after.total
        return _Class(self.first, after.last, *sums)


class _Tree:
    """Classes from the full sample. Node 0 is the whole sample, and a parent precedes its children."""

    def __init__(self, variables: Sequence[Coded], sums: Floats, least: int, most: float | None) -> None:
        """`variables` and `sums` have a row for each cell."""
        self.variables = [(values.name, values.to_list(), code.tolist()) for values, code in variables]
        self.sums, self.least, self.most = sums.tolist(), least, most
        self._too_few = f"fewer than {counted(least, 'respondent')}"
        self.node = [0] * len(sums)
        self.parent, self.names = [0], ["the whole sample"]
        self.merges: list[Merge] = []
        self.whole = _Class.of(0, self.sums)
        self._split(0, list(range(len(sums))), [])

    def failure(self, group: _Class) -> str | None:
        if group.respondents < self.least:
            return self._too_few
        return (
            f"a factor above {self.most:g}" if self.most and group.total > self.most * group.carried else None
        )

    def _split(self, node: int, cells: list[int], path: list[str]) -> None:
        for cell in cells:
            self.node[cell] = node
        if len(path) == len(self.variables):
            return
        variable, values, codes = self.variables[len(path)]
        by_code = defaultdict[int, list[int]](list)
        for cell in cells:
            by_code[codes[cell]].append(cell)
        parts = [by_code[code] for code in sorted(by_code) if code >= 0]
        levels = [label(values[part[0]]) for part in parts]
        siblings = [_Class.of(at, (self.sums[cell] for cell in part)) for at, part in enumerate(parts)]
        groups = self._merged(siblings)
        names = [f"{variable} = {_either(levels[group.first : group.last + 1])}" for group in groups]
        stands = bool(groups) and self.failure(groups[0]) is None
        for group, name in zip(groups, names, strict=True):
            into = ", ".join([*path, name] if stands else path) or "the whole sample"
            for sibling in siblings[group.first : group.last + 1]:
                if reason := self.failure(sibling):
                    described = ", ".join([*path, f"{variable} = {levels[sibling.first]}"])
                    self.merges.append(Merge(described, int(sibling.respondents), reason, into))
        for group, name in zip(groups, names, strict=True) if stands else ():
            self.parent.append(node)
            self.names.append(name)
            within = [cell for part in parts[group.first : group.last + 1] for cell in part]
            self._split(len(self.parent) - 1, within, [*path, name])

    def _merged(self, siblings: list[_Class]) -> list[_Class]:
        """Join each failing class, smallest first, to the neighbour with the nearer response rate.

        A tie goes to the earlier class, among the failing ones and between the neighbours.
        """
        starting = {group.first: group for group in siblings}
        ending = dict(starting)
        failing = [(group.respondents, group.first, group.last) for group in siblings if self.failure(group)]
        heapify(failing)
        while failing and len(starting) > 1:
            _, first, last = heappop(failing)
            # It may have been joined to another since it was listed.
            if (worst := starting.get(first)) is None or worst.last != last:
                continue
            before, after = ending.get(first - 1), starting.get(last + 1)
            if before and not (after and abs(after.rate - worst.rate) < abs(before.rate - worst.rate)):
                left, right = before, worst
            else:
                left, right = worst, starting[last + 1]
            del ending[left.last], starting[right.first]
            starting[left.first] = ending[right.last] = joined = left.joined(right)
            if self.failure(joined):
                heappush(failing, (joined.respondents, joined.first, joined.last))
        return [starting[first] for first in sorted(starting)]


def _either(levels: list[str]) -> str:
    """Each level that was merged is listed beside this name, so a name of thousands is cut short."""
    return " or ".join(levels if len(levels) <= _MOST_NAMED else [*levels[:3], "…", levels[-1]])
