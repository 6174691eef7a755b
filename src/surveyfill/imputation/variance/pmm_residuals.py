"""Residual transfer for what a working regression misses of the values that a chain's `pmm` copied.

The regression carries the donors' mean and spread into the replicates, which is all that a quadratic function
of the value depends on. A threshold also depends on which values the donors have. So we fit a quadratic in y
to the function g, using the recipient's value and 23 neighbouring donors'. The recipient's residual is

    (g(y*) − ĝ(y*)) / √(1 − h),

where h is its leverage in that fit. In each replicate it is reweighted as the donor is (Yang and Kim 2017).

Shapes: the values that are tried, and their coefficients, recipients × 24.
"""

import numpy as np
import polars as pl

from surveyfill.imputation.models.chain import Chain, ChainVariable
from surveyfill.imputation.pools import Pools
from surveyfill.imputation.variance.perturbations import Perturbations
from surveyfill.imputation.variance.residual_transfer import ResidualTransfer
from surveyfill.numerics.grouping import Floats, Ints, divide

_NEIGHBOURS = 23


def curvature(chain: Chain, item: ChainVariable, own: pl.DataFrame) -> ResidualTransfer:
    """`own` holds the values that the item's recipients were given."""
    problem, pools, conditional = chain.problem, item.pools, chain.conditional(item, set())
    model, y = conditional.model, problem.assumed_number(item.name)(conditional.reported)
    slopes = model.solved(conditional.reported[:, None])
    fitted = model.predict(slopes, model.z, pools.donor_pool)[:, 0]
    predicted = model.predict(slopes, *conditional.recipients)[:, 0]
    order = np.lexsort((problem.rng.random(len(y)), fitted, pools.donor_pool))
    donor = _likeliest(pools, (y[order], item.numbers(own[item.name])), (fitted[order], predicted))
    others = y[order][_around(pools, donor)]

    entry = np.repeat(np.arange(len(donor)), 1 + _NEIGHBOURS)
    tried = np.column_stack([item.numbers(own[item.name]), others])
    given = own[entry]
    values = item.moving(given, chain.tried(item, pools.recipient[entry], given, tried.ravel()))
    coefficients = _residual_of_first(item.numbers(values[item.name]).reshape(tried.shape))
    perturbations = Perturbations(problem.units, pools.recipient, entry, coefficients.ravel(), values)
    return ResidualTransfer(perturbations, pools.donor[order[donor]], np.ones(len(donor)))


def _likeliest(pools: Pools, values: tuple[Floats, Floats], predictions: tuple[Floats, Floats]) -> Ints:
    """A chain keeps no donors. This finds one with the recipient's value and the nearest prediction.

    Each pair is the donors' and the recipients'.
    """
    count, prediction = len(pools.donor), np.concatenate(predictions)
    level = np.unique(np.concatenate(values), return_inverse=True)[1]
    key = np.concatenate([pools.donor_pool, pools.recipient_pool]) * (level.max() + 1.0) + level
    key += (prediction - prediction.min()) / (3 * np.ptp(prediction) or 1)
    order, wanted = np.argsort(key[:count], kind="stable"), key[count:]
    line, first, stop = key[order], pools.bounds[pools.recipient_pool], pools.bounds[pools.recipient_pool + 1]
    # Where the prediction ties too, the recipients take turns.
    low, high = np.searchsorted(line, wanted), np.searchsorted(line, wanted, "right")
    above = np.minimum(low + np.arange(len(wanted)) % np.maximum(high - low, 1), stop - 1)
    below = np.maximum(above - 1, first)
    is_below = np.abs(line[below] - wanted) < np.abs(line[above] - wanted)
    return np.asarray(order[np.where(is_below, below, above)])


def _around(pools: Pools, donor: Ints) -> Ints:
    """Recipients × neighbours: the positions next to the donor's. In a small pool they repeat."""
    first, stop = pools.bounds[pools.recipient_pool, None], pools.bounds[pools.recipient_pool + 1, None]
    start = np.maximum(np.minimum(donor[:, None] - _NEIGHBOURS // 2, stop - 1 - _NEIGHBOURS), first)
    position = start + np.arange(_NEIGHBOURS) % np.maximum(stop - first - 1, 1)
    return np.asarray(np.minimum(position + (position >= donor[:, None]), stop - 1))


def _residual_of_first(y: Floats) -> Floats:
    """For rows of values: the coefficients of the first one's standardised residual from a parabola."""
    offsets = divide(y - y[:, :1], y.std(axis=1, keepdims=True))
    terms = offsets[:, :, None] ** np.arange(3)
    hat = (terms @ np.linalg.pinv(terms.swapaxes(1, 2) @ terms, 1e-10, hermitian=True)[:, :, :1])[:, :, 0]
    left = 1 - hat[:, :1]
    return np.asarray((np.eye(1, y.shape[1]) - hat) * (left > 1e-6) / np.sqrt(np.maximum(left, 1e-6)))
