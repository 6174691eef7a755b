"""The kinds of column that artifacts have."""

import pandera.polars as pa
import polars as pl


def table(**columns: pa.Column) -> pa.DataFrameSchema:
    return pa.DataFrameSchema(columns, strict=True)


def index() -> pa.Column:
    return pa.Column(pl.Int32, pa.Check.ge(0))


def text(*checks: pa.Check, nullable: bool = False) -> pa.Column:
    return pa.Column(pl.String, list(checks), nullable=nullable)


def each_row(condition: pl.Expr, name: str) -> pa.Check:
    """A check that may name any of the table's columns."""
    return pa.Check(lambda data: data.lazyframe.select(condition), name=name)


def number(low: float | None = None, high: float | None = None, nullable: bool = False) -> pa.Column:
    finite = 1e300
    bounds = pa.Check.in_range(-finite if low is None else low, finite if high is None else high)
    return pa.Column(pl.Float64, bounds, nullable=nullable)
