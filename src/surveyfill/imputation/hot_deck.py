"""The random hot deck, with Rao and Shao's replicate shift."""

import numpy as np

from surveyfill.errors import Warn
from surveyfill.grouping import Floats, Ints, sum_by
from surveyfill.imputation.deck import Deck, WholePool
from surveyfill.imputation.fills import Draws, Gaps
from surveyfill.imputation.records import Shares
from surveyfill.replication.weights import Weights
from surveyfill.schemas.methods import HotDeck


def fill(options: HotDeck, gaps: Gaps) -> Draws:
    """One donor for each recipient, with replacement and in proportion to weight."""
    pools = gaps.pools
    weights = gaps.weights[pools.donor]
    shares = weights / sum_by(pools.donor_pool, pools.count, weights)[pools.donor_pool]
    # Each pool's shares add to 1, so pool p takes up the line from p to p + 1.
    points: Floats = pools.recipient_pool + gaps.rng.random(len(pools.recipient))
    found: Ints = np.searchsorted(np.cumsum(shares), points, side="right")
    chosen = np.clip(found, pools.bounds[pools.recipient_pool], pools.bounds[pools.recipient_pool + 1] - 1)
    return Draws(pools.recipient, pools.donor[chosen], np.ones(len(chosen)))


def shares(deck: Deck, draws: Draws, weights: Weights, warn: Warn) -> Shares:
    """In a replicate, any function of an imputed value moves as its mean over the pool's donors does."""
    return Shares(shifts=(WholePool(deck, weights, deck.seats(), is_shift=True),))
