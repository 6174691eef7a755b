"""Weighted totals of many columns of values at once, as one matrix product for each group of units.

With X a group's values, columns × units, and W its weights, units × (1 + R), the totals are X W. Where many
units share their PSU and weighting cell, their values are added up first, and take one row of W.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from surveyfill.numerics.grouping import Floats, Ints, Mask, cross, even_blocks, stable_order
from surveyfill.replication.weights import Weights


class Products:
    def __init__(self, weights: Weights, units: Ints, group: Ints, size: int) -> None:
        """`group` is beside `units`, and is −1 for one that is in none of the `size` groups."""
        self.size, self._bins = size, None
        alike, example = cross(group + 1, weights.alike(units))
        if 3 * len(example) <= len(units):
            self._bins, self._base, kept = alike, weights.base[units], units[example]
            weights = replace(
                weights, base=np.ones(len(kept)), psu=weights.psu[kept], cell=weights.cell[kept]
            )
            units, group = np.arange(len(example)), group[example]
        self._order = stable_order(group + 1)[np.count_nonzero(group < 0) :]
        self._weights, self._units, self._group = weights, units[self._order], group[self._order]

    def of(self, columns: Iterable[Floats | Mask], count: int) -> Iterator[Floats]:
        """For `count` columns of values beside the units: groups × some of the columns × (1 + R), in turn."""
        columns, rows, width = iter(columns), len(self._order), self._weights.columns
        values = None
        for block in even_blocks(count, rows + self.size * width, scale=4):
            values = np.empty((block.stop, rows)) if values is None else values[: block.stop - block.start]
            for row, column in zip(values, islice(columns, len(values)), strict=True):
                summed = column if self._bins is None else np.bincount(self._bins, column * self._base)
                row[:] = summed.take(self._order)
            yield self._product(values)

    def _product(self, values: Floats) -> Floats:
        totals = np.zeros((self.size, len(values), self._weights.columns))
        for block in even_blocks(len(self._order), self._weights.columns, scale=0.1):
            group, own, weights = self._group[block], values[:, block], self._weights.of(self._units[block])
            for start, stop in pairwise([*np.flatnonzero(np.diff(group, prepend=-1)).tolist(), len(group)]):
                totals[group[start]] += own[:, start:stop] @ weights[start:stop]
        return totals
