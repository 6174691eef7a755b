"""Estimates held against R's survey package. reference/README.md says how its values were made."""

import polars as pl
import pytest
from support import REFERENCE


def expected(name):
    return pl.read_csv(REFERENCE / name, infer_schema=False).fill_null("").to_dicts()


@pytest.mark.parametrize("name", ["fuller_kim", "clustered", "elements", "nhanes", "fractional"])
def test_estimates_and_standard_errors(project, name):
    estimates = project.run(None, REFERENCE / f"{name}.yaml").estimates.to_dicts()
    ours = {
        (
            row["name"],
            "".join(v or "" for k, v in row.items() if k.startswith("by_")),
            row["level"] or "",
        ): row
        for row in estimates
    }
    theirs = {(row["name"], row["by"], row["level"]): row for row in expected(f"{name}.expected.csv")}
    assert ours.keys() == theirs.keys()
    for key, row in theirs.items():
        for column in ("estimate", "se"):
            assert ours[key][column] == pytest.approx(float(row[column]), rel=1e-6), (key, column)


def test_intervals_and_design_effects(project):
    result = project.run(None, REFERENCE / "elements.yaml")
    for row in expected("elements.intervals.csv"):
        ours = result.row(name=row["name"], **({"level": row["level"]} if row["level"] else {}))
        for column in ("ci_low", "ci_high", "deff"):
            assert ours[column] == pytest.approx(float(row[column]), rel=1e-6), (row, column)
