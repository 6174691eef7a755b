"""Which rows of an entry rest on a heavily tied quantile, and what `projection.py` needs of them.

A row is a sum of terms: a quantile has one, and a contrast has those of `contrast_terms.py`. The rows for
pairs of terms give their covariances, as cov(a, b) = (var(a + b) − var(a) − var(b)) / 2. A tied term is
divided by its `scale`, which leaves the error of a share at its probability.

Imputations are pooled on that scale, since their quantiles can all agree where their shares do not. The
distribution is the mean of theirs, and the covariance is Rubin's (1986) Ū + (1 + 1/M) B, or that of the mean
of the imputations. B is taken at the step of the distribution that is nearest to the probability.

Shapes: M imputations, which is 1 without multiple imputation; k terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np
import polars as pl

from surveyfill.estimation.contrast_terms import IN_LOGARITHMS, IS_NO_SUM, SERVES
from surveyfill.estimation.inference.distribution import Distribution
from surveyfill.estimation.inference.intervals import ROUNDING, Interval, between, critical
from surveyfill.estimation.inference.joint_tests import FTest, bonferroni
from surveyfill.estimation.inference.projection import Projection, TiedQuantile
from surveyfill.estimation.inference.rubin import Combination, barnard_rubin
from surveyfill.numerics.grouping import Floats, Ints, Mask, divide, grouped

Variance = Literal["full", "naive", "rubin"]


@dataclass(frozen=True)
class TiedRow:
    """The same sum under each of its variances, and the parts of Rubin's variance for its linearisation."""

    full: Projection
    naive: Projection
    rubin: Projection
    within: float
    between: float


class Ties:
    """`rows` has an entry's rows for each imputation in turn, and last any excess over their variance."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self.rows, self.confidence = rows, float(rows["confidence"][0])
        repetition = rows.get_column("repetition", default=pl.Series([1])).fill_null(1).to_numpy()
        self.count, self.by_replicates = int(repetition.max()), bool((repetition == 0).any())
        self.size = rows.height // (self.count + self.by_replicates)
        self._column, self._distribution = cache(self._read), cache(self._pooled)
        # A quantile's row is its own only term.
        serves = rows.get_column(SERVES, default=pl.repeat(None, self.size, eager=True))[: self.size]
        self.is_contrast, self.own = not serves.is_null().all(), serves.null_count()
        self.serves: Ints = serves.drop_nulls().to_numpy() if self.is_contrast else np.arange(self.size)
        self.in_logarithms, self.is_no_sum = (
            name in rows and rows[name][0] for name in (IN_LOGARITHMS, IS_NO_SUM)
        )

    @cached_property
    def tied(self) -> dict[int, TiedRow]:
        """By their positions among the entry's own rows."""
        first = self.size - len(self.serves)
        found = np.unique(self.serves[self._is_tied[first:]])
        return {row: self._row(row) for row in found[self._is_known[found]].tolist()}

    def mended(self, found: Interval, df: Floats, variance: Variance = "full") -> Interval:
        """The intervals of all the entry's own rows, with those of the tied ones replaced."""
        se, low, high, p_value = (
            np.array(np.broadcast_to(each, df.shape))
            for each in (found.se, found.low, found.high, found.p_value)
        )
        for row, tied in self.tied.items():
            projection = getattr(tied, variance)
            low[row], high[row] = (np.nan, np.nan) if self.is_no_sum else projection.interval(df[row])
            if self.in_logarithms:
                low[row] = np.minimum(np.exp(low[row]), found.estimate[row])
                high[row] = np.maximum(np.exp(high[row]), found.estimate[row])
            se[row] = (high[row] - low[row]) / (2 * critical(df[row], self.confidence))
            if self.is_contrast and variance == "full":
                p_value[row] = projection.p_value(df[row])
        return replace(between(found.estimate, se, low, high), p_value=p_value)

    def combination(self, rules: Combination) -> Combination:
        """With the tied rows' variances from their shares, for the degrees of freedom."""
        within, between = rules.within.copy(), rules.between.copy()
        for row, tied in self.tied.items():
            within[row], between[row] = tied.within, tied.between
        return replace(rules, within=within, between=between)

    def test(self, rows: Ints, df: float) -> FTest | None:
        """That these rows are all 0, or None if none of them is tied."""
        if not self.tied.keys() & set(rows.tolist()):
            return None
        if self.is_no_sum or not self._is_known[rows].all():
            return FTest()
        each = [self.tied.get(row) or self._row(row) for row in rows.tolist()]
        dfs = np.full(len(each), max(df, 1.0))
        if self.count > 1 and not self.by_replicates:
            within, between = np.array([(row.within, row.between) for row in each]).T
            dfs = np.maximum(barnard_rubin(divide(between, within + between), self.count, dfs), 1)
        return bonferroni(np.array([row.full.p_value(own) for row, own in zip(each, dfs, strict=True)]), dfs)

    def _row(self, row: int) -> TiedRow:
        order, bounds = self._by_row
        pairs = order[bounds[row] : bounds[row + 1]] + self.size - len(self.serves)
        terms = pairs[~np.isnan(self._column("coefficient")[0, pairs])]
        is_tied, estimates = self._is_tied[terms], self._column("estimate")[:, terms]
        scale = np.where(is_tied, self._column("scale")[:, terms], 1)
        quantiles = [self._quantile(term) for term in terms[is_tied]]
        # The terms that are not tied become one.
        merge = np.vstack([np.eye(len(terms))[is_tied], ~is_tied])

        def covariance(variances: Floats, scale: Floats) -> Floats:
            each = _covariances(variances[:, pairs], len(terms)) / (scale[:, None] * scale[..., None])
            return np.asarray(merge @ each.mean(axis=0) @ merge.T)

        within = covariance(self._column("variance")[: self.count], scale)
        rest = estimates[:, ~is_tied].sum(axis=1)
        between = self._between(np.column_stack([*map(self._errors, terms[is_tied]), rest]))
        full = within + between
        if self.by_replicates:
            full = covariance(self._replicated[None], scale.mean(axis=0)[None])
            full += self._column("rate")[:, row].mean() * between
        estimate, rounding = estimates.mean(axis=0).sum(), ROUNDING * np.abs(estimates).max()
        projection = Projection(quantiles, rest.mean(), full, estimate, rounding, self.confidence)
        slopes = np.append(scale.mean(axis=0)[is_tied], 1)
        return TiedRow(
            projection,
            replace(projection, covariance=covariance(self._column("naive_variance"), scale)),
            replace(projection, covariance=within + between),
            float(slopes @ within @ slopes),
            float(slopes @ between @ slopes),
        )

    @cached_property
    def _is_known(self) -> Mask:
        is_finite = np.isfinite(self._column("estimate") + self._column("variance")[: self.count])
        return np.asarray((is_finite & (self._column("psus") > 1)).all(axis=0))

    @cached_property
    def _is_tied(self) -> Mask:
        """For every row: whether it is a quantile with a tie greater than the standard error of its share."""
        variance = (self._column("variance")[: self.count] / self._column("scale") ** 2).mean(axis=0)
        tie, se = self._column("tie").mean(axis=0), np.sqrt(variance)
        if self.count > 1:
            # A donor that one imputation happens to use often makes no tie in their mean.
            for term in np.flatnonzero((tie > se) & np.isfinite(tie)).tolist():
                quantile = self._quantile(term)
                tie[term] = quantile.distribution.tie(quantile.probability, se[term])
        return np.asarray(tie > se)

    @cached_property
    def _by_row(self) -> tuple[Ints, Ints]:
        return grouped(self.serves, self.own)

    @cached_property
    def _replicated(self) -> Floats:
        variances = self._column("variance")
        return np.asarray(np.maximum(variances[:-1].mean(axis=0) + variances[-1], 0))

    def _read(self, name: str) -> Floats:
        """M × rows. `variance` has one more, if there is an excess."""
        values = self.rows[name].to_numpy().reshape(-1, self.size)
        return values if name == "variance" else values[: self.count]

    def _quantile(self, term: int) -> TiedQuantile:
        coefficient, holder, probability = (
            self._column(name)[0, term] for name in ("coefficient", "holder", "probability")
        )
        return TiedQuantile(coefficient, self._distribution(int(holder))[0], probability)

    def _pooled(self, holder: int) -> tuple[Distribution, Sequence[Distribution]]:
        """The mean of the imputations' distributions, and each of them."""
        each = [
            Distribution(self.rows["values"][at].to_numpy(), self.rows["shares"][at].to_numpy())
            for at in range(holder, self.count * self.size, self.size)
        ]
        return Distribution.mean(each), each

    def _errors(self, term: int) -> Floats:
        """How far each imputation moves a tied term, as a share at its probability, but for a constant."""
        quantile, each = self._quantile(term), self._distribution(int(self._column("holder")[0, term]))[1]
        mean, p = quantile.distribution, quantile.probability
        step = np.abs(mean.shares[:-1] - p).argmin()
        shares, share = np.array([own.share(mean.values[step]) for own in each]), mean.shares[step]
        return np.asarray(-np.sign(quantile.coefficient) * shares * np.sqrt(p * (1 - p) / (share - share**2)))

    def _between(self, errors: Floats) -> Floats:
        """(1 + 1/M) B, from M × k."""
        centred = errors - errors.mean(axis=0)
        return np.asarray((1 + 1 / self.count) * centred.T @ centred / max(self.count - 1, 1))


def _covariances(variances: Floats, size: int) -> Floats:
    """M × k × k, from the variances of each term and each sum of two, in the order of an upper triangle."""
    first, second = np.triu_indices(size)
    own, matrix = variances[:, first == second], np.empty((len(variances), size, size))
    halves = np.where(first == second, variances, (variances - own[:, first] - own[:, second]) / 2)
    matrix[:, first, second] = matrix[:, second, first] = halves
    return matrix
