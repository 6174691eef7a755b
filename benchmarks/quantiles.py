"""CPU time of quantiles, income indicators and regressions against a mean's, and the peak memory.

Usage: python benchmarks/quantiles.py [ROWS]

Each statistic is run by the command, in a process of its own, on 1,000,000 rows with 500 bootstrap
replicates of 2,000 PSUs and on 80 supplied ones. A fifth of `y` is imputed by `fefi`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measuring import Cost, measure, surveyfill

REPLICATES = {
    "500 bootstrap": "design: {weight: w, strata: stratum, psu: psu}\nreplicates: {method: bootstrap}",
    "80 supplied": "design: {weight: w}\nreplicates: {method: supplied, columns: 'rep[0-9]+', type: sdr}",
}
STATISTICS = {
    "mean": "{statistic: mean, variable: y, by: cell}",
    "three quantiles": "{statistic: quantile, variable: y, by: cell, probabilities: [0.25, 0.5, 0.75]}",
    "gini": "{statistic: gini, variable: y, by: cell}",
    "quintile share": "{statistic: quintile_share, variable: y, by: cell}",
    "poverty line": "{statistic: poverty_line, variable: y}",
    "poverty rate": "{statistic: poverty_rate, variable: y, by: cell}",
    "linear, 11 terms": "{statistic: regression, variable: y, predictors: [x, cell]}",
}


def write_survey(folder: Path, rows: int) -> None:
    rng = np.random.default_rng(1952)
    psu, cell, x, w = rng.integers(0, 2000, rows), rng.integers(0, 10, rows), *rng.uniform(50, 150, (2, rows))
    y = pl.Series(np.where(rng.random(rows) < 0.8, rng.lognormal(0.1 * cell, 1), np.nan)).fill_nan(None)
    frame = pl.DataFrame({"stratum": psu // 20, "psu": psu, "cell": cell, "x": x, "y": y, "w": w})
    frame.write_parquet(folder / "500 bootstrap.parquet")
    supplied = {
        f"rep{r}": np.rint(w * rng.choice([0.3, 1, 1, 1.7], 2000)[psu]).astype(np.int32) for r in range(80)
    }
    frame.with_columns(**supplied).write_parquet(folder / "80 supplied.parquet")


def cost_of(folder: Path, design: str, estimates: str) -> Cost:
    (folder / "spec.yaml").write_text(
        f"data: {{path: {design}.parquet}}\ncolumns: {{cell: {{type: category}}}}\n{REPLICATES[design]}\n"
        "impute: [{variables: y, method: fefi, cells: cell}]\noutputs: {microdata: false}\n"
        f"checks: {{bias: false}}\nestimates: [{estimates}]\n"
    )
    return measure(surveyfill("spec.yaml"), folder, fresh=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        write_survey(Path(name), int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
        for design in REPLICATES:
            # The earlier stages are cached by this run, so the others are of estimating and publishing.
            print(f"{design}, without estimates: {cost_of(Path(name), design, '')}", flush=True)
            costs = {label: cost_of(Path(name), design, keys) for label, keys in STATISTICS.items()}
            for label, cost in costs.items():
                print(f"  {label}: {cost}; {cost.cpu_seconds / costs['mean'].cpu_seconds:.1f} times the mean")
