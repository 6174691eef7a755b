"""Confidence intervals, and the standards for calling an estimate unreliable."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy.special import betaincinv, expit, logit, stdtr, stdtrit

from surveyfill.numerics.grouping import Floats, Mask

# NCHS judges an estimate by its interval at this level, whichever is published.
NCHS_CONFIDENCE = 0.95
# A change below this share of a value is the rounding of a controlled total.
ROUNDING = 1e-12


class IntervalKind(StrEnum):
    STUDENT = "student"
    NOT_NEGATIVE = "not_negative"
    LOG = "log"
    LOGIT = "logit"
    RATIO = "ratio"
    LOG_RATIO = "log_ratio"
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
    p_value: Floats | float = np.nan  # against 0, or for a ratio against 1


def critical(df: Floats, confidence: float) -> Floats:
    distinct, position = np.unique(df, return_inverse=True)
    return np.asarray(stdtrit(distinct, 1 - (1 - confidence) / 2)[position].reshape(np.shape(df)))


def between(estimate: Floats, se: Floats, low: Floats, high: Floats) -> Interval:
    """Unreliable if the coefficient of variation is over 30%."""
    return Interval(estimate, se, low, high, se > 0.3 * np.abs(estimate))


def student(estimate: Floats, se: Floats, df: Floats, confidence: float) -> Interval:
    half, p_value = critical(df, confidence) * se, 2 * stdtr(df, -np.abs(estimate / se))
    return replace(between(estimate, se, estimate - half, estimate + half), p_value=p_value)


def not_negative(estimate: Floats, se: Floats, df: Floats, confidence: float) -> Interval:
    """Student's, cut off at 0, for a density. It covers exactly as often."""
    found = student(estimate, se, df, confidence)
    return replace(found, low=np.maximum(found.low, 0))


def logarithmic(estimate: Floats, se: Floats, df: Floats, confidence: float) -> Interval:
    """Student's on the scale of logarithms, for a variance, whose error is skewed."""
    relative = np.where(estimate > 0, se / estimate, 0 * se)
    times = np.exp(np.minimum(critical(df, confidence) * relative, 100))
    return between(estimate, se, estimate / times, estimate * times)


def logistic(estimate: Floats, se: Floats, df: Floats, confidence: float) -> Interval:
    """Student's on the scale of log odds, for a predicted share."""
    odds = student(logit(estimate), se / (estimate * (1 - estimate)), df, confidence)
    return between(estimate, se, expit(odds.low), expit(odds.high))


def ratio(estimate: Floats, se: Floats, df: Floats, confidence: float) -> Interval:
    """Student's, for a ratio of estimates that can have either sign."""
    found = student(estimate, se, df, confidence)
    return replace(found, p_value=student(estimate - 1, se, df, confidence).p_value)


def log_ratio(estimate: Floats, se: Floats, df: Floats, confidence: float) -> Interval:
    """Student's on the scale of logarithms, for a ratio of estimates that cannot be negative.

    A ratio of 0, as when one side has no events, has no logarithm and no measurable error.
    """
    se = np.where(estimate > 0, se, np.nan)
    p_value = student(np.log(estimate), se / estimate, df, confidence).p_value
    return replace(logarithmic(estimate, se, df, confidence), p_value=p_value)


def fisher(estimate: Floats, se: Floats, df: Floats, confidence: float) -> Interval:
    """Student's on the scale of Fisher's z, for a correlation.

    A perfect one, as of two units, has no z. If it varies, it takes the limit, which is from −1 to 1.
    """
    r = np.clip(estimate, -1, 1)
    is_perfect = 1 - r**2 < 1e-9
    z = student(np.arctanh(r), np.where(is_perfect, 0 * se, se / (1 - r**2)), df, confidence)
    is_open = is_perfect & (se > 1e-6)
    low, high = np.where(is_open, -1, np.tanh(z.low)), np.where(is_open, 1, np.tanh(z.high))
    return replace(between(r, se, low, high), p_value=np.where(is_open, 1, z.p_value))


def korn_graubard(
    estimate: Floats, se: Floats, df: Floats, confidence: float, n: Floats, rate: Floats, binomial: Floats
) -> Interval:
    """Korn and Graubard's (1998) interval: Clopper and Pearson's (1934) on the effective sample size.

    The effective size is p(1 − p)/se², shrunk for the degrees of freedom. For a standardised proportion,
    `binomial` takes the place of p(1 − p); for others it is NaN. The size is at most what a simple
    random sample of n gives at the sampling fraction `rate`, and is n where p is 0 or 1. A proportion
    that the weighting fixes has no width. One that negative weights put outside 0 to 1 has no interval.
    A proportion is unreliable by the NCHS standard (Parker et al. 2017).
    """
    p = np.clip(estimate, 0, 1)
    extreme, outside = np.minimum(p, 1 - p) < 1e-12, np.abs(estimate - p) > 1e-9
    fixed = (se == 0) & ~extreme
    # A standardised proportion has no binomial variance where each group's is 0 or 1.
    effective = np.where(binomial > 0, binomial, p * (1 - p)) / se**2

    def size(shrink: Floats | float) -> Floats:
        return np.where(extreme, n, np.minimum(effective * shrink, n / (1 - rate)))

    def ends(level: float) -> tuple[Floats, Floats]:
        own, tail = size((critical(np.maximum(n - 1, 1), level) / critical(df, level)) ** 2), (1 - level) / 2
        low = np.where(p < 1e-12, 0, betaincinv(own * p, own * (1 - p) + 1, tail))
        high = np.where(p > 1 - 1e-12, 1, betaincinv(own * p + 1, own * (1 - p), 1 - tail))
        low, high = (np.where(np.isnan(se) | outside, np.nan, np.where(fixed, p, end)) for end in (low, high))
        return low, high

    low, high = ends(confidence)
    width = high - low if confidence == NCHS_CONFIDENCE else np.diff(ends(NCHS_CONFIDENCE), axis=0)[0]
    unreliable = ((size(1) < 30) & ~fixed) | (width >= 0.3) | is_relatively_wide(width, p) | outside
    return Interval(np.where(outside, estimate, p), se, low, high, unreliable)


def is_relatively_wide(width: Floats, p: Floats) -> Mask:
    return (width > 0.05) & (width > 1.3 * p)
