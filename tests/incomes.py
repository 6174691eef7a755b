"""Samples of incomes, and the indicators by their definitions."""

import numpy as np
import polars as pl

INDICATORS = ["gini", "quintile_share", "poverty_line", "poverty_rate"]


def entry(statistic, **keys):
    return {"statistic": statistic, "variable": "income"} | keys


def people(seed=0, size=600):
    """In PSUs of five, of which half were sampled. Group b is the richer."""
    rng, psu = np.random.default_rng(seed), np.arange(size) // 5
    group = rng.integers(0, 2, size)
    income = rng.lognormal(3 + 0.5 * group + rng.normal(0, 0.2, size)[psu], 0.5)
    columns = {"psu": psu, "stratum": psu % 2, "psus": size // 5, "w": rng.uniform(1, 3, size)}
    return pl.DataFrame(
        columns | {"group": np.array(["a", "b"])[group], "age": rng.integers(18, 80, size), "income": income}
    )


def _quantile(y, w, probability):
    order = np.argsort(y)
    return y[order][np.cumsum(w[order]) >= (probability - 1e-12) * w.sum()][0]


def by_definition(y, w, inside=slice(None)):
    """The `INDICATORS` of a domain, with NaN for those that it does not have."""
    median, (gini, share, rate) = _quantile(y, w, 0.5), [np.nan] * 3
    line, y, w = 0.6 * median if median > 0 else np.nan, y[inside], w[inside]
    if len(y):
        order, poorest, richest = np.argsort(y), y <= _quantile(y, w, 0.2), y > _quantile(y, w, 0.8)
        if w @ y > 0:
            gini = 2 * (w * y)[order] @ (np.cumsum(w[order]) - w[order] / 2) / (w.sum() * (w @ y)) - 1
        if (w * y) @ poorest > 0 and richest.any():
            share = (w * y) @ richest / ((w * y) @ poorest)
        rate = w @ (10 * y < 6 * median) / w.sum() if median > 0 else np.nan
    return np.array([gini, share, line, rate])
