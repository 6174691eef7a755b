"""The pandera schemas of the input's columns, built from the spec."""

from collections.abc import Mapping
from typing import cast

import polars as pl

from surveyfill.schemas.sections.variables import Column


def out_of_range(sample: pl.DataFrame, columns: Mapping[str, Column]) -> dict[str, pl.Series]:
    """The positions at which each column of a typed sample fails its schema.

    Only a column whose least or greatest value is out of range can fail. Each is checked alone, since
    pandera's time for a column grows with the width of the table.
    """
    bounded = {name: column for name, column in columns.items() if (column.min, column.max) != (None, None)}
    doubtful = [name for name, column in bounded.items() if not _is_within(sample[name], *column.range)]
    return {name: rows for name in doubtful if len(rows := _failures(sample[name], columns[name]))}


def _failures(values: pl.Series, column: Column) -> pl.Series:
    # Imported here, so that it is loaded while the sample is stored, unless it is needed before.
    import pandera.polars as pa
    from pandera.errors import SchemaErrors

    low = [] if column.min is None else [pa.Check.ge(column.min)]
    checks = low if column.max is None else [*low, pa.Check.le(column.max)]
    schema = pa.DataFrameSchema({values.name: pa.Column(checks=checks, nullable=True)})
    try:
        schema.validate(values.to_frame(), lazy=True)
    except SchemaErrors as errors:
        rows: pl.Series = errors.failure_cases["index"]
        if rows.has_nulls():
            raise
        return rows.cast(pl.UInt32)
    return pl.Series(dtype=pl.UInt32)


def _is_within(values: pl.Series, low: float, high: float) -> bool:
    return not values.count() or low <= cast(float, values.min()) <= cast(float, values.max()) <= high
