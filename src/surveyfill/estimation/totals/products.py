"""Weighted totals of many columns of values at once, as one matrix product for each group of units.

With X a group's values, columns × units, and W its weights, units × (1 + R), the totals are X W. Where many
units share their PSU and weighting cell, their values are added up first, and take one row of W. For a
few columns of values it costs more to form W than to use it, so each goes through the weights' factors.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveyfill.numerics.grouping import Floats, Ints, Mask, cross, even_blocks, stable_order
from surveyfill.replication.weights import Weights


class Products:
    def __init__(self, weights: Weights, units: Ints, group: Ints, size: int) -> None:
        """`group` is beside `units`, and is −1 for one that is in none of the `size` groups."""
        self.size, self._bins = size, None
        alike, example = weights.alike(units, group + 1)
        if 3 * len(example) <= len(units):
            self._bins, self._base, kept = alike, weights.base[units], units[example]
            weights = replace(
                weights, base=np.ones(len(kept)), psu=weights.psu[kept], cell=weights.cell[kept]
            )
            units, group = np.arange(len(example)), group[example]
        self._order = stable_order(group + 1)[np.count_nonzero(group < 0) :]
        self._weights, self._units, self._group = weights, units[self._order], group[self._order]
        self._most_by_factors = self._columns_that_pay_for_forming() if weights.is_factored else 0

    def _columns_that_pay_for_forming(self) -> float:
        """The cost of forming W, over that of one column's totals by the factors. The ratios are measured."""
        rows, columns = len(self._units), self._weights.columns
        cells = len(cross(self._group, self._weights.cell[self._units])[1])
        return rows * columns / max(4 * rows + (cells + rows / 8) * columns, 1)

    def of(self, columns: Sequence[Floats | Mask]) -> Floats:
        """For columns of values beside the units: groups × those columns × (1 + R)."""
        totals, rows = np.empty((self.size, len(columns), self._weights.columns)), len(self._order)
        # Indicators take a byte each, and become numbers only a few units at a time.
        is_mask = np.array([column.dtype == bool and self._bins is None for column in columns])
        for kind, own in (
            (np.dtype(bool), np.flatnonzero(is_mask)),
            (np.dtype(float), np.flatnonzero(~is_mask)),
        ):
            for block in even_blocks(len(own), rows * kind.itemsize // 8, scale=4):
                values = np.empty((block.stop - block.start, rows), kind)
                for row, at in zip(values, own[block], strict=True):
                    summed = (
                        columns[at]
                        if self._bins is None
                        else np.bincount(self._bins, columns[at] * self._base)
                    )
                    row[:] = summed.take(self._order)
                totals[:, own[block]] = self._product(values)
        return totals

    def _product(self, values: NDArray[Any]) -> Floats:
        if len(values) < self._most_by_factors:
            return np.stack([self._weights.totals(self._group, self.size, self._units, x) for x in values], 1)
        totals = np.zeros((self.size, len(values), self._weights.columns))
        for block in even_blocks(len(self._order), min(self._weights.columns + len(values), 400), scale=0.1):
            group, weights = self._group[block], self._weights.of(self._units[block])
            own = values[:, block].astype(np.float64, copy=False)
            for start, stop in pairwise([*np.flatnonzero(np.diff(group, prepend=-1)).tolist(), len(group)]):
                totals[group[start]] += own[:, start:stop] @ weights[start:stop]
        return totals
