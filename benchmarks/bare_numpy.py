"""weighting.yaml with no check, store or report, as a floor for its time: python bare_numpy.py FOLDER."""

import sys
from pathlib import Path

import numpy as np
import polars as pl

folder = Path(sys.argv[1])
data, margins = pl.read_parquet(folder / "sample.parquet"), pl.read_csv(folder / "margins.csv")
targets = {
    name: rows["total"].to_numpy() for (name,), rows in margins.group_by("variable", maintain_order=True)
}
shape = tuple(map(len, targets.values()))  # region, age, sex, race
cell = np.ravel_multi_index([data[name].to_numpy() - 1 for name in targets], shape)
key = (2 * data["stratum"] + data["psu"] - 3).to_numpy() * np.prod(shape) + cell

# The full sample, and then each PSU deleted and its partner doubled.
psu_factors = np.ones((81, 80))
psu_factors[np.arange(1, 81), np.arange(80)], psu_factors[np.arange(1, 81), np.arange(80) ^ 1] = 0, 2


def totals(values: pl.Expr) -> np.ndarray:
    """Replicates × region × age × sex × race."""
    weighted = data.select((values * pl.col("weight")).fill_null(0)).to_series().to_numpy()
    return (psu_factors @ np.bincount(key, weighted, 80 * np.prod(shape)).reshape(80, -1)).reshape(-1, *shape)


responding = totals(pl.col("responded"))
factors = totals(pl.lit(1)).sum((1, 4), keepdims=True) / responding.sum((1, 4), keepdims=True)
gap = np.inf
while gap > 1e-9:
    gap = 0
    for axis, target in enumerate(targets.values(), start=1):
        others = tuple({1, 2, 3, 4} - {axis})
        step = np.expand_dims(target, (0, *others)) / (factors * responding).sum(others, keepdims=True)
        factors, gap = factors * step, max(gap, np.abs(step - 1).max())

for item in ("income", "hours", "rent", "insured"):
    top, bottom = (
        (factors * totals(each)).sum((2, 3, 4)) for each in (pl.col(item), pl.col(item).is_not_null())
    )
    means = top / bottom
    se = np.sqrt(((means[1:] - means[0]) ** 2).sum(0) / 2)
    pl.DataFrame({"region": range(1, 51), "est": means[0], "se": se}).write_csv(folder / f"numpy_{item}.csv")
