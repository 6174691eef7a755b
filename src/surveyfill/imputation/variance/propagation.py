"""What later steps would have given a recipient, had an earlier step given it other values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfill.imputation.models.regressions import Fitted, Models
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.numerics.grouping import Floats, Ints


@dataclass(frozen=True)
class Dependant:
    """A later step.

    Its numbers move as its model's predictions do, and are then fitted to the rules again.
    """

    problem: ImputationProblem
    models: Models
    copies: bool  # so that the models are only working models

    def values(self, units: Ints, changed: pl.DataFrame, given: pl.DataFrame) -> pl.DataFrame:
        problem, pool = self.problem, self.problem.pool_of_unit[units]
        if self.models:
            before = problem.frame.select(sorted(problem.variables.stored(problem.auxiliaries)))[units]
            after = problem.variables.resolve(before.with_columns(changed), problem.auxiliaries)
            before = problem.frame.select(problem.auxiliaries)[units]
            moves = {name: self._moves(each, before, after, pool) for name, each in self.models.items()}
            given = problem.valid(given.with_columns(given[name] + move for name, move in moves.items()))
        return problem.restored(units, given, changed)[0]

    def _moves(self, fitted: Fitted, before: pl.DataFrame, after: pl.DataFrame, pool: Ints) -> Floats:
        changes = np.nan_to_num(fitted.model.terms(after) - fitted.model.terms(before))
        slopes = fitted.steady_slopes if self.copies else fitted.coefficients
        return np.nan_to_num(fitted.model.predict(slopes, changes, pool)[:, 0])


def propagate(
    dependants: Sequence[Dependant], completed: pl.DataFrame, units: Ints, changed: pl.DataFrame
) -> pl.DataFrame:
    for each in dependants:
        names, rows = each.problem.names, np.flatnonzero(each.problem.pool_of_unit[units] >= 0)
        given = (changed if names[0] in changed else completed[names][units]).select(names)
        moved = each.values(units[rows], changed.drop(names, strict=False)[rows], given[rows])
        source = np.arange(len(units))
        source[rows] = len(units) + np.arange(len(rows))
        changed = changed.with_columns(pl.concat([given, moved], how="vertical_relaxed")[source])
    return changed
