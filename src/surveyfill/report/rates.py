"""A count among a whole, with and without weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surveyfill.numerics.grouping import Floats, Mask


@dataclass(frozen=True)
class Rate:
    count: int
    of: int
    weighted: float | None

    @property
    def unweighted(self) -> float | None:
        return self.count / self.of if self.of else None


@dataclass(frozen=True)
class Whole:
    """The units that some rates are among."""

    units: Mask
    weights: Floats

    @cached_property
    def _total(self) -> float:
        return self._weight(self.units)

    def rate(self, part: Mask) -> Rate:
        part = part & self.units
        count = int(np.count_nonzero(part))
        weighted = (self._weight(part) / self._total if count else 0.0) if self._total else None
        return Rate(count, int(np.count_nonzero(self.units)), weighted)

    def _weight(self, units: Mask) -> float:
        return float(np.einsum("i,i", self.weights, units))
