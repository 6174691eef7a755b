"""Variance by Taylor linearisation (Woodruff 1971; Wolter 2007).

Each unit's influence is its weight times the estimate's slope in its values, less what the weighting fixes.
With t_hi the total influence of PSU i in stratum h, which has n_h PSUs and the sampling fraction f_h,

    V = Σ_h (1 − f_h) n_h/(n_h − 1) Σ_i (t_hi − t̄_h)².

Shapes: the influence, units × k, for k rows of an estimate at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surveyfill.estimation.variance.scores import Scores
from surveyfill.numerics.grouping import Floats, Ints, cross, divide, sum_by
from surveyfill.replication.design import SampleDesign

# From the units' weighted influence after a weighting step, units × k, to that before it.
Backward = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Taylor:
    design: SampleDesign
    steps: Sequence[Backward]

    def variance(self, scores: Scores) -> Floats:
        """Of each row."""
        influence = scores.of_units(scores.data.respondents).times(scores.data.weights.base)
        return scores.in_blocks(lambda slopes: self._of_total(influence.scores(slopes)))

    def _of_total(self, influence: Floats) -> Floats:
        """A PSU that is alone in its stratum is held against the mean of all that were drawn at random."""
        for step in reversed(self.steps):
            influence = step(influence)
        unit = self._unit_of_psu
        stratum, rate = self.design.stratum[unit], self.design.rate[unit]
        totals, sampled = sum_by(self.design.psu, len(unit), influence), np.bincount(stratum)
        centres = divide(sum_by(stratum, len(sampled), totals), sampled[:, None].astype(float))
        centres[sampled == 1] = totals[rate < 1].sum(axis=0) / max((rate < 1).sum(), 1)
        scale = (1 - rate) * (sampled / np.maximum(sampled - 1, 1))[stratum]
        return np.asarray(scale @ (totals - centres[stratum]) ** 2)

    @cached_property
    def _unit_of_psu(self) -> Ints:
        return cross(self.design.psu)[1]
