"""Weighting classes for unit nonresponse (Chapman, sections 3.1 and 3.2)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from surveyfill.errors import DataError, counted
from surveyfill.grouping import Floats, Ints, cross, divide, sum_by
from surveyfill.levels import label
from surveyfill.replication.weights import Weights
from surveyfill.schemas.methods import Classes
from surveyfill.weighting.adjustment import Adjustment, Merge, Sample

_HIGH_FACTOR = 2


def classes(options: Classes, place: str, sample: Sample, weights: Weights) -> Adjustment:
    """Respondents carry their class's weight: the factor is Σ w over Σ w of the respondents.

    Classes form a tree with one level for each variable. A unit with a blank stops at the class above
    it, and a nonrespondent's weight goes to all respondents in or below its class. In a replicate that
    leaves a class no respondent, its nonrespondents' weight moves up in the same way.
    """
    codes = [sample.variables.codes(sample.frame, name) for name in options.cells]
    cell, example = cross(np.zeros(sample.frame.height, np.intp), *(code + 1 for code in codes))
    tree = _Tree(options, sample, weights.full, cell, example, codes)
    node = tree.node[cell]
    size = len(tree.parent)

    kept, lost = (np.flatnonzero(mask) for mask in (sample.responded, ~sample.responded))
    carried, spare = weights.totals(node[kept], size, kept), weights.totals(node[lost], size, lost)
    factors = np.ones_like(carried)
    for index in reversed(range(size)):
        factors[index] += divide(spare[index], carried[index])
        stranded = spare[index] * (carried[index] == 0)
        if index:
            carried[tree.parent[index]] += carried[index] * factors[index]
            spare[tree.parent[index]] += stranded
        elif stranded.any():
            cause = f"replicate {np.flatnonzero(stranded)[0]} has no respondent at all"
            raise DataError.at(place, cause, "A variance needs respondents in at least two PSUs.")
    for index in range(1, size):
        factors[index] *= factors[tree.parent[index]]

    _report(options, place, sample, tree, factors[:, 0], (spare[1:, 1:] > 0) & (carried[1:, 1:] == 0))
    if (blank := np.any([code < 0 for code in codes], axis=0)).any():
        sample.warn(
            f"{place}: a class variable is blank for {counted(int(blank.sum()), 'unit')}, which were "
            "adjusted in the class above."
        )
    return Adjustment(node, factors, sparse.eye_array(size, format="csr"), tuple(tree.merges))


@dataclass
class _Class:
    """Adjacent levels of one variable, within a class of the variables before it."""

    levels: list[str]
    cells: Ints
    respondents: float
    carried: float
    total: float

    @property
    def rate(self) -> float:
        return self.carried / self.total if self.total else 1.0

    def joined(self, other: "_Class") -> "_Class":
        return _Class(
            self.levels + other.levels,
            np.concatenate([self.cells, other.cells]),
            self.respondents + other.respondents,
            self.carried + other.carried,
            self.total + other.total,
        )


class _Tree:
    """Classes from the full sample. Node 0 is the whole sample, and a parent precedes its children."""

    def __init__(
        self, options: Classes, sample: Sample, full: Floats, cell: Ints, example: Ints, codes: list[Ints]
    ) -> None:
        self.options = options
        self.codes = [code[example] for code in codes]
        self.values = [sample.frame[name].gather(example).to_list() for name in options.cells]
        by_unit: list[Floats] = [np.sign(full) * sample.responded, full * sample.responded, full]
        self.sums = np.column_stack([sum_by(cell, len(example), values) for values in by_unit])
        self.node = np.zeros(len(example), np.intp)
        self.parent = [0]
        self.merges: list[Merge] = []
        self.whole = self._class([], np.arange(len(example)))
        self._split(0, self.whole.cells, [])

    def failure(self, group: _Class) -> str | None:
        most = self.options.max_factor
        if group.respondents < self.options.min_respondents:
            return f"fewer than {counted(self.options.min_respondents, 'respondent')}"
        return f"a factor above {most:g}" if most and group.total > most * group.carried else None

    def _class(self, levels: list[str], cells: Ints) -> _Class:
        return _Class(levels, cells, *self.sums[cells].sum(axis=0))

    def _split(self, node: int, cells: Ints, path: list[str]) -> None:
        depth = len(path)
        if depth == len(self.codes):
            return
        code = self.codes[depth][cells]
        parts = [cells[code == level] for level in np.unique(code[code >= 0])]
        siblings = [self._class([label(self.values[depth][part[0]])], part) for part in parts]
        groups = self._merged(siblings)

        def name(group: _Class) -> str:
            return f"{self.options.cells[depth]} = {' or '.join(group.levels)}"

        stands = bool(groups) and self.failure(groups[0]) is None
        for sibling in siblings:
            if reason := self.failure(sibling):
                home = next(group for group in groups if sibling.levels[0] in group.levels)
                into = ", ".join([*path, name(home)] if stands else path) or "the whole sample"
                described = ", ".join([*path, name(sibling)])
                self.merges.append(Merge(described, int(sibling.respondents), reason, into))
        for group in groups if stands else ():
            child = len(self.parent)
            self.parent.append(node)
            self.node[group.cells] = child
            self._split(child, group.cells, [*path, name(group)])

    def _merged(self, siblings: list[_Class]) -> list[_Class]:
        """Join each failing class, smallest first, to the neighbour with the nearer response rate."""
        groups = list(siblings)
        while len(groups) > 1 and (failing := [i for i, group in enumerate(groups) if self.failure(group)]):
            worst = min(failing, key=lambda i: groups[i].respondents)
            neighbours = [i for i in (worst - 1, worst + 1) if 0 <= i < len(groups)]
            first = min(worst, min(neighbours, key=lambda i: abs(groups[i].rate - groups[worst].rate)))
            groups[first : first + 2] = [groups[first].joined(groups[first + 1])]
        return groups


def _report(
    options: Classes, place: str, sample: Sample, tree: _Tree, factors: Floats, stranded: np.ndarray
) -> None:
    if sample.responded.all():
        sample.warn(f"{place}: every unit is a respondent, so nothing was adjusted. See `design.respondent`.")
    if tree.merges:
        merged = counted(len(tree.merges), "class was", "classes were")
        sample.warn(f"{place}: {merged} merged with a neighbour. The report lists them.")
    if reason := tree.failure(tree.whole):
        sample.warn(f"{place}: even as one class, the sample has {reason}.")
    if options.max_factor is None and factors.max() > _HIGH_FACTOR:
        sample.warn(
            f"{place}: the largest nonresponse factor is {factors.max():.2f}. Set `max_factor` to merge "
            f"classes whose factor is above {_HIGH_FACTOR}."
        )
    if count := int(stranded.any(axis=0).sum()):
        sample.warn(
            f"{place}: in {counted(count, 'replicate')} a class was left with only nonrespondents, whose "
            "weight went to the class above."
        )
