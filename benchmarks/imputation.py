"""How the time and memory of neighbour and joint imputation grow with the file."""

import math
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measuring import run, stages

ITEMS = ["a", "b", "c", "d"]
STEPS = {
    "nearest": ({"variables": ["a"], "on": ["x", "z"]}, 100_000, 1_000_000),
    "pmm": ({"variables": ["a"], "predictors": ["x", "z"]}, 100_000, 1_000_000),
    "fractional": ({"variables": ITEMS}, 100_000, 400_000),
}


def survey(rows: int) -> pl.DataFrame:
    """80 PSUs, and four items with correlations of 0.5 that each lack a quarter of their values."""
    rng = np.random.default_rng(rows)
    x, z = rng.normal(size=(2, rows))
    frame = pl.DataFrame(
        {
            "id": np.arange(rows),
            "psu": rng.integers(80, size=rows),
            "w": rng.uniform(1, 3, rows),
            "x": x,
            "z": z,
        }
    )
    items = {name: pl.Series((x + z) / 2 + rng.normal(0, 0.5**0.5, rows)) for name in ITEMS}
    return frame.with_columns(
        **{name: pl.when(pl.Series(rng.random(rows) > 0.25)).then(y) for name, y in items.items()}
    )


def main() -> None:
    for method, (keys, *sizes) in STEPS.items():
        spec = {
            "design": {"weight": "w", "psu": "psu"},
            "impute": [{"method": method, **keys}],
            "estimates": [{"statistic": "mean", "variable": name} for name in keys["variables"]],
        }
        spent = []
        for rows in sizes:
            with tempfile.TemporaryDirectory() as name:
                survey(rows).write_parquet(Path(name, "data.parquet"))
                cost, seconds = run(spec, Path(name)), stages(Path(name))
            spent.append(seconds["cells"] + seconds["impute"] + seconds["estimate"])
            print(f"{method}, {rows:,} rows: {spent[-1]:.1f} s in cells, impute and estimate; {cost} in all")
        linear = sizes[1] / sizes[0]
        print(
            f"  grew {spent[1] / spent[0]:.1f} times; n is {linear:g}, and n log n "
            f"{linear * math.log(sizes[1], sizes[0]):.1f}"
        )


if __name__ == "__main__":
    main()
