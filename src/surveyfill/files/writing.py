"""Writers of the output files."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"^-\d+(\.\d+)?([eE][+-]?\d+)?$"


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    guarded = [
        pl.when(column.str.contains(_FORMULA) & ~column.str.contains(_NUMBER))
        .then("'" + column)
        .otherwise(column)
        .alias(column.name)
        for column in table
        if column.dtype == pl.String
    ]
    table.with_columns(guarded).write_csv(path)


def write_batches(batches: Iterator[pl.DataFrame], path: Path) -> None:
    """A Parquet file, holding one batch in memory at a time."""
    import pyarrow.parquet

    first = next(batches).to_arrow()
    with pyarrow.parquet.ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(batch.to_arrow())
