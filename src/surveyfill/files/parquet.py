"""A Parquet file, or a folder of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from surveyfill.errors import DataError
from surveyfill.files.contents import Contents, File, opener
from surveyfill.levels import natural_type
from surveyfill.schemas.data import Data


def header(file: File) -> list[str]:
    with _opened(file) as parquet:
        return list(parquet.schema_arrow.names)


def contents(file: File) -> Contents:
    with _opened(file) as parquet:
        table = parquet.read(use_threads=False)
        table.validate(full=True)
        return Contents(pl.DataFrame(table))


def read_folder(folder: Path, place: str) -> pl.DataFrame:
    """Its files in the order of their names. A subfolder named `region=north` gives its rows that column."""
    parts, keys = {}, set[str]()
    for path in sorted(folder.rglob("*")):
        within = path.relative_to(folder)
        if not path.is_file() or any(part.startswith((".", "_")) for part in within.parts):
            continue
        file = File(opener(path), f"{folder.name}/{within.as_posix()}", place, Data())
        if file.content(4) != b"PAR1":
            raise file.error(
                "is not Parquet, and is in a folder that is read whole", "Move it, or name one file."
            )
        part = contents(file).frame
        pairs = [name.split("=", 1) for name in within.parts[:-1] if "=" in name]
        added = {unquote(key): unquote(value) for key, value in pairs if unquote(key) not in part.columns}
        keys.update(added)
        parts[file.name] = part.with_columns(
            pl.lit(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pl.String).alias(key)
            for key, value in added.items()
        )
    frame = _stacked(parts, folder, place)
    return frame.with_columns(natural_type(frame[key]) for key in keys if frame[key].dtype == pl.String)


def _stacked(parts: dict[str, pl.DataFrame], folder: Path, place: str) -> pl.DataFrame:
    if not parts:
        raise DataError.at(place, f"the folder {folder.name} has no Parquet files", "Name a file.")
    (first, model), remedy = next(iter(parts.items())), "Give all the files the same columns and types."
    for name, part in parts.items():
        if odd := sorted(set(part.columns) ^ set(model.columns)):
            raise DataError.at(place, f"only one of {first} and {name} has the column {odd[0]}", remedy)
    try:
        return pl.concat([part[model.columns] for part in parts.values()], how="vertical_relaxed")
    except pl.exceptions.PolarsError:
        raise DataError.at(place, f"the files in {folder.name} differ in a column's type", remedy) from None


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    # Polars' own reader can end the process on a damaged file.
    import pyarrow as pa
    import pyarrow.parquet

    with file.open() as stream:
        try:
            yield pyarrow.parquet.ParquetFile(stream, page_checksum_verification=True)
        except (
            pa.ArrowException,
            OSError,
            ValueError,
            pl.exceptions.PolarsError,
            pl.exceptions.PanicException,
        ):
            raise file.damaged() from None
