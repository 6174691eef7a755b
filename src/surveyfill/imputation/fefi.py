"""Fully efficient fractional imputation (Fuller and Kim, section 3)."""

from surveyfill.errors import Warn
from surveyfill.imputation.deck import Deck, WholePool
from surveyfill.imputation.fills import Draws, Gaps
from surveyfill.imputation.records import Shares
from surveyfill.replication.weights import Weights
from surveyfill.schemas.methods import Fefi


def fill(options: Fefi, gaps: Gaps) -> Draws:
    """Every recipient takes its whole pool, so nothing is drawn."""
    return Draws()


def shares(deck: Deck, draws: Draws, weights: Weights, warn: Warn) -> Shares:
    return Shares(spreads=(WholePool(deck, weights, deck.seats()),))
