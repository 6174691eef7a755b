"""The replicate variance, and what is added to it.

With θ(r) the estimate in replicate r, θ(0) that in the full sample, and c_r the replicates' coefficients,

    V = Σ c_r (θ(r) − θ(0))²   (Wolter 2007).

The sum is taken one block of replicates at a time. The first block's result is a partial estimate, to which
`inference/results.py` adds the others. The changes θ(r) − θ(0) are 2 × rows × replicates: first with the
imputation repeated, which gives `se`, and then with it held fixed, which gives `se_naive`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from surveyfill.estimation.estimator import Estimator
from surveyfill.estimation.partials import Columns, Lists, Partial
from surveyfill.estimation.variance import reference
from surveyfill.estimation.variance.changes import Changes
from surveyfill.estimation.variance.fpc import Response, response_variance
from surveyfill.estimation.variance.schafer_schenker import mean_corrections
from surveyfill.estimation.variance.scores import Scores
from surveyfill.estimation.variance.support import Clusters, disturbance_totals, disturbances, support
from surveyfill.estimation.variance.taylor import Taylor
from surveyfill.numerics.grouping import Floats, Ints, compact, members, starts

# Gives the variances of an estimate's rows: 2 × rows.
Linearised = Callable[[Scores], Floats]


@dataclass(frozen=True)
class VarianceComponents:
    """Where the variance of an estimate comes from. It is the sum of these."""

    coefficients: Floats  # of the block's replicates; none for linearisation
    taylor: Taylor | None = None
    response: Response | None = None  # with an fpc, in the first block
    knows_psus: bool = True
    rate: Floats | None = None  # the units' sampling fractions, in the first block, for imputed means
    targets: reference.ReferenceVariance | None = None  # if the margins are another survey's estimates

    def ask(self, estimator: Estimator) -> None:
        """Say which totals `variances` and `partial_estimate` will need."""
        for part in estimator.parts:
            part.ask()
            if not self.knows_psus:
                part.query.ask(disturbance_totals(part.query))

    def variances(self, estimator: Estimator) -> Columns:
        """Columns that add up over blocks. In a test, `covariance` is with each row of the same set."""
        first, second = _pairs(estimator)
        found = Changes.of(estimator)
        changes = found.values
        if estimator.is_test:
            sums = np.stack([_covariances(each, first, second, self.coefficients) for each in changes])
        else:
            sums = changes**2 @ self.coefficients
        if len(first) and (self.taylor or self._adds_response(estimator)):
            sums += _linearised(estimator, self._linearised, first, second)
        of_reference = self._of_reference(estimator, changes[0], sums, first, second)
        corrections = None
        if self.rate is not None and len(first):
            corrections = _linearised(estimator, partial(mean_corrections, rate=self.rate), first, second)
            sums[0] += corrections.sum(axis=0) * estimator.parts[0].query.data.holds_means
        has_error = estimator.has_error()
        sums[:, ~(has_error[first] & has_error[second])] = np.nan
        variance, naive = sums[:, first == second]
        own: Columns = {"variance": variance, "naive_variance": naive, "replicates_left_out": found.left_out}
        own |= of_reference
        if corrections is not None:
            own["variance_c1"], own["variance_c2"] = corrections[:, first == second]
        if not self.knows_psus:
            own["disturbances"] = disturbances(estimator)
        if estimator.is_test:
            own["covariance"] = Lists(sums[0], np.bincount(first))
        return own

    def _of_reference(
        self, estimator: Estimator, changes: Floats, sums: Floats, first: Ints, second: Ints
    ) -> Columns:
        """The reference survey's part. Where no replicate has put it there, it is added to `sums`."""
        if (own := self.targets) is None:
            return {}
        variance = own.replicated(changes, self.coefficients)
        if own.steps and len(first):
            linearised = _linearised(estimator, lambda s: np.tile(own.linearised(s), (2, 1)), first, second)
            sums += linearised
            variance = linearised[0, first == second]
        return {reference.VARIANCE: variance, reference.DF: np.full(len(variance), own.df)}

    def _adds_response(self, estimator: Estimator) -> bool:
        return self.response is not None and (self.response.propensity.min() < 1 or bool(estimator.imputed()))

    def _linearised(self, scores: Scores) -> Floats:
        variance = np.zeros((2, scores.rows))
        if self.taylor:
            variance += self.taylor.variance(scores)
        if self.response:
            variance += response_variance(scores, self.response)
        return variance


def partial_estimate(estimator: Estimator, sources: VarianceComponents, clusters: Clusters) -> Partial:
    """The estimator's rows, with the numbers that `results` needs."""
    values, parts = estimator.values(), estimator.parts
    columns: Columns = {"estimate": values[0, :, 0].copy(), "magnitude": estimator.magnitudes()}
    if estimator.contrasts is None:
        interval = parts[0].statistic.interval
        columns |= {
            "unit_variance": np.concatenate([part.unit_variances() for part in parts]),
            **parts[0].details,
        }
    else:
        interval, columns["unit_variance"] = estimator.interval, np.full(values.shape[1], np.nan)
        columns |= estimator.details
    columns |= support(estimator, clusters, sources.response.rate if sources.response else None)
    return Partial(estimator.labels, columns | sources.variances(estimator), {"interval": interval.value})


def _pairs(estimator: Estimator) -> tuple[Ints, Ints]:
    """The pairs of rows whose covariance is needed: each with itself, or with all that it is tested with."""
    if not estimator.is_test:
        return np.arange(estimator.labels.height), np.arange(estimator.labels.height)
    tested = compact(estimator.labels["tested"].to_numpy())[0]
    return members(starts(np.bincount(tested)), tested)


def _covariances(changes: Floats, first: Ints, second: Ints, coefficients: Floats) -> Floats:
    with_each = np.split(second, starts(np.bincount(first))[1:-1])
    rows = (changes[others] @ (own * coefficients) for own, others in zip(changes, with_each, strict=False))
    return np.concatenate([np.zeros(0), *rows])


def _linearised(estimator: Estimator, variance: Linearised, first: Ints, second: Ints) -> Floats:
    """2 × pairs. A covariance is half of what the variance of a sum has over those of its two parts."""
    if estimator.contrasts is None:
        return variance(Scores.of(estimator.parts))
    rows = estimator.labels.height
    pair, distinct = compact(np.minimum(first, second) * rows + np.maximum(first, second))
    low, high = np.divmod(distinct, rows)
    slopes = estimator.slopes()
    sums = sparse.csr_array(slopes[low] + slopes[high])
    of_sums = variance(Scores.of(estimator.parts, sums))
    own = of_sums[:, low == high] / 4
    return np.asarray((of_sums - own[:, low] - own[:, high])[:, pair] / 2)
