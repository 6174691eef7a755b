"""The imputation methods, by their name in the spec."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from surveyfill.errors import Warn, counted
from surveyfill.grouping import Floats, Ints
from surveyfill.imputation import fefi, fractional, hot_deck
from surveyfill.imputation.deck import Deck
from surveyfill.imputation.fills import Draws, Fills, Gaps
from surveyfill.imputation.pools import Pools
from surveyfill.imputation.records import Shares
from surveyfill.replication.weights import Weights
from surveyfill.schemas.methods import DonorStep
from surveyfill.seeds import stream
from surveyfill.variables import Variables


@dataclass(frozen=True)
class Method:
    fill: Callable[[Any, Gaps], Draws]
    # The method's part in any total, under the replicates of the weights that it was filled with.
    shares: Callable[[Deck, Draws, Weights, Warn], Shares]


METHODS = {
    "hot_deck": Method(hot_deck.fill, hot_deck.shares),
    "fefi": Method(fefi.fill, fefi.shares),
    "fractional": Method(fractional.fill, fractional.shares),
}


def fill(
    step: DonorStep,
    reported: pl.DataFrame,
    variables: Variables,
    pools: Pools,
    weights: Floats,
    psu: Ints,
    seed: int,
    warn: Warn,
) -> Fills:
    if pools.count and (fewest := int(np.diff(pools.bounds).min())) < step.min_donors:
        warn(f"even the whole sample has only {counted(fewest, 'donor')} for {', '.join(step.variables)}.")
    is_category = step.variables[0] in variables.categories
    rng = stream(seed, "impute", *sorted(step.variables))
    gaps = Gaps(reported.select(step.variables), is_category, pools, weights, psu, rng, warn)
    return Fills(step.variables, pools, METHODS[step.method].fill(step, gaps))
