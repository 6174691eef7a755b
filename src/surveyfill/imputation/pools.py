"""Imputation cells, collapsed until each recipient has a pool of donors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.errors import counted
from surveyfill.grouping import Ints, Mask, compact, cross, encode, starts
from surveyfill.levels import describe_cell


@dataclass(frozen=True)
class Pools:
    """A recipient has one pool. A donor can be in several: its own cell's, and those of cells above it."""

    recipient: Ints  # units, rising
    recipient_pool: Ints
    recipient_collapse: Ints  # its position among the step's collapses; −1 if its own cell served it
    donor: Ints  # units, sorted by pool and then rising
    donor_pool: Ints

    @cached_property
    def bounds(self) -> Ints:
        """Pool p's donors are `donor[bounds[p] : bounds[p + 1]]`."""
        return starts(np.bincount(self.donor_pool))

    @property
    def count(self) -> int:
        return len(self.bounds) - 1


@dataclass(frozen=True)
class Collapse:
    """Recipients whose own cell could not serve them."""

    cell: str
    recipients: int
    donors: int
    reason: str
    into: str


@dataclass(frozen=True)
class Match:
    """Recipients, and the units that may donate to them."""

    recipients: Ints
    donors: Ints


def form_pools(
    cells: pl.DataFrame, matches: Sequence[Match], psu: Ints, min_donors: int
) -> tuple[Pools, list[Collapse]]:
    """Serve each recipient from the finest cell that can, dropping the last variable at each try.

    A cell cannot if it has too few donors, or if they all lie in one PSU and a recipient lies in
    another: the replicate that deletes their PSU would leave that recipient no donor. The whole
    sample serves whoever is left.
    """
    levels = ancestry(cells)
    none = np.zeros(0, np.intp)
    parts, collapses, count = [(none, none, none, none)], list[Collapse](), 0
    collapse = np.full(cells.height, -1)
    for match in matches:
        depth_used = np.full(len(match.recipients), -1)
        for depth in reversed(range(len(levels))):
            cell = levels[depth]
            waiting = np.flatnonzero(depth_used < 0)
            if not len(waiting):
                break
            units = match.recipients[waiting]
            serves = _serves(cell, match.donors, units, psu, min_donors) | (depth == 0)
            served = serves[cell[units]] & (cell[units] > 0)
            depth_used[waiting[served]] = depth
            pool, used = compact(cell[units[served]])
            pool_of_cell = np.full(len(serves), -1)
            pool_of_cell[used] = np.arange(len(used))
            donors = match.donors[pool_of_cell[cell[match.donors]] >= 0]
            parts.append((units[served], count + pool, donors, count + pool_of_cell[cell[donors]]))
            count += len(used)
        moved = depth_used < cells.width
        if moved.any():
            group, found = _collapses(
                cells,
                levels[-1],
                Match(match.recipients[moved], match.donors),
                depth_used[moved],
                min_donors,
            )
            collapse[match.recipients[moved]] = len(collapses) + group
            collapses += found
    recipient, recipient_pool, donor, donor_pool = map(np.concatenate, zip(*parts, strict=True))
    # A stable sort of 16-bit keys is a radix sort.
    rising, by_pool = (
        np.argsort(recipient),
        np.argsort(donor_pool.astype(np.min_scalar_type(count)), kind="stable"),
    )
    recipient, recipient_pool = recipient[rising], recipient_pool[rising]
    return Pools(
        recipient, recipient_pool, collapse[recipient], donor[by_pool], donor_pool[by_pool]
    ), collapses


def ancestry(cells: pl.DataFrame) -> list[Ints]:
    """Every unit's cell by the first 0, 1, … variables. Cell 0 holds the units with a blank."""
    found = [np.ones(cells.height, np.intp)]
    for column in cells:
        code, levels = encode(column)
        known = (found[-1] > 0) & (code >= 0)
        keys = np.where(known, found[-1] * len(levels) + code, 0)
        found.append(compact(keys)[0] + int(known.all()))
    return found


def _serves(cell: Ints, donors: Ints, recipients: Ints, psu: Ints, min_donors: int) -> Mask:
    size = cell.max() + 1
    low, high = np.full(size, psu.max()), np.zeros(size, np.intp)
    np.minimum.at(low, cell[donors], psu[donors])
    np.maximum.at(high, cell[donors], psu[donors])
    elsewhere = np.bincount(cell[recipients], psu[recipients] != low[cell[recipients]], size) > 0
    return np.asarray(
        (np.bincount(cell[donors], minlength=size) >= min_donors) & ~((low == high) & elsewhere)
    )


def _collapses(
    cells: pl.DataFrame, cell: Ints, match: Match, depths: Ints, min_donors: int
) -> tuple[Ints, list[Collapse]]:
    """The recipients that were moved, grouped by their own cell: each one's group, and the groups."""
    units = match.recipients
    group, example = cross(*(encode(column.gather(units))[0] + 1 for column in cells))
    donors = np.bincount(cell[match.donors], minlength=cell.max() + 1)
    donors[0] = 0
    collapses = []
    for unit, depth, recipients in zip(units[example], depths[example], np.bincount(group), strict=True):
        reason = "all donors in one PSU"
        if donors[cell[unit]] < min_donors:
            reason = f"fewer than {counted(min_donors, 'donor')}" if cell[unit] else "a blank cell variable"
        own, into = describe_cell(cells, int(unit)), describe_cell(cells[:, : int(depth)], int(unit))
        collapses.append(Collapse(own, int(recipients), int(donors[cell[unit]]), reason, into))
    return group, collapses
