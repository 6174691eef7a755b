"""The imputation methods, by their name in the spec."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from surveyfill.errors import Warn
from surveyfill.imputation import fefi, fractional, hot_deck
from surveyfill.imputation.deck import Deck
from surveyfill.imputation.fills import Draws, Gaps
from surveyfill.imputation.records import Shares
from surveyfill.replication.weights import Weights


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
