"""Whether ratios, interactions and predictive margins are unbiased, and their intervals cover.

The outcome `y` is skewed and clustered, and a unit's chance of selection rises with it. Items go missing by
`group` and `x`. `y` and `event` are imputed from those two, and the predictor `z` from `group` and `ill`.
`pmm` only adds up its predictors' effects, and is here to show what that does to an interaction.
"""

from functools import cache
from typing import Any

import numpy as np
import polars as pl
from scipy.optimize import root
from scipy.special import expit

from docs.sections import table
from validation.simulating import run, share_error, side_by_side, summary

SAMPLES, BATCH, CLUSTERS, DRAWN, SIZE = 400, 20, 3000, 36, 50
METHODS = ("hot_deck", "fefi", "abb", "auto", "pmm")
FROM = {"y": ["group", "x"], "event": ["group", "x"], "z": ["group", "ill"]}
# The outcome, the number that is crossed with `group`, and the family.
MODELS = {
    "Linear": ("y", "x", "linear"),
    "Logistic, outcome imputed": ("event", "x", "logistic"),
    "Logistic, predictor imputed": ("ill", "z", "logistic"),
}
SIDES: dict[str, dict[str, Any]] = {
    "means": {"statistic": "mean", "variable": "y"},
    "medians": {"statistic": "quantile", "variable": "y"},
    "shares": {"statistic": "mean", "variable": "event"},
    "tied medians": {"statistic": "quantile", "variable": "z"},
}


@cache
def population() -> pl.DataFrame:
    rng, size = np.random.default_rng(1999), CLUSTERS * SIZE
    effect, error = np.repeat(rng.normal(0, 0.2, CLUSTERS), SIZE), rng.normal(0, 0.5, size)
    x = rng.integers(0, 3, size)
    group = rng.random(size) < 0.35 + 0.15 * x
    z = rng.binomial(6, 0.42 + 0.1 * group)
    return pl.DataFrame(
        {
            "x": x,
            "z": z,
            "group": group,
            "y": (10 + x + 2 * group + 3 * x * group) * np.exp(effect + error),
            "event": rng.random(size) < expit(0.2 * x + 0.6 * x * group - 1.3 + effect + error),
            "ill": rng.random(size) < expit(0.1 * z + 0.4 * z * group - group - 1 + effect + error),
            "chance": 0.25 + 0.5 * expit(2 * error),
        }
    )


@cache
def truths() -> dict[str, float]:
    census, found = population(), {}
    for name, keys in SIDES.items():
        side = pl.col(keys["variable"]).median() if "medians" in name else pl.col(keys["variable"]).mean()
        below, above = census.group_by("group").agg(side).sort("group")[:, 1]
        found[f"Ratio of {name}"] = above / below
    for name, (outcome, number, family) in MODELS.items():
        y, x, group = census.select(outcome, number, "group").cast(pl.Float64).to_numpy().T
        interaction, below, above = _census_fit(y, x, group, family)
        found[f"{name}: interaction"], found[f"{name}: margin"] = interaction, above
        found[f"{name}: ratio of margins"] = above / below
    return found


def _census_fit(y: np.ndarray, x: np.ndarray, group: np.ndarray, family: str) -> tuple[float, float, float]:
    mean = expit if family == "logistic" else np.asarray
    terms = np.column_stack([np.ones(len(x)), x, group, x * group])
    b = root(lambda b: terms.T @ (y - mean(terms @ b)), np.zeros(4)).x
    return b[3], mean(b[0] + b[1] * x).mean(), mean(b[0] + b[2] + (b[1] + b[3]) * x).mean()


def entries() -> list[dict[str, Any]]:
    found, ratio = [], {"statistic": "ratio", "between": "group"}
    for name, keys in SIDES.items():
        found += [keys | {"name": name, "by": ["sample", "group"]}]
        found += [ratio | {"name": f"Ratio of {name}", "of": name}]
    for name, (outcome, number, family) in MODELS.items():
        model, margin, crossed = f"{name}: interaction", f"{name}: margin", [number, "group"]
        keys = {"variable": outcome, "predictors": crossed, "interactions": [crossed], "family": family}
        found += [keys | {"name": model, "statistic": "regression", "by": ["sample"]}]
        found += [{"name": margin, "statistic": "predictive_margin", "of": model, "between": "group"}]
        found += [ratio | {"name": f"{name}: ratio of margins", "of": margin}]
    return found


def step(name: str, method: str) -> dict[str, Any]:
    own: dict[str, dict[str, Any]] = {
        "auto": {"cells": ["sample"]},
        "pmm": {"cells": ["sample"], "predictors": FROM[name]},
    }
    return {"variables": name, "method": method} | own.get(method, {"cells": ["sample", *FROM[name]]})


def estimates(method: str, batch: int) -> pl.DataFrame:
    rng = np.random.default_rng([1999, batch])
    drawn = np.ravel([rng.choice(CLUSTERS, DRAWN, replace=False) for _ in range(BATCH)])
    units = population()[(drawn[:, None] * SIZE + np.arange(SIZE)).ravel()]
    sample, psu = np.divmod(np.arange(units.height) // SIZE, DRAWN)
    units = units.with_columns(sample=sample, psu=psu, w=1 / pl.col("chance"))
    units = units.filter(pl.col("chance") > rng.random(units.height))
    reports = {"y": 0.85 - 0.08 * pl.col("x") - 0.15 * pl.col("group"), "z": 0.8 - 0.2 * pl.col("group")}
    reports["event"] = reports["y"]
    blanked = [pl.when(chance > rng.random(units.height)).then(name) for name, chance in reports.items()]
    spec = {
        "seed": batch,
        "design": {"psu": "psu", "weight": "w"},
        "impute": [step(name, method) for name in FROM],
        "estimates": entries(),
        "checks": {"bias": method in ("auto", "pmm")},
    }
    rows = run(spec, units.with_columns(blanked))[0].filter(
        pl.col("name").is_in(list(truths())),
        pl.col("by_group").ne_missing("false"),
        ~pl.col("name").str.ends_with("interaction") | pl.col("level").str.contains("*", literal=True),
    )
    return rows.with_columns(truth=pl.col("name").replace_strict(truths()), method=pl.lit(method))


def sections() -> dict[str, str]:
    calls = [(method, batch) for method in METHODS for batch in range(SAMPLES // BATCH)]
    rows = pl.concat(side_by_side(estimates, calls), how="diagonal")
    figures = summary(rows, "name", "method").select("name", "covers", "bias", "ratio", "flagged")
    cells: dict[str, list[str]] = {}
    for name, covers, bias, ratio, flagged in figures.iter_rows():
        flags = "" if flagged is None else f", {100 * flagged:.0f}% flagged"
        cells.setdefault(name, []).append(f"**{100 * covers:.1f}**, {bias:+.2f}, {ratio:.2f}{flags}")
    header = ["Statistic", *(f"`{method}`" for method in METHODS)]
    errors = (
        f"With {SAMPLES:,} samples, the Monte Carlo error of a coverage is "
        f"{100 * share_error(0.95, SAMPLES):.1f} points, that of a bias {SAMPLES**-0.5:.2f}, and that of a "
        f"ratio about {(2 / SAMPLES) ** 0.5:.2f}."
    )
    return {"models": f"{table(header, ([name, *row] for name, row in cells.items()))}\n\n{errors}"}
