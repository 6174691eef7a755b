"""Rubin's rules for multiple imputation (Rubin 1986, sections 3.3 and 3.4).

With Q_m and U_m the estimate and its variance in imputation m of M, the pooled estimate is their mean Q̄, and

    T = Ū + (1 + 1/M) B,   B = Σ (Q_m − Q̄)² / (M − 1).

The degrees of freedom are Barnard and Rubin's (1999). Estimates and variances are M × rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from surveyfill.errors import SpecError
from surveyfill.estimation.inference.intervals import critical
from surveyfill.estimation.inference.joint_tests import FTest
from surveyfill.fitting.glm import solve_normal
from surveyfill.numerics.grouping import Floats, divide


@dataclass(frozen=True)
class Combination:
    count: int
    estimate: Floats
    within: Floats
    between: Floats  # times 1 + 1/M

    @classmethod
    def of(cls, estimates: Floats, variances: Floats) -> Self:
        count = len(estimates)
        between = (1 + 1 / count) * (estimates - estimates[0]).var(axis=0, ddof=1)
        return cls(count, estimates.mean(axis=0), variances.mean(axis=0), between)

    def without_rounding(self, error: Floats) -> Self:
        """The share between the imputations must not be the ratio of two rounding errors."""
        within, between = (np.where(each <= error**2, 0, each) for each in (self.within, self.between))
        return replace(self, within=within, between=between)

    @property
    def variance(self) -> Floats:
        return self.within + self.between

    def df(self, complete: Floats | float) -> Floats:
        return barnard_rubin(divide(self.between, self.variance), self.count, complete)

    def fmi(self, complete: Floats | float) -> Floats:
        share = divide(self.between, self.variance)
        return np.asarray(share + (1 - share) * 2 / (self.df(complete) + 3))


@np.errstate(divide="ignore", invalid="ignore")
def barnard_rubin(share: Floats, count: int, complete: Floats | float) -> Floats:
    """From the share of the variance that lies between imputations. Its floor is that of R's mice.

    With no variance within them, as in a census, the complete data's degrees of freedom play no part.
    """
    floored = np.maximum(share, 1e-4)
    observed = np.divide(complete + 1, complete + 3) * complete * (1 - floored)
    small = 1 / (floored**2 / (count - 1) + 1 / observed)
    return np.where(np.isfinite(complete) & (share < 1 - 1e-12), small, (count - 1) / share**2)


def d_m(estimates: Floats, covariances: Floats, complete: float, least_df: float) -> FTest:
    """That k values are 0: D_M/k against F. With few PSUs it is cut as a Wald test is, and so are its df."""
    count, mean, within = len(estimates), estimates.mean(axis=0), covariances.mean(axis=0)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(estimates.T))
    solution, aliased = solve_normal(within + between, mean)
    tested = int((~aliased).sum())
    complete = min(complete, least_df + tested - 1)
    if not 0 < tested <= complete or not np.isfinite(solution).all():
        return FTest()
    ratios, singular = solve_normal(within, between, aliased)
    share = 1.0 if (singular & ~aliased).any() else ratios.trace() / (tested + ratios.trace())
    df = barnard_rubin(np.array(share), count, complete - tested + 1)
    return FTest(float(mean @ solution) * (1 - (tested - 1) / complete) / tested, tested, max(float(df), 1))


class Pooled(NamedTuple):
    """Floats, or arrays if each imputation gave several estimates."""

    estimate: Any
    variance: Any
    se: Any
    df: Any
    fmi: Any
    ci_low: Any
    ci_high: Any


def pool(
    estimates: Sequence[Any] | Floats,
    variances: Sequence[Any] | Floats,
    df: float = np.inf,
    *,
    confidence: float = 0.95,
) -> Pooled:
    """Combine the estimates and variances of M completed files. `df` is what complete data would have."""
    try:
        values, within = np.array(estimates, np.float64), np.array(variances, np.float64)
    except (TypeError, ValueError):
        cause = "the estimates or variances are not numbers"
        raise SpecError.at("pool", cause, "Pass two lists of numbers.") from None
    if values.shape != within.shape or not values.ndim or len(values) < 2:
        cause = f"there are {values.size} estimates and {within.size} variances"
        raise SpecError.at("pool", cause, "Pass one of each for every imputation, and at least two.")
    if not (np.isfinite(values) & np.isfinite(within) & (within >= 0)).all() or not df > 0:
        cause = "an estimate or a variance is not finite, a variance is negative, or `df` is not above 0"
        raise SpecError.at("pool", cause, "Check the analysis of each completed file.")
    if not 0.5 <= confidence < 1:
        cause = f"`confidence` is {confidence}, and must be a share from 0.5 to under 1"
        raise SpecError.at("pool", cause, "For a 90% interval, pass 0.9.")
    rules = Combination.of(values, within)
    point, se, pooled_df = rules.estimate, np.sqrt(rules.variance), rules.df(df)
    half = critical(pooled_df, confidence) * se
    found = (point, rules.variance, se, pooled_df, rules.fmi(df), point - half, point + half)
    return Pooled(*(float(each) if values.ndim == 1 else each for each in found))
