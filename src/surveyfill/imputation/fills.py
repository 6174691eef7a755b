"""What an imputation method is given, and what it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from surveyfill.errors import Warn
from surveyfill.grouping import Floats, Ints
from surveyfill.imputation.pools import Pools


@dataclass(frozen=True)
class Gaps:
    """One step's problem."""

    values: pl.DataFrame  # the step's variables as reported, for every unit
    is_category: bool
    pools: Pools
    weights: Floats  # units
    psu: Ints  # units
    rng: np.random.Generator
    warn: Warn


def _no_ints() -> Ints:
    return np.zeros(0, np.intp)


@dataclass(frozen=True)
class Draws:
    """The donors that were chosen, sorted by unit. A recipient without any takes its whole pool."""

    unit: Ints = field(default_factory=_no_ints)
    donor: Ints = field(default_factory=_no_ints)
    fraction: Floats = field(default_factory=lambda: np.zeros(0))
    # What the method fitted in each pool and needs again in the replicates: pools × k, padded with NaN.
    parameters: Floats = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True)
class Fills:
    variables: Sequence[str]
    pools: Pools
    draws: Draws

    def complete(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The frame with the step's gaps filled. Of a recipient's several values, one stands in for all."""
        source = np.arange(frame.height)
        source[self.pools.recipient] = self.pools.donor[self.pools.bounds[self.pools.recipient_pool]]
        source[self.draws.unit] = self.draws.donor
        return frame.with_columns(
            frame[name].fill_null(frame[name].gather(source)) for name in self.variables
        )
