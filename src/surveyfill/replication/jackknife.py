"""The stratified jackknife, deleting one PSU or one random group of PSUs at a time."""

import numpy as np

from surveyfill import limits
from surveyfill.errors import DataError, Warn
from surveyfill.grouping import Floats, Ints, Mask, compact, cross, starts
from surveyfill.replication.design import SampleDesign
from surveyfill.replication.replicates import Replicates
from surveyfill.schemas.methods import Jackknife
from surveyfill.seeds import stream

_GROUPS = 100


def jackknife(options: Jackknife, design: SampleDesign, seed: int, warn: Warn) -> Replicates:
    """JKn, which is JK1 in a single stratum.

    Deleting m of a stratum's n PSUs multiplies the rest by n/(n − m), and has the coefficient
    (1 − f)(n − m)/n. That is unbiased for a total even if the groups differ in size. A stratum taken
    with certainty has no replicates. Where strata are combined, one replicate deletes a group in each,
    and a stratum's factors are drawn towards 1 as far as its own coefficient is below the replicate's.
    """
    psu_unit = cross(design.psu)[1]
    stratum, rate = design.stratum[psu_unit], design.rate[psu_unit]
    sampled = np.bincount(stratum)[stratum]
    varies, lonely = (rate < 1) & (sampled > 1), (rate < 1) & (sampled == 1)

    # Each of these has a value for every PSU.
    pooled, group = stratum, np.arange(len(stratum))
    if varies.sum() > options.max:
        pooled, group = _random_groups(options, stratum, varies, stream(seed, "jackknife"))
    deleted = cross(pooled, group)[0]
    part = cross(stratum, deleted)[0]
    share = np.bincount(part)[part] / sampled

    replicate = np.full(len(stratum), -1)
    replicate[varies], kept = compact(deleted[varies])
    if len(kept) + lonely.sum() > limits.REPLICATES:
        cause = f"`center` would take the replicates past {limits.REPLICATES:,}"
        raise DataError.at("design.lonely_psu", cause, "Use `collapse`.")
    if len(kept) < varies.sum():
        warn(
            f"The jackknife deletes {len(kept):,} random groups in place of {varies.sum():,} PSUs, so "
            "standard errors depend a little on the seed. Raise `replicates.groups` for steadier ones."
        )

    # Certain PSUs share one row of factors, and so do those of strata that behave alike.
    kind = cross(*(np.unique(key, return_inverse=True)[1] for key in (rate, share)))[0]
    row, example = cross(np.where(varies | lonely, deleted + 1, 0), kind * varies)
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

    centered, more = _centered(row, len(example), rate, lonely)
    return Replicates(
        row[design.psu],
        np.hstack([factors, centered]),
        np.concatenate([coefficients, more]),
        compact(pooled)[0][design.psu],
        deleted[design.psu],
    )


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


def _centered(row: Ints, rows: int, rate: Floats, lonely: Mask) -> tuple[Floats, Floats]:
    """For each lonely PSU, a replicate that measures its total against the mean of the random PSUs."""
    psus, count = np.flatnonzero(lonely), int((rate < 1).sum())
    factors = np.ones((rows, len(psus)))
    if not len(psus):
        return factors, np.zeros(0)
    factors[row[rate < 1]] = count / (count - 1)
    factors[row[psus], np.arange(len(psus))] = 0
    return factors, (1 - rate[psus]) * ((count - 1) / count) ** 2
