"""Weights under every replicate, kept as factors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from surveyfill.grouping import Floats, Ints, Mask, compact, cross, even_blocks, sum_by


@dataclass(frozen=True)
class Weights:
    """Unit i's weight in column r is `base[i] * psu_factors[psu[i], r] * cell_factors[cell[i], r]`.

    Column 0 is the full sample and the others are replicates. The PSU factors come from the replicate
    design and the cell factors from the weighting. No units × replicates matrix is kept.
    """

    base: Floats  # units
    psu: Ints  # units
    psu_factors: Floats  # PSUs × columns
    cell: Ints  # units
    cell_factors: Floats  # cells × columns

    @classmethod
    def replicated(cls, base: Floats, psu: Ints, psu_factors: Floats) -> Self:
        return cls(base, psu, psu_factors, np.zeros(len(base), np.intp), np.ones((1, psu_factors.shape[1])))

    @classmethod
    def plain(cls, base: Floats) -> Self:
        """The full sample alone."""
        return cls.replicated(base, np.zeros(len(base), np.intp), np.ones((1, 1)))

    @property
    def columns(self) -> int:
        return int(self.psu_factors.shape[1])

    @property
    def full(self) -> Floats:
        """Each unit's weight in the full sample."""
        return self.base * self.psu_factors[:, 0][self.psu] * self.cell_factors[:, 0][self.cell]

    def of(self, units: Ints) -> Floats:
        """The weights of some units: units × columns."""
        return (
            self.base[units, None] * self.psu_factors[self.psu[units]] * self.cell_factors[self.cell[units]]
        )

    def only(self, kept: Mask) -> Self:
        return replace(self, base=self.base * kept)

    def adjusted(self, cell: Ints, factors: Floats) -> Self:
        """These weights times one more factor for each cell and column."""
        joint, unit = cross(self.cell, cell)
        return replace(
            self, cell=joint, cell_factors=self.cell_factors[self.cell[unit]] * factors[cell[unit]]
        )

    def totals(self, group: Ints, size: int, units: Ints, values: Floats | float = 1.0) -> Floats:
        """Σ weight × value over the entries of each group: size × columns.

        Entry k is of unit `units[k]` and belongs to `group[k]`. Entries are first summed by group,
        cell and PSU, so the replicates multiply the number of those sums and not of units.
        """
        cells, psus = len(self.cell_factors), len(self.psu_factors)
        amounts = self.base[units] * values
        pair, pairs = compact(group * cells + self.cell[units])
        sums: Floats | sparse.csr_array
        if len(pairs) * psus <= 4 * len(units):
            sums = sum_by(pair * psus + self.psu[units], len(pairs) * psus, amounts).reshape(-1, psus)
        else:
            sums = sparse.csr_array((amounts, (pair, self.psu[units])), shape=(len(pairs), psus))
        totals = np.zeros((size, self.columns))
        for block in even_blocks(len(pairs), self.columns):
            owner, cell = np.divmod(pairs[block], cells)
            part = (sums[block] @ self.psu_factors) * self.cell_factors[cell]
            first, last = owner[0], owner[-1] + 1
            totals[first:last] += sum_by(owner - first, last - first, part)
        return totals
