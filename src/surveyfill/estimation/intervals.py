"""95% confidence intervals, and the standards for calling an estimate unreliable."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtrit

from surveyfill.grouping import Floats, Mask

_TAIL = 0.025


@dataclass(frozen=True)
class Interval:
    low: Floats
    high: Floats
    unreliable: Mask


def student(estimate: Floats, se: Floats, df: Floats) -> Interval:
    """Unreliable if the coefficient of variation is over 30%."""
    half = stdtrit(df, 1 - _TAIL) * se
    return Interval(estimate - half, estimate + half, se > 0.3 * np.abs(estimate))


def korn_graubard(estimate: Floats, se: Floats, df: Floats, n: Floats, rate: Floats) -> Interval:
    """Clopper and Pearson's interval on the effective sample size, held to the NCHS standard.

    The effective size is p(1 − p)/se², shrunk for the degrees of freedom. It is at most what a simple
    random sample of n gives at the sampling fraction `rate`, and is n where p is 0 or 1. A proportion
    that the weighting fixes has no width.
    """
    p = np.clip(estimate, 0, 1)
    extreme = np.minimum(p, 1 - p) < 1e-12
    shrink = (stdtrit(np.maximum(n - 1, 1), 1 - _TAIL) / stdtrit(df, 1 - _TAIL)) ** 2
    plain = np.where(extreme, n, np.minimum(p * (1 - p) / se**2, n / (1 - rate)))
    size = np.where(extreme, n, np.minimum(p * (1 - p) / se**2 * shrink, n / (1 - rate)))
    low = np.where(p < 1e-12, 0, betaincinv(size * p, size * (1 - p) + 1, _TAIL))
    high = np.where(p > 1 - 1e-12, 1, betaincinv(size * p + 1, size * (1 - p), 1 - _TAIL))
    fixed = (se == 0) & ~extreme
    low, high = (np.where(np.isnan(se), np.nan, np.where(fixed, p, end)) for end in (low, high))
    width = high - low
    wide = (width >= 0.3) | ((width > 0.05) & (width > 1.3 * p))
    return Interval(low, high, ((plain < 30) & ~fixed) | wide)
