"""Writers of the output files."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"^-\d+(\.\d+)?([eE][+-]?\d+)?$"


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    guarded = table.with_columns(_guarded(column) for column in table if column.dtype == pl.String)
    guarded.rename(dict(zip(table.columns, _guarded(pl.Series(table.columns)), strict=True))).write_csv(path)


def _guarded(text: pl.Series) -> pl.Series:
    is_formula = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    return ("'" + text).zip_with(is_formula.fill_null(False), text).alias(text.name)


def write_batches(batches: Iterator[pl.DataFrame], path: Path) -> None:
    """A Parquet file, holding one batch in memory at a time."""
    import pyarrow.parquet

    first = next(batches).to_arrow()
    with pyarrow.parquet.ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(batch.to_arrow())
