"""The stratified jackknife, deleting one PSU or one random group of PSUs at a time."""

import numpy as np

from surveyfill.grouping import Ints, Mask, compact, cross, starts
from surveyfill.replication.replicates import Drawn, Replicates
from surveyfill.schemas.replicates import Jackknife
from surveyfill.seeds import stream

_GROUPS = 100


def jackknife(options: Jackknife, drawn: Drawn) -> Replicates:
    """JKn, which is JK1 in a single stratum.

    Deleting m of a stratum's n PSUs multiplies the rest by n/(n − m), and has the coefficient
    (1 − f)(n − m)/n. That is unbiased for a total even if the groups differ in size. A stratum taken
    with certainty has no replicates. Where strata are combined, one replicate deletes a group in each,
    and a stratum's factors are drawn towards 1 as far as its own coefficient is below the replicate's.
    """
    design, stratum, rate = drawn.design, drawn.psus.stratum, drawn.psus.rate
    sampled, varies = drawn.psus.sampled, drawn.psus.varies

    # Each of these has a value for every PSU.
    pooled, group = stratum, np.arange(len(stratum))
    if varies.sum() > options.max:
        pooled, group = _random_groups(options, stratum, varies, stream(drawn.seed, "jackknife"))
    deleted = cross(pooled, group)[0]
    part = cross(stratum, deleted)[0]
    share = np.bincount(part)[part] / sampled

    replicate = np.full(len(stratum), -1)
    replicate[varies], kept = compact(deleted[varies])
    if len(kept) < varies.sum():
        drawn.warn(
            f"The jackknife deletes {len(kept):,} random groups in place of {varies.sum():,} PSUs, so "
            "standard errors depend a little on the seed. Raise `replicates.groups` for steadier ones."
        )

    # Certain PSUs share one row of factors, and so do those of strata that behave alike.
    kind = cross(*(np.unique(key, return_inverse=True)[1] for key in (rate, share)))[0]
    row, example = cross(np.where(varies, deleted + 1, 0), kind * varies)
    own = (1 - rate) * (1 - share)
    coefficients = np.zeros(len(kept))
    np.maximum.at(coefficients, replicate[varies], own[varies])
    factors = np.ones((len(example), 1 + len(kept)))
    for number, psu in enumerate(np.flatnonzero(varies)[cross(replicate[varies])[1]]):
        rows = np.flatnonzero(varies[example] & (pooled[example] == pooled[psu]))
        psus = example[rows]
        inside = replicate[psus] == number
        # A combined stratum has two groups, so the one that is not deleted is all that is left.
        left = np.where(inside | (stratum[psus] == stratum[psu]), 1 - share[psu], share[psus])
        left = np.where(inside, 1 - share[psus], left)
        damping = np.sqrt((1 - rate[psus]) * left / coefficients[number])
        factors[rows, 1 + number] = 1 + damping * np.where(inside, -1, 1 / left - 1)

    told_apart = compact(pooled)[0][design.psu], deleted[design.psu]
    return Replicates(row[design.psu], factors, coefficients, *told_apart)


def _random_groups(
    options: Jackknife, stratum: Ints, varies: Mask, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Each PSU's stratum after any combining, and its group in it."""
    psus = np.flatnonzero(varies)
    within = compact(stratum[psus])[0]
    sizes = np.bincount(within)
    wanted = options.groups or min(_GROUPS, options.max)
    groups = np.clip(np.rint(wanted * sizes / len(psus)), 2, sizes).astype(np.intp)
    if groups.sum() > options.max:
        spare = max(options.max - 2 * len(sizes), 0)
        groups = 2 + (groups - 2) * spare // max((groups - 2).sum(), 1)
    order = np.lexsort((rng.random(len(psus)), within))
    rank = np.empty(len(psus), np.intp)
    rank[order] = np.arange(len(psus)) - starts(sizes)[within[order]]
    pooled, group = stratum + options.max, np.arange(len(stratum))
    pooled[psus], group[psus] = within % (options.max // 2), rank % groups[within]
    return pooled, group
