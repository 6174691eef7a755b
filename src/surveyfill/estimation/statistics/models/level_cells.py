"""The levels and the cells of interactions that a model's rows rest on.

A coefficient compares its own levels with the reference levels. Wherever its variables are crossed with
further categories, it does so at the reference levels of those. The intercept is at all the reference levels.
A number with only two values counts as a category, whose reference is 0.

Shapes: the codes, one for each of the model's members; `of_rows`, (domains × the rows of each) × cells.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse

from surveyfill.estimation.estimator import RowCells
from surveyfill.estimation.statistics.models.regression_fit import RegressionModel
from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.selection import Members
from surveyfill.fitting.glm import Predictor
from surveyfill.numerics.grouping import Ints, Mask, cross, encode, stacked, union

# Some variables that are crossed, each with those of its codes that a row rests on.
_Levels = Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class LevelCells:
    model: RegressionModel
    query: Query  # of the units that count

    def of_coefficients(self) -> RowCells:
        effects = self.model.predictors.effects
        terms = [(), *(factors for effect in effects for factors in effect.factors())]
        rows = []
        for own in ({each.name: self._compared(each, at) for each, at in factors} for factors in terms):
            around = (effect.names for effect in effects if own.keys() <= set(effect.names))
            rows.append(
                [{n: own.get(n, self._reference[n]) for n in self._categories(each)} for each in around]
            )
        return self._cells(rows)

    def of_margins(self, values: pl.Series) -> RowCells:
        """Each has the units with its level, if the variable has levels."""
        if values.name not in self._coded:
            return self._cells([[]] * len(values))
        codes = encode(values.cast((levels := self._coded[values.name][1]).dtype), levels)[0]
        return self._cells([[{values.name: [code] if code >= 0 else [0, 1]}] for code in codes.tolist()])

    def in_one_psu(self, cells: RowCells, psu: Ints | None) -> Mask:
        """Which cells are. Their residuals add to 0 in that PSU, which hides their error.

        A certainty has no error to hide. `psu` is −1 for one; without `psu`, the replicates tell.
        """
        weights, inside = self.query.data.weights, cells.members
        own, some = (weights.psu if psu is None else psu)[inside.unit], np.zeros(cells.size, np.intp)
        some[inside.domain] = own
        has_one = (np.bincount(inside.domain, own != some[inside.domain], cells.size) == 0) & (some >= 0)
        if psu is None:
            has_one[has_one] = (weights.psu_factors[some[has_one]] != 1).any(axis=1)
        return np.asarray(has_one)

    def spread_out(self, psu: Ints | None) -> dict[int, Ints]:
        """For each domain with a level or a cell in one PSU: its other units."""
        cells, inside = self.of_coefficients(), self._members
        alone = self.in_one_psu(cells, psu)[cells.members.domain]
        alone = np.isin(inside.unit, cells.members.unit[alone])
        return {int(own): inside.unit[(inside.domain == own) & ~alone] for own in union(inside.domain[alone])}

    @cached_property
    def _members(self) -> Members:
        return self.query.members()

    @cached_property
    def _coded(self) -> dict[str, tuple[Ints, pl.Series]]:
        """The categories' codes and levels. A fractionally imputed value has the code −1."""
        resolved, units = self.query.data.resolved, self._members.unit
        found = ((p, encode(resolved[p.name].gather(units), p.levels)) for p in self.model.predictors.each)
        return {p.name: own for p, own in found if p.levels is not None or len(own[1]) == 2}

    @cached_property
    def _reference(self) -> dict[str, list[int]]:
        found = {name: [0] for name in self._coded}
        for name in (p.name for p in self.model.predictors.each if p.levels is None and p.name in found):
            found[name] = np.flatnonzero(self._coded[name][1].to_physical() == 0).tolist() or [0, 1]
        return found

    def _categories(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self._coded]

    @staticmethod
    def _compared(predictor: Predictor, term: int) -> list[int]:
        return [0, 1 if predictor.levels is None else term + 1]

    def _cells(self, rows: Sequence[Sequence[_Levels]]) -> RowCells:
        """`rows` are those of one domain."""
        inside, size = self._members, 0
        members, pairs = [], []
        for names in dict.fromkeys(tuple(levels) for row in rows for levels in row if levels):
            codes = {name: self._coded[name][0] for name in names}
            cell, example = cross(inside.domain, *(own + 1 for own in codes.values()))
            members.append((inside.unit, cell + size, inside.fraction))
            for at, levels in (
                (at, own) for at, row in enumerate(rows) for own in row if tuple(own) == names
            ):
                used = np.flatnonzero(np.all([np.isin(codes[n][example], levels[n]) for n in names], axis=0))
                pairs.append((inside.domain[example[used]] * len(rows) + at, used + size, np.ones(len(used))))
            size += len(example)
        row, cell, ones = stacked(pairs)
        of_rows = sparse.csr_array((ones, (row, cell)), (self.query.size * len(rows), size))
        return RowCells(Members(*stacked(members)), of_rows)
