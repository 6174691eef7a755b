"""Writers of the output files."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import polars as pl

from surveyfill.errors import ResourceError, listed
from surveyfill.io_faults import explained, is_there, when_released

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
    """A Parquet file, of which each batch is written while the next is made."""
    import pyarrow.parquet

    first = next(batches).to_arrow()
    # Weights seldom repeat, so a dictionary of them doubles the time and makes the file larger.
    repeating = [field.name for field in first.schema if not pyarrow.types.is_floating(field.type)]
    writer = pyarrow.parquet.ParquetWriter(path, first.schema, compression="zstd", use_dictionary=repeating)
    with writer, ThreadPoolExecutor(1) as pool:
        writing = pool.submit(writer.write_table, first)
        del first
        for batch in batches:
            writing.result()
            writing = pool.submit(writer.write_table, batch.to_arrow())
        writing.result()


def write_together(
    writers: Mapping[str, Callable[[Path], object]], target: Path, force: bool, outdated: Sequence[str] = ()
) -> list[Path]:
    """Write these files in the folder of `target`, and remove the `outdated`: all of that, or nothing."""
    folder = target.parent
    with explained(target, "the file cannot be written", "Make room or grant access there, or name another."):
        there = [name for name in dict.fromkeys([*writers, *outdated]) if os.path.lexists(folder / name)]
        if folders := [name for name in there if (folder / name).is_dir()]:
            raise ResourceError.at(str(target), f"{folders[0]} is a folder", "Name another file.")
        if there and not force:
            cause = f"this would replace {listed(there)}"
            raise ResourceError.at(str(target), cause, "Add --force, or name another file.")
        if not is_there(folder):
            folder.mkdir(parents=True, exist_ok=True)
        # Not by `tempfile`: on Windows, what is made in its folders stays for its owner alone.
        new, old = (folder / f".surveyfill-{secrets.token_hex(4)}.{kind}" for kind in ("partial", "previous"))
        try:
            new.mkdir()
            for name, write in writers.items():
                write(new / name)
            old.mkdir()
            away = [(folder / name, old / name) for name in there]
            _move_all([*away, *((new / name, folder / name) for name in writers)], folder)
            shutil.rmtree(old, ignore_errors=True)
        finally:
            shutil.rmtree(new, ignore_errors=True)
            # An earlier file that could not be put back stays in it.
            with suppress(OSError):
                old.rmdir()
    return [folder / name for name in writers]


def _move_all(moves: Sequence[tuple[Path, Path]], folder: Path) -> None:
    """If one fails, those before it are undone."""
    with ExitStack() as undo:
        for source, target in moves:
            when_released(partial(source.replace, target), place := folder / source.name)
            undo.callback(when_released, partial(target.replace, source), place)
        undo.pop_all()
