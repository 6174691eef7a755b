"""Several breakdowns as one, so that a single pass over the data serves them all."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from surveyfill.estimation.totals.selection import Selection
from surveyfill.numerics.grouping import Floats, Ints, cross, starts

# Past this many cells, or with fewer units in each, to add them up by domain costs more than another pass.
_MOST_CELLS, _UNITS_IN_A_CELL = 64, 100


@dataclass(frozen=True, eq=False)
class Crossing:
    """The cells of the table of some selections, which have the same `where`."""

    cell: Ints  # every unit's
    size: int
    rows: dict[Selection, Ints]  # each cell's row in a selection's keys, or −1

    @classmethod
    def of(cls, selection: Selection) -> Self:
        return cls(selection.row + 1, selection.size + 1, {selection: np.arange(-1, selection.size)})

    @classmethod
    def fewest(cls, selections: Iterable[Selection]) -> list[Self]:
        found: list[Self] = []
        for selection in selections:
            if found and (both := found[-1]._with(selection)):
                found[-1] = both
            else:
                found.append(cls.of(selection))
        return found

    def _with(self, selection: Selection) -> Self | None:
        cell, example = cross(self.cell, selection.row + 1)
        if len(example) > max(min(_MOST_CELLS, len(cell) // _UNITS_IN_A_CELL), self.size, selection.size + 1):
            return None
        rows = {each: own[self.cell[example]] for each, own in self.rows.items()}
        return type(self)(cell, len(example), rows | {selection: selection.row[example]})

    def cells_of(self, units: Ints) -> Ints:
        """−1 for a unit that is in no domain of any of the selections."""
        is_used = np.any([rows >= 0 for rows in self.rows.values()], axis=0)
        return np.where(is_used, np.arange(self.size), -1).take(self.cell.take(units))

    def by_domain(self, totals: Floats) -> dict[Selection, Floats]:
        """From cells × … to each selection's domains × …."""
        flat = totals.reshape(self.size, -1)
        # A dense product is several times as fast, but would spread what is not finite to every domain.
        is_dense = self.size <= _MOST_CELLS and np.isfinite(flat.sum())
        summed = np.asarray((self._adding.toarray() if is_dense else self._adding) @ flat)
        parts = np.split(summed.reshape(len(summed), *totals.shape[1:]), self._bounds[1:-1])
        return dict(zip(self.rows, parts, strict=True))

    @cached_property
    def _bounds(self) -> Ints:
        return starts(np.array([selection.size for selection in self.rows]))

    @cached_property
    def _adding(self) -> sparse.csr_array:
        """Ones, in the domains of all the selections × cells."""
        rows = np.stack(list(self.rows.values()))
        selection, cell = np.nonzero(rows >= 0)
        entries = (self._bounds[selection] + rows[selection, cell], cell)
        return sparse.csr_array((np.ones(len(cell)), entries), (int(self._bounds[-1]), self.size))
