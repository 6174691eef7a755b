"""The previous respondent stands in for a nonrespondent (Chapman 1976, section 3)."""

from dataclasses import replace

import numpy as np

from surveyfill.numerics.grouping import Ints, Mask, divide, sum_by
from surveyfill.phrases import phrase
from surveyfill.schemas.sections.weighting import Duplicate
from surveyfill.weighting.merging import coded, form_classes
from surveyfill.weighting.method import Adjustment, WeightingMethod
from surveyfill.weighting.partition import Partition, Roles, carry
from surveyfill.weighting.problem import WeightingProblem


def duplicate(options: Duplicate, problem: WeightingProblem) -> Adjustment:
    """A respondent takes on the weight of the nonrespondents that follow it in its cell.

    Its factor is 1 + (Σ w of those nonrespondents)/w.
    The replicates keep those factors, and scale each cell to its own weight. Choosing the stand-ins afresh
    would move weight between neighbours, whose differences would then count as variance twice.
    """
    return carry(*problem.once("classes", lambda: _lined_up(options, problem)), problem)


def _lined_up(options: Duplicate, problem: WeightingProblem) -> tuple[Partition, Roles]:
    sample, full, roles = problem.sample, problem.full, Roles.plain(problem)
    partition = form_classes(coded(options.cells, roles.inside, problem), roles, problem, least=1)
    keys = [sample.variables.codes(sample.frame, name) for name in options.order_by]
    for name, key in zip(options.order_by, keys, strict=True):
        remedy = "It must be known for nonrespondents too."
        problem.at("order_by").require_known(name, (key < 0) & (full > 0), remedy)
    line = np.lexsort([*reversed(keys), partition.node])
    line = line[full[line] > 0]
    stand_in = _stand_ins(partition.node[line], roles.carries[line])
    given = roles.gives[line] & (stand_in >= 0)
    gained = sum_by(line[stand_in[given]], len(full), full[line[given]])
    return partition, replace(roles, head_start=1 + divide(gained, full))


def _stand_ins(node: Ints, responded: Mask) -> Ints:
    """For each place in the line: the last respondent of its class so far, or else the next, or else −1."""
    position = np.arange(len(node))
    previous = np.maximum.accumulate(np.where(responded, position, -1))
    following = np.minimum.accumulate(np.where(responded, position, len(node))[::-1])[::-1]
    padded = np.append(node, -1)
    return np.select([padded[previous] == node, padded[following] == node], [previous, following], -1)


METHOD = WeightingMethod(
    duplicate,
    describe=lambda options: (
        "adjusted by giving a nonrespondent's weight to the respondent before it"
        + phrase(" in order of {}", options.order_by)
        + phrase(" within cells of {}", options.cells)
    ),
    explain=lambda _, unit: unit.multiplied_by(
        "Letting respondents stand in for the nonrespondents after them", ", by {},"
    ),
)
