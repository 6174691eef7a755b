"""Peak memory and CPU time with many rows and replicates: python replicates.py [ROWS [CASE ...]].

Each case is a whole process on an empty store. Those without PSUs have a factor for every unit and replicate.
"""

import subprocess
import sys
from pathlib import Path

from measuring import run, workload

CLUSTERS = {"weight": "weight", "strata": "stratum", "psu": "psu", "respondent": "responded = 1"}
ELEMENTS = {key: value for key, value in CLUSTERS.items() if key != "psu"}
BOOTSTRAP = {"method": "bootstrap", "count": 500}
BY_CELL = [{"method": "classes", "cells": ["age", "sex"]}, {"method": "rake", "margins": "margins.csv"}]
BY_UNIT = [
    BY_CELL[0],
    {"method": "linear", "margins": "continuous.csv"},
    {"method": "trim", "quantile": 0.99},
]
SUPPLIED = {
    "data": {"path": "supplied.parquet", "id": "id"},
    "design": {"weight": "weight", "respondent": "responded = 1"},
    "replicates": {"method": "supplied", "columns": "rep[0-9]+", "type": "sdr"},
}
CASES = {
    "clusters": {"design": CLUSTERS, "replicates": BOOTSTRAP, "weighting": BY_CELL},
    "elements": {"design": ELEMENTS, "replicates": BOOTSTRAP, "weighting": BY_CELL},
    "elements_by_unit": {"design": ELEMENTS, "replicates": BOOTSTRAP, "weighting": BY_UNIT},
    "elements_microdata": {"design": ELEMENTS, "replicates": BOOTSTRAP, "weighting": BY_CELL, "outputs": {}},
    "supplied": SUPPLIED | {"weighting": BY_CELL},
    "supplied_microdata": SUPPLIED | {"weighting": BY_CELL, "outputs": {}},
    "supplied_csv": SUPPLIED | {"data": {"path": "supplied.csv", "id": "id"}},
}
COMMON = {
    "data": {"path": "sample.parquet", "id": "id"},
    "estimates": [
        {"statistic": "mean", "variable": "income", "by": "region"},
        {"statistic": "proportion", "variable": "tenure"},
        {"statistic": "quantile", "variable": "income", "probabilities": [0.5]},
    ],
    "outputs": {"microdata": False},
}


def add_files(folder: Path) -> None:
    """A number that is known for all, with its total; and 80 replicate weights."""
    import numpy as np
    import polars as pl

    rng, sample = np.random.default_rng(80), pl.read_parquet(folder / "sample.parquet")
    sample = sample.with_columns(tax=rng.gamma(4, 250, sample.height))
    sample.write_parquet(folder / "sample.parquet")
    total = f"tax,,{100 * sample.height * 1010}\n"
    (folder / "continuous.csv").write_text((folder / "margins.csv").read_text() + total)
    factors = [0.293, 1, 1, 1.707]
    sample = sample.with_columns(
        (sample["weight"] * rng.choice(factors, sample.height)).round(2).alias(f"rep{r}")
        for r in range(1, 81)
    )
    sample.write_parquet(folder / "supplied.parquet")
    sample.write_csv(folder / "supplied.csv")


def main(rows: str = "1000000", *cases: str) -> None:
    with workload(int(rows)) as folder:
        # In a process of its own, since a child's peak memory starts from its parent's.
        subprocess.run([sys.executable, __file__, "--add-files", folder], check=True)
        for case in cases or CASES:
            print(f"{case}: {run(COMMON | CASES[case], folder)}", flush=True)


if __name__ == "__main__":
    add_files(Path(sys.argv[2])) if sys.argv[1:2] == ["--add-files"] else main(*sys.argv[1:])
