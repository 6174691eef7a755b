"""Whether `auto` keeps the interaction of two numbers, whichever of the model's variables have gaps.

The outcome's errors are skewed and clustered, and a unit's chance of selection rises with them. Items go
missing more often where z, which is always reported, is large.
"""

from functools import cache

import numpy as np
import polars as pl
from scipy.special import expit

from docs.sections import table
from validation.simulating import run, share_error, side_by_side, summary

SAMPLES, BATCH, CLUSTERS, DRAWN, SIZE = 400, 10, 3000, 36, 50
PREDICTORS = ["x", "z", "u", "v"]
# Each name is that of a variable with gaps.
CASES = {"y": "y", "u": "u", "x": "x", "y and x": "yx", "y, u and v": "yuv"}
ROWS = {"x * z": "The product", "x": "x", "u": "u", "mean of x": "The mean of x"}


@cache
def population() -> pl.DataFrame:
    rng, size = np.random.default_rng(2011), CLUSTERS * SIZE
    effect, error = np.repeat(rng.normal(0, 0.2, CLUSTERS), SIZE), rng.normal(0, 0.5, size)
    x, (z, u, v) = rng.gamma(4, 0.5, size) - 2, rng.normal(size=(3, size))
    y = x + z + 0.5 * x * z + 0.5 * u + 0.3 * v + 2 * np.exp(effect + error)
    return pl.DataFrame({"y": y, "x": x, "z": z, "u": u, "v": v, "chance": 0.25 + 0.5 * expit(2 * error)})


@cache
def truths() -> dict[str, float]:
    census = population()
    terms = census.select(*PREDICTORS, (pl.col("x") * pl.col("z")).alias("x * z"), one=1.0)
    fitted = np.linalg.lstsq(terms.to_numpy(), census["y"].to_numpy())[0]
    return dict(zip(terms.columns, fitted, strict=True)) | {"mean of x": census["x"].to_numpy().mean()}


def estimates(case: str, batch: int) -> pl.DataFrame:
    rng = np.random.default_rng([2011, batch])
    drawn = np.ravel([rng.choice(CLUSTERS, DRAWN, replace=False) for _ in range(BATCH)])
    units = population()[(drawn[:, None] * SIZE + np.arange(SIZE)).ravel()]
    sample, psu = np.divmod(np.arange(units.height) // SIZE, DRAWN)
    units = units.with_columns(sample=sample, psu=psu, w=1 / pl.col("chance"))
    units = units.filter(pl.col("chance") > rng.random(units.height))
    reports = pl.Series(expit(1.15 - 0.4 * units["z"].to_numpy()))
    blanked = [pl.when(reports > pl.Series(rng.random(units.height))).then(name) for name in CASES[case]]
    model = {"variable": "y", "predictors": PREDICTORS, "interactions": [["x", "z"]], "by": ["sample"]}
    spec = {
        "seed": batch,
        "design": {"psu": "psu", "weight": "w"},
        "impute": [{"variables": list(CASES[case]), "method": "auto", "cells": ["sample"]}],
        "estimates": [
            model | {"name": "model", "statistic": "regression"},
            {"name": "mean of x", "statistic": "mean", "variable": "x", "by": ["sample"]},
        ],
    }
    rows = run(spec, units.with_columns(blanked))[0].with_columns(row=pl.coalesce("level", "name"))
    rows = rows.filter(pl.col("row").is_in(list(ROWS)))
    return rows.with_columns(truth=pl.col("row").replace_strict(truths()), case=pl.lit(case))


def sections() -> dict[str, str]:
    calls = [(case, batch) for case in CASES for batch in range(SAMPLES // BATCH)]
    figures = summary(pl.concat(side_by_side(estimates, calls), how="diagonal"), "case", "row")

    def cell(case: str, row: str) -> str:
        own = figures.filter(case=case, row=row).row(0, named=True)
        flags = "" if own["flagged"] is None else f", {100 * own['flagged']:.0f}% flagged"
        return f"**{100 * own['covers']:.1f}**, {own['bias']:+.2f}, {own['ratio']:.2f}{flags}"

    lines = ([case, *(cell(case, row) for row in ROWS)] for case in CASES)
    error = 100 * share_error(0.95, SAMPLES)
    note = f"With {SAMPLES:,} samples, the Monte Carlo error of a coverage is {error:.1f} points."
    return {"crossed numbers": f"{table(['Imputed', *ROWS.values()], lines)}\n\n{note}"}
