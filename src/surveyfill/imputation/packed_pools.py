"""Pools in few bytes, for holding those of hundreds of steps at once."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from surveyfill.imputation.pools import Pools
from surveyfill.numerics.grouping import Ints, starts


@dataclass(frozen=True, eq=False)
class Donors:
    """A step's donors, pool after pool."""

    units: NDArray[np.unsignedinteger[Any]]  # in the narrowest type that holds them
    sizes: Ints  # of each pool

    @classmethod
    def of(cls, pools: Pools) -> "Donors":
        if isinstance(pools, PackedPools):
            return pools.donors
        narrowest = np.min_scalar_type(int(pools.donor.max(initial=0)))
        return cls(pools.donor.astype(narrowest), np.diff(pools.bounds))

    def as_gaps(self) -> bytes:
        """The differences between neighbours, which wrap around: all their lowest bytes, then the next, ….

        The higher bytes are nearly all 0, and so take no room in a compressed file.
        """
        gaps = self.units.astype(f"<u{self.units.itemsize}")
        gaps[1:] -= self.units[:-1]
        return b"".join(plane.tobytes() for plane in gaps.view(np.uint8).reshape(-1, gaps.itemsize).T)

    @classmethod
    def from_gaps(cls, gaps: bytes, width: int, sizes: Ints) -> Self:
        planes = np.frombuffer(gaps, np.uint8).reshape(width, int(sizes.sum()))
        whole = np.column_stack(list(planes)).view(f"<u{width}").ravel()
        return cls(np.cumsum(whole, dtype=f"u{width}"), sizes)


class PackedPools(Pools):
    """`donor` and `donor_pool` take 16 bytes a donor, so only the last few steps in use keep them."""

    donors: Donors

    def __init__(
        self, recipient: Ints, recipient_pool: Ints, recipient_collapse: Ints, donor: Ints, donor_pool: Ints
    ) -> None:
        donors = Donors.of(Pools(recipient, recipient_pool, recipient_collapse, donor, donor_pool))
        vars(self).update(vars(self.holding(recipient, recipient_pool, recipient_collapse, donors)))

    @classmethod
    def of(cls, pools: Pools) -> Self:
        return cls.holding(pools.recipient, pools.recipient_pool, pools.recipient_collapse, Donors.of(pools))

    @classmethod
    def holding(cls, recipient: Ints, pool: Ints, collapse: Ints, donors: Donors) -> Self:
        pools = object.__new__(cls)
        vars(pools).update(recipient=recipient, recipient_pool=pool, recipient_collapse=collapse)
        vars(pools).update(donors=donors, bounds=starts(donors.sizes))
        return pools

    @property
    def donor(self) -> Ints:
        return _units(self.donors)

    @property
    def donor_pool(self) -> Ints:
        return _pools(self.donors)


@lru_cache(maxsize=4)
def _units(donors: Donors) -> Ints:
    return donors.units.astype(np.intp)


@lru_cache(maxsize=4)
def _pools(donors: Donors) -> Ints:
    return np.repeat(np.arange(len(donors.sizes)), donors.sizes)
