"""Fuller and Kim's (2005) replication for fully efficient fractional imputation.

A recipient takes the value of every donor i in its pool. In replicate r that value has the fraction

    f_i(r) = w_i(r) / Σ w_k(r),

where the sum runs over the pool's donors, and r = 0 is the full sample (their equations 12 and 15). So a
function g of the recipient's value counts as Σ f_i(r) g(y_i). A replicate that leaves a pool without donors
keeps the full sample's fractions. Donors are never paired with recipients: the sum is found once for all
the recipients that share a pool and the other inputs of g.

Shapes: weights, units × (1 + R), held as factors; pool, (units,); mixture, rows × distinct values, which
holds g; the donor means, rows × (1 + R).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from surveyfill.imputation.donors.donor_values import DonorValues
from surveyfill.imputation.variance.records import Factor, Multiplier, Records
from surveyfill.numerics.grouping import (
    Floats,
    Ints,
    Mask,
    blocks,
    compact,
    cross,
    divide,
    even_blocks,
    grouped,
    members,
    row_codes,
    stable_order,
    starts,
    sum_by,
    union,
)
from surveyfill.numerics.threads import unlocked_property
from surveyfill.replication.deferred import fits_a_table
from surveyfill.replication.weights import Weights
from surveyfill.schemas.sql.broadcasting import blank_unless


@dataclass(frozen=True)
class FefiFractions:
    is_shift: ClassVar[bool] = False

    donor_values: DonorValues
    weights: Weights
    pool: Ints  # for every unit; −1 if it has no part in this contribution
    overwrites: bool = False  # give the donors' values even where one was reported

    @classmethod
    def of(cls, donor_values: DonorValues, weights: Weights) -> Self:
        """For all the recipients of these pools."""
        return cls(donor_values, weights, donor_values.pool_of_unit())

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(self.donor_values.reported.columns)

    @unlocked_property
    def recipient(self) -> Mask:
        return self.pool >= 0

    @unlocked_property
    def pool_weights(self) -> Floats:
        pools = self.donor_values.pools
        if self._value_weights is not None:
            return sum_by(self.donor_values.values.pool, pools.count, self._value_weights)
        return self.weights.totals(pools.donor_pool, pools.count, pools.donor)

    @unlocked_property
    def _value_weights(self) -> Floats | None:
        """The weight of each value's donors, values × columns, if many share each value, as in a category."""
        if not self.donor_values.merges:
            return None
        values, donors = self.donor_values.values, self.donor_values.pools.donor
        if 4 * len(values.pool) > len(donors) or not fits_a_table(len(values.pool), self.weights.columns):
            return None
        return self.weights.totals(values.of_donor, len(values.pool), donors)

    def overwriting(self, units: Ints, pool: Ints | int) -> Self:
        """As if these units alone had been recipients, in these pools, whatever they reported."""
        own = np.full(len(self.pool), -1)
        own[units] = pool
        return replace(self, pool=own, overwrites=True)

    def widths(self, units: Ints) -> Ints:
        return np.diff(self.donor_values.values.bounds)[self.pool[units]]

    def expand(self, records: Records) -> Iterator[Records]:
        values = self.donor_values.values
        records = self._emptied(records.take(stable_order(self._pools(records))))
        pool = self._pools(records)
        for block in blocks(np.diff(values.bounds)[pool] * self.weights.columns, scale=4):
            owner, value = members(values.bounds, pool[block])
            row, used = compact(value)
            shape = (len(used), len(values.pool))
            mixture = sparse.csr_array((np.ones(len(used)), used, np.arange(len(used) + 1)), shape=shape)
            pairs = self._given(records.take(block.start + owner), value)
            yield pairs.times(Multiplier(row, self.donor_means(mixture, values.pool[used]), self, mixture))

    def average(self, records: Records, factors: Sequence[Factor]) -> Iterator[Records]:
        """Evaluate the factors once for each profile (a pool and the other inputs) and value."""
        own = self._emptied(records.keeping(frozenset().union(*(factor.inputs for factor in factors))))
        seen = [own.frame[name] for name in sorted(self.variables) if name in own.frame]
        seen += [column for factor in factors for column in factor.context(own.frame, self.variables)]
        profile, example = cross(self._pools(records), *row_codes(seen))
        pool = self._pools(records)[example]
        splits = any(factor.slot is not None for factor in factors)
        if self.donor_values.merges and not splits and len(pool) == len(union(pool)):
            # With one profile to a pool, to find its distinct values costs more than it saves.
            unmerged = replace(self, donor_values=replace(self.donor_values, merges=False))
            yield from unmerged.average(records, factors)
            return
        values = self.donor_values.values
        order, bounds = grouped(profile)
        widths = np.diff(values.bounds)[pool]
        for block in blocks(widths + self.weights.columns * (widths if splits else 1), scale=0.5):
            owner, value = members(values.bounds, pool[block])
            # The "unit" of a pair is its position, so that it can be found after some are dropped.
            pairs = Records.start(np.arange(len(owner)), own.frame[example[block][owner]], records.domains)
            pairs = self._given(pairs, value).apply(factors, keep=frozenset())
            if not len(pairs):
                continue
            row, first = cross(owner[pairs.unit], pairs.domain)
            row_owner, row_domain = owner[pairs.unit[first]], pairs.domain[first]
            shape = (len(first), len(values.pool))
            mixture = sparse.csr_array((pairs.value, (row, value[pairs.unit])), shape=shape)
            table = self.donor_means(mixture, pool[block][row_owner])
            row_bounds = starts(np.bincount(row_owner, minlength=block.stop - block.start))
            inside = order[bounds[block.start] : bounds[block.stop]]
            for part in blocks(np.diff(row_bounds)[profile[inside] - block.start]):
                index, rows = members(row_bounds, profile[inside[part]] - block.start)
                out = records.take(inside[part][index])
                out = replace(out, domain=out.domains.merge(out.domain, row_domain[rows]))
                yield out.times(Multiplier(rows, table, self, mixture))

    def _pools(self, records: Records) -> Ints:
        return records.pools[self.variables] if self.variables in records.pools else self.pool[records.unit]

    def _emptied(self, records: Records) -> Records:
        """Blank the values that donors are to give."""
        columns = []
        for name in self.variables.intersection(records.frame.columns):
            own, reported = records.frame[name], self.donor_values.reported[name].gather(records.unit)
            keeps_some = reported.count() and not self.overwrites
            columns.append(blank_unless(own, reported.is_not_null()) if keeps_some else own.clear(len(own)))
        return records.with_values(columns)

    def _given(self, records: Records, value: Ints) -> Records:
        columns = []
        for name in self.variables.intersection(records.frame.columns):
            own, offered = records.frame[name], self.donor_values.values.frame[name].gather(value)
            columns.append(own.fill_null(offered) if own.count() or own.dtype != offered.dtype else offered)
        return records.with_values(columns)

    def donor_means(self, mixture: sparse.csr_array, pool: Ints) -> Floats:
        """Σ mixture × fraction over the values of each row's pool: rows × columns."""
        held = self.pool_weights.take(pool, axis=0)
        if self.pool_weights.all():
            return np.divide(self._donor_sums(mixture), held, out=held)
        means = divide(self._donor_sums(mixture), held)
        return np.where(held == 0, means[:, :1], means)

    def _donor_sums(self, mixture: sparse.csr_array) -> Floats:
        if self._value_weights is not None:
            return np.asarray(mixture @ self._value_weights)
        rows, value = mixture.shape[0], mixture.indices.astype(np.intp)
        sizes, used = np.diff(self.donor_values.values.givers), union(value)
        # With few rows to a pool, sum straight over donors. With many, first sum donors by value.
        if sizes[value].sum() <= 2 * sizes[used].sum():
            return self._totals(
                np.repeat(np.arange(rows), np.diff(mixture.indptr)), rows, value, mixture.data
            )
        sums = np.zeros((rows, self.weights.columns))
        for block in even_blocks(len(used), self.weights.columns):
            count = block.stop - block.start
            sums += mixture[:, used[block]] @ self._totals(
                np.arange(count), count, used[block], np.ones(count)
            )
        return sums

    def _totals(self, row: Ints, size: int, value: Ints, amount: Floats) -> Floats:
        """In each row, Σ amount × the weight of the value's donors: size × columns."""
        values = self.donor_values.values
        if len(values.donor) > len(values.pool):
            entry, value = members(values.givers, value)
            row, amount = row[entry], amount[entry]
        return self.weights.totals(row, size, values.donor[value], amount)
