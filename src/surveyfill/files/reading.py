"""CSV and Parquet files, read without guessing a type."""

import codecs
import csv
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from surveyfill import limits
from surveyfill.errors import DataError, SpecError, listed

_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"$FL": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"HEADER RECORD": "a SAS transport file",
    b"\x00" * 8: "a SAS file, or another binary one",
    b"\x1f\x8b": "compressed",
}


@dataclass(frozen=True)
class Source:
    """A file, and how a message is to name it. Only the data file has keys for its encoding and separator."""

    path: Path
    name: str
    place: str
    encoding: str | None = None
    separator: str | None = None

    @property
    def is_text(self) -> bool:
        return not self._start().startswith(b"PAR1")

    def columns(self) -> list[str]:
        names = self._header() if self.is_text else self._parquet_names()
        if len(names) > limits.COLUMNS:
            raise self._error(f"has over {limits.COLUMNS:,} columns", "Keep the columns that you need.")
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise self._error(f"has more than one column named {listed(twice)}", "Rename or remove one.")
        # Polars would take these for patterns that select other columns.
        if odd := [name for name in names if name == "*" or "\0" in name or name[:1] + name[-1:] == "^$"]:
            raise self._error(f"has a column named {odd[0]!r}", "Give it a name of letters and digits.")
        return names

    def read(self) -> pl.DataFrame:
        """Every column of a text file is text."""
        names = self.columns()
        try:
            frame = self._read_text(names) if self.is_text else pl.read_parquet(self.path, glob=False)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            raise self._damaged() from None
        if frame.is_empty():
            raise self._error("has no rows of data", "Check that it is the right file.")
        return frame

    def _error(self, cause: str, remedy: str) -> DataError:
        return DataError.at(self.place, f"{self.name} {cause}", remedy)

    def _damaged(self) -> DataError:
        return self._error("is damaged or incomplete", "Copy or export it again.")

    def _remedy(self, key: str, example: str, otherwise: str) -> str:
        return (
            f"Set `data.{key}` ({example}), or {otherwise}."
            if self.place == "data.path"
            else f"{otherwise.capitalize()}."
        )

    def _undecodable(self) -> DataError:
        remedy = self._remedy("encoding", "cp1252 is usual on Windows", "save it as utf-8")
        return self._error(f"is not {self._encoding()} text", remedy)

    def _start(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(16)

    def _parquet_names(self) -> list[str]:
        for key in ("encoding", "separator"):
            if getattr(self, key):
                raise SpecError.at(
                    f"data.{key}", f"{self.name} is Parquet, which has no {key}", "Remove the key."
                )
        try:
            return pl.scan_parquet(self.path, glob=False).collect_schema().names()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            raise self._damaged() from None

    def _encoding(self) -> str:
        if self._start().startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        return "utf-8" if self._start().startswith(codecs.BOM_UTF8) else self.encoding or "utf-8"

    def _header(self) -> list[str]:
        for magic, kind in _OTHER_FORMATS.items():
            if self._start().startswith(magic):
                raise self._error(f"is {kind}", "Save it as plain CSV or as Parquet.")
        encoding = self._encoding().replace("utf-8", "utf-8-sig").replace("-sig-sig", "-sig")
        try:
            with self.path.open(encoding=encoding, newline="") as file:
                header = next(csv.reader(file, delimiter=self.separator or ","), [])
        except UnicodeError:
            raise self._undecodable() from None
        except csv.Error:
            header = []
        if not any(header):
            raise self._error("does not start with a header", "Its first line must hold the columns' names.")
        for mark, spelled in {";": '";"', "\t": '"\\t"', "|": '"|"', ",": '","'}.items():
            if len(header) == 1 and mark in header[0] and mark != (self.separator or ","):
                remedy = self._remedy("separator", f"to {spelled}", "save it with commas between the columns")
                raise self._error(f"has {spelled} between its columns", remedy)
        return [name.strip() or f"column_{number}" for number, name in enumerate(header, start=1)]

    def _read_text(self, names: list[str]) -> pl.DataFrame:
        # Polars pads a short line with blanks, which would hide a damaged file. Arrow refuses it.
        import pyarrow as pa
        import pyarrow.csv

        ragged: list[Any] = []

        def refuse(row: Any) -> str:
            ragged.append(row)
            return "error"

        try:
            table = pyarrow.csv.read_csv(
                pa.OSFile(str(self.path)),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=1 << 24, column_names=names, encoding=self._encoding()
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator or ",",
                    newlines_in_values=True,
                    # In a file of one column, an empty line is a unit with a gap.
                    ignore_empty_lines=len(names) > 1,
                    invalid_row_handler=refuse,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except (pa.ArrowInvalid, UnicodeError) as error:
            if ragged:
                row = ragged[0]
                cause = f"has {row.actual_columns} values in row {row.number}, and {len(names)} in its header"
                remedy = (
                    "The header must be the first line. Put quotes around a value that holds the separator."
                )
                raise self._error(cause, remedy) from None
            raise (
                self._undecodable()
                if "UTF8" in str(error) or isinstance(error, UnicodeError)
                else self._damaged()
            ) from None
        frame = pl.DataFrame(table)
        if frame[-1, -1].endswith(("\n", "\r")):
            raise self._error(
                f"has a quote in row {frame.height} that is never closed", "Close or remove it."
            )
        return frame[1:]
