"""A few donors for each recipient of a joint step, with fractions that meet the `fefi` means.

Fuller and Kim's (2005) equation 18 is applied to all the recipients with one pattern of missing values in one
cell. The target is their weighted mean of their pools' means. The controls are the numbers that they lack,
and indicators of the categories.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np
import polars as pl

from surveyfill.imputation.donors.donor_values import DonorValues, like_donors
from surveyfill.imputation.donors.drawing import PpsSampler
from surveyfill.imputation.fills import Draws
from surveyfill.imputation.fractional.explicit import ExplicitFractions
from surveyfill.imputation.fractional.fraction_regression import (
    Batch,
    Moments,
    adjusted_fractions,
    positive_fractions,
    starting_fractions,
)
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.variance.step_variance import FilledStep
from surveyfill.numerics.grouping import (
    Floats,
    Ints,
    cross,
    divide,
    each_group,
    encode,
    members,
    ranks,
    row_codes,
    starts,
    sum_by,
)
from surveyfill.replication.weights import Weights

_MOST_INDICATORS = 10


@dataclass(frozen=True)
class Controls:
    """Some recipients in their groups. Group g has the controls `columns[bounds[g] : bounds[g + 1]]` of z."""

    problem: ImputationProblem
    units: Ints
    group: Ints  # beside the units
    z: Floats  # every unit × every variable's controls, the numbers first
    columns: Ints
    bounds: Ints
    numbers: Ints  # by group: how many of the variables that it lacks are numbers

    @classmethod
    def of(cls, problem: ImputationProblem, cells: list[str], units: Ints) -> Self:
        lacks = problem.lacking(units)
        codes = row_codes(problem.variables.cells(problem.frame, cells)[units]) if cells else []
        group, example = cross(*(each.astype(np.intp) for each in lacks.values()), *codes)
        names = sorted(problem.names, key=lambda name: not problem.is_number(name))
        each = [_controls(problem, problem.values[name]) for name in names]
        lacked = np.column_stack([lacks[name][example] for name in names])
        used = lacked.repeat([own.shape[1] for own in each], axis=1)
        numbers = lacked[:, [problem.is_number(name) for name in names]].sum(axis=1)
        return cls(
            problem, units, group, np.hstack(each), used.nonzero()[1], starts(used.sum(axis=1)), numbers
        )

    def batches(self, donors: int, columns: int) -> Iterator[tuple[Batch, int]]:
        """Of the groups that have any control; each beside the numbers that it holds for a recipient."""
        counts = np.diff(self.bounds)
        cost = (donors + counts) * columns + donors * counts**2
        # A group's covariances weigh as much as its recipients, if those are few.
        spread = cost + columns * counts**2 // np.bincount(self.group)
        found = Batch.each_of(self.group, counts, spread)
        return ((each, int(cost[each.groups[0]])) for each in found if counts[each.groups[0]])

    def places(self, groups: Ints) -> Ints:
        """In `columns`, groups × K, for groups that all have K controls."""
        return self.bounds[groups, None] + np.arange(self.bounds[groups[0] + 1] - self.bounds[groups[0]])

    def given(self, groups: Ints, donors: Ints) -> Floats:
        """The controls of these groups' donors, in a new last axis."""
        columns = self.columns[self.places(groups)]
        return self.z[donors[..., None], np.expand_dims(columns, tuple(range(1, donors.ndim)))]

    def targets(self, batch: Batch, weights: Weights, drawing: Weights) -> Floats:
        """The recipients' mean of their pools' means: G × C × K."""
        pools, units = self.problem.pools, self.units[batch.rows[batch.is_own]]
        group, pool = batch.is_own.nonzero()[0], self.problem.pool_of_unit[units]
        pair, example = cross(group, pool)
        owner, at = members(pools.bounds, pool[example])
        group, donor, count = group[example], pools.donor[at], len(example)
        owed, held = weights.totals(pair, count, units), drawing.totals(owner, count, donor)
        shares = divide(owed, sum_by(group, len(batch.groups), owed)[group])
        targets = []
        for column in self.columns[self.places(batch.groups)][group].T:
            used = np.flatnonzero(z := self.z[donor, column[owner]])
            means = divide(drawing.totals(owner[used], count, donor[used], z[used]), held)
            targets.append(
                sum_by(group, len(batch.groups), shares * np.where(held == 0, means[:, :1], means))
            )
        return np.stack(targets, axis=2)


def _controls(problem: ImputationProblem, column: pl.Series) -> Floats:
    """Units × the variable's controls."""
    if problem.is_number(column.name):
        y = column.cast(pl.Float64).to_numpy()[:, None]
        known = y[problem.pools.donor][~np.isnan(y[problem.pools.donor])]
        return np.nan_to_num((y - known.mean()) / (known.std() or 1)) if len(known) else y[:, :0]
    codes = encode(column)[0]
    common = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:-1][:_MOST_INDICATORS]
    return np.asarray(1.0 * (codes[:, None] == common))


def select(problem: ImputationProblem, weights: Floats, size: int) -> Draws:
    """Systematic samples along the first variable lacked, from pools with over `size` values."""
    pools, value = problem.pools, like_donors(DonorValues(problem.values, problem.pools))
    order = np.argsort(value, kind="stable")
    distinct = np.bincount(pools.donor_pool[cross(value)[1]], minlength=pools.count)
    units = problem.rng.permutation(pools.recipient[distinct[pools.recipient_pool] > size])
    pool = problem.pool_of_unit[units]
    recipients = np.bincount(pool, minlength=pools.count)
    offsets = (problem.rng.random(pools.count)[pool] + ranks(pool)) / recipients[pool]
    rising = np.argsort(units)
    points = ((offsets[rising, None] + np.arange(size)) / size).ravel()
    line = PpsSampler(pools.donor_pool, pools.bounds, weights[pools.donor[order]])
    donor = pools.donor[order[line.at(np.repeat(pool[rising], size), points)]]
    fraction = np.full(len(donor), 1 / size)
    return Draws.of(np.repeat(units[rising], size), donor, problem.values[donor], fraction=fraction)


def calibrated(
    problem: ImputationProblem, cells: list[str], draws: Draws, drawing: Weights, size: int
) -> Draws:
    """A group whose first mean cannot be met without a negative fraction is left to take all its donors."""
    controls, donor = Controls.of(problem, cells, draws.unit[::size]), draws.donor.reshape(-1, size)
    fraction, kept = np.zeros(donor.shape), np.zeros(len(donor), bool)
    plain = Weights.plain(problem.weights)
    for batch, _ in controls.batches(size, 1):
        z, targets = controls.given(batch.groups, donor[batch.rows]), controls.targets(batch, plain, drawing)
        fewest = np.clip(controls.numbers[batch.groups], 1, z.shape[3])
        fraction[batch.rows], met = positive_fractions(
            z, batch.weights(plain, controls.units), targets, fewest
        )
        kept[batch.rows] = met[:, None] > 0
    return replace(draws, fraction=fraction.ravel()).take(np.flatnonzero(np.repeat(kept, size)))


class JointFractions(ExplicitFractions):
    """In each replicate the fractions are adjusted again, so that the means change as `fefi`'s do."""

    def __init__(self, step: FilledStep, cells: list[str], draws: Draws, drawing: Weights) -> None:
        super().__init__(step.donor_values, draws, step.weights)
        units = np.flatnonzero(self.recipient)
        self.controls, self.drawing = Controls.of(step.problem, cells, units), drawing
        self.size = len(draws.unit) // len(units)
        self.slopes = np.zeros((len(self.controls.columns), drawing.columns))
        for batch, cost in self.controls.batches(self.size, drawing.columns) if drawing.columns > 1 else ():
            self.slopes[self.controls.places(batch.groups)] = self._slopes(batch, cost).swapaxes(1, 2)

    def fractions(self, units: Ints) -> Floats:
        controls, rows = self.controls, np.searchsorted(self.controls.units, units)
        fractions, group = np.empty((len(units), self.size, self.weights.columns)), controls.group[rows]
        for _, at in each_group(np.diff(controls.bounds)[group]):
            slopes = self.slopes[controls.places(group[at])].swapaxes(1, 2)
            fractions[at] = adjusted_fractions(*self._start(group[at], rows[at]), slopes)
        return fractions.reshape(-1, self.weights.columns)

    def _start(self, groups: Ints, rows: Ints) -> tuple[Floats, Floats]:
        at = rows[..., None] * self.size + np.arange(self.size)
        donor, fraction = self.draws.donor[at], self.draws.fraction[at]
        return self.controls.given(groups, donor), starting_fractions(fraction, donor, self.drawing)

    def _slopes(self, batch: Batch, cost: int) -> Floats:
        units = self.controls.units
        each = (
            Moments.of(*self._start(p.groups, p.rows), p.weights(self.weights, units))
            for p in batch.parts(cost)
        )
        moments, targets = reduce(add, each), self.controls.targets(batch, self.weights, self.drawing)
        # A control that the full sample had to give up is held to the shortfall that it has there.
        targets += divide(moments.first[:, :1], moments.weight[:, :1, None]) - targets[:, :1]
        slopes = moments.slopes(targets)[0] * (moments.weight > 0)[..., None]
        slopes[:, 0] = 0
        return np.asarray(slopes)
