"""The interval of a sum of estimates, of which some are quantiles in heavy ties.

A tied quantile jumps, so no slope describes it, but the share below it is nearly normal. Woodruff (1952) maps
the interval of one share through the quantile function Q. Here the ellipsoid of k errors z is mapped:

    the least and the greatest of   Σ c_j Q_j(p_j + sign(c_j) z_j) + rest + z_k,   over z' V⁻¹ z ≤ t².

`rest` is the sum of the terms that are not tied, and z_k is its error. One quantile alone gets Woodruff's
interval, and straight Q_j give Student's. Zou and Donner (2008) add the arms of the terms' own intervals in
squares instead, which reaches only √2 steps where two quantiles are each one step out.

The sum rises with every z_j, so it is greatest at some z = t V w / √(w' V w) with w ≥ 0. We try a
grid of w.

Shapes: the covariance V, k × k; errors, points × k.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from math import comb

import numpy as np
from scipy.special import stdtr

from surveyfill.estimation.inference.distribution import Distribution
from surveyfill.estimation.inference.intervals import critical
from surveyfill.numerics.grouping import Floats, divide

_MOST_STEPS = 200
_MOST_POINTS = 2000
_BISECTIONS = 30
_FARTHEST = 1000.0  # in standard errors


@dataclass(frozen=True)
class TiedQuantile:
    coefficient: float
    distribution: Distribution
    probability: float

    def at(self, error: Floats) -> Floats:
        """Infinite where the share passes 0 or 1, since the sample then sets no limit."""
        share = self.probability + np.sign(self.coefficient) * error
        value = self.distribution.quantile(share)
        return self.coefficient * np.where(np.isnan(value), np.where(share < 0, -np.inf, np.inf), value)


@dataclass(frozen=True)
class Projection:
    quantiles: Sequence[TiedQuantile]
    rest: float
    covariance: Floats  # of the quantiles' shares, and last of the rest
    # The interval always holds it. The mean of several imputations' quantiles can lie between two values.
    estimate: float
    rounding: float  # a sum this close to 0 is 0
    confidence: float

    def interval(self, df: float) -> tuple[float, float]:
        """NaN if either end has no limit."""
        radius = float(critical(np.array(df), self.confidence))
        low, high = self._end(-radius), self._end(radius)
        return (low, high) if np.isfinite(high - low) else (np.nan, np.nan)

    def p_value(self, df: float) -> float:
        """That of the t at which the interval first holds 0."""
        towards, usual = -np.sign(self.estimate), float(critical(np.array(df), self.confidence))

        def holds_zero(radius: float) -> bool:
            return bool(towards * self._end(towards * radius) >= 0)

        if abs(self.estimate) <= self.rounding or holds_zero(1e-12):
            return 1.0
        # The first cut is at the interval's own end, so that the grid cannot make the two disagree.
        near, far = (0.0, usual) if holds_zero(usual) else (usual, _FARTHEST)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (near, middle) if holds_zero(middle) else (middle, far)
        return float(2 * stdtr(df, -(near + far) / 2))

    @np.errstate(invalid="ignore")
    def _end(self, radius: float) -> float:
        """The greatest sum, or for a negative radius the least."""
        errors = radius * self._errors
        sums = self.rest + errors[:, -1] + sum(each.at(errors[:, j]) for j, each in enumerate(self.quantiles))
        end = float((np.fmax if radius > 0 else np.fmin).reduce(sums, initial=self.estimate))
        return 0.0 if abs(end) <= self.rounding else end

    @cached_property
    def _errors(self) -> Floats:
        """The centre, and points of the ellipsoid for t = 1."""
        se = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        correlation = np.clip(divide(self.covariance, np.outer(se, se)), -1, 1)
        grid = _grid(int((se > 0).sum()))
        points = grid @ correlation[se > 0]
        lengths = (points[:, se > 0] * grid).sum(axis=1)
        # Terms that cancel, as when a quantile is on both sides, leave only rounding.
        points = points[lengths > 1e-9] / np.sqrt(lengths[lengths > 1e-9, None])
        return np.vstack([np.zeros(len(se)), np.clip(points, -1, 1) * se])


@cache
def _grid(size: int) -> Floats:
    """Evenly spread weights that add to 1, and equal ones: points × size."""
    if size < 2:
        return np.ones((size, size))
    steps = max((n for n in range(1, _MOST_STEPS + 1) if comb(n + size - 1, n) <= _MOST_POINTS), default=1)
    cuts = np.array(list(combinations(range(steps + size - 1), size - 1)))
    parts = np.diff(cuts, prepend=-1, append=steps + size - 1) - 1
    return np.vstack([parts / steps, np.full(size, 1 / size)])
