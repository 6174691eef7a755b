"""Nested classes, within which some units carry the weight of others."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from surveyfill.errors import counted
from surveyfill.numerics.grouping import Floats, Ints, Mask, compact, cross, divide, each_group, sum_by
from surveyfill.replication.formula import Formula
from surveyfill.replication.weights import Weights
from surveyfill.weighting.linearisation import CalibrationRegression, Linearisation
from surveyfill.weighting.method import Adjustment, ClassSummary, Merge
from surveyfill.weighting.problem import WeightingProblem, column_name


@dataclass(frozen=True)
class Partition:
    """Node 0 is the whole sample, and the nodes are in depth-first order."""

    node: Ints  # units
    parent: list[int]
    names: list[str]  # of each node, within its parent
    merges: tuple[Merge, ...] = ()

    @cached_property
    def depth(self) -> Ints:
        depth = [0] * len(self.parent)
        for index, parent in enumerate(self.parent[1:], start=1):
            depth[index] = depth[parent] + 1
        return np.array(depth, np.intp)

    @cached_property
    def generations(self) -> list[tuple[Ints, Ints]]:
        """The nodes of each depth below the whole sample, from the top down, and their parents."""
        parent = np.array(self.parent, np.intp)
        return [(nodes, parent[nodes]) for depth, nodes in each_group(self.depth) if depth]

    def upward(self, values: Floats) -> Floats:
        """From each node's own values, the sums over it and all below it."""
        sums = values.copy()
        for nodes, parents in reversed(self.generations):
            _add(sums, parents, sums[nodes])
        return sums


def _add(sums: Floats, rows: Ints, values: Floats) -> None:
    code, distinct = compact(rows)
    sums[distinct] += sum_by(code, len(distinct), values)


@dataclass(frozen=True)
class Roles:
    """Who carries weight, and who gives it up. A respondent that does neither keeps its weight."""

    carries: Mask
    gives: Mask
    # A factor that a carrier has before its class's. What it gains by that is taken from the class.
    head_start: Floats | None = None

    @classmethod
    def plain(cls, problem: WeightingProblem) -> "Roles":
        """The respondents carry the weight of the nonrespondents."""
        return cls(problem.sample.responded, ~problem.sample.responded & (problem.full > 0))

    @cached_property
    def inside(self) -> Mask:
        return self.carries | self.gives

    @property
    def carried(self) -> Floats:
        return np.where(self.carries, 1.0 if self.head_start is None else self.head_start, 0.0)

    @property
    def spare(self) -> Floats:
        return self.inside - self.carried


def carry(partition: Partition, roles: Roles, problem: WeightingProblem) -> Adjustment:
    """A class's factor is its whole weight over that of its carriers, in every replicate.

    A giver's weight goes to all carriers in or below its class. In a replicate that leaves a class no
    carrier, that weight moves up to the class above. Shapes: the factors are nodes × (1 + R).
    """
    node, size, full = partition.node, len(partition.parent), problem.full

    carried, spare = _totals(node, size, roles, problem.weights)
    started = carried[:, 0].copy()
    factors = _class_factors(partition, carried, spare, problem)
    if partition.merges:
        merged = counted(len(partition.merges), "class was", "classes were")
        problem.warn(f"{merged} merged with a neighbour. The report lists them.")
    if count := int(((spare[1:, 1:] > 0) & (carried[1:, 1:] == 0)).any(axis=0).sum()):
        cause = f"in {counted(count, 'replicate')} a class was left with only nonrespondents"
        problem.warn(f"{cause}, whose weight went to the class above.")
    linearise = partial(_linearised, partition, roles, carried[:, 0].copy(), spare[:, 0].copy(), full)
    classes = problem.once("summary", lambda: _summary(partition, roles, full, started, factors[:, 0]))
    formula = _formula(node, roles, factors)
    return Adjustment(formula, problem.sample.responded, linearise, partition.merges, classes)


def _totals(node: Ints, size: int, roles: Roles, weights: Weights) -> tuple[Floats, Floats]:
    """The weight that each node's own units carry, and the weight that they have to spare."""
    units = np.flatnonzero(roles.inside)
    if roles.head_start is not None:
        carried, spare = (
            weights.totals(node[units], size, units, share[units]) for share in (roles.carried, roles.spare)
        )
        return carried, spare
    both = weights.totals((node + size * ~roles.carries).take(units), 2 * size, units)
    return both[:size], both[size:]


def _class_factors(partition: Partition, carried: Floats, spare: Floats, problem: WeightingProblem) -> Floats:
    """Nodes × columns. Adds to `carried` and `spare`, in place, what each node gets from those below it."""
    factors = np.ones_like(carried)
    for nodes, parents in reversed(partition.generations):
        factors[nodes] += divide(spare[nodes], carried[nodes])
        _add(spare, parents, spare[nodes] * (carried[nodes] == 0))
        _add(carried, parents, carried[nodes] * factors[nodes])
    if len(stranded := np.flatnonzero((spare[0] != 0) & (carried[0] == 0))):
        cause = f"{column_name(stranded[0])} has no respondent to carry the weight"
        raise problem.error(cause, "A variance needs such respondents in at least two PSUs.")
    factors[0] += divide(spare[0], carried[0])
    for nodes, parents in partition.generations:
        factors[nodes] *= factors[parents]
    return factors


def _formula(node: Ints, roles: Roles, factors: Floats) -> Formula:
    """Units that take no part share one more class, whose factor is 1."""
    node = np.where(roles.inside, node, len(factors))
    factors = np.vstack([factors, np.ones(factors.shape[1])])
    if roles.head_start is None:
        return Formula.table(node, factors)
    cell, unit = cross(node, np.unique(roles.head_start, return_inverse=True)[1])
    entries = (roles.head_start[unit], node[unit], np.arange(len(unit) + 1))
    return Formula(cell, sparse.csr_array(entries, shape=(len(unit), len(factors))), factors)


def _summary(
    partition: Partition, roles: Roles, full: Floats, started: Floats, factors: Floats
) -> ClassSummary:
    """`started` is the weight of each node's own carriers, with their head start."""
    size = len(partition.parent)
    # For each node, three groups: units that take no part or have no weight, givers, and carriers.
    group = 3 * partition.node + (roles.inside.view(np.int8) + roles.carries) * (full > 0)
    counts, sums = np.bincount(group, minlength=3 * size).astype(float), sum_by(group, 3 * size, full)
    givers, carriers, given, carried = (partition.upward(by[at::3]) for by in (counts, sums) for at in (1, 2))
    units, respondents = (givers + carriers).astype(np.intp), carriers.astype(np.intp)
    rate, factor = divide(carried, given + carried), divide(partition.upward(factors * started), carried)
    of_unit = np.where(roles.inside, partition.node, -1)
    return ClassSummary(of_unit, partition.names, partition.depth, units, respondents, rate, factor)


def _linearised(
    partition: Partition, roles: Roles, carried: Floats, spare: Floats, before: Floats, after: Floats
) -> Linearisation:
    """In a single class: a respondent's influence is w (y − ȳ)/p + w ȳ, and a nonrespondent's w ȳ."""
    node, size, final = partition.node, len(partition.parent), after * roles.carries

    def influence_before(influence: Floats) -> Floats:
        weight = partition.upward(sum_by(node, size, final))[:, None]
        total = partition.upward(sum_by(node, size, influence * roles.carries[:, None]))
        # For each node: what a unit of given weight is worth, and what a unit of carriers' weight displaces.
        worth, displaced = np.zeros_like(total), np.zeros_like(total)
        top = np.zeros(1, np.intp)
        for nodes, parents in [(top, top), *partition.generations]:
            left = total[nodes] - weight[nodes] * displaced[parents]
            own = divide(left, (carried + spare)[nodes, None])
            worth[nodes] = np.where(carried[nodes, None] != 0, own, worth[parents])
            displaced[nodes] = displaced[parents] + divide(spare[nodes, None] * worth[nodes], weight[nodes])
        gained = (before * roles.spare)[:, None] * worth[node]
        return np.asarray(influence - final[:, None] * displaced[node] + gained)

    classes = sparse.eye_array(size, format="csr")
    means = CalibrationRegression(node, classes, final, roles.carries.astype(float))
    return Linearisation(means.taking(final), influence_before)
