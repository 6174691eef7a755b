"""Variables as the numbers that donors are matched on: a number itself, or an indicator for each level."""

import numpy as np
import polars as pl

from surveyfill.errors import SpecError
from surveyfill.fitting.glm import MOST_TERMS
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.numerics.grouping import Floats, Ints, encode


def is_ordered(problem: ImputationProblem, name: str) -> bool:
    return problem.is_number(name) or problem.frame.schema[name].is_temporal()


def coordinates(problem: ImputationProblem, name: str, rows: Ints, key: str) -> Floats:
    """Rows × axes. A blank number is NaN, and a blank category has no level."""
    column = problem.frame[name].gather(rows)
    if is_ordered(problem, name):
        return column.to_physical().cast(pl.Float64).to_numpy()[:, None].copy()
    codes, levels = encode(column)
    if len(levels) > MOST_TERMS:
        cause = f"{name} has {len(levels):,} levels, and a distance takes {MOST_TERMS}"
        remedy = "Use it in `cells`, or group its values with `derive`."
        raise SpecError.at(f"{problem.place}.{key}", cause, remedy)
    return np.asarray(codes[:, None] == np.arange(len(levels)), np.float64)
