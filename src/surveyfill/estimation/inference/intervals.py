"""95% confidence intervals, and the standards for calling an estimate unreliable."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy.special import betaincinv, stdtr, stdtrit

from surveyfill.numerics.grouping import Floats, Mask

_TAIL = 0.025
# A change below this share of a value is the rounding of a controlled total.
ROUNDING = 1e-12


class IntervalKind(StrEnum):
    STUDENT = "student"
    NOT_NEGATIVE = "not_negative"
    LOG = "log"
    FISHER = "fisher"
    KORN_GRAUBARD = "korn_graubard"
    WOODRUFF = "woodruff"


@dataclass(frozen=True)
class Interval:
    estimate: Floats
    se: Floats
    low: Floats
    high: Floats
    unreliable: Mask
    p_value: Floats | float = np.nan  # against 0


def critical(df: Floats) -> Floats:
    distinct, position = np.unique(df, return_inverse=True)
    return np.asarray(stdtrit(distinct, 1 - _TAIL)[position].reshape(np.shape(df)))


def between(estimate: Floats, se: Floats, low: Floats, high: Floats) -> Interval:
    """Unreliable if the coefficient of variation is over 30%."""
    return Interval(estimate, se, low, high, se > 0.3 * np.abs(estimate))


def student(estimate: Floats, se: Floats, df: Floats) -> Interval:
    half, p_value = critical(df) * se, 2 * stdtr(df, -np.abs(estimate / se))
    return replace(between(estimate, se, estimate - half, estimate + half), p_value=p_value)


def not_negative(estimate: Floats, se: Floats, df: Floats) -> Interval:
    """Student's, cut off at 0, for a density. It covers exactly as often."""
    found = student(estimate, se, df)
    return replace(found, low=np.maximum(found.low, 0))


def logarithmic(estimate: Floats, se: Floats, df: Floats) -> Interval:
    """Student's on the scale of logarithms, for a variance, whose error is skewed."""
    times = np.exp(np.minimum(critical(df) * np.where(estimate > 0, se / estimate, 0 * se), 100))
    return between(estimate, se, estimate / times, estimate * times)


def fisher(estimate: Floats, se: Floats, df: Floats) -> Interval:
    """Student's on the scale of Fisher's z, for a correlation.

    A perfect one, as of two units, has no z. If it varies, it takes the limit, which is from −1 to 1.
    """
    r = np.clip(estimate, -1, 1)
    is_perfect = 1 - r**2 < 1e-9
    z = student(np.arctanh(r), np.where(is_perfect, 0 * se, se / (1 - r**2)), df)
    is_open = is_perfect & (se > 1e-6)
    low, high = np.where(is_open, -1, np.tanh(z.low)), np.where(is_open, 1, np.tanh(z.high))
    return replace(between(r, se, low, high), p_value=np.where(is_open, 1, z.p_value))


def korn_graubard(estimate: Floats, se: Floats, df: Floats, n: Floats, rate: Floats) -> Interval:
    """Korn and Graubard's (1998) interval: Clopper and Pearson's (1934) on the effective sample size.

    The effective size is p(1 − p)/se², shrunk for the degrees of freedom. It is at most what a simple
    random sample of n gives at the sampling fraction `rate`, and is n where p is 0 or 1. A proportion
    that the weighting fixes has no width. One that negative weights put outside 0 to 1 has no interval.
    A proportion is unreliable by the NCHS standard (Parker et al. 2017).
    """
    p = np.clip(estimate, 0, 1)
    extreme = np.minimum(p, 1 - p) < 1e-12
    shrink = (critical(np.maximum(n - 1, 1)) / critical(df)) ** 2
    plain = np.where(extreme, n, np.minimum(p * (1 - p) / se**2, n / (1 - rate)))
    size = np.where(extreme, n, np.minimum(p * (1 - p) / se**2 * shrink, n / (1 - rate)))
    low = np.where(p < 1e-12, 0, betaincinv(size * p, size * (1 - p) + 1, _TAIL))
    high = np.where(p > 1 - 1e-12, 1, betaincinv(size * p + 1, size * (1 - p), 1 - _TAIL))
    fixed = (se == 0) & ~extreme
    low, high = (np.where(np.isnan(se), np.nan, np.where(fixed, p, end)) for end in (low, high))
    width = high - low
    wide = (width >= 0.3) | ((width > 0.05) & (width > 1.3 * p))
    outside = np.abs(estimate - p) > 1e-9
    low, high = (np.where(outside, np.nan, end) for end in (low, high))
    return Interval(np.where(outside, estimate, p), se, low, high, ((plain < 30) & ~fixed) | wide | outside)
