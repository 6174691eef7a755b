"""Many samples in one run: each is an imputation cell and a domain, and they share the replicates."""

import numpy as np
import polars as pl


def stacked(samples, size, seed, psus=50, icc=0.0):
    """y has a mean of 20, a slope of 2 on x, and an error whose variance grows with x. `gap` is at random."""
    rng = np.random.default_rng(seed)
    count = samples * size
    sample, psu = np.repeat(np.arange(samples), size), np.tile(np.arange(size) % psus, samples)
    x = rng.uniform(5, 15, count)
    shared = rng.normal(size=samples * psus)[sample * psus + psu]
    error = np.sqrt(icc) * shared + np.sqrt(1 - icc) * rng.normal(size=count)
    columns = {
        "id": np.arange(count),
        "sample": sample,
        "psu": psu,
        "w": rng.uniform(1, 3, count),
        "x": x,
        "y": 2 * x + 1.5 * np.sqrt(x) * error,
        "half": rng.random(count) < 0.5,
        "gap": rng.random(count) < 0.35,
    }
    return pl.DataFrame(columns), rng


def hidden(name, gap="gap"):
    return pl.when(~pl.col(gap)).then(name)


def variance_ratios(estimates):
    """By name: the mean variance estimate, honest and naive, over the variance between the samples."""
    true = pl.col("estimate").var()
    ratios = {"honest": (pl.col("se") ** 2).mean() / true, "naive": (pl.col("se_naive") ** 2).mean() / true}
    return estimates.group_by("name", maintain_order=True).agg(**ratios, mean=pl.col("estimate").mean())
