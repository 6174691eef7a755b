"""A Parquet file, or a folder of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from surveyfill.errors import DataError
from surveyfill.files.contents import Contents, File
from surveyfill.files.folders import entries, is_folder, require_readable
from surveyfill.files.formats.arrow_types import as_frame, range_index
from surveyfill.io_faults import explained
from surveyfill.schemas.sections.data import Data
from surveyfill.variables.levels import natural_type

_DAMAGE = (OSError, LookupError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException)


def header(file: File) -> list[str]:
    with _opened(file) as parquet:
        schema = parquet.schema_arrow
        return [*schema.names, *range_index(schema, parquet.metadata.num_rows)]


def text_columns(file: File) -> dict[str, pl.DataType]:
    import pyarrow as pa

    with _opened(file) as parquet:
        # `Schema.empty_table` would import pandas.
        types = as_frame(pa.Table.from_batches([], parquet.schema_arrow)).schema
    return {name: dtype for name, dtype in types.items() if dtype in (pl.String, pl.Categorical, pl.Enum)}


def contents(file: File) -> Contents:
    with _opened(file) as parquet:
        table = parquet.read(file.only, use_threads=isinstance(file.stored, Path))
        table.validate(full=True)
        file.require_distinct(table.column_names)
        return Contents(as_frame(table))


def read_folder(folder: Path, place: str) -> pl.DataFrame:
    """Its files in the order of their names. A subfolder named `region=north` gives its rows that column."""
    parts, keys = {}, set[str]()
    for path in _files(folder, place, {folder.resolve(): folder}):
        within = path.relative_to(folder)
        file = File(path, f"{folder.name}/{within.as_posix()}", place, Data())
        with explained(place, f"{file.name} cannot be read", "Check that it can be opened."):
            if file.content(4) != b"PAR1":
                cause = "is not Parquet, and is in a folder that is read whole"
                raise file.error(cause, "Move it, or name one file.")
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


def _files(folder: Path, place: str, seen: dict[Path, Path]) -> Iterator[Path]:
    """Links are followed. `seen` has each path so far, under the one that it leads to."""
    for path in entries(folder, place):
        # Such as _SUCCESS and .crc files, but not a partition by a column named _wave.
        if path.name.startswith(".") or (path.name.startswith("_") and "=" not in path.name):
            continue
        has_more = is_folder(path, place)
        if (first := seen.setdefault(path.resolve(), path)) != path:
            cause = f"{first} and {path} are the same, so its rows would count twice"
            raise DataError.at(place, cause, "Remove the link, or start its name with _.")
        if has_more:
            yield from _files(path, place, seen)
        else:
            require_readable(path, place)
            yield path


def _stacked(parts: dict[str, pl.DataFrame], folder: Path, place: str) -> pl.DataFrame:
    if not parts:
        raise DataError.at(place, f"the folder {folder.name} has no Parquet files", "Name a file.")
    (first, model), remedy = next(iter(parts.items())), "Give all the files the same columns and types."
    for name, part in parts.items():
        if odd := sorted(set(part.columns) ^ set(model.columns)):
            raise DataError.at(place, f"only one of {first} and {name} has the column {odd[0]}", remedy)
    # Each file has the ordered levels that it was written with.
    shared = {name: _shared_levels([part[name].dtype for part in parts.values()]) for name in model.columns}
    types: dict[Any, Any] = {name: dtype for name, dtype in shared.items() if dtype}
    try:
        return pl.concat([part[model.columns].cast(types) for part in parts.values()], how="vertical_relaxed")
    except pl.exceptions.PolarsError:
        raise DataError.at(place, f"the files in {folder.name} differ in a column's type", remedy) from None


def _shared_levels(types: list[pl.DataType]) -> pl.DataType | None:
    """The order of the file that has all the levels, if there is one. None unless some file has an order."""
    orders = [dtype.categories.to_list() for dtype in types if isinstance(dtype, pl.Enum)]
    if not orders:
        return None
    longest = max(orders, key=len)
    is_whole = len(orders) == len(types) and all(set(order) <= set(longest) for order in orders)
    return pl.Enum(longest) if is_whole else pl.String()


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    # Polars' own reader can end the process on a damaged file.
    import pyarrow as pa
    import pyarrow.parquet

    with file.open() as stream:
        # Arrow's threads must hold no Python object: one that lets go of it at exit aborts the process.
        native = pa.OSFile(str(file.stored)) if isinstance(file.stored, Path) else stream
        try:
            with native:
                yield pyarrow.parquet.ParquetFile(native, page_checksum_verification=True)
        except (pa.ArrowException, *_DAMAGE):
            raise file.damaged() from None
