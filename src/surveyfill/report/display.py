"""Estimates as people read them, in the report and the terminal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Line:
    name: str
    label: str  # the domain and the level
    estimate: str
    se: str
    interval: str
    se_naive: str
    n: str
    df: str
    imputed: str
    flag: str


def number(value: float | None, decimals: int | None = None) -> str:
    if value is None:
        return "–"
    return f"{value:,.{_decimals(value, 4) if decimals is None else decimals}f}"


def percent(share: float | None) -> str:
    if share is None:
        return "–"
    return "<0.1%" if 0 < share < 0.001 else ">99.9%" if 0.999 < share < 1 - 1e-12 else f"{share:.1%}"


def lines(estimates: pl.DataFrame) -> Iterator[Line]:
    """Each row, rounded so that its standard error shows three digits."""
    for row in estimates.iter_rows(named=True):
        decimals = _decimals(row["se"], 3) if row["se"] else None
        estimate, se, low, high, naive = (
            number(row[key], decimals) for key in ("estimate", "se", "ci_low", "ci_high", "se_naive")
        )
        domain = [
            f"{key[3:]} = {value}"
            for key, value in row.items()
            if key.startswith("by_") and value is not None
        ]
        yield Line(
            row["name"],
            ": ".join(filter(None, [", ".join(domain), row["level"]])),
            estimate,
            se,
            "–" if row["ci_low"] is None else f"{low} to {high}",
            naive,
            number(row["n"], 0),
            number(row["df"], 0),
            percent(row["imputed_share"]),
            (row["flag"] or "").replace(";", ", "),
        )


def _decimals(value: float, digits: int) -> int:
    return min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 12) if value else 0
