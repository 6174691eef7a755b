"""The values that each pool's donors have to give."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.imputation.pools import Pools
from surveyfill.numerics.grouping import Ints, Mask, cross, grouped, row_codes, starts
from surveyfill.numerics.threads import unlocked_property


@dataclass(frozen=True)
class DistinctValues:
    """The distinct values in each pool, sorted by pool."""

    of_donor: Ints  # beside `Pools.donor`
    pool: Ints
    frame: pl.DataFrame
    bounds: Ints  # pool p has values `bounds[p]` up to `bounds[p + 1]`
    donor: Ints  # units, by the value that they give
    givers: Ints  # value v is given by `donor[givers[v] : givers[v + 1]]`


@dataclass(frozen=True)
class DonorValues:
    reported: pl.DataFrame  # the step's variables, for every unit
    pools: Pools
    # If the variables matter only through these columns, donors who agree on them count as one value.
    views: pl.DataFrame | None = None
    assumed: pl.DataFrame | None = None  # what each unit would give, if a sensitivity model changes that
    merges: bool = True  # whether donors with equal values count as one

    @property
    def offered(self) -> pl.DataFrame:
        return self.reported if self.assumed is None else self.assumed

    @unlocked_property
    def values(self) -> DistinctValues:
        pools, seen = self.pools, self.offered if self.views is None else self.views
        if not self.merges:
            each = np.arange(len(pools.donor) + 1)
            return DistinctValues(
                each[:-1], pools.donor_pool, self.offered[pools.donor], pools.bounds, pools.donor, each
            )
        value, example = cross(pools.donor_pool, *row_codes(seen[pools.donor]))
        pool, (order, givers) = pools.donor_pool[example], grouped(value)
        frame = self.offered[pools.donor[example]]
        return DistinctValues(value, pool, frame, starts(np.bincount(pool)), pools.donor[order], givers)

    def seen_through(self, views: pl.DataFrame) -> "DonorValues":
        """The same with these `views`, which are known by their names."""
        return self._viewed.setdefault(tuple(views.columns), replace(self, views=views))

    @cached_property
    def _viewed(self) -> dict[tuple[str, ...], "DonorValues"]:
        return {}

    def pool_of_unit(self, kept: Mask | None = None) -> Ints:
        """Each unit's pool if it is a recipient (and, of these, one that is kept), else −1."""
        pool = self.pools.pool_of_unit(self.reported.height)
        return pool if kept is None else np.where(kept, pool, -1)


def like_donors(donor_values: DonorValues) -> Ints:
    """Beside the pools' donors, a code for their pool and their values of all that its recipients lack."""
    pools, codes = donor_values.pools, []
    for column, code in zip(donor_values.reported, row_codes(donor_values.reported), strict=True):
        lacked = np.bincount(
            pools.recipient_pool, column.gather(pools.recipient).is_null().to_numpy(), pools.count
        )
        codes.append(code[pools.donor] * (lacked > 0)[pools.donor_pool])
    return cross(pools.donor_pool, *codes)[0]
