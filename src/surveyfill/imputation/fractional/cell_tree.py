"""The cells of a joint step's recipients, for all their patterns of missing values at once.

Each pattern has cell variables of its own, and there can be thousands of patterns, so they share one tree.
It has only the cells that hold a recipient, and each finds its donors among its parent's.

Shapes: the paths, recipients × depths, hold each recipient's cell by its first 0, 1, … variables, or −1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from surveyfill.numerics.grouping import Floats, Ints, Mask, compact, cross, grouped, members

# A number is matched in halves, then quarters and eighths, as far as the donors allow.
_HALVINGS = 3


@dataclass
class CellTree:
    """Cell 0 is the whole sample, and cell c has the donors `donor[bounds[c] : bounds[c + 1]]`, rising."""

    units: Ints  # the recipients
    donor: Ints
    paths: Ints
    bounds: Ints = field(init=False)
    depth: Ints = field(init=False)  # where each recipient's path ends so far

    def __post_init__(self) -> None:
        self.bounds, self.depth = np.array([0, len(self.donor)]), np.zeros(len(self.units), np.intp)
        self.paths[:, 0] = 0

    def divide(self, code: Ints, used: Mask) -> None:
        """By one more variable, for the recipients that use it. A blank leaves a recipient without a cell."""
        rows = np.flatnonzero(used & (self._ends >= 0) & (code[self.units] >= 0))
        (parent, parents), levels = compact(self._ends[rows]), int(code.max()) + 2
        cell, keys = compact(parent * levels + code[self.units[rows]] + 1)
        owner, at = members(self.bounds, parents)
        offered = owner * levels + code[self.donor[at]] + 1
        fits = np.isin(offered, keys)
        self.depth += used
        self._add(rows, cell, self.donor[at[fits]], np.searchsorted(keys, offered[fits]))

    def halve(self, pattern: Ints, amounts: Sequence[Floats], seen: Mask, least: int) -> None:
        """Cut cells at the median of each reported number in turn, wherever both halves keep `least` donors.

        Were one half matched and the other left to the whole cell, the cell's imputed values would lean to
        the first. A median is that of the cell's donors and its recipients of one pattern.
        """
        rows = np.flatnonzero(seen.any(axis=0) & (self._ends >= 0))
        cell, example = cross(pattern[rows], self._ends[rows])
        owner, at = members(self.bounds, self._ends[rows[example]])
        unit, cell = np.append(self.units[rows], self.donor[at]), np.append(cell, owner)
        takers, givers = slice(len(rows)), slice(len(rows), None)
        for amount, has in list(zip(amounts, seen, strict=True)) * _HALVINGS if len(rows) else ():
            may_cut = np.zeros(cell.max() + 1, bool)
            may_cut[cell[takers]] = has[rows]
            may_cut &= np.bincount(cell[givers], minlength=len(may_cut)) >= 2 * least
            upper, cut = np.zeros(len(cell), bool), np.flatnonzero(may_cut[cell])
            upper[cut] = _above_median(cell[cut], amount[unit[cut]])
            counts = np.bincount((2 * cell + upper)[givers], minlength=2 * len(may_cut)).reshape(-1, 2)
            cell = 2 * cell + upper * (counts.min(axis=1) >= least)[cell]
            is_needed = np.isin(cell, cell[takers], kind="table")
            unit, cell = unit[is_needed], compact(cell[is_needed])[0]
        self.depth[rows] += 1
        self._add(rows, cell[takers], unit[givers], cell[givers])

    def serving(self, pattern: Ints, psu: Ints, min_donors: int) -> Ints:
        """The depth of each recipient's finest cell that can serve all of its pattern who wait there."""
        sizes, found = np.diff(self.bounds), np.zeros(len(self.units), np.intp)
        low, high = np.zeros((2, len(sizes)), np.intp)
        for ends, extreme in ((low, np.minimum), (high, np.maximum)):
            ends[sizes > 0] = extreme.reduceat(psu[self.donor], self.bounds[:-1][sizes > 0])
        for depth in range(self.depth.max(), 0, -1):
            rows = np.flatnonzero((found == 0) & (self.paths[:, depth] >= 0))
            cell = self.paths[rows, depth]
            group = cross(pattern[rows], cell)[0]
            elsewhere = np.bincount(group, psu[self.units[rows]] != low[cell])[group] > 0
            found[rows[(sizes[cell] >= min_donors) & ~((low == high)[cell] & elsewhere)]] = depth
        return found

    @property
    def _ends(self) -> Ints:
        return np.asarray(self.paths[np.arange(len(self.units)), self.depth])

    def _add(self, rows: Ints, cell: Ints, donor: Ints, donor_cell: Ints) -> None:
        """New cells, numbered from 0, in which these recipients' paths now end."""
        self.paths[rows, self.depth[rows]] = len(self.bounds) - 1 + cell
        order, bounds = grouped(donor_cell, cell.max(initial=-1) + 1)
        self.bounds = np.append(self.bounds, len(self.donor) + bounds[1:])
        self.donor = np.append(self.donor, donor[order])


def _above_median(cell: Ints, amount: Floats) -> Mask:
    table = pl.DataFrame({"cell": cell, "amount": amount}).fill_nan(None)
    above = (pl.col("amount") > pl.col("amount").median().over("cell")).fill_null(False)
    return table.select(above).to_series().to_numpy()
