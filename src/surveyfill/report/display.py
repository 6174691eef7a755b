"""Estimates as people read them, in the report and the terminal."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from surveyfill.schemas.sections.sensitivity import PLAIN_MODEL
from surveyfill.schemas.tables.flags import EstimateFlag
from surveyfill.store.records import Gate

SUPPRESSED_MARK = "[u]"
# White space, and the characters that XML cannot hold or that a reader cannot see.
_UNPRINTABLE = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+")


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
    p_value: str = ""


def number(value: float | None, decimals: int | None = None) -> str:
    if value is None:
        return "–"
    return f"{value:z,.{_decimals(value, 4) if decimals is None else decimals}f}"


def places(se: float | None) -> int | None:
    """The decimals with which a standard error shows three digits."""
    return _decimals(se, 3) if se else None


def clipped(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def on_one_line(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text).strip()


def confidence_level(confidence: float) -> str:
    return f"{100 * confidence:.10g}%"


def percent(share: float | None) -> str:
    if share is None:
        return "–"
    return "<0.1%" if 0 < share < 0.001 else ">99.9%" if 0.999 < share < 1 - 1e-12 else f"{share:.1%}"


_GATES = {
    "min_response_rate": "the weighted response rate is {value}",
    "max_imputed_share": "the weighted share of {of} that is imputed is {value}",
    "max_weight_ratio": "the largest final weight is {value} times the smallest",
    "max_cv": "the coefficient of variation of {of} reaches {value}",
    "max_failed_edits": "once completed, {value} of the respondents fail {of}",
    "max_change": "since the last good run, {of} has moved by {value} standard errors",
    "max_bias": "the imputation has biased {of} by {value} standard errors",
    "max_size_change": "the data file has {of} in the last good run, which is a change of {value}",
}


def describe_gate(gate: Gate) -> str:
    """Why a quality gate failed."""
    _, limit, value, of, _ = gate_cells(gate)
    if gate.is_suppressed:
        return f"a suppressed row of {of} is beyond the limit of {limit}"
    return f"{_GATES[gate.name].format(value=value, of=of)}, and the limit is {limit}"


def gate_cells(gate: Gate) -> list[str]:
    value = "–" if gate.value is None else f"{gate.value:,.6g}"
    result = "nothing to measure" if gate.value is None else "passed" if gate.passed else "FAILED"
    return [gate.name, f"{gate.limit:,.6g}", value, gate.of or "", result]


def published_gate_cells(gate: Gate) -> list[str]:
    name, limit, value, *rest = gate_cells(gate)
    return [name, limit, f"{SUPPRESSED_MARK} suppressed" if gate.is_suppressed else value, *rest]


def absence(row: Mapping[str, Any]) -> str:
    """What stands in the place of a row's estimate, if it has none."""
    return SUPPRESSED_MARK if EstimateFlag.SUPPRESSED in (row["flag"] or "") else "–"


def label_of(row: Mapping[str, Any]) -> str:
    """The domain and the level of a row of estimates."""
    domain = [
        f"{key[3:]} = {value}" for key, value in row.items() if key.startswith("by_") and value is not None
    ]
    return ": ".join(filter(None, [", ".join(domain), row["level"]]))


def lines(estimates: pl.DataFrame) -> Iterator[Line]:
    """Each row, rounded so that its standard error shows three digits."""
    for row in estimates.iter_rows(named=True):
        decimals = places(row["se"])
        estimate, se, low, high, naive = (
            number(row[key], decimals) for key in ("estimate", "se", "ci_low", "ci_high", "se_naive")
        )
        interval = "–" if row["ci_low"] is None else f"{low} to {high}"
        estimate = absence(row) if row["estimate"] is None else estimate
        # Runs that were stored before there were tests lack these columns.
        if row.get("df_numerator") is not None:
            estimate = f"F({_df(row['df_numerator'])}, {_df(row['df'])}) = {row['estimate']:,.2f}"
            se = interval = naive = ""
        yield Line(
            row["name"] if row["model"] == PLAIN_MODEL else f"{row['name']} [{row['model']}]",
            label_of(row),
            estimate,
            se,
            interval,
            naive,
            number(row["n"], 0),
            _df(row["df"]),
            percent(row["imputed_share"]),
            (row["flag"] or "").replace(";", ", "),
            _p_value(row.get("p_value")),
        )


def _df(value: float | None) -> str:
    return number(value, 0 if value is None or abs(value - round(value)) < 0.005 else 2)


def _p_value(value: float | None) -> str:
    return "" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def _decimals(value: float, digits: int) -> int:
    return min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 12) if value else 0
