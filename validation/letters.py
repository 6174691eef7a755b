"""How often a table has a significance letter that it should not, on the hard populations.

The banner's four columns are drawn at random, so they differ in nothing. Where clusters are sampled, a
cluster lies whole in one column.
"""

import numpy as np
import polars as pl

from docs.sections import table
from validation.populations import POPULATIONS, PSUS, UNITS
from validation.simulating import finished, share_error, side_by_side

SAMPLES, BATCH, COLUMNS = 500, 20, 4
_IN_GROUPS, _ON_THE_BANNER = (
    {"cells": ["sample", "group"]},
    {"cells": "sample", "predictors": ["x", "group", "side"]},
)
METHODS = {"hot_deck": _IN_GROUPS, "abb": _IN_GROUPS, "pmm": _ON_THE_BANNER, "tree": _ON_THE_BANNER}


def letters(population: str, method: str, batch: int) -> pl.DataFrame:
    """The number of letters in each line: the mean of y, and the share of y over the population's mean."""
    source, rng = POPULATIONS[population](), np.random.default_rng([1979, batch])
    each = UNITS // PSUS if source.is_clustered else 1
    data = source.draw(BATCH, batch)
    data = data.with_columns(
        pl.when("answered").then("y"), side=rng.integers(0, COLUMNS, data.height // each).repeat(each)
    )
    keys = {"rows": ["y", "high"], "banner": "side"}
    spec = {
        "seed": batch,
        "columns": {name: {"type": "category"} for name in ("group", "side")},
        "derive": {"high": f"y > {source.units['y'].mean()}"},
        "design": {"weight": "w", "psu": "psu"},
        "impute": [{"variables": "y", "method": method} | METHODS[method]],
        "tables": [
            keys | {"name": f"{adjust} {sample}", "adjust": adjust, "where": f"sample = {sample}"}
            for adjust in ("none", "holm")
            for sample in range(BATCH)
        ],
        "checks": {"bias": False},
    }
    with finished(spec, data) as done:
        cells = done.tables.filter(pl.col("level").ne_missing("false"))
    lines = cells.group_by("table", "variable").agg(
        letters=pl.col("higher_than").str.count_matches("[A-Z]").sum()
    )
    return lines.with_columns(
        is_adjusted=pl.col("table").str.starts_with("holm"),
        population=pl.lit(population),
        method=pl.lit(method),
    )


def sections() -> dict[str, str]:
    calls = [(p, m, batch) for p in POPULATIONS for m in METHODS for batch in range(SAMPLES // BATCH)]
    lines, pairs = pl.concat(side_by_side(letters, calls)), COLUMNS * (COLUMNS - 1) // 2
    columns = [(method, variable) for method in METHODS for variable in ("y", "high")]

    def cell(population: str, method: str, variable: str) -> str:
        own = lines.filter(population=population, method=method, variable=variable)
        plain, adjusted = (own.filter(is_adjusted=each)["letters"].to_numpy() for each in (False, True))
        return f"{100 * plain.mean() / pairs:.1f}%, {100 * (adjusted > 0).mean():.1f}%"

    header = [
        "Population",
        *(f"`{method}`, {'mean' if name == 'y' else 'share'}" for method, name in columns),
    ]
    rows = ([name, *(cell(name, *column) for column in columns)] for name in POPULATIONS)
    error = 100 * share_error(0.05, SAMPLES)
    errors = f"With {SAMPLES:,} samples, the Monte Carlo error is at most {error:.1f} points."
    return {"letters": f"{table(header, rows)}\n\n{errors}"}
