"""Choosing among donors that pass the rules."""

from collections.abc import Callable

import numpy as np
import polars as pl

from surveyfill.imputation.fills import Draws, rows_of
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.numerics.grouping import Floats, Ints, divide, even_blocks, sum_by

# How many other donors' values a residual is measured against.
ALTERNATIVES = 7
# How many donors a recipient tries before its values are adjusted to pass the rules.
MOST_TRIES = 50
# The tries after the first are made in rounds, since few recipients need many.
_ROUNDS = (np.arange(1, 5), np.arange(5, 20), np.arange(20, MOST_TRIES))

# For positions in a list of recipients, and the number of each try: a donor.
Choose = Callable[[Ints, Ints], Ints]
# For recipients and their donors: the values.
Give = Callable[[Ints, Ints], pl.DataFrame]


def draw_passing_donors(
    problem: ImputationProblem,
    units: Ints,
    choose: Choose,
    give: Give | None = None,
    retried: Ints | None = None,
) -> Draws:
    """Each unit's first donor that passes. If none does, its very first, with the values adjusted.

    `retried` limits the further tries to some positions.
    """
    give = give or (lambda _, donors: rows_of(problem.values, donors))
    everyone = np.arange(len(units))
    donor = choose(everyone, np.zeros_like(everyone))
    waiting = everyone if retried is None else retried
    if problem.has_rules:
        waiting = waiting[~problem.passes(units[waiting], give(units[waiting], donor[waiting]))]
    for tries in _ROUNDS if problem.has_rules else ():
        found = np.zeros(len(waiting), bool)
        for block in even_blocks(len(waiting), 10 * len(tries)):
            who = np.repeat(waiting[block], len(tries))
            offered = choose(who, np.tile(tries, len(who) // len(tries)))
            passes = problem.passes(units[who], give(units[who], offered)).reshape(-1, len(tries))
            found[block] = passes.any(axis=1)
            first = offered.reshape(passes.shape)[np.arange(len(passes)), passes.argmax(axis=1)]
            donor[waiting[block]] = np.where(found[block], first, donor[waiting[block]])
        waiting = waiting[~found]
    return Draws.of(units, donor, *problem.mended(units, give(units, donor)))


def at_random(problem: ImputationProblem, pool: Ints, weights: Floats | None = None) -> Choose:
    """With replacement, in proportion to weight. `pool` is of each position, and `weights` beside the donors.

    Under other odds, a draw is kept as often as they allow, so that the models differ by no more than they
    must.
    """
    pools, rng = problem.pools, problem.rng
    weights = problem.weights[pools.donor] if weights is None else weights
    line = PpsSampler(pools.donor_pool, pools.bounds, weights)
    odds = problem.odds(problem.names[0], problem.values.to_series())
    if odds is None:
        return lambda positions, _: pools.donor[line.at(pool[positions], rng.random(len(positions)))]
    tilted = PpsSampler(pools.donor_pool, pools.bounds, weights * odds[pools.donor]).shares
    spare = rng.spawn(1)[0]
    excess = PpsSampler(pools.donor_pool, pools.bounds, np.maximum(tilted - line.shares, 0) + 1e-12 * tilted)

    def choose(positions: Ints, _: Ints) -> Ints:
        first = line.at(pool[positions], rng.random(len(positions)))
        kept = spare.random(len(first)) * line.shares[first] <= tilted[first]
        return pools.donor.take(np.where(kept, first, excess.at(pool[positions], spare.random(len(first)))))

    return choose


def resampled(problem: ImputationProblem) -> Ints:
    """For each pool, as many of its donors as it has, with replacement: their positions, rising."""
    return np.sort(_resample(problem))


def resample_counts(problem: ImputationProblem) -> Floats:
    """Beside the pools' donors, how often each comes in such a resample."""
    return np.bincount(_resample(problem), minlength=len(problem.pools.donor)).astype(np.float64)


def _resample(problem: ImputationProblem) -> Ints:
    bounds, pool = problem.pools.bounds, problem.pools.donor_pool
    return problem.rng.integers(bounds[:-1][pool], bounds[1:][pool])


class PpsSampler:
    """Items sorted by group, and laid out by weight so that group g lies from g to g + 1."""

    def __init__(self, group: Ints, bounds: Ints, weights: Floats) -> None:
        self.bounds = bounds
        self.shares = divide(weights, sum_by(group, len(bounds) - 1, weights)[group])
        self.ends = np.cumsum(self.shares)

    def at(self, group: Ints, points: Floats) -> Ints:
        """The item that lies at each point, from 0 to 1, of its group."""
        # In order, so that each search finds the last one's path in the processor's cache.
        order, found = np.argsort(places := group + points), np.empty(len(points), np.intp)
        found[order] = np.searchsorted(self.ends, places[order], side="right")
        return np.clip(found, self.bounds[group], self.bounds[group + 1] - 1)
