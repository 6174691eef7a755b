"""Predictive mean matching on one prediction (Little 1988), for `pmm` and for the `pmm` models of a chain.

A recipient takes one of the k donors of its pool whose predictions are nearest to its own, with a probability
proportional to weight. If others tie with that donor, it takes any of them in the same way. The logarithm of
the weight is one more predictor (Andridge and Little 2009), so donors match on it as far as it matters.

Shapes: `predicted`, beside the pools' donors; `wanted`, beside the recipients; candidates, recipients × k.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from surveyfill.imputation.donors.drawing import PpsSampler
from surveyfill.imputation.donors.line import DonorLine
from surveyfill.imputation.donors.weight_classes import log_weights
from surveyfill.imputation.models.linear import LinearModel
from surveyfill.imputation.pools import Pools
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.numerics.grouping import Floats, Ints
from surveyfill.schemas.sections.imputation import ImputeStep

LOG_WEIGHT = "\0log weight"


def predicting_from_weight(problem: ImputationProblem) -> ImputationProblem:
    """With one more auxiliary variable, unless the donors' weights are equal."""
    logs = log_weights(problem.weights)
    if not np.ptp(logs[problem.pools.donor]):
        return problem
    frame = problem.frame.with_columns(pl.Series(LOG_WEIGHT, logs))
    return replace(problem, auxiliaries=[*problem.auxiliaries, LOG_WEIGHT], look=lambda: frame)


def prediction_model(options: ImputeStep, problem: ImputationProblem) -> LinearModel:
    return LinearModel.regression(predicting_from_weight(problem) if options.matches_on_weight else problem)


@dataclass(frozen=True)
class MeanMatching:
    """Its methods take positions among the recipients, and give positions among the pools' donors."""

    line: DonorLine
    donor: Ints  # along the line
    weights: Floats  # along the line
    group: Ints  # recipients
    wanted: Floats
    rng: np.random.Generator

    @classmethod
    def of(
        cls,
        pools: Pools,
        predicted: Floats,
        wanted: Floats,
        weights: Floats,
        rng: np.random.Generator,
        resample: Ints | None = None,
    ) -> Self:
        """`resample` lists the positions of the donors to use, and must have some of each pool."""
        donor = np.arange(len(predicted)) if resample is None else resample
        line = DonorLine.of(pools.donor_pool[donor], predicted[donor])
        donor = donor[line.order]
        # So that of two donors at one distance, each is as often the nearer.
        nudged = wanted + rng.choice([-2.0, 2.0], len(wanted)) / line.scale
        return cls(line, donor, weights[donor], pools.recipient_pool, nudged, rng)

    def drawn(self, who: Ints, k: int) -> Ints:
        count = np.minimum(k, self._sizes[who])
        first = self.line.nearest(self.group[who], self.wanted[who], count)
        weights = self.weights.take(first[:, None] + np.arange(k), mode="clip") * (
            np.arange(k) < count[:, None]
        )
        ends = weights.cumsum(axis=1)
        return self._any_that_ties(first + (ends < ends[:, -1:] * self.rng.random((len(who), 1))).sum(axis=1))

    def ranked(self, who: Ints, rank: Ints) -> Ints:
        """The donor that is so many places from the nearest."""
        return self._any_that_ties(
            self.line.ranked(self.group[who], self.wanted[who], rank % self._sizes[who])
        )

    @cached_property
    def _sizes(self) -> Ints:
        return np.diff(self.line.bounds)[self.group]

    @cached_property
    def _ties(self) -> PpsSampler:
        return PpsSampler(self.line.tie, self.line.ties, self.weights)

    def _any_that_ties(self, place: Ints) -> Ints:
        return self.donor[self._ties.at(self.line.tie[place], self.rng.random(len(place)))]
