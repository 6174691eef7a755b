"""Weighting classes from a tree of binary splits on response.

This is automatic interaction detection, AID (Morgan and Sonquist 1963; Chapman 1976, section 3.3).
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import chdtrc

from surveyfill.errors import listed
from surveyfill.numerics.grouping import Floats, Ints, Mask, compact, divide, sum_by
from surveyfill.phrases import names
from surveyfill.schemas.sections.weighting import Tree
from surveyfill.variables.levels import label
from surveyfill.weighting.merging import coded
from surveyfill.weighting.method import Adjustment, WeightingMethod
from surveyfill.weighting.partition import Partition, Roles, carry
from surveyfill.weighting.problem import WeightingProblem

_LARGE_FACTOR = 5


def tree(options: Tree, problem: WeightingProblem) -> Adjustment:
    """The full sample grows the tree, and its leaves are the classes of every replicate.

    Each split maximises W₁ W₂ (p₁ − p₂)²/(W₁ + W₂), where W is a side's weight and p its response rate.
    Shapes: the factors are nodes × (1 + R).
    """
    roles, variables = Roles.plain(problem), problem.sample.variables
    categories = variables.categories | variables.levels.keys()

    def grown() -> Partition:
        predictors = [
            _Predictor(values, code, _is_ordered(values) and values.name not in categories)
            for values, code in coded(options.predictors, problem.full > 0, problem)
        ]
        return _grown(options, predictors, problem.full, roles.carries)

    partition = problem.once("classes", grown)
    if len(partition.parent) == 1 and roles.gives.any():
        problem.warn(
            "no split of the sample shows a difference in response, so it is one class. "
            "Raise `significance` or lower `min_respondents` to split it all the same."
        )
    adjustment = carry(partition, roles, problem)
    largest = adjustment.formula.parameters[:, 0].max()
    problem.warn_of_large_factor(largest, _LARGE_FACTOR, "A `trim` step can cap it.")
    return adjustment


def _is_ordered(values: pl.Series) -> bool:
    return values.dtype.is_numeric() or values.dtype.is_temporal()


@dataclass(frozen=True)
class _Split:
    explained: float  # the weighted sum of squares of response between its two sides
    p_value: float  # an upper bound, which allows for the number of splits that were tried
    sides: list[tuple[str, Ints]]  # each one's name and units


@dataclass(frozen=True)
class _Predictor:
    values: pl.Series
    code: Ints
    is_ordered: bool  # or else any levels may go together

    def split(self, units: Ints, full: Floats, responded: Mask, least: int) -> _Split | None:
        """The best split that leaves `least` respondents on each side. Units with a blank go to neither."""
        units = units[self.code[units] >= 0]
        level, present = compact(self.code[units])
        weight, size, answered = full[units], len(present), responded[units].astype(float)
        sums = np.column_stack([sum_by(level, size, v) for v in (answered, weight * answered, weight)])
        # The best split of a category is between two levels that are neighbours by their response rate.
        order = np.arange(size) if self.is_ordered else np.argsort(sums[:, 1] / sums[:, 2], kind="stable")
        left, whole = np.cumsum(sums[order], axis=0)[:-1], sums.sum(axis=0)
        allowed = (left[:, 0] >= least) & (whole[0] - left[:, 0] >= least)
        if not allowed.any() or answered.all():
            return None
        rate = whole[1] / whole[2]
        squares = (left[:, 1] - rate * left[:, 2]) ** 2 * whole[2]
        explained = divide(squares, left[:, 2] * (whole[2] - left[:, 2])) * allowed
        cut = int(np.argmax(explained))
        if explained[cut] <= 1e-12 * whole[2]:
            return None
        first = np.isin(level, order[: cut + 1])
        statistic = _chi_square(first, weight, answered, rate)
        tried = int(allowed.sum()) if self.is_ordered else 2.0 ** min(size - 1, 1000) - 1
        p_value = min(tried * chdtrc(1, statistic), chdtrc(size - 1, statistic))
        return _Split(explained[cut], float(p_value), self._named(units[first], units[~first]))

    def _named(self, *sides: Ints) -> list[tuple[str, Ints]]:
        name = self.values.name
        if self.is_ordered:
            edge = label(self.values[int(sides[0][np.argmax(self.code[sides[0]])])])
            return [(f"{name} ≤ {edge}", sides[0]), (f"{name} > {edge}", sides[1])]
        examples = [side[np.unique(self.code[side], return_index=True)[1]] for side in sides]
        levels = [listed([label(v) for v in self.values.gather(e[:12])], 12, len(e)) for e in examples]
        return [(f"{name} = {text}", side) for text, side in zip(levels, sides, strict=True)]


def _chi_square(first: Mask, weight: Floats, answered: Floats, rate: float) -> float:
    """The squared difference between two sides' weighted rates, over its variance if all respond alike."""
    contrast = np.where(first, weight / weight[first].sum(), -weight / weight[~first].sum())
    return float((contrast @ answered) ** 2 / (rate * (1 - rate) * (contrast @ contrast)))


def _grown(options: Tree, predictors: list[_Predictor], full: Floats, responded: Mask) -> Partition:
    node = np.zeros(len(full), np.intp)
    parent: list[int] = []
    titles: list[str] = []
    waiting = [(0, "the whole sample", np.flatnonzero(full > 0))]
    while waiting:
        above, name, units = waiting.pop()
        node[units] = index = len(parent)
        parent.append(above)
        titles.append(name)
        splits = [each.split(units, full, responded, options.min_respondents) for each in predictors]
        limit = np.inf if options.significance == 1 else options.significance / len(predictors)
        if found := [split for split in splits if split and split.p_value <= limit]:
            best = max(found, key=lambda split: split.explained)
            waiting += [(index, *side) for side in reversed(best.sides)]
    return Partition(node, parent, titles)


METHOD = WeightingMethod(
    tree,
    describe=lambda options: (
        f"adjusted for nonresponse within the leaves of a tree (AID) on {names(options.predictors)}"
    ),
    explain=lambda _, unit: unit.multiplied_by(
        "The adjustment for nonresponse", ", in the leaves of a tree on {},"
    ),
)
