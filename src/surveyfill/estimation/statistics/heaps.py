"""How far sampling can move a quantile, and the heaps of equal values that it may then pass.

A sum up to a quantile jumps when the quantile passes a heap, and no slope describes that. With J the greatest
such jump within three standard errors se of the quantile's share, the sum's slope in that share is raised by

    J / (2 se),

so that the interval, of about two standard errors to either side, reaches across the jump. The method is our
own, and errs on the wide side.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from surveyfill.estimation.inference.distribution import Distribution, share_error
from surveyfill.numerics.grouping import Floats
from surveyfill.numerics.weighted import quantile_positions

_REACH = 3  # standard errors
# A household's members share an income without making a heap. One outweighs this many of the heaviest units,
# or this many of the effective size.
_OF_HEAVIEST, _OF_EFFECTIVE = 10, 30


@dataclass(frozen=True)
class Reach:
    """The values that a quantile might as well have had."""

    at: slice  # their positions in the distribution
    width: float  # of the shares that give them
    se: float  # of the share, in a simple random sample of the effective size
    least_heap: float  # as a share

    @classmethod
    def of(cls, own: Distribution, probability: float, size: float, heaviest: float) -> Self:
        se = share_error(probability, size)
        ends = np.clip([probability - _REACH * se, probability + _REACH * se], 0, 1)
        low, high = quantile_positions(own.shares, ends).tolist()
        least_heap = min(_OF_HEAVIEST * heaviest, _OF_EFFECTIVE / size)
        return cls(slice(low, high + 1), float(ends[1] - ends[0]), se, least_heap)

    def jump(self, steps: Floats, passed: Floats) -> float:
        """J, from a sum's steps between successive values, and the share of all units that each passes."""
        return float(np.abs(steps[passed > self.least_heap]).max(initial=0))

    def added_slope(self, jump: float) -> float:
        return jump / (2 * self.se)
