"""Several breakdowns as one, so that a single pass over the data serves them all."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from surveyfill.estimation.totals.selection import Selection
from surveyfill.numerics.grouping import Floats, Ints, cross, sum_by

# Past this many cells, adding them up for each breakdown costs more than another pass.
_MOST_CELLS = 64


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
        if len(example) > max(_MOST_CELLS, self.size, selection.size + 1):
            return None
        rows = {each: own[self.cell[example]] for each, own in self.rows.items()}
        return type(self)(cell, len(example), rows | {selection: selection.row[example]})

    def cells_of(self, units: Ints) -> Ints:
        """−1 for a unit that is in no domain of any of the selections."""
        is_used = np.any([rows >= 0 for rows in self.rows.values()], axis=0)
        return np.where(is_used, np.arange(self.size), -1).take(self.cell.take(units))

    def by_domain(self, selection: Selection, totals: Floats) -> Floats:
        """From cells × … to the selection's domains × …."""
        summed = sum_by(self.rows[selection] + 1, selection.size + 1, totals.reshape(self.size, -1))
        return summed[1:].reshape(selection.size, *totals.shape[1:])
