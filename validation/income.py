"""How often the intervals of the income indicators cover, when incomes are imputed.

Incomes are lognormal, with an effect of the PSU that no step knows of. Households with more schooling have
higher incomes, are sampled more often, and withhold their income more often. A batch's samples are the waves
of one run, so that each has its own poverty line.
"""

from functools import cache
from typing import Any

import numpy as np
import polars as pl

from docs.sections import table
from validation.simulating import run, share_error, side_by_side, summary

SAMPLES, BATCH = 800, 20
PSUS, DRAWN, HOUSEHOLDS, HEAP = 5000, 80, 40, 1000
# By schooling: a household's chance of being sampled in its PSU, and of withholding its income.
SAMPLED, WITHHELD = np.array([0.25, 0.4, 0.75]), np.array([0.15, 0.25, 0.4])
_CELLS = {"cells": ["schooling", "rents"]}
METHODS: dict[str, dict[str, Any]] = {
    "complete data": {},
    "hot_deck": {"method": "hot_deck", **_CELLS},
    "fefi": {"method": "fefi", **_CELLS},
    "abb": {"method": "abb", **_CELLS},
    "auto": {"method": "auto"},
}
REPLICATES: dict[str, dict[str, Any]] = {
    "jackknife": {"method": "jackknife"},
    "bootstrap": {"method": "bootstrap", "count": 200},
}
# The method, and whether incomes are heaped.
CASES = [*((method, False) for method in METHODS), ("complete data", True)]
STATISTICS = {"gini": "Gini", "quintile_share": "Quintile share", "poverty_rate": "Poverty rate"}
PARTS = ("overall", "tenants", "difference")


@cache
def population(is_heaped: bool) -> pl.DataFrame:
    """If it is heaped, half of the households round their incomes."""
    rng, size = np.random.default_rng(2009), PSUS * HOUSEHOLDS
    psu, schooling = np.arange(size) // HOUSEHOLDS, rng.choice(3, size, p=[0.4, 0.4, 0.2])
    rents = rng.random(size) < 0.5 - 0.1 * schooling
    noise = rng.normal(0, 0.15, PSUS)[psu] + rng.normal(0, 0.45 + 0.05 * rents)
    income = np.exp(9.7 + 0.3 * schooling - 0.25 * rents + noise)
    income = np.where(is_heaped & (rng.random(size) < 0.5), (income / HEAP).round() * HEAP, income)
    columns = {"psu": psu, "schooling": schooling, "rents": rents, "income": income}
    return pl.DataFrame(columns | {"weight": 1 / SAMPLED[schooling]})


@cache
def truths(is_heaped: bool) -> dict[str, float]:
    income, rents = (population(is_heaped)[name].to_numpy() for name in ("income", "rents"))
    line = 0.6 * np.quantile(income, 0.5, method="inverted_cdf")

    def indicators(y: np.ndarray) -> np.ndarray:
        y, (low, high) = np.sort(y), np.quantile(y, [0.2, 0.8], method="inverted_cdf")
        gini = (2 * np.arange(len(y)) + 1) @ y / (len(y) * y.sum()) - 1
        return np.array([gini, y[y > high].sum() / y[y <= low].sum(), (y < line).mean()])

    tenants = indicators(income[rents])
    each = zip(PARTS, (indicators(income), tenants, tenants - indicators(income[~rents])), strict=True)
    found = {f"{name} {part}": own[at] for part, own in each for at, name in enumerate(STATISTICS)}
    return found | {"poverty_line overall": line}


def _entries() -> list[dict[str, Any]]:
    entries = [
        {"name": "poverty_line overall", "statistic": "poverty_line", "variable": "income", "by": "wave"}
    ]
    for name in STATISTICS:
        own, tenants = {"statistic": name, "variable": "income"}, f"{name} tenants"
        entries += [
            own | {"name": f"{name} overall", "by": "wave"},
            own | {"name": tenants, "by": ["wave", "rents"]},
            {"name": f"{name} difference", "statistic": "difference", "of": tenants, "between": "rents"},
        ]
    return entries


def estimates(method: str, is_heaped: bool, batch: int, count: int = BATCH) -> pl.DataFrame:
    """Of `count` samples. The batches take the replicate methods in turn."""
    rng = np.random.default_rng([2009, list(METHODS).index(method), batch])
    replicates = list(REPLICATES)[batch % len(REPLICATES)]
    drawn = np.ravel([rng.choice(PSUS, DRAWN, replace=False) for _ in range(count)])
    sample, number = np.divmod(np.arange(len(drawn)), DRAWN)
    units = pl.DataFrame({"psu": drawn, "sample": sample, "number": number})
    units = units.join(population(is_heaped), on="psu", maintain_order="left_right").drop("psu")
    units = units.filter(rng.random(units.height) * units["weight"].to_numpy() < 1)
    answers = pl.Series(rng.random(units.height) >= WITHHELD[units["schooling"]] * bool(METHODS[method]))
    spec = {
        "seed": batch,
        "data": {"wave": "sample"},
        "design": {"weight": "weight", "psu": "number", "across_waves": "same"},
        "replicates": REPLICATES[replicates],
        "impute": [{"variables": "income", **METHODS[method]}] if METHODS[method] else [],
        "estimates": _entries(),
        "checks": {"bias": False},
    }
    rows = run(spec, units.with_columns(pl.when(answers).then("income")))[0]
    return rows.filter(pl.col("by_rents").ne_missing("false")).with_columns(
        truth=pl.col("name").replace_strict(truths(is_heaped)),
        case=pl.lit((f"`{method}`" if METHODS[method] else method) + ", heaped" * is_heaped),
        replicates=pl.lit(replicates),
    )


def tabulated(rows: pl.DataFrame) -> dict[str, str]:
    imputed = rows.filter(pl.col("imputed_share") > 0)
    rows = pl.concat([rows, imputed.with_columns(case=pl.format("All four, `{}`", "replicates"))])
    found = {(row["case"], row["name"]): row for row in summary(rows, "case", "name").iter_rows(named=True)}

    def cell(case: str, name: str) -> str:
        if (row := found.get((case, name))) is None:
            return ""
        return f"**{100 * row['covers']:.1f}**, {row['ratio']:.2f}, {row['bias']:+.2f}".replace("-", "−")

    names = {"poverty_line": "Poverty line", **STATISTICS}
    lines = (
        [case if part == PARTS[0] else "", part, *(cell(case, f"{name} {part}") for name in names)]
        for case in rows["case"].unique(maintain_order=True)
        for part in PARTS
    )
    errors = (
        f"With {SAMPLES:,} samples, the Monte Carlo error of a coverage is "
        f"{100 * share_error(0.95, SAMPLES):.2f} points, and of a ratio about {(2 / SAMPLES) ** 0.5:.2f}."
    )
    return {"income": f"{table(['Method', 'Estimate', *names.values()], lines)}\n\n{errors}"}


def sections() -> dict[str, str]:
    calls = [(*case, batch) for case in CASES for batch in range(SAMPLES // BATCH)]
    return tabulated(pl.concat(side_by_side(estimates, calls), how="diagonal_relaxed"))
