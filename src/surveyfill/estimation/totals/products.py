"""Weighted totals of many columns of values at once, as one matrix product for each group of units.

With X a group's values, columns × units, and W its weights, units × (1 + R), the totals are X W. Where many
units share their PSU and weighting cell, their values are added up first, and take one row of W.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveyfill.numerics import grouping
from surveyfill.numerics.grouping import Floats, Ints, Mask, cross, even_blocks, stable_order
from surveyfill.numerics.threads import side_by_side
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

    def of(self, columns: Iterable[Floats | Mask]) -> Iterator[Floats]:
        """For columns of values beside the units: groups × some of the columns × (1 + R), in turn."""
        return side_by_side(self._product, self._batches(columns), len(self._order) * self._weights.columns)

    def _batches(self, columns: Iterable[Floats | Mask]) -> Iterator[list[NDArray[Any]]]:
        waiting, held = list[NDArray[Any]](), 0
        for column in columns:
            summed = column if self._bins is None else np.bincount(self._bins, column * self._base)
            waiting.append(summed.take(self._order))
            held += waiting[-1].nbytes // 8 + self.size * self._weights.columns
            if held > grouping.BLOCK:
                yield waiting
                waiting, held = [], 0
        if waiting:
            yield waiting

    def _product(self, columns: list[NDArray[Any]]) -> Floats:
        """Indicators take a byte each, and become numbers only a few units at a time."""
        is_mask, width = np.array([column.dtype == bool for column in columns]), self._weights.columns
        kinds = [own for own in (np.flatnonzero(is_mask), np.flatnonzero(~is_mask)) if len(own)]
        values = [np.stack([columns[at] for at in own]) for own in kinds]
        totals = [np.zeros((self.size, len(own), width)) for own in kinds]
        for block in even_blocks(len(self._order), width + len(columns), scale=0.1):
            group, weights = self._group[block], self._weights.of(self._units[block])
            bounds = list(pairwise([*np.flatnonzero(np.diff(group, prepend=-1)).tolist(), len(group)]))
            for total, every in zip(totals, values, strict=True):
                own = every[:, block].astype(np.float64, copy=False)
                for start, stop in bounds:
                    total[group[start]] += own[:, start:stop] @ weights[start:stop]
        return np.concatenate(totals, axis=1).take(np.argsort(np.concatenate(kinds)), axis=1)
